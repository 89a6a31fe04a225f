"""The persistence forecast that skill is measured against: the last value, with growing spread.

It is the baseline of Cramer et al. (2022), "Evaluation of individual and ensemble probabilistic forecasts of
COVID-19 mortality in the United States", which FluSight uses too. The hubs sample its paths. Here the law of
their sum is found by convolution, so there is no sampling noise.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import fft

from kermack.arrays import Array
from kermack.formats.data.reports.vintages import Reports, usual_gap

#: The cells of the lattice between no change and the largest one.
_CELLS = 512
#: A series is not one of counts with corrections if more than this share of it is negative.
_NEGATIVE = 0.1


def baseline_quantiles(last: float, changes: ArrayLike, steps: ArrayLike, levels: ArrayLike) -> Array:
    """Over (level, step): `last` plus that many independent changes, each a past one or its negative. As in
    a sample's quantiles, the law of a change is uniform between neighbouring ones."""
    sizes, counts, shares = np.asarray(changes, float), np.asarray(steps, int), np.asarray(levels, float)
    knots = np.sort(np.concatenate([sizes, -sizes]))
    ranks = np.linspace(0, 1, len(knots))
    found = np.zeros((len(shares), len(counts)))
    found[:, counts == 1] = np.interp(shares, ranks, knots)[:, None]
    if counts.max() > 1 and knots[-1] > 0:
        width = knots[-1] / _CELLS
        below = np.interp((np.arange(_CELLS + 1) + 0.5) * width, knots, ranks)
        masses = np.diff(np.concatenate([1 - below[::-1], below]))
        length = fft.next_fast_len(2 * _CELLS * int(counts.max()) + 1, real=True)
        spectrum = fft.rfft(masses, length)
        for k in np.flatnonzero(counts > 1):
            half = _CELLS * counts[k]
            total = np.cumsum(fft.irfft(spectrum ** int(counts[k]), length)[: 2 * half + 1].clip(0))
            found[:, k] = np.interp(shares, total, (np.arange(-half, half + 1) + 0.5) * width)
        found[shares == 0.5] = 0
    return last + found


def elapsed(times: Any) -> Array:
    """Times as numbers: dates count in days."""
    values = np.asarray(times)
    if values.dtype.kind == "M":
        return np.asarray((values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"))
    return values.astype(float)


def usual_step(times: Array) -> float:
    """The usual time between two values, or NaN if there is only one."""
    gaps = np.diff(np.unique(times))
    return float(usual_gap(gaps)) if len(gaps) else np.nan


def increments(times: Array, values: Array, step: float) -> Array:
    """The change of each value from that of one step before; NaN if there is none."""
    return np.where(
        np.rint(np.diff(times, prepend=np.nan) / step) == 1, np.diff(values, prepend=np.nan), np.nan
    )


def persistence(rows: pd.DataFrame, history: Reports) -> Array:
    """The baseline's value for each row of quantiles, which has a column `series`. It is NaN where fewer
    than two values in a row were known.

    The data are those of `as_of`, or else those from before the reference date. Whatever they hold, the
    baseline is not shown the periods from horizon 0 on.
    """
    found = np.full(len(rows), np.nan)
    ends, levels = elapsed(rows["target_end_date"]), rows["output_type_id"].to_numpy()
    references = rows["reference_date"]
    moments = references - (pd.Timedelta(seconds=1) if history.dated else 1e-9 * (1 + references.abs()))
    rows = rows.assign(as_of=rows["as_of"].fillna(moments) if "as_of" in rows else moments)
    unseen = np.where(rows["horizon"] >= 0, ends, np.inf)
    key: Any
    for key, own in rows.groupby(["location", "series", "reference_date", "as_of"]).indices.items():
        place, name, _, moment = key
        if place not in history.places:
            continue
        known = history.arrays(history.closing(moment), place)
        times, values = elapsed(known[history.clock]), known[name]
        step = usual_step(times[~np.isnan(values)])
        if name in history.cumulative:
            times, values = times[~np.isnan(values)], values[~np.isnan(values)]
            values = increments(times, values, step)
        kept = ~np.isnan(values) & (times < unseen[own].min() - step / 2)
        times, values = times[kept], values[kept]
        changes = increments(times, values, step)
        if np.isnan(changes).all():
            continue
        steps, column = np.unique(np.rint((ends[own] - times[-1]) / step), return_inverse=True)
        shares, row = np.unique(levels[own], return_inverse=True)
        grid = baseline_quantiles(values[-1], changes[~np.isnan(changes)], steps, shares)
        # A value that is already reported is expected to stay. Without vintages that would be the answer.
        past = np.interp(times[-1] + step * steps, times, values) if history.vintages else np.nan
        grid = np.where(steps > 0, grid, past)
        found[own] = (grid if (values < 0).mean() > _NEGATIVE else np.maximum(grid, 0))[row, column]
    return found
