"""The ranges of time, of the counts and of the shared sums, over which its rates are bounded.

Wide ranges waste work on candidates that come to nothing, and narrow ones must often be renewed. So a range
that is outgrown comes back wider, and all are narrowed once the waste has cost as much as the renewals.
"""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import helper
from kermack.native.kernels.rejection_sampling import CELL, HIGH, LOW
from kermack.simulation.events.driver import TIME_RESOLUTION, just_after
from kermack.simulation.ssa.sparse.count_ranges import Counts, begin_counts, shrink
from kermack.simulation.ssa.sparse.dependency_graph import (
    OF_RANGE,
    DependencyGraph,
    Packed,
    enlist,
    settle,
    touch,
)
from kermack.simulation.ssa.windows import FIRST_WINDOW, shortest_window

# Entries of the status.
WINDOW_END, LENGTH, BREAK, WASTE, NARROWINGS = range(5)
_FIRST_WIDENING = 0.02
#: After so many narrowings in a row, the range of every count and shared sum is a single number.
_MOST_NARROWINGS = 30


class Ranges(NamedTuple):
    #: Whether a rate or a condition uses t.
    timed: bool
    #: The times that no window of time goes past. The run ends at the last.
    breaks: Array
    counts: Counts
    #: The registers of the shared sums, and all the nodes that are kept up to date.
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
    cell = CELL * graph.time
    graph.cells[cell + LOW], graph.cells[cell + HIGH] = min(low, high), max(low, high)
    return touch(graph, graph.time, OF_RANGE)


@helper
def begin_ranges(ranges: Ranges, graph: DependencyGraph, now: float) -> None:
    """Work out the whole graph, as if no run had gone before."""
    status = ranges.status
    status[BREAK], status[WASTE], status[NARROWINGS] = 0.0, 0.0, 0.0
    status[LENGTH] = (ranges.breaks[len(ranges.breaks) - 1] - now) * FIRST_WINDOW
    for k in range(len(ranges.shared_sums)):
        shared_sum = ranges.shared_sums[k]
        graph.cells[CELL * shared_sum + LOW], graph.widths[shared_sum] = math.nan, _FIRST_WIDENING
    begin_counts(ranges.counts, graph)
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
    share = 0.5 if status[NARROWINGS] < _MOST_NARROWINGS else 0.0
    for k in range(len(ranges.counts.ranged)):
        listed += shrink(graph, ranges.counts.ranged[k], share)
    for k in range(len(ranges.shared_sums)):
        shared_sum = ranges.shared_sums[k]
        # The widening that is kept is the next one, which is twice the present.
        graph.cells[CELL * shared_sum + LOW] = math.nan
        graph.widths[shared_sum] *= share / 4
        listed += enlist(graph, graph.sources[shared_sum])
    settle(graph, listed)
    return bool(possible)
