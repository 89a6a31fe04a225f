"""The search for the maximum, in rounds: short runs for all the starts, and longer ones for the best."""

import math
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array
from kermack.inference.mcmc.stages import Stages
from kermack.inference.smc.iterated.passes import Climb, Effort, climbed, judged, weight
from kermack.inference.smc.particle_fit import deviation, log_mean_exp

PARTICLES, ITERATIONS = 1000, 100
#: By default, the first steps of one pass add up to this. What acts only on the start has at least the
#: second.
_FIRST_PASS, _FIRST_START = 0.5, 0.3
#: For each round: the share of the iterations that is done by its end, the share of the starts that take
#: part, the filters that judge each, and the share of it that is averaged. The last is repeated while the
#: likelihood rises.
_ROUNDS = ((0.15, 1.0, 2, 0.4), (0.4, 1 / 3, 4, 0.7), (0.7, 1 / 3, 4, 0.8), (1.0, 1 / 6, 6, 0.8))
_MOST_REPEATED = 4
#: Where the likelihood is noisy, the later rounds take up to this many times the particles.
_MOST_GROWTH = 5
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
        """The steps, over (iteration, unknown). By default they halve in each round."""
        if self.cooling:
            return np.asarray(self.cooling ** (iterations[:, None] / 50) * self.steps)
        ends, shares = [0.0, *(x[0] for x in _ROUNDS)], iterations / (self.iterations or ITERATIONS)
        rounds = np.interp(shares, ends, range(len(ends))) + np.maximum(shares - 1, 0) / (1 - ends[-2])
        return np.asarray(0.5 ** rounds[:, None] * self.steps)


class Search:
    """Runs the rounds. A start that is dropped keeps what it had reached."""

    def __init__(self, stages: Stages, starts: Array, plan: Plan) -> None:
        self._plan, self._centres = plan, starts.copy()
        self.particles, self.leaders = plan.particles or PARTICLES, np.arange(len(starts))
        #: For each start, the log-likelihood at its last centre, and the error of that.
        self.heights, self.errors = np.full((2, len(starts)), -np.inf)
        #: For each start, over (iteration, ...): the centre, and the log-likelihood of the perturbed model.
        self.paths, self.traces = [x[None] for x in starts], [np.array([np.nan]) for _ in starts]
        self.failures, self.cause, self.done = 0, "", 0
        #: The best point so far, and how much the last round's best was above the best before.
        self.optimum, self._top, self.gain, self.gain_error = starts[0], (-math.inf, 0.0), math.inf, 0.0
        ends = [0, *(math.ceil(x[0] * (plan.iterations or ITERATIONS)) for x in _ROUNDS)]
        rounds = [
            (
                min(len(starts), max(2, math.ceil(share * len(starts)))),
                ends[k + 1] - ends[k],
                repeats,
                averaged,
            )
            for k, (_, share, repeats, averaged) in enumerate(_ROUNDS)
            if ends[k + 1] > ends[k]
        ]
        for k, each in enumerate(rounds):
            stages.planned = stages.done + sum(
                weight(x, y, Effort(self.particles, z)) for x, y, z, _ in rounds[k:]
            )
            noise = self._round(stages, *each)
            if k == 1 and not plan.particles:
                self.particles = round(PARTICLES * float(np.clip(noise**2, 1, _MOST_GROWTH)))
        for _ in range(0 if plan.iterations else _MOST_REPEATED):
            if not self.gain > _GAIN + 2 * self.gain_error:
                break
            stages.planned = stages.done + weight(*rounds[-1][:2], Effort(self.particles, rounds[-1][2]))
            self._round(stages, *rounds[-1])

    def _round(self, stages: Stages, count: int, length: int, repeats: int, averaged: float) -> float:
        """Returns the standard deviation of one filter's log-likelihood at the better centres."""
        chosen, steps = self.leaders[:count], self._plan.cooled(self.done + np.arange(length, dtype=float))
        effort = Effort(self.particles, repeats, averaged)
        found = climbed(stages, [Climb(self._centres[k], steps) for k in chosen], effort)
        for place, k in enumerate(chosen):
            self._centres[k] = found.centres[place]
            self.heights[k], self.errors[k] = log_mean_exp(found.repeats[place])
            self.paths[k] = np.vstack([self.paths[k], found.path[place]])
            self.traces[k] = np.append(self.traces[k], found.heights[place])
        # Where the data are still impossible, the start that loses the fewest rows is the most promising.
        order = np.lexsort((-found.heights[:, -1], found.lost[:, -1], -self.heights[chosen]))
        self.leaders, self.done = chosen[order], self.done + length
        self.failures, self.cause = int(found.failures[order[0]]), str(found.causes[order[0]])
        self._choose(stages, found.repeats[order[0]], effort)
        return float(np.mean([deviation(found.repeats[k]) for k in order[:2]]))

    def _choose(self, stages: Stages, repeats: Array, effort: Effort) -> None:
        """Starts that scatter around one maximum have a mean that is nearer to it than any of them."""
        ranked = self._centres[self.leaders]
        sizes = sorted({1, *np.linspace(1, len(ranked), 4).round().astype(int).tolist()})
        points = [ranked[:x].mean(axis=0) for x in sizes]
        others = judged(stages, points[1:], effort) if len(points) > 1 else ()
        heights = [log_mean_exp(x) for x in (repeats, *others)]
        best = max(range(len(points)), key=lambda k: heights[k][0])
        (height, error), (before, doubt) = heights[best], self._top
        self.gain, self.gain_error = (
            (height - before, min(math.hypot(error, doubt), 1.0)) if before > -math.inf else (math.inf, 0.0)
        )
        if height + self.gain_error + _GAIN / 2 >= before:  # in doubt, the point of the shorter steps
            self.optimum, self._top = points[best], (height, error)
