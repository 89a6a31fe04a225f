"""Delays in a growing population, where the past weighs less the faster the population grows."""

import numpy as np

from kermack.arrays import Array
from kermack.theory.equilibria.equations import BoundaryFace, EquilibriumEquations
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError


def at_own_growth(equations: EquilibriumEquations, state: Array) -> tuple[EquilibriumEquations, Array]:
    """Move an equilibrium of fractions until its delays are discounted by the growth that it gives rise to.

    Without delays, or in counts, nothing changes.
    """
    if equations.dynamics.growth is None:
        return equations, state
    before: tuple[float, float] | None = None
    for _ in range(60):
        assumed = equations.dynamics.growth or 0.0
        births, deaths = equations.births_and_deaths(state)
        miss = births - deaths - assumed
        if abs(miss) <= 1e-11 * (births + deaths):
            return equations, state
        slope = -1.0 if before is None or before[1] == miss else (miss - before[1]) / (assumed - before[0])
        before, dynamics = (assumed, miss), Dynamics(equations.dynamics.model, assumed - miss / slope)
        equations = EquilibriumEquations(dynamics, equations.population, equations.infected, equations)
        found = BoundaryFace(equations, equations.core & np.not_equal(state, 0)).solve(state)
        if found is None:
            break
        state = found
    raise UnavailableError(
        "with these delays, no growth rate was found that agrees with the endemic fractions"
    )
