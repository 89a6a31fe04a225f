"""Profile likelihoods of the unknowns, and of any quantity that follows from them.

A point of a profile is the maximum of the log-likelihood less a quadratic penalty, which draws the quantity
towards a target. There the two gradients are parallel, so the point lies on the profile exactly, at the value
that it reached. For profile intervals, see Venzon and Moolgavkar (1988), "A method for computing
profile-likelihood-based confidence intervals". A `root` is the square root of the deviance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, Integers
from kermack.inference.likelihood.information import DIFFERENCE, Evaluation, differenced
from kermack.inference.likelihood.ode_likelihood import LogLikelihood
from kermack.inference.mle.fisher_scoring import Maxima, maximize

#: A quantity to profile, as a function of rows of points, on a scale on which 1 is a large change.
Coordinate = Callable[[Array], Array]

_MOST_ROUNDS = 30
#: A coordinate that can move this far is not held in at all.
_ENDLESS = 40.0
#: The share of the way to its end for which a profile must be flat to count as a ridge.
_FLAT = 0.25
#: The width of the penalty, in standard errors. The point then stops short of its target by this factor.
_WIDTH = 0.3
_SHORTFALL = 1.09
#: With this slope of the log-likelihood, an unknown presses on the end of its range.
_PRESSING = 0.05


class End(NamedTuple):
    """One end of an interval."""

    point: Array
    #: False if the likelihood never fell far enough: the interval runs to a bound, or without end.
    closed: bool
    #: False if the search for it ran out of rounds.
    settled: bool = True
    #: True if it is open because the likelihood fell only when an unknown met the end of the searched range.
    endless: bool = False


def levels_out(places: Array, end: Array, falls: Array) -> bool:
    """Whether a profile is flat for much of the way from the optimum to a closed end.

    `places` are distances from the optimum of points known to lie on or under the profile, and `falls` their
    roots as shares of that at the end. On a parabola the two shares are equal. A point far beyond that shows
    a ridge, which ends only where another unknown meets its bound (Raue and others, 2009, "Structural and
    practical identifiability analysis of partially observed dynamical models by exploiting the profile
    likelihood"). Each column is a scale, and all must agree, as a skewed profile is flat on one.
    """
    with np.errstate(all="ignore"):
        return bool((((places / end).min(axis=1) > falls + _FLAT) & (falls < 1)).any())


@dataclass
class _Bracket:
    """The search for the distance of the target from the optimum at which the root is `wanted`."""

    wanted: float
    width: float
    #: The distance to try next.
    distance: float
    #: The farthest trial inside the interval: its point, its distance, how far the coordinate got, its root.
    point: Array
    inner: float = 0.0
    reached: float = 0.0
    inner_root: float = 0.0
    #: The nearest trial outside, and the last such that was tried a second time.
    outer: float = math.inf
    outer_root: float = math.inf
    retried: float = 0.0
    end: End | None = None

    def update(self, point: Array, reached: float, root: float, *, too_narrow: bool) -> None:
        distance, flat = self.distance, self.inner_root < _FLAT * self.wanted
        stuck = (
            self.outer == math.inf
            and distance - reached > 12 * self.width
            and reached - self.reached < 0.02 * (distance - self.inner)
            and root - self.inner_root < 0.02 * self.wanted
        )
        if too_narrow and flat and self.reached > 1:
            self.end = End(self.point, False)
        elif abs(root - self.wanted) < 2e-3 or self.outer - self.inner < 1e-6 * distance:
            self.end = End(point if math.isfinite(root) else self.point, True)
        elif root > self.wanted:
            self.outer, self.outer_root = distance, root
        elif stuck or reached > _ENDLESS:
            self.end = End(point, False)
        else:
            slope = (root - self.inner_root) / (distance - self.inner)
            self.point, self.inner, self.reached, self.inner_root = point, distance, reached, root
            self.distance += min((self.wanted - root) / max(slope, 1e-9), 2 * distance, 2.5)
            # A trial gives only a lower bound on the profile. If one close beside it is far higher, its
            # search may have failed, so it is tried again from there.
            if (
                root < self.wanted / 2
                and self.retried < self.outer < 1.25 * distance
                and self.outer_root < math.inf
            ):
                self.distance, self.retried, self.outer = self.outer, self.outer, math.inf
        if self.outer < math.inf:
            share = (self.wanted - self.inner_root) / (self.outer_root - self.inner_root)
            share = min(max(share, 0.02), 0.98) if self.outer_root < 2 * self.wanted else 0.4
            self.distance = self.inner + (self.outer - self.inner) * share


class Profiler:
    def __init__(self, likelihood: LogLikelihood, optimum: Array, maximum: float, information: Array) -> None:
        self._likelihood, self.optimum, self.maximum = likelihood, optimum, maximum
        self._low, self._high = likelihood.unknowns.lowest, likelihood.unknowns.highest
        self._covariance = np.linalg.inv(
            information + (1e-13 * np.diag(information) + 0.25) * np.eye(len(optimum))
        )
        self._curvature = float(np.diag(information).max())
        #: The highest point that any profile has met.
        self.best: tuple[float, Array] = maximum, optimum

    def _directions(self, coordinates: Sequence[Coordinate]) -> tuple[Array, Array, Array]:
        """For each: its value at the optimum, its standard error, and the move of the point for a unit of
        it."""
        shifts = np.where(self.optimum + 1e-5 <= self._high, 1e-5, -1e-5)
        values = np.array([x(np.vstack([self.optimum, self.optimum + np.diag(shifts)])) for x in coordinates])
        slopes = np.nan_to_num((values[:, 1:] - values[:, :1]) / shifts, posinf=0, neginf=0)
        moves = slopes @ self._covariance
        variances = np.maximum((moves * slopes).sum(axis=1), 1e-30)
        return values[:, 0], np.sqrt(variances), moves / variances[:, None]

    def _penalised(
        self,
        coordinates: Sequence[Coordinate],
        owners: Integers,
        targets: Array,
        widths: Array,
        starts: Array,
    ) -> tuple[Maxima, Array, Array]:
        """Search k draws coordinate `owners[k]` to its target. Gives the maxima, their coordinates and
        roots."""

        def read(points: Array, searches: Integers) -> Array:
            values = np.empty(len(points))
            for k in np.unique(owners[searches]):
                values[owners[searches] == k] = coordinates[k](points[owners[searches] == k])
            return values

        def penalty(points: Array, searches: Integers) -> Evaluation:
            values, own = read(points, searches), widths[searches]
            return Evaluation(
                -0.5 * ((values - targets[searches]) / own) ** 2, values[:, None], own[:, None] ** -2.0
            )

        def objective(points: Array, searches: Integers) -> Array:
            total = self._likelihood(points) + penalty(points, searches).values
            return np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)

        def slopes(points: Array, searches: Integers) -> tuple[Array, Array]:
            each = np.repeat(searches, 2 * points.shape[1] + 1)
            pull, stiffness = differenced(lambda rows: penalty(rows, each), points, self._low, self._high)
            gradient, information = self._likelihood.slopes(points)
            return gradient + pull, information + stiffness

        with np.errstate(all="ignore"):
            maxima = maximize(objective, slopes, starts, self._low, self._high, tolerance=2e-5, rounds=60)
            values = read(maxima.points, np.arange(len(owners)))
            profile = np.nan_to_num(
                maxima.values + 0.5 * ((values - targets) / widths) ** 2, nan=-np.inf, neginf=-np.inf
            )
        if profile.max() > self.best[0]:
            self.best = float(profile.max()), maxima.points[profile.argmax()]
        return maxima, values, np.sqrt(2 * np.maximum(self.maximum - profile, 0.0))

    def _too_narrow(self, maxima: Maxima) -> NDArray[np.bool_]:
        """Where a ridge has narrowed to less than the step of the finite differences, as that of a product
        does when one factor nears 0. The optimiser falls off it there, which must not be taken for its
        end."""
        inside = (maxima.points > self._low) & (maxima.points < self._high)
        curvature = np.where(inside, np.einsum("ikk->ik", maxima.information), 0.0).max(axis=1)
        return np.asarray(curvature > max(DIFFERENCE**-2, 10 * self._curvature))

    def ends(
        self, coordinates: Sequence[Coordinate], owners: Integers, signs: Array, root: float
    ) -> list[End]:
        """For each owner and sign, how far that coordinate can go until the deviance has this root."""
        centres, errors, moves = (x[owners] for x in self._directions(coordinates))
        widths = _WIDTH * np.minimum(errors, 0.2)
        brackets = [
            _Bracket(root, width, min(_SHORTFALL * root * error, 1.0), self.optimum)
            for width, error in zip(widths.tolist(), errors.tolist(), strict=True)
        ]

        def guess(k: int) -> Array:
            """The way from the optimum so far is the best guess at the way on."""
            x = brackets[k]
            if x.inner:
                return self.optimum + (x.point - self.optimum) * (x.distance / x.inner)
            return np.asarray(self.optimum + moves[k] * (signs[k] * x.distance / _SHORTFALL))

        for _ in range(_MOST_ROUNDS):
            if not (rows := [k for k, x in enumerate(brackets) if x.end is None]):
                break
            starts = np.array([guess(k) for k in rows]).clip(self._low, self._high)
            far_off = self._likelihood(starts) < self.maximum - 8 * root**2
            starts = np.where(far_off[:, None], [brackets[k].point for k in rows], starts)
            targets = centres[rows] + signs[rows] * [brackets[k].distance for k in rows]
            maxima, values, roots = self._penalised(coordinates, owners[rows], targets, widths[rows], starts)
            reached, narrow = signs[rows] * (values - centres[rows]), self._too_narrow(maxima)
            for j, k in enumerate(rows):
                brackets[k].update(maxima.points[j], reached[j], roots[j], too_narrow=narrow[j])
        return [self._opened(x.end or End(x.point, bool(x.outer < math.inf), False)) for x in brackets]

    def _opened(self, end: End) -> End:
        """Without a bound, the search still ends somewhere, which closes no interval."""
        unknowns, point = self._likelihood.unknowns, end.point
        above = (point > self._high - 1e-3) & np.isinf(unknowns.high)
        below = (point < self._low + 1e-3) & np.isinf(unknowns.low)
        if end.closed and (above | below).any():
            (slopes,), _ = self._likelihood.slopes(point[None])
            if (above & (slopes > _PRESSING) | below & (slopes < -_PRESSING)).any():
                return end._replace(closed=False, endless=True)
        return end

    def roots(self, points: Array) -> Array:
        return np.asarray(np.sqrt(2 * np.maximum(self.maximum - self._likelihood(points), 0.0)))

    def curve(self, coordinate: Coordinate, ends: Sequence[Array], count: int) -> tuple[Array, Array]:
        """Points of one profile from a little beyond one end to a little beyond the other, and its values."""
        shares, centre = np.linspace(0, 1.35, count // 2 + 1)[1:, None], self.optimum
        starts = np.vstack(
            [centre + shares[::-1] * (ends[0] - centre), centre, centre + shares * (ends[1] - centre)]
        ).clip(self._low, self._high)
        widths = np.full(len(starts), 0.05 * min(self._directions([coordinate])[1][0], 0.2))
        maxima, _, roots = self._penalised(
            [coordinate], np.zeros(len(starts), dtype=np.int64), coordinate(starts), widths, starts
        )
        return maxima.points, self.maximum - 0.5 * roots**2
