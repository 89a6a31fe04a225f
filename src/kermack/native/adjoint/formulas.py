"""The operations that work out formulas, and weighted sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array, Integers
from kermack.model.expressions.expression import ONE, Expr, rebuild, symbol, walk
from kermack.model.expressions.reverse_mode import adjoints
from kermack.native.adjoint.operation import TOTAL, Operation, Writer, write_formulas
from kermack.native.llvm.builder import Row

_TERMS_AT_ONCE = 4


def slot(k: int) -> Expr:
    return symbol(f"#slot{k}")


class Template(NamedTuple):
    formulas: tuple[Expr, ...]
    #: What `slot(0)`, `slot(1)` and so on stand for.
    parts: list[Expr]


def template(formulas: Sequence[Expr], is_part: Callable[[Expr], bool]) -> Template:
    """The formulas with a slot in place of each largest part. Formulas of one shape get the same."""
    outer, waiting = set[Expr](), list(formulas)
    while waiting:
        if (node := waiting.pop()) not in outer and not is_part(node):
            outer.add(node)
            waiting += node.args
    slots: dict[Expr, Expr] = {}
    made: dict[Expr, Expr] = {}

    def new(node: Expr) -> Expr:
        return made[node] if node in outer else slots.setdefault(node, slot(len(slots)))

    for node in walk(formulas, dict.fromkeys(x for y in outer for x in y.args if x not in outer)):
        if node in outer:
            whole_power = node.op == "pow" and node.args[1].value in (2, 3, 4)
            made[node] = rebuild(
                node, [new(node.args[0]), node.args[1]] if whole_power else [*map(new, node.args)]
            )
    return Template(tuple(map(new, formulas)), list(slots))


@dataclass(frozen=True)
class Formulas(Operation):
    """A record lists the row of each input, and then that of each result."""

    formulas: tuple[Expr, ...]
    #: Only the first `active` inputs have adjoints.
    inputs: tuple[Expr, ...]
    active: int

    def write(self, b: Writer, *, reverse: bool) -> None:
        count, size = len(self.inputs), len(self.formulas)
        weights = [symbol(f"#weight{k}") for k in range(size if reverse and not self.adds_to_total else 0)]
        places = {x: b.rows.take() for x in (*self.inputs, *weights)}
        results = b.rows.take(self.active + size)
        b.gather(0, count, results - len(places))
        if not reverse:
            write_formulas(b, self.formulas, places, b.rows, results)
            return b.scatter(count, size, results)
        b.gather(count, len(weights), results - len(weights), adjoint=True)
        found = adjoints(self.formulas, weights or [ONE], self.inputs[: self.active])
        write_formulas(b, [*found, *(() if weights else self.formulas)], places, b.rows, results)
        if self.adds_to_total:
            b.store(TOTAL, b.load(TOTAL) + b.load(results + self.active))
            b.scatter(count, 1, results + self.active)
        return b.scatter(0, self.active, results, adjoint=True)


class Term(Formulas):
    """One formula, whose value is added to the total."""

    adds_to_total = True


@dataclass(frozen=True)
class WeightedSums(Operation):
    """Adds weight times source to target. It is given a row of (target, source, weight, a row that is 0) for
    each term, and a weight is a row or else the bits of a number."""

    weights_in_rows: bool

    def records(self, rows: Integers, offset: int, *, reverse: bool) -> Integers:
        target, source, weight, zero = rows.T
        terms = [(source + 1, target + 1, weight)] if reverse else [(target, source, weight)]
        if reverse and self.weights_in_rows:
            terms.append((weight + 1, target + 1, source))
        target, source, weight = map(np.concatenate, zip(*terms, strict=True))
        order = np.argsort(target, kind="stable")
        targets, owners, counts = np.unique(target[order], return_inverse=True, return_counts=True)
        rounds = -(-counts // _TERMS_AT_ONCE)
        # For each target: itself, the row that it starts from and its rounds; then its terms, padded with 0.
        heads = 1 + np.cumsum(1 + _TERMS_AT_ONCE * rounds) - (1 + _TERMS_AT_ONCE * rounds)
        table = np.empty((heads[-1] + 1 + _TERMS_AT_ONCE * rounds[-1], 3), dtype=np.int32)
        table[:] = zero[0] + offset, (zero[0] + offset) * self.weights_in_rows, 0
        table[0, 0] = len(targets)
        table[heads] = np.column_stack(
            [targets + offset, (targets if reverse else zero[: len(targets)]) + offset, rounds]
        )
        places = heads[owners] + 1 + np.arange(len(order)) - (np.cumsum(counts) - counts)[owners]
        table[places, 0] = source[order] + offset
        if self.weights_in_rows:
            table[places, 1] = weight[order] + offset
        else:
            table[places, 1:] = weight[order].view(np.int32).reshape(-1, 2)
        return table.reshape(1, -1)

    def write(self, b: Writer, *, reverse: bool) -> None:
        cursor = b.rows.take()
        b.set_word(cursor, "1")
        with b.loop(b.entry(0).counter):
            head = Row(b.word(cursor))
            target, start, rounds = b.record(b.pointer, head, 3)
            with b.loop(rounds.counter, b.load(start), *[b.value(0.0)] * (_TERMS_AT_ONCE - 1)) as loop:
                first = b.shifted(head + 1, Row(b.scalar(f"mul i64 {loop.row.counter}, {_TERMS_AT_ONCE}")))
                for k, so_far in enumerate(loop.now):
                    source, weight, _ = b.record(b.pointer, first + k, 3)
                    if self.weights_in_rows:
                        factor = b.load(weight)
                    else:
                        term = b.scalar(f"add i64 {first.counter}, {first.offset + k}")
                        place = b.scalar(f"getelementptr [3 x i32], ptr {b.pointer}, i64 {term}, i64 1")
                        factor = b.broadcast(b.scalar(f"load double, ptr {place}, align 4"))
                    loop.next[k] = b.multiply_add(factor, b.load(source), so_far)
            b.store(target, (loop.next[0] + loop.next[1]) + (loop.next[2] + loop.next[3]))
            b.set_word(cursor, b.scalar(f"add i64 {first.counter}, {first.offset + _TERMS_AT_ONCE}"))


def bits(weights: Array) -> Integers:
    return np.ascontiguousarray(weights, dtype=float).view(np.int64)
