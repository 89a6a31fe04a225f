"""`read_reports`: a file or a data frame as values by place and vintage."""

import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kermack.errors import KermackError, listing, unknown, warn
from kermack.formats.data.assembly import running_series
from kermack.formats.data.line_lists.recognition import is_line_list
from kermack.formats.data.reading import READING_OPTIONS, read_data, texts
from kermack.formats.data.reports.columns import (
    coded,
    is_label,
    moments_in,
    numbers_in,
    place_column,
    places_in,
    source_table,
    titled_as_vintages,
    vintage_column,
    without,
)
from kermack.formats.data.reports.patients import patient_reports, report_column
from kermack.formats.data.reports.vintages import Reports, last_days
from kermack.formats.data.series import Series, chosen, offered, require_own_columns
from kermack.formats.data.table import Table, filtered
from kermack.formats.data.time.clock import Clock, model_times
from kermack.formats.data.time.columns import time_columns
from kermack.formats.data.time.dates import spelled
from kermack.formats.data.time.times import read_times, unwrap
from kermack.formats.data.words import counted, option, pair_option, plain, title_unit
from kermack.garbage_collector import no_collection
from kermack.model.model import Model

_OPTIONS = [x for x in READING_OPTIONS if x not in ("series", "by")]
_VALUE = re.compile("value|observation|observed|oracle value")
#: Columns of a hub's files that neither hold a series nor tell one from another.
_ASIDE = re.compile("horizon|output type( id)?|lag|x( 1)?")


@no_collection()
def read_reports(
    source: Any,
    *,
    series: Sequence[str] | None = None,
    by: str | None = None,
    as_of: str | None = None,
    model: Model | None = None,
    **reading: Any,
) -> Reports:
    """Read surveillance values by place and vintage from a path or a DataFrame.

    `by` and `as_of` name the columns of places and of vintages, where their titles do not show them. The
    other options are those of `read_data`, but running totals are only marked as such: to difference them
    here would mix vintages.
    """
    if isinstance(source, Reports):
        return source
    for keyword, value in reading.items():
        if keyword not in _OPTIONS:
            raise unknown("option", keyword, _OPTIONS)
        if keyword in ("columns", "where") and not isinstance(value, Mapping | None):
            raise KermackError(f'{keyword} takes a dictionary, such as {{"name": "value"}}; not {value!r}')
    columns = dict(reading.get("columns") or {})
    own = [*model.structure.observations, *model.structure.data_columns] if model else []
    names = texts(series) or own or list(columns)
    for key in columns.keys() - {*names, *(x.partition("[")[0] for x in names)}:
        raise unknown("observed series", key, names)
    name, table = source_table(source, reading)
    try:
        filtered(table, reading.get("where") or {})
        _keep_amounts(table)
        time, vintage, place, patients = _roles(table, names, by, as_of, model, reading)
        if vintage is not None or (place is not None and not patients):
            found = (
                patient_reports(table, time, vintage, place, names, _clock(model, reading), reading)
                if patients and vintage is not None
                else _long(table, time, vintage, place, names, model, reading)
            )
            found.notes[:] = [f"Read {name}: {'; '.join(found.notes)}."]
            logging.getLogger("kermack").info("%s", found.notes[0])
            return found
    except KermackError as error:
        raise KermackError(f"{name}: {error}") from None
    own_options: Any = reading | (
        {"cumulative": None, "line_list": False} if reading.get("cumulative") else {}
    )
    if place is not None:
        # Patients are counted over the same periods everywhere, so that no place ends with its last one.
        own_options |= {"by": [table.titles[place]], "line_list": True}
        names = [f"{x}[{y}]" for x in names or ["cases"] for y in sorted(set(table.columns[place]) - {""})]
    frame = read_data(source, model, series=names or None, **own_options)
    return _from_frame(frame, reading, by_element=place is not None)


def _keep_amounts(table: Table) -> None:
    """A hub's oracle output gives each value once for each type of output, and some as 0 or 1."""
    if {"output_type", "oracle_value"} <= set(table.titles):
        kinds = set(table.columns[table.find("output_type")]) - {"pmf", "cdf"}
        filtered(table, {"output_type": sorted(kinds) or "quantile"})


def _roles(
    table: Table, names: list[str], by: str | None, as_of: str | None, model: Model | None, reading: Any
) -> tuple[list[int], int | None, int | None, bool]:
    """The columns of the time, the vintage and the place, and whether the rows are patients."""
    given = reading.get("time")
    vintage = table.find(as_of) if as_of else vintage_column(table, table.find_all(given) if given else ())
    place = table.find(by) if by else None
    time = time_columns(
        without(table, {vintage, place, *([] if given else titled_as_vintages(table))}), given
    )
    time = time or time_columns(without(table, {vintage, place}), given)
    if not time and not as_of:  # the date of the report is the only one
        vintage, time = None, time_columns(without(table, {place}), given)
    if not time:
        raise KermackError(
            f"no column holds dates or times. The columns are {listing(table.titles, 12)}. Name one: "
            f"{option('time', 'COLUMN')}"
        )
    sought = [str((reading.get("columns") or {}).get(x, x)) for x in names]
    patients = reading.get("line_list")
    snapshots = vintage in titled_as_vintages(table) and "report" not in plain(table.titles[vintage or 0])
    if patients is None and not (
        (as_of and snapshots) or reading.get("cumulative") or reading.get("replicates")
    ):
        valued = any(_VALUE.fullmatch(plain(x)) for x in table.titles)
        patients = not valued and is_line_list(table, time, sought, add=bool(reading.get("add")))
    # A patient has a date of report, but in several snapshots would be counted several times.
    if patients and snapshots and vintage is not None and len(set(table.columns[vintage])) > 1:
        raise KermackError(
            f"there is no column of values, and a line list cannot be read in vintages of "
            f"'{table.titles[vintage]}'. Count the patients of each, or choose one with "
            f"{pair_option('where', table.titles[vintage], table.columns[vintage][-1])}."
        )
    if patients and (snapshots or not as_of):
        vintage = report_column(table, time)
    if place is None and not patients and not reading.get("add"):
        # A column whose labels name the series, or their elements, is not one of places.
        words = {plain(y) for x in sought for y in re.split(r"[][,]", x)} - {""}
        labels = [
            k
            for k in _labels(table, [*time, vintage], model, names)
            if words.isdisjoint(map(plain, {table.titles[k], *table.columns[k]}))
        ]
        place = place_column(table, labels)
    return time, vintage, place, bool(patients)


def _labels(table: Table, taken: Sequence[int | None], model: Model | None, names: list[str]) -> list[int]:
    indices = {plain(x) for x in model.structure.indices} if model and "[" in "".join(names) else ()
    table.codes |= {k for k, x in enumerate(table.titles) if plain(x) in indices}
    return [
        k
        for k in range(len(table.titles) - table.turned)
        if k not in taken
        and not _ASIDE.fullmatch(plain(table.titles[k]))
        and not _VALUE.fullmatch(plain(table.titles[k]))
        and is_label(table, k)
        and not table.share(k, spelled) > 0.5
    ]


def _from_frame(frame: pd.DataFrame, reading: Mapping[str, Any], *, by_element: bool = False) -> Reports:
    """A result of `read_data`. With `by_element`, its series `cases[north]` are those of places."""
    facts = frame.attrs
    if facts.get("replicates"):
        raise KermackError("forecasts are of one value for each time, so replicates cannot be used")
    clock = "date" if "date" in frame else "time"
    times = last_days(frame["date"], facts.get("period")) if clock == "date" else frame["time"].to_numpy()
    places: dict[str, dict[str, Any]] = {}
    for title in map(str, frame.columns.drop(["time", "date"], errors="ignore")):
        name, _, place = title[:-1].partition("[") if by_element else (title, "", "")
        places.setdefault(place, {})[name] = frame[title].to_numpy(float)
    table = pd.concat(
        [pd.DataFrame({"place": x, clock: times, **places[x]}) for x in sorted(places)], ignore_index=True
    )
    series, asked = tuple(table.columns[2:]), reading.get("cumulative")
    titles = reading.get("columns") or {}
    known = {x: {plain(str(y)) for y in (x, x.partition("[")[0], titles.get(x, x))} for x in series}
    wanted = [] if isinstance(asked, bool) else texts(asked)
    for name in (x for x in wanted if not any(plain(x) in y for y in known.values())):
        raise unknown("series", name, series)
    running = tuple(x for x in series if asked is True or known[x] & set(map(plain, wanted)))
    return Reports(table, series, [facts["how"]], running, _start(facts), facts.get("period"))


def _start(facts: Mapping[Any, Any]) -> str | None:
    return facts.get("start") if facts.get("period") or not facts.get("start_assumed") else None


def _clock(model: Model | None, reading: Mapping[str, Any]) -> Clock:
    start = reading.get("start") or (model and model.structure.start_date) or None
    unit = str(reading.get("unit") or (model.time_unit if model else ""))
    return Clock(unit, model.start_time if model else 0.0, start, reading.get("dayfirst"))


def _long(
    table: Table,
    time: list[int],
    vintage: int | None,
    place: int | None,
    names: list[str],
    model: Model | None,
    reading: Mapping[str, Any],
) -> Reports:
    for keyword in (x for x in ("add", "totals", "replicates", "per") if reading.get(x)):
        raise KermackError(
            f"{keyword} cannot be used on a table of places or vintages. Choose rows with "
            f"{pair_option('where', 'COLUMN', 'VALUE')}."
        )
    dayfirst, form = reading.get("dayfirst"), reading.get("time_format")
    times = read_times(table, time, dayfirst, form)
    keys: dict[str, Any] = {"place": places_in(table, place)}
    if form is None and not times.dates and vintage is None:
        unwrap(times, [list(x) for x in pd.DataFrame(keys).groupby("place").indices.values()], table)
    clock = _clock(model, reading)
    start = clock.start
    if times.dates:
        codes, dates = coded(times.dates)  # type: ignore[arg-type]
        keys["date"] = last_days(dates, times.period)[codes]
        first = clock.start_date() or (min(times.dates) if times.period else None)
        start = first and first.isoformat().removesuffix("T00:00:00")
        if times.period:
            table.note(f"each {times.period} is dated by its last day")
    else:
        keys["time"] = np.array(model_times(table, times, clock, chosen=True)[0], dtype=float)
    if vintage is not None:
        keys["as_of"] = issued = moments_in(
            table, vintage, dayfirst, form if form in ("mmwr", "week") or "%" in str(form) else None
        )
        if (issued.dtype.kind == "M") != bool(times.dates):
            raise KermackError(
                f"'{table.titles[vintage]}' should say when each value was known, in "
                f"{'dates' if times.dates else 'numbers'} like the times. Correct it, or rename it."
            )
        if not times.dates and any(times.numbers):  # in the model's unit, as the times now are
            far = int(np.argmax(np.abs(times.numbers)))
            keys["as_of"] = issued * (keys["time"][far] / times.numbers[far])
    rows = pd.DataFrame(keys)
    groups, picked = _picked(table, rows, [*times.columns, vintage, place], names, model, reading)
    merged = _merged(table, rows, groups, picked)
    asked = reading.get("cumulative")
    running = running_series(asked if isinstance(asked, bool) else texts(asked), picked, table)
    found = Reports(
        merged, tuple(picked), [], tuple(x for x in picked if x in running), start, times.period or None
    )
    found.notes.extend([counted(len(rows), "row"), times.how])
    for column, count, what in (
        (place, len(found.places), "place"),
        (vintage, len(found.vintages), "vintage"),
    ):
        if column is not None:
            found.notes.append(f"{counted(count, what)} in '{table.titles[column]}'")
    found.notes.extend(x for x in table.notes if x != "'' read as missing")
    if vintage is not None:
        _warn_if_increments(found, table.titles[vintage])
    return found


def _picked(
    table: Table,
    keys: pd.DataFrame,
    taken: list[int | None],
    names: list[str],
    model: Model | None,
    reading: Any,
) -> tuple[dict[tuple[str, ...], list[int]], dict[str, Series]]:
    """The groups of rows that hold different series of one place and time, and the series wanted."""
    described = _labels(table, taken, model, names)
    slots = keys.groupby(list(keys)).ngroup().to_numpy()
    labels, count = [], slots.max() + 1
    for k in sorted(described, key=lambda k: plain(table.titles[k]) != "target"):
        codes, distinct = coded(table.columns[k])
        finer, kinds = pd.factorize(slots * len(distinct) + codes)
        if len(kinds) > count or plain(table.titles[k]) == "target" or k in table.codes:
            labels.append(k)
            slots, count = finer, len(kinds)
    groups: dict[tuple[str, ...], list[int]] = {} if labels else {(): list(range(len(keys)))}
    for row, key in enumerate(zip(*(table.columns[k] for k in labels), strict=True)):
        groups.setdefault(key, []).append(row)
    free = [k for k, x in enumerate(table.titles) if x and k not in (*taken, *labels, *table.fixed)]
    values = [k for k in free if _VALUE.fullmatch(plain(table.titles[k]))]
    numeric = [
        k
        for k in free
        if k not in described
        and table.is_numeric(k)
        and not (title_unit(table.titles[k]) or _ASIDE.fullmatch(plain(table.titles[k])))
    ]
    usual = offered(table, values if len(values) == 1 else numeric, groups, labels)
    if not names:
        if not usual:
            raise KermackError(f"no column holds values. The columns are {listing(table.titles, 12)}.")
        picked = {x.name: x for x in usual}
    else:
        columns = dict(reading.get("columns") or {})
        picked = chosen(table, names, columns, usual, offered(table, free, groups, labels), labels)
        require_own_columns(picked, model.structure.data_columns if model else (), columns)
    for name in picked.keys() & {"as_of", "place", "date", "time"}:
        raise KermackError(f"no series of a table of places or vintages may be called {name}")
    return groups, picked


def _merged(
    table: Table,
    keys: pd.DataFrame,
    groups: Mapping[tuple[str, ...], list[int]],
    picked: Mapping[str, Series],
) -> pd.DataFrame:
    """One row for each place, time and vintage. A series that a vintage does not mention stays as it was."""
    slots = keys.groupby(list(keys)).ngroup().to_numpy()
    used = np.concatenate([groups[x] for x in {x.group for x in picked.values()}])
    kept, first = np.unique(slots[used], return_index=True)
    merged = keys.iloc[used[first]].reset_index(drop=True)
    dates = merged.groupby(list(keys)[:2]).ngroup().to_numpy()
    numbers = {k: numbers_in(table, k) for k in {x.column for x in picked.values()}}
    for name, one in picked.items():
        rows = np.array(groups[one.group])
        own, values = np.searchsorted(kept, slots[rows]), numbers[one.column]
        source = np.full(len(merged), -1)
        source[own[::-1]] = rows[::-1]
        a, b = values[source[own]], values[rows]
        for k in np.flatnonzero((a != b) & ~(np.isnan(a) & np.isnan(b)))[:1]:
            same = [str(x) for x in keys if x != "place" or keys["place"].iloc[0]]
            raise KermackError(
                f"{table.places[source[own[k]]]} and {table.places[rows[k]]} have the same {listing(same)} "
                f"but different values of {name}, {a[k]:g} and {b[k]:g}. Correct one, or name the column "
                f"that tells them apart: {option('by', 'COLUMN')} for places, {option('as_of', 'COLUMN')} "
                f"for vintages."
            )
        latest = np.maximum.accumulate(np.where(source >= 0, np.arange(len(merged)), 0))
        merged[name] = np.where(
            (source[latest] >= 0) & (dates[latest] == dates), values[source[latest]], np.nan
        )
    return merged[[*(["as_of"] if "as_of" in keys else []), *list(keys)[:2], *picked]]


def _warn_if_increments(reports: Reports, title: str) -> None:
    """In a reporting triangle each row holds only the cases that were added, so the values die away."""
    values = reports.table.groupby(["place", reports.clock])[reports.series[0]]
    top, last = values.max()[values.count() > 1], values.last()[values.count() > 1]
    if len(top) > 2 and (last < top / 2).mean() > 0.5:
        warn(
            f"most values of {reports.series[0]} fall by over half in later rows of '{title}'. Each row is "
            "read as the whole count that was known then. If it holds only the cases added, sum them first."
        )
