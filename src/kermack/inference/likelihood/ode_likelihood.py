"""The log-likelihood of a deterministic model, over the points of its unknowns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, held_warnings, time_text, warn
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.compiled import LEAST_MEAN, CompiledMeasurement, likelihood_obstacle
from kermack.inference.likelihood.densities import log_density
from kermack.inference.likelihood.information import Evaluation, differenced, in_parts
from kermack.inference.likelihood.ode_predictions import Predictor
from kermack.inference.parameters import EstimatedParameters
from kermack.model.model import Model
from kermack.model.target_laws import observation_law
from kermack.native.adjoint.program import Evaluator, Program
from kermack.native.llvm.compiler import host
from kermack.native.llvm.emit import size_of
from kermack.simulation.gradients.obstacles import TOO_DENSE
from kermack.simulation.gradients.run import DifferentiableRun
from kermack.theory.unavailable import UnavailableError

#: A search need not follow a run that is this much harder than the model's own.
_MOST_STEPS = 200_000
#: With fewer steps than this, a search is over before a stiff flow could be compiled.
_MANY_STEPS = 5000
RTOL = 1e-9


def _by_series(predictor: Predictor, values: Array, *, curvature: bool = False) -> Evaluation:
    total, pairs, laws = np.zeros(len(values)), [], (x.law for x in predictor.measurement.readings)
    with np.errstate(all="ignore"):
        for series, law, (first, *rest) in zip(
            predictor.series, laws, predictor(values).arguments, strict=True
        ):
            first = first + LEAST_MEAN if law.mean_of_count else first
            total += log_density(law, series.values, first, *rest).sum(axis=1)
            pairs += law.information(first, *rest) if curvature else []
    nothing = np.zeros((len(values), 0))
    return Evaluation(
        possible(total), *(np.hstack([nothing, *(pair[k] for pair in pairs)]) for k in range(2))
    )


def possible(totals: Array) -> Array:
    return np.where(totals < np.inf, totals, -np.inf)


def _agree(one: Array, other: Array) -> bool:
    """Values that are both hopeless need not be close."""
    return bool(np.isclose(one.clip(-1e30), other.clip(-1e30), rtol=1e-7, atol=2e-3).all())


class LogLikelihood:
    """With exact gradients, unless the model has an `obstacle`. They come from a compiled program, which is
    used only if it agrees with the usual solver at the model's own values, or at those that it is laid out
    `near`."""

    def __init__(
        self,
        model: Model,
        series: Sequence[Series],
        options: Mapping[str, Any],
        threads: int | None = 1,
        near: Array | None = None,
        width: int | None = None,
    ) -> None:
        self.model, self.series, self.unknowns = model, series, EstimatedParameters(model)
        self.options, self._threads, self._near, self.width = options, threads, near, width or host().lanes
        names = self.unknowns.names
        own = self.unknowns.values(self.unknowns.first) if near is None else near
        usual = model if near is None else model.with_values(dict(zip(names, own.tolist(), strict=True)))
        self._solving = {"rtol": RTOL, "max_steps": _MOST_STEPS, **options}
        self.predictor = Predictor(usual, names, series, self._solving, threads)
        self.obstacle = likelihood_obstacle(self.predictor.measurement) or self._compile(own[None])
        self.bounds = self.unknowns.lowest, self.unknowns.highest

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code cannot be pickled, so it is made again."""
        return LogLikelihood, (self.model, self.series, self.options, 1, self._near, self.width)

    def changed(self, series: Sequence[Series] | None = None, near: Array | None = None) -> "LogLikelihood":
        near = self._near if near is None else near
        return LogLikelihood(self.model, series or self.series, self.options, self._threads, near, self.width)

    def write(self, program: Program, values: Integers) -> DifferentiableRun:
        compiled = CompiledMeasurement(program, values, self.predictor.measurement)
        compiled.add_likelihood(self.series)
        return compiled.run

    def _compile(self, own: Array) -> str:
        """Gives the obstacle, if one shows."""
        program, measurement = Program(), self.predictor.measurement
        inputs = program.new(len(self.unknowns))
        try:
            run = self.write(program, inputs)
        except UnavailableError:
            return "a target for an R0 that is not that of one constant matrix"
        self._total, self._gradient = (
            Evaluator(program, inputs, self.width, wanted=x) for x in ("total", "gradient")
        )
        expected, self.accuracy = _by_series(self.predictor, own).values, run.accuracy(**self._solving)
        # A smooth pulse has no edge to stop at, so steps may have to be short enough to see it.
        shorter = (measurement.grid[-1] - measurement.solved.start_time) / 1000
        for longest in [
            self.accuracy.max_step,
            *([shorter] * (run.uses_time and "max_step" not in self.options)),
        ]:
            self.accuracy = self.accuracy._replace(max_step=longest)
            self._total.set_accuracy(self.accuracy)
            self.accuracy = self._total.suit(own, _MANY_STEPS)
            found = self._total(own)
            if _agree(possible(found.totals), expected):
                self._gradient.set_accuracy(self.accuracy)
                self.predictor.use_program(self.accuracy, self.width)
                return ""
        if self.accuracy.max_steps < found.steps[0] < np.inf:
            return TOO_DENSE if self._total.too_dense else f"a run of over {self.accuracy.max_steps:,} steps"
        return "a run or an R0 that the solver with gradients does not reproduce"

    @property
    def cost(self) -> float:
        """Very roughly, the instructions for one point. A run with events or delays is made from Python."""
        solved = self.predictor.measurement.solved.structure
        alone = bool(self.obstacle and (solved.events or solved.lagged or solved.at_equilibrium))
        return 5000.0 * (size_of(solved.dynamic) + 10 * len(solved.states)) + 3e6 * alone

    def second_route(self, values: Array) -> Array:
        """By the usual solver, with reporting delays laid out afresh for the first of these values."""
        model = self.model.with_values(dict(zip(self.unknowns.names, values[0].tolist(), strict=True)))
        with held_warnings():
            return _by_series(
                Predictor(model, self.unknowns.names, self.series, {"rtol": RTOL, **self.options}), values
            ).values

    def holds_at(self, values: Array) -> bool:
        return _agree(self.at(values[None]), self.second_route(values[None]))

    def suits(self, values: Array) -> bool:
        """False if the model is stiff at these values, and was not at those that it is laid out near."""
        if self.obstacle:
            return True
        best = self._total.suit(values[None], _MANY_STEPS)
        self._total.set_accuracy(self.accuracy)
        return best == self.accuracy

    def impossible(self, values: Array) -> list[NDArray[np.bool_]]:
        """For each series, the data that can arise at none of these values."""
        with np.errstate(all="ignore"):
            found = zip(
                self.series,
                self.predictor.measurement.readings,
                self.predictor(values).arguments,
                strict=True,
            )
            terms = [
                log_density(reading.law, series.values, *arguments) for series, reading, arguments in found
            ]
        return [np.asarray(~np.isfinite(x).any(axis=0) & np.isneginf(x).any(axis=0)) for x in terms]

    def at(self, values: Array) -> Array:
        """-inf where they are impossible."""
        return (
            _by_series(self.predictor, values).values
            if self.obstacle
            else possible(self._total(values).totals)
        )

    def __call__(self, points: Array) -> Array:
        return self.at(self.unknowns.values(points))

    def information(
        self, points: Array, values: Callable[[Array], Array], low: Array, high: Array
    ) -> tuple[Array, Array]:
        """A gradient by differences, and Fisher's information, over coordinates that give these `values`."""

        def evaluate(rows: Array) -> Evaluation:
            return _by_series(self.predictor, values(rows), curvature=True)

        terms = sum(len(x.values) for x in self.series)
        with np.errstate(all="ignore"):
            return in_parts(
                lambda x: differenced(evaluate, x, low, high, central=bool(self.obstacle)), points, terms
            )

    def slopes(self, points: Array) -> tuple[Array, Array]:
        rough, information = self.information(points, self.unknowns.values, *self.bounds)
        if self.obstacle:
            return rough, information
        exact = self._gradient(self.unknowns.values(points)).gradients * self.unknowns.slopes(points)
        return np.where(np.isfinite(exact), exact, rough), information


def exact_terms(
    model: Model, series: Sequence[Series], options: Mapping[str, Any]
) -> tuple[list[Array], list[list[Array]]]:
    """At the model's own values: each observation's term of the log-likelihood, and its arguments."""
    predicted = Predictor(model, (), series, {"rtol": RTOL, **options})(np.zeros((1, 0)))
    if predicted.failures:
        raise KermackError(predicted.failures[0])
    for warning in predicted.warnings.values():
        warn(warning)
    terms, arguments = [], [[x[0] for x in each] for each in predicted.arguments]
    for data, given in zip(series, arguments, strict=True):
        observation = model.structure.measured[data.name]
        terms.append(log_density(observation_law(observation.law.name), data.values, *given))
        if not np.isfinite(terms[-1]).all():
            row = int(np.argmax(np.isnan(terms[-1]) if np.isnan(terms[-1]).any() else np.isinf(terms[-1])))
            law = f"{observation.law.name}({', '.join(f'{x[row]:.6g}' for x in given)})"
            if data.name in model.structure.targets:
                first, *rest = (f"{x[row]:.6g}" for x in given)
                law = f"{observation.law.name.split()[-1]}({', '.join(rest)})"
                if np.isnan(terms[-1][row]):
                    raise observation.span.error(f"this is {first} ~ {law}, which has no density")
                warn(
                    f"the target {data.name} is {first}, which is impossible under {law}. The "
                    "log-likelihood is -inf."
                )
                continue
            where = f"{data.places[row]} of {data.name}, at t = {time_text(data.times[row])}"
            if np.isnan(terms[-1][row]):
                raise observation.span.error(f"for {where}, this is {law}, which is no distribution")
            warn(
                f"{where}, is {data.values[row]:g}, which is impossible under {law}. The log-likelihood "
                "is -inf."
            )
    return terms, arguments
