"""A graph of subexpressions, in which a node is worked out again only when an argument has changed.

A register that changes puts the nodes that read it on a list for their depth, and the lists are worked off
from the shallowest. A total that an event leaves as it was stops the spread there. See Gibson and Bruck
(2000), "Efficient exact stochastic simulation of chemical systems with many species and many channels".

Time always changes, and a shared sum (such as the infectious of all places) changes at nearly every event.
Very many nodes read them, so each is replaced by a range that it stays in for a while. A node that depends on
one is *bounded*: it keeps a range for its own value, and its exact value is worked out only on demand.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, Integers
from kermack.native.interpreter.functions import CODES
from kermack.native.interpreter.interval_arithmetic import Range, enclose, product, truth, value_of
from kermack.native.interpreter.tape import ADD, DIV, IF, MUL, NEG, NOT
from kermack.native.jit.decorators import helper, hot
from kermack.simulation.runtime.protocol import LOWER, UPPER
from kermack.simulation.ssa.sparse.trees import add_member, set_leaf

Packed = NDArray[np.uint32]

# A node is a head, instructions, and an ending. The head is its depth above a flag.
BOUNDED = 1
# Any other word is an operation, flags for a register that has a range and for one that is counted from the
# node's own number, and above them the register or root.
OPERATION, RANGED, RELATIVE, SHIFT = 63, 64, 128, 8
#: Relative numbers wrap round within these bits.
NUMBERS = (1 << 32 - SHIFT) - 1
# An instruction combines the value so far with its register. Besides those of a tape, `LOAD` begins afresh
# and `KEEP` sets the value aside. `IF` chooses between its register and the next.
LOAD, KEEP = range(len(CODES), len(CODES) + 2)
# An ending says what the value is: a register's, a shared sum's, a flow's rate, whether a flow is held back,
# whether an event's condition holds, or something that is only wanted on demand.
REGISTER, SHARED_SUM, RATE, HELD_BACK, CONDITION, ON_DEMAND = range(KEEP + 1, KEEP + 7)
# What follows the value of a register with a range: that range, the moment for which the value is exact, the
# node that computes it, and in a shared sum the share by which the range is wider than it need be.
LOW, HIGH, MOMENT, SOURCE_NODE, WIDENING, RANGED_SIZE = range(1, 7)
NOW, EFFORT = range(2)
_LEAST_WIDENING, _MOST_WIDENING = 1e-9, 0.5


class DependencyGraph(NamedTuple):
    """The roots are the formulas that a driver asks about. The rates come first."""

    #: For each node, twice the place of its code, and 1 more while it is listed. Nodes that are alike but
    #: for their place share their code, as a large model otherwise spends its time waiting for memory.
    nodes: Packed
    code: Packed
    #: The states come first.
    registers: Array
    time: int
    #: At `user_starts[r]` in `users`: how many nodes read register r, and their numbers less r.
    user_starts: Packed
    users: Packed
    #: The lists: where that of each depth begins, where it now ends, and their nodes.
    lists: Packed
    ends: Packed
    waiting: Packed
    #: The node of each root, and its range. That of an exact rate stays infinite.
    roots: Packed
    ranges: Array
    #: A tree of the sums of the rates, or of their upper bounds.
    sums: Array
    #: Sets of roots: rates that may be negative and flows that may be held back; conditions to be tested.
    unchecked: Integers
    conditions: Integers
    #: The number of the present moment, and of the nodes worked out.
    counts: Integers


@hot
def _operand(word: int, node: int) -> int:
    return ((word >> SHIFT) + (node & -((word // RELATIVE) & 1))) & NUMBERS


@hot
def _value(graph: DependencyGraph, node: int) -> tuple[float, int, int]:
    """The value of a node, its ending and its target."""
    code, registers, k = graph.code, graph.registers, (graph.nodes[node] >> 1) + 2
    value = registers[_operand(code[k - 1], node)]
    while (code[k] & OPERATION) < REGISTER:
        op, register = code[k] & OPERATION, _operand(code[k], node)
        other = registers[register]
        if op == MUL:
            value = product(value, other)
        elif op == ADD:
            value += other
        elif op == LOAD:
            value = other
        elif op == KEEP:
            registers[register] = value
        elif op == DIV:
            value = value / other if value != 0 else 0.0
        elif op == NEG:
            value = -value
        elif op == IF:
            value = other if value != 0 else registers[register + RANGED_SIZE]
        else:
            value = value_of(op, value, other, 0.0)
        k += 1
    return value, code[k] & OPERATION, _operand(code[k], node)


@hot
def _either(registers: Array, yes: int, low: float, high: float) -> Range:
    surely, possibly = truth(low, high)
    one, other = yes + (0 if possibly else RANGED_SIZE), yes + (0 if surely else RANGED_SIZE)
    least = min(registers[one + LOW], registers[other + LOW])
    return least, max(registers[one + HIGH], registers[other + HIGH])


@helper
def _range(graph: DependencyGraph, node: int) -> tuple[float, float, int, int]:
    """The least and the greatest value of a bounded node, its ending and its target."""
    code, registers, low, high, k = graph.code, graph.registers, 0.0, 0.0, (graph.nodes[node] >> 1) + 1
    while (code[k] & OPERATION) < REGISTER:
        op, register, ranged = code[k] & OPERATION, _operand(code[k], node), (code[k] & RANGED) // RANGED
        other, other_high = registers[register + ranged * LOW], registers[register + ranged * HIGH]
        if op == LOAD:
            low, high = other, other_high
        elif op == KEEP:
            registers[register + LOW] = low if low == low else -math.inf
            registers[register + HIGH] = high if high == high else math.inf
        elif op == IF:
            low, high = _either(registers, register, low, high)
        elif op == NEG or op >= NOT:
            low, high = enclose(op, low, high, low, high)
        else:
            low, high = enclose(op, low, high, other, other_high)
        k += 1
    return low, high, code[k] & OPERATION, _operand(code[k], node)


@hot
def enlist(graph: DependencyGraph, node: int) -> int:
    """Return 1 if the node was not listed yet."""
    entry = graph.nodes[node]
    depth = graph.code[entry >> 1] >> 1
    end, new = graph.ends[depth], 1 - (entry & 1)
    graph.waiting[end], graph.ends[depth], graph.nodes[node] = node, end + new, entry | 1
    return new  # type: ignore[no-any-return]


@hot
def touch(graph: DependencyGraph, register: int) -> int:
    """List the nodes that read a register, and return how many that adds."""
    count, first = 0, graph.user_starts[register]
    for k in range(first + 1, first + 1 + graph.users[first]):
        count += enlist(graph, (register + graph.users[k]) & NUMBERS)
    return count


@helper
def _publish(graph: DependencyGraph, kind: int, target: int, low: float, high: float) -> int:
    """Act on the range of a node, and return how many more nodes that lists."""
    registers = graph.registers
    if kind == SHARED_SUM:
        if registers[target + LOW] <= low and high <= registers[target + HIGH]:
            return 0
        widening = registers[target + WIDENING]
        registers[target + WIDENING] = min(max(2 * widening, _LEAST_WIDENING), _MOST_WIDENING)
        low, high = low * (1 - math.copysign(widening, low)), high * (1 + math.copysign(widening, high))
    if kind <= SHARED_SUM:
        same = low == registers[target + LOW] and high == registers[target + HIGH]
        registers[target + LOW], registers[target + HIGH] = low, high
        return 0 if same else touch(graph, target)
    if kind == RATE:
        set_leaf(graph.sums, target, max(high, 0.0))
        if not low >= 0:
            add_member(graph.unchecked, target)
    else:
        low, high = truth(low, high)
        if kind == HELD_BACK and high:
            add_member(graph.unchecked, target)
        elif kind == CONDITION and (
            low != graph.ranges[target, LOWER] or high != graph.ranges[target, UPPER]
        ):
            add_member(graph.conditions, target)
    graph.ranges[target, LOWER], graph.ranges[target, UPPER] = low, high
    return 0


@hot
def _update(graph: DependencyGraph, node: int) -> int:
    graph.nodes[node] -= 1
    if graph.code[graph.nodes[node] >> 1] & BOUNDED:
        low, high, kind, target = _range(graph, node)
        return _publish(graph, kind, target, low, high)
    value, kind, target = _value(graph, node)
    if kind == RATE:
        set_leaf(graph.sums, target, value if value >= 0 else math.nan)
    elif kind != REGISTER:
        return _publish(graph, kind, target, value, value)
    elif value != graph.registers[target]:
        graph.registers[target] = value
        return touch(graph, target)
    return 0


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
    graph.registers[graph.time] = time
    graph.counts[NOW] += 1


@hot
def _stale_argument(graph: DependencyGraph, node: int) -> int:
    """A register that the node reads whose value is not that of this moment; -1 if there is none."""
    k = (graph.nodes[node] >> 1) + 1
    while (graph.code[k] & OPERATION) < REGISTER:
        register = _operand(graph.code[k], node)
        if graph.code[k] & RANGED and graph.registers[register + MOMENT] < graph.counts[NOW]:
            return register
        k += 1
    return -1


@helper
def exact(graph: DependencyGraph, root: int) -> float:
    """The lists are empty between updates, so their room serves as a stack."""
    registers, stack, top = graph.registers, graph.waiting, 0
    stack[0] = graph.roots[root]
    while True:
        stale = _stale_argument(graph, stack[top])
        if stale >= 0:
            top += 1
            stack[top] = registers[stale + SOURCE_NODE]
            continue
        value, _, target = _value(graph, stack[top])
        graph.counts[EFFORT] += 1
        if top == 0:
            return value
        registers[target], registers[target + MOMENT] = value, graph.counts[NOW]
        top -= 1
