"""Formulas as a network of small pieces, of which only those are worked out again whose arguments have
changed.

A register that changes puts the pieces that read it on a list for their depth, and the lists are worked
off from
the shallowest. A total that an event leaves as it was stops the spread there.

Time changes always, and a hub (such as a sum over all places) nearly always, and very many pieces read
them. So
each is given a range instead, and a *loose* piece, which depends on one, keeps the range of its own value
up to
date. Its exact value is worked out on demand.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.model.operations import Array, Integers
from kermack.native.drivers import helper, hot
from kermack.native.enclosures import Range, enclose, product, truth, value_of
from kermack.native.tape import ADD, DIV, IF, MUL, NEG, NOT, TANH
from kermack.simulation.drivers.trees import enrol, set_leaf

Packed = NDArray[np.uint32]

# A piece is a head, instructions, and an ending. The head is its depth above two flags.
LISTED, LOOSE, DEPTH_SHIFT = 1, 2, 2
# Any other word is an operation, a flag for a register that has a range, and above them the register or root.
OPERATION, RANGED, SHIFT = 127, 128, 8
# An instruction combines the value so far with its register. Besides those of a tape, `LOAD` begins afresh
# and
# `KEEP` sets the value aside. `IF` chooses between its register and the next.
LOAD, KEEP = range(TANH + 1, TANH + 3)
# An ending says what the value is: a register's, a hub's, a flow's rate, whether a flow is held back, whether
# an
# event's condition holds, or something that is only wanted on demand.
REGISTER, HUB, RATE, HELD_BACK, CONDITION, ON_DEMAND = range(KEEP + 1, KEEP + 7)
# What follows the value of a register with a range: that range, the moment for which the value is exact, the
# piece
# that computes it, and in a hub the share by which the range is wider than it need be.
LOW, HIGH, MOMENT, MAKER, SLACK, RANGED_SIZE = range(1, 7)
NOW, EFFORT = range(2)
_LEAST_SLACK, _MOST_SLACK = 1e-9, 0.5


class Network(NamedTuple):
    """The roots are the formulas that a driver asks about. The rates come first."""

    code: Packed
    #: The states come first.
    registers: Array
    time: int
    #: `users[user_starts[r] : user_starts[r + 1]]` are the pieces that read register r.
    user_starts: Packed
    users: Packed
    #: The lists: where that of each depth begins, where it now ends, and their pieces.
    lists: Packed
    ends: Packed
    waiting: Packed
    #: The piece of each root, and its range. That of an exact rate is not kept.
    roots: Packed
    ranges: Array
    #: A tree of the sums of the rates, or of their upper bounds.
    sums: Array
    #: Rosters of roots: rates that may be negative and flows that may be held back; conditions to be tested.
    doubts: Integers
    conditions: Integers
    #: The number of the present moment, and of the pieces worked out.
    counts: Integers


@hot
def _value(code: Packed, registers: Array, piece: int) -> tuple[float, int]:
    """The value of a piece, and its ending."""
    value, k = registers[code[piece + 1] >> SHIFT], piece + 2
    while (code[k] & OPERATION) < REGISTER:
        op, register = code[k] & OPERATION, code[k] >> SHIFT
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
    return value, code[k]


@hot
def _either(registers: Array, yes: int, low: float, high: float) -> Range:
    surely, possibly = truth(low, high)
    one, other = yes + (0 if possibly else RANGED_SIZE), yes + (0 if surely else RANGED_SIZE)
    return min(registers[one + LOW], registers[other + LOW]), max(
        registers[one + HIGH], registers[other + HIGH]
    )


@helper
def _range(net: Network, piece: int) -> tuple[float, float, int]:
    """The least and the greatest value of a loose piece, and its ending."""
    code, registers, low, high, k = net.code, net.registers, 0.0, 0.0, piece + 1
    while (code[k] & OPERATION) < REGISTER:
        op, register, ranged = code[k] & OPERATION, code[k] >> SHIFT, (code[k] & RANGED) // RANGED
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
    return low, high, code[k]


@hot
def enlist(net: Network, piece: int) -> int:
    """Return 1 if the piece was not listed yet."""
    head = net.code[piece]
    end, new = net.ends[head >> DEPTH_SHIFT], 1 - (head & LISTED)
    net.waiting[end], net.ends[head >> DEPTH_SHIFT], net.code[piece] = piece, end + new, head | LISTED
    return new  # type: ignore[no-any-return]


@hot
def touch(net: Network, register: int) -> int:
    """List the pieces that read a register, and return how many that adds."""
    count = 0
    for k in range(net.user_starts[register], net.user_starts[register + 1]):
        count += enlist(net, net.users[k])
    return count


@helper
def _publish(net: Network, ending: int, low: float, high: float) -> int:
    """Act on the range of a piece, and return how many more pieces that lists."""
    registers, kind, target = net.registers, ending & OPERATION, ending >> SHIFT
    if kind == HUB:
        if registers[target + LOW] <= low and high <= registers[target + HIGH]:
            return 0
        slack = registers[target + SLACK]
        registers[target + SLACK] = min(max(2 * slack, _LEAST_SLACK), _MOST_SLACK)
        low, high = low * (1 - math.copysign(slack, low)), high * (1 + math.copysign(slack, high))
    if kind <= HUB:
        same = low == registers[target + LOW] and high == registers[target + HIGH]
        registers[target + LOW], registers[target + HIGH] = low, high
        return 0 if same else touch(net, target)
    if kind == RATE:
        set_leaf(net.sums, target, max(high, 0.0))
        if not low >= 0:
            enrol(net.doubts, target)
    else:
        low, high = truth(low, high)
        if kind == HELD_BACK and high:
            enrol(net.doubts, target)
        elif kind == CONDITION and (low != net.ranges[target, 0] or high != net.ranges[target, 1]):
            enrol(net.conditions, target)
    net.ranges[target, 0], net.ranges[target, 1] = low, high
    return 0


@hot
def _update(net: Network, piece: int) -> int:
    head = net.code[piece]
    net.code[piece] = head - LISTED
    if head & LOOSE:
        low, high, ending = _range(net, piece)
        return _publish(net, ending, low, high)
    value, ending = _value(net.code, net.registers, piece)
    kind, target = ending & OPERATION, ending >> SHIFT
    if kind == RATE:
        set_leaf(net.sums, target, value if value >= 0 else math.nan)
    elif kind != REGISTER:
        return _publish(net, ending, value, value)
    elif value != net.registers[target]:
        net.registers[target] = value
        return touch(net, target)
    return 0


@helper
def settle(net: Network, listed: int) -> None:
    """Work off the lists, which hold this many pieces."""
    done = depth = 0
    while done < listed:
        for place in range(net.lists[depth], net.ends[depth]):
            listed += _update(net, net.waiting[place])
            done += 1
        net.ends[depth] = net.lists[depth]
        depth += 1
    net.counts[EFFORT] += done


@hot
def look_at(net: Network, time: float) -> None:
    """Begin a moment: `exact` values are then those of this time and of the present state."""
    net.registers[net.time] = time
    net.counts[NOW] += 1


@helper
def exact(net: Network, root: int) -> float:
    """The lists are empty between updates, so their room serves as a stack."""
    code, registers, stack, top = net.code, net.registers, net.waiting, 0
    stack[0] = net.roots[root]
    while True:
        k = stack[top] + 1
        while (code[k] & OPERATION) < REGISTER and not (
            code[k] & RANGED and registers[(code[k] >> SHIFT) + MOMENT] < net.counts[NOW]
        ):
            k += 1
        if (code[k] & OPERATION) < REGISTER:
            top += 1
            stack[top] = registers[(code[k] >> SHIFT) + MAKER]
            continue
        value, ending = _value(code, registers, stack[top])
        net.counts[EFFORT] += 1
        if top == 0:
            return value
        registers[ending >> SHIFT], registers[(ending >> SHIFT) + MOMENT] = value, net.counts[NOW]
        top -= 1
