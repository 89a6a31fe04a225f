"""Numbered rows of text, as every kind of file gives them, and the limits on their size."""

import datetime
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kermack.errors import KermackError
from kermack.formats.data.numbers import Exact

LARGEST_FILE = 50_000_000
MOST_CELLS = 5_000_000
MOST_COLUMNS = 16_384

#: The day 0 of a spreadsheet that states no other.
EPOCH = datetime.datetime(1899, 12, 30)

#: A line's number, and its cells.
Row = tuple[int, list[str]]


@dataclass
class Grid:
    rows: list[Row]
    #: Empty for a workbook.
    separator: str = ""
    notes: list[str] = field(default_factory=list)
    comments: list[Row] = field(default_factory=list)
    #: The lines that begin with a quotation mark, as R's row names do.
    quoted: set[int] = field(default_factory=set)
    epoch: datetime.datetime = EPOCH


def too_large(name: object) -> KermackError:
    return KermackError(
        f"{name} is past the limit of {MOST_CELLS:,} cells or {MOST_COLUMNS:,} columns. Keep the part you "
        "need."
    )


def check_size(name: object, rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS or columns > MOST_COLUMNS:
        raise too_large(name)


def limited(path: Path, rows: Iterable[Row]) -> list[Row]:
    kept, cells = [], 0
    for row in rows:
        cells += len(row[1]) or 1
        if cells > MOST_CELLS or len(row[1]) > MOST_COLUMNS:
            raise too_large(path)
        if any(row[1]):
            kept.append(row)
    return kept


def cell_text(value: Any) -> str:
    """A value of a workbook or a data frame as a cell."""
    if isinstance(value, bool | str):
        return str(value).strip()
    if isinstance(value, numbers.Real):
        number = float(value)
        return Exact(repr(number).removesuffix(".0")) if math.isfinite(number) else str(number)
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(value)
