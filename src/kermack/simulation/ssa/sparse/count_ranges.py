"""The ranges of the counts. While each count stays within its own, an event changes no bound on a rate.

A range that is outgrown comes back a little wider, so the counts that move most get the most room.
`propensity_bounds.py` narrows them all when they waste too much. A range never reaches from a positive count
to 0, so it is always known which flows are at rest, and 0 and 1 are exact.
"""

import math
from typing import NamedTuple

import numpy as np

from kermack.arrays import Integers
from kermack.native.jit.decorators import helper, hot
from kermack.native.kernels.rejection_sampling import CELL, HIGH, LOW
from kermack.simulation.ssa.sparse.dependency_graph import (
    END,
    LISTS,
    MOMENT,
    MULTIPLES,
    NOW,
    NUMBERS,
    OF_RANGE,
    OF_VALUE,
    OPERATION,
    RANGED,
    DependencyGraph,
    Packed,
    bound_rate,
    operand,
    touch,
)

_GROWTH, _LEAST_WIDTH, _WIDEST_SHARE = 2**0.25, 0.5, 0.5


class Counts(NamedTuple):
    #: The registers of the counts that have ranges.
    ranged: Packed
    #: 0 if every range is a single number, and otherwise 1.
    latitude: float
    #: The registers of the totals. `totals[starts[i] : starts[i + 1]]` are those that hold state i.
    first_total: int
    last_total: int
    starts: Integers
    totals: Integers


@hot
def _centre(graph: DependencyGraph, register: int, width: float) -> None:
    cells, cell = graph.cells, CELL * register
    graph.widths[register] = width = min(width, _WIDEST_SHARE * cells[cell])
    cells[cell + LOW], cells[cell + HIGH] = cells[cell] - np.floor(width), cells[cell] + np.floor(width)


@helper
def _renew(graph: DependencyGraph, register: int, width: float) -> int:
    """Give a count a new range, and return how many nodes that lists."""
    _centre(graph, register, width)
    first = graph.user_starts[LISTS * register + MULTIPLES]
    for k in range(first + 1, first + 1 + graph.users[first]):
        bound_rate(graph, (register + graph.users[k]) & NUMBERS)
    return touch(graph, register, OF_RANGE)


@hot
def follow(counts: Counts, graph: DependencyGraph, register: int) -> tuple[int, bool]:
    """Act on a change in a state or a total. Return how many nodes that lists, and whether a wider range
    could have saved work."""
    cells, cell, width = graph.cells, CELL * register, graph.widths[register]
    listed = touch(graph, register, OF_VALUE)
    if width < 0 or cells[cell + LOW] <= cells[cell] <= cells[cell + HIGH]:
        return listed, False
    width = counts.latitude * max(_GROWTH * width, _LEAST_WIDTH)
    return listed + _renew(graph, register, width), 0 < width < _WIDEST_SHARE * cells[cell]


@helper
def add_to_totals(counts: Counts, graph: DependencyGraph, state: int, sign: float) -> None:
    for k in range(counts.starts[state], counts.starts[state + 1]):
        graph.cells[CELL * counts.totals[k]] += sign * graph.cells[CELL * state]


@helper
def follow_assignment(counts: Counts, graph: DependencyGraph, state: int) -> int:
    """The same as `follow`, for a state and the totals that hold it."""
    listed = follow(counts, graph, state)[0]
    for k in range(counts.starts[state], counts.starts[state + 1]):
        listed += follow(counts, graph, counts.totals[k])[0]
    return listed


@helper
def begin_counts(counts: Counts, graph: DependencyGraph) -> None:
    """Before the graph is first worked out."""
    for register in range(counts.first_total, counts.last_total):
        graph.cells[CELL * register] = 0.0
    for state in range(counts.first_total):
        add_to_totals(counts, graph, state, 1.0)
    for k in range(len(counts.ranged)):
        _centre(graph, counts.ranged[k], counts.latitude * math.sqrt(graph.cells[CELL * counts.ranged[k]]))


@helper
def shrink(graph: DependencyGraph, register: int, share: float) -> int:
    """Narrow the range of a count, and return how many nodes that lists."""
    before = graph.widths[register]
    graph.widths[register] = width = share * before
    return _renew(graph, register, width) if np.floor(width) < np.floor(before) else 0


@helper
def shrink_beneath(counts: Counts, graph: DependencyGraph, root: int) -> int:
    """Halve the ranges of the counts that a root reads, as they may be what leaves a question open."""
    stack, top, listed = graph.stack, 0, 0
    stack[0] = graph.roots[root]
    graph.counts[NOW] += 1
    while top >= 0:
        node, top = stack[top], top - 1
        k = (graph.nodes[node] >> 1) + 2
        while (graph.code[k] & OPERATION) != END:
            register, ranged = operand(graph.code[k], node), graph.code[k] & RANGED
            if ranged and register < counts.last_total:
                listed += shrink(graph, register, 0.5)
            elif ranged and graph.cells[CELL * register + MOMENT] < graph.counts[NOW]:
                graph.cells[CELL * register + MOMENT], top = graph.counts[NOW], top + 1
                stack[top] = graph.sources[register]
            k += 1
    # The marks of this search are not exact values.
    graph.counts[NOW] += 1
    return listed
