"""The functions that a formula may call, each built from the model's operations."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from kermack.model.expressions.expression import ONE, ZERO, Expr, apply
from kermack.model.expressions.operations import UNARY


class Function(NamedTuple):
    fewest: int
    most: float
    build: Callable[..., Expr]


def modulo(value: Expr, divisor: Expr) -> Expr:
    """The remainder, with the sign of the divisor."""
    return value - divisor * apply("floor", value / divisor)


def _chained(op: str) -> Function:
    return Function(1, float("inf"), lambda *args: functools.reduce(functools.partial(apply, op), args))


FUNCTIONS: dict[str, Function] = {
    **{name: Function(1, 1, functools.partial(apply, name)) for name in UNARY},
    "if": Function(3, 3, functools.partial(apply, "if")),
    "delay": Function(2, 2, functools.partial(apply, "delay")),
    "pow": Function(2, 2, functools.partial(apply, "pow")),
    "ln": Function(1, 1, functools.partial(apply, "log")),
    "min": _chained("min"),
    "max": _chained("max"),
    "sum": _chained("add"),
    "prod": _chained("mul"),
    "mod": Function(2, 2, modulo),
    "round": Function(1, 1, lambda x: apply("floor", x + 0.5)),
    "sign": Function(1, 1, lambda x: apply("gt", x, ZERO) - apply("lt", x, ZERO)),
    "logistic": Function(1, 1, lambda x: ONE / (ONE + apply("exp", -x))),
}

#: Functions that take whole arrays and loops, with their values when there are no terms.
REDUCTIONS: dict[str, Expr | None] = {"sum": ZERO, "prod": ONE, "min": None, "max": None}


def _piecewise(x: Expr, borders: Sequence[Expr], pieces: Sequence[Expr]) -> Expr:
    """Piece k holds from border k - 1 up to border k. The choices are nested evenly, to keep them shallow."""
    if not borders:
        return pieces[0]
    k = len(borders) // 2
    return apply(
        "if",
        apply("lt", x, borders[k]),
        _piecewise(x, borders[:k], pieces[: k + 1]),
        _piecewise(x, borders[k + 1 :], pieces[k + 1 :]),
    )


def steps(x: Expr, points: Sequence[Expr], values: Sequence[Expr]) -> Expr:
    return _piecewise(x, points[1:], values)


def interpolate(x: Expr, points: Sequence[Expr], values: Sequence[Expr]) -> Expr:
    """Each line is a sum of two weights, so that rounding cannot make it negative between values that are
    not."""
    lines = (
        first if first is last else first / (high - low) * (high - x) + last / (high - low) * (x - low)
        for (low, high), (first, last) in zip(
            itertools.pairwise(points), itertools.pairwise(values), strict=True
        )
    )
    return _piecewise(x, points, [values[0], *lines, values[-1]])


#: Functions of a value, a list of points and a list of values. Beyond the points, the nearest value holds.
SCHEDULES = {"steps": steps, "interpolate": interpolate}
