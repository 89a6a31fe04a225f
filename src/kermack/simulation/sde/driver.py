"""The driver of `sde` and `langevin`. All lanes walk the same grid of times together."""

import math
from typing import NamedTuple

from kermack.arrays import (
    Array,
    Integers,
    Words,  # fmt: skip
)
from kermack.native.jit.decorators import driver, helper, hot, run_kernel
from kermack.native.jit.struct_by_reference import by_address
from kermack.native.kernels.euler_maruyama_heun import BLOCK, DiffusionRows
from kermack.simulation.delays.history_buffer import (
    NEWEST,
    History,
    before_start,
    find_step,
    forget,
    make_room,
)
from kermack.simulation.events.driver import TIME_RESOLUTION, Agenda, fire_in_place, reset_events, same_time
from kermack.simulation.events.passed_conditions import depart, pass_through
from kermack.simulation.events.surfaces_driver import Surfaces, load_parameters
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
    NEEDS_ROOM,
    NEXT,
    PAUSED,
    PRIMING,
    RUN,
    RUNNING,
    STOP,
    WANTS_RUNS,
    Batch,
    Grid,
    load_run,
    stream_word,
)


class Diffusing(NamedTuple):
    """The ledger's first column serves all lanes: PRIMING counts stretches of the grid, FORCED steps in
    one."""

    batch: Batch
    at: DiffusionRows
    work: Array
    words: Words
    ledger: Integers
    grid: Grid
    history: History
    agenda: Agenda
    key: Words
    #: How far below zero a compartment may go unremarked.
    slack: float
    surfaces: Surfaces


@helper
def _remember(d: Diffusing, time: float) -> None:
    history, width = d.history, d.work.shape[1]
    history.marks[NEWEST] += 1
    row = history.marks[NEWEST] & (len(history.ring) - 1)
    history.ring[row, 0] = time
    for slot in range(len(history.kept)):
        for lane in range(width):
            history.ring[row, 2 + slot * width + lane] = d.work[d.at.state + history.kept[slot], lane]


@helper
def _look_back(d: Diffusing, now: float, first_row: int) -> None:
    """Lagged values by linear interpolation; past the newest point, by extrapolation from the last two."""
    history, width, mask = d.history, d.work.shape[1], len(d.history.ring) - 1
    ring, newest = history.ring, history.marks[NEWEST] & mask
    for symbol in range(len(history.lags)):
        time = now - history.lags[symbol]
        row, column = find_step(history, symbol, time), 2 + history.slots[symbol] * width
        if row < 0:
            value = before_start(history, symbol, time)
            for lane in range(width):
                d.work[first_row + symbol, lane] = value
            continue
        other = (row + 1) & mask if row != newest else (row - 1) & mask if history.marks[NEWEST] else row
        share = (
            (time - ring[row, 0]) / (ring[other, 0] - ring[row, 0]) if ring[other, 0] != ring[row, 0] else 0.0
        )
        for lane in range(width):
            here = ring[row, column + lane]
            d.work[first_row + symbol, lane] = here + share * (ring[other, column + lane] - here)


@helper
def arrive(d: Diffusing, queue: Integers, time: float) -> int:
    """Check the lanes, let events act, and report."""
    batch, at, work, ledger, agenda = d.batch, d.at, d.work, d.ledger, d.agenda
    stop = (
        ledger[STOP, 0]
        if ledger[STOP, 0] < len(agenda.stops) and time >= agenda.stops[ledger[STOP, 0]]
        else -1
    )
    ledger[STOP, 0] += stop >= 0
    cursor = ledger[CURSOR, 0]
    reporting = batch.times[cursor] < time or same_time(batch.times[cursor], time)
    if len(d.history.lags):
        _remember(d, time)
        if reporting or len(agenda.table) > 1:
            _look_back(d, time, at.lagged)
    for lane in range(work.shape[1]):
        run, check = ledger[RUN, lane], 0.0
        if run < 0:
            continue
        for i in range(at.states):
            check += work[at.state + i, lane]
        for symbol in range(len(d.history.lags)):
            agenda.registers[at.states + 1 + symbol] = work[at.lagged + symbol, lane]
        outcome = (
            fire_in_place(agenda, work, at.state, lane, time, stop, d.key)
            if math.isfinite(check)
            else BAD_RATE
        )
        if outcome != RUNNING:
            queue[LANE], queue[CAUSE] = lane, outcome
            return FAILED
        if work[at.lowest, lane] < -d.slack and batch.culprits[run] < 0:
            batch.culprits[run], batch.empty_times[run] = 0, time
            for i in range(agenda.compartments):
                if work[at.state + i, lane] < work[at.state + batch.culprits[run], lane]:
                    batch.culprits[run] = i
        for i in range(len(batch.recorded) if reporting else 0):
            batch.values[i, run, cursor] = work[
                at.state + batch.recorded[i], lane
            ]  # lagged rows follow the states
    if len(d.history.lags) and len(agenda.table) > 1:
        _remember(d, time)  # once more, as events may have moved the state
    ledger[CURSOR, 0] += reporting
    return PAUSED


@helper
def _begin(d: Diffusing, queue: Integers) -> int:
    for lane in range(d.work.shape[1]):
        run = min(queue[NEXT], queue[END] - 1)
        d.ledger[RUN, lane] = run if queue[NEXT] < queue[END] else -1
        queue[NEXT] = run + 1
        load_run(d.batch, run, d.work, lane, d.at.state, d.at.constants)
        for i in range(4):
            d.words[d.at.stream + i, lane] = stream_word(d.key, run // d.batch.sets, i)
        d.work[d.at.lowest, lane] = 0.0
        reset_events(d.agenda, lane)
    d.ledger[CURSOR, 0] = d.ledger[STOP, 0] = d.ledger[PRIMING, 0] = d.ledger[FORCED, 0] = 0
    forget(d.history)
    return arrive(d, queue, d.batch.start_time)


@hot
def _all_sound(d: Diffusing) -> bool:
    """Whether every lane is finite and none has gone below zero. Far quicker than `arrive`."""
    work, first, lowest, sound = d.work, d.at.state, d.at.lowest, True
    for lane in range(work.shape[1]):
        sound &= work[lowest, lane] >= -d.slack
    for row in range(first, first + d.at.states):
        for lane in range(work.shape[1]):
            sound &= abs(work[row, lane]) < math.inf
    return sound


@hot
def advance(d: Diffusing, queue: Integers, kernel: int) -> int:
    at, work, ledger, grid = d.at, d.work, d.ledger, d.grid
    stretch, done, lags = ledger[PRIMING, 0], ledger[FORCED, 0], len(d.history.lags)
    first, last = grid.ends[stretch], grid.ends[stretch + 1]
    dt, inset = (last - first) / grid.steps[stretch], TIME_RESOLUTION * max(abs(first), abs(last))
    time = first + done * dt
    if lags and not make_room(d.history, time - 2 * dt):
        queue[LANE], queue[CAUSE] = 0, NEEDS_ROOM
        return FAILED
    watching = len(d.surfaces.table) > 0
    steps = 1 if lags or d.agenda.has_conditions or watching else min(BLOCK, grid.steps[stretch] - done)
    for lane in range(work.shape[1]):
        work[at.time, lane], work[at.step, lane] = time, dt
        work[at.earliest, lane], work[at.latest, lane] = first + inset, last - inset
    if lags:
        _look_back(d, time + inset, at.lagged)
        _look_back(d, time + dt - inset, at.lagged + lags)
    if watching:
        depart(d.surfaces, at.states, work, at.state, time)
    run_kernel(kernel, work, steps)
    for lane in range(work.shape[1] if watching else 0):
        for symbol in range(lags):
            work[at.lagged + symbol, lane] = work[at.lagged + lags + symbol, lane]
        if ledger[RUN, lane] >= 0:
            load_parameters(d.surfaces, ledger[RUN, lane])
            pass_through(d.surfaces, d.agenda, work, at.state, lane, time + dt)
    queue[EVENTS] += steps
    ledger[FORCED, 0] += steps
    if ledger[FORCED, 0] < grid.steps[stretch]:
        time = first + ledger[FORCED, 0] * dt
        if not lags and not d.agenda.has_conditions and _all_sound(d):
            return PAUSED
        if d.agenda.has_conditions or ledger[FORCED, 0] % BLOCK == 0:
            return arrive(d, queue, time)
        _remember(d, time)  # delays take single steps, but the lanes need no checking after each
        return PAUSED
    ledger[PRIMING, 0], ledger[FORCED, 0] = stretch + 1, 0
    return arrive(d, queue, last)


@driver
def drive_diffusion(diffusing: Diffusing, queue: Integers, kernel: int, budget: int) -> int:
    d = by_address(diffusing)
    for _ in range(budget):
        if d.ledger[RUN, 0] >= 0:
            status = advance(d, queue, kernel)
        elif queue[NEXT] < queue[END]:
            status = _begin(d, queue)
        else:
            return FINISHED if queue[CLOSED] else WANTS_RUNS
        if status == FAILED:
            return FAILED
        if d.ledger[CURSOR, 0] == len(d.batch.times):
            for lane in range(d.work.shape[1]):
                queue[COMPLETED] += d.ledger[RUN, lane] >= 0
                d.ledger[RUN, lane] = -1
    return PAUSED
