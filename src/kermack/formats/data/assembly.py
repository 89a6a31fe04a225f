"""The series that are read from a table, and the data frame that holds them."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, listing, unknown, warn
from kermack.formats.data.groups.labels import Groups
from kermack.formats.data.running_totals import incomplete_sums
from kermack.formats.data.series import Series, chosen, offered, without_repeats
from kermack.formats.data.sources.grid import check_size
from kermack.formats.data.table import Table
from kermack.formats.data.time.times import Times
from kermack.formats.data.words import AGE, PATIENT, counted, label_text, plain, spaced, title_unit

#: A step this many times the usual one is a gap.
_GAP = 1.5


class RowFacts(list[Any]):
    """A text or a number for each row. pandas copies `attrs` deeply whenever a column is read."""

    def __deepcopy__(self, _: object) -> "RowFacts":
        return RowFacts(self)

    def __reduce_ex__(self, _: object) -> tuple[Any, ...]:
        return list, (list(self),)


def picked_series(
    table: Table,
    times: Times,
    labels: list[int],
    describing: list[int],
    groups: Groups,
    names: list[str],
    columns: dict[str, str],
) -> dict[str, Series]:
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
        series, every = (offered(table, x, groups, describing) for x in (filled, free))
        return chosen(table, names, columns, series, every, labels)
    if not numeric:
        raise KermackError(
            f"no column holds numbers beside the time. The columns are {listing(table.titles, 12)}. If "
            "each row is a patient, give line_list=True (--line-list)."
        )
    if others := [table.titles[k] or f"column {k + 1}" for k in free if k not in numeric]:
        table.note(f"not series: {listing(others, 4)}")
    picked: dict[str, Series] = {}
    for one in offered(table, numeric, groups, describing):
        name = one.name
        while name in picked or name in ("time", "date"):
            name += "_"
        picked[name] = one
    return picked


def assembled(
    table: Table,
    times: Times,
    values: list[float],
    groups: Groups,
    picked: dict[str, Series],
    parts: Groups | None,
    running: Collection[str],
    replicates: bool,
) -> pd.DataFrame:
    """`parts` are the groups to add up, if any, and `running` the series that are running totals."""
    if not np.isfinite(values).all() or {"time", "date"} & picked.keys():
        raise KermackError("the times must be finite, and no series may be called time or date")
    used = sorted({x.column for x in picked.values()})
    kept = {
        key: groups[key] if parts or replicates else without_repeats(table, groups[key], values, used)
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
            if parts and name in running:
                data[name][_lacking_a_part(name, parts, slots, numbers, len(grid))] = np.nan
    counts = np.bincount(slots[rows])
    if len(parts or ()) > 1 and picked.keys() - set(running) and counts.min() < counts.max():
        warn(f"some times have only {counts.min()} of {counts.max()} rows to add up. Absent rows count as 0.")
    frame = pd.DataFrame({x: data[x] for x in ("time", "date", *picked) if x in data})
    if absent := sum(int(np.isnan(data[x]).sum()) for x in picked):
        table.note(counted(absent, "missing value"))
    if turns.any():
        frame.attrs["replicates"] = True
        table.note(f"up to {int(turns.max()) + 1} replicates of each time")
    steps = np.diff(np.unique(grid))
    if len(steps) and (gaps := int((steps > _GAP * np.median(steps)).sum())):
        table.note(f"{counted(gaps, 'gap')} longer than the usual step")
    frame.attrs["rows"] = RowFacts(table.places[k] for k in rows[first])
    return frame


def _lacking_a_part(
    name: str, parts: Groups, slots: Integers, numbers: Array, times: int
) -> NDArray[np.bool_]:
    """The times at which a sum of running totals is not known. `slots` gives each row's time."""
    present = np.array([np.bincount(slots[x], minlength=times) > 0 for x in parts.values()])
    totals = np.array([np.bincount(slots[x], numbers[x], times) for x in parts.values()])
    lacking = incomplete_sums(np.where(present, totals, np.nan), present)
    absent = [label_text(key) for key, own in zip(parts, present, strict=True) if not own[lacking].all()]
    if absent:
        warn(
            f"{listing(absent, 3)}: no row at {counted(int(lacking.sum()), 'time')}, where the running total "
            f"of {name} is therefore missing."
        )
    elif np.ptp(present.sum(axis=0)):
        warn(f"some groups begin later than others. Until then, their running total of {name} counts as 0.")
    return lacking


def running_series(asked: bool | Sequence[str], picked: dict[str, Series], table: Table) -> set[str]:
    """The series that the option `cumulative` names."""
    if isinstance(asked, bool):
        return set(picked) if asked else set()
    found = set()
    for name in asked:
        fits = {
            x
            for x, y in picked.items()
            if plain(name) in map(plain, (x, x.partition("[")[0], y.name, table.titles[y.column]))
        }
        if not fits:
            raise unknown("series", name, picked)
        found |= fits
    return found
