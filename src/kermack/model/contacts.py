"""Contact matrices that look transposed.

Contacts are mutual, so N[a] C[a, b] is close to N[b] C[b, a] when a is the group that is exposed.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.errors import warn
from kermack.model.expressions.expression import names_in
from kermack.model.model import Model
from kermack.model.structure import Family, Structure


class _Matrix(NamedTuple):
    family: Family
    #: Whether the flows take a row to be the exposed group.
    by_rows: bool
    #: The compartments of each group.
    groups: list[list[str]]


def _matrices(structure: Structure) -> Iterator[_Matrix]:
    for family in structure.families.values():
        square = (
            family.kind == "parameter" and len(family.indices) == 2 and family.indices[0] == family.indices[1]
        )
        if not square or len(structure.elements(family.name)) < max(4, len(family.elements)):
            continue
        index = family.indices[0]
        group = {
            name: key[x.indices.index(index)]
            for x in structure.families.values()
            if x.kind == "compartment" and index in x.indices
            for name, key in zip(x.elements, itertools.product(*map(range, x.shape)), strict=True)
            if name in structure.definitions
        }
        places = {name: divmod(k, len(index.labels)) for k, name in enumerate(family.elements)}
        for flow, rate in zip(structure.flows, structure.rates, strict=True):
            within = {group.get(name, -1) for name in (*flow.sources, *flow.targets)} - {-1}
            used = (
                [places[x] for x in names_in(rate) if x in places]
                if flow.sources and len(within) == 1
                else []
            )
            # A move within one group, at a rate that sums over a row or a column, is an infection.
            if (
                len(used) > 1
                and within in ({row for row, _ in used}, {column for _, column in used})
                and flow.targets
            ):
                members = [[name for name, k in group.items() if k == i] for i in range(len(index.labels))]
                yield _Matrix(family, within == {row for row, _ in used}, members)
                break


def _imbalance(sizes: Array, contacts: Array) -> float:
    totals = abs(sizes[:, None] * contacts) * (1 - np.eye(len(sizes)))
    return float(abs(totals - totals.T).sum() / (2 * totals.sum() or 1.0))


def _leans_backwards(sizes: Array, contacts: Array) -> bool:
    """Survey noise hides an imbalance, but not its trend: log(C[b, a] / C[a, b]) should follow log(N[a] /
    N[b])."""
    a, b = np.nonzero(np.triu((contacts > 0) & (contacts.T > 0), 1))
    x, y = np.log(sizes[a] / sizes[b]), np.log(contacts[b, a] / contacts[a, b])
    # Groups of about one size show no trend.
    if len(x) < 10 or abs(x).max() < 0.05:
        return False
    slope = x @ y / (x @ x)
    return bool(slope < -max(0.4, 3 * np.std(y - slope * x) / np.sqrt(x @ x)))


@np.errstate(all="ignore")  # numbers that overflow give NaN, and no warning
def warn_of_transposed(model: Model) -> None:
    structure = model.structure
    for family, by_rows, groups in structure.derived("contact matrices", lambda: list(_matrices(structure))):
        sizes = np.array([sum(model.values[name] for name in group) for group in groups])
        contacts = np.reshape([model.values[name] for name in family.elements], family.shape)
        given, turned = (_imbalance(sizes, x) for x in (contacts, contacts.T)[:: 1 if by_rows else -1])
        plain = given > 1.4 * turned + 0.02 and turned < 0.25
        if sizes.all() and (
            plain or (given > turned and _leans_backwards(sizes, contacts if by_rows else contacts.T))
        ):
            warn(
                f"{family.name} may be transposed. The flows take each {'row' if by_rows else 'column'} "
                "to hold the "
                "contacts of one person in that group. With these group sizes, contacts between groups "
                "are then "
                f"out of balance by {given:.0%}, against {turned:.0%} the other way round. It is used as "
                "given."
            )
