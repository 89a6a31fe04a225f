"""What every sampler does: warm up, draw in blocks, and go on until the chains agree."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.experiments.execution.checkpoints import Checkpoint, Parts
from kermack.inference.mcmc.diagnostics import convergence, effective_size
from kermack.inference.mcmc.stages import Mover, Stages, joined, staged
from kermack.validation import check_memory, checked_threads

#: Stricter than what a fit is judged by, as that also covers quantities derived from the unknowns.
_R_HAT, _EFFECTIVE = 1.008, 500
#: No more than this many times the usual warm-up or draws are taken unasked.
MOST_TIMES = 16
#: Nor is work taken on unasked beyond this many instructions, which is very roughly five minutes.
BUDGET = 1e12
_BLOCK = 250
#: From points, the quantities whose convergence counts.
Judged = Callable[[Array], Array]


class Sampling(NamedTuple):
    """The options of every sampler."""

    seed: int
    threads: int | None
    #: With None, a sampler takes its usual number; and with `extend`, more as needed.
    warmup: int | None = None
    draws: int | None = None
    extend: bool = True
    judged: Judged = np.asarray
    client: Any = None
    checkpoint: Checkpoint | None = None
    progress: bool | None = False

    def stages(self, make: Callable[[], Mover], group: int) -> AbstractContextManager[Stages]:
        threads = checked_threads(self.threads)
        return staged(make, group, self.seed, threads, self.client, self.checkpoint, self.progress)


class Chains(NamedTuple):
    #: Over (chain, draw, unknown).
    points: Array
    #: Over (chain, draw), by ArviZ's names. Every sampler has `lp` and `acceptance_rate`.
    stats: dict[str, np.ndarray]
    #: The iterations of each chain that came before its draws.
    warmup: int
    notes: list[str]
    warnings: list[str]

    @property
    def acceptance(self) -> float:
        return float(self.stats["acceptance_rate"].mean())


class Sampler(ABC):
    usual_draws: int

    def __init__(self, stages: Stages, starts: Array) -> None:
        self.stages, self.points = stages, np.array(starts, dtype=float)
        #: Rough instructions so far. Unlike time, they are the same in every run.
        self.work = 0.0
        self.notes: list[str] = []

    @abstractmethod
    def warm_up(self) -> None: ...

    @abstractmethod
    def draw(self, length: int) -> Parts:
        """`points` and the statistics of so many more draws."""

    def adapted_again(self, blocks: list[Parts], wanted: int) -> bool:
        """Whether the draws so far showed the tuning to be poor, so that it was changed."""
        return False

    def doubts(self, stats: Parts) -> list[str]:
        return []


def _apart(draws: Array, r_hat: float) -> bool:
    """Whether the chains disagree, though each mixes well where it is."""
    return r_hat > 1.1 and all(effective_size(x[None]) > 30 for x in draws)


def _further(sampler: Sampler, points: Array, work_per_draw: float, warnings: list[str]) -> int:
    """How many more draws to take."""
    count, (r_hats, sizes) = points.shape[1], convergence(points)
    if r_hats.max() < _R_HAT and sizes.min() >= _EFFECTIVE:
        return 0
    if count > sampler.usual_draws and _apart(points[..., r_hats.argmax()], r_hats.max()):
        warnings.append(
            "the chains have settled in different modes and do not pass between them, so the share of "
            "the draws in each mode is not its probability. Choose one with bounds or priors."
        )
        return 0
    allowed = MOST_TIMES * sampler.usual_draws - count
    affordable = int((BUDGET - sampler.work) / work_per_draw)
    if allowed <= 0 or affordable < count // 10:
        limit = f"{MOST_TIMES} times the usual number" if allowed <= 0 else "the limit of work"
        sampler.notes.append(
            f"The draws ended at {limit}, short of an R-hat under {_R_HAT} and {_EFFECTIVE} effective draws "
            "for every unknown. Set draws to take more."
        )
        return 0
    return min(_BLOCK * -(-count // (3 * _BLOCK)), allowed, affordable)


def run_sampler(sampler: Sampler, sampling: Sampling) -> Chains:
    draws, extend, judged = sampling.draws, sampling.extend, sampling.judged
    stages, first = sampler.stages, sampler.usual_draws if draws is None else draws
    check_memory(3.0 * first * sampler.points.size, "Take fewer draws or chains.")
    stages.planned = first
    sampler.warm_up()
    blocks: list[Parts] = []
    warnings: list[str] = []
    wanted, warmup, before = first, stages.done, sampler.work
    while (count := stages.done - warmup) < wanted:
        stages.planned = warmup + wanted
        blocks.append(sampler.draw(min(max(_BLOCK, wanted // 20), wanted - count)))
        if sampler.adapted_again(blocks, first):
            blocks, wanted, warmup, before = [], first, stages.done, sampler.work
        elif extend and draws is None and stages.done - warmup == wanted:
            blocks = [joined(blocks, 1)]
            wanted += _further(
                sampler, judged(blocks[0]["points"]), (sampler.work - before) / wanted, warnings
            )
    if wanted > first:
        sampler.notes.append(f"To converge better, each chain took {wanted:,} draws in place of {first:,}.")
    stats = joined(blocks, 1)
    return Chains(stats.pop("points"), stats, warmup, sampler.notes, warnings + sampler.doubts(stats))
