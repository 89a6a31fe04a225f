"""Drivers that carry particles from one halt to the next, by the steps of `ssa`, `tau` and `sde`.

A particle is a column: its states, then whether each event's condition held when it was last tested.
"""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import driver, helper, hot
from kermack.native.jit.struct_by_reference import by_address
from kermack.simulation.counting.driver import Counting, arrive
from kermack.simulation.events.driver import DUE, HELD, Agenda, reset_events
from kermack.simulation.runtime.protocol import (
    CAUSE,
    CURSOR,
    END,
    FAILED,
    FINISHED,
    FORCED,
    LANE,
    NEXT,
    OVER,
    PAUSED,
    PRIMING,
    RUN,
    RUNNING,
    STOP,
    WORK,
    stream_word,
)
from kermack.simulation.runtime.random_variates import seed_stream
from kermack.simulation.sde import driver as diffusion
from kermack.simulation.sde.driver import Diffusing
from kermack.simulation.ssa import thinning_driver as scheduled
from kermack.simulation.ssa.delay_queues_driver import Queues
from kermack.simulation.ssa.thinning_driver import Window
from kermack.simulation.tau import driver as leaping
from kermack.simulation.tau.driver import Leaping

#: Each group of this many particles has its own random streams in each leg, whichever thread moves it.
GROUP = 1024


class Leg(NamedTuple):
    """The way to the time `number`, from the stop `first` to the stop `last`. Leg 0 only starts the run."""

    number: int
    first: int
    last: int


@hot
def load(particles: Array, first: int, work: Array, row: int, agenda: Agenda, leg: Leg) -> None:
    """Fill the lanes from this particle on. Spare lanes repeat the last one."""
    for i in range(agenda.states):
        for lane in range(work.shape[1]):
            work[row + i, lane] = particles[i, min(first + lane, particles.shape[1] - 1)]
    for lane in range(work.shape[1] if len(agenda.table) > 1 else 0):
        for e in range(len(agenda.table) - 1):
            held = particles[agenda.states + e, min(first + lane, particles.shape[1] - 1)]
            agenda.status[lane, e, HELD], agenda.status[lane, e, DUE] = held != 0, 0
        if leg.number == 0:
            reset_events(agenda, lane)


@hot
def save(particles: Array, first: int, work: Array, row: int, agenda: Agenda) -> None:
    lanes = min(work.shape[1], particles.shape[1] - first)
    for i in range(agenda.states):
        for lane in range(lanes):
            particles[i, first + lane] = work[row + i, lane]
    for e in range(len(agenda.table) - 1):
        for lane in range(lanes):
            particles[agenda.states + e, first + lane] = agenda.status[lane, e, HELD]


@hot
def stream_number(leg: Leg, particle: int) -> int:
    return (leg.number << 32) + 2 * particle


@helper
def seed_lanes(words: Words, row: int, key: Words, number: int) -> None:
    """Lanes take the odd numbers after `number`, which is itself left for a driver's own stream."""
    for lane in range(words.shape[1]):
        for i in range(4):
            words[row + i, lane] = stream_word(key, number + 2 * lane + 1, i)


@helper
def _resume(c: Counting, particles: Array, leg: Leg, particle: int) -> int:
    if particle % GROUP == 0:
        seed_stream(c.stream, c.key, stream_number(leg, particle))
    load(particles, particle, c.work, 0, c.agenda, leg)
    ledger = c.ledger
    ledger[RUN, 0] = ledger[WORK, 0] = ledger[PRIMING, 0] = 0
    ledger[CURSOR, 0], ledger[STOP, 0] = leg.number, leg.first + (leg.number > 0)
    c.clock[0] = c.agenda.stops[leg.first]
    return RUNNING if leg.number else arrive(c, c.clock[0])


@hot
def _settle(c: Counting, particles: Array, leg: Leg, queue: Integers, outcome: int) -> int:
    """After a step: put the particle back if it has arrived, and say whether the driver is to go on."""
    if outcome >= 0:
        queue[LANE], queue[CAUSE] = 0, outcome
        return FAILED
    if outcome == OVER or c.ledger[STOP, 0] > leg.last:
        save(particles, queue[NEXT], c.work, 0, c.agenda)
        c.ledger[RUN, 0] = -1
        queue[NEXT] += 1
    return FINISHED if queue[NEXT] >= queue[END] else PAUSED


@driver
def move_exactly(
    counting: Counting,
    stays: Queues,
    changing: Window,
    budget: int,
    particles: Array,
    leg: Leg,
    queue: Integers,
) -> int:
    c, queues, window = by_address(counting), by_address(stays), by_address(changing)
    for _ in range(budget):
        if c.ledger[RUN, 0] < 0:
            outcome, status = _resume(c, particles, leg, queue[NEXT]), window.status
            status[scheduled.END], status[scheduled.WAIT] = -math.inf, 0.0
            status[scheduled.CANDIDATES] = status[scheduled.KEPT] = 0.0
            status[scheduled.LENGTH] = (c.agenda.stops[leg.last] - c.clock[0]) / 4
        else:
            outcome = scheduled.advance(c, queues, window)
        verdict = _settle(c, particles, leg, queue, outcome)
        if verdict != PAUSED:
            return verdict
    return PAUSED


@driver
def move_by_leaps(
    counting: Counting, settings: Leaping, budget: int, particles: Array, leg: Leg, queue: Integers
) -> int:
    c, leaps = by_address(counting), by_address(settings)
    for _ in range(budget):
        outcome = (
            _resume(c, particles, leg, queue[NEXT]) if c.ledger[RUN, 0] < 0 else leaping.advance(c, leaps)
        )
        verdict = _settle(c, particles, leg, queue, outcome)
        if verdict != PAUSED:
            return verdict
    return PAUSED


@driver
def move_by_diffusion(
    diffusing: Diffusing, kernel: int, budget: int, particles: Array, leg: Leg, queue: Integers
) -> int:
    d = by_address(diffusing)
    ledger = d.ledger
    for _ in range(budget):
        if ledger[RUN, 0] < 0:
            if queue[NEXT] % GROUP == 0:
                seed_lanes(d.words, d.at.stream, d.key, stream_number(leg, queue[NEXT]))
            load(particles, queue[NEXT], d.work, d.at.state, d.agenda, leg)
            for lane in range(d.work.shape[1]):
                ledger[RUN, lane] = 0
            ledger[CURSOR, 0], ledger[STOP, 0] = leg.number, leg.first + (leg.number > 0)
            ledger[PRIMING, 0], ledger[FORCED, 0] = leg.first, 0
            status = PAUSED if leg.number else diffusion.arrive(d, queue, d.batch.start_time)
        else:
            status = diffusion.advance(d, queue, kernel)
        if status == FAILED:
            return FAILED
        if ledger[STOP, 0] > leg.last:
            save(particles, queue[NEXT], d.work, d.at.state, d.agenda)
            ledger[RUN, 0] = -1
            queue[NEXT] += d.work.shape[1]
            if queue[NEXT] >= queue[END]:
                return FINISHED
    return PAUSED
