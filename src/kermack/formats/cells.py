"""The table in a file, as rows of text: without its titles, comments and footers."""

import functools
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from kermack.errors import KermackError, listing, warn
from kermack.formats.data.numbers import ambiguity, evidence, is_ambiguous, is_figure, is_missing, readings
from kermack.formats.data.sources.files import read_grid
from kermack.formats.data.sources.grid import EPOCH, Grid, Row, check_size
from kermack.formats.data.time.dates import spelled
from kermack.formats.data.words import folded, is_date_title, is_time_title, option, title_unit

_REMARK = re.compile(
    r"[*†©]|(sources?|notes?|quelle|fuente|fonte|stand|"
    r"(last )?updated|exported|generated|downloaded)\b ?(:|on\b|by\b|$)"
)
_UNIT = re.compile(
    r"|[(\[].*[)\]]|n|%|#|counts?|number|persons|people|days?|weeks?|years?|per .*|[ymd/.-]{6,}"
)

#: A table's shape is judged from this many rows; its titles, and its numbers, lie within this many of its
#: edge.
_SAMPLED_ROWS, _NEAR_EDGE = 2000, 60


@dataclass(frozen=True)
class Cells:
    #: Equally long. The first holds the titles, if there are any.
    rows: list[list[str]]
    #: The line of the file on which each row begins.
    lines: list[int]
    separator: str = ""
    #: The decimal mark, if the user gave it.
    decimal: str | None = None
    #: How the file was read, in phrases.
    notes: list[str] = field(default_factory=list)
    #: The text above and below the table.
    remarks: str = ""
    #: The day 0 of dates that are written as numbers.
    epoch: datetime = EPOCH
    #: By title, the columns of a data frame whose dates begin a week, month, quarter or year.
    periods: dict[str, str] = field(default_factory=dict)

    @functools.cached_property
    def marks(self) -> dict[str, str]:
        """The decimal marks that the cells prove, each with an example."""
        return evidence(x for row in self.rows[1:] + self.rows[:1] for x in row)

    def is_number(self, text: str) -> bool:
        return bool(readings(text))

    def number(self, text: str) -> float | None:
        """The value of a cell. One such as 1.336 is refused if nothing tells what its point means."""
        values = readings(text)
        if self.decimal or not is_ambiguous(text):
            return values.get(self.decimal or next(iter(values), "."))
        if len(self.marks) == 1 or (self.separator == "," and not self.marks):
            return values[next(iter(self.marks), ".")]
        raise KermackError(ambiguity(text))


def read_cells(
    path: Path,
    *,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    skip: Collection[int] = (),
) -> Cells:
    """The table in a delimited text file or a workbook, leaving out the lines in `skip`."""
    grid = read_grid(path, separator, encoding, sheet)
    rows = [x for x in grid.rows if x[0] not in skip]
    if not rows:
        raise KermackError(f"{path} is empty")
    extents = Counter(_extent(x) for _, x in rows[:_SAMPLED_ROWS] if any(map(is_figure, x[:_NEAR_EDGE])))
    width = (extents or Counter(_extent(x) for _, x in rows)).most_common(1)[0][0]
    first, last = _header(rows, width, grid), len(rows)
    while width > 1 and last > first + 2 and _is_footer(rows[last - 1], rows[last - 2][0], bool(extents)):
        last -= 1
    table = [(rows[first][0], _titles(rows, first)), *rows[first + 1 : last]]
    above = [x for x in grid.comments if x[0] < table[0][0]][-1:]
    if above and len(above[0][1]) == len(table[0][1]) > 1 and _is_dated(table[0][1]):
        table.insert(0, above[0])  # the titles are in a comment, as NumPy writes them
    table = _squared(path, table, grid)
    used = {x[0] for x in table}
    left = {k: " ".join(x) for k, x in (*grid.rows, *grid.comments) if k not in used}
    notes = grid.notes + ([skipped(sorted(left))] if left else [])
    remarks = "\n".join(left.values())
    return Cells(
        [x for _, x in table], [k for k, _ in table], grid.separator, decimal, notes, remarks, grid.epoch
    )


def skipped(lines: list[int], what: str = "line") -> str:
    runs: list[list[int]] = []
    for line in lines:
        if runs and line == runs[-1][-1] + 1:
            runs[-1][1:] = [line]
        else:
            runs.append([line])
    return (
        f"skipped {what}{'s' if len(lines) > 1 else ''} {listing(['-'.join(map(str, x)) for x in runs], 6)}"
    )


def _extent(cells: list[str]) -> int:
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _is_dated(cells: list[str]) -> bool:
    return bool(spelled(cells[0])) and all(is_figure(x) or is_missing(x) for x in cells[1:])


def _is_data(cells: list[str]) -> bool:
    """Whether a row holds values. Many dates in one row are the titles of a wide table."""
    dates = sum(bool(spelled(x)) for x in cells[:12])
    return any(map(is_figure, cells)) or 0 < dates < 3 or any(x and is_missing(x) for x in cells[1:])


def _is_remark(cells: list[str]) -> bool:
    first = next(x for x in cells if x)
    return first.endswith(":") or (bool(_REMARK.match(folded(first))) and (":" in first or len(first) > 7))


def _is_footer(row: Row, line_above: int, numeric: bool) -> bool:
    """A short label right under the table is one of its rows, even if it has no values."""
    line, cells = row
    apart = line > line_above + 1 or len(" ".join(cells).split()) > 2
    return _is_remark(cells) or (numeric and apart and not _is_data(cells))


def _names_time(title: str) -> bool:
    return bool(is_date_title(title) or is_time_title(title) or title_unit(title) or spelled(title))


def _header(rows: list[Row], width: int, grid: Grid) -> int:
    """The row of titles: the last row of words above the values, or else the first of full width."""
    if width < 2:
        return 0
    top = [x for _, x in rows[:_NEAR_EDGE]]
    if (
        len(top) > 1
        and len(top[0]) == width - 1 == 1
        and {rows[0][0], rows[1][0]} <= grid.quoted
        and _is_data(top[1])
    ):
        return 0
    full = [k for k, x in enumerate(top) if _filled(x) > 1 and not _is_remark(x)]
    words = [k for k in full if not _is_data(top[k]) and k + 1 < len(top) and _is_data(top[k + 1])]
    # Dates above dates are a patient's, not the titles of a wide table.
    words = [
        k
        for k in words
        if not any(spelled(a) and spelled(b) for a, b in zip(top[k], top[k + 1], strict=False))
    ]
    for k in words[:1]:
        before = [
            j for j in full if j < k and _is_data(top[j]) and _extent(top[j]) >= min(width, _extent(top[k]))
        ]
        # A lone row of values above the titles is a line such as "Exported, 2020-05-01"; more are the table.
        if not before or (before == full[:1] and not any(map(is_figure, top[before[0]]))):
            units = all(_UNIT.fullmatch(folded(x)) for x in top[k][1:]) and not top[k][0].isalpha()
            # Or the words are a first row whose values are faulty.
            undated = any(not a and spelled(b) for a, b in zip(top[k], top[k + 1], strict=False)) and all(
                top[k - 1]
            )
            faulty = (
                _filled(top[k - 1]) == width
                and (undated or _filled(top[k]) == width)
                and not any(map(_names_time, top[k]))
            )
            return k - 1 if k - 1 in full and (units or (faulty and not _is_data(top[k - 1]))) else k
    return next((k for k in full if _extent(top[k]) >= width - 1), full[0] if full else 0)


def _titles(rows: list[Row], first: int) -> list[str]:
    """Titles that repeat or are blank are completed from the merged cells above them."""
    titles = rows[first][1]
    above = rows[first - 1][1] if first else []
    named = [x for x in titles if x]
    if _filled(above) < 2 or not any(above[1:]) or _is_data(titles) or _is_remark(above):
        return titles
    above = above + [""] * (len(titles) - len(above))
    if len(set(named)) == len(named):
        return [x or y for x, y in zip(titles, above, strict=False)] if "" in above else titles
    group, joined = "", []
    for title, upper in zip(titles, above, strict=False):
        group = upper or group
        joined.append(f"{group} {title}".strip() if title not in ("", upper) else upper)
    return joined


def _squared(path: Path, table: list[Row], grid: Grid) -> list[Row]:
    (line, titles), body = table[0], table[1:]
    full = [x for x in body if _is_data(x[1])] if any(len(x) != len(titles) for _, x in body) else []
    # R leaves out the title of its row names.
    if (
        full
        and all(len(x) == len(titles) + 1 for _, x in full)
        and len({x[0] for _, x in full}) == len(full)
        and grid.separator
        and (grid.separator == " " or any(x[-1] for _, x in full))
        and (grid.separator in "\t " or full[0][0] in grid.quoted)
    ):
        titles = ["", *titles]
    width = len(titles) if grid.separator else max(len(x) for _, x in table)
    check_size(path, len(table), width)
    short = [k for k, x in full if len(x) < width and grid.separator]
    for number, cells in full:
        if _extent(cells) > width or (grid.separator == " " and len(cells) < width):
            raise KermackError(
                f"the rows of {path} are not equally long: line {number} has {len(cells)} cells, but line "
                f"{line} "
                f"has {width}. Put quotation marks around cells that hold the separator, mark missing "
                "values NA, "
                f"give the separator, as in {option('separator', ';')}, or leave the line out: "
                f"skip=[{number}] "
                f"(--skip {number})."
            )
    if short:
        warn(
            f"{path} has fewer cells than titles on line {listing(list(map(str, short)), 5)}. The last "
            "ones count as missing."
        )
    rows = [(k, x if len(x) == width else (x + [""] * width)[:width]) for k, x in ((line, titles), *body)]
    used = [j for j in range(width) if any(x[j] for _, x in rows)]
    return rows if len(used) == width else [(k, [x[j] for j in used]) for k, x in rows]
