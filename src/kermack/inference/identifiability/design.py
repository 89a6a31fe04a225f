"""When each series is taken to be observed, where there are no data to say so."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, time_text, unknown
from kermack.inference.data.observed import Series, counts_new, has_unknown_start
from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ONE, TIME, names_in, symbol, walk
from kermack.model.expressions.operations import COMPARISONS
from kermack.model.model import Model
from kermack.model.structure import WEEKDAY
from kermack.simulation.preparation import prepared
from kermack.simulation.system import System

#: A rate that is below this share of the fastest does not set the span.
_SLOW = 0.02


def usual_span(model: Model) -> float:
    """That of `run`; or one that outlasts the usual stays, the delays and the changes at set times."""
    if model.run:
        return model.run[1] - model.run[0]
    structure, solved = model.structure, prepared(model, "ode")
    system = System.of(solved)
    values = {
        **dict.fromkeys(names_in(*system.equations), 0.0),
        **system.values_at(solved, solved.start_time, system.start(solved)),
    }
    slopes = [
        slope
        for name, x in zip(system.states, system.equations, strict=True)
        for slope in derivatives(x.args if x.op == "add" else [x], {symbol(name): ONE})
    ]
    lags = evaluate([lag for _, lag in solved.structure.lagged.values()], values)
    rates = [x for x in map(abs, [*evaluate(slopes, values), *(1 / x for x in lags if x)]) if 0 < x < np.inf]
    span = 20 / min((x for x in rates if x >= _SLOW * max(rates)), default=1.0)
    read = structure.inline(x for item in structure.observations.values() for x in item.formulas)
    moments = [
        *(x.first + 2 * x.period if x.period else x.first for x in structure.events if x.first),
        *(
            x.args[x.args[0] is TIME]
            for x in walk([*structure.dynamic, *read])
            if (x.op in COMPARISONS or x.op in ("min", "max")) and TIME in x.args
        ),
    ]
    constants = [x for x in structure.inline(moments) if set(names_in(x)) <= set(structure.parameters)]
    late = [1.5 * x for x in (*evaluate(constants, model.values), *lags) if x < np.inf]
    return float(f"{max([span, *late]):.2g}")


def _series(model: Model, name: str, times: Array, since: Array, random: np.random.Generator) -> Series:
    observation = model.structure.observations[name]
    columns: dict[str, Array] = {x: random.uniform(0.3, 0.9, len(times)) for x in observation.columns}
    if WEEKDAY in names_in(*observation.law.arguments):
        columns[WEEKDAY] = np.floor(times) % 7 if not (times % 1).any() else np.arange(len(times)) % 7.0
    since = since if counts_new(model, name) else times
    places = tuple(f"row {k + 1}" for k in range(len(times)))
    return Series(name, times, 0 * times, since, places, float(np.median(times - since)), columns=columns)


def _sharing_columns(series: list[Series]) -> list[Series]:
    """Two series that read one column at one time see the same value."""
    seen: dict[tuple[str, float], float] = {}
    for each in series:
        for name, column in each.columns.items():
            column[:] = [seen.setdefault((name, t), x) for t, x in zip(each.times, column, strict=True)]
    return series


def generic_series(model: Model, span: float, unknowns: int, random: np.random.Generator) -> list[Series]:
    """Even steps that fall in with no period of the model's, and more rows early on, for quick transients.
    All counts cover the same length of time, as unequal lengths would be information of their own."""
    start = model.start_time + (0.05 * span if has_unknown_start(model) else 0.0)
    count = max(150, 4 * unknowns)
    step = (model.start_time + span - start) / (count + 1 / np.pi)
    even, early = start + step * np.arange(count + 1), start + step * np.geomspace(3e-3, 9.7, 30)
    found = []
    for name, observation in model.structure.observations.items():
        # The quadrature of a reporting delay is shared only by rows that are evenly spaced.
        extra = early[:0] if any(x.delay for x in observation.counts.values()) else early
        since = np.sort(np.append(even[:-1], extra))
        times = np.sort(np.append(even[1:], extra + step * counts_new(model, name)))
        found.append(_series(model, name, times, since, random))
    return _sharing_columns(found)


def series_at(model: Model, times: Any, random: np.random.Generator) -> list[Series]:
    """A count covers the time since the one before, and the first is as long as the second."""
    names, start, found = list(model.structure.observations), model.start_time, []
    if not names:
        raise KermackError("the model has targets but observes nothing, so it cannot use times")
    for name, given in (times if isinstance(times, Mapping) else dict.fromkeys(names, times)).items():
        members = [x for x in names if name in (x, x.partition("[")[0])]
        if not members:
            raise unknown("observed series", name, names)
        try:
            own = np.unique(np.asarray(given, dtype=float))
        except (TypeError, ValueError):
            own = np.zeros(0)
        if not len(own) or not np.isfinite(own).all():
            raise KermackError(f"times must be one or more finite numbers, not {given!r:.60}")
        if own[0] < start:
            raise KermackError(
                f"times begin at {time_text(own[0])}, before the run starts at {time_text(start)}"
            )
        first = max(start, 2 * own[0] - own[1]) if len(own) > 1 else start
        found += [_series(model, x, own, np.append(first, own[:-1]), random) for x in members]
    if not found:
        raise KermackError("times names no series")
    return _sharing_columns(found)
