"""Formulas as a network of small pieces, each worked out again only when an argument has changed.

A register that changes puts the pieces that read it on a list for their depth, and the lists are worked off
from the shallowest. A total that an event leaves as it was stops the spread there.

Time changes always, and a hub (such as a sum over all places) nearly always, and very many pieces read them.
So each is given a range instead, and a *loose* piece, which depends on one, keeps the range of its own value
up to date. Its exact value is worked out on demand.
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
from kermack.simulation.ssa.sparse.trees import enrol, set_leaf

Packed = NDArray[np.uint32]

# A piece is a head, instructions, and an ending. The head is its depth above a flag.
LOOSE = 1
# Any other word is an operation, flags for a register that has a range and for one that is counted from the
# piece's own number, and above them the register or root.
OPERATION, RANGED, RELATIVE, SHIFT = 63, 64, 128, 8
#: Relative numbers wrap round within these bits.
NUMBERS = (1 << 32 - SHIFT) - 1
# An instruction combines the value so far with its register. Besides those of a tape, `LOAD` begins afresh
# and `KEEP` sets the value aside. `IF` chooses between its register and the next.
LOAD, KEEP = range(len(CODES), len(CODES) + 2)
# An ending says what the value is: a register's, a hub's, a flow's rate, whether a flow is held back, whether
# an event's condition holds, or something that is only wanted on demand.
REGISTER, HUB, RATE, HELD_BACK, CONDITION, ON_DEMAND = range(KEEP + 1, KEEP + 7)
# What follows the value of a register with a range: that range, the moment for which the value is exact, the
# piece that computes it, and in a hub the share by which the range is wider than it need be.
LOW, HIGH, MOMENT, MAKER, SLACK, RANGED_SIZE = range(1, 7)
NOW, EFFORT = range(2)
_LEAST_SLACK, _MOST_SLACK = 1e-9, 0.5


class Network(NamedTuple):
    """The roots are the formulas that a driver asks about. The rates come first."""

    #: For each piece, twice the place of its code, and 1 more while it is listed. Pieces that are alike but
    #: for their place share their code, as a large model otherwise spends its time waiting for memory.
    pieces: Packed
    code: Packed
    #: The states come first.
    registers: Array
    time: int
    #: At `user_starts[r]` in `users`: how many pieces read register r, and their numbers less r.
    user_starts: Packed
    users: Packed
    #: The lists: where that of each depth begins, where it now ends, and their pieces.
    lists: Packed
    ends: Packed
    waiting: Packed
    #: The piece of each root, and its range. That of an exact rate stays infinite.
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
def _operand(word: int, piece: int) -> int:
    return ((word >> SHIFT) + (piece & -((word // RELATIVE) & 1))) & NUMBERS


@hot
def _value(net: Network, piece: int) -> tuple[float, int, int]:
    """The value of a piece, its ending and its target."""
    code, registers, k = net.code, net.registers, (net.pieces[piece] >> 1) + 2
    value = registers[_operand(code[k - 1], piece)]
    while (code[k] & OPERATION) < REGISTER:
        op, register = code[k] & OPERATION, _operand(code[k], piece)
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
    return value, code[k] & OPERATION, _operand(code[k], piece)


@hot
def _either(registers: Array, yes: int, low: float, high: float) -> Range:
    surely, possibly = truth(low, high)
    one, other = yes + (0 if possibly else RANGED_SIZE), yes + (0 if surely else RANGED_SIZE)
    least = min(registers[one + LOW], registers[other + LOW])
    return least, max(registers[one + HIGH], registers[other + HIGH])


@helper
def _range(net: Network, piece: int) -> tuple[float, float, int, int]:
    """The least and the greatest value of a loose piece, its ending and its target."""
    code, registers, low, high, k = net.code, net.registers, 0.0, 0.0, (net.pieces[piece] >> 1) + 1
    while (code[k] & OPERATION) < REGISTER:
        op, register, ranged = code[k] & OPERATION, _operand(code[k], piece), (code[k] & RANGED) // RANGED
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
    return low, high, code[k] & OPERATION, _operand(code[k], piece)


@hot
def enlist(net: Network, piece: int) -> int:
    """Return 1 if the piece was not listed yet."""
    entry = net.pieces[piece]
    depth = net.code[entry >> 1] >> 1
    end, new = net.ends[depth], 1 - (entry & 1)
    net.waiting[end], net.ends[depth], net.pieces[piece] = piece, end + new, entry | 1
    return new  # type: ignore[no-any-return]


@hot
def touch(net: Network, register: int) -> int:
    """List the pieces that read a register, and return how many that adds."""
    count, first = 0, net.user_starts[register]
    for k in range(first + 1, first + 1 + net.users[first]):
        count += enlist(net, (register + net.users[k]) & NUMBERS)
    return count


@helper
def _publish(net: Network, kind: int, target: int, low: float, high: float) -> int:
    """Act on the range of a piece, and return how many more pieces that lists."""
    registers = net.registers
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
    net.pieces[piece] -= 1
    if net.code[net.pieces[piece] >> 1] & LOOSE:
        low, high, kind, target = _range(net, piece)
        return _publish(net, kind, target, low, high)
    value, kind, target = _value(net, piece)
    if kind == RATE:
        set_leaf(net.sums, target, value if value >= 0 else math.nan)
    elif kind != REGISTER:
        return _publish(net, kind, target, value, value)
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


@hot
def _stale_argument(net: Network, piece: int) -> int:
    """A register that the piece reads whose value is not that of this moment; -1 if there is none."""
    k = (net.pieces[piece] >> 1) + 1
    while (net.code[k] & OPERATION) < REGISTER:
        register = _operand(net.code[k], piece)
        if net.code[k] & RANGED and net.registers[register + MOMENT] < net.counts[NOW]:
            return register
        k += 1
    return -1


@helper
def exact(net: Network, root: int) -> float:
    """The lists are empty between updates, so their room serves as a stack."""
    registers, stack, top = net.registers, net.waiting, 0
    stack[0] = net.roots[root]
    while True:
        stale = _stale_argument(net, stack[top])
        if stale >= 0:
            top += 1
            stack[top] = registers[stale + MAKER]
            continue
        value, _, target = _value(net, stack[top])
        net.counts[EFFORT] += 1
        if top == 0:
            return value
        registers[target], registers[target + MOMENT] = value, net.counts[NOW]
        top -= 1
