"""All the derivatives of a sum of formulas at once, as formulas.

See Griewank and Walther (2008), "Evaluating Derivatives". They cost a few times what the formulas do, however
many symbols there are.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from kermack.model.expressions.calculus import slope_of
from kermack.model.expressions.expression import ZERO, Expr, apply, total, walk
from kermack.model.expressions.operations import CONDITIONS


def adjoints(roots: Sequence[Expr], weights: Sequence[Expr], symbols: Sequence[Expr]) -> list[Expr]:
    """The derivative of the weighted sum of the roots by each symbol, with the weights held still."""
    active, nodes = set(symbols), walk(roots)
    for node in nodes:
        if node.op not in (*CONDITIONS, "floor", "ceil") and not active.isdisjoint(node.args):
            active.add(node)
    shares: dict[Expr, list[Expr]] = defaultdict(list)
    for root, weight in zip(roots, weights, strict=True):
        shares[root].append(weight)
    for node in reversed(nodes):
        if node.args and node in active and (weight := total(shares.pop(node, ()))) is not ZERO:
            for argument, share in _shares(node, weight):
                if argument in active:
                    shares[argument].append(share)
    return [total(shares[x]) for x in symbols]


def _shares(node: Expr, weight: Expr) -> Iterator[tuple[Expr, Expr]]:
    """What each argument gets of the weight. Zero wins, so a branch not taken does no harm if it is NaN."""
    a, b = node.args[0], node.args[-1]
    match node.op:
        case "add":
            yield from ((x, weight) for x in node.args)
        case "neg":
            yield a, -weight
        case "mul":
            yield from ((a, weight * b), (b, weight * a))
        case "div":
            yield from ((a, weight / b), (b, -(weight / b * node)))
        case "pow" if b.op == "number" and b.value >= 1:
            yield a, weight * (b * apply("pow", a, b - 1))
        case "pow" | "sqrt":
            # A root is infinitely steep at 0. What is exactly 0, such as an empty compartment, stays so.
            slope = slope_of(node) if node.op == "sqrt" else b * apply("pow", a, b - 1)
            yield a, weight * apply("if", a, slope, ZERO if node.op == "sqrt" else apply("eq", b, ZERO + 1))
            if node.op == "pow":
                yield b, weight * (node * apply("log", a))
        case "if" | "min" | "max":
            chosen = a if node.op == "if" else apply("lt" if node.op == "min" else "gt", a, b)
            yield node.args[-2], apply("if", chosen, weight, ZERO)
            yield b, apply("if", chosen, ZERO, weight)
        case _:
            yield a, weight * slope_of(node)
