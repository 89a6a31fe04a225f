"""The driver of `ssa`: refills lanes, and records the state at the times asked for."""

import math

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import driver, hot, run_kernel
from kermack.native.kernels.gillespie_direct import BLOCK, BLOCKED, NEGATIVE, STOPPED, GillespieRows
from kermack.simulation.runtime.peak_tracking import PeakTracker, note_state
from kermack.simulation.runtime.protocol import (
    BAD_RATE,
    CAUSE,
    CHANGE,
    CHANGED_STATE,
    CLOSED,
    COMPLETED,
    END_RUN,
    FAILED,
    FINISHED,
    FIRST_OWN_ROW,
    LANE,
    NEXT_OUTPUT,
    NEXT_RUN,
    OVER,
    PAUSED,
    RUN,
    RUNNING,
    STEPS,
    TOO_LONG,
    TOTAL_STEPS,
    WANTS_RUNS,
    Batch,
    load_run,
    stream_word,
)
from kermack.simulation.ssa.scarcity import PASSED_ON, Changes, scarcity

#: The row of the counters with the number of events at which a run's scarcity is next looked at.
NEXT_LOOK = FIRST_OWN_ROW
#: Events between two looks. They take longer than it does to pass a run on.
EVENTS_TO_A_LOOK = 512 * BLOCK


@hot
def _read_log(
    batch: Batch,
    at: GillespieRows,
    changes: Changes,
    peaks: PeakTracker,
    work: Array,
    counters: Integers,
    lane: int,
) -> tuple[int, int]:
    """Record the times that the last block passed. Return the outcome, and how many events counted."""
    run, cursor, before = counters[RUN, lane], counters[NEXT_OUTPUT, lane], work[at.block_start, lane]
    for event in range(BLOCK):
        remark, time = work[at.remarks + event, lane], work[at.times + event, lane]
        first, stride = (at.history, 1) if at.in_memory else (at.history + event, BLOCK)
        if len(peaks.infected):
            note_state(peaks, run, before, work, first, stride, lane)
        if remark == STOPPED:
            batch.stop_times[run], time = before, math.inf
        elif remark == NEGATIVE or not work[at.totals + event, lane] < math.inf:
            work[at.time, lane] = before
            for i in range(batch.starts.shape[1]):
                work[at.state + i, lane] = work[first + stride * i, lane]
            return BAD_RATE, event
        elif remark and batch.depleted[run] < 0:
            batch.depletion_times[run], batch.depleted[run], work[at.reports_held, lane] = (
                before,
                remark - BLOCKED,
                0.0,
            )
        while batch.times[cursor] < time:
            for i in range(len(batch.recorded)):
                batch.values[i, run, cursor] = work[first + stride * batch.recorded[i], lane]
            cursor += 1
            if cursor == len(batch.times):
                return OVER, event
        before = time
        if at.in_memory:
            flow = int(work[at.fired + event, lane])
            for k in range(changes.starts[flow], changes.starts[flow + 1]):
                work[at.history + changes.entries[k, CHANGED_STATE], lane] += changes.entries[k, CHANGE]
    counters[NEXT_OUTPUT, lane], work[at.horizon, lane] = cursor, batch.times[cursor]
    return RUNNING, BLOCK


@hot
def _scarcity_of_block(at: GillespieRows, changes: Changes, work: Array, lane: int) -> float:
    total = 0.0
    for event in range(BLOCK):
        total += scarcity(changes, int(work[at.fired + event, lane]), work, at.state, lane)
    return total / BLOCK


@driver
def drive_gillespie(
    batch: Batch,
    queue: Integers,
    counters: Integers,
    work: Array,
    words: Words,
    kernel: int,
    at: GillespieRows,
    changes: Changes,
    peaks: PeakTracker,
    key: Words,
    max_events: int,
    scarcity_limit: float,
    budget: int,
) -> int:
    while budget > 0:
        allowed, busy = budget, False
        for lane in range(work.shape[1]):
            if counters[RUN, lane] < 0 and queue[NEXT_RUN] < queue[END_RUN]:
                run = queue[NEXT_RUN]
                queue[NEXT_RUN] += 1
                load_run(batch, run, work, lane, at.state, at.constants)
                for i in range(4):
                    words[at.stream + i, lane] = stream_word(key, run // batch.sets, i)
                work[at.time, lane], work[at.horizon, lane] = batch.start_time, batch.times[0]
                work[at.active, lane] = work[at.reports_held, lane] = 1.0
                counters[RUN, lane], counters[NEXT_OUTPUT, lane], counters[STEPS, lane] = run, 0, 0
                counters[NEXT_LOOK, lane] = EVENTS_TO_A_LOOK
            if counters[RUN, lane] >= 0:
                allowed, busy = min(allowed, (max_events - counters[STEPS, lane]) // BLOCK + 1), True
                if scarcity_limit > 0:
                    if counters[STEPS, lane] == counters[NEXT_LOOK, lane]:
                        counters[NEXT_LOOK, lane] += EVENTS_TO_A_LOOK
                        if _scarcity_of_block(at, changes, work, lane) < scarcity_limit:
                            queue[LANE], queue[CAUSE] = lane, PASSED_ON
                            return FAILED
                    allowed = min(allowed, (counters[NEXT_LOOK, lane] - counters[STEPS, lane]) // BLOCK)
            elif not queue[CLOSED]:
                return WANTS_RUNS
        if not busy:
            return FINISHED
        blocks = run_kernel(kernel, work, 1 if len(peaks.infected) else allowed)
        budget -= blocks + 1
        for lane in range(work.shape[1]):
            if counters[RUN, lane] < 0:
                continue
            outcome, events = RUNNING, BLOCK
            if work[at.attention, lane] != 0 or len(peaks.infected) > 0:
                outcome, events = _read_log(batch, at, changes, peaks, work, counters, lane)
            counters[STEPS, lane] += BLOCK * (blocks - 1) + events
            if outcome == BAD_RATE or counters[STEPS, lane] > max_events:
                queue[LANE], queue[CAUSE] = lane, BAD_RATE if outcome == BAD_RATE else TOO_LONG
                return FAILED
            if outcome == OVER:
                queue[COMPLETED] += 1
                queue[TOTAL_STEPS] += counters[STEPS, lane]
                counters[RUN, lane], work[at.active, lane] = -1, 0.0
    return PAUSED
