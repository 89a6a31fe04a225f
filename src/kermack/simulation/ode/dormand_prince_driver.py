"""The driver of `ode`: refills lanes, restarts at jumps, interpolates the output and watches for trouble."""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import driver, helper, hot, run_kernel
from kermack.native.kernels.dormand_prince import RungeKuttaRows
from kermack.simulation.events.driver import TIME_RESOLUTION
from kermack.simulation.runtime.protocol import (
    BAD_RATE,
    CAUSE,
    CLOSED,
    COMPLETED,
    END_RUN,
    FAILED,
    FINISHED,
    FIRST_OWN_ROW,
    LANE,
    NEXT_OUTPUT,
    NEXT_RUN,
    NEXT_STOP,
    PAUSED,
    RUN,
    RUNNING,
    STEPS,
    STIFF,
    TOO_LONG,
    TOTAL_STEPS,
    UNRESOLVED_STATE,
    UNRESOLVED_TIME,
    WANTS_RUNS,
    Batch,
    load_run,
    note_underflow,
)
from kermack.simulation.runtime.shared_loops import FRACTION_RESOLUTION, bisection

# Rows of the counters: the phase; the steps that were accepted only because none could be shorter; and by how
# many of the recent checks those that found stiffness outnumber the others.
PHASE, FORCED_STEPS, STIFF_STEPS = range(FIRST_OWN_ROW, FIRST_OWN_ROW + 3)
# Phases: taking steps; finding the slope after a stop, by a step of length 0; waiting for events to act.
STEPPING, INITIAL_SLOPE, AT_STOP = range(3)

_MOST_FORCED_STEPS = 100_000
#: A run is checked for trouble once in this many steps. It is stiff after this many findings of stiffness.
CHECK_EVERY, _STIFF_FINDINGS = 16, 8
#: A step times the dominant eigenvalue is at least this where stability limits it.
_STABILITY_LIMITED = 0.7
#: The first step, as a share of the run. It is short, to resolve the states that start at 0.
_FIRST_STEP = 1e-5
#: A forced step is harmless if its error is below this share of the largest size that the state ever has.
_HARMLESS = 1e-5


class StepControl(NamedTuple):
    """How to step. Arrays have one row for each run, or one for all."""

    rtol: float
    atols: Array
    final_atols: Array
    negative_tol: Array
    #: Times at which a rate jumps, in order, and then the last time.
    stops: Array
    longest: float
    max_steps: int
    #: A stiff run is handed over if it would need this many steps more than it took.
    stiff_steps_limit: float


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
def aim(batch: Batch, at: RungeKuttaRows, work: Array, counters: Integers, lane: int, limit: float) -> None:
    """Set out for a stop, beginning with a step of length 0 that finds the slope on this side of the last."""
    time = work[at.time, lane]
    counters[PHASE, lane], work[at.due, lane] = INITIAL_SLOPE, -math.inf
    inset = min(TIME_RESOLUTION * max(abs(time), abs(limit)), (limit - time) / 2)
    work[at.limit, lane], work[at.earliest, lane], work[at.latest, lane] = limit, time + inset, limit - inset
    work[at.step, lane], work[at.last_norm, lane] = 0.0, 1e-4
    _set_shortest(batch, at, work, lane)
    for i in range(at.states):
        work[at.slopes + i, lane] = 0.0


@helper
def _restart(
    batch: Batch, control: StepControl, at: RungeKuttaRows, work: Array, counters: Integers, lane: int
) -> None:
    work[at.resumed_step, lane] = work[at.step, lane] if counters[NEXT_STOP, lane] else 0.0
    aim(
        batch,
        at,
        work,
        counters,
        lane,
        control.stops[counters[RUN, lane] % len(control.stops), counters[NEXT_STOP, lane]],
    )
    counters[NEXT_STOP, lane] += 1


@hot
def first_step(
    batch: Batch, control: StepControl, at: RungeKuttaRows, work: Array, counters: Integers, lane: int
) -> None:
    counters[PHASE, lane] = STEPPING
    cautious = _FIRST_STEP * (batch.times[len(batch.times) - 1] - batch.start_time)
    work[at.step, lane] = max(
        min(max(cautious, work[at.resumed_step, lane] / 2), control.longest), work[at.shortest, lane]
    )


@hot
def _set_shortest(batch: Batch, at: RungeKuttaRows, work: Array, lane: int) -> None:
    span = batch.times[len(batch.times) - 1] - batch.start_time
    work[at.shortest, lane] = max(TIME_RESOLUTION / 8 * abs(work[at.time, lane]), 1e-30 * span)


@helper
def begin(
    batch: Batch,
    control: StepControl,
    at: RungeKuttaRows,
    work: Array,
    counters: Integers,
    lane: int,
    run: int,
) -> None:
    load_run(batch, run, work, lane, at.state, at.constants)
    for i in range(at.states):
        work[at.atol + i, lane] = control.atols[run % len(control.atols), i]
        work[at.final_atol + i, lane] = control.final_atols[run % len(control.atols), i]
        work[at.negative_tol + i, lane] = control.negative_tol[run % len(control.atols), i]
        work[at.largest + i, lane], work[at.unresolved + i, lane] = abs(work[at.state + i, lane]), 0.0
    work[at.time, lane], work[at.rtol, lane], work[at.longest, lane] = (
        batch.start_time,
        control.rtol,
        control.longest,
    )
    for row in range(len(counters)):
        counters[row, lane] = 0
    counters[RUN, lane], work[at.resumed_step, lane] = run, 0.0


@hot
def _is_negative(x: float, polynomial: tuple[Array, int, int, int]) -> bool:
    work, first, stride, lane = polynomial
    return interpolate(work, first, stride, lane, x) < 0


_bisect_sign = bisection(_is_negative)


@helper
def note_depletion(batch: Batch, at: RungeKuttaRows, work: Array, lane: int, run: int) -> None:
    """Find where in the last step a state first went below zero."""
    for i in range(at.states):
        if work[at.state + i, lane] + work[at.negative_tol + i, lane] < 0:
            low, _ = _bisect_sign(0.0, 1.0, FRACTION_RESOLUTION, (work, at.dense + i, at.states, lane))
            time = work[at.time_before, lane] + low * work[at.taken, lane]
            if not batch.depletion_times[run] < time:
                batch.depletion_times[run], batch.depleted[run] = time, i


@helper
def _is_stiff(at: RungeKuttaRows, work: Array, lane: int) -> bool:
    """Whether stability, not accuracy, limits the step: h times the dominant eigenvalue is near 1 or more."""
    slopes = states = 0.0
    for i in range(at.states):
        scale = abs(work[at.trial + i, lane]) * work[at.rtol, lane] + work[at.atol + i, lane]
        last = at.slopes + 6 * at.states + i
        slopes = max(slopes, abs(work[last, lane] - work[last - at.states, lane]) / scale)
        states = max(states, abs(work[at.trial + i, lane] - work[at.sixth + i, lane]) / scale)
    return bool(work[at.taken, lane] * slopes > _STABILITY_LIMITED * states)


@helper
def watch(batch: Batch, at: RungeKuttaRows, work: Array, lane: int, run: int) -> None:
    """Note a state that is about to underflow, and what the shortest steps may have missed of each."""
    time = work[at.time, lane]
    for i in range(at.states):
        state = work[at.state + i, lane]
        if 0 < state < work[at.largest + i, lane]:
            note_underflow(batch, run, i, state, time)
        work[at.largest + i, lane] = max(
            work[at.largest + i, lane], abs(state), abs(work[at.dense + i, lane])
        )
        change, error = work[at.dense + at.states + i, lane], 0.0
        if work[at.norm, lane] > 1:
            allowed = max(abs(state), abs(state - change)) * work[at.rtol, lane] + work[at.atol + i, lane]
            error = min(abs(change), work[at.norm, lane] * allowed)
        if time >= work[at.limit, lane] and work[at.taken, lane] > 0:
            # Rates are not worked out at a stop itself, so a pole there forces no step.
            error = max(error, abs(change) * min(1.0, work[at.shortest, lane] / work[at.taken, lane]))
        if error > work[at.unresolved + i, lane]:
            work[at.unresolved + i, lane], work[at.unresolved_time + i, lane] = error, time


@helper
def conclude(batch: Batch, at: RungeKuttaRows, work: Array, lane: int, run: int) -> None:
    """A forced step does no harm where a rate jumps, or a state leaves 0. It does where a rate is
    infinite."""
    watch(batch, at, work, lane, run)
    for i in range(at.states):
        time, known = work[at.unresolved_time + i, lane], batch.doubts[UNRESOLVED_STATE, run] > 0
        harmful = (
            work[at.unresolved + i, lane] > _HARMLESS * work[at.largest + i, lane] + work[at.atol + i, lane]
        )
        if harmful and not (known and batch.doubts[UNRESOLVED_TIME, run] <= time):
            batch.doubts[UNRESOLVED_STATE, run], batch.doubts[UNRESOLVED_TIME, run] = i + 1.0, time


@helper
def trouble(
    batch: Batch, control: StepControl, at: RungeKuttaRows, work: Array, counters: Integers, lane: int
) -> int:
    """The cause for which a run must stop, or RUNNING. Asked now and then, and after a forced step."""
    _set_shortest(batch, at, work, lane)
    watch(batch, at, work, lane, counters[RUN, lane])
    if counters[STEPS, lane] > control.max_steps or counters[FORCED_STEPS, lane] > _MOST_FORCED_STEPS:
        return TOO_LONG
    if _is_stiff(at, work, lane):
        counters[STIFF_STEPS, lane] = min(counters[STIFF_STEPS, lane] + 1, _STIFF_FINDINGS)
    else:
        counters[STIFF_STEPS, lane] = max(counters[STIFF_STEPS, lane] - 1, 0)
    remaining = (batch.times[len(batch.times) - 1] - work[at.time, lane]) / work[at.taken, lane]
    long = remaining > control.stiff_steps_limit + counters[STEPS, lane]
    return STIFF if long and counters[STIFF_STEPS, lane] == _STIFF_FINDINGS else RUNNING


@helper
def after_rejection(
    batch: Batch, control: StepControl, at: RungeKuttaRows, work: Array, counters: Integers, lane: int
) -> int:
    """The cause for which a run must stop, or RUNNING."""
    _set_shortest(batch, at, work, lane)
    work[at.step, lane] = max(work[at.step, lane], work[at.shortest, lane])
    if work[at.taken, lane] <= 1.5 * work[at.shortest, lane] and not work[at.norm, lane] < math.inf:
        return BAD_RATE
    return TOO_LONG if counters[STEPS, lane] > control.max_steps else RUNNING


@hot
def _after_step(
    batch: Batch, control: StepControl, at: RungeKuttaRows, work: Array, counters: Integers, lane: int
) -> int:
    """Deal with one attempt in one lane. Return the cause of a failure, or RUNNING."""
    run, cursor, time = counters[RUN, lane], counters[NEXT_OUTPUT, lane], work[at.time, lane]
    if work[at.accepted, lane] == 0:
        return after_rejection(batch, control, at, work, counters, lane)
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
        counters[NEXT_OUTPUT, lane] = cursor
    if work[at.negative, lane] < 0 and batch.depleted[run] < 0:
        note_depletion(batch, at, work, lane, run)
    if cursor == len(batch.times):
        return RUNNING
    if time >= work[at.limit, lane]:
        watch(batch, at, work, lane, run)
        _restart(batch, control, at, work, counters, lane)
    elif counters[PHASE, lane] == INITIAL_SLOPE:
        first_step(batch, control, at, work, counters, lane)
    elif work[at.norm, lane] > 1 or counters[STEPS, lane] % CHECK_EVERY == 0:
        counters[FORCED_STEPS, lane] += work[at.norm, lane] > 1
        return trouble(batch, control, at, work, counters, lane)
    return RUNNING


@helper
def _refill(
    batch: Batch, control: StepControl, at: RungeKuttaRows, work: Array, counters: Integers, queue: Integers
) -> int:
    """Give each empty lane a run. Return PAUSED if there is work to go on with."""
    status = FINISHED
    for lane in range(work.shape[1]):
        if counters[RUN, lane] < 0 and queue[NEXT_RUN] < queue[END_RUN]:
            begin(batch, control, at, work, counters, lane, queue[NEXT_RUN])
            _restart(batch, control, at, work, counters, lane)
            queue[NEXT_RUN] += 1
        if counters[RUN, lane] >= 0:
            status = PAUSED
        elif not queue[CLOSED]:
            return WANTS_RUNS
    return status


@driver
def drive_runge_kutta(
    batch: Batch,
    queue: Integers,
    counters: Integers,
    work: Array,
    kernel: int,
    at: RungeKuttaRows,
    control: StepControl,
    budget: int,
) -> int:
    # After a failure, the lanes beyond the failed one still wait for their step to be dealt with.
    first, vacancy = queue[LANE] + 1, True
    calm, attempts, run_in = work[at.calm], counters[STEPS], counters[RUN]
    for _ in range(budget):
        if first == 0:
            if vacancy:
                status = _refill(batch, control, at, work, counters, queue)
                if status != PAUSED:
                    return status
                vacancy = False
            run_kernel(kernel, work, 0)
        for lane in range(first, len(calm)):
            if run_in[lane] < 0:
                continue
            attempts[lane] += 1
            if calm[lane] != 0 and attempts[lane] & (CHECK_EVERY - 1):
                continue
            cause = _after_step(batch, control, at, work, counters, lane)
            if cause != RUNNING:
                queue[LANE], queue[CAUSE] = lane, cause
                return FAILED
            if counters[NEXT_OUTPUT, lane] == len(batch.times):
                conclude(batch, at, work, lane, run_in[lane])
                queue[COMPLETED] += 1
                queue[TOTAL_STEPS] += attempts[lane]
                run_in[lane], vacancy = -1, True
            elif counters[PHASE, lane] == STEPPING:
                work[at.due, lane] = min(batch.times[counters[NEXT_OUTPUT, lane]], work[at.limit, lane])
        first, queue[LANE] = 0, -1
    return PAUSED
