"""The equations of an equilibrium on each face of the orthant, and the faces that can hold one."""

import functools
import operator
from collections.abc import Iterator, Sequence

from flint import fmpq, fmpq_mpoly

from kermack.model.expressions.expression import Expr, fold
from kermack.theory.algebra.elimination import Budget, Case, Elimination
from kermack.theory.algebra.ratio import Ratio, linear_relations, ring, rounded, unknowns_in
from kermack.theory.algebra.rational_system import Polynomials, RationalSystem, calculated

#: The positions of the states that are not 0, with all those that may be negative.
Face = frozenset[int]


class FaceEquations:
    """The ring has two more unknowns than the model's: the growth rate of the population, and one for R0.

    Fractions x are at rest where f(x) = g x for some growth rate g, with f the equations in counts.
    """

    def __init__(self, system: RationalSystem, polynomials: Polynomials) -> None:
        self.system, self.polynomials, self.size = system, polynomials, len(system.names)
        self.growth = len(polynomials.symbols)
        self.ring = ring(self.growth + 2)
        self._states = self.ring.gens()[: self.size]
        self._counts = [self.lifted(x) for x in polynomials.counts]
        #: The sets of variables that start as fractions of a whole, and stay so.
        self.wholes = self._wholes()
        #: What is 0 on the states that the start's totals allow.
        self.totals = [
            self._weighted(law) - sum(map(operator.mul, law, system.start)) for law in polynomials.laws
        ]
        self.totals += [self._excess(whole) for whole in self.wholes]
        # Sums of equations in which the nonlinear flows cancel are far easier to solve.
        nonlinear = [polynomials.zero] * self.size
        for flow in polynomials.flows:
            degree = max(sum(powers[: self.size]) for powers in flow.rate.numerator.monoms())
            if degree > 1 or any(flow.rate.denominator.degrees()[: self.size]):
                for k, change in flow.changes.items():
                    nonlinear[k] += flow.rate * change
        self._sums = {next(k for k, x in enumerate(row) if x): row for row in linear_relations(nonlinear)}

    def lifted(self, value: Ratio) -> Ratio:
        return Ratio(*(x.project_to_context(self.ring) for x in (value.numerator, value.denominator)))

    def _weighted(self, weights: Sequence[fmpq]) -> fmpq_mpoly:
        return sum(map(operator.mul, weights, self._states), self.ring.constant(0))

    def _excess(self, whole: list[int]) -> fmpq_mpoly:
        return sum((self._states[k] for k in whole), self.ring.constant(-1))

    def _wholes(self) -> list[list[int]]:
        system, dynamics, found = self.system, self.system.dynamics, []
        for x in () if system.population else dynamics.populations:
            if x.sum() > 1 and (dynamics.variables & dynamics.core)[x].all():
                whole = x[dynamics.core].nonzero()[0].tolist()
                change = functools.reduce(operator.add, (self._counts[k] for k in whole)).numerator
                stays = (change % self._excess(whole)).is_zero()
                if (
                    stays
                    and change
                    and abs(rounded(sum((system.start[k] for k in whole), fmpq(0))) - 1) < 1e-9
                ):
                    found.append(whole)
        return found

    def _at_rest(self, counts: Sequence[Ratio], face: Face) -> list[Ratio]:
        if not self.system.population:
            return list(counts)
        growth = self.ring.gen(self.growth)
        return [x - growth * self._states[k] if k in face else x for k, x in enumerate(counts)]

    def faces(self, budget: Budget) -> Iterator[Face]:
        """All but those on which the terms of some equation have one sign, so the empty sets are siphons."""
        signed = sum(1 << k for k in (*self.system.signed, self.growth))
        rules = []
        for x in (*self._at_rest(self._counts, Face(range(self.size))), *map(Ratio, self.totals)):
            terms = {(_support(powers), size > 0) for powers, size in x.numerator.terms()}
            rules.append((terms, {_support(powers) for powers in x.denominator.monoms()}))

        def possible(empty: int, occupied: int) -> bool:
            for terms, denominator in rules:
                left = [x for x in terms if not x[0] & empty]
                if (
                    len({sign for _, sign in left}) == 1
                    and any(not support & ~occupied for support, _ in left)
                    and not any(support & signed for support, _ in left)
                    and any(not support & ~(occupied | signed) for support in denominator)
                ):
                    return False
            return True

        choices = [k for k in range(self.size) if k not in self.system.signed]
        work, waiting = 2 + sum(len(terms) for terms, _ in rules) // 16, [(0, 0, 0)]
        while waiting:
            depth, empty, occupied = waiting.pop()
            budget.spend(work)
            if not possible(empty, occupied):
                continue
            if depth == len(choices):
                yield Face(k for k in range(self.size) if not empty >> k & 1)
            else:
                bit = 1 << choices[depth]
                waiting += [(depth + 1, empty, occupied | bit), (depth + 1, empty | bit, occupied)]

    def _on(self, polynomial: fmpq_mpoly, face: Face) -> fmpq_mpoly:
        empty: dict[str | int, int] = {
            k: 0 for k in unknowns_in(polynomial) if k < self.size and k not in face
        }
        return polynomial.subs(empty) if empty else polynomial

    def _as_run(self, formula: Expr, face: Face) -> Ratio | None:
        """The value where a denominator is empty, with 0 / 0 = 0 as in a run. None if it is infinite."""
        zero = Ratio(self.ring.constant(0))

        def visit(node: Expr, args: list[Ratio | None]) -> Ratio | None:
            if (node.op == "mul" and zero in args) or (node.op == "div" and args[0] in (zero, None)):
                return zero if node.op == "mul" else args[0]
            if node.op == "div" and args[1] is None:
                return zero
            if not node.args or self.system.is_constant(node):
                value = self.lifted(self.polynomials.ratio(node))
                return Ratio(self._on(value.numerator, face), value.denominator)
            try:
                return None if None in args else calculated(node, args)
            except ZeroDivisionError:
                return None

        return fold([formula], visit)[0]

    def equations(self, face: Face) -> list[Ratio] | None:
        """What must be 0 at an equilibrium on this face. None if a rate is infinite there."""
        counts = []
        for x, formula in zip(self._counts, self.system.right_sides, strict=True):
            below = self._on(x.denominator, face)
            value = Ratio(self._on(x.numerator, face), below) if below else self._as_run(formula, face)
            if value is None:
                return None
            counts.append(value)
        return [*self._at_rest(counts, face), *(Ratio(self._on(x, face)) for x in self.totals)]

    def case(self, elimination: Elimination, face: Face) -> Case:
        system, equations = self.system, self.equations(face)
        constants = {self.size + k for k, x in enumerate(self.polynomials.values) if x > 0}
        case = Case(
            face | {self.growth} if system.population else face, face.difference(system.signed) | constants
        )
        if equations is None:
            return elimination.given(case, [self.ring.constant(1)])
        mixed = list(equations)
        for k, row in self._sums.items():
            mixed[k] = functools.reduce(operator.add, (equations[j] * x for j, x in enumerate(row) if x))
        return elimination.given(case, [x.numerator for x in mixed], [x.denominator for x in equations])


def _support(powers: Sequence[int]) -> int:
    return sum(1 << k for k, n in enumerate(powers) if n)
