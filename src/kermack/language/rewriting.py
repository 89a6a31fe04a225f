"""A model's own text with the values that are now in force, and its comments and layout as they were."""

import bisect
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from kermack.errors import KermackError, listing
from kermack.language.lines import cleaned, statements
from kermack.language.reader import read_structure
from kermack.language.syntax import Node, parse_rule
from kermack.model.expressions.printing import to_text
from kermack.model.model import Model
from kermack.model.source import Source
from kermack.model.structure import Family

#: The characters `start:end`, and what takes their place.
_Edit = tuple[int, int, str]


def text_with_values(model: Model, *, folder: str | os.PathLike[str] | None = None) -> str:
    """Text that reads back as this model, with what `with_values` has changed written in.

    Values that were not set keep their formulas. An array from a table is written out if any of it was set.
    Given the `folder` that the text will be saved in, paths of tables are made to start from there.
    """
    source = model.structure.source
    if model.overrides:
        source = replace(source, text=_edited(source.text, list(_value_edits(model))))
        values = Model(read_structure(source, {})).values
        if wrong := [name for name, value in model.values.items() if values.get(name) != value]:
            raise KermackError(f"cannot write the value of {listing(wrong)} into the text. Set it there.")
    return source.text if folder is None else _edited(source.text, list(_path_edits(source, Path(folder))))


def _edited(text: str, edits: Sequence[_Edit]) -> str:
    parts, position = [], 0
    for start, end, new in sorted(edits):
        parts += [text[position:start], new]
        position = end
    return "".join([*parts, text[position:]])


def _path_edits(source: Source, folder: Path) -> Iterator[_Edit]:
    if folder.resolve() == source.folder.resolve():
        return
    # Other strings are matched too, so that the search never starts inside one.
    for found in re.finditer(r'(\btable\s*\(\s*)?"([^"\n]*)"', cleaned(source)[0]):
        if found[1] and not Path(found[2]).is_absolute():
            table = (source.folder / found[2].replace("\\", "/")).resolve()
            same_drive = table.drive == folder.resolve().drive
            path = Path(os.path.relpath(table, folder.resolve()) if same_drive else table).as_posix()
            if re.search('["“”„\n]', path):
                raise KermackError(f"a model cannot name the table {path!r}. Save it beside the original.")
            yield *found.span(2), path


def _value_edits(model: Model) -> Iterator[_Edit]:
    structure = model.structure
    code, _ = cleaned(structure.source)
    items = [
        item
        for x in statements(structure.source, code)
        if x.kind in ("compartments", "variables", "parameters")
        for item in parse_rule("declarations", x.code, x.span).children
    ]
    starts = [item.span.start for item in items]
    declared: dict[int, list[str]] = {}
    for name in dict.fromkeys(x.partition("[")[0] for x in model.overrides):
        for element in structure.elements(name):
            declared.setdefault(bisect.bisect(starts, structure.spans[element].start) - 1, []).append(element)
    for k, elements in declared.items():
        if any(x in model.overrides for x in elements):
            yield from _item_edits(model, code, items[k], elements)


def _item_edits(model: Model, code: str, item: Node, elements: Sequence[str]) -> Iterator[_Edit]:
    structure, (reference, value, loops) = model.structure, item.children
    family = structure.families[elements[0].partition("[")[0]]
    texts = [
        repr(model.overrides[x]).removesuffix(".0")
        if x in model.overrides
        else to_text(structure.definitions[x])
        for x in elements
    ]
    place = _balanced(code, item)
    end = len(code[: loops.span.start].rstrip()) if loops.children else place[1]
    whole = len(elements) == len(family.elements)
    spread = whole and not loops.children and all(_is_axis(model, x) for x in reference.children[1:])
    entries = _entries(value, family.shape) if spread and family.shape else None
    if entries is not None:
        pairs = zip(elements, entries, texts, strict=True)
        yield from ((*_balanced(code, x), text) for name, x, text in pairs if name in model.overrides)
    elif (same := len(set(texts)) == 1 and all(x in model.overrides for x in elements)) or spread:
        text = texts[0] if same else _nested(texts, family.shape)
        if value:
            equals = code.index("=", reference.span.end) + 1
            yield end - len(code[equals:end].lstrip()), end, text
        else:
            yield reference.span.end, reference.span.end, f" = {text}"
    elif whole and all(x.name in structure.indices for x in family.indices):
        yield *place, f"{_heading(family)} = {_nested(texts, family.shape)}"
    else:
        yield *place, ", ".join(map(" = ".join, zip(elements, texts, strict=True)))


def _balanced(code: str, node: Node) -> tuple[int, int]:
    """The place of a node, with the brackets at its ends, which the parser leaves out."""
    start, end = node.span.start, node.span.end
    depths = list(itertools.accumulate(((x == "(") - (x == ")") for x in code[start:end]), initial=0))
    for _ in range(-min(depths)):
        start = code.rindex("(", 0, start)
    for _ in range(depths[-1] - min(depths)):
        end = code.index(")", end) + 1
    return start, end


def _is_axis(model: Model, subscript: Node) -> bool:
    return subscript.kind == "range" or subscript.bare_name in model.structure.indices


def _heading(family: Family) -> str:
    return f"{family.name}[{', '.join(index.name for index in family.indices)}]"


def _entries(value: Node, shape: Sequence[int]) -> list[Node] | None:
    """The entries of a nested list that has this shape."""
    nodes = [value]
    for size in shape:
        if any(x.kind != "list" or len(x.children) != size for x in nodes):
            return None
        nodes = list(itertools.chain.from_iterable(x.children for x in nodes))
    return nodes


def _nested(texts: Sequence[str], shape: Sequence[int]) -> str:
    for depth, size in enumerate(reversed(shape)):
        separator = ",\n    " if depth and sum(map(len, texts)) > 70 else ", "
        texts = [f"[{separator.join(texts[k : k + size])}]" for k in range(0, len(texts), size)]
    return texts[0]
