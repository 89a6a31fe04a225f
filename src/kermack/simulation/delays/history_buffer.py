"""The recent past of a run, for delays. Only the last longest lag is kept."""

from typing import NamedTuple

from kermack.arrays import Array, Integers
from kermack.native.interpreter.tape import run_tape
from kermack.native.jit.decorators import helper, hot

# Entries of the marks, and columns of the ring.
OLDEST, NEWEST, FIRST_CURSOR = range(3)
STEP_START, INVERSE_LENGTH, FIRST_TERM = range(3)


class History(NamedTuple):
    #: For each lagged symbol: its lag, and which of the `kept` states it is.
    lags: Array
    slots: Integers
    kept: Integers
    #: The slots of the switches' clocks, of which the speed is kept and not the value.
    clocks: Integers
    shortest: float
    longest: float
    #: One row for each step: its start, 1 / its length, then its terms. The row count is a power of two.
    ring: Array
    #: The numbers of the oldest and the newest step, then the step at which each lagged symbol last looked.
    marks: Integers
    #: A tape from t (register 0) to the kept states before the start.
    code: Integers
    registers: Array
    outputs: Integers
    no_tangents: Array


@helper
def forget(history: History) -> None:
    for k in range(len(history.marks)):
        history.marks[k] = 0
    history.marks[NEWEST] = -1


@hot
def make_room(history: History, time: float) -> bool:
    """Drop the steps that no lag reaches any more, and return whether there is room for another."""
    marks, mask = history.marks, len(history.ring) - 1
    while (
        marks[OLDEST] < marks[NEWEST] and history.ring[(marks[OLDEST] + 1) & mask, 0] < time - history.longest
    ):
        marks[OLDEST] += 1
    return bool(marks[NEWEST] - marks[OLDEST] + 2 < len(history.ring))


@hot
def find_step(history: History, symbol: int, time: float) -> int:
    """The row of the step that covers a time: the newest for a later one, and -1 for one before the start."""
    marks, ring, mask = history.marks, history.ring, len(history.ring) - 1
    if marks[NEWEST] < 0 or (marks[OLDEST] == 0 and time < ring[0, STEP_START]):
        return -1
    step = min(max(marks[FIRST_CURSOR + symbol], marks[OLDEST]), marks[NEWEST])
    while step < marks[NEWEST] and ring[(step + 1) & mask, STEP_START] <= time:
        step += 1
    while step > marks[OLDEST] and ring[step & mask, STEP_START] > time:
        step -= 1
    marks[FIRST_CURSOR + symbol] = step
    return int(step & mask)


@helper
def before_start(history: History, symbol: int, time: float) -> float:
    history.registers[0] = time
    run_tape(history.code, history.registers, history.no_tangents, 0)
    value: float = history.registers[history.outputs[history.slots[symbol]]]
    return value
