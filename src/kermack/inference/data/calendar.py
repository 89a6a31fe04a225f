"""Model times as dates, and months of unequal length."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, Integers

Dates = NDArray[np.datetime64]
#: The months and the days in each period that can name a row.
PERIODS = {"week": (0, 7), "month": (1, 0), "quarter": (3, 0), "year": (12, 0)}
_DAY = np.timedelta64(1, "D")
_MONTH = np.timedelta64(1, "M")


def months_of(dates: Dates) -> Integers:
    return dates.astype("datetime64[M]").astype(np.int64)


def ends_month(dates: Dates) -> NDArray[np.bool_]:
    return np.asarray(months_of(dates + _DAY) > months_of(dates))


def within_month(dates: Dates) -> NDArray[np.timedelta64]:
    """The time since each date's month began."""
    return np.asarray(dates - dates.astype("datetime64[M]"))


def monthly(dates: Dates) -> bool:
    """Whether there are several dates, all on one day of the month or all on its last."""
    if len(dates) < 2 or not np.diff(months_of(dates)).all():
        return False
    offsets = within_month(dates)
    return bool(ends_month(dates).all() or (offsets == offsets[0]).all())


def period_begun(dates: Dates) -> str:
    """The period of which these distinct dates are the first days: "month", "quarter", "year" or none."""
    if not monthly(dates) or within_month(dates).any():
        return ""
    return {1: "month", 3: "quarter", 12: "year"}.get(int(np.gcd.reduce(np.diff(months_of(dates)))), "")


def months_later(dates: Dates, months: int | Integers, *, from_ends: bool = False) -> Dates:
    """A day that the month lacks becomes its last. With `from_ends`, so does the last day of any month."""
    days, month = dates.astype("datetime64[D]"), dates.astype("datetime64[M]") + np.asarray(months) * _MONTH
    last = (month + _MONTH).astype("datetime64[D]") - _DAY
    same = np.minimum(month.astype("datetime64[D]") + within_month(days), last)
    return np.asarray(np.where(ends_month(dates) & from_ends, last, same) + (dates - days))


def periods_later(dates: Dates, period: str, count: int) -> Dates:
    months, days = PERIODS[period]
    return np.asarray(months_later(dates, count * months) + count * days * _DAY)


@dataclass(frozen=True)
class Calendar:
    #: One time of the model, and its date.
    time: float
    date: np.datetime64
    unit_days: float
    #: Set if a row is dated by the first day of such a period, and its time is the period's end.
    period: str = ""
    #: Whether the model's time is the year itself, in which case every year lasts 1.
    decimal_years: bool = False

    def dates(self, times: Array) -> Dates:
        if self.decimal_years:
            origin = (np.floor(times) - 1970).astype(np.int64).astype("datetime64[Y]").astype("datetime64[s]")
            days = times % 1 * ((months_later(origin, 12) - origin) / _DAY)
        else:
            origin, days = np.asarray(self.date, "datetime64[s]"), (times - self.time) * self.unit_days
        return np.asarray(origin + np.round(days * 86400).astype("timedelta64[s]"))

    def labels(self, times: Array) -> Dates:
        """The dates that rows at these times would have in the data."""
        dates = self.dates(times)
        return periods_later(dates, self.period, -1) if self.period else dates

    def later(
        self, times: Array, months: int | Integers, *, from_ends: bool = False, dates: Dates | None = None
    ) -> Array:
        """Times some months on. `dates` are those of the times, where the data state them."""
        if self.decimal_years:
            return times + months / 12
        dates = self.dates(times) if dates is None else dates
        return np.asarray(
            times + (months_later(dates, months, from_ends=from_ends) - dates) / _DAY / self.unit_days
        )
