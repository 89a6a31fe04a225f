"""Profile likelihoods by iterated filtering: first how far each reaches, and then points all along it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array, Mask
from kermack.inference.mcmc.stages import Stages
from kermack.inference.smc.bootstrap_filter import FEWEST_EFFECTIVE
from kermack.inference.smc.iterated.adjusted_profile import adjusted_profile
from kermack.inference.smc.iterated.passes import Climb, Effort, climbed, weight
from kermack.inference.smc.iterated.swarm import Scales
from kermack.inference.smc.particle_fit import log_mean_exp

POINTS, ITERATIONS, REPEATS = 18, 24, 6
#: The search for an end takes about this many points, and at most so many.
SCOUTS, _MOST_SCOUTS = 3, 9
#: The first distance that is tried, and that at which a profile that has not fallen is left open.
_FIRST_REACH, _FARTHEST = 0.3, 8.0
#: From this standard error on, the logarithm of a mean of filters is biased downward.
_ROUGH = 0.5


class Profile(NamedTuple):
    """All but the heights are on the scales without bounds."""

    #: Over (point, unknown), and the log-likelihood at each.
    points: Array
    heights: Array
    grid: Array
    smoothed: Array
    drop: float
    noise: float
    #: The ends of the interval. One that the profile does not close is infinite.
    ends: tuple[float, float]
    #: Whether it was followed as far as is needed to tell.
    settled: bool
    #: For each end, whether the filters that close it had collapsed. They are then too low.
    collapsed: tuple[bool, bool] = (False, False)


class _Judged(NamedTuple):
    """Points, their log-likelihoods and the errors of those, and the fewest effective particles at each."""

    points: Array
    heights: Array
    errors: Array
    fewest: Array


def _curve_end(grid: Array, inside: int, outward: int) -> float:
    """Where the smooth curve crosses the cut, after the last place on the grid that is `inside`."""
    beyond = inside + outward
    return float(grid[inside] + grid[beyond]) / 2 if 0 <= beyond < len(grid) else outward * math.inf


def _cliff_end(places: Array, kept: Mask, outward: int) -> float:
    """The first of the places, past all that are kept, at which the profile has fallen out of sight."""
    beyond = np.flatnonzero(kept)[-(outward > 0)] + outward
    return float(places[beyond]) if 0 <= beyond < len(places) else outward * math.inf


def _past_high_points(end: float, places: Array, found: _Judged, cut: float, outward: int) -> float:
    """A point is a lower bound on the profile, so one above the cut is inside whatever the curve does."""
    heights = found.heights
    high = np.flatnonzero((heights - 2 * found.errors > cut) & (outward * (places - end) > 0))
    if not high.size:
        return end
    inner = high[-(outward > 0)]
    if not 0 <= (outer := inner + outward) < len(places):
        return outward * math.inf
    share = (heights[inner] - cut) / (heights[inner] - min(heights[outer], cut))
    return float(places[inner] + share * (places[outer] - places[inner]))


def _is_steady(end: float, places: Array, found: _Judged) -> bool:
    """Whether the points around an end are precise enough to place it."""
    return bool(np.median(found.errors[np.argsort(abs(places - end))[:3]]) < _ROUGH)


def _has_collapsed(end: float, places: Array, found: _Judged, outward: int) -> bool:
    """Whether the filters collapsed at most of the points past an end, which are those that bend the curve
    down. Such a point is too low twice over: its likelihood is, and the others are poorly fitted at it."""
    beyond = outward * (places - end) >= 0
    return bool(beyond.any() and np.median(found.fewest[beyond]) < FEWEST_EFFECTIVE)


class Profiler:
    def __init__(
        self,
        stages: Stages,
        scales: Scales,
        optimum: Array,
        maximum: float,
        steps: Array,
        particles: int,
        deviation: float,
    ) -> None:
        """`steps` are over (iteration, unknown)."""
        self._scales = scales
        self._stages, self._optimum, self._maximum, self._deviation = stages, optimum, maximum, deviation
        self._steps, self._effort = steps[: len(steps) * (len(optimum) > 1)], Effort(particles, REPEATS)

    def _maximised(self, held: Sequence[int], starts: Sequence[Array]) -> _Judged:
        free = np.arange(len(self._optimum))
        climbs = [Climb(x, self._steps * (free != k)) for k, x in zip(held, starts, strict=True)]
        found = climbed(self._stages, climbs, self._effort)
        heights, errors = np.array([log_mean_exp(x) for x in found.repeats]).T
        return _Judged(found.centres, heights, errors, found.fewest)

    def _along(self, k: int, known: Sequence[Array], place: float) -> Array:
        """A start between the points that are known, or beside the last of them."""
        ordered = np.array(sorted(known, key=lambda x: x[k]))
        start = np.array([np.interp(place, ordered[:, k], x) for x in ordered.T])
        start[k] = place
        return start

    def _reaches(self, known: dict[int, list[Array]]) -> dict[tuple[int, int], float]:
        """For each unknown and side, a distance at which the profile is well below the cut, if there is
        one."""
        aim, origin = self._deviation**2 / 2 + 2.0, self._optimum
        tried = {(k, side): _FIRST_REACH for k in known for side in (-1, 1)}
        brackets, found = {x: [0.0, math.inf] for x in tried}, dict[tuple[int, int], float]()
        for _ in range(_MOST_SCOUTS):
            starts = [self._along(k, known[k], origin[k] + side * x) for (k, side), x in tried.items()]
            reached = zip(list(tried.items()), *self._maximised([k for k, _ in tried], starts), strict=True)
            for (key, reach), point, height, error, _ in reached:
                fall, least = self._maximum - height, 0.8 * aim + 2 * min(error, 1.0)
                if fall < 4 * least:
                    known[key[0]].append(point)
                brackets[key][int(fall > least)] = reach
                near, far = brackets[key]
                if least <= fall <= 1.8 * least or near >= _FARTHEST or far < 1.15 * near:
                    found[key] = far
                    del tried[key]
                    continue
                guess = reach * float(np.clip(math.sqrt(1.3 * least / max(fall, 0.01)), 0.1, 4))
                within = 1.05 * near < guess < far / 1.05
                tried[key] = min(
                    guess if within or not 0 < near < far < math.inf else math.sqrt(near * far), _FARTHEST
                )
            if not tried:
                break
        return found | {key: min(brackets[key][1], 2 * x) for key, x in tried.items()}

    def __call__(self, unknowns: Sequence[int]) -> dict[int, Profile]:
        stages, known = self._stages, {k: [self._optimum] for k in unknowns}
        stages.planned = stages.done + weight(
            len(known) * (POINTS + 2 * SCOUTS), len(self._steps), self._effort
        )
        reaches = self._reaches(known)
        return {k: self._widened(k, known[k], [reaches[k, -1], reaches[k, 1]]) for k in unknowns}

    def _widened(self, k: int, known: Sequence[Array], reaches: Sequence[float]) -> Profile:
        """A scout that was badly fitted passes for an end. The profile then does not fall, and goes
        further."""
        while True:
            profile = self._profile(k, known, *reaches)
            further = [
                x if not math.isinf(end) else math.inf if x >= _FARTHEST else 2.5 * x
                for x, end in zip(reaches, profile.ends, strict=True)
            ]
            if further == list(reaches):
                return profile
            known, reaches = list(profile.points), further
            self._stages.planned += weight(POINTS, len(self._steps), self._effort)

    def _axes(self, k: int, points: Array, opened: tuple[bool, bool]) -> list[Array]:
        """Rising functions of the points, in one of which the profile should be smooth. Toward an end where
        it levels out, that is a power of the distance from the end, and not its logarithm."""
        values, sign = self._scales.value(k, points), opened[0] - opened[1]
        if not sign:
            return [points, values]
        end = self._scales.low[k] if opened[0] else self._scales.high[k]
        distances = abs(values - end) if math.isfinite(end) else np.exp(sign * points)
        return [sign * distances**power for power in (0.6, 1.0, 0.3)]

    def _profile(self, k: int, known: Sequence[Array], below: float, above: float) -> Profile:
        origin, opened = self._optimum[k], (below == math.inf, above == math.inf)
        span = origin + np.array([-min(below, _FARTHEST), min(above, _FARTHEST)])
        fine = np.linspace(span[0], span[1], 2001)
        axes = self._axes(k, fine, opened)
        places = np.interp(np.linspace(axes[0][0], axes[0][-1], POINTS), axes[0], fine)
        found = self._maximised([k] * POINTS, [self._along(k, known, x) for x in places])
        points, heights = found.points, found.heights
        # Beyond a cliff, as where the data become impossible, points would only bend the smooth curve.
        floor = heights.max() - 3 * (self._deviation**2 / 2 + 4)
        if (kept := heights > floor).sum() < 6:
            return Profile(
                points, heights, places[:0], places[:0], math.nan, math.nan, (math.nan, math.nan), False
            )
        curves = [
            (adjusted_profile(np.interp(places[kept], fine, x), heights[kept], self._deviation), x)
            for x in axes
        ]
        curve, axis = min(curves, key=lambda x: x[0].noise)
        grid, cut = np.interp(curve.grid, axis, fine), curve.smoothed.max() - curve.drop
        ends, collapsed, settled = [], [], True
        for outward, inside, left_open in zip((-1, 1), curve.inside, opened, strict=True):
            end = _curve_end(grid, inside, outward)
            end = end if math.isfinite(end) else _cliff_end(places, kept, outward)
            ends.append(end := _past_high_points(end, places, found, cut, outward))
            collapsed.append(_has_collapsed(end, places, found, outward))
            settled &= _is_steady(end, places, found) if math.isfinite(end) else left_open
        return Profile(
            points[kept],
            heights[kept],
            grid,
            curve.smoothed,
            curve.drop,
            curve.noise,
            (ends[0], ends[1]),
            settled,
            (collapsed[0], collapsed[1]),
        )
