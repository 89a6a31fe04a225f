"""The inner loops of summaries: moments and histograms of many cells, over many runs."""

import math

import numpy as np

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import driver, hot

#: Rows of the moments: how many values are not NaN, their mean, their sum of squares about it, and their
#: ends.
COUNT, MEAN, SQUARES, LEAST, MOST = range(5)
#: Rows of a histogram's frame: bin k holds the keys for which key >> SHIFT is FIRST + k.
FIRST, SHIFT = range(2)


@hot
def _key(value: float, floor: float) -> int:
    """A whole number that rises with the value: evenly below `floor`, and with its logarithm above."""
    size = np.float64(abs(value) + floor).view(np.int64) - np.float64(floor).view(np.int64)
    return int(size >> 1 if value >= 0 else -(size >> 1))


@driver
def tally_moments(values: Array, moments: Array) -> None:
    """From values over (run, cell), in two passes. `moments` is over (row, cell), and starts empty."""
    for run in range(values.shape[0]):
        for cell in range(values.shape[1]):
            value = values[run, cell]
            if not math.isnan(value):
                moments[COUNT, cell] += 1
                moments[MEAN, cell] += value
                moments[LEAST, cell], moments[MOST, cell] = (
                    min(moments[LEAST, cell], value),
                    max(moments[MOST, cell], value),
                )
    for cell in range(values.shape[1]):
        moments[MEAN, cell] /= max(moments[COUNT, cell], 1.0)
    for run in range(values.shape[0]):
        for cell in range(values.shape[1]):
            gap = values[run, cell] - moments[MEAN, cell]
            moments[SQUARES, cell] += 0.0 if math.isnan(gap) else gap * gap


@driver
def tally_bins(values: Array, floors: Array, frame: Integers, counts: Integers) -> None:
    """Add values over (run, cell) to `counts` over (cell, bin), a few cells at a time to stay in the
    cache."""
    for first in range(0, values.shape[1], 16):
        for run in range(values.shape[0]):
            for cell in range(first, min(first + 16, values.shape[1])):
                if not math.isnan(values[run, cell]):
                    counts[
                        cell,
                        (_key(values[run, cell], floors[cell]) >> frame[SHIFT, cell]) - frame[FIRST, cell],
                    ] += 1


@driver
def pour_bins(source: Integers, source_frame: Integers, target: Integers, frame: Integers) -> None:
    """Add one histogram to another whose bins are as wide or wider, and cover it."""
    for cell in range(len(source)):
        wider = frame[SHIFT, cell] - source_frame[SHIFT, cell]
        for k in range(source.shape[1]):
            if source[cell, k]:
                target[cell, ((source_frame[FIRST, cell] + k) >> wider) - frame[FIRST, cell]] += source[
                    cell, k
                ]
