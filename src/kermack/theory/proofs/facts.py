"""What is known at a point of a proof, and the signs that can be read from it without any search."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from flint import fmpq, fmpq_mpoly

from kermack.theory.algebra.ratio import Ratio, replaced
from kermack.theory.algebra.rational_system import Polynomials
from kermack.theory.proofs.certificate import Sign
from kermack.theory.unavailable import UnavailableError


class RejectedError(UnavailableError):
    """A certificate does not prove what it claims."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise RejectedError(otherwise)


@dataclass(frozen=True)
class Facts:
    """Every parameter is positive. At the present values there are none, and constants are numbers."""

    system: Polynomials
    #: The positions of the parameters that are below 1.
    shares: tuple[int, ...] = ()
    #: The sign of irreducible polynomials in the parameters, and whether they may be 0.
    assumed: dict[str, tuple[int, bool]] = field(default_factory=dict)
    #: Affine functions of the states that are at least 0, and linear ones that are above 0.
    inequalities: tuple[Ratio, ...] = ()
    totals: tuple[Ratio, ...] = ()
    #: The equalities, each solved for one state in those that are left.
    solved: tuple[tuple[int, Ratio], ...] = ()
    order: tuple[int, ...] = ()
    #: Products that are 0.
    products: tuple[tuple[Ratio, ...], ...] = ()

    @cached_property
    def states(self) -> list[Ratio]:
        return [Ratio(x) for x in self.system.states]

    def states_in(self, value: Ratio) -> list[int]:
        top, bottom = value.numerator.degrees(), value.denominator.degrees()
        return [k for k in range(len(self.system.states)) if top[k] > 0 or bottom[k] > 0]

    def monomials(self, value: Ratio) -> dict[tuple[int, ...], Ratio]:
        """The coefficients of a polynomial in the states, by their powers."""
        size, below = len(self.system.states), value.denominator
        require(max(below.degrees()[:size]) <= 0, "a polynomial was expected")
        parts: dict[tuple[int, ...], dict[tuple[int, ...], fmpq]] = {}
        for powers, coefficient in value.numerator.terms():
            parts.setdefault(tuple(map(int, powers[:size])), {})[(0,) * size + powers[size:]] = coefficient
        return {key: Ratio(self.system.ring.from_dict(x), below) for key, x in parts.items()}

    def affine(self, value: Ratio) -> tuple[Ratio, dict[int, Ratio]] | None:
        """The constant and the coefficient of each state, or None if the function is not affine."""
        size = len(self.system.states)
        if self.states_in(Ratio(value.denominator)) or any(
            sum(x[:size]) > 1 for x in value.numerator.monoms()
        ):
            return None
        parts = self.monomials(value)
        return parts.pop((0,) * size, self.system.zero), {x.index(1): y for x, y in parts.items()}

    def parts(self, value: Ratio) -> tuple[Ratio, dict[int, Ratio]]:
        if (found := self.affine(value)) is None:
            raise RejectedError("an affine function was expected")
        return found

    def present(self, function: Ratio, state: Sequence[fmpq] = ()) -> fmpq:
        """At the present values of the parameters. A constant needs no state."""
        return function(*(state or [fmpq(0)] * len(self.system.states)), *self.system.values)

    def rate(self, function: Ratio) -> Ratio:
        """The derivative along solutions."""
        terms = (function.derivative(k) * self.system.field[k] for k in self.states_in(function))
        return sum(terms, self.system.zero)

    # Equalities

    def reduced(self, value: Ratio) -> Ratio:
        """The same function where the equalities hold. It is 0 only if the function is 0 there."""
        try:
            for position, replacement in self.solved:
                value = value.at(position, replacement)
        except ZeroDivisionError:
            raise RejectedError("a rate divides by 0") from None
        return value

    def with_zero(self, *functions: Ratio) -> Facts:
        facts = self
        for function in functions:
            if rest := facts.reduced(function):
                slopes = facts.parts(rest)[1]
                usable = [k for k in (*facts.order, *slopes) if k in slopes and facts.nonzero(slopes[k])]
                require(usable, "an equality cannot be solved")
                value = facts.states[usable[0]] - rest / slopes[usable[0]]
                facts = replace(facts, solved=(*facts.solved, (usable[0], value)))
        return facts

    # Signs of constants

    def _visible_sign(self, polynomial: fmpq_mpoly) -> int:
        """A share p is written u / (1 + u), so that u may be any positive number."""
        for k in self.shares:
            share = self.system.ring.gen(k)
            polynomial = replaced(polynomial, k, Ratio(share, share + 1))
        signs = {x > 0 for x in polynomial.coeffs()}
        return 0 if len(signs) != 1 else 1 if signs.pop() else -1

    def _sign(self, constant: Ratio) -> tuple[int, bool, list[fmpq_mpoly]]:
        """The sign of the known factors, whether they may be 0, and the other factors."""
        sign, weak, unknown = 1, False, []
        for polynomial in (constant.numerator, constant.denominator):
            if visible := self._visible_sign(polynomial):
                sign *= visible
                continue
            size, factors = polynomial.factor()
            sign *= 1 if size > 0 else -1
            for factor, power in factors:
                own, vanishes = self.assumed.get(str(factor)) or (self._visible_sign(factor), False)
                if not own or (vanishes and polynomial is constant.denominator):
                    unknown += [factor] * power
                else:
                    sign, weak = sign * own**power, weak or vanishes
        return sign, weak, unknown

    def at_least_zero(self, constant: Ratio, strictly: bool = False) -> bool:
        if not constant or self.states_in(constant):
            return not constant and not strictly
        sign, weak, unknown = self._sign(constant)
        return sign > 0 and not unknown and not (weak and strictly)

    def positive(self, constant: Ratio) -> bool:
        return self.at_least_zero(constant, strictly=True)

    def nonzero(self, constant: Ratio) -> bool:
        return self.positive(constant) or self.positive(-constant)

    def assuming(self, constant: Ratio, strictly: bool) -> Facts:
        """With the sign of the one factor that was unknown. It has to be so at the present values."""
        require(not self.states_in(constant), "an assumption is about the states")
        present = self.present(constant)
        require(present > 0 or (present == 0 and not strictly), "the values are above the threshold")
        sign, weak, unknown = self._sign(constant) if constant else (0, False, [])
        if len(unknown) != 1 or weak:
            return self
        return replace(self, assumed=self.assumed | {str(unknown[0]): (sign, not strictly)})

    def pivots(self, matrix: Sequence[Sequence[Ratio]]) -> Iterable[Ratio]:
        """Of Gaussian elimination on minus the matrix: the quotients of its leading principal minors."""
        rows = [[-x for x in row] for row in matrix]
        while rows:
            (pivot, *top), *rest = rows
            yield pivot
            rows = [
                [x - a * y / pivot for x, y in zip(row, top, strict=True)] if a else row for a, *row in rest
            ]

    def metzler(self, matrix: Sequence[Sequence[Ratio]]) -> bool:
        """Whether it is square, constant and not negative off the diagonal."""
        return all(len(row) == len(matrix) for row in matrix) and all(
            not self.states_in(x) if i == j else self.at_least_zero(x)
            for i, row in enumerate(matrix)
            for j, x in enumerate(row)
        )

    def stable(self, matrix: Sequence[Sequence[Ratio]]) -> bool:
        """Whether minus the matrix is a non-singular M-matrix."""
        return self.metzler(matrix) and all(map(self.positive, self.pivots(matrix)))

    # Signs of functions of the states

    def divides_safely(self, polynomial: Ratio) -> bool:
        """Whether it is positive: no term is negative, and it has a constant or all of a positive total."""
        if self.positive(self.reduced(polynomial)):
            return True
        terms = self.monomials(polynomial)
        return all(map(self.positive, terms.values())) and any(
            self.monomials(x).keys() <= terms.keys() for x in (self.system.zero + 1, *self.totals)
        )

    def confirm(self, function: Ratio, sign: Sign) -> Facts:
        """Rejects terms that do not show the function to be at least 0.

        Returns the facts that hold where the function is 0.
        """
        sums: dict[tuple[Ratio, ...], Ratio] = {}
        for term in sign:
            require(self.at_least_zero(term.coefficient), "a multiplier may be negative")
            value = term.coefficient
            for factor in term.factors:
                require(factor in self.inequalities, "a factor is no inequality of the region")
                value *= factor
            sums[term.divisors] = sums.get(term.divisors, self.system.zero) + value
        rest = self.reduced(function)
        for divisors, value in sums.items():
            require(all(map(self.divides_safely, divisors)), "a divisor may not be positive")
            share = self.reduced(value)
            for divisor in divisors:
                share /= self.reduced(divisor)
            rest -= share
        require(not rest, "the terms do not add up to the function")
        return self.where_zero(sign)

    def where_zero(self, sign: Sign) -> Facts:
        found = (term.factors for term in sign if self.positive(term.coefficient))
        return replace(self, products=(*self.products, *found))

    def cases(self, product: Sequence[Ratio]) -> list[Ratio]:
        """The factors that can be 0."""
        return [x for x in dict.fromkeys(product) if not self.nonzero(self.reduced(x))]
