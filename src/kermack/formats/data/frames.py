"""Data frames as a source: any frame as cells, and a result of `read_data` that is read again."""

import re
from typing import Any

import pandas as pd

from kermack.errors import KermackError
from kermack.formats.cells import Cells
from kermack.formats.data.sources.grid import cell_text, check_size
from kermack.formats.data.table import Table
from kermack.formats.data.time.clock import Clock, model_times
from kermack.formats.data.time.times import Times, read_times

_PERIODS = {"W": "week", "M": "month", "Q": "quarter", "Y": "year"}


def frame_cells(frame: pd.DataFrame, mark: str | None) -> tuple[Cells, list[str]]:
    check_size("the data frame", *frame.shape)
    if frame.empty:
        raise KermackError("the data frame is empty")
    titles = [" ".join(map(str, x)) if isinstance(x, tuple) else cell_text(x) for x in frame.columns]
    columns: list[Any] = [frame.iloc[:, k] for k in range(len(titles))]
    for level, title in reversed(list(enumerate(frame.index.names))):
        index = frame.index.get_level_values(level)
        if title not in titles and (title is not None or index.dtype.kind not in "iu"):
            titles.insert(0, str(title or {"M": "date", "f": "time"}.get(index.dtype.kind, "")))
            columns.insert(0, pd.Series(index))
    periods = {}
    for k, column in enumerate(columns):
        if isinstance(column.dtype, pd.PeriodDtype):
            columns[k] = column.dt.start_time
            titles[k] = titles[k] or "date"
            periods[titles[k]] = _PERIODS.get(re.split(r"[][-]", str(column.dtype))[1], "")
        elif column.dtype.kind == "m":
            titles[k], columns[k] = "days", column / pd.Timedelta(days=1)
    texts = [
        ["" if absent else cell_text(x) for x, absent in zip(c.tolist(), c.isna(), strict=True)]
        for c in columns
    ]
    rows = [titles, *map(list, zip(*texts, strict=True))]
    return Cells(rows, list(range(len(rows))), ",", mark, periods=periods), [
        f"row {k}" for k in range(1, len(rows))
    ]


def read_again(
    table: Table, earlier: dict[Any, Any], clock: Clock
) -> tuple[Times, list[float], dict[str, Any]]:
    """A result of `read_data` keeps its times, unless the clock is now another."""
    times = read_times(table, [table.find("time")], None, "number")
    if "date" in table.titles:
        dated = read_times(table, [table.find("date")], None, None)
        times.dates, times.columns = dated.dates, times.columns + dated.columns
        moved = (
            earlier.get("start_assumed")
            and earlier.get("start_time") != clock.start_time
            and (clock.unit or clock.start_time)
        )
        restarted = clock.start is not None and (
            pd.Timestamp(earlier.get("start") or 0) != clock.start_date(min(dated.dates))
        )
        if moved or restarted:
            dated.period = earlier.get("period") or ""
            return times, *model_times(table, dated, clock, chosen=True)
    if (
        not clock.days
        or earlier["unit_days"] in (None, clock.days)
        or not (times.dates or earlier.get("unit_known"))
    ):
        return times, times.numbers, {}
    factor, origin = earlier["unit_days"] / clock.days, earlier.get("start_time", 0.0) if times.dates else 0.0
    table.note(f"times multiplied by {factor:.6g} for a model in {clock.unit}")
    return times, [origin + (x - origin) * factor for x in times.numbers], {"unit_days": clock.days}
