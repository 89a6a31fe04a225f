"""New values for parameters and starting values, as users give them."""

import functools
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from kermack.errors import KermackError, listing, unknown
from kermack.model.structure import Family, Structure
from kermack.validation import finite_number


@functools.lru_cache(maxsize=65536)
def _plain(name: str) -> str:
    # Python folds keyword arguments by NFKC, so that `µ=1` arrives as the Greek letter.
    return "".join(unicodedata.normalize("NFKC", name).replace('"', "").replace("'", "").split())


def match_name(name: object, known: Collection[str]) -> str | None:
    """The known name that a user's spelling stands for, such as `C[a, b]` for `C[a,b]`."""
    if not isinstance(name, str):
        return None
    if name in known:
        return name
    plain = _plain(name)
    return next((x for x in known if _plain(x) == plain), None)


def settable_name(structure: Structure, name: object) -> str:
    """The parameter or compartment, whole or one element of it, that `name` stands for."""
    exact = isinstance(name, str) and name in structure.definitions
    found = (
        str(name)
        if exact
        else match_name(name, structure.families) or match_name(name, structure.definitions)
    )
    if found is None or found in structure.indicators or found.startswith("initial("):
        base = str(name).partition("[")[0]
        if base in structure.families:
            raise unknown("element", name, structure.elements(base))
        settable = (x for x, family in structure.families.items() if family.kind != "let")
        raise unknown("parameter or compartment", name, settable)
    if structure.families[found.partition("[")[0]].kind == "let":
        raise KermackError(f"'{found}' is a formula (let), so it cannot be set. Set the names that it uses.")
    return found


def element_values(structure: Structure, name: str, value: Any) -> dict[str, float]:
    """Spread one setting over the elements that it covers."""
    family = structure.families.get(name)
    if family is None or not family.indices:
        return {name: finite_number(name, value)}
    array = _array(family, value)
    pairs = zip(family.elements, array.ravel().tolist(), strict=True)
    return {x: finite_number(x, item) for x, item in pairs if x in structure.definitions}


def _array(family: Family, value: Any) -> Any:
    if hasattr(value, "columns"):
        value = {label: row.to_dict() for label, row in value.iterrows()}
    try:
        array = np.array(_in_label_order(family, value, 0), dtype=object)
    except ValueError:
        array = np.empty((0,) * (len(family.shape) + 1))
    if array.shape not in ((), family.shape):
        sizes = " by ".join(f"{len(index.labels)} ({index.name})" for index in family.indices)
        raise KermackError(f"{family.name} takes one number or {sizes} numbers, not {value!r}")
    return np.broadcast_to(array, family.shape)


def _in_label_order(family: Family, value: Any, axis: int) -> Any:
    """Labelled values (a mapping, a Series) are matched by label, never by position."""
    if hasattr(value, "to_pandas"):
        return _array(family, value.to_pandas()) if value.ndim in (1, 2) and not axis else value.values
    if axis == len(family.indices) or not hasattr(value, "keys"):
        return value
    given = {str(label): item for label, item in value.items()}
    labels = [str(label) for label in family.indices[axis].labels]
    if set(given) != set(labels):
        raise KermackError(f"{family.name} has the labels {listing(labels)}, not {listing(list(given))}")
    return [_in_label_order(family, given[label], axis + 1) for label in labels]


def merged(structure: Structure, old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """Add settings to earlier ones. Setting a whole array forgets earlier settings of its elements."""
    named = {match_name(name, structure.families) or str(name): value for name, value in new.items()}
    kept = {x: value for x, value in old.items() if x not in named and x.partition("[")[0] not in named}
    return kept | dict(sorted(named.items(), key=lambda item: "[" in item[0]))
