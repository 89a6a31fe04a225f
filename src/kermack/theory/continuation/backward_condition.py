"""The condition for a backward bifurcation, a > 0, in the model's parameters."""

import math
from collections.abc import Sequence

import numpy as np
from flint import fmpq, fmpq_mpoly

from kermack.model.expressions.expression import ZERO, Expr
from kermack.theory.algebra.limits import over_budget
from kermack.theory.algebra.ratio import Ratio, coefficients, exact, rounded
from kermack.theory.algebra.rational_system import RationalSystem
from kermack.theory.continuation.threshold import Threshold
from kermack.theory.unavailable import UnavailableError, value_or_none

#: Without `prove`, and with it: the states, the terms of any formula on the way, and those of the condition.
MOST_STATES, MOST_TERMS, SHORT = (10, 30), (2000, 50_000), (60, 1000)


class _Algebra:
    """The steps of the numerical derivation, over the field of rational functions of the parameters."""

    def __init__(self, found: Threshold, prove: bool) -> None:
        equations, self._prove = found.equations, prove
        if equations.core.sum() > MOST_STATES[prove]:
            raise over_budget("the model is too large for a condition in symbols", prove)
        system = RationalSystem(equations.dynamics, equations.population, equations.infected, prove)
        self.system, self.forms = system, system.symbolic
        if min(self.forms.values, default=0) <= 0:
            raise UnavailableError("a condition in symbols is derived only for positive parameters")
        self._state = found.state[equations.core]
        self._point = [*map(exact, self._state), *self.forms.values]
        self.field, self.kept = list(self.forms.field), list(range(len(system.names)))
        #: Each state in terms of those that are kept.
        self.states = [Ratio(x) for x in self.forms.states]
        for law in self.forms.laws:
            self._eliminate(self.dot([self.forms.zero + x for x in law], self.states) - self._total(law))
        self._free = self._disease_free()

    def value(self, formula: Ratio) -> float:
        return rounded(formula(*self._point))

    def checked(self, formula: Ratio) -> Ratio:
        if formula.terms > MOST_TERMS[self._prove]:
            raise over_budget("the condition is too long to derive", self._prove)
        return formula

    def dot(self, one: Sequence[Ratio], other: Sequence[Ratio]) -> Ratio:
        result = self.forms.zero
        for x, y in zip(one, other, strict=True):
            result = self.checked(result + x * y) if x and y else result
        return result

    def _total(self, law: Sequence[fmpq]) -> Ratio:
        """In the parameters, where the starting values are."""
        system, forms = self.system, self.forms
        definitions, given = system.dynamics.model.structure.definitions, system.dynamics.model.overrides
        starts = []
        for name, number in zip(system.names, system.start, strict=True):
            typed = None if system.population or name in given else definitions.get(name)
            start = None if typed is None else value_or_none(lambda typed=typed: forms.ratio(typed))  # type: ignore[misc]
            usable = start is not None and max(start.numerator.degrees()[: len(law)]) <= 0
            starts.append(start if start is not None and usable else forms.zero + number)
        return self.dot([forms.zero + x for x in law], starts)

    def _eliminate(self, relation: Ratio) -> None:
        usable = [k for k in self.kept if k not in self.system.infected and relation.derivative(k)]
        if not usable:
            raise UnavailableError("a conserved total holds only the infected")
        k = max(usable, key=lambda k: self._state[k])
        value = self.states[k] - relation / relation.derivative(k)
        self.kept.remove(k)
        self.field, self.states = ([x.at(k, value) for x in row] for row in (self.field, self.states))

    def _disease_free(self) -> list[tuple[int, Ratio]]:
        """Replacements to make in turn. Each equation has a factor that vanishes there, and is linear."""
        self._free = [(k, self.forms.zero) for k in self.kept if not self._state[k]]
        unknown = [k for k in self.kept if self._state[k]]
        for row in list(unknown):
            factors = (x for x, _ in self.at_free(self.field[row]).numerator.factor()[1])
            choices = [(x, k) for x in factors for k in unknown if x.degrees()[k] == 1]
            for factor, k in sorted(choices, key=lambda pair: pair[1] != row):
                constant, slope = coefficients(factor, k)
                if slope(*self._point) and math.isclose(
                    self.value(root := Ratio(-constant, slope)), self._state[k], rel_tol=1e-6
                ):
                    self._free.append((k, root))
                    unknown.remove(k)
                    break
            else:
                raise UnavailableError("the disease-free state is not a rational function of the parameters")
        return self._free

    def at_free(self, formula: Ratio) -> Ratio:
        for k, value in self._free:
            formula = self.checked(formula.at(k, value))
        return formula

    def null_vector(self, rows: list[list[Ratio]], one: int) -> tuple[list[Ratio], Ratio]:
        """With 1 at the place `one`, by elimination; and what is left of that row, which is 0 at R0 = 1."""
        others = [k for k in range(len(rows)) if k != one]
        waiting, pivots = list(others), {}
        for k in others:
            usable = [i for i in waiting if rows[i][k]]
            if not usable:
                raise UnavailableError("the null vectors have no closed form")
            pivots[k] = i = min(usable, key=lambda i: (i != k, rows[i][k].terms))
            waiting.remove(i)
            rows[i] = [x / rows[i][k] for x in rows[i]]
            for j in (j for j in range(len(rows)) if j != i and rows[j][k]):
                rows[j] = [self.checked(x - y * rows[j][k]) for x, y in zip(rows[j], rows[i], strict=True)]
        vector = [self.forms.zero + 1 if k == one else -rows[pivots[k]][one] for k in range(len(rows))]
        return vector, rows[one][one]


def _coefficient(found: Threshold, algebra: _Algebra) -> list[Ratio]:
    """Forms of a positive multiple of a. Each uses R0 = 1 to remove one parameter in which that is linear:
    the transmission parameter if it can."""
    kept, forms = algebra.kept, algebra.forms
    right, left = (x[found.equations.core][kept] for x in (found.w, found.v))
    one = int((right * left).argmax())
    slopes = [[algebra.checked(algebra.field[i].derivative(j)) for j in kept] for i in kept]
    jacobian = [[algebra.at_free(x) for x in row] for row in slopes]
    v, _ = algebra.null_vector([list(column) for column in zip(*jacobian, strict=True)], one)
    w, rest = algebra.null_vector(jacobian, one)
    weights = {(i, j): slopes[i][j] for i, j in np.ndindex(len(v), len(w)) if v[i] and w[j] and slopes[i][j]}
    bends = [[algebra.at_free(x.derivative(k)) for k in kept] for x in weights.values()]
    names = found.transmission.names
    critical = {}
    for k in range(len(algebra.states), len(forms.symbols)):
        if len(parts := coefficients(rest.numerator, k)) == 2 and parts[0]:
            critical[k] = Ratio(-parts[0], parts[1])
    if own := [k for k in critical if (forms.symbols[k].name,) == names]:
        v, w, *bends = (
            [algebra.checked(x.at(own[0], critical[own[0]])) for x in row] for row in (v, w, *bends)
        )
    a = algebra.dot([v[i] * w[j] for i, j in weights], [algebra.dot(row, w) for row in bends])
    if not math.isclose(algebra.value(a) * left[one] * right[one] ** 2, found.a, rel_tol=1e-5):
        raise UnavailableError("the closed form of a disagrees with its value")
    simplest = sorted(critical, key=lambda k: critical[k].terms)[: 0 if own else 3]
    return [a, *(a.at(k, critical[k]) for k in simplest)]


def _deciding(a: Ratio) -> list[fmpq_mpoly]:
    """A factor whose terms all have one sign, or that is squared, cannot change the sign of a."""
    return [
        x
        for side in (a.numerator, a.denominator)
        for x, power in side.factor()[1]
        if power % 2 and min(x.coeffs()) < 0 < max(x.coeffs())
    ]


def backward_condition(found: Threshold, prove: bool) -> tuple[Expr, Expr]:
    """The bifurcation is backward exactly if the first formula is greater than the second."""
    try:
        algebra = _Algebra(found, prove)
        factors = min(map(_deciding, _coefficient(found, algebra)), key=lambda x: sum(map(len, x)))
    except ZeroDivisionError:
        raise UnavailableError("a rate has no value at the disease-free state") from None
    forms = algebra.forms
    if sum(map(len, factors)) > SHORT[prove]:
        raise over_budget("the condition is too long to read", prove)
    product = math.prod(factors, start=forms.ring.constant(1))
    product *= 1 if algebra.value(Ratio(product)) * found.a > 0 else -1
    if len(factors) != 1:
        return forms.formula(product), ZERO
    gains = forms.ring.from_dict({powers: size for powers, size in product.terms() if size > 0})
    return forms.formula(gains), forms.formula(gains - product)
