"""How far an event reaches in a model's formulas, which decides how `ssa` goes about it."""

import heapq
import math
from collections import defaultdict
from collections.abc import Collection, Sequence

from kermack.model.expressions.expression import Expr, symbol, walk
from kermack.model.expressions.properties import depends_on
from kermack.native.llvm.emit import size_of
from kermack.simulation.system import System

_WIDEST_REACH = 32
#: In instructions of a kernel that works out every rate: what an event costs in a graph before it has
#: touched anything, and what each instruction that it touches costs. Lanes are about four times quicker for
#: many runs than for one, and their figures lie half way, so the choice loses at most about half the speed.
_IN_LANES, _ONE_AT_A_TIME, _PAIRED = (500, 65), (140, 5), (220, 11)
#: Beside many runs in lanes: what an event costs in a graph when counts are large; and for each unit of
#: scarcity, what it costs more before it has touched anything, and for each instruction that it touches.
_AMONG_MANY, _AMONG_FEW = 350, (5000, 480)
#: Thinning makes a kernel this much dearer.
_THINNING = 3
#: The largest kernel that is worth compiling for lanes.
_LARGEST_KERNEL = 4000
#: The cost of what lies behind a shared sum, as a share of what it would cost at every event.
_BEHIND_SHARED_SUM = 0.05
#: Steps of the golden ratio spread a sample evenly, whatever the pattern of the flows.
_SAMPLE, _GOLDEN = 34, (5**0.5 - 1) / 2


def shared_sums_of(roots: Sequence[Expr], compartments: Collection[str]) -> set[Expr]:
    """The parts that follow the counts and on which many roots depend, taken as near to the roots as can
    be."""
    follows, shared_sums = depends_on(roots, compartments), set()
    reach: dict[Expr, set[Expr]] = defaultdict(set)
    for root in roots:
        reach[root].add(root)
    for node in reversed(follows):
        reached = reach.pop(node, set())
        if len(reached) > _WIDEST_REACH:
            shared_sums.add(node)
            reached = {node}
        for arg in node.args:
            if follows[arg] and len(reach[arg]) <= _WIDEST_REACH:
                reach[arg] |= reached
    return shared_sums


def _touched(system: System, shared_sums: Collection[Expr]) -> float:
    """Roughly how many instructions an event redoes, on average over a sample of the flows."""
    nodes = walk(system.rates)
    users: dict[Expr, list[int]] = defaultdict(list)
    for k, node in enumerate(nodes):
        for arg in node.args:
            users[arg].append(k)
    flows = system.changes[: len(system.structure.flows)] or system.changes
    sample, cost = [flows[int(k * _GOLDEN % 1 * len(flows))] for k in range(_SAMPLE)], 0.0
    for changes in sample:
        # A sum passes on the change of its terms, which may cancel. Other changes are unknown.
        moved = {symbol(system.states[i]): float(change) for i, change in changes.items()}
        share = {node: _BEHIND_SHARED_SUM if node in shared_sums else 1.0 for node in moved}
        seen = {k for node in moved for k in users[node]}
        waiting = sorted(seen)
        while waiting:
            node = nodes[heapq.heappop(waiting)]
            args = [arg for arg in node.args if arg in moved]
            chance = max(share[arg] for arg in args)
            cost += chance * min(len(node.args), 8 * math.log(len(node.args) + 1, 8))
            change = sum(moved[arg] for arg in args) if node.op == "add" else math.nan
            if change != 0:
                moved[node], share[node] = (
                    change,
                    chance * (_BEHIND_SHARED_SUM if node in shared_sums else 1.0),
                )
                for k in set(users[node]) - seen:
                    seen.add(k)
                    heapq.heappush(waiting, k)
    return cost / len(sample)


def _kernel_size(system: System) -> int:
    return size_of(system.rates) + 3 * (len(system.structure.compartments) + len(system.flows))


def suits_sparse(system: System, *, in_lanes: bool = True, paired: bool = False) -> bool:
    """Whether a graph is quicker than a kernel even when counts are small. The kernel may take runs
    `in_lanes`.

    The model's form alone decides, so a seed gives the same paths whatever else is asked for.
    """

    def decide() -> bool:
        overhead, interpreted = _IN_LANES if in_lanes else _PAIRED if paired else _ONE_AT_A_TIME
        compartments = system.structure.compartments
        size = _kernel_size(system) * (_THINNING if system.uses_time else 1)
        if not system.flows or size <= overhead:
            return False
        if size > _LARGEST_KERNEL and not paired:
            return True
        shared_sums = set() if paired else shared_sums_of(system.rates, compartments)
        return overhead + interpreted * _touched(system, shared_sums) < size

    return system.structure.derived(("suits sparse", in_lanes, paired), decide)


def scarcity_limit(system: System) -> float:
    """A run in lanes is quicker in a graph while its *scarcity* is below this, which may be 0.

    That is the mean over its events of 1 / (1 + n), for the smallest count n that each changes. A large count
    stays within its range for many events.
    """

    def decide() -> float:
        if (saved := _kernel_size(system) - _AMONG_MANY) <= 0:
            return 0.0
        touched = _touched(system, shared_sums_of(system.rates, system.structure.compartments))
        return saved / (_AMONG_FEW[0] + _AMONG_FEW[1] * touched)

    return system.structure.derived(("scarcity limit",), decide)
