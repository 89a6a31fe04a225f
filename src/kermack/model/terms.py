"""Rates as sums of signed products, so that a model written as equations can be read as flows."""

import functools
import itertools
from collections import Counter
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

from kermack.model.expression import ONE, Expr, names_in, number
from kermack.model.properties import degrees, depends_on
from kermack.model.structure import Flow

_MOST_TERMS = 200


@dataclass(frozen=True)
class Term:
    negative: bool
    above: tuple[Expr, ...]
    below: tuple[Expr, ...] = ()

    @property
    def size(self) -> Expr:
        return functools.reduce(Expr.__truediv__, self.below, functools.reduce(Expr.__mul__, self.above, ONE))

    def turned(self, negatives: Collection[Expr]) -> "Term":
        """The same value, with the signs of these factors moved to the front."""
        above, below = (tuple(-x if x in negatives else x for x in side) for side in (self.above, self.below))
        turns = sum(x in negatives for x in (*self.above, *self.below))
        return Term(self.negative != bool(turns % 2), above, below)

    @property
    def key(self) -> Hashable:
        """The same for terms that differ only in the order of their factors."""
        return self.negative, frozenset(Counter(self.above).items()), frozenset(Counter(self.below).items())


def product_of(expression: Expr) -> Term:
    negative, waiting = False, [(expression, 0)]
    sides: tuple[list[Expr], list[Expr]] = [], []
    while waiting:
        node, side = waiting.pop()
        if node.op in ("mul", "div"):
            waiting += [(node.args[1], side ^ (node.op == "div")), (node.args[0], side)]
        elif node.op == "neg" or node.value < 0:
            negative = not negative
            waiting.append((node.args[0] if node.args else number(-node.value), side))
        elif node is not ONE:
            sides[side].append(node)
    return Term(negative, tuple(sides[0]), tuple(sides[1]))


def terms_of(expression: Expr, states: Collection[str]) -> list[Term]:
    """Sums are multiplied out where they are all that varies in a product, and so are sums of constants
    without a minus, such as (nu + mu). `S * (1 - S / K)` and `(1 - p) * I` stay whole."""
    moves = depends_on([expression], states)
    found: list[Term] = []
    waiting = [product_of(expression)]
    while waiting:
        term = waiting.pop()
        varying = sum(moves.get(factor, False) for factor in (*term.above, *term.below))
        for i, factor in enumerate(term.above):
            parts = [product_of(arg) for arg in factor.args] if factor.op == "add" else []
            wanted = varying == 1 if moves.get(factor) else not any(part.negative for part in parts)
            if parts and wanted and len(found) + len(waiting) + len(parts) <= _MOST_TERMS:
                rest = term.above[:i], term.above[i + 1 :]
                waiting += [
                    Term(term.negative != x.negative, rest[0] + x.above + rest[1], term.below + x.below)
                    for x in reversed(parts)
                ]
                break
        else:
            found.append(term)
    return found


def one_way_flows(
    flow: Flow, states: Collection[str], negatives: Collection[Expr] = (), *, always: bool = False
) -> list[Flow]:
    """A flow with a net rate, gains less losses, as one flow for each term; any other flow as it is.

    `negatives` are constant factors that are below zero, such as a net growth rate.
    """
    terms = [term.turned(negatives) for term in terms_of(flow.rate, states)]
    gains, losses = ([x.size for x in terms if x.negative == sign] for sign in (False, True))
    gained, lost = ({name for name in names_in(*part) if name in states} for part in (gains, losses))
    # Births such as b * (N - p * I) leave some out of a total; they are not a gain and a loss.
    exempting = (
        len(gained) > 1 and lost <= gained and max(degrees([flow.rate], dict.fromkeys(states, 1))) <= 1
    )
    if not always and (not losses or exempting):
        return [flow]
    sides = itertools.permutations((flow.sources, flow.targets))
    forward, backward = (replace(flow, sources=sources, targets=targets) for sources, targets in sides)
    return [replace(backward if term.negative else forward, rate=term.size) for term in terms]
