"""The search for the maximum from many starts, in batches that a cluster can share."""

import functools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.experiments.execution.checkpoints import Checkpoint, Parts
from kermack.experiments.execution.executor import digest, identity, in_batches
from kermack.inference.data.observed import Observed, Series
from kermack.inference.likelihood.ode_likelihood import LogLikelihood, exact_terms
from kermack.inference.mle.fisher_scoring import Maxima, maximize
from kermack.model.model import Model

#: Starts in a batch. Their searches run side by side in the lanes, and one that falls far behind the rest
#: gives up.
_TOGETHER = 12
#: Each start is the best of this many points.
_SCREENED = 24


def starting_points(likelihood: LogLikelihood, starts: int, seed: int) -> Array:
    """The model's own values, and the most likely of many points within the bounds."""
    unknowns = likelihood.unknowns
    points = unknowns.spread(_SCREENED * starts, np.random.default_rng(seed))
    # The best of each group, and not of all, so that the starts stay spread out.
    best = likelihood(points).values.reshape(starts, -1).argmax(axis=1) + _SCREENED * np.arange(starts)
    return np.vstack([unknowns.first, points[best[: starts - 1]]])


def maxima_from(likelihood: LogLikelihood, points: Array) -> Maxima:
    unknowns = likelihood.unknowns
    return maximize(
        lambda rows, _, curvature: likelihood(rows, curvature=curvature),
        points,
        unknowns.lowest,
        unknowns.highest,
        behind=10.0,
    )


class _Batches:
    def __init__(self, likelihood: LogLikelihood, points: Array) -> None:
        self._likelihood, self._points = likelihood, points

    @classmethod
    def afresh(
        cls, model: Model, series: Sequence[Series], options: Mapping[str, Any], points: Array
    ) -> "_Batches":
        return cls(LogLikelihood(model, series, options, 1), points)

    def __call__(self, number: int, _threads: int | None) -> Parts:
        return maxima_from(self._likelihood, self._points[number * _TOGETHER :][:_TOGETHER])._asdict()


def search(
    likelihood: LogLikelihood,
    options: Mapping[str, Any],
    *,
    starts: int,
    seed: int,
    client: Any,
    folder: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Maxima:
    points, series = starting_points(likelihood, starts, seed), likelihood.series
    checkpoint = None if folder is None else Checkpoint(folder)
    if checkpoint is not None:
        data = digest(*(array for x in series for array in (x.times, x.values, x.since, *x.columns.values())))
        checkpoint.claim(
            {**identity(likelihood.model), "data": data, "starts": starts, "seed": seed, **options}
        )
    make = functools.partial(_Batches.afresh, likelihood.model, series, options, points)
    places = {"threads": None, "client": client, "checkpoint": checkpoint, "progress": progress}
    batches = list(in_batches(_Batches(likelihood, points), make, math.ceil(starts / _TOGETHER), **places))
    return Maxima(*(np.concatenate([parts[name] for parts in batches]) for name in Maxima._fields))


def require_possible(likelihood: LogLikelihood, maxima: Maxima, options: Mapping[str, Any]) -> None:
    if not np.isfinite(maxima.values).any():
        first = dict(
            zip(
                likelihood.unknowns.names,
                likelihood.unknowns.values(likelihood.unknowns.first).tolist(),
                strict=True,
            )
        )
        exact_terms(likelihood.model.with_values(first), likelihood.series, options)
        raise KermackError(
            "the data are impossible at every start that was tried. Check the bounds and the starting values."
        )


def without_impossible(likelihood: LogLikelihood, observed: Observed, maxima: Maxima) -> Observed:
    """The data less any value that no start and no maximum could give, such as a death at the very start."""
    best = maxima.points[[maxima.values.argmax()]]
    if not any(x.any() for x in likelihood.impossible(best)):
        return observed
    tried = np.vstack([maxima.points, likelihood.unknowns.spread(12 * _SCREENED, np.random.default_rng(0))])
    pairs = list(zip(observed.series, likelihood.impossible(tried), strict=False))  # no target is left out
    if whole := next((series.name for series, dropped in pairs if dropped.all()), None):
        raise KermackError(
            f"no value of {whole} is possible at any values that were tried. Check its 'observe'."
        )
    reason = "it is impossible under the model at all the values tried"
    remedy = "Correct the data, or the model's start, or let the observations scatter more."
    left_out = [x for series, dropped in pairs for x in series.leave_out(dropped, reason, remedy)]
    kept = tuple(series.without(dropped) for series, dropped in pairs)
    return replace(observed, series=kept, left_out=(*observed.left_out, *left_out))
