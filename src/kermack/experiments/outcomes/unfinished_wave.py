"""Whether a run ended before its epidemic did, so that its peak or final size falls short."""

from collections.abc import Sequence

import numpy as np

from kermack.arrays import Array
from kermack.errors import time_text
from kermack.model.structure import Structure

#: The pace of infection is read over this last share of a run.
LAST_STRETCH = 0.01
#: A wave is going on if as long again at that pace would add this share to its size.
_STILL_TO_COME = 0.05


def must_end(structure: Structure, infections: Sequence[str]) -> bool:
    """Whether the flows with these labels draw on a stock that nothing refills, whatever the values.

    Only then has the epidemic a size: an endemic disease is still going at any time.
    """
    counted = [x for x in structure.flows if x.label in infections]
    stock = {name for flow in counted for name, change in flow.changes.items() if change < 0}
    while True:
        feeding = [x for x in structure.flows if any(x.changes.get(name, 0) > 0 for name in stock)]
        upstream = {name for flow in feeding for name, change in flow.changes.items() if change < 0}
        if upstream <= stock:
            break
        stock |= upstream
    # Each infection lessens the stock, and no other flow or event adds to it.
    return all(
        sum(flow.changes.get(name, 0) for name in stock) <= -(flow.label in infections)
        for flow in structure.flows
    ) and all(stock.isdisjoint(event.assignments) for event in structure.events)


def unfinished(names: Sequence[str], times: Array, traces: Sequence[Array]) -> list[str]:
    """For each run, a warning or "". The arguments are those of `run_statistics`."""
    infectious, infected, infections = traces
    span = times[-1] - times[0]
    if span <= 0:
        return [""] * len(infected)
    late = np.searchsorted(times, times[-1] - LAST_STRETCH * span / 2) - 1
    pace = (infections[:, -1] - infections[:, late]) / (times[-1] - times[late])
    going = pace * span > _STILL_TO_COME * (infected[:, 0] + infections[:, -1])
    rising = infectious[:, -1] > (1 + 1e-6) * infectious[:, : late + 1].max(axis=1)
    short = (going & ("final_size" in names)) | (rising & bool({"peak", "peak_time"} & set(names)))
    warning = (
        f"the epidemic is still going at the last time, t = {time_text(times[-1])}, so a final size or a "
        f"peak covers only the part up to then. For the whole wave, run for longer"
    )
    return [warning if x else "" for x in short.tolist()]
