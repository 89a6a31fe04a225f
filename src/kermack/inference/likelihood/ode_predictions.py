"""What a model predicts for each observation, under many sets of values at once, by `ode`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kermack.arrays import Array, Integers
from kermack.errors import KermackError
from kermack.inference.data.observed import Series
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import Expr, names_in, symbol
from kermack.model.model import Model
from kermack.model.value_sets import ValueSets, Varying
from kermack.simulation.ode.increments import IncrementRunner
from kermack.simulation.preparation import prepared


def observing(model: Model) -> Model:
    """The model with each argument of its observations as a `let`, so that every rewriting reaches them."""
    structure = model.structure
    hidden = {
        f"#{name}#{k}": x
        for name, item in structure.observations.items()
        for k, x in enumerate(item.law.arguments)
    }
    derived = structure.derived(
        "observing",
        lambda: replace(
            structure, lets=(*structure.lets, *hidden), definitions={**structure.definitions, **hidden}
        ),
    )
    return model.recast(derived)


def argument_formulas(model: Model, name: str) -> list[Expr]:
    """In a model made by `observing` and then prepared for a method: the arguments of one series."""
    structure = model.structure
    return structure.inline(
        symbol(f"#{name}#{k}") for k in range(len(structure.observations[name].law.arguments))
    )


def counted_labels(formulas: Sequence[Expr]) -> tuple[str, ...]:
    counters = (x.partition("(") for x in names_in(*formulas))
    return tuple(
        dict.fromkeys(label[:-1] for kind, _, label in counters if kind in ("new", "total") and label)
    )


def distinct_times(times: Array) -> Array:
    """In order. One interval may open where another closes but for rounding; the earlier time stands."""
    ordered = np.unique(times)
    return np.extract(np.diff(ordered, prepend=-np.inf) > 1e-12 * abs(ordered).max(), ordered)


def windows_in(grid: Array, series: Series) -> tuple[Integers, Integers]:
    """Where among `distinct_times` each interval of a series opens, and where it closes."""
    opens, closes = ((np.searchsorted(grid, x, "right") - 1).clip(0) for x in (series.since, series.times))
    return opens, closes


def _sums(steps: Array, opens: Integers, closes: Integers) -> Array:
    """Of steps over (set, step), those within each window. Nothing is subtracted."""
    if (closes - opens == 1).all():
        return steps[:, opens]
    padded = np.column_stack([steps, np.zeros(len(steps))])
    sums = np.add.reduceat(padded, np.column_stack([opens, closes]).ravel(), axis=1)
    return np.where(closes > opens, sums[:, ::2], 0.0)


class Predictions(NamedTuple):
    #: For each series, each argument of its distribution over (set, observation). NaN where the run failed.
    arguments: list[list[Array]]
    failures: dict[int, str]
    warnings: dict[int, str]


class Predictor:
    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        series: Sequence[Series],
        options: Mapping[str, Any],
        threads: int | None = 1,
    ) -> None:
        """`names` are the values that will vary, and `options` those of `ode`."""
        if model.structure.switches:
            raise KermackError(
                "in a switching environment no run is the deterministic one. Use a random method, such "
                "as 'binomial'."
            )
        self.varying, self.series = Varying(observing(model), names), series
        solved = prepared(self.varying.model, "ode")
        self._formulas = [argument_formulas(solved, x.name) for x in series]
        self._needs = [names_in(*formulas) for formulas in self._formulas]
        self._counted = counted_labels([x for formulas in self._formulas for x in formulas])
        grid = distinct_times(np.concatenate([times for x in series for times in (x.times, x.since)]))
        self._places = [windows_in(grid, x) for x in series]
        depths = np.zeros(len(grid))
        for opens, closes in self._places:
            depths += np.bincount(opens, minlength=len(grid)) - np.bincount(closes, minlength=len(grid))
        self._covered = depths.cumsum()[:-1] > 0
        needs = {x for names in self._needs for x in names}
        self._runner = IncrementRunner(self.varying, grid, self._counted, needs, options, threads)
        start = model.structure.start_time
        self._start = start if self.varying.affects([start]) else None

    def __call__(self, matrix: Array) -> Predictions:
        """Each row holds the values of one set."""
        sets = ValueSets(self.varying, matrix)
        paths, failures, warnings = runs = self._runner.run(sets)
        steps = self._runner.increments(sets, runs, self._covered) if self._covered.any() else None
        if self._start is not None:
            late = sets.table([self._start])[:, 0] > min(x.times[0] for x in self.series)
            failures |= dict.fromkeys(
                np.flatnonzero(late).tolist(), "the run starts after the first observation"
            )
        states, arguments = dict(zip(self._runner.recorded, paths, strict=True)), []
        for series, formulas, needs, (before, now) in zip(
            self.series, self._formulas, self._needs, self._places, strict=True
        ):
            values: dict[str, Array | float] = {"t": series.times}
            for name in needs:
                if name.startswith("new("):
                    label = self._counted.index(name[len("new(") : -1])
                    values[name] = 0.0 if steps is None else _sums(steps[label], before, now)
                elif name in states:
                    values[name] = states[name][:, now]
                elif name != "t":
                    values[name] = np.reshape(sets.values[name], (-1, 1))
            table = np.empty((len(formulas), len(matrix), len(now)))
            for row, value in zip(table, evaluate_arrays(formulas, values), strict=True):
                row[:] = value
            table[:, list(failures)] = np.nan
            arguments.append(list[Array](table))
        return Predictions(arguments, failures, warnings)
