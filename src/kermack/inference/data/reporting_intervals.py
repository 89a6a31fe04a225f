"""The reporting interval that each count of `new(...)` covers, found from the rows of its own series."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array
from kermack.errors import KermackError, time_text, unknown, warn
from kermack.inference.data.calendar import PERIODS, Calendar, Dates, ends_month, monthly, months_of
from kermack.model.model import Model
from kermack.model.settings import match_name
from kermack.validation import positive_number

#: The length of a reporting interval, or "previous" for all the time since the row before; or one for each
#: series.
Interval = float | str | Mapping[str, float | str] | None
#: Months differ by this much.
_SLACK = 0.12


class Windows(NamedTuple):
    #: Where the interval of each row of the data begins.
    since: Array
    #: The usual length; and the number of calendar months that it is, or 0.
    length: float
    months: int
    #: The interval in words.
    said: str
    #: Whether those months run from one last day to another.
    from_ends: bool = False


def given_intervals(model: Model, interval: Interval) -> dict[str, float | str]:
    """By series. The name of an indexed series stands for each element that is not named itself."""
    series = list(model.structure.observations)
    if not isinstance(interval, Mapping):
        interval = {} if interval is None else dict.fromkeys(series, interval)
    found: dict[str, float | str] = {}
    for key, length in sorted(interval.items(), key=lambda item: "[" in str(item[0])):
        names = [x for x in series if match_name(key, [x, x.partition("[")[0]])]
        if not names:
            raise unknown("series", key, series)
        if isinstance(length, str) and length != "previous":
            raise KermackError(f"an interval is a length of time or 'previous', not {length!r}")
        if length is not None:
            checked = length if isinstance(length, str) else positive_number("interval", length)
            found |= dict.fromkeys(names, checked)
    return found


def _even_spacing(gaps: Array) -> float | None:
    """The spacing of rows that are evenly spaced, but for some that are absent."""
    usual = float(np.median(gaps[gaps <= (1 + _SLACK) * gaps.min()]))
    multiples = np.round(gaps / usual)
    even = (abs(gaps - multiples * usual) <= _SLACK * usual).all() and (multiples == 1).mean() >= 0.5
    return usual if even else None


@dataclass(frozen=True)
class Rows:
    """The distinct times of the data, each the end of an interval."""

    times: Array
    #: The date of each time, if there are dates.
    dates: Dates | None
    calendar: Calendar | None
    start: float
    unit: str

    @property
    def period(self) -> str:
        return self.calendar.period if self.calendar else ""

    def windows(self, name: str, filled: NDArray[np.bool_], given: float | str | None) -> Windows:
        """`filled` marks the rows in which the series has a value."""
        found: Windows | None
        if given is not None and not isinstance(given, str):
            return Windows(self.times - given, given, 0, f"{self._amount(given)}, as given")
        own, every = np.flatnonzero(filled), np.arange(len(self.times))
        skips = np.diff(own) - 1
        # A series that is mostly blank keeps a schedule of its own. In any other, blanks are missing values.
        sparse = skips.sum() > 1 and (skips == 0).mean() < 0.5
        if given == "previous":
            chosen = own if sparse else every
            found = self.since_previous(name, chosen)
            gaps = np.diff(self.times[chosen])
            if filled[chosen[0]] and not self.period and gaps.size and np.ptp(gaps) > _SLACK * gaps.max():
                self._warn_of_first(name, chosen[0], found)
            return found
        if self.period and not sparse:
            return self.periods()
        if len(own) > 1 and (sparse or not skips.any() or len(own) > 2) and (found := self._even(own)):
            self._warn_of_change(name, own, found)
            if sparse and len(own) < 4 and np.ptp(self.times) > (len(own) + 1) * found.length:
                warn(f"{name} has too few values to show a schedule, {_assuming(name, found)}")
            return found
        found = self.periods() if self.period else self._even(every)
        if found is None or (len(own) > 3 and skips.all() and not self.period):
            raise self._unclear(name, own)
        if sparse or (len(own) == 1 and len(every) > 2):
            warn(f"the values of {name} are few and on no even schedule, {_assuming(name, found)}")
        return found

    def _amount(self, length: float) -> str:
        unit = self.unit if self.unit.isalpha() else "time unit"
        # An abbreviation, such as d or mo, takes no plural.
        plural = f"{length:.6g}" != "1" and len(unit) > 2 and not unit.endswith("s")
        return f"{length:.6g} {unit}{'s' if plural else ''}"

    def _months(self, months: int, *, from_ends: bool = False) -> Windows:
        assert self.calendar is not None
        since = self.calendar.later(self.times, -months, from_ends=from_ends, dates=self.dates)
        name = next((x for x, (count, _) in PERIODS.items() if count == months), "")
        said = f"the days of its own {name or f'{months} months'}"
        return Windows(since, float(np.median(self.times - since)), months, said, from_ends)

    def periods(self) -> Windows:
        assert self.calendar is not None
        months, days = PERIODS[self.period]
        length = days / self.calendar.unit_days
        return self._months(months) if months else Windows(self.times - length, length, 0, "its own week")

    def _even(self, rows: NDArray[np.intp]) -> Windows | None:
        """The intervals, if these rows are evenly spaced. A row that is absent leaves a gap."""
        if self.dates is not None and monthly(self.dates[rows]):
            months = _even_spacing(np.diff(months_of(self.dates[rows])).astype(float))
            if months is not None:
                return self._months(round(months), from_ends=bool(ends_month(self.dates[rows]).all()))
        gaps = np.diff(self.times[rows]) if len(rows) > 1 else self.times[rows] - self.start
        if gaps.min() <= 0 or (usual := _even_spacing(gaps)) is None:
            return None
        since = self.times - usual
        adjacent = np.flatnonzero(np.round(gaps[: len(rows) - 1] / usual) == 1)
        since[rows[adjacent + 1]] = self.times[rows[adjacent]]
        return Windows(since, usual, 0, self._amount(usual))

    def since_previous(self, name: str, rows: NDArray[np.intp]) -> Windows:
        """Each of these rows covers the time since the one before it among them."""
        times = self.times[rows]
        gaps = np.diff(times) if len(rows) > 1 else times - self.start
        even = self.periods() if self.period and len(rows) == len(self.times) else self._even(rows)
        if even is None and gaps.min() <= 0:
            raise self._unclear(name, rows)
        since = even.since if even and (even.months or self.period) else self.times - gaps[0]
        since[rows[1:]] = times[:-1]
        length = float(np.median(times - since[rows]))
        months = even.months if even and abs(even.length - length) <= _SLACK * length else 0
        before = "row" if len(rows) == len(self.times) else "value"
        return Windows(
            since, length, months, f"the time since the {before} before", bool(even and even.from_ends)
        )

    def _warn_of_first(self, name: str, row: int, found: Windows) -> None:
        """Among uneven rows, nothing shows how long the first interval is."""
        length = float(self.times[row] - found.since[row])
        if self.times[row] > self.start and abs(found.since[row] - self.start) > 1e-9 * length:
            warn(
                f"no row comes before the first value of {name}, so it is taken to cover "
                f"{self._amount(length)}, as the second does. To count it from the start of the run or "
                "another time, add a row with that time and no value."
            )

    def _warn_of_change(self, name: str, own: NDArray[np.intp], found: Windows) -> None:
        """Reports that went from daily to weekly, say, would pass for daily ones with days missing."""
        steps = np.round(np.diff(self.times[own]) / found.length)
        repeated = (steps[2:] > 1) & (steps[2:] == steps[1:-1]) & (steps[2:] == steps[:-2])
        if repeated.any():
            first = int(repeated.argmax())
            warn(
                f"from t = {time_text(self.times[own[first]])}, the values of {name} are {steps[first]:g} "
                f"intervals apart, {_assuming(name, found)}"
            )

    def _unclear(self, name: str, own: NDArray[np.intp]) -> KermackError:
        gaps = np.diff(self.times[own])
        cause = (
            f"the values of {name} are unevenly spaced ({gaps.min():g} to {gaps.max():g} apart), so it is "
            "unclear what each count covers"
            if gaps.size
            else f"one row does not show how long a reporting interval of {name} is"
        )
        return KermackError(f"{cause}. To settle it, {_advice(name)}")


def _assuming(name: str, found: Windows) -> str:
    return f"and each is taken to cover {found.said}. If that is wrong, {_advice(name)}"


def _advice(name: str) -> str:
    return (
        f"give interval={{{name!r}: LENGTH}} (--interval {name.partition('[')[0]}=LENGTH): a length of time, "
        "or 'previous' for the time since the value before."
    )
