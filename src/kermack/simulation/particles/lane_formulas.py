"""Formulas for particles in vector lanes. What depends on time alone is worked out once for them all."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import Expr, fold, rebuild, symbol
from kermack.model.expressions.properties import depends_on
from kermack.native.jit.decorators import hot, run_kernel
from kermack.native.kernels.rates import RateKernel, rate_kernel
from kermack.native.llvm.compiler import host, work_array
from kermack.native.llvm.elementary import PowerInliningBuilder
from kermack.native.llvm.emit import constants_of

#: The values at this many times are kept, for the particles that follow. It is a power of two.
_KEPT_TIMES = 512


def particle_width() -> int:
    """Draws are long chains of instructions, so they gain from as many lanes as the registers hold."""
    return 64 if host().lanes == 8 else 2 * host().width


class TimeParts(NamedTuple):
    """A kernel of one lane whose only input is the time, and the row of the wide one that its results
    fill."""

    kernel: int
    work: Array
    results: int
    row: int
    #: Each row is a time and then the results.
    kept: Array


def with_constants(compiled: RateKernel, work: Array, values: Mapping[str, float]) -> Array:
    first = compiled.rows.constants
    work[first : first + len(compiled.constants)] = np.reshape(evaluate(compiled.constants, values), (-1, 1))
    return work


class LaneFormulas:
    """With `in_step`, all lanes have the same time. The rows of its formulas follow those of the inputs."""

    def __init__(
        self, inputs: Sequence[str], formulas: Sequence[Expr], width: int, *, in_step: bool, apart: int = 0
    ) -> None:
        parts = constants_of(formulas, inputs) if in_step else []
        timed = depends_on(parts, {"t"})
        symbols = {x: symbol(f"#time{k}") for k, x in enumerate(x for x in parts if timed[x])}
        self._row, self._count = len(inputs), len(symbols)
        self._narrow = rate_kernel([], list(symbols))
        self.wide = rate_kernel(
            [*inputs, *(x.name for x in symbols.values())],
            fold(formulas, rebuild, dict(symbols)),
            width,
            builder=PowerInliningBuilder,
            risky=list(symbols.values()),
            apart=apart,
        )

    def time_parts(self, values: Mapping[str, float]) -> TimeParts:
        """Each thread needs its own."""
        narrow = self._narrow
        work = with_constants(narrow, work_array(narrow.rows.size, 1), values)
        kept = np.full((_KEPT_TIMES if self._count else 1, 1 + self._count), math.nan)
        return TimeParts(narrow.kernel.address, work, narrow.rows.results, self._row, kept)


@hot
def fill(row: Array, value: float) -> None:
    for lane in range(len(row)):
        row[lane] = value


@hot
def set_time(parts: TimeParts, work: Array, time: float, turn: int) -> None:
    """`turn` says where the values are kept. It should be the same whenever the time is."""
    kept = parts.kept[turn & (len(parts.kept) - 1)]
    if len(kept) > 1 and kept[0] != time:
        kept[0] = parts.work[0, 0] = time
        run_kernel(parts.kernel, parts.work, 0)
        for k in range(len(kept) - 1):
            kept[1 + k] = parts.work[parts.results + k, 0]
    for k in range(len(kept) - 1):
        fill(work[parts.row + k], kept[1 + k])
