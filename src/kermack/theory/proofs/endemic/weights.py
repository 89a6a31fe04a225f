"""The weights of a certificate. The identity is linear in them, so they solve a linear programme.

It is solved in floats to learn which terms are used. Their weights are then found exactly.
"""

import functools
import math
from collections.abc import Hashable, Sequence

import numpy as np
from flint import fmpq_mpoly

from kermack.theory.algebra.ratio import Ratio, rounded
from kermack.theory.numerics.least_squares import nonnegative_least_squares
from kermack.theory.proofs.endemic.candidates import Candidates, times
from kermack.theory.proofs.endemic.certificate import Kind, Pairs, Term
from kermack.theory.proofs.endemic.checker import Slice
from kermack.theory.proofs.endemic.setting import AtValues

#: A weighted sum of products of the forms' ratios.
Sum = dict[Pairs, float]
#: A polynomial in the ratios of the states, whose powers are the digits of the keys in this base.
Expanded = dict[int, float]
_BASE = 1024
_ROUNDING = 1e-12


def _product(first: Sum, second: Sum) -> Sum:
    found: Sum = {}
    for x, a in first.items():
        for y, b in second.items():
            key = times(x, y)
            found[key] = found.get(key, 0.0) + a * b
    return found


class Programme:
    """Each term's share of the identity, multiplied out over a common denominator."""

    def __init__(self, setting: AtValues, candidates: Candidates) -> None:
        self.setting, self.candidates = setting, candidates
        self.point = [rounded(setting.estimate(x)) for x in setting.point]
        self.level = functools.cache(lambda k: sum(self._scaled(candidates.forms[k]).values()))
        self.rate, self.form = functools.cache(self._rate), functools.cache(self._form)
        self.share = functools.cache(self._share)
        self.square, self.power = functools.cache(self._square), functools.cache(self._power)

    def _scaled(self, polynomial: fmpq_mpoly) -> Sum:
        found = {}
        for powers, size in self.setting.by_states(polynomial).items():
            key = times(enumerate(map(int, powers)))
            found[key] = rounded(self.setting.estimate(size)) * math.prod(self.point[k] ** n for k, n in key)
        return found

    def _rate(self, state: int) -> Sum:
        rate, divisors = self.setting.rates[state], self.candidates.divisors(state)
        below = {times((k, -n) for k, n in divisors): 1 / sum(self._scaled(rate.denominator).values())}
        return _product(self._scaled(rate.numerator), below)

    def _form(self, k: int) -> Expanded:
        form = self._scaled(self.candidates.slice.restricted(Ratio(self.candidates.forms[k])).numerator)
        return {sum(n * _BASE**j for j, n in x): size / self.level(k) for x, size in form.items()}

    def _square(self, kind: Kind, line: Pairs) -> Sum:
        gap: Sum = {((k, 1),): n * (self.level(k) if kind is Kind.SQUARE else 1.0) for k, n in line}
        found: Sum = gap | {(): -sum(gap.values())}
        return _product(found, found)

    def _share(self, term: Term) -> Sum:
        if term.kind is Kind.MEAN:
            return {term.powers: 1.0, (): -1.0}
        if term.is_loss:
            return _product({term.powers: 1.0}, self.square(term.kind, term.line))
        ((k, _),) = term.line
        change: Sum = {}
        form = Ratio(self.candidates.forms[k])
        for j in self.setting.states_in(form):
            slope = rounded(self.setting.estimate(form.derivative(j)))
            for x, size in self.rate(j).items():
                change[x] = change.get(x, 0.0) + slope * size
        if term.kind is Kind.VOLTERRA:
            return _product(change, {(): 1.0, ((k, -1),): -1.0})
        return _product(change, {((k, 1),): self.level(k), (): -self.level(k)})

    def _power(self, powers: Pairs) -> Expanded:
        if not powers:
            return {0: 1.0}
        found: Expanded = {}
        for x, a in self.power(times(powers, [(powers[-1][0], -1)])).items():
            for y, b in self.form(powers[-1][0]).items():
                found[x + y] = found.get(x + y, 0.0) + a * b
        return found

    def matrix(self, terms: Sequence[Term]) -> np.ndarray:
        shares = [self.share(x) for x in terms]
        products = {x: k for k, x in enumerate(dict.fromkeys(y for x in shares for y in x))}
        below: dict[int, int] = {}
        for k, n in (y for x in products for y in x):
            if len(self.form(k)) > 1:
                below[k] = max(below.get(k, 0), -n)
        rows: dict[int, int] = {}
        entries = []
        for product, column in products.items():
            powers = times(product, below.items())
            shift = sum(n * next(iter(self.form(k))) for k, n in powers if k not in below)
            for x, size in self.power(tuple(x for x in powers if x[0] in below)).items():
                entries.append((rows.setdefault(x + shift, len(rows)), column, size))
        expansion, sums = np.zeros((len(rows), len(products))), np.zeros((len(products), len(terms)))
        places, columns, sizes = zip(*entries, strict=True)
        expansion[places, columns] = sizes
        logarithms = np.zeros((len(self.candidates.forms), len(terms)))
        for column, (term, share) in enumerate(zip(terms, shares, strict=True)):
            sums[[products[x] for x in share], column] = list(share.values())
            for k, n in term.powers if term.kind is Kind.MEAN else ():
                logarithms[k, column] = n
        found = expansion @ sums
        found[abs(found) < _ROUNDING * (abs(expansion) @ abs(sums))] = 0
        found = np.vstack([found, logarithms])
        return found[found.any(axis=1)]

    def support(self, terms: Sequence[Term]) -> list[Term] | None:
        """The terms of a vertex.

        The required terms are taken once each, and are in this list if they are needed more than that.
        """
        matrix = self.matrix(terms)
        target = -matrix[:, [terms.index(x) for x in self.candidates.required]].sum(axis=1)
        for _ in range(4):
            matrix /= np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
            sizes = np.sqrt(np.linalg.norm(matrix, axis=1))
            matrix, target = matrix / sizes[:, None], target / sizes
        target /= np.linalg.norm(target)
        weights = nonnegative_least_squares(matrix, target)
        if weights is None or np.linalg.norm(matrix @ weights - target) > 1e-11 * max(1, weights.max()):
            return None
        return [x for x, w in zip(terms, weights, strict=True) if w > 1e-10 * weights.max()]


def exact_weights(part: Slice, required: Sequence[Term], support: Sequence[Term]) -> dict[Term, Ratio] | None:
    """Gaussian elimination on the identity's coefficients. The first part of V gets the weight 1."""
    setting = part.setting
    shares = {x: setting.reduced(part.share(x)) for x in dict.fromkeys([*required, *support])}
    common = functools.reduce(
        lambda a, b: a * (b / a.gcd(b)),
        (x**n for y in shares.values() for x, n in y.denominator.factor()[1] if setting.states_in(Ratio(x))),
        setting.zero.denominator + 0,
    )
    rows: dict[Hashable, dict[Term | None, Ratio]] = {}
    for term, share in shares.items():
        whole = share * common
        entries: dict[Hashable, Ratio] = {
            x: setting.reduced(y / whole.denominator) for x, y in setting.by_states(whole.numerator).items()
        }
        entries |= {k: setting.zero + n for k, n in term.powers if term.kind is Kind.MEAN}
        for key, size in entries.items():
            row = rows.setdefault(key, {})
            if term in support:
                row[term] = size
            if term in required:
                row[None] = row.get(None, setting.zero) + size
    waiting = [{x: y for x, y in row.items() if y} for row in rows.values()]
    solved: list[tuple[Term, dict[Term | None, Ratio]]] = []
    while waiting := [x for x in waiting if x]:
        row = min(waiting, key=len)
        if not (unknowns := [x for x in row if x]):
            return None
        pivot = min(unknowns, key=lambda x: (sum(x in y for y in waiting), row[x].terms))
        value = {x: setting.reduced(-y / row[pivot]) for x, y in row.items() if x != pivot}
        solved.append((pivot, value))
        row.clear()
        for other in waiting:
            if factor := other.pop(pivot, None):
                for x, y in value.items():
                    other[x] = setting.reduced(y * factor + other.get(x, 0))
                    if not other[x]:
                        del other[x]
    found: dict[Term | None, Ratio] = {None: setting.zero + 1}
    for pivot, value in reversed(solved):
        found[pivot] = setting.reduced(sum((y * found.get(x, 0) for x, y in value.items()), setting.zero))
    weights = {x: y for x in shares if (y := found.get(x, setting.zero) + int(x in required))}
    weights = dict(sorted(weights.items(), key=lambda x: (x[0].kind.value, x[0][1:])))
    unit = next(iter(weights.values()))
    return {x: setting.reduced(y / unit) for x, y in weights.items()}
