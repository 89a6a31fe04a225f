"""One step of the random walk of every particle's unknowns, with no call of exp."""

import math

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import driver

#: The mean of a swarm is taken from one particle in this many.
SPARSE = 16


@driver
def walk(
    before: Array,
    parents: Integers,
    factors: Array,
    places: Integers,
    maps: Array,
    after: Array,
    values: Array,
    sums: Array,
) -> None:
    """The rows of `before` and `after` hold e = exp(point) for one unknown each. A child takes its parent's,
    times a factor from that row's place on. Its value is a + b e + c / (d + e), with (a, b, c, d) in
    `maps`."""
    count = len(parents)
    for k in range(len(before)):
        old, new, own, value = before[k], after[k], factors[k, places[k] :], values[k]
        a, b, c, d = maps[k, 0], maps[k, 1], maps[k, 2], maps[k, 3]
        for j in range(count):
            new[j] = old[parents[j]]
        total = 0.0
        for j in range(0, count, SPARSE):
            total += math.log(new[j])
        sums[k] += total / ((count + SPARSE - 1) // SPARSE)
        for j in range(count):
            new[j] *= own[j]
        for j in range(count):
            value[j] = a + b * new[j] + c / (d + new[j])
