"""Conditions under the random methods: what a fixed step has passed, and when time alone brings one about."""

import math

import numpy as np

from kermack.arrays import Array
from kermack.native.jit.decorators import helper
from kermack.simulation.events.driver import DUE, HELD, MOST_FIRINGS, TIME_RESOLUTION, EventTable, just_after
from kermack.simulation.events.surfaces_driver import (
    FRESH,
    GROUP,
    LEVEL,
    NO_CROSSING,
    PREVIOUS,
    RATE,
    ROLE,
    SHAPE,
    UNDECIDED,
    Surfaces,
    any_reached,
    cross,
    evaluate,
    first_crossing,
    followed_value,
    settle,
    side_register,
    take_sides,
)

#: Surfaces that are crossed within this fraction of a step are crossed together.
_SAME_POINT = 1e-9


@helper
def depart(s: Surfaces, states: int, work: Array, row: int, lane: int, time: float) -> None:
    """Before a step. Times are those at which events are tested, so that no gap is left."""
    for i in range(len(s.followed)):
        s.departures[lane, i] = followed_value(s, i, states, work, row, lane, just_after(time))


@helper
def _note_conditions(s: Surfaces, events: EventTable, lane: int) -> bool:
    """Make each event due once more whose condition has become true. Return whether the stop condition is."""
    evaluate(s)
    for e in range(len(s.conditions) - 1):
        if s.conditions[e] < 0:
            continue
        holds = s.registers[s.conditions[e]] != 0
        events.status[lane, e, DUE] += holds and not events.status[lane, e, HELD]
        events.status[lane, e, HELD] = holds
    stop = s.conditions[len(s.conditions) - 1] if len(s.conditions) else -1
    return bool(stop >= 0 and s.registers[stop] != 0)


@helper
def pass_through(s: Surfaces, events: EventTable, work: Array, row: int, lane: int, time: float) -> bool:
    """After a step, go along the straight line from where it began. Return whether the stop condition held.

    A rate whose group of surfaces is crossed twice has had no effect in between, and is flagged.
    """
    for i in range(len(s.followed)):
        s.registers[i] = s.path[i, 0] = s.departures[lane, i]
        s.path[i, 1] = followed_value(s, i, events.states, work, row, lane, just_after(time)) - s.path[i, 0]
    take_sides(s)
    for k in range(len(s.table)):
        s.crossed_at[k] = math.inf
    fraction, stopped = 0.0, False
    for _ in range(MOST_FIRINGS):
        fraction = first_crossing(s, fraction)
        if fraction == NO_CROSSING and not any_reached(s):
            return stopped
        if fraction == UNDECIDED:
            break
        for k in range(len(s.table)):
            s.status[k, PREVIOUS], s.status[k, FRESH] = s.registers[side_register(s, k)], 0.0
        cross(s)
        settle(s, True)
        # First on the surfaces, where an equality holds; then beyond them.
        for k in range(len(s.table)):
            register, group = side_register(s, k), s.table[k, GROUP]
            if s.table[k, SHAPE] != LEVEL:
                if s.table[k, ROLE] == RATE and np.sign(s.registers[register]) != s.status[k, PREVIOUS]:
                    s.flagged[0] = k if fraction > s.crossed_at[group] + _SAME_POINT else s.flagged[0]
                    s.crossed_at[group] = fraction
                if s.status[k, FRESH]:
                    s.registers[register] = 0.0
        stopped |= _note_conditions(s, events, lane)
        take_sides(s)
        stopped |= _note_conditions(s, events, lane)
        if fraction == NO_CROSSING:
            return stopped
    s.flagged[0] = 0
    return stopped


@helper
def next_change(s: Surfaces, states: int, work: Array, row: int, lane: int, now: float, end: float) -> float:
    """The first time before `end` at which a condition may change while the state holds still; or `end`."""
    first, last = just_after(now), end - TIME_RESOLUTION * abs(end)
    if last <= first or not len(s.table):
        return end
    for i in range(len(s.followed)):
        s.registers[i] = s.path[i, 0] = followed_value(s, i, states, work, row, lane, first)
        s.path[i, 1] = followed_value(s, i, states, work, row, lane, last) - s.path[i, 0]
    take_sides(s)
    fraction = first_crossing(s, 0.0)
    if fraction == UNDECIDED:
        return (now + end) / 2
    return end if fraction == NO_CROSSING else first + fraction * (last - first)
