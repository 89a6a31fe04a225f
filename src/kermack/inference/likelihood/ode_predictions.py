"""What a model predicts for each observation, under many sets of values at once, by `ode`."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, held_warnings, warn
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.measurement import Measurement, first_time, observing
from kermack.model.draws import has_draws
from kermack.model.expressions.expression import names_in
from kermack.model.model import Model
from kermack.model.structure import R0_SYMBOL
from kermack.model.value_sets import ValueSets, Varying
from kermack.native.adjoint.program import Accuracy
from kermack.simulation.gradients.runner import ProgramRunner
from kermack.simulation.ode.increments import IncrementRunner

#: The panels of reporting delays are halved until counts change by less than this share, or are this fine.
_SETTLED, _FINEST = 1e-6, 16
#: Errors are measured against a count's size, or this share of the largest in its series.
_SMALL = 1e-4
_Run = tuple[dict[str, Array], Array, dict[int, str], dict[int, str]]


class Predictions(NamedTuple):
    #: For each series, each argument of its distribution over (set, observation). NaN where the run failed.
    arguments: list[list[Array]]
    failures: dict[int, str]
    warnings: dict[int, str]


def r0_function(model: Model, names: Sequence[str]) -> Callable[[Array], Array]:
    """R0 for each row of values of these names, or NaN. A model that has none is refused, for its target."""
    from kermack.theory.derivation import Derivation
    from kermack.theory.invasion.vectorised_r0 import ThresholdBatch

    varying, centre = Varying(model, names), Derivation(model)
    try:
        own = float(centre.R0)
    except KermackError as error:
        span = next(x.span for x in model.structure.targets.values() if R0_SYMBOL in names_in(*x.formulas))
        raise span.error(f"this target needs R0, which the model does not have: {error}") from None
    if not names:
        return lambda matrix: np.full(len(matrix), own)

    def one(sets: ValueSets, row: int) -> float:
        try:
            return float(Derivation(sets.model_of(row), centre).R0)
        except KermackError:
            return math.nan

    batch = ThresholdBatch.of(centre)
    shrunk = np.array([[model.values[x] for x in names]]) * (0.97 + 0.02 * np.cos(np.arange(len(names))))
    beside = ValueSets(varying, np.where(shrunk == 0, 1e-3, shrunk))
    if batch is not None and math.isclose(batch(beside, "R0")[0], one(beside, 0), rel_tol=1e-8):
        return lambda matrix: batch(ValueSets(varying, matrix), "R0")
    return lambda matrix: np.array([one(ValueSets(varying, row[None]), 0) for row in matrix])


def _run(measurement: Measurement, runner: IncrementRunner, sets: ValueSets) -> _Run:
    """The states by name, the events of each cell, the failures and the warnings."""
    paths, failures, warnings = runs = runner.run(sets)
    steps = (
        runner.increments(sets, runs, measurement.covered)
        if measurement.covered.any()
        else np.zeros((len(measurement.counted), len(sets), len(measurement.covered)))
    )
    return dict(zip(runner.recorded, paths, strict=True)), steps, failures, warnings


def _own_counts(
    measurement: Measurement, options: Mapping[str, Any], values: Mapping[str, float]
) -> list[Array]:
    """Every count of every series, at one set of values."""
    varying, tight = measurement.varying, {**options, "rtol": 1e-10}
    sets = ValueSets(varying, np.array([[values[x] for x in varying.names]]))
    runner = IncrementRunner(varying, measurement.grid, measurement.counted, measurement.needs, tight)
    states, steps, _, _ = _run(measurement, runner, sets)
    return [x for counts in measurement.counts(sets, states, steps) for x in counts.values()]


def _change(rough: Sequence[Array], fine: Sequence[Array]) -> float:
    """The largest relative difference. Runs that failed show none."""
    pairs = zip(rough, fine, strict=True)
    errors = (abs(x - y) / (abs(y) + _SMALL * abs(y).max() + 1e-300) for x, y in pairs)
    return max(float(np.nan_to_num(x).max()) for x in errors)


def refined_measurement(
    varying: Varying, series: Sequence[Series], options: Mapping[str, Any]
) -> Measurement:
    """The coarsest whose counts, at the model's own values, stay the same in one twice as fine."""
    found, refinement, values = Measurement(varying, series), 1, varying.model.values
    counts = _own_counts(found, options, values) if found.spread else []
    # Across the jump of a `when` event, finer panels gain little, and such a model pays dearly for each.
    finest = _FINEST // 4 if any(x.condition for x in varying.model.structure.events) else _FINEST
    while counts:
        finer = Measurement(varying, series, 2 * refinement)
        before, counts = counts, _own_counts(finer, options, values)
        if (change := _change(before, counts)) <= _SETTLED:
            break
        if refinement == finest:
            if change > 100 * _SETTLED:
                warn(
                    f"counts with a reporting delay may be off by {change:.2%}, as the flow changes abruptly "
                    "within a reporting interval. For exact counts, let cases pass through an erlang stay."
                )
            break
        found, refinement = finer, 2 * refinement
    return found


class Predictor:
    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        series: Sequence[Series],
        options: Mapping[str, Any],
        threads: int | None = 1,
        refinement: int | None = None,
    ) -> None:
        """`names` are the values that will vary, and `options` those of `ode`."""
        if model.structure.switches:
            raise KermackError(
                "in a switching environment no run is the deterministic one. Use a random method, such "
                "as 'binomial'."
            )
        if has_draws(model.structure):
            raise KermackError(
                "with random draws in its events, no run is the deterministic one. Use a random method, such "
                "as 'binomial'; or `fit`, which takes the draws as unknowns."
            )
        self.varying, self.series = Varying(observing(model), names), series
        self._model, self._options = model, options
        self.measurement = (
            Measurement(self.varying, series, refinement)
            if refinement
            else refined_measurement(self.varying, series, options)
        )
        #: R0 for each row of values, if a target needs it.
        self.r0 = r0_function(model, names) if R0_SYMBOL in self.measurement.needs else None
        own = self.measurement
        self._runner = ProgramRunner(self.varying, own.grid, own.counted, own.needs, options, threads)
        start = model.structure.start_time
        self._start = start if self.varying.affects([start]) else None

    def use_program(self, accuracy: Accuracy, width: int) -> None:
        """From now on every run is compiled, and one that fails so is not tried again."""
        own = self.measurement
        self._runner = ProgramRunner(self.varying, own.grid, own.counted, own.needs, {}, 1, accuracy, width)

    def __call__(self, matrix: Array) -> Predictions:
        """Each row holds the values of one set."""
        sets = ValueSets(self.varying, matrix)
        if self.measurement.moves:
            arguments, failures, warnings = self._one_by_one(matrix)
        else:
            states, steps, failures, warnings = _run(self.measurement, self._runner, sets)
            arguments = self.measurement.arguments(sets, states, steps, self.r0(matrix) if self.r0 else None)
        if self._start is not None:
            late = sets.table([self._start])[:, 0] > first_time(self._model, self.series)
            failures |= dict.fromkeys(
                np.flatnonzero(late).tolist(), "the run starts after the first observation"
            )
        for table in (x for each in arguments for x in each) if failures else ():
            table[list(failures)] = np.nan
        return Predictions(arguments, failures, warnings)

    def _one_by_one(self, matrix: Array) -> Predictions:
        readings = self.measurement.readings
        tables = [np.empty((len(x.formulas), len(matrix), len(x.at))) for x in readings]
        found = Predictions([list(x) for x in tables], {}, {})
        for row, values in enumerate(matrix.tolist()):
            with held_warnings() as warnings:
                try:
                    model = self._model.with_values(dict(zip(self.varying.names, values, strict=True)))
                    own = Predictor(model, (), self.series, self._options)(np.zeros((1, 0)))
                except KermackError as error:
                    found.failures[row] = str(error)
                    continue
            for table, arguments in zip(tables, own.arguments, strict=True):
                table[:, row] = np.concatenate(arguments)
            found.failures.update(dict.fromkeys([row] * len(own.failures), own.failures.get(0, "")))
            for message in [*warnings, *own.warnings.values()][:1]:
                found.warnings[row] = message
        return found
