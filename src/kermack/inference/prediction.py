"""What a model predicts for each observation, under many sets of values at once, by `ode`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kermack.errors import KermackError
from kermack.inference.series import Series
from kermack.model.evaluation import evaluate_arrays
from kermack.model.expression import Expr, names_in, symbol
from kermack.model.model import Model
from kermack.model.operations import Array
from kermack.model.value_sets import ValueSets, Varying
from kermack.simulation.methods import prepared
from kermack.simulation.sets import SetRunner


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


class Predictions(NamedTuple):
    #: For each series, each argument of its distribution over (set, observation). NaN where the run failed.
    arguments: list[list[Array]]
    failures: dict[int, str]
    doubts: dict[int, str]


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
        counted = counted_labels([x for formulas in self._formulas for x in formulas])
        grid = np.unique(np.concatenate([times for x in series for times in (x.times, x.since)]))
        self._places = [(np.searchsorted(grid, x.since), np.searchsorted(grid, x.times)) for x in series]
        needs = {*(x for names in self._needs for x in names), *(f"total({label})" for label in counted)}
        self._runner = SetRunner(self.varying, grid, counted, needs, options, threads)
        start = model.structure.start_time
        self._start = start if self.varying.affects([start]) else None

    def __call__(self, matrix: Array) -> Predictions:
        """Each row holds the values of one set."""
        sets = ValueSets(self.varying, matrix)
        paths, failures, doubts = self._runner.run(sets)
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
                    counter = states[f"total{name[3:]}"]
                    new = counter[:, now] - counter[:, before]
                    values[name] = np.where(new > -1e-9 * abs(counter[:, now]), np.maximum(new, 0.0), new)
                elif name in states:
                    values[name] = states[name][:, now]
                elif name != "t":
                    values[name] = np.reshape(sets.values[name], (-1, 1))
            table = np.empty((len(formulas), len(matrix), len(now)))
            for row, value in zip(table, evaluate_arrays(formulas, values), strict=True):
                row[:] = value
            table[:, list(failures)] = np.nan
            arguments.append(list[Array](table))
        return Predictions(arguments, failures, doubts)
