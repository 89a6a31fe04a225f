"""A table as titled columns of text, whichever way it lay, with the rows that the user asked for."""

import functools
import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from kermack.errors import KermackError, listing, unknown
from kermack.formats.cells import Cells
from kermack.formats.data import numbers
from kermack.formats.data.time.dates import spelled
from kermack.formats.data.words import (
    AGE,
    TOTAL,
    counted,
    is_date_title,
    is_time_title,
    numbered,
    option,
    plain,
    spaced,
    title_unit,
)

_CODE = re.compile(
    r"(.* )?(id|code|fips|ags|uid|lat|long?|latitude|longitude)|id ?(land|bund).*|age( ?group| class)?|group|"
    r"sexe?|region|reg|dep|district|community|town|site|ward|patch|run|replicate|cl age90|"
    rf"(id|cod|code|codigo|fips) .*|(geo|case|patient)id|(zip|post) ?code|zip|nuts ?\d?|ibge|insee|"
    rf"{AGE.pattern}"
)

#: The shares of a column's cells that show its kind, despite footnotes and typing mistakes.
MOST, NEARLY_ALL = 0.5, 0.8
#: That share is judged from about this many cells.
_SAMPLE = 400
#: Serial numbers span at most this many times their count, where some rows have been deleted.
_SERIAL_SPAN = 1.25


@dataclass
class Table:
    titles: list[str]
    columns: list[Sequence[str]]
    #: Each row's place, for messages.
    places: list[str]
    cells: Cells
    notes: list[str]
    missing: Collection[str] = ()
    #: Whether the times were the titles. The last two columns are then the time and the value.
    turned: bool = False
    #: The columns that `where` holds at one value.
    fixed: set[int] = field(default_factory=set)
    #: The columns whose cells show them to be codes, whatever their titles.
    codes: set[int] = field(default_factory=set)

    def keep(self, rows: Sequence[int]) -> None:
        if len(rows) < len(self.places):
            self.columns = [[column[k] for k in rows] for column in self.columns]
            self.places = [self.places[k] for k in rows]

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def find(self, title: object) -> int:
        for same in (str, plain):
            found = [k for k, x in enumerate(self.titles) if same(x) == same(str(title))]
            if len(found) == 1:
                return found[0]
        raise unknown("column", title, self.titles)

    def find_all(self, titles: str | Sequence[str]) -> list[int]:
        """Columns by a list of titles, or by one text with commas between them."""
        if isinstance(titles, list | tuple):
            return list(map(self.find, titles))
        return list(map(self.find, [titles] if titles in self.titles else str(titles).split(",")))

    def is_blank(self, text: str) -> bool:
        return text in self.missing or numbers.is_missing(text)

    def share(self, column: int, test: Any) -> float:
        """The share of a column's cells that pass a test, in a sample; NaN if all are missing."""
        texts = [x for x in self.columns[column] if x]
        texts = [x for x in texts[:: len(texts) // _SAMPLE + 1] if not self.is_blank(x)]
        return sum(bool(test(x)) for x in texts) / len(texts) if texts else math.nan

    def is_numeric(self, column: int) -> bool:
        share = self.share(column, numbers.is_figure)
        return share >= MOST or (math.isnan(share) and any(self.columns[column]))

    def is_code(self, column: int) -> bool:
        """Whether a column's numbers name things, rather than count them."""
        title = self.titles[column]
        return column in self.codes or not title or bool(_CODE.fullmatch(spaced(title)))

    def has_leading_zeros(self, column: int) -> bool:
        return any(map(re.compile(r"0\d+").fullmatch, set(self.columns[column])))

    def is_serial(self, column: int) -> bool:
        """Whether a column numbers the rows: whole numbers, of which few are passed over."""
        figures = {int(x) for x in self.columns[column] if x.isdecimal() and len(x) < 20}
        return bool(figures) and max(figures) - min(figures) + 1 <= _SERIAL_SPAN * len(figures)

    @functools.cached_property
    def _marks(self) -> dict[str, str]:
        counts = (k for k in range(len(self.titles)) if self.is_numeric(k) and not self.is_code(k))
        return numbers.evidence(x for k in counts for x in self.columns[k]) or (
            self.cells.marks if len(self.places) < len(self.cells.rows) - 1 else {}
        )

    def values(self, column: int, rows: Sequence[int]) -> list[float]:
        """The numbers in some rows of a column, NaN where they are missing."""
        title, written = self.titles[column], [self.columns[column][k] for k in rows]
        texts = ["" if self.is_blank(x) else numbers.unmarked(x) or x for x in written]
        mark = self.cells.decimal
        if mark is None and any(map(numbers.is_ambiguous, texts)) and not numbers.evidence(texts):
            mark = numbers.inferred_mark(texts, self._marks, self.cells.separator)
        elif mark is None:
            mark = numbers.inferred_mark(texts, {}, "")
        if mark is None:
            if len(both := numbers.evidence(texts)) == 2:
                first, second = (f"'{x}' in {self.places[rows[texts.index(x)]]}" for x in both.values())
                raise KermackError(f"'{title}' mixes decimal marks: {first} and {second}. Correct one.")
            k = next(k for k, x in enumerate(texts) if numbers.is_ambiguous(x))
            raise KermackError(f"'{title}', {self.places[rows[k]]}: {numbers.ambiguity(texts[k])}")
        found = [numbers.readings(x).get(mark) if x else math.nan for x in texts]
        if None in found:
            k = found.index(None)
            raise KermackError(
                f"'{title}', {self.places[rows[k]]}: '{written[k]:.40}' is not a number"
                f"{f' with the decimal mark {mark!r}' if numbers.readings(texts[k]) else ''}. Correct it, "
                f"or count it as missing: {option('missing', written[k][:40])}"
            )
        joined = "".join(x for x in texts if not isinstance(x, numbers.Exact))
        for sign, name in ((".", "point"), (",", "comma")):
            if sign in joined:
                self.note(f"decimal {name}" if sign == mark else f"{name} for thousands")
        for old, new in dict(zip(written, texts, strict=True)).items():
            if old != new:
                self.note(
                    f"'{old[len(new) :].strip()}' after numbers ignored"
                    if new
                    else f"'{old}' read as missing"
                )
        return [x for x in found if x is not None]


def _is_time_heading(text: str) -> bool:
    return bool(spelled(text) or numbers.readings(text) or numbered(text))


def _heading_unit(text: str) -> str:
    if re.fullmatch(r"(19|20)\d\d", text):
        return "year"
    return found.kind if (found := spelled(text)) else (numbered(text) or [""])[0]


def tabled(cells: Cells, missing: Collection[str], places: list[str] | None = None) -> Table:
    rows, lines, notes = cells.rows, cells.lines, list(cells.notes)
    titles = [" ".join(x.split()) for x in rows[0]]
    timed = [k for k, x in enumerate(titles) if _is_time_heading(x)]
    if all(re.fullmatch(r"[Ss]_?\d", titles[k]) for k in timed):  # classes of susceptibles, unlike S01
        timed = []
    if places is None and (
        all(numbers.is_figure(x) or spelled(x) or numbers.is_missing(x) for x in titles)
        and titles[0]
        and sum(bool(spelled(x)) for x in titles) < 2
    ):
        titles, timed = [f"column {k + 1}" for k in range(len(titles))], []
        notes.append("no titles")
    else:
        rows, lines = rows[1:], lines[1:]
    if not rows:
        raise KermackError("there are titles, but no rows under them")
    places = places or [f"row {k} (line {line})" for k, line in enumerate(lines, 1)]
    titles = (
        [f"{x} ({titles[:k].count(x) + 1})" if x and x in titles[:k] else x for k, x in enumerate(titles)]
        if len(set(titles)) < len(titles)
        else titles
    )
    table = Table(titles, list(zip(*rows, strict=True)), places, cells, notes, missing)
    # Among weeks or days, a column for a whole year or quarter is their total.
    units = {k: _heading_unit(titles[k]) for k in timed}
    if len(set(units.values())) > 1 and not all(numbers.readings(titles[k]) for k in timed):
        usual = Counter(units.values()).most_common(1)[0][0]
        timed = [k for k in timed if units[k] == usual or units[k] not in ("year", "quarter")]
    others = sorted(set(range(len(titles))) - set(timed))
    within = (
        bool(timed) and bool(numbered(titles[timed[0]])) and units[timed[0]] in ("week", "month", "quarter")
    )
    named = any(
        is_time_title(titles[k]) or title_unit(titles[k]) or is_date_title(titles[k])
        for k in others
        if table.is_numeric(k) and not (within and title_unit(titles[k]) == "year" and len(timed) > 3)
    )
    dated = any(table.share(k, spelled) > MOST for k in others)
    if len(timed) > max(1, len(others) if named or dated else 0) and (
        spelled(titles[timed[0]]) or not (named or dated)
    ):
        return _turned(table, timed, others)
    return table


def _is_subtotal(table: Table, column: int, timed: list[int]) -> bool:
    """Whether a column is called a total, or is the sum of the run of times before it."""
    run = list(itertools.takewhile(set(timed).__contains__, range(column - 1, -1, -1)))
    figures = [[numbers.readings(x).get(".", 0.0) for x in table.columns[k]] for k in (column, *run)]
    return bool(TOTAL.fullmatch(plain(table.titles[column]))) or (
        len(run) > 1
        and any(figures[0])
        and all(math.isclose(total, sum(parts)) for total, *parts in zip(*figures, strict=True))
    )


def _turned(table: Table, timed: list[int], others: list[int]) -> Table:
    """One row for each cell of a wide table."""
    count, heads = len(table.places), [table.cells.rows[0][k] for k in timed]
    for k in others:
        if timed[0] < k < timed[-1] and table.is_numeric(k) and not _is_subtotal(table, k, timed):
            raise KermackError(
                f"the title '{table.titles[k]}' stands among times, but is not one. Correct it."
            )
    title = next((table.titles[k] for k in others if title_unit(table.titles[k])), "time")
    if not spelled(heads[0]) and (first := numbered(heads[0])):
        word = re.sub(r"[\W\d_]+$", "", heads[0])
        title, heads = word if title_unit(word) else first[0], [(numbered(x) or [x])[-1] for x in heads]
    columns: list[Sequence[str]] = [list(table.columns[k]) * len(timed) for k in others]
    columns += [[x for x in heads for _ in range(count)], [x for k in timed for x in table.columns[k]]]
    places = [f"column {k + 1} of {x}" for k in timed for x in table.places]
    table.note(f"wide, with {counted(count, 'row')} turned into columns")
    titles = [*(table.titles[k] for k in others), title, "value"]
    if after := [table.titles[k] for k in others if k > timed[0] and table.is_numeric(k)]:
        table.note(f"not times, so left out: {listing(after, 4)}")
    turned = Table(titles, columns, places, table.cells, table.notes, table.missing, turned=True)
    if title_unit(title) == "week" and "year" in map(title_unit, titles):  # few years have a week 53
        turned.keep([k for k, x in enumerate(columns[-1]) if columns[-2][k] != "53" or not table.is_blank(x)])
    return turned


def filtered(table: Table, where: Mapping[str, Any]) -> None:
    """Keep the rows with the given value, or one of the given values, in each column."""
    for title, wanted in where.items():
        column = table.find(title)
        labels = dict.fromkeys(table.columns[column])
        asked = list(wanted) if isinstance(wanted, list | tuple | set | range) else [wanted]
        kept: set[str] = set()
        for value in map(str, asked):
            found = (
                [x for x in labels if x == value]
                or [x for x in labels if plain(x) == plain(value) != ""]
                or [
                    x
                    for x in labels
                    if numbers.readings(x).get(".", math.nan) == numbers.readings(value).get(".")
                ]
            )
            if not found and not isinstance(wanted, range):
                raise unknown(f"{table.titles[column]} value", value, labels)
            kept.update(found)
        rows = [k for k, x in enumerate(table.columns[column]) if x in kept]
        if not rows:
            raise KermackError(f"no row has such a {title}")
        table.keep(rows)
        table.fixed |= {column} if len(kept) == 1 else set()
        table.note(f"only rows where {table.titles[column]} is {listing(sorted(kept), 4)}")
