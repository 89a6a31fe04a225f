"""Exact draws from the normal, gamma, binomial and Poisson laws, in all lanes at once.

A rejection sampler repeats until every lane has accepted, and the stream of a lane moves only while that lane
is drawing. So what a lane gets depends neither on the others nor on the width.
"""

import math

from kermack.native.llvm.builder import REAL, WORD, Row, Value
from kermack.native.llvm.elementary import InliningBuilder
from kermack.native.llvm.xoshiro import (
    STREAM_WORDS,
    Stream,
    bits_of,
    negative_logarithm,
    normal_pair,
    radial_part,
)

#: A Poisson law is the binomial one with a chance of one in this many, to within less than rounding.
POISSON_TRIALS = 2.0**60
#: Beyond this mean, the trials would overflow.
LARGEST_MEAN = 1e280
#: Inversion takes a turn for each success, so from about this mean on rejection is quicker.
_MOST_INVERTED = 100.0
#: The chance of needing more turns, or more rounds of rejection, is below 1e-30.
_MOST_TURNS, _TURNS_AT_ONCE, _MOST_ROUNDS = 256, 4, 1000
#: Marks a value that is still to be found.
UNKNOWN = -1.0


def _exponential(x: Value) -> tuple[Value, Value]:
    """(2^k, exp(r) - 1) for x = k log 2 + r. It is quick because |x| must be below 700."""
    b, shift = x.builder, 1.5 * 2.0**52 + 1023
    shifted = b.multiply_add(x, 1 / math.log(2), shift)
    r = b.multiply_add(shifted - shift, -math.log(2), x)
    series = b.value(1 / math.factorial(12))
    for power in range(11, 0, -1):
        series = b.multiply_add(series, r, 1 / math.factorial(power))
    return (shifted.cast(WORD) << 52).cast(REAL), series * r


def odds_of(hazard: Value) -> Value:
    """The odds of the chance 1 - exp(-hazard)."""
    scale, rest = _exponential(hazard.at_most(200.0))
    return hazard.builder.multiply_add(scale, rest, scale - 1.0)


def _log1p(x: Value) -> Value:
    """For finite x above -1. What the sum loses matters only near 1, where 2 - sum is its reciprocal."""
    b, whole = x.builder, x + 1.0
    return b.multiply_add(x - (whole - 1.0), (b.value(1.0) - x).at_least(0.0), -negative_logarithm(whole))


def _stirling_errors(x: Value, y: Value) -> Value:
    """The sum for x and y of log Gamma less Stirling's approximation. Small ones, for which it is rough, are
    all but never drawn."""
    b, total = x.builder, x.builder.value(0.0)
    both = b.value(1.0) / (x * y)
    for inverse in (both * y, both * x):
        square = inverse * inverse
        series = b.multiply_add(b.multiply_add(square, 1 / 1260, -1 / 360), square, 1 / 12)
        total = b.multiply_add(series, inverse, total)
    return total


class Variates:
    """Draws from the generators whose words begin at `row`. Arguments must be finite and in range."""

    def __init__(self, builder: InliningBuilder, row: Row) -> None:
        self._b, self._row = builder, row

    def _stream(self) -> Stream:
        return Stream([self._b.load(self._row + i, WORD) for i in range(STREAM_WORDS)])

    def _keep(self, stream: Stream, where: Value | None = None) -> None:
        for i, word in enumerate(stream.words):
            row = self._row + i
            self._b.store(row, word if where is None else where.choose(word, self._b.load(row, WORD)))

    def uniform(self) -> Value:
        stream = self._stream()
        value = stream.positive_uniform()
        self._keep(stream)
        return value

    def normal(self) -> Value:
        stream = self._stream()
        word = stream.word()
        self._keep(stream)
        return normal_pair(word, radial_part(word))[0]

    def gamma(self, shape: Value) -> Value:
        """With rate 1, by Marsaglia and Tsang (2000), "A simple method for generating gamma variables"."""
        b, small = self._b, shape.compare("lt", 1.0)
        boost = b.library("exp", -negative_logarithm(self.uniform()) / shape)
        d = small.choose(shape + 1.0, shape) - 1 / 3
        c = b.value(1 / 3) / b.intrinsic("sqrt", d)
        with b.loop(_MOST_ROUNDS, b.value(UNKNOWN)) as loop:
            stream, waiting = self._stream(), loop.now[0].compare("lt", 0.0)
            word, u = stream.word(), stream.positive_uniform()
            self._keep(stream, waiting)
            x = normal_pair(word, radial_part(word))[0]
            step = x * c
            rise, root = step * b.multiply_add(step, step + 3.0, 3.0), step + 1.0
            level = b.multiply_add(d, _log1p(step) * 3.0 - rise, x * x * 0.5) + negative_logarithm(u)
            accepted = waiting & root.compare("gt", 0.0) & level.compare("gt", 0.0)
            loop.next = [accepted.choose(root * root * root, loop.now[0])]
            loop.leave = self._none(loop.next[0].compare("lt", 0.0))
        return loop.next[0] * small.choose(d * boost, d)

    def binomial(self, n: Value, odds: Value, hazard: Value, u: Value) -> Value:
        """The successes in n trials. The odds may be infinite, `hazard` is log(1 + odds) or UNKNOWN, and `u`
        is a fresh `uniform`."""
        b, likely = self._b, odds.compare("gt", 1.0)
        # The rarer outcome is counted.
        with b.only_if(b.any(likely | hazard.compare("lt", 0.0)), odds, hazard) as rarer:
            rarer[0] = likely.choose(b.value(1.0) / odds, odds)
            rarer[1] = (likely | hazard.compare("lt", 0.0)).choose(_log1p(rarer[0]), hazard)
        exposure = n * rarer[1]
        many = exposure.compare("ge", _MOST_INVERTED)
        count = self._inverted(n, rarer[0], many.choose(0.0, exposure), u)
        with b.only_if(b.any(exposure.compare("ge", _MOST_INVERTED)), count) as found:
            found[0] = self._by_rejection(
                n, rarer[0], exposure.compare("ge", _MOST_INVERTED).choose(UNKNOWN, count)
            )
        return odds.compare("gt", 1.0).choose(n - found[0], found[0])

    def _none(self, flag: Value) -> str:
        return self._b.scalar(f"xor i1 {self._b.any(flag)}, true")

    def _reciprocal(self, k: str) -> Value:
        """1 / (k + 1)."""
        b, kind = self._b, f"[{_MOST_TURNS} x double]"
        entries = ", ".join(f"double 0x{bits_of(1 / (k + 1)):016x}" for k in range(_MOST_TURNS))
        b.preamble[f"@reciprocals = private constant {kind} [{entries}]"] = None
        place = b.scalar(f"getelementptr double, ptr @reciprocals, i64 {k}")
        return b.broadcast(b.scalar(f"load double, ptr {place}, align 8"))

    def _inverted(self, n: Value, odds: Value, exposure: Value, u: Value) -> Value:
        """Take P(0) = exp(-exposure), P(1), ... from a uniform number until it is used up."""
        b = self._b
        scale, rest = _exponential(-exposure)
        none = b.multiply_add(scale, rest, scale)
        # P(k + 1) / P(k) = top / (k + 1) - odds. A lane that is left to rejection must not overflow.
        odds = exposure.compare("gt", 0.0).choose(odds, 0.0)
        top, less = b.multiply_add(n, odds, odds), -odds
        # Short of 1 by more than the rounding in the sum of the chances.
        left = b.multiply_add(u, 1 - 1e-13, -none)
        # The turns that a lane has to spare are counted by the sign bit, in the last place of 2^52.
        with b.loop(_MOST_TURNS // _TURNS_AT_ONCE, left, none, b.value(bits_of(2.0**52), WORD)) as loop:
            (left, chance, spare), first = loop.now, b.scalar(f"mul i64 {loop.row.counter}, {_TURNS_AT_ONCE}")
            for k in range(_TURNS_AT_ONCE):
                spare = spare + (left.cast(WORD) >> 63)
                chance = chance * b.multiply_add(
                    top, self._reciprocal(b.scalar(f"add i64 {first}, {k}")), less
                )
                left = left - chance
            loop.next, loop.leave = [left, chance, spare], self._none(left.compare("ge", 0.0))
        turns = b.real(Row(b.scalar(f"mul i64 {loop.turns}, {_TURNS_AT_ONCE}")))
        return (turns - (loop.next[2].cast(REAL) - 2.0**52)).at_most(n)

    def _by_rejection(self, n: Value, odds: Value, known: Value) -> Value:
        """Fill in the lanes that are UNKNOWN, by the transformed rejection of Hörmann (1993), "The generation
        of binomial random variates", whose constants these are."""
        b, one = self._b, self._b.value(1.0)
        q = one / (odds + 1.0)
        p = odds * q
        spread, mode = b.intrinsic("sqrt", n * p * q), b.intrinsic("floor", (n + 1.0) * p)
        slope = b.multiply_add(spread, 2.53, 1.15)
        bend = b.multiply_add(slope, 0.0248, b.multiply_add(p, 0.01, -0.0873))
        height, centre = (b.value(5.1) / slope + 2.83) * spread, b.multiply_add(n, p, 0.5)
        below, above = mode + 1.0, n - mode + 1.0
        tilt = negative_logarithm(below / (odds * above))
        at_mode, per_below, per_above = (
            _stirling_errors(below, above),
            one / below,
            -one / above,
        )
        with b.loop(_MOST_ROUNDS, known) as loop:
            stream, waiting = self._stream(), loop.now[0].compare("lt", 0.0)
            u, v = stream.positive_uniform() - 0.5, stream.positive_uniform()
            self._keep(stream, waiting)
            steepness = one / (b.value(0.5) - abs(u))
            k = b.intrinsic("floor", b.multiply_add(b.multiply_add(bend * 2.0, steepness, slope), u, centre))
            gap, rest = k - mode, n - k
            # log(P(k) / P(mode)), in a form in which nothing large cancels.
            level = b.multiply_add(gap, tilt, at_mode - _stirling_errors(k + 1.0, rest + 1.0))
            level = level - (k + 0.5) * _log1p(gap * per_below) - (rest + 0.5) * _log1p(gap * per_above)
            level = level + negative_logarithm(
                v * height / b.multiply_add(bend * steepness, steepness, slope)
            )
            accepted = waiting & k.compare("ge", 0.0) & rest.compare("ge", 0.0) & level.compare("ge", 0.0)
            loop.next = [accepted.choose(k, loop.now[0])]
            loop.leave = self._none(loop.next[0].compare("lt", 0.0))
        return loop.next[0]
