"""The state at which differential equations come to rest, and its derivatives.

Linearly implicit Euler steps follow the solution from its start, and grow until they are Newton's. They keep
every linear conserved quantity, so a singular Jacobian is no special case. See Kelley and Keyes (1998),
"Convergence analysis of pseudo-transient continuation". A step that would make a count negative is refused,
which keeps the method from an equilibrium that an infection would leave. The reverse kernel takes the
adjoint of such steps at rest, which converges to what the implicit function theorem gives.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from kermack.native.adjoint.operation import Operation, Writer
from kermack.native.adjoint.vector_field import FieldWriter, VectorField
from kermack.native.llvm.builder import Row, Value

#: Steps are measured in units of the quickest rate. Long ones lose conserved totals to rounding, so they pass
#: the second figure only while a far slower rate holds them back.
_FIRST_STEP, _LONG_STEP, _LONGEST_STEP = 0.1, 1e6, 1e12
_MOST_STEPS, _REVERSE_STEPS = 2000, 16


def _between(b: Writer, first: Row, last: int) -> Iterator[Row]:
    count = b.scalar(f"sub i64 {last - first.offset}, {first.counter}")
    for _ in b.when(b.scalar(f"icmp sgt i64 {count}, 0")):
        with b.loop(count) as loop:
            yield b.shifted(first, loop.row)


class _Matrix:
    """I / h - J, or its transpose, and linear equations with it. No pivoting is needed, as 1 / h keeps the
    pivots from 0; and without it, what is exactly 0 stays so."""

    def __init__(self, b: Writer, at: FieldWriter, field: VectorField, *, transposed: bool) -> None:
        self._b, self._at, self._n, self._transposed = b, at, len(field.states), transposed
        self._first, self._speed = b.rows.take(self._n**2), b.rows.take()
        self.pulled = b.rows.take(self._n + field.active)

    def _place(self, i: Row, j: Row) -> Row:
        b = self._b
        return b.shifted(
            j + (self._first + i.offset * self._n), Row(b.scalar(f"mul i64 {i.counter}, {self._n}"))
        )

    def factorise(self, step: Value) -> Value:
        """Gives 1 / h."""
        b, at, n = self._b, self._at, self._n
        b.store(self._speed, 1e-200)
        for i in b.each(n):
            b.store(i + at.weights, 0.0)
        with b.loop(n) as rows:
            i = rows.row
            b.store(i + at.weights, -1.0)
            at.pull_back(self.pulled)
            b.store(i + at.weights, 0.0)
            b.store(self._speed, abs(b.load(i + self.pulled)).at_least(b.load(self._speed)))
            with b.loop(n) as columns:
                pair = (columns.row, i) if self._transposed else (i, columns.row)
                b.store(self._place(*pair), b.load(columns.row + self.pulled))
        shift = b.load(self._speed) / step
        with b.loop(n) as pivots:
            k = pivots.row
            pivot = b.load(self._place(k, k)) + shift
            b.store(self._place(k, k), pivot)
            for i in _between(b, k + 1, n):
                factor = b.load(self._place(i, k)) / pivot
                b.store(self._place(i, k), factor)
                for _ in b.when(b.any(factor.compare("ne", 0.0))):
                    for j in _between(b, k + 1, n):
                        b.store(
                            self._place(i, j), b.load(self._place(i, j)) - factor * b.load(self._place(k, j))
                        )
        return shift

    def solve(self, vector: int) -> None:
        b, n = self._b, self._n
        with b.loop(n) as columns:
            k = columns.row
            for i in _between(b, k + 1, n):
                b.store(i + vector, b.load(i + vector) - b.load(self._place(i, k)) * b.load(k + vector))
        with b.loop(n) as rows:
            i = Row(b.scalar(f"sub i64 {n - 1}, {rows.row.counter}"))
            for j in _between(b, i + 1, n):
                b.store(i + vector, b.load(i + vector) - b.load(self._place(i, j)) * b.load(j + vector))
            b.store(i + vector, b.load(i + vector) / b.load(self._place(i, i)))


@dataclass(frozen=True)
class SteadyState(Operation):
    """A record lists the rows of the states at the start, of the inputs, of the states at rest, of each
    state's least value, and of the time. Where the state does not come to rest, it is NaN."""

    field: VectorField

    def write(self, b: Writer, *, reverse: bool) -> None:
        n, m, at = (
            len(self.field.states),
            len(self.field.inputs),
            FieldWriter(b, self.field, may_inline=False),
        )
        b.gather(n + m if reverse else 0, n, at.state)
        b.gather(n, m, at.inputs)
        b.gather(3 * n + m, 1, at.time)
        (self._backwards if reverse else self._forwards)(
            b, at, _Matrix(b, at, self.field, transposed=reverse)
        )

    def _forwards(self, b: Writer, at: FieldWriter, matrix: _Matrix) -> None:
        n, m = len(self.field.states), len(self.field.inputs)
        changes, largest, worst, moving = map(b.rows.take, (n, 1, 1, 1))
        # A step of 0 marks a lane that is at rest, and NaN one that has failed.
        with b.loop(_MOST_STEPS, *map(b.value, (_FIRST_STEP, _LONG_STEP, math.inf))) as loop:
            step, limit, worst_before = loop.now
            matrix.factorise(step)
            at.slope(changes)
            matrix.solve(changes)
            for row in (largest, worst, moving):
                b.store(row, 1e-300 if row == largest else 0.0)
            for i in b.each(n):
                b.store(largest, abs(b.load(i + at.state)).at_least(b.load(largest)))
            empty = b.load(largest).compare("le", 1e-300)
            for i in b.each(n):
                old, change = b.load(i + at.state), b.load(i + changes)
                new = old + change
                share = empty.choose(0.0, abs(change) / b.multiply_add(b.load(largest), 1e-2, abs(old)))
                share = new.compare("ge", b.load(b.entry(i + (2 * n + m)))).choose(share, math.inf)
                b.store(worst, share.at_least(b.load(worst)))
                tiny = abs(old).compare("lt", (b.load(largest) * 1e-30).at_least(1e-200))
                still = abs(change).compare("le", abs(old) * 1e-8) | tiny & abs(new).compare("le", abs(old))
                b.store(moving, still.choose(b.load(moving), 1.0))
            going = step.compare("gt", 0.0)
            accepted = going & b.load(worst).compare("le", 1.0)
            for i in b.each(n):
                old = b.load(i + at.state)
                b.store(i + at.state, accepted.choose(old + b.load(i + changes), old))
            longest = accepted & step.compare("ge", limit)
            slow = longest & b.load(worst).compare("gt", worst_before * 0.5)
            limit = slow.choose((limit * 2).at_most(_LONGEST_STEP), limit)
            longer = (step * (b.value(0.4) / b.load(worst)).at_least(0.25).at_most(4.0)).at_most(limit)
            rests = longest & b.load(moving).compare("eq", 0.0)
            longer = rests.choose(0.0, longer.compare("gt", 1e-12).choose(longer, math.nan))
            loop.next = [going.choose(longer, step), limit, longest.choose(b.load(worst), math.inf)]
            loop.leave = b.scalar(f"xor i1 {b.any(loop.next[0].compare('gt', 0.0))}, true")
        for i in b.each(n):
            b.store(
                b.entry(i + (n + m)), loop.next[0].compare("eq", 0.0).choose(b.load(i + at.state), math.nan)
            )

    def _backwards(self, b: Writer, at: FieldWriter, matrix: _Matrix) -> None:
        n, m = len(self.field.states), len(self.field.inputs)
        adjoint, solved, gathered, size, change = map(b.rows.take, (n, n, n, 1, 1))
        b.gather(n + m, n, adjoint, adjoint=True)
        b.store(size, 0.0)
        for i in b.each(n):
            b.store(i + gathered, 0.0)
            b.store(size, b.load(size) + abs(b.load(i + adjoint) * b.load(i + at.state)))
        rounds = round(math.log10(_LONGEST_STEP / _LONG_STEP)) + 1
        with b.loop(rounds, b.value(_LONG_STEP), b.value(1.0).compare("gt", 0.0)) as loop:
            step, going = loop.now
            shift = matrix.factorise(step)
            with b.loop(_REVERSE_STEPS):
                for i in b.each(n):
                    b.store(i + solved, b.load(i + adjoint))
                matrix.solve(solved)
                b.store(change, 0.0)
                for i in b.each(n):
                    old, value = b.load(i + adjoint), b.load(i + solved)
                    b.store(change, b.load(change) + abs((value * shift - old) * b.load(i + at.state)))
                    b.store(i + gathered, b.load(i + gathered) + going.choose(value, 0.0))
                    b.store(i + adjoint, going.choose(value * shift, old))
            # What is less than this may be rounding.
            going &= b.load(change).compare("gt", b.load(size) * step * 1e-15)
            loop.next, loop.leave = [step * 10, going], b.none(going)
        for i in b.each(n):
            b.store(i + at.weights, b.load(i + gathered))
        at.pull_back(matrix.pulled)
        b.scatter(0, n, adjoint, adjoint=True)
        b.scatter(n, self.field.active, matrix.pulled + n, adjoint=True)
