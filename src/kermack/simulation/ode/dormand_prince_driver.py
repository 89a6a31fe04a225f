"""The driver of `ode`: refills lanes, restarts at jumps, interpolates the output and watches for trouble."""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import driver, helper, hot, run_kernel
from kermack.native.jit.struct_by_reference import by_address
from kermack.native.kernels.dormand_prince import RungeKuttaRows
from kermack.simulation.events.driver import TIME_RESOLUTION
from kermack.simulation.runtime.protocol import (
    BAD_RATE,
    CAUSE,
    CLOSED,
    COMPLETED,
    CURSOR,
    END,
    EVENTS,
    FAILED,
    FINISHED,
    FORCED,
    LANE,
    NEXT,
    PAUSED,
    PRIMING,
    RUN,
    STIFF,
    STIFF_STEPS,
    STOP,
    TOO_LONG,
    WANTS_RUNS,
    WORK,
    Batch,
    load_run,
)  # fmt: skip

_MOST_FORCED_STEPS = 100_000


class Control(NamedTuple):
    """How to step. Arrays have one row for each run, or one for all."""

    rtol: float
    floors: Array
    final_floors: Array
    slack: Array
    #: Times at which a rate jumps, in order, and then the last time.
    stops: Array
    longest: float
    max_steps: int
    #: A stiff run is handed over if it would need more steps than this.
    patience: float


@hot
def interpolate(work: Array, first: int, stride: int, lane: int, x: float) -> float:
    """The polynomial of a step at the fraction x of it. Its terms are `stride` rows apart."""
    y = 1 - x
    inner = work[first + 3 * stride, lane] + y * work[first + 4 * stride, lane]
    value: float = work[first, lane] + x * (
        work[first + stride, lane] + y * (work[first + 2 * stride, lane] + x * inner)
    )
    return value


@helper
def aim(batch: Batch, at: RungeKuttaRows, work: Array, ledger: Integers, lane: int, limit: float) -> None:
    """Set out for a stop, beginning with a step of length 0 that finds the slope on this side of the last."""
    time = work[at.time, lane]
    ledger[PRIMING, lane], work[at.due, lane] = 1, -math.inf
    inset = min(TIME_RESOLUTION * max(abs(time), abs(limit)), (limit - time) / 2)
    work[at.limit, lane], work[at.earliest, lane], work[at.latest, lane] = limit, time + inset, limit - inset
    work[at.step, lane], work[at.last_norm, lane] = 0.0, 1e-4
    _set_shortest(batch, at, work, lane)
    for i in range(at.states):
        work[at.slopes + i, lane] = 0.0


@helper
def _restart(
    batch: Batch, control: Control, at: RungeKuttaRows, work: Array, ledger: Integers, lane: int
) -> None:
    work[at.resumed_step, lane] = work[at.step, lane] if ledger[STOP, lane] else 0.0
    aim(
        batch,
        at,
        work,
        ledger,
        lane,
        control.stops[ledger[RUN, lane] % len(control.stops), ledger[STOP, lane]],
    )
    ledger[STOP, lane] += 1


@hot
def first_step(
    batch: Batch, control: Control, at: RungeKuttaRows, work: Array, ledger: Integers, lane: int
) -> None:
    ledger[PRIMING, lane] = 0
    cautious = 1e-5 * (batch.times[len(batch.times) - 1] - batch.start_time)
    work[at.step, lane] = max(
        min(max(cautious, work[at.resumed_step, lane] / 2), control.longest), work[at.shortest, lane]
    )


@hot
def _set_shortest(batch: Batch, at: RungeKuttaRows, work: Array, lane: int) -> None:
    span = batch.times[len(batch.times) - 1] - batch.start_time
    work[at.shortest, lane] = max(TIME_RESOLUTION / 8 * abs(work[at.time, lane]), 1e-30 * span)


@helper
def begin(
    batch: Batch, control: Control, at: RungeKuttaRows, work: Array, ledger: Integers, lane: int, run: int
) -> None:
    load_run(batch, run, work, lane, at.state, at.constants)
    for i in range(at.states):
        work[at.floor + i, lane] = control.floors[run % len(control.floors), i]
        work[at.final_floor + i, lane] = control.final_floors[run % len(control.floors), i]
        work[at.slack + i, lane] = control.slack[run % len(control.floors), i]
    work[at.time, lane], work[at.rtol, lane], work[at.longest, lane] = (
        batch.start_time,
        control.rtol,
        control.longest,
    )
    for row in range(len(ledger)):
        ledger[row, lane] = 0
    ledger[RUN, lane], work[at.resumed_step, lane] = run, 0.0


@helper
def note_emptying(batch: Batch, at: RungeKuttaRows, work: Array, lane: int, run: int) -> None:
    """Find where in the last step a state first went below zero."""
    for i in range(at.states):
        if work[at.state + i, lane] + work[at.slack + i, lane] < 0:
            low, high = 0.0, 1.0
            for _ in range(50):
                middle = (low + high) / 2
                if interpolate(work, at.dense + i, at.states, lane, middle) >= 0:
                    low = middle
                else:
                    high = middle
            time = work[at.time_before, lane] + low * work[at.taken, lane]
            if not batch.empty_times[run] < time:
                batch.empty_times[run], batch.culprits[run] = time, i


@helper
def _is_stiff(at: RungeKuttaRows, work: Array, lane: int) -> bool:
    """Whether stability, not accuracy, limits the step: h times the dominant eigenvalue is near 1 or more."""
    slopes = states = 0.0
    for i in range(at.states):
        scale = abs(work[at.trial + i, lane]) * work[at.rtol, lane] + work[at.floor + i, lane]
        last = at.slopes + 6 * at.states + i
        slopes = max(slopes, abs(work[last, lane] - work[last - at.states, lane]) / scale)
        states = max(states, abs(work[at.trial + i, lane] - work[at.sixth + i, lane]) / scale)
    return bool(work[at.taken, lane] * slopes > 0.7 * states)


@helper
def trouble(
    batch: Batch, control: Control, at: RungeKuttaRows, work: Array, ledger: Integers, lane: int
) -> int:
    """The cause for which a run must stop, or -1. Asked now and then, and after a step at the shortest."""
    _set_shortest(batch, at, work, lane)
    if ledger[WORK, lane] > control.max_steps or ledger[FORCED, lane] > _MOST_FORCED_STEPS:
        return TOO_LONG
    if _is_stiff(at, work, lane):
        ledger[STIFF_STEPS, lane] = min(ledger[STIFF_STEPS, lane] + 1, 8)
    else:
        ledger[STIFF_STEPS, lane] = max(ledger[STIFF_STEPS, lane] - 1, 0)
    remaining = (batch.times[len(batch.times) - 1] - work[at.time, lane]) / work[at.taken, lane]
    return STIFF if ledger[STIFF_STEPS, lane] == 8 and remaining > control.patience else -1


@hot
def _after_step(
    batch: Batch, control: Control, at: RungeKuttaRows, work: Array, ledger: Integers, lane: int
) -> int:
    """Deal with one attempt in one lane. Return the cause of a failure, or -1."""
    run, cursor, time = ledger[RUN, lane], ledger[CURSOR, lane], work[at.time, lane]
    if work[at.accepted, lane] == 0:
        return (
            BAD_RATE
            if work[at.taken, lane] <= 1.5 * work[at.shortest, lane] and not work[at.norm, lane] < math.inf
            else -1
        )
    times = batch.times
    if cursor < len(times) and times[cursor] <= time:
        # Fields are read once, as the compiler must assume that any store could change them.
        values, recorded, dense, stride = batch.values, batch.recorded, at.dense, at.states
        before = work[at.time_before, lane]
        scale = 1 / work[at.taken, lane] if time > before else 0.0
        first = cursor
        while cursor < len(times) and times[cursor] <= time:
            cursor += 1
        for i in range(len(recorded)):
            for k in range(first, cursor):
                values[i, run, k] = interpolate(
                    work, dense + recorded[i], stride, lane, (times[k] - before) * scale
                )
        ledger[CURSOR, lane] = cursor
    if work[at.negative, lane] < 0 and batch.culprits[run] < 0:
        note_emptying(batch, at, work, lane, run)
    if cursor == len(batch.times):
        return -1
    if time >= work[at.limit, lane]:
        _restart(batch, control, at, work, ledger, lane)
    elif ledger[PRIMING, lane]:
        first_step(batch, control, at, work, ledger, lane)
    elif work[at.norm, lane] > 1 or ledger[WORK, lane] % 16 == 0:
        ledger[FORCED, lane] += work[at.norm, lane] > 1
        return trouble(batch, control, at, work, ledger, lane)
    return -1


@helper
def _refill(
    batch: Batch, control: Control, at: RungeKuttaRows, work: Array, ledger: Integers, queue: Integers
) -> int:
    """Give each empty lane a run. Return PAUSED if there is work to go on with."""
    status = FINISHED
    for lane in range(work.shape[1]):
        if ledger[RUN, lane] < 0 and queue[NEXT] < queue[END]:
            begin(batch, control, at, work, ledger, lane, queue[NEXT])
            _restart(batch, control, at, work, ledger, lane)
            queue[NEXT] += 1
        if ledger[RUN, lane] >= 0:
            status = PAUSED
        elif not queue[CLOSED]:
            return WANTS_RUNS
    return status


@driver
def drive_runge_kutta(
    runs: Batch,
    queue: Integers,
    ledger: Integers,
    work: Array,
    kernel: int,
    rows: RungeKuttaRows,
    settings: Control,
    budget: int,
) -> int:
    batch, at, control = by_address(runs), by_address(rows), by_address(settings)
    # After a failure, the lanes beyond the failed one still wait for their step to be dealt with.
    first, vacancy = queue[LANE] + 1, True
    calm, attempts, run_in = work[at.calm], ledger[WORK], ledger[RUN]
    for _ in range(budget):
        if first == 0:
            if vacancy:
                status = _refill(batch, control, at, work, ledger, queue)
                if status != PAUSED:
                    return status
                vacancy = False
            run_kernel(kernel, work, 0)
        for lane in range(first, len(calm)):
            if run_in[lane] < 0:
                continue
            attempts[lane] += 1
            if calm[lane] != 0 and attempts[lane] & 15:
                continue
            cause = _after_step(batch, control, at, work, ledger, lane)
            if cause >= 0:
                queue[LANE], queue[CAUSE] = lane, cause
                return FAILED
            if ledger[CURSOR, lane] == len(batch.times):
                queue[COMPLETED] += 1
                queue[EVENTS] += attempts[lane]
                run_in[lane], vacancy = -1, True
            elif not ledger[PRIMING, lane]:
                work[at.due, lane] = min(batch.times[ledger[CURSOR, lane]], work[at.limit, lane])
        first, queue[LANE] = 0, -1
    return PAUSED
