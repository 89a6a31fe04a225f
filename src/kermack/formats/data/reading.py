"""`read_data`: a file or a data frame as series on the model's clock."""

import datetime
import logging
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kermack.errors import KermackError, listing, unknown
from kermack.formats.cells import read_cells
from kermack.formats.data import line_lists
from kermack.formats.data import series as grouping
from kermack.formats.data.frames import frame_cells, read_again
from kermack.formats.data.groups.labels import Groups, describing_columns, grouped, label_columns
from kermack.formats.data.numbers import is_figure, stated_mark
from kermack.formats.data.running_totals import settle_totals
from kermack.formats.data.sources.grid import check_size
from kermack.formats.data.table import Table, filtered, tabled
from kermack.formats.data.time.clock import Clock, model_times
from kermack.formats.data.time.columns import time_columns
from kermack.formats.data.time.times import Times, read_times, unwrap
from kermack.formats.data.words import AGE, PATIENT, PLACE, counted, option, plain, spaced, title_unit

if TYPE_CHECKING:
    from kermack.model.model import Model


def read_data(
    source: str | os.PathLike[str] | pd.DataFrame,
    model: "Model | None" = None,
    *,
    series: Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    time: str | Sequence[str] | None = None,
    time_format: str | None = None,
    where: Mapping[str, Any] | None = None,
    add: bool = False,
    totals: str | Sequence[str] | None = None,
    replicates: bool = False,
    line_list: bool | None = None,
    per: str | None = None,
    by: str | Sequence[str] | None = None,
    start: str | float | datetime.date | None = None,
    unit: str | None = None,
    cumulative: bool | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    missing: str | Sequence[str] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip: Collection[int] | None = None,
) -> pd.DataFrame:
    """Read surveillance data from a text table, a workbook or a data frame.

    The result has a rising column `time` in the model's unit, a column `date` if there were dates, and a
    column for each series, NaN where it is missing. `attrs["how"]` tells how the source was read. What is
    ambiguous is refused, with the option that settles it.

    `series` names the series wanted (by default, those that the model observes) and `columns` maps them to
    the file's. `where` keeps some rows. `add` adds up those of one time, but for groups that are sums of
    others, which `totals` may name; `replicates` keeps them apart. `start` is the date of the model's start
    time. `cumulative` turns running totals into new counts.

    A line list, with a row for each patient, is recognised unless `line_list` says. Its rows are counted
    `per` day, week, month, quarter or year, and `by` some columns.
    """
    for keyword, value in (("columns", columns), ("where", where)):
        if not isinstance(value, Mapping | None):
            raise KermackError(f'{keyword} takes a dictionary, such as {{"name": "value"}}; not {value!r}')
    if model is not None and not hasattr(model, "structure"):
        raise KermackError(f"read_data takes a model from kermack.load, not {model!r:.60}")
    if not all(x.isdecimal() for x in _texts(skip)):
        raise KermackError(f"skip takes the numbers of lines, not {skip!r}")
    if replicates and (add or cumulative):
        raise KermackError("replicates stay separate rows, so they can be neither added up nor differenced")
    if totals is not None and not add:
        raise KermackError("totals (--total) names the groups that add=True (--add) leaves out. Give both.")
    if per is not None and str(per) not in line_lists.PERIODS:
        raise unknown("period", per, line_lists.PERIODS)
    clock = Clock(
        str(unit or (model.time_unit if model else "")), model.start_time if model else 0.0, start, dayfirst
    )
    if unit is not None:
        clock.needed_days()
    mark, columns = stated_mark(decimal, thousands), dict(columns or {})
    names = (
        _texts(series) or _texts(model and getattr(model.structure, "observations", None)) or list(columns)
    )
    for key in columns.keys() - {*names, *(x.partition("[")[0] for x in names)}:
        raise unknown("observed series", key, names)
    earlier: dict[Any, Any] = {}
    if isinstance(source, pd.DataFrame | pd.Series):
        name, given = "the data frame", pd.DataFrame(source)
        cells, places = frame_cells(given, mark)
        if {"how", "unit_days"} <= source.attrs.keys() and "time" in given and time in (None, "time"):
            earlier = dict(source.attrs)
            replicates = replicates or (earlier.pop("replicates", False) and not add)
            places = earlier["rows"] if earlier.get("times") == given["time"].tolist() else places
    elif isinstance(source, str | os.PathLike):
        name, places = str(source), None
        lines = set(map(int, _texts(skip)))
        cells = read_cells(
            Path(source), separator=separator, encoding=encoding, sheet=sheet, decimal=mark, skip=lines
        )
    else:
        raise KermackError(f"the data are a path or a pandas DataFrame, not {source!r:.60}")
    try:
        table = tabled(cells, _texts(missing), places)
        if not earlier or any(x in table.titles for x in where or {}):
            filtered(table, where or {})
        found = [table.find("time")] if earlier else time_columns(table, time)
        if not found:
            if names or model or line_list or per or by:
                raise KermackError(
                    f"no column holds dates or times. The columns are {listing(table.titles, 12)}. Name "
                    f"one: {option('time', 'COLUMN')}"
                )
            return _described(_labelled(table), name, table.notes)
        wanted = [str(columns.get(x, columns.get(x.partition("[")[0], x))) for x in names]
        if line_list is None and not (earlier or replicates or cumulative):
            line_list = line_lists.is_line_list(table, found, wanted)
        patients = line_list and not earlier
        if (per or by) and not (patients or earlier):
            raise KermackError(
                "per (--per) and by (--by) count the rows of a line list, which this does not seem to be. If "
                "each row is a patient, give line_list=True (--line-list)."
            )
        if earlier:
            times, values, facts = read_again(table, earlier, clock)
        elif patients:
            if cumulative or replicates or table.turned:
                raise KermackError(
                    "a line list has a row for each patient, and no running totals, replicates or columns of "
                    "times. If this is none, give line_list=False (--no-line-list)."
                )
            line_lists.drop_undated(table, found)
            times = read_times(table, found, dayfirst, time_format)
            split = (
                table.find_all(by)
                if by
                else line_lists.grouping_columns(table, found, [columns.get(x, x) for x in names])
            )
            table, times = line_lists.count_patients(table, times, split, wanted, per, time_format == "mmwr")
        else:
            times = read_times(table, found, dayfirst, time_format)
        if patients:
            labels = describing = sorted(table.codes)
        else:
            describing = describing_columns(table, times.numbers or times.dates, found, replicates)
            labels = label_columns(table, times.numbers or times.dates, describing, replicates)
        groups = grouped(table, labels)
        if not earlier:
            if time_format is None:
                unwrap(times, list(groups.values()), table)
            values, facts = model_times(table, times, clock, chosen=time is not None)
        if add and not patients:
            from kermack.formats.data.groups.adding import rows_to_add  # SciPy is slow to import

            named = None if totals is None else _texts(totals)
            groups = {(): rows_to_add(table, groups, values, describing, times.columns, named)}
        picked = _picked(table, times, labels, describing, groups, names, columns)
        frame = _assembled(table, times, values, groups, picked, add, replicates)
    except KermackError as error:
        raise KermackError(f"{name}: {error}") from None
    frame.attrs = earlier | frame.attrs | facts | {"times": frame["time"].tolist()}
    titles = {x: f"{x} {'new' if patients else table.titles[y.column]}" for x, y in picked.items()}
    settle_totals(frame, titles, _cumulative(cumulative, picked, table), table.notes)
    if earlier and frame.equals(given):
        return frame
    return _described(frame, name, [times.how, *table.notes])


def _texts(value: Any) -> list[str]:
    if value is None:
        return []
    return (
        [str(x) for x in value]
        if isinstance(value, Collection) and not isinstance(value, str)
        else [str(value)]
    )


def _picked(
    table: Table,
    times: Times,
    labels: list[int],
    describing: list[int],
    groups: Groups,
    names: list[str],
    columns: dict[str, str],
) -> dict[str, grouping.Series]:
    free = [k for k in range(len(table.titles)) if k not in (*times.columns, *labels, *table.fixed)]
    free = free[-1:] if table.turned else free
    # Untitled numbers in the first column are row names; parts of the date are no series either.
    numeric = [
        k
        for k in free
        if (table.is_numeric(k) or table.turned or not any(table.columns[k]))
        and (k or table.titles[k])
        and not (times.dates and title_unit(table.titles[k]))
    ]
    numeric = [k for k in numeric if not table.is_code(k) or not table.titles[k]] or [
        k
        for k in numeric
        if not re.fullmatch(rf"{AGE.pattern}|(.* )?id|{PATIENT.pattern}", spaced(table.titles[k]))
    ]
    check_size("the result", len(groups), len(numeric))
    if names:
        filled = [k for k in numeric if any(table.columns[k])] or numeric
        series, every = (grouping.offered(table, x, groups, describing) for x in (filled, free))
        return grouping.chosen(table, names, columns, series, every, labels)
    if not numeric:
        raise KermackError(
            f"no column holds numbers beside the time. The columns are {listing(table.titles, 12)}. If "
            "each row is a patient, give line_list=True (--line-list)."
        )
    if others := [table.titles[k] or f"column {k + 1}" for k in free if k not in numeric]:
        table.note(f"not series: {listing(others, 4)}")
    picked: dict[str, grouping.Series] = {}
    for one in grouping.offered(table, numeric, groups, describing):
        name = one.name
        while name in picked or name in ("time", "date"):
            name += "_"
        picked[name] = one
    return picked


def _assembled(
    table: Table,
    times: Times,
    values: list[float],
    groups: Groups,
    picked: dict[str, grouping.Series],
    add: bool,
    replicates: bool,
) -> pd.DataFrame:
    if not np.isfinite(values).all() or {"time", "date"} & picked.keys():
        raise KermackError("the times must be finite, and no series may be called time or date")
    used = sorted({x.column for x in picked.values()})
    kept = {
        key: groups[key] if add or replicates else grouping.without_repeats(table, groups[key], values, used)
        for key in dict.fromkeys(x.group for x in picked.values())
    }
    rows = np.array(sorted(k for x in kept.values() for k in x))
    moments = np.array(values, dtype=float)
    # The nth replicate of every group shares a row of the result.
    turns, slots = np.zeros(len(moments)), np.zeros(len(moments), dtype=int)
    for members in kept.values() if replicates else ():
        turns[members] = pd.Series(members).groupby(moments[members]).cumcount()
    _, first, slots[rows] = np.unique(
        moments[rows] + 1j * turns[rows], return_index=True, return_inverse=True
    )
    grid = moments[rows[first]]
    check_size("the result", len(grid), len(picked))
    if any((np.diff(moments[x]) < 0).any() for x in kept.values()):
        table.note("sorted by time")
    data: dict[str, Any] = {"time": grid}
    if times.dates:
        data["date"] = np.array([times.dates[k] for k in rows[first]], dtype="datetime64[us]")
    for column in used:
        own = {name: x for name, x in picked.items() if x.column == column}
        needed = sorted({k for x in own.values() for k in kept[x.group]})
        numbers = np.full(len(moments), np.nan)
        numbers[needed] = table.values(column, needed)
        for name, one in own.items():
            members = kept[one.group]
            sums = np.bincount(slots[members], numbers[members], len(grid))
            data[name] = np.where(np.bincount(slots[members], minlength=len(grid)) > 0, sums, np.nan)
    frame = pd.DataFrame({x: data[x] for x in ("time", "date", *picked) if x in data})
    if absent := sum(int(np.isnan(data[x]).sum()) for x in picked):
        table.note(counted(absent, "missing value"))
    if turns.any():
        frame.attrs["replicates"] = True
        table.note(f"up to {int(turns.max()) + 1} replicates of each time")
    steps = np.diff(np.unique(grid))
    if len(steps) and (gaps := int((steps > 1.5 * np.median(steps)).sum())):
        table.note(f"{counted(gaps, 'gap')} longer than the usual step")
    frame.attrs["rows"] = [table.places[k] for k in rows[first]]
    return frame


def _cumulative(
    asked: bool | Sequence[str] | None, picked: dict[str, grouping.Series], table: Table
) -> set[str]:
    if asked is None or isinstance(asked, bool):
        return set(picked) if asked else set()
    found = set()
    for name in _texts(asked):
        fits = {
            x
            for x, y in picked.items()
            if plain(name) in map(plain, (x, x.partition("[")[0], y.name, table.titles[y.column]))
        }
        if not fits:
            raise unknown("series", name, picked)
        found |= fits
    return found


def _labelled(table: Table) -> pd.DataFrame:
    """A table without times, such as a contact matrix, keeps the labels of its rows as its index."""
    numeric = [k for k in range(len(table.titles)) if table.is_numeric(k)]
    numeric = [
        k
        for k in numeric
        if not table.has_leading_zeros(k)
        and not (
            (table.is_code(k) or PLACE.fullmatch(spaced(table.titles[k]))) and table.share(k, is_figure) < 1
        )
    ] or numeric
    if not numeric:
        raise KermackError(
            "no column holds times or numbers. If the cells are not told apart, give "
            f"{option('separator', ';')}"
        )
    rows = range(len(table.places))
    frame = pd.DataFrame({table.titles[k]: table.values(k, rows) for k in numeric})
    if texts := [k for k in range(len(table.titles)) if k not in numeric]:
        frame = frame.set_index([pd.Index(table.columns[k], name=table.titles[k]) for k in texts])
    table.note(f"no column of times found (to name one: {option('time', 'COLUMN')})")
    frame.attrs["rows"] = table.places
    return frame


def _described(frame: pd.DataFrame, name: str, notes: list[str]) -> pd.DataFrame:
    notes = [x for x in notes if x != "'' read as missing"]
    frame.attrs["how"] = " ".join(f"Read {name}: {'; '.join([counted(len(frame), 'row'), *notes])}.".split())
    logging.getLogger("kermack").info("%s", frame.attrs["how"])
    return frame
