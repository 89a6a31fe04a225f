"""A search in a tree of sums, a tournament of times and a set of indices, in flat arrays for drivers."""

import math

import numpy as np

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import helper, hot

# The row of a tournament that holds the earliest of all, and its columns.
WINNER = 1
WHEN, WHICH = range(2)


@hot
def find_leaf(running: Array, target: float) -> tuple[int, float]:
    """The leaf in which the target lies, and how far in. See `native/kernels/sum_tree.py`."""
    node = 1
    while node < len(running) >> 1:
        node = k = (node << 3) & 0x7FFFFFF8
        for i in range(1, 8):
            node += running[k + i] <= target
        target -= running[node]
    return node - (len(running) >> 1), target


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
