"""Polynomial equations are split into cases, in each of which the unknowns follow from one another.

An equation that factors gives a case for each factor. One that is linear in an unknown is solved for it, and
otherwise one lowers the degree of the others by pseudo-division. Whenever that divides by something that may
be 0, there is a case for that too, so no solution is lost or gained. This is the scheme of Wang (1993), "An
elimination method for polynomial systems", with factors dropped that positive unknowns keep from 0.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from flint import fmpq_mpoly

from kermack.theory.algebra.limits import over_budget
from kermack.theory.algebra.ratio import Ratio, coefficients, replaced, unknowns_in

Factors = tuple[fmpq_mpoly, ...]


class Budget:
    """Work is counted in terms of polynomials, weighted by the length of their coefficients."""

    def __init__(self, work: int, prove: bool) -> None:
        self._left, self._prove = work, prove

    def spend(self, work: int) -> None:
        self._left -= work
        if self._left < 0:
            raise over_budget("the exact elimination takes too much work", self._prove)


class Step(NamedTuple):
    position: int
    #: In the unknowns that were left after this step.
    value: Ratio
    positive: bool


@dataclass(frozen=True)
class Case:
    unknowns: frozenset[int]
    #: The unknowns and constants that are above 0.
    positive: frozenset[int]
    #: Each as its monic irreducible factors, of which one must be 0.
    equations: tuple[Factors, ...] = ()
    nonzero: Factors = ()
    steps: tuple[Step, ...] = ()
    #: The divisors since the last step, each with its unknown. Using one again could go round in a circle.
    divisors: tuple[tuple[fmpq_mpoly, int], ...] = ()

    def among(self, polynomial: fmpq_mpoly) -> list[int]:
        return [k for k in unknowns_in(polynomial) if k in self.unknowns]

    def sign(self, polynomial: fmpq_mpoly) -> int:
        """1 or -1 if the signs of the terms show it, and otherwise 0."""
        sizes = polynomial.coeffs()
        if not sizes or min(sizes) < 0 < max(sizes):
            return 0
        if signed := [k for k in unknowns_in(polynomial) if k not in self.positive]:
            powers = [[term[k] for k in signed] for term in polynomial.monoms()]
            if all(map(any, powers)) or any(n % 2 for term in powers for n in term):
                return 0
        return 1 if sizes[0] > 0 else -1

    def excludes(self, polynomial: fmpq_mpoly) -> bool:
        """Whether this cannot be 0. Constants in symbols are taken to have no special relation."""
        return not polynomial.is_zero() and (
            not self.among(polynomial)
            or polynomial / polynomial.leading_coefficient() in self.nonzero
            or bool(self.sign(polynomial))
        )


def _weight(polynomial: fmpq_mpoly) -> int:
    last = polynomial.coefficient(len(polynomial) - 1) if len(polynomial) else None
    return 0 if last is None else len(polynomial) * (1 + last.height_bits() // 128)


class Elimination:
    """With an unknown to `keep`, the cases in which a divisor is 0 are left out, and so solutions may be."""

    def __init__(self, budget: Budget, keep: int | None = None) -> None:
        self.budget, self._keep = budget, keep

    def factors(self, polynomial: fmpq_mpoly) -> Factors:
        degree = int(polynomial.total_degree())
        self.budget.spend(10 + _weight(polynomial) * degree)
        found = [polynomial] if degree == 1 else [x for x, _ in polynomial.factor()[1]]
        return tuple(x / x.leading_coefficient() for x in found)

    def given(self, case: Case, zero: Iterable[fmpq_mpoly] = (), nonzero: Iterable[fmpq_mpoly] = ()) -> Case:
        """The case with more conditions. An equation without factors marks one that has no solution."""
        equations, known = [*case.equations], [*case.nonzero]
        for x in nonzero:
            if x.is_zero():
                return replace(case, equations=((),))
            known += [y for y in self.factors(x) if y not in known and case.among(y)]
        equations += [self.factors(x) for x in zero if not x.is_zero()]
        return replace(case, equations=tuple(equations), nonzero=tuple(known))

    def substituted(self, case: Case, position: int, value: Ratio) -> Case:
        """The value's denominator must be known not to be 0. If it uses the unknown, that is a new one."""
        positive = position in case.positive
        if positive and case.sign(value.numerator) * case.sign(value.denominator) < 0:
            return replace(case, equations=((),))

        def uses(polynomial: fmpq_mpoly) -> bool:
            return bool(polynomial.degrees()[position] > 0)

        def new(polynomial: fmpq_mpoly) -> fmpq_mpoly:
            if not uses(polynomial):
                return polynomial
            self.budget.spend(_weight(polynomial) * value.terms * int(polynomial.degrees()[position]) // 8)
            return replaced(polynomial, position, value)

        kept, changed = [], []
        for factors in case.equations:
            if not any(map(uses, factors)):
                kept.append(factors)
            elif all(parts := [new(x) for x in factors]):
                changed.append(tuple(y for x in parts for y in self.factors(x)))
        after = Case(
            case.unknowns if uses(value.numerator) else case.unknowns - {position},
            case.positive - {position},
            (*kept, *changed),
            tuple(x for x in case.nonzero if not uses(x)),
            (*case.steps, Step(position, value, positive)),
        )
        conditions = [new(x) for x in case.nonzero if uses(x)]
        return self.given(after, nonzero=[*conditions, *([value.numerator] if positive else [])])

    def solved(self, start: Case) -> Iterator[Case]:
        """Cases that share out the solutions, and in which no unknown is in two equations."""
        waiting = [start]
        while waiting:
            case = self._simplified(waiting.pop())
            if case is None:
                continue
            if (parts := self._split(case) or self._eliminated(case)) is None:
                yield case
            else:
                waiting += parts

    def _simplified(self, case: Case) -> Case | None:
        equations: list[Factors] = []
        fixed: set[int] = set()
        self.budget.spend(sum(len(x) for factors in case.equations for x in factors) // 2)
        for factors in case.equations:
            left = tuple(x for k, x in enumerate(factors) if x not in factors[:k] and not case.excludes(x))
            if not left:
                return None
            if left in equations:
                continue
            if len(left) == 1 and len(unknowns := case.among(left[0])) == 1:
                if unknowns[0] in fixed:
                    return None  # different irreducible polynomials have no root in common
                fixed.add(unknowns[0])
            equations.append(left)
        return replace(case, equations=tuple(equations))

    def _split(self, case: Case) -> list[Case]:
        for k, factors in enumerate(case.equations):
            if len(factors) > 1:
                rest = case.equations[:k] + case.equations[k + 1 :]
                return [
                    replace(case, equations=(*rest, (x,)), nonzero=case.nonzero + factors[:n])
                    for n, x in enumerate(factors)
                ]
        return []

    def _eliminated(self, case: Case) -> list[Case] | None:
        if (pivot := self._pivot(case)) is None:
            return self._sheared(case)
        divisor, position = pivot
        *lower, leading = coefficients(divisor, position)
        others = [x for (x,) in case.equations if x != divisor]
        unused = tuple((x,) for x in others if not x.degrees()[position])
        rest = replace(case, equations=tuple((x,) for x in others))
        if len(lower) == 1:
            main = self.substituted(self.given(rest, nonzero=[leading]), position, Ratio(-lower[0], leading))
        else:
            main = replace(case, equations=(*unused, (divisor,)), divisors=(*case.divisors, pivot))
            remainders = [self._remainder(x, divisor, position) for x in others if x.degrees()[position]]
            main = self.given(main, remainders, [leading])
        if self._keep is not None or case.excludes(leading):
            return [main]
        tail = divisor - leading * divisor.context().gen(position) ** len(lower)
        return [self.given(rest, [leading, tail]), main]

    def _pivot(self, case: Case) -> tuple[fmpq_mpoly, int] | None:
        """The lowest degree, and then what promises the least growth."""
        equations = [(x, x.degrees(), case.among(x)) for (x,) in case.equations]
        uses = Counter(k for _, _, unknowns in equations for k in unknowns)
        options = [
            (int(degrees[k]), x, k)
            for x, degrees, unknowns in equations
            for k in unknowns
            if k != self._keep
            and (degrees[k] == 1 or uses[k] > 1)
            and all(degrees[k] <= other[k] or not other[k] for _, other, _ in equations)
            and (x, k) not in case.divisors
        ]
        lowest = min((degree for degree, _, _ in options), default=0)

        def cost(option: tuple[fmpq_mpoly, int]) -> tuple[int, int]:
            x, k = option
            self.budget.spend(2 + len(x) // 8)
            leading = coefficients(x, k)[-1]
            growth = (
                len(x) * len(leading) * sum(len(y) * int(d[k]) ** 2 for y, d, _ in equations if y is not x)
            )
            if not case.among(leading) and len(case.among(x)) <= 2:
                return 0, growth
            return 1, growth * int(x.total_degree()) ** 2 * (1 if case.excludes(leading) else 3)

        return min(((x, k) for degree, x, k in options if degree == lowest), key=cost, default=None)

    def _remainder(self, polynomial: fmpq_mpoly, divisor: fmpq_mpoly, position: int) -> fmpq_mpoly:
        *lower, leading = coefficients(divisor, position)
        unknown = divisor.context().gen(position)
        while (excess := polynomial.degrees()[position] - len(lower)) >= 0:
            self.budget.spend(_weight(polynomial) * len(divisor) // 8 + 1)
            top = coefficients(polynomial, position)[-1]
            polynomial = polynomial * leading - divisor * top * unknown**excess
        return polynomial

    def _sheared(self, case: Case) -> list[Case] | None:
        """Where no unknown tells the solutions apart, nearly any combination of them does."""
        used = sorted({k for (x,) in case.equations for k in case.among(x)})
        if self._keep is not None or len(case.equations) < 2 or len(used) > len(case.equations):
            return None
        first, *others = (case.equations[0][0].context().gen(k) for k in used)
        shift = sum((len(case.steps) + 2 + n) * x for n, x in enumerate(others))
        return [self.substituted(case, used[0], Ratio(first - shift))]
