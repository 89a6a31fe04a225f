"""Values that differ from place to place, such as the population."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from kermack.errors import KermackError, listing, unknown
from kermack.formats.data.reports.columns import numbers_in, place_key, source_table
from kermack.formats.data.words import plain
from kermack.model.model import Model
from kermack.validation import finite_number

PlaceValues = dict[str, dict[str, float]]


def place_values(source: Any, model: Model, places: Sequence[str]) -> tuple[PlaceValues, str]:
    """The values of those places that have some, and a note on how they were read. `source` is a table with a
    column of places and columns named as the model's values, or a mapping from places to mappings."""
    names = [*model.structure.parameters, *model.compartments]
    if isinstance(source, Mapping):
        if not all(isinstance(x, Mapping) for x in source.values()):
            raise KermackError('values takes a table, or a dictionary such as {"north": {"N": 5000}}')
        for name in {x for each in source.values() for x in each} - {*names}:
            raise unknown("parameter", name, names)
        rows = {place_key(x): {a: finite_number(a, b) for a, b in y.items()} for x, y in source.items()}
        return {x: rows[place_key(x)] for x in places if place_key(x) in rows}, ""
    origin, table = source_table(source, {})
    wanted = set(map(place_key, places))
    labels = max(range(len(table.titles)), key=lambda k: len(wanted & set(map(place_key, table.columns[k]))))
    keys = list(map(place_key, table.columns[labels]))
    if wanted.isdisjoint(keys):
        raise KermackError(f"{origin}: no column holds the places of the data, such as '{places[0]}'")
    columns, unused = {}, []
    for k, title in enumerate(table.titles):
        same = [x for x in names if x == title] or [x for x in names if plain(x) == plain(title)]
        if k != labels and len(same) == 1 and (same[0] == title or same[0] not in table.titles):
            try:
                columns[same[0]] = numbers_in(table, k).tolist()
            except KermackError as error:
                raise KermackError(f"{origin}: {error}") from None
        elif k != labels and title:
            unused.append(title)
    if not columns:
        raise KermackError(
            f"{origin}: no column is named as a value of the model. The columns are "
            f"{listing(table.titles, 12)}, and the model has {listing(names, 12)}."
        )
    rows = {}
    for k, key in enumerate(keys):
        own = {x: y[k] for x, y in columns.items() if not math.isnan(y[k])}
        if key in wanted and rows.setdefault(key, own) != own:
            raise KermackError(f"{origin}: '{table.columns[labels][k]}' has two rows that differ")
    note = f"Each place takes {listing(list(columns))} from {origin}"
    note += f"; the model has no {listing(unused)}." if unused else "."
    return {x: rows[place_key(x)] for x in places if len(rows.get(place_key(x), ())) == len(columns)}, note
