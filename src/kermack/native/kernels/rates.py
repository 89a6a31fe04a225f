"""A kernel that only evaluates formulas, for drivers that do the rest themselves."""

import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kermack.model.expressions.expression import TIME, Expr, symbol
from kermack.native.llvm.builder import Builder, Row, Rows, Value
from kermack.native.llvm.compiler import Kernel
from kermack.native.llvm.emit import constants_of, emit, size_of
from kermack.native.llvm.rolled_loops import Tabled, is_large


class RateRows(NamedTuple):
    """The states come first, from row 0."""

    size: int
    states: int
    time: int
    constants: int
    results: int


@dataclass(frozen=True)
class RateKernel:
    kernel: Kernel
    rows: RateRows
    constants: list[Expr]
    #: Roughly how many instructions a call takes.
    cost: int


def rate_kernel(
    states: Sequence[str],
    formulas: Sequence[Expr],
    width: int = 1,
    *,
    builder: type[Builder] = Builder,
    risky: Collection[Expr] = (),
    apart: int = 0,
) -> RateKernel:
    """Of the states and the constants, only the `risky` may be infinite or NaN. A call with the argument 1
    need give only the last `apart` formulas."""
    tabled = Tabled(formulas, [*map(symbol, states), TIME]) if is_large(formulas) else None
    constants, rows = tabled.constants if tabled else constants_of(formulas, {*states, "t"}), Rows()
    places = [rows.take(size) for size in (len(states), 1, len(constants), len(formulas))]
    at, b = RateRows(rows.count, len(states), *places[1:]), builder(width)
    sources = enumerate([*map(symbol, states), TIME, *constants])
    if tabled:
        tabled.write(b, {node: row for row, node in sources}, rows, at.results, risky)
        return RateKernel(b.compile(), at._replace(size=rows.count), constants, tabled.size)
    inputs: dict[Expr, Callable[[], Value]] = {node: functools.partial(b.load, row) for row, node in sources}

    def write(first: int) -> None:
        for i, value in enumerate(emit(b, formulas[first:], inputs, risky), first):
            b.store(at.results + i, value)

    for case in b.cases(Row("%argument"), 2) if apart else [0]:
        write(len(formulas) - apart if case else 0)
    return RateKernel(b.compile(), at, constants, size_of(formulas))
