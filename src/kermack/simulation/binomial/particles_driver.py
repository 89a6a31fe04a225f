"""The steps of `binomial` for particles, which all keep the same times and so can fill vector lanes."""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import driver, helper, hot, run_kernel
from kermack.native.jit.struct_by_reference import by_address
from kermack.native.kernels.euler_multinomial import GREAT, IMPOSSIBLE, LANES, MOST_EXPOSURE, StepRows
from kermack.simulation.binomial.driver import Exits
from kermack.simulation.counting.driver import Counting
from kermack.simulation.events.driver import fire_in_place
from kermack.simulation.events.passed_conditions import depart, next_change, pass_through
from kermack.simulation.particles.propagate_driver import GROUP, Leg, load, save, seed_lanes, stream_number
from kermack.simulation.runtime.protocol import (
    BAD_EVENT,
    BAD_RATE,
    CAUSE,
    END,
    FAILED,
    FINISHED,
    FORCED,
    LANE,
    NEXT,
    PAUSED,
    PRIMING,
    RUN,
    RUNNING,
    Grid,
)
from kermack.simulation.runtime.random_variates import binomial, poisson, seed_stream


class Stepping(NamedTuple):
    exits: Exits
    grid: Grid
    at: StepRows
    #: The addresses of the two kernels.
    departures: int
    changes: int
    #: The work array as words, and its rows of events.
    words: Words
    events: Array


@helper
def _hold_back(c: Counting) -> None:
    work, first = c.work, c.at.results
    for j in c.guarded:
        for k in range(c.starts[j], c.starts[j + 1]):
            for lane in range(LANES):
                if work[first + j, lane] > 0 and work[c.entries[k, 0], lane] + c.entries[k, 1] < 0:
                    work[first + j, lane] = 0.0
                    if c.batch.culprits[0] < 0:
                        c.batch.culprits[0], c.batch.empty_times[0] = j, c.clock[0]


@helper
def _share_out(c: Counting, s: Stepping, group: int) -> None:
    """Divide those who leave among the competing exits. The last exit keeps the rest."""
    exits, first = s.exits, c.at.results
    last = exits.flows[exits.starts[group + 1] - 1]
    for lane in range(LANES):
        for k in range(exits.starts[group], exits.starts[group + 1] - 1):
            taken = 0.0
            if s.events[last, lane] > 0 and c.work[first + exits.flows[k], lane] > 0:
                total = 0.0
                for other in range(k, exits.starts[group + 1]):
                    total += c.work[first + exits.flows[other], lane]
                taken = binomial(c.stream, s.events[last, lane], c.work[first + exits.flows[k], lane] / total)
            s.events[exits.flows[k], lane] = taken
            s.events[last, lane] -= taken


@helper
def _draw_singly(c: Counting, s: Stepping, group: int) -> None:
    """Arrivals from outside, and departures that are too many for the kernel."""
    source, last = s.exits.sources[group], s.exits.flows[s.exits.starts[group + 1] - 1]
    for lane in range(LANES):
        if source < 0:
            s.events[last, lane] = poisson(
                c.stream, c.work[c.at.results + last, lane] * c.work[s.at.step, lane]
            )
            continue
        present, exposure = c.work[source, lane], c.work[s.at.exposures + last, lane]
        if exposure >= MOST_EXPOSURE and present > 0:
            s.events[last, lane] = binomial(c.stream, present, -math.expm1(-exposure / present))


@hot
def _step(c: Counting, s: Stepping, queue: Integers) -> int:
    """Each lane holds the length of its step, and the time in the middle of it."""
    work, exits = c.work, s.exits
    run_kernel(c.kernel, work, 0)
    if len(c.guarded):
        _hold_back(c)
    status = run_kernel(s.departures, work, 0)
    if status == IMPOSSIBLE:
        for row in range(c.at.results, c.at.results + c.flows):
            for lane in range(LANES):
                if not 0 <= work[row, lane] < math.inf:
                    queue[LANE], queue[CAUSE] = lane, BAD_RATE
        return FAILED
    for group in range(len(exits.sources)):
        if status == GREAT or exits.sources[group] < 0:
            _draw_singly(c, s, group)
        if exits.starts[group + 1] - exits.starts[group] > 1:
            _share_out(c, s, group)
    run_kernel(s.changes, work, 0)
    return PAUSED


@helper
def _cut_steps(c: Counting, s: Stepping, queue: Integers, end: float) -> int:
    """Take each lane through the switches that its own state sets before `end`, and aim it at `end`."""
    work, reached, cutting = c.work, c.timers.reached, True
    for lane in range(LANES):
        reached[lane] = c.clock[0]
    while cutting:
        cutting = False
        for lane in range(LANES):
            now = reached[lane]
            time = next_change(c.timers, c.at.states, work, 0, lane, now, end)
            reached[lane] = time if time < end else now
            work[c.at.time, lane], work[s.at.step, lane] = (now + time) / 2, reached[lane] - now
            depart(c.surfaces, c.at.states, work, 0, lane, now)
            cutting |= time < end
        if cutting and _step(c, s, queue) == FAILED:
            return FAILED
        for lane in range(LANES):
            if work[s.at.step, lane] > 0:
                pass_through(c.surfaces, c.agenda, work, 0, lane, reached[lane])
                if fire_in_place(c.agenda, work, 0, lane, reached[lane], -1, c.stream) != RUNNING:
                    queue[LANE], queue[CAUSE] = lane, BAD_EVENT
                    return FAILED
    for lane in range(LANES):
        work[s.at.step, lane] = end - reached[lane]
    return PAUSED


@hot
def _aim(c: Counting, s: Stepping, dt: float) -> None:
    times, steps, middle = c.work[c.at.time], c.work[s.at.step], c.clock[0] + 0.5 * dt
    for lane in range(LANES):
        times[lane] = middle
    for lane in range(LANES):
        steps[lane] = dt
    for lane in range(LANES if len(c.surfaces.table) else 0):
        depart(c.surfaces, c.at.states, c.work, 0, lane, c.clock[0])


@helper
def _let_events_act(c: Counting, queue: Integers, stop: int) -> int:
    for lane in range(LANES):
        if fire_in_place(c.agenda, c.work, 0, lane, c.clock[0], stop, c.stream) != RUNNING:
            queue[LANE], queue[CAUSE] = lane, BAD_EVENT
            return FAILED
    return PAUSED


@driver
def move_by_steps(
    counting: Counting, stepping: Stepping, budget: int, particles: Array, leg: Leg, queue: Integers
) -> int:
    """The grid's stretches lie between the stops. PRIMING counts them, and FORCED the steps within one."""
    c, s = by_address(counting), by_address(stepping)
    ledger, ends, steps = c.ledger, s.grid.ends, s.grid.steps
    for _ in range(budget):
        stop = -1
        if ledger[RUN, 0] < 0:
            if queue[NEXT] % GROUP == 0:
                seed_stream(c.stream, c.key, stream_number(leg, queue[NEXT]))
                seed_lanes(s.words, s.at.stream, c.key, stream_number(leg, queue[NEXT]))
            load(particles, queue[NEXT], c.work, 0, c.agenda, leg)
            ledger[RUN, 0], ledger[PRIMING, 0], ledger[FORCED, 0], c.clock[0] = (
                0,
                leg.first,
                0,
                ends[leg.first],
            )
            if leg.number == 0:
                stop = 0
        stretch = ledger[PRIMING, 0]
        if stretch < leg.last:
            dt = (ends[stretch + 1] - ends[stretch]) / steps[stretch]
            if not len(c.timers.table):
                _aim(c, s, dt)
            elif _cut_steps(c, s, queue, c.clock[0] + dt) == FAILED:
                return FAILED
            if _step(c, s, queue) == FAILED:
                return FAILED
            ledger[FORCED, 0] += 1
            c.clock[0] = ends[stretch] + ledger[FORCED, 0] * dt
            if ledger[FORCED, 0] == steps[stretch]:
                stop = stretch + 1
                ledger[PRIMING, 0], ledger[FORCED, 0], c.clock[0] = stop, 0, ends[stop]
            for lane in range(LANES if len(c.surfaces.table) else 0):
                pass_through(c.surfaces, c.agenda, c.work, 0, lane, c.clock[0])
        acting = c.agenda.has_conditions or (stop >= 0 and len(c.agenda.timed) > 0)
        if acting and _let_events_act(c, queue, stop) == FAILED:
            return FAILED
        if ledger[PRIMING, 0] == leg.last:
            save(particles, queue[NEXT], c.work, 0, c.agenda)
            ledger[RUN, 0] = -1
            queue[NEXT] += LANES
            if queue[NEXT] >= queue[END]:
                return FINISHED
    return PAUSED
