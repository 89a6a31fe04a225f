"""Exact arithmetic at a positive equilibrium: at the present values, or at every one for all values.

A formula is a quotient of polynomials whose first unknowns are the states. The rest are constants.
"""

from __future__ import annotations

import abc
import itertools

from flint import fmpq, fmpq_mpoly, fmpq_poly

from kermack.theory.algebra.ratio import Ratio, coefficients, ring, univariate, unknowns_in
from kermack.theory.algebra.rational_system import Polynomials, RationalSystem
from kermack.theory.unavailable import UnavailableError

Powers = tuple[int, ...]


class Setting(abc.ABC):
    #: The equilibrium.
    point: list[Ratio]

    def __init__(self, polynomials: Polynomials, more: int) -> None:
        self.size, known = len(polynomials.states), len(polynomials.symbols)
        self.ring = ring(known + more)
        self.states, self.added = self.ring.gens()[: self.size], self.ring.gens()[known:]
        self.zero = Ratio(self.ring.constant(0))
        self.rates = [
            Ratio(x.numerator.project_to_context(self.ring), x.denominator.project_to_context(self.ring))
            for x in polynomials.field
        ]

    @abc.abstractmethod
    def reduced(self, value: Ratio) -> Ratio:
        """The same value, in a form that is 0 whenever the equilibrium makes it so."""

    @abc.abstractmethod
    def sign(self, constant: Ratio) -> int:
        """1 or -1 if that is proved, and otherwise 0."""

    def at_point(self, value: Ratio) -> Ratio:
        for k in self.states_in(value):
            value = value.at(k, self.point[k])
        return value

    def states_in(self, value: Ratio) -> list[int]:
        found = {*unknowns_in(value.numerator), *unknowns_in(value.denominator)}
        return sorted(k for k in found if k < self.size)

    def by_states(self, polynomial: fmpq_mpoly) -> dict[Powers, Ratio]:
        """The constant that multiplies each product of the states."""
        groups: dict[Powers, dict[Powers, fmpq]] = {}
        for powers, size in polynomial.terms():
            groups.setdefault(powers[: self.size], {})[(0,) * self.size + powers[self.size :]] = size
        return {powers: Ratio(self.ring.from_dict(terms)) for powers, terms in groups.items()}


class AtValues(Setting):
    """The coordinates are polynomials in the one root of the irreducible `minimal` from `low` to `high`."""

    def __init__(
        self, system: RationalSystem, minimal: fmpq_poly, low: fmpq, high: fmpq, coordinates: list[fmpq_poly]
    ) -> None:
        super().__init__(system.numeric, 1)
        self.minimal, self._low, self._high = minimal, low, high
        if low > high or minimal(low) * minimal(high) > 0 or [n for _, n in minimal.factor()[1]] != [1]:
            raise UnavailableError("the equilibrium is not given by a root of an irreducible polynomial")
        if minimal.degree() == 1:
            self._low = self._high = -minimal[0] / minimal[1]
        self._modulus = self._lifted(minimal)
        self.point = [Ratio(self._lifted(x % minimal)) for x in coordinates]

    def _lifted(self, polynomial: fmpq_poly) -> fmpq_mpoly:
        return self.ring.from_dict({(*[0] * self.size, k): x for k, x in enumerate(polynomial.coeffs())})

    def reduced(self, value: Ratio) -> Ratio:
        if self.minimal.degree() == 1:
            return value
        top, bottom = value.numerator, value.denominator
        if unknowns_in(bottom) == [self.size]:
            common, inverse, _ = univariate(bottom, self.size).xgcd(self.minimal)
            if common.degree():
                raise ZeroDivisionError
            top, bottom = top * self._lifted(inverse), self.ring.constant(1)
        return Ratio(top % self._modulus, bottom % self._modulus)

    def estimate(self, constant: Ratio) -> fmpq:
        """The value with its true sign, and to 60 bits: the root's interval is halved until it is so."""
        polynomial = univariate(self.reduced(constant).numerator, self.size) % self.minimal
        while polynomial.degree() > 0:
            middle, radius = (self._low + self._high) / 2, (self._high - self._low) / 2
            value, *slopes = polynomial(fmpq_poly([middle, radius])).coeffs()
            if sum(map(abs, slopes)) * 2**60 < abs(value):
                return value
            for _ in range(32):
                middle = (self._low + self._high) / 2
                if self.minimal(middle) * self.minimal(self._low) > 0:
                    self._low = middle
                else:
                    self._high = middle
        return polynomial[0]

    def sign(self, constant: Ratio) -> int:
        value = self.estimate(constant)
        return int(value > 0) - int(value < 0)


class ForAllValues(Setting):
    """The parameters and the coordinates are positive symbols, tied only by the balance equations.

    Each equation is solved for one symbol, dividing only by what cannot be 0. So whatever reduces to 0
    is 0 at every positive equilibrium, for all positive values of the parameters.
    """

    def __init__(self, system: RationalSystem) -> None:
        super().__init__(system.symbolic, len(system.names))
        if any(x <= 0 for x in system.symbolic.values):
            raise UnavailableError("a parameter is negative")
        self.point = [Ratio(x) for x in self.added]
        self._solved: list[tuple[int, Ratio]] = []
        #: The signs of factors, such as 1 - I, that follow because what was solved for is positive.
        self._implied: dict[str, int] = {}
        waiting = [self.at_point(x) for x in self.rates]
        if system.population:
            waiting.append(sum((self.point[k] for k in system.population), self.zero) - 1)
        while waiting := [x for x in map(self.reduced, waiting) if x]:
            options = list(itertools.chain.from_iterable(self._solutions(x.numerator) for x in waiting))
            if not options:
                raise UnavailableError("the balance equations cannot be solved in symbols")
            # A solution that is plainly positive hides no sign.
            self._solved.append(min(options, key=lambda x: (_plain_sign(x[1]) != 1, x[1].terms, -x[0])))
        for position, _ in self._solved:
            sign, hidden = self._factored(self.reduced(Ratio(self.ring.gen(position))))
            if len(hidden) == 1:
                self._implied[str(hidden[0])] = sign

    def _solutions(self, equation: fmpq_mpoly) -> list[tuple[int, Ratio]]:
        linear = [(k, coefficients(equation, k)) for k, n in enumerate(equation.degrees()) if n == 1]
        # The two parts cancel, so if either is not 0 then neither is.
        return [
            (k, Ratio(-rest, slope))
            for k, (rest, slope) in linear
            if rest and (_plain_sign(Ratio(slope)) or _plain_sign(Ratio(rest)))
        ]

    def reduced(self, value: Ratio) -> Ratio:
        for position, solution in self._solved:
            value = value.at(position, solution)
        return value

    def sign(self, constant: Ratio) -> int:
        if sign := _plain_sign(constant):
            return sign
        sign, hidden = self._factored(self.reduced(constant))
        return 0 if hidden else sign

    def _factored(self, constant: Ratio) -> tuple[int, list[fmpq_mpoly]]:
        """The sign of the factors whose signs are known, and the other factors."""
        sign, hidden = 1, []
        for size, factors in (constant.numerator.factor(), constant.denominator.factor()):
            sign *= int(size > 0) - int(size < 0)
            for factor, power in factors:
                if own := _plain_sign(Ratio(factor)) or self._implied.get(str(factor)):
                    sign *= own ** int(power)
                else:
                    hidden += [factor] * int(power)
        return sign, hidden


def _plain_sign(value: Ratio) -> int:
    """The sign for all positive values, if no terms of opposite signs are added."""
    top, bottom = ({x > 0 for x in part.coeffs()} for part in (value.numerator, value.denominator))
    return 0 if len(top) != 1 or len(bottom) != 1 else 1 if top == bottom else -1
