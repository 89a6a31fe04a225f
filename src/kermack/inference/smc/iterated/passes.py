"""The unit of work of iterated filtering: some passes of one swarm, and then filters at its centre.

See Ionides, Nguyen, Atchadé, Stoev and King (2015), "Inference for dynamic and latent variable models via
iterated, perturbed Bayes maps".
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, held_warnings
from kermack.experiments.execution.checkpoints import Parts
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.measurement import distinct_times
from kermack.inference.mcmc.stages import Stages, Task
from kermack.inference.smc.bootstrap_filter import ParticleFilter
from kermack.inference.smc.iterated.swarm import Carrying, Swarm
from kermack.inference.smc.particle_fit import OneThread
from kermack.model.model import Model

#: After the walk, this many passes fit what acts only on the start to the other values' means.
_SETTLING = 4


class Climb(NamedTuple):
    point: Array
    #: Over (iteration, unknown). With no iterations, the point is only judged.
    steps: Array


class Effort(NamedTuple):
    particles: int
    #: The number of plain filters at the end.
    repeats: int
    #: The centre is the mean over this last share of the iterations. In long data all particles descend from
    #: a few, so the swarm wanders, and its mean over time is far nearer the maximum than where it ends.
    averaged: float = 0.5


class Climbed(NamedTuple):
    """The first axis of each is the climb."""

    centres: Array
    #: Over (climb, repeat): the log-likelihoods at the centre.
    repeats: Array
    #: The least effective number of particles at any row, in the median of those filters.
    fewest: Array
    #: Over (climb, iteration): the centre, the log-likelihood of the perturbed model, and its lost rows.
    path: Array
    heights: Array
    lost: Array
    #: How many passes or filters could not be run, and why the first could not.
    failures: Array
    causes: Array


def rows_of(series: Sequence[Series]) -> int:
    """How often a filter resamples."""
    return len(distinct_times(np.concatenate([x.times for x in series])))


class Climber:
    def __init__(
        self, plain: Model, series: Sequence[Series], simulator: str, options: Mapping[str, Any]
    ) -> None:
        self._plain, self._carrying, self._rows = plain, Carrying(plain), rows_of(series)
        with held_warnings():  # the fit gives them, once
            self._filter = ParticleFilter(plain, series, simulator, options)
            self._perturbed = ParticleFilter(self._carrying.model, series, simulator, options)
        # Both are compiled here, as threads would each compile them, and free code that another is running.
        first = self._carrying.scales.first
        self(
            Task(1, Effort(1, 1), [Climb(first, 0 * first[None])], [np.random.SeedSequence(0)]),
            lambda _: None,
        )

    def _passes(
        self,
        centre: Array,
        steps: Array,
        count: int,
        turns: Iterator[int],
        pool: OneThread,
        causes: list[str],
    ) -> tuple[Array, Array, Array]:
        """For each iteration: the centre, the log-likelihood and the lost rows. `turns` gives seeds."""
        points, shrink = np.repeat(centre[:, None], count, axis=1), 1.0
        path, (heights, lost) = np.empty(steps.shape), np.full((2, len(steps)), [[-np.inf], [self._rows]])
        for k, seed in zip(range(len(steps)), turns, strict=False):
            swarm = Swarm(
                self._carrying, points, shrink * steps[k], self._rows, np.random.default_rng([seed, 2])
            )
            try:
                heights[k] = self._perturbed(
                    self._carrying.model, count, seed, pool, swarm=swarm
                ).log_likelihood
                points, centre, lost[k], shrink = (
                    swarm.points,
                    swarm.centre,
                    swarm.lost,
                    min(1.0, 1.3 * shrink),
                )
            except KermackError as error:
                # One particle has strayed to where the model cannot be run, so the next steps are shorter.
                shrink /= 2
                causes.append(str(error))
            path[k] = centre
        return path, heights, lost

    def __call__(self, task: Task, report: Callable[[float], None]) -> Parts:
        (centre, steps), (count, repeats, averaged) = task.states[0], task.settings
        random, pool, walks = np.random.default_rng(task.seeds[0]), OneThread(report), self._carrying.walks
        found, fewest, causes = np.full(repeats, -np.inf), np.zeros(repeats), list[str]()

        def seeds() -> Iterator[int]:
            for k in itertools.count():
                pool.share = min(1.0, k / (len(steps) + repeats))
                yield int(random.integers(2**63))

        turns = seeds()
        with held_warnings(), np.errstate(all="ignore"):
            path, heights, lost = self._passes(centre, steps, count, turns, pool, causes)
            centre = path[-math.ceil(averaged * len(path)) :].mean(axis=0) if len(path) else centre
            if steps[:, walks].any() and steps[:, ~walks].any():
                settling = np.tile(2 * steps[-1] * ~walks, (_SETTLING, 1))
                centre = self._passes(centre, settling, count, turns, pool, causes)[0][1:].mean(axis=0)
            for k in range(repeats):
                try:
                    model = self._plain.with_values(self._carrying.scales.named(centre))
                    filtered = self._filter(model, count, next(turns), pool)
                    found[k], fewest[k] = filtered.log_likelihood, filtered.fewest
                except KermackError as error:
                    causes.append(str(error))
        result = (
            centre,
            found,
            np.median(fewest),
            path,
            heights,
            lost,
            len(causes),
            causes[0] if causes else "",
        )
        return {name: np.array([x]) for name, x in zip(Climbed._fields, result, strict=True)}


def weight(climbs: int, iterations: int, effort: Effort) -> int:
    """The work of a stage, in particles that pass through the data."""
    return climbs * (iterations + effort.repeats) * effort.particles


def climbed(stages: Stages, climbs: Sequence[Climb], effort: Effort) -> Climbed:
    return Climbed(**stages.run(weight(len(climbs), len(climbs[0].steps), effort), effort, climbs))


def judged(stages: Stages, points: Sequence[Array], effort: Effort) -> Array:
    """Log-likelihoods over (point, repeat)."""
    return climbed(stages, [Climb(x, np.zeros((0, len(x)))) for x in points], effort).repeats
