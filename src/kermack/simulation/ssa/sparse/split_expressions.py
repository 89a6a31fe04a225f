"""Formulas cut into the nodes of a dependency graph. `dependency_graph.py` says how those are used."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kermack.model.expressions.expression import TIME, Expr, fold, symbol, walk
from kermack.native.interpreter.functions import CODES
from kermack.native.interpreter.tape import ADD, IF, MUL
from kermack.native.llvm.emit import constants_of
from kermack.simulation.ssa.sparse import dependency_graph
from kermack.simulation.ssa.sparse.bytecode import Node, Packing
from kermack.simulation.ssa.sparse.dependency_graph import KEEP, LOAD, OPERATION, RANGED, SHIFT

#: A node is closed at about this many instructions, and a long sum is added up this many terms at a time.
_LONGEST, _TERMS_AT_ONCE = 40, 16
#: More registers for values set aside than the longest node can need.
_SPARES = 128


class _Part(NamedTuple):
    words: list[int]
    bounded: bool = False
    #: How many spare registers it needs.
    spares: int = 0
    #: Its length, in which an exact part of a bounded one counts as 1. So the bounded nodes, whose number
    #: steers the ranges, are the same whatever else shares their exact parts.
    weight: int = 1


class SplitExpressions:
    """The `roots` are given with their endings, those on demand last. The `kept` formulas, which may not use
    t, get registers that always hold their exact values."""

    def __init__(
        self,
        states: Sequence[str],
        roots: Sequence[tuple[int, Expr]],
        kept: Sequence[Expr],
        ranged: Mapping[Expr, Expr],
    ) -> None:
        """`ranged` gives the symbols that are known by a range: the count or the shared sum that each stands
        for, inner ones first."""
        watched = [x for kind, x in roots if kind != dependency_graph.ON_DEMAND]
        on_demand = [x for _, x in roots[len(watched) :]]
        everything = [*ranged.values(), *watched, *kept, *on_demand]
        #: The parts that hold still. Their registers follow those of the states.
        self.constants = constants_of(everything, {*states, "t", *(x.name for x in ranged)})
        inputs = [*map(symbol, states), *self.constants]
        self._parts = {node: _Part([k << SHIFT | LOAD]) for k, node in enumerate(inputs)}
        self._uses = Counter([*everything, *(x for node in walk(everything, self._parts) for x in node.args)])
        self._registers, self._nodes = [0.0] * len(inputs), list[Node]()
        self._on_demand = False
        self.time = self.register()
        self._parts[TIME] = _Part([self.time << SHIFT | RANGED | LOAD], bounded=True)
        #: The depth of each register that changes.
        self._depths = dict.fromkeys([*range(len(states)), self.time], -1)
        self._spares = range(self.time + 1, self.time + 1 + _SPARES)
        self._registers += [0.0] * _SPARES

        for name, formula in ranged.items():
            if formula.args:
                self._parts[name] = self._stored(self._part(formula), dependency_graph.SHARED_SUM)
            else:
                self._parts[name] = _Part([self._parts[formula].words[0] | RANGED], bounded=True)
        self._roots = [self._node(self._part(x), roots[k][0], k) for k, x in enumerate(watched)]
        self.kept = [self._stored(self._part(x)).words[0] >> SHIFT for x in kept]
        self._on_demand = True
        self._roots += [self._node(self._part(x), dependency_graph.ON_DEMAND, 0) for x in on_demand]

    def packed(self, factors: Sequence[int]) -> Packing:
        return Packing(self._nodes, self._roots, factors, self._registers, self.time, self._spares)

    def register(self, value: float = 0.0) -> int:
        self._registers.append(value)
        return len(self._registers) - 1

    def _node(self, part: _Part, ending: int, target: int) -> int:
        moving = {
            (word >> SHIFT, bool(word & RANGED)) for word in part.words if word >> SHIFT in self._depths
        }
        depth = 1 + max((self._depths[register] for register, _ in moving), default=-1)
        if ending <= dependency_graph.SHARED_SUM:
            self._depths[target] = depth
        words = [target << SHIFT | ending, *part.words]
        self._nodes.append(Node(depth, part.bounded, words, sorted(moving), not self._on_demand))
        return len(self._nodes) - 1

    def _stored(self, part: _Part, ending: int = dependency_graph.REGISTER) -> _Part:
        """A part that reads the value of this one from a register."""
        if len(part.words) == 1 and ending != dependency_graph.SHARED_SUM:
            return part
        register = self.register()
        self._node(part, ending, register)
        ranged = part.bounded or self._on_demand or ending == dependency_graph.SHARED_SUM
        return _Part([register << SHIFT | RANGED * ranged | LOAD], ranged)

    def _spare(self, number: int, op: int) -> int:
        return self._spares[number] << SHIFT | RANGED | op

    def _joined(self, op: int, parts: Sequence[_Part]) -> _Part:
        bounded = any(part.bounded for part in parts)
        weight = (len(parts) == 1) + sum(part.weight if part.bounded == bounded else 1 for part in parts)
        words, spares = parts[0].words, parts[0].spares
        if len(parts) == 1:
            return _Part([*words, self._spare(0, op)], bounded, spares, weight)
        if op == IF:
            _, yes, no = parts
            k = max(spares, yes.spares)
            words = [
                *no.words,
                self._spare(k + 1, KEEP),
                *yes.words,
                self._spare(k, KEEP),
                *words,
                self._spare(k, IF),
            ]
            return _Part(words, bounded, max(no.spares, k + 2), weight)
        for part in parts[1:]:
            if len(part.words) == 1:
                words = [*words, part.words[0] & ~OPERATION | op]
            elif len(words) == 1 and op in (ADD, MUL):
                words, spares = [*part.words, words[0] & ~OPERATION | op], part.spares
            else:
                words = [*part.words, self._spare(spares, KEEP), *words, self._spare(spares, op)]
                spares = max(part.spares, spares + 1)
        return _Part(words, bounded, spares, weight)

    def _part(self, root: Expr) -> _Part:
        def visit(node: Expr, parts: list[_Part]) -> _Part:
            if not parts:
                return _Part([self.register(node.value) << SHIFT | LOAD])
            while len(parts) > _TERMS_AT_ONCE:
                blocks = (parts[k : k + _TERMS_AT_ONCE] for k in range(0, len(parts), _TERMS_AT_ONCE))
                parts = [self._stored(self._joined(ADD, x)) if len(x) > 1 else x[0] for x in blocks]
            part = self._joined(CODES[node.op], parts)
            # To read a single product from a register would cost as much as to work it out again.
            reused = self._uses[node] > 1 and not (node.op == "mul" and len(part.words) == 2)
            return self._stored(part) if reused or part.weight > _LONGEST else part

        return fold([root], visit, self._parts)[0]
