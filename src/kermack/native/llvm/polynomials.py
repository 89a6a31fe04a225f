"""Smooth functions as polynomials, in either precision."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from kermack.native.llvm.builder import Value


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """From the constant term up. Terms are paired, so that few instructions wait for each other, as in Estrin
    (1960), "Organization of computer systems: the fixed plus variable structure computer"."""
    terms = [x.builder.value(c, x.kind) for c in coefficients]
    while len(terms) > 1:
        pairs = [x.builder.multiply_add(b, x, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = [*pairs, *terms[2 * len(pairs) :]], x * x
    return terms[0]


@functools.cache
def _interpolant(function: Callable[[float], float], low: float, high: float, degree: int) -> list[float]:
    middle, half = (low + high) / 2, (high - low) / 2
    series = Chebyshev.interpolate(np.vectorize(lambda x: function(middle + half * x)), degree)
    return [float(c) / half**k for k, c in enumerate(series.convert(kind=Polynomial).coef)]


def interpolated(function: Callable[[float], float], x: Value, low: float, high: float, degree: int) -> Value:
    """The polynomial that equals the function at Chebyshev's points between `low` and `high`."""
    return polynomial(x - (low + high) / 2 if low + high else x, _interpolant(function, low, high, degree))
