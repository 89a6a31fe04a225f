"""All that the driver of large models needs to know of a model's form."""

import numpy as np

from kermack.model.expressions.expression import Expr, symbol
from kermack.model.transforms.stays import stays_of
from kermack.native.kernels import rejection_sampling as loop
from kermack.native.kernels.sum_tree import BRANCHES, levels_for
from kermack.native.llvm.compiler import work_array
from kermack.simulation.events.schedule import layout_of
from kermack.simulation.ssa.sparse.bytecode import shared
from kermack.simulation.ssa.sparse.count_ranges import Counts
from kermack.simulation.ssa.sparse.dependency_graph import (
    CONDITION,
    HAZARD,
    HELD_BACK,
    MULTIPLES,
    OF_RANGE,
    OF_VALUE,
    ON_DEMAND,
    DependencyGraph,
)
from kermack.simulation.ssa.sparse.driver import Candidates
from kermack.simulation.ssa.sparse.prepared_formulas import Totals, factored, guarded_rates, with_ranges
from kermack.simulation.ssa.sparse.split_expressions import SplitExpressions
from kermack.simulation.system import System

#: The kernel leaves a flow that changes more registers than this to the driver.
_MOST_CHANGES = 8


class Program:
    """`tracked` are the positions of the infectious and of the infected."""

    def __init__(
        self, system: System, stop: Expr, tracked: tuple[tuple[int, ...], ...], paired: bool
    ) -> None:
        (rates, held), layout, totals = guarded_rates(system), layout_of(system), Totals(system)
        self.first_condition = len(rates) + len(held)
        self.first_value = self.first_condition + len(layout.conditions)
        # What is asked for comes after the model's own formulas, so that it has no effect on the paths.
        watched, factors = totals.within([*rates, *held.values(), *layout.conditions]), []
        for j, changes in enumerate(system.changes):
            sources = [symbol(system.states[i]) for i, change in changes.items() if change < 0]
            count, watched[j] = factored(watched[j], totals.counts, sources)
            factors.append(totals.counts.get(count))
        # Ranges depend on all of a model, so with them scenarios would part before they differ.
        watched, ranged = (watched, {}) if paired else with_ranges(watched, totals.counts)
        stop, thresholds = totals.with_thresholds(stop)
        self.infectious, self.infected = map(totals.add, tracked)
        kinds = [HAZARD] * len(rates) + [HELD_BACK] * len(held) + [CONDITION] * len(layout.conditions)
        roots = [*zip(kinds, watched, strict=True), *((ON_DEMAND, x) for x in layout.values)]
        split = SplitExpressions(totals.names, roots, [stop, *thresholds.values()], ranged)
        self.one, idle = split.register(1.0), [split.register() for _ in range(_MOST_CHANGES)]
        counts = [self.one if register is None else register for register in factors]
        self.packing, self.constants, self.stop = split.packed(counts), split.constants, split.kept[0]
        self.thresholds = np.array([*zip(thresholds, split.kept[1:], strict=True)], np.int64).reshape(-1, 2)
        followed, self.paired = self.packing.followed[: len(totals.names)], paired
        self.counts = Counts(
            ranged=np.flatnonzero(followed[:, OF_RANGE] | followed[:, MULTIPLES]).astype(np.uint32),
            latitude=float(not paired),
            first_total=len(system.states),
            last_total=len(totals.names),
            starts=np.cumsum([0, *map(len, totals.holders)]),
            totals=np.array([x for holders in totals.holders for x in holders], dtype=np.int64),
        )
        self.guarded = np.array(list(held), dtype=np.int64)
        self.starts, entries = shared(
            (len(changes), *(x for state, change in changes.items() for x in (state - j, change)))
            for j, changes in enumerate(totals.changes)
        )
        self.entries = entries.astype(np.int32)
        stays = (system.positions[name] for name in stays_of(system.structure, fixed=True))
        special = {*np.flatnonzero(followed[:, OF_VALUE]).tolist(), *stays} - thresholds.keys()
        self.moves = self._moves(totals.changes, counts, special, idle)

    def _moves(
        self, flows: list[dict[int, int]], counts: list[int], special: set[int], idle: list[int]
    ) -> np.ndarray:
        """The flows for the kernel. One that needs the driver takes the constant 1 out of its range."""
        plain = [
            [*changes.items()]
            if len(changes) <= len(idle) and special.isdisjoint(changes)
            else [(self.one, 1)]
            for changes in flows
        ]
        most, padding = max(map(len, plain)), [(register, 0) for register in idle]
        rows = [
            [
                loop.CELL * count,
                *(x for r, change in pairs + padding[len(pairs) : most] for x in (loop.CELL * r, change)),
            ]
            for count, pairs in zip(counts, plain, strict=True)
        ]
        moves = np.zeros((BRANCHES ** levels_for(len(flows)), 1 + 2 * most), dtype=np.int64)
        moves[: len(rows)] = rows
        moves.view(float)[: len(rows), 2::2] = moves[: len(rows), 2::2].astype(float)
        return moves

    def graph(self) -> DependencyGraph:
        graph = self.packing.graph()
        graph.widths[self.counts.ranged], graph.cells[loop.CELL * self.one + loop.HIGH] = 0.0, 1.0
        return graph

    def candidates(self, graph: DependencyGraph) -> Candidates:
        work, flows = work_array(loop.SIZE, 1).ravel(), len(graph.factors)
        words = work.view(np.int64)
        words[loop.CELLS :] = [x.ctypes.data for x in (graph.cells, graph.running, graph.ranges, self.moves)]
        if self.paired:
            return Candidates(0, 0, work, words)
        kernel = loop.candidate_kernel(levels_for(flows), self.moves.shape[1] // 2)
        return Candidates(loop.pool_kernel().address, kernel.address, work, words)
