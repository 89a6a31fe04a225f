"""`exp`, `log` and `pow` as plain instructions, which take all lanes at once; the C library takes each."""

import math
import sys

from kermack.native.llvm.builder import REAL, WORD, Builder, Value
from kermack.native.llvm.xoshiro import negative_logarithm

#: Adding this rounds to a whole number, and leaves that in the low bits.
_ROUNDER = 1.5 * 2.0**52
#: log 2 in two parts, of which the first has so few digits that its multiples are exact.
_LOG_TWO = (6.93147180369123816490e-01, 1.90821492927058770002e-10)
#: About how many instructions each of these functions takes.
INLINED = {"exp": 30, "expm1": 30, "log": 30, "log1p": 35}


class InliningBuilder(Builder):
    """The functions are within a few units of the last place, and give the same bits at every width."""

    def library(self, name: str, value: Value) -> Value:
        if name in ("exp", "expm1"):
            return self._exponential(value, less_one=name == "expm1")
        if name == "log":
            return self._logarithm(value)
        if name == "log1p":
            whole = value + 1.0
            lost = (value - (whole - 1.0)) / whole
            return self._logarithm(whole) + lost.compare("eq", lost).choose(lost, 0.0)
        return super().library(name, value)

    def _logarithm(self, x: Value) -> Value:
        tiny = x.compare("lt", sys.float_info.min)
        usual = tiny.choose(-54 * math.log(2), 0.0) - negative_logarithm(tiny.choose(x * 2.0**54, x))
        odd = x.compare("eq", 0.0).choose(-math.inf, x.compare("gt", 0.0).choose(x, math.nan))
        return (x.compare("gt", 0.0) & x.compare("lt", math.inf)).choose(usual, odd)

    def _exponential(self, given: Value, *, less_one: bool) -> Value:
        """2^k exp(r) with |r| at most log(2) / 2, as in Cody and Waite (1980), "Software Manual for the
        Elementary Functions"."""
        x = self.value(-750.0).at_least(self.value(710.0).at_most(given))  # NaN passes through
        k = self.multiply_add(x, 1 / math.log(2), _ROUNDER) - _ROUNDER
        r = self.multiply_add(k, -_LOG_TWO[1], self.multiply_add(k, -_LOG_TWO[0], x))
        square, halves = r * r, []
        for first in (2, 3):
            halves.append(self.value(1 / math.factorial(first + 10)))
            for order in range(first + 8, 1, -2):
                halves[-1] = self.multiply_add(halves[-1], square, 1 / math.factorial(order))
        excess = self.multiply_add(self.multiply_add(halves[1], r, halves[0]), square, r)
        # In two factors, so that neither overflows.
        half = self.multiply_add(k, 0.5, _ROUNDER)
        one, other = (
            ((y.cast(WORD) + 1023) << 52).cast(REAL) for y in (half, k - (half - _ROUNDER) + _ROUNDER)
        )
        result = self.multiply_add(excess, one, one) * other
        return k.compare("eq", 0.0).choose(excess, result - 1.0) if less_one else result


class PowerInliningBuilder(InliningBuilder):
    """Also x^y, as exp(y log x). That loses a digit or two, unless the result is a whole number or x."""

    def intrinsic(self, name: str, *args: Value) -> Value:
        if name != "pow":
            return super().intrinsic(name, *args)
        x, y = args
        size = self.library("exp", abs(x).compare("eq", 1.0).choose(0.0, y * self.library("log", abs(x))))
        whole_x, whole_y, even = (self.intrinsic("floor", z).compare("eq", z) for z in (x, y, y * 0.5))
        size = (whole_x & whole_y & y.compare("gt", 0.0)).choose(self.intrinsic("rint", size), size)
        power = x.compare("lt", 0.0).choose(whole_y.choose(even.choose(size, -size), math.nan), size)
        return y.compare("eq", 0.0).choose(1.0, y.compare("eq", 1.0).choose(x, power))
