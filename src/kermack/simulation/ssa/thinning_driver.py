"""The driver of `ssa` for small models with fixed stays, events, or rates that change with time.

Changing rates are simulated exactly by thinning: over a window of time, candidates come at a rate that
is proved to be no less than the true one, and each is kept with the ratio of the two.

Lewis and Shedler (1979), "Simulation of nonhomogeneous Poisson processes by thinning".
"""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers
from kermack.native.interpreter.tape import run_tape
from kermack.native.jit.decorators import helper, hot, scalar_driver
from kermack.simulation.counting.driver import (
    Counting,
    after_events,
    arrive,
    before_events,
    begin_counting,
    choose,
    fire,
    next_stop,
    record_before,
    stopped,
    total_rate,
)
from kermack.simulation.events.driver import TIME_RESOLUTION
from kermack.simulation.events.passed_conditions import next_change
from kermack.simulation.runtime.peak_tracking import note_state
from kermack.simulation.runtime.protocol import (
    BAD_RATE,
    NEEDS_ROOM,
    OVER,
    RUN,
    RUNNING,
    STEPS,
    TOO_LONG,
)
from kermack.simulation.runtime.random_variates import exponential, uniform
from kermack.simulation.runtime.shared_loops import single_lane_loop
from kermack.simulation.ssa.delay_queues_driver import Queues, begin_stays, depart, make_room, move_members
from kermack.simulation.ssa.sparse.trees import WHEN, WINNER
from kermack.simulation.ssa.windows import FIRST_WINDOW, UNBOUNDED, shortest_window

# Entries of a window's status.
WINDOW_END, LENGTH, CANDIDATES, KEPT, WAIT = range(5)
# A window's waste is the candidates that it rejects. Each pair is a number of them, and a share of those
# kept on top: above the first the next window is shorter, below the second it is longer, and above the third
# the present one ends early.
_MUCH_WASTE, _LITTLE_WASTE, _TOO_MUCH_WASTE = (8.0, 0.1), (2.0, 0.02), (32.0, 0.5)


class Window(NamedTuple):
    """A tape from the window's ends (registers 0 and 1) to the kernel's constants; no code if rates are
    constant."""

    varying: bool
    code: Integers
    registers: Array
    outputs: Integers
    #: Its end and length, and how many candidates it has had and kept. Then what is left of the unit
    #: exponential wait: it is carried over every stop, so that scenarios run alike until they differ.
    status: Array


class Thinning(NamedTuple):
    queues: Queues
    window: Window


@hot
def _waste_beyond(status: Array, allowance: tuple[float, float]) -> float:
    return float(status[CANDIDATES] - status[KEPT] - (allowance[0] + allowance[1] * status[KEPT]))


@hot
def reset_window(window: Window, length: float) -> None:
    status = window.status
    status[WINDOW_END], status[LENGTH] = -math.inf, length
    status[CANDIDATES] = status[KEPT] = status[WAIT] = 0.0


@helper
def _open_window(c: Counting, window: Window) -> None:
    """Aim at windows that hold many candidates, of which most are kept."""
    status, now = window.status, c.clock[0]
    if _waste_beyond(status, _MUCH_WASTE) > 0:
        status[LENGTH] /= 4
    elif _waste_beyond(status, _LITTLE_WASTE) < 0:
        status[LENGTH] *= 2
    status[LENGTH] = min(
        max(status[LENGTH], shortest_window(now)),
        c.batch.times[len(c.batch.times) - 1] - c.batch.start_time,
    )
    status[WINDOW_END], status[CANDIDATES], status[KEPT] = min(now + status[LENGTH], next_stop(c)), 0.0, 0.0
    inset = min(TIME_RESOLUTION * max(abs(now), abs(status[WINDOW_END])), (status[WINDOW_END] - now) / 2)
    window.registers[0], window.registers[1] = now + inset, status[WINDOW_END] - inset
    run_tape(window.code, window.registers, c.events.no_tangents, 0)
    for k in range(len(window.outputs)):
        c.work[c.at.constants + k, 0] = window.registers[window.outputs[k]]


@hot
def advance(c: Counting, thinning: Thinning) -> int:
    """Go to the next event, candidate, departure or stop."""
    queues, window = thinning.queues, thinning.window
    status, now, first = window.status, c.clock[0], c.at.results
    if queues.crowded[0] and not make_room(queues):
        return NEEDS_ROOM
    ending = next_stop(c) == math.inf
    if (
        window.varying
        and not ending
        and (now >= status[WINDOW_END] or _waste_beyond(status, _TOO_MUCH_WASTE) > 0)
    ):
        _open_window(c, window)
    if len(c.peaks.infected):
        note_state(c.peaks, c.counters[RUN, 0], now, c.work, 0, 1, 0)
    bound = total_rate(c, now)
    if stopped(c):
        return OVER
    if window.varying and not math.isnan(bound):
        bound = c.work[first + c.flows + 1, 0]
        if not bound < UNBOUNDED and not ending and status[LENGTH] > shortest_window(now):
            status[CANDIDATES] = math.inf  # no bound was found; a shorter window may have one
            return RUNNING
    if not bound < UNBOUNDED:
        return BAD_RATE
    departure = queues.earliest[WINNER, WHEN]
    if status[WAIT] <= 0:
        status[WAIT] = exponential(c.stream)
    candidate = now + status[WAIT] / abs(bound) if not ending else math.inf
    time = min(
        candidate, departure, next_stop(c), status[WINDOW_END] if window.varying and not ending else math.inf
    )
    if len(c.surfaces.table) and now < time < math.inf:
        time = next_change(c.surfaces, c.at.states, c.work, 0, 0, now, time)
    if record_before(c, time) == OVER:
        return OVER
    flow, c.clock[0] = -1, time
    status[WAIT] = 0.0 if time == candidate else status[WAIT] - bound * (time - now)
    if time == departure:
        flow = depart(queues)
    elif time == candidate:
        total = total_rate(c, time) if window.varying else bound
        if math.isnan(total):
            return BAD_RATE
        target = uniform(c.stream) * bound
        status[CANDIDATES] += 1
        if target < total:
            flow = choose(c.work, first, c.flows, target)
            status[KEPT] += 1
    if flow >= 0:
        before_events(c, time)
        fire(c, flow, 1.0)
        after_events(c, time)
        if len(queues.table):
            move_members(queues, flow, time, c.stream)
        c.counters[STEPS, 0] += 1
        if c.counters[STEPS, 0] > c.limit:
            return TOO_LONG
    return arrive(c, time) if c.events.has_conditions or time >= next_stop(c) else RUNNING


@helper
def _begin(c: Counting, thinning: Thinning) -> int:
    outcome = begin_counting(c)
    begin_stays(thinning.queues, c.work)
    reset_window(thinning.window, FIRST_WINDOW * (c.batch.times[len(c.batch.times) - 1] - c.batch.start_time))
    if thinning.window.varying:
        _open_window(c, thinning.window)
    return outcome


_loop = single_lane_loop(_begin, advance)


@scalar_driver
def drive_thinning(counting: Counting, thinning: Thinning, queue: Integers, budget: int) -> int:
    return _loop(counting, thinning, counting.counters, queue, budget)
