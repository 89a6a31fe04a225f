"""Rates as sums of signed products, by which equations can be read as flows."""

import functools
from collections import Counter
from collections.abc import Collection, Hashable
from dataclasses import dataclass

from kermack.model.expressions.expression import ONE, Expr, number
from kermack.model.expressions.properties import depends_on

MOST_TERMS = 200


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

    def opened(self, i: int) -> list["Term"]:
        """Multiplied out over factor i, which is a sum."""
        before, after = self.above[:i], self.above[i + 1 :]
        parts = map(product_of, self.above[i].args)
        return [
            Term(self.negative != x.negative, before + x.above + after, self.below + x.below) for x in parts
        ]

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
            if parts and wanted and len(found) + len(waiting) + len(parts) <= MOST_TERMS:
                waiting += reversed(term.opened(i))
                break
        else:
            found.append(term)
    return found
