"""Derivatives of formulas, as formulas."""

from collections.abc import Mapping, Sequence

from kermack.model.expressions.expression import ZERO, Expr, apply, call, fold, total
from kermack.model.expressions.operations import CONDITIONS, UNARY


def derivatives(roots: Sequence[Expr], slopes: Mapping[Expr, Expr]) -> list[Expr]:
    """The rate of change of each formula while each symbol changes at its slope, and between its jumps."""
    return fold(roots, _derivative, dict(slopes))


def _derivative(node: Expr, slopes: list[Expr]) -> Expr:
    if all(x is ZERO for x in slopes):
        return ZERO
    a, b, da, db = node.args[0], node.args[-1], slopes[0], slopes[-1]
    match node.op:
        case "add":
            return total(slopes)
        case "neg":
            return -da
        case "mul":
            return da * b + a * db
        case "div":
            return (da - node * db) / b
        case "pow":
            return b * apply("pow", a, b - 1) * da + node * apply("log", a) * db
        case "if":
            return apply("if", a, *slopes[1:])
        case "min" | "max":
            return apply("if", apply("lt" if node.op == "min" else "gt", a, b), da, db)
        case op if op in CONDITIONS:
            return ZERO
    return slope_of(node) * da


def slope_of(function: Expr) -> Expr:
    """The derivative of a function of one argument, with respect to that argument."""
    slope: Expr = UNARY[function.op].slope(function.args[0], function, call)
    return slope
