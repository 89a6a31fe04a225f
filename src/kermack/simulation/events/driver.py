"""Events in a run, for every driver: which are due, and what they do to the state."""

import math
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array, Integers, Words
from kermack.native.interpreter.tape import run_tape
from kermack.native.jit.decorators import helper, hot
from kermack.simulation.events.draws import variate
from kermack.simulation.runtime.protocol import BAD_EVENT, RUNNING
from kermack.simulation.runtime.random_variates import uniform

#: Times closer than this, relative to their size, are the same time.
TIME_RESOLUTION = 2.0**-46
# Columns of the table of events. `HELD` is whether the condition held when last tested; `DUE`, how often it
# is to fire.
CONDITION, FIRST_TARGET, FIRST_DRAW, HELD_AT_START, SNAPSHOT, RECHECKED = range(6)
HELD, DUE = range(2)
# Columns of the table of targets.
TARGET_STATE, VALUE_REGISTER = range(2)
# Columns of the table of draws: the law, three registers, and whether the tape must be run after the draw.
LAW, DRAWN, FIRST_ARGUMENT, LAST_ARGUMENT, THEN_RUN = range(5)
MOST_FIRINGS = 10_000


class EventTable(NamedTuple):
    """The events of a model, as a tape whose first registers are the states, then time."""

    code: Integers
    registers: Array
    no_tangents: Array
    states: int
    #: The states that may not be negative come first. If `whole`, they are counts too.
    compartments: int
    whole: bool
    #: One row for each event, and a last that closes the list of targets. A timed event's condition is -1.
    table: Integers
    has_conditions: bool
    #: (state, register of its new value), and room to keep that value.
    targets: Integers
    values: Array
    draws: Integers
    #: Where solvers must stop, ending with the last time; `timed[starts[k] : starts[k + 1]]` fire at stop k.
    stops: Array
    starts: Integers
    timed: Integers
    #: Over (lane, event, HELD or DUE).
    status: Integers
    #: After a failure, the event at fault.
    failed_event: Integers


@hot
def same_time(one: float, other: float) -> bool:
    return abs(one - other) <= 4 * TIME_RESOLUTION * abs(other)


@helper
def reset_events(events: EventTable, lane: int) -> None:
    for e in range(len(events.table) - 1):
        events.status[lane, e, HELD], events.status[lane, e, DUE] = events.table[e, HELD_AT_START], 0


@helper
def keep_values(events: EventTable, event: int, stream: Words) -> None:
    """Make an event's draws, and keep its new values. The tape has been run."""
    registers, draws = events.registers, events.draws
    for k in range(events.table[event, FIRST_DRAW], events.table[event + 1, FIRST_DRAW]):
        first, last = registers[draws[k, FIRST_ARGUMENT]], registers[draws[k, LAST_ARGUMENT]]
        registers[draws[k, DRAWN]] = variate(stream, draws[k, LAW], first, last)
        if draws[k, THEN_RUN]:
            run_tape(events.code, registers, events.no_tangents, 0)
    for k in range(events.table[event, FIRST_TARGET], events.table[event + 1, FIRST_TARGET]):
        events.values[k] = events.registers[events.targets[k, VALUE_REGISTER]]


@helper
def assign(events: EventTable, event: int, stream: Words) -> bool:
    """Counts are rounded by systematic sampling, which is unbiased and keeps a total that the event keeps."""
    carry = 1e-6 + (1 - 2e-6) * uniform(stream) if events.whole else 0.0
    for k in range(events.table[event, FIRST_TARGET], events.table[event + 1, FIRST_TARGET]):
        state, value = events.targets[k, TARGET_STATE], events.values[k]
        if not math.isfinite(value):
            return False
        if events.whole and state < events.compartments:
            rounded = np.floor(value + carry)
            carry, value = value + carry - rounded, rounded
            if value < 0:
                return False
        events.registers[state] = value
    return True


@helper
def fire_events(events: EventTable, lane: int, stop: int, stream: Words) -> int:
    """Fire the events of this stop (-1 for none) and all that become true, in the order written."""
    status, table = events.status, events.table
    for k in range(events.starts[stop], events.starts[stop + 1] if stop >= 0 else 0):
        status[lane, events.timed[k], DUE] = 1
    for turn in range(MOST_FIRINGS + len(table)):
        run_tape(events.code, events.registers, events.no_tangents, 0)
        event = -1
        for e in range(len(table) - 2, -1, -1):
            if table[e, CONDITION] >= 0:
                holds = events.registers[table[e, CONDITION]] != 0
                begins = holds and not status[lane, e, HELD]
                if begins:
                    status[lane, e, DUE] = 1 if turn else status[lane, e, DUE] + 1
                # One that is due at the first turn became true within a step.
                if table[e, SNAPSHOT] and (begins or (status[lane, e, DUE] and not turn)):
                    keep_values(events, e, stream)
                if table[e, RECHECKED] and not holds:
                    status[lane, e, DUE] = 0
                status[lane, e, HELD] = holds
            event = e if status[lane, e, DUE] else event
        if event < 0:
            return RUNNING
        status[lane, event, DUE], events.failed_event[0] = status[lane, event, DUE] - 1, event
        if not table[event, SNAPSHOT]:
            keep_values(events, event, stream)
        if not assign(events, event, stream):
            break
    return BAD_EVENT


@hot
def copy_in(events: EventTable, work: Array, row: int, lane: int, time: float) -> None:
    for i in range(events.states):
        events.registers[i] = work[row + i, lane]
    events.registers[events.states] = time


@hot
def just_after(time: float) -> float:
    """Conditions are tested here, so that `t > 30` takes effect at 30, as `t >= 30` does."""
    return time + max(TIME_RESOLUTION * abs(time), 1e-300)


@helper
def fire_in_place(
    events: EventTable, work: Array, row: int, lane: int, time: float, stop: int, stream: Words
) -> int:
    """`fire_events` on the state that stands in a work array."""
    if not events.has_conditions and (stop < 0 or events.starts[stop] == events.starts[stop + 1]):
        return RUNNING
    copy_in(events, work, row, lane, just_after(time) if events.has_conditions else time)
    outcome = fire_events(events, lane, stop, stream)
    for i in range(events.states):
        work[row + i, lane] = events.registers[i]
    return outcome
