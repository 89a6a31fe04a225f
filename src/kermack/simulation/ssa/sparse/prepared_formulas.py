"""The formulas of a model, rewritten so that an event reaches little and ranges stay tight."""

import functools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence

from kermack.model.expressions.expression import ONE, ZERO, Expr, apply, fold, number, rebuild, symbol, walk
from kermack.model.expressions.operations import COMPARISONS
from kermack.model.expressions.properties import depends_on
from kermack.simulation.ssa.choose_strategy import shared_sums_of
from kermack.simulation.system import System

#: A total of more counts than this is long. An event changes no more totals than that.
_LONG_TOTAL, _MOST_TOTALS = 8, 4
#: Of the comparisons in a stop condition, so many get totals of their own.
_MOST_THRESHOLDS = 4
#: A shared sum of more counts than this is too dear to work out on demand.
_LONG_SUM = 32


def guarded_rates(system: System) -> tuple[list[Expr], dict[int, Expr]]:
    """The rates, at 0 where a source is too empty for the event; and for such flows, whether that is so."""
    rates, held = list(system.rates), {}
    for j, sources in enumerate(system.overdrawn_sources):
        if sources and rates[j] is not ZERO:
            lacking = (apply("lt", symbol(system.states[i]), number(-system.changes[j][i])) for i in sources)
            held[j] = apply(
                "and", functools.reduce(functools.partial(apply, "or"), lacking), apply("gt", rates[j], ZERO)
            )
            rates[j] = apply("if", held[j], ZERO, rates[j])
    return rates, held


class Totals:
    """Sums of compartments become counts of their own, which events keep up to date. They are whole numbers,
    so nothing drifts, and a flow within one leaves it as it was."""

    def __init__(self, system: System) -> None:
        #: The states and then the totals; each flow's changes to them; and the totals that hold each state.
        self.names, self.changes = list(system.states), [dict(changes) for changes in system.changes]
        self.holders: list[list[int]] = [[] for _ in system.states]
        #: The symbols of the compartments and the totals, with their positions.
        self.counts = {symbol(name): system.positions[name] for name in system.structure.compartments}
        self._flows: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for j, changes in enumerate(system.changes):
            for state, change in changes.items():
                self._flows[state].append((j, change))
        self._members: dict[Expr, list[int]] = {name: [i] for name, i in self.counts.items()}
        self._named, self._load = dict[Expr, Expr](), Counter[int]()

    def _changes(self, members: Iterable[int]) -> dict[int, int]:
        changes: dict[int, int] = defaultdict(int)
        for state in members:
            for j, change in self._flows[state]:
                changes[j] += change
        return changes

    def add(self, members: Sequence[int]) -> int:
        position = len(self.names)
        self.names.append(f"#total{position}")
        for j, change in self._changes(members).items():
            if change:
                self.changes[j][position] = change
                self._load[j] += 1
        for state in members:
            self.holders[state].append(position)
        return position

    def _is_total(self, node: Expr) -> bool:
        """Its arguments must have been asked about."""
        if found := node.op == "add" and all(arg in self._members for arg in node.args):
            self._members[node] = [state for arg in node.args for state in self._members[arg]]
        return found

    def with_thresholds(self, stop: Expr) -> tuple[Expr, dict[int, Expr]]:
        """The condition, in which each count that is compared with a constant is a total that nothing else
        reads; and the constant of each. Only an event that takes it to or past that is of interest."""
        moves, thresholds, own = depends_on([stop], self.names), dict[int, Expr](), dict[Expr, Expr]()
        for node in moves:
            self._is_total(node)
            for k in range(2) if node.op in COMPARISONS and len(thresholds) < _MOST_THRESHOLDS else ():
                if node.args[k] in self._members and not moves[node.args[1 - k]]:
                    thresholds[self.add(self._members[node.args[k]])] = node.args[1 - k]
                    own[node] = apply(node.op, *node.args[:k], symbol(self.names[-1]), *node.args[k + 1 :])
        return self.within(fold([stop], rebuild, own))[0], thresholds

    def within(self, roots: Sequence[Expr]) -> list[Expr]:
        """The roots with a symbol for each total that is long, or within which some flow moves."""
        members, outermost = self._members, dict.fromkeys(roots)
        for node in walk(roots):
            if not self._is_total(node):
                outermost |= dict.fromkeys(node.args)
        for node in outermost:
            if node.args and node in members and node not in self._named:
                if len(members[node]) > _LONG_TOTAL and any(
                    self._load[j] >= _MOST_TOTALS for j, _ in self._flows[members[node][0]]
                ):
                    continue
                changes = self._changes(members[node])
                if (len(members[node]) > _LONG_TOTAL or 0 in changes.values()) and all(
                    self._load[j] < _MOST_TOTALS for j, change in changes.items() if change
                ):
                    position = self.add(members[node])
                    self._named[node] = name = symbol(self.names[position])
                    self.counts[name] = position
        return fold(roots, rebuild, dict(self._named)) if self._named else list(roots)


def factored(rate: Expr, counts: Collection[Expr], preferred: Collection[Expr]) -> tuple[Expr, Expr]:
    """A count of which the rate is a multiple (or 1), and the hazard that multiplies it."""
    parents: dict[Expr, tuple[Expr, int] | None] = {rate: None}
    factors = [rate]
    for node in factors:
        for k, arg in enumerate(node.args if node.op == "mul" else node.args[: node.op == "div"]):
            if arg not in parents:
                parents[arg] = node, k
                factors.append(arg)
    count = min((x for x in factors if x in counts), key=lambda x: x not in preferred, default=None)
    if count is None:
        return ONE, rate
    hazard, step = ONE, parents[count]
    while step:
        node, k = step
        hazard, step = apply(node.op, *node.args[:k], hazard, *node.args[k + 1 :]), parents[node]
    return count, hazard


def with_ranges(roots: Sequence[Expr], counts: Collection[Expr]) -> tuple[list[Expr], dict[Expr, Expr]]:
    """The roots in terms of symbols that are known by their ranges; and what each of those stands for, inner
    ones first. They are the counts and the shared sums, whose own terms are followed exactly."""
    sizes: dict[Expr, int] = {}
    fold(roots, lambda node, args: min(sum(args), _LONG_SUM + 1) if args else int(node in counts), sizes)
    shared_sums = [x for x in shared_sums_of(roots, [x.name for x in counts]) if sizes[x] > _LONG_SUM]
    long, meanings, names = set(shared_sums), dict[Expr, Expr](), dict[Expr, Expr]()

    def named(meaning: Expr) -> Expr:
        name = symbol(f"#range{len(meanings)}")
        meanings[name] = meaning
        return name

    def exactly(node: Expr, args: list[Expr]) -> Expr:
        if node in long:
            names[node] = named(rebuild(node, args))
        return names.get(node) or rebuild(node, args)

    fold([x for x in sizes if x in long], exactly)
    return fold(roots, lambda x, args: named(x) if x in counts else rebuild(x, args), names), meanings
