"""A tape's operations on intervals, for drivers. `model/expressions/intervals.py` does the same in formulas.

A result that may not be a number has the lower end -inf, and one that is wholly unknown has the upper end
inf.
"""

import math

import numpy as np

from kermack.arrays import Array, Integers
from kermack.model.expressions.operations import UNARY, Shape
from kermack.native.interpreter import tape
from kermack.native.interpreter.functions import CODES
from kermack.native.jit.decorators import helper, hot

Range = tuple[float, float]
# The records of the functions, as the plain numbers that a driver can read.
_FIRST_FUNCTION = min(CODES[op] for op in UNARY)
_RISING, _FALLING, _VALLEY, _WAVE, _POLES = map(int, Shape)
_SHAPES, _PHASES, _LOWEST, _HIGHEST = zip(
    *((int(x.shape), x.phase, *x.domain) for x in UNARY.values()), strict=True
)


@helper
def value_of(op: int, a: float, b: float, condition: float) -> float:
    return tape.operate(op, a, b, condition)[0]


@hot
def product(a: float, b: float) -> float:
    return a * b if (a != 0) & (b != 0) else 0.0


@hot
def truth(low: float, high: float) -> Range:
    """Whether a value in the range is surely true, and whether it may be."""
    return (0.0 if low <= 0 <= high else 1.0), (1.0 if low != 0 or high != 0 else 0.0)


@hot
def enclose(op: int, a: float, a_high: float, b: float, b_high: float) -> Range:
    """The least and the greatest result of any operation but `IF`. One of a single argument gets it twice."""
    if op == tape.ADD:
        low, high = a + b, a_high + b_high
    elif op == tape.MUL:
        p, q, r, s = product(a, b), product(a, b_high), product(a_high, b), product(a_high, b_high)
        known = not math.isnan((p + q) + (r + s))
        low, high = (min(p, q, r, s) if known else -math.inf), (max(p, q, r, s) if known else math.inf)
    elif op == tape.DIV and b > 0:
        low, high = a / (b_high if a >= 0 else b), a_high / (b if a_high >= 0 else b_high)
    else:
        low, high = _rarer(op, a, a_high, b, b_high)
    return (low if low == low else -math.inf), (high if high == high else math.inf)


@helper
def _rarer(op: int, a: float, a_high: float, b: float, b_high: float) -> Range:
    if a == a_high and b == b_high:
        value = value_of(op, a, b, 0.0)
        return value, value
    if op == tape.DIV or op == tape.POW:
        return _corners(op, a, a_high, b, b_high)
    if tape.LT <= op <= tape.NOT:
        return _condition(op, a, a_high, b, b_high)
    first, last = value_of(op, a, b, 0.0), value_of(op, a_high, b_high, 0.0)
    if op == tape.NEG:
        return last, first
    if op == tape.MIN or op == tape.MAX:
        return first, last
    k = op - _FIRST_FUNCTION
    shape, phase = _SHAPES[k], _PHASES[k]
    if _HIGHEST[k] < math.inf and (a < _LOWEST[k] or a_high > _HIGHEST[k]):
        return -math.inf, max(value_of(op, _LOWEST[k], 0.0, 0.0), value_of(op, _HIGHEST[k], 0.0, 0.0))
    if shape == _RISING or (shape == _POLES and not _passes(a, a_high, phase, math.pi)):
        return first, last
    if shape == _FALLING:
        return last, first
    if shape == _VALLEY:
        return (value_of(op, 0.0, 0.0, 0.0) if a <= 0 <= a_high else min(first, last)), max(first, last)
    if shape == _WAVE:
        low = -1.0 if _passes(a, a_high, phase + math.pi, 2 * math.pi) else min(first, last)
        return low, (1.0 if _passes(a, a_high, phase, 2 * math.pi) else max(first, last))
    return -math.inf, math.inf


@helper
def _passes(low: float, high: float, phase: float, period: float) -> bool:
    """Whether the range holds a point phase + k period."""
    return bool(np.floor((low - phase) / period) < np.floor((high - phase) / period))


@helper
def _corners(op: int, a: float, a_high: float, b: float, b_high: float) -> Range:
    if op == tape.DIV:
        wild = b <= 0 <= b_high and (a != 0 or a_high != 0)
    else:
        wild = a < 0 and (b != b_high or (b < 0 and a_high >= 0))
    if wild:
        return -math.inf, math.inf
    low, high = math.inf, -math.inf
    for k in range(6 if a < 0 < a_high else 4):  # a power may turn at 0
        value = value_of(op, a if k < 2 else a_high if k < 4 else 0.0, b_high if k & 1 else b, 0.0)
        low, high = (min(low, value) if value == value else -math.inf), max(high, value)
    return low, (high if high > -math.inf else math.inf)


@helper
def _condition(op: int, a: float, a_high: float, b: float, b_high: float) -> Range:
    if op <= tape.GE:
        known = 1.0 if min(a, b) > -math.inf else 0.0
        one, other = value_of(op, a, b_high, 0.0), value_of(op, a_high, b, 0.0)
        return known * min(one, other), max(one, other)
    if op <= tape.NE:
        may_differ = 1.0  # one of them is a true range
        differ = 1.0 if a_high < b or b_high < a else 0.0
        return (differ, may_differ) if op == tape.NE else (1 - may_differ, 1 - differ)
    surely, possibly = truth(a, a_high)
    if op == tape.NOT:
        return 1 - possibly, 1 - surely
    other_surely, other_possibly = truth(b, b_high)
    return value_of(op, surely, other_surely, 0.0), value_of(op, possibly, other_possibly, 0.0)


@helper
def enclose_tape(code: Integers, bounds: Array) -> None:
    """`bounds` has the least value of each register in its first row, and the greatest in its second."""
    first = bounds.shape[1] - len(code)
    for k in range(len(code)):
        op, a, b = code[k, 0], code[k, 1], code[k, 2]
        if op == tape.IF:
            surely, possibly = truth(bounds[0, code[k, 3]], bounds[1, code[k, 3]])
            a, b = (a, a) if surely else (a, b) if possibly else (b, b)
            low, high = min(bounds[0, a], bounds[0, b]), max(bounds[1, a], bounds[1, b])
        else:
            low, high = enclose(op, bounds[0, a], bounds[1, a], bounds[0, b], bounds[1, b])
        bounds[0, first + k], bounds[1, first + k] = low, high
