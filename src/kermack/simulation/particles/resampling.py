"""Particles against one row of data: their weights, and systematic resampling."""

import math

import numpy as np

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import driver, helper, run_kernel
from kermack.simulation.runtime.random_variates import stirling_error

LAWS = ("poisson", "negative_binomial", "binomial", "normal")
POISSON, NEGATIVE_BINOMIAL, BINOMIAL, NORMAL = range(4)


@helper
def _times_log(y: float, x: float) -> float:
    return y * math.log(x) if y else 0.0


@helper
def _log_density(law: int, y: float, a: float, b: float) -> float:
    """As in `inference.laws`: NaN where an argument is impossible."""
    if law == NORMAL:
        return -0.5 * ((y - a) / b) ** 2 - math.log(b) - 0.5 * math.log(2 * math.pi) if b > 0 else math.nan
    if not 0 <= a < math.inf:
        return math.nan
    if law == POISSON:
        return _times_log(y, a) - a - math.lgamma(y + 1)
    if law == NEGATIVE_BINOMIAL:
        if not b > 0:
            return math.nan
        ratio = (y + b - 0.5) * math.log1p(y / b) - y + stirling_error(y + b - 1) - stirling_error(b - 1)
        return ratio - math.lgamma(y + 1) + _times_log(y, a) - (y + b) * math.log1p(a / b)
    if not 0 <= b <= 1:
        return math.nan
    if y > a * (1 + 1e-12):
        return -math.inf
    rest = max(a - y, 0.0)
    ways = math.lgamma(a + 1) - math.lgamma(y + 1) - math.lgamma(rest + 1)
    return ways + _times_log(y, b) + (rest * math.log1p(-b) if rest else 0.0)


@driver
def find_arguments(
    particles: Array, inputs: Integers, kernel: int, work: Array, results: int, time: float, arguments: Array
) -> None:
    """Each input of the kernel is one row of the particles, less another unless that is -1. Time follows."""
    count, width = particles.shape[1], work.shape[1]
    for lane in range(width):
        work[len(inputs), lane] = time
    for first in range(0, count, width):
        lanes = min(width, count - first)
        for i in range(len(inputs)):
            row, less = inputs[i, 0], inputs[i, 1]
            for lane in range(lanes):
                work[i, lane] = particles[row, first + lane] - (
                    particles[less, first + lane] if less >= 0 else 0.0
                )
        run_kernel(kernel, work, 0)
        for k in range(len(arguments)):
            for lane in range(lanes):
                arguments[k, first + lane] = work[results + k, lane]


@driver
def weigh(law: int, value: float, arguments: Array, bits: Words, memo: Array, weights: Array) -> int:
    """Add to the log weights. Return how many particles give no distribution; they get no weight.

    Arguments mostly follow from small counts, so few are distinct. `bits` are the arguments as words. The
    memo
    has a power of two of rows, each for two arguments and their log density.
    """
    undefined, last = 0, len(arguments) - 1
    for slot in range(len(memo)):
        memo[slot, 0] = math.nan
    for i in range(len(weights)):
        a, b = arguments[0, i], arguments[last, i]
        mixed = (bits[0, i] >> np.uint64(32)) + (bits[last, i] >> np.uint64(21))
        slot = int(np.int64((mixed * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(52))) & (len(memo) - 1)
        if memo[slot, 0] != a or memo[slot, 1] != b:
            memo[slot, 0], memo[slot, 1], memo[slot, 2] = a, b, _log_density(law, value, a, b)
        if memo[slot, 2] < math.inf:
            weights[i] += memo[slot, 2]
        else:
            weights[i], undefined = -math.inf, undefined + 1
    return undefined


@driver
def resample(
    weights: Array, offset: float, particles: Array, parents: Integers, children: Array
) -> tuple[float, float]:
    """Return the logarithm of the mean weight and the effective number of particles, and clear the weights.

    Child j descends from the particle whose share of the total holds (j + offset) / n.
    """
    count, top, total, squares = len(weights), -math.inf, 0.0, 0.0
    for i in range(count):
        top = max(top, weights[i])
    if top == -math.inf:
        return top, 0.0
    for i in range(count):
        weight = math.exp(weights[i] - top)
        total, squares = total + weight, squares + weight * weight
        weights[i], parents[i] = total, 0
    # Counting the particles that end before each child needs no branch that could be mispredicted.
    scale = count / total
    for i in range(count):
        child = int(weights[i] * scale + 1 - offset)
        if child < count and weights[i] < total:
            parents[child] += 1
        weights[i] = 0.0
    for j in range(1, count):
        parents[j] += parents[j - 1]
    for row in range(len(particles)):
        for j in range(count):
            children[row, j] = particles[row, parents[j]]
    return top + math.log(total / count), total * total / squares
