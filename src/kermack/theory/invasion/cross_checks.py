"""Checks of the thresholds by a second route. A result that fails one is not shown."""

import math

import numpy as np

from kermack.arrays import Mask
from kermack.errors import listing
from kermack.theory.infection.new_infections import Roles
from kermack.theory.invasion.disease_free import DiseaseFree
from kermack.theory.numerics.graphs import component_numbers, grouped
from kermack.theory.numerics.spectra import spectral_abscissa
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError


def confirm_threshold(reproduction: float, growth: float) -> None:
    """R0 - 1 has the sign of the growth rate (van den Driessche and Watmough's Theorem 2)."""
    if (reproduction - 1) * growth < 0 and abs(reproduction - 1) > 1e-6:
        raise UnavailableError(
            f"the split into F and V gives {reproduction:.6g}, but the infected "
            f"{'grow' if growth > 0 else 'decline'}, so it is no threshold. Say which flows are new "
            "infections: new infections LABEL"
        )


def confirm_growth(dynamics: Dynamics, roles: Roles, free: DiseaseFree, growth: float) -> None:
    """The disease-free state must be at rest, and the whole Jacobian there must agree with F - V."""
    state, infected, network = free.state, roles.infected, dynamics.network
    drift = abs(dynamics.field(state) - free.growth * state)
    allowed = 1e-6 * dynamics.turnover(state) + 1e-11 * dynamics.speed * dynamics.scales * ~infected
    if (moving := (drift > allowed) & dynamics.core).any() and not free.growth:
        raise UnavailableError(
            f"the disease-free state that was found is no equilibrium: {listing(dynamics.named(moving))} "
            "still changes there"
        )
    if growth >= 0:
        return
    # A class that only infection can fill may still take off by itself, and so may one that starts small.
    reached = network.filled((dynamics.start != 0) | infected)[0] & (dynamics.core | infected)
    among = infected if free.growth else reached
    with np.errstate(all="ignore"):
        jacobian = network.changes[among] @ dynamics.slopes(dynamics.inside(state), among)
    rounding = 1e-9 * dynamics.speed
    edges = abs(jacobian) > 1e-30 * dynamics.speed
    for block in _blocks(edges, jacobian.diagonal() > rounding):
        part = jacobian[block][:, block]
        if math.isfinite(abs(part).sum()) and spectral_abscissa(part) > rounding:
            names = [name for name, chosen in zip(dynamics.symbols(among), block, strict=True) if chosen]
            raise UnavailableError(
                f"the infected decline, but the disease-free state is unstable, since {listing(names)} can "
                "grow there. If that is an infection, list it in 'infected'; if not, start it where it "
                "settles"
            )


def _blocks(edges: Mask, growing: Mask) -> list[Mask]:
    """The irreducible blocks, without the single states that do not grow."""
    numbers = component_numbers(edges)
    numbers = np.where(growing | (np.bincount(numbers)[numbers] > 1), numbers, -1)
    return [block for block in grouped(numbers) if numbers[block.argmax()] >= 0]
