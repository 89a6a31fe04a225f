"""The real solutions of polynomial equations at which the positive unknowns are indeed positive.

Roots are enclosed and signs decided in the ball arithmetic of Johansson (2017), "Arb: efficient
arbitrary-precision midpoint-radius interval arithmetic". The elimination has shown exactly that nothing whose
sign is wanted is 0, so more digits always decide it.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from flint import arb, ctx, fmpq, fmpq_mpoly, fmpq_mpoly_ctx, fmpq_poly

from kermack.theory.algebra.elimination import Case, Elimination
from kermack.theory.algebra.ratio import Ratio, univariate
from kermack.theory.unavailable import UnavailableError

Point = dict[int, float]
_PRECISIONS = [128 << k for k in range(9)]
_TRIALS = [fmpq(7, 9) * fmpq(10) ** k for k in (-3, 0, -9, 3, -1, 1, 6)]


@dataclass
class Solutions:
    points: list[Point] = field(default_factory=list)
    #: One member of each continuum.
    continua: list[Point] = field(default_factory=list)
    #: Whether there may be a further continuum, or further points in what looked like one.
    undecided: bool = False


def real_solutions(elimination: Elimination, start: Case, ring: fmpq_mpoly_ctx) -> Solutions:
    found = Solutions()
    for case in elimination.solved(start):
        if len(case.unknowns) == len(case.equations) <= 1:
            found.points += _points(case)
        elif (member := next(_members(elimination, case, ring), None)) is not None:
            found.continua.append(member)
        else:
            found.undecided |= len(case.unknowns) > 1
    return found


def real_roots(polynomial: fmpq_poly) -> list[arb]:
    """Disjoint balls, one for each distinct root, in rising order."""
    pairs: list[Any] = polynomial.numer().complex_roots()
    roots = [x.real for x, _ in pairs if x.imag.is_zero()]
    return sorted(roots, key=lambda x: x.mid())


def _ball(polynomial: fmpq_mpoly, point: dict[int, arb]) -> arb:
    terms = (
        math.prod((point[k] ** int(n) for k, n in enumerate(powers) if n), start=arb(size))
        for powers, size in polynomial.terms()
    )
    return sum(terms, arb(0))


def _points(case: Case) -> list[Point]:
    for precision in _PRECISIONS:
        with ctx.workprec(precision):
            starts: list[dict[int, arb]] = [{}]
            for position in case.unknowns:
                starts = [{position: x} for x in real_roots(univariate(case.equations[0][0], position))]
            points = [_completed(case, start) for start in starts]
        if None not in points:
            return [x for x, feasible in filter(None, points) if feasible]
    raise UnavailableError(f"a sign could not be decided with {_PRECISIONS[-1]} binary digits")


def _completed(case: Case, point: dict[int, arb]) -> tuple[Point, bool] | None:
    """With whether all is positive that must be. None if more digits are needed."""
    signs = [x for k, x in point.items() if k in case.positive]
    for position, value, positive in reversed(case.steps):
        point[position] = _ball(value.numerator, point) / _ball(value.denominator, point)
        signs += [point[position]] if positive else []
    if any(x < 0 for x in signs):
        return {}, False
    sharp = all(x.rel_accuracy_bits() > 60 or abs(x) < 1e-300 for x in point.values())
    if not (sharp and all(x > 0 for x in signs)):
        return None
    return {k: 0.0 if x.contains(0) else float(x) for k, x in point.items()}, True


def _members(elimination: Elimination, case: Case, ring: fmpq_mpoly_ctx) -> Iterator[Point]:
    """Solutions through which a continuum passes. With one unknown, there is one if any solution exists.

    Each equation is left an unknown of its own, by which its derivative is not 0, and the spare unknowns are
    given values. By the implicit function theorem, all values near those give solutions too.
    """
    equations = [x for (x,) in case.equations]
    owned = [[k for k in case.among(x) if sum(k in case.among(y) for y in equations) == 1] for x in equations]
    if not all(owned):
        return
    spare = sorted(case.unknowns.difference(x[0] for x in owned))
    case = elimination.given(
        case, nonzero=[x.derivative(k[0]) for x, k in zip(equations, owned, strict=True)]
    )
    exhaustive = len(case.unknowns) == 1
    for value in _between_roots(case, spare[0]) if exhaustive else _TRIALS if spare else ():
        pinned = case
        # The last of several is left to the search that misses nothing.
        for n, position in enumerate(spare if equations or exhaustive else spare[:-1]):
            pinned = elimination.substituted(pinned, position, Ratio(ring.constant(value * (n + 7) / 7)))
        found = real_solutions(elimination, pinned, ring)
        yield from found.points + found.continua


def _between_roots(case: Case, position: int) -> list[fmpq]:
    """A number in each interval on which no condition changes its sign."""
    product = math.prod((univariate(x, position) for x in case.nonzero), start=fmpq_poly([0, 1]))
    with ctx.workprec(_PRECISIONS[0]):
        balls = [(dyadic(x.mid()), dyadic(x.rad())) for x in real_roots(product)]
    ends = sorted((middle - radius, middle + radius) for middle, radius in balls)
    if any(low[1] >= high[0] for low, high in itertools.pairwise(ends)):
        raise UnavailableError("two roots could not be told apart")
    inner = [(low[1] + high[0]) / 2 for low, high in itertools.pairwise(ends)]
    return [*inner, ends[-1][1] + 1, ends[0][0] - 1]


def dyadic(value: arb) -> fmpq:
    mantissa, exponent = value.man_exp()
    return fmpq(mantissa) * fmpq(2) ** int(exponent)
