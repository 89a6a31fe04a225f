"""The gradient and Fisher's information at many points, from one batch of differences."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array

#: The step of the finite differences. It balances their truncation against the error of the solver.
DIFFERENCE = 2e-5
#: The most numbers in one batch.
_MOST_NUMBERS = 20_000_000


class Evaluation(NamedTuple):
    #: -inf where a point is impossible.
    values: Array
    #: Over (point, k): quantities in which the curvature is close to diagonal, and its diagonal.
    coordinates: Array
    weights: Array


def reach_of(points: Array, high: Array) -> Array:
    """The size of a large step. On a scale without bounds it grows with the distance already come."""
    return np.where(np.isinf(high), np.maximum(abs(points) / 2, 1.0), 1.0)


def differenced(
    evaluate: Callable[[Array], Evaluation], points: Array, low: Array, high: Array, *, central: bool = True
) -> tuple[Array, Array]:
    """`evaluate` gets the rows for each point together. Differences are one-sided at a bound or beside a
    failure; and if not `central`, which is enough for the information alone."""
    count, size = points.shape
    steps = DIFFERENCE * reach_of(points, high)
    steps = steps if central else np.where(points + steps <= high, steps, -steps)
    signs = np.concatenate([np.eye(size), *([-np.eye(size)] * central), np.zeros((1, size))])
    around = (points[:, None] + signs * steps[:, None]).clip(low, high)
    found = evaluate(around.reshape(-1, size))
    values, coordinates = found.values.reshape(count, -1), found.coordinates.reshape(count, len(signs), -1)
    if (failed := ~np.isfinite(values)).any():
        values = np.where(failed, values[:, -1:], values)
        coordinates = np.where(failed[..., None], coordinates[:, -1:], coordinates)
        around = np.where(failed[..., None], points[:, None], around)
    other = slice(size, -1) if central else slice(-1, None)
    widths = np.einsum("ikk->ik", around[:, :size] - around[:, other])
    widths = np.where(widths != 0, widths, np.inf)
    slopes = _finite((coordinates[:, :size] - coordinates[:, other]) / widths[..., None])
    weighted = _finite(slopes * found.weights.reshape(count, len(signs), -1)[:, -1:])
    return (values[:, :size] - values[:, other]) / widths, _finite(weighted @ slopes.transpose(0, 2, 1))


def in_parts(
    slopes: Callable[[Array], tuple[Array, Array]], points: Array, terms: int
) -> tuple[Array, Array]:
    """So many points at a time that their differences over this many terms fit in memory."""
    step = 1 + _MOST_NUMBERS // (8 * terms * points.shape[1])
    gradients, informations = zip(
        *(slopes(points[k : k + step]) for k in range(0, len(points), step)), strict=True
    )
    return np.concatenate(gradients), np.concatenate(informations)


def _finite(array: Array) -> Array:
    return array if np.isfinite(array.sum()) else np.nan_to_num(array, posinf=0, neginf=0, copy=False)
