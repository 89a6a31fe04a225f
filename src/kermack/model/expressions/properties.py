"""What can be proved about an expression from its form alone."""

from collections.abc import Collection, Mapping, Sequence

from kermack.model.expressions.expression import Expr, fold, walk
from kermack.model.expressions.operations import OPERATIONS, UNARY, Shape, scalar_value

_ZERO_AT_ZERO = frozenset(op for op in ("neg", *UNARY) if scalar_value(op, [0.0]) == 0)
#: Operations that are never negative if their arguments are not.
_KEEP_SIGN = frozenset({"add", "mul", "div", "min"}) | {
    op for op in _ZERO_AT_ZERO - {"neg"} if UNARY[op].shape == Shape.RISING
}


def depends_on(roots: Sequence[Expr], names: Collection[str]) -> dict[Expr, bool]:
    """For every node under the roots, whether it uses any of the names."""
    known: dict[Expr, bool] = {}
    wanted, result = set(names), known.__getitem__
    for node in walk(roots):
        known[node] = any(map(result, node.args)) if node.args else node.name in wanted
    return known


def never_negative(roots: Sequence[Expr], signed: Collection[str]) -> list[bool]:
    """Whether each expression is provably at least 0 when only the `signed` symbols may be negative."""

    def visit(node: Expr, args: list[bool]) -> bool:
        match node.op:
            case "number" | "symbol":
                return node.value >= 0 and node.name not in signed
            case "max":
                return any(args)
            case "pow":
                return args[0]
            case "if":
                return args[1] and args[2]
        return OPERATIONS[node.op].never_negative or (node.op in _KEEP_SIGN and all(args))

    return fold(roots, visit)


def vanishing_factors(roots: Sequence[Expr]) -> list[frozenset[str]]:
    """For each expression, symbols any one of which, being 0, provably makes it 0."""

    def visit(node: Expr, args: list[frozenset[str]]) -> frozenset[str]:
        match node.op:
            case "symbol":
                return frozenset([node.name])
            case "mul":
                return args[0] | args[1]
            case "add" | "min" | "max":
                return frozenset.intersection(*args)
            case "if":
                return args[1] & args[2]
            case op if op == "div" or op in _ZERO_AT_ZERO or (op == "pow" and node.args[1].value > 0):
                return args[0]
        return frozenset()

    return fold(roots, visit)


def degrees(roots: Sequence[Expr], weights: Mapping[str, int]) -> list[float]:
    """The polynomial degree of each expression in the weighted symbols; infinite if it is no polynomial."""

    def visit(node: Expr, args: list[float]) -> float:
        match node.op:
            case "symbol":
                return weights.get(node.name, 0)
            case "add" | "neg":
                return max(args)
            case "mul":
                return sum(args)
            case "div" if not args[1]:
                return args[0]
            case "if" if not args[0]:
                return max(args)
            case "pow" if node.args[1].value > 0 and node.args[1].value.is_integer():
                return args[0] * node.args[1].value
        return float("inf") if any(args) else 0

    return fold(roots, visit)
