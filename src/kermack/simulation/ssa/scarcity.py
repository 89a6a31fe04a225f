"""The measure by which a run passes between the lanes and the graph. See `choose_strategy.scarcity_limit`.

A run passes at an event, for reasons that lie in its own past, and goes on with fresh random numbers. So its
law is the same, and its path depends on no other run.
"""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import helper
from kermack.simulation.runtime.protocol import BUSY, CHANGED_STATE

#: The cause with which a driver gives up a run for the other.
PASSED_ON = BUSY


class Changes(NamedTuple):
    """`entries[starts[j] : starts[j + 1]]` are the (state, change) of flow j."""

    starts: Integers
    entries: Integers
    #: The compartments are the first states.
    compartments: int


@helper
def scarcity(changes: Changes, flow: int, work: Array, first_state: int, lane: int) -> float:
    least = math.inf
    for k in range(changes.starts[flow], changes.starts[flow + 1]):
        if changes.entries[k, CHANGED_STATE] < changes.compartments:
            least = min(least, work[first_state + changes.entries[k, CHANGED_STATE], lane])
    return 1 / (1 + least)
