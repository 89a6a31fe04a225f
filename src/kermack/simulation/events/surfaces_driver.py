"""Finding the first surface that a path crosses, for every driver.

The path is a polynomial of degree 4 in the fraction of a step. On any piece of it, its Bernstein coefficients
bound each state and its slope, and interval arithmetic then bounds each surface's function and slope. A piece
is passed only if that proves that nothing is crossed, or is monotonic; otherwise it is halved.

For interval arithmetic, see Moore (1966), "Interval Analysis".
"""

import math
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array, Integers
from kermack.native.interpreter.interval_arithmetic import enclose_tape
from kermack.native.interpreter.tape import run_tape
from kermack.native.jit.decorators import helper, hot
from kermack.simulation.runtime.protocol import BUSY, LOWER, RUNNING, STICKS, UPPER
from kermack.simulation.runtime.shared_loops import FRACTION_RESOLUTION, bisection

# Columns of the table: three registers, then what the surface is. A group's surfaces read the same states.
FUNCTION, SLOPE, SCALE, ROLE, SHAPE, GROUP = range(6)
# Roles. A `GUARD` is where a sliding solution ends.
KINK, CONDITION, RATE, GUARD = range(4)
# Shapes. A side is -1, 0 or 1; for an `EQUALITY`, a half just after crossing; for a `LEVEL`, a whole number.
SIGN, EQUALITY, LEVEL = range(3)
# Columns of the status: the function's last value; how far on the wrong side it may be; 1 if it has just
# been reached; the side before that; 1 while the solution slides along it; how often it has been crossed.
HELD, MARGIN, FRESH, PREVIOUS, SLIDING, CROSSINGS = range(6)
STATUS_COLUMNS = 6
# Columns of the table of what each surface reads.
READER, READ_VALUE = range(2)
#: In the column `FRESH`: it was reached, but its function jumped away at the same moment.
_LEFT_BEHIND = 2.0
#: After this many crossings of one surface, Python looks at how they are going.
CROSSINGS_AT_ONCE = 128
#: From `review`: a side has changed, so events must be tested again.
AGAIN = -3
#: Results of `first_crossing` besides a fraction.
NO_CROSSING, UNDECIDED = 2.0, -1.0
_CLEAR, _CROSSED, _UNKNOWN = range(3)
#: Relative to a function's terms: its rounding; a change that is a jump; an excursion too slight to look for.
_ROUNDING, _JUMP, _SLIGHT = 2e-15, 1e-11, 1e-9
#: A function that jumps to within this share of its terms has landed on its surface.
_TOUCHING = 1e-12
_MOST_PIECES = 200_000


class Surfaces(NamedTuple):
    """A tape whose registers begin with the followed values, their slopes, the sides, and parameters."""

    code: Integers
    registers: Array
    #: The least and the greatest value of each register.
    bounds: Array
    no_tangents: Array
    table: Integers
    status: Array
    #: The places of the followed values among the states, time and the lagged symbols.
    followed: Integers
    #: Pairs of a surface and a followed value that it reads.
    reads: Integers
    #: For each followed value, its polynomial by rising powers; and in each lane, its value before a step.
    path: Array
    departures: Array
    #: For each lane whose fixed step has been cut, the time that it has reached; otherwise -inf.
    reached: Array
    #: For each group, where within a fixed step it was last crossed.
    crossed_at: Array
    #: One row for each run, or one for all.
    parameters: Array
    #: The registers of the events' conditions and of the stop condition; -1 for one that is not followed.
    conditions: Integers
    #: A surface that needs attention, or -1.
    flagged: Integers


@hot
def side_register(s: Surfaces, k: int) -> int:
    return 2 * len(s.followed) + k


@hot
def evaluate(s: Surfaces) -> None:
    run_tape(s.code, s.registers, s.no_tangents, 0)


@hot
def _scale(s: Surfaces, k: int) -> float:
    return float(min(s.registers[s.table[k, SCALE]], 1e300))


@hot
def _natural(s: Surfaces, k: int) -> float:
    value = s.registers[s.table[k, FUNCTION]]
    return float(np.floor(value) if s.table[k, SHAPE] == LEVEL else np.sign(value))


@helper
def excess(s: Surfaces, k: int, low: float, high: float) -> float:
    """How far a range of the function reaches beyond its side. Negative if it keeps clear of the surface."""
    side = s.registers[side_register(s, k)]
    if s.table[k, SHAPE] == LEVEL:
        return float(max(side - low, high - side - 1))
    return -low if side > 0 else high if side < 0 else max(-low, high)


@helper
def _has_left(s: Surfaces, k: int) -> bool:
    value, side = s.registers[s.table[k, FUNCTION]], s.registers[side_register(s, k)]
    if s.status[k, SLIDING]:
        return False
    if value != value or side != side:
        return bool((value != value) != (side != side))
    return bool(excess(s, k, value, value) > s.status[k, MARGIN] + _ROUNDING * _scale(s, k))


@helper
def any_reached(s: Surfaces) -> bool:
    """Whether a function has left its side at all, if only by rounding."""
    reached = False
    for k in range(len(s.table)):
        reached |= abs(_natural(s, k) - s.registers[side_register(s, k)]) > 0
    return reached


@helper
def _move_to(x: float, s: Surfaces) -> bool:
    """Evaluate at this fraction of the path, and say whether any surface has been crossed there."""
    for i in range(len(s.followed)):
        s.registers[i] = s.path[i, 0] + x * (
            s.path[i, 1] + x * (s.path[i, 2] + x * (s.path[i, 3] + x * s.path[i, 4]))
        )
    evaluate(s)
    crossed = False
    for k in range(len(s.table)):
        crossed |= _has_left(s, k)
    return crossed


_bisect_path = bisection(_move_to)


@hot
def shifted(path: Array, i: int, first: float, width: float) -> tuple[float, float, float, float, float]:
    """The polynomial of one piece of a path, in the fraction of that piece."""
    p0, p1, p2, p3, p4 = path[i, 0], path[i, 1], path[i, 2], path[i, 3], path[i, 4]
    return (
        p0 + first * (p1 + first * (p2 + first * (p3 + first * p4))),
        width * (p1 + first * (2 * p2 + first * (3 * p3 + first * 4 * p4))),
        width * width * (p2 + first * (3 * p3 + first * 6 * p4)),
        width * width * width * (p3 + first * 4 * p4),
        width * width * width * width * p4,
    )


@helper
def bound_as_points(s: Surfaces) -> None:
    for r in range(len(s.registers) - len(s.code)):
        s.bounds[LOWER, r] = s.bounds[UPPER, r] = s.registers[r]


@helper
def _verdict(s: Surfaces, low: float, high: float) -> int:
    crossed, count = _move_to(high, s), len(s.followed)
    bound_as_points(s)
    for i in range(count):
        q0, q1, q2, q3, q4 = shifted(s.path, i, low, high - low)
        a, b, c, d = q1 / 4, q1 / 2 + q2 / 6, 0.75 * q1 + q2 / 2 + q3 / 4, q1 + q2 + q3 + q4
        s.bounds[LOWER, i], s.bounds[UPPER, i] = q0 + min(0.0, a, b, c, d), q0 + max(0.0, a, b, c, d)
        a, b, c = q1 + 2 * q2 / 3, q1 + 4 * q2 / 3 + q3, q1 + 2 * q2 + 3 * q3 + 4 * q4
        s.bounds[LOWER, count + i], s.bounds[UPPER, count + i] = min(q1, a, b, c), max(q1, a, b, c)
    enclose_tape(s.code, s.bounds)
    for k in range(len(s.table)):
        function, slope = s.table[k, FUNCTION], s.table[k, SLOPE]
        value, least, most = s.registers[function], s.bounds[LOWER, slope], s.bounds[UPPER, slope]
        finite = s.bounds[LOWER, function] > -math.inf and s.bounds[UPPER, function] < math.inf
        if s.status[k, SLIDING] or not abs(value) < math.inf or (finite and (least >= 0 or most <= 0)):
            continue
        by_range = excess(s, k, s.bounds[LOWER, function], s.bounds[UPPER, function])
        by_slope = excess(s, k, value - max(most, 0.0), value - min(least, 0.0))
        # The terms may be far smaller within the piece than at its end, as in (V - 500)^2 < 0.01.
        least_scale = min(max(s.bounds[LOWER, s.table[k, SCALE]], 0.0), _scale(s, k))
        if not min(by_range, by_slope) <= s.status[k, MARGIN] + _SLIGHT * least_scale:
            return _UNKNOWN
    return _CROSSED if crossed else _CLEAR


@helper
def first_crossing(s: Surfaces, low: float) -> float:
    """The first fraction after `low` at which a surface has been crossed. The registers are left there, or
    at the end."""
    width = 1.0
    for _ in range(_MOST_PIECES):
        high = min(low + width, 1.0)
        if width > FRACTION_RESOLUTION:
            verdict = _verdict(s, low, high)
        else:
            verdict = _CROSSED if _move_to(high, s) else _CLEAR
        if verdict == _CROSSED:
            _, high = _bisect_path(low, high, FRACTION_RESOLUTION, s)
            _move_to(high, s)
            return high
        if verdict == _UNKNOWN:
            width = (high - low) / 2
        elif high == 1:
            return NO_CROSSING
        else:
            low, width = high, 2 * width
    return UNDECIDED


@helper
def _reach(s: Surfaces, k: int) -> None:
    """The surface has been reached without a jump."""
    register, side = side_register(s, k), _natural(s, k)
    # To pass one level after another is no chatter.
    onward = s.table[k, SHAPE] == LEVEL and side != s.status[k, PREVIOUS]
    s.status[k, CROSSINGS] = 0.0 if onward else s.status[k, CROSSINGS] + 1
    s.status[k, PREVIOUS], s.status[k, FRESH], s.status[k, MARGIN] = s.registers[register], 1.0, 0.0
    s.registers[register] = side / 2 if s.table[k, SHAPE] == EQUALITY and s.registers[register] != 0 else side
    if s.table[k, ROLE] == GUARD:
        s.flagged[0] = k


@helper
def cross(s: Surfaces) -> None:
    """After `first_crossing`: record the new sides, and the values at that point."""
    for k in range(len(s.table)):
        value = s.status[k, HELD] = s.registers[s.table[k, FUNCTION]]
        if _has_left(s, k):
            _reach(s, k)
        else:
            s.status[k, MARGIN] = max(min(s.status[k, MARGIN], excess(s, k, value, value)), 0.0)


@helper
def settle(s: Surfaces, reached: bool) -> None:
    """With new values in the registers, renew the side of each function that has jumped. That may make the
    function of another jump, as floor(x / 7) does mod(x, 7); if that one has just been `reached`, its
    equality holds all the same."""
    changed = True
    while changed:
        evaluate(s)
        changed = False
        for k in range(len(s.table)):
            register, value, held = side_register(s, k), s.registers[s.table[k, FUNCTION]], s.status[k, HELD]
            before, side = s.registers[register], _natural(s, k)
            if not (value == held or abs(value - held) <= _JUMP * _scale(s, k)):
                kept = reached and abs(before) == 0.5
                touching = kept or abs(value) < _TOUCHING * _scale(s, k)
                s.registers[register] = side / 2 if s.table[k, SHAPE] == EQUALITY and touching else side
                s.status[k, PREVIOUS], s.status[k, MARGIN] = before, 0.0
                fresh = s.table[k, SHAPE] != LEVEL and abs(s.registers[register]) < 1
                s.status[k, FRESH] = _LEFT_BEHIND if kept else 1.0 if fresh else 0.0
                if s.status[k, SLIDING] or (s.table[k, ROLE] == GUARD and side != before):
                    s.status[k, SLIDING], s.flagged[0] = 0.0, k
            elif s.status[k, FRESH] or s.status[k, MARGIN]:
                s.status[k, MARGIN] = max(excess(s, k, value, value), 0.0)
            elif side != before and not s.status[k, SLIDING]:
                _reach(s, k)
            s.status[k, HELD], after = value, s.registers[register]
            changed |= after != before and (after == after or before == before)


@helper
def review(s: Surfaces, count: int) -> int:
    """With the slopes in the registers: does the solution leave each surface just reached by the side
    recorded?

    Returns `AGAIN`, or a cause if Python has to decide, or else `RUNNING`.
    """
    evaluate(s)
    outcome = RUNNING
    for k in range(count):
        register, push, role = side_register(s, k), s.registers[s.table[k, SLOPE]], s.table[k, ROLE]
        side, before, level = s.registers[register], s.status[k, PREVIOUS], s.table[k, SHAPE] == LEVEL
        if s.status[k, CROSSINGS] >= CROSSINGS_AT_ONCE:
            s.status[k, CROSSINGS], s.flagged[0] = 0.0, k
            return BUSY
        if s.status[k, FRESH] == _LEFT_BEHIND:
            s.registers[register], s.status[k, FRESH] = np.sign(side), 0.0
        elif not s.status[k, FRESH]:
            continue
        elif (side - before if level else side) * push < 0 and role != KINK:
            s.status[k, CROSSINGS] += 1
            if role == RATE:
                s.flagged[0] = k
                return STICKS
            s.registers[register], s.status[k, PREVIOUS] = before if level else -np.sign(side), side
        elif not level and abs(side) < 1 and (side != 0 or abs(push) > 0):
            s.registers[register], s.status[k, PREVIOUS] = np.sign(push), before if side else 0.0
        else:
            s.status[k, FRESH] = 0.0
        outcome = AGAIN if abs(s.registers[register] - side) > 0 else outcome
    return outcome


@helper
def take_sides(s: Surfaces) -> None:
    """The side of each surface from the values in the registers alone."""
    changed = True
    while changed:
        evaluate(s)
        changed = False
        for k in range(len(s.table)):
            before, side = s.registers[side_register(s, k)], _natural(s, k)
            changed |= side != before and (side == side or before == before)
            s.registers[side_register(s, k)], s.status[k, HELD] = side, s.registers[s.table[k, FUNCTION]]
            s.status[k, MARGIN] = s.status[k, FRESH] = 0.0


@helper
def load_parameters(s: Surfaces, run: int) -> None:
    for i in range(s.parameters.shape[1]):
        s.registers[side_register(s, len(s.table)) + i] = s.parameters[run % len(s.parameters), i]


@hot
def followed_value(s: Surfaces, i: int, states: int, work: Array, row: int, lane: int, time: float) -> float:
    """From a work array, in which any lagged values come straight after the states."""
    place = s.followed[i]
    return time if place == states else work[row + place - (place > states), lane]
