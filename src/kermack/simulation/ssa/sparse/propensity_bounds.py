"""The ranges of time and of the shared sums in a large model, over which its rates are bounded.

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
    WIDENING,
    DependencyGraph,
    Packed,
    enlist,
    settle,
    touch,
)
from kermack.simulation.ssa.windows import FIRST_WINDOW, shortest_window

# Columns of the table of shared sums, and entries of the status.
SUM_REGISTER, SUM_NODE = range(2)
WINDOW_END, LENGTH, BREAK, WASTE, NARROWINGS = range(5)
_FIRST_WIDENING = 0.02
#: After so many narrowings in a row, the range of every shared sum is a single number.
_MOST_NARROWINGS = 30


class Ranges(NamedTuple):
    #: Whether a rate or a condition uses t.
    timed: bool
    #: The times that no window of time goes past. The run ends at the last.
    breaks: Array
    #: The register and the node of each shared sum, and all the nodes that are kept up to date.
    shared_sums: Integers
    nodes: Packed
    #: How much waste is too much, in nodes worked out.
    waste_limit: int
    #: The window's end and its length, the number of the next break, the waste since the last narrowing, and
    #: how many narrowings there have been at the present time.
    status: Array


@helper
def _open_window(ranges: Ranges, graph: DependencyGraph, now: float) -> int:
    """Return how many nodes that lists."""
    status, breaks = ranges.status, ranges.breaks
    if not ranges.timed:
        status[WINDOW_END] = math.inf
        return 0
    while status[BREAK] < len(breaks) and breaks[int(status[BREAK])] <= now:
        status[BREAK] += 1
    status[LENGTH] = max(status[LENGTH], shortest_window(now))
    if status[BREAK] == len(breaks):
        low, high, status[WINDOW_END] = just_after(now), just_after(now), math.inf
    else:
        status[WINDOW_END] = min(now + status[LENGTH], breaks[int(status[BREAK])])
        # A formula that jumps at an end has its value from within.
        inset = min(TIME_RESOLUTION * max(abs(now), abs(status[WINDOW_END])), (status[WINDOW_END] - now) / 2)
        low, high = now + inset, status[WINDOW_END] - inset
    graph.registers[graph.time + LOW], graph.registers[graph.time + HIGH] = min(low, high), max(low, high)
    return touch(graph, graph.time)


@helper
def begin_ranges(ranges: Ranges, graph: DependencyGraph, now: float) -> None:
    """Work out the whole graph, as if no run had gone before."""
    status = ranges.status
    status[BREAK], status[WASTE], status[NARROWINGS] = 0.0, 0.0, 0.0
    status[LENGTH] = (ranges.breaks[len(ranges.breaks) - 1] - now) * FIRST_WINDOW
    for k in range(len(ranges.shared_sums)):
        (
            graph.registers[ranges.shared_sums[k, SUM_REGISTER] + LOW],
            graph.registers[ranges.shared_sums[k, SUM_REGISTER] + WIDENING],
        ) = (
            math.nan,
            _FIRST_WIDENING,
        )
    listed = _open_window(ranges, graph, now)
    for k in range(len(ranges.nodes)):
        listed += enlist(graph, ranges.nodes[k])
    settle(graph, listed)


@helper
def next_window(ranges: Ranges, graph: DependencyGraph, now: float) -> None:
    if now < ranges.breaks[int(ranges.status[BREAK])]:
        ranges.status[LENGTH] *= 2
    settle(graph, _open_window(ranges, graph, now))


@helper
def narrow(ranges: Ranges, graph: DependencyGraph, now: float) -> bool:
    """Return False if the ranges were as narrow as they can be."""
    status = ranges.status
    possible = status[NARROWINGS] < _MOST_NARROWINGS or (
        ranges.timed and status[LENGTH] > shortest_window(now)
    )
    status[LENGTH], status[WASTE], status[NARROWINGS] = status[LENGTH] / 4, 0.0, status[NARROWINGS] + 1
    listed = _open_window(ranges, graph, now)
    for k in range(len(ranges.shared_sums)):
        shared_sum = ranges.shared_sums[k, SUM_REGISTER]
        # The widening that is kept is the next one, which is twice the present.
        graph.registers[shared_sum + LOW] = math.nan
        graph.registers[shared_sum + WIDENING] *= 0.125 if status[NARROWINGS] < _MOST_NARROWINGS else 0.0
        listed += enlist(graph, ranges.shared_sums[k, SUM_NODE])
    settle(graph, listed)
    return bool(possible)
