"""The flow of differential equations by Dormand-Prince steps, and its discrete adjoint.

See Sandu (2006), "On the properties of Runge-Kutta discrete adjoints". A lane that proves stiff stops, and
leaves the rest of the run to the stiff flow. That depends on its own values alone.
"""

import math
from dataclasses import dataclass

from kermack.native.adjoint.operation import (
    HANDOVER_STEP,
    LONGEST,
    PAIRED,
    REACHED,
    RESOLVED,
    STABLE,
    STIFF,
    Operation,
    Place,
    Writer,
)
from kermack.native.adjoint.stepping import Stepper
from kermack.native.adjoint.vector_field import VectorField
from kermack.native.kernels.dormand_prince import ERROR, NODES, WEIGHTS
from kermack.native.llvm.builder import Row, Value

_STAGES = 6
#: The method is unstable if a step times a rate of decay is over this.
_EDGE = 3.3
#: With fewer steps than this between two stops, stiff ones would cost as much.
_FEWEST_STEPS = 8


def step_limits(rtol: float) -> tuple[float, float]:
    """Of a step times the quickest rate of loss: `RESOLVED` and `STABLE`.

    While that rate shapes the solution, accuracy keeps the product at about a tenth of the first. Two states
    that trade places settle at twice their rate of loss. Rough runs take that risk, as they would otherwise
    often need twice the steps.
    """
    return min(10 * float((rtol * 120_000 / 97) ** 0.2), 0.4 * _EDGE), _EDGE if rtol > 1e-6 else 0.45 * _EDGE


@dataclass(frozen=True)
class Flow(Operation):
    """Its records are those of a `Stepper`. It fails if a lane is stiff and no stiff flow follows."""

    field: VectorField
    #: Whether the two times have adjoints.
    timed: bool = False

    def write(self, b: Writer, *, reverse: bool) -> str | None:
        method, alone = _DormandPrince(b, self.field), b.scalar(f"icmp eq i64 {b.word(PAIRED)}, 0")
        if not reverse:
            b.gather(method.times, 1, REACHED)
            full = method.forwards(0)
            stranded = b.scalar(f"and i1 {alone}, {b.any(~method.serves())}")
            return b.scalar(f"zext i1 {b.scalar(f'or i1 {full}, {stranded}')} to i64")
        method.load_adjoint()
        for _ in b.when(alone) if self.timed else ():
            method.by_time(last=True)
        method.backwards()
        if self.timed:
            method.by_time(last=False)
        b.scatter(0, method.n + self.field.active, method.adjoint, adjoint=True)
        return None


class _DormandPrince(Stepper):
    def __init__(self, b: Writer, field: VectorField) -> None:
        super().__init__(b, field)
        self.size, self._losses = 2 + _STAGES * self.kept, b.rows.take(len(field.losses) + 1)
        self._slopes = [self.slope, *map(b.rows.take, [self.n] * (_STAGES - 1)), self.new_slope]
        self._at_first = b.value(0.0)

    def serves(self) -> Value:
        return self.b.load(STIFF).compare("eq", 0.0)

    def attempt(self, time: Value, h: Value, tape: Row) -> None:
        b, at, kept = self.b, self.at, self.kept
        for i in b.each(kept):
            b.store(b.shifted(i + 2, tape), b.load(i + self.state), apart=True)
        for stage, (node, weights) in enumerate(zip(NODES, WEIGHTS, strict=True), start=1):
            for i in b.each(self.n if stage == _STAGES else self.read):
                change = self.combination([(x, i + self._slopes[k]) for k, x in enumerate(weights)])
                b.store(i + at.state, b.multiply_add(h, change, b.load(i + self.state)))
            for i in b.each(kept if stage < _STAGES else 0):
                b.store(b.shifted(i + (2 + stage * kept), tape), b.load(i + at.state), apart=True)
            b.store(at.time, b.multiply_add(h, node, time))
            at.slope(self._slopes[stage])

    def error(self, i: Place) -> Value:
        return self.combination([(x, i + row) for x, row in zip(ERROR, self._slopes, strict=True)])

    def _quickest(self) -> Value:
        """The largest finite rate of loss, at the field's rows."""
        b, count = self.b, len(self.field.losses)
        self.at.write("losses", self.field.losses, self._losses + 1)
        b.store(self._losses, 0.0)
        for i in b.each(count):
            rate = b.load(i + (self._losses + 1))
            b.store(
                self._losses, rate.compare("lt", math.inf).choose(rate, 0.0).at_least(b.load(self._losses))
            )
        return b.load(self._losses)

    def longest(self) -> Value:
        """A state that is empty or at rest shows no error in an unstable step, but its adjoint explodes."""
        self._at_first = self._quickest()
        return (self.b.load(STABLE) / self._at_first).at_most(self.b.load(LONGEST))

    def review(self, h: Value, taken: Value, stretch: Value) -> None:
        b = self.b
        short = taken & h.compare("lt", b.load(HANDOVER_STEP).at_most(stretch * (1 / _FEWEST_STEPS)))
        for _ in b.when(b.any(short)):
            # The rate at the start of the stretch limits all its steps, even if it has since fallen.
            stiff = short & (h * self._quickest().at_least(self._at_first)).compare("gt", b.load(RESOLVED))
            b.store(STIFF, stiff.choose(1.0, b.load(STIFF)))

    def step_back(self, time: Value, h: Value, tape: Row) -> None:
        b, at, n, read, adjoint = self.b, self.at, self.n, self.read, self.adjoint
        width, taken = n + self.field.active, h.compare("ne", 0.0)
        pulled = b.rows.take(_STAGES * width)
        for stage in reversed(range(_STAGES)):
            for i in b.each(self.kept):
                own, first = (b.load(b.shifted(i + (2 + k * self.kept), tape)) for k in (stage, 0))
                b.store(i + at.state, taken.choose(own, first))
            b.store(at.time, b.multiply_add(h, (0.0, *NODES)[stage], time))
            later = [(WEIGHTS[k - 1][stage], pulled + k * width) for k in range(_STAGES - 1, stage, -1)]
            for lowest, number, terms in ((0, read, later), (read, n - read, [])):
                for i in b.each(number):
                    rows = [(x, i + (lowest + row)) for x, row in [(WEIGHTS[-1][stage], adjoint), *terms]]
                    weight = h * self.combination(rows) if any(x for x, _ in rows) else 0.0
                    b.store(i + (at.weights + lowest), weight)
            at.pull_back(pulled + stage * width)
        for lowest, number in ((0, read), (n, self.field.active)):
            for i in b.each(number):
                value = b.load(i + (adjoint + lowest))
                for stage in reversed(range(_STAGES)):
                    value += b.load(i + (pulled + stage * width + lowest))
                b.store(i + (adjoint + lowest), value)
