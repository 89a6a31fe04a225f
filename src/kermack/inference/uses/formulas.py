"""Formulas that are given as text after a model has been read."""

import re
from collections.abc import Sequence
from dataclasses import replace

from kermack.errors import KermackError
from kermack.language.reader import read_structure
from kermack.model.expressions.expression import Expr, names_in
from kermack.model.model import Model
from kermack.model.structure import Index, Structure


def read_after(model: Model, statement: str, text: str) -> Structure:
    """The model's structure with one more statement. A mistake is reported as one of `text`, its formula."""
    source = replace(model.structure.source, text=f"{model.text}\n{' '.join(statement.split())}\n")
    try:
        return read_structure(source, model.settings)
    except KermackError as error:
        first, *rest = str(error).splitlines()
        cause = re.sub(r"^.*?:\d+:\d+: ", "", first)
        raise KermackError(f"in the formula '{text}': {cause}. {' '.join(rest[2:])}".strip()) from None


def with_initials(model: Model, read: Structure) -> Model:
    """The model with each `initial(...)` that a later statement has used."""
    own = model.structure
    added = {x: y for x, y in read.definitions.items() if x not in own.definitions}
    if not added:
        return model
    return Model(
        replace(
            own,
            parameters=(*own.parameters, *added),
            definitions={**own.definitions, **added},
            spans={**read.spans, **own.spans},
        ),
        model.settings,
    )


def read_formula(model: Model, text: str) -> tuple[Model, tuple[Index, ...], list[Expr]]:
    """A formula as `observe` would read it, for each element of the indices that it leaves open. The model
    gains what the formula needs."""
    structure, name = model.structure, "formula"
    while name in model.text:
        name += "_"

    def over(indices: Sequence[Index]) -> tuple[Model, tuple[Index, ...], list[Expr]]:
        subscripts = f"[{', '.join(x.name for x in indices)}]" if indices else ""
        read = read_after(model, f"observe {name}{subscripts} ~ normal(mean = ({text}), sd = 1)", text)
        found = [x for key, x in read.observations.items() if key not in structure.observations]
        formulas = [x.law.arguments[0] for x in found]
        if any(x.startswith(("data(", "#")) for x in names_in(*formulas)) or any(
            count.delay for x in found for count in x.counts.values()
        ):
            raise KermackError(
                f"'{text}' uses a reporting delay, a weekday or a column of the data, which only the reports "
                "have. For those, use forecast."
            )
        return with_initials(model, read), tuple(indices), formulas

    try:
        return over(())
    except KermackError as error:
        families, candidates = {**structure.flow_families, **structure.families}, dict[str, Index]()
        # An array without subscripts leaves its indices open, and so does the name of an index.
        for word, subscripted in re.findall(r"([^\W\d]\w*)\s*(\[?)", text):
            if word in structure.indices:
                candidates[word] = structure.indices[word]
            elif word in families and not subscripted:
                candidates |= {x.name: x for x in families[word].indices}
        for indices in [*([x] for x in candidates.values()), list(candidates.values())]:
            try:
                return over(indices)
            except KermackError:
                continue
        raise error from None


def with_lets(model: Model, lets: dict[str, Expr]) -> Model:
    """As lets, formulas go through every rewriting of the model."""
    own = model.structure
    if not lets:
        return model
    return model.recast(replace(own, lets=(*own.lets, *lets), definitions={**own.definitions, **lets}))
