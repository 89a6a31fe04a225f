"""The driver of `ssa`: refills lanes, and records the state at the times asked for."""

from kermack.model.operations import Array, Integers
from kermack.native.drivers import driver, hot, run_kernel
from kermack.native.gillespie import GillespieRows
from kermack.simulation.drivers.protocol import (
    BAD_RATE, CAUSE, CLOSED, COMPLETED, CURSOR, END, EVENTS, FAILED, FINISHED, LANE, NEXT, PAUSED, RUN,
    TOO_LONG, WANTS_RUNS, WORK, Batch, Words, load_run, stream_word,
)  # fmt: skip


@hot
def _record(batch: Batch, at: GillespieRows, work: Array, ledger: Integers, lane: int) -> bool:
    """Record the times that the last event passed. Return whether the run is over."""
    run, cursor = ledger[RUN, lane], ledger[CURSOR, lane]
    stopped = work[at.stopped, lane] != 0
    while cursor < len(batch.times) and (stopped or batch.times[cursor] < work[at.time, lane]):
        for i in range(len(batch.recorded)):
            batch.values[i, run, cursor] = work[at.state_before + batch.recorded[i], lane]
        cursor += 1
    ledger[CURSOR, lane] = cursor
    if cursor < len(batch.times):
        work[at.horizon, lane] = batch.times[cursor]
        return False
    if stopped:
        batch.stop_times[run] = work[at.time_before, lane]
    if work[at.blocked_flow, lane] >= 0:
        batch.empty_times[run], batch.culprits[run] = work[at.blocked_time, lane], work[at.blocked_flow, lane]
    return True


@driver
def drive_gillespie(
    batch: Batch,
    queue: Integers,
    ledger: Integers,
    work: Array,
    words: Words,
    kernel: int,
    at: GillespieRows,
    key: Words,
    max_events: int,
    budget: int,
) -> int:
    while budget > 0:
        allowed, busy = budget, False
        for lane in range(work.shape[1]):
            if ledger[RUN, lane] < 0 and queue[NEXT] < queue[END]:
                run = queue[NEXT]
                queue[NEXT] += 1
                load_run(batch, run, work, lane, at.state, at.constants)
                for i in range(4):
                    words[at.stream + i, lane] = stream_word(key, run, i)
                work[at.time, lane], work[at.horizon, lane] = batch.start_time, batch.times[0]
                work[at.active, lane], work[at.blocked_flow, lane] = 1.0, -1.0
                ledger[RUN, lane], ledger[CURSOR, lane], ledger[WORK, lane] = run, 0, 0
            if ledger[RUN, lane] >= 0:
                allowed, busy = min(allowed, max_events + 1 - ledger[WORK, lane]), True
            elif not queue[CLOSED]:
                return WANTS_RUNS
        if not busy:
            return FINISHED
        fired = run_kernel(kernel, work, allowed)
        budget -= fired + 4
        for lane in range(work.shape[1]):
            if ledger[RUN, lane] < 0:
                continue
            ledger[WORK, lane] += fired
            invalid = work[at.invalid, lane] != 0 and work[at.stopped, lane] == 0
            if not invalid and _record(batch, at, work, ledger, lane):
                queue[COMPLETED] += 1
                queue[EVENTS] += ledger[WORK, lane] - 1  # the last event lies past the end
                ledger[RUN, lane], work[at.active, lane] = -1, 0.0
            elif invalid or ledger[WORK, lane] > max_events:
                queue[LANE], queue[CAUSE] = lane, BAD_RATE if invalid else TOO_LONG
                return FAILED
    return PAUSED
