"""The flow of differential equations by Dormand-Prince steps, and its discrete adjoint.

See Sandu (2006), "On the properties of Runge-Kutta discrete adjoints". A lane that proves stiff stops, and
leaves the rest of the run to the stiff flow. That depends on its own values alone.
"""

from dataclasses import dataclass

from kermack.native.adjoint.operation import (
    HANDOVER_STEP,
    PAIRED,
    REACHED,
    RESOLVED,
    RTOL,
    STIFF,
    SUSPECT_STEP,
    SUSPICION,
    Operation,
    Place,
    Writer,
)
from kermack.native.adjoint.stepping import Stepper
from kermack.native.adjoint.vector_field import VectorField
from kermack.native.kernels.dormand_prince import ERROR, NODES, WEIGHTS
from kermack.native.llvm.builder import Row, Value

_STAGES = 6
#: So many more steps that look stiff than steps that do not are proof.
_PROOF = 15
#: With fewer steps than this between two stops, stiff ones would cost as much.
_FEWEST_STEPS = 8


def resolved_limit(rtol: float) -> float:
    """A step times the quickest rate is under this while that rate still shapes the solution. Accuracy then
    keeps it about ten times smaller; past 3.3, the method is unstable."""
    return min(10 * float((rtol * 120_000 / 97) ** 0.2), 2.5)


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
        return b.scatter(0, method.n + self.field.active, method.adjoint, adjoint=True)


class _DormandPrince(Stepper):
    def __init__(self, b: Writer, field: VectorField) -> None:
        super().__init__(b, field)
        self.size, self._sixth = 2 + _STAGES * self.kept, b.rows.take(self.read)
        self._slopes = [self.slope, *map(b.rows.take, [self.n] * (_STAGES - 1)), self.new_slope]

    def serves(self) -> Value:
        return self.b.load(STIFF).compare("eq", 0.0)

    def attempt(self, time: Value, h: Value, tape: Row) -> None:
        b, at, kept = self.b, self.at, self.kept
        for i in b.each(kept):
            b.store(b.shifted(i + 2, tape), b.load(i + self.state), apart=True)
        for stage, (node, weights) in enumerate(zip(NODES, WEIGHTS, strict=True), start=1):
            for i in b.each(self.n if stage == _STAGES else self.read):
                change = self.combination([(x, i + self._slopes[k]) for k, x in enumerate(weights)])
                b.store(i + at.state, value := b.multiply_add(h, change, b.load(i + self.state)))
                if stage == _STAGES - 1:
                    b.store(i + self._sixth, value)
            for i in b.each(kept if stage < _STAGES else 0):
                b.store(b.shifted(i + (2 + stage * kept), tape), b.load(i + at.state), apart=True)
            b.store(at.time, b.multiply_add(h, node, time))
            at.slope(self._slopes[stage])

    def error(self, i: Place) -> Value:
        return self.combination([(x, i + row) for x, row in zip(ERROR, self._slopes, strict=True)])

    def review(self, h: Value, taken: Value, stretch: Value) -> None:
        """The last two stages are at one time, so they show the quickest rate. See Hairer and Wanner (1996),
        "Solving Ordinary Differential Equations II", IV.2."""
        b, at = self.b, self.at
        short = taken & h.compare("lt", b.load(SUSPECT_STEP).at_most(stretch * (1 / _FEWEST_STEPS)))
        for _ in b.when(b.any(short)) if self.read else ():
            with b.loop(self.read, b.value(0.0), b.value(0.0)) as loop:
                i, new = loop.row, b.load(loop.row + at.state)
                weight = b.value(1.0) / b.multiply_add(abs(new), b.load(RTOL), b.load(i + self.atol))
                gaps = b.load(i + self.new_slope) - b.load(i + self._slopes[-2]), new - b.load(i + self._sixth)
                loop.next = [abs(x * weight).at_least(y) for x, y in zip(gaps, loop.now, strict=True)]
            unresolved, before = (h * loop.next[0]).compare("gt", b.load(RESOLVED) * loop.next[1]), b.load(SUSPICION)
            count = short.choose(unresolved.choose(before + 1, before - 1).at_least(0.0).at_most(_PROOF), before)
            b.store(SUSPICION, count)
            proved = short & count.compare("ge", _PROOF) & h.compare("lt", b.load(HANDOVER_STEP))
            b.store(STIFF, proved.choose(1.0, b.load(STIFF)))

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
