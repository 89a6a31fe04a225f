"""A graph of subexpressions, in which a node is worked out again only when an argument has changed.

A register that changes puts the nodes that read it on a list for their depth, and the lists are worked off
from the shallowest. A total that an event leaves as it was stops the spread there. See Gibson and Bruck
(2000), "Efficient exact stochastic simulation of chemical systems with many species and many channels".

Time always changes, and a count changes at each of its events. So each is replaced by a range that it stays
in for a while, and so is a shared sum (a long one that very many nodes read). A node that depends on one is
*bounded*: it keeps a range for its own value, and its exact value is worked out only on demand.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, Integers
from kermack.native.interpreter.functions import CODES
from kermack.native.interpreter.interval_arithmetic import Range, enclose, product, truth, value_of
from kermack.native.interpreter.tape import ADD, DIV, IF, MUL, NEG, NOT
from kermack.native.jit.decorators import helper, hot, run_kernel
from kermack.native.kernels.rejection_sampling import CELL, HIGH, LOW
from kermack.native.kernels.sum_tree import WEIGHT
from kermack.simulation.runtime.protocol import LOWER, UPPER
from kermack.simulation.ssa.sparse.trees import add_member

Packed = NDArray[np.uint32]

# A node is a head, an ending, instructions, and `END`. The head holds a flag; above it the number of its
# shape in `shape_kernel.py`, or 0; and from the bit `DEPTH` on, its depth.
BOUNDED, SHAPES, DEPTH = 1, 63, 7
# Any other word is an operation, flags for a register that has a range and for one that is counted from the
# node's own number, and above them the register or root.
OPERATION, RANGED, RELATIVE, SHIFT = 63, 64, 128, 8
#: Relative numbers wrap round within these bits.
NUMBERS = (1 << 32 - SHIFT) - 1
# The work array of the shapes' kernel: the two ends of its result, and the addresses that it reads.
RESULT, CELLS_ADDRESS, CODE_ADDRESS = 0, 2, 3
# An instruction combines the value so far with its register. Besides those of a tape, `LOAD` begins afresh
# and `KEEP` sets the value aside. `IF` chooses between its register and the next.
LOAD, KEEP, END = range(len(CODES), len(CODES) + 3)
# An ending says what the value is: a register's, a shared sum's, a flow's hazard, whether a flow is held
# back, whether an event's condition holds, or something that is only wanted on demand.
REGISTER, SHARED_SUM, HAZARD, HELD_BACK, CONDITION, ON_DEMAND = range(END + 1, END + 7)
#: The last place in the cell of a register with a range: the moment for which its value is exact.
MOMENT = 3
# The lists of a register: the nodes that follow its value, those that follow its range, and the flows whose
# rates are multiples of it.
OF_VALUE, OF_RANGE, MULTIPLES, LISTS = range(4)
NOW, EFFORT, BOUNDS = range(3)
_LEAST_WIDENING, _MOST_WIDENING = 1e-9, 0.5
_EXPANDED = 1 << 31


class DependencyGraph(NamedTuple):
    """The roots are the formulas that a driver asks about. The hazards come first: the rate of a flow is its
    hazard times a count."""

    #: For each node, twice the place of its code, and 1 more while it is listed. Nodes that are alike but
    #: for their place share their code, as a large model otherwise spends its time waiting for memory.
    nodes: Packed
    code: Packed
    #: The kernel of the shapes, and its work array.
    kernel: int
    results: Array
    #: A cell for each register. The states come first.
    cells: Array
    time: int
    #: For each register: the node that computes it; and how wide its next range is, which for a count is in
    #: individuals (negative if it has no range) and for a shared sum is a share of its value.
    sources: Packed
    widths: Array
    #: At `user_starts[LISTS * r + kind]` in `users`: the length of a list of register r, and its numbers less
    #: r. Likewise at `needs[node]`, the registers that must be worked out before the node's exact value.
    user_starts: Packed
    needs: Packed
    users: Packed
    #: The lists: where that of each depth begins, where it now ends, and their nodes.
    lists: Packed
    ends: Packed
    waiting: Packed
    stack: Packed
    #: The node of each root, and its range.
    roots: Packed
    ranges: Array
    #: The register of each flow's count, and a tree of the sums of the rates' upper bounds.
    factors: Packed
    sums: Array
    running: Array
    #: The kernel that sets a leaf, and its work array.
    set_leaf: int
    tree: Array
    #: Sets of roots: rates that may be negative and flows that may be held back; conditions to be tested.
    unchecked: Integers
    conditions: Integers
    #: The number of the present moment, of the nodes worked out, and of the bounds among them.
    counts: Integers


@hot
def operand(word: int, node: int) -> int:
    return ((word >> SHIFT) + (node & -((word // RELATIVE) & 1))) & NUMBERS


@hot
def _by_kernel(graph: DependencyGraph, node: int, ranges: int) -> bool:
    place = graph.nodes[node] >> 1
    return bool(
        graph.code[place] & 2 * SHAPES
        and run_kernel(graph.kernel, graph.results, (2 * place + ranges) << 32 | node)
    )


@hot
def _value(graph: DependencyGraph, node: int) -> float:
    if _by_kernel(graph, node, 0):
        return graph.results[RESULT]  # type: ignore[no-any-return]
    code, cells, k = graph.code, graph.cells, (graph.nodes[node] >> 1) + 3
    value = cells[CELL * operand(code[k - 1], node)]
    while (code[k] & OPERATION) != END:
        op, cell = code[k] & OPERATION, CELL * operand(code[k], node)
        other = cells[cell]
        if op == MUL:
            value = product(value, other)
        elif op == ADD:
            value += other
        elif op == LOAD:
            value = other
        elif op == KEEP:
            cells[cell] = value
        elif op == DIV:
            value = value / other if value != 0 else 0.0
        elif op == NEG:
            value = -value
        elif op == IF:
            value = other if value != 0 else cells[cell + CELL]
        else:
            value = value_of(op, value, other, 0.0)
        k += 1
    return value  # type: ignore[no-any-return]


@hot
def _either(cells: Array, yes: int, low: float, high: float) -> Range:
    surely, possibly = truth(low, high)
    one, other = yes + (0 if possibly else CELL), yes + (0 if surely else CELL)
    return min(cells[one + LOW], cells[other + LOW]), max(cells[one + HIGH], cells[other + HIGH])


@hot
def _range(graph: DependencyGraph, node: int) -> Range:
    """The least and the greatest value of a bounded node."""
    if _by_kernel(graph, node, 1):
        return graph.results[RESULT], graph.results[RESULT + 1]
    code, cells, low, high, k = graph.code, graph.cells, 0.0, 0.0, (graph.nodes[node] >> 1) + 2
    while (code[k] & OPERATION) != END:
        op, cell, ranged = code[k] & OPERATION, CELL * operand(code[k], node), (code[k] & RANGED) // RANGED
        other, other_high = cells[cell + ranged * LOW], cells[cell + ranged * HIGH]
        if op == LOAD:
            low, high = other, other_high
        elif op == KEEP:
            cells[cell + LOW] = low if low == low else -math.inf
            cells[cell + HIGH] = high if high == high else math.inf
        elif op == IF:
            low, high = _either(cells, cell, low, high)
        elif op == NEG or op >= NOT:
            low, high = enclose(op, low, high, low, high)
        else:
            low, high = enclose(op, low, high, other, other_high)
        k += 1
    return low, high


@hot
def enlist(graph: DependencyGraph, node: int) -> int:
    """Return 1 if the node was not listed yet."""
    entry = graph.nodes[node]
    depth = graph.code[entry >> 1] >> DEPTH
    end, new = graph.ends[depth], 1 - (entry & 1)
    graph.waiting[end], graph.ends[depth], graph.nodes[node] = node, end + new, entry | 1
    return new  # type: ignore[no-any-return]


@hot
def touch(graph: DependencyGraph, register: int, kind: int) -> int:
    """List the nodes that follow a register's value or its range, and return how many that adds."""
    count, first = 0, graph.user_starts[LISTS * register + kind]
    for k in range(first + 1, first + 1 + graph.users[first]):
        count += enlist(graph, (register + graph.users[k]) & NUMBERS)
    return count


@hot
def may_be_impossible(graph: DependencyGraph, flow: int) -> bool:
    return not graph.ranges[flow, LOWER] >= 0 and graph.cells[CELL * graph.factors[flow] + HIGH] > 0


@hot
def bound_rate(graph: DependencyGraph, flow: int) -> None:
    most = graph.cells[CELL * graph.factors[flow] + HIGH]
    graph.tree[WEIGHT] = product(most, max(graph.ranges[flow, UPPER], 0.0))
    run_kernel(graph.set_leaf, graph.tree, flow)
    graph.counts[BOUNDS] += 1
    if may_be_impossible(graph, flow):
        add_member(graph.unchecked, flow)


@hot
def _publish(graph: DependencyGraph, kind: int, target: int, low: float, high: float) -> int:
    """Act on the range of a node, and return how many more nodes that lists."""
    cells, cell = graph.cells, CELL * target
    if kind == HAZARD:
        graph.ranges[target, LOWER], graph.ranges[target, UPPER] = low, high
        bound_rate(graph, target)
        return 0
    if kind == SHARED_SUM:
        if cells[cell + LOW] <= low and high <= cells[cell + HIGH]:
            return 0
        widening = graph.widths[target]
        graph.widths[target] = min(max(2 * widening, _LEAST_WIDENING), _MOST_WIDENING)
        low, high = low * (1 - math.copysign(widening, low)), high * (1 + math.copysign(widening, high))
    if kind <= SHARED_SUM:
        same = low == cells[cell + LOW] and high == cells[cell + HIGH]
        cells[cell + LOW], cells[cell + HIGH] = low, high
        return 0 if same else touch(graph, target, OF_RANGE)
    low, high = truth(low, high)
    if kind == HELD_BACK and high:
        add_member(graph.unchecked, target)
    elif kind == CONDITION and (low != graph.ranges[target, LOWER] or high != graph.ranges[target, UPPER]):
        add_member(graph.conditions, target)
    graph.ranges[target, LOWER], graph.ranges[target, UPPER] = low, high
    return 0


@hot
def _update(graph: DependencyGraph, node: int) -> int:
    graph.nodes[node] -= 1
    head, ending = graph.code[graph.nodes[node] >> 1], graph.code[(graph.nodes[node] >> 1) + 1]
    kind, target = ending & OPERATION, operand(ending, node)
    if head & BOUNDED:
        low, high = _range(graph, node)
        graph.counts[BOUNDS] += 1
    else:
        low = high = _value(graph, node)
        if kind == REGISTER:
            same, graph.cells[CELL * target] = low == graph.cells[CELL * target], low
            return 0 if same else touch(graph, target, OF_VALUE)
    return _publish(graph, kind, target, low, high)


@helper
def settle(graph: DependencyGraph, listed: int) -> None:
    """Work off the lists, which hold this many nodes."""
    done = depth = 0
    while done < listed:
        for place in range(graph.lists[depth], graph.ends[depth]):
            listed += _update(graph, graph.waiting[place])
            done += 1
        graph.ends[depth] = graph.lists[depth]
        depth += 1
    graph.counts[EFFORT] += done


@hot
def look_at(graph: DependencyGraph, time: float) -> None:
    """Begin a moment: `exact` values are then those of this time and of the present state."""
    graph.cells[CELL * graph.time] = time
    graph.counts[NOW] += 1


@helper
def exact(graph: DependencyGraph, root: int) -> float:
    cells, stack, top, now = graph.cells, graph.stack, 0, float(graph.counts[NOW])
    stack[0] = graph.roots[root]
    while True:
        node, before = stack[top] & NUMBERS, top
        if not stack[top] & _EXPANDED:
            stack[top] |= _EXPANDED
            for k in range(graph.needs[node] + 1, graph.needs[node] + 1 + graph.users[graph.needs[node]]):
                register = (node + graph.users[k]) & NUMBERS
                stack[top + 1] = graph.sources[register]
                top += cells[CELL * register + MOMENT] < now
            if top > before:
                continue
        value = _value(graph, node)
        graph.counts[EFFORT] += 1
        if top == 0:
            return value
        cell = CELL * operand(graph.code[(graph.nodes[node] >> 1) + 1], node)
        cells[cell], cells[cell + MOMENT] = value, now
        top -= 1


@hot
def exact_rate(graph: DependencyGraph, flow: int) -> float:
    return product(graph.cells[CELL * graph.factors[flow]], exact(graph, flow))
