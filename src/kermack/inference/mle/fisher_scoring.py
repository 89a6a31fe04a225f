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
from kermack.inference.likelihood.ode_likelihood import Evaluation

#: The function to maximise: of points, the search that each belongs to, and whether the curvature is wanted.
Objective = Callable[[Array, Integers, bool], Evaluation]

#: The step of the finite differences. It balances their truncation against the error of the solver.
DIFFERENCE = 2e-5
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


def _slopes(
    objective: Objective, points: Array, values: Array, searches: Integers, low: Array, high: Array
) -> tuple[Array, Array]:
    """The gradient and the information, by central differences; one-sided at a bound or beside a failure."""
    count, size = points.shape
    shifts = DIFFERENCE * np.concatenate([np.eye(size), -np.eye(size), np.zeros((1, size))])
    around = (points[:, None] + shifts).clip(low, high)
    found = objective(around.reshape(-1, size), np.repeat(searches, len(shifts)), True)
    objectives, coordinates = (
        found.values.reshape(count, -1),
        found.coordinates.reshape(count, len(shifts), -1),
    )
    failed = ~np.isfinite(objectives)
    objectives = np.where(failed, values[:, None], objectives)
    coordinates = np.where(failed[..., None], coordinates[:, -1:], coordinates)
    around = np.where(failed[..., None], points[:, None], around)
    widths = np.einsum("ikk->ik", around[:, :size] - around[:, size:-1])
    widths = np.where(widths > 0, widths, np.inf)
    slopes = (coordinates[:, :size] - coordinates[:, size:-1]) / widths[..., None]
    weights = found.weights.reshape(count, len(shifts), -1)[:, -1:]
    information = np.nan_to_num(slopes * weights, posinf=0, neginf=0) @ np.nan_to_num(
        slopes, posinf=0, neginf=0
    ).transpose(0, 2, 1)
    return (objectives[:, :size] - objectives[:, size:-1]) / widths, np.nan_to_num(
        information, posinf=0, neginf=0
    )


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
        steps /= np.maximum(abs(steps).max(axis=2, keepdims=True) / _LONGEST_STEP, 1.0)
        inside = (points + steps).clip(low, high) - points
        passing = abs(inside - steps) > 1e-12
        if not passing.any():
            break
        held, steps = held | passing, inside
    return np.asarray((points + steps * _TRIALS[:, 1:]).clip(low, high))


def maximize(
    objective: Objective,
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
    values = objective(points, np.arange(count), False).values
    information, damping = np.zeros((count, size, size)), np.full(count, 1e-2)
    active, converged = np.flatnonzero(np.isfinite(values)), np.zeros(count, dtype=bool)
    with np.errstate(all="ignore"):
        for done in range(rounds):
            if not active.size:
                break
            gradient, information[active] = _slopes(
                objective, points[active], values[active], active, low, high
            )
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
            objectives = objective(
                trials.reshape(-1, size), np.repeat(active, len(_TRIALS)), False
            ).values.reshape(len(active), -1)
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
