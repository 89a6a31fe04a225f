"""`Reports`: surveillance values by place and date, and what was known of them on any day."""

import functools
import re
from dataclasses import dataclass, field, replace
from typing import Any, Final

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kermack.errors import KermackError, listing, unknown
from kermack.formats.data.time.dates import read_dates, spelled
from kermack.formats.data.words import counted

DATES: Final = "datetime64[us]"
#: Months differ in length by this share.
UNEVEN = 0.12
_MONTHS = {"month": 1, "quarter": 3, "year": 12}


def last_days(firsts: Any, period: str | None) -> NDArray[Any]:
    """The last day of each week, month, quarter or year. Dates that begin no period stay as they are."""
    dates = pd.DatetimeIndex(firsts).tz_localize(None)
    if period:
        dates += pd.DateOffset(days=7) if period == "week" else pd.DateOffset(months=_MONTHS[period])
        dates -= pd.Timedelta(days=1)
    return dates.to_numpy(DATES)


def usual_gap(gaps: NDArray[Any]) -> Any:
    """The median of the gaps that are like the middle one. A plain median of 7 and 14 days is no gap at
    all."""
    middle = np.sort(gaps)[(len(gaps) - 1) // 2]
    return np.median(gaps[abs(gaps - middle) <= UNEVEN * middle])


@dataclass(frozen=True, eq=False, repr=False)
class Reports:
    #: The columns `as_of` (if there are vintages), `place`, `date` or `time`, and one for each series; sorted
    #: by place, time and vintage. A week or a month has the date of its last day.
    table: pd.DataFrame
    series: tuple[str, ...]
    #: How the source was read.
    notes: list[str] = field(default_factory=list)
    #: The series that were declared running totals. They are kept as such.
    cumulative: tuple[str, ...] = ()
    #: The date of the model's start time, where the file, the model or an option settles it.
    start: str | None = None
    #: "week", "month", "quarter" or "year", if the source named such periods and not days.
    period: str | None = None

    @property
    def dated(self) -> bool:
        return "date" in self.table

    @property
    def clock(self) -> str:
        """The title of the column of times."""
        return "date" if self.dated else "time"

    @functools.cached_property
    def places(self) -> tuple[str, ...]:
        return tuple(self._rows)

    @functools.cached_property
    def vintages(self) -> tuple[Any, ...]:
        return tuple(pd.Index(self._issues).tolist())

    @functools.cached_property
    def _issues(self) -> NDArray[Any]:
        return np.unique(self._columns.get("as_of", self._columns[self.clock][:0]))

    @functools.cached_property
    def _columns(self) -> dict[str, NDArray[Any]]:
        return {str(x): self.table[x].to_numpy() for x in self.table}

    @functools.cached_property
    def _rows(self) -> dict[str, slice]:
        return {str(x): slice(k[0], k[-1] + 1) for x, k in self.table.groupby("place").indices.items()}

    @functools.cached_property
    def _revised(self) -> NDArray[np.bool_]:
        """Whether the next row is a later vintage of this one."""
        places, times = self._columns["place"], self._columns[self.clock]
        return np.append((places[1:] == places[:-1]) & (times[1:] == times[:-1]), False)

    def at_ends(self, period: str) -> "Reports":
        """With each date, which is the first day of such a period, moved to its last."""
        notes = [*self.notes, f"Each date is taken to name the {period} that it begins."]
        table = self.table.assign(date=last_days(self.table["date"], period))
        return replace(self, table=table, period=period, notes=notes)

    def reported(self, as_of: Any) -> pd.Series:
        """For each place, the last vintage up to `as_of` that has a row of it."""
        rows: pd.DataFrame = self.table[self._columns["as_of"] <= self.moment(as_of)]
        return rows.groupby("place")["as_of"].max()

    def closing(self, value: Any) -> Any:
        """As `moment`, but a date with no time of day stands for that day's last vintage, if it has one."""
        moment = self.moment(value)
        if (
            not self.dated
            or moment != moment.astype("datetime64[D]")
            or (isinstance(value, str) and ":" in value)
        ):
            return moment
        return self._issues[self._issues.astype("datetime64[D]") == moment].max(initial=moment)

    def _named(self, text: str) -> tuple[Any, str]:
        """The first day of the period that a text names, and its kind. Weeks are those of the data."""
        if re.fullmatch(r"\d{4}", text):
            return pd.Timestamp(text), "year"
        if not (found := spelled(text)) or found.kind not in ("week", "month", "quarter", "period"):
            return text, ""
        weeks = "mmwr" if self.table["date"].iloc[0].day_name() == "Saturday" else "week"
        form = weeks if found.kind == "week" or self.period == "week" else "month"
        dates, _, period = read_dates([text], "date", None, form, lambda _: "the date")
        return dates[text], period

    def moment(self, value: Any, *, first: bool = False) -> Any:
        """A date or a time, in the type of the table's. A week or a month is its last day, or its `first`."""
        try:
            if not self.dated:
                return float(value)
            if not isinstance(value, int | float):
                day, period = self._named(value) if isinstance(value, str) else (value, "")
                if period and not first:
                    return last_days([day], period)[0]
                return np.datetime64(pd.Timestamp(day).tz_localize(None), "us")
        except (ValueError, TypeError):
            pass
        kind = "dates, such as 2024-01-06" if self.dated else "times that are numbers"
        raise KermackError(f"the data have {kind}; {value!r} is not one")

    def known(self, as_of: Any = None, place: str | None = None) -> pd.DataFrame:
        """Each value as it stood on `as_of`, and none of a later date. By default, the last word."""
        return pd.DataFrame(self.arrays(as_of, place))

    def arrays(self, as_of: Any = None, place: str | None = None) -> dict[str, NDArray[Any]]:
        """The columns of `known`."""
        if place is not None and place not in self._rows:
            raise unknown("place", place, self.places)
        rows = slice(None) if place is None else self._rows[place]
        kept = ~self._revised[rows]
        if as_of is not None:
            moment = self.moment(as_of)
            if "as_of" in self._columns:
                issued = self._columns["as_of"][rows] <= moment
                kept = issued & (kept | ~np.append(issued[1:], False))
            kept = kept & (self._columns[self.clock][rows] <= moment)
        titles = [*(["place"] if place is None else []), self.clock, *self.series]
        return {x: self._columns[x][rows][kept] for x in titles}

    def __repr__(self) -> str:
        sizes: dict[str, Any] = {"row": self.table, "place": self.places, "vintage": self.vintages}
        return (
            f"<Reports of {listing(self.series)}: {', '.join(counted(len(y), x) for x, y in sizes.items())}>"
        )
