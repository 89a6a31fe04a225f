"""Equations as recurrences for the terms of their Taylor series.

Any rational formula is built from three operations on series: a combination with constant weights, a product
and a quotient. Term k of each needs only the terms up to k of its arguments.
"""

from collections.abc import Sequence
from typing import NamedTuple

from kermack.model.expressions.expression import ONE, ZERO, Expr, fold, symbol
from kermack.model.expressions.properties import depends_on

_HIGHEST_POWER = 8


class Combination(NamedTuple):
    """`offset` plus each series, by its number, times its weight."""

    offset: Expr
    weights: tuple[tuple[int, Expr], ...]


class Product(NamedTuple):
    left: int
    right: int
    #: Whether `left` is divided by `right`.
    divides: bool


class Recurrences(NamedTuple):
    """The states are the first series. Each operation makes one more, from those before it."""

    operations: list[Combination | Product]
    slopes: list[Combination]

    @property
    def constants(self) -> list[Expr]:
        sums = [x for x in (*self.operations, *self.slopes) if isinstance(x, Combination)]
        parts = (part for x in sums for part in (x.offset, *(weight for _, weight in x.weights)))
        return [part for part in dict.fromkeys(parts) if part.op != "number"]


def recurrences_of(states: Sequence[str], equations: Sequence[Expr]) -> Recurrences | None:
    """None unless the equations are rational in the states, and free of time."""
    moves = depends_on(equations, [*states, "t"])
    if not all(_is_rational(node) for node, moved in moves.items() if moved):
        return None
    numbers: dict[Combination | Product, int] = {}

    def plain(operation: Combination | Product) -> Combination:
        return Combination(ZERO, ((numbers.setdefault(operation, len(states) + len(numbers)), ONE),))

    def factored(x: Combination) -> tuple[int, Expr]:
        """As one series and its weight. A sum stays whole, so that a difference keeps its digits."""
        return x.weights[0] if x.offset is ZERO and len(x.weights) == 1 else plain(x).weights[0]

    def scaled(x: Combination, factor: Expr) -> Combination:
        series, weight = factored(x)
        return Combination(ZERO, ((series, weight * factor),))

    def product(a: Combination, b: Combination) -> Combination:
        if not a.weights or not b.weights:
            return scaled(a, b.offset) if a.weights else scaled(b, a.offset)
        (left, first), (right, second) = factored(a), factored(b)
        return scaled(plain(Product(min(left, right), max(left, right), False)), first * second)

    def visit(node: Expr, args: list[Combination]) -> Combination:
        if not moves[node]:
            return Combination(node, ())
        if node.op == "add":
            return _sum(args)
        if node.op == "neg":
            return Combination(-args[0].offset, tuple((i, -weight) for i, weight in args[0].weights))
        if node.op == "mul":
            return product(*args)
        if node.op == "pow":
            power = args[0]
            for digit in f"{int(node.args[1].value):b}"[1:]:
                power = product(power, power)
                power = product(power, args[0]) if digit == "1" else power
            return power
        if not args[1].weights:
            return scaled(args[0], ONE / args[1].offset)
        (above, first), (below, second) = factored(args[0]), factored(args[1])
        return scaled(plain(Product(above, below, True)), first / second)

    known = {symbol(name): Combination(ZERO, ((i, ONE),)) for i, name in enumerate(states)}
    slopes = fold(equations, visit, known)
    return Recurrences(list(numbers), slopes)


def _is_rational(node: Expr) -> bool:
    if node.op == "pow":
        return node.args[1].op == "number" and node.args[1].value in range(2, _HIGHEST_POWER + 1)
    return node.op in ("add", "neg", "mul", "div") or (node.op == "symbol" and node.name != "t")


def _sum(terms: Sequence[Combination]) -> Combination:
    offset, weights = ZERO, dict[int, Expr]()
    for term in terms:
        offset += term.offset
        for series, weight in term.weights:
            weights[series] = weights.get(series, ZERO) + weight
    # The newest series comes last, because the others are ready before it.
    return Combination(offset, tuple(sorted(weights.items(), key=lambda entry: entry[0])))
