"""Values of expressions, for plain numbers and for NumPy arrays."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.model.expressions.expression import Expr, walk
from kermack.model.expressions.operations import OPERATIONS, scalar_value


def evaluate(
    roots: Sequence[Expr], values: Mapping[str, float], known: dict[Expr, float] | None = None
) -> list[float]:
    """The value of each expression, given the values of its symbols. `known` keeps those of its parts."""
    known = {} if known is None else known
    result = known.__getitem__
    for node in walk([root for root in roots if root.args], known):
        known[node] = scalar_value(node.op, [*map(result, node.args)]) if node.args else _leaf(node, values)
    return [known[root] if root.args else _leaf(root, values) for root in roots]


def evaluator(roots: Sequence[Expr]) -> Callable[[Mapping[str, float]], list[float]]:
    """`evaluate` for many calls with the same expressions, whose order of work it finds once."""
    nodes = walk(roots)
    leaves, inner = [x for x in nodes if not x.args], [x for x in nodes if x.args]

    def values_of(values: Mapping[str, float]) -> list[float]:
        known = {x: _leaf(x, values) for x in leaves}
        result = known.__getitem__
        for node in inner:
            known[node] = scalar_value(node.op, [*map(result, node.args)])
        return [*map(result, roots)]

    return values_of


def evaluate_arrays(roots: Sequence[Expr], values: Mapping[str, Array | float]) -> list[Array]:
    """As `evaluate`, with broadcasting. Each intermediate array is freed after its last use."""
    nodes = walk(roots)
    uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    known: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.args:
                known[node] = OPERATIONS[node.op].value(*(known[arg] for arg in node.args))
            else:
                known[node] = values[node.name] if node.name else node.value
            for arg in node.args:
                uses[arg] -= 1
                if not uses[arg]:
                    del known[arg]
    return [np.asarray(known[root], dtype=float) for root in roots]


def _leaf(node: Expr, values: Mapping[str, float]) -> float:
    return float(values[node.name]) if node.name else node.value
