"""The unit of work of iterated filtering: some passes of one swarm, and then filters at its centre.

See Ionides, Nguyen, Atchadé, Stoev and King (2015), "Inference for dynamic and latent variable models via
iterated, perturbed Bayes maps".
"""

import math
from collections.abc import Callable, Mapping, Sequence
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


class Climb(NamedTuple):
    #: Over (unknown, particle), with any number of particles.
    points: Array
    #: Over (iteration, unknown). With no iterations, the points are only judged.
    steps: Array


class Effort(NamedTuple):
    particles: int
    #: The number of plain filters at the end.
    repeats: int


class Climbed(NamedTuple):
    """The first axis of each is the climb."""

    points: Array
    centres: Array
    #: Over (climb, repeat): the log-likelihoods at the centre.
    repeats: Array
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
            Task(1, Effort(1, 1), [Climb(first[:, None], 0 * first[None])], [np.random.SeedSequence(0)]),
            lambda _: None,
        )

    def __call__(self, task: Task, report: Callable[[float], None]) -> Parts:
        (points, steps), (count, repeats) = task.states[0], task.settings
        random, pool, carrying = np.random.default_rng(task.seeds[0]), OneThread(report), self._carrying
        centre, points = points.mean(axis=1), points[:, np.arange(count) * points.shape[1] // count]
        path, (heights, lost) = np.empty(steps.shape), np.full((2, len(steps)), -np.inf)
        found, causes, shrink = np.full(repeats, -np.inf), list[str](), 1.0
        with held_warnings(), np.errstate(all="ignore"):
            for k in range(len(steps) + repeats):
                pool.share, seed = k / (len(steps) + repeats), int(random.integers(2**63))
                try:
                    if k < len(steps):
                        path[k], lost[k] = centre, self._rows
                        swarm = Swarm(carrying, points, shrink * steps[k], self._rows, random)
                        heights[k] = self._perturbed(
                            carrying.model, count, seed, pool, swarm=swarm
                        ).log_likelihood
                        points, centre, lost[k], shrink = (
                            swarm.points,
                            swarm.centre,
                            swarm.lost,
                            min(1.0, 1.3 * shrink),
                        )
                        path[k] = centre
                        continue
                    if k == len(steps) > 0:
                        centre = path[-math.ceil(k / 4) :].mean(axis=0)
                    model = self._plain.with_values(carrying.scales.named(centre))
                    found[k - len(steps)] = self._filter(model, count, seed, pool).log_likelihood
                except KermackError as error:
                    # One particle has strayed to where the model cannot be run, so the next steps are
                    # shorter.
                    shrink /= 2
                    causes.append(str(error))
        result = (points, centre, found, path, heights, lost, len(causes), causes[0] if causes else "")
        return {name: np.array([x]) for name, x in zip(Climbed._fields, result, strict=True)}


def weight(climbs: int, iterations: int, effort: Effort) -> int:
    """The work of a stage, in particles that pass through the data."""
    return climbs * (iterations + effort.repeats) * effort.particles


def climbed(stages: Stages, climbs: Sequence[Climb], effort: Effort) -> Climbed:
    return Climbed(**stages.run(weight(len(climbs), len(climbs[0].steps), effort), effort, climbs))
