"""The infected near the disease-free state: x' = (F - V) x.

F holds the new infections and V everything else (van den Driessche and Watmough's decomposition).
"""

import math
from dataclasses import dataclass

import numpy as np

from kermack.errors import listing
from kermack.model.operations import Array
from kermack.theory.characteristic import DelayedSystem
from kermack.theory.disease_free import DiseaseFree
from kermack.theory.dynamics import Dynamics
from kermack.theory.graphs import Mask, reachable, some
from kermack.theory.infection import Infection
from kermack.theory.unavailable import UnavailableError


@dataclass(frozen=True)
class Invasion:
    """The linear system of the `carriers`: those infected who can lead to a new infection."""

    carriers: Mask
    names: tuple[str, ...]
    #: Over (flow, carrier): the rate of each flow for one more individual.
    slopes: Array
    #: Over (carrier, flow): the changes that count as new infections, and all the others.
    gains: Array
    moves: Array

    @property
    def transmissions(self) -> Array:
        return self.gains @ self.slopes

    @property
    def transitions(self) -> Array:
        return -self.moves @ self.slopes


def linearize_infected(dynamics: Dynamics, infection: Infection, free: DiseaseFree) -> Invasion:
    infected = infection.infected
    involved = some(dynamics.stoichiometry[infected], 0) | some(dynamics.joined[infected], 0)
    slopes = dynamics.slopes_from_inside(free.state, infected, infected, involved)
    if free.growth and not np.allclose(
        slopes,
        dynamics.slopes_from_inside(1024 * free.state, infected, infected, involved),
        rtol=1e-9,
        atol=0,
    ):
        trend = "grows" if free.growth > 0 else "shrinks"
        raise UnavailableError(
            f"the population {trend} exponentially and transmission depends "
            f"on its size, so thresholds change with time"
        )
    if free.growth and dynamics.growth is None and len(dynamics.variation.lags):
        variation = dynamics.variation
        now, then = (
            variation.rates(variation.inputs(dynamics.inside(free.state), x))[involved, 1:]
            for x in (0.0, free.growth)
        )
        if not np.allclose(now, then, rtol=1e-9, atol=1e-50):
            raise UnavailableError(
                "transmission depends on the size that the growing population had in the past"
            )
    if (hidden := dynamics.flowing(~infected) & involved).any():
        # Such a flow is idle only because its source is empty. That is harmless unless infection fills it.
        sources = some(dynamics.joined[:, hidden] < 0, 1) & ~infected
        if (sources & reachable(dynamics.transfers, infected)).any():
            raise UnavailableError(
                f"{listing(dynamics.flow_names(hidden), 3)} makes infected "
                f"from {listing(dynamics.named(sources))}, "
                "which 'infected' does not list. If that is a relapse, list it"
            )
    changes = dynamics.joined[infected]
    for new in (infection.new, infection.new | infection.shedding):
        gains = np.where(new & (changes > 0), changes, 0.0)
        moves = changes - gains
        carrying = reachable((moves @ slopes != 0).T, some(gains @ slopes != 0, 0))
        carrying |= not carrying.any()
        carriers = np.zeros_like(infected)
        carriers[infected] = carrying
        invasion = Invasion(
            carriers, tuple(dynamics.symbols(carriers)), slopes[:, carrying], gains[carrying], moves[carrying]
        )
        # A reservoir that sustains itself cannot be a mere stage between two infections.
        if not infection.shedding.any() or spectral_abscissa(-invasion.transitions) < 0:
            break
    if (
        dynamics.variation.switching
        and len(invasion.names) > 1
        and switches_with_environment(dynamics, invasion, free.state)
    ):
        raise UnavailableError(
            "in a switching environment, infection that passes through several classes grows at a Lyapunov "
            "exponent, which the average rates do not give. Simulate the model, or analyse one "
            "environment at a time"
        )
    return invasion


def switches_with_environment(dynamics: Dynamics, invasion: Invasion, state: Array) -> bool:
    """Whether the environment matters to the first infected. For one carrier, average rates stay exact."""
    variation, involved = dynamics.variation, some(dynamics.stoichiometry[invasion.carriers], 0)
    if not variation.switching:
        return False
    slopes = np.array(
        [
            variation.rates(dynamics.inside(state), x)[involved, 1:][:, invasion.carriers]
            for x in variation.situations
        ]
    )
    return bool((np.ptp(slopes, axis=0) > 1e-12 * abs(slopes).max(initial=0.0)).any())


def delayed_growth_rate(dynamics: Dynamics, invasion: Invasion, free: DiseaseFree) -> float:
    """The real part of the rightmost characteristic root of the infected."""
    roots = DelayedSystem(dynamics, free.state, invasion.carriers, free.growth).roots()
    if not roots.size:
        raise UnavailableError("the infected vanish faster than any exponential")
    return float(roots[0].real) if abs(roots[0].real) > 1e-13 * abs(roots).max() else 0.0


def spectral_abscissa(matrix: Array) -> float:
    """The largest real part of an eigenvalue; exactly 0 where it is 0 but for rounding."""
    value = float(np.linalg.eigvals(matrix).real.max())
    return value if abs(value) > 1e-14 * abs(np.diag(matrix)).max() else 0.0


def malthusian_parameter(invasion: Invasion) -> float:
    """The exponential growth rate of the infected: the rightmost eigenvalue of F - V."""
    value = spectral_abscissa(invasion.transmissions - invasion.transitions)
    return value if abs(value) > 1e-14 * abs(np.diag(invasion.transitions)).max() else 0.0


def next_generation_matrix(invasion: Invasion, dilution: float = 0.0) -> Array:
    """K = F (V + dilution)^-1 over the carriers: expected new infections of each kind from one of each kind.

    With the population's growth rate as `dilution`, it describes fractions instead of numbers.
    """
    transmissions = invasion.transmissions
    transitions = invasion.transitions + dilution * np.eye(len(transmissions))
    noise = 1e-12 * abs(transitions).max()
    if transmissions.min() < -noise or (transitions - np.diag(np.diag(transitions))).max() > noise:
        raise UnavailableError(
            "one infected class takes from another that it is not the source of, so generations are not "
            "defined"
        )
    matrix = np.zeros_like(transmissions)
    if not transmissions.any() and spectral_abscissa(-invasion.transitions) > 0:
        raise UnavailableError("the infected multiply, though no flow is a new infection")
    if transmissions.any():
        reached = reachable(transitions != 0, np.asarray(some(transmissions, 1)))
        block = np.ix_(reached, reached)
        if spectral_abscissa(-transitions[block]) >= 0:
            raise UnavailableError(
                "it is infinite, because the population shrinks faster than the infected leave it"
                if dilution < 0
                else "it is infinite, because some infected stay infectious for ever"
            )
        matrix[block] = np.linalg.solve(transitions[block].T, transmissions[block].T).T
    return matrix


def reproduction_number(invasion: Invasion, dilution: float = 0.0) -> float:
    """The spectral radius of the next-generation matrix."""
    matrix = next_generation_matrix(invasion, dilution)
    born = some(matrix, 1)
    radius = float(abs(np.linalg.eigvals(matrix[np.ix_(born, born)])).max(initial=0.0))
    if not math.isfinite(radius):
        raise UnavailableError("it is too large to represent")
    return radius
