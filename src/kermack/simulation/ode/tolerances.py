"""Absolute tolerances that keep tiny epidemics accurate.

An epidemic may fall to 1e-110 and come back, so by default errors are relative, with no absolute
tolerance to speak of. Two kinds of state need one: those that start at zero, until they are resolved,
and those that a flow can drain through zero.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.native.kernels.dormand_prince import SMALLEST
from kermack.simulation.system import System

#: LSODA squares the reciprocals of its tolerances, so they cannot be as small as the kernel's.
STIFF_ATOL = 1e-150


#: Until a state that starts at 0 is resolved, its absolute tolerance is this share of the relative one.
_SHARE_OF_RTOL = 1e-3


class Tolerances(NamedTuple):
    #: The absolute tolerance of each state at the start, and once it is resolved.
    atols: Array
    final_atols: Array
    #: How far below zero each state may stray before it counts as negative.
    negative_tol: Array


def tolerances(system: System, starts: Array, rtol: float, atol: float | None) -> Tolerances:
    """Over (start, state); a single row if all starts are the same."""
    if len(starts) == 1 or (starts == starts[0]).all():
        return _for_all(system, starts[0].tobytes(), rtol, atol)
    rows = [_for_one(system, start, rtol, atol) for start in starts]
    return Tolerances(*(np.array(x) for x in zip(*rows, strict=True)))


@functools.lru_cache(maxsize=4)
def _for_all(system: System, start: bytes, rtol: float, atol: float | None) -> Tolerances:
    """Fits and sweeps solve from the same start again and again. Nothing writes to these arrays."""
    return Tolerances(*(np.array(x, ndmin=2) for x in _for_one(system, np.frombuffer(start), rtol, atol)))


def _for_one(system: System, start: Array, rtol: float, atol: float | None) -> tuple[list[float], ...]:
    # Lists, as NumPy's calls would cost a small model a tenth of its solve.
    values = start.tolist()
    initial = (
        max(_SHARE_OF_RTOL * rtol * min([1.0, *(abs(x) for x in values if x)]), SMALLEST)
        if atol is None
        else atol
    )
    final = [initial if crosses or atol is not None else 1e6 * SMALLEST for crosses in system.drainable]
    atols = [last if value else initial for value, last in zip(values, final, strict=True)]
    # What passes through zero carries the error that it gathered while it was large.
    negative_tol = [
        100 * max(initial, STIFF_ATOL) + (rtol * value if crosses else 0.0)
        if guarded and value >= 0
        else math.inf
        for value, crosses, guarded in zip(values, system.drainable, system.guarded, strict=True)
    ]
    return atols, final, negative_tol
