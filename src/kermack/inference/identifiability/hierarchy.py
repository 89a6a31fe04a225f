"""Unknowns that only priors read, such as the spread of a random walk. Their members are their data."""

from collections.abc import Collection

import numpy as np

from kermack.inference.identifiability.points import values_and_gradients
from kermack.inference.identifiability.sensitivities import Sensitivities
from kermack.model.expressions.expression import Expr, names_in, symbol
from kermack.model.priors import PRIORS
from kermack.model.value_sets import Varying


class Hierarchy:
    def __init__(self, varying: Varying) -> None:
        self._varying, structure = varying, varying.model.structure
        #: The log density of each unknown's prior, and the other unknowns in it.
        self._densities: dict[str, tuple[Expr, set[str]]] = {}
        for name, unknown in structure.unknowns.items():
            if unknown.prior and varying.affects(unknown.prior.arguments):
                arguments = varying.expanded(unknown.prior.arguments)
                density = PRIORS[unknown.prior.name].formula(symbol(name), *arguments)
                self._densities[name] = density, set(names_in(*arguments)) & set(varying.names)
        read = {x for _, names in self._densities.values() for x in names}
        formulas = [
            *structure.dynamic,
            *map(symbol, structure.states),
            *(x for item in structure.measured.values() for x in item.formulas),
            *(x.stay.mean for x in structure.flows if x.stay),
            *(x for event in structure.events for x in (event.first, event.period) if x),
            *structure.histories.values(),
            structure.start_time,
        ]
        direct = set(names_in(*varying.expanded(formulas)))
        self.governors = [x for x in varying.names if x in read and x not in direct]

    def evidence(self, fixed: Collection[str]) -> list[Expr]:
        """The densities of those among the `fixed` whose priors have no unknowns but such and governors."""
        allowed = {*fixed, *self.governors}
        return [
            density
            for name, (density, names) in self._densities.items()
            if name in fixed and names <= allowed and not names.isdisjoint(self.governors)
        ]

    def extended(self, found: Sensitivities, evidence: list[Expr]) -> Sensitivities:
        """With a row for each density, as for a target."""
        rows = values_and_gradients(self._varying, evidence, found.values[None])[1][:, 0] * found.scales
        rows = np.nan_to_num(rows) * np.isin(self._varying.names, self.governors)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
        return found._replace(
            matrix=np.vstack([found.matrix, rows]), error=np.vstack([found.error, 0 * rows])
        )
