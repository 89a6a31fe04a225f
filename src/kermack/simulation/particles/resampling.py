"""Systematic resampling of weighted particles."""

import math

import numpy as np

from kermack.arrays import Array, Integers
from kermack.model.expressions.expression import TIME, call, symbol
from kermack.native.jit.decorators import driver
from kermack.native.kernels.rates import RateKernel, rate_kernel
from kermack.native.llvm.compiler import kept_for_ever, work_array
from kermack.native.llvm.elementary import InliningBuilder
from kermack.native.loops.elementwise import evaluate_columns
from kermack.simulation.particles.lane_formulas import particle_width

_ONE_INPUT = np.array([[0, -1]], dtype=np.int64)


@kept_for_ever
def _exponential() -> RateKernel:
    """The greatest log weight is passed in the place of the time."""
    return rate_kernel(["x"], [call("exp", symbol("x") - TIME)], particle_width(), builder=InliningBuilder)


def resample(
    weights: Array, offset: float, particles: Array, parents: Integers, children: Array
) -> tuple[float, float]:
    """Return the logarithm of the mean weight and the effective number of particles, and clear the weights,
    which are logarithms.

    Child j descends from the particle whose share of the total holds (j + offset) / n. See Kitagawa (1996),
    "Monte Carlo filter and smoother for non-Gaussian nonlinear state space models".
    """
    top = float(weights.max())
    if top == -math.inf:
        return top, 0.0
    compiled, row = _exponential(), weights.reshape(1, -1)
    work = work_array(compiled.rows.size, particle_width())
    evaluate_columns(row, _ONE_INPUT, compiled.kernel.address, work, compiled.rows.results, top, row)
    total, squares = _descend(weights, offset, particles, parents, children)
    return top + math.log(total / len(weights)), total * total / squares


@driver
def _descend(
    weights: Array, offset: float, particles: Array, parents: Integers, children: Array
) -> tuple[float, float]:
    count, total, squares = len(weights), 0.0, 0.0
    for i in range(count):
        total, squares = total + weights[i], squares + weights[i] * weights[i]
        weights[i], parents[i] = total, 0
    # Each particle marks the first child after its own. That needs no branch that could be mispredicted.
    scale = count / total
    for i in range(count):
        child = int(weights[i] * scale + (1 - offset))
        if child < count and weights[i] < total:
            parents[np.uint64(child)] = i + 1
        weights[i] = 0.0
    parent = 0
    for j in range(count):
        parent = parents[j] = max(parent, parents[j])
    for row in range(len(particles)):
        old, new = particles[row], children[row]
        for j in range(count):
            new[j] = old[np.uint64(parents[j])]
    return total, squares
