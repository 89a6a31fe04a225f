"""Breakpoints: the times at which a delay brings back a jump that only the run knows of, such as a switch.

The solver stops at each. See Bellen and Zennaro (2003), "Numerical Methods for Delay Differential Equations".
"""

import math
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import helper
from kermack.simulation.events.driver import just_after

#: Each delay smooths a jump by one derivative, so it matters to a method of order 5 for this many.
PROPAGATION_DEPTH = 5
#: Breakpoints that find no room are left to the control of the error.
_ROOM = 128


class Breakpoints(NamedTuple):
    """The first `size[0]` are still to come."""

    size: Integers
    times: Array
    #: Through how many more delays each is to be followed.
    depths: Integers


def no_breakpoints() -> Breakpoints:
    return Breakpoints(np.zeros(1, dtype=np.int64), np.zeros(_ROOM), np.zeros(_ROOM, dtype=np.int64))


@helper
def next_breakpoint(pending: Breakpoints, lags: Array, time: float, jumped: bool) -> float:
    """Propagate the breakpoints that are due, and a jump at this time. Return when the next is due."""
    times, depths = pending.times, pending.depths
    count, depth, soonest = 0, PROPAGATION_DEPTH if jumped else 0, math.inf
    for k in range(pending.size[0]):
        if times[k] <= just_after(time):
            depth = max(depth, depths[k])
        else:
            times[count], depths[count] = times[k], depths[k]
            count += 1
    for k in range(len(lags)):
        # The smoother a breakpoint, the less room it may take.
        if count + 1 < _ROOM * depth // PROPAGATION_DEPTH and time + lags[k] > just_after(time):
            times[count], depths[count] = time + lags[k], depth - 1
            count += 1
    pending.size[0] = count
    for k in range(count):
        soonest = min(soonest, times[k])
    return soonest
