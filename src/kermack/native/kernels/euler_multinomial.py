"""The kernels of a binomial step: its gamma noise, and who leaves each compartment by which exit.

This is the Euler-multinomial step of Bretó, He, Ionides and King (2009), "Time series analysis via
mechanistic models". The kernels serve every model: their argument is the address of a table of its rows.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.native.kernels.rates import RateRows
from kermack.native.llvm.builder import FLAG, REAL, SINGLE, WORD, Row, Rows, Value
from kermack.native.llvm.compiler import Kernel, host, kept_for_ever
from kermack.native.llvm.elementary import InliningBuilder
from kermack.native.llvm.quick_counts import Trials, departures, quick_count, shares
from kermack.native.llvm.variates import LARGEST_MEAN, POISSON_TRIALS, UNKNOWN, Variates, odds_of
from kermack.native.llvm.xoshiro import STREAM_WORDS

#: The length of a record. The first of a table has the rows of the stream and of the step, and then where the
#: records of the draws, of the changes and of the noises begin, and where those end.
_RECORD = 6
_ARRIVAL, _DEPARTURE, _SHARE = range(3)
#: With a greater shape, a gamma draw is its mean to within rounding.
_SHARPEST = 1e30


class StepRows(NamedTuple):
    """These follow the rows of the rates' kernel."""

    size: int
    #: Its words, and then the last that it gave.
    stream: int
    step: int
    #: For each flow: its events, and its rate plus those of the later exits of its source. Then a row of 0.
    events: int
    totals: int


def step_rows(rates: RateRows, flows: int) -> StepRows:
    rows = Rows()
    _, *places = (rows.take(size) for size in (rates.size, STREAM_WORDS + 1, 1, flows, flows + 1))
    return StepRows(rows.count, *places)


def step_table(
    at: StepRows,
    rates: int,
    exits: Mapping[int, Sequence[int]],
    changes: Sequence[Mapping[int, int]],
    noises: Sequence[tuple[int, int]],
) -> NDArray[np.int32]:
    """The rates begin at the row `rates`. `exits` are the flows that leave each state, and a negative state
    is the outside. Each of the `noises` is the row of its intensity and that of its factor."""
    sums: list[tuple[int, ...]] = []
    draws: list[tuple[int, ...]] = []
    zero = at.totals + len(changes)
    for source, group in exits.items():
        later, last = [*(at.totals + j for j in group[1:]), zero], at.events + group[-1]
        sums += [(at.totals + j, rates + j, rest) for j, rest in zip(group, later, strict=True)][::-1]
        # The last exit takes all who leave, and the others then take their shares from it.
        draws.append((_DEPARTURE if source >= 0 else _ARRIVAL, last, max(source, 0), at.totals + group[0]))
        draws += [
            (_SHARE, at.events + j, last, rates + j, rest) for j, rest in zip(group[:-1], later, strict=False)
        ]
    moves = [(i, at.events + j, change) for j, each in enumerate(changes) for i, change in each.items()]
    parts: list[Sequence[tuple[int, ...]]] = [sums or [(zero, zero, zero)], draws, moves, noises]
    head = (at.stream, at.step, *list(itertools.accumulate(map(len, parts), initial=1))[1:])
    return np.array(
        [(*x, *[0] * (_RECORD - len(x))) for x in itertools.chain([head], *parts)], dtype=np.int32
    )


class _Writer(InliningBuilder):
    def __init__(self, width: int) -> None:
        super().__init__(width)
        self._table = self.scalar("inttoptr i64 %argument to ptr")
        stream, self.step, *ends = self.record(self._table, Row("0"), _RECORD)
        self.draw, self.word, self._edges = Variates(self, stream), stream + STREAM_WORDS, [Row("1"), *ends]

    def count(self, part: int) -> str:
        return self.scalar(f"sub i64 {self._edges[part + 1].counter}, {self._edges[part].counter}")

    def has(self, part: int) -> str:
        return self.scalar(f"icmp sgt i64 {self.count(part)}, 0")

    def entry(self, part: int, number: Row) -> list[Row]:
        return self.record(self._table, self.shifted(self._edges[part], number), _RECORD)

    def test(self, kind: Row, how: str, other: int) -> str:
        return self.scalar(f"icmp {how} i64 {kind.counter}, {other}")


def _quick_draw(b: _Writer, kind: Row, source: Row, rate: Row, others: Row, word: Value) -> Value:
    def single(value: Value) -> Value:
        return value.cast(SINGLE, "fptrunc")

    n, zero = single(b.load(source)), b.value(0.0, SINGLE)
    with b.only_if(b.test(kind, "eq", _SHARE), n, zero, zero, b.value(0, FLAG), zero) as shared:
        shared[:] = shares(n, single(b.load(rate)), single(b.load(others)))
    with b.only_if(b.test(kind, "ne", _SHARE), *shared) as parts:
        exposure = single(b.load(rate) * b.load(b.step))
        with b.only_if(b.test(kind, "eq", _ARRIVAL), n) as trials:
            trials[0] = b.intrinsic("ceil", exposure * POISSON_TRIALS)
        parts[:] = departures(trials[0], exposure)
    count, turned = quick_count(Trials(*parts), word), Trials(*parts).turned
    return (turned & count.compare("ge", 0.0)).choose(
        b.load(source) - count.cast(REAL, "fpext"), count.cast(REAL, "fpext")
    )


def _exact_draw(b: _Writer, kind: Row, source: Row, rate: Row, others: Row, word: Value) -> Value:
    with b.only_if(b.test(kind, "eq", _ARRIVAL), b.load(source)) as trials:
        trials[0] = b.intrinsic("ceil", b.load(rate) * b.load(b.step) * POISSON_TRIALS)
    with b.only_if(b.test(kind, "eq", _SHARE), b.value(0.0)) as share:
        share[0] = (b.load(rate) / b.load(others)).at_least(0.0)
    with b.only_if(b.test(kind, "ne", _SHARE), share[0], b.value(UNKNOWN)) as chance:
        hazard = b.load(rate) * b.load(b.step) / trials[0].at_least(1.0)
        chance[:] = odds_of(hazard), hazard
    return b.draw.binomial(trials[0], chance[0], chance[1], word)


def _draw(b: _Writer, kind: Row, events: Row, source: Row, rate: Row, others: Row) -> None:
    law, part = (kind, source, rate, others), min(b.width, host().width)
    # Drawn in any case, so that a lane's stream does not depend on whether the others have anything to draw.
    with b.in_parts(part):
        b.store(b.word, b.draw.word())
    with b.only_if(b.any(b.load(rate).compare("gt", 0.0)), b.value(0.0)) as taken:
        taken[0] = (_exact_draw if b.width == 1 else _quick_draw)(b, *law, b.load(b.word, WORD))
    b.store(events, taken[0])
    if b.width > 1:
        with (
            b.only_if(b.any(taken[0].compare("lt", 0.0))),
            b.in_parts(part),
            b.only_if(b.any(b.load(events).compare("lt", 0.0))),
        ):
            b.store(events, _exact_draw(b, *law, b.load(b.word, WORD)))
    with b.only_if(b.test(kind, "eq", _SHARE)):
        b.store(source, b.load(source) - b.load(events))


@kept_for_ever
def step_kernel(width: int) -> Kernel:
    """Moves the states. It returns 1, and moves none, if a rate is negative or beyond all bounds."""
    b = _Writer(width)
    with b.loop(b.count(0), b.value(0.0)) as loop:
        total, row, later, *_ = b.entry(0, loop.row)
        rate = b.load(row)
        b.store(total, rate + b.load(later))
        sound = rate.compare("ge", 0.0) & (rate * b.load(b.step)).compare("lt", LARGEST_MEAN)
        loop.next = [sound.choose(loop.now[0], 1.0)]
    failed = b.any(loop.next[0].compare("gt", 0.0))
    with b.only_if(b.scalar(f"select i1 {failed}, i1 false, i1 {b.has(2)}")):
        with b.loop(b.count(1)) as loop:
            _draw(b, *b.entry(1, loop.row)[:5])
        with b.loop(b.count(2)) as loop:
            state, events, change, *_ = b.entry(2, loop.row)
            b.store(state, b.multiply_add(b.load(events), b.real(change), b.load(state)))
    return b.compile(b.scalar(f"zext i1 {failed} to i64"))


@kept_for_ever
def noise_kernel(width: int) -> Kernel:
    """Draws dG / dt for each gamma noise. It is NaN if the intensity is not finite."""
    b = _Writer(width)
    with b.loop(b.count(3)) as loop:
        row, factor, *_ = b.entry(3, loop.row)
        size = b.load(row)
        shape = b.load(b.step) / (size * size)
        noisy = shape.compare("gt", 0.0) & shape.compare("lt", _SHARPEST)
        shape = noisy.choose(shape, _SHARPEST)
        drawn = b.draw.gamma(shape) / shape
        usual = shape.compare("lt", _SHARPEST).choose(drawn, 1.0)
        b.store(factor, abs(size).compare("lt", math.inf).choose(usual, math.nan))
    return b.compile()
