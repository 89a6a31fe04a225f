"""Random numbers for drivers, from the same generator as the kernels use.

The generator is that of Blackman and Vigna (2021), "Scrambled linear pseudorandom number generators". Small
means use inversion. Large ones follow Hörmann (1993), "The transformed rejection method for generating
Poisson random variables" and "The generation of binomial random variates", whose constants these are.
"""

import math

import numpy as np

from kermack.arrays import Words
from kermack.native.jit.decorators import helper, hot
from kermack.simulation.runtime.protocol import stream_word


@helper
def seed_stream(stream: Words, key: Words, run: int) -> None:
    for i in range(4):
        stream[i] = stream_word(key, run, i)


@hot
def uniform(stream: Words) -> float:
    """Uniform on (0, 1), by xoshiro256+."""
    a, b, c, d = stream[0], stream[1], stream[2], stream[3]
    result = a + d
    c, d = c ^ a, d ^ b
    stream[0], stream[1], stream[2] = a ^ d, b ^ c, c ^ (b << np.uint64(17))
    stream[3] = (d << np.uint64(45)) | (d >> np.uint64(19))
    return (float(np.int64(result >> np.uint64(12))) + 0.5) * 2.0**-52


@hot
def exponential(stream: Words) -> float:
    return -math.log(uniform(stream))


@helper
def normal(stream: Words) -> float:
    """By Box and Muller's method."""
    return math.sqrt(2 * exponential(stream)) * math.cos(2 * math.pi * uniform(stream))


@helper
def gamma(stream: Words, shape: float) -> float:
    """With rate 1, by Marsaglia and Tsang (2000), "A simple method for generating gamma variables"."""
    boost = math.exp(-exponential(stream) / shape) if shape < 1 else 1.0
    d = (shape + 1 if shape < 1 else shape) - 1 / 3
    while True:
        x = normal(stream)
        step = x / math.sqrt(9 * d)
        rise = step * (3 + step * (3 + step))
        if step > -1 and -exponential(stream) < x * x / 2 + d * (3 * math.log1p(step) - rise):
            return boost * d * (1 + step) ** 3


@hot
def stirling_error(k: float) -> float:
    """log(k!) less Stirling's approximation at k + 1, which keeps ratios of huge factorials exact."""
    x = k + 1
    if k < 15:
        return math.lgamma(x) - ((k + 0.5) * math.log(x) - x + 0.5 * math.log(2 * math.pi))
    return (1 / 12 - (1 / 360 - 1 / 1260 / (x * x)) / (x * x)) / x


@helper
def poisson(stream: Words, mean: float) -> float:
    if mean < 10:
        u = uniform(stream)
        k: float = 0.0
        if u < 1 - mean:
            return 0.0
        chance = math.exp(-mean)
        while u > chance and chance > 1e-18:
            u -= chance
            k += 1
            chance *= mean / k
        return k
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        k = float(np.floor((2 * a / edge + b) * u + mean + 0.43))
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return k
        if k >= 0 and (edge >= 0.013 or v <= edge):
            x = k + 1
            density = (
                x
                - mean
                - k * math.log1p((x - mean) / mean)
                - 0.5 * math.log(2 * math.pi * x)
                - stirling_error(k)
            )
            if math.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)) <= density:
                return k


@helper
def binomial(stream: Words, n: float, p: float) -> float:
    small = min(p, 1 - p)
    if n <= 0 or small <= 0:
        k = 0.0
    elif n * small < 10:
        u, k = uniform(stream), 0.0
        if u >= 1 - n * small:
            chance, odds = math.exp(n * math.log1p(-small)), small / (1 - small)
            while u > chance and k < n and chance > 1e-18:
                u -= chance
                k += 1
                chance *= odds * (n - k + 1) / k
    else:
        k = _large_binomial(stream, n, small)
    return k if p <= 0.5 else n - k


@helper
def _large_binomial(stream: Words, n: float, p: float) -> float:
    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        k: float = np.floor((2 * a / edge + b) * u + n * p + 0.5)
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return k
        if 0 <= k <= n:
            mode, odds = np.floor((n + 1) * p), p / (1 - p)
            density = (
                (mode + 0.5) * math.log((mode + 1) / (odds * (n - mode + 1)))
                + (n + 1) * math.log1p((k - mode) / (n - k + 1))
                + (k + 0.5) * math.log(odds * (n - k + 1) / (k + 1))
                + stirling_error(mode)
                + stirling_error(n - mode)
                - stirling_error(k)
                - stirling_error(n - k)
            )
            if math.log(v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)) <= density:
                return k
