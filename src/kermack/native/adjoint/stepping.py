"""What the explicit and the stiff flow share: the control of steps, and the tape that keeps them.

Each lane takes its own steps, and one that has arrived takes steps of length 0. The reverse kernels
differentiate the very steps that were taken. So the gradient is that of the computed solution to rounding.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from kermack.native.adjoint.operation import (
    ATOL,
    CURSOR,
    LIMIT,
    MAX_STEPS,
    REACHED,
    RTOL,
    STEP,
    STEPS,
    TAPING,
    Place,
    Writer,
)
from kermack.native.adjoint.vector_field import FieldWriter, VectorField
from kermack.native.kernels.dormand_prince import SMALLEST
from kermack.native.llvm.builder import REAL, WORD, Row, Value
from kermack.native.llvm.sparse_lu import each_record
from kermack.native.llvm.xoshiro import bits_of

#: A step with this error is tried again at about half its length.
_HALVING = 16.0


class Stepper(ABC):
    """Writes the kernels of a method whose error goes as the fifth power of the step.

    The field's states must be in falling order of `uses`. A record lists the rows of the states at the start,
    of the inputs, of the states at the end, of each state's absolute tolerance, and of the two times. A state
    that starts at 0 has the tolerance `ATOL`. A lane that runs out of steps ends as NaN.
    """

    #: The rows of a step on the tape. The first two hold its length and its time.
    size: int

    def __init__(self, b: Writer, field: VectorField) -> None:
        self.b, self.field, self.at = b, field, FieldWriter(b, field)
        n, m = len(field.states), len(field.inputs)
        #: The states, those that the equations read, and those that their derivatives read.
        self.n, self.read, self.kept = n, n - field.uses.count(0), field.uses.count(2)
        #: Entries of the record.
        self.results, self._floors, self.times = n + m, 2 * n + m, 3 * n + m
        self.state, self.atol, self.slope, self.new_slope = map(b.rows.take, [n] * 4)
        #: Of the states, and then of the active inputs.
        self.adjoint = b.rows.take(n + field.active)
        b.gather(n, m, self.at.inputs)

    @abstractmethod
    def attempt(self, time: Value, h: Value, tape: Row) -> None:
        """From `state` and `slope`, put the step's end in the field's rows, and its slope in `new_slope`."""

    @abstractmethod
    def error(self, i: Place) -> Value:
        """Of a state, over the length of the step."""

    @abstractmethod
    def step_back(self, time: Value, h: Value, tape: Row) -> None:
        """Take `adjoint` from the end of a step to its start. If h is 0, the stages on tape may be NaN."""

    @abstractmethod
    def serves(self) -> Value:
        """Which lanes are this method's."""

    @abstractmethod
    def longest(self) -> Value:
        """The longest step, for a stretch that begins at the field's rows."""

    @abstractmethod
    def review(self, h: Value, taken: Value, stretch: Value) -> None:
        """Look at a step that may have been taken, and ends at the field's rows."""

    def combination(self, terms: Sequence[tuple[float, Place]]) -> Value:
        (weight, row), *rest = (x for x in terms if x[0])
        result = self.b.load(row) * weight
        for weight, row in rest:
            result = self.b.multiply_add(self.b.load(row), weight, result)
        return result

    def sound(self) -> Value:
        return self.b.load(STEPS).compare("le", self.b.load(MAX_STEPS))

    def _going(self, time: Value, last: Value) -> Value:
        return time.compare("lt", last) & self.sound() & self.serves()

    def _full(self) -> str:
        return self.b.scalar(f"icmp sgt i64 {self.b.word(CURSOR)}, {self.b.word(LIMIT)}")

    def forwards(self, starts: int) -> str:
        """From the time `REACHED`, and the states from the record's entry `starts`. Gives whether the tape is
        full."""
        b, at, n = self.b, self.at, self.n
        b.rows.take(self.size + 2)  # so that as many rows to spare are left on the tape
        for i in b.each(n):
            value, empty = b.load(b.entry(i + starts)), b.load(b.entry(i)).compare("eq", 0.0)
            b.store(i + self.state, value)
            b.store(i + at.state, value)
            b.store(i + self.atol, empty.choose(b.load(ATOL), b.load(b.entry(i + self._floors))))
        first, last = (b.load(b.entry(self.times + k)) for k in range(2))
        origin, shortest, begun = b.word(CURSOR), (abs(first) + abs(last)) * 1e-15, b.load(REACHED)
        for _ in b.when(b.any(self._going(begun, last))):
            b.store(at.time, begun)
            at.slope(self.slope)
            longest = self.longest()
            with b.loop(2**62, begun) as loop:
                end, h, accepted = self._step(loop.now[0], last, shortest, longest)
                self.review(h, accepted, last - first)
                more = b.any(self._going(end, last))
                loop.next, loop.leave = [end], b.scalar(f"select i1 {more}, i1 {self._full()}, i1 true")
            b.store(REACHED, end)
        full, cursor, sound = self._full(), b.word(CURSOR), self.sound()
        b.set_word(Row(cursor), origin)
        b.set_word(CURSOR, b.scalar(f"add i64 {cursor}, {b.word(TAPING)}"))
        for i in b.each(n):
            b.store(b.entry(i + self.results), sound.choose(b.load(i + self.state), math.nan))
        return full

    def _step(self, time: Value, last: Value, shortest: Value, longest: Value) -> tuple[Value, Value, Value]:
        """Gives the time after one attempt, its length, and whether it was accepted."""
        b, at, tape = self.b, self.at, Row(self.b.word(CURSOR))
        left, wanted, going = last - time, b.load(STEP).at_most(longest), self._going(time, last)
        lands = (wanted * 1.01).compare("ge", left)
        end = lands.choose(last, time + wanted.at_most(left * 0.5))
        h, worst = end - time, b.rows.take()
        self.attempt(time, h, tape)
        b.store(worst, 0.0)
        for i in b.each(self.n):
            new = b.load(i + at.state)
            size = abs(new).at_least(abs(b.load(i + self.state)))
            allowed = b.multiply_add(size, b.load(RTOL), b.load(i + self.atol))
            # As integers, the bits of NaN are larger than those of any number.
            ratio = abs(self.error(i) / (allowed + (new - new))).cast(WORD)
            b.store(worst, ratio.at_least(b.load(worst).cast(WORD)).cast(REAL))
        places = [(k, k, k) for k in self.field.saturating]
        for rows in each_record(b, places, [self.state, at.state, self.atol]):
            old, new, atol = map(b.load, rows)
            crossed = old.compare("gt", 0.0) & new.compare("lt", -atol)
            b.store(worst, crossed.choose(b.value(_HALVING) / h, b.load(worst)))
        norm = b.load(worst) * h
        accepted = going & norm.compare("le", 1.0)
        for i in b.each(self.n):
            new = b.load(i + at.state)
            new = abs(new).compare("ge", SMALLEST).choose(new, 0.0)
            b.store(i + self.state, accepted.choose(new, b.load(i + self.state)))
            b.store(i + self.slope, accepted.choose(b.load(i + self.new_slope), b.load(i + self.slope)))
        # 0.85 norm^-0.2, as the bits of a positive real are a piecewise linear logarithm.
        logarithm = norm.at_most(1e10).at_least(1e-10).cast(WORD) >> 8
        factor = (logarithm * -51 + (bits_of(0.85) + 51 * (bits_of(1.0) >> 8))).cast(REAL)
        step = h * factor.at_least(0.2).at_most(5.0)
        step = (lands & factor.compare("gt", 1.0)).choose(step.at_least(wanted), step)
        b.store(STEP, going.choose(step, b.load(STEP)))
        steps = b.load(STEPS)
        b.store(
            STEPS, going.choose((accepted | h.compare("gt", shortest)).choose(steps + 1, math.inf), steps)
        )
        b.store(tape, accepted.choose(h, 0.0), apart=True)
        b.store(tape + 1, time, apart=True)
        stride = b.scalar(f"select i1 {b.any(accepted)}, i64 {self.size}, i64 0")
        stride = b.scalar(f"mul i64 {stride}, {b.word(TAPING)}")
        b.set_word(CURSOR, b.scalar(f"add i64 {tape.counter}, {stride}"))
        return accepted.choose(end, time), h, accepted

    def load_adjoint(self) -> None:
        """That of the states at the end."""
        self.b.gather(self.results, self.n, self.adjoint, adjoint=True)
        for i in self.b.each(self.field.active):
            self.b.store(i + (self.adjoint + self.n), 0.0)

    def backwards(self) -> None:
        b, size = self.b, self.size
        end = b.scalar(f"sub i64 {b.word(CURSOR)}, 1")
        origin = b.word(Row(end))
        b.set_word(CURSOR, origin)
        count = b.scalar(f"udiv i64 {b.scalar(f'sub i64 {end}, {origin}')}, {size}")
        for _ in b.when(b.scalar(f"icmp sgt i64 {count}, 0")):
            with b.loop(count) as loop:
                tape = Row(
                    b.scalar(f"sub i64 {end}, {b.scalar(f'mul i64 {loop.row.counter}, {size}')}"), -size
                )
                self.step_back(b.load(tape + 1), b.load(tape), tape)

    def by_time(self, *, last: bool) -> None:
        """A later end adds the slope there to the result, and a later start takes it away."""
        b, at, total = self.b, self.at, self.b.rows.take()
        b.gather(self.results * last, self.n, at.state)
        b.gather(self.times + last, 1, at.time)
        at.slope(self.slope)
        b.store(total, 0.0)
        for i in b.each(self.n):
            slope = b.load(i + self.slope)
            b.store(total, b.multiply_add(slope if last else -slope, b.load(i + self.adjoint), b.load(total)))
        b.scatter(self.times + last, 1, total, adjoint=True)
