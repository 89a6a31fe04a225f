"""The subset-sum problem for series: which of some series add up to a given one."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from kermack.arrays import Array

#: Every subset of this many series is tried. An exact sum is found among twice as many.
MOST_ENUMERATED = 15
#: The number of subsets from which the tries among more series are estimated.
_SAMPLE = 500
#: The rows of a subset, and the number of subsets that had a chance to match as well.
_Subset = tuple[NDArray[np.intp], float]


def likely_subsets(series: Array, total: Array) -> Iterator[_Subset]:
    """Sets of the rows of `series` (whole numbers, NaN where blank) whose sum is near `total`."""
    complete = ~np.isnan(series).any(axis=0)
    # A blank may mean 0, or an unknown count.
    for times in [np.arange(len(total)), *([np.flatnonzero(complete)] if 0 < complete.mean() < 1 else [])]:
        # Twice as many equations as unknowns settle a sum. More would only take longer.
        times = times[:: 1 + len(times) // (2 * len(series) + 2 * MOST_ENUMERATED)]
        matrix, own = np.nan_to_num(series[:, times]), total[times]
        if len(series) <= MOST_ENUMERATED:
            yield _closest(matrix, own)
            continue
        for chosen in (_exact(matrix, own), _least_squares(matrix, own)):
            if len(chosen) > 1:
                yield chosen, _sampled_tries(matrix, own, len(chosen))


def _subset_sums(rows: NDArray[Any]) -> NDArray[Any]:
    """The sum of every subset. The bits of a sum's index tell its rows."""
    sums = np.zeros((1, *rows.shape[1:]), rows.dtype)
    for row in rows:
        sums = np.concatenate([sums, sums + row])
    return sums


def _members(index: int, count: int) -> NDArray[np.intp]:
    return np.flatnonzero((index >> np.arange(count)) & 1)


def _within_noise(differences: Array, own: Array) -> Array:
    """Only a subset within Poisson noise of the total could have matched it. So each counts as a try by its
    likelihood, relative to that of an exact match."""
    return np.asarray(np.exp(-(differences**2) @ (1 / (2 * np.abs(own) + 1)) / 2))


def _closest(matrix: Array, own: Array) -> _Subset:
    differences = _subset_sums(matrix) - own
    best = int(np.abs(differences).sum(axis=1).argmin())
    return _members(best, len(matrix)), 1 + float(_within_noise(np.delete(differences, best, 0), own).sum())


def _sampled_tries(matrix: Array, own: Array, size: int) -> float:
    """The tries among the subsets of one size, from a sample. One more is assumed than the sample shows."""
    chosen = np.random.default_rng(0).permuted(np.tile(np.arange(len(matrix)) < size, (_SAMPLE, 1)), axis=1)
    share = (1 + _within_noise(chosen @ matrix - own, own).sum()) / _SAMPLE
    return 1 + float(share) * min(math.comb(len(matrix), size), 10**300)


def _exact(matrix: Array, own: Array) -> NDArray[np.intp]:
    """The smallest subset with exactly this sum, by meeting in the middle.

    See Horowitz and Sahni (1974), "Computing partitions with applications to the knapsack problem".
    """
    rows = np.flatnonzero((matrix <= own).all(axis=1))
    if len(rows) > 2 * MOST_ENUMERATED or np.abs(matrix).max() >= 2**53 or np.abs(own).max() >= 2**53:
        return rows[:0]
    # A linear hash, modulo 2^64, turns each series into one number.
    weights = np.random.default_rng(0).integers(2**63, size=len(own))
    keys = np.vstack([matrix[rows], own]).astype(np.int64) @ weights
    half = len(rows) // 2
    _, left, right = np.intersect1d(
        _subset_sums(keys[:half]), keys[-1] - _subset_sums(keys[half:-1]), return_indices=True
    )
    indices = left + (right << half)
    return (
        rows[_members(indices[np.bitwise_count(indices).argmin()], len(rows))] if len(indices) else rows[:0]
    )


def _least_squares(matrix: Array, own: Array) -> NDArray[np.intp]:
    """With more times than series, non-negative least squares gives the parts weight 1 and the rest 0."""
    try:
        return np.flatnonzero(nnls(matrix.T, own, maxiter=30 * len(matrix))[0] > 0.5)
    except RuntimeError:  # no convergence, so no exact sum
        return np.arange(0)
