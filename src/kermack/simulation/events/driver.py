"""Events in a run, for every driver: which are due, and what they do to the state."""

import math
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array, Integers, Words
from kermack.native.interpreter.tape import run_tape
from kermack.native.jit.decorators import helper, hot
from kermack.simulation.runtime.protocol import BAD_EVENT, RUNNING
from kermack.simulation.runtime.random_variates import uniform

#: Times closer than this, relative to their size, are the same time.
TIME_RESOLUTION = 2.0**-46
# Columns of the table of events. `HELD` is whether the condition held when last tested; `DUE`, how often it
# is to fire.
CONDITION, FIRST_TARGET, HELD_AT_START, SNAPSHOT, RECHECKED = range(5)
HELD, DUE = range(2)
MOST_FIRINGS = 10_000


class Agenda(NamedTuple):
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
    #: Where solvers must stop, ending with the last time; `timed[starts[k] : starts[k + 1]]` fire at stop k.
    stops: Array
    starts: Integers
    timed: Integers
    #: Over (lane, event, HELD or DUE).
    status: Integers
    #: After a failure, the event at fault.
    culprit: Integers


@hot
def same_time(one: float, other: float) -> bool:
    return abs(one - other) <= 4 * TIME_RESOLUTION * abs(other)


@helper
def reset_events(agenda: Agenda, lane: int) -> None:
    for e in range(len(agenda.table) - 1):
        agenda.status[lane, e, HELD], agenda.status[lane, e, DUE] = agenda.table[e, HELD_AT_START], 0


@helper
def _keep_values(agenda: Agenda, event: int) -> None:
    for k in range(agenda.table[event, FIRST_TARGET], agenda.table[event + 1, FIRST_TARGET]):
        agenda.values[k] = agenda.registers[agenda.targets[k, 1]]


@helper
def assign(agenda: Agenda, event: int, stream: Words) -> bool:
    """Counts are rounded by systematic sampling, which is unbiased and keeps a total that the event keeps."""
    carry = 1e-6 + (1 - 2e-6) * uniform(stream) if agenda.whole else 0.0
    for k in range(agenda.table[event, FIRST_TARGET], agenda.table[event + 1, FIRST_TARGET]):
        state, value = agenda.targets[k, 0], agenda.values[k]
        if not math.isfinite(value):
            return False
        if agenda.whole and state < agenda.compartments:
            rounded = np.floor(value + carry)
            carry, value = value + carry - rounded, rounded
            if value < 0:
                return False
        agenda.registers[state] = value
    return True


@helper
def fire_events(agenda: Agenda, lane: int, stop: int, stream: Words) -> int:
    """Fire the events of this stop (-1 for none) and all that become true, in the order written."""
    status, table = agenda.status, agenda.table
    for k in range(agenda.starts[stop], agenda.starts[stop + 1] if stop >= 0 else 0):
        status[lane, agenda.timed[k], DUE] = 1
    for turn in range(MOST_FIRINGS + len(table)):
        run_tape(agenda.code, agenda.registers, agenda.no_tangents, 0)
        event = -1
        for e in range(len(table) - 2, -1, -1):
            if table[e, CONDITION] >= 0:
                holds = agenda.registers[table[e, CONDITION]] != 0
                if holds and not status[lane, e, HELD]:
                    status[lane, e, DUE] = 1 if turn else status[lane, e, DUE] + 1
                    _keep_values(agenda, e)
                elif status[lane, e, DUE] and not turn:  # it became true within a step
                    _keep_values(agenda, e)
                if table[e, RECHECKED] and not holds:
                    status[lane, e, DUE] = 0
                status[lane, e, HELD] = holds
            event = e if status[lane, e, DUE] else event
        if event < 0:
            return RUNNING
        status[lane, event, DUE], agenda.culprit[0] = status[lane, event, DUE] - 1, event
        if not table[event, SNAPSHOT]:
            _keep_values(agenda, event)
        if not assign(agenda, event, stream):
            break
    return BAD_EVENT


@hot
def copy_in(agenda: Agenda, work: Array, row: int, lane: int, time: float) -> None:
    for i in range(agenda.states):
        agenda.registers[i] = work[row + i, lane]
    agenda.registers[agenda.states] = time


@hot
def just_after(time: float) -> float:
    """Conditions are tested here, so that `t > 30` takes effect at 30, as `t >= 30` does."""
    return time + max(TIME_RESOLUTION * abs(time), 1e-300)


@helper
def fire_in_place(
    agenda: Agenda, work: Array, row: int, lane: int, time: float, stop: int, stream: Words
) -> int:
    """`fire_events` on the state that stands in a work array."""
    if not agenda.has_conditions and (stop < 0 or agenda.starts[stop] == agenda.starts[stop + 1]):
        return RUNNING
    copy_in(agenda, work, row, lane, just_after(time) if agenda.has_conditions else time)
    outcome = fire_events(agenda, lane, stop, stream)
    for i in range(agenda.states):
        work[row + i, lane] = agenda.registers[i]
    return outcome
