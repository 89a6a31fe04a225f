"""A model in a document: its equations, what they do not show, and its values."""

import itertools
import re
from collections.abc import Iterator

from kermack.errors import listing
from kermack.model.model import Model
from kermack.model.structure import Index, Structure
from kermack.views.tex.document import items, lines, table
from kermack.views.tex.escaping import clipped, code, escape, prose
from kermack.views.tex.formulas import BRIEF, derivative, equations, formula, name
from kermack.views.text.model_clauses import as_written, clause_lines
from kermack.views.text.numbers import plural, values_text

_MOST_EQUATIONS, _MOST_CLAUSES, _MOST_VALUES = 48, 30, 240


def _shown(structure: Structure, *kinds: str) -> list[str]:
    """Of a large model, the first element of each array."""
    arrays = [structure.elements(x) for x, family in structure.families.items() if family.kind in kinds]
    whole = len(structure.equations) + len(structure.lets) <= _MOST_EQUATIONS
    return [x for elements in arrays for x in (elements if whole else elements[:1])][:_MOST_EQUATIONS]


def _clauses(structure: Structure, with_problem: bool) -> Iterator[str]:
    """Of many that differ only in their subscripts, the first."""
    for _, group in itertools.groupby(
        clause_lines(structure, with_problem=with_problem), lambda x: re.sub(r"\[.*?]", "", x)
    ):
        alike = [code(clipped(x, 400)) for x in group]
        yield from alike if len(alike) <= 4 else [f"{alike[0]}, and {len(alike) - 1:,} more like it"]


def model_equations(model: Model, *, with_problem: bool = True) -> Iterator[str]:
    structure = model.structure
    states, lets = _shown(structure, "compartment", "variable"), _shown(structure, "let")
    formulas = [*(structure.equations[x] for x in states), *(structure.definitions[x] for x in lets)]
    sides = [formula(as_written(structure, x), longest=BRIEF) for x in formulas]
    rows = list(zip([*map(derivative, states), *map(name, lets)], sides, strict=True))
    unit = f", with time $t$ in {escape(clipped(plural(model.time_unit), 60))}," if model.time_unit else ""
    yield lines(
        f"The model{unit} is",
        equations(rows[: len(states)]),
        "where" if lets else "",
        equations(rows[len(states) :]),
    )
    remarks = []
    if hidden := len(structure.equations) + len(structure.lets) - len(rows):
        remarks.append(
            f"Each array is shown by its first element, and {hidden:,} more equations are left out."
        )
    if hidden or any(r"\cdots" in x or "too long" in x for x in sides):
        remarks.append(f"{code('kermack check --json')} gives every equation in full.")
    if any(flow.stay for flow in model.flows):
        remarks.append(r"Here $\mathrm{exit}(X)$ is the rate at which stays in $X$ end.")
    if any(flow.stay and flow.stay.shape for flow in model.flows):
        remarks.append(
            "An Erlang stay of shape $k$ and mean $m$ is a chain of stages $X_{(1)}, \\dots, X_{(k)}$, "
            "each of which is left at the rate $k / m$."
        )
    if any(r"\mathrm{delay}" in x for x in sides):
        remarks.append(r"Here $\mathrm{delay}(x, r)$ is the value of $x$ at the time $t - r$.")
    yield " ".join(remarks)
    if clauses := list(_clauses(structure, with_problem)):
        more = [f"and {len(clauses) - _MOST_CLAUSES:,} more."] if len(clauses) > _MOST_CLAUSES else []
        yield lines(
            "The model also has these parts, which the equations do not show:",
            items([*(r"\raggedright " + x for x in clauses[:_MOST_CLAUSES]), *more]),
        )


def _values(model: Model, heading: str, value: str, *kinds: str) -> Iterator[str]:
    structure, rows = model.structure, []
    follows = set(structure.defined_parameters) - set(model.overrides)
    for key, family in structure.families.items():
        if family.kind in kinds and (elements := structure.elements(key)):
            indices = f"[{', '.join(x.name for x in family.indices)}]" if family.indices else ""
            numbers = [model.values[x] for x in elements]
            by_rows = (
                len(family.shape) == 2 and max(family.shape) <= 6 and len(elements) == len(family.elements)
            )
            step = family.shape[1] if by_rows else len(numbers)
            parts = (
                values_text(numbers[k : k + step]).replace(", ", "; ") for k in range(0, len(numbers), step)
            )
            values = r"\newline ".join(map(prose, parts))
            if key in follows:
                values = (
                    f"${formula(structure.definitions[key], room=10, longest=BRIEF // 4)} = {{}}$ {values}"
                )
            rows.append([f"${name(key + indices, 7)}$", values, escape(clipped(family.description, 400))])
    if any(row[-1] for row in rows):
        yield table({heading: 2, value: 3.4, "Description": 4.6}, rows[:_MOST_VALUES])
    elif rows:  # without descriptions there is room for two on a line
        cells = [x for row in rows[:_MOST_VALUES] for x in row[:2]]
        columns = {heading: 2.0, value: 3.0, f"{heading} ": 2.0, f"{value} ": 3.0}
        yield table(columns, (cells[k : k + 4] for k in range(0, len(cells), 4)))
    if len(rows) > _MOST_VALUES:
        yield f"The table leaves out {len(rows) - _MOST_VALUES:,} more rows."


def model_values(model: Model) -> Iterator[str]:
    yield from _values(model, "Parameter", "Value", "parameter")
    yield from _values(model, "State", "Starting value", "compartment", "variable")
    yield " ".join(
        f"The index ${name(x.name)}$ runs {_range(x)}." for x in model.structure.indices.values() if x.labels
    )


def _range(index: Index) -> str:
    first, last = index.labels[0], index.labels[-1]
    if index.numbered and len(index.labels) > 2 and index.labels == tuple(range(int(first), int(last) + 1)):
        return f"from ${first}$ to ${last}$"
    return f"over {escape(listing([clipped(str(x), 60) for x in index.labels], 12))}"
