"""Equations and net rates as one-way flows, in a form that does not depend on how they were factored.

An equation is multiplied out, and each term is a gain or a loss by its sign at the model's values. The one
exception is a correction: a term that only scales another, as `- beta * v * S * I` does `beta * S * I`. It
stays in the flow of the term that it corrects. A flow that is written with a one-way rate is left as it is.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import TIMED, Expr, fold, names_in, symbol
from kermack.model.structure import Flow
from kermack.native.llvm.emit import without_cancellation
from kermack.theory.system.monomials import UNIT, Expander, Monomial, divides, divisors, monomial_of
from kermack.theory.unavailable import UnavailableError


@dataclass(frozen=True)
class _Term:
    number: float
    constant: Monomial
    kinetics: Monomial
    #: 1 or -1; 0 for a term that swings with the seasons.
    sign: int
    drivers: frozenset[str]


#: A leading term and its corrections.
_Part = list[_Term]


class Signs(NamedTuple):
    """All that the one-way flows take from a model's values."""

    negatives: frozenset[Expr]
    #: For each part, whether it is a loss.
    losses: tuple[bool, ...]


class NetRates:
    """The flows and the equations of one model. Each equation is a flow from nowhere."""

    def __init__(self, flows: Sequence[Flow], equations: Sequence[Flow], states: Collection[str]) -> None:
        self._flows, self._written = [*flows, *equations], len(flows)
        self._expander = expander = Expander(states)
        self._rates = without_cancellation([flow.rate for flow in self._flows])
        self._minus = fold(self._rates, lambda node, args: any(args) or node.op == "neg" or node.value < 0)
        self._polynomials = {
            j: expander.polynomial(self._rates[j])
            for j, flow in enumerate(self._flows)
            if not flow.stay and (self._minus[j] or not flow.sources)
        }
        names = names_in(*(flow.rate for flow in self._flows if not flow.stay))
        constants = (symbol(name) for name in names if name not in states and name != "t")
        self._atoms = [*constants, *(atom for atom in expander.states_in if atom.args)]
        self._grouped: dict[frozenset[Expr], tuple[dict[int, list[_Part]], list[Expr]]] = {}

    def signs(self, values: Mapping[str, float]) -> Signs:
        """`values` holds the parameters, the time, and a state in which no class is empty."""
        sizes = evaluate(self._atoms, values)
        negatives = frozenset(atom for atom, size in zip(self._atoms, sizes, strict=True) if size < 0)
        if negatives not in self._grouped:
            self._grouped[negatives] = self._group(negatives)
        return Signs(negatives, tuple(size < 0 for size in evaluate(self._grouped[negatives][1], values)))

    def one_way(self, signs: Signs) -> list[tuple[Flow, bool]]:
        """Each flow, and whether it is a term of a net rate rather than an event that the modeller wrote."""
        found, rewritten, losses = list[tuple[Flow, bool]](), dict[int, list[Expr]](), iter(signs.losses)
        for j, flow in enumerate(self._flows):
            parts = [
                (part, next(losses) if len(part) > 1 else part[0].sign < 0)
                for part in self._grouped[signs.negatives][0].get(j, ())
            ]
            if j < self._written and not _is_net(flow, parts):
                terms = [x for part, _ in parts for x in part]
                # Once its minus signs cancel, as in 1 - S / N, a rate shows whom it needs.
                if self._minus[j] and terms and all(x.number > 0 for x in terms):
                    flow = replace(flow, rate=self._formula(terms, 1))
                found.append((flow, False))
                continue
            split = j >= self._written or len({loss for _, loss in parts}) > 1
            backward = replace(flow, sources=flow.targets, targets=flow.sources)
            rewritten[j] = []
            for part, loss in parts:
                rate = self._formula(part, -1 if loss else 1)
                found.append((replace(backward if loss else flow, rate=rate), split))
                rewritten[j].append(-rate if loss else rate)
        _check([(self._flows[j], parts) for j, parts in rewritten.items()])
        return found

    def _formula(self, terms: Iterable[_Term], sign: int) -> Expr:
        return self._expander.formula((x.constant | x.kinetics, sign * x.number) for x in terms)

    def _group(self, negatives: frozenset[Expr]) -> tuple[dict[int, list[_Part]], list[Expr]]:
        """The parts of each rate, and for those of several terms the constant whose sign is the part's."""
        rows = {
            j: [self._term(x, number, negatives) for x, number in self._terms(j)]
            for j, flow in enumerate(self._flows)
            if j in self._polynomials or (negatives and not flow.stay)
        }
        own = {j: frozenset(() if self._flows[j].sources else self._flows[j].targets) for j in rows}
        mirrors = {(x.constant, x.kinetics, -x.number) for j in rows for x in rows[j] if x.drivers & own[j]}
        alike = {j: _with_corrections([[x] for x in terms], own[j], same=True) for j, terms in rows.items()}
        heads = defaultdict(list)
        for j in (x for x in rows if own[x]):
            for head, *_ in alike[j]:
                heads[head.kinetics].append((j, head))
        parts = {}
        for j in rows:
            netted, others = _netted(j, alike[j], own[j], heads)
            parts[j] = [*_merged(_with_corrections(others, own[j], same=False), own[j], mirrors), *netted]
        leading = (
            [x for x in part if x.sign and x.kinetics == part[0].kinetics] or part[:1]
            for row in parts.values()
            for part in row
            if len(part) > 1
        )
        return parts, [
            self._expander.formula((x.constant, x.number * _sign(x.kinetics, negatives)) for x in terms)
            for terms in leading
        ]

    def _terms(self, j: int) -> list[tuple[Monomial, float]]:
        """A state's own gains and losses stay apart, as they are written. So `0.5 * I - 0.1 * I` is two
        terms, and births of `mu * N` do not cancel deaths of `mu * S`."""
        polynomial = dict(self._polynomials.get(j) or self._expander.polynomial(self._rates[j]))
        own, written = {monomial_of(symbol(x)) for x in self._flows[j].targets}, defaultdict(list)
        for monomial, number in self._expander.terms(self._rates[j]) if not self._flows[j].sources else ():
            if self._expander.split(monomial)[1] in own:
                written[monomial].append(number)
        apart = []
        for monomial, numbers in written.items():
            net = math.isclose(sum(numbers), polynomial.get(monomial, 0.0), abs_tol=1e-13 * abs(numbers[0]))
            if net and min(numbers) < 0 < max(numbers):
                apart += [(monomial, sum(x for x in numbers if x * sign > 0)) for sign in (1, -1)]
                polynomial.pop(monomial, None)
        return [*polynomial.items(), *apart]

    def _term(self, monomial: Monomial, number: float, negatives: frozenset[Expr]) -> _Term:
        constant, kinetics = self._expander.split(monomial)
        swings = any(x.op in ("sin", "cos", "tan") and x.marks & TIMED and n % 2 for x, n in constant)
        sign = 0 if swings else _sign(monomial, negatives) * (1 if number > 0 else -1)
        return _Term(number, constant, kinetics, sign, self._expander.drivers(kinetics))


def _sign(monomial: Monomial, negatives: Collection[Expr]) -> int:
    return -1 if sum(atom in negatives and exponent % 2 == 1 for atom, exponent in monomial) % 2 else 1


def _with_corrections(pieces: Iterable[_Part], own: frozenset[str], *, same: bool) -> list[_Part]:
    """Each piece joins one that it corrects, of the `same` kinetics or of simpler ones. They are taken from
    the simplest up, so that each finds that one in place."""
    parts: list[_Part] = []
    placed: dict[Monomial, list[tuple[_Term, int]]] = defaultdict(list)
    for piece in sorted(
        pieces, key=lambda x: (sum(abs(n) for _, n in x[0].kinetics), len(x[0].constant), -x[0].sign)
    ):
        term = piece[0]
        simpler = [term.kinetics] if same else (x for x in divisors(term.kinetics) if x != term.kinetics)
        near = (pair for kinetics in simpler for pair in placed.get(kinetics, ()))
        fits = [(-len(x.constant) - len(x.kinetics), k) for x, k in near if _corrects(term, x, parts[k], own)]
        place = min(fits)[1] if fits else len(parts)
        if not fits:
            parts.append([])
        parts[place] += piece
        placed[term.kinetics] += [(x, place) for x in piece]
    return parts


def _is_encounter(term: _Term, own: frozenset[str]) -> bool:
    """Whether it is the equation's own state times some other function of the states."""
    return not own.isdisjoint(term.drivers) and [n for _, n in term.kinetics] != [1]


def _netted(
    row: int, parts: list[_Part], own: frozenset[str], heads: Mapping[Monomial, list[tuple[int, _Term]]]
) -> tuple[list[_Part], list[_Part]]:
    """Gains and losses from one encounter are one rate, such as deaths of (b - d) * N * I / K, unless another
    term answers to them: the other half of a move, or the -b * I^2 of b * (N - I) * I. Also the rest."""

    def answered(term: _Term) -> bool:
        opposite = [x for j, x in heads[term.kinetics] if j != row and x.sign == -term.sign]
        pairs = [(x.constant, term.constant)[:: term.sign] for x in opposite]
        if any(divides(loss, gain) and (loss or not gain) for loss, gain in pairs):
            return True
        crowding = (x[0] for x in parts if x[0].sign < 0 < term.sign and x[0].drivers == own != term.drivers)
        return any(x.constant == term.constant and _is_encounter(x, own) for x in crowding)

    loose, others = defaultdict[Monomial, list[_Part]](list), list[_Part]()
    for part in parts:
        free = part[0].sign and _is_encounter(part[0], own) and not answered(part[0])
        (loose[part[0].kinetics] if free else others).append(part)
    netted = []
    for alike in loose.values():
        if len({part[0].sign for part in alike}) > 1:
            netted.append([term for part in alike for term in part])
        else:
            others += alike
    return netted, others


def _corrects(term: _Term, other: _Term, part: _Part, own: frozenset[str]) -> bool:
    """Whether a term only scales another of this part, whose kinetics divide its own."""
    same = term.kinetics == other.kinetics
    if not term.sign:
        return same and divides(other.constant, term.constant)
    # A further factor of the equation's own state makes a true loss, as in logistic growth.
    further = any(atom.name in own and exponent > 0 for atom, exponent in term.kinetics - other.kinetics)
    # Beside a loss in proportion to the state, a gain may be births: p * mu * I does not correct -mu * I.
    open_ = part[0].sign > 0 or (
        part[0].sign < 0 and same and bool(other.constant) and _is_encounter(term, own)
    )
    if not open_ or term.sign == other.sign or further:
        return False
    if other.constant:
        scales = other.constant != term.constant and divides(other.constant, term.constant)
        return scales if same else bool(other.constant & term.constant)
    # Without a parameter to go by: x - a * x is a gain and a loss, and 2 * y - 2 * y * R is one gain.
    alone = len(other.kinetics) == 1 and other.drivers <= own
    return not alone if same else term.number == -other.number and not (alone and other.number == 1)


def _merged(
    parts: list[_Part], own: frozenset[str], mirrors: Collection[tuple[Monomial, Monomial, float]]
) -> list[_Part]:
    """What cannot stand alone joins a part of the same kinetics. That is a seasonal swing; a loss that does
    not depend on its own state; and a loss that undoes a gain, term for term, in both their equations."""
    alike: dict[Monomial, list[_Part]] = defaultdict(list)
    for part in sorted(parts, key=lambda part: (part[0].sign <= 0, not part[0].sign)):
        head, others = part[0], alike[part[0].kinetics]
        for other in others:
            undoes = all((x.constant, x.kinetics, x.number) in mirrors for x in (head, other[0]))
            stray = own.isdisjoint(head.drivers) or (undoes and len(head.drivers) > 1 and bool(head.constant))
            if not head.sign or (own and stray and head.sign < 0 < other[0].sign):
                other += part
                break
        else:
            others.append(part)
    return [part for others in alike.values() for part in others]


def is_reproduction(flow: Flow, kinetics: Collection[Monomial]) -> bool:
    """Whether a gain is in proportion to a total that includes its own target, as births of mu * N are."""
    own = any(monomial_of(symbol(name)) in kinetics for name in flow.targets)
    return own and all(len(x) <= 1 and all(atom.name and n == 1 for atom, n in x) for x in kinetics)


def _is_net(flow: Flow, parts: Sequence[tuple[_Part, bool]]) -> bool:
    """Whether a written flow also runs backward, or is a sum of gains of different kinds."""
    forward, backward = ({x[0].kinetics for x, loss in parts if loss == side} for side in (False, True))
    for kinetics in backward:
        # A multiple of a forward term only slows the flow down.
        if forward.isdisjoint(set(divisors(kinetics)) - {UNIT, UNIT if flow.sources else kinetics}):
            return True
    return not flow.sources and len(forward - {UNIT}) > 1 and not is_reproduction(flow, forward)


def _check(rewritten: Sequence[tuple[Flow, list[Expr]]]) -> None:
    """Each rate must be the sum of its parts, at values that have nothing special about them."""
    formulas = [x for flow, parts in rewritten for x in (flow.rate, *parts)]
    random = np.random.default_rng(0)
    values = iter(evaluate_arrays(formulas, {x: random.uniform(0.1, 0.9, 3) for x in names_in(*formulas)}))
    for flow, parts in rewritten:
        written, *terms = (np.broadcast_to(next(values), 3) for _ in range(len(parts) + 1))
        with np.errstate(all="ignore"):
            if (abs(written - sum(terms)) > 1e-8 * (1 + sum(map(abs, terms)))).any():
                raise UnavailableError(f"{flow.description} could not be multiplied out. Write it as flows")
