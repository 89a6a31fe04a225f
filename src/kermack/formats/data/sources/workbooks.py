"""Workbooks: openpyxl reads .xlsx, xlrd reads .xls, and Calamine reads .ods.

An error such as #REF! is kept as its text, so that it is never taken for an empty cell.
"""

import io
import itertools
import os
import pickle
import re
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from kermack.errors import KermackError, listing, unknown, warn
from kermack.formats.data.numbers import is_figure
from kermack.formats.data.sources.grid import (
    EPOCH,
    LARGEST_FILE,
    MOST_CELLS,
    MOST_COLUMNS,
    Grid,
    Row,
    cell_text,
    check_size,
    limited,
    too_large,
)
from kermack.formats.data.time.dates import spelled
from kermack.formats.data.words import option

_ZIP, _XLS = SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ODF = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
#: Cells merged down one column: the column from 0, and the first and the last line.
_Merge = tuple[int, int, int]
#: LibreOffice marks a formula that failed in this attribute. Other programs give only its text.
_CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_ERROR = re.compile(r"#[A-Z/0]+[!?]?|Err:\d+")
#: The lines and the columns that an error fills, and its text.
_Error = tuple[range, range, str]


def read_workbook(path: Path, data: bytes, sheet: str | int | None) -> Grid:
    try:
        if data.startswith(_XLS):
            return _xls(path, data, sheet)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(x.file_size for x in archive.infolist()) > LARGEST_FILE:
                raise KermackError(f"{path} unpacks to more than the limit of {LARGEST_FILE:,} bytes")
            if "content.xml" in archive.namelist():
                return _ods(path, data, sheet, archive.read("content.xml"))
        return _xlsx(path, data, sheet)
    except (KermackError, Warning):
        raise
    except Exception as error:  # a damaged file fails in whichever library meets the damage
        raise KermackError(
            f"{path} is not a workbook, or is locked or damaged ({error!s:.80}). Save it as .xlsx or CSV."
        ) from None


def _numbered(values: Iterable[Sequence[Any]]) -> Iterator[Row]:
    return ((number, [cell_text(x) for x in row]) for number, row in enumerate(values, 1))


def _has_figures(values: Iterable[Sequence[Any]]) -> bool:
    rows = itertools.islice(_numbered(values), 100)
    return sum(sum(map(bool, x)) > 1 and any(is_figure(y) or spelled(y) for y in x) for _, x in rows) > 1


def _chosen(path: Path, names: list[str], full: Iterable[str], sheet: str | int | None) -> str:
    """The sheet that is asked for, or else the only one in `full`."""
    if sheet is None:
        if len(found := list(full) or names[:1]) > 1:
            raise KermackError(
                f"{path} has data on the sheets {listing(found)}. Choose one: {option('sheet', found[0])}"
            )
        return found[0]
    if str(sheet) in names:
        return str(sheet)
    if not (str(sheet).isdecimal() and 1 <= int(sheet) <= len(names)):
        raise unknown("sheet", sheet, names)
    return names[int(sheet) - 1]


def _grid(
    path: Path, name: str, values: Iterable[Sequence[Any]], merges: list[_Merge], epoch: datetime
) -> Grid:
    """A sheet, with its labels copied down their merged cells."""
    rows = dict(limited(path, _numbered(values)))
    if sum(abs(bottom - top) for _, top, bottom in merges) > MOST_CELLS:
        raise too_large(path)
    for column, top, bottom in merges:
        label = "".join(rows.get(top, [])[column : column + 1])
        for cells in (rows.get(k, []) for k in range(top + 1, bottom + 1) if not is_figure(label)):
            if column < len(cells):
                cells[column] = label
    return Grid(
        [x for x in rows.items() if not x[1][0].startswith("# ")],
        notes=[f"sheet '{name}'"],
        comments=[x for x in rows.items() if x[1][0].startswith("# ")],
        epoch=epoch,
    )


def _xlsx(path: Path, data: bytes, sheet: str | int | None) -> Grid:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book: Any = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # the size that a sheet declares is often wrong
        full = (x.title for x in book.worksheets if x.sheet_state == "visible" and _has_figures(x.values))
        name = _chosen(path, [x.title for x in book.worksheets], full, sheet)
        # A streamed sheet shows neither merged cells nor formulas, so they are sought in its XML.
        with book[name]._get_source() as file:
            xml = file.read().decode("utf-8", "replace")
        merges = [
            (ord(letter) - ord("A"), int(top), int(bottom))
            for letter, top, bottom in re.findall(r'<mergeCell ref="([A-Z])(\d{1,7}):\1(\d{1,7})"', xml)
        ]
        grid = _grid(path, name, book[name].values, merges, book.epoch)
    if re.search(r'(?<!str")><f>[^<]{0,999}</f>(<v ?/>|<v></v>)?</c>', xml):
        warn(
            f"{path} has formulas without values, which count as missing. Open and save it in a spreadsheet."
        )
    return grid


def _xls(path: Path, data: bytes, sheet: str | int | None) -> Grid:
    import xlrd  # type: ignore[import-untyped]

    book = xlrd.open_workbook(
        file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )

    def value(cell: Any) -> Any:
        match cell.ctype:
            case xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            case xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            case xlrd.XL_CELL_DATE:
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return moment.time() if cell.value < 1 else moment
        return cell.value

    def values(page: Any) -> Iterator[list[Any]]:
        return ([value(x) for x in row] for row in page.get_rows())

    full = (x.name for x in book.sheets() if x.visibility == 0 and _has_figures(values(x)))
    page = book.sheet_by_name(_chosen(path, book.sheet_names(), full, sheet))
    merges = [(left, top + 1, bottom) for top, bottom, left, right in page.merged_cells if right == left + 1]
    return _grid(path, page.name, values(page), merges, datetime(1904, 1, 1) if book.datemode else EPOCH)


def _ods(path: Path, data: bytes, sheet: str | int | None, xml: bytes) -> Grid:
    done = subprocess.run(
        [
            sys.executable,
            "-P",
            Path(__file__).with_name("calamine_process.py"),
            str(MOST_CELLS),
            str(MOST_COLUMNS),
        ],
        input=data,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        check=False,
    )
    if re.search(rb"memory allocation|MemoryError|exceeds maximum", done.stderr):
        raise too_large(path)
    if done.returncode:
        raise ValueError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2].split(": ", 1)[-1])
    sheets = pickle.loads(done.stdout)
    full = (
        x for x, (visible, values) in sheets.items() if visible and (values is None or _has_figures(values))
    )
    name = _chosen(path, list(sheets), full, sheet)
    _, values = sheets[name]
    if values is None:
        raise too_large(path)
    epoch, merges, errors = _ods_layout(xml, name)
    for lines, columns, text in errors:
        check_size(path, lines.stop, columns.stop)
        values += [[] for _ in range(lines.stop - 1 - len(values))]
        for row in (values[k - 1] for k in lines):
            row += [""] * (columns.stop - len(row))
            row[columns.start : columns.stop] = [text] * len(columns)
    return _grid(path, name, values, merges, epoch)


def _ods_layout(xml: bytes, sheet: str) -> tuple[datetime, list[_Merge], list[_Error]]:
    """The epoch, and a sheet's merged cells and errors, none of which Calamine tells."""
    from defusedxml.ElementTree import iterparse  # type: ignore[import-untyped]

    epoch, line, column = EPOCH, 1, 0
    merges: list[_Merge] = []
    errors: list[_Error] = []
    in_row: list[tuple[range, str]] = []
    for _, element in iterparse(io.BytesIO(xml)):
        if not element.tag.startswith(_ODF):
            continue
        tag = element.tag.removeprefix(_ODF)
        given = {name.removeprefix(_ODF): value for name, value in element.items()}
        if tag in ("table-cell", "covered-table-cell"):
            if "number-rows-spanned" in given and given.get("number-columns-spanned", "1") == "1":
                merges.append((column, line, line + int(given["number-rows-spanned"]) - 1))
            columns = range(column, column + int(given.get("number-columns-repeated", 1)))
            text = "".join(element.itertext()).strip()
            if given.get(_CALC_TYPE) == "error" or ("formula" in given and _ERROR.fullmatch(text)):
                in_row.append((columns, text))
            column = columns.stop
        elif tag == "table-row":
            lines = range(line, line + int(given.get("number-rows-repeated", 1)))
            errors += [(lines, *x) for x in in_row]
            line, column, in_row = lines.stop, 0, []
        elif tag == "table":
            if given.get("name") == sheet:
                break
            merges, errors, line = [], [], 1
        elif tag == "null-date" and "date-value" in given:
            epoch = datetime.fromisoformat(given["date-value"][:10])
        element.clear()
    return epoch, merges, errors
