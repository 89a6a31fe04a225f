"""Which losses the gains are drawn from, where inflows and outflows are written apart.

A gain and a loss belong together if they have the same kinetics. Their rate constants say how closely: the
gain may be the very term, a share of it (`p * beta` of `beta`), or merely in proportion.
"""

import itertools
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from math import isclose

from kermack.model.expressions.expression import Expr, symbol
from kermack.model.structure import Flow
from kermack.native.llvm.emit import without_cancellation
from kermack.theory.system.monomials import (
    UNIT,
    Expander,
    Monomial,
    Polynomial,
    Terms,
    combined,
    divides,
    divisors,
    monomial_of,
    product,
)
from kermack.theory.system.one_way_flows import is_reproduction


@dataclass(frozen=True)
class Loss:
    """One term of an outflow to nowhere, with the gains (by flow number) that have its kinetics."""

    state: str
    #: The same for equal rate constants.
    constant: Hashable
    #: Whether the kinetics are the state alone, so that each individual leaves by itself.
    spontaneous: bool
    #: Gains that hold this very term.
    equal: list[int] = field(default_factory=list)
    #: Gains that hold a multiple of it, with that factor.
    shares: dict[int, Expr] = field(default_factory=dict)
    #: Other gains that depend on the state.
    alike: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Pairing:
    losses: list[Loss]
    #: Gains that slow as their target fills, such as beta * y * (1 - x).
    limited: frozenset[int]


def pair(
    flows: Sequence[Flow], split: Sequence[bool], states: Collection[str], meanings: Mapping[Expr, Expr]
) -> Pairing:
    """`meanings` holds the parameters that follow others, and each lagged symbol's state."""
    expander = Expander(states, meanings)

    def expanded(chosen: Collection[int]) -> dict[int, dict[Monomial, Polynomial]]:
        """For each flow, its rate constants by their kinetics."""
        found: dict[int, dict[Monomial, Polynomial]] = {j: defaultdict(dict) for j in chosen}
        for j, rate in zip(chosen, without_cancellation([flows[j].rate for j in chosen]), strict=True):
            for monomial, number in expander.polynomial(rate).items():
                constant, kinetics = expander.split(monomial)
                found[j][kinetics][constant] = number
        return found

    gains = expanded([j for j, flow in enumerate(flows) if not flow.sources])
    outflows = expanded([j for j, flow in enumerate(flows) if gains and not flow.targets and not flow.stay])
    columns: dict[Monomial, list[int]] = defaultdict(list)
    for j, terms in gains.items():
        for kinetics in () if not split[j] and is_reproduction(flows[j], terms) else terms:
            if kinetics != UNIT and _leads(terms, kinetics):
                columns[kinetics].append(j)
    losses, limited = [], _limited(flows, gains, outflows)
    lost: dict[tuple[str, Monomial], Terms] = defaultdict(list)
    for k, terms in outflows.items():
        for state, kinetics in itertools.product(flows[k].sources, terms):
            lost[state, kinetics] += terms[kinetics].items()
    # Those who leave by one encounter may be shared out in any way, so long as the gains add up to them.
    for (state, kinetics), leaving in lost.items():
        others = [j for j in columns.get(kinetics, ()) if state not in flows[j].targets]
        gained = ((x, -number) for j in others for x, number in gains[j][kinetics].items())
        if len(kinetics) > 1 and len(others) > 1 and not combined([*leaving, *gained]):
            losses.append(Loss(state, None, spontaneous=False, equal=others))
    for k, terms in outflows.items():
        for state, (kinetics, constants) in itertools.product(flows[k].sources, terms.items()):
            needed, spontaneous = state in expander.drivers(kinetics), kinetics == monomial_of(symbol(state))
            # Corrections have the other sign than the simplest term.
            for constant in (x for x in constants if constants[x] * constants[min(constants, key=len)] > 0):
                loss = Loss(state, constant or constants[constant], spontaneous)
                whole = _multiples(constants, constant)
                for j in columns.get(kinetics, ()):
                    part, own = _multiples(gains[j][kinetics], constant), state in flows[j].targets
                    if spontaneous and not constant:
                        # Of a bare number, only a number is a share; in its own equation, only that number.
                        part = {
                            x: n
                            for x, n in part.items()
                            if (isclose(abs(n), whole[UNIT]) if own else not x and j not in limited)
                        }
                    if (
                        not own
                        and part.keys() == whole.keys()
                        and all(isclose(part[x], whole[x]) for x in part)
                    ):
                        loss.equal.append(j)
                    elif needed and part and not (spontaneous and limited.get(j)):
                        loss.shares[j] = expander.formula(part.items()) / expander.formula(whole.items())
                    elif needed and not spontaneous and not own:
                        loss.alike.append(j)
                losses.append(loss)
    return Pairing(losses, frozenset(limited))


def _multiples(constants: Polynomial, factor: Monomial) -> Polynomial:
    """The terms that hold the factor, divided by it."""
    return {product(x, factor, -1): number for x, number in constants.items() if divides(factor, x)}


def _limited(
    flows: Sequence[Flow],
    gains: Mapping[int, Mapping[Monomial, Polynomial]],
    outflows: Mapping[int, Mapping[Monomial, Polynomial]],
) -> dict[int, bool]:
    """Gains for which their own state has a loss, or a correction, with a further factor of that state; and
    whether that has the gain's rate constant too, as in b * y * (1 - y / K)."""
    slowed: dict[tuple[str, Monomial], list[Monomial]] = defaultdict(list)
    for j, terms in (*outflows.items(), *gains.items()):
        for state, kinetics in itertools.product(flows[j].changes, terms):
            own = monomial_of(symbol(state))
            if divides(own, kinetics) and (j in outflows or not _leads(terms, kinetics)):
                for lower in (x for x in divisors(product(kinetics, own, -1)) if x != UNIT):
                    slowed[state, lower] += terms[kinetics]
    found: dict[int, bool] = {}
    for j, terms in gains.items():
        for state, kinetics in itertools.product(flows[j].targets, terms):
            for mine, other in itertools.product(terms[kinetics], slowed.get((state, kinetics), ())):
                found[j] = found.get(j, False) or divides(mine, other) or bool(other and divides(other, mine))
    return found


def _leads(terms: Collection[Monomial], kinetics: Monomial) -> bool:
    """Whether these are the kinetics of a flow's own term, rather than of a correction to one."""
    return not any(x in terms for x in divisors(kinetics) if x != kinetics)
