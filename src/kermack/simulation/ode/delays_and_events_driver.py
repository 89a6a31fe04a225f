"""The driver of `ode` for delays, events, thresholds and switching environments: one run at a time."""

import math
from typing import NamedTuple

import numpy as np

from kermack.arrays import (
    Array,
    Integers,
    Words,  # fmt: skip
)
from kermack.native.interpreter.tape import run_tape
from kermack.native.jit.decorators import driver, helper, hot, run_kernel
from kermack.native.jit.struct_by_reference import by_address
from kermack.native.kernels.dormand_prince import RungeKuttaRows
from kermack.simulation.delays.dense_history import look_back, remember, supply_lagged, switch_has_jumped
from kermack.simulation.delays.discontinuity_propagation import next_echo
from kermack.simulation.delays.history_buffer import NEWEST, History, find_step, forget, make_room
from kermack.simulation.events import surfaces_driver as su
from kermack.simulation.events.driver import (
    Agenda,
    fire_events,
    just_after,
    reset_events,
    same_time,
)
from kermack.simulation.events.surfaces_driver import Surfaces
from kermack.simulation.ode.dormand_prince_driver import (
    Control,
    aim,
    begin,
    first_step,
    interpolate,
    note_emptying,
    trouble,
)
from kermack.simulation.runtime.protocol import (
    BAD_RATE,
    CURSOR,
    FAILED,
    FORCED,
    NEEDS_ROOM,
    OVER,
    PAUSED,
    PRIMING,
    RUN,
    RUNNING,
    STICKS,
    STOP,
    TOO_LONG,
    WORK,
    Batch,
    conclude,
    take_run,
)
from kermack.simulation.runtime.random_variates import exponential, seed_stream, uniform

#: In the ledger's row PRIMING: the run stands at a time at which events may be due.
SET_OUT = 2
_MOST_ITERATIONS = 8
#: From a quartic's rises at 1/4, 1/2, 3/4 and 1 to its terms of degree 1 to 4.
QUARTIC = np.linalg.inv(np.vander([0.25, 0.5, 0.75, 1.0], 5, increasing=True)[:, 1:]).copy()
#: A rate of switching may be negative by the error of the states that it depends on.
_NEGLIGIBLE_HAZARD = 1e-9


class Switching(NamedTuple):
    """The switches of the environment. The next comes when the state `hazard` (-1 if none) reaches `due`."""

    hazard: int
    #: For each switch: the state left, the state entered, and the agenda's register of its rate.
    table: Integers
    due: Array
    key: Words
    stream: Words


class Context(NamedTuple):
    batch: Batch
    control: Control
    at: RungeKuttaRows
    work: Array
    ledger: Integers
    history: History
    agenda: Agenda
    switching: Switching
    surfaces: Surfaces
    #: The agenda reads the sides of this many surfaces, and the kernel those of this many.
    in_agenda: int
    in_kernel: int
    echoes: Array
    #: A copy of the work array, and the last iterate, for steps that are longer than a lag.
    saved: Array
    iterate: Array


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
            scale = abs(work[at.trial + i, 0]) * work[at.rtol, 0] + c.saved[at.floor + i]
            change = max(change, abs(work[at.trial + i, 0] - c.iterate[i]) / scale)
            c.iterate[i] = work[at.trial + i, 0]
        if (iteration and change < 0.03) or taken <= work[at.shortest, 0]:
            return
        remember(history, at, work)
        for row in range(at.size):
            work[row, 0] = c.saved[row]
        supply_lagged(history, at, work)
        history.marks[NEWEST] -= 1
    work[at.accepted, 0], work[at.norm, 0], work[at.step, 0] = 0.0, 2.0, taken / 2


@helper
def _load(c: Context, fraction: float, time: float) -> None:
    """Give the agenda the state at a fraction of the last step (or the present one, if that is negative)."""
    at, registers = c.at, c.agenda.registers
    for i in range(at.states):
        registers[i] = (
            c.work[at.state + i, 0]
            if fraction < 0
            else interpolate(c.work, at.dense + i, at.states, 0, fraction)
        )
    registers[at.states] = time
    for symbol in range(len(c.history.lags)):
        registers[at.states + 1 + symbol] = look_back(c.history, symbol, time)


@helper
def _follow(c: Context, first: float, last: float) -> None:
    """Make the surfaces' path that of the last step between two fractions of it."""
    at, work, s = c.at, c.work, c.surfaces
    before, taken = work[at.time_before, 0], work[at.taken, 0]
    # The path starts at the time at which the sides were last settled, so that it leaves no gap.
    earliest, latest = min(work[at.earliest, 0], just_after(before)), work[at.latest, 0]
    begin = min(max(before + first * taken, earliest), latest)
    end = min(max(before + last * taken, earliest), latest)
    for i in range(len(s.followed)):
        place, path = s.followed[i], s.path
        for power in range(5):
            path[i, power] = 0.0
        if place < at.states:
            row, n = at.dense + place, at.states
            a, b, d, e = work[row + n, 0], work[row + 2 * n, 0], work[row + 3 * n, 0], work[row + 4 * n, 0]
            path[i, 0], path[i, 1], path[i, 2], path[i, 3], path[i, 4] = (
                work[row, 0],
                a + b,
                d + e - b,
                -d - 2 * e,
                e,
            )
            path[i, 0], path[i, 1], path[i, 2], path[i, 3], path[i, 4] = su.shifted(
                path, i, first, last - first
            )
        elif place == at.states:
            path[i, 0], path[i, 1] = begin, end - begin
        else:
            symbol, inset = place - at.states - 1, min(just_after(end) - end, (end - begin) / 4)
            path[i, 0] = look_back(c.history, symbol, begin + inset)
            for j in range(4):
                rise = (
                    look_back(c.history, symbol, begin + inset + (end - begin - 2 * inset) * (j + 1) / 4)
                    - path[i, 0]
                )
                for power in range(4):
                    path[i, power + 1] += QUARTIC[power, j] * rise


@helper
def _piece_end(c: Context, first: float) -> float:
    """The fraction of the last step up to which each followed lagged value is one polynomial."""
    at, work, history, last = c.at, c.work, c.history, 1.0
    for place in c.surfaces.followed:
        if place > at.states:
            symbol = place - at.states - 1
            origin = work[at.time_before, 0] - history.lags[symbol]
            row = find_step(history, symbol, origin + (first + 1e-9) * work[at.taken, 0])
            if row != history.marks[NEWEST] & (len(history.ring) - 1):
                following = history.ring[(row + 1) & (len(history.ring) - 1), 0]
                last = min(last, max((following - origin) / work[at.taken, 0], first + 1e-9))
    return last


@helper
def _first_interruption(c: Context) -> float:
    """The fraction of the last step at which a switch falls due or a surface is crossed; see
    `first_crossing`."""
    at, work, hazard, due = c.at, c.work, c.switching.hazard, su.NO_CROSSING
    if hazard >= 0 and work[at.state + hazard, 0] >= c.switching.due[0]:
        low, due = 0.0, 1.0
        for _ in range(50):
            if interpolate(work, at.dense + hazard, at.states, 0, (low + due) / 2) >= c.switching.due[0]:
                due = (low + due) / 2
            else:
                low = (low + due) / 2
    first = 0.0
    while len(c.surfaces.table) and first < min(due, 1.0):
        last = min(_piece_end(c, first), due)
        _follow(c, first, last)
        fraction = su.first_crossing(c.surfaces, 0.0)
        if fraction == su.UNDECIDED:
            return fraction
        su.cross(c.surfaces)
        if fraction <= 1:
            return first + fraction * (last - first)
        first = last
    return due


@driver
def cross_path(surfaces: Surfaces) -> float:
    """The same for a step of the stiff solver, whose path is in place."""
    s = by_address(surfaces)
    fraction = su.first_crossing(s, 0.0)
    su.cross(s)
    return fraction


@helper
def _settle(c: Context, reached: bool) -> None:
    """Bring the sides up to date with the agenda's registers, and pass them on to the agenda and the
    kernel."""
    s, registers, first = c.surfaces, c.agenda.registers, c.at.states + 1 + len(c.history.lags)
    for i in range(len(s.followed)):
        s.registers[i] = registers[s.followed[i]]
    su.settle(s, reached)
    for k in range(c.in_agenda):
        registers[first + k] = s.registers[su.side_register(s, k)]
        registers[first + c.in_agenda + k] = s.status[k, su.HELD]
    for k in range(c.in_kernel):
        c.work[c.at.lagged - c.in_kernel + k, 0] = registers[first + k]


@helper
def _review(c: Context) -> int:
    """After a step of length 0, which has found the slopes."""
    at, s, count = c.at, c.surfaces, len(c.surfaces.followed)
    for i in range(count):
        place, time = s.followed[i], just_after(c.work[at.time, 0])
        if place <= at.states:
            s.registers[count + i] = 1.0 if place == at.states else c.work[at.slopes + place, 0]
        else:
            symbol = place - at.states - 1
            gap = 1e-7 * c.history.lags[symbol]
            s.registers[count + i] = (
                look_back(c.history, symbol, time + gap) - look_back(c.history, symbol, time)
            ) / gap
    return su.review(s, c.in_agenda)


@helper
def _switch(c: Context) -> int:
    switching, registers = c.switching, c.agenda.registers
    run_tape(c.agenda.code, registers, c.agenda.no_tangents, 0)
    total = 0.0
    for k in range(len(switching.table)):
        if not registers[switching.table[k, 2]] >= 0:
            return BAD_RATE
        total += registers[switching.table[k, 2]]
    target = uniform(switching.stream) * total
    for k in range(len(switching.table)):
        target -= registers[switching.table[k, 2]]
        if target < 0:
            registers[switching.table[k, 0]], registers[switching.table[k, 1]] = 0.0, 1.0
            break
    registers[switching.hazard], switching.due[0] = 0.0, exponential(switching.stream)
    return RUNNING


@helper
def _resume(c: Context, fraction: float, time: float) -> int:
    """Let events act at a stop or an interruption, and set out again from there."""
    at, work, agenda, ledger = c.at, c.work, c.agenda, c.ledger
    stop = (
        ledger[STOP, 0]
        if ledger[STOP, 0] < len(agenda.stops) and time >= agenda.stops[ledger[STOP, 0]]
        else -1
    )
    outcome, watching = RUNNING, len(c.surfaces.table) > 0
    if len(agenda.table) > 1 or c.switching.hazard >= 0 or watching:
        _load(c, fraction, just_after(time) if agenda.has_conditions or watching else time)
        # The very values at which the surface was found, which may differ by rounding.
        for i in range(len(c.surfaces.followed) if watching and fraction >= 0 else 0):
            if c.surfaces.followed[i] < at.states:
                agenda.registers[c.surfaces.followed[i]] = c.surfaces.registers[i]
        if c.switching.hazard >= 0 and agenda.registers[c.switching.hazard] >= c.switching.due[0]:
            outcome = _switch(c)
        if watching:
            _settle(c, True)
        outcome = max(outcome, fire_events(agenda, 0, stop, c.switching.stream))
        if watching and len(agenda.table) > 1:
            _settle(c, False)
        for i in range(at.states):
            if agenda.registers[i] != work[at.state + i, 0] == 0:
                work[at.floor + i, 0] = work[at.final_floor + i, 0]
            work[at.state + i, 0] = agenda.registers[i]
    ledger[STOP, 0] += stop >= 0
    work[at.time, 0] = time
    limit = agenda.stops[min(ledger[STOP, 0], len(agenda.stops) - 1)]
    echo = next_echo(c.echoes, c.history.lags, time, fraction >= 0)
    aim(c.batch, at, work, ledger, 0, limit if same_time(echo, limit) else min(echo, limit))
    return STICKS if outcome == RUNNING and c.surfaces.culprit[0] >= 0 else outcome


@helper
def _lagged_output(history: History, symbol: int, time: float) -> float:
    return look_back(history, symbol, just_after(time))


@hot
def _record(c: Context, end: float, inclusive: bool) -> None:
    """Report the times up to `end`. One that falls on an event waits for the state after it."""
    batch, at, work = c.batch, c.at, c.work
    run, cursor, before = c.ledger[RUN, 0], c.ledger[CURSOR, 0], work[at.time_before, 0]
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
    c.ledger[CURSOR, 0] = cursor


@hot
def _advance(c: Context, kernel: int) -> int:
    """Attempt one step."""
    at, work, ledger, history = c.at, c.work, c.ledger, c.history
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
    ledger[WORK, 0] += 1
    if work[at.accepted, 0] == 0:
        stuck = work[at.taken, 0] <= 1.5 * work[at.shortest, 0] and not work[at.norm, 0] < math.inf
        return BAD_RATE if stuck else RUNNING
    time, fraction = work[at.time, 0], 2.0
    if ledger[PRIMING, 0]:
        if ledger[WORK, 0] > c.control.max_steps:
            return TOO_LONG
        outcome = _review(c) if len(c.surfaces.table) else RUNNING
        if outcome != RUNNING:
            ledger[PRIMING, 0] = SET_OUT
            return RUNNING if outcome == su.AGAIN else outcome
        if switch_has_jumped(history, at, work):
            # The jump of a slide's weight comes back undiminished, however often it has done so before.
            limit = min(next_echo(c.echoes, history.lags, time, True), work[at.limit, 0])
            if not same_time(limit, work[at.limit, 0]):
                work[at.limit, 0], work[at.latest, 0] = limit, limit - (just_after(limit) - limit)
        _record(c, time, True)
        first_step(c.batch, c.control, at, work, ledger, 0)
        return OVER if ledger[CURSOR, 0] == len(c.batch.times) else RUNNING
    if delayed:
        remember(history, at, work)
    if len(c.surfaces.table) or c.switching.hazard >= 0:
        fraction = _first_interruption(c)
        if fraction == su.UNDECIDED:
            return TOO_LONG
        time = time if fraction >= 1 else work[at.time_before, 0] + fraction * work[at.taken, 0]
    _record(c, time, False)
    if work[at.negative, 0] < 0 and fraction > 1 and c.batch.culprits[ledger[RUN, 0]] < 0:
        note_emptying(c.batch, at, work, 0, ledger[RUN, 0])
    hazard = c.switching.hazard
    if hazard >= 0 and fraction > 1 and work[at.slopes + hazard, 0] * work[at.taken, 0] < -_NEGLIGIBLE_HAZARD:
        return BAD_RATE
    if fraction <= 1 or time >= work[at.limit, 0]:
        work[at.resumed_step, 0] = max(wanted, work[at.step, 0])
        return _resume(c, fraction if fraction <= 1 else -1.0, time)
    if work[at.norm, 0] > 1 or ledger[WORK, 0] % 16 == 0:
        ledger[FORCED, 0] += work[at.norm, 0] > 1
        return trouble(c.batch, c.control, at, work, ledger, 0)
    return RUNNING


@driver
def drive_hybrid(context: Context, queue: Integers, kernel: int, budget: int) -> int:
    c = by_address(context)
    for _ in range(budget):
        outcome = RUNNING
        if c.ledger[RUN, 0] < 0:
            status = take_run(queue, c.ledger)
            if status != PAUSED:
                return status
            begin(c.batch, c.control, c.at, c.work, c.ledger, 0, c.ledger[RUN, 0])
            forget(c.history)
            c.echoes[0, 0] = 0.0
            reset_events(c.agenda, 0)
            seed_stream(c.switching.stream, c.switching.key, c.ledger[RUN, 0])
            c.switching.due[0] = exponential(c.switching.stream)
            su.load_parameters(c.surfaces, c.ledger[RUN, 0])
            for k in range(len(c.surfaces.table)):
                c.surfaces.status[k, su.HELD], c.surfaces.status[k, su.CROSSINGS] = math.nan, 0.0
                c.surfaces.registers[su.side_register(c.surfaces, k)] = 0.0
            c.surfaces.culprit[0], c.ledger[PRIMING, 0] = -1, SET_OUT
        if c.ledger[PRIMING, 0] == SET_OUT:
            outcome = _resume(c, -1.0, c.work[c.at.time, 0])
        if outcome == RUNNING:
            outcome = _advance(c, kernel)
        if outcome != RUNNING and conclude(queue, c.ledger, outcome) == FAILED:
            return FAILED
    return PAUSED
