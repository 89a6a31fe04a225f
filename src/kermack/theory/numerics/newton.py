"""Newton's method and pseudo-arclength continuation, for equations scaled so that 1 is a large change.

See Keller (1977), "Numerical solution of bifurcation and nonlinear eigenvalue problems".
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array

#: Gives the residuals and their Jacobian.
Equations = Callable[[Array], tuple[Array, Array]]


def newton(
    equations: Equations, guess: Array, iterations: int = 50, *, singular: bool = False
) -> Array | None:
    """A root near the guess, or None. With `singular`, the nearest of a family of roots will do."""
    point, best, stalled = guess, np.inf, 0
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            residual, jacobian = equations(point)
            size = abs(residual).max(initial=0.0)
            best, stalled = (size, 0) if size < 0.95 * best else (best, stalled + 1)
            if stalled > 6 or not math.isfinite(size + jacobian.sum()):
                return None
            try:
                step = (
                    np.linalg.lstsq(jacobian, residual, rcond=1e-9)[0]
                    if singular
                    else np.linalg.solve(jacobian, residual)
                )
            except np.linalg.LinAlgError:
                return None
            length = abs(step).max(initial=0.0)
            point = point - step / max(1.0, length / 3)
            if length < 1e-6 and size < 1e-10:
                return point
    return None


def on_plane(equations: Equations, point: Array, normal: Array, iterations: int = 8) -> Array | None:
    """Where a curve (one more unknown than equations) meets the plane through `point`."""

    def bordered(unknowns: Array) -> tuple[Array, Array]:
        residual, jacobian = equations(unknowns)
        return np.append(residual, normal @ (unknowns - point)), np.vstack([jacobian, normal])

    return newton(bordered, point, iterations)


def tangent(equations: Equations, point: Array, previous: Array) -> Array:
    """The unit tangent of the curve that points the same way as `previous`."""
    with np.errstate(all="ignore"):
        matrix = np.vstack([equations(point)[1], previous])
    try:
        direction = np.linalg.solve(matrix, np.eye(len(point))[-1])
    except np.linalg.LinAlgError:
        return previous
    return np.asarray(direction / np.linalg.norm(direction))


@dataclass(frozen=True)
class Arc:
    """A short piece of a curve, with its tangents at both ends."""

    equations: Equations
    first: Array
    last: Array
    first_tangent: Array
    last_tangent: Array

    def at(self, fraction: float) -> Array:
        chord = self.last - self.first
        guess = self.first + fraction * chord
        found = on_plane(self.equations, guess, chord / np.linalg.norm(chord), 20)
        return guess if found is None else found

    def zero(self, function: Callable[[Array], float], low: float = 0.0, high: float = 1.0) -> float:
        """The fraction of the arc at which a function that changes sign along it is 0."""
        ends = function(self.at(low)), function(self.at(high))
        if ends[0] * ends[1] >= 0:  # an end is the zero, but for rounding
            return low if abs(ends[0]) < abs(ends[1]) else high
        return _bracketed_zero(lambda fraction: function(self.at(fraction)), low, high, *ends)

    def turning_point(self) -> float | None:
        """The fraction at which the last unknown, the parameter, turns back."""
        ends = self.first_tangent[-1], self.last_tangent[-1]
        if ends[0] * ends[1] >= 0 or max(map(abs, ends)) < 1e-7:
            return None
        return self.zero(lambda point: tangent(self.equations, point, self.first_tangent)[-1])

    def crossings(self, level: float) -> list[Array]:
        """The points at which the parameter has this value."""
        turn = self.turning_point()
        knots = [(0.0, self.first), *([] if turn is None else [(turn, self.at(turn))]), (1.0, self.last)]
        return [
            self.at(self.zero(lambda point: point[-1] - level, low, high))
            for (low, one), (high, other) in itertools.pairwise(knots)
            if (one[-1] < level) != (other[-1] < level)
        ]


def arcs(equations: Equations, point: Array, heading: Array, longest: Array, most: int) -> Iterator[Arc]:
    """Follow a curve from a point on it. No unknown changes by more than `longest` in one arc."""
    direction, size = tangent(equations, point, heading), 0.25
    for _ in range(most):
        guess = point + size * direction / abs(direction / longest).max()
        found = on_plane(equations, guess, direction)
        turned = direction if found is None else tangent(equations, found, direction)
        # A sharp turn or a long correction may be a leap to another branch.
        if (
            found is None
            or turned @ direction < 0.98
            or np.linalg.norm(found - guess) > 0.2 * np.linalg.norm(guess - point)
        ):
            if size > 1e-7:
                size /= 3
                continue
            if found is None:
                return
        yield Arc(equations, point, found, direction, turned)
        point, direction, size = found, turned, min(1.0, 1.6 * size)


def _bracketed_zero(
    function: Callable[[float], float], a: float, b: float, at_a: float, at_b: float
) -> float:
    """To 1e-12, by false position with a bisection wherever that stalls. SciPy's are slow to import."""
    widths = [np.inf] * 3
    while (width := abs(b - a)) > 1e-12 and at_b:
        share = at_b / (at_b - at_a)
        share = share if 0 < share < 1 and width < widths[-3] / 2 else 0.5
        widths.append(width)
        new = b + (a - b) * max(share, 5e-13 / width)
        if ((value := function(new)) > 0) != (at_b > 0):
            a, at_a = b, at_b
        else:  # the far end counts for less, so that it moves too
            at_a *= 1 - value / at_b if abs(value) < abs(at_b) else 0.5
        b, at_b = new, value
    return float(b)
