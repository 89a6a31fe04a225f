"""The ranges of time and of the hubs in a large model, over which its rates are bounded.

Wide ranges waste work on candidates that come to nothing, and narrow ones must often be renewed. So a range
that is outgrown comes back twice as wide, and all are narrowed once the waste has cost as much as a few
renewals.
"""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import helper
from kermack.simulation.events.driver import TIME_RESOLUTION, just_after
from kermack.simulation.ssa.sparse.dependency_graph import (
    HIGH,
    LOW,
    SLACK,
    Network,
    Packed,
    enlist,
    settle,
    touch,
)

END, LENGTH, BREAK, WASTE, NARROWINGS = range(5)
_FIRST_SLACK = 0.02
#: After so many narrowings in a row, the range of every hub is a single number.
_MOST_NARROWINGS = 30


class Ranges(NamedTuple):
    #: Whether a rate or a condition uses t.
    timed: bool
    #: The times that no window of time goes past. The run ends at the last.
    breaks: Array
    #: The register and the piece of each hub, and all the pieces that are kept up to date.
    hubs: Integers
    pieces: Packed
    #: How much waste is too much, in pieces worked out.
    patience: int
    #: The window's end and its length, the number of the next break, the waste since the last narrowing, and
    #: how many narrowings there have been at the present time.
    status: Array


@helper
def _shortest(now: float) -> float:
    return max(4 * TIME_RESOLUTION * abs(now), 1e-300)


@helper
def _open_window(ranges: Ranges, net: Network, now: float) -> int:
    """Return how many pieces that lists."""
    status, breaks = ranges.status, ranges.breaks
    if not ranges.timed:
        status[END] = math.inf
        return 0
    while status[BREAK] < len(breaks) and breaks[int(status[BREAK])] <= now:
        status[BREAK] += 1
    status[LENGTH] = max(status[LENGTH], _shortest(now))
    if status[BREAK] == len(breaks):
        low, high, status[END] = just_after(now), just_after(now), math.inf
    else:
        status[END] = min(now + status[LENGTH], breaks[int(status[BREAK])])
        # A formula that jumps at an end has its value from within.
        inset = min(TIME_RESOLUTION * max(abs(now), abs(status[END])), (status[END] - now) / 2)
        low, high = now + inset, status[END] - inset
    net.registers[net.time + LOW], net.registers[net.time + HIGH] = min(low, high), max(low, high)
    return touch(net, net.time)


@helper
def begin_ranges(ranges: Ranges, net: Network, now: float) -> None:
    """Work out the whole network, as if no run had gone before."""
    status = ranges.status
    status[BREAK], status[WASTE], status[NARROWINGS] = 0.0, 0.0, 0.0
    status[LENGTH] = (ranges.breaks[len(ranges.breaks) - 1] - now) / 64
    for k in range(len(ranges.hubs)):
        net.registers[ranges.hubs[k, 0] + LOW], net.registers[ranges.hubs[k, 0] + SLACK] = (
            math.nan,
            _FIRST_SLACK,
        )
    listed = _open_window(ranges, net, now)
    for k in range(len(ranges.pieces)):
        listed += enlist(net, ranges.pieces[k])
    settle(net, listed)


@helper
def next_window(ranges: Ranges, net: Network, now: float) -> None:
    if now < ranges.breaks[int(ranges.status[BREAK])]:
        ranges.status[LENGTH] *= 2
    settle(net, _open_window(ranges, net, now))


@helper
def narrow(ranges: Ranges, net: Network, now: float) -> bool:
    """Return False if the ranges were as narrow as they can be."""
    status = ranges.status
    possible = status[NARROWINGS] < _MOST_NARROWINGS or (ranges.timed and status[LENGTH] > _shortest(now))
    status[LENGTH], status[WASTE], status[NARROWINGS] = status[LENGTH] / 4, 0.0, status[NARROWINGS] + 1
    listed = _open_window(ranges, net, now)
    for k in range(len(ranges.hubs)):
        hub = ranges.hubs[k, 0]
        # The slack that is kept is the next one, which is twice the present.
        net.registers[hub + LOW] = math.nan
        net.registers[hub + SLACK] *= 0.125 if status[NARROWINGS] < _MOST_NARROWINGS else 0.0
        listed += enlist(net, ranges.hubs[k, 1])
    settle(net, listed)
    return bool(possible)
