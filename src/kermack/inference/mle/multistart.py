"""The search for the maximum from many starts, in batches that a cluster can share."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.experiments.execution.checkpoints import Checkpoint, Parts
from kermack.experiments.execution.executor import in_batches
from kermack.inference.checkpoint import Folder, claimed_for
from kermack.inference.data.observed import Observed, Series
from kermack.inference.likelihood.ode_likelihood import LogLikelihood, exact_terms
from kermack.inference.mle.exchanges import exchanged
from kermack.inference.mle.fisher_scoring import Maxima, maximize
from kermack.inference.parameters import EstimatedParameters
from kermack.inference.priors.coordinates import Coordinates
from kermack.inference.priors.latent import is_draw
from kermack.model.model import Model

#: Starts in a batch. Their searches run side by side in the lanes, and one that falls far behind the rest
#: gives up.
_TOGETHER = 12
#: Each start is the best of this many points.
_SCREENED = 24
#: A change that gains this much leads to another maximum. A value on its bound is this far out.
_GAIN, _FAR = 0.5, 30.0


class Objective(Protocol):
    """A function of points, to be maximised within bounds. It can be pickled."""

    model: Model
    series: Sequence[Series]
    options: Mapping[str, Any]
    bounds: tuple[Array, Array]

    @property
    def unknowns(self) -> EstimatedParameters | Coordinates: ...

    def __call__(self, points: Array) -> Array: ...

    def slopes(self, points: Array) -> tuple[Array, Array]:
        """The gradient, and a curvature that is never negative."""


def starting_points(objective: Objective, starts: int, seed: int) -> Array:
    """The model's own values, and the most likely of many points within the bounds."""
    unknowns = objective.unknowns
    points = unknowns.spread(_SCREENED * starts, np.random.default_rng(seed), _SCREENED)
    # The best of each group, and not of all, so that the starts stay spread out.
    best = objective(points).reshape(starts, -1).argmax(axis=1) + _SCREENED * np.arange(starts)
    return np.vstack([unknowns.first, points[best[: starts - 1]]])


def maxima_from(objective: Objective, points: Array) -> Maxima:
    return maximize(
        lambda rows, _: objective(rows),
        lambda rows, _: objective.slopes(rows),
        points,
        *objective.bounds,
        behind=10.0,
    )


class _Batches:
    def __init__(self, objective: Objective, points: Array) -> None:
        self._objective, self._points = objective, points

    def __call__(self, number: int, _threads: int | None) -> Parts:
        return maxima_from(self._objective, self._points[number * _TOGETHER :][:_TOGETHER])._asdict()


def claimed(
    objective: Objective, folder: Folder, starts: int, seed: int, *part: str, **more: Any
) -> Checkpoint | None:
    settings = {"starts": starts, "seed": seed, **objective.options, **more}
    return claimed_for(objective.model, objective.series, folder, *part, **settings)


def search(
    objective: Objective,
    *,
    starts: int,
    seed: int,
    client: Any,
    checkpoint: Checkpoint | None,
    progress: bool | None,
) -> Maxima:
    make = functools.partial(_Batches, objective, starting_points(objective, starts, seed))
    places = {"threads": None, "client": client, "checkpoint": checkpoint, "progress": progress}
    batches = list(in_batches(make(), make, math.ceil(starts / _TOGETHER), **places))
    maxima = _joined(batches)
    random = np.random.default_rng([seed, 4])
    # Each round gains at least `_GAIN`, so they end.
    while np.isfinite(maxima.values).any() and (better := _recombined(objective, maxima, random)) is not None:
        maxima = _joined([maxima._asdict(), maxima_from(objective, better[None])._asdict()])
    return with_exchanges(objective, maxima, random)


def _points(objective: Objective, values: Array) -> Array:
    return np.nan_to_num(objective.unknowns.points(values), posinf=_FAR, neginf=-_FAR).clip(*objective.bounds)


def with_exchanges(objective: Objective, maxima: Maxima, random: np.random.Generator) -> Maxima:
    """With the other maxima that one batch finds, from the best with the rates of two stages exchanged."""
    unknowns, top = objective.unknowns, -np.inf
    box = unknowns.box if isinstance(unknowns, Coordinates) else unknowns
    while maxima.values.max() > top + _GAIN:
        top, best = maxima.values.max(), maxima.points[maxima.values.argmax()]
        if not len(values := exchanged(objective.model, box, unknowns.values(best), random)):
            break
        points = _points(objective, values)
        # The best goes along, so that searches far behind it give up.
        ends = maxima_from(objective, np.vstack([best, points[np.argsort(-objective(points))[:_TOGETHER]]]))
        gaps = ends.points - best
        other = np.einsum("ij,ijk,ik->i", gaps, ends.information, gaps) > 1
        other |= ends.values > top + _GAIN
        maxima = _joined([maxima._asdict(), {name: x[other] for name, x in ends._asdict().items()}])
    return maxima


def _joined(batches: Sequence[Parts]) -> Maxima:
    return Maxima(*(np.concatenate([parts[name] for parts in batches]) for name in Maxima._fields))


def _recombined(objective: Objective, maxima: Maxima, random: np.random.Generator) -> Array | None:
    """A point that is clearly higher than the best maximum, made by changing a part of that at a time.

    If each of ten towns has two maxima, one start in a thousand gets all of them right. So each unknown is
    tried alone at values from all over its range; and the unknowns of each label, together, at their values
    in other maxima and at those of other labels.
    """
    unknowns = objective.unknowns
    ends, top = unknowns.values(maxima.points), float(maxima.values.max())
    best, others = ends[maxima.values.argmax()], unknowns.far_apart(_SCREENED, random)
    labels: dict[str, dict[str, int]] = {}
    for k, (family, _, label) in enumerate(x.partition("[") for x in unknowns.names):
        if label and not is_draw(family):
            labels.setdefault(label, {})[family] = k
    moves = [([k], others[:, [k]]) for k, name in enumerate(unknowns.names) if not is_draw(name)]
    for own in labels.values():
        alike = [[best[x[family]] for family in own] for x in labels.values() if own.keys() <= x.keys()]
        places = list(own.values())
        moves.append((places, np.vstack([ends[:_TOGETHER, places], random.permutation(alike)[:_TOGETHER]])))

    def tried(base: Array, chosen: Sequence[tuple[list[int], Array]]) -> tuple[Array, Array]:
        rows = np.tile(base, (sum(len(x) for _, x in chosen), 1))
        for (places, x), last in zip(chosen, np.cumsum([len(x) for _, x in chosen]), strict=True):
            rows[last - len(x) : last, places] = x
        points = _points(objective, rows)
        return points, objective(points)

    heights = np.split(tried(best, moves)[1], np.cumsum([len(x) for _, x in moves])[:-1]) if moves else []
    found = None
    for k in sorted(
        (k for k, x in enumerate(heights) if x.max() > top + _GAIN), key=lambda k: -heights[k].max()
    ):
        points, again = tried(best, moves[k : k + 1])
        if again.max() > top + _GAIN:
            top, found = float(again.max()), points[again.argmax()]
            best = unknowns.values(found)
    return found


def require_possible(objective: Objective, maxima: Maxima) -> None:
    if not np.isfinite(maxima.values).any():
        unknowns = objective.unknowns
        first = dict(zip(unknowns.names, unknowns.values(unknowns.first).tolist(), strict=True))
        exact_terms(objective.model.with_values(first), objective.series, objective.options)
        raise KermackError(
            "the data are impossible at every start that was tried. Check the bounds and the starting values."
        )


def without_impossible(likelihood: LogLikelihood, observed: Observed, maxima: Array) -> Observed:
    """The data less any value that no start and no maximum could give, such as a death at the very start.
    `maxima` are values of the unknowns, with the best first."""
    if not any(x.any() for x in likelihood.impossible(maxima[:1])):
        return observed
    unknowns = likelihood.unknowns
    tried = np.vstack([maxima, unknowns.far_apart(12 * _SCREENED, np.random.default_rng(0))])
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
