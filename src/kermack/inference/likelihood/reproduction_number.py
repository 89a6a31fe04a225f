"""R0 as part of a program, so that a target for it has an exact gradient.

The equations v' = F v / sum(v) - V v come to rest where F v = sum(v) V v with v at least 0. That is the
Perron vector of the next-generation matrix, and sum(v) is R0. Callers check it against the full derivation.
"""

from collections.abc import Sequence

import numpy as np

from kermack.arrays import Array
from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.expression import ZERO, Expr, number, substitute, symbol, total
from kermack.native.llvm.emit import without_cancellation
from kermack.simulation.gradients.unknowns import Unknowns
from kermack.simulation.system import System
from kermack.theory.derivation import Derivation
from kermack.theory.invasion.vectorised_r0 import ThresholdBatch
from kermack.theory.unavailable import UnavailableError


def _product(matrix: Array, vector: Sequence[Expr]) -> list[Expr]:
    return [total(float(row[k]) * vector[k] for k in np.flatnonzero(row).tolist()) for row in matrix]


def write_r0(unknowns: Unknowns) -> int:
    """Its row."""
    centre = Derivation(unknowns.varying.model)
    if ThresholdBatch.of(centre) is None:
        raise UnavailableError("R0 is not that of one small, constant matrix")
    dynamics, infected, invasion = centre.dynamics, centre.infection.infected, centre.invasion
    names, rates = dynamics.structure.states, without_cancellation(dynamics.structure.rates)
    empty = {symbol(x): ZERO for x in dynamics.symbols(infected)}
    starts = System(dynamics.structure, (), False).starting_symbols
    moved = _product(np.diag(1.0 * ~infected) + centre.infection.origins, starts)
    healthy = {name: x for name, x, ill in zip(names, moved, infected, strict=True) if not ill}
    free = dict(zip(healthy, unknowns.rows(list(healthy.values())).tolist(), strict=True))
    if not centre.free.growth:
        equations = substitute(_product(np.asarray(dynamics.network.all_changes), rates), empty)
        settling = {
            x: y
            for x, y, own in zip(names, equations, dynamics.core & ~infected, strict=True)
            if own and y is not ZERO
        }
        free |= unknowns.at_rest(settling, free, (), 0.0) if settling else {}
    vector = {symbol(x): symbol(f"#{x}") for x in dynamics.symbols(invasion.transmitting)}
    slopes, size = substitute(derivatives(rates, vector), empty), total(vector.values())
    pairs = zip(
        vector.values(), _product(invasion.gains, slopes), _product(invasion.moves, slopes), strict=True
    )
    equations_at_rest = {x.name: gain / size + move for x, gain, move in pairs}
    first = dict.fromkeys(equations_at_rest, int(unknowns.rows([number(1 / len(vector))])[0]))
    perron = unknowns.at_rest(equations_at_rest, free | first, first, 0.0)
    return int(unknowns.program.product(np.ones((1, len(perron))), np.array(list(perron.values())))[0])
