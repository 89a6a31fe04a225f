"""Stages of work for many chains, done on threads or on a cluster, or read from a checkpoint.

A chain's random numbers depend only on the seed, its number and the stage's. So its draws are the same in any
group, on any worker, and after any interruption.
"""

import contextlib
import functools
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait
from typing import Any, NamedTuple

import numpy as np

from kermack.experiments.execution.checkpoints import Checkpoint, Parts
from kermack.experiments.execution.executor import connected, on_cluster
from kermack.simulation.runtime.progress import ProgressBar
from kermack.simulation.runtime.thread_pool import ThreadPool, thread_pool

#: Stages are stored from this number on, as the search for a start may use the same checkpoint.
_FIRST_BATCH = 1_000_000


class Task(NamedTuple):
    """One stage of a group of chains."""

    length: int
    settings: Any
    #: One of each for each chain.
    states: Sequence[Any]
    seeds: Sequence[np.random.SeedSequence]


#: Does a task, and often reports the share that is done. The first axis of each result is the chain.
Mover = Callable[[Task, Callable[[float], None]], Parts]


def joined(parts: Sequence[Parts], axis: int) -> Parts:
    return {name: np.concatenate([x[name] for x in parts], axis) for name in parts[0]}


class _Movers:
    """Each is built once, and serves one thread at a time."""

    def __init__(self, make: Callable[[], Mover]) -> None:
        self._make, self._lock = make, threading.Lock()
        self._idle: list[Mover] = []

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[Mover]:
        with self._lock:
            mover = self._idle.pop() if self._idle else self._make()
        yield mover
        self._idle.append(mover)

    def __call__(self, task: Task, _threads: int | None) -> Parts:
        with self.borrowed() as mover:
            return mover(task, lambda _: None)


class Stages:
    def __init__(
        self,
        make: Callable[[], Mover],
        group: int,
        seed: int,
        pool: ThreadPool,
        client: Any,
        checkpoint: Checkpoint | None,
        bar: ProgressBar,
    ) -> None:
        self._make, self._movers, self._group, self._seed = make, _Movers(make), group, seed
        self._pool, self._client, self._checkpoint, self._bar = pool, client, checkpoint, bar
        self._number = 0
        #: Iterations of each chain: those done, and those foreseen in all.
        self.done = self.planned = 0

    def random(self) -> np.random.Generator:
        """For what is decided before the next stage."""
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(self._number,)))

    def run(self, length: int, settings: Any, states: Sequence[Any]) -> Parts:
        store, batch, parts = self._checkpoint, _FIRST_BATCH + self._number, None
        if store is not None and store.has(batch):
            if not self._number:
                logging.getLogger("kermack").info("Resuming the chains.")
            parts = store.read(batch)
        if parts is None:
            seeds = [
                np.random.SeedSequence(self._seed, spawn_key=(self._number, k)) for k in range(len(states))
            ]
            tasks = [
                Task(length, settings, states[k : k + self._group], seeds[k : k + self._group])
                for k in range(0, len(states), self._group)
            ]
            if self._client is None:
                parts = joined(self._here(tasks), 0)
            else:
                parts = joined(on_cluster(self._client, functools.partial(_Movers, self._make), tasks), 0)
            if store is not None:
                store.write(batch, parts)
        self._number, self.done = self._number + 1, self.done + length
        self._show(0)
        return parts

    def _show(self, more: float) -> None:
        if self._bar.due:
            self._bar.update((self.done + more) / max(self.planned, self.done + more, 1))

    def _here(self, tasks: list[Task]) -> list[Parts]:
        """This thread takes a share of the tasks, and alone draws the bar."""
        threads, shares = min(self._pool.threads, len(tasks)), [0.0] * len(tasks)

        def report(k: int, share: float) -> None:
            self._pool.heartbeat()
            shares[k] = share
            if k % threads == 0:
                self._show(tasks[0].length * sum(shares) / len(shares))

        def work(first: int, mover: Mover) -> dict[int, Parts]:
            return {
                k: mover(tasks[k], functools.partial(report, k)) for k in range(first, len(tasks), threads)
            }

        with contextlib.ExitStack() as stack:
            # Built here, where Ctrl-C reaches the compiler.
            movers = [stack.enter_context(self._movers.borrowed()) for _ in range(threads)]
            others = [self._pool.executor.submit(work, k, movers[k]) for k in range(1, threads)]
            found = work(0, movers[0])
            while wait(others, 0.1).not_done:
                report(0, 1.0)
            for other in others:
                found |= other.result()
        return [found[k] for k in range(len(tasks))]


@contextlib.contextmanager
def staged(
    make: Callable[[], Mover],
    group: int,
    seed: int,
    threads: int,
    client: Any,
    checkpoint: Checkpoint | None,
    progress: bool | None,
    label: str = "Sampling",
) -> Iterator[Stages]:
    """`group` chains move together. `make` can be pickled, if there is a client."""
    with connected(client) as remote, ProgressBar(label, progress) as bar, thread_pool(threads) as pool:
        yield Stages(make, group, seed, pool, remote, checkpoint, bar)
