"""Runs over lanes and threads. Each thread owns one set of lanes, and takes runs a few at a time."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, wait

import numpy as np

from kermack.native.llvm.compiler import work_array
from kermack.simulation.runtime import protocol
from kermack.simulation.runtime.progress import ProgressBar
from kermack.simulation.runtime.protocol import Batch
from kermack.simulation.runtime.thread_pool import thread_pool


class Lanes(ABC):
    """A driver with its memory. A method says how to call it, and what to do when a run fails."""

    def __init__(self, batch: Batch, rows: int, width: int, time_row: int) -> None:
        self.batch = batch
        self.work = work_array(rows, width)
        numbers = np.zeros(16 + protocol.QUEUE_SIZE + protocol.COUNTER_ROWS * width, dtype=np.int64)[
            8:-8
        ]  # clear of other threads
        self.queue, self.counters = (
            numbers[: protocol.QUEUE_SIZE],
            numbers[protocol.QUEUE_SIZE :].reshape(-1, width),
        )
        self.counters[protocol.RUN].fill(-1)
        self.queue[protocol.LANE] = -1
        self._time_row = time_row
        self.deferred: list[int] | None = None

    @abstractmethod
    def drive(self) -> int:
        """Work for some hundredths of a second at most, and return the driver's status."""

    @abstractmethod
    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> bool:
        """Mend what stopped the driver, or finish the run by other means (calling `heartbeat` often), or
        raise a refusal. Return whether the run is finished."""

    def sets_aside(self, lane: int, cause: int) -> bool:
        """Whether a run that cannot go on has been listed, to be done again in another way."""
        return False

    def runs_done(self) -> float:
        span = self.batch.times[-1] - self.batch.start_time
        elapsed = self.work[self._time_row, self.counters[protocol.RUN] >= 0] - self.batch.start_time
        return float(
            self.queue[protocol.COMPLETED] + np.nan_to_num(elapsed).clip(0, span).sum() / (span or 1)
        )


class _Dispenser:
    """Deals out run numbers, in shrinking helpings so that the threads finish together."""

    def __init__(self, runs: int, threads: int) -> None:
        self._next, self._runs, self._threads = 0, runs, threads
        self._lock = threading.Lock()

    def refill(self, lanes: Lanes) -> None:
        with self._lock:
            share = 1 if self._threads == 1 else 4 * self._threads
            first, self._next = self._next, self._next - (self._next - self._runs) // share
            lanes.queue[protocol.NEXT_RUN], lanes.queue[protocol.END_RUN] = first, self._next
            lanes.queue[protocol.CLOSED] = self._next == self._runs


def run_all(
    make_lanes: Callable[[], Lanes],
    runs: int,
    threads: int,
    progress: bool | None,
    deferred: list[int] | None = None,
) -> int:
    """Do every run, and return the number of events or steps that they took.

    Given `deferred`, a run that needs rescue is added to it and dropped.
    """
    workers = [make_lanes() for _ in range(threads)]
    for lanes in workers:
        lanes.deferred = deferred
    dispenser = _Dispenser(runs, threads)
    with ProgressBar("Simulating", progress) as bar:

        def report() -> None:
            if bar.due:
                bar.update(sum(lanes.runs_done() for lanes in workers) / runs)

        if threads == 1:
            _work(workers[0], dispenser, report)
        else:
            _work_in_threads(workers, dispenser, report)
    return sum(int(lanes.queue[protocol.TOTAL_STEPS]) for lanes in workers)


def _work(lanes: Lanes, dispenser: _Dispenser, heartbeat: Callable[[], None]) -> None:
    dispenser.refill(lanes)
    while (status := lanes.drive()) != protocol.FINISHED:
        if status == protocol.WANTS_RUNS:
            dispenser.refill(lanes)
        elif status == protocol.FAILED:
            lane, cause = int(lanes.queue[protocol.LANE]), int(lanes.queue[protocol.CAUSE])
            dropped = lanes.sets_aside(lane, cause)
            if lanes.deferred is not None and not dropped:
                lanes.deferred.append(int(lanes.counters[protocol.RUN, lane]))
            if dropped or lanes.deferred is not None or lanes.rescue(lane, cause, heartbeat):
                lanes.counters[protocol.RUN, lane] = -1
                lanes.queue[protocol.COMPLETED] += 1
        heartbeat()


def _work_in_threads(workers: list[Lanes], dispenser: _Dispenser, report: Callable[[], None]) -> None:
    workers[0].drive()  # with nothing queued: loads or compiles the driver here, where Ctrl-C reaches it
    with thread_pool(len(workers)) as pool:
        pending = {pool.executor.submit(_work, lanes, dispenser, pool.heartbeat) for lanes in workers}
        while pending:
            done, pending = wait(pending, timeout=0.05, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
            report()
