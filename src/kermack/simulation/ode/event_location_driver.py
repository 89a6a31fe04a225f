"""Within a Runge-Kutta step: where a surface is crossed or the environment switches, and what holds there.

The environment makes the run piecewise deterministic: Davis (1984), "Piecewise-deterministic Markov
processes: a general class of non-diffusion stochastic models".
"""

from typing import NamedTuple

import numpy as np

from kermack.arrays import Array, Integers, Words
from kermack.native.interpreter.tape import run_tape
from kermack.native.jit.decorators import helper, hot, scalar_driver
from kermack.native.kernels.dormand_prince import RungeKuttaRows
from kermack.simulation.delays.dense_history import look_back
from kermack.simulation.delays.discontinuity_propagation import Breakpoints
from kermack.simulation.delays.history_buffer import NEWEST, STEP_START, History, find_step
from kermack.simulation.events.driver import (
    EventTable,
    just_after,
)
from kermack.simulation.events.surfaces_driver import (
    HELD,
    NO_CROSSING,
    UNDECIDED,
    Surfaces,
    cross,
    first_crossing,
    review,
    settle,
    shifted,
    side_register,
)
from kermack.simulation.ode.dormand_prince_driver import (
    StepControl,
    interpolate,
)
from kermack.simulation.runtime.protocol import BAD_RATE, RUNNING, Batch
from kermack.simulation.runtime.random_variates import exponential, uniform
from kermack.simulation.runtime.shared_loops import FRACTION_RESOLUTION, bisection

#: From a quartic's rises at 1/4, 1/2, 3/4 and 1 to its terms of degree 1 to 4.
QUARTIC = np.linalg.inv(np.vander([0.25, 0.5, 0.75, 1.0], 5, increasing=True)[:, 1:]).copy()
# Columns of the table of switches.
LEFT, ENTERED, RATE_REGISTER = range(3)
#: A step is searched in pieces of at least this fraction, so that rounding cannot hold the search up.
_SHORTEST_PIECE = 1e-9
#: The slope of a lagged value is a difference over this share of its lag.
_DIFFERENCE = 1e-7


class Switching(NamedTuple):
    """The switches of the environment. The next comes when the state `hazard` (-1 if none) reaches `due`."""

    hazard: int
    #: For each switch: the state left, the state entered, and the event table's register of its rate.
    table: Integers
    due: Array
    key: Words
    stream: Words


class Context(NamedTuple):
    batch: Batch
    control: StepControl
    at: RungeKuttaRows
    work: Array
    counters: Integers
    history: History
    events: EventTable
    switching: Switching
    surfaces: Surfaces
    #: The event table reads the sides of this many surfaces, and the kernel those of this many.
    in_events: int
    in_kernel: int
    breakpoints: Breakpoints
    #: A copy of the work array, and the last iterate, for steps that are longer than a lag.
    saved: Array
    iterate: Array


@helper
def load_state(c: Context, fraction: float, time: float) -> None:
    """Give the event table the state at a fraction of the last step (or the present one, if that is
    negative)."""
    at, registers = c.at, c.events.registers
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
            path[i, 0], path[i, 1], path[i, 2], path[i, 3], path[i, 4] = shifted(path, i, first, last - first)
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
            row = find_step(history, symbol, origin + (first + _SHORTEST_PIECE) * work[at.taken, 0])
            if row != history.marks[NEWEST] & (len(history.ring) - 1):
                following = history.ring[(row + 1) & (len(history.ring) - 1), STEP_START]
                last = min(last, max((following - origin) / work[at.taken, 0], first + _SHORTEST_PIECE))
    return last


@hot
def _switch_is_due(x: float, c: Context) -> bool:
    return bool(interpolate(c.work, c.at.dense + c.switching.hazard, c.at.states, 0, x) >= c.switching.due[0])


_bisect_hazard = bisection(_switch_is_due)


@helper
def first_interruption(c: Context) -> float:
    """The fraction of the last step at which a switch falls due or a surface is crossed; see
    `first_crossing`."""
    at, work, hazard, due = c.at, c.work, c.switching.hazard, NO_CROSSING
    if hazard >= 0 and work[at.state + hazard, 0] >= c.switching.due[0]:
        _, due = _bisect_hazard(0.0, 1.0, FRACTION_RESOLUTION, c)
    first = 0.0
    while len(c.surfaces.table) and first < min(due, 1.0):
        last = min(_piece_end(c, first), due)
        _follow(c, first, last)
        fraction = first_crossing(c.surfaces, 0.0)
        if fraction == UNDECIDED:
            return fraction
        cross(c.surfaces)
        if fraction <= 1:
            return first + fraction * (last - first)
        first = last
    return due


@scalar_driver
def cross_path(s: Surfaces) -> float:
    """The same for a step of the stiff solver, whose path is in place."""
    fraction = first_crossing(s, 0.0)
    cross(s)
    return fraction


@helper
def settle_sides(c: Context, reached: bool) -> None:
    """Bring the sides up to date with the event table's registers, and pass them on to the event table and
    the kernel."""
    s, registers, first = c.surfaces, c.events.registers, c.at.states + 1 + len(c.history.lags)
    for i in range(len(s.followed)):
        s.registers[i] = registers[s.followed[i]]
    settle(s, reached)
    for k in range(c.in_events):
        registers[first + k] = s.registers[side_register(s, k)]
        registers[first + c.in_events + k] = s.status[k, HELD]
    for k in range(c.in_kernel):
        c.work[c.at.lagged - c.in_kernel + k, 0] = registers[first + k]


@helper
def review_sides(c: Context) -> int:
    """After a step of length 0, which has found the slopes."""
    at, s, count = c.at, c.surfaces, len(c.surfaces.followed)
    for i in range(count):
        place, time = s.followed[i], just_after(c.work[at.time, 0])
        if place <= at.states:
            s.registers[count + i] = 1.0 if place == at.states else c.work[at.slopes + place, 0]
        else:
            symbol = place - at.states - 1
            gap = _DIFFERENCE * c.history.lags[symbol]
            s.registers[count + i] = (
                look_back(c.history, symbol, time + gap) - look_back(c.history, symbol, time)
            ) / gap
    return review(s, c.in_events)


@helper
def switch_environment(c: Context) -> int:
    switching, registers = c.switching, c.events.registers
    run_tape(c.events.code, registers, c.events.no_tangents, 0)
    total = 0.0
    for k in range(len(switching.table)):
        if not registers[switching.table[k, RATE_REGISTER]] >= 0:
            return BAD_RATE
        total += registers[switching.table[k, RATE_REGISTER]]
    target = uniform(switching.stream) * total
    for k in range(len(switching.table)):
        target -= registers[switching.table[k, RATE_REGISTER]]
        if target < 0:
            registers[switching.table[k, LEFT]], registers[switching.table[k, ENTERED]] = 0.0, 1.0
            break
    registers[switching.hazard], switching.due[0] = 0.0, exponential(switching.stream)
    return RUNNING
