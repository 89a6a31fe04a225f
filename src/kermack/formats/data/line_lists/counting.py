"""Counting the rows of a line list by period and group."""

import calendar
import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from kermack.errors import KermackError, listing, warn
from kermack.formats.data.line_lists.left_out import Patient
from kermack.formats.data.line_lists.outcomes import EVERYONE, counted_patients
from kermack.formats.data.sources.grid import check_size
from kermack.formats.data.table import Table
from kermack.formats.data.time.dates import first_day, iso
from kermack.formats.data.time.times import Times, unwrap
from kermack.formats.data.words import PATIENT, counted, option, plain, spaced

#: The most days that each period has.
PERIODS = {"day": 1, "week": 7, "month": 31, "quarter": 92, "year": 366}
#: A gap between patients this long, which is also most of the whole span, suggests a mistyped year.
_ABOUT_A_YEAR, _MOST_OF_SPAN = timedelta(300), 0.75


def grouping_columns(table: Table, time: Sequence[int], names: Sequence[str]) -> list[int]:
    """The columns that hold the labels in observed names, such as `cases[child]`."""
    labels = [x.removesuffix("]").partition("[")[2].split(",") for x in names if "[" in x] or [
        [x] for x in names if len(names) > 1
    ]
    found = []
    for wanted in ({plain(x) for x in index} for index in zip(*labels, strict=False)):
        held = {
            k: len(wanted & own) / len(wanted | own)
            for k, column in enumerate(table.columns)
            if k not in time and wanted & (own := set(map(plain, set(column))))
        }
        best = [k for k in held if held[k] == max(held.values())]
        if len(best) > 1:
            titles = [table.titles[k] for k in best]
            raise KermackError(
                f"{listing(titles)} all hold the labels of {names[0]}. Choose one: {option('by', titles[0])}"
            )
        found += best
    return found


def _dated(times: Times, per: str | None, mmwr: bool) -> tuple[list[datetime], list[datetime], str]:
    """The first day of each patient's period, that of every period in between, and the kind of period."""
    period = per or times.period or "day"
    if times.period not in ("", period) and (
        times.period == "week" or PERIODS[period] < PERIODS[times.period]
    ):
        raise KermackError(
            f"the file gives only each patient's {times.period}, so they cannot be counted by {period}"
        )
    weekday = (
        times.dates[0].weekday() if times.period == "week" else calendar.SUNDAY if mmwr else calendar.MONDAY
    )
    own = [first_day(x, period, weekday) for x in times.dates]
    every, last = [min(own)], max(own)
    while every[-1] < last:
        every.append(first_day(every[-1] + timedelta(PERIODS[period]), period, weekday))
    return own, every, period


def count_patients(
    table: Table, times: Times, by: Sequence[int], targets: Mapping[str, str], per: str | None, mmwr: bool
) -> tuple[Table, Times, list[Patient]]:
    """A table with the number of patients in each period and group, from the first patient to the last.

    `targets` maps each series that is wanted to its column. One that counts only some patients gets a column
    of its own.
    """
    own: list[Any]
    every: list[Any]
    if times.dates:
        own, every, period = _dated(times, per, mmwr)
        stamps = list(map(iso, every))
    elif per not in (None, times.unit):
        raise KermackError(f"the times are not dates, so patients cannot be counted by {per}")
    else:
        unwrap(times, [range(len(times.numbers))], table)
        own, period = [math.ceil(x) for x in times.numbers], times.unit or "unit of time"
        check_size("the result", max(own) - min(own), 1)
        every = list(range(min(own), max(own) + 1))
        stamps = list(map(str, every))
    # Labels that differ only in case are one, under the first spelling.
    spellings: dict[tuple[str, ...], tuple[str, ...]] = {}
    keys = [tuple(table.columns[k][row] for k in by) for row in range(len(own))]
    keys = [spellings.setdefault(tuple(x.casefold() for x in key), key) for key in keys]
    check_size("the result", len(every), len(spellings))
    counts = {EVERYONE: Counter(zip(own, keys, strict=True))}
    for target, name in {y: x.partition("[")[0] for x, y in targets.items()}.items():
        if (chosen := counted_patients(table, name, target, times.columns, by)) is not None:
            counts[target] = Counter(itertools.compress(zip(own, keys, strict=True), chosen))
    _warn_of_mistakes(table, times, own, every)
    start = f" from {every[0]:%A}" if period == "week" and times.dates else ""
    table.note(
        f"a line list of {counted(len(own), 'patient')}, counted by "
        f"{listing([period + start, *(repr(table.titles[k]) for k in by)])}"
    )
    if times.dates and period not in ("day", times.period):
        table.note(f"the first and the last {period} may be incomplete")
    rows = [
        [stamp, *key, *(str(y[x, key]) for y in counts.values())]
        for x, stamp in zip(every, stamps, strict=True)
        for key in spellings.values()
    ]
    titles = ["", *(table.titles[k] for k in by), *counts]
    named = {x: f"the count for {stamp}" for x, stamp in zip(every, stamps, strict=True)}
    patients = [Patient(*x) for x in zip(table.places, map(named.__getitem__, own), keys, strict=True)]
    places = [named[x] for x in every for _ in spellings]
    result = Table(titles, list(zip(*rows, strict=True)), places, table.cells, table.notes)
    result.codes = set(range(1, len(by) + 1))
    moments: list[Any] = [x for x in every for _ in spellings]
    if not times.dates:
        return result, replace(times, columns=[0], numbers=[float(x) for x in moments]), patients
    years = [float(x.year) for x in moments] if period == "year" else []
    unit = "year" if years else None
    return (
        result,
        Times([0], times.how, years, moments, unit, bool(years), "" if period == "day" else period),
        patients,
    )


def _warn_of_mistakes(table: Table, times: Times, own: list[Any], every: list[Any]) -> None:
    free = [k for k in range(len(table.titles)) if k not in times.columns]
    for k in (k for k in free if PATIENT.fullmatch(title := spaced(table.titles[k])) or title == "id"):
        if twice := [x for x, n in Counter(table.columns[k]).items() if n > 1 and not table.is_blank(x)]:
            warn(
                f"'{table.titles[k]}' has {listing(twice, 3)} more than once. "
                "Each row is counted as a patient."
            )
        break
    known = sorted(set(own))
    if (
        times.unit == "week"
        and not times.dates
        and known[-1] <= 53
        and any(b - a > 26 for a, b in itertools.pairwise(known))
    ):
        warn("the weeks are counted as those of one year. If they pass a new year, add a column of years.")
    if times.dates and len(known) > 2:
        before, after = max(itertools.pairwise(known), key=lambda x: x[1] - x[0])
        if after - before > max(_ABOUT_A_YEAR, _MOST_OF_SPAN * (every[-1] - every[0])):
            row = own.index(before if 2 * sum(x <= before for x in own) < len(own) else after)
            warn(
                f"there is no patient between {iso(before)} and {iso(after)}. "
                f"Is the year in {table.places[row]} right?"
            )
