"""A kernel that draws, in each lane, how many of n individuals leave in one step."""

import functools
import math

from kermack.native.builder import REAL, WORD, Builder, Value
from kermack.native.compiler import Kernel
from kermack.native.random import STREAM_WORDS, Stream

#: The same on every machine, as the lanes own the random streams.
LANES = 16
#: `EXPOSURE` is n times the hazard of the step.
PRESENT, EXPOSURE, LEAVING, STREAM = range(4)
ROWS = STREAM + STREAM_WORDS
#: Inversion takes a turn for each who leaves, so from this exposure on it is left to the caller.
MOST_EXPOSURE = 60.0
_MOST_TURNS = 200


def _exponential(x: Value) -> tuple[Value, Value]:
    """(2^k, exp(r) - 1) for x = k log 2 + r, with |x| below 700."""
    b, shift = x.builder, 1.5 * 2.0**52 + 1023
    shifted = b.multiply_add(x, 1 / math.log(2), shift)
    r = b.multiply_add(shifted - shift, -math.log(2), x)
    series = b.value(1 / math.factorial(12))
    for power in range(11, 0, -1):
        series = b.multiply_add(series, r, 1 / math.factorial(power))
    return (shifted.cast(WORD) << 52).cast(REAL), series * r


@functools.cache
def departure_kernel() -> Kernel:
    """Binomial(n, 1 - exp(-x / n)) by inversion: P(0) = exp(-x), and the odds are exp(x / n) - 1.

    A lane with too great an exposure x gets 0, and the kernel then returns 1.
    """
    b = Builder(LANES)
    n, x = b.load(PRESENT), b.load(EXPOSURE)
    great = x.compare("ge", MOST_EXPOSURE)
    x = (great | n.compare("le", 0.0)).choose(0.0, x)
    stream = Stream([b.load(STREAM + i, WORD) for i in range(STREAM_WORDS)])
    # Short of 1 by more than the rounding in the sum of the chances.
    u = stream.positive_uniform() * (1 - 1e-13)
    for i, word in enumerate(stream.words):
        b.store(STREAM + i, word)
    scale, rest = _exponential(-x)
    none = b.multiply_add(scale, rest, scale)
    scale, rest = _exponential(x / n.at_least(1.0))
    odds = b.multiply_add(scale, rest, scale - 1.0)
    with b.loop(_MOST_TURNS, u, none, b.value(0.0)) as loop:
        left, chance, count = loop.now
        further, k = left.compare("gt", chance), b.real(loop.row)
        ratio = (n - k) * odds * (b.value(1.0) / (k + 1.0))
        loop.next = [left - chance, chance * ratio, count + further.choose(1.0, 0.0)]
        loop.leave = b.scalar(f"xor i1 {b.any(further)}, true")
    b.store(LEAVING, loop.next[2].at_most(n.at_least(0.0)))
    return Kernel(b.module(b.scalar(f"zext i1 {b.any(great)} to i64")))
