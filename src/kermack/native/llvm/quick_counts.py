"""Binomial quantiles in single precision, which has twice the lanes and needs shorter series.

Each comes with a bound on its error. A count is given only where that cannot change it; the rest, about one
in a thousand, is left to `Variates.binomial`. So the counts are those of double precision. This is a filter
in the sense of Fortune and Van Wyk (1996), "Static analysis yields efficient exact integer arithmetic for
computational geometry".
"""

import math
from typing import NamedTuple

from kermack.native.llvm.builder import HALF_WORD, SINGLE, Value
from kermack.native.llvm.polynomials import interpolated
from kermack.native.llvm.variates import (
    CENTRE,
    LEAST_EXPANDED,
    UNKNOWN,
    normal_expansion,
    quantile_ratio,
    reciprocal,
)

#: Bounds on the error of the normal quantile, on the relative error of a mean, and on that of a sum of
#: chances for each unit of exposure and one more. Each is at least twice the greatest that was found.
QUANTILE_ERROR, MEAN_ERROR, SUM_ERROR = 5e-6, 5e-7, 8e-7
_MOST_TURNS, _TURNS_AT_ONCE = 48, 4
#: Adding this rounds to a whole number, and leaves that in the low bits, biased as an exponent is.
_ROUNDER = 1.5 * 2.0**23 + 127
#: Keeps numbers normal, since some processors are slow with the others.
_TINY = 1e-30


class Trials(NamedTuple):
    """Of the rarer outcome, which is failure where `turned`: its chance, and -log(1 - p). The errors of these
    are `roughness` times the usual."""

    n: Value
    p: Value
    hazard: Value
    turned: Value
    roughness: Value


def _chance_ratio(hazard: float) -> float:
    return -math.expm1(-hazard) / hazard


def _hazard_ratio(p: float) -> float:
    return -math.log1p(-p) / p


def _hazard_of(p: Value) -> Value:
    return p * interpolated(_hazard_ratio, p, 0, 0.5, 8)


def _decay(x: Value) -> Value:
    """exp(-x), for x from 0 to 80."""
    b, half = x.builder, math.log(2) / 2
    shifted = b.multiply_add(x, -1 / math.log(2), _ROUNDER)
    rest = b.multiply_add(shifted - _ROUNDER, -math.log(2), -x)
    return (shifted.cast(HALF_WORD) << 23).cast(SINGLE) * interpolated(math.exp, rest, -half, half, 6)


def departures(n: Value, exposure: Value) -> Trials:
    """Each of n leaves with the chance 1 - exp(-exposure / n)."""
    b, hazard = n.builder, exposure / n.at_least(1.0)
    turned, p = hazard.compare("gt", math.log(2)), hazard * interpolated(_chance_ratio, hazard, 0, 0.7, 5)
    with b.only_if(b.any(turned), p, hazard) as rarer:
        staying = _decay(hazard.at_most(80.0))
        rarer[:] = turned.choose(staying, p), turned.choose(_hazard_of(staying), hazard)
    return Trials(n, rarer[0], rarer[1], turned, hazard.at_most(80.0).at_least(1.0))


def shares(n: Value, rate: Value, others: Value) -> Trials:
    """Each of n is taken with the chance rate / (rate + others)."""
    turned, total = rate.compare("gt", others), rate + others + _TINY
    # An overflow must leave the count in doubt.
    p = n.builder.multiply_add(total, 0.0, turned.choose(others, rate) / total)
    return Trials(n, p, _hazard_of(p), turned, n.builder.value(1.0, SINGLE))


def quick_normal(bits: Value) -> Value:
    """The normal quantile at 1/2 + bits / 2^32, and NaN far out in the tails."""
    b, one = bits.builder, 0x3F800000
    # 1 - |x| is taken from the bits, as it may be small.
    x = bits.cast(SINGLE, "sitofp") * 2.0**-31
    gap = bits.compare("lt", 0).choose(bits ^ -(2**31), bits ^ (2**31 - 1)).cast(SINGLE, "sitofp")
    product = (b.multiply_add(gap, 2.0**-31, 2.0**-32) * (abs(x) + 1.0)).cast(HALF_WORD)
    mantissa = interpolated(math.log, ((product & (2**23 - 1)) | one).cast(SINGLE), 1, 2, 7)
    t = b.multiply_add(((product >> 23) - 127).cast(SINGLE, "sitofp"), -math.log(2), -mantissa)
    return t.compare("lt", CENTRE).choose(x * interpolated(quantile_ratio, t, 0, CENTRE, 9), math.nan)


def _by_series(mean: Value, p: Value, q: Value, bits: Value, roughness: Value) -> Value:
    b = mean.builder
    x, error = normal_expansion(mean, p, q, quick_normal(bits))
    error = b.multiply_add(
        b.intrinsic("sqrt", mean * q), QUANTILE_ERROR, b.multiply_add(mean, roughness * MEAN_ERROR, error)
    )
    whole = b.intrinsic("floor", x)
    return (abs(x - whole - 0.5) + error).compare("lt", 0.5).choose(whole, UNKNOWN)


def _by_sum(exposure: Value, top: Value, odds: Value, bits: Value, roughness: Value) -> Value:
    """P(0) = exp(-exposure) and P(k + 1) / P(k) = top / (k + 1) - odds are taken from the uniform number."""
    b, none, less = odds.builder, _decay(exposure), -odds
    margin = b.multiply_add(exposure, roughness * SUM_ERROR, SUM_ERROR)
    left = b.multiply_add(bits.cast(SINGLE, "sitofp"), 2.0**-32, 0.5) - none + margin
    # As whole numbers without a sign, the negative reals come last. So `least` is the last that was left.
    with b.loop(
        _MOST_TURNS // _TURNS_AT_ONCE, left, none, b.value(0, HALF_WORD), b.value(-1, HALF_WORD)
    ) as loop:
        (left, chance, count, least), first = (
            loop.now,
            b.scalar(f"mul i64 {loop.row.counter}, {_TURNS_AT_ONCE}"),
        )
        for k in range(_TURNS_AT_ONCE):
            count = left.compare("ge", 0.0).choose(count + 1, count)
            least = b.intrinsic("umin", least, left.cast(HALF_WORD))
            ratio = b.multiply_add(top, reciprocal(b, b.scalar(f"add i64 {first}, {k}"), SINGLE), less)
            chance = b.multiply_add(chance, ratio, _TINY)
            left = left - chance
        loop.next, loop.leave = [left, chance, count, least], b.none(left.compare("ge", margin * 2.0))
    least = b.intrinsic("umin", least, left.cast(HALF_WORD)).cast(SINGLE)
    return (least.compare("ge", 0.0) & least.compare("lt", margin * 2.0)).choose(
        UNKNOWN, count.cast(SINGLE, "sitofp")
    )


def quick_count(trials: Trials, word: Value) -> Value:
    """The count of the rarer outcome that `Variates.binomial` finds for this word, or else UNKNOWN."""
    b, (n, p, hazard, turned, roughness) = word.builder, trials
    bits = (word >> 32).cast(HALF_WORD, "trunc")
    bits = turned.choose(bits ^ (2**31 - 1), bits ^ -(2**31))
    mean, q = n * p, b.value(1.0, SINGLE) - p
    large, small = (mean.compare(test, q * LEAST_EXPANDED) for test in ("ge", "lt"))
    with b.only_if(b.any(large), b.value(UNKNOWN, SINGLE)) as found:
        found[0] = large.choose(_by_series(mean, p, q, bits, roughness), UNKNOWN)
    with b.only_if(b.any(small), found[0]) as count:
        odds = p / q
        summed = _by_sum(small.choose(n * hazard, 0.0), b.multiply_add(n, odds, odds), odds, bits, roughness)
        count[0] = small.choose(summed, found[0])
    return count[0]
