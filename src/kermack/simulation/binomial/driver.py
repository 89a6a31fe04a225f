"""The driver of `binomial`: fixed steps in which the exits of each compartment are drawn together."""

import math
from typing import NamedTuple

from kermack.arrays import (
    Array,
    Integers,
    Words,  # fmt: skip
)
from kermack.native.jit.decorators import driver, hot
from kermack.native.jit.struct_by_reference import by_address
from kermack.simulation.counting.driver import (
    Counting,
    arrive,
    begin_counting,
    fire,
    record_before,
    stopped,
    total_rate,
)
from kermack.simulation.events.driver import just_after
from kermack.simulation.events.passed_conditions import depart, next_change, pass_through
from kermack.simulation.runtime.protocol import (
    BAD_RATE,
    FAILED,
    FORCED,
    OVER,
    PAUSED,
    PRIMING,
    RUN,
    RUNNING,
    WORK,
    Grid,
    conclude,
    take_run,
)
from kermack.simulation.runtime.random_variates import binomial, poisson


class Exits(NamedTuple):
    """`flows[starts[g] : starts[g + 1]]` leave the state `sources[g]`, or come from outside if that is -1."""

    sources: Integers
    starts: Integers
    flows: Integers
    #: Scratch space for the events of each flow.
    events: Array


@hot
def draw_events(exits: Exits, work: Array, lane: int, first: int, dt: float, stream: Words) -> None:
    """From the states and the rates (which begin at row `first`), the events of each flow in one step."""
    for g in range(len(exits.sources)):
        total = 0.0
        for k in range(exits.starts[g], exits.starts[g + 1]):
            total += work[first + exits.flows[k], lane]
        present = work[exits.sources[g], lane] if exits.sources[g] >= 0 else 0.0
        if exits.sources[g] < 0:
            leaving = poisson(stream, total * dt)
        else:
            leaving = (
                binomial(stream, present, -math.expm1(-total * dt / present))
                if total > 0 and present > 0
                else 0.0
            )
        for k in range(exits.starts[g], exits.starts[g + 1] - 1):
            rate = work[first + exits.flows[k], lane]
            share = 0.0 if rate == 0 else rate / total if rate < total * (1 - 1e-15) else 1.0
            taken = binomial(stream, leaving, share)
            exits.events[exits.flows[k]] = taken
            leaving, total = leaving - taken, total - rate
        exits.events[exits.flows[exits.starts[g + 1] - 1]] = leaving


@hot
def _advance(c: Counting, exits: Exits, grid: Grid) -> int:
    # The ledger's PRIMING row counts the stretches of the grid here, and FORCED the steps within one.
    now, ledger = c.clock[0], c.ledger
    if record_before(c, now + 9 * (just_after(now) - now)) == OVER:
        return OVER
    stretch = ledger[PRIMING, 0]
    dt = (grid.ends[stretch + 1] - grid.ends[stretch]) / grid.steps[stretch]
    last = ledger[FORCED, 0] + 1 == grid.steps[stretch]
    end = time = grid.ends[stretch + 1] if last else grid.ends[stretch] + (ledger[FORCED, 0] + 1) * dt
    if len(c.timers.table):
        time = next_change(c.timers, c.at.states, c.work, 0, 0, now, end)
        dt = time - now
    total = total_rate(c, now + 0.5 * dt)
    if stopped(c):
        return OVER
    if math.isnan(total):
        return BAD_RATE
    draw_events(exits, c.work, 0, c.at.results, dt, c.stream)
    watching = len(c.surfaces.table) > 0
    if watching:
        depart(c.surfaces, c.at.states, c.work, 0, 0, now)
    for j in exits.flows:
        fire(c, j, exits.events[j])
    ledger[WORK, 0] += 1
    if time == end:
        ledger[FORCED, 0] += 1
        if last:
            ledger[PRIMING, 0], ledger[FORCED, 0] = stretch + 1, 0
    if watching and pass_through(c.surfaces, c.agenda, c.work, 0, 0, time):
        c.passed_stop[0] = 1
    outcome = arrive(c, time)
    return OVER if outcome == RUNNING and c.passed_stop[0] and stopped(c) else outcome


@driver
def drive_binomial(counting: Counting, groups: Exits, steps: Grid, queue: Integers, budget: int) -> int:
    c, exits, grid = by_address(counting), by_address(groups), by_address(steps)
    for _ in range(budget):
        outcome = RUNNING
        if c.ledger[RUN, 0] < 0:
            status = take_run(queue, c.ledger)
            if status != PAUSED:
                return status
            outcome = begin_counting(c)
        if outcome == RUNNING:
            outcome = _advance(c, exits, grid)
        if outcome != RUNNING and conclude(queue, c.ledger, outcome) == FAILED:
            return FAILED
    return PAUSED
