"""Finds a certificate that the disease-free state is globally stable, with a linear Lyapunov function.

The weights come from the linearised infected equations, as in Shuai and van den Driessche (2013), "Global
stability of infectious disease models using Lyapunov functions". Here they put all of the slack on one
infectious state, which keeps them rational in the parameters.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from kermack.theory.algebra.limits import over_budget
from kermack.theory.algebra.ratio import Ratio
from kermack.theory.algebra.rational_system import Polynomials, RationalSystem
from kermack.theory.numerics.graphs import transitive_closure
from kermack.theory.proofs.certificate import (
    Block,
    Decay,
    Descent,
    FreeCertificate,
    Held,
    Sign,
    Split,
    Step,
    Term,
)
from kermack.theory.proofs.checker import below_threshold, check_free, combination, inside, jacobian
from kermack.theory.proofs.facts import Facts, RejectedError, require
from kermack.theory.proofs.region import RegionSearch, free_state
from kermack.theory.proofs.sign_search import find_sign
from kermack.theory.unavailable import value_or_none

#: Without `prove`, and with it: the terms of one weight, and the steps towards LaSalle's condition.
_MOST_TERMS, _MOST_STEPS = (150, 20_000), (60, 5000)
_NO_FUNCTION = "no linear Lyapunov function was found"


def find_free(rational: RationalSystem, system: Polynomials) -> FreeCertificate:
    """A certificate that the checker has confirmed, with no shares if that can be done."""
    try:
        return _find(rational, Facts(system))
    except RejectedError:
        if not (shares := likely_shares(system)):
            raise
    return _find(rational, Facts(system, shares))


def likely_shares(system: Polynomials) -> tuple[int, ...]:
    """The parameters p below 1 for which some equation has terms in c and in c p, of opposite signs."""
    size, found = len(system.states), set()
    for rate in system.counts:
        terms = {(tuple(powers[size:]), x > 0) for powers, x in rate.numerator.terms()}
        for (powers, sign), k in itertools.product(terms, range(len(system.values))):
            if system.values[k] < 1 and ((*powers[:k], powers[k] + 1, *powers[k + 1 :]), not sign) in terms:
                found.add(size + k)
    return tuple(sorted(found))


def _sources(matrix: Sequence[Sequence[Ratio]], states: Sequence[int]) -> list[list[int]]:
    """The groups of states that lead to one another, and to which no other leads."""
    edges = np.array([[bool(x) for x in row] for row in matrix]) | np.eye(len(states), dtype=bool)
    fed = transitive_closure(edges)
    groups = {tuple(np.flatnonzero(row).tolist()) for k, row in enumerate(fed) if fed[row, k].all()}
    return [[states[k] for k in group] for group in sorted(groups)]


def _block(matrix: Sequence[Sequence[Ratio]], states: Sequence[int], prove: bool) -> Block:
    """By elimination of one state after another."""
    rows, size = [list(row) for row in matrix], len(states)
    for k in range(size - 1):
        require(rows[k][k], _NO_FUNCTION)
        for i, j in itertools.product(range(k + 1, size), repeat=2):
            if rows[i][k] and rows[k][j]:
                rows[i][j] -= rows[i][k] * rows[k][j] / rows[k][k]
                if rows[i][j].terms > _MOST_TERMS[prove]:
                    raise over_budget("the weights have too many terms", prove)
    weights = [rows[0][0] * 0 + 1]
    for k in reversed(range(size - 1)):
        weights.insert(0, -combination(weights, [row[k] for row in rows[k + 1 :]]) / rows[k][k])
    return Block(tuple(states), tuple(weights), -rows[-1][-1])


def _priority(facts: Facts, infected: Sequence[int], state: int) -> tuple[int, bool]:
    """The slack is best put on a state that causes all infections, or else on one that receives them."""
    counts, without = facts.system.counts, facts.with_zero(facts.states[state])
    left = sum(not value_or_none(partial(_is_linear, without, counts[k])) for k in infected)
    return left, _is_linear(facts, counts[state])


def _is_linear(facts: Facts, rate: Ratio) -> bool:
    return facts.affine(facts.reduced(rate)) is not None


def _find(rational: RationalSystem, plain: Facts) -> FreeCertificate:
    system, infected, point = plain.system, rational.infected, free_state(rational, plain)
    linear = jacobian(plain, point, infected)
    require(plain.metzler(linear), _NO_FUNCTION)
    variables = [plain.states[k] for k in infected]
    #: What each infected state gains less than it would in the linearised equations.
    gaps = {k: combination(row, variables) - system.field[k] for k, row in zip(infected, linear, strict=True)}
    groups = [sorted(x, key=lambda k: _priority(plain, infected, k)) for x in _sources(linear, infected)]
    search, region, failure = RegionSearch(rational, plain, point), None, RejectedError(_NO_FUNCTION)
    for turn in range(min(max(map(len, groups)), len(infected) if rational.prove else 3)):
        facts, blocks = plain, []
        for group in groups:
            last = group[turn % len(group)]
            states = [*sorted(set(group) - {last}), last]
            matrix = [[linear[infected.index(i)][infected.index(j)] for j in states] for i in states]
            blocks.append(_block(matrix, states, rational.prove))
            facts = below_threshold(facts, matrix, blocks[-1])
        if region is None or facts.assumed != search.facts.assumed:
            search.facts = facts
            region = search.region()
        known = inside(facts, region)
        steps = _Steps(point, region.laws, search.occupied, rational.prove)
        function = sum(
            (combination(x.weights, [facts.states[k] for k in x.states]) for x in blocks), system.zero
        )
        sign = steps.by_state(known, blocks, gaps)
        if sign is None and (sign := steps.sign(known, -known.rate(function))) is None:
            continue
        try:
            descent = Descent(function, sign, steps.after(known.where_zero(sign)))
            certificate = FreeCertificate(point, region, tuple(blocks), descent, plain.shares)
            check_free(system, infected, certificate)
        except RejectedError as error:
            failure = error
        else:
            return certificate
    raise failure


@dataclass
class _Steps:
    """The search for LaSalle's condition. Each step adds an equality, so it ends."""

    point: Sequence[Ratio]
    laws: Sequence[Ratio]
    occupied: Sequence[int]
    prove: bool
    taken: int = 0

    def sign(self, facts: Facts, function: Ratio) -> Sign | None:
        return find_sign(facts, function, self.laws, self.occupied)

    def by_state(self, facts: Facts, blocks: Sequence[Block], gaps: dict[int, Ratio]) -> Sign | None:
        """Minus the derivative is the slack plus the weighted gaps, and often each gap has a sign."""
        terms = []
        for block in blocks:
            if block.slack:
                terms.append(Term(block.slack, (facts.states[block.states[-1]],)))
            for k, weight in zip(block.states, block.weights, strict=True):
                if (sign := self.sign(facts, gaps[k])) is None:
                    return None
                terms += [Term(x.coefficient * weight, x.factors, x.divisors) for x in sign]
        return tuple(terms) if all(facts.at_least_zero(x.coefficient) for x in terms) else None

    def after(self, facts: Facts) -> Step:
        self.taken += 1
        if self.taken > _MOST_STEPS[self.prove]:
            raise over_budget("LaSalle's condition takes too many steps", self.prove)
        offsets = [x - y for x, y in zip(facts.states, self.point, strict=True)]
        if not any(map(facts.reduced, offsets)):
            return None
        if split := self._open(facts, most=1):
            return self._split(facts, split[0])
        left = [k for k in range(len(offsets)) if k not in dict(facts.solved)]
        rates = {k: facts.reduced(facts.system.field[k]) for k in left}
        for functions, matrix in self._linear(facts, rates, offsets):
            return Decay(functions, matrix, self.after(facts.with_zero(*functions)))
        if split := self._open(facts):
            return self._split(facts, split[0])
        zeros = [x for x in facts.inequalities if not facts.reduced(x)]
        falling = (x for x in facts.inequalities if facts.states_in(facts.reduced(x)))
        kind: type[Held | Descent]
        for kind, functions, direction in (
            (Held, (*zeros, *(-x for x in zeros)), 1),
            (Descent, tuple(falling), -1),
        ):
            for function in functions:
                sign = self.sign(facts, facts.rate(function) * direction)
                if sign and self._open(known := facts.where_zero(sign)):
                    return kind(function, sign, self.after(known))
        raise RejectedError("a Lyapunov function was found, but LaSalle's condition could not be shown")

    def _open(self, facts: Facts, most: float = np.inf) -> list[tuple[Ratio, ...]]:
        """The products that say something new, those with the fewest cases first."""
        zero = {x for x in facts.inequalities if not facts.reduced(x)}
        found = (x for x in facts.products if zero.isdisjoint(x))
        counted = [(len(facts.cases(x)), x) for x in found if len(set(x)) <= most]
        return [x for _, x in sorted(counted, key=lambda pair: pair[0])]

    def _split(self, facts: Facts, product: tuple[Ratio, ...]) -> Split:
        return Split(product, tuple((x, self.after(facts.with_zero(x))) for x in facts.cases(product)))

    def _linear(
        self, facts: Facts, rates: dict[int, Ratio], offsets: Sequence[Ratio]
    ) -> Iterator[tuple[tuple[Ratio, ...], tuple[tuple[Ratio, ...], ...]]]:
        """Groups of states whose equations are closed, linear and stable."""
        if not rates:
            return
        left, zero = list(rates), facts.system.zero
        uses = [[zero + int(j in own) for j in left] for own in map(facts.states_in, rates.values())]
        for group in _sources(uses, left):
            if all(facts.affine(rates[k]) for k in group):
                matrix = tuple(tuple(facts.parts(rates[i])[1].get(j, zero) for j in group) for i in group)
                functions = tuple(offsets[k] for k in group)
                pairs = zip(group, matrix, strict=True)
                if all(rates[k] == combination(row, functions) for k, row in pairs) and facts.stable(matrix):
                    yield functions, matrix
