"""The numbers that describe a whole run: its peak, its final size and when the infection died out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.experiments.outcomes.peaks import infectious_families
from kermack.experiments.scenarios.counted_flows import infection_flows
from kermack.model.expressions.expression import symbol, total
from kermack.model.model import Model
from kermack.model.structure import Family
from kermack.theory.analysis import Analysis

#: The hidden outputs that statistics are read from.
TRACES = ("#infectious", "#infected", "#infections")


def traced(model: Model) -> Model:
    """The model with `TRACES` as standing formulas. Refuses one whose infected are not known."""
    structure, analysis = model.structure, Analysis(model)
    infected = analysis.infected or structure.infected
    if not infected:
        raise KermackError(f"a peak and a final size need the infected: {analysis.reasons['infected']}")
    infectious = [
        x for name in infectious_families(analysis) for x in structure.elements(name) if x in infected
    ] or infected
    counted = {id(flow) for flow in infection_flows(analysis)}
    flows = tuple(
        replace(x, label=x.label or "#infection", shown=x.name) if id(x) in counted else x
        for x in structure.flows
    )
    labels = dict.fromkeys(
        new.label for old, new in zip(structure.flows, flows, strict=True) if id(old) in counted
    )
    sums = (
        total(map(symbol, names)) for names in (infectious, infected, [f"total({label})" for label in labels])
    )
    span = structure.spans[infected[0]]
    return model.recast(
        replace(
            structure,
            flows=flows,
            lets=(*structure.lets, *TRACES),
            definitions={**structure.definitions, **dict(zip(TRACES, sums, strict=True))},
            families={**structure.families, **{name: Family(name, "trace", (), "", span) for name in TRACES}},
        )
    )


def seen_statistics(times: Array, traces: Sequence[Array]) -> Array:
    """The peak, its time and the time of extinction, as far as these times show them."""
    infectious, infected, _ = traces
    last = infected.shape[1] - (infected[:, ::-1] != 0).argmax(axis=1)
    gone = np.append(times, np.nan)[np.where(infected.any(axis=1), last, 0)]
    return np.array([infectious.max(axis=1), times[infectious.argmax(axis=1)], gone])


def run_statistics(
    names: Sequence[str], times: Array, traces: Sequence[Array], exact: Array | None
) -> list[Array]:
    """Each named statistic over runs, from the traces over (run, time), whose first time is the start.

    `exact` holds the peak, its time and the time of extinction, if more is known of them than the
    traces show.
    """
    _, infected, infections = traces
    exact = seen_statistics(times, traces) if exact is None else exact
    found = {
        "peak": exact[0],
        "peak_time": exact[1],
        "final_size": infected[:, 0] + infections[:, -1],
        "extinction_time": exact[2],
    }
    return [found[name] for name in names]
