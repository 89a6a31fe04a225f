"""The steps of `binomial` for particles, which all keep the same times and so can fill vector lanes."""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import driver, helper, hot, run_kernel
from kermack.native.jit.struct_by_reference import by_address
from kermack.native.kernels.euler_multinomial import GREAT, IMPOSSIBLE, LANES, MOST_EXPOSURE, StepRows
from kermack.simulation.binomial.driver import FlowsBySource, draw_noises
from kermack.simulation.counting.driver import Counting
from kermack.simulation.events.driver import fire_in_place
from kermack.simulation.events.passed_conditions import depart, next_change, pass_through
from kermack.simulation.particles.propagate_driver import (
    GROUP,
    ObservationInterval,
    load,
    save,
    seed_lanes,
    stream_number,
)
from kermack.simulation.runtime.fixed_step_driver import (
    SEGMENT,
    SEGMENT_STEPS,
    Grid,
    count_steps,
    step_length,
    time_after,
)
from kermack.simulation.runtime.protocol import (
    BAD_EVENT,
    BAD_RATE,
    CAUSE,
    CHANGE,
    CHANGED_STATE,
    END_RUN,
    FAILED,
    FINISHED,
    LANE,
    NEXT_RUN,
    PAUSED,
    RUN,
    RUNNING,
)
from kermack.simulation.runtime.random_variates import binomial, poisson, seed_stream


class EulerMultinomialStep(NamedTuple):
    exits: FlowsBySource
    grid: Grid
    at: StepRows
    #: The addresses of the two kernels.
    departures: int
    changes: int
    #: The work array as words, and its rows of events.
    words: Words
    events: Array


@helper
def _hold_back(c: Counting) -> None:
    work, first = c.work, c.at.results
    for j in c.guarded:
        for k in range(c.starts[j], c.starts[j + 1]):
            for lane in range(LANES):
                if (
                    work[first + j, lane] > 0
                    and work[c.entries[k, CHANGED_STATE], lane] + c.entries[k, CHANGE] < 0
                ):
                    work[first + j, lane] = 0.0
                    if c.batch.depleted[0] < 0:
                        c.batch.depleted[0], c.batch.depletion_times[0] = j, c.clock[0]


@helper
def _share_out(c: Counting, s: EulerMultinomialStep, group: int) -> None:
    """Divide those who leave among the competing exits. The last exit keeps the rest."""
    exits, first = s.exits, c.at.results
    last = exits.flows[exits.starts[group + 1] - 1]
    for lane in range(LANES):
        for k in range(exits.starts[group], exits.starts[group + 1] - 1):
            taken = 0.0
            if s.events[last, lane] > 0 and c.work[first + exits.flows[k], lane] > 0:
                total = 0.0
                for other in range(k, exits.starts[group + 1]):
                    total += c.work[first + exits.flows[other], lane]
                taken = binomial(c.stream, s.events[last, lane], c.work[first + exits.flows[k], lane] / total)
            s.events[exits.flows[k], lane] = taken
            s.events[last, lane] -= taken


@helper
def _draw_singly(c: Counting, s: EulerMultinomialStep, group: int) -> None:
    """Arrivals from outside, and departures that are too many for the kernel."""
    source, last = s.exits.sources[group], s.exits.flows[s.exits.starts[group + 1] - 1]
    for lane in range(LANES):
        if source < 0:
            s.events[last, lane] = poisson(
                c.stream, c.work[c.at.results + last, lane] * c.work[s.at.step, lane]
            )
            continue
        present, exposure = c.work[source, lane], c.work[s.at.exposures + last, lane]
        if exposure >= MOST_EXPOSURE and present > 0:
            s.events[last, lane] = binomial(c.stream, present, -math.expm1(-exposure / present))


@hot
def _step(c: Counting, s: EulerMultinomialStep, queue: Integers) -> int:
    """Each lane holds the length of its step, and the time in the middle of it."""
    work, exits = c.work, s.exits
    if c.at.time > c.at.states:
        run_kernel(c.kernel, work, 0)
        for lane in range(LANES):
            draw_noises(c, lane, work[s.at.step, lane])
    run_kernel(c.kernel, work, 0)
    if len(c.guarded):
        _hold_back(c)
    status = run_kernel(s.departures, work, 0)
    if status == IMPOSSIBLE:
        for row in range(c.at.results, c.at.results + c.flows):
            for lane in range(LANES):
                if not 0 <= work[row, lane] < math.inf:
                    queue[LANE], queue[CAUSE] = lane, BAD_RATE
        return FAILED
    for group in range(len(exits.sources)):
        if status == GREAT or exits.sources[group] < 0:
            _draw_singly(c, s, group)
        if exits.starts[group + 1] - exits.starts[group] > 1:
            _share_out(c, s, group)
    run_kernel(s.changes, work, 0)
    return PAUSED


@helper
def _aim_at_switches(c: Counting, s: EulerMultinomialStep, end: float) -> bool:
    """Aim each lane at the next switch that its own state sets before `end`, while the others wait. If no
    lane has one, aim them all at `end` and return False."""
    work, reached, cutting = c.work, c.timers.reached, False
    for lane in range(LANES):
        now = max(reached[lane], c.clock[0])
        time = next_change(c.timers, c.at.states, work, 0, lane, now, end)
        reached[lane] = time if time < end else now
        work[c.at.time, lane], work[s.at.step, lane] = (now + time) / 2, reached[lane] - now
        depart(c.surfaces, c.at.states, work, 0, lane, now)
        cutting |= time < end
    for lane in range(0 if cutting else LANES):
        work[s.at.step, lane], reached[lane] = end - reached[lane], -math.inf
    return cutting


@helper
def _arrive_at_switches(c: Counting, s: EulerMultinomialStep, queue: Integers) -> int:
    for lane in range(LANES):
        if c.work[s.at.step, lane] > 0:
            pass_through(c.surfaces, c.events, c.work, 0, lane, c.timers.reached[lane])
            if fire_in_place(c.events, c.work, 0, lane, c.timers.reached[lane], -1, c.stream) != RUNNING:
                queue[LANE], queue[CAUSE] = lane, BAD_EVENT
                return FAILED
    return PAUSED


@hot
def _aim(c: Counting, s: EulerMultinomialStep, dt: float) -> None:
    times, steps, middle = c.work[c.at.time], c.work[s.at.step], c.clock[0] + 0.5 * dt
    for lane in range(LANES):
        times[lane] = middle
    for lane in range(LANES):
        steps[lane] = dt
    for lane in range(LANES if len(c.surfaces.table) else 0):
        depart(c.surfaces, c.at.states, c.work, 0, lane, c.clock[0])


@helper
def _let_events_act(c: Counting, queue: Integers, stop: int) -> int:
    for lane in range(LANES):
        if fire_in_place(c.events, c.work, 0, lane, c.clock[0], stop, c.stream) != RUNNING:
            queue[LANE], queue[CAUSE] = lane, BAD_EVENT
            return FAILED
    return PAUSED


@driver
def move_by_steps(
    counting: Counting,
    step_parts: EulerMultinomialStep,
    budget: int,
    particles: Array,
    interval: ObservationInterval,
    queue: Integers,
) -> int:
    """The segments of the grid lie between the stops."""
    c, s = by_address(counting), by_address(step_parts)
    counters, grid = c.counters, s.grid
    for _ in range(budget):
        stop = -1
        if counters[RUN, 0] < 0:
            if queue[NEXT_RUN] % GROUP == 0:
                seed_stream(c.stream, c.key, stream_number(interval, queue[NEXT_RUN]))
                seed_lanes(s.words, s.at.stream, c.key, stream_number(interval, queue[NEXT_RUN]))
            load(particles, queue[NEXT_RUN], c.work, 0, c.events, interval)
            counters[RUN, 0], counters[SEGMENT, 0], counters[SEGMENT_STEPS, 0] = 0, interval.first, 0
            c.clock[0] = grid.ends[interval.first]
            if interval.number == 0:
                stop = 0
        if counters[SEGMENT, 0] < interval.last:
            dt, cutting = step_length(grid, counters), False
            if len(c.timers.table):
                cutting = _aim_at_switches(c, s, c.clock[0] + dt)
            else:
                _aim(c, s, dt)
            if _step(c, s, queue) == FAILED or (cutting and _arrive_at_switches(c, s, queue) == FAILED):
                return FAILED
            if cutting:
                continue
            c.clock[0] = time_after(grid, counters, 1)
            if count_steps(grid, counters, 1):
                stop = counters[SEGMENT, 0]
            for lane in range(LANES if len(c.surfaces.table) else 0):
                pass_through(c.surfaces, c.events, c.work, 0, lane, c.clock[0])
        acting = c.events.has_conditions or (stop >= 0 and len(c.events.timed) > 0)
        if acting and _let_events_act(c, queue, stop) == FAILED:
            return FAILED
        if counters[SEGMENT, 0] == interval.last:
            save(particles, queue[NEXT_RUN], c.work, 0, c.events)
            counters[RUN, 0] = -1
            queue[NEXT_RUN] += LANES
            if queue[NEXT_RUN] >= queue[END_RUN]:
                return FINISHED
    return PAUSED
