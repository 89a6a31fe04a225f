"""A line list with a date of report, as the counts that were known on each such date."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kermack.errors import KermackError, listing, warn
from kermack.formats.data.assembly import picked_series
from kermack.formats.data.groups.labels import grouped
from kermack.formats.data.line_lists.counting import PERIODS, count_patients, grouping_columns
from kermack.formats.data.line_lists.left_out import drop_undated, outside_groups, warn_of_omissions
from kermack.formats.data.line_lists.outcomes import EVERYONE, counted_patients
from kermack.formats.data.reports.columns import moments_in, places_in
from kermack.formats.data.reports.vintages import DATES, Reports, last_days
from kermack.formats.data.sources.grid import check_size
from kermack.formats.data.table import Table
from kermack.formats.data.time.clock import Clock, model_times
from kermack.formats.data.time.times import read_times
from kermack.formats.data.words import counted, option, spaced

_REPORTED = re.compile(r"(date )?(of )?(report(ed|ing)?|notif(ied|ication))( (on|at|date|day))?|meldedatum")


def report_column(table: Table, time: Sequence[int]) -> int | None:
    """The column that says when each patient was reported."""
    found = [
        k
        for k, x in enumerate(table.titles)
        if k not in time
        and _REPORTED.fullmatch(spaced(x))
        and not set(table.columns[k]) <= {"", "0", "1"}
        and any(map(str.isdecimal, "".join(set(table.columns[k]))))
    ]
    if len(found) > 1:
        titles = [table.titles[k] for k in found]
        raise KermackError(
            f"{listing(titles)} may each say when a patient was known. Choose one: "
            f"{option('as_of', titles[0])}"
        )
    return found[0] if found else None


def patient_reports(
    table: Table,
    time: list[int],
    report: int,
    place: int | None,
    names: list[str],
    clock: Clock,
    reading: Mapping[str, Any],
) -> Reports:
    """Each date of report is a vintage, which counts the patients reported by then."""
    per, form, columns = reading.get("per"), reading.get("time_format"), dict(reading.get("columns") or {})
    if reading.get("cumulative") or reading.get("replicates") or per not in (None, *PERIODS):
        raise KermackError(
            f"a line list has no running totals or replicates, and is counted per {listing(list(PERIODS))}"
        )
    names = names or [EVERYONE]
    bases = {x: x.partition("[")[0] for x in names}
    targets = {x: str(columns.get(x, columns.get(base, base))) for x, base in bases.items()}
    left_out = drop_undated(table, time, bases[names[0]])
    times = read_times(table, time, clock.dayfirst, form)
    by = grouping_columns(table, [*time, report], [columns.get(x, x) for x in names])
    counts, periods, patients = count_patients(table, times, by, targets, per, form == "mmwr")
    labels = sorted(counts.codes)
    picked = picked_series(counts, periods, labels, labels, grouped(counts, labels), names, columns)
    groups = {x.group for x in picked.values()}
    left_out += outside_groups(patients, [table.titles[k] for k in by], groups, bases[names[0]])
    warn_of_omissions(table, left_out)
    marks = {}
    for name, one in picked.items():
        chosen = counted_patients(table, bases[name], counts.titles[one.column], times.columns, by)
        marks[name] = np.array([x.group == one.group for x in patients]) & np.array(chosen or True)
    issued = _issued(table, report, clock.dayfirst, form, dated=bool(times.dates))
    if times.dates:
        onsets = last_days(times.dates, times.period).astype("datetime64[D]").astype(DATES)
        ends, step = last_days(periods.dates, periods.period), 1.0
    else:
        ends = np.array(model_times(counts, periods, clock, chosen=True)[0])
        step = float(abs(ends).max() / max(map(abs, periods.numbers))) if ends.any() else 1.0
        onsets, issued = np.ceil(times.numbers) * step, issued * step
    numbers = {x: k for k, x in enumerate(dict.fromkeys(counts.places))}
    rows = pd.DataFrame({"place": places_in(table, place), "row": [numbers[x.period] for x in patients]})
    rows = rows.assign(as_of=issued, delay=issued - onsets)
    grid = _continued(np.unique(ends), issued.max(), periods.period, step)
    found = _vintages(rows, np.array(list(marks.values())).T, grid, list(picked))
    notes = [times.how, *table.notes, f"each counts from its '{table.titles[report]}' on"]
    start = clock.start_date() if times.dates else None
    start_text = start.isoformat().removesuffix("T00:00:00") if start else None
    return Reports(found, tuple(picked), notes, (), start_text, periods.period or None)


def _issued(table: Table, column: int, dayfirst: bool | None, form: str | None, *, dated: bool) -> Any:
    """The day of each patient's report."""
    title, cells = table.titles[column], table.columns[column]
    filled = [k for k, x in enumerate(cells) if not table.is_blank(x)]
    own = Table([title], [[cells[k] for k in filled]], [table.places[k] for k in filled], table.cells, [])
    found = moments_in(own, 0, dayfirst, form) if filled else np.zeros(0)
    if not filled or (found.dtype.kind == "M") != dated:
        kind = "dates" if dated else "numbers"
        raise KermackError(f"'{title}' should say when each patient was reported, in {kind} like the times")
    found = found.astype("datetime64[D]").astype(DATES) if dated else np.ceil(found)
    if blank := len(cells) - len(filled):
        warn(f"'{title}' is blank for {counted(blank, 'patient')}, who count only from the last report on")
    issued = np.full(len(cells), found.max())
    issued[filled] = found
    return issued


def _continued(ends: Any, until: Any, period: str, step: float) -> Any:
    """The ends of the periods, and of further ones up to `until`."""
    found, day = list(ends), np.timedelta64(1, "D")
    while found[-1] < until:
        check_size("the result", len(found), 1000)
        found.append(last_days([found[-1] + day], period)[0] if ends.dtype.kind == "M" else found[-1] + step)
    return np.array(found)


def _vintages(patients: pd.DataFrame, marks: Any, grid: Any, names: list[str]) -> pd.DataFrame:
    """The rows that each vintage changes, and its last. `marks` says which series count each patient.

    A vintage ends with the last period that the quickest report so far could have covered: later counts are
    not 0, but unknown.
    """
    codes, places = pd.factorize(patients["place"], sort=True)
    rows, delays = patients["row"].to_numpy(), patients["delay"].to_numpy()
    counts = np.zeros((len(places), len(grid), len(names)))
    before, seen = np.full_like(counts, np.nan), np.zeros(len(places), dtype=bool)
    first, quickest, none, parts = len(grid), delays.max(), delays[0] - delays[0], []
    for _, new in sorted(patients.groupby("as_of").indices.items()):
        np.add.at(counts, (codes[new], rows[new]), marks[new])
        issue, seen[codes[new]] = patients["as_of"].to_numpy()[new[0]], True
        first, quickest = min(first, rows[new].min()), min(quickest, delays[new].min())
        reach = issue - max(quickest, none)
        stop = np.searchsorted(grid, reach if grid.dtype.kind == "M" else reach + 1e-9 * abs(reach), "right")
        changed = (counts != before).any(axis=2)
        changed[:, stop - 1] = True
        changed &= seen[:, None] & (np.arange(len(grid)) >= first) & (np.arange(len(grid)) < stop)
        before[changed] = counts[changed]
        place, row = np.nonzero(changed)
        parts.append((np.full(len(row), issue), place, row, counts[changed]))
    issues, place, row, values = map(np.concatenate, zip(*parts, strict=True))
    if not len(row):
        raise KermackError("no period had ended by the last report")
    clock = "date" if grid.dtype.kind == "M" else "time"
    table = pd.DataFrame({"as_of": issues, "place": np.asarray(places, object)[place], clock: grid[row]})
    table[names] = values
    return table.sort_values(["place", clock, "as_of"], ignore_index=True)
