"""Large sets of formulas as loops over tables of rows.

Straight-line code takes LLVM too long, and runs slowly once it outgrows the caches. Here formulas are cut
into small pieces. Code is written once for each shape of piece, and a table gives the rows that each piece
reads and writes. Every sum and product keeps its order, so values are those of straight-line code.
"""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence

from kermack.model.expressions.expression import Expr, apply, symbol, walk
from kermack.native.llvm.builder import Builder, Row, Rows, Value
from kermack.native.llvm.emit import MAY_BE_INFINITE, emit

#: Formulas of more instructions than this are run from tables.
LARGEST_STRAIGHT = 2500
_MOST_LEAVES, _MOST_SHAPES, _TERMS_AT_ONCE = 6, 100, 4
# The shapes of a single row: one that is finite, and one that may be infinite or NaN.
_FINITE, _RISKY = 0, 1
#: A shape, the rows at its leaves, and how many rounds of pieces must run before it.
_Piece = tuple[int, tuple[int, ...], int]


def is_large(formulas: Sequence[Expr], more: int = 0) -> bool:
    """Whether the formulas, with `more` instructions, should be run from tables. Answers early."""
    size, seen, waiting = more + len(formulas) // 2, set(), list(formulas)
    while waiting and size <= LARGEST_STRAIGHT:
        node = waiting.pop()
        if node.args and node not in seen:
            seen.add(node)
            size += max(1, len(node.args) - 1)
            waiting += node.args
    return size > LARGEST_STRAIGHT


class Tabled:
    """Formulas in the `moving` symbols. The caller supplies the `constants`, which here include numbers."""

    def __init__(self, formulas: Sequence[Expr], moving: Sequence[Expr]) -> None:
        self.formulas = formulas
        changing, self._nodes = set(moving), []
        for node in walk(formulas):
            if not changing.isdisjoint(node.args):
                changing.add(node)
                self._nodes.append(node)
        self._uses = Counter(itertools.chain(formulas, *(node.args for node in self._nodes)))
        self.constants = [part for part in self._uses if part not in changing]
        #: Roughly how many instructions one evaluation takes.
        self.size = self._uses.total()

    def write(
        self,
        b: Builder,
        inputs: Mapping[Expr, int],
        rows: Rows,
        results: int | Row,
        risky: Collection[Expr] = (),
    ) -> None:
        """Store the values from the row `results` on. Intermediate values take further `rows`."""
        for most_leaves in (_MOST_LEAVES, 1):  # formulas with no pattern are cut into single operations
            plan = _Plan(inputs, rows.count, most_leaves)
            plan.pieces |= {node: (_RISKY, (inputs[node],), 0) for node in risky if node in inputs}
            places = plan.cut(self._nodes, self._uses, self.formulas)
            if len({shape for _, shape in plan.groups}) <= _MOST_SHAPES:
                break
        rows.take(plan.free - rows.count)
        plan.write(b)
        table = b.table(places)
        with b.loop(len(places)) as loop:
            b.store(b.shifted(results, loop.row), b.load(b.record(table, loop.row)[0]))


class _Plan:
    def __init__(self, inputs: Mapping[Expr, int], free: int, most_leaves: int) -> None:
        self.free, self.most_leaves = free, most_leaves
        self.pieces: dict[Expr, _Piece] = {node: (_FINITE, (row,), 0) for node, row in inputs.items()}
        #: Each shape is an operation, a small whole exponent or None, and the shapes of its arguments.
        self.shapes: list[tuple[str, Expr | None, tuple[int, ...]]] = [("", None, ())] * 2
        self.numbers: dict[tuple[str, Expr | None, tuple[int, ...]], int] = {}
        self.risky = [False, True]
        #: By round and shape, the records of the pieces: the row to write, then those to read.
        self.groups: dict[tuple[int, int], list[int]] = defaultdict(list)

    def joined(self, op: str, parts: Sequence[_Piece], exponent: Expr | None = None) -> _Piece:
        if len(parts) == 2:
            (first, leaves, one), (second, more, other) = parts
            shapes, leaves, rounds = (first, second), leaves + more, one if one > other else other
        else:
            shapes, each, ready = zip(*parts, strict=True)
            leaves, rounds = sum(each, ()), max(ready)
        key = op, exponent, shapes
        shape = self.numbers.get(key)
        if shape is None:
            shape = self.numbers[key] = len(self.shapes)
            self.shapes.append(key)
            self.risky.append(op in MAY_BE_INFINITE or any(self.risky[x] for x in shapes))
        return shape, leaves, rounds

    def stored(self, piece: _Piece, row: int = -1) -> _Piece:
        shape, leaves, rounds = piece
        if shape <= _RISKY:
            return piece
        if row < 0:
            row, self.free = self.free, self.free + 1
        records = self.groups[rounds, shape]
        records.append(row)
        records += leaves
        return int(self.risky[shape]), (row,), rounds + 1

    def summed(self, terms: list[_Piece]) -> _Piece:
        """A long sum gathers in one row, a few terms in each round, so that many sums advance together."""
        total, row, k = self.stored(terms[0]), self.free, 1
        self.free += 1
        shapes = [term[0] for term in terms]
        while k < len(terms):
            alike = self.most_leaves > 1 and shapes[k : k + _TERMS_AT_ONCE].count(shapes[k]) == _TERMS_AT_ONCE
            end = k + (_TERMS_AT_ONCE if alike else 1)
            total, k = self.stored(self.joined("add", [total, *terms[k:end]]), row), end
        return total

    def cut(self, nodes: Sequence[Expr], uses: Mapping[Expr, int], roots: Sequence[Expr]) -> list[int]:
        """Plan the nodes, given in order, and return the row of each root."""
        pieces, most = self.pieces, self.most_leaves
        piece_of = pieces.__getitem__
        for node in nodes:
            op, args = node.op, node.args
            if op == "pow" and args[1].value in (2, 3, 4):
                piece = self.joined(op, [pieces[args[0]]], args[1])
            elif op == "add" and len(args) > 2:
                piece = self.summed([*map(piece_of, args)])
            else:
                piece = self.joined(op, [*map(piece_of, args)])
            # A change of sign is free within a sum. Other chains of one argument would make shapes deep.
            inner = pieces[args[0]][0] > _RISKY
            free = op == "neg" and not inner
            kept = uses[node] > 1 or len(piece[1]) >= most or (len(args) == 1 and inner and op != "neg")
            pieces[node] = self.stored(piece) if kept and not free else piece
        return [self.stored(pieces[root])[1][0] for root in roots]

    def template(self, shape: int, leaves: list[tuple[Expr, int]]) -> Expr:
        """A formula of this shape. Its symbols, each with its own shape, are added to `leaves`."""
        op, exponent, parts = self.shapes[shape]
        if not op:
            leaves.append((symbol(f"#{len(leaves)}"), shape))
            return leaves[-1][0]
        return apply(op, *(self.template(part, leaves) for part in parts), *filter(None, [exponent]))

    def write(self, b: Builder) -> None:
        templates: dict[int, tuple[int, Expr, list[tuple[Expr, int]]]] = {}
        records: dict[int, list[int]] = defaultdict(list)
        runs: list[list[int]] = []  # the case, its first record, and how many follow
        for (_, shape), entries in sorted(self.groups.items()):
            if shape not in templates:
                leaves: list[tuple[Expr, int]] = []
                templates[shape] = len(templates), self.template(shape, leaves), leaves
            case, _, leaves = templates[shape]
            if not runs or runs[-1][0] != case:
                runs.append([case, len(records[shape]) // (len(leaves) + 1), 0])
            runs[-1][2] += len(entries) // (len(leaves) + 1)
            records[shape] += entries
        if not runs:
            return
        schedule = b.table(runs)
        with b.loop(len(runs)) as outer:
            chosen, first, count = b.record(schedule, outer.row, 3)
            for _, (shape, (_, formula, leaves)) in zip(
                b.cases(chosen, len(templates)), templates.items(), strict=True
            ):
                table = b.table(records[shape])
                with b.loop(count.counter) as loop:
                    target, *sources = b.record(table, b.shifted(first, loop.row), len(leaves) + 1)
                    inputs: dict[Expr, Callable[[], Value]] = {
                        leaf: functools.partial(b.load, row)
                        for (leaf, _), row in zip(leaves, sources, strict=True)
                    }
                    risky = [leaf for leaf, kind in leaves if kind == _RISKY]
                    b.store(target, emit(b, [formula], inputs, risky)[0])
