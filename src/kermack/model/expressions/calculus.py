"""Derivatives of formulas, as formulas."""

import math
from collections.abc import Mapping, Sequence

from kermack.model.expressions.expression import ONE, ZERO, Expr, apply, fold, total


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
        case "abs":
            return apply("if", apply("lt", a, ZERO), -da, da)
    root = apply("sqrt", ONE - a * a)
    factors = {
        **dict.fromkeys(("exp", "expm1"), apply("exp", a)),
        **{op: ONE / (a * math.log(base)) for op, base in (("log", math.e), ("log2", 2), ("log10", 10))},
        "log1p": ONE / (a + 1),
        "sqrt": ONE / (2 * node),
        "sin": apply("cos", a),
        "cos": -apply("sin", a),
        "tan": ONE + node * node,
        "asin": ONE / root,
        "acos": -ONE / root,
        "atan": ONE / (ONE + a * a),
        "sinh": apply("cosh", a),
        "cosh": apply("sinh", a),
        "tanh": ONE - node * node,
    }
    return factors.get(node.op, ZERO) * da  # conditions and whole parts are flat
