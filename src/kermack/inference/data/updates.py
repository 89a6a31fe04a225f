"""Newer data for a fit, read as its own were and on the same clock."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.errors import KermackError, time_text, unknown, warn
from kermack.inference.data.observed import Observed, observed
from kermack.model.model import Model

#: A revision by more than this share of a series' sum is no longer what the estimates describe.
_MOST_REVISED = 0.25
_WHOLE = "Give the whole of each series as it is now known, from the same first row; or fit again."


def _moment(data: Observed, time: float) -> str:
    if data.calendar is None:
        return f"t = {time_text(time)}"
    return str(data.calendar.labels(np.array([time]))[0]).removesuffix("T00:00:00")


def _span(data: Observed) -> tuple[float, float]:
    return min(float(x.times[0]) for x in data.series), max(float(x.times[-1]) for x in data.series)


def newer_data(
    model: Model, earlier: Observed, data: Any, settings: Mapping[str, Any], options: Mapping[str, Any]
) -> Observed:
    """`settings` are the fit's, and `options` take the place of some."""
    from kermack.formats.data.reading import READING_OPTIONS

    known = ["interval", *READING_OPTIONS]
    for name in (x for x in options if x not in known):
        raise unknown("option", name, known)
    if not earlier.series:
        raise KermackError("this fit has only targets, so there are no data to update")
    if data is None:
        raise KermackError("an update takes the newer data, as a path or a DataFrame")
    given = {x: y for x, y in {**settings, **options}.items() if x in known and y is not None}
    newer = replace(observed(model, data, **given), targets=earlier.targets)
    (first, last), (begins, ends) = _span(earlier), _span(newer)
    slack, times = 1e-9 * max(abs(first), abs(last)), np.array([first, last])
    before, after = earlier.calendar, newer.calendar
    if before and not after:
        raise KermackError(f"the fit's data have dates, and the newer data have none. {_WHOLE}")
    if before and after and (abs(before.dates(times) - after.dates(times)) > np.timedelta64(1, "m")).any():
        raise KermackError(
            f"the newer data are on another clock: their first value is of {_moment(newer, begins)}, at "
            f"t = {time_text(begins)}, and the fit's is of {_moment(earlier, first)}, at "
            f"t = {time_text(first)}. {_WHOLE}"
        )
    if (begins := float(newer.frame["time"].iloc[0])) > first + slack:
        raise KermackError(
            f"the newer data begin at {_moment(newer, begins)}, and the fit's at {_moment(earlier, first)}. "
            + _WHOLE
        )
    if ends < last - slack:
        raise KermackError(
            f"these data end at {_moment(newer, ends)}, before the fit's do at {_moment(earlier, last)}, so "
            "the estimates know what comes after them. To forecast from then, fit again."
        )
    _warn_if_unlike(earlier, newer)
    return newer


def _warn_if_unlike(earlier: Observed, newer: Observed) -> None:
    """Revisions are expected. Another place's data, or totals for counts, differ nearly everywhere."""
    known = {x.name: x for x in newer.series}
    for old, new in ((x, known[x.name]) for x in earlier.series if x.name in known):
        before, after = old.values, np.interp(old.times, new.times, new.values)
        if len(np.unique(old.times)) < len(old.times):  # replicates cannot be paired
            before, after = before.mean(keepdims=True), new.values[: len(before)].mean(keepdims=True)
        if abs(after - before).sum() > _MOST_REVISED * abs(before).sum():
            warn(
                f"where they overlap, the newer values of {old.name} differ from the earlier ones by over "
                f"{_MOST_REVISED:.0%} in all. If they are of the same thing and were read rightly, fit again."
            )


def update_note(fitted: int, earlier: Observed, newer: Observed) -> str:
    return (
        f"The data were updated from {_moment(earlier, _span(earlier)[1])} to "
        f"{_moment(newer, _span(newer)[1])} without a new fit. The estimates, their uncertainty and the "
        f"log-likelihood are still those from {fitted:,} observations; forecasts and trajectories filter the "
        f"{newer.count:,} that there are now."
    )
