"""Maximisation within bounds from many points at once, by Fisher scoring with Levenberg-Marquardt damping.

Each round asks for all the points' differences in one batch, and for all their trial steps in another. That
fills the vector lanes, which an optimiser that asks for one value at a time cannot.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, Integers
from kermack.inference.likelihood.ode_likelihood import Heights

#: Heights at points, given which climber each belongs to and whether the curvature is wanted.
Landscape = Callable[[Array, Integers, bool], Heights]

DIFFERENCE = 2e-5
_LONGEST_STEP = 2.5
#: Each trial is a damping, relative to the climber's present one, and a share of the step.
_TRIALS = np.array([(0, 1), (0, 0.5), (0, 1.9), (0.03, 1), (1, 1), (30, 1)])


class Summits(NamedTuple):
    points: Array
    values: Array
    #: Fisher's information over (climber, unknown, unknown).
    information: Array
    converged: NDArray[np.bool_]


def _slopes(
    landscape: Landscape, points: Array, values: Array, climbers: Integers, low: Array, high: Array
) -> tuple[Array, Array]:
    """The gradient and the information, by central differences; one-sided at a bound or beside a failure."""
    count, size = points.shape
    shifts = DIFFERENCE * np.concatenate([np.eye(size), -np.eye(size), np.zeros((1, size))])
    around = (points[:, None] + shifts).clip(low, high)
    found = landscape(around.reshape(-1, size), np.repeat(climbers, len(shifts)), True)
    heights, coordinates = found.values.reshape(count, -1), found.coordinates.reshape(count, len(shifts), -1)
    failed = ~np.isfinite(heights)
    heights = np.where(failed, values[:, None], heights)
    coordinates = np.where(failed[..., None], coordinates[:, -1:], coordinates)
    around = np.where(failed[..., None], points[:, None], around)
    widths = np.einsum("ikk->ik", around[:, :size] - around[:, size:-1])
    widths = np.where(widths > 0, widths, np.inf)
    slopes = (coordinates[:, :size] - coordinates[:, size:-1]) / widths[..., None]
    weights = found.weights.reshape(count, len(shifts), -1)[:, -1:]
    information = np.nan_to_num(slopes * weights, posinf=0, neginf=0) @ np.nan_to_num(
        slopes, posinf=0, neginf=0
    ).transpose(0, 2, 1)
    return (heights[:, :size] - heights[:, size:-1]) / widths, np.nan_to_num(information, posinf=0, neginf=0)


def _trials(
    points: Array, gradient: Array, information: Array, damping: Array, low: Array, high: Array
) -> Array:
    """Points to try, over (climber, trial, unknown). An unknown that would pass a bound goes to it and
    stays."""
    identity, scale = np.eye(points.shape[1]), np.einsum("ikk->ik", information)
    ridges = (damping[:, None] * _TRIALS[:, 0])[..., None] * (
        scale + 1e-3 * scale.mean(axis=1, keepdims=True) + 1e-6
    )[:, None]
    matrices = information[:, None] + (ridges + 1e-13 * scale[:, None] + 1e-9)[..., None] * identity
    points, gradient = points[:, None], gradient[:, None]
    held = np.broadcast_to(
        ((points <= low) & (gradient < 0)) | ((points >= high) & (gradient > 0)), ridges.shape
    )
    steps = np.zeros(ridges.shape)
    for _ in range(2):
        right = np.where(held, steps, gradient)
        steps = np.linalg.solve(np.where(held[..., None], identity, matrices), right[..., None])[..., 0]
        steps /= np.maximum(abs(steps).max(axis=2, keepdims=True) / _LONGEST_STEP, 1.0)
        inside = (points + steps).clip(low, high) - points
        passing = abs(inside - steps) > 1e-12
        if not passing.any():
            break
        held, steps = held | passing, inside
    return np.asarray((points + steps * _TRIALS[:, 1:]).clip(low, high))


def climb(
    landscape: Landscape,
    starts: Array,
    low: Array,
    high: Array,
    tolerance: float = 1e-7,
    rounds: int = 300,
    behind: float = np.inf,
) -> Summits:
    """A climber stops when it gains less than `tolerance`, or cannot catch up with one that is `behind`
    higher."""
    points, (count, size) = starts.clip(low, high), starts.shape
    values = landscape(points, np.arange(count), False).values
    information, damping = np.zeros((count, size, size)), np.full(count, 1e-2)
    climbing, converged = np.flatnonzero(np.isfinite(values)), np.zeros(count, dtype=bool)
    with np.errstate(all="ignore"):
        for done in range(rounds):
            if not climbing.size:
                break
            gradient, information[climbing] = _slopes(
                landscape, points[climbing], values[climbing], climbing, low, high
            )
            trials = np.nan_to_num(
                _trials(
                    points[climbing],
                    np.nan_to_num(gradient),
                    information[climbing],
                    damping[climbing],
                    low,
                    high,
                )
            ).clip(low, high)
            heights = landscape(
                trials.reshape(-1, size), np.repeat(climbing, len(_TRIALS)), False
            ).values.reshape(len(climbing), -1)
            best, rows = heights.argmax(axis=1), np.arange(len(climbing))
            gains = heights[rows, best] - values[climbing]
            promised = np.einsum("ik,ik->i", gradient, trials[:, 0] - points[climbing])
            rising = gains > 0
            points[climbing[rising]], values[climbing[rising]] = (
                trials[rows, best][rising],
                heights[rows, best][rising],
            )
            damping[climbing] = (
                damping[climbing] * np.where(rising, _TRIALS[best, 0].clip(0.2, 10), 500.0)
            ).clip(1e-12, None)
            small = tolerance + 1e-13 * abs(values[climbing])
            arrived = (gains < small) & ((abs(promised) < 10 * small) | (damping[climbing] > 1e6) | rising)
            converged[climbing[arrived]] = True
            hopeless = rising & (done > 5) & (values[climbing] + behind + 200 * gains < values.max())
            climbing = climbing[~arrived & ~hopeless]
    return Summits(points, values, information, converged)
