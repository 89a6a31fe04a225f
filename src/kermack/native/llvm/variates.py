"""Exact draws from the normal, gamma, binomial and Poisson laws, in all lanes at once.

A count takes one word of its lane's stream. The gamma sampler repeats until every lane has accepted, and a
stream moves only while its lane is drawing. So what a lane gets depends neither on the others nor on the
width.
"""

import math
from statistics import NormalDist

from kermack.native.llvm.builder import REAL, WORD, Builder, Row, Value
from kermack.native.llvm.elementary import InliningBuilder
from kermack.native.llvm.polynomials import interpolated, polynomial
from kermack.native.llvm.xoshiro import (
    STREAM_WORDS,
    Stream,
    bits_of,
    negative_logarithm,
    normal_pair,
    positive_uniform,
    radial_part,
)

#: A Poisson law is the binomial one with a chance of one in this many, to within less than rounding.
POISSON_TRIALS = 2.0**60
#: Beyond this mean, the trials would overflow.
LARGEST_MEAN = 1e280
#: From this many trials times the odds on, a count is sought by `normal_expansion`.
LEAST_EXPANDED = 8.0
#: Up to this exposure, chances are summed from that of 0.
_MOST_FROM_ZERO = 100.0
#: The chance of needing more turns, or more rounds of rejection, is below 1e-30.
_MOST_TURNS, _TURNS_AT_ONCE, _MOST_ROUNDS = 256, 4, 1000
#: Where the series of the normal quantile for the centre ends, in terms of -log(4 u (1 - u)).
CENTRE = 8.0
#: Marks a value that is still to be found.
UNKNOWN = -1.0


def _exponential(x: Value) -> tuple[Value, Value]:
    """(2^k, exp(r) - 1) for x = k log 2 + r. It is quick because |x| must be below 700."""
    b, shift = x.builder, 1.5 * 2.0**52 + 1023
    shifted = b.multiply_add(x, 1 / math.log(2), shift)
    r = b.multiply_add(shifted - shift, -math.log(2), x)
    series = polynomial(r, [1 / math.factorial(power) for power in range(1, 13)])
    return (shifted.cast(WORD) << 52).cast(REAL), series * r


def odds_of(hazard: Value) -> Value:
    """The odds of the chance 1 - exp(-hazard)."""
    scale, rest = _exponential(hazard.at_most(200.0))
    return hazard.builder.multiply_add(scale, rest, scale - 1.0)


def _log1p(x: Value) -> Value:
    """For finite x above -1. What the sum loses matters only near 1, where 2 - sum is its reciprocal."""
    b, whole = x.builder, x + 1.0
    return b.multiply_add(x - (whole - 1.0), (b.value(1.0) - x).at_least(0.0), -negative_logarithm(whole))


def quantile_ratio(t: float) -> float:
    """The normal quantile of u over 2 u - 1, as a function of t = -log(4 u (1 - u)), in which it is smooth.
    See Giles (2012), "Approximating the erfinv function"."""
    x = math.sqrt(-math.expm1(-t))
    return -NormalDist().inv_cdf(math.exp(-t) / (2 + 2 * x)) / x


def _ratio_in_tail(root: float) -> float:
    return quantile_ratio(root * root)


def normal_quantile(u: Value) -> Value:
    """To about 1e-12."""
    b = u.builder
    t = negative_logarithm(u * (b.value(1.0) - u) * 4.0)
    with b.only_if(b.any(t.compare("gt", CENTRE)), interpolated(quantile_ratio, t, 0, CENTRE, 22)) as ratio:
        tail = interpolated(_ratio_in_tail, b.intrinsic("sqrt", t), math.sqrt(CENTRE), 6, 22)
        ratio[0] = t.compare("gt", CENTRE).choose(tail, ratio[0])
    return ratio[0] * b.multiply_add(u, 2.0, -1.0)


def _stirling_errors(x: Value, y: Value) -> Value:
    """The sum for x and y of log Gamma less Stirling's approximation, to 1e-12 from 20 on."""
    b, total = x.builder, x.builder.value(0.0)
    both = b.value(1.0) / (x * y)
    for inverse in (both * y, both * x):
        square = inverse * inverse
        series = b.multiply_add(b.multiply_add(square, 1 / 1260, -1 / 360), square, 1 / 12)
        total = b.multiply_add(series, inverse, total)
    return total


def normal_expansion(mean: Value, p: Value, q: Value, w: Value) -> tuple[Value, Value]:
    """The real number whose whole part is the binomial quantile at Phi(w), and a bound on its error.

    The series is that of Giles and Beentjes (2024), "Approximation of an inverse of the incomplete beta
    function". The bound is half as large again as the greatest error found for odds up to 1, from
    `LEAST_EXPANDED` on.
    """
    b, add = w.builder, w.builder.multiply_add
    both, skew, square = p * q, q - p, w * w
    sd = b.intrinsic("sqrt", mean * q)
    small = b.value(1.0, w.kind) / sd
    third = skew * (both + 2.0) * add(add(square, 3 / 1620, 7 / 1620), square, -16 / 1620)
    second = w * add(add(both, -2 / 72, -1 / 72), square, add(both, 14 / 72, -2 / 72))
    first = add(skew * square, 1 / 6, add(p, 1 / 3, 1 / 3))
    error = add(add(square * square, 0.0015, 0.03), square, 0.03) * (small * small * small)
    return add(sd, w, add(add(third, small, second), small, first)) + mean, error


def reciprocal(b: Builder, k: str, kind: str = REAL) -> Value:
    """1 / (k + 1), from a table."""
    entries = ", ".join(str(Builder(1).value(1 / (k + 1), kind)) for k in range(_MOST_TURNS))
    b.preamble[f"@reciprocals_{kind} = private constant [{_MOST_TURNS} x {kind}] [{entries}]"] = None
    place = b.scalar(f"getelementptr {kind}, ptr @reciprocals_{kind}, i64 {k}")
    return b.broadcast(b.scalar(f"load {kind}, ptr {place}"), kind)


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

    def word(self) -> Value:
        stream = self._stream()
        word = stream.word()
        self._keep(stream)
        return word

    def uniform(self) -> Value:
        return positive_uniform(self.word())

    def normal(self) -> Value:
        return normal_quantile(self.uniform())

    def gamma(self, shape: Value) -> Value:
        """With rate 1, by Marsaglia and Tsang (2000), "A simple method for generating gamma variables".

        A round tries two candidates, so that nearly always one round serves all lanes. What the accepted one
        leaves of its exponential number is exponential again, and serves to lower a shape to below 1.
        """
        b, small = self._b, shape.compare("lt", 1.0)
        d = small.choose(shape + 1.0, shape) - 1 / 3
        c = b.value(1 / 3) / b.intrinsic("sqrt", d)
        with b.loop(_MOST_ROUNDS, b.value(UNKNOWN), b.value(0.0)) as loop:
            stream, (found, spare) = self._stream(), loop.now
            word, uniforms = stream.word(), (stream.positive_uniform(), stream.positive_uniform())
            self._keep(stream, found.compare("lt", 0.0))
            for x, u in zip(normal_pair(word, radial_part(word)), uniforms, strict=True):
                step = x * c
                rise, root = step * b.multiply_add(step, step + 3.0, 3.0), step + 1.0
                level = b.multiply_add(d, _log1p(step) * 3.0 - rise, x * x * 0.5) + negative_logarithm(u)
                accepted = found.compare("lt", 0.0) & root.compare("gt", 0.0) & level.compare("gt", 0.0)
                found, spare = accepted.choose(root * root * root, found), accepted.choose(level, spare)
            loop.next, loop.leave = [found, spare], b.none(found.compare("lt", 0.0))
        with b.only_if(b.any(small), d) as scale:
            scale[0] = small.choose(d * b.library("exp", -spare / shape), d)
        return found * scale[0]

    def binomial(self, n: Value, odds: Value, hazard: Value, word: Value) -> Value:
        """The successes in n trials, by inversion. The odds may be infinite, `hazard` is log(1 + odds) or
        UNKNOWN, and `word` is a fresh one.

        A large count is the whole part of a series in the normal quantile. Where the error of the series
        could change that, and for small counts, the chances are summed.
        """
        b, likely, u = self._b, odds.compare("gt", 1.0), positive_uniform(word)
        # The rarer outcome is counted.
        with b.only_if(b.any(likely), odds, hazard, u) as turned:
            others = b.value(1.0) / odds, b.value(UNKNOWN), b.value(1.0) - u
            turned[:] = map(likely.choose, others, turned)
        rarer, hazard, u = turned
        large = (n * rarer).compare("ge", LEAST_EXPANDED)
        with b.only_if(b.any(large), b.value(UNKNOWN)) as found:
            q = b.value(1.0) / (rarer + 1.0)
            x, error = normal_expansion(n * rarer * q, rarer * q, q, normal_quantile(u))
            whole = b.intrinsic("floor", x)
            # A doubt of under 1e-12 is not worth a sum, which would be long.
            doubtful = large & abs(x - whole - 0.5).compare("gt", b.value(0.5 + 1e-12) - error)
            found[0] = (large & ~doubtful).choose(whole, UNKNOWN)
        (known,) = found
        with b.only_if(b.any(known.compare("lt", 0.0)), known) as count:
            with b.only_if(b.any(hazard.compare("lt", 0.0)), hazard) as each:
                each[0] = hazard.compare("lt", 0.0).choose(_log1p(rarer), hazard)
            exposure = known.compare("lt", 0.0).choose(n * each[0], 0.0)
            far = exposure.compare("ge", _MOST_FROM_ZERO)
            summed = self._from_zero(n, rarer, far.choose(0.0, exposure), u)
            with b.only_if(b.any(exposure.compare("ge", _MOST_FROM_ZERO)), summed) as total:
                far = exposure.compare("ge", _MOST_FROM_ZERO)
                total[0] = far.choose(self._from_tail(n, rarer, far.choose(u, UNKNOWN)), summed)
            count[0] = known.compare("lt", 0.0).choose(total[0], known)
        return odds.compare("gt", 1.0).choose(n - count[0], count[0])

    def _from_zero(self, n: Value, odds: Value, exposure: Value, u: Value) -> Value:
        """Take P(0) = exp(-exposure), P(1), ... from a uniform number until it is used up."""
        b = self._b
        scale, rest = _exponential(-exposure)
        none = b.multiply_add(scale, rest, scale)
        # P(k + 1) / P(k) = top / (k + 1) - odds. A lane that is not wanted must not overflow.
        odds = exposure.compare("gt", 0.0).choose(odds, 0.0)
        top, less = b.multiply_add(n, odds, odds), -odds
        # Short of 1 by more than the rounding in the sum of the chances.
        left = b.multiply_add(u, 1 - 1e-13, -none)
        # The turns that a lane has to spare are counted by the sign bit, in the last place of 2^52.
        with b.loop(_MOST_TURNS // _TURNS_AT_ONCE, left, none, b.value(bits_of(2.0**52), WORD)) as loop:
            (left, chance, spare), first = loop.now, b.scalar(f"mul i64 {loop.row.counter}, {_TURNS_AT_ONCE}")
            for k in range(_TURNS_AT_ONCE):
                spare = spare + (left.cast(WORD) >> 63)
                chance = chance * b.multiply_add(top, reciprocal(b, b.scalar(f"add i64 {first}, {k}")), less)
                left = left - chance
            loop.next, loop.leave = [left, chance, spare], b.none(left.compare("ge", 0.0))
        turns = b.real(Row(b.scalar(f"mul i64 {loop.turns}, {_TURNS_AT_ONCE}")))
        return (turns - (loop.next[2].cast(REAL) - 2.0**52)).at_most(n)

    def _from_tail(self, n: Value, odds: Value, u: Value) -> Value:
        """The same from eight standard deviations below the mean, in the lanes where u is not UNKNOWN."""
        b = self._b
        q = b.value(1.0) / (odds + 1.0)
        mean, rest = n * odds * q, n * q
        sd = b.intrinsic("sqrt", mean * q)
        first, last = b.intrinsic("floor", mean - sd * 8.0), (mean + sd * 10.0).at_most(n)
        # Loader (2000), "Fast and accurate computation of binomial probabilities": nothing large cancels.
        gap, others = first - mean, n - first
        level = -first * _log1p(gap / mean) - others * _log1p(-gap / rest)
        level = level + _stirling_errors(n, n) * 0.5 - _stirling_errors(first, others)
        scale, part = _exponential(level)
        chance = b.multiply_add(scale, part, scale) / b.intrinsic(
            "sqrt", first * (others / n) * (2 * math.pi)
        )
        left = u.compare("lt", 0.0).choose(UNKNOWN, u - chance)
        # The series leaves no doubt once the standard deviation is 100,000.
        with b.loop(2_000_000, first, chance, left) as loop:
            k, chance, left = loop.now
            going = left.compare("ge", 0.0) & k.compare("lt", last)
            chance = chance * (odds * (n - k) / (k + 1.0))
            loop.next = [going.choose(k + 1.0, k), chance, going.choose(left - chance, UNKNOWN)]
            loop.leave = b.none(going)
        return loop.next[0]
