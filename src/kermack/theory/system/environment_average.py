"""Rates averaged over a switching environment, by the share of time that it spends in each state.

The shares come from the elimination of Grassmann, Taksar and Heyman (1985), "Regenerative analysis and steady
state distributions for Markov chains". For the threshold, see Gray, Greenhalgh, Mao and Pan (2012), "The SIS
epidemic model with Markovian switching".
"""

import itertools
import math

from kermack.model.expressions.expression import ONE, ZERO, Expr, names_in, substitute, symbol, total
from kermack.model.structure import Structure, element_name
from kermack.theory.unavailable import UnavailableError

MOST_SITUATIONS = 32


def situations(structure: Structure) -> list[frozenset[str]]:
    """Each joint state of the environments, as its indicators that are 1. Only the first if none switches."""
    labels = [[element_name(index.name, [x]) for x in index.labels] for index in structure.environments]
    moving = {name for switch in structure.switches for name in switch.changes}
    labels = [names if moving.intersection(names) else names[:1] for names in labels]
    if math.prod(map(len, labels)) > MOST_SITUATIONS:
        raise UnavailableError(f"theory is limited to {MOST_SITUATIONS} joint states of the environment")
    return list(map(frozenset, itertools.product(*labels)))


def in_situation(structure: Structure, formulas: list[Expr], situation: frozenset[str]) -> list[Expr]:
    return substitute(formulas, {symbol(x): ONE if x in situation else ZERO for x in structure.indicators})


def time_shares(structure: Structure) -> list[Expr]:
    """The stationary distribution over `situations`, by Grassmann, Taksar and Heyman's elimination.

    Every share is positive exactly if each situation can follow from every other.
    """
    joint, switches = situations(structure), structure.inline(x.rate for x in structure.switches)
    if not {*structure.compartments, *structure.variables, *structure.lagged}.isdisjoint(names_in(*switches)):
        raise UnavailableError(
            "the environment switches at rates that depend on the epidemic, so it has no thresholds of "
            "its own. "
            "Simulate the model instead"
        )
    rates = [[ZERO] * len(joint) for _ in joint]
    for row, situation in zip(rates, joint, strict=True):
        for switch, rate in zip(
            structure.switches, in_situation(structure, switches, situation), strict=True
        ):
            if situation.issuperset(switch.sources):
                row[joint.index(situation.difference(switch.sources).union(switch.targets))] += rate
    for last in range(len(joint) - 1, 0, -1):
        leaving = total(rates[last][:last])
        for row in rates[:last]:
            row[last] /= leaving
            row[:last] = [
                own + row[last] * onward for own, onward in zip(row, rates[last][:last], strict=False)
            ]
    weights = [ONE]
    for column in range(1, len(joint)):
        weights.append(total(weight * row[column] for weight, row in zip(weights, rates, strict=False)))
    return [weight / total(weights) for weight in weights]


def averaged(structure: Structure, formulas: list[Expr]) -> list[Expr]:
    if set(structure.indicators).isdisjoint(names_in(*formulas)):
        return formulas
    shares = time_shares(structure)
    variants = zip(*(in_situation(structure, formulas, x) for x in situations(structure)), strict=True)
    return [
        each[0] if len(set(each)) == 1 else total(share * x for share, x in zip(shares, each, strict=True))
        for each in variants
    ]
