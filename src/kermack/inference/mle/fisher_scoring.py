"""Maximisation within bounds from many points at once, by Fisher scoring with Levenberg-Marquardt damping.

Each round asks for all the points' differences in one batch, and for all their trial steps in another. That
fills the vector lanes, which an optimiser that asks for one value at a time cannot. See Osborne (1992),
"Fisher's method of scoring", and Marquardt (1963), "An algorithm for least-squares estimation of nonlinear
parameters".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, Integers
from kermack.inference.likelihood.information import reach_of

#: Functions of points and of the search that each belongs to: the value, and the gradient with the
#: information.
Values = Callable[[Array, Integers], Array]
Slopes = Callable[[Array, Integers], tuple[Array, Array]]

#: No value changes by more than a factor of about 12 in one step.
_LONGEST_STEP = 2.5
#: When no trial gains, the damping grows by enough to pass all those just tried.
_RETREAT = 500.0
#: A search gives up if this many more rounds at its present gain would leave it behind.
_ROUNDS_TO_CATCH_UP = 200
#: Each trial is a damping, relative to the search's present one, and a share of the step.
_TRIALS = np.array([(0, 1), (0, 0.5), (0, 1.9), (0.03, 1), (1, 1), (30, 1)])


class Maxima(NamedTuple):
    """Where each search ended."""

    points: Array
    values: Array
    #: Fisher's information over (search, unknown, unknown).
    information: Array
    converged: NDArray[np.bool_]


def _trials(
    points: Array, gradient: Array, information: Array, damping: Array, low: Array, high: Array
) -> Array:
    """Points to try, over (search, trial, unknown). An unknown that would pass a bound goes to it and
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
        steps /= np.maximum(
            (abs(steps) / reach_of(points, high)).max(axis=2, keepdims=True) / _LONGEST_STEP, 1.0
        )
        inside = (points + steps).clip(low, high) - points
        passing = abs(inside - steps) > 1e-12
        if not passing.any():
            break
        held, steps = held | passing, inside
    return np.asarray((points + steps * _TRIALS[:, 1:]).clip(low, high))


def maximize(
    objective: Values,
    slopes: Slopes,
    starts: Array,
    low: Array,
    high: Array,
    tolerance: float = 1e-7,
    rounds: int = 300,
    behind: float = np.inf,
) -> Maxima:
    """A search stops when it gains less than `tolerance`, or cannot catch up with one that is `behind`
    higher."""
    points, (count, size) = starts.clip(low, high), starts.shape
    values = objective(points, np.arange(count))
    information, damping = np.zeros((count, size, size)), np.full(count, 1e-2)
    active, converged = np.flatnonzero(np.isfinite(values)), np.zeros(count, dtype=bool)
    with np.errstate(all="ignore"):
        for done in range(rounds):
            if not active.size:
                break
            gradient, information[active] = slopes(points[active], active)
            trials = np.nan_to_num(
                _trials(
                    points[active],
                    np.nan_to_num(gradient),
                    information[active],
                    damping[active],
                    low,
                    high,
                )
            ).clip(low, high)
            objectives = objective(trials.reshape(-1, size), np.repeat(active, len(_TRIALS))).reshape(
                len(active), -1
            )
            best, rows = objectives.argmax(axis=1), np.arange(len(active))
            gains = objectives[rows, best] - values[active]
            promised = np.einsum("ik,ik->i", gradient, trials[:, 0] - points[active])
            rising = gains > 0
            points[active[rising]], values[active[rising]] = (
                trials[rows, best][rising],
                objectives[rows, best][rising],
            )
            damping[active] = (
                damping[active] * np.where(rising, _TRIALS[best, 0].clip(0.2, 10), _RETREAT)
            ).clip(1e-12, None)
            small = tolerance + 1e-13 * abs(values[active])
            arrived = (gains < small) & ((abs(promised) < 10 * small) | (damping[active] > 1e6) | rising)
            converged[active[arrived]] = True
            hopeless = (
                rising & (done > 5) & (values[active] + behind + _ROUNDS_TO_CATCH_UP * gains < values.max())
            )
            active = active[~arrived & ~hopeless]
    return Maxima(points, values, information, converged)
