"""The equilibria with no empty compartment, each as polynomials in one algebraic number."""

from collections.abc import Iterator

from flint import ctx, fmpq_poly

from kermack.theory.algebra.all_equilibria import MOST_WORK
from kermack.theory.algebra.elimination import Budget, Elimination
from kermack.theory.algebra.faces import Face, FaceEquations
from kermack.theory.algebra.limits import over_budget
from kermack.theory.algebra.ratio import univariate
from kermack.theory.algebra.rational_system import RationalSystem
from kermack.theory.algebra.real_solutions import dyadic, real_roots
from kermack.theory.proofs.endemic.setting import AtValues

#: Of the algebraic number, without `prove` and with it.
HIGHEST_DEGREE = (4, 40)


def positive_points(system: RationalSystem) -> Iterator[AtValues]:
    """The isolated ones. The checker confirms each, and a certificate shows that there is no other."""
    equations, size = FaceEquations(system, system.numeric), len(system.names)
    elimination = Elimination(Budget(MOST_WORK[system.prove], system.prove))
    for case in elimination.solved(equations.case(elimination, Face(range(size)))):
        if not len(case.unknowns) == len(case.equations) <= 1:
            continue
        minimal, point = fmpq_poly([0, 1]), {}
        for k in case.unknowns:
            minimal, point = univariate(case.equations[0][0], k), {k: fmpq_poly([0, 1])}
        if minimal.degree() > HIGHEST_DEGREE[system.prove]:
            raise over_budget(f"the equilibrium is a root of degree {minimal.degree()}", system.prove)
        for k, value, _ in reversed(case.steps):
            top, bottom = (
                sum((_product(point, powers) * x for powers, x in part.terms()), fmpq_poly(0)) % minimal
                for part in (value.numerator, value.denominator)
            )
            point[k] = top * bottom.xgcd(minimal)[1] % minimal
        with ctx.workprec(128):
            intervals = [(dyadic(x.lower()), dyadic(x.upper())) for x in real_roots(minimal)]
        for low, high in intervals:
            setting = AtValues(system, minimal, low, high, [point[k] for k in range(size)])
            if all(setting.sign(x) == 1 for x in setting.point):
                yield setting


def _product(point: dict[int, fmpq_poly], powers: tuple[int, ...]) -> fmpq_poly:
    found = fmpq_poly(1)
    for k, n in enumerate(powers):
        found = found * point[k] ** int(n) if n else found
    return found
