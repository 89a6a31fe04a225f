"""Packs the nodes of a dependency graph into arrays. Nodes that differ only in their place share code."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kermack.arrays import Integers
from kermack.errors import KermackError
from kermack.native.llvm.compiler import work_array
from kermack.simulation.ssa.sparse.dependency_graph import (
    BOUNDED,
    NUMBERS,
    OPERATION,
    RANGED,
    RATE,
    REGISTER,
    RELATIVE,
    SHARED_SUM,
    SHIFT,
    SOURCE_NODE,
    DependencyGraph,
    Packed,
)
from kermack.simulation.ssa.sparse.trees import index_set, sum_tree

#: A register that more nodes read than this is taken to be common to all places.
_MOST_LOCAL_READERS = 32


class Node(NamedTuple):
    depth: int
    bounded: bool
    #: The instructions and the ending.
    words: list[int]
    #: The registers whose changes it follows; None if it is worked out on demand.
    follows: list[int] | None


def shared(records: Iterable[tuple[int, ...]]) -> tuple[Packed, Integers]:
    """Where each record begins in an array that holds every different one once; and that array."""
    places, starts, words = dict[tuple[int, ...], int](), [], list[int]()
    for record in records:
        if record not in places:
            places[record] = len(words)
            words += record
        starts.append(places[record])
    return np.array(starts, dtype=np.uint32), np.array(words, dtype=np.int64)


def _code(nodes: Sequence[Node], spares: range) -> tuple[Packed, Integers]:
    read = np.array([word >> SHIFT for node in nodes for word in node.words[:-1]])
    common = {*np.flatnonzero(np.bincount(read) > _MOST_LOCAL_READERS).tolist(), *spares}

    def record(number: int, node: Node) -> tuple[int, ...]:
        words = (
            word
            if word >> SHIFT in common and word & OPERATION < REGISTER
            else word - (number << SHIFT) | RELATIVE
            for word in node.words
        )
        return node.depth << 1 | BOUNDED * node.bounded, *words

    return shared(map(record, range(len(nodes)), nodes))


class Packing:
    """Nodes are numbered shape by shape, so that from place to place they move in step with what they
    read."""

    def __init__(
        self, nodes: Sequence[Node], roots: Sequence[int], registers: list[float], time: int, spares: range
    ) -> None:
        if max(len(registers), len(nodes)) > NUMBERS:
            raise KermackError("the model is too large for method 'ssa'. Use method 'tau' or 'ode'.")
        shapes = defaultdict(list)
        for k, node in enumerate(nodes):
            shapes[tuple(word & (OPERATION | RANGED) for word in node.words)].append(k)
        order = [k for alike in shapes.values() for k in alike]
        nodes, users, shared_sums = [nodes[k] for k in order], defaultdict(list), []
        self._roots, self._registers = np.argsort(order).astype(np.uint32)[list(roots)], np.array(registers)
        for number, node in enumerate(nodes):
            ending, target = node.words[-1] & OPERATION, node.words[-1] >> SHIFT
            for register in node.follows or ():
                users[register].append(number - register)
            if ending == SHARED_SUM:
                shared_sums.append((target, number))
            if ending == SHARED_SUM or (ending < RATE and (node.bounded or node.follows is None)):
                self._registers[target + SOURCE_NODE] = number
        #: Whether a node follows the time.
        self.timed, self._time = time in users, time
        #: The register and the node of each shared sum; the nodes that are kept up to date, and how many are
        #: bounded.
        self.shared_sums = np.array(shared_sums, dtype=np.int64).reshape(-1, 2)
        self.followers = np.flatnonzero([node.follows is not None for node in nodes]).astype(np.uint32)
        self.bounded = sum(node.bounded and node.follows is not None for node in nodes)
        self._pieces, code = _code(nodes, spares)
        self._user_starts, lists = shared((len(users[r]), *users[r]) for r in range(len(registers)))
        self._code, self._users = code.astype(np.uint32), lists.astype(np.uint32)
        # A list has one place to spare.
        self._lists = np.append(0, (np.bincount([x.depth for x in nodes]) + 1).cumsum()).astype(np.uint32)

    def graph(self, flows: int) -> DependencyGraph:
        """Each thread needs its own."""
        registers, roots = work_array(len(self._registers), 1).ravel(), len(self._roots)
        registers[:] = self._registers
        return DependencyGraph(
            nodes=2 * self._pieces,
            code=self._code,
            registers=registers,
            time=self._time,
            user_starts=self._user_starts,
            users=self._users,
            lists=self._lists,
            ends=np.pad(self._lists, (0, 16)),
            waiting=np.zeros(self._lists[-1], np.uint32),
            roots=self._roots,
            ranges=np.full((roots, 2), np.inf),
            sums=sum_tree(flows),
            unchecked=index_set(roots),
            conditions=index_set(roots),
            counts=np.zeros(16, dtype=np.int64),
        )
