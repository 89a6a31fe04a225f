"""What a run amounts to, by the usual solvers. It shares nothing with the search, and so checks it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, held_warnings
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import TIMED, ZERO, Expr, names_in
from kermack.model.model import Model
from kermack.model.problem import Constraint, Problem
from kermack.model.structure import R0_SYMBOL, Structure
from kermack.simulation.events.schedule import EventSchedule
from kermack.simulation.methods import METHODS
from kermack.simulation.preparation import estimated_starts, prepared
from kermack.simulation.request import Request
from kermack.simulation.system import System, counter_name
from kermack.theory.derivation import Derivation
from kermack.theory.unavailable import UnavailableError

#: The run is looked at in at least this many pieces, at five points of each.
PIECES = 600
#: Just before and after a jump, as a share of the span.
BESIDE = 1e-10
#: Of a formula over a piece, as a share of its greatest size. A peak is then seen to within 1e-6.
_BEND = 2e-4
_MOST_CUTS, _MOST_PIECES = 3, 40_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Course(NamedTuple):
    """A run's states over its times, beside the model's constants."""

    solved: Model
    values: dict[str, Any]

    def __call__(self, formulas: Sequence[Expr]) -> Array:
        """Over (formula, time)."""
        found = evaluate_arrays(self.solved.structure.inline(formulas), self.values)
        return np.array([np.broadcast_to(x, self.values["t"].shape) for x in found]).reshape(
            len(found), len(self.values["t"])
        )


def course(
    model: Model,
    times: Array,
    counted: tuple[str, ...],
    method: str = "ode",
    run: int = 0,
    seed: int = 0,
    **options: Any,
) -> Course:
    solved = prepared(model, method)
    system = System.of(solved, counted, continuous=method == "ode")
    request = Request(
        solved,
        system,
        np.maximum(times, solved.start_time),
        np.arange(len(system.states)),
        seed=seed,
        threads=1,
        progress=False,
        first_run=run,
        rounded=estimated_starts(model),
    )
    states = METHODS[method].solve(request, **({"rtol": 1e-10} if method == "ode" else options)).values[:, 0]
    return Course(
        solved, {**solved.values, **dict(zip(system.states, states, strict=True)), "t": request.times}
    )


def uses_r0(problem: Problem) -> bool:
    sides = (y for x in problem.constraints for y in (x.smaller, x.larger))
    return R0_SYMBOL in names_in(*sides, *filter(None, [problem.objective]))


def reproduction_number(model: Model) -> float:
    try:
        return float(Derivation(model).R0)
    except UnavailableError as error:
        raise KermackError(f"the problem uses R0, but this model has none: {error}") from None


class Outcomes(NamedTuple):
    objective: float
    measures: dict[str, float]
    times: Array
    #: The two sides of each constraint, over (constraint, time).
    smaller: Array
    larger: Array
    #: The formula of each peak, over time.
    curves: dict[str, Array]


def _is_momentary(formula: Expr, problem: Problem) -> bool:
    """Whether it uses no measure of the whole run."""
    return {*problem.measures, *map(counter_name, problem.counted), R0_SYMBOL}.isdisjoint(names_in(formula))


def jump_times(model: Model, problem: Problem) -> Array:
    """The set times at which the states, their rates or a formula of the problem may jump; and both ends."""
    structure, (first, last) = model.structure, model.run or (0.0, 0.0)
    timed = {
        f"#timed{k}": x
        for k, x in enumerate(structure.inline(problem.formulas))
        if x.marks & TIMED and _is_momentary(x, problem)
    }
    solved = prepared(
        Model(with_integrals(structure, timed, problem), model.settings) if timed else model, "ode"
    )
    jumps = EventSchedule(System.of(solved, problem.counted, continuous=True), solved, last).stops
    return np.unique([first, *jumps[(jumps > first) & (jumps < last - 4 * BESIDE * (last - first))], last])


def with_integrals(structure: Structure, integrands: Mapping[str, Expr], problem: Problem) -> Structure:
    return replace(
        structure,
        variables=(*structure.variables, *integrands),
        definitions={**structure.definitions, **dict.fromkeys(integrands, ZERO)},
        derivatives={**structure.derivatives, **integrands},
        spans={**structure.spans, **dict.fromkeys(integrands, problem.spans[0])},
    )


def _cut(edges: Array, counts: Array) -> Array:
    """Each piece in so many equal ones."""
    whole = counts.astype(int)
    return np.asarray(np.interp(np.arange(whole.sum() + 1), np.append(0, whole.cumsum()), edges))


def _points(edges: Array) -> Array:
    times = edges[:-1, None] + np.diff(edges)[:, None] * np.array([0, *(_NODES + 1) / 2, 1])
    return np.asarray(
        times + np.minimum(BESIDE * np.ptp(edges), 0.01 * np.diff(edges))[:, None] * [1, 0, 0, 0, -1]
    )


def sampling_times(model: Model, problem: Problem, constraints: Sequence[Constraint]) -> Array:
    """Over (piece, point): its two ends and Gauss's three points. No piece holds a jump that is due at a set
    time, and pieces are cut until every formula is nearly straight in each."""
    jumps = jump_times(model, problem)
    edges = _cut(jumps, np.maximum(np.ceil(PIECES * np.diff(jumps) / np.ptp(jumps)), 2))
    formulas = [
        *(x.formula for x in problem.measures.values() if x.kind != "final"),
        *(y for x in constraints for y in (x.smaller, x.larger)),
    ]
    formulas = [x for x in formulas if _is_momentary(x, problem) and x.op != "number"]
    for _ in range(_MOST_CUTS if formulas else 0):
        with held_warnings():
            values = course(model, _points(edges)[:, ::2].ravel(), problem.counted)(formulas)
        values = np.nan_to_num(values / (abs(values).max(axis=1, keepdims=True) + 1e-300)).reshape(
            len(formulas), -1, 3
        )
        counts = np.ceil(np.sqrt(abs(values @ [1, -2, 1]).max(axis=0) / _BEND)).clip(1, 16)
        if counts.sum() > _MOST_PIECES:
            counts = np.ceil(counts * max(_MOST_PIECES - len(counts), 0) / counts.sum()).clip(1)
        edges = _cut(edges, counts)
        if counts.max() < 16:
            break
    return _points(edges)


def outcomes(
    model: Model,
    problem: Problem,
    constraints: Sequence[Constraint],
    pieces: Array,
    r0: float | None = None,
    **how: Any,
) -> Outcomes:
    """`pieces` are the `sampling_times`, and `how` is for `course`."""
    end = (model.run or (0.0, 0.0))[1]
    times = np.append(pieces, end)
    run = course(model, times, problem.counted, **how)
    measures = {x: float(run.values[x][-1]) for x in map(counter_name, problem.counted)}
    curves: dict[str, Array] = {}
    lengths = np.diff(np.maximum(np.append(pieces[:, 0], end), model.start_time))
    for (name, each), values in zip(
        problem.measures.items(), run([x.formula for x in problem.measures.values()]), strict=True
    ):
        curves |= {name: values} if each.kind == "peak" else {}
        integral = lengths @ values[:-1].reshape(pieces.shape)[:, 1:-1] @ _WEIGHTS / 2
        measures[name] = float({"integral": integral, "final": values[-1], "peak": values.max()}[each.kind])
    if uses_r0(problem):
        measures[R0_SYMBOL] = reproduction_number(model) if r0 is None else r0
    run.values.update(measures)
    assert problem.objective is not None
    smaller, larger = run([x.smaller for x in constraints]), run([x.larger for x in constraints])
    return Outcomes(float(run([problem.objective])[0, -1]), measures, times, smaller, larger, curves)


def mean_of(each: Sequence[Outcomes]) -> Outcomes:
    measures: Mapping[str, float] = each[0].measures
    return Outcomes(
        float(np.mean([x.objective for x in each])),
        {name: float(np.mean([x.measures[name] for x in each])) for name in measures},
        each[0].times,
        np.mean([x.smaller for x in each], axis=0),
        np.mean([x.larger for x in each], axis=0),
        each[0].curves,
    )
