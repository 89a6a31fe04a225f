"""A translated driver does what Python does with the same function."""

import itertools
import math
import pickle
from typing import NamedTuple

import numpy as np
import pytest

from kermack.native.jit.decorators import driver, helper, hot

REALS = [0.0, -0.0, 1.0, -2.5, 7.25, 1e300, math.inf, -math.inf, math.nan]
WHOLES = [0, 1, -1, 3, -7, 12, 2**31]
TABLE = (3, 1, 4)
GRID = np.arange(-12, 12).reshape(4, 6)


def both(function, *arguments):
    """The results and the arrays, by machine code and by Python."""
    outcomes = []
    for call in (function, function.__wrapped__):
        copies = [x.copy() if isinstance(x, np.ndarray) else x for x in arguments]
        with np.errstate(all="ignore"):
            outcomes.append((call(*copies), [x.tolist() for x in copies if isinstance(x, np.ndarray)]))
    return [repr(x) for x in outcomes]


@driver
def of_reals(pair, out):
    a, b = pair[0], pair[1]
    found = (
        a + b,
        a - b,
        a * b,
        a / b,
        -a,
        abs(a),
        min(a, b),
        max(a, b, 1),
        np.sign(a + 0.0),
        np.floor(a),
        a**2,
    )
    for k in range(len(found)):
        out[k] = found[k]
    tests = (a < b, a <= b, a == b, a != b, not a, 0 <= a < b, math.isnan(a), math.isfinite(a), math.isinf(b))
    for k in range(len(tests)):
        out[-1 - k] = tests[k]
    out[11], out[12], out[13] = a and b, a or b, a if a > b or (not b and a) else b


@driver
def of_wholes(pair, out):
    a, b = pair[0], pair[1]
    found = (a + b, a * b, a // b, a % b, a & b, a | b, a ^ b, ~a, a >> 1, a << 3, abs(a), bool(a < b) + bool(a < 0), TABLE[a % 3 - 1] + GRID[a % 4, -2])  # fmt: skip
    k = 0
    for x in found:
        out[k] = x
        k += 1
    word = np.uint64(a) * np.uint64(0x9E3779B97F4A7C15)
    out[k], out[k + 1], out[k + 2] = word >> np.uint64(40), word > np.uint64(b), int(a / 2)


def test_arithmetic_on_reals():
    for pair in itertools.product(REALS, repeat=2):
        machine, python = both(of_reals, np.array(pair), np.zeros(23))
        assert machine == python, pair


def test_arithmetic_on_whole_numbers():
    for pair in itertools.product(WHOLES, repeat=2):
        machine, python = both(of_wholes, np.array(pair), np.zeros(16, dtype=np.int64))
        assert machine == python, pair


@helper
def _halved(n):
    if n % 2:
        return n / 2, True
    return n // 2, False


@hot
def _noting(log, value):
    log[0] += 1
    log[log[0]] = value
    return value


@driver
def of_control(start, stop, step, log):
    total = 0  # becomes a real further down
    for k in range(start, stop, step):
        if k == 2:
            continue
        half, odd = _halved(k)
        total += half
        while True:
            k -= 3
            if k < 0 or _noting(log, k) == 1:
                break
        if _noting(log, 1) < _noting(log, odd) < _noting(log, 9) or total > 11:
            break
    first = second = _noting(log, 5)
    first, log[-first], second = second + 1, 7, first
    return total + 0.25, first - second, first > stop


@pytest.mark.parametrize("limits", [(0, 9, 1), (9, -4, -2), (3, 3, 1), (5, 0, 1), (-3, 20, 4)])
def test_loops_branches_and_the_order_of_evaluation(limits):
    machine, python = both(of_control, *limits, np.zeros(80, dtype=np.int64))
    assert machine == python


class Inner(NamedTuple):
    flag: bool
    values: np.ndarray


class Outer(NamedTuple):
    nothing: None
    scale: float
    inner: Inner
    ends: tuple[int, int]


@driver
def of_arrays(outer, target):
    values, total = outer.inner.values, 0.0
    first, last = outer.ends
    for row in range(len(values)):
        for x in values[row, first:last]:
            total += x * outer.scale
        for column in range(values.shape[1] if outer.inner.flag else 0):
            target[row][column] = values[-1 - row, column]
    return total + values.size


@pytest.mark.parametrize(
    "values",
    [GRID * 0.5, GRID[::-1, ::2] * 1, (GRID * 0.5).T, (GRID * 0.5)[::-2, 1:], GRID.astype(np.int32), GRID.astype(np.uint32),
     GRID > 0, GRID.astype(np.float32), np.zeros((0, 3)), pickle.loads(pickle.dumps(GRID * 0.5))],
)  # fmt: skip
def test_records_and_arrays_of_any_layout(values):
    """One driver meets them all in turn, so each must be told from those before."""
    for flag, ends in itertools.product((True, np.False_), [(0, 99), (-2, 9), (1, -1), (3, 1)]):
        outer, target = (
            Outer(None, np.float64(2), Inner(flag, values), ends),
            np.zeros_like(values, order="C"),
        )
        expected = np.zeros_like(target)
        assert of_arrays(outer, target) == of_arrays.__wrapped__(outer, expected)
        assert target.tolist() == expected.tolist()


@driver
def _with_a_list(n):
    return len([n])


@driver
def _with_a_real_index(values):
    return values[len(values) / 2]


@driver
def _without_a_result(n):
    if n:
        return 1.0
    return None


@pytest.mark.parametrize(
    ("function", "argument", "message"),
    [(_with_a_list, 1, "cannot hold"), (_with_a_real_index, np.ones(2), "whole number"), (_without_a_result, 1, "no one kind"),
     (_with_a_list, "text", "cannot take"), (_with_a_real_index, np.ones(2, dtype=">f8"), "cannot take")],
)  # fmt: skip
def test_what_cannot_be_translated_is_refused(function, argument, message):
    with pytest.raises(TypeError, match=message):
        function(argument)


def test_a_whole_number_that_is_too_large_is_refused():
    with pytest.raises(OverflowError):
        of_control(2**70, 0, 1, np.zeros(80, dtype=np.int64))
