"""The model's clock: its unit, its start time and the date of that start."""

import contextlib
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from kermack.errors import KermackError, listing, time_text
from kermack.formats.data.numbers import readings
from kermack.formats.data.sources.grid import cell_text
from kermack.formats.data.table import Table
from kermack.formats.data.time.dates import from_year, is_year, iso, read_dates, spelled, to_year
from kermack.formats.data.time.times import Times
from kermack.formats.data.words import UNIT_DAYS, YEAR_DAYS, is_time_title, option, plain, title_unit
from kermack.formats.months import month_named

_SHORT = {"s": "second", "min": "minute", "h": "hour", "d": "day", "w": "week", "mo": "month", "y": "year"}


@dataclass(frozen=True)
class Clock:
    #: The name of the unit; empty if nobody gave one.
    unit: str
    start_time: float
    start: Any
    dayfirst: bool | None

    @property
    def days(self) -> float | None:
        """The length of the unit, which may be a multiple: "2 weeks"."""
        count, _, name = self.unit.strip().rpartition(" ")
        known = title_unit(name) or _SHORT.get(name.lower())
        factor = readings(count or "1").get(".", 0)
        return UNIT_DAYS[known] * factor if known and 1e-6 < factor < 1e6 else None

    def needed_days(self) -> float:
        if self.unit and self.days is None:
            raise KermackError(
                f"dates cannot be turned into the time unit '{self.unit}'. Give one of "
                f"{listing(list(UNIT_DAYS), 9)}, as in {option('unit', 'week')}"
            )
        return self.days or 1.0

    def start_date(self, first: datetime | None = None) -> datetime | None:
        """A month by its name stands for its last beginning up to the `first` date of the data."""
        if self.start is None:
            return None
        if month := month_named(self.start):
            return first and datetime(first.year - (first.month < month), month, 1)
        text = cell_text(self.start)
        if spelled(text):
            return read_dates([text], "start", self.dayfirst, None, lambda _: "start")[0][text].replace(
                tzinfo=None
            )
        if is_year(year := readings(text).get(".", 0)):
            return from_year(year)
        raise KermackError(f"the start is a date, as in {option('start', '2020-03-01')}; not {self.start!r}")


def _counter(table: Table, times: Times, clock: Clock) -> tuple[int, list[float], float] | None:
    """A column beside the dates that counts the same time, its values, and the days in its unit."""
    days = [(x - times.dates[0]) / timedelta(1) for x in times.dates]
    far = max(range(len(days)), key=lambda k: abs(days[k]))
    calendar = any(title_unit(x) in ("month", "year") for x in table.titles)
    for k, title in enumerate(table.titles):
        daily = title_unit(title) == "day" and not calendar
        if k in times.columns or not (daily or (is_time_title(title) and plain(title) != "period")):
            continue
        with contextlib.suppress(KermackError):
            values = table.values(k, range(len(days)))
            # In days. A decimal year may be rounded to the day, and leap years add another.
            slack = 0.01 if daily else 1.01 if abs(days[far]) < 366 else 2
            for length in (
                [1.0]
                if daily
                else [clock.days]
                if clock.days
                else sorted(UNIT_DAYS.values(), key=lambda x: abs((values[far] - values[0]) * x - days[far]))
            ):
                fits = all(
                    abs((x - values[0]) * length - day) <= slack for x, day in zip(values, days, strict=True)
                )
                if fits and (not daily or min(values) <= 1) and len(set(values)) == len(set(days)):
                    return k, values, length
    return None


def model_times(table: Table, times: Times, clock: Clock, chosen: bool) -> tuple[list[float], dict[str, Any]]:
    """Each row's time for the model, and the facts that tie it to the calendar."""
    start = clock.start_date(min(times.dates, default=None))
    facts: dict[str, Any] = {
        "start": start and iso(start),
        "start_assumed": False,
        "period": times.period or None,
        "start_time": clock.start_time,
        "unit_known": True,
    }
    own = UNIT_DAYS.get(times.unit or "")
    values = times.numbers
    if times.dates and not values and (counter := _counter(table, times, clock)):
        times.columns.append(counter[0])
        if start is None and not chosen:
            _, values, own = counter
            times.how = f"times in '{table.titles[counter[0]]}' beside {times.how}"
    if not times.dates or (values and not times.decimal_years):
        if own and clock.days and own != clock.days:
            values = [x * own / clock.days for x in values]
            table.note(f"times multiplied by {own / clock.days:.6g} for a model in {clock.unit}")
        days = clock.days or own
        if times.dates and days:
            with contextlib.suppress(OverflowError):
                facts["start"] = iso(times.dates[0] + timedelta((clock.start_time - values[0]) * days))
        return values, facts | {"unit_days": days or (None if clock.unit else 1.0), "unit_known": bool(days)}
    # With no unit, a run that starts in a year counts in years.
    yearly = times.decimal_years and not clock.unit and start is None and is_year(clock.start_time)
    days = facts["unit_days"] = YEAR_DAYS if yearly else clock.needed_days()
    if times.decimal_years and days == YEAR_DAYS and start is None:
        return values, facts | {
            "start": iso(from_year(clock.start_time)) if is_year(clock.start_time) else None
        }
    first = start or min(times.dates)
    # On a clock finer than months, a whole year has its own days.
    if times.decimal_years and not (times.period and days < UNIT_DAYS["month"]):
        origin = readings(cell_text(clock.start)).get(".", to_year(start)) if start else min(values)
        elapsed = [round((x - origin) * YEAR_DAYS, 7) for x in values]
    else:
        elapsed = [(x - first) / timedelta(1) for x in times.dates]
    table.note(
        f"time in {clock.unit or 'days'}, {time_text(clock.start_time)} on "
        f"{iso(first)}{' (assumed)' if start is None else ''}"
    )
    return [clock.start_time + x / days for x in elapsed], facts | {
        "start": iso(first),
        "start_assumed": start is None,
    }
