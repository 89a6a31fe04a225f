"""The endemic equilibria of a face as the roots of one polynomial, with every state a function of the root.

The elimination here passes over the cases in which a divisor is 0. So at the present values its result is
put into the equations, and must give exactly the equilibria of the complete list.
"""

import math
from dataclasses import dataclass

from flint import ctx, fmpq, fmpq_mpoly

from kermack.model.transforms.stays import visible
from kermack.theory.algebra.all_equilibria import AllEquilibria
from kermack.theory.algebra.elimination import Budget, Case, Elimination, Step
from kermack.theory.algebra.faces import Face, FaceEquations
from kermack.theory.algebra.ratio import Ratio, univariate
from kermack.theory.algebra.real_solutions import Point, real_roots, real_solutions
from kermack.theory.unavailable import UnavailableError

_SPECIAL = "at these values the endemic states are not the roots of a polynomial in one compartment"


@dataclass(frozen=True)
class Branch:
    """The unknown at `position` stands for the whole of its compartment, if that has stages."""

    equations: FaceEquations
    face: Face
    position: int
    polynomial: fmpq_mpoly
    #: Each state of the face, and in fractions the growth rate.
    states: dict[int, Ratio]
    #: The roots that give equilibria, and the other roots above 0.
    roots: list[float]
    other_roots: list[float]

    @property
    def variable(self) -> str:
        return visible(self.equations.system.names[self.position])


def at_values(equations: FaceEquations, polynomial: fmpq_mpoly) -> fmpq_mpoly:
    values: dict[str | int, fmpq] = dict(enumerate(equations.polynomials.values, equations.size))
    return polynomial.subs(values) if values else polynomial


def branches(
    exact: AllEquilibria, equations: FaceEquations, face: Face, position: int, budget: Budget
) -> list[Branch]:
    elimination, names, unknowns = Elimination(budget, position), exact.system.names, equations.ring.gens()
    start = equations.case(elimination, face)
    stages = [k for k in face if visible(names[k]) == visible(names[position])]
    if len(stages) > 1:
        rest = sum(unknowns[k] for k in stages if k != position)
        start = elimination.substituted(start, position, Ratio(unknowns[position] - rest))
    found, points = [], []
    for case in elimination.solved(start):
        if case.unknowns != {position} or len(case.equations) != 1:
            raise UnavailableError(_SPECIAL)
        ((polynomial,),) = case.equations
        states = {position: Ratio(unknowns[position])}
        for step in reversed(case.steps):
            value = step.value
            for k in states.keys() - {position}:
                value = value.at(k, states[k])
                budget.spend(value.terms)
            states[step.position] = value
        own, others = _confirmed(equations, face, position, polynomial, states, budget)
        roots = sorted(sum(x[k] for k in stages) for x in own)
        others = [x for x in others if not any(math.isclose(x, y, rel_tol=1e-13) for y in roots)]
        found.append(Branch(equations, face, position, polynomial, states, roots, others))
        points += own
    listed = exact.faces[face].points
    if len(points) != len(listed) or not all(any(_same(x, y, face) for y in points) for x in listed):
        raise UnavailableError(_SPECIAL)
    return found


def _same(one: Point, other: Point, face: Face) -> bool:
    return all(math.isclose(one[k], other[k], rel_tol=1e-14) for k in face)


def _confirmed(
    equations: FaceEquations,
    face: Face,
    position: int,
    polynomial: fmpq_mpoly,
    states: dict[int, Ratio],
    budget: Budget,
) -> tuple[list[Point], list[float]]:
    """At the present values: the equilibria that the roots give, and all the roots above 0."""
    polynomial = at_values(equations, polynomial)
    parts = {k: [at_values(equations, y) for y in (x.numerator, x.denominator)] for k, x in states.items()}
    if polynomial.is_zero() or not all(below for _, below in parts.values()):
        raise UnavailableError(_SPECIAL)
    values = {k: Ratio(*x) for k, x in parts.items()}
    # The root's own state goes first, while its unknown still has the old meaning.
    order = sorted(values, key=lambda k: k != position)
    positive = face.difference(equations.system.signed)
    elimination = Elimination(budget)
    conditions = [x.denominator for x in values.values()] + [values[k].numerator for k in positive]
    steps = tuple(Step(k, values[k], k in positive) for k in order)
    case = Case(frozenset({position}), frozenset({position}), steps=steps)
    points = real_solutions(elimination, elimination.given(case, [polynomial], conditions), equations.ring)
    # Roots at which a formula is undefined or 0 give no equilibrium, and need not satisfy the equations.
    excluded = elimination.given(case, nonzero=conditions)
    factors = [x for x in elimination.factors(polynomial) if x not in excluded.nonzero]
    for equation in equations.equations(face) or () if factors else ():
        residual = Ratio(at_values(equations, equation.numerator))
        for k in order:
            residual = residual.at(k, values[k])
        if any(residual.numerator % x for x in factors):
            raise UnavailableError(_SPECIAL)
    with ctx.workprec(128):
        roots = [float(x) for x in real_roots(univariate(polynomial, position)) if x > 0]
    return points.points, roots
