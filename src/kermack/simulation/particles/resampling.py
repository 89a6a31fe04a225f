"""Particles against one row of data: their weights, and systematic resampling."""

import math

import numpy as np

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import driver, run_kernel

#: The multiplier of Fibonacci hashing.
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


@driver
def add_log_weights(
    kernel: int, work: Array, result: int, arguments: Array, bits: Words, memo: Array, weights: Array
) -> int:
    """Add each particle's log density. Return how many particles give no distribution; they get no weight.

    The kernel reads the observed value from row 0 of `work`, and the arguments from the next rows. These
    mostly follow from small counts, so few are distinct, and a hash table keeps their densities: `memo` has a
    power of two of rows, each for the arguments and their log density. `bits` are the arguments as words.
    """
    undefined, size = 0, len(arguments)
    for slot in range(len(memo)):
        memo[slot, 0] = math.nan
    for i in range(len(weights)):
        mixed = np.uint64(0)
        for k in range(size):
            mixed = ((mixed >> np.uint64(32)) + (bits[k, i] >> np.uint64(21))) * _GOLDEN_RATIO
        slot, known = int(np.int64(mixed >> np.uint64(52))) & (len(memo) - 1), True
        for k in range(size):
            known &= memo[slot, k] == arguments[k, i]
        if not known:
            for k in range(size):
                memo[slot, k] = work[1 + k, 0] = arguments[k, i]
            run_kernel(kernel, work, 0)
            memo[slot, size] = work[result, 0]
        if memo[slot, size] < math.inf:
            weights[i] += memo[slot, size]
        else:
            weights[i], undefined = -math.inf, undefined + 1
    return undefined


@driver
def resample(
    weights: Array, offset: float, particles: Array, parents: Integers, children: Array
) -> tuple[float, float]:
    """Return the logarithm of the mean weight and the effective number of particles, and clear the weights.

    Child j descends from the particle whose share of the total holds (j + offset) / n. See Kitagawa (1996),
    "Monte Carlo filter and smoother for non-Gaussian nonlinear state space models".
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
