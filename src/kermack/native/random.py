"""Random numbers inside a kernel: one xoshiro256+ generator in each lane.

Blackman and Vigna, "Scrambled linear pseudorandom number generators". Only the top 52 bits are used.
"""

import math
import struct
from collections.abc import Sequence

from kermack.native.builder import REAL, WORD, Value

STREAM_WORDS = 4


def bits_of(value: float) -> int:
    return int.from_bytes(struct.pack(">d", value))


class Stream:
    """Draws from the generator whose state is `words`, which each draw replaces."""

    def __init__(self, words: Sequence[Value]) -> None:
        self.words = list(words)

    def _between_one_and_two(self) -> Value:
        a, b, c, d = self.words
        result = a + d
        c, d = c ^ a, d ^ b
        self.words = [a ^ d, b ^ c, c ^ (b << 17), (d << 45) | (d >> 19)]
        return ((result >> 12) | bits_of(1.0)).cast(REAL)

    def uniform(self) -> Value:
        """Uniform on [0, 1)."""
        return self._between_one_and_two() - 1.0

    def positive_uniform(self) -> Value:
        """Uniform on (0, 1), so that its logarithm is neither 0 nor infinite."""
        return self._between_one_and_two() - (1.0 - 2.0**-53)


def negative_logarithm(value: Value) -> Value:
    """-log(x) for normal positive x, to about 1e-15, in instructions that every vector unit has.

    With x = 2^e m and m between 1/sqrt(2) and sqrt(2), log m = 2 atanh(s) for s = (m - 1) / (m + 1).
    """
    builder = value.builder
    shifted = value.cast(WORD) + (bits_of(1.0) - bits_of(math.sqrt(0.5)))
    exponent = ((shifted >> 52) | bits_of(2.0**52)).cast(REAL) - (2.0**52 + 1023)
    mantissa = ((shifted & (2**52 - 1)) + bits_of(math.sqrt(0.5))).cast(REAL)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    series = builder.value(-2 / 17)
    for odd in range(15, 0, -2):
        series = builder.multiply_add(series, square, -2 / odd)
    return builder.multiply_add(exponent, -math.log(2), series * s)
