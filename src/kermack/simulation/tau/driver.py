"""The driver of `tau`.

Leaps are chosen as in Cao, Gillespie and Petzold (2006), "Efficient step size selection for the tau-leaping
simulation method", with three additions:

- Rates are taken at the expected middle of the leap, which removes the first-order bias of the mean.
- No class may turn over by more than a small share in a leap. Otherwise a large class near equilibrium gets
  far too much variance.
- No leap may reach a threshold of a rate, an event or the stop condition. Leaps shorten towards it, and the
  last events before it come one at a time.
"""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers
from kermack.native.interpreter.interval_arithmetic import enclose_tape
from kermack.native.jit.decorators import helper, hot, run_kernel, scalar_driver
from kermack.simulation.counting.driver import (
    Counting,
    after_events,
    arrive,
    before_events,
    begin_counting,
    choose,
    fire,
    next_stop,
    record_present,
    stopped,
    total_rate,
)
from kermack.simulation.events.driver import TIME_RESOLUTION, just_after
from kermack.simulation.events.passed_conditions import next_change
from kermack.simulation.events.surfaces_driver import (
    FRESH,
    FUNCTION,
    READ_VALUE,
    READER,
    bound_as_points,
    excess,
    followed_value,
    take_sides,
)
from kermack.simulation.runtime.protocol import (
    BAD_RATE,
    CHANGE,
    CHANGED_STATE,
    FIRST_OWN_ROW,
    LOWER,
    NEXT_OUTPUT,
    OVER,
    STEPS,
    TOO_LONG,
    UPPER,
)
from kermack.simulation.runtime.random_variates import exponential, poisson, uniform
from kermack.simulation.runtime.shared_loops import single_lane_loop

#: A flow that could empty a source in this many events is fired one event at a time.
_CRITICAL = 10
#: Exact steps are taken this many at a time, when a leap would hold few events.
_EXACT_STEPS = 50
#: The row of the counters that counts them down.
EXACT_STEPS_LEFT = FIRST_OWN_ROW
#: A leap must hold this many events to be worth taking.
_FEWEST_EVENTS = 10
#: In an exact step, a rate that changes with time is held for this many mean waits at most.
_LONGEST_HOLD = 8
#: A leap keeps this many standard deviations clear of every threshold.
_CLEARANCE = 6.0
#: `STRIDE` is the most that one event moves a state, and `NEAR` is 1 if a few could take it to a threshold.
SAVED, DRIFT, VARIANCE, OUTFLOW, STRIDE, NEAR = range(6)
STATE_ROWS = 6
RATE, CRITICAL_RATE = range(2)


class Leaping(NamedTuple):
    epsilon: float
    longest: float
    #: Whether rates use time, and whether conditions do.
    varying: bool
    timed: bool
    #: The states that rates depend on.
    reactants: Integers
    #: Scratch space, over (SAVED to NEAR, state) and over (RATE or CRITICAL_RATE, flow, 1).
    states: Array
    flows: Array


@helper
def _may_cross(c: Counting, leaping: Leaping, length: float) -> bool:
    """Whether a leap, or with length 0 a few events, could reach a surface. Those are left `FRESH`."""
    s, states, now, reached = c.surfaces, leaping.states, just_after(c.clock[0]), False
    bound_as_points(s)
    for i in range(len(s.followed)):
        place = s.followed[i]
        if place == c.at.states:
            s.bounds[UPPER, i] = max(now, now + length - 2 * TIME_RESOLUTION * abs(now + length))
        elif states[STRIDE, place] and not states[NEAR, place]:
            drift, spread = (
                length * states[DRIFT, place],
                _CLEARANCE * math.sqrt(length * states[VARIANCE, place]),
            )
            spread = max(spread, _CRITICAL * states[STRIDE, place])
            s.bounds[LOWER, i] = max(s.registers[i] + min(drift, 0.0) - spread, 0.0)
            s.bounds[UPPER, i] = s.registers[i] + max(drift, 0.0) + spread
    enclose_tape(s.code, s.bounds)
    for k in range(len(s.table)):
        low, high = s.bounds[LOWER, s.table[k, FUNCTION]], s.bounds[UPPER, s.table[k, FUNCTION]]
        s.status[k, FRESH] = low < high and excess(s, k, low, high) >= 0
        reached |= s.status[k, FRESH] != 0
    return reached


@helper
def _find_near(c: Counting, leaping: Leaping) -> None:
    s = c.surfaces
    for i in range(len(s.followed)):
        s.registers[i] = followed_value(s, i, c.at.states, c.work, 0, 0, just_after(c.clock[0]))
    take_sides(s)
    for i in range(c.at.states):
        leaping.states[NEAR, i] = 0.0
    _may_cross(c, leaping, 0.0)
    for pair in range(len(s.reads)):
        place = s.followed[s.reads[pair, READ_VALUE]]
        if s.status[s.reads[pair, READER], FRESH] and place < c.at.states:
            leaping.states[NEAR, place] = 1.0


@helper
def _leap_length(c: Counting, leaping: Leaping) -> tuple[float, float]:
    """Sort the flows; return the longest safe leap, and the total rate of the critical flows."""
    states, flows, critical = leaping.states, leaping.flows, 0.0
    for i in range(c.at.states):
        states[SAVED, i] = c.work[i, 0]
        states[DRIFT, i] = states[VARIANCE, i] = states[OUTFLOW, i] = 0.0
    for j in range(c.flows):
        rate, scarce = c.work[c.at.results + j, 0], False
        for k in range(c.starts[j], c.starts[j + 1]):
            scarce |= c.work[c.entries[k, CHANGED_STATE], 0] + _CRITICAL * c.entries[k, CHANGE] < 0
            scarce |= states[NEAR, c.entries[k, CHANGED_STATE]] != 0
        flows[RATE, j, 0], flows[CRITICAL_RATE, j, 0] = (-1.0, rate) if scarce else (rate, 0.0)
        critical += flows[CRITICAL_RATE, j, 0]
        for k in range(c.starts[j], c.starts[j] if scarce else c.starts[j + 1]):
            i, change = c.entries[k, CHANGED_STATE], c.entries[k, CHANGE]
            states[DRIFT, i] += change * rate
            states[VARIANCE, i] += change * change * rate
            states[OUTFLOW, i] += max(-change, 0) * rate
    length = leaping.longest
    for i in leaping.reactants:
        allowed = max(leaping.epsilon * states[SAVED, i], 1.0)
        length = min(
            length,
            allowed / abs(states[DRIFT, i]),
            allowed * allowed / states[VARIANCE, i],
            allowed / states[OUTFLOW, i],
        )
    return length, critical


@helper
def _leap(c: Counting, leaping: Leaping, length: float, critical: float) -> bool:
    """Fire the events of one leap, unless that would make a count negative."""
    states, work = leaping.states, c.work
    for i in range(c.at.states):
        work[i, 0] = (
            max(states[SAVED, i] + 0.5 * length * states[DRIFT, i], 0.0)
            if i < c.events.compartments
            else states[SAVED, i]
        )
    work[c.at.time, 0] = c.clock[0] + 0.5 * length
    run_kernel(c.kernel, work, 0)
    for i in range(c.at.states):
        work[i, 0] = states[SAVED, i]
    for j in range(c.flows):
        middle, start = work[c.at.results + j, 0], leaping.flows[RATE, j, 0]
        if start >= 0:
            fire(c, j, poisson(c.stream, length * (middle if 0 <= middle < math.inf else start)))
    if critical > 0:
        fire(c, choose(leaping.flows[CRITICAL_RATE], 0, c.flows, uniform(c.stream) * critical), 1.0)
    lowest = 0.0
    for i in range(c.events.compartments):
        lowest = min(lowest, work[i, 0])
    for i in range(c.at.states if lowest < 0 else 0):
        work[i, 0] = states[SAVED, i]
    return lowest == 0


@hot
def advance(c: Counting, leaping: Leaping) -> int:
    now, counters = c.clock[0], c.counters
    if record_present(c) == OVER:
        return OVER
    end = min(next_stop(c), c.batch.times[counters[NEXT_OUTPUT, 0]])
    if len(c.timers.table):
        end = next_change(c.timers, c.at.states, c.work, 0, 0, now, end)
    total = total_rate(c, just_after(now))
    if stopped(c):
        return OVER
    counters[STEPS, 0] += 1
    if math.isnan(total) or counters[STEPS, 0] > c.limit:
        return BAD_RATE if math.isnan(total) else TOO_LONG
    if not counters[EXACT_STEPS_LEFT, 0]:
        has_surfaces = len(c.surfaces.table) > 0
        if has_surfaces:
            _find_near(c, leaping)
        length, critical = _leap_length(c, leaping)
        while (
            has_surfaces
            and length * total >= _FEWEST_EVENTS
            and _may_cross(c, leaping, min(length, end - now))
        ):
            length = min(length, end - now) / 2
        while length * total >= _FEWEST_EVENTS:
            length, wait = min(length, end - now), exponential(c.stream) / critical
            time = end if min(length, wait) >= end - now else now + min(length, wait)
            before_events(c, time)
            if _leap(c, leaping, min(length, wait), critical if wait < length else 0.0):
                after_events(c, time)
                return arrive(c, time)
            length /= 2
        counters[EXACT_STEPS_LEFT, 0] = _EXACT_STEPS
        total = total_rate(c, just_after(now))
    counters[EXACT_STEPS_LEFT, 0] -= 1
    if leaping.varying:  # rates are held at their values in the middle of a short stretch
        end = min(end, now + leaping.longest, now + _LONGEST_HOLD / total)
        total = total_rate(c, min(now + 0.5 / total, (now + end) / 2))
        if math.isnan(total):
            return BAD_RATE
    time = now + exponential(c.stream) / abs(total)
    if leaping.timed and now < min(time, end):
        change = next_change(c.surfaces, c.at.states, c.work, 0, 0, now, min(time, end))
        end = change if change < min(time, end) else end
    if time < end:
        before_events(c, time)
        fire(c, choose(c.work, c.at.results, c.flows, uniform(c.stream) * total), 1.0)
        after_events(c, time)
    return arrive(c, min(time, end))


@hot
def _begin(c: Counting, _: Leaping) -> int:
    return begin_counting(c)


_loop = single_lane_loop(_begin, advance)


@scalar_driver
def drive_leaping(counting: Counting, leaping: Leaping, queue: Integers, budget: int) -> int:
    return _loop(counting, leaping, counting.counters, queue, budget)
