"""What a simulation is asked to do, checked once for all methods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kermack.arrays import Array, Integers, Words
from kermack.errors import KermackError, time_text
from kermack.model.expressions.evaluation import evaluator
from kermack.model.expressions.expression import Expr
from kermack.model.model import Model
from kermack.model.value_sets import ValueSets
from kermack.simulation.runtime.protocol import STREAM_STRIDE, UNDERFLOWED, Batch
from kermack.simulation.system import System
from kermack.validation import available_threads, flat_numbers

DEFAULT_POINTS = 521


@dataclass(frozen=True)
class Request:
    model: Model
    system: System
    times: Array
    #: Positions of the states that the outputs need.
    recorded: Integers
    runs: int = 1
    seed: int = 0
    threads: int | None = None
    #: Lanes in a kernel; None leaves it to the method. Results do not depend on it.
    width: int | None = None
    progress: bool | None = None
    #: A state to start from in place of the model's own.
    initial: Array | None = None
    #: The positions of the infectious and of the infected, if their peak and their extinction are wanted.
    tracked: tuple[tuple[int, ...], tuple[int, ...]] | None = None
    #: The number of the first run, for its random stream.
    first_run: int = 0
    #: Values that differ between runs: run k has set k modulo their number.
    sets: ValueSets | None = None
    #: With `sets`, runs that need special care are listed here, and left unfinished.
    deferred: list[int] | None = None
    #: Times at which every run must pause, besides those of the model's own jumps.
    observation_times: Array | None = None
    #: The compartments that may start between whole numbers, under a method that counts.
    rounded: frozenset[str] = frozenset()

    @property
    def start(self) -> Array:
        return self.system.start(self.model) if self.initial is None else self.initial

    def batch(self, constants: Sequence[Expr], *, doubts: bool = False) -> Batch:
        """Inputs for a kernel with these constants, and room for the results."""
        if self.sets is None:
            values_of = self.system.structure.derived(("evaluator", *constants), lambda: evaluator(constants))
            starts, inputs = np.array(self.start, ndmin=2), np.array([values_of(self.model.values)])
        else:
            starts, inputs = self.sets.table(self.system.starting_symbols), self.sets.table(constants)
        moments, depleted = np.empty((2, self.runs)), np.empty(self.runs, dtype=np.int64)
        moments.fill(np.nan)
        depleted.fill(-1)
        return Batch(
            times=self.times,
            start_time=self.model.start_time,
            starts=starts,
            constants=inputs,
            recorded=self.recorded,
            values=np.empty((len(self.recorded), self.runs, len(self.times))),
            sets=1 if self.sets is None else len(self.sets),
            stop_times=moments[0],
            depletion_times=moments[1],
            depleted=depleted,
            doubts=np.zeros((UNDERFLOWED + len(self.system.states) if doubts else 0, self.runs)),
        )

    def but(self, **changes: Any) -> "Request":
        """As `dataclasses.replace`, which would take a twentieth of a small solve."""
        changed = object.__new__(Request)
        vars(changed).update(vars(self), **changes)
        return changed

    def only(self, runs: Integers) -> "Request":
        """Some of the runs of a method that draws no random numbers. They are deferred by their new
        numbers."""
        sets = self.sets and ValueSets(self.sets.varying, self.sets.matrix[runs % len(self.sets)])
        return self.but(runs=len(runs), sets=sets, deferred=None if self.deferred is None else [])

    def spread(self, widest: int, *, fixed: bool = False) -> tuple[int, int]:
        """The width and the number of threads to use, for a kernel that is best at `widest` lanes (or
        `fixed` at them)."""
        threads = min(self.threads or available_threads(), self.runs) if self.runs > 1 else 1
        share = -(-self.runs // threads)
        width = (
            widest
            if fixed
            else self.width or (1 if share < 3 else min(widest, 1 << (share - 1).bit_length()))
        )
        return width, min(threads, -(-self.runs // width))

    @property
    def key(self) -> Words:
        """With a run's number, this fixes the run's random stream."""
        words = np.random.SeedSequence(self.seed).generate_state(4, np.uint64).tolist()
        return np.array([(word + self.first_run * STREAM_STRIDE) % 2**64 for word in words], dtype=np.uint64)


@dataclass(frozen=True)
class Solution:
    """The recorded states over (state, run, time), and what else the method has to report."""

    values: Array
    attributes: dict[str, Any] = field(default_factory=dict)
    stop_times: Array | None = None
    #: If the method saw every event of the request's `tracked` states: the peak, its time and the time of
    #: extinction (NaN if there was none), over (statistic, run).
    run_statistics: Array | None = None


def checked_times(model: Model, times: Any) -> Array:
    if times is None:
        if model.run is None:
            raise KermackError("no times were given, and the model has no 'run' statement (run 0 to 100)")
        return np.linspace(*model.run, DEFAULT_POINTS)
    array = flat_numbers("times", times, "time", ", in the model's time unit")
    # Times that rise between finite ends are all finite.
    rising = array[1:] > array[:-1]
    i = int(rising.argmin()) if len(rising) else -1
    if not math.isfinite(array.item(0)) or not math.isfinite(array.item(-1)) or (i >= 0 and not rising[i]):
        if not np.isfinite(array).all():
            raise KermackError("times must be finite")
        raise KermackError(
            f"times must increase, but {time_text(array[i])} is followed by {time_text(array[i + 1])}"
        )
    if array[0] < model.start_time:
        raise KermackError(
            f"times begin at {time_text(array[0])}, before the run starts at {time_text(model.start_time)}"
        )
    return array
