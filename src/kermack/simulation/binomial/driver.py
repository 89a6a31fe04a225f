"""The driver of `binomial`: fixed steps in which the exits of each compartment are drawn together.

This is the Euler-multinomial step of Bretó, He, Ionides and King (2009), "Time series analysis via
mechanistic models".
"""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import driver, helper, hot, run_kernel
from kermack.native.jit.struct_by_reference import by_address
from kermack.simulation.counting.driver import (
    Counting,
    arrive,
    begin_counting,
    fire,
    record_present,
    stopped,
    total_rate,
)
from kermack.simulation.events.passed_conditions import depart, next_change, pass_through
from kermack.simulation.runtime.fixed_step_driver import Grid, count_steps, step_length, time_after
from kermack.simulation.runtime.protocol import BAD_RATE, OVER, RUNNING, STEPS
from kermack.simulation.runtime.random_variates import binomial, gamma, poisson
from kermack.simulation.runtime.shared_loops import single_lane_loop


class FlowsBySource(NamedTuple):
    """`flows[starts[g] : starts[g + 1]]` leave the state `sources[g]`, or come from outside if that is -1."""

    sources: Integers
    starts: Integers
    flows: Integers
    #: Scratch space for the events of each flow.
    events: Array


@hot
def draw_events(exits: FlowsBySource, work: Array, lane: int, first: int, dt: float, stream: Words) -> None:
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


@helper
def draw_noises(c: Counting, lane: int, dt: float) -> None:
    """After a run of the kernel, whose last results are the intensities. The factors follow the states."""
    for k in range(c.at.time - c.at.states):
        shape = dt / c.work[c.at.results + c.flows + 1 + k, lane] ** 2
        factor = gamma(c.stream, shape) / shape if 0 < shape < 1e30 else 1.0 if shape >= 0 else math.nan
        c.work[c.at.states + k, lane] = factor


class FixedSteps(NamedTuple):
    exits: FlowsBySource
    grid: Grid


@hot
def _begin(c: Counting, _: FixedSteps) -> int:
    return begin_counting(c)


@hot
def _advance(c: Counting, steps: FixedSteps) -> int:
    now, counters, exits = c.clock[0], c.counters, steps.exits
    if record_present(c) == OVER:
        return OVER
    dt = step_length(steps.grid, counters)
    end = time = time_after(steps.grid, counters, 1)
    if len(c.timers.table):
        time = next_change(c.timers, c.at.states, c.work, 0, 0, now, end)
        dt = time - now
    if c.at.time > c.at.states:
        c.work[c.at.time, 0] = now + 0.5 * dt
        run_kernel(c.kernel, c.work, 0)
        draw_noises(c, 0, dt)
    total = total_rate(c, now + 0.5 * dt)
    if stopped(c):
        return OVER
    if math.isnan(total):
        return BAD_RATE
    draw_events(exits, c.work, 0, c.at.results, dt, c.stream)
    has_surfaces = len(c.surfaces.table) > 0
    if has_surfaces:
        depart(c.surfaces, c.at.states, c.work, 0, 0, now)
    for j in exits.flows:
        fire(c, j, exits.events[j])
    counters[STEPS, 0] += 1
    if time == end:
        count_steps(steps.grid, counters, 1)
    if has_surfaces and pass_through(c.surfaces, c.events, c.work, 0, 0, time):
        c.passed_stop[0] = 1
    outcome = arrive(c, time)
    return OVER if outcome == RUNNING and c.passed_stop[0] and stopped(c) else outcome


_loop = single_lane_loop(_begin, _advance)


@driver
def drive_binomial(counting: Counting, steps: FixedSteps, queue: Integers, budget: int) -> int:
    return _loop(by_address(counting), by_address(steps), counting.counters, queue, budget)
