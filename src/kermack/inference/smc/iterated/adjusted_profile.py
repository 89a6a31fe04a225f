"""An interval from a profile whose points have Monte Carlo error.

See Ionides, Bretó, Park, Smith and King (2017), "Monte Carlo profile confidence intervals for dynamic
systems".
"""

import math
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array

#: Each local quadratic is fitted to this share of the points.
_SPAN = 0.75


class Adjusted(NamedTuple):
    grid: Array
    smoothed: Array
    #: How far below its top the smoothed profile is cut. Monte Carlo error adds to it.
    drop: float
    #: The scatter of the points around it.
    noise: float

    @property
    def inside(self) -> tuple[int, int]:
        """The first and the last place of the grid that are in the interval."""
        first, last = np.flatnonzero(self.smoothed >= self.smoothed.max() - self.drop)[[0, -1]].tolist()
        return first, last


def _quadratic(x: Array, y: Array, at: float) -> tuple[Array, Array]:
    """The coefficients of a local quadratic in x - at, with tricube weights, and their covariance."""
    distances = abs(x - at)
    reach = 1.001 * np.sort(distances)[max(math.ceil(_SPAN * len(x)), 6) - 1]
    weights = (1 - np.minimum(distances / reach, 1) ** 3) ** 3
    design = np.vander((x - at) / reach, 3, increasing=True)
    solver = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    residuals = np.eye(len(x)) - design @ solver
    variance = weights @ (residuals @ y) ** 2 / (weights @ (residuals**2).sum(axis=1))
    solver /= reach ** np.arange(3)[:, None]
    return solver @ y, variance * solver @ solver.T


def adjusted_profile(x: Array, y: Array, deviation: float) -> Adjusted:
    """From at least six points. `deviation` is the normal quantile of the level, such as 1.96."""
    grid = np.linspace(x.min(), x.max(), 401)
    smoothed = np.array([_quadratic(x, y, at)[0][0] for at in grid])
    top = int(smoothed.argmax())
    (_, slope, bend), covariance = _quadratic(x, y, grid[top])
    if bend < 0 and 0 < top < len(grid) - 1:
        gradient = np.array([0, -1 / (2 * bend), slope / (2 * bend**2)])  # of the quadratic's peak
        added = deviation**2 * -bend * float(gradient @ covariance @ gradient)
    else:
        added = math.inf
    # On a bound or a plateau there is no peak to be unsure of, and what counts is the error of the height.
    added = min(added, deviation * math.sqrt(2 * covariance[0, 0]) + deviation**2 * covariance[0, 0])
    noise = float(np.sqrt(np.mean((y - np.interp(x, grid, smoothed)) ** 2)))
    return Adjusted(grid, smoothed, deviation**2 / 2 + added, noise)
