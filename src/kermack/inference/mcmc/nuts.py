"""The No-U-Turn sampler: its warm-up, and its checks. It suits a density that is roughly standard normal at
first, and has no bounds."""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.experiments.execution.checkpoints import Parts
from kermack.inference.mcmc import nuts_driver as loop
from kermack.inference.mcmc.chains import BUDGET, Chains, Sampler, Sampling, run_sampler
from kermack.inference.mcmc.metric import Metric, adapted
from kermack.inference.mcmc.stages import Stages, Task, joined
from kermack.native.adjoint.program import Evaluator
from kermack.validation import checked_threads, finite_number

WARMUP, DRAWS = 300, 500
#: The mean acceptance that is aimed at: the next is tried if more than this share of the draws diverge; or,
#: while the work is under this share of the budget, if any does.
_TARGETS, _TOLERATED, _CHEAP = (0.9, 0.97, 0.995), 0.003, 0.003
#: Lanes and the processor's own parallel work make this many lines of a kernel cost one instruction.
_LINES = 20
#: Where windows end, as shares of the warm-up, and their deepest trees. A poor metric makes long
#: trajectories, but the gradients along short ones are enough to mend it.
_WINDOWS = ((0.04, 5), (0.1, 6), (0.2, 8), (0.4, loop.DEEPEST), (0.8, loop.DEEPEST))
_SHORTEST_WINDOW = 10
_NARROW, _WIDE = 4, 8
#: Seconds between two looks at Ctrl-C.
_SLICE = 0.05


class _State(NamedTuple):
    point: Array
    step: float
    metric: Metric


class _Settings(NamedTuple):
    deepest: int
    target: float
    shrinkage: float


def _lanes(task: Task) -> loop.Lanes:
    count, size = len(task.states), len(task.states[0].point)
    factors = [x.metric.factors() for x in task.states]
    s = loop.Lanes(
        np.zeros((count, loop.VECTORS, size)),
        np.zeros((count, loop.REALS)),
        np.zeros((count, loop.COUNTS), np.int64),
        np.array([x.generate_state(4, np.uint64) for x in task.seeds]),
        np.array([x.metric.scales for x in task.states]),
        np.zeros((count, size, max(x.shape[1] for x, _ in factors))),
        np.zeros((count, max(len(x) for _, x in factors), size)),
        np.zeros((count, size)),
        np.zeros((count, task.length, size)),
        np.zeros((count, task.length, size)),
        np.zeros((count, task.length, len(loop.STATISTICS))),
        *task.settings,
    )
    for k, (state, (projection, expansion)) in enumerate(zip(task.states, factors, strict=True)):
        s.vectors[k, loop.POSITION], s.counts[k, loop.RANK] = state.point, len(expansion)
        s.reals[k, [loop.STEP, loop.CENTRE, loop.AVERAGE]] = state.step, *[math.log(state.step)] * 2
        s.projection[k, :, : projection.shape[1]], s.expansion[k, : len(expansion)] = projection, expansion
    return s


class _Mover:
    def __init__(self, make: Callable[[int], Evaluator], width: int) -> None:
        self._evaluator = make(width)
        self._cost, self._evaluations = self._evaluator.cost, 1

    def __call__(self, task: Task, report: Callable[[float], None]) -> Parts:
        s, evaluator, status = _lanes(task), self._evaluator, loop.PAUSED
        if len(s.vectors) > evaluator.calls.work.shape[1] or s.scales.shape[1] != len(evaluator.calls.inputs):
            raise ValueError("the evaluator needs a lane for each chain, and an input for each unknown")
        # The sampler's own instructions for one step of a chain, and its share of an evaluation's.
        costs = s.scales.shape[1] * (30.0 + s.counts[:, loop.RANK]) + 500 + self._cost / _NARROW
        while status != loop.FINISHED:
            began = time.monotonic()
            status = loop.run_chains(s, evaluator.calls, self._evaluations)
            if status == loop.PAUSED:
                quick = time.monotonic() - began < _SLICE
                self._evaluations = 2 * self._evaluations if quick else 1 + self._evaluations // 2
            if status == loop.NEEDS_ROOM:
                evaluator.enlarge()
            report(float(s.counts[:, loop.DONE].mean()) / task.length)
        stats = dict(zip(loop.STATISTICS, np.moveaxis(s.statistics, 2, 0), strict=True))
        if not (np.isfinite(stats["lp"]).all() and np.isfinite(s.gradients).all()):
            raise KermackError(
                "a chain cannot start, as the density or its gradient is not finite there. Try other "
                "starting values, or narrower priors."
            )
        return {
            "points": s.points,
            **stats,
            **{name: stats[name].astype(np.int64) for name in ("tree_depth", "n_steps")},
            "diverging": stats["diverging"] > 0,
            "work": costs * stats["n_steps"].sum(axis=1) / _LINES,
            **({"gradients": s.gradients, "step": np.exp(s.reals[:, loop.AVERAGE])} if s.shrinkage else {}),
        }


class _Nuts(Sampler):
    usual_draws = DRAWS

    def __init__(self, stages: Stages, starts: Array, warmup: int, target: float | None) -> None:
        super().__init__(stages, starts)
        count, size = self.points.shape
        self._warmup, self._target = warmup, target or _TARGETS[0]
        self._higher = list(_TARGETS[1:]) if target is None and warmup else []
        self._steps, self._metrics = [0.7 * size**-0.25] * count, [Metric.diagonal(np.ones(size))] * count
        self._block_work = 0.0

    def _run(self, length: int, deepest: int, shrinkage: float) -> Parts:
        states = [_State(*x) for x in zip(self.points, self._steps, self._metrics, strict=True)]
        parts = self.stages.run(length, _Settings(deepest, self._target, shrinkage), states)
        self.points, self._block_work = parts["points"][:, -1], float(parts.pop("work").sum())
        self.work += self._block_work
        if shrinkage:
            self._steps = parts.pop("step").clip(1e-100, 1e100).tolist()
        return parts

    def _adapt(self, length: int, windows: tuple[tuple[float, int], ...]) -> None:
        """Each window ends with a new metric, from its draws and those of the one before. What is left of the
        length settles the step size."""
        self.stages.planned += length
        done = 0
        recent: list[Parts] = []
        for share, deepest in windows:
            end = round(share * length)
            if min(end - done, length - end) < _SHORTEST_WINDOW:
                continue
            recent, done = [*recent[-1:], self._run(end - done, deepest, 0.05)], end
            seen = joined(recent, 1)
            for k, (points, gradients) in enumerate(zip(seen["points"], seen["gradients"], strict=True)):
                old, self._metrics[k] = self._metrics[k], adapted(points, gradients, self._metrics[k])
                # A stable step goes inversely with the forces, which spares a search for it.
                if (force := self._metrics[k].force(gradients)) > 0:
                    self._steps[k] = min(self._steps[k] * math.sqrt(old.force(gradients) / force), 2.0)
        if length > done:
            self._run(length - done, loop.DEEPEST, 0.15 if done else 0.05)

    def warm_up(self) -> None:
        self._adapt(self._warmup, _WINDOWS)

    def draw(self, length: int) -> Parts:
        return self._run(length, loop.DEEPEST, 0.0)

    def adapted_again(self, blocks: list[Parts], wanted: int) -> bool:
        diverging = np.concatenate([x["diverging"] for x in blocks], axis=1)
        tolerated = _TOLERATED * len(diverging) * max(diverging.shape[1], wanted)
        if not self._higher or diverging.sum() <= (tolerated if self.work > _CHEAP * BUDGET else 0):
            return False
        share = f"{diverging.sum():,} of {diverging.size:,}"
        found = f"At a target acceptance of {self._target:g}, {share} draws diverged"
        length = max(2 * self._warmup // 3, min(self._warmup, 100))
        # Steps of half the size are about twice as many.
        if self.work + 2 * (length + wanted) * self._block_work / blocks[-1]["lp"].shape[1] > BUDGET:
            self.notes.append(f"{found}. A higher target was not tried, as it would pass the limit of work.")
            self._higher = []
            return False
        self._target, self._steps = self._higher.pop(0), [x / 2 for x in self._steps]
        self.notes.append(f"{found}, so those draws were dropped and the chains tuned for {self._target:g}.")
        self.stages.planned = self.stages.done + wanted
        self._adapt(length, ((0.6, loop.DEEPEST),))
        return True

    def doubts(self, stats: Parts) -> list[str]:
        messages, total, energy = [], stats["lp"].size, stats["energy"]
        remedy = "narrow the priors, or estimate the combinations that the data fix in place of their parts."
        if count := stats["diverging"].sum():
            higher = f"raise target_accept above {self._target:g}, " if self._target < _TARGETS[-1] else ""
            messages.append(
                f"{count:,} of {total:,} draws ended in a divergence, so the chains may miss a narrow part "
                f"of the posterior. To mend that, {higher}{remedy}"
            )
        if (count := (stats["tree_depth"] >= loop.DEEPEST).sum()) > 0.01 * total:
            messages.append(
                f"{count:,} of {total:,} trajectories were cut at the greatest tree depth, {loop.DEEPEST}, "
                f"so the chains move slowly. Take a longer warmup, {remedy}"
            )
        elif count:
            self.notes.append(f"{count:,} of {total:,} trajectories were cut at the greatest tree depth.")
        if energy.shape[1] >= 100 and (least := ((np.diff(energy) ** 2).mean(1) / energy.var(1)).min()) < 0.2:
            messages.append(
                f"a chain's energy changes slowly (its E-BFMI is {least:.2f}, and should be over 0.2), so "
                f"the tails may be poorly explored. To mend that, {remedy}"
            )
        return messages


def lanes_for(chains: int, threads: int | None) -> int:
    """The width of evaluator that `sample_nuts` asks for. Under four lanes an evaluation is hardly quicker,
    so chains are not spread more thinly than that."""
    if chains <= 2:
        return chains
    return _NARROW if chains <= _NARROW * checked_threads(threads) else _WIDE


def sample_nuts(
    make: Callable[[int], Evaluator], starts: Array, sampling: Sampling, target_accept: float | None = None
) -> Chains:
    """`make` gives a new evaluator of the log density with so many lanes, and `starts` is over (chain,
    unknown). Without `target_accept`, it is raised if many draws diverge."""
    if target_accept is not None and not 0 < finite_number("target_accept", target_accept) < 1:
        raise KermackError(f"target_accept must lie between 0 and 1, not {target_accept!r}")
    width, target = lanes_for(len(starts), sampling.threads), target_accept and float(target_accept)
    group = width if sampling.client is None else min(width, _NARROW)
    warmup = WARMUP if sampling.warmup is None else sampling.warmup
    with sampling.stages(functools.partial(_Mover, make, width), group) as stages:
        return run_sampler(_Nuts(stages, starts, warmup, target), sampling)
