"""The driver of `ssa` for small models with fixed stays, events, or rates that change with time.

Changing rates are simulated exactly by thinning: over a window of time, candidates come at a rate that
is proved to be no less than the true one, and each is kept with the ratio of the two.
"""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers
from kermack.native.interpreter.tape import run_tape
from kermack.native.jit.decorators import driver, helper, hot
from kermack.native.jit.struct_by_reference import by_address
from kermack.simulation.counting.driver import (
    Counting,
    after_events,
    arrive,
    before_events,
    begin_counting,
    choose,
    fire,
    next_stop,
    record_before,
    stopped,
    total_rate,
)  # fmt: skip
from kermack.simulation.events.driver import TIME_RESOLUTION
from kermack.simulation.events.passed_conditions import next_change
from kermack.simulation.runtime.peak_tracking import note_state
from kermack.simulation.runtime.protocol import (
    BAD_RATE,
    FAILED,
    NEEDS_ROOM,
    OVER,
    PAUSED,
    RUN,
    RUNNING,
    TOO_LONG,
    WORK,
    conclude,
    take_run,
)  # fmt: skip
from kermack.simulation.runtime.random_variates import exponential, uniform
from kermack.simulation.ssa.delay_queues_driver import Queues, begin_stays, depart, make_room, move_members

END, LENGTH, CANDIDATES, KEPT, WAIT = range(5)


class Window(NamedTuple):
    """A tape from the window's ends (registers 0 and 1) to the kernel's constants; no code if rates are
    constant."""

    varying: bool
    code: Integers
    registers: Array
    outputs: Integers
    #: Its end and length, and how many candidates it has had and kept. Then what is left of the unit
    #: exponential wait: it is carried over every stop, so that scenarios run alike until they differ.
    status: Array


@helper
def _open_window(c: Counting, window: Window) -> None:
    """Aim at windows that hold many candidates, of which most are kept."""
    status, now = window.status, c.clock[0]
    wasted = status[CANDIDATES] - status[KEPT]
    status[LENGTH] *= (
        0.25 if wasted > 8 + 0.1 * status[KEPT] else 2.0 if wasted < 2 + 0.02 * status[KEPT] else 1.0
    )
    status[LENGTH] = min(
        max(status[LENGTH], 4 * TIME_RESOLUTION * abs(now), 1e-300),
        c.batch.times[len(c.batch.times) - 1] - c.batch.start_time,
    )
    status[END], status[CANDIDATES], status[KEPT] = min(now + status[LENGTH], next_stop(c)), 0.0, 0.0
    inset = min(TIME_RESOLUTION * max(abs(now), abs(status[END])), (status[END] - now) / 2)
    window.registers[0], window.registers[1] = now + inset, status[END] - inset
    run_tape(window.code, window.registers, c.agenda.no_tangents, 0)
    for k in range(len(window.outputs)):
        c.work[c.at.constants + k, 0] = window.registers[window.outputs[k]]


@hot
def advance(c: Counting, queues: Queues, window: Window) -> int:
    """Go to the next event, candidate, departure or stop."""
    status, now, first = window.status, c.clock[0], c.at.results
    if queues.crowded[0] and not make_room(queues):
        return NEEDS_ROOM
    ending = next_stop(c) == math.inf
    if (
        window.varying
        and not ending
        and (now >= status[END] or status[CANDIDATES] - status[KEPT] > 32 + 0.5 * status[KEPT])
    ):
        _open_window(c, window)
    if len(c.watch.infected):
        note_state(c.watch, c.ledger[RUN, 0], now, c.work, 0, 1, 0)
    bound = total_rate(c, now)
    if stopped(c):
        return OVER
    if window.varying and not math.isnan(bound):
        bound = c.work[first + c.flows + 1, 0]
        if not bound < 1e299 and not ending and status[LENGTH] > max(4 * TIME_RESOLUTION * abs(now), 1e-300):
            status[CANDIDATES] += 1e9  # no bound was found; a shorter window may have one
            return RUNNING
    if not bound < 1e299:
        return BAD_RATE
    departure = queues.earliest[1, 0]
    if status[WAIT] <= 0:
        status[WAIT] = exponential(c.stream)
    candidate = now + status[WAIT] / abs(bound) if not ending else math.inf
    time = min(candidate, departure, next_stop(c), status[END] if window.varying and not ending else math.inf)
    if len(c.surfaces.table) and now < time < math.inf:
        time = next_change(c.surfaces, c.at.states, c.work, 0, 0, now, time)
    if record_before(c, time) == OVER:
        return OVER
    flow, c.clock[0] = -1, time
    status[WAIT] = 0.0 if time == candidate else status[WAIT] - bound * (time - now)
    if time == departure:
        flow = depart(queues)
    elif time == candidate:
        total = total_rate(c, time) if window.varying else bound
        if math.isnan(total):
            return BAD_RATE
        target = uniform(c.stream) * bound
        status[CANDIDATES] += 1
        if target < total:
            flow = choose(c.work, first, c.flows, target)
            status[KEPT] += 1
    if flow >= 0:
        before_events(c, time)
        fire(c, flow, 1.0)
        after_events(c, time)
        if len(queues.table):
            move_members(queues, flow, time, c.stream)
        c.ledger[WORK, 0] += 1
        if c.ledger[WORK, 0] > c.limit:
            return TOO_LONG
    return arrive(c, time) if c.agenda.has_conditions or time >= next_stop(c) else RUNNING


@driver
def drive_scheduled(counting: Counting, stays: Queues, changing: Window, queue: Integers, budget: int) -> int:
    c, queues, window = by_address(counting), by_address(stays), by_address(changing)
    for _ in range(budget):
        outcome = RUNNING
        if c.ledger[RUN, 0] < 0:
            status = take_run(queue, c.ledger)
            if status != PAUSED:
                return status
            outcome = begin_counting(c)
            begin_stays(queues, c.work)
            window.status[END], window.status[CANDIDATES], window.status[KEPT] = -math.inf, 0.0, 0.0
            window.status[WAIT] = 0.0
            window.status[LENGTH] = (c.batch.times[len(c.batch.times) - 1] - c.batch.start_time) / 64
            if window.varying:
                _open_window(c, window)
        if outcome == RUNNING:
            outcome = advance(c, queues, window)
        if outcome != RUNNING and conclude(queue, c.ledger, outcome) == FAILED:
            return FAILED
    return PAUSED
