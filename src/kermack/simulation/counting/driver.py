"""What the drivers that move whole individuals share: flows as tables, and rates from a kernel."""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import helper, hot, run_kernel
from kermack.native.kernels.rates import RateRows
from kermack.simulation.events.driver import EventTable, fire_in_place, just_after, reset_events, same_time
from kermack.simulation.events.passed_conditions import depart, pass_through
from kermack.simulation.events.surfaces_driver import Surfaces, load_parameters
from kermack.simulation.runtime.peak_tracking import PeakTracker
from kermack.simulation.runtime.protocol import (
    CHANGE,
    CHANGED_STATE,
    NEXT_OUTPUT,
    NEXT_STOP,
    OVER,
    RUN,
    RUNNING,
    Batch,
    load_run,
)
from kermack.simulation.runtime.random_variates import seed_stream

#: In units of the resolution of time: more than twice what `same_time` allows.
_BEYOND_SAME_TIME = 9


class Counting(NamedTuple):
    """The kernel's results are the rate of each flow, then the stop condition, then any that a method
    adds."""

    batch: Batch
    at: RateRows
    kernel: int
    work: Array
    counters: Integers
    events: EventTable
    key: Words
    stream: Words
    flows: int
    #: `entries[starts[j] : starts[j + 1]]` are the (state, change) of flow j.
    starts: Integers
    entries: Integers
    #: The flows whose rates may not vanish with their sources.
    guarded: Integers
    #: The time of the run. The kernel's own is wherever rates were last evaluated.
    clock: Array
    limit: int
    peaks: PeakTracker
    surfaces: Surfaces
    #: The switches whose times follow from a state, and the equalities that one event could pass.
    timers: Surfaces
    equalities: Surfaces
    #: 1 once a step has passed through the stop condition.
    passed_stop: Integers


@helper
def begin_counting(c: Counting) -> int:
    load_run(c.batch, c.counters[RUN, 0], c.work, 0, 0, c.at.constants)
    seed_stream(c.stream, c.key, c.counters[RUN, 0] // c.batch.sets)
    reset_events(c.events, 0)
    load_parameters(c.surfaces, c.counters[RUN, 0])
    load_parameters(c.timers, c.counters[RUN, 0])
    load_parameters(c.equalities, c.counters[RUN, 0])
    c.passed_stop[0] = 0
    c.clock[0] = c.batch.start_time
    return arrive(c, c.batch.start_time)


@helper
def arrive(c: Counting, time: float) -> int:
    """Move the clock, and let the events act that are then due."""
    c.clock[0] = time
    stop = c.counters[NEXT_STOP, 0]
    if stop < len(c.events.stops) and time >= c.events.stops[stop]:
        c.counters[NEXT_STOP, 0] += 1
        return fire_in_place(c.events, c.work, 0, 0, time, stop, c.stream)
    return fire_in_place(c.events, c.work, 0, 0, time, -1, c.stream)


@hot
def next_stop(c: Counting) -> float:
    return (
        c.events.stops[c.counters[NEXT_STOP, 0]]
        if c.counters[NEXT_STOP, 0] < len(c.events.stops)
        else math.inf
    )


@hot
def total_rate(c: Counting, time: float) -> float:
    """Evaluate the rates, holding back flows with nobody to take. NaN if a rate is impossible."""
    work, first = c.work, c.at.results
    work[c.at.time, 0] = time
    run_kernel(c.kernel, work, 0)
    for j in c.guarded:
        for k in range(c.starts[j], c.starts[j + 1]):
            if work[first + j, 0] > 0 and work[c.entries[k, CHANGED_STATE], 0] + c.entries[k, CHANGE] < 0:
                work[first + j, 0], run = 0.0, c.counters[RUN, 0]
                if c.batch.depleted[run] < 0:
                    c.batch.depleted[run], c.batch.depletion_times[run] = j, c.clock[0]
    total = lowest = 0.0
    for j in range(c.flows):
        total += work[first + j, 0]
        lowest = min(lowest, work[first + j, 0])
    return total if lowest >= 0 and total < math.inf else math.nan


@hot
def choose(work: Array, first: int, count: int, target: float) -> int:
    """The first row at which the running sum passes the target."""
    chosen, running = 0, 0.0
    for j in range(count - 1):
        running += work[first + j, 0]
        chosen += running <= target
    return chosen


@hot
def fire(c: Counting, flow: int, times: float) -> None:
    for k in range(c.starts[flow], c.starts[flow + 1]):
        c.work[c.entries[k, CHANGED_STATE], 0] += times * c.entries[k, CHANGE]


@hot
def before_events(c: Counting, time: float) -> None:
    if len(c.equalities.table):
        depart(c.equalities, c.at.states, c.work, 0, 0, time)


@hot
def after_events(c: Counting, time: float) -> None:
    """An equality holds if the counts have passed it since `before_events`."""
    if len(c.equalities.table) and pass_through(c.equalities, c.events, c.work, 0, 0, time):
        c.passed_stop[0] = 1


@hot
def record_before(c: Counting, time: float) -> int:
    """The state holds until `time`, and changes then. Return OVER once every time is reported."""
    batch, cursor = c.batch, c.counters[NEXT_OUTPUT, 0]
    while (
        cursor < len(batch.times) and batch.times[cursor] < time and not same_time(time, batch.times[cursor])
    ):
        for i in range(len(batch.recorded)):
            batch.values[i, c.counters[RUN, 0], cursor] = c.work[batch.recorded[i], 0]
        cursor += 1
    c.counters[NEXT_OUTPUT, 0] = cursor
    return OVER if cursor == len(batch.times) else RUNNING


@hot
def record_present(c: Counting) -> int:
    """Report the times up to the present one, and any that is the same but for rounding."""
    now = c.clock[0]
    return record_before(c, now + _BEYOND_SAME_TIME * (just_after(now) - now))


@hot
def stopped(c: Counting) -> bool:
    """After `total_rate`: if the stop condition holds, the run holds still to the end."""
    if c.work[c.at.results + c.flows, 0] == 0 and not c.passed_stop[0]:
        return False
    c.batch.stop_times[c.counters[RUN, 0]] = c.clock[0]
    record_before(c, math.inf)
    return True
