"""`read_data`: a file or a data frame as series on the model's clock."""

import datetime
import inspect
import logging
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from kermack.errors import KermackError, listing, unknown
from kermack.formats.cells import read_cells
from kermack.formats.data.assembly import RowFacts, assembled, picked_series, running_series
from kermack.formats.data.frames import frame_cells, read_again
from kermack.formats.data.groups.labels import describing_columns, grouped, label_columns
from kermack.formats.data.line_lists.counting import PERIODS, count_patients, grouping_columns
from kermack.formats.data.line_lists.left_out import (
    drop_undated,
    outside_groups,
    unread_counts,
    warn_of_omissions,
)
from kermack.formats.data.line_lists.outcomes import EVERYONE
from kermack.formats.data.line_lists.recognition import is_line_list
from kermack.formats.data.numbers import is_figure, stated_mark
from kermack.formats.data.running_totals import settle_totals
from kermack.formats.data.series import Series, require_own_columns
from kermack.formats.data.table import Table, filtered, tabled
from kermack.formats.data.time.clock import Clock, model_times
from kermack.formats.data.time.columns import time_columns
from kermack.formats.data.time.times import Times, read_times, unwrap
from kermack.formats.data.words import PLACE, UNIT_DAYS, counted, label_text, option, plain, spaced
from kermack.formats.months import month_named
from kermack.model.model import Model


@dataclass(frozen=True)
class _Request:
    """The options of `read_data` that apply once the cells are read."""

    names: list[str]
    #: Those of the names that observations read with `data(...)`.
    covariates: Collection[str]
    columns: dict[str, str]
    clock: Clock
    time_given: bool
    time_format: str | None
    add: bool
    totals: list[str] | None
    replicates: bool
    cumulative: bool | list[str]
    per: str | None
    by: str | Sequence[str] | None

    def __post_init__(self) -> None:
        if self.replicates and (self.add or self.cumulative):
            raise KermackError(
                "replicates stay separate rows, so they can be neither added up nor differenced"
            )
        if self.totals is not None and not self.add:
            raise KermackError(
                "totals (--total) names the groups that add=True (--add) leaves out. Give both."
            )
        if self.per is not None and str(self.per) not in PERIODS:
            raise unknown("period", self.per, PERIODS)
        for key in self.columns.keys() - {*self.names, *(x.partition("[")[0] for x in self.names)}:
            raise unknown("observed series", key, self.names)

    @property
    def targets(self) -> dict[str, str]:
        """The title, or the label of a group, that each series is sought under."""
        bases = {x: x.partition("[")[0] for x in self.names}
        return {x: str(self.columns.get(x, self.columns.get(base, base))) for x, base in bases.items()}


def read_data(
    source: str | os.PathLike[str] | pd.DataFrame,
    model: Model | None = None,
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
    per: Literal["day", "week", "month", "quarter", "year"] | None = None,
    by: str | Sequence[str] | None = None,
    start: str | float | datetime.date | None = None,
    unit: str | None = None,
    cumulative: bool | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    thousands: str | None = None,
    missing: str | Sequence[str] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip: Collection[int] | None = None,
) -> pd.DataFrame:
    """Read surveillance data from a text table, a workbook or a data frame.

    What is ambiguous is refused, with the option that settles it.

    Args:
        source: The path of a text table or a workbook (.xlsx, .xls, .ods), or a DataFrame.
        model: The model that the data are for. It gives the unit of time, the start and the series wanted.
        series: The names of the series wanted. By default, those that the model observes or reads with
            `data(...)`, or else all.
        columns: For a series, its column or group in the file. In a line list, `"outcome=Dead"` counts the
            patients with that value.
        time: The column of times; or several, such as `["year", "week"]`.
        time_format: `"number"`, `"year"`, `"week"` (ISO), `"mmwr"`, `"month"`, `"excel"`, or a pattern such
            as `"%d%m%Y"`.
        where: For a column, the value or values of the rows to keep.
        add: Add up the rows of one time, leaving out groups that are sums of others.
        totals: The groups that `add` leaves out, in place of those that it finds.
        replicates: Keep the rows of one time and group as separate observations.
        line_list: Whether each row is a patient. By default, the table shows it.
        per: The period in which patients are counted. By default, the finest that the file gives.
        by: The columns by which patients are counted.
        start: The date of the model's start time. By default, that which a covariate's table names, or else
            that of the first row.
        unit: The unit of time, in place of the model's.
        cumulative: Turn running totals into new counts: in every series, or in those named.
        dayfirst: Whether 03/04/2020 is in April, where no date in the file tells.
        decimal: The decimal mark.
        thousands: The mark between thousands.
        missing: More texts that mean a missing value, such as `"<5"`.
        separator: What stands between cells: one character, `"tab"` or `"space"`.
        encoding: The encoding of a text file, such as `"cp1250"`.
        sheet: A workbook's sheet, by name or counted from 1.
        skip: The numbers of lines to leave out.

    Returns:
        A DataFrame with a rising column `time` in the model's unit, a column `date` if there were dates, and
        a column for each series, NaN where it is missing. `attrs["how"]` tells how the source was read. A
        table without times, such as a contact matrix, is indexed by its row labels instead.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("reports.csv").write_text("Date;Total\\n14.03.2020;0\\n15.03.2020;8\\n17.03.2020;26")
        >>> data = kermack.read_data("reports.csv", columns={"cases": "Total"}, cumulative=True)
        >>> data["time"].tolist(), data["cases"].tolist()
        ([0.0, 1.0, 3.0], [0.0, 8.0, 18.0])
    """
    for keyword, value in (("columns", columns), ("where", where)):
        if not isinstance(value, Mapping | None):
            raise KermackError(f'{keyword} takes a dictionary, such as {{"name": "value"}}; not {value!r}')
    if not isinstance(model, Model | None):
        raise KermackError(f"read_data takes a model from kermack.load, not {model!r:.60}")
    if not all(x.isdecimal() for x in texts(skip)):
        raise KermackError(f"skip takes the numbers of lines, not {skip!r}")
    covariates = model.structure.data_columns if model else ()
    request = _Request(
        names=texts(series)
        or [*texts(model and model.structure.observations), *covariates]
        or list(columns or {}),
        covariates=covariates,
        columns=dict(columns or {}),
        clock=Clock(
            str(unit or (model.time_unit if model else "")),
            model.start_time if model else 0.0,
            start if start is not None or not model else model.structure.start_date or None,
            dayfirst,
        ),
        time_given=time is not None,
        time_format=time_format,
        add=add,
        totals=None if totals is None else texts(totals),
        replicates=replicates,
        cumulative=cumulative if isinstance(cumulative, bool) else texts(cumulative),
        per=per,
        by=by,
    )
    if model and (own := model.structure.start_date):
        wanted = request.clock.start_date()
        if replace(request.clock, start=own).start_date(wanted) != wanted:
            cause = "the model runs from" if month_named(own) else "the model has the run start on"
            raise KermackError(f"start is {start}, but {cause} {own}")
    if unit is not None:
        request.clock.needed_days()
    mark = stated_mark(decimal, thousands)
    earlier = None
    if isinstance(source, pd.DataFrame | pd.Series):
        name, given = "the data frame", pd.DataFrame(source)
        cells, places = frame_cells(given, mark)
        if {"how", "unit_days"} <= source.attrs.keys() and "time" in given and time in (None, "time"):
            earlier, given.attrs = given, dict(source.attrs)
            places = given.attrs["rows"] if given.attrs.get("times") == given["time"].tolist() else places
    elif isinstance(source, str | os.PathLike):
        name, places, lines = str(source), None, set(map(int, texts(skip)))
        cells = read_cells(
            Path(source), separator=separator, encoding=encoding, sheet=sheet, decimal=mark, skip=lines
        )
    else:
        raise KermackError(f"the data are a path or a pandas DataFrame, not {source!r:.60}")
    try:
        table = tabled(cells, texts(missing), places)
        # A column that is named like an index of the model holds its labels, even if they are numbers.
        indices = (
            {plain(x) for x in model.structure.indices} - {*map(plain, request.targets.values())}
            if model
            else ()
        )
        table.codes |= {
            k
            for k, x in enumerate(table.titles)
            if plain(x) in indices and any("[" in y for y in request.names)
        }
        if earlier is None or any(x in table.titles for x in where or {}):
            filtered(table, where or {})
        if earlier is not None:
            frame, times = _from_result(table, earlier, request)
        elif found := time_columns(table, time):
            if line_list is None and not (replicates or cumulative):
                line_list = is_line_list(table, found, list(request.targets.values()), add=add)
            frame, times = (_from_patients if line_list else _from_counts)(table, found, request)
        elif request.names or model or line_list or per or by:
            raise KermackError(
                f"no column holds dates or times. The columns are {listing(table.titles, 12)}. Name "
                f"one: {option('time', 'COLUMN')}"
            )
        else:
            return _described(_labelled(table), name, table.notes)
    except KermackError as error:
        raise KermackError(f"{name}: {error}") from None
    if earlier is not None and frame.equals(earlier):
        return frame
    return _described(frame, name, [times.how, *table.notes])


#: The keywords of `read_data`, which other functions pass on to it.
READING_OPTIONS = tuple(inspect.signature(read_data).parameters)[2:]


def _from_counts(table: Table, time: list[int], request: _Request) -> tuple[pd.DataFrame, Times]:
    if request.per or request.by:
        raise KermackError(
            "per (--per) and by (--by) count the rows of a line list, which this does not seem to be. If "
            "each row is a patient, give line_list=True (--line-list)."
        )
    times = read_times(table, time, request.clock.dayfirst, request.time_format)
    describing, labels = _labelling(table, times, time, request)
    if request.time_format is None:
        unwrap(times, list(grouped(table, labels).values()), table)
    values, facts = model_times(table, times, request.clock, chosen=request.time_given)
    return _framed(table, times, values, facts, describing, labels, request)[0], times


def _from_patients(table: Table, time: list[int], request: _Request) -> tuple[pd.DataFrame, Times]:
    if request.cumulative or request.replicates or table.turned:
        raise KermackError(
            "a line list has a row for each patient, and no running totals, replicates or columns of "
            "times. If this is none, give line_list=False (--no-line-list)."
        )
    series = [*request.names, EVERYONE][0].partition("[")[0]
    left_out = drop_undated(table, time, series)
    times = read_times(table, time, request.clock.dayfirst, request.time_format)
    if request.by:
        by = table.find_all(request.by)
    else:
        by = grouping_columns(table, time, [request.columns.get(x, x) for x in request.names])
    counts, times, patients = count_patients(
        table, times, by, request.targets, request.per, request.time_format == "mmwr"
    )
    values, facts = model_times(counts, times, request.clock, chosen=request.time_given)
    labels = sorted(counts.codes)
    frame, picked = _framed(
        counts, times, values, facts, labels, labels, replace(request, add=False, totals=None), new=True
    )
    left_out += outside_groups(
        patients, [table.titles[k] for k in by], {x.group for x in picked.values()}, series
    )
    warn_of_omissions(table, left_out)
    frame.attrs["left_out"] = left_out
    if not times.period:
        frame.attrs["counted_days"] = (
            1.0 if times.dates else UNIT_DAYS.get(times.unit or "", facts["unit_days"])
        )
    frame.attrs["groups"] = {name: label_text(x.group) for name, x in picked.items() if by}
    return frame, times


def _from_result(table: Table, earlier: pd.DataFrame, request: _Request) -> tuple[pd.DataFrame, Times]:
    """A result of `read_data` keeps what is known of it, such as the patients that it lacks."""
    known = {str(key): value for key, value in earlier.attrs.items()}
    if known.pop("replicates", False) and not (request.add or request.cumulative):
        request = replace(request, replicates=True)
    times, values, facts = read_again(table, known, request.clock)
    describing, labels = _labelling(table, times, [table.find("time")], request)
    frame, picked = _framed(table, times, values, known | facts, describing, labels, request)
    if request.names and "left_out" in known:
        sources = {name: table.titles[x.column] for name, x in picked.items()}
        groups = {name: known["groups"][x] for name, x in sources.items() if x in known["groups"]}
        unread = {
            x: y for x, y in known["groups"].items() if x in earlier and groups and y not in groups.values()
        }
        frame.attrs["left_out"] = known["left_out"] + unread_counts(earlier, table.places, unread)
        frame.attrs["groups"] = groups
        warn_of_omissions(table, frame.attrs["left_out"])
    return frame, times


def _labelling(table: Table, times: Times, time: list[int], request: _Request) -> tuple[list[int], list[int]]:
    """The columns of words and codes, and those of them that tell the groups apart."""
    moments = times.numbers or times.dates
    describing = describing_columns(table, moments, time, request.replicates)
    return describing, label_columns(table, moments, describing, request.replicates)


def _framed(
    table: Table,
    times: Times,
    values: list[float],
    facts: dict[str, Any],
    describing: list[int],
    labels: list[int],
    request: _Request,
    *,
    new: bool = False,
) -> tuple[pd.DataFrame, dict[str, Series]]:
    """The result, and where each of its series came from. `new` says that none can be a running total."""
    groups, parts = grouped(table, labels), None
    if request.add:
        from kermack.formats.data.groups.adding import groups_to_add  # SciPy is slow to import

        parts = groups_to_add(
            table, groups, values, describing, times.columns, request.totals, request.targets.values()
        )
        groups = {(): sorted(k for rows in parts.values() for k in rows)}
    picked = picked_series(table, times, labels, describing, groups, request.names, request.columns)
    require_own_columns(picked, request.covariates, request.columns)
    running = running_series(request.cumulative, picked, table)
    frame = assembled(table, times, values, groups, picked, parts, running, request.replicates)
    frame.attrs = facts | frame.attrs | {"times": RowFacts(frame["time"].tolist())}
    titles = {name: f"{name} {'new' if new else table.titles[x.column]}" for name, x in picked.items()}
    settle_totals(frame, titles, running, table.notes)
    return frame, picked


def texts(value: Any) -> list[str]:
    if value is None:
        return []
    return (
        [str(x) for x in value]
        if isinstance(value, Collection) and not isinstance(value, str)
        else [str(value)]
    )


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
    if words := [k for k in range(len(table.titles)) if k not in numeric]:
        frame = frame.set_index([pd.Index(table.columns[k], name=table.titles[k]) for k in words])
    table.note(f"no column of times found (to name one: {option('time', 'COLUMN')})")
    frame.attrs["rows"] = table.places
    return frame


def _described(frame: pd.DataFrame, name: str, notes: list[str]) -> pd.DataFrame:
    notes = [x for x in notes if x != "'' read as missing"]
    frame.attrs["how"] = " ".join(f"Read {name}: {'; '.join([counted(len(frame), 'row'), *notes])}.".split())
    logging.getLogger("kermack").info("%s", frame.attrs["how"])
    return frame
