"""Bounds on formulas over a window of time, by interval arithmetic, as formulas themselves.

See Moore, Kearfott and Cloud (2009), "Introduction to Interval Analysis".
"""

import functools
import math
from collections.abc import Sequence

from kermack.model.expressions.expression import ONE, TIME, ZERO, Expr, apply, fold, number, total
from kermack.model.expressions.operations import UNARY, Shape

Interval = tuple[Expr, Expr]
_HUGE = number(1e300)
_SWAPPED = {"gt": "lt", "ge": "le"}


def bounds(roots: Sequence[Expr], window: Interval) -> list[Interval]:
    """The least and the greatest value that each formula can take while t is within the window."""
    return fold(roots, _bound, {TIME: window})


def _hull(values: Sequence[Expr]) -> Interval:
    unique = list(dict.fromkeys(values))
    return functools.reduce(functools.partial(apply, "min"), unique), functools.reduce(
        functools.partial(apply, "max"), unique
    )


def _spans_zero(interval: Interval) -> Expr:
    return apply("and", apply("le", interval[0], ZERO), apply("ge", interval[1], ZERO))


def _truth(interval: Interval) -> Interval:
    low, high = interval
    return apply("not", _spans_zero(interval)), apply("or", apply("ne", low, ZERO), apply("ne", high, ZERO))


def _unless(condition: Expr, otherwise: Interval, interval: Interval) -> Interval:
    return apply("if", condition, otherwise[0], interval[0]), apply(
        "if", condition, otherwise[1], interval[1]
    )


def _passes(interval: Interval, phase: float, period: float) -> Expr:
    """Whether the interval holds a point phase + k period."""
    low, high = (apply("floor", (end - phase) / period) for end in interval)
    return apply("lt", low, high)


def _bound(node: Expr, args: list[Interval]) -> Interval:
    if all(low is high for low, high in args):
        return node, node
    op, first, last = node.op, args[0], args[-1]
    match op:
        case "add":
            return total(low for low, _ in args), total(high for _, high in args)
        case "neg":
            return -first[1], -first[0]
        case "mul" | "div" | "pow":
            corners = [apply(op, a, b) for a in first for b in last]
            if op == "div" and last[0] is not last[1]:
                return _unless(
                    apply("and", _spans_zero(last), _truth(first)[1]), (-_HUGE, _HUGE), _hull(corners)
                )
            if op == "pow":
                corners += [apply("if", _spans_zero(first), apply(op, ZERO, b), corners[0]) for b in last]
            return _hull(corners)
        case "min" | "max":
            return apply(op, first[0], last[0]), apply(op, first[1], last[1])
        case "if":
            surely, possibly = _truth(first)
            return _unless(surely, args[1], _unless(possibly, _hull([*args[1], *args[2]]), args[2]))
        case "lt" | "le" | "gt" | "ge":
            small, large = (last, first) if op in _SWAPPED else (first, last)
            return apply(_SWAPPED.get(op, op), small[1], large[0]), apply(
                _SWAPPED.get(op, op), small[0], large[1]
            )
        case "eq" | "ne" | "not":
            surely, possibly = _truth(first if op == "not" else (first[0] - last[1], first[1] - last[0]))
            return (surely, possibly) if op == "ne" else (apply("not", possibly), apply("not", surely))
        case "and" | "or":
            return apply(op, _truth(first)[0], _truth(last)[0]), apply(op, _truth(first)[1], _truth(last)[1])
    return _function_bound(op, first)


def _function_bound(op: str, interval: Interval) -> Interval:
    function, ends = UNARY[op], (apply(op, interval[0]), apply(op, interval[1]))
    match function.shape:
        case Shape.RISING:
            return ends
        case Shape.FALLING:
            return ends[1], ends[0]
        case Shape.VALLEY:
            return apply("if", _spans_zero(interval), apply(op, ZERO), _hull(ends)[0]), _hull(ends)[1]
        case Shape.WAVE:
            trough, crest = (_passes(interval, function.phase + x, 2 * math.pi) for x in (math.pi, 0))
            return apply("if", trough, -ONE, _hull(ends)[0]), apply("if", crest, ONE, _hull(ends)[1])
        case Shape.POLES:
            return _unless(_passes(interval, function.phase, math.pi), (-_HUGE, _HUGE), ends)
