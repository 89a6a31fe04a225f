"""The search for the maximum, in rounds: short runs for all the starts, and longer ones for the best."""

import math
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array
from kermack.inference.mcmc.stages import Stages
from kermack.inference.smc.iterated.passes import Climb, Climbed, Effort, climbed, weight
from kermack.inference.smc.particle_fit import deviation, log_mean_exp

PARTICLES, ITERATIONS = 1000, 100
#: By default, the steps of one pass add up to this at first, and fall to this share in all.
_FIRST_PASS, _COOLED = 0.5, 0.1
_FIRST_START = 0.2
#: For each round: the share of the iterations that is done by its end, the share of the starts that take
#: part, and the filters that judge each. The last is repeated while the likelihood rises.
_ROUNDS = ((0.15, 1.0, 2), (0.4, 1 / 3, 4), (0.7, 1 / 4, 6), (1.0, 1 / 6, 6))
_MOST_REPEATED = 4
#: Where the likelihood is noisy, the later rounds take up to this many times the particles.
_MOST_GROWTH = 2.5
#: The likelihood has stopped rising if a round gains less than this, besides its error.
_GAIN = 0.2


def usual_steps(walks: Array, rows: int) -> Array:
    """What acts only on the start has one step in a pass, and so a longer one."""
    step = _FIRST_PASS / math.sqrt(rows)
    return np.where(walks, step, max(_FIRST_START, 2 * step))


@dataclass(frozen=True)
class Plan:
    steps: Array
    #: None leaves each to the search.
    particles: int | None
    iterations: int | None
    #: The share to which steps fall in 50 iterations.
    cooling: float | None

    def cooled(self, iterations: Array) -> Array:
        """The steps, over (iteration, unknown)."""
        rate = self.cooling ** (1 / 50) if self.cooling else _COOLED ** (1 / (self.iterations or ITERATIONS))
        return np.asarray(rate ** iterations[:, None] * self.steps)


class Search:
    """Runs the rounds. A start that is dropped keeps what it had reached."""

    def __init__(self, stages: Stages, starts: Array, plan: Plan) -> None:
        self.centres, self.particles = starts.copy(), plan.particles or PARTICLES
        self.heights, self.errors = np.full((2, len(starts)), -np.inf)
        #: For each start, over (iteration, ...): the centre, and the log-likelihood of the perturbed model.
        self.paths = [x[None] for x in starts]
        self.traces = [np.array([np.nan]) for _ in starts]
        self.failures, self.cause, self.done = 0, "", 0
        #: The starts that are still in, the best first; and what that one gained in the last round.
        self.leaders, self.gain, self.gain_error = np.arange(len(starts)), math.inf, 0.0
        self._stages, self._plan, self._swarms = stages, plan, [x[:, None] for x in starts]
        total = plan.iterations or ITERATIONS
        ends = [0, *(math.ceil(share * total) for share, _, _ in _ROUNDS)]
        rounds = [
            (min(len(starts), max(2, math.ceil(share * len(starts)))), ends[k + 1] - ends[k], repeats)
            for k, (_, share, repeats) in enumerate(_ROUNDS)
            if ends[k + 1] > ends[k]
        ]
        for k, each in enumerate(rounds):
            stages.planned = stages.done + sum(
                weight(x, y, Effort(self.particles, z)) for x, y, z in rounds[k:]
            )
            noise = self._round(*each)
            if k == 1 and not plan.particles:
                self.particles = round(PARTICLES * float(np.clip(noise**2, 1, _MOST_GROWTH)))
        for _ in range(0 if plan.iterations else _MOST_REPEATED):
            if not self.gain > _GAIN + 2 * self.gain_error:
                break
            count, length, repeats = rounds[-1]
            stages.planned += weight(count, length, Effort(self.particles, repeats))
            self._round(count, length, repeats)
        self.best = int(self.leaders[0])

    def _round(self, count: int, length: int, repeats: int) -> float:
        """Returns the standard deviation of one filter's log-likelihood at the better centres."""
        chosen, steps = self.leaders[:count], self._plan.cooled(self.done + np.arange(length, dtype=float))
        before = float(self.heights[chosen[0]]), float(self.errors[chosen[0]])
        found: Climbed = climbed(
            self._stages, [Climb(self._swarms[k], steps) for k in chosen], Effort(self.particles, repeats)
        )
        for place, k in enumerate(chosen):
            self._swarms[k], self.centres[k] = found.points[place], found.centres[place]
            self.heights[k], self.errors[k] = log_mean_exp(found.repeats[place])
            self.paths[k] = np.vstack([self.paths[k], found.path[place]])
            self.traces[k] = np.append(self.traces[k], found.heights[place])
        # Where the data are still impossible, the start that loses the fewest rows is the most promising.
        order = np.lexsort((-found.heights[:, -1], found.lost[:, -1], -self.heights[chosen]))
        self.leaders, self.done = chosen[order], self.done + length
        self.failures, self.cause = int(found.failures[order[0]]), str(found.causes[order[0]])
        self.gain = float(self.heights[self.leaders[0]]) - before[0]
        self.gain_error = (
            math.hypot(before[1], self.errors[self.leaders[0]]) if before[0] > -math.inf else 0.0
        )
        return float(np.mean([deviation(found.repeats[k]) for k in order[:2]]))
