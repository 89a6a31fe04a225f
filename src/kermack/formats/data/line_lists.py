"""Line lists, which have a row for each patient: recognising them, and counting their rows."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from kermack.errors import KermackError, listing, warn
from kermack.formats.data.groups.labels import distinct
from kermack.formats.data.sources.grid import check_size
from kermack.formats.data.table import Table
from kermack.formats.data.time.dates import first_day, iso
from kermack.formats.data.time.times import Times, unwrap
from kermack.formats.data.words import (
    AGE,
    COUNT,
    PATIENT,
    PLACE,
    SERIAL,
    TOTAL,
    counted,
    is_date_title,
    option,
    plain,
    spaced,
    title_unit,
)

#: The most days that each period has.
PERIODS = {"day": 1, "week": 7, "month": 31, "quarter": 92, "year": 366}
_TRAIT = re.compile(
    rf"{AGE.pattern}|sexe?|sexo|gender|geschlecht|outcome|occupation|"
    r"(.* )?(weight|wt|height|ht|bmi|temp|temperature|ct|delay|duration|stay|incubation)( .*)?"
)
#: What is said of one patient with a 0 or a 1.
_FLAG = re.compile(
    r"deaths?|dead|died|deceased|hospitali[sz]ed|admitted|icu|confirmed|positive|recovered|vaccinated"
)
_ANSWERS = {"1": 1, "yes": 1, "y": 1, "true": 1, "0": 0, "no": 0, "n": 0, "false": 0}


def _names_patient(title: str) -> bool:
    """Whether a title leaves no doubt. A column `case` or `case number` may also count cases."""
    return bool(PATIENT.fullmatch(spaced(title)) and not re.fullmatch("cas[eo]( ?n[uor].*)?", spaced(title)))


def _identifier(table: Table, free: Sequence[int]) -> int | None:
    """The column that numbers the patients or, failing that, the rows."""
    return next(
        (
            k
            for titles in (PATIENT, SERIAL)
            for k in free
            if titles.fullmatch(spaced(table.titles[k]))
            and distinct(table, [k]) >= 0.9 * len(table.places)
            and (
                not table.is_numeric(k)
                or table.is_code(k)
                or table.is_serial(k)
                or _names_patient(table.titles[k])
            )
        ),
        None,
    )


def _is_answer(table: Table, column: int) -> bool:
    return table.share(column, lambda x: x.lower() in _ANSWERS) == 1


def _may_count(table: Table, column: int, personal: bool) -> bool:
    """Whether a column may hold counts. Beside other `personal` columns, a 0 or a 1 may be an answer."""
    title = spaced(table.titles[column])
    if table.is_code(column) or PLACE.fullmatch(title) or title_unit(title) or is_date_title(title):
        return False
    if personal and (
        set(table.columns[column]) == {"1"} or (_FLAG.fullmatch(title) and _is_answer(table, column))
    ):
        return False
    if COUNT.fullmatch(title):
        return table.share(column, str.isalpha) != 1
    return table.is_numeric(column) and not table.has_leading_zeros(column)


def _named(table: Table, names: Sequence[str]) -> list[int]:
    wanted = {plain(x.partition("[")[0]) for x in names}
    return [k for k, x in enumerate(table.titles) if plain(x) in wanted]


def is_line_list(table: Table, time: Sequence[int], names: Sequence[str]) -> bool:
    """Whether the rows are patients: no column holds counts or one of the series in `names`, and the rows
    are told apart as people are."""
    if table.turned:
        return False
    free = [k for k in range(len(table.titles)) if k not in time]
    titles = {k: spaced(table.titles[k]) for k in free}
    identifier = _identifier(table, free)
    free, listed = [k for k in free if k != identifier], identifier is not None
    traits = [k for k in free if _TRAIT.fullmatch(titles[k])]
    aged = any(AGE.fullmatch(titles[k]) for k in traits)
    rows, moments = len(table.places), distinct(table, time)
    values = [k for k in free if _may_count(table, k, listed or (bool(traits) and moments < rows))]
    counting = [k for k in values if COUNT.search(titles[k])]
    # A patient too may have `n_contacts` or a `ct_value`.
    vague = [
        k
        for k in counting
        if listed and not COUNT.search(re.sub(r"^(n|total|number of) | value$", "", titles[k]))
    ]
    if len(vague) < len(counting) or set(values) & set(_named(table, names)):
        return False
    if identifier is not None and (
        _names_patient(titles[identifier])
        or (PATIENT.fullmatch(titles[identifier]) and (traits or moments < rows))
    ):
        return True
    if not values and (traits if listed else aged and not any(_FLAG.fullmatch(titles[k]) for k in free)):
        return True
    # Without other numbers, those under a title such as `hospital` may be the counts.
    values = values or [k for k in free if table.is_numeric(k) and not table.has_leading_zeros(k)][-1:]
    labels = [k for k in free if k not in values]
    # A table of counts has one row for each of most pairs of a time and a group.
    filled = rows / (moments * distinct(table, labels))
    repeated = distinct(table, [*time, *labels]) < rows
    if values and not repeated and filled >= 0.75:
        return False
    if not any(_may_count(table, k, True) for k in values):
        return moments < rows
    patients = bool(listed and traits) or (aged and set(values) <= set(traits))
    if vague if patients else (listed or traits) and (repeated or filled < 0.25):
        warn(
            f"the rows look like patients, but '{table.titles[(vague or values)[0]]}' may hold counts. "
            f"They are read as {'patients' if patients else 'counts'}. Say which: line_list=True "
            "(--line-list) or line_list=False (--no-line-list)."
        )
    return patients


def drop_undated(table: Table, time: Sequence[int]) -> None:
    """Leave out the patients whose time is not known, such as those with no symptoms."""
    undated = {
        k
        for column in time
        for k, x in enumerate(table.columns[column])
        if not (any(map(str.isdecimal, x)) or (len(time) > 1 and x)) or x in table.missing
    }
    patients = [
        table.places[k]
        for k in sorted(undated)
        if (row := [x[k] for x in table.columns]) != table.cells.rows[0]
        and not TOTAL.fullmatch(plain(row[0]))
    ]
    if len(undated) == len(table.places):
        return
    if patients:
        text = f"{counted(len(patients), 'patient')} with no '{table.titles[time[0]]}' left out"
        table.note(text)
        warn(f"{text}: {listing(patients, 3)}.")
    table.keep([k for k in range(len(table.places)) if k not in undated])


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
    weekday = times.dates[0].weekday() if times.period == "week" else 6 * mmwr
    own = [first_day(x, period, weekday) for x in times.dates]
    every, last = [min(own)], max(own)
    while every[-1] < last:
        every.append(first_day(every[-1] + timedelta(PERIODS[period]), period, weekday))
    return own, every, period


def count_patients(
    table: Table, times: Times, by: Sequence[int], names: Sequence[str], per: str | None, mmwr: bool
) -> tuple[Table, Times]:
    """A table with the number of patients in each period and group, from the first patient to the last.
    For each of `names` that is a column of yes and no, it also has the number with yes."""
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
    counts = {"cases": Counter(zip(own, keys, strict=True))}
    for k in (k for k in _named(table, names) if k not in by and _is_answer(table, k)):
        yes = (_ANSWERS.get(x.lower()) for x in table.columns[k])
        counts[plain(table.titles[k])] = Counter(itertools.compress(zip(own, keys, strict=True), yes))
        table.note(f"{table.titles[k]} counts those with yes or 1")
    _doubt(table, times, own, every)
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
    places = [f"the count for {x[0]}" for x in rows]
    result = Table(titles, list(zip(*rows, strict=True)), places, table.cells, table.notes)
    result.codes = set(range(1, len(by) + 1))
    moments: list[Any] = [x for x in every for _ in spellings]
    if not times.dates:
        return result, replace(times, columns=[0], numbers=[float(x) for x in moments])
    years = [float(x.year) for x in moments] if period == "year" else []
    return result, Times(
        [0], times.how, years, moments, "year" if years else None, bool(years), period * (period != "day")
    )


def _doubt(table: Table, times: Times, own: list[Any], every: list[Any]) -> None:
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
        if after - before > max(timedelta(300), 0.75 * (every[-1] - every[0])):
            row = own.index(before if 2 * sum(x <= before for x in own) < len(own) else after)
            warn(
                f"there is no patient between {iso(before)} and {iso(after)}. "
                f"Is the year in {table.places[row]} right?"
            )
