"""The search for the maximum from many starts, in batches that a cluster can share."""

import functools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.experiments.execution.checkpoints import Checkpoint, Parts
from kermack.experiments.execution.executor import digest, identity, in_batches
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.ode_likelihood import Surface
from kermack.inference.mle.fisher_scoring import Summits
from kermack.inference.mle.maximum_likelihood import starting_points, summits_from
from kermack.model.model import Model

#: Starts in a batch. They climb side by side in the lanes, and one that falls far behind the rest gives up.
_TOGETHER = 12


class _Climbs:
    def __init__(self, surface: Surface, points: Array) -> None:
        self._surface, self._points = surface, points

    @classmethod
    def afresh(
        cls, model: Model, series: Sequence[Series], options: Mapping[str, Any], points: Array
    ) -> "_Climbs":
        return cls(Surface(model, series, options, 1), points)

    def __call__(self, number: int, _threads: int | None) -> Parts:
        return summits_from(self._surface, self._points[number * _TOGETHER :][:_TOGETHER])._asdict()


def search(
    surface: Surface,
    options: Mapping[str, Any],
    *,
    starts: int,
    seed: int,
    client: Any,
    folder: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Summits:
    points, series = starting_points(surface, starts, seed), surface.series
    checkpoint = None if folder is None else Checkpoint(folder)
    if checkpoint is not None:
        data = digest(*(array for x in series for array in (x.times, x.values, x.since)))
        checkpoint.claim({**identity(surface.model), "data": data, "starts": starts, "seed": seed, **options})
    make = functools.partial(_Climbs.afresh, surface.model, series, options, points)
    places = {"threads": None, "client": client, "checkpoint": checkpoint, "progress": progress}
    batches = list(in_batches(_Climbs(surface, points), make, math.ceil(starts / _TOGETHER), **places))
    return Summits(*(np.concatenate([parts[name] for parts in batches]) for name in Summits._fields))
