"""Differences of running totals that are not reported in every row."""

import logging
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from kermack.arrays import Array
from kermack.errors import held_warnings, listing, warn

if TYPE_CHECKING:
    import pandas as pd


def totals_with_blanks(frame: "pd.DataFrame", read: Callable[[], "pd.DataFrame"]) -> dict[str, Array]:
    """The totals behind each differenced series that lost values to blank rows. `read` gives them all."""
    holed = [x for x in frame.attrs.get("differenced", ()) if frame[x].iloc[1:].isna().any()]
    if not holed or not frame["time"].is_unique:
        return {}
    # The first reading has said all that there is to say.
    logger, silence = logging.getLogger("kermack"), logging.Filter("nothing")
    logger.addFilter(silence)
    try:
        with held_warnings():
            plain = read()
    finally:
        logger.removeFilter(silence)
    return {x: plain[x].to_numpy(dtype=float) for x in holed if x not in plain.attrs.get("differenced", ())}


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
