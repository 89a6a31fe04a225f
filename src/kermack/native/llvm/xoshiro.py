"""Random numbers inside a kernel: one xoshiro256+ generator in each lane.

Blackman and Vigna (2021), "Scrambled linear pseudorandom number generators". The weak lowest bits are not
used.
"""

import math
import struct
from collections.abc import Sequence

from kermack.native.llvm.builder import REAL, WORD, Value

STREAM_WORDS = 4
# sin(x) / x and cos(x) as polynomials in x^2 that interpolate at Chebyshev's points for |x| up to pi / 4.
_SINE = (0.99999999999567, -0.16666666631589, 0.0083333287822994, -0.0001983920217216, 2.7173453616277e-06)
_COSINE = (0.99999999995249, -0.49999999614856, 0.041666616692394, -0.0013886617996114, 2.4379830963895e-05)


def bits_of(value: float) -> int:
    return int.from_bytes(struct.pack(">d", value))


class Stream:
    """Draws from the generator whose state is `words`, which each draw replaces."""

    def __init__(self, words: Sequence[Value]) -> None:
        self.words = list(words)

    def word(self) -> Value:
        a, b, c, d = self.words
        result = a + d
        c, d = c ^ a, d ^ b
        self.words = [a ^ d, b ^ c, c ^ (b << 17), (d << 45) | (d >> 19)]
        return result

    def uniform(self) -> Value:
        """Uniform on [0, 1)."""
        return _between_one_and_two(self.word()) - 1.0

    def positive_uniform(self) -> Value:
        return positive_uniform(self.word())


def _between_one_and_two(word: Value) -> Value:
    return ((word >> 12) | bits_of(1.0)).cast(REAL)


def positive_uniform(word: Value) -> Value:
    """Uniform on (0, 1), so that its logarithm is neither 0 nor infinite."""
    return _between_one_and_two(word) - (1.0 - 2.0**-53)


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


def radial_part(word: Value) -> Value:
    """For `normal_pair`: half the squared radius, which is exponential."""
    return negative_logarithm((((word >> 24) << 12) | bits_of(1.0)).cast(REAL) - (1.0 - 2.0**-41))


def normal_pair(word: Value, radial: Value) -> tuple[Value, Value]:
    """Two independent standard normal numbers from one word, by Box and Muller's method.

    The radius takes 40 bits, which reaches 7.5 standard deviations. The angle takes 19 within a quarter
    turn, where short polynomials give its sine and cosine to 1e-10, and two more bits give the signs.
    """
    builder, one = word.builder, bits_of(1.0)
    radius = builder.intrinsic("sqrt", radial)
    angle = ((((word << 40) >> 45) << 33 | one).cast(REAL) - (1.5 - 2.0**-20)) * (math.pi / 2)
    square, series = angle * angle, []
    for coefficients in (_SINE, _COSINE):
        value = builder.value(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            value = builder.multiply_add(value, square, coefficient)
        series.append(value)
    # Turning by an eighth gives the first quadrant, and the factor sqrt(2) that the radius lacks.
    sine, cosine = series[0] * angle, series[1]
    signed = (
        ((x * radius).cast(WORD) ^ ((word << shift) & -(2**63))).cast(REAL)
        for x, shift in ((cosine + sine, 59), (cosine - sine, 60))
    )
    return next(signed), next(signed)
