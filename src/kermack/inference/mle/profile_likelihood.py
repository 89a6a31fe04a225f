"""Profile likelihoods of the unknowns, and of any quantity that follows from them.

A point of a profile is the top of the log-likelihood plus a spring that pulls the quantity towards a target.
There the two gradients are parallel, so the point lies on the profile exactly, at the value that it reached.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, Integers
from kermack.inference.likelihood.ode_likelihood import Heights, Surface
from kermack.inference.mle.fisher_scoring import DIFFERENCE, Summits, climb

#: A function of rows of points, on a scale on which 1 is a large change.
Gauge = Callable[[Array], Array]

_MOST_ROUNDS = 30
#: On a gauge's scale: a quantity that can move this far is not held in at all.
_ENDLESS = 40.0
#: The share of the way to its end for which a profile must be flat to count as a ridge.
_FLAT = 0.25


class End(NamedTuple):
    """One end of an interval."""

    point: Array
    #: False if the likelihood never fell far enough: the interval runs to a bound, or without end.
    closed: bool
    #: False if the search for it ran out of rounds.
    settled: bool = True


def levels_out(places: Array, end: Array, falls: Array) -> bool:
    """Whether a profile is flat for much of the way from the top to a closed end.

    `places` are distances from the top of points known to lie on or under the profile, and `falls` their root
    deviances as shares of that at the end. On a parabola the two shares are equal. A point far beyond that
    shows a ridge, which ends only where another unknown meets its bound (Raue and others, 2009,
    Bioinformatics 25). Each column is a scale, and all must agree, as a skewed profile is flat on one.
    """
    with np.errstate(all="ignore"):
        return bool((((places / end).min(axis=1) > falls + _FLAT) & (falls < 1)).any())


class Profiler:
    def __init__(self, surface: Surface, top: Array, height: float, information: Array) -> None:
        self._surface, self.top, self.height = surface, top, height
        self._low, self._high = surface.unknowns.lowest, surface.unknowns.highest
        self._covariance = np.linalg.inv(
            information + (1e-13 * np.diag(information) + 0.25) * np.eye(len(top))
        )
        self._curvature = float(np.diag(information).max())
        #: The highest point that any profile has met.
        self.best: tuple[float, Array] = height, top

    def _directions(self, gauges: Sequence[Gauge]) -> tuple[Array, Array, Array]:
        """For each gauge: its value at the top, its standard error, and the move of the point for each
        unit of it."""
        shifts = np.where(self.top + 1e-5 <= self._high, 1e-5, -1e-5)
        values = np.array([gauge(np.vstack([self.top, self.top + np.diag(shifts)])) for gauge in gauges])
        slopes = np.nan_to_num((values[:, 1:] - values[:, :1]) / shifts, posinf=0, neginf=0)
        moves = slopes @ self._covariance
        variances = np.maximum((moves * slopes).sum(axis=1), 1e-30)
        return values[:, 0], np.sqrt(variances), moves / variances[:, None]

    def _pulled(
        self, gauges: Sequence[Gauge], owners: Integers, targets: Array, springs: Array, starts: Array
    ) -> tuple[Summits, Array, Array]:
        """Climber k pulls gauge `owners[k]`. Gives the summits, their gauges' values, and their signless
        root deviances."""

        def read(points: Array, climbers: Integers) -> Array:
            values = np.empty(len(points))
            for k in np.unique(owners[climbers]):
                values[owners[climbers] == k] = gauges[k](points[owners[climbers] == k])
            return values

        def landscape(points: Array, climbers: Integers, curvature: bool) -> Heights:
            found, values = self._surface(points, curvature=curvature), read(points, climbers)
            heights = np.nan_to_num(
                found.values - 0.5 * ((values - targets[climbers]) / springs[climbers]) ** 2,
                nan=-np.inf,
                neginf=-np.inf,
            )
            return Heights(
                heights,
                np.column_stack([found.coordinates, values]),
                np.column_stack([found.weights, springs[climbers] ** -2.0]),
            )

        with np.errstate(all="ignore"):
            summits = climb(landscape, starts, self._low, self._high, tolerance=2e-5, rounds=60)
            values = read(summits.points, np.arange(len(owners)))
            heights = np.nan_to_num(
                summits.values + 0.5 * ((values - targets) / springs) ** 2, nan=-np.inf, neginf=-np.inf
            )
        if heights.max() > self.best[0]:
            self.best = float(heights.max()), summits.points[heights.argmax()]
        return summits, values, np.sqrt(2 * np.maximum(self.height - heights, 0.0))

    def _too_narrow(self, summits: Summits) -> NDArray[np.bool_]:
        """Where a ridge has narrowed to less than the step of the finite differences, as that of a product
        does when one factor nears 0. The optimiser falls off it there, which must not be taken for its
        end."""
        inside = (summits.points > self._low) & (summits.points < self._high)
        curvature = np.where(inside, np.einsum("ikk->ik", summits.information), 0.0).max(axis=1)
        return np.asarray(curvature > max(DIFFERENCE**-2, 10 * self._curvature))

    def ends(self, gauges: Sequence[Gauge], owners: Integers, signs: Array, deviation: float) -> list[End]:
        """For each owner and sign, how far that gauge can go until the root of the deviance is
        `deviation`."""
        centres, errors, moves = (x[owners] for x in self._directions(gauges))
        springs = 0.3 * np.minimum(errors, 0.2)
        # Distances of targets from the centre, with the root deviances there: the last inside, and the
        # nearest outside.
        inner, outer = np.zeros((len(owners), 2)), np.full((len(owners), 2), np.inf)
        points, reached, distances = (
            np.tile(self.top, (len(owners), 1)),
            np.zeros(len(owners)),
            np.minimum(1.09 * deviation * errors, 1.0),
        )
        found: dict[int, End] = {}
        for _ in range(_MOST_ROUNDS):
            rows = np.array([k for k in range(len(owners)) if k not in found], dtype=np.int64)
            if not rows.size:
                break
            # The way from the top so far is the best guess at the way on.
            stretch = np.where(inner[rows, 0] > 0, distances[rows] / np.maximum(inner[rows, 0], 1e-300), 0.0)[
                :, None
            ]
            guesses = np.where(
                stretch > 0,
                (points[rows] - self.top) * stretch,
                moves[rows] * (signs * distances / 1.09)[rows, None],
            )
            starts = (self.top + guesses).clip(self._low, self._high)
            worse = self._surface(starts).values < self.height - 8 * deviation**2
            starts[worse] = points[rows][worse]
            summits, values, roots = self._pulled(
                gauges, owners[rows], (centres + signs * distances)[rows], springs[rows], starts
            )
            narrow = self._too_narrow(summits)
            for j, k in enumerate(rows.tolist()):
                point, root = summits.points[j], roots[j]
                distance, advance = distances[k], signs[k] * (values[j] - centres[k])
                if narrow[j] and reached[k] > 1 and inner[k, 1] < _FLAT * deviation:
                    found[k] = End(points[k].copy(), False)
                elif abs(root - deviation) < 2e-3 or outer[k, 0] - inner[k, 0] < 1e-6 * distance:
                    found[k] = End(point if np.isfinite(root) else points[k].copy(), True)
                elif root > deviation:
                    outer[k] = distance, root
                elif (
                    outer[k, 0] == np.inf
                    and distance - advance > 12 * springs[k]
                    and advance - reached[k] < 0.02 * (distance - inner[k, 0])
                    and root - inner[k, 1] < 0.02 * deviation
                ) or advance > _ENDLESS:
                    found[k] = End(point, False)
                else:
                    slope = (root - inner[k, 1]) / (distance - inner[k, 0])
                    inner[k], points[k], reached[k] = (distance, root), point, advance
                    distances[k] = distance + min((deviation - root) / max(slope, 1e-9), 2 * distance, 2.5)
                if np.isfinite(outer[k, 0]):
                    share = (deviation - inner[k, 1]) / (outer[k, 1] - inner[k, 1])
                    distances[k] = inner[k, 0] + (outer[k, 0] - inner[k, 0]) * (
                        np.clip(share, 0.02, 0.98) if outer[k, 1] < 2 * deviation else 0.4
                    )
        return [
            found.get(k) or End(points[k], bool(np.isfinite(outer[k, 0])), False) for k in range(len(owners))
        ]

    def roots(self, points: Array) -> Array:
        """The root of the deviance at each point."""
        return np.asarray(np.sqrt(2 * np.maximum(self.height - self._surface(points).values, 0.0)))

    def curve(self, gauge: Gauge, ends: Sequence[Array], count: int) -> tuple[Array, Array]:
        """Points of one profile from a little beyond one end to a little beyond the other, and their
        heights."""
        shares = np.linspace(0, 1.35, count // 2 + 1)[1:, None]
        starts = np.vstack(
            [
                self.top + shares[::-1] * (ends[0] - self.top),
                self.top,
                self.top + shares * (ends[1] - self.top),
            ]
        ).clip(self._low, self._high)
        springs = np.full(len(starts), 0.05 * min(self._directions([gauge])[1][0], 0.2))
        summits, _, roots = self._pulled(
            [gauge], np.zeros(len(starts), dtype=np.int64), gauge(starts), springs, starts
        )
        return summits.points, self.height - 0.5 * roots**2
