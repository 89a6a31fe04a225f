"""What every driver and the Python that calls it agree on."""

from typing import NamedTuple

import numpy as np

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import helper

# Why a driver returned.
FINISHED, PAUSED, WANTS_RUNS, FAILED = range(4)
# Entries of the queue. `CLOSED` is 1 when no more runs will come; `LANE` and `CAUSE` describe a failure.
NEXT, END, CLOSED, COMPLETED, EVENTS, LANE, CAUSE = range(7)
QUEUE_SIZE = 7
# What became of a run: it goes on, it is over, or it needs Python for one of these causes.
RUNNING, OVER = -1, -2
BAD_RATE, TOO_LONG, STIFF, BAD_EVENT, NEEDS_ROOM, STICKS, BUSY = range(7)
# Rows of the ledger, which has a column for each lane. `RUN` is -1 in an empty lane.
RUN, CURSOR, WORK, STOP, PRIMING, FORCED, STIFF_STEPS = range(7)
LEDGER_ROWS = 7


#: What each run adds to the key of the one before.
STREAM_STRIDE = 0x9E3779B97F4A7C15


class Batch(NamedTuple):
    """The runs to do and where their results go. Inputs with a single row serve every run."""

    times: Array
    start_time: float
    starts: Array
    constants: Array
    #: The states to record, and their values over (state, run, time).
    recorded: Integers
    values: Array
    #: This many runs in turn have one set of values each, and share a random stream.
    sets: int
    #: For each run: when it met the stop condition; when a source first ran out, and the culprit's number.
    stop_times: Array
    empty_times: Array
    culprits: Integers


class Grid(NamedTuple):
    """For fixed-step methods: the stretch from `ends[k]` to `ends[k + 1]` is cut into `steps[k]` steps."""

    ends: Array
    steps: Integers


@helper
def take_run(queue: Integers, ledger: Integers) -> int:
    """For a driver with one lane: give it the next run and return PAUSED, or say why there is none."""
    if queue[NEXT] == queue[END]:
        return FINISHED if queue[CLOSED] else WANTS_RUNS
    for row in range(len(ledger)):
        ledger[row, 0] = 0
    ledger[RUN, 0] = queue[NEXT]
    queue[NEXT] += 1
    return PAUSED


@helper
def conclude(queue: Integers, ledger: Integers, outcome: int) -> int:
    """For a driver with one lane: book a run that is over and return PAUSED, or report a failure."""
    if outcome != OVER:
        queue[LANE], queue[CAUSE] = 0, outcome
        return FAILED
    queue[COMPLETED] += 1
    queue[EVENTS] += ledger[WORK, 0]
    ledger[RUN, 0] = -1
    return PAUSED


@helper
def load_run(batch: Batch, run: int, work: Array, lane: int, state_row: int, constant_row: int) -> None:
    for i in range(batch.starts.shape[1]):
        work[state_row + i, lane] = batch.starts[run % len(batch.starts), i]
    for i in range(batch.constants.shape[1]):
        work[constant_row + i, lane] = batch.constants[run % len(batch.constants), i]


@helper
def stream_word(key: Words, run: int, position: int) -> np.uint64:
    """One word of the starting state of a run's generator: SplitMix64, which is a bijection of the run."""
    z = key[position] + np.uint64(run + 1) * np.uint64(STREAM_STRIDE)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.uint64(z ^ (z >> np.uint64(31)))
