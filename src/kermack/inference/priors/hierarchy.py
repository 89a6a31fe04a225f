"""Which unknowns of a model are random effects, and which others govern them."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from kermack.inference.priors.latent import is_draw
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import Expr, names_in
from kermack.model.model import Model
from kermack.model.target_laws import observation_law
from kermack.model.value_sets import Varying

#: The arguments of laws that say how widely observations scatter.
_SCATTER = ("sd", "sdlog", "size", "scale")
#: Elements of arrays count as random effects once there is one for every so many rows of data.
_ROWS_EACH = 3


class Hierarchy(NamedTuple):
    """Unknowns are given by their places."""

    #: The random effects, by the unknowns that set their spread.
    groups: dict[tuple[int, ...], list[int]]
    #: If there are any: the unknowns that set the scatter of the observations. Like a spread, that would
    #: shrink to nothing in a joint mode, with the effects taking up every residual.
    noise: list[int]

    @property
    def scales(self) -> list[int]:
        return sorted({k for key in self.groups for k in key})

    @property
    def governing(self) -> list[int]:
        return sorted({*self.scales, *self.noise})


def _family(name: str) -> str:
    return name.partition("[")[0]


def hierarchy_of(
    model: Model, spreads: Mapping[str, Expr], usual: Mapping[str, float], rows: int
) -> Hierarchy:
    """`spreads` are those of the priors, as formulas in the unknowns; `rows` counts the data."""
    structure, places = model.structure, {x: k for k, x in enumerate(model.structure.unknowns)}
    scatter = [
        x
        for item in structure.measured.values()
        for name, x in zip(observation_law(item.law.name).arguments, item.law.arguments, strict=True)
        if name in _SCATTER
    ]
    noise = [x for x in names_in(*Varying(model, list(places)).expanded(scatter)) if x in places]
    # An estimated start shares its name with a state, which is what such an argument reads.
    noise = [x for x in noise if x not in structure.states]
    sizes = Counter(_family(x) for x in spreads if x not in noise)
    many = bool(noise) and _ROWS_EACH * sum(x for x in sizes.values() if x > 1) >= rows
    groups: dict[tuple[int, ...], list[int]] = {}
    for name, spread in spreads.items():
        parents = [x for x in names_in(spread) if x in places and _family(x) != _family(name)]
        moved = [{**usual, x: usual[x] * 0.999 + 1e-9} for x in parents]
        before, *after = (evaluate([spread], x)[0] for x in (usual, *moved))
        key = sorted(places[x] for x, y in zip(parents, after, strict=True) if not math.isclose(y, before))
        if key or is_draw(name) or (many and sizes[_family(name)] > 1):
            groups.setdefault(tuple(key), []).append(places[name])
    scales = {k for key in groups for k in key}
    if () in groups:
        groups[()] = [k for k in groups[()] if k not in scales]
    groups = {key: members for key, members in groups.items() if members}
    return Hierarchy(groups, sorted(places[x] for x in noise) if groups else [])
