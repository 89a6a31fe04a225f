"""What a run reports, as one row of cells: each output's elements at every time, and then single numbers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.arrays import Array
from kermack.model.model import Model
from kermack.simulation.results.dataset import labelled, time_coordinate
from kermack.simulation.results.outputs import Output

if TYPE_CHECKING:
    import xarray as xr

#: What can be reported once for each run.
RUN_STATISTICS = {
    "peak": "most infectious at once",
    "peak_time": "time of the peak",
    "final_size": "infections, with those at the start",
    "extinction_time": "time from which nobody is infected",
}
_DESCRIPTIONS = RUN_STATISTICS | {
    "stop_time": "time at which the stop condition was met",
    "extinct": "share of runs in which nobody is infected at the end",
}


class Layout:
    def __init__(self, outputs: Sequence[Output], times: Array, scalars: Sequence[str]) -> None:
        self.outputs, self.times, self.scalars = outputs, times, scalars
        self.cells = len(times) * sum(len(x.formulas) for x in outputs) + len(scalars)

    @property
    def counts(self) -> np.ndarray:
        """Which cells count individuals."""
        kinds = [x.kind in ("compartment", "count", "environment") for x in self.outputs for _ in x.formulas]
        singles = [x in ("peak", "final_size", "extinct") for x in self.scalars]
        return np.append(np.repeat(kinds, len(self.times)), singles).astype(bool)

    def rows(self, blocks: Sequence[Array]) -> Array:
        """Over (run, cell), from blocks over the runs."""
        outputs, scalars = blocks[: len(self.outputs)], blocks[len(self.outputs) :]
        return np.hstack([*(row for block in outputs for row in block), *(x[0] for x in scalars)])

    def blocks(self, values: Array) -> list[Array]:
        """Views of values over (..., cell): each output over (element, ..., time), then each scalar as if it
        had one element and one time."""
        blocks, first = [], 0
        for elements, times in [
            *((len(x.formulas), len(self.times)) for x in self.outputs),
            *[(1, 1)] * len(self.scalars),
        ]:
            cells = values[..., first : (first := first + elements * times)]
            blocks.append(np.moveaxis(cells.reshape(*cells.shape[:-1], elements, times), -2, 0))
        return blocks

    def dataset(
        self, model: Model, blocks: Sequence[Array], coordinates: dict[str, Any], marks: dict[str, Any]
    ) -> "xr.Dataset":
        """From blocks over the coordinates."""
        timed, count = coordinates | {"time": time_coordinate(model, self.times)}, len(self.outputs)
        result = labelled(
            self.outputs, blocks[:count], list(timed), (timed if self.outputs else coordinates) | marks
        )
        for name, block in zip(self.scalars, blocks[count:], strict=True):
            result[name] = (
                list(coordinates),
                block[0, ..., 0],
                {"kind": "landmark", "long_name": _DESCRIPTIONS[name]},
            )
        if "extinct" in self.scalars:
            result["extinct"] = result["extinct"].sel(statistic="mean", drop=True)
        return result


def mean_of_runs(values: "xr.DataArray") -> "xr.DataArray":
    """Whether they were kept whole or summarised. A deterministic result stays as it is."""
    if "statistic" in values.dims:
        return values.sel(statistic="mean")
    return values.mean("run") if "run" in values.dims else values
