"""Packs the nodes of a dependency graph into arrays. Nodes that differ only in their place share code."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kermack.arrays import Integers
from kermack.errors import KermackError
from kermack.native.kernels.rejection_sampling import CELL, LOW, VALUE
from kermack.native.kernels.sum_tree import (
    RUNNING_SUMS,
    SUMS,
    TREE_WORDS,
    empty_tree,
    leaf_kernel,
    levels_for,
)
from kermack.native.llvm.compiler import Kernel, work_array
from kermack.simulation.ssa.sparse.dependency_graph import (
    BOUNDED,
    CELLS_ADDRESS,
    CODE_ADDRESS,
    DEPTH,
    END,
    HAZARD,
    LISTS,
    MOMENT,
    MULTIPLES,
    NUMBERS,
    OF_RANGE,
    OF_VALUE,
    OPERATION,
    RANGED,
    RELATIVE,
    SHARED_SUM,
    SHIFT,
    DependencyGraph,
    Packed,
)
from kermack.simulation.ssa.sparse.shape_kernel import commonest, shape_kernel
from kermack.simulation.ssa.sparse.trees import index_set


class Node(NamedTuple):
    depth: int
    bounded: bool
    #: The ending and the instructions.
    words: list[int]
    #: The registers that it reads and that change, and whether it reads each by its range.
    reads: list[tuple[int, bool]]
    #: Whether it is kept up to date, and not worked out only on demand.
    follows: bool


def shared(records: Iterable[tuple[int, ...]]) -> tuple[Packed, Integers]:
    """Where each record begins in an array that holds every different one once; and that array."""
    places, starts, words = dict[tuple[int, ...], int](), [], list[int]()
    for record in records:
        if record not in places:
            places[record] = len(words)
            words += record
        starts.append(places[record])
    return np.array(starts, dtype=np.uint32), np.array(words, dtype=np.int64)


def _code(groups: Sequence[Sequence[Node]], spares: range) -> tuple[Packed, Integers, Kernel]:
    """The nodes of a group differ only in their registers. Each word of the group is counted from the node's
    own number if that makes fewer different ones."""
    tables, shapes, first = [], [], 0
    for nodes in groups:
        words = np.array([node.words for node in nodes], dtype=np.int64)
        relative = words - (np.arange(first, first + len(nodes))[:, None] << SHIFT) | RELATIVE
        kinds = (np.count_nonzero(np.diff(np.sort(x, axis=0), axis=0), axis=0) for x in (relative, words))
        tables.append(np.where(np.less(*kinds), relative, words))
        marks = zip(nodes[0].words[1:], tables[-1][0, 1:].tolist(), strict=True)
        shapes.append(tuple(_form(word, spares) | packed & RELATIVE for word, packed in marks))
        first += len(nodes)
    compiled = commonest(shapes, list(map(len, groups)))
    numbers = {shape: k + 1 for k, shape in enumerate(compiled)}
    records = (
        (node.depth << DEPTH | 2 * number | BOUNDED * node.bounded, *words, END)
        for nodes, table, number in zip(groups, tables, (numbers.get(x, 0) for x in shapes), strict=True)
        for node, words in zip(nodes, table.tolist(), strict=True)
    )
    return *shared(records), shape_kernel(compiled)


def _form(word: int, spares: range) -> int:
    """An instruction without its register, unless that is a spare."""
    return word if word >> SHIFT in spares else word & (OPERATION | RANGED)


class Packing:
    """Nodes are numbered shape by shape, so that from place to place they move in step with what they
    read."""

    def __init__(
        self,
        nodes: Sequence[Node],
        roots: Sequence[int],
        factors: Sequence[int],
        registers: list[float],
        time: int,
        spares: range,
    ) -> None:
        if max(len(registers), len(nodes)) > NUMBERS // 2:
            raise KermackError("the model is too large for method 'ssa'. Use method 'tau' or 'ode'.")
        shapes = defaultdict(list)
        for k, node in enumerate(nodes):
            shapes[node.words[0] & OPERATION, *(_form(word, spares) for word in node.words[1:])].append(k)
        order = [k for alike in shapes.values() for k in alike]
        self._pieces, code, self._kernel = _code([[nodes[k] for k in x] for x in shapes.values()], spares)
        nodes, users, shared_sums = [nodes[k] for k in order], defaultdict(list), []
        self._roots, self._factors = (
            np.argsort(order).astype(np.uint32)[list(roots)],
            np.array(factors, np.uint32),
        )
        self._cells, sources = np.full((len(registers), CELL), np.inf), dict[int, int]()
        self._cells[:, VALUE], self._cells[:, LOW] = registers, -np.inf
        for number, node in enumerate(nodes):
            ending, target = node.words[0] & OPERATION, node.words[0] >> SHIFT
            for register, ranged in node.reads if node.follows else ():
                users[LISTS * register + (OF_RANGE if ranged else OF_VALUE)].append(number - register)
            if ending == SHARED_SUM:
                shared_sums.append(target)
            if ending == SHARED_SUM or (ending < HAZARD and (node.bounded or not node.follows)):
                sources[target] = number
        for flow, register in enumerate(factors):
            users[LISTS * register + MULTIPLES].append(flow - register)
        self._sources = np.zeros(len(registers), np.uint32)
        self._sources[list(sources)], self._cells[list(sources), MOMENT] = list(sources.values()), -1.0
        #: For each register, which of its lists are not empty.
        self.followed = np.zeros((len(registers), LISTS), bool)
        self.followed.ravel()[list(users)] = True
        self._time, self.timed = time, bool(self.followed[time, OF_RANGE])
        #: The registers of the shared sums; the nodes that are kept up to date, and how many are bounded.
        self.shared_sums = np.array(shared_sums, dtype=np.int64)
        self.followers = np.flatnonzero([node.follows for node in nodes]).astype(np.uint32)
        self.bounded = sum(node.bounded and node.follows for node in nodes)
        needs = [[r - k for r, _ in node.reads if r in sources] for k, node in enumerate(nodes)]
        starts, lists = shared((len(x), *x) for x in ((), *users.values(), *needs))
        self._user_starts, self._needs = np.zeros(self.followed.size, np.uint32), starts[1 + len(users) :]
        self._user_starts[list(users)] = starts[1 : 1 + len(users)]
        self._code, self._users = code.astype(np.uint32), lists.astype(np.uint32)
        # A list has one place to spare.
        self._lists = np.append(0, (np.bincount([x.depth for x in nodes]) + 1).cumsum()).astype(np.uint32)
        self._deepest_stack = len(self._lists) * (1 + max(map(len, needs)))

    def graph(self) -> DependencyGraph:
        """Each thread needs its own."""
        cells, roots = work_array(*self._cells.shape), len(self._roots)
        cells[:] = self._cells
        sums, running = empty_tree(len(self._factors)), empty_tree(len(self._factors))
        results, tree = work_array(CODE_ADDRESS + 1, 1).ravel(), work_array(TREE_WORDS, 1).ravel()
        tree.view(np.int64)[[SUMS, RUNNING_SUMS]] = sums.ctypes.data, running.ctypes.data
        results.view(np.int64)[[CELLS_ADDRESS, CODE_ADDRESS]] = cells.ctypes.data, self._code.ctypes.data
        return DependencyGraph(
            nodes=2 * self._pieces,
            code=self._code,
            kernel=self._kernel.address,
            results=results,
            cells=cells.ravel(),
            time=self._time,
            sources=self._sources,
            widths=np.full(len(cells), -1.0),
            user_starts=self._user_starts,
            needs=self._needs,
            users=self._users,
            lists=self._lists,
            ends=np.pad(self._lists, (0, 16)),
            waiting=np.zeros(self._lists[-1], np.uint32),
            stack=np.zeros(self._deepest_stack + 16, np.uint32),
            roots=self._roots,
            ranges=np.zeros((max(roots, len(sums) // 2), 2)),
            factors=self._factors,
            sums=sums,
            running=running,
            set_leaf=leaf_kernel(levels_for(len(self._factors))).address,
            tree=tree,
            unchecked=index_set(roots),
            conditions=index_set(roots),
            counts=np.zeros(16, dtype=np.int64),
        )
