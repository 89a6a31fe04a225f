"""Ranges hold every value that an operation takes on them."""

import numpy as np
import pytest

from kermack.model.expressions.operations import OPERATIONS
from kermack.native.interpreter.functions import CODES
from kermack.native.interpreter.interval_arithmetic import enclose
from kermack.native.jit.decorators import driver


@driver
def enclose_all(op, cases, results):
    for k in range(len(cases)):
        results[k, 0], results[k, 1] = enclose(op, cases[k, 0], cases[k, 1], cases[k, 2], cases[k, 3])


@pytest.mark.parametrize("name", [x for x in CODES if x != "if"])
def test_a_range_holds_the_values_within_it_and_a_point_is_exact(name):
    ends = np.array([-7, -2, -1, -0.5, 0, 0.25, 1, 2, 3, 8])
    spans = [(low, high) for low in ends for high in ends if low <= high]
    single = OPERATIONS[name].arguments == 1
    cases = np.array([(*a, *b) for a in spans for b in ([a] if single else spans)])
    results = np.empty((len(cases), 2))
    enclose_all(CODES[name], cases, results)
    grid = np.arange(-7, 8.1, 0.5 if not single else 0.01)
    a, b = (np.clip(grid, cases[:, [k]], cases[:, [k + 1]]) for k in (0, 2))
    with np.errstate(all="ignore"):
        values = OPERATIONS[name].value(a) if single else OPERATIONS[name].value(a[:, :, None], b[:, None])
    values, (low, high) = values.reshape(len(cases), -1), results.T[:, :, None]
    assert np.where(np.isnan(values), low == -np.inf, (low - 1e-9 <= values) & (values <= high + 1e-9)).all()
    points = (cases[:, 0] == cases[:, 1]) & (cases[:, 2] == cases[:, 3]) & np.isfinite(values[:, 0])
    assert results[points] == pytest.approx(values[points, :2])
