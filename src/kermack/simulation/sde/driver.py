"""The driver of `sde` and `langevin`. All lanes walk the same grid of times together."""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import helper, hot, run_kernel, scalar_driver
from kermack.native.kernels.euler_maruyama_heun import BLOCK, COUNTED, FELL, DiffusionRows
from kermack.native.llvm.xoshiro import STREAM_WORDS
from kermack.simulation.delays.history_buffer import (
    FIRST_TERM,
    NEWEST,
    STEP_START,
    History,
    before_start,
    find_step,
    forget,
    make_room,
)
from kermack.simulation.events.driver import (
    TIME_RESOLUTION,
    EventTable,
    fire_in_place,
    reset_events,
    same_time,
)
from kermack.simulation.events.passed_conditions import depart, next_change, pass_through
from kermack.simulation.events.surfaces_driver import Surfaces, load_parameters
from kermack.simulation.runtime.fixed_step_driver import (
    SEGMENT,
    SEGMENT_STEPS,
    Grid,
    count_steps,
    step_length,
    time_after,
)
from kermack.simulation.runtime.protocol import (
    BAD_RATE,
    CAUSE,
    CLOSED,
    COMPLETED,
    END_RUN,
    FAILED,
    FINISHED,
    LANE,
    NEEDS_ROOM,
    NEXT_OUTPUT,
    NEXT_RUN,
    NEXT_STOP,
    PAUSED,
    RUN,
    RUNNING,
    TOTAL_STEPS,
    WANTS_RUNS,
    Batch,
    load_run,
    stream_word,
)

#: In a step that is cut at a switch, rates see times this share of it away from its ends.
_INSET = 1e-6


class Diffusing(NamedTuple):
    """The first lane's counters serve all lanes, but for the row `RUN`."""

    batch: Batch
    at: DiffusionRows
    work: Array
    words: Words
    counters: Integers
    grid: Grid
    history: History
    events: EventTable
    key: Words
    #: How far below zero a compartment may go unremarked.
    negative_tol: float
    surfaces: Surfaces
    #: The switches whose times follow from a state, and room for the streams of lanes that wait meanwhile.
    timers: Surfaces
    waiting_streams: Words
    #: Room for the stream of the lane whose events act.
    stream: Words
    #: Under `langevin`, for each compartment, the number of runs in which it fell below one individual.
    low_runs: Integers


@helper
def _remember(d: Diffusing, time: float) -> None:
    history, width = d.history, d.work.shape[1]
    history.marks[NEWEST] += 1
    row = history.marks[NEWEST] & (len(history.ring) - 1)
    history.ring[row, STEP_START] = time
    for slot in range(len(history.kept)):
        for lane in range(width):
            history.ring[row, FIRST_TERM + slot * width + lane] = d.work[
                d.at.state + history.kept[slot], lane
            ]


@helper
def _look_back(d: Diffusing, now: float, first_row: int) -> None:
    """Lagged values by linear interpolation; past the newest point, by extrapolation from the last two."""
    history, width, mask = d.history, d.work.shape[1], len(d.history.ring) - 1
    ring, newest = history.ring, history.marks[NEWEST] & mask
    for symbol in range(len(history.lags)):
        time = now - history.lags[symbol]
        row, column = find_step(history, symbol, time), FIRST_TERM + history.slots[symbol] * width
        if row < 0:
            value = before_start(history, symbol, time)
            for lane in range(width):
                d.work[first_row + symbol, lane] = value
            continue
        other = (row + 1) & mask if row != newest else (row - 1) & mask if history.marks[NEWEST] else row
        share = (
            (time - ring[row, STEP_START]) / (ring[other, STEP_START] - ring[row, STEP_START])
            if ring[other, STEP_START] != ring[row, STEP_START]
            else 0.0
        )
        for lane in range(width):
            here = ring[row, column + lane]
            d.work[first_row + symbol, lane] = here + share * (ring[other, column + lane] - here)


@helper
def _fire(d: Diffusing, lane: int, time: float, stop: int) -> int:
    """Events draw from their lane's own stream."""
    words = STREAM_WORDS if len(d.events.draws) else 0
    for i in range(words):
        d.stream[i] = d.words[d.at.stream + i, lane]
    outcome = fire_in_place(d.events, d.work, d.at.state, lane, time, stop, d.stream)
    for i in range(words):
        d.words[d.at.stream + i, lane] = d.stream[i]
    return outcome


@helper
def arrive(d: Diffusing, queue: Integers, time: float) -> int:
    """Check the lanes, let events act, and report."""
    batch, at, work, counters, events = d.batch, d.at, d.work, d.counters, d.events
    stop = (
        counters[NEXT_STOP, 0]
        if counters[NEXT_STOP, 0] < len(events.stops) and time >= events.stops[counters[NEXT_STOP, 0]]
        else -1
    )
    counters[NEXT_STOP, 0] += stop >= 0
    cursor = counters[NEXT_OUTPUT, 0]
    reporting = batch.times[cursor] < time or same_time(batch.times[cursor], time)
    if len(d.history.lags):
        _remember(d, time)
        if reporting or len(events.table) > 1:
            _look_back(d, time, at.lagged)
    for lane in range(work.shape[1]):
        run, check = counters[RUN, lane], 0.0
        if run < 0:
            continue
        for i in range(at.states):
            check += work[at.state + i, lane]
        for symbol in range(len(d.history.lags)):
            events.registers[at.states + 1 + symbol] = work[at.lagged + symbol, lane]
        outcome = _fire(d, lane, time, stop) if math.isfinite(check) else BAD_RATE
        if outcome != RUNNING:
            queue[LANE], queue[CAUSE] = lane, outcome
            return FAILED
        if work[at.lowest, lane] < -d.negative_tol and batch.depleted[run] < 0:
            batch.depleted[run], batch.depletion_times[run] = 0, time
            for i in range(events.compartments):
                if work[at.state + i, lane] < work[at.state + batch.depleted[run], lane]:
                    batch.depleted[run] = i
        for i in range(len(batch.recorded) if reporting else 0):
            # The rows of lagged values follow those of the states.
            batch.values[i, run, cursor] = work[at.state + batch.recorded[i], lane]
    if len(d.history.lags) and len(events.table) > 1:
        _remember(d, time)  # once more, as events may have moved the state
    counters[NEXT_OUTPUT, 0] += reporting
    return PAUSED


@helper
def _begin(d: Diffusing, queue: Integers) -> int:
    for lane in range(d.work.shape[1]):
        run = min(queue[NEXT_RUN], queue[END_RUN] - 1)
        d.counters[RUN, lane] = run if queue[NEXT_RUN] < queue[END_RUN] else -1
        queue[NEXT_RUN] = run + 1
        load_run(d.batch, run, d.work, lane, d.at.state, d.at.constants)
        for i in range(STREAM_WORDS):
            d.words[d.at.stream + i, lane] = stream_word(d.key, run // d.batch.sets, i)
        d.work[d.at.lowest, lane] = 0.0
        for i in range(len(d.low_runs)):
            d.work[d.at.levels + i, lane] = COUNTED if d.work[d.at.state + i, lane] >= 1 else 0.0
        reset_events(d.events, lane)
    d.counters[NEXT_OUTPUT, 0] = d.counters[NEXT_STOP, 0] = d.counters[SEGMENT, 0] = d.counters[
        SEGMENT_STEPS, 0
    ] = 0
    forget(d.history)
    return arrive(d, queue, d.batch.start_time)


@hot
def _all_sound(d: Diffusing) -> bool:
    """Whether every lane is finite and none has gone below zero. Far quicker than `arrive`."""
    work, first, lowest, sound = d.work, d.at.state, d.at.lowest, True
    for lane in range(work.shape[1]):
        sound &= work[lowest, lane] >= -d.negative_tol
    for row in range(first, first + d.at.states):
        for lane in range(work.shape[1]):
            sound &= abs(work[row, lane]) < math.inf
    return sound


@helper
def _aim_lane(d: Diffusing, lane: int, now: float, end: float) -> None:
    at, work = d.at, d.work
    inset = min(max(_INSET * (end - now), TIME_RESOLUTION * abs(end)), (end - now) / 2)
    work[at.time, lane], work[at.step, lane] = now, end - now
    work[at.earliest, lane], work[at.latest, lane] = now + inset, end - inset
    depart(d.surfaces, at.states, work, at.state, lane, now)


@helper
def _step_to_switches(d: Diffusing, queue: Integers, kernel: int, start: float, end: float) -> int:
    """Take each lane to the next switch that its own state sets before `end`. The others wait, and keep
    their random numbers. If no lane has one, aim them all at `end` and return RUNNING."""
    at, work, reached, cutting = d.at, d.work, d.timers.reached, False
    for lane in range(work.shape[1]):
        now, run = max(reached[lane], start), d.counters[RUN, lane]
        load_parameters(d.timers, max(run, 0))
        time = next_change(d.timers, at.states, work, at.state, lane, now, end) if run >= 0 else end
        reached[lane] = time if time < end else now
        _aim_lane(d, lane, now, reached[lane])
        cutting |= time < end
        for i in range(STREAM_WORDS):
            d.waiting_streams[i, lane] = d.words[at.stream + i, lane]
    if not cutting:
        for lane in range(work.shape[1]):
            _aim_lane(d, lane, reached[lane], end)
            reached[lane] = -math.inf
        return RUNNING
    run_kernel(kernel, work, 1)
    for lane in range(work.shape[1]):
        if work[at.step, lane] == 0:
            for i in range(STREAM_WORDS):
                d.words[at.stream + i, lane] = d.waiting_streams[i, lane]
            continue
        for symbol in range(len(d.history.lags)):
            d.events.registers[at.states + 1 + symbol] = work[at.lagged + symbol, lane]
        load_parameters(d.surfaces, d.counters[RUN, lane])
        pass_through(d.surfaces, d.events, work, at.state, lane, reached[lane])
        outcome = _fire(d, lane, reached[lane], -1)
        if outcome != RUNNING:
            queue[LANE], queue[CAUSE] = lane, outcome
            return FAILED
    return PAUSED


@hot
def advance(d: Diffusing, queue: Integers, kernel: int) -> int:
    at, work, counters, grid = d.at, d.work, d.counters, d.grid
    segment, lags = counters[SEGMENT, 0], len(d.history.lags)
    first, last = grid.ends[segment], grid.ends[segment + 1]
    time, dt = time_after(grid, counters, 0), step_length(grid, counters)
    inset = TIME_RESOLUTION * max(abs(first), abs(last))
    if lags and not make_room(d.history, time - 2 * dt):
        queue[LANE], queue[CAUSE] = 0, NEEDS_ROOM
        return FAILED
    has_surfaces = len(d.surfaces.table) > 0
    timed = len(d.timers.table) > 0
    steps = (
        1
        if lags or d.events.has_conditions or has_surfaces or timed
        else min(BLOCK, grid.steps[segment] - counters[SEGMENT_STEPS, 0])
    )
    for lane in range(work.shape[1]):
        work[at.time, lane], work[at.step, lane] = time, dt
        work[at.earliest, lane], work[at.latest, lane] = first + inset, last - inset
    if lags:
        _look_back(d, time + inset, at.lagged)
        _look_back(d, time + dt - inset, at.lagged + lags)
    for lane in range(work.shape[1] if has_surfaces else 0):
        depart(d.surfaces, at.states, work, at.state, lane, time)
    status = _step_to_switches(d, queue, kernel, time, time + dt) if timed else RUNNING
    if status != RUNNING:
        return status
    run_kernel(kernel, work, steps)
    for lane in range(work.shape[1] if has_surfaces else 0):
        for symbol in range(lags):
            work[at.lagged + symbol, lane] = work[at.lagged + lags + symbol, lane]
        if counters[RUN, lane] >= 0:
            load_parameters(d.surfaces, counters[RUN, lane])
            pass_through(d.surfaces, d.events, work, at.state, lane, time + dt)
    queue[TOTAL_STEPS] += steps
    time = time_after(grid, counters, steps)
    if count_steps(grid, counters, steps) or d.events.has_conditions:
        return arrive(d, queue, time)
    if not lags and _all_sound(d):
        return PAUSED
    if counters[SEGMENT_STEPS, 0] % BLOCK == 0:
        return arrive(d, queue, time)
    if lags:
        _remember(d, time)  # delays take single steps, but the lanes need no checking after each
    return PAUSED


@scalar_driver
def drive_diffusion(d: Diffusing, queue: Integers, kernel: int, budget: int) -> int:
    for _ in range(budget):
        if d.counters[RUN, 0] >= 0:
            status = advance(d, queue, kernel)
        elif queue[NEXT_RUN] < queue[END_RUN]:
            status = _begin(d, queue)
        else:
            return FINISHED if queue[CLOSED] else WANTS_RUNS
        if status == FAILED:
            return FAILED
        if d.counters[NEXT_OUTPUT, 0] == len(d.batch.times):
            for lane in range(d.work.shape[1]):
                if d.counters[RUN, lane] >= 0:
                    queue[COMPLETED] += 1
                    for i in range(len(d.low_runs)):
                        d.low_runs[i] += d.work[d.at.levels + i, lane] == FELL
                d.counters[RUN, lane] = -1
    return PAUSED
