"""The flow of differential equations from one time to another, and its discrete adjoint.

Each lane takes its own Dormand-Prince steps, and one that has arrived takes steps of length 0. The stages are
kept on a tape, and the reverse kernel differentiates those very steps. So the gradient is that of the
computed solution to rounding. See Sandu (2006), "On the properties of Runge-Kutta discrete adjoints".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from kermack.native.adjoint.operation import (
    ATOL,
    CURSOR,
    LIMIT,
    LONGEST,
    MAX_STEPS,
    RTOL,
    STEP,
    STEPS,
    TAPING,
    Operation,
    Place,
    Writer,
)
from kermack.native.adjoint.vector_field import FieldWriter, VectorField
from kermack.native.kernels.dormand_prince import ERROR, NODES, SMALLEST, WEIGHTS
from kermack.native.llvm.builder import REAL, WORD, Row, Value
from kermack.native.llvm.xoshiro import bits_of

_STAGES = 6


def _combination(b: Writer, terms: Sequence[tuple[float, Place]]) -> Value:
    (weight, row), *rest = (x for x in terms if x[0])
    result = b.load(row) * weight
    for weight, row in rest:
        result = b.multiply_add(b.load(row), weight, result)
    return result


@dataclass(frozen=True)
class Flow(Operation):
    """The field's states must be in falling order of `uses`. A record lists the rows of the states at the
    start, of the inputs, of the states at the end, of each state's absolute tolerance, and of the two times.
    A state that starts at 0 has the tolerance `ATOL`. A lane that runs out of steps ends as NaN."""

    field: VectorField
    #: Whether the two times have adjoints.
    timed: bool = False

    def write(self, b: Writer, *, reverse: bool) -> str | None:
        at = FieldWriter(b, self.field)
        b.gather(len(self.field.states), len(self.field.inputs), at.inputs)
        return (self._backwards if reverse else self._forwards)(b, at)

    def _counts(self) -> tuple[int, int, int, int, int]:
        """The states, those that are read, those that the tape keeps, the inputs, and a step's rows on it."""
        uses = self.field.uses
        return (
            len(uses),
            len(uses) - uses.count(0),
            uses.count(2),
            len(self.field.inputs),
            2 + _STAGES * uses.count(2),
        )

    def _forwards(self, b: Writer, at: FieldWriter) -> str:
        n, read, kept, m, size = self._counts()
        state, atol, slopes, norm_row = map(b.rows.take, (n, n, 7 * n, 1))
        b.rows.take(size + 2)  # so that as many rows to spare are left on the tape
        for i in b.each(n):
            value = b.load(b.entry(i))
            b.store(i + state, value)
            b.store(i + at.state, value)
            b.store(i + atol, value.compare("eq", 0.0).choose(b.load(ATOL), b.load(b.entry(i + (2 * n + m)))))
        first, last = (b.load(b.entry(3 * n + m + k)) for k in range(2))
        b.store(at.time, first)
        at.slope(slopes)
        origin, shortest = b.word(CURSOR), (abs(first) + abs(last)) * 1e-15
        with b.loop(2**62, first) as loop:
            (time,), tape = loop.now, Row(b.word(CURSOR))
            left, wanted, steps = last - time, b.load(STEP).at_most(b.load(LONGEST)), b.load(STEPS)
            going = left.compare("gt", 0.0) & steps.compare("le", b.load(MAX_STEPS))
            lands = (wanted * 1.01).compare("ge", left)
            end = lands.choose(last, time + wanted.at_most(left * 0.5))
            h = end - time
            for i in b.each(kept):
                b.store(b.shifted(i + 2, tape), b.load(i + state))
            for stage, (node, weights) in enumerate(zip(NODES, WEIGHTS, strict=True), start=1):
                for i in b.each(n if stage == _STAGES else read):
                    change = _combination(b, [(x, i + (slopes + k * n)) for k, x in enumerate(weights)])
                    b.store(i + at.state, b.multiply_add(h, change, b.load(i + state)))
                for i in b.each(kept if stage < _STAGES else 0):
                    b.store(b.shifted(i + (2 + stage * kept), tape), b.load(i + at.state), apart=True)
                b.store(at.time, b.multiply_add(h, node, time))
                at.slope(slopes + stage * n)
            b.store(norm_row, 0.0)
            for i in b.each(n):
                new = b.load(i + at.state)
                allowed = b.multiply_add(
                    abs(new).at_least(abs(b.load(i + state))), b.load(RTOL), b.load(i + atol)
                )
                error = _combination(b, [(x, i + (slopes + k * n)) for k, x in enumerate(ERROR)])
                # As integers, the bits of NaN are larger than those of any number.
                ratio = abs(error / (allowed + (new - new))).cast(WORD)
                b.store(norm_row, ratio.at_least(b.load(norm_row).cast(WORD)).cast(REAL))
            norm = b.load(norm_row) * h
            accepted = going & norm.compare("le", 1.0)
            for i in b.each(n):
                new = b.load(i + at.state)
                b.store(
                    i + state,
                    accepted.choose(abs(new).compare("ge", SMALLEST).choose(new, 0.0), b.load(i + state)),
                )
                b.store(i + slopes, accepted.choose(b.load(i + (slopes + _STAGES * n)), b.load(i + slopes)))
            # 0.85 norm^-0.2, as the bits of a positive real are a piecewise linear logarithm.
            logarithm = norm.at_most(1e10).at_least(1e-10).cast(WORD) >> 8
            factor = (logarithm * -51 + (bits_of(0.85) + 51 * (bits_of(1.0) >> 8))).cast(REAL)
            step = h * factor.at_least(0.2).at_most(5.0)
            step = (lands & factor.compare("gt", 1.0)).choose(step.at_least(wanted), step)
            b.store(STEP, going.choose(step, b.load(STEP)))
            steps = going.choose((accepted | h.compare("gt", shortest)).choose(steps + 1.0, math.inf), steps)
            b.store(STEPS, steps)
            b.store(tape, accepted.choose(h, 0.0))
            b.store(tape + 1, time)
            stride = b.scalar(f"select i1 {b.any(accepted)}, i64 {size}, i64 0")
            cursor = b.scalar(f"add i64 {tape.counter}, {b.scalar(f'mul i64 {stride}, {b.word(TAPING)}')}")
            b.set_word(CURSOR, cursor)
            loop.next = [accepted.choose(end, time)]
            more = b.any(loop.next[0].compare("lt", last) & steps.compare("le", b.load(MAX_STEPS)))
            full = b.scalar(f"icmp sgt i64 {cursor}, {b.word(LIMIT)}")
            loop.leave = b.scalar(f"select i1 {more}, i1 {full}, i1 true")
        b.set_word(Row(cursor), origin)
        b.set_word(CURSOR, b.scalar(f"add i64 {cursor}, {b.word(TAPING)}"))
        sound = steps.compare("le", b.load(MAX_STEPS))
        for i in b.each(n):
            b.store(b.entry(i + (n + m)), sound.choose(b.load(i + state), math.nan))
        return b.scalar(f"zext i1 {full} to i64")

    def _backwards(self, b: Writer, at: FieldWriter) -> None:
        n, read, kept, m, size = self._counts()
        width = n + self.field.active
        adjoint, pulled = b.rows.take(width), b.rows.take(_STAGES * width)
        b.gather(n + m, n, adjoint, adjoint=True)
        for i in b.each(self.field.active):
            b.store(i + (adjoint + n), 0.0)
        self._by_time(b, at, adjoint, last=True)
        end = b.scalar(f"sub i64 {b.word(CURSOR)}, 1")
        origin = b.word(Row(end))
        b.set_word(CURSOR, origin)
        count = b.scalar(f"udiv i64 {b.scalar(f'sub i64 {end}, {origin}')}, {size}")
        for _ in b.when(b.scalar(f"icmp sgt i64 {count}, 0")):
            with b.loop(count) as loop:
                tape = Row(
                    b.scalar(f"sub i64 {end}, {b.scalar(f'mul i64 {loop.row.counter}, {size}')}"), -size
                )
                h, time = b.load(tape), b.load(tape + 1)
                taken = h.compare("ne", 0.0)
                for stage in reversed(range(_STAGES)):
                    for i in b.each(kept):  # the stages of a step that was not taken may be NaN
                        own, first = (b.load(b.shifted(i + (2 + k * kept), tape)) for k in (stage, 0))
                        b.store(i + at.state, taken.choose(own, first))
                    b.store(at.time, b.multiply_add(h, (0.0, *NODES)[stage], time))
                    later = [
                        (WEIGHTS[k - 1][stage], pulled + k * width) for k in range(_STAGES - 1, stage, -1)
                    ]
                    for lowest, number, terms in ((0, read, later), (read, n - read, [])):
                        for i in b.each(number):
                            rows = [
                                (x, i + (lowest + row)) for x, row in [(WEIGHTS[-1][stage], adjoint), *terms]
                            ]
                            weight = h * _combination(b, rows) if any(x for x, _ in rows) else 0.0
                            b.store(i + (at.weights + lowest), weight)
                    at.pull_back(pulled + stage * width)
                for lowest, number in ((0, read), (n, self.field.active)):
                    for i in b.each(number):
                        value = b.load(i + (adjoint + lowest))
                        for stage in reversed(range(_STAGES)):
                            value += b.load(i + (pulled + stage * width + lowest))
                        b.store(i + (adjoint + lowest), value)
        self._by_time(b, at, adjoint, last=False)
        b.scatter(0, width, adjoint, adjoint=True)

    def _by_time(self, b: Writer, at: FieldWriter, adjoint: int, *, last: bool) -> None:
        """A later end adds the slope there to the result, and a later start takes it away."""
        if not self.timed:
            return
        n, m = len(self.field.states), len(self.field.inputs)
        slopes, total, time = b.rows.take(n), b.rows.take(), 3 * n + m + last
        b.gather((n + m) * last, n, at.state)
        b.gather(time, 1, at.time)
        at.slope(slopes)
        b.store(total, 0.0)
        for i in b.each(n):
            slope = b.load(i + slopes)
            b.store(total, b.multiply_add(slope if last else -slope, b.load(i + adjoint), b.load(total)))
        b.scatter(time, 1, total, adjoint=True)
