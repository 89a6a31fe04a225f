"""`table("file.csv")`: the values of an array from a file, with labels matched by name."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from kermack.errors import KermackError, listing, suggestion, warn
from kermack.formats.cells import Cells, read_cells
from kermack.formats.data.numbers import stated_mark
from kermack.language.syntax import Node
from kermack.model.structure import Family, Index, Label, element_name

#: The labels of one entry, and its text.
_Entry = tuple[Sequence[str], str]


def plain_label(label: object) -> str:
    """Labels match whatever their case, spacing and kind of dash, and numbers however they are written."""
    text = "".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
    text = re.sub(r"[−–—‐‑]", "-", text)
    # An exponent needs a sign or a point, since 1E2 may be a code.
    number = re.fullmatch(r"-?\d{1,15}(\.\d*(e\d\d?)?)?(e[-+]\d\d?)?", text) and text.count("e") < 2
    return repr(float(text)).removesuffix(".0") if number else text


def _read(path: Path, settings: Sequence[str]) -> Cells:
    given = {name: value for name, _, value in (x.partition("=") for x in settings)}
    return read_cells(
        path,
        separator=given.get("separator"),
        encoding=given.get("encoding"),
        sheet=given.get("sheet"),
        decimal=stated_mark(given.get("decimal"), given.get("thousands")),
        skip={int(x) for x in re.findall(r"\d+", given.get("skip", ""))},
    )


def as_settings(error: Exception) -> str:
    """A message of the reader, with its options spelled as `table` takes them."""
    return re.sub(r"""(\w+)=["[](.*?)["\]] \(--\1 .*?\)""", r'table(..., "\1=\2")', str(error))


def opened(node: Node) -> tuple[str, Cells, list[str]]:
    """The file's name, its cells, and the names of the column and the rows that are asked for."""
    arguments, source = node.children[1:], node.span.source
    texts = [x.text[1:-1] for x in arguments]
    settings = [x for x in texts[1:] if re.match("(decimal|thousands|separator|encoding|sheet|skip)=", x)]
    if not texts or any(x.kind != "STRING" for x in arguments):
        raise node.span.error(
            "table takes a file name in quotes, and may take a column's or a row's",
            'Write: table("sizes.csv", "population")',
        )
    name, *names = (x for x in texts if x not in settings)
    key = "\n".join([name, *settings])
    if key not in source.tables:
        try:
            path = source.folder / name.replace("\\", "/")
            if source.confined is not None and not path.resolve().is_relative_to(source.confined.resolve()):
                raise KermackError(f"{name} is outside the folder that this model may read from")
            if path.exists() and not path.is_file():
                raise KermackError(f"{name} is not an ordinary file")
            source.tables[key] = _read(path, settings)
        except (KermackError, OSError, ValueError, RuntimeError) as error:
            hint = (
                ""
                if Path(name).is_absolute() or "No such" not in str(error)
                else "A path starts from the model's folder."
            )
            raise arguments[0].span.error(as_settings(error), hint) from None
    return name, source.tables[key], [x for x in names if x]


def _selected(node: Node, cells: Cells, names: list[str]) -> tuple[Cells, str]:
    """The rows that hold each name that is not a title, without that label; and the title, if any."""
    titles = [x for x in names if plain_label(x) in map(plain_label, cells.rows[0])]
    if len(titles) > 1:
        raise node.span.error(f"table takes one column, not {listing(titles)}")
    rows = cells.rows
    for name in (x for x in names if x not in titles):
        label = plain_label(name)
        column = next(
            (k for k in range(len(rows[0])) if any(plain_label(x[k]) == label for x in rows[1:])), None
        )
        if column is None or len(rows[0]) == 1:
            hint = suggestion(name, [*rows[0], *(x for row in rows[1:] for x in row[:3])])
            raise node.span.error(
                f"the table has no column or row called '{name}'",
                hint or f"Its columns are {listing(rows[0])}.",
            )
        kept = [x for x in rows[1:] if x[column] == name] or [
            x for x in rows[1:] if plain_label(x[column]) == label
        ]
        rows = [x[:column] + x[column + 1 :] for x in (rows[0], *kept)]
    return replace(cells, rows=rows), "".join(titles)


def _column(node: Node, header: Sequence[str], wanted: str) -> int:
    found = [k for k, title in enumerate(header) if plain_label(title) == plain_label(wanted)]
    found = [k for k in found if header[k] == wanted] or found
    if len(found) != 1:
        hint = suggestion(wanted, header) or f"Its columns are {listing(header)}."
        raise node.span.error(
            f"the table has {f'{len(found)} columns' if found else 'no column'} called '{wanted}'",
            "" if found else hint,
        )
    return found[0]


def table_labels(node: Node, index: str) -> list[Label]:
    """The labels of an index: the named column, the one named like the index, or the first; below its
    header."""
    _, whole, names = opened(node)
    cells, wanted = _selected(node, whole, names)
    header = cells.rows[0]
    column = (
        _column(node, header, wanted or index)
        if wanted or plain_label(index) in map(plain_label, header)
        else 0
    )
    headless = len(header) > 1 and header[0] and all(cells.is_number(x) for x in header[1:]) and not wanted
    labels = list(dict.fromkeys(row[column] for row in cells.rows[1:]))
    if headless and set(header[1:]) != set(labels):
        labels = list(dict.fromkeys([header[0], *labels]))
    if len(cells.rows) == 2 and len(header) < len(whole.rows[0]) and not wanted:
        labels = [title for title, text in zip(*cells.rows, strict=True) if cells.is_number(text)]
    if any(not x or re.search(r'["\n]', x) for x in labels):
        raise node.span.error("a label in the table is empty, or holds a quotation mark or a line break")
    # Whole numbers may be written 1.0; one with a leading zero is a code.
    plain = [plain_label(x) for x in labels]
    whole_numbers = all(re.fullmatch(r"-?[0-9]{1,16}", x) for x in plain) and len(set(plain)) == len(plain)
    return (
        [*map(int, plain)] if whole_numbers and not any(re.match(r"-?0\d", x) for x in labels) else [*labels]
    )


def _holds(texts: Sequence[str], index: Index) -> float:
    """The share of an index's labels that are among the texts."""
    return len(set(map(plain_label, texts)) & set(map(plain_label, index.labels))) / max(len(index.labels), 1)


def _entries(node: Node, cells: Cells, family: Family, wanted: str) -> list[_Entry]:
    rows, indices = cells.rows, family.indices
    labels_last = (
        len(indices) == 2
        and all(_holds(rows[0], x) == 1 for x in indices[1:])
        and all(cells.is_number(row[0]) and not cells.is_number(row[-1]) for row in rows[1:])
    )
    if labels_last:
        rows = [[row[-1], *row[:-1]] for row in rows]
    header, columns = rows[0], list(zip(*rows, strict=True))
    bare = all(cells.is_number(x) for row in rows for x in row)
    flat = [x for row in rows for x in row]
    shape = (len(rows), len(header))
    if (
        bare
        and not wanted
        and (
            shape == family.shape
            or (len(indices) < 2 and 1 in shape and len(flat) == math.prod(family.shape))
        )
    ):
        keys = (
            [
                str(x.labels[i])
                for x, i in zip(indices, divmod(k, shape[1]) if len(indices) == 2 else [k], strict=False)
            ]
            for k in range(len(flat))
        )
        return list(zip(keys, flat, strict=True))
    if len(indices) == 2 and not wanted:
        # A matrix: as given, unless the two indices differ and the labels show that it lies the other way.
        fits = [_holds(columns[0][1:], a) * _holds(header, b) for a, b in (indices, indices[::-1])]
        if max(fits) > 0 and (len(header) != 3 or _holds(header[1:], indices[fits[1] <= fits[0]]) > 0.5):
            first = (
                0
                if _holds(header, indices[1]) > _holds(header[1:], indices[1])
                and len(header) == len(indices[1].labels)
                else 1
            )
            labels = [row[0] for row in rows[1:]] if first else header
            entries = (
                ((a, b), text)
                for a, row in zip(labels, rows[1:], strict=False)
                for b, text in zip(header[first:], row[first:], strict=True)
            )
            return [(key[::-1] if fits[1] > fits[0] else key, text) for key, text in entries]
        if (
            shape == (family.shape[0] + 1, family.shape[1])
            and _holds(header, indices[1]) == 1
            and indices[0] == indices[1]
        ):
            return [
                ((a, b), text)
                for a, row in zip(header, rows[1:], strict=True)
                for b, text in zip(header, row, strict=True)
            ]
    across = len(indices) == 1 and not wanted and _holds(header, indices[0])
    if across and len(rows) > 2 and all(_holds(x, indices[0]) < across for x in columns):
        raise node.span.error(
            f"the table has {len(rows) - 1} rows of numbers for {family.name}",
            f'Name one, by adding its label: table(..., "{rows[1][0]}")',
        )
    if across and len(rows) == 2 and (across == 1 or across > _holds(columns[0], indices[0])):
        return [
            ((title,), text)
            for title, text in zip(header, rows[1], strict=True)
            if _holds([title], indices[0])
        ]
    return _long_entries(node, cells, family, wanted)


def _long_entries(node: Node, cells: Cells, family: Family, wanted: str) -> list[_Entry]:
    """One row for each element: a column of labels for each index, and a column of values."""
    header, columns = cells.rows[0], list(zip(*cells.rows, strict=True))
    keys: list[int] = []
    for index in family.indices:
        free = [k for k in range(len(header)) if k not in keys]
        best = max(
            free,
            key=lambda k: (_holds(columns[k], index), plain_label(header[k]) == plain_label(index.name)),
            default=None,
        )
        if best is None or not _holds(columns[best], index):
            raise node.span.error(
                f"no row or column of the table holds the labels of index {index.name} "
                f"({listing(list(map(str, index.labels)), 4)})",
                f"The table begins: {', '.join(header[:6])}",
            )
        keys.append(best)
    others = [k for k in range(len(header)) if k not in keys and any(cells.is_number(x) for x in columns[k])]
    if wanted or (len(others) > 1 and plain_label(family.name) in map(plain_label, header)):
        others = [_column(node, header, wanted or family.name)]
    if len(others) != 1:
        hint = f'Name one: table({node.children[1].text}, "{header[others[0]]}")' if others else ""
        raise node.span.error(
            f"the table has {len(others) or 'no'} columns of numbers for {family.name}", hint
        )
    titled = (
        wanted
        or not keys
        or not cells.is_number(header[others[0]])
        or not all(_holds([header[k]], x) for k, x in zip(keys, family.indices, strict=True))
    )
    return [([row[k] for k in keys], row[others[0]]) for row in cells.rows[bool(titled) :]]


def table_values(node: Node, family: Family) -> Callable[[str], float]:
    """The function that gives the value of each element of an array."""
    name, cells, names = opened(node)
    part, wanted = _selected(node, cells, names)
    known = [
        {plain_label(x): x for x in index.labels} | {str(x): x for x in index.labels}
        for index in family.indices
    ]
    texts: dict[str, str] = {}
    unknown: dict[str, None] = {}
    for key, text in _entries(node, part, family, wanted):
        labels = [own.get(x, own.get(plain_label(x))) for x, own in zip(key, known, strict=True)]
        if None in labels:
            unknown |= {x: None for x, label in zip(key, labels, strict=True) if label is None}
        elif (element := element_name(family.name, [x for x in labels if x is not None])) in texts:
            raise node.span.error(f"{name} gives {element} twice")
        else:
            texts[element] = text
    strangers = f"{name} has the labels {listing(list(unknown), 6)}, which {family.name} does not have"
    if unknown and len(texts) == len(family.elements):
        warn(f"{strangers}. They are left out.")

    def value(element: str) -> float:
        if element not in texts:
            raise node.span.error(f"{name} has no value for {element}", f"{strangers}." if unknown else "")
        try:
            found = cells.number(texts[element])
        except KermackError as error:
            raise node.span.error(f"{name}, for {element}: {as_settings(error)}") from None
        if found is None or not math.isfinite(found):
            raise node.span.error(f"{name} gives {texts[element]!r} for {element}, which is not a number")
        return found

    return value
