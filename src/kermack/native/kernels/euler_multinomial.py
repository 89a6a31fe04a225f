"""The kernels of a binomial step in vector lanes: how many leave each compartment, and where that puts
them.

This is the Euler-multinomial step of Bretó, He, Ionides and King (2009), "Time series analysis via
mechanistic models". It draws by inversion in all lanes at once, and so shares no code with the step of a
single run.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kermack.native.kernels.rates import RateRows
from kermack.native.llvm.builder import FLAG, REAL, WORD, Builder, Rows, Value
from kermack.native.llvm.compiler import Kernel
from kermack.native.llvm.xoshiro import STREAM_WORDS, Stream

#: The same on every machine, as the lanes own the random streams.
LANES = 16
#: Inversion takes a turn for each who leaves, so from this exposure on it is left to the caller.
MOST_EXPOSURE = 60.0
_MOST_TURNS = 200
#: Bits of what the kernel of departures returns.
GREAT, IMPOSSIBLE = 1, 2


class StepRows(NamedTuple):
    """These follow the rows of the rates' kernel."""

    size: int
    stream: int
    step: int
    #: For each flow. The last exit of a compartment holds the events and the exposure of them all.
    events: int
    exposures: int


def step_rows(rates: RateRows, flows: int) -> StepRows:
    rows = Rows()
    _, *places = (rows.take(size) for size in (rates.size, STREAM_WORDS, 1, flows, flows))
    return StepRows(rows.count, *places)


def _exponential(x: Value) -> tuple[Value, Value]:
    """(2^k, exp(r) - 1) for x = k log 2 + r, with |x| below 700."""
    b, shift = x.builder, 1.5 * 2.0**52 + 1023
    shifted = b.multiply_add(x, 1 / math.log(2), shift)
    r = b.multiply_add(shifted - shift, -math.log(2), x)
    series = b.value(1 / math.factorial(12))
    for power in range(11, 0, -1):
        series = b.multiply_add(series, r, 1 / math.factorial(power))
    return (shifted.cast(WORD) << 52).cast(REAL), series * r


def _leaving(n: Value, x: Value, u: Value) -> Value:
    """Binomial(n, 1 - exp(-x / n)) by inversion: P(0) = exp(-x), and the odds are exp(x / n) - 1."""
    b = n.builder
    scale, rest = _exponential(-x)
    none = b.multiply_add(scale, rest, scale)
    scale, rest = _exponential(x / n.at_least(1.0))
    odds = b.multiply_add(scale, rest, scale - 1.0)
    # Short of 1 by more than the rounding in the sum of the chances.
    with b.loop(_MOST_TURNS, u * (1 - 1e-13), none, b.value(0.0)) as loop:
        left, chance, count = loop.now
        further, k = left.compare("gt", chance), b.real(loop.row)
        ratio = (n - k) * odds * (b.value(1.0) / (k + 1.0))
        loop.next = [left - chance, chance * ratio, count + further.choose(1.0, 0.0)]
        loop.leave = b.scalar(f"xor i1 {b.any(further)}, true")
    return loop.next[2].at_most(n)


def departure_kernel(at: StepRows, rates: int, flows: int, exits: Mapping[int, Sequence[int]]) -> Kernel:
    """Draw how many leave each state by all its `exits`, whose rates begin at the row `rates`.

    The exposure is the step times their total rate. A lane in which it is too great gets 0.
    """
    b = Builder(LANES)
    impossible = great = b.value(0, FLAG)
    if flows:
        with b.loop(flows, impossible) as loop:
            rate = b.load(loop.row + rates)
            loop.next = [loop.now[0] | ~(rate.compare("ge", 0.0) & rate.compare("lt", math.inf))]
            b.store(loop.row + at.exposures, rate * b.load(at.step))
        (impossible,) = loop.next
    if pairs := [(j, group[-1]) for group in exits.values() for j in group[:-1]]:
        table = b.table(pairs)
        with b.loop(len(pairs)) as loop:
            other, last = (row + at.exposures for row in b.record(table, loop.row, 2))
            b.store(last, b.load(last) + b.load(other))
    if exits:
        table = b.table([(source, group[-1]) for source, group in exits.items()])
        with b.loop(len(exits), great) as loop:
            source, last = b.record(table, loop.row, 2)
            stream = Stream([b.load(at.stream + i, WORD) for i in range(STREAM_WORDS)])
            n, x, u = b.load(source), b.load(last + at.exposures), stream.positive_uniform()
            for i, word in enumerate(stream.words):
                b.store(at.stream + i, word)
            beyond = x.compare("ge", MOST_EXPOSURE)
            b.store(last + at.events, _leaving(n, beyond.choose(0.0, x), u))
            loop.next = [loop.now[0] | beyond]
        (great,) = loop.next
    status = b.scalar(f"select i1 {b.any(great)}, i64 {GREAT}, i64 0")
    return Kernel(
        b.module(b.scalar(f"select i1 {b.any(impossible)}, i64 {IMPOSSIBLE}, i64 {status}")), b.tables
    )


def change_kernel(at: StepRows, changes: Sequence[Mapping[int, int]]) -> Kernel:
    """Add to the states what the events of each flow change."""
    b = Builder(LANES)
    if entries := [(j, i, change) for j, each in enumerate(changes) for i, change in each.items()]:
        table = b.table(entries)
        with b.loop(len(entries)) as loop:
            flow, state, change = b.record(table, loop.row, 3)
            b.store(state, b.load(state) + b.load(flow + at.events) * b.real(change))
    return b.compile()
