"""Events at set times, for all the lanes of particles at once. They act as in `events.driver`."""

import math
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array, Integers
from kermack.model.draws import DRAWS
from kermack.model.model import Model
from kermack.native.jit.decorators import helper, run_kernel
from kermack.native.kernels.draws import DRAW_ROWS, FIRST, LAST, RESULT, draw_kernel
from kermack.native.llvm.compiler import work_array
from kermack.native.llvm.xoshiro import STREAM_WORDS
from kermack.simulation.events.draws import TapedDraws
from kermack.simulation.events.driver import (
    DRAWN,
    FIRST_ARGUMENT,
    FIRST_DRAW,
    FIRST_TARGET,
    LAST_ARGUMENT,
    LAW,
    TARGET_STATE,
    THEN_RUN,
    EventTable,
)
from kermack.simulation.particles.lane_formulas import LaneFormulas, TimeParts, fill, set_time, with_constants
from kermack.simulation.particles.propagate_driver import copy_row
from kermack.simulation.system import System

#: The row that passes what is lost in rounding one count on to the next.
_CARRY = DRAW_ROWS


class LaneEvents(NamedTuple):
    """The kernel reads the states and then the draws. It gives the new value of each target."""

    kernel: int
    work: Array
    time_parts: TimeParts
    values: int
    #: As in an `EventTable`, but with rows of `work` for registers, and the address of a kernel for the law.
    draws: Integers
    #: The kernel for rounding at random, and the work array of the draws.
    uniform: int
    scratch: Array


def lane_events(system: System, model: Model, width: int) -> tuple[LaneEvents, LaneFormulas]:
    """For one thread, with the owner of the kernels. Events may set off a `when`, so with one there are
    none."""
    structure = system.structure
    events = () if any(x.condition for x in structure.events) else structure.events

    def build() -> tuple[LaneFormulas, Integers]:
        values = [
            structure.inline(y for x, y in e.assignments.items() if x in system.positions) for e in events
        ]
        random = TapedDraws(values)
        inputs = [*system.states, *random.names.values()]
        formulas = LaneFormulas(inputs, [*random.values, *random.arguments], width, in_step=True)
        first = formulas.wide.rows.results + len(random.values)
        arguments = [(row, row + 1) for row in range(first, first + len(random.arguments), 2)]
        draws = random.table(arguments, {x: row for row, x in enumerate(random.names, len(system.states))})
        draws[:, LAW] = [draw_kernel(list(DRAWS)[law], width).address for law in draws[:, LAW]]
        return formulas, draws

    formulas, draws = structure.derived(("events in lanes", system.states, width), build)
    wide = formulas.wide
    made = LaneEvents(
        wide.kernel.address,
        with_constants(wide, work_array(wide.rows.size, width), model.values),
        formulas.time_parts(model.values),
        wide.rows.results,
        draws,
        draw_kernel("uniform", width).address if events else 0,
        work_array(DRAW_ROWS + 1, width),
    )
    return made, formulas


@helper
def _find_values(e: LaneEvents, events: EventTable, event: int) -> None:
    work, scratch, width = e.work, e.scratch, e.work.shape[1]
    run_kernel(e.kernel, work, 0)
    for k in range(events.table[event, FIRST_DRAW], events.table[event + 1, FIRST_DRAW]):
        copy_row(work[e.draws[k, FIRST_ARGUMENT]], scratch[FIRST], width)
        copy_row(work[e.draws[k, LAST_ARGUMENT]], scratch[LAST], width)
        run_kernel(e.draws[k, LAW], scratch, 0)
        copy_row(scratch[RESULT], work[e.draws[k, DRAWN]], width)
        if e.draws[k, THEN_RUN]:
            run_kernel(e.kernel, work, 0)


@helper
def _assign(e: LaneEvents, events: EventTable, event: int) -> int:
    """Return a lane whose new value is impossible, or -1."""
    carry, rounding, failed = e.scratch[_CARRY], False, -1
    for k in range(events.table[event, FIRST_TARGET], events.table[event + 1, FIRST_TARGET]):
        state, lowest = events.targets[k, TARGET_STATE], -math.inf
        values, row = e.work[e.values + k], e.work[state]
        if events.whole and state < events.compartments:
            if not rounding:
                fill(e.scratch[FIRST], 1e-6)
                fill(e.scratch[LAST], 1 - 1e-6)
                run_kernel(e.uniform, e.scratch, 0)
                copy_row(e.scratch[RESULT], carry, len(row))
            rounding, lowest = True, -1.0
            for lane in range(len(row)):
                row[lane] = np.floor(values[lane] + carry[lane])
                carry[lane] = values[lane] + carry[lane] - row[lane]
        else:
            copy_row(values, row, len(row))
        for lane in range(len(row)):
            failed = max(failed, -1 if lowest < row[lane] < math.inf else lane)
    return failed


@helper
def _note_failure(e: LaneEvents, events: EventTable, event: int, lane: int) -> None:
    """Leave in the table what its message is made from."""
    events.failed_event[0] = event
    for k in range(len(events.values)):
        events.values[k] = e.work[e.values + k, lane]
    for k in range(len(e.draws)):
        for column in range(DRAWN, THEN_RUN):
            events.registers[events.draws[k, column]] = e.work[e.draws[k, column], lane]


@helper
def fire_in_lanes(e: LaneEvents, events: EventTable, work: Array, stream: int, time: float, stop: int) -> int:
    """Fire the events of a stop on the states in `work`, whose streams begin at the row `stream`. Return a
    lane in which that failed, or -1."""
    width = work.shape[1]
    set_time(e.time_parts, e.work, time, stop)
    for i in range(STREAM_WORDS):
        copy_row(work[stream + i], e.scratch[i], width)
    for k in range(events.starts[stop], events.starts[stop + 1]):
        event = events.timed[k]
        if k > events.starts[stop] and event == events.timed[k - 1]:
            continue
        for i in range(events.states):
            copy_row(work[i], e.work[i], width)
        _find_values(e, events, event)
        lane = _assign(e, events, event)
        if lane >= 0:
            _note_failure(e, events, event, lane)
            return lane
        for i in range(events.states):
            copy_row(e.work[i], work[i], width)
    for i in range(STREAM_WORDS):
        copy_row(e.scratch[i], work[stream + i], width)
    return -1
