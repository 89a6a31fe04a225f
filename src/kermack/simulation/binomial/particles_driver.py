"""The steps of `binomial` for particles, which all keep the same times and so can fill vector lanes."""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import driver, helper, hot, run_kernel
from kermack.native.llvm.xoshiro import STREAM_WORDS
from kermack.simulation.binomial.driver import FixedSteps, draw_noise
from kermack.simulation.counting.driver import Counting
from kermack.simulation.events.driver import fire_in_place
from kermack.simulation.events.passed_conditions import depart, next_change, pass_through
from kermack.simulation.particles.lane_events import LaneEvents, fire_in_lanes
from kermack.simulation.particles.lane_formulas import TimeParts, fill, set_time
from kermack.simulation.particles.propagate_driver import (
    ObservationInterval,
    load,
    save,
    seed_lanes,
    stream_number,
)
from kermack.simulation.runtime.fixed_step_driver import (
    SEGMENT,
    SEGMENT_STEPS,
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
    STEPS,
)


class ParticleSteps(NamedTuple):
    steps: FixedSteps
    time_parts: TimeParts
    timed_events: LaneEvents
    #: The work array as words.
    words: Words


@helper
def _hold_back(c: Counting) -> None:
    work, first = c.work, c.at.results
    for j in c.guarded:
        for k in range(c.starts[j], c.starts[j + 1]):
            for lane in range(c.work.shape[1]):
                if (
                    work[first + j, lane] > 0
                    and work[c.entries[k, CHANGED_STATE], lane] + c.entries[k, CHANGE] < 0
                ):
                    work[first + j, lane] = 0.0
                    if c.batch.depleted[0] < 0:
                        c.batch.depleted[0], c.batch.depletion_times[0] = j, c.clock[0]


@hot
def _step(c: Counting, s: ParticleSteps, queue: Integers) -> int:
    """Each lane holds the length of its step, and the time in the middle of it."""
    work = c.work
    draw_noise(c, s.steps)
    run_kernel(c.kernel, work, 0)
    if len(c.guarded):
        _hold_back(c)
    if not run_kernel(s.steps.step, work, s.steps.table):
        return PAUSED
    queue[LANE], queue[CAUSE] = 0, BAD_RATE
    for row in range(c.at.results, c.at.results + c.flows):
        for lane in range(c.work.shape[1]):
            if not 0 <= work[row, lane] < math.inf:
                queue[LANE] = lane
    return FAILED


@helper
def _fire(c: Counting, s: ParticleSteps, queue: Integers, lane: int, time: float, stop: int) -> int:
    """Let events act on one particle, with its own stream."""
    for i in range(STREAM_WORDS):
        c.stream[i] = s.words[s.steps.at.stream + i, lane]
    outcome = fire_in_place(c.events, c.work, 0, lane, time, stop, c.stream)
    for i in range(STREAM_WORDS):
        s.words[s.steps.at.stream + i, lane] = c.stream[i]
    if outcome == RUNNING:
        return PAUSED
    queue[LANE], queue[CAUSE] = lane, BAD_EVENT
    return FAILED


@helper
def _aim_at_switches(c: Counting, s: ParticleSteps, end: float) -> bool:
    """Aim each lane at the next switch that its own state sets before `end`, while the others wait. If no
    lane has one, aim them all at `end` and return False."""
    work, reached, cutting = c.work, c.timers.reached, False
    for lane in range(c.work.shape[1]):
        now = max(reached[lane], c.clock[0])
        time = next_change(c.timers, c.at.states, work, 0, lane, now, end)
        reached[lane] = time if time < end else now
        work[c.at.time, lane], work[s.steps.at.step, lane] = (now + time) / 2, reached[lane] - now
        depart(c.surfaces, c.at.states, work, 0, lane, now)
        cutting |= time < end
    for lane in range(0 if cutting else c.work.shape[1]):
        work[s.steps.at.step, lane], reached[lane] = end - reached[lane], -math.inf
    return cutting


@helper
def _arrive_at_switches(c: Counting, s: ParticleSteps, queue: Integers) -> int:
    for lane in range(c.work.shape[1]):
        if c.work[s.steps.at.step, lane] > 0:
            pass_through(c.surfaces, c.events, c.work, 0, lane, c.timers.reached[lane])
            if _fire(c, s, queue, lane, c.timers.reached[lane], -1) == FAILED:
                return FAILED
    return PAUSED


@hot
def _aim(c: Counting, s: ParticleSteps, dt: float) -> None:
    middle = c.clock[0] + 0.5 * dt
    fill(c.work[c.at.time], middle)
    fill(c.work[s.steps.at.step], dt)
    set_time(s.time_parts, c.work, middle, c.counters[STEPS, 0])
    for lane in range(c.work.shape[1] if len(c.surfaces.table) else 0):
        depart(c.surfaces, c.at.states, c.work, 0, lane, c.clock[0])


@helper
def _let_events_act(c: Counting, s: ParticleSteps, queue: Integers, stop: int) -> int:
    if not c.events.has_conditions:
        failed = fire_in_lanes(s.timed_events, c.events, c.work, s.steps.at.stream, c.clock[0], stop)
        if failed >= 0:
            queue[LANE], queue[CAUSE] = failed, BAD_EVENT
        return FAILED if failed >= 0 else PAUSED
    for lane in range(c.work.shape[1]):
        if _fire(c, s, queue, lane, c.clock[0], stop) == FAILED:
            return FAILED
    return PAUSED


@driver
def move_by_steps(
    c: Counting,
    s: ParticleSteps,
    budget: int,
    particles: Array,
    interval: ObservationInterval,
    queue: Integers,
) -> int:
    """The segments of the grid lie between the stops."""
    counters, grid = c.counters, s.steps.grid
    for _ in range(budget):
        stop = -1
        if counters[RUN, 0] < 0:
            seed_lanes(s.words, s.steps.at.stream, c.key, stream_number(interval, queue[NEXT_RUN]))
            load(particles, queue[NEXT_RUN], c.work, 0, c.events, interval)
            counters[RUN, 0], counters[SEGMENT, 0], counters[SEGMENT_STEPS, 0] = 0, interval.first, 0
            c.clock[0], counters[STEPS, 0] = grid.ends[interval.first], 0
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
            counters[STEPS, 0] += 1
            if count_steps(grid, counters, 1):
                stop = counters[SEGMENT, 0]
            for lane in range(c.work.shape[1] if len(c.surfaces.table) else 0):
                pass_through(c.surfaces, c.events, c.work, 0, lane, c.clock[0])
        acting = c.events.has_conditions or (stop >= 0 and c.events.starts[stop] < c.events.starts[stop + 1])
        if acting and _let_events_act(c, s, queue, stop) == FAILED:
            return FAILED
        if counters[SEGMENT, 0] == interval.last:
            save(particles, queue[NEXT_RUN], c.work, 0, c.events)
            counters[RUN, 0] = -1
            queue[NEXT_RUN] += c.work.shape[1]
            if queue[NEXT_RUN] >= queue[END_RUN]:
                return FINISHED
    return PAUSED
