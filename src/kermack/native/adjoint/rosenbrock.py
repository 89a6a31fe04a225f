"""The flow of stiff equations by Rodas5P steps, and its discrete adjoint.

A step uses the Jacobian, so its derivative has second derivatives of the equations. The stages gather a
weight for each entry of the Jacobian, and one pass back through its formulas then gives them all. See Zhang
and Sandu (2014), "FATODE: a library for forward, adjoint, and tangent linear integration of ODEs".
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.expression import ONE, TIME, ZERO, Expr, apply, symbol
from kermack.model.expressions.reverse_mode import adjoints
from kermack.native.adjoint.operation import LONGEST, STIFF, Operation, Place, Writer
from kermack.native.adjoint.stepping import Stepper
from kermack.native.adjoint.vector_field import VectorField
from kermack.native.kernels.rosenbrock import (
    COUPLING,
    GAMMA,
    MOST_OPERATIONS,
    NODES,
    STATE,
    TIMED,
    bordered_jacobian,
)
from kermack.native.llvm.builder import Builder, Row, Value
from kermack.native.llvm.emit import size_of
from kermack.native.llvm.sparse_lu import SparseLU, each_record

_STAGES = len(NODES)
#: With more states, the stages loop over them.
_MOST_UNROLLED = 8


class _Linearised(NamedTuple):
    algebra: SparseLU
    #: With a row and a column for each total that many equations share, after those of the states.
    jacobian: dict[tuple[int, int], Expr]
    #: The equations' derivatives by time, unless all are 0.
    by_time: list[Expr]


@functools.lru_cache(maxsize=8)
def _linearised(field: VectorField) -> _Linearised:
    shared, jacobian = bordered_jacobian([x.name for x in field.states], field.equations)
    by_time = derivatives(field.equations, {TIME: ONE})
    algebra = SparseLU(len(field.states) + shared, jacobian, MOST_OPERATIONS)
    return _Linearised(algebra, jacobian, by_time * any(x is not ZERO for x in by_time))


def relative_cost(field: VectorField) -> float:
    """Roughly, of a stiff step over an explicit one. Raises TooDenseError if there can be none."""
    algebra, jacobian, _ = _linearised(field)
    stage = size_of(field.equations) + 5 * len(field.states)
    once = size_of(list(jacobian.values())) + 3 * algebra.operations[0]
    return (once + _STAGES * (stage + algebra.operations[1])) / (6 * stage)


@dataclass(frozen=True)
class StiffFlow(Operation):
    """Follows a `Flow`, with the same record, and takes its stiff lanes on from where they stopped. In
    reverse, it leaves their adjoints at that time in place of those at the end."""

    field: VectorField
    timed: bool

    def write(self, b: Writer, *, reverse: bool) -> str | None:
        b.most_unrolled = _MOST_UNROLLED
        method = _Rodas(b, self.field)
        if not reverse:
            return b.scalar(f"zext i1 {method.forwards(method.results)} to i64")
        method.load_adjoint()
        if self.timed:
            method.by_time(last=True)
        method.backwards()
        for i in b.each(method.n):
            b.store(b.entry(i + method.results) + 1, b.load(i + method.adjoint))
        b.scatter(method.n, self.field.active, method.adjoint + method.n, adjoint=True)
        return None


class _Rodas(Stepper):
    """Each stage k solves (I - gamma h J) k = gamma h (f + TIMED h df/dt) + gamma (COUPLING . earlier k).

    After the states, a stage holds the change in each shared total, whose row of the system only defines it.
    """

    def __init__(self, b: Writer, field: VectorField) -> None:
        super().__init__(b, field)
        self._algebra, self._jacobian, self._by_time = _linearised(field)
        #: One over the length of the step just tried.
        self._per_time = b.value(0.0)
        size = self._algebra.size
        self._shared, self._length = size - self.n, symbol("#step")
        self.size = 2 + (1 + _STAGES) * self.read + _STAGES * self._shared
        self._drift, self._matrix = map(b.rows.take, (len(self._by_time), len(self._algebra.places)))
        self._stages, self._vector = [*map(b.rows.take, [size] * _STAGES)], b.rows.take(size)
        self._step_row, self._solver = self.at.rows_for([self._length]), Builder(b.width, "solve")

    def serves(self) -> Value:
        return self.b.load(STIFF).compare("ne", 0.0)

    def longest(self) -> Value:
        return self.b.load(LONGEST)

    def review(self, h: Value, taken: Value, stretch: Value) -> None:
        """A lane stays stiff to the end of the run."""

    def _factorise(self, h: Value) -> None:
        """At the field's rows."""
        slopes = [
            _finite(self._jacobian.get(x, ZERO)) * (self._length * -GAMMA if x[0] < self.n else -ONE)
            for x in self._algebra.places
        ]
        matrix = [x + 1 if k < self._algebra.size else x for k, x in enumerate(slopes)]
        self.b.store(self._step_row, h)
        self.at.write("jacobian", [*(_finite(x) * self._length for x in self._by_time), *matrix], self._drift)
        self._algebra.factorise(self.b, self._matrix)

    def _solve(self, *, transposed: bool) -> None:
        for i in self.b.each(self._shared):
            self.b.store(i + (self._vector + self.n), 0.0)
        if self.n <= _MOST_UNROLLED:
            return self._algebra.solve(self.b, self._matrix, self._vector, transposed=transposed)
        if len(self._solver.lines) == 1:
            self._algebra.solve(self._solver, self._matrix, self._vector, transposed=transposed)
        return self.b.call(self._solver)

    def _move_to(self, stage: int, time: Value, h: Value, count: int) -> None:
        b = self.b
        for i in b.each(count):
            value, terms = (
                b.load(i + self.state),
                [(x, i + self._stages[k]) for k, x in enumerate(STATE[stage])],
            )
            b.store(i + self.at.state, value + self.combination(terms) if terms else value)
        b.store(self.at.time, b.multiply_add(h, (*NODES, 1.0)[stage], time))

    def _taped(self, tape: Row) -> Iterator[tuple[Place, Row]]:
        for i in self.b.each(self.read):
            for k, first in enumerate([self.state, *self._stages]):
                yield i + first, self.b.shifted(i + (2 + k * self.read), tape)
        for i in self.b.each(self._shared):
            for k, first in enumerate(self._stages):
                place = 2 + (1 + _STAGES) * self.read + k * self._shared
                yield i + (first + self.n), self.b.shifted(i + place, tape)

    def attempt(self, time: Value, h: Value, tape: Row) -> None:
        b = self.b
        for stage in range(_STAGES):
            self._move_to(stage, time, h, self.read)
            if stage:
                self.at.slope(self.new_slope)
            else:
                self._factorise(h)
            for i in b.each(self.n):
                slope = b.load(i + (self.new_slope if stage else self.slope))
                if self._by_time and TIMED[stage]:
                    slope = b.multiply_add(b.load(i + self._drift), TIMED[stage], slope)
                terms = [(GAMMA * x, i + self._stages[k]) for k, x in enumerate(COUPLING[stage])]
                b.store(
                    i + self._vector,
                    b.multiply_add(h * GAMMA, slope, self.combination(terms) if terms else 0),
                )
            self._solve(transposed=False)
            for i in b.each(self._algebra.size):
                b.store(i + self._stages[stage], b.load(i + self._vector))
        self._move_to(_STAGES, time, h, self.n)
        self.at.slope(self.new_slope)
        self._per_time = b.value(1.0) / h
        for row, place in self._taped(tape):
            b.store(place, b.load(row), apart=True)

    def error(self, i: Place) -> Value:
        # A slope that is not finite must reject the step, as it would spoil the next.
        slope = self.b.load(i + self.new_slope)
        return self.b.multiply_add(self.b.load(i + self._stages[-1]), self._per_time, slope - slope)

    def step_back(self, time: Value, h: Value, tape: Row) -> None:
        b, at, n, read = self.b, self.at, self.n, self.read
        width = n + self.field.active
        # For each stage, the adjoint of its right-hand side, and those of its state and of the inputs.
        sides, pulled = ([*map(b.rows.take, [size] * _STAGES)] for size in (self._algebra.size, width))
        for row, place in self._taped(tape):
            b.store(row, b.load(place))
        self._move_to(0, time, h, read)
        self._factorise(h)
        for stage in reversed(range(_STAGES)):
            later = range(_STAGES - 1, stage, -1)
            own = [(STATE[-1][stage], self.adjoint), *((GAMMA * COUPLING[k][stage], sides[k]) for k in later)]
            through = [(STATE[k][stage], pulled[k]) for k in later]
            for lowest, number, terms in ((0, read, own + through), (read, n - read, own)):
                for i in b.each(number):
                    value = self.combination([(x, i + (lowest + row)) for x, row in terms])
                    b.store(i + (self._vector + lowest), value)
            self._solve(transposed=True)
            for i in b.each(n):
                b.store(i + sides[stage], value := b.load(i + self._vector))
                b.store(i + at.weights, value * (h * GAMMA))
            for i in b.each(self._shared):
                b.store(i + (sides[stage] + n), b.load(i + (self._vector + n)))
            self._move_to(stage, time, h, self.kept)
            at.pull_back(pulled[stage])
        pulled.append(self._through_jacobian(sides, h))
        for lowest, number in ((0, read), (n, self.field.active)):
            for i in b.each(number):
                row, change = (
                    i + (self.adjoint + lowest),
                    self.combination([(1, i + (x + lowest)) for x in pulled]),
                )
                b.store(row, b.load(row) + h.compare("ne", 0.0).choose(change, 0.0))

    def _through_jacobian(self, sides: list[int], h: Value) -> int:
        """The rows of what the states and the inputs gain by way of J and df/dt, at the step's start."""
        b, field, formulas = self.b, self.field, [*self._jacobian.values(), *self._by_time]
        weights = [symbol(f"#entry{k}") for k in range(len(formulas))]
        first, results = self.at.rows_for(weights), b.rows.take(self.n + field.active)
        entries = [(k, i, j) for k, (i, j) in enumerate(self._jacobian)]
        for border in (False, True):
            for row, i, j in each_record(
                b, [x for x in entries if (x[1] >= self.n) == border], [first, 0, 0]
            ):
                total = b.value(0.0)
                for side, stage in zip(sides, self._stages, strict=True):
                    total = b.multiply_add(b.load(i + side), b.load(j + stage), total)
                b.store(row, total if border else total * (h * GAMMA))
        for i in b.each(len(self._by_time)):
            total = self.combination([(x, i + side) for x, side in zip(TIMED, sides, strict=True)])
            b.store(i + (first + len(entries)), total * (h * h * GAMMA))
        found = adjoints([*map(_finite, formulas)], weights, [*field.states, *field.inputs[: field.active]])
        self.at.write("curvature", found, results)
        return results


def _finite(slope: Expr) -> Expr:
    """A derivative that is not finite is left out."""
    return (
        slope
        if not slope.args
        else apply("if", apply("lt", apply("abs", slope), ZERO + math.inf), slope, ZERO)
    )
