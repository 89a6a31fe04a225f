"""Statistics of runs that are gathered as the runs finish, in memory that does not grow with their number.

Quantiles come from a histogram for each cell. Its bins are even on a logarithmic scale, and double in width
whenever the values outgrow them, so two histograms always add up exactly.

Variances are merged as in Chan, Golub and LeVeque (1983), "Algorithms for computing the sample variance:
analysis and recommendations".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array, Integers
from kermack.native.loops.streaming_statistics import (
    COUNT,
    FIRST,
    LEAST,
    MEAN,
    MOST,
    SHIFT,
    SQUARES,
    pour_bins,
    tally_bins,
    tally_moments,
)


def bins_for(cells: int) -> int:
    """As many as keep the histograms within about 30 MB, from 256 to 4096."""
    return 1 << int(np.clip(np.log2(4e6 / max(cells, 1)), 8, 12))


def statistic_names(quantiles: Sequence[float]) -> list[str]:
    return ["mean", "variance", "min", *(f"{100 * share:g}%" for share in quantiles), "max"]


def _keys(values: Array, floors: Array) -> Integers:
    sizes = ((abs(values) + floors).view(np.int64) - floors.view(np.int64)) >> 1
    return np.where(values >= 0, sizes, -sizes)


def _values(keys: Integers, floors: Array) -> Array:
    return np.asarray(np.sign(keys) * ((2 * abs(keys) + floors.view(np.int64)).view(np.float64) - floors))


def _frame(moments: Array, floors: Array, bins: int) -> Integers:
    """The narrowest bins that cover each cell's values."""
    low, high = (_keys(np.where(moments[COUNT] > 0, moments[row], 0.0), floors) for row in (LEAST, MOST))
    shifts = np.maximum(np.frexp((high - low) / bins)[1] - 1, 0).astype(np.int64)
    for _ in range(3):
        shifts += (high >> shifts) - (low >> shifts) >= bins
    return np.array([low >> shifts, shifts])


@dataclass
class Summary:
    moments: Array
    frame: Integers
    counts: Integers
    #: For each cell, the size below which bins are even rather than logarithmic.
    floors: Array

    @classmethod
    def empty(cls, floors: Array, bins: int) -> "Summary":
        moments = np.zeros((5, len(floors)))
        moments[LEAST], moments[MOST] = np.inf, -np.inf
        return cls(
            moments,
            np.zeros((2, len(floors)), dtype=np.int64),
            np.zeros((len(floors), bins), dtype=np.int64),
            floors,
        )

    def _cover(self, other: Array) -> None:
        """Take in the moments of more values, and widen the bins to hold them."""
        own = self.moments
        share, gap = other[COUNT] / np.maximum(own[COUNT] + other[COUNT], 1), other[MEAN] - own[MEAN]
        with np.errstate(all="ignore"):
            own[SQUARES] += other[SQUARES] + gap * gap * own[COUNT] * share
            own[MEAN] += gap * share
        own[COUNT] += other[COUNT]
        own[LEAST], own[MOST] = np.minimum(own[LEAST], other[LEAST]), np.maximum(own[MOST], other[MOST])
        frame = _frame(own, self.floors, self.counts.shape[1])
        if (moved := np.flatnonzero((frame != self.frame).any(axis=0))).size:
            counts = np.zeros((len(moved), self.counts.shape[1]), dtype=np.int64)
            pour_bins(
                self.counts[moved],
                *(np.ascontiguousarray(x) for x in (self.frame[:, moved], counts, frame[:, moved])),
            )
            self.counts[moved], self.frame = counts, frame

    def add(self, values: Array) -> None:
        """Over (run, cell). NaN is no value."""
        values, moments = np.ascontiguousarray(values), Summary.empty(self.floors, 0).moments
        tally_moments(values, moments)
        self._cover(moments)
        tally_bins(values, self.floors, self.frame, self.counts)

    def merge(self, parts: Mapping[str, np.ndarray]) -> None:
        """Take in the `parts` of another summary of the same cells."""
        self._cover(parts["moments"])
        counts, frame = (np.array(parts[name], dtype=np.int64) for name in ("counts", "frame"))
        pour_bins(counts, frame, self.counts, self.frame)

    def parts(self) -> dict[str, np.ndarray]:
        return {
            "moments": self.moments,
            "frame": self.frame,
            "counts": self.counts.astype(np.min_scalar_type(self.counts.max(initial=0))),
        }

    def statistics(self, quantiles: Sequence[float], whole: np.ndarray) -> Array:
        """Over (statistic, cell). In `whole` cells, a quantile is exact wherever a bin holds one whole
        number."""
        count, mean, squares, least, most = self.moments
        below, cells, rows = self.counts.cumsum(axis=1), np.arange(len(count)), []
        for share in quantiles:
            rank = np.maximum(np.ceil(share * count - 1e-9), 1)
            k = np.minimum((below < rank[:, None]).sum(axis=1), below.shape[1] - 1)
            low, high = (
                _values((self.frame[FIRST] + k + side) << self.frame[SHIFT], self.floors) for side in (0, 1)
            )
            with np.errstate(all="ignore"):
                within = 1 - (below[cells, k] - rank + 0.5) / self.counts[cells, k]
                counted = np.floor(np.ceil(low) + within * (np.ceil(high) - np.ceil(low)))
                rows.append(np.where(whole, counted, low + within * (high - low)).clip(least, most))
        with np.errstate(all="ignore"):
            return np.where(count > 0, [mean, squares / (count - 1), least, *rows, most], np.nan)
