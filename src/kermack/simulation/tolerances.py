"""Absolute tolerances that keep tiny epidemics accurate.

An epidemic may fall to 1e-110 and come back, so by default errors are relative, with no absolute
tolerance to speak of. Two kinds of state need one: those that start at zero, until they are resolved,
and those that a flow can drain through zero.
"""

from typing import NamedTuple

import numpy as np

from kermack.model.operations import Array
from kermack.native.runge_kutta import SMALLEST
from kermack.simulation.system import System


class Tolerances(NamedTuple):
    #: The absolute tolerance of each state at the start, and once it is resolved.
    floors: Array
    final_floors: Array
    #: How far below zero each state may stray before it counts as negative.
    slack: Array


def tolerances(system: System, start: Array, rtol: float, atol: float | None) -> Tolerances:
    positive = [abs(value) for value in start.tolist() if value] or [1.0]
    floor = max(1e-3 * rtol * min(*positive, 1.0), SMALLEST) if atol is None else atol
    crossing = system.drainable
    final = np.where(crossing | (atol is not None), floor, 1e6 * SMALLEST)
    # What passes through zero carries the error that it gathered while it was large.
    slack = np.where(crossing, 100 * floor + rtol * start, 100 * floor)
    slack[~system.guarded] = np.inf
    return Tolerances(np.where(start == 0, floor, final), final, slack)
