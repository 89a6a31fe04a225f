"""What every driver and the Python that calls it agree on.

A lane is one column of a driver's work array, and holds one run at a time. The `queue` says which runs are
still to do, and the `counters` hold the whole numbers that a lane's solver keeps between calls.
"""

from typing import NamedTuple

import numpy as np

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import helper, hot

# Why a driver returned.
FINISHED, PAUSED, WANTS_RUNS, FAILED = range(4)
# Entries of the queue. `CLOSED` is 1 when no more runs will come; `LANE` and `CAUSE` describe a failure.
NEXT_RUN, END_RUN, CLOSED, COMPLETED, TOTAL_STEPS, LANE, CAUSE = range(7)
QUEUE_SIZE = 7
# What became of a run: it goes on, it is over, or it needs Python for one of these causes.
RUNNING, OVER = -1, -2
BAD_RATE, TOO_LONG, STIFF, BAD_EVENT, NEEDS_ROOM, STICKS, BUSY = range(7)
# Rows of the counters, which have a column for each lane: the run (-1 in an empty lane), the next time to
# report, the steps or events so far, and the next stop of the schedule.
RUN, NEXT_OUTPUT, STEPS, NEXT_STOP = range(4)
#: A driver names the rows from here on for itself, and has three at most.
FIRST_OWN_ROW = 4
COUNTER_ROWS = FIRST_OWN_ROW + 3

# Rows of a batch's doubts: 1 more than the number of a state that changed too fast to follow, and the time at
# which it did; and then for each state, how long after the start it first came near to underflow.
UNRESOLVED_STATE, UNRESOLVED_TIME, UNDERFLOWED = range(3)
#: A state that falls below this is about to underflow.
NEAR_UNDERFLOW = 1e-240

# Columns of a table of what flows change.
CHANGED_STATE, CHANGE = range(2)
# The ends of a range.
LOWER, UPPER = range(2)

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
    #: For each run: when it met the stop condition; when a source first ran out; and the number of that
    #: state or, if flows are held back, of the flow (-1 for none).
    stop_times: Array
    depletion_times: Array
    depleted: Integers
    #: Over (kind, run): what `ode` has to say against a run. All start at 0. Other methods have no rows.
    doubts: Array


@helper
def load_run(batch: Batch, run: int, work: Array, lane: int, state_row: int, constant_row: int) -> None:
    for i in range(batch.starts.shape[1]):
        work[state_row + i, lane] = batch.starts[run % len(batch.starts), i]
    for i in range(batch.constants.shape[1]):
        work[constant_row + i, lane] = batch.constants[run % len(batch.constants), i]


@hot
def note_underflow(batch: Batch, run: int, state: int, value: float, time: float) -> None:
    """For a state that is falling."""
    if value < NEAR_UNDERFLOW and batch.doubts[UNDERFLOWED + state, run] == 0:
        batch.doubts[UNDERFLOWED + state, run] = time - batch.start_time


@helper
def stream_word(key: Words, run: int, position: int) -> np.uint64:
    """One word of the starting state of a run's generator: SplitMix64, which is a bijection of the run."""
    z = key[position] + np.uint64(run + 1) * np.uint64(STREAM_STRIDE)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.uint64(z ^ (z >> np.uint64(31)))
