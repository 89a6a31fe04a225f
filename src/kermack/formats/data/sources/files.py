"""A file as numbered rows of text, before any table is looked for in them."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from kermack.errors import KermackError, warn
from kermack.formats.data.numbers import is_figure
from kermack.formats.data.sources.grid import LARGEST_FILE, MOST_CELLS, Grid, Row, limited, too_large
from kermack.formats.data.sources.workbooks import SIGNATURES, read_workbook
from kermack.formats.data.time.dates import spelled
from kermack.formats.data.words import option
from kermack.formats.files import note_input
from kermack.formats.text import read_text

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}


def read_grid(path: Path, separator: str | None, encoding: str | None, sheet: str | int | None) -> Grid:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        raise KermackError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > LARGEST_FILE:
        raise KermackError(
            f"{path} is larger than the limit of {LARGEST_FILE:,} bytes. Keep the rows you need."
        )
    note_input(path)
    if data.startswith(SIGNATURES):
        return read_workbook(path, data, sheet)
    if data.startswith((b"\x1f\x8b", b"%PDF", b"PAR1")):
        raise KermackError(f"{path} is a binary file, and no workbook. Save it as .xlsx or CSV.")
    if sheet is not None:
        raise KermackError(f"{path} is not a workbook, so it has no sheet {sheet!r}")
    text, encoding = _decoded(path, data, encoding)
    if re.match(r"\s*(<[!?]|<html|<table|\[?\s?\{)", text[:200], re.I):
        raise KermackError(f"{path} holds a web page, XML or JSON, not a table. Save it as CSV.")
    try:
        grid = _delimited(path, text.lstrip("\ufeff").rstrip("\x1a"), separator)
    except csv.Error as error:
        raise KermackError(f"cannot read {path}: {error}. Is a quotation mark left open?") from None
    grid.notes.append(encoding)
    return grid


def _decoded(path: Path, data: bytes, encoding: str | None) -> tuple[str, str]:
    if encoding is not None:
        try:
            return data.decode(encoding), encoding
        except (LookupError, ValueError, TypeError):
            raise KermackError(f"{path} cannot be read in the encoding {encoding!r}") from None
    if b"\0" in data:
        return read_text(path, largest=LARGEST_FILE), "UTF-32" if b"\0\0\0" in data[:8] else "UTF-16"
    try:
        return data.decode("utf-8"), "UTF-8"
    except UnicodeDecodeError:
        encoding = "Windows-1252"
    lenient = data.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if len(re.findall("[\xc0-\xff]", lenient)) >= len(stray.findall(lenient)):
        warn(f"{path} is UTF-8 but for a few letters, which were read as {encoding}.")
        return stray.sub(lambda x: bytes([ord(x[0]) & 255]).decode("cp1252", "replace"), lenient), "UTF-8"
    # Detectors are unsure among Latin code pages, but do tell other scripts, whose words are all high bytes.
    if re.search(rb"[\x80-\xff]{4}", data):
        from charset_normalizer import from_bytes

        best = from_bytes(data[:200_000]).best()
        encoding = best.encoding if best else encoding
    warn(
        f"{path} is not UTF-8, so it was read as {encoding}. If its letters look wrong, save it as UTF-8 "
        f"or give the encoding, such as {option('encoding', 'cp1250')}."
    )
    return data.decode(encoding, errors="replace"), encoding


def _split(lines: list[tuple[int, str]], separator: str) -> Iterator[Row]:
    if separator == " ":
        for number, line in lines:
            yield number, [x.strip('"').strip() for x in re.findall(r'"[^"]*"|[^ \t]+', line)]
        return
    reader = csv.reader((x + "\n" for _, x in lines), delimiter=separator, skipinitialspace=True)
    used = 0
    for cells in reader:
        yield lines[used][0], [x.strip(" \t\n\xa0\u200b\ufeff") for x in cells]
        used = reader.line_num


def _separator(lines: list[tuple[int, str]]) -> str:
    """The first separator that gives most lines several cells, one of them a number."""
    sample = [(k, x[:5000]) for k, x in lines[:100]]
    sample = sample if sum(len(x) for _, x in sample) < 100_000 else sample[:20]
    if re.fullmatch(r"(?i)\w+|date of \w+|\w+ date", sample[0][1]) and all(spelled(x) for _, x in sample[1:]):
        return "\t"  # one column of dates, whose spaces and commas are their own
    split = {x: [cells for _, cells in _split(sample, x)] for x in SEPARATORS}
    scores = {x: sum(len(r) > 1 and any(map(is_figure, r[:60])) for r in rows) for x, rows in split.items()}
    if not any(scores[x] for x in "\t;|,"):
        scores |= {x: sum(len(r) > 1 for r in split[x]) for x in "\t;|,"}
    best = next(x for x in SEPARATORS if scores[x] >= 0.5 * max(scores.values()))
    spaced = {len(x) for x in split[" "]}
    if best == "," and len(split[","][0]) == 1 and min(spaced) > 1 and max(spaced) - min(spaced) <= 1:
        return " " if all(map(is_figure, split[" "][-1][1:])) else ","  # the commas are decimal ones
    return best if any(scores.values()) else ","


def _delimited(path: Path, text: str, separator: str | None) -> Grid:
    if max(map(text.count, "\n\r")) + max(map(text.count, "\t;|,")) > MOST_CELLS:
        raise too_large(path)
    lines = [(k, x) for k, x in enumerate(re.split(r"\r*\n|\r", text), 1) if x.strip()]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[;,\s]*', lines[0][1], re.I)):
        separator, lines = separator or declared[1], lines[1:]
    comment = re.compile(r"\s*(#(?!N/[AD]|NV|DIV)|//|```)")
    comments = [(k, x.lstrip("#/ \t")) for k, x in lines if comment.match(x)]
    lines = [x for x in lines if not comment.match(x[1])]
    if not lines:
        raise KermackError(f"{path} is empty")
    names = {name: x for x, name in SEPARATORS.items()} | {"\\t": "\t", "whitespace": " "}
    separator = _separator(lines) if separator is None else names.get(str(separator), str(separator))
    if len(separator) != 1 or separator in '"\r\n':
        raise KermackError(f"the separator is one character, or tab or space; not {separator!r}")
    rows = limited(path, _split(lines, separator))
    for number, cells in rows if '"' in text else ():
        # An open quotation mark swallows the rows after it, which would vanish into one cell.
        if any(
            "\n" in x and re.search(rf"\n\d[^{re.escape(separator)}\n]{{0,30}}{re.escape(separator)}", x)
            for x in cells
        ):
            raise KermackError(
                f"{path}, line {number}: a quotation mark is left open, and swallows the next rows"
            )
    return Grid(
        rows,
        separator,
        [f"{SEPARATORS.get(separator, repr(separator))}-separated"],
        [next(_split([x], separator)) for x in comments],
        {k for k, x in lines if x.startswith('"')},
    )
