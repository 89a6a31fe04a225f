"""The driver of `ode` for delays, events, thresholds and switching environments: one run at a time."""

import math

from kermack.arrays import Integers
from kermack.native.jit.decorators import helper, hot, run_kernel, scalar_driver
from kermack.simulation.delays.dense_history import look_back, remember, supply_lagged, switch_has_jumped
from kermack.simulation.delays.discontinuity_propagation import next_breakpoint
from kermack.simulation.delays.history_buffer import (
    NEWEST,
    History,
    forget,
    make_room,
)
from kermack.simulation.events.driver import (
    fire_events,
    just_after,
    reset_events,
    same_time,
)
from kermack.simulation.events.surfaces_driver import (
    AGAIN,
    CROSSINGS,
    HELD,
    NO_CROSSING,
    UNDECIDED,
    load_parameters,
    side_register,
)
from kermack.simulation.ode.dormand_prince_driver import (
    AT_STOP,
    CHECK_EVERY,
    FORCED_STEPS,
    INITIAL_SLOPE,
    PHASE,
    after_rejection,
    aim,
    begin,
    conclude,
    first_step,
    interpolate,
    note_depletion,
    trouble,
    watch,
)
from kermack.simulation.ode.event_location_driver import (
    Context,
    first_interruption,
    load_state,
    review_sides,
    settle_sides,
    switch_environment,
)
from kermack.simulation.runtime.protocol import (
    BAD_RATE,
    NEEDS_ROOM,
    NEXT_OUTPUT,
    NEXT_STOP,
    OVER,
    RUN,
    RUNNING,
    STEPS,
    STICKS,
    TOO_LONG,
)
from kermack.simulation.runtime.random_variates import exponential, seed_stream
from kermack.simulation.runtime.shared_loops import single_lane_loop

#: In place of a fraction of the last step: the run stands where that step ended.
_AT_THE_END = -1.0
#: A step that is longer than a lag is repeated until it changes by this share of its tolerance.
_CONVERGED, _MOST_ITERATIONS = 0.03, 8
#: A rate of switching may be negative by the error of the states that it depends on.
_NEGLIGIBLE_HAZARD = 1e-9


@helper
def _iterate(c: Context, kernel: int) -> None:
    """A step that is longer than a lag needs its own outcome. Guess it, step, and repeat until they agree."""
    at, work, history = c.at, c.work, c.history
    for row in range(at.size):
        c.saved[row] = work[row, 0]
    for iteration in range(_MOST_ITERATIONS):
        run_kernel(kernel, work, 0)
        change, taken = 0.0, work[at.taken, 0]
        for i in range(at.states):
            scale = abs(work[at.trial + i, 0]) * work[at.rtol, 0] + c.saved[at.atol + i]
            change = max(change, abs(work[at.trial + i, 0] - c.iterate[i]) / scale)
            c.iterate[i] = work[at.trial + i, 0]
        if (iteration and change < _CONVERGED) or taken <= work[at.shortest, 0]:
            return
        remember(history, at, work)
        for row in range(at.size):
            work[row, 0] = c.saved[row]
        supply_lagged(history, at, work)
        history.marks[NEWEST] -= 1
    work[at.accepted, 0], work[at.norm, 0], work[at.step, 0] = 0.0, 2.0, taken / 2


@helper
def _resume(c: Context, fraction: float, time: float) -> int:
    """Let events act at a stop or an interruption, and set out again from there."""
    at, work, events, counters = c.at, c.work, c.events, c.counters
    stop = (
        counters[NEXT_STOP, 0]
        if counters[NEXT_STOP, 0] < len(events.stops) and time >= events.stops[counters[NEXT_STOP, 0]]
        else -1
    )
    outcome, has_surfaces = RUNNING, len(c.surfaces.table) > 0
    if len(events.table) > 1 or c.switching.hazard >= 0 or has_surfaces:
        load_state(c, fraction, just_after(time) if events.has_conditions or has_surfaces else time)
        # The very values at which the surface was found, which may differ by rounding.
        for i in range(len(c.surfaces.followed) if has_surfaces and fraction >= 0 else 0):
            if c.surfaces.followed[i] < at.states:
                events.registers[c.surfaces.followed[i]] = c.surfaces.registers[i]
        if c.switching.hazard >= 0 and events.registers[c.switching.hazard] >= c.switching.due[0]:
            outcome = switch_environment(c)
        if has_surfaces:
            settle_sides(c, True)
        outcome = max(outcome, fire_events(events, 0, stop, c.switching.stream))
        if has_surfaces and len(events.table) > 1:
            settle_sides(c, False)
        for i in range(at.states):
            if events.registers[i] != work[at.state + i, 0] == 0:
                work[at.atol + i, 0] = work[at.final_atol + i, 0]
            work[at.state + i, 0] = events.registers[i]
    counters[NEXT_STOP, 0] += stop >= 0
    work[at.time, 0] = time
    limit = events.stops[min(counters[NEXT_STOP, 0], len(events.stops) - 1)]
    due_next = next_breakpoint(c.breakpoints, c.history.lags, time, fraction >= 0)
    aim(c.batch, at, work, counters, 0, limit if same_time(due_next, limit) else min(due_next, limit))
    return STICKS if outcome == RUNNING and c.surfaces.flagged[0] >= 0 else outcome


@helper
def _lagged_output(history: History, symbol: int, time: float) -> float:
    return look_back(history, symbol, just_after(time))


@hot
def _record(c: Context, end: float, inclusive: bool) -> None:
    """Report the times up to `end`. One that falls on an event waits for the state after it."""
    batch, at, work = c.batch, c.at, c.work
    run, cursor, before = c.counters[RUN, 0], c.counters[NEXT_OUTPUT, 0], work[at.time_before, 0]
    times, values, recorded, dense, states = batch.times, batch.values, batch.recorded, at.dense, at.states
    scale = 1 / work[at.taken, 0] if work[at.taken, 0] > 0 else 0.0
    while cursor < len(times):
        time = times[cursor]
        if not (inclusive if same_time(time, end) else time < end):
            break
        x = max(time - before, 0.0) * scale
        for i in range(len(recorded)):
            if recorded[i] < states:
                values[i, run, cursor] = interpolate(work, dense + recorded[i], states, 0, x)
            else:
                values[i, run, cursor] = _lagged_output(c.history, recorded[i] - states, time)
        cursor += 1
    c.counters[NEXT_OUTPUT, 0] = cursor


@hot
def _attempt_step(c: Context, kernel: int) -> int:
    at, work, counters, history = c.at, c.work, c.counters, c.history
    delayed = len(history.lags) > 0
    if delayed and not make_room(history, work[at.time, 0]):
        return NEEDS_ROOM
    wanted = work[at.step, 0]
    for k in range(len(history.clocks)):  # from 0, so that even a short step resolves its speed
        work[at.state + history.kept[history.clocks[k]], 0] = 0.0
    if delayed and supply_lagged(history, at, work) > history.shortest:
        _iterate(c, kernel)
    else:
        run_kernel(kernel, work, 0)
    counters[STEPS, 0] += 1
    if work[at.accepted, 0] == 0:
        return after_rejection(c.batch, c.control, at, work, counters, 0)
    time, fraction = work[at.time, 0], NO_CROSSING
    if counters[PHASE, 0] == INITIAL_SLOPE:
        if counters[STEPS, 0] > c.control.max_steps:
            return TOO_LONG
        outcome = review_sides(c) if len(c.surfaces.table) else RUNNING
        if outcome != RUNNING:
            counters[PHASE, 0] = AT_STOP
            return RUNNING if outcome == AGAIN else outcome
        if switch_has_jumped(history, at, work):
            # The jump of a slide's weight comes back undiminished, however often it has done so before.
            limit = min(next_breakpoint(c.breakpoints, history.lags, time, True), work[at.limit, 0])
            if not same_time(limit, work[at.limit, 0]):
                work[at.limit, 0], work[at.latest, 0] = limit, limit - (just_after(limit) - limit)
        _record(c, time, True)
        first_step(c.batch, c.control, at, work, counters, 0)
        if counters[NEXT_OUTPUT, 0] < len(c.batch.times):
            return RUNNING
        conclude(c.batch, at, work, 0, counters[RUN, 0])
        return OVER
    if delayed:
        remember(history, at, work)
    if len(c.surfaces.table) or c.switching.hazard >= 0:
        fraction = first_interruption(c)
        if fraction == UNDECIDED:
            return TOO_LONG
        time = time if fraction >= 1 else work[at.time_before, 0] + fraction * work[at.taken, 0]
    _record(c, time, False)
    if work[at.negative, 0] < 0 and fraction > 1 and c.batch.depleted[counters[RUN, 0]] < 0:
        note_depletion(c.batch, at, work, 0, counters[RUN, 0])
    hazard = c.switching.hazard
    if hazard >= 0 and fraction > 1 and work[at.slopes + hazard, 0] * work[at.taken, 0] < -_NEGLIGIBLE_HAZARD:
        return BAD_RATE
    if fraction <= 1 or time >= work[at.limit, 0]:
        if fraction > 1:
            watch(c.batch, at, work, 0, counters[RUN, 0])
        work[at.resumed_step, 0] = max(wanted, work[at.step, 0])
        return _resume(c, fraction if fraction <= 1 else _AT_THE_END, time)
    if work[at.norm, 0] > 1 or counters[STEPS, 0] % CHECK_EVERY == 0:
        counters[FORCED_STEPS, 0] += work[at.norm, 0] > 1
        return trouble(c.batch, c.control, at, work, counters, 0)
    return RUNNING


@helper
def _begin(c: Context, _: int) -> int:
    run, s = c.counters[RUN, 0], c.surfaces
    begin(c.batch, c.control, c.at, c.work, c.counters, 0, run)
    forget(c.history)
    reset_events(c.events, 0)
    seed_stream(c.switching.stream, c.switching.key, run)
    c.switching.due[0], c.breakpoints.size[0] = exponential(c.switching.stream), 0
    load_parameters(s, run)
    for k in range(len(s.table)):
        s.status[k, HELD], s.status[k, CROSSINGS], s.registers[side_register(s, k)] = math.nan, 0.0, 0.0
    s.flagged[0], c.counters[PHASE, 0] = -1, AT_STOP
    return RUNNING


@hot
def _advance(c: Context, kernel: int) -> int:
    if c.counters[PHASE, 0] == AT_STOP:
        return _resume(c, _AT_THE_END, c.work[c.at.time, 0])
    return _attempt_step(c, kernel)


_loop = single_lane_loop(_begin, _advance)


@scalar_driver
def drive_delays_and_events(context: Context, queue: Integers, kernel: int, budget: int) -> int:
    return _loop(context, kernel, context.counters, queue, budget)
