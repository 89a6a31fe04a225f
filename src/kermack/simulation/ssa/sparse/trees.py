"""A tree of sums, a tournament of times and a set of indices, in flat arrays that drivers can use."""

import math

import numpy as np

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import helper, hot
from kermack.native.llvm.compiler import work_array

#: Eight places of a sum tree that no node has. Running sums are looked up there, since a choice among them
#: would be compiled to branches that cannot be predicted. The first stays 0.
_RUNNING = 16
# The row of a tournament that holds the earliest of all, and its columns.
WINNER = 1
WHEN, WHICH = range(2)


def sum_tree(count: int) -> Array:
    """Node k is the sum of nodes 8k to 8k + 7, which share a line of the cache. The root is node 1, and the
    leaves begin half way. A sum is always taken afresh, never adjusted, so nothing drifts."""
    return work_array(2 * 8 ** -(-max(count - 1, 8).bit_length() // 3), 1).ravel()


@hot
def set_leaf(sums: Array, leaf: int, value: float) -> None:
    node = (len(sums) >> 1) + leaf
    sums[node] = value
    while node > 1:
        pair, half = (node ^ 2) & 0x7FFFFFFE, (node ^ 4) & 0x7FFFFFFC
        value = (value + sums[(node ^ 1) & 0x7FFFFFFF]) + (sums[pair] + sums[pair + 1])
        value += (sums[half] + sums[half + 1]) + (sums[half + 2] + sums[half + 3])
        node = (node & 0x7FFFFFFF) >> 3
        sums[node] = value


@hot
def find_leaf(sums: Array, target: float) -> tuple[int, float, float]:
    """The first leaf at which the running sum passes the target, how far into it the target lies, and its
    value. Rounding may, very rarely, lead to a leaf that is 0."""
    node = 1
    while node < len(sums) >> 1:
        k = (node << 3) & 0x7FFFFFF8
        two = sums[k] + sums[k + 1]
        four = two + (sums[k + 2] + sums[k + 3])
        six = four + (sums[k + 4] + sums[k + 5])
        passed = 0
        running = (sums[k], two, two + sums[k + 2], four, four + sums[k + 4], six, six + sums[k + 6])
        for i in range(7):
            sums[_RUNNING + 1 + i] = running[i]
            passed += running[i] <= target
        node, target = k + passed, target - sums[_RUNNING + passed]
    return node - (len(sums) >> 1), target, sums[node]


def tournament(count: int) -> Array:
    """Row k is the (time, number) of the earlier of rows 2k and 2k + 1, so row 1 is the earliest of all. The
    lower number wins a tie."""
    return np.full((2 << max(count - 1, 0).bit_length(), 2), math.inf)


@helper
def set_time(earliest: Array, number: int, time: float) -> None:
    node = (len(earliest) >> 1) + number
    if earliest[node, WHEN] == time:
        return
    earliest[node, WHEN], earliest[node, WHICH] = time, number
    while node > 1:
        node >>= 1
        winner = 2 * node + (earliest[2 * node + 1, WHEN] < earliest[2 * node, WHEN])
        earliest[node, WHEN], earliest[node, WHICH] = earliest[winner, WHEN], earliest[winner, WHICH]


def index_set(count: int) -> Integers:
    """A set of numbers below `count`: its size, then its members, then from half way a flag for each
    number."""
    return np.zeros(2 * count + 18, dtype=np.int64)


@helper
def add_member(members: Integers, number: int) -> None:
    if not members[(len(members) >> 1) + number]:
        members[(len(members) >> 1) + number] = 1
        members[0] += 1
        members[members[0]] = number


@helper
def remove_member(members: Integers, place: int) -> None:
    """The last member takes the place, so a loop that strikes off must run backwards."""
    members[(len(members) >> 1) + members[place]] = 0
    members[place] = members[members[0]]
    members[0] -= 1
