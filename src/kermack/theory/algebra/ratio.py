"""Quotients of polynomials with rational coefficients, and their formulas in the model's syntax."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Sequence
from fractions import Fraction

from flint import fmpq, fmpq_mat, fmpq_mpoly, fmpq_mpoly_ctx, fmpq_poly, fmpz_mat

from kermack.model.expressions.expression import ONE, Expr, call, number, total


def exact(value: float) -> fmpq:
    """The shortest decimal that gives this float, so that 0.1 is 1/10."""
    return fmpq(*Fraction(repr(float(value))).as_integer_ratio())


def rounded(value: fmpq) -> float:
    return int(value.p) / int(value.q)


def ring(size: int) -> fmpq_mpoly_ctx:
    """Polynomials in this many unknowns, which go by position since a model's names may be any text."""
    return fmpq_mpoly_ctx.get([f"x{k}" for k in range(size)], "degrevlex")


class Ratio:
    """In lowest terms. The denominator's leading coefficient is 1."""

    __slots__ = ("denominator", "numerator")

    def __init__(self, numerator: fmpq_mpoly, denominator: fmpq_mpoly | None = None) -> None:
        if denominator is None:
            denominator = numerator.context().constant(1)
        elif denominator.is_zero():
            raise ZeroDivisionError
        elif not denominator.is_one():
            common = numerator.gcd(denominator) * denominator.leading_coefficient()
            numerator, denominator = numerator / common, denominator / common
        self.numerator: fmpq_mpoly = numerator
        self.denominator: fmpq_mpoly = denominator

    def _like(self, other: Operand) -> Ratio:
        return other if isinstance(other, Ratio) else Ratio(self.numerator * 0 + other)

    def __add__(self, other: Operand) -> Ratio:
        other = self._like(other)
        if self.denominator == other.denominator:
            return Ratio(self.numerator + other.numerator, self.denominator)
        common = self.denominator.gcd(other.denominator)
        mine, theirs = self.denominator / common, other.denominator / common
        return Ratio(self.numerator * theirs + other.numerator * mine, self.denominator * theirs)

    def __neg__(self) -> Ratio:
        return Ratio(-self.numerator, self.denominator)

    def __sub__(self, other: Operand) -> Ratio:
        return self + -other

    def __mul__(self, other: Operand) -> Ratio:
        other = self._like(other)
        return Ratio(self.numerator * other.numerator, self.denominator * other.denominator)

    def __truediv__(self, other: Operand) -> Ratio:
        other = self._like(other)
        return Ratio(self.numerator * other.denominator, self.denominator * other.numerator)

    def __pow__(self, power: int) -> Ratio:
        top, bottom = self.numerator ** abs(power), self.denominator ** abs(power)
        return Ratio(top, bottom) if power >= 0 else Ratio(bottom, top)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Ratio):
            return NotImplemented
        return bool(self.numerator == other.numerator and self.denominator == other.denominator)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __bool__(self) -> bool:
        return not self.numerator.is_zero()

    def __repr__(self) -> str:
        return f"({self.numerator}) / ({self.denominator})"

    def __call__(self, *values: fmpq) -> fmpq:
        return self.numerator(*values) / self.denominator(*values)

    @property
    def terms(self) -> int:
        return len(self.numerator) + len(self.denominator)

    def derivative(self, position: int) -> Ratio:
        top, bottom = self.numerator, self.denominator
        return Ratio(top.derivative(position) * bottom - top * bottom.derivative(position), bottom * bottom)

    def at(self, position: int, value: Ratio) -> Ratio:
        """With one unknown replaced. Raises ZeroDivisionError if that makes the denominator 0."""
        degree = max(self.numerator.degrees()[position], self.denominator.degrees()[position])
        if degree <= 0:
            return self
        return Ratio(*(replaced(x, position, value, degree) for x in (self.numerator, self.denominator)))


Operand = Ratio | fmpq_mpoly | fmpq | int


def coefficients(polynomial: fmpq_mpoly, position: int) -> list[fmpq_mpoly]:
    """Of the powers of one unknown, from the constant up."""
    found, unknown = [], polynomial.context().gen(position)
    while not polynomial.is_zero():
        polynomial, rest = divmod(polynomial, unknown)
        found.append(rest)
    return found


def univariate(polynomial: fmpq_mpoly, position: int) -> fmpq_poly:
    return fmpq_poly([x.leading_coefficient() for x in coefficients(polynomial, position)])


def replaced(polynomial: fmpq_mpoly, position: int, value: Ratio, degree: int = 0) -> fmpq_mpoly:
    """With one unknown replaced, times the value's denominator to its degree, or to `degree` if more."""
    parts = coefficients(polynomial, position)
    result, scale = polynomial * 0, value.denominator ** max(degree + 1 - len(parts), 0)
    for k, part in enumerate(reversed(parts)):
        scale = scale * value.denominator if k else scale
        result = result * value.numerator + part * scale
    return result


def unknowns_in(polynomial: fmpq_mpoly) -> list[int]:
    return [k for k, degree in enumerate(polynomial.degrees()) if degree > 0]


def null_vectors(rows: Sequence[Sequence[fmpq]], width: int) -> list[list[fmpq]]:
    """A basis, in reduced echelon form, of the vectors that are orthogonal to every row."""
    matrix = fmpq_mat(len(rows), width, [x for row in rows for x in row]).numer_denom()[0]
    basis, count = matrix.nullspace() if rows else (fmpz_mat(width, width) ** 0, width)
    return fmpq_mat(basis.transpose()).rref()[0].tolist()[:count] if count else []


def linear_relations(ratios: Sequence[Ratio]) -> list[list[fmpq]]:
    """A basis of the weights with which these add up to 0 identically."""
    common = functools.reduce(lambda a, b: a * (b / a.gcd(b)), (x.denominator for x in ratios))
    rows: dict[tuple[int, ...], list[fmpq]] = {}
    for k, x in enumerate(ratios):
        for powers, coefficient in (x.numerator * (common / x.denominator)).terms():
            rows.setdefault(powers, [fmpq(0)] * len(ratios))[k] = coefficient
    return null_vectors(list(rows.values()), len(ratios))


def number_formula(value: fmpq) -> Expr:
    """Exact as a decimal or a quotient, unless it needs more digits than a float holds."""
    if value.q == 1 or exact(rounded(value)) == value or max(abs(value.p), value.q) > 2**53:
        return number(rounded(value))
    return number(int(value.p)) / number(int(value.q))


def _product(factors: Iterable[tuple[Expr, int]]) -> Expr:
    powers = [x if n == 1 else call("pow", x, int(n)) for x, n in factors if n and x is not ONE]
    return functools.reduce(operator.mul, powers) if powers else ONE


def polynomial_formula(polynomial: fmpq_mpoly, symbols: Sequence[Expr]) -> Expr:
    """Multiplied out, with the gains first."""
    terms = []
    for powers, size in sorted(polynomial.terms(), key=lambda term: term[1] < 0):
        term = _product([(number_formula(abs(size)), 1), *zip(symbols, map(int, powers), strict=True)])
        terms.append(term if size > 0 else -term)
    return total(terms)


def factored_formula(value: Ratio | fmpq_mpoly, symbols: Sequence[Expr]) -> Expr:
    """As a product of irreducible factors over another."""
    value = value if isinstance(value, Ratio) else Ratio(value)
    (size, top), (divisor, bottom) = value.numerator.factor(), value.denominator.factor()
    size /= divisor
    top, bottom = (sorted(x, key=lambda pair: len(pair[0])) for x in (top, bottom))
    if size < 0:
        for k, (factor, power) in enumerate(top):
            if power % 2 and min(factor.coeffs()) < 0:
                top[k], size = (-factor, power), -size
                break
    scale = number_formula(abs(size))
    above, below = (
        _product([(first, 1), *((polynomial_formula(x, symbols), n) for x, n in factors)])
        for first, factors in zip(scale.args or (scale, ONE), (top, bottom), strict=True)
    )
    return above / below if size >= 0 else -(above / below)
