"""Special functions as formulas, so that they run in vector lanes and have derivatives like any other."""

import functools
import math
import operator

import numpy as np
from numpy.polynomial import chebyshev

from kermack.model.expressions.expression import ZERO, Expr, call, number

exp, log, log1p, sqrt, where, less = (
    functools.partial(call, op) for op in ("exp", "log", "log1p", "sqrt", "if", "lt")
)
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
#: Stirling's series is exact to rounding from this argument on.
_LARGE = 10
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def stirling_error(x: Expr) -> Expr:
    """log Gamma(x) less (x - 1/2) log x - x + log(2 pi) / 2. A small x is raised by Gamma(x + 1) = x
    Gamma(x)."""
    small = less(x, _LARGE)
    inverse = 1 / where(small, x + _LARGE, x)
    series = functools.reduce(lambda rest, term: term + inverse * inverse * rest, _STIRLING[::-1], number(0))
    # In pairs: (x + k)(x + 9 - k) = x (x + 9) + k (9 - k).
    first, second, *rest = (x * (x + (_LARGE - 1)) + k * (_LARGE - 1 - k) for k in range(_LARGE // 2))
    product = first * second * functools.reduce(operator.mul, rest)
    fifth = call("pow", inverse, 4) * inverse
    return series * inverse + where(
        small, (x - 0.5) * log1p(_LARGE / x) - log(product * (fifth * fifth)) - _LARGE, 0
    )


def log_factorial(y: Expr) -> Expr:
    return where(y, (y + 0.5) * log(y) - y + HALF_LOG_TWO_PI + stirling_error(y), 0)


def log_gamma_ratio(a: Expr, y: Expr) -> Expr:
    """log Gamma(a + y) - log Gamma(a) - y log a, which tends to 0 as a grows."""
    return (y + a - 0.5) * log1p(y / a) - y + stirling_error(y + a) - stirling_error(a)


def log_gamma(x: Expr) -> Expr:
    return (x - 0.5) * log(x) - x + HALF_LOG_TWO_PI + stirling_error(x)


@functools.cache
def _tail_polynomial() -> list[float]:
    """Of log(erfc(z) exp(z^2) / u) in powers of 2 u - 1, for u = 2 / (2 + z), in which it is smooth from
    z = 0 to infinity."""

    def value(u: float) -> float:
        z = tail = 2 / u - 2
        if z < 3:
            return math.log(math.erfc(z) / u) + z * z
        for k in range(200, 0, -1):  # Laplace's continued fraction
            tail = z + k / 2 / tail
        return -math.log(tail * math.sqrt(math.pi) * u)

    series = chebyshev.chebinterpolate(np.vectorize(lambda x: value((1 + x) / 2)), 27)
    return [float(x) for x in chebyshev.cheb2poly(series[:26])]


def log_normal_cdf(x: Expr) -> Expr:
    """log Phi(x), with full accuracy however far out in the lower tail."""
    z = call("abs", x) * math.sqrt(0.5)
    u, terms = 2 / (2 + z), [number(x) for x in _tail_polynomial()]
    y = 2 * u - 1
    square = y * y
    even, odd = (functools.reduce(lambda rest, term: term + square * rest, terms[k::2][::-1]) for k in (0, 1))
    tail = even + y * odd + log(0.5 * u) - z * z
    return where(less(x, 0), tail, log1p(-exp(tail)))


def log_difference(larger: Expr, smaller: Expr) -> Expr:
    """log(a - b), from log a and log b."""
    return larger + log(-call("expm1", smaller - larger))


def log_normal_mass(low: Expr, high: Expr, bottomless: Expr = ZERO) -> Expr:
    """log(Phi(high) - Phi(low)), or log Phi(high) where `bottomless` holds. An interval above 0 is mirrored,
    so that nothing cancels."""
    above = where(bottomless, 0, less(0, low + high))
    larger = log_normal_cdf(where(above, -low, high))
    return where(bottomless, larger, log_difference(larger, log_normal_cdf(where(above, -high, low))))
