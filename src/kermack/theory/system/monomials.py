"""Formulas multiplied out into sums of monomials, which are the same however a formula was factored.

A monomial is a product of powers of atoms. An atom is a name, or something that cannot be multiplied out: a
function's value or a denominator. Atoms that differ only in how their own arguments are written are one.
"""

import functools
import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping

from kermack.model.expressions.expression import ONE, ZERO, Expr, apply, fold, number, total
from kermack.model.expressions.operations import scalar_value
from kermack.theory.unavailable import UnavailableError

#: Pairs of an atom and its exponent.
Monomial = frozenset[tuple[Expr, float]]
#: Monomials with their numbers, before like terms are combined.
Terms = list[tuple[Monomial, float]]
Polynomial = dict[Monomial, float]

UNIT: Monomial = frozenset()
#: A longer sum that multiplies a state, such as a force of infection over many places, is one atom.
_LONGEST_FACTOR = 200
#: The limit on the terms of one product.
MOST_TERMS = 50_000
_HIGHEST_POWER = 4


def monomial_of(atom: Expr, exponent: float = 1.0) -> Monomial:
    return frozenset([(atom, exponent)])


def product(one: Monomial, other: Monomial, power: float = 1.0) -> Monomial:
    """One times a power of the other."""
    if not other:
        return one
    exponents = dict(one)
    for atom, exponent in other:
        exponents[atom] = exponents.get(atom, 0.0) + power * exponent
    return frozenset(pair for pair in exponents.items() if pair[1])


def divides(factor: Monomial, multiple: Monomial) -> bool:
    """Whether every atom of the factor stands in the multiple: on the same side, and at least as often."""
    exponents = dict(multiple)
    return all(exponents.get(atom, 0.0) / exponent >= 1 for atom, exponent in factor)


def divisors(monomial: Monomial) -> Iterator[Monomial]:
    """The monomial with any of its atoms left out, or lowered to the first power."""
    choices = ({(), ((x, n),), ((x, math.copysign(min(abs(n), 1.0), n)),)} for x, n in monomial)
    return (frozenset(itertools.chain(*chosen)) for chosen in itertools.product(*choices))


def combined(terms: Iterable[tuple[Monomial, float]]) -> Polynomial:
    sums: Polynomial = {}
    for monomial, value in terms:
        before = sums.get(monomial, 0.0)
        sums[monomial] = 0.0 if _cancel(before, value) else before + value
    return {monomial: value for monomial, value in sums.items() if value}


def _cancel(one: float, other: float) -> bool:
    return abs(one + other) <= 1e-14 * abs(one)


class Expander:
    """Multiplies out the formulas of one model, so that they share their atoms."""

    def __init__(self, states: Collection[str], meanings: Mapping[Expr, Expr] | None = None) -> None:
        """Each name in `meanings` stands for a formula, which may use the names before it."""
        self._states = states
        self._known: dict[Expr, Terms] = {}
        self._atoms: dict[Hashable, Expr] = {}
        #: The states in each atom. The order of the atoms is that of their first appearance.
        self.states_in: dict[Expr, frozenset[str]] = {}
        self._sums: dict[Hashable, tuple[Expr, Terms, Monomial, float]] = {}
        self._places: dict[Expr, int] = {}
        #: For some atoms, a polynomial that holds the atom and is 0, such as (S + I) / N - 1.
        self._identities: dict[Expr, Polynomial] = {}
        for name, formula in (meanings or {}).items():
            self._known[name] = self.terms(formula)

    def terms(self, formula: Expr) -> Terms:
        return fold([formula], self._visit, self._known)[0]

    def polynomial(self, formula: Expr) -> Polynomial:
        """Like terms are combined, and an identity is used wherever that leaves fewer terms."""
        found = combined(self.terms(formula))
        shortened = True
        while shortened:
            shortened = False
            for monomial in list(found):
                for atom, _ in self._ordered(monomial):
                    if atom in self._identities and monomial in found:
                        shortened |= _shorten(found, monomial, atom, self._identities[atom])
        return found

    def split(self, monomial: Monomial) -> tuple[Monomial, Monomial]:
        """The rate constant, which may depend on time, and the kinetics, which depend on the state."""
        kinetics = frozenset(pair for pair in monomial if self.states_in[pair[0]])
        return monomial - kinetics, kinetics

    def drivers(self, monomial: Monomial) -> frozenset[str]:
        """The states above the fraction bar."""
        return frozenset().union(*(self.states_in[atom] for atom, exponent in monomial if exponent > 0))

    def formula(self, terms: Iterable[tuple[Monomial, float]]) -> Expr:
        """The sum, with the factors that all its terms share taken out."""
        terms = list(terms)
        shared = frozenset.intersection(*(x for x, _ in terms)) if len(terms) > 1 else UNIT
        summands = [self._times(number(abs(value)), x - shared) for x, value in terms]
        inner = total(x if value > 0 else -x for x, (_, value) in zip(summands, terms, strict=True))
        return self._times(inner, shared)

    def _times(self, first: Expr, monomial: Monomial) -> Expr:
        """Constants are multiplied first, so that they are one part of the formula."""
        for part in self.split(monomial):
            for atom, exponent in sorted(self._ordered(part), key=lambda pair: pair[1] < 0):
                first = apply(
                    "mul" if exponent > 0 else "div", first, apply("pow", atom, number(abs(exponent)))
                )
        return first

    def _ordered(self, monomial: Monomial) -> list[tuple[Expr, float]]:
        return sorted(monomial, key=lambda pair: self._places[pair[0]])

    def _atom(self, node: Expr, op: str, args: list[Terms]) -> Expr:
        key = (op, node.name, tuple(frozenset(combined(x).items()) for x in args))
        if key not in self._atoms:
            self._atoms[key], self._places[node] = node, len(self._places)
            inner = (self.states_in[atom] for terms in args for x, _ in terms for atom, _ in x)
            self.states_in[node] = frozenset([node.name] if node.name in self._states else []).union(*inner)
        return self._atoms[key]

    def _whole(self, node: Expr, terms: Terms) -> Expr:
        """A sum as one atom."""
        atom = self._atom(node, "add", [terms])
        if atom not in self._identities:
            below = monomial_of(atom, -1.0)
            self._identities[atom] = combined([*((product(x, below), n) for x, n in terms), (UNIT, -1.0)])
        return atom

    def _moves(self, terms: Terms) -> bool:
        return any(self.states_in[atom] for monomial, _ in terms for atom, _ in monomial)

    def _visit(self, node: Expr, args: list[Terms]) -> Terms:
        if node.op == "number":
            return [(UNIT, node.value)] if node.value else []
        if args and not any(monomial for terms in args for monomial, _ in terms):
            value = scalar_value(node.op, [math.fsum(n for _, n in terms) for terms in args])
            if math.isfinite(value):
                return [(UNIT, value)] if value else []
        match node.op:
            case "add":
                return [*itertools.chain(*args)]
            case "neg":
                return [(monomial, -value) for monomial, value in args[0]]
            case "mul":
                return self._product(node, *args)
            case "div":
                return self._product(node, args[0], self._power(node.args[1], args[1], -1.0))
            case "pow" if node.args[1].value:
                return self._power(node.args[0], args[0], node.args[1].value)
            case "if" if self._moves(args[1] + args[2]):
                return self._choice(node, args)
        atom = self._atom(node, node.op, args)
        if node.op in ("exp", "pow") and self._moves(args[-1]) and atom not in self._identities:
            # The chance of infection 1 - exp(-x) is one thing, which vanishes with the infected.
            power = node.args[-1] * (apply("log", node.args[0]) if node.op == "pow" else ONE)
            excess = self._atom(apply("expm1", power), "expm1", [self.terms(power)])
            self._identities[atom] = {monomial_of(atom): 1.0, UNIT: -1.0, monomial_of(excess): -1.0}
        return [(monomial_of(atom), 1.0)]

    def _product(self, node: Expr, left: Terms, right: Terms) -> Terms:
        if len(left) > _LONGEST_FACTOR and self._moves(right):
            left = [(monomial_of(self._whole(node.args[0], left)), 1.0)]
        if len(right) > _LONGEST_FACTOR and self._moves(left):
            right = [(monomial_of(self._whole(node.args[1], right)), 1.0)]
        return _multiplied(left, right)

    def _power(self, base: Expr, terms: Terms, exponent: float) -> Terms:
        whole, simple = exponent.is_integer(), list(combined(terms).items())
        if len(simple) == 1:
            monomial, value = simple[0]
            if whole or (value > 0 and all(n == 1 for _, n in monomial)):
                return [(product(UNIT, monomial, exponent), value**exponent)]
        if whole and 0 < exponent <= _HIGHEST_POWER and len(simple) ** exponent <= _LONGEST_FACTOR:
            return functools.reduce(_multiplied, [simple] * int(exponent))
        if whole and base.op in ("mul", "div"):
            signs = (1, 1 if base.op == "mul" else -1)
            return _multiplied(
                *(self._power(x, self.terms(x), n * exponent) for x, n in zip(base.args, signs, strict=True))
            )
        factor, ratio = UNIT, 1.0
        if whole and simple:
            # Sums that are multiples of each other are one atom. The weights order monomials as products do.
            lead, size = max(
                simple, key=lambda x: math.fsum(n * math.sin(1 + self._places[y]) for y, n in x[0])
            )
            key = frozenset((product(x, lead, -1), f"{n / size:.12g}") for x, n in simple)
            base, terms, first, unit = self._sums.setdefault(key, (base, terms, lead, size))
            factor, ratio = product(lead, first, -1), size / unit
        return [
            (product(UNIT, product(monomial_of(self._whole(base, terms)), factor), exponent), ratio**exponent)
        ]

    def _choice(self, node: Expr, args: list[Terms]) -> Terms:
        """Each branch, times a factor that is 1 while it is taken."""
        yes, no = (
            self._atom(apply("if", node.args[0], *values), name, args[:1])
            for name, values in (("yes", (ONE, ZERO)), ("no", (ZERO, ONE)))
        )
        self._identities[no] = {monomial_of(no): 1.0, monomial_of(yes): 1.0, UNIT: -1.0}
        return _multiplied([(monomial_of(yes), 1.0)], args[1]) + _multiplied(
            [(monomial_of(no), 1.0)], args[2]
        )


def _multiplied(left: Terms, right: Terms) -> Terms:
    if min(len(left), len(right)) > 1 and len(left) * len(right) > MOST_TERMS:
        raise UnavailableError(
            f"a product multiplies out to more than the limit of {MOST_TERMS:,} terms. Write it as flows"
        )
    return [(product(x, y), a * b) for x, a in left for y, b in right]


def _shorten(polynomial: Polynomial, monomial: Monomial, atom: Expr, identity: Polynomial) -> bool:
    """Subtract the multiple of an identity that removes this term, if that leaves fewer terms."""
    if len(identity) >= 2 * len(polynomial):
        return False
    for pivot, weight in identity.items():
        if atom in dict(pivot) and divides(pivot, monomial):
            cofactor, size = product(monomial, pivot, -1.0), -polynomial[monomial] / weight
            change = {product(cofactor, x): size * value for x, value in identity.items()}
            gone = [x for x, value in change.items() if x in polynomial and _cancel(polynomial[x], value)]
            if len(gone) > sum(x not in polynomial for x in change):
                polynomial.update({x: polynomial.get(x, 0.0) + value for x, value in change.items()})
                for x in gone:
                    del polynomial[x]
                return True
    return False
