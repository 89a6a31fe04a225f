"""The driver of `binomial`: fixed steps in which the exits of each compartment are drawn together.

This is the Euler-multinomial step of Bretó, He, Ionides and King (2009), "Time series analysis via
mechanistic models".
"""

from typing import NamedTuple

from kermack.arrays import Integers
from kermack.native.jit.decorators import hot, run_kernel, scalar_driver
from kermack.native.kernels.euler_multinomial import StepRows
from kermack.simulation.counting.driver import (
    Counting,
    arrive,
    begin_counting,
    record_present,
    stopped,
    total_rate,
)
from kermack.simulation.events.passed_conditions import depart, next_change, pass_through
from kermack.simulation.runtime.fixed_step_driver import Grid, count_steps, step_length, time_after
from kermack.simulation.runtime.protocol import BAD_RATE, OVER, RUNNING, STEPS
from kermack.simulation.runtime.shared_loops import single_lane_loop


class FixedSteps(NamedTuple):
    grid: Grid
    at: StepRows
    #: The addresses of the kernels (0 if there is no noise to draw), and of their table.
    noise: int
    step: int
    table: int


@hot
def draw_noise(c: Counting, steps: FixedSteps) -> None:
    """The kernel of the rates also gives the intensities."""
    if steps.noise:
        run_kernel(c.kernel, c.work, 1)
        run_kernel(steps.noise, c.work, steps.table)


@hot
def _begin(c: Counting, _: FixedSteps) -> int:
    return begin_counting(c)


@hot
def _advance(c: Counting, steps: FixedSteps) -> int:
    now, counters = c.clock[0], c.counters
    if record_present(c) == OVER:
        return OVER
    dt = step_length(steps.grid, counters)
    end = time = time_after(steps.grid, counters, 1)
    if len(c.timers.table):
        time = next_change(c.timers, c.at.states, c.work, 0, 0, now, end)
        dt = time - now
    c.work[c.at.time, 0], c.work[steps.at.step, 0] = now + 0.5 * dt, dt
    draw_noise(c, steps)
    total_rate(c, now + 0.5 * dt)
    if stopped(c):
        return OVER
    has_surfaces = len(c.surfaces.table) > 0
    if has_surfaces:
        depart(c.surfaces, c.at.states, c.work, 0, 0, now)
    if run_kernel(steps.step, c.work, steps.table):
        return BAD_RATE
    counters[STEPS, 0] += 1
    if time == end:
        count_steps(steps.grid, counters, 1)
    if has_surfaces and pass_through(c.surfaces, c.events, c.work, 0, 0, time):
        c.passed_stop[0] = 1
    outcome = arrive(c, time)
    return OVER if outcome == RUNNING and c.passed_stop[0] and stopped(c) else outcome


_loop = single_lane_loop(_begin, _advance)


@scalar_driver
def drive_binomial(counting: Counting, steps: FixedSteps, queue: Integers, budget: int) -> int:
    return _loop(counting, steps, counting.counters, queue, budget)
