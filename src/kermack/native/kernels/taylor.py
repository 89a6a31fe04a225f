"""The quick kernel of `ode`: steps along the solution's Taylor series in every lane.

It returns the number of steps when it has taken `argument` of them, or when a run is over or in trouble.

The last term sets the length of the step. The step is then checked by its defect, the gap between the
polynomial's slope and the equations at its end, so that a series whose late terms vanish by chance cannot
mislead. A step is about five times as long as one of Dormand and Prince. Term k is kept times `unit`^k,
for a unit of time near the step, so that none overflows.

See Jorba and Zou (2005), "A software package for the numerical integration of ODEs by means of high-order
Taylor methods".
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kermack.model.expressions.expression import ONE, ZERO, Expr
from kermack.native.kernels.dense_output import RecordingRows, recording_rows, write_recording
from kermack.native.kernels.dormand_prince import MARGIN, SMALLEST
from kermack.native.kernels.taylor_recurrences import Combination, Product, Recurrences
from kermack.native.llvm.builder import REAL, WORD, Builder, Row, Rows, Value
from kermack.native.llvm.compiler import Kernel, host
from kermack.native.llvm.xoshiro import bits_of

#: Orders from 10 to 16 cost about the same for each unit of time.
ORDER = 12
TERMS = ORDER + 1
#: The last term is held to this share of the tolerance.
_SHARE = 1 / 64
#: The last term counts only this much. That costs an order, but steps stay stable up to 7.9 over the quickest
#: rate of decay, not 5.8. Epidemics are quick beside births and deaths, so this often sets their length.
LAST_WEIGHT = 0.62
#: A step is at most this many times the one before.
GROWTH = 16.0


class TaylorRows(NamedTuple):
    size: int
    states: int
    #: `TERMS` rows for each series, the states first.
    terms: int
    #: As in `RungeKuttaRows`.
    state: int
    atol: int
    final_atol: int
    negative_tol: int
    constants: int
    time: int
    limit: int
    rtol: int
    #: The next step's unit of time, and how many units that step may be long.
    unit: int
    reach: int
    #: 1 in a lane that holds a run.
    active: int
    #: 1 unless the last step left a state negative or not finite.
    sound: int
    report: RecordingRows


@dataclass(frozen=True)
class TaylorKernel:
    kernel: Kernel
    rows: TaylorRows
    constants: list[Expr]
    #: Roughly how many instructions a step takes.
    cost: int


def _cost_of(recurrences: Recurrences) -> int:
    parts = (*recurrences.operations, *recurrences.slopes)
    each = sum(TERMS // 2 + 1 if isinstance(x, Product) else len(x.weights) for x in parts)
    return ORDER * (each + 3 * len(recurrences.slopes))


def taylor_kernel(recurrences: Recurrences, width: int) -> TaylorKernel:
    n, constants, rows = len(recurrences.slopes), recurrences.constants, Rows()
    sizes = ((n + len(recurrences.operations)) * TERMS, n, n, n, n, len(constants), *[1] * 7)
    places = [rows.take(size) for size in sizes]
    at, cost = TaylorRows._make([0, n, *places, recording_rows(rows, n)]), _cost_of(recurrences)
    writer = _StepWriter(Builder(width), at, recurrences)
    return TaylorKernel(writer.write(), at._replace(size=rows.count), constants, cost)


class _StepWriter:
    def __init__(self, b: Builder, at: TaylorRows, recurrences: Recurrences) -> None:
        self.b, self.at, self.recurrences = b, at, recurrences
        self.constants = {x: at.constants + i for i, x in enumerate(recurrences.constants)}
        self.products = {
            at.states + i: x for i, x in enumerate(recurrences.operations) if isinstance(x, Product)
        }
        #: The two series that each product convolves. A quotient q = a / b follows from q b = a.
        self.pairs = [(series if x.divides else x.left, x.right) for series, x in self.products.items()]
        self.reciprocals: dict[int, Value] = {}

    def write(self) -> Kernel:
        b, at = self.b, self.at
        with b.loop("%argument") as steps:
            self._step()
            over = b.load(at.sound).compare("eq", 0.0) | b.load(at.report.due).compare("eq", math.inf)
            steps.leave = b.any(over & b.load(at.active).compare("ne", 0.0))
        return b.compile(steps.turns)

    def _step(self) -> None:
        b, at = self.b, self.at
        unit = b.load(at.unit)
        start = [b.load(at.state + i) for i in range(at.states)]
        for i, value in enumerate(start):
            b.store(self._row(i, 0), value)
        known = self._integrate(0, self._series(start, 0, self._first_term), unit)
        known = self._order(1, known, {}, unit * 0.5)
        with b.loop(ORDER - 2, b.value(3.0), *known) as loop:
            k, (divisor, *known) = loop.row + 2, loop.now
            loop.next = [divisor + 1.0, *self._order(k, known, self._inner_sums(k), unit / divisor)]
        self._conclude(unit, start, self._integrate(ORDER - 1, loop.next[1:], b.value(LAST_WEIGHT)))

    def _row(self, series: int, k: int | Row) -> int | Row:
        return k + (self.at.terms + series * TERMS)

    def _constant(self, x: Expr) -> Value:
        return self.b.value(x.value) if x.op == "number" else self.b.load(self.constants[x])

    def _combination(self, x: Combination, known: Sequence[Value], k: int | Row) -> Value:
        total = self._constant(x.offset) if k == 0 and x.offset is not ZERO else None
        if total is None and len(x.weights) > 3 and all(weight is ONE for _, weight in x.weights):
            halves = x.weights[: len(x.weights) // 2], x.weights[len(x.weights) // 2 :]
            left, right = (self._combination(Combination(ZERO, half), known, k) for half in halves)
            return left + right
        for series, weight in x.weights:
            if weight is ONE:
                total = known[series] if total is None else total + known[series]
            elif total is None:
                total = known[series] * self._constant(weight)
            else:
                total = self.b.multiply_add(known[series], self._constant(weight), total)
        return total or self.b.value(0.0)

    def _series(
        self,
        states: list[Value],
        k: int | Row,
        product: Callable[[int, list[Value]], Value],
        keep: bool = True,
    ) -> list[Value]:
        """Term k of each slope, from term k of each state."""
        known = states.copy()
        needed = {i for pair in self.pairs for i in pair} if keep else set()
        for x in self.recurrences.operations:
            series = len(known)
            known.append(product(series, known) if isinstance(x, Product) else self._combination(x, known, k))
            if series in needed:
                self.b.store(self._row(series, k), known[-1])
        return [self._combination(x, known, k) for x in self.recurrences.slopes]

    def _first_term(self, series: int, known: list[Value]) -> Value:
        x = self.products[series]
        if not x.divides:
            return known[x.left] * known[x.right]
        self.reciprocals[x.right] = self.b.value(1.0) / known[x.right]
        return known[x.left] * self.reciprocals[x.right]

    def _later_term(self, inner: dict[int, Value], series: int, known: list[Value]) -> Value:
        b, x = self.b, self.products[series]
        first = b.load(self._row(series if x.divides else x.left, 0))
        total = b.multiply_add(first, known[x.right], inner[series]) if inner else first * known[x.right]
        if x.divides:
            return (known[x.left] - total) * self.reciprocals[x.right]
        return b.multiply_add(known[x.left], b.load(self._row(x.right, 0)), total)

    def _inner_sums(self, k: Row) -> dict[int, Value]:
        """For each product, the part of term k that needs no other term k: a[j] b[k - j] for 0 < j < k."""
        b = self.b
        if not self.pairs:
            return {}
        with b.loop(
            b.scalar(f"add i64 {k.counter}, {k.offset - 1}"), *[b.value(0.0)] * len(self.pairs)
        ) as loop:
            j, rest = loop.row + 1, Row(b.scalar(f"sub i64 {k.counter}, {loop.row.counter}"), k.offset - 1)
            loop.next = [
                b.multiply_add(b.load(self._row(left, j)), b.load(self._row(right, rest)), total)
                for (left, right), total in zip(self.pairs, loop.now, strict=True)
            ]
        return dict(zip(self.products, loop.next, strict=True))

    def _order(self, k: int | Row, known: list[Value], inner: dict[int, Value], factor: Value) -> list[Value]:
        """Term k + 1 of each state, from term k."""
        return self._integrate(k, self._series(known, k, functools.partial(self._later_term, inner)), factor)

    def _integrate(self, k: int | Row, slopes: list[Value], factor: Value) -> list[Value]:
        terms = [slope * factor for slope in slopes]
        for i, term in enumerate(terms):
            self.b.store(self._row(i, k + 1), term)
        return terms

    def _length(self, start: list[Value], last: list[Value]) -> Value:
        """In units. The bits of a positive real are a piecewise linear logarithm, which is exact enough."""
        b, at = self.b, self.at
        largest = b.value(1e-300)
        for i, value in enumerate(start):
            allowed = b.multiply_add(abs(value), b.load(at.rtol), b.load(at.atol + i))
            largest = (abs(last[i]) * (b.value(1.0) / allowed)).at_least(largest)
        share = round(4096 / ORDER)
        root = (
            b.value(bits_of(0.95) + (bits_of(_SHARE) >> 12) * share, WORD)
            - (largest.cast(WORD) >> 12) * share
        )
        return root.cast(REAL).at_most(b.load(at.reach))

    def _ends(self, x: Value) -> tuple[list[Value], list[Value]]:
        """The polynomial of each state at x, and its slope."""
        b, values, slopes = self.b, [], []
        # As many states at a time as the registers hold.
        together = max(1, 4 * host().lanes // max(b.width, host().lanes))
        for first in range(0, self.at.states, together):
            states = range(first, min(first + together, self.at.states))
            n, last = len(states), [b.load(self._row(i, ORDER)) for i in states]
            begun = [
                b.multiply_add(term, x, b.load(self._row(i, ORDER - 1)))
                for i, term in zip(states, last, strict=True)
            ]
            with b.loop(ORDER - 1, *begun, *last) as loop:
                k = Row(b.scalar(f"sub i64 {ORDER - 2}, {loop.row.counter}"))
                loop.next = [
                    b.multiply_add(now, x, b.load(self._row(i, k)))
                    for i, now in zip(states, loop.now, strict=False)
                ]
                loop.next += [b.multiply_add(loop.now[n + i], x, loop.now[i]) for i in range(n)]
            values += loop.next[:n]
            slopes += loop.next[n:]
        return values, slopes

    def _conclude(self, unit: Value, start: list[Value], last: list[Value]) -> None:
        b, at = self.b, self.at
        time, per_unit = b.load(at.time), b.value(1.0) / unit
        # The step is the difference of two representable times, so that no time is lost to rounding.
        end = b.multiply_add(self._length(start, last), unit, time).at_most(b.load(at.limit))
        h = end - time
        new, slopes = self._ends(h * per_unit)
        wanted, weight = self._series(new, 0, self._first_term, keep=False), h * (1 / TERMS)
        errors = [
            abs(b.multiply_add(-slope, per_unit, x)) * weight for slope, x in zip(slopes, wanted, strict=True)
        ]
        allowed = [abs(value) * b.load(at.rtol) for value in new]
        accepted = sound = h.compare("ge", 0.0)
        for i, error in enumerate(errors):
            accepted &= error.compare("le", allowed[i] + b.load(at.atol + i))
            sound &= ((new[i] + b.load(at.negative_tol + i)) + (error - error)).compare("ge", 0.0)
        b.store(at.unit, h)
        b.store(at.sound, sound)
        # Nearly every step is accepted. With a branch for the others, the next step need not wait for the
        # test.
        after = {at.time: (end, time), at.reach: (b.value(GROWTH), b.value(0.5))}
        for i, value in enumerate(new):
            after[at.state + i] = (
                abs(value).compare("ge", SMALLEST).choose(value, 0.0),
                b.load(self._row(i, 0)),
            )
        for row, (value, _) in after.items():
            b.store(row, value)
        for _ in b.when(b.any(~accepted & b.load(at.active).compare("ne", 0.0))):
            for row, values in after.items():
                b.store(row, accepted.choose(*values))
        for i, error in enumerate(errors):
            atol = b.load(at.atol + i)
            resolved = accepted & (error * MARGIN).at_most(atol).compare("lt", allowed[i])
            b.store(at.atol + i, resolved.choose(b.load(at.final_atol + i), atol))
        write_recording(b, at.report, TERMS, time, b.load(at.time), per_unit)
