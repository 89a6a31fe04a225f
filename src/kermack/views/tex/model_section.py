"""A model in a document: its equations, what they do not show, and its values."""

from collections.abc import Iterator

from kermack.errors import listing
from kermack.model.model import Model
from kermack.model.structure import Structure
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


def model_equations(model: Model) -> Iterator[str]:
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
    if clauses := list(clause_lines(structure)):
        more = [f"and {len(clauses) - _MOST_CLAUSES:,} more."] if len(clauses) > _MOST_CLAUSES else []
        yield lines(
            "The model also has these parts, which the equations do not show:",
            items([*(r"\raggedright " + code(clipped(x, 400)) for x in clauses[:_MOST_CLAUSES]), *more]),
        )


def _values(model: Model, heading: str, value: str, *kinds: str) -> Iterator[str]:
    structure, rows = model.structure, []
    follows = set(structure.defined_parameters) - set(model.overrides)
    for key, family in structure.families.items():
        if family.kind in kinds and (elements := structure.elements(key)):
            indices = f"[{', '.join(x.name for x in family.indices)}]" if family.indices else ""
            values = prose(values_text([model.values[x] for x in elements]).replace(", ", "; "))
            if key in follows:
                values = (
                    f"${formula(structure.definitions[key], room=10, longest=BRIEF // 4)} = {{}}$ {values}"
                )
            rows.append([f"${name(key + indices, 7)}$", values, escape(clipped(family.description, 400))])
    if rows:
        yield table({heading: 2, value: 3.4, "Description": 4.6}, rows[:_MOST_VALUES])
    if len(rows) > _MOST_VALUES:
        yield f"The table leaves out {len(rows) - _MOST_VALUES:,} more rows."


def model_values(model: Model) -> Iterator[str]:
    yield from _values(model, "Parameter", "Value", "parameter")
    yield from _values(model, "State", "Starting value", "compartment", "variable")
    indices = [
        f"${name(x.name)}$ runs over {escape(listing([clipped(str(y), 60) for y in x.labels], 12))}."
        for x in model.structure.indices.values()
    ]
    yield " ".join(f"The index {x}" for x in indices)
