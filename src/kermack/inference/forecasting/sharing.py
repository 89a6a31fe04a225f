"""What the places of one vintage tell about each other: their total, and how incomplete late counts are."""

from typing import Any

import numpy as np
import pandas as pd

from kermack.formats.data.reports.vintages import Reports, usual_gap

#: A model that observes `overall_cases` beside `cases` gets the total over all places, and so for values.
OVERALL = "overall_"
#: Counts are taken to be complete after this many days, or after `_FEWEST_LAGS` rows if that is longer.
_SETTLED_DAYS, _FEWEST_LAGS = 28, 4


def by_place(reports: Reports, known: pd.DataFrame, name: str) -> pd.DataFrame:
    """One series over (time, place)."""
    return known.pivot(index=reports.clock, columns="place", values=name)


def total_among(values: pd.DataFrame) -> str | None:
    """The place that is the sum of at least two others, to within 2% at most times."""
    if values.shape[1] < 3 or not (values.sum() > 0).any():
        return None
    largest = str(values.sum().idxmax())
    own, others = values[largest], values.drop(columns=largest).sum(axis=1)
    return largest if (abs(own - others) <= 0.02 * own)[own > 0].mean() > 0.8 else None


def overall(values: pd.DataFrame) -> pd.Series:
    """The sum over places. Those that are missing at a time are taken to have their usual share, as long as
    that is under a half."""
    sizes = values.mean().fillna(0.0)
    present = values.notna() @ sizes / sizes.sum() if sizes.sum() else values.notna().mean(axis=1)
    return like(values, values.sum(axis=1) / present.where(present > 0.5))


def like(values: pd.DataFrame, estimates: "pd.Series | pd.DataFrame") -> "pd.Series":
    """Estimates of whole numbers are whole."""
    return estimates if (values.fillna(0) % 1).any(axis=None) else estimates.round()  # type: ignore[return-value]


def completed(reports: Reports, as_of: object, name: str, values: pd.DataFrame) -> pd.DataFrame:
    """The latest counts, raised by as much as earlier ones of their age were later revised.

    These are the development factors of Mack (1993), "Distribution-free calculation of the standard error of
    chain ladder reserve estimates", from the recent vintages up to `as_of`. A place's factor is drawn towards
    that of all places, by half if it is of the median size. A count's age is that which it had when its place
    last reported. Of running totals, it is the differences that are raised.
    """
    own = values.dropna(how="all")
    if len(own) < 2:
        return values
    if name not in reports.cumulative:
        return _raised(reports, as_of, name, own).reindex_like(values)
    counts = _new(own)
    return values + (_raised(reports, as_of, name, counts) - counts).fillna(0).cumsum().reindex_like(values)


def _new(totals: pd.DataFrame) -> pd.DataFrame:
    return totals - totals.ffill().shift()


def _raised(reports: Reports, as_of: object, name: str, values: pd.DataFrame) -> pd.DataFrame:
    times, latest = values.index.to_numpy(), reports.reported(as_of).reindex(values.columns).to_numpy()
    now, step = latest.max(), usual_gap(np.diff(times))
    lags = max(_FEWEST_LAGS, round(np.timedelta64(_SETTLED_DAYS, "D") / step) if reports.dated else 0)
    issues = [x for x in map(reports.moment, reports.vintages) if now - 3 * lags * step <= x <= now]
    # Over (age, time, place).
    triangle = np.full((lags + 1, *values.shape), np.nan)
    # Of several releases in one period, that stands which came at the same point of it as the last did.
    for issue in sorted(
        issues, key=lambda x: -abs(_age(x, times[-1], step) % 1 - _age(now, times[-1], step) % 1)
    ):
        then = by_place(reports, reports.known(issue), name).reindex_like(values)
        then = _new(then) if name in reports.cumulative else then
        fresh = np.flatnonzero(reports.reported(issue).reindex(values.columns).to_numpy() == issue)
        ages = np.floor(_age(issue, times, step)).astype(int)
        rows = np.flatnonzero((ages >= 0) & (ages <= lags))
        triangle[ages[rows, None], rows[:, None], fresh] = then.to_numpy()[rows[:, None], fresh]
    both = (triangle[:-1] >= 0) & (triangle[1:] >= 0)
    before, after = (np.where(both, x, 0.0).sum(axis=1) for x in (triangle[:-1], triangle[1:]))
    # One more count above and below keeps a factor at 1 where nothing is known.
    common = (after.sum(axis=1, keepdims=True) + 1) / (before.sum(axis=1, keepdims=True) + 1)
    weight = np.median(before, axis=1, keepdims=True) + 1
    factors = (after + weight * common) / (before + weight)
    to_come = np.vstack([np.cumprod(factors[::-1], axis=0)[::-1], np.ones(values.shape[1])])
    ages = np.floor(_age(latest, times[:, None], step)).astype(int).clip(0, lags)
    return pd.DataFrame(like(values, values * np.take_along_axis(to_come, ages, axis=0)))


def _age(moment: Any, times: Any, step: Any) -> Any:
    """In rows, to be rounded down. Months differ in length by a tenth."""
    return (moment - times) / step + 0.1
