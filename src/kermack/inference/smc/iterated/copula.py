"""Joint draws of unknowns whose margins are their profile likelihoods."""

from collections.abc import Callable, Sequence

import numpy as np

from kermack.arrays import Array
from kermack.inference.smc.iterated.profiles import Profile
from kermack.inference.smc.iterated.swarm import Scales
from kermack.inference.uncertainty import GaussianCopula, Margin

#: Filters for each coefficient of the quadratic, and at least so many in all.
_FILTERS_EACH, _FEWEST_FILTERS = 12, 300


def _scores(profile: Profile, deviation: float) -> Array:
    """Rising normal scores on the grid, which reach `deviation` at the ends of the interval."""
    top = int(profile.smoothed.argmax())
    roots = deviation * np.sqrt((profile.smoothed[top] - profile.smoothed) / profile.drop)
    below, above = np.maximum.accumulate(roots[top::-1]), np.maximum.accumulate(roots[top:])
    return np.concatenate([-below[:0:-1], above])


def _root(covariance: Array, least: float) -> Array:
    """Of the correlation matrix, with no eigenvalue below `least`."""
    sizes, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(sizes.clip(least))
    return np.asarray(root / np.linalg.norm(root, axis=1)[:, None])


class Copula:
    """Each unknown's normal score is the signed root of its profile, and the scores are jointly normal.

    Along a profile the other scores move by their correlations with it. That is too rough where they are near
    1, so a quadratic in the scores is then fitted to log-likelihoods all around the maximum.
    """

    def __init__(
        self,
        profiles: Sequence[Profile],
        deviation: float,
        judge: Callable[[Array], Array],
        random: np.random.Generator,
    ) -> None:
        """`judge` estimates the log-likelihood at each of some points."""
        self._grids, self._scores = [x.grid for x in profiles], [_scores(x, deviation) for x in profiles]
        size, slopes = len(profiles), np.eye(len(profiles))
        for k, profile in enumerate(profiles):
            along = self._scored(profile.points)
            if (square := (own := along[:, k] - along[:, k].mean()) @ own) > 0:
                slopes[k] = own @ along / square
        self._root = _root(((slopes + slopes.T) / 2).clip(-1, 1), 0.05)
        #: Whether the quadratic has a maximum, and so gave the correlations.
        self.fitted = size == 1
        if self.fitted:
            return
        rows, columns = np.triu_indices(size)
        points = self.sample(max(_FEWEST_FILTERS, _FILTERS_EACH * len(rows)), random)
        heights, z = judge(points), self._scored(points)
        kept = np.isfinite(heights)
        design = np.column_stack([np.ones(len(z)), z, z[:, rows] * z[:, columns]])
        half = np.zeros((size, size))
        half[rows, columns] = np.linalg.lstsq(design[kept], heights[kept], rcond=None)[0][size + 1 :]
        precision = -(half + half.T)
        self.fitted = bool(kept.mean() > 0.5 and np.linalg.eigvalsh(precision).min() > 0)
        if self.fitted:
            self._root = _root(np.linalg.inv(precision), 0.0)

    def _scored(self, points: Array) -> Array:
        return np.transpose(list(map(np.interp, points.T, self._grids, self._scores)))

    def of_values(self, scales: Scales) -> GaussianCopula:
        margins = map(Margin, self._scores, self._grids, scales.low, scales.high, scales.units)
        return GaussianCopula(self._root, tuple(margins))

    def sample(self, count: int, random: np.random.Generator) -> Array:
        """Over (draw, unknown), on the scales without bounds."""
        normal = self._root @ random.standard_normal((len(self._grids), count))
        return np.transpose(list(map(np.interp, normal, self._scores, self._grids)))
