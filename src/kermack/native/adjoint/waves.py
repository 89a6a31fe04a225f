"""`sin` and `cos` as plain instructions. A seasonal rate needs one at every stage of every step, and the C
library, which takes each lane in turn, would cost several times all the rest."""

import math

from kermack.native.llvm.builder import WORD, Value
from kermack.native.llvm.elementary import InliningBuilder
from kermack.native.llvm.polynomials import polynomial

#: About how many instructions each takes.
WAVES = {"sin": 35, "cos": 35}
#: Adding this rounds to a whole number, and leaves that in the low bits.
_ROUNDER = 1.5 * 2.0**52
#: pi / 2 in three parts, of which two have so few digits that their multiples up to a million are exact.
_QUARTER_TURN = (1.57079632673412561417e00, 6.07710050630396597660e-11, 2.02226624879595063154e-21)


class WaveBuilder(InliningBuilder):
    """Past a million turns, the error may be as large as the rounding of the angle."""

    def library(self, name: str, value: Value) -> Value:
        if name not in WAVES:
            return super().library(name, value)
        rounded = self.multiply_add(value, 2 / math.pi, _ROUNDER)
        quarters, rest = rounded - _ROUNDER, value
        for part in _QUARTER_TURN:
            rest = self.multiply_add(quarters, -part, rest)
        square, quadrant = rest * rest, rounded.cast(WORD) + (name == "cos")
        even, odd = (
            polynomial(square, [(-1) ** k / math.factorial(2 * k + shift) for k in range(1, 9)]) * square
            for shift in (0, 1)
        )
        size = (quadrant & 1).compare("eq", 0).choose(self.multiply_add(odd, rest, rest), even + 1.0)
        return (quadrant & 2).compare("eq", 0).choose(size, -size)
