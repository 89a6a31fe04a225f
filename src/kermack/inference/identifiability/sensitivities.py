"""How all that can be observed changes with each unknown, worked out twice so that the error is known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.errors import held_warnings
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.compiled import CompiledMeasurement, likelihood_obstacle
from kermack.inference.likelihood.measurement import Measurement
from kermack.inference.likelihood.ode_predictions import Predictor
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import Expr, names_in, substitute, symbol
from kermack.model.priors import PRIORS
from kermack.model.structure import Law
from kermack.model.value_sets import Varying
from kermack.native.adjoint.formulas import slot
from kermack.native.adjoint.program import Evaluator, Program
from kermack.native.llvm.compiler import host
from kermack.simulation.gradients.obstacles import TOO_DENSE
from kermack.theory.unavailable import UnavailableError

#: So many more random sums of the rows than unknowns keep the singular values to within a small factor.
_SPARE = 20
#: Central differences of the sixth order.
_OFFSETS, _STENCIL = np.array([1, 2, 3]), np.array([45, -9, 1]) / 60


class Sensitivities(NamedTuple):
    """Relative changes of the rows, as a root mean square, for a change of each unknown by its scale."""

    values: Array
    scales: Array
    #: Over (row, unknown); and its difference from a rougher calculation.
    matrix: Array
    error: Array
    #: The relative error that is usual for the method.
    precision: float


def _arguments(count: int) -> list[Expr]:
    return [symbol(f"#argument{k}") for k in range(count)]


def told_by(law: Law, varying: Varying) -> list[Expr]:
    """What can be learnt, in `_arguments`. Repeated data tell every argument of their law. A target is one
    number, its density."""
    slots = _arguments(len(law.arguments))
    if not law.name.startswith("target "):
        return slots
    name, structure = law.name.split()[-1], varying.model.structure
    known = set(structure.parameters) - varying.moving
    if all(known.issuperset(names_in(x)) for x in structure.inline(law.arguments[1:])):
        # The density follows the value, which keeps its digits far out in a tail.
        return [] if name == "uniform" else slots[:1]
    return [PRIORS[name].formula(*slots)]


def _weights(fine: Array, rough: Array, ends: Sequence[int]) -> Array:
    """One over the size of each row, or less where that is mostly error. `ends` divide the arguments."""
    sizes = []
    for x in np.split(np.nan_to_num(fine, posinf=0, neginf=0), ends):
        share = 1.0 if x.min() < 0 else 1e-6
        sizes.append(abs(x) + (share * abs(x).max() or 1.0))
    return np.asarray(1 / (np.concatenate(sizes) + 1e8 * abs(fine - rough)))


class _Exact:
    """By the adjoint. One gradient gives one weighted sum of the rows."""

    def __init__(self, measurement: Measurement, told: list[list[Expr]], *, rough: bool) -> None:
        program = Program()
        inputs = program.new(len(measurement.varying.names))
        compiled, parts = CompiledMeasurement(program, inputs, measurement), []
        for reading, formulas in zip(measurement.readings, told, strict=True):
            if formulas:
                meanings = dict(zip(_arguments(len(reading.formulas)), reading.formulas, strict=True))
                split = compiled.split(reading, substitute(formulas, meanings), {})
                parts.append(program.apply(split.formulas, split.inputs()).T.ravel())
        rows = np.concatenate(parts)
        weights = program.new(len(rows))
        program.apply([slot(0) * slot(1)], np.column_stack([rows, weights]), as_terms=True)
        # Steps differ between the two even where the times of the rows, and not the tolerance, limit them.
        longest = (measurement.grid[-1] - measurement.solved.start_time) / (700 if rough else 1100)
        accuracy = compiled.run.accuracy(1e-12 if rough else 1e-13, max_step=longest or np.inf)
        inputs, width, self._count = np.append(inputs, weights), host().lanes, len(rows)
        self._values = Evaluator(program, inputs, width, wanted="outputs", outputs=rows, accuracy=accuracy)
        self._gradients = Evaluator(program, inputs, width, accuracy=accuracy)

    @property
    def too_dense(self) -> bool:
        return self._values.too_dense

    def rows(self, values: Array) -> Array:
        return np.asarray(self._values(np.append(values, np.zeros(self._count))[None]).outputs[0])

    def sums(self, values: Array, weights: Array) -> Array:
        points = np.hstack([np.tile(values, (len(weights), 1)), weights])
        return self._gradients(points).gradients[:, : len(values)]


class Differentiator:
    def __init__(self, varying: Varying, series: Sequence[Series], random: np.random.Generator) -> None:
        model, self._random = varying.model, random
        self._told = [told_by(model.structure.measured[x.name].law, varying) for x in series]
        lengths = [len(x.times) for x, told in zip(series, self._told, strict=True) for _ in told]
        self.rows, self._ends = sum(lengths), np.cumsum(lengths)[:-1].tolist()
        # Two quadratures, so that the error of a reporting delay's shows too.
        self._predictors = [
            Predictor(model, varying.names, series, {"rtol": rtol}, refinement=refinement)
            for rtol, refinement in ((1e-12, 4), (1e-11, 3))
        ]
        fine, rough = (x.measurement for x in self._predictors)
        #: Why there are no exact derivatives, if there are none; and why the last run failed.
        self.obstacle, self.failure = likelihood_obstacle(fine), ""
        self._exact: list[_Exact] = []
        self._served = False
        if self.rows and not self.obstacle:
            try:
                self._exact = [_Exact(fine, self._told, rough=False), _Exact(rough, self._told, rough=True)]
            except UnavailableError:
                self.obstacle = "a target for an R0 that is not that of one constant matrix"

    def _predicted(self, predictor: Predictor, points: Array) -> Array:
        """Over (point, row)."""
        with held_warnings():
            found = predictor(points)
        self.failure, rows = next(iter(found.failures.values()), self.failure), []
        for formulas, tables in zip(self._told, found.arguments, strict=True):
            names = (x.name for x in _arguments(len(tables)))
            rows += evaluate_arrays(formulas, dict(zip(names, tables, strict=True)))
        return np.hstack(rows)

    def __call__(self, values: Array, scales: Array) -> Sensitivities | None:
        """None if the model cannot be run there."""
        if not self.rows:
            nothing = np.zeros((1, len(values)))
            return Sensitivities(values, scales, nothing, nothing, 1e-11)
        with np.errstate(all="ignore"):
            (usual,) = self._predicted(self._predictors[0], values[None])
            if np.isnan(usual).any():
                return None
            found = self._by_adjoint(values, scales, usual) if self._exact else None
            if found is None and self._exact and not self._served:
                dense, self._exact = self._exact[0].too_dense, []
                self.obstacle = TOO_DENSE if dense else "a run that the solver with gradients cannot follow"
            self._served = True
            return found or self._by_differences(values, scales, usual)

    def changed_by(self, values: Array, place: int, others: Array) -> bool:
        """Whether any row differs when one unknown takes these other values."""
        points = np.tile(values, (len(others) + 1, 1))
        points[1:, place] = others
        with np.errstate(all="ignore"):
            rows = self._predicted(self._predictors[0], points)
            return bool((abs(rows - rows[0]) * _weights(rows[0], rows[0], self._ends) > 1e-4).any())

    def _by_adjoint(self, values: Array, scales: Array, usual: Array) -> Sensitivities | None:
        """None for a run that takes too many steps, or that differs from the usual solver's."""
        # A nudge makes the errors of rounding differ too.
        fine, rough, nudged = *self._exact, values * (1 + 2e-15 * self._random.normal(size=len(values)))
        own = fine.rows(values)
        weights = _weights(own, rough.rows(nudged), self._ends)
        if not (abs(own - usual) * weights < 1e-4).all():
            return None
        count = len(values) + _SPARE
        weights = weights * self._random.normal(size=(count, self.rows)) / np.sqrt(count * self.rows)
        matrix = fine.sums(values, weights) * scales
        error = matrix - rough.sums(nudged, weights) * scales
        return Sensitivities(values, scales, matrix, error, 1e-11) if np.isfinite(error).all() else None

    def _by_differences(self, values: Array, scales: Array, usual: Array) -> Sensitivities | None:
        slopes = []
        for predictor, step in zip(self._predictors, (1e-3, 1.4e-3), strict=True):
            moves = step * np.multiply.outer(np.outer([1, -1], _OFFSETS), np.diag(scales))
            rows = self._predicted(predictor, values + moves.reshape(-1, len(values)))
            up, down = rows.reshape(2, len(_OFFSETS), len(values), -1)
            slopes.append(np.tensordot(_STENCIL, up - down, 1).T / step)
        # An infinite row, such as the logarithm of an empty compartment, tells nothing.
        kept = np.isfinite(usual)
        weights = _weights(usual, usual, self._ends)[kept, None] / np.sqrt(self.rows)
        matrix, error = weights * slopes[0][kept], weights * (slopes[0] - slopes[1])[kept]
        if not kept.any() or not np.isfinite(error).all():
            return None
        # Differences are wrong in a row that a jump crosses, so such a row counts for as much less.
        noise = np.linalg.norm(error, axis=1, keepdims=True)
        trust = 1 / np.maximum(1, noise / max(1e-10, float(np.quantile(noise, 0.7))))
        return Sensitivities(values, scales, trust * matrix, trust * error, 1e-8)
