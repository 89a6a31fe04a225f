"""Differences of running totals that are not reported in every row."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from kermack.arrays import Array
from kermack.errors import listing, warn

if TYPE_CHECKING:
    import pandas as pd


def bridged(
    frame: "pd.DataFrame", totals: Mapping[str, Array], given: Mapping[str, float | str]
) -> "pd.DataFrame":
    """The data with each total less its series' total before, however many rows back that is.

    Where the length of an interval is given, only totals that far apart are differenced.
    """
    filled, times = frame.copy(), frame["time"].to_numpy(dtype=float)
    for name, values in totals.items():
        known, length = np.flatnonzero(~np.isnan(values)), given.get(name, "previous")
        gaps = np.diff(times[known])
        fitting = gaps > 0 if isinstance(length, str) else np.isclose(gaps, length)
        new = frame[name].to_numpy(dtype=float, copy=True)
        rows, steps = known[1:][fitting], np.diff(values[known])[fitting]
        falls = (steps < 0) & np.isnan(new[rows])
        if falls.any():
            places = listing([frame.attrs["rows"][k] for k in rows[falls]])
            warn(f"the difference of {name} at {places} is left out: the total falls across blank rows")
        new[rows[~falls]] = steps[~falls]
        filled[name] = new
    return filled
