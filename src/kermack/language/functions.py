"""The functions that a formula may call, each built from the model's operations."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.model.expressions.expression import ONE, ZERO, Expr, apply, number, total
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


def _curvatures(gaps: Array, bends: Array) -> Array:
    """The second derivatives of a natural spline at its points, from the changes of slope at the inner ones.

    The equations are tridiagonal. `bends` may have a column for each of several splines.
    """
    pivots, found = 2 * (gaps[:-1] + gaps[1:]), np.zeros((len(gaps) + 1, *bends.shape[1:]))
    found[1:-1] = 6 * bends
    for k in range(1, len(pivots)):
        share = gaps[k] / pivots[k - 1]
        pivots[k] -= share * gaps[k]
        found[k + 1] -= share * found[k]
    for k in range(len(pivots), 0, -1):
        found[k] = (found[k] - gaps[k] * found[k + 1]) / pivots[k - 1]
    return found


def spline(x: Expr, points: Sequence[Expr], values: Sequence[Expr]) -> Expr:
    """The natural cubic spline. The points are numbers, so its coefficients are linear in the values."""
    gaps, known = np.diff([point.value for point in points]), all(y.op == "number" for y in values)
    heights = np.array([[y.value] for y in values]) if known else np.eye(len(values))
    slopes = np.diff(heights, axis=0) / gaps[:, None]
    second = _curvatures(gaps, np.diff(slopes, axis=0))

    def combined(weights: Array) -> Expr:
        # Weights fall off geometrically with distance, and soon count for less than rounding.
        kept = np.flatnonzero(abs(weights) > 1e-17 * abs(weights).max()).tolist()
        return total(number(weights[j]) * (ONE if known else values[j]) for j in kept)

    pieces = []
    for k, gap in enumerate(gaps):
        low, high, u = second[k], second[k + 1], x - points[k]
        b, c, d = map(combined, (slopes[k] - gap * (2 * low + high) / 6, low / 2, (high - low) / (6 * gap)))
        pieces.append(values[k] + u * (b + u * (c + u * d)))
    return _piecewise(x, points, [values[0], *pieces, values[-1]])


#: Functions of a value, a list of points and a list of values. Beyond the points, the nearest value holds.
SCHEDULES = {"steps": steps, "interpolate": interpolate, "spline": spline}
