"""What the operations of a program share.

Each quantity has a row for its value, and the next for its adjoint: the derivative of the program's total by
it. An operation's kernel is given the address of a record, which lists the rows to work on. So its code
depends on neither the data nor its place in the program.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple

from kermack.arrays import Integers
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import Expr, walk
from kermack.native.adjoint.waves import WAVES, WaveBuilder
from kermack.native.llvm.builder import Builder, Row, Rows, Value
from kermack.native.llvm.compiler import Kernel
from kermack.native.llvm.elementary import INLINED
from kermack.native.llvm.emit import emit, size_of
from kermack.native.llvm.rolled_loops import Tabled, is_large

# The first rows of the work array. Five hold a whole number in lane 0: where the tape of steps begins, its
# next free row, the last row at which a step may begin, 1 if steps are to be kept, and 1 if a stiff flow
# follows each explicit one.
TAPE, CURSOR, LIMIT, TAPING, PAIRED = range(5)
# The solver's settings. A lane is stiff once a step is under `HANDOVER_STEP`, and that step times the
# quickest rate is over `RESOLVED`. An explicit step times that rate is at most `STABLE`.
RTOL, ATOL, LONGEST, MAX_STEPS, RESOLVED, STABLE, HANDOVER_STEP = range(5, 12)
# The total, the count of steps, 1 once the lane is stiff, its time, and its next step.
TOTAL, STEPS, STIFF, REACHED, STEP = range(12, 17)
#: The rows from here on serve each kernel in turn.
SCRATCH = STEP + 1
Place = int | Row


class Writer(WaveBuilder):
    """Writes the kernel of an operation."""

    most_unrolled = 24

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.rows = Rows()
        self.rows.take(SCRATCH)
        self.pointer = self.scalar("inttoptr i64 %argument to ptr")

    def entry(self, k: Place) -> Row:
        return self.record(self.pointer, Row("0", k) if isinstance(k, int) else k)[0]

    def each(self, count: int) -> Iterator[Place]:
        """Unrolled if there are few."""
        if count <= self.most_unrolled:
            yield from range(count)
        else:
            with self.loop(count) as loop:
                yield loop.row

    def gather(self, first: int, count: int, target: int, *, adjoint: bool = False) -> None:
        """Copy the rows that the record lists from its entry `first`."""
        for k in self.each(count):
            self.store(k + target, self.load(self.entry(k + first) + adjoint))

    def scatter(self, first: int, count: int, source: int, *, adjoint: bool = False) -> None:
        """The reverse. Adjoints add up."""
        for k in self.each(count):
            row, value = self.entry(k + first) + adjoint, self.load(k + source)
            self.store(row, self.load(row) + value if adjoint else value)

    def word(self, row: Place) -> str:
        return self.scalar(f"load i64, ptr {self.address(row)}, align 8")

    def set_word(self, row: Place, word: str) -> None:
        self.lines.append(f"store i64 {word}, ptr {self.address(row)}, align 8")


def size_inlined(formulas: Sequence[Expr]) -> int:
    return size_of(formulas) + sum(INLINED.get(x.op) or WAVES.get(x.op, 0) for x in walk(formulas))


def write_formulas(
    b: Builder, formulas: Sequence[Expr], inputs: Mapping[Expr, int], rows: Rows, results: Place
) -> None:
    """Store the values from the row `results` on."""
    if is_large(formulas, size_inlined(formulas) - size_of(formulas)):
        tabled = Tabled(formulas, list(inputs))
        numbers = {x: rows.take() for x in tabled.constants}
        for row, value in zip(numbers.values(), evaluate(tabled.constants, {}), strict=True):
            b.store(row, value)
        tabled.write(b, {**inputs, **numbers}, rows, results)
        return
    loads: dict[Expr, Callable[[], Value]] = {x: functools.partial(b.load, row) for x, row in inputs.items()}
    for k, result in enumerate(emit(b, formulas, loads)):
        b.store(results + k, result)


class Operation(ABC):
    """Operations that are equal share their code."""

    #: Whether it only adds to the total. It then has no forward kernel, and its reverse one does both.
    adds_to_total: ClassVar[bool] = False

    @abstractmethod
    def write(self, b: Writer, *, reverse: bool) -> str | None:
        """May give the name of a result that is not 0 if the run cannot go on, as when the tape is full."""

    def records(self, rows: Integers, offset: int, *, reverse: bool) -> Integers:
        """Over (use, entry), for a program whose rows begin at `offset`."""
        return rows + offset


class Code(NamedTuple):
    kernel: Kernel
    #: How many rows it uses for itself, and roughly how many instructions it has.
    rows: int
    cost: int


@functools.lru_cache(maxsize=256)
def code_of(operation: Operation, width: int, reverse: bool) -> Code:
    b = Writer(width)
    result = operation.write(b, reverse=reverse) or "0"
    cost = len(b.lines) + sum(x.count("\n") * 6 for x in b.preamble) + sum(x.size for x in b.tables)
    return Code(b.compile(result), b.rows.count, cost)
