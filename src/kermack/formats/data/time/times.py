"""The time of each row of a table, as numbers or dates."""

import functools
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from kermack.errors import KermackError, listing, warn
from kermack.formats.cells import skipped
from kermack.formats.data.numbers import is_figure, readings, unmarked
from kermack.formats.data.table import NEARLY_ALL, Table
from kermack.formats.data.time.dates import first_day, from_year, is_year, read_dates, spelled
from kermack.formats.data.words import (
    TOTAL,
    is_date_title,
    is_time_title,
    mentions,
    numbered,
    option,
    plain,
    spaced,
    title_unit,
)

FORMATS = ("number", "year", "week", "mmwr", "month", "excel")
_MARKS = {"day": " day ", "week": " week ", "month": "-M", "quarter": "-Q"}
#: A spreadsheet's day numbers: the least that is believed under a date's title (1927), and those that look
#: like dates under any other (1987 to 2050).
_LEAST_SERIAL, _LIKELY_SERIALS = 10_000, (32_000, 55_000)


@dataclass
class Times:
    """The time of each row: numbers, dates, or both."""

    columns: list[int]
    how: str
    numbers: list[float] = field(default_factory=list)
    dates: list[datetime] = field(default_factory=list)
    #: The unit of the numbers, where the file tells it.
    unit: str | None = None
    decimal_years: bool = False
    #: "week", "month", "quarter" or "year", if each date is the first day of one.
    period: str = ""


def is_clock(table: Table, k: int) -> bool:
    return table.share(k, re.compile(r"\d\d?:\d\d(:\d\d)?( ?[AaPp][Mm])?").fullmatch) == 1


def bare_number(text: str) -> str:
    """The number in "Week 3" or "W3", or that of a month's name."""
    return found[1] if (found := numbered(text)) else text


def date_part(table: Table, k: int) -> str | None:
    """The part of a date that a column holds. Beside a year and a month, the "date" is the day."""
    title = table.titles[k]
    if is_date_title(title) or re.fullmatch("d|dd|dom|day of (the )?month", plain(title)):
        return "day" if table.share(k, re.compile(r"[0-3]?\d(\.0)?").fullmatch) > NEARLY_ALL else None
    years = table.columns[k - 1] if k and title_unit(table.titles[k - 1]) == "year" else ()
    if (
        plain(title) in ("se", "sem", "ew")
        and len(set(years)) < len(years)
        and table.share(k, str.isdecimal) == 1
    ):
        return "week"
    return title_unit(title) or {"yyyy": "year", "mm": "month"}.get(plain(title))


def _joined(table: Table, columns: list[int]) -> list[str]:
    if len(columns) == 1:
        table.columns[columns[0]] = list(map(functools.cache(bare_number), table.columns[columns[0]]))
        return list(table.columns[columns[0]])
    if len(columns) == 2 and is_clock(table, columns[1]):
        return [" ".join(x).strip() for x in zip(*(table.columns[k] for k in columns), strict=True)]
    parts = {date_part(table, k): list(table.columns[k]) for k in columns}
    if (
        "year" not in parts
        or len(parts) < len(columns)
        or not parts.keys() <= {"year", "quarter", "month", "week", "day"}
    ):
        raise KermackError("several time columns must be titled year and week, or year, month and day")
    # A spreadsheet writes the year once, in a cell merged over its weeks.
    years = parts["year"]
    for k in range(1, len(years)):
        years[k] = years[k] or years[k - 1]
    unit = next((x for x in ("week", "month", "quarter") if x in parts), "day")
    texts = []
    for k, year in enumerate(years):
        part = unmarked(parts[unit][k]).removesuffix(".0")
        part, year = re.sub(r"^\D{1,5}(?=\d)", "", bare_number(part)), year.removesuffix(".0")
        daily = unit == "month" and "day" in parts
        text = (
            f"{year}-{part}-{parts['day'][k].removesuffix('.0')}" if daily else f"{year}{_MARKS[unit]}{part}"
        )
        texts.append(text if spelled(text) else " ".join(table.columns[j][k] for j in columns).strip())
    return texts


def unpacked(texts: list[str], title: str, form: str | None, epoch: datetime) -> tuple[list[str], str]:
    """Dates written as numbers or by a pattern, in a spelling that is known; and what they were."""
    if form and "%" in form:
        return [_by_pattern(x, form) for x in texts], f"dates written {form}"
    figures = [x for x in dict.fromkeys(texts) if is_figure(x)]
    if form in ("number", "year") or not figures:
        return texts, ""
    if all(re.fullmatch(r"(1[6-9]|2[01])\d\d[01]\d[0-3]\d", x) for x in figures):
        return [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", x) for x in texts], f"dates like {figures[0]}"
    if all(re.fullmatch(r"(1[6-9]|2[01])\d\d[0-5]\d", x) for x in figures):
        return [re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", x) for x in texts], ""
    if all(re.fullmatch(r"[1-6]?\d{4}([.,]\d+)?", x) for x in figures):
        days = {x: float(x.replace(",", ".")) for x in figures}
        dated = is_date_title(title) or "onset" in spaced(title).split()
        if form == "excel" or (dated and min(days.values()) >= _LEAST_SERIAL):
            moments = {x: epoch + timedelta(seconds=round(n * 86400)) for x, n in days.items()}
            return [
                moments[x].isoformat() if x in moments else x for x in texts
            ], f"Excel serial dates from {epoch:%Y-%m-%d}"
        if all(_LIKELY_SERIALS[0] < x < _LIKELY_SERIALS[1] for x in days.values()):
            warn(
                f"'{title}' is read as plain numbers. If they are Excel's dates, give "
                f"{option('time_format', 'excel')}."
            )
    return texts, ""


def _by_pattern(text: str, pattern: str) -> str:
    try:
        return datetime.strptime(text, pattern).isoformat()
    except (ValueError, re.error):
        return f"{text} (as {pattern})" if any(x.isdecimal() for x in text) else text


def _timed_rows(table: Table, columns: list[int], texts: list[str], good: list[bool]) -> list[str]:
    """Drop totals, repeated titles and remarks. A row with values but no time is refused."""
    left = []
    for k in (k for k, fine in enumerate(good) if not fine):
        row = [x[k] for x in table.columns]
        total = any(TOTAL.fullmatch(plain(x)) for x in (row if not texts[k] else texts[k].split()[:2]))
        values = any(is_figure(x) for j, x in enumerate(row) if j not in columns)
        line = re.findall(r"\d+", table.places[k])[-1]
        titled = [table.cells.rows[0][j] for j in columns if not table.turned] == [row[j] for j in columns]
        if titled and row != table.cells.rows[0] and any(good[k:]):
            raise KermackError(
                f"{table.places[k]}: a second table begins, with other titles. Give it its own file."
            )
        if not total and row != table.cells.rows[0] and (values or re.match(r"\d\S*$", texts[k])):
            remedy = f", or leave it out: skip=[{line}] (--skip {line})" if "line" in table.places[k] else ""
            raise KermackError(
                f"{table.places[k]}: "
                + (
                    f"'{texts[k]:.60}' is not a date or a time like the others"
                    if texts[k]
                    else "there are values but no time"
                )
                + f". Correct it{remedy}. An unusual spelling needs a pattern, such as "
                f"{option('time_format', '%d%m%Y')}."
            )
        left.append(int(line))
    if not any(good):
        raise KermackError(
            f"'{table.titles[columns[0]]}' holds no times. Name another: {option('time', 'COLUMN')}"
        )
    if left:
        table.note(skipped(left, "line" if "line" in table.places[0] else "row") + " (totals or text)")
    table.keep([k for k, fine in enumerate(good) if fine])
    return list(itertools.compress(texts, good))


def _named_period(table: Table, title: str, dates: set[datetime]) -> str:
    """The period of which each date is the first day, if the dates' title or another column names it."""
    words = spaced(title)
    if re.search(r"\b(week|month)?(end|ends|ending|ended|ende|fin|to)\b", words):
        return ""
    units = {title_unit(x) or title_unit(re.sub(r"(?i)year", "", x)) for x in table.titles}
    weekday = min(dates).weekday()
    # A Sunday ends an ISO week, and begins one of the MMWR.
    begins = re.search("start|begin|commenc|debut|inicio", words) or weekday == (
        6 if re.search("mmwr", plain(" ".join(table.titles))) else 0
    )
    for unit in ("week", "month", "quarter", "year"):
        if (
            (mentions(title, unit) or (unit in units and "day" not in units))
            and (begins or unit != "week")
            and all(first_day(x, unit, weekday) == x for x in dates)
        ):
            return unit
    return ""


def read_times(table: Table, columns: list[int], dayfirst: bool | None, form: str | None) -> Times:
    if form is not None and form not in FORMATS and "%" not in str(form):
        raise KermackError(
            f"the time format is a pattern such as %d%m%Y, or one of {listing(FORMATS)}; not {form!r}"
        )
    title = " and ".join(table.titles[k] for k in columns)
    source = "the titles" if table.turned else f"'{title}'" if title else "the row names"
    texts, spelling = unpacked(_joined(table, columns), title, form, table.cells.epoch)
    good = [bool(spelled(x)) for x in texts]
    if form not in ("number", "year") and any(good) and sum(good) >= sum(bool(readings(x)) for x in texts):
        texts = _timed_rows(table, columns, texts, good)
        remarks = "\n".join([table.cells.remarks, *(table.titles if table.turned else ())])
        moments, how, period = read_dates(
            texts, title, dayfirst, form, lambda x: table.places[texts.index(x)], remarks
        )
        period = (
            period or table.cells.periods.get(title) or _named_period(table, title, set(moments.values()))
        )
        return Times(
            columns, f"{spelling or how} in {source}", dates=[moments[x] for x in texts], period=period
        )
    _timed_rows(
        table,
        columns,
        texts,
        [len(columns) == 1 and bool(readings(unmarked(x))) and not table.is_blank(x) for x in texts],
    )
    values, unit = table.values(columns[0], range(len(table.places))), title_unit(title)
    in_range = is_year(min(values)) and is_year(max(values))
    if form == "year" and not in_range:
        raise KermackError(f"'{title}' does not hold years between 1600 and 2200")
    if form == "year" or (in_range and form is None and unit in (None, "year")):
        dates = [from_year(x) for x in values]
        whole = not any(x % 1 for x in values) and (form or table.turned or not is_time_title(title))
        how = f"{'years' if whole else 'decimal years'} in {source}"
        return Times(columns, how, values, dates, "year", decimal_years=True, period="year" if whole else "")
    return Times(columns, f"times in {source}", values, unit=unit)


def unwrap(times: Times, groups: Sequence[Sequence[int]], table: Table) -> None:
    """Weeks or months without a year begin again at 1. Sorting would put January before November."""
    length = {"week": 52, "month": 12, "quarter": 4, "biweek": 26, "day": 365}.get(times.unit or "")
    if times.dates or length is None or max(times.numbers) > length + 1:
        return
    for rows in groups:
        steps = [(times.numbers[a], times.numbers[b]) for a, b in itertools.pairwise(rows)]
        falls = [(a, b) for a, b in steps if b < a]
        if not falls or 2 * len(falls) >= len(steps) or any(a - b < length / 2 for a, b in falls):
            continue
        if (len(groups) > 1 and not table.turned) or any(a < length or b != 1 for a, b in falls):
            raise KermackError(
                f"the {times.unit}s go back from {falls[0][0]:g} to {falls[0][1]:g}, as at a new year. Add a "
                "column of years; or if the rows are only out of order, give "
                f"{option('time_format', 'number')}."
            )
        passed = itertools.accumulate(a if b < a else 0 for a, b in steps)
        for k, offset in zip(rows[1:], passed, strict=True):
            times.numbers[k] += offset
        table.note(f"{times.unit}s counted on past the new year")
