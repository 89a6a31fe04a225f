"""The driver of `ode` for models with delays, events or a switching environment: one run at a time."""

import math
from typing import NamedTuple

from kermack.model.operations import Array, Integers
from kermack.native.drivers import driver, helper, hot, run_kernel
from kermack.native.references import by_address
from kermack.native.runge_kutta import RungeKuttaRows
from kermack.native.tape import run_tape
from kermack.simulation.drivers.echoes import next_echo
from kermack.simulation.drivers.events import (
    Agenda,
    fire_events,
    just_after,
    reset_events,
    same_time,
    triggered,
)
from kermack.simulation.drivers.history import NEWEST, History, forget, make_room
from kermack.simulation.drivers.lagged import look_back, remember, supply_lagged
from kermack.simulation.drivers.protocol import (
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
    STOP,
    TOO_LONG,
    WORK,
    Batch,
    Words,
    conclude,
    take_run,
)  # fmt: skip
from kermack.simulation.drivers.runge_kutta import (
    Control,
    aim,
    begin,
    first_step,
    interpolate,
    note_emptying,
    trouble,
)
from kermack.simulation.drivers.sampling import exponential, seed_stream, uniform

#: In the ledger's row PRIMING: the run stands at a time at which events may be due.
SET_OUT = 2
_MOST_ITERATIONS = 8
#: Conditions are tested at this many points of each step.
_LOOKS = 4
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
def _interrupts(c: Context, fraction: float) -> bool:
    at, work, hazard = c.at, c.work, c.switching.hazard
    if hazard >= 0 and interpolate(work, at.dense + hazard, at.states, 0, fraction) >= c.switching.due[0]:
        return True
    if not c.agenda.has_conditions:
        return False
    time = work[at.time_before, 0] + fraction * work[at.taken, 0]
    _load(c, fraction, min(max(time, work[at.earliest, 0]), work[at.latest, 0]))
    return triggered(c.agenda, 0)


@helper
def _first_interruption(c: Context) -> float:
    """The fraction of the last step at which a condition first changes or a switch falls due; 2 if none."""
    for look in range(1, _LOOKS + 1):
        if _interrupts(c, look / _LOOKS):
            low, high = (look - 1) / _LOOKS, look / _LOOKS
            for _ in range(48):
                if _interrupts(c, (low + high) / 2):
                    high = (low + high) / 2
                else:
                    low = (low + high) / 2
            return high
    return 2.0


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
    stop = ledger[STOP, 0] if time >= agenda.stops[ledger[STOP, 0]] else -1
    outcome = RUNNING
    if len(agenda.table) > 1 or c.switching.hazard >= 0:
        _load(c, fraction, just_after(time) if agenda.has_conditions else time)
        if c.switching.hazard >= 0 and agenda.registers[c.switching.hazard] >= c.switching.due[0]:
            outcome = _switch(c)
        outcome = max(outcome, fire_events(agenda, 0, stop, c.switching.stream))
        for i in range(at.states):
            if agenda.registers[i] != work[at.state + i, 0] == 0:
                work[at.floor + i, 0] = work[at.final_floor + i, 0]
            work[at.state + i, 0] = agenda.registers[i]
    ledger[STOP, 0] += stop >= 0
    work[at.time, 0] = time
    limit = agenda.stops[min(ledger[STOP, 0], len(agenda.stops) - 1)]
    echo = next_echo(c.echoes, c.history.lags, time, fraction >= 0)
    aim(c.batch, at, work, ledger, 0, limit if same_time(echo, limit) else min(echo, limit))
    return outcome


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
        _record(c, time, True)
        first_step(c.batch, c.control, at, work, ledger, 0)
        if ledger[WORK, 0] > c.control.max_steps:
            return TOO_LONG
        return OVER if ledger[CURSOR, 0] == len(c.batch.times) else RUNNING
    if delayed:
        remember(history, at, work)
    if c.agenda.has_conditions or c.switching.hazard >= 0:
        fraction = _first_interruption(c)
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
            c.ledger[PRIMING, 0] = SET_OUT
        if c.ledger[PRIMING, 0] == SET_OUT:
            outcome = _resume(c, -1.0, c.work[c.at.time, 0])
        if outcome == RUNNING:
            outcome = _advance(c, kernel)
        if outcome != RUNNING and conclude(queue, c.ledger, outcome) == FAILED:
            return FAILED
    return PAUSED
