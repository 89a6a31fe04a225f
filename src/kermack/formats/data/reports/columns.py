"""Tables that are read by the column: their cells, and the columns of places and vintages."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kermack.arrays import Array
from kermack.errors import KermackError, listing, warn
from kermack.formats.cells import read_cells
from kermack.formats.data.frames import frame_cells
from kermack.formats.data.numbers import stated_mark
from kermack.formats.data.reading import texts
from kermack.formats.data.reports.vintages import last_days
from kermack.formats.data.table import Table, tabled
from kermack.formats.data.time.times import read_times
from kermack.formats.data.words import option, plain, spaced
from kermack.garbage_collector import no_collection

_VINTAGE = re.compile(
    r"(data )?as ?of( date)?|issued?( date)?|version( date)?|vintage( date)?|datenstand|"
    r"(report|release|publication|snapshot) date|date (of )?(report|issue|release|publication)"
)
#: Titles of places, the likeliest first.
_PLACES = (
    re.compile(r"location|place|geo value|geo"),
    re.compile(
        r"((location|loc|place|region|state|county|country|province|district|area|city|town|municipality|"
        r"jurisdiction|territory|nation|canton|departe?ment|bundesland|\w*kreis|site|geography) ?)+"
        r"(code|id|name|fips|abbreviation)?|fips|nuts ?\d?"
    ),
)
_NO_PLACE = re.compile(
    r"(.* )?(target|variable|series|signal|indicator|measure|metric|outcome|type|age|ages|sex|gender|season|"
    r"disease|pathogen|strain|variant|status|notes?|comments?|remarks?|source|weekday|day)( .*)?"
)


@no_collection()
def source_table(source: Any, options: Mapping[str, Any]) -> tuple[str, Table]:
    """The name of a file or a data frame, and its table."""
    mark = stated_mark(options.get("decimal"), options.get("thousands"))
    if isinstance(source, pd.DataFrame | pd.Series):
        name, (cells, places) = "the data frame", frame_cells(pd.DataFrame(source), mark)
    elif isinstance(source, str | os.PathLike):
        if not all(x.isdecimal() for x in texts(options.get("skip"))):
            raise KermackError(f"skip takes the numbers of lines, not {options['skip']!r}")
        own = {x: options.get(x) for x in ("separator", "encoding", "sheet")}
        lines = set(map(int, texts(options.get("skip"))))
        name, cells, places = str(source), read_cells(Path(source), decimal=mark, skip=lines, **own), None
    else:
        raise KermackError(f"the data are a path or a pandas DataFrame, not {source!r:.60}")
    try:
        return name, tabled(cells, texts(options.get("missing")), places)
    except KermackError as error:
        raise KermackError(f"{name}: {error}") from None


def coded(cells: Sequence[str]) -> tuple[NDArray[np.intp], list[str]]:
    """The number of each cell among the distinct ones, and those in order of appearance."""
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    return codes, distinct.tolist()


def _first_rows(table: Table, column: int) -> tuple[NDArray[np.intp], list[int]]:
    codes = coded(table.columns[column])[0]
    return codes, np.unique(codes, return_index=True)[1].tolist()


def numbers_in(table: Table, column: int) -> Array:
    """A column's numbers. Each spelling is read once."""
    codes, rows = _first_rows(table, column)
    return np.array(table.values(column, rows))[codes]


def moments_in(table: Table, column: int, dayfirst: bool | None, form: str | None) -> NDArray[Any]:
    """The date or the time in every row of a column. A week or a month stands for its last day."""
    codes, rows = _first_rows(table, column)
    title, places = table.titles[column], [table.places[k] for k in rows]
    cells = [table.columns[column][k] for k in rows]
    # Under a title that names no date, 45206 and 20231007 would be plain numbers.
    serials = all(re.fullmatch(r"[3-5]\d{4}", x) for x in cells)
    own = Table([title], [cells], places, table.cells, [], table.missing)
    times = read_times(own, [0], dayfirst, form or ("excel" if serials else None))
    for k in (k for k, x in enumerate(places) if len(own.places) < len(places) and x not in own.places):
        raise KermackError(f"'{title}', {places[k]}: '{cells[k]:.40}' is not a date or a time. Correct it.")
    return (last_days(times.dates, times.period) if times.dates else np.array(times.numbers))[codes]


def without(table: Table, columns: Collection[int | None]) -> Table:
    """The table with some columns blank, and the others where they were."""
    blank = [""] * len(table.places)
    return replace(
        table,
        titles=["" if k in columns else x for k, x in enumerate(table.titles)],
        columns=[blank if k in columns else x for k, x in enumerate(table.columns)],
    )


def titled_as_vintages(table: Table) -> list[int]:
    return [k for k, x in enumerate(table.titles) if _VINTAGE.fullmatch(spaced(x))]


def vintage_column(table: Table, time: Collection[int]) -> int | None:
    found = [k for k in titled_as_vintages(table) if k not in time]
    found = [k for k in found if not all(map(table.is_blank, set(table.columns[k])))]
    found = [k for k in found if plain(table.titles[k]) in ("as of", "asof")] or found
    if len(found) > 1:
        titles = [table.titles[k] for k in found]
        raise KermackError(
            f"{listing(titles)} may each say when a value was known. Choose one: {option('as_of', titles[0])}"
        )
    return found[0] if found else None


def is_label(table: Table, k: int) -> bool:
    """Whether a column names things, in words or in codes."""
    title = spaced(table.titles[k])
    return (
        bool(title)
        and any(table.columns[k])
        and (not table.is_numeric(k) or table.is_code(k) or any(x.fullmatch(title) for x in _PLACES))
    )


def place_column(table: Table, labels: Sequence[int]) -> int | None:
    """The column that is titled as one of places (the finest, if there are several), or the only label."""
    for pattern in _PLACES:
        if found := [k for k in labels if pattern.fullmatch(spaced(table.titles[k]))]:
            return max(found, key=lambda k: len(set(table.columns[k])))
    # A label of places comes back at other times, which a remark does not.
    varied = [k for k in labels if 1 < len(set(table.columns[k])) < len(table.places)]
    if len(varied) == 1 and not _NO_PLACE.fullmatch(spaced(table.titles[varied[0]])):
        return varied[0]
    return None


def place_key(place: object) -> str:
    """What the spellings of one place share. A spreadsheet drops the zeros before a code."""
    text = " ".join(str(place).casefold().split())
    return text.lstrip("0") if text.isdecimal() else text


def places_in(table: Table, column: int | None) -> Any:
    """The place of every row, in one spelling."""
    if column is None:
        return np.full(len(table.places), "", dtype=object)
    codes, labels = coded(table.columns[column])
    if "" in labels:
        row = table.places[table.columns[column].index("")]
        raise KermackError(f"{row}: '{table.titles[column]}' is blank. Fill it in, or remove the row.")
    # One place in two spellings would become two, each with half of the values.
    spellings: dict[str, str] = {}
    for label in sorted(labels, key=lambda x: -len(x) if x.isdecimal() else 0):
        if (usual := spellings.setdefault(place_key(label), str(label))) != label:
            warn(f"the places '{label}' and '{usual}' are read as one")
        labels[labels.index(label)] = usual
    return np.array(labels, dtype=object)[codes]
