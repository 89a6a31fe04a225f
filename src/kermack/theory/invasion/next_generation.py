"""The infected near the disease-free state: x' = (F - V) x.

F holds the new infections and V everything else (van den Driessche and Watmough, 2002, "Reproduction numbers
and sub-threshold endemic equilibria for compartmental models of disease transmission").
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kermack.arrays import Array, Mask
from kermack.theory.equilibria.characteristic_roots import DelayedSystem
from kermack.theory.infection.new_infections import Roles
from kermack.theory.invasion.disease_free import DiseaseFree
from kermack.theory.numerics.graphs import Matrix, dense, reachable, some
from kermack.theory.numerics.spectra import identity_like, least_coupling, spectral_abscissa, spectral_radius
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError


@dataclass(frozen=True)
class Invasion:
    """The linear system of the `transmitting`: those infected who can lead to a new infection."""

    transmitting: Mask
    names: tuple[str, ...]
    #: The flows that count as new infections.
    new: Mask
    #: Over (flow, carrier): the rate of each flow for one more individual.
    slopes: Matrix
    #: Over (carrier, flow): the changes that count as new infections, and all the others.
    gains: Matrix
    moves: Matrix

    @cached_property
    def transmissions(self) -> Matrix:
        return self.gains @ self.slopes

    @cached_property
    def transitions(self) -> Matrix:
        return -(self.moves @ self.slopes)


def linearize_infected(dynamics: Dynamics, roles: Roles, state: Array, growth: float = 0.0) -> Invasion:
    """About a state without these infected, in a population that grows at this rate."""
    infected, involved = roles.infected, dynamics.network.touching(roles.infected)
    slopes = dynamics.slopes_from_inside(state, infected, infected, involved)
    if growth:
        larger = dynamics.slopes_from_inside(1024 * state, infected, infected, involved)
        if (abs(slopes - larger) - 1e-9 * abs(larger)).max() > 0:
            raise UnavailableError(
                f"the population {'grows' if growth > 0 else 'shrinks'} exponentially and transmission "
                "depends on its size, so thresholds change with time"
            )
    if growth and dynamics.growth is None and len(dynamics.delay_noise.lags):
        delay_noise = dynamics.delay_noise
        now, then = (
            delay_noise.rates(delay_noise.inputs(dynamics.inside(state), x))[involved, 1:]
            for x in (0.0, growth)
        )
        if not np.allclose(now, then, rtol=1e-9, atol=1e-50):
            raise UnavailableError(
                "transmission depends on the size that the growing population had in the past"
            )
    changes = dynamics.network.changes[infected]
    # Growth that is negative at this state, as logistic growth is above its capacity, is a loss.
    gaining = some(slopes > 0, 1) | ~some(slopes < 0, 1) | (dynamics.seasons.parts != {})
    named = dynamics.network.reading.named
    for new in (roles.new & gaining, (roles.new | roles.shedding) & gaining) if named is None else (named,):
        gains = (changes + abs(changes)) / 2 * new
        gains = gains.tocsr() if dynamics.network.large else gains
        moves = changes - gains
        carrying = reachable((moves @ slopes != 0).T, some(gains @ slopes, 0))
        carrying |= not carrying.any()
        transmitting = np.zeros_like(infected)
        transmitting[infected] = carrying
        names = tuple(dynamics.symbols(transmitting))
        invasion = Invasion(transmitting, names, new, slopes[:, carrying], gains[carrying], moves[carrying])
        # A reservoir that sustains itself cannot be a mere stage between two infections.
        if not roles.shedding.any() or spectral_abscissa(-invasion.transitions) < 0:
            break
    if len(invasion.names) > 1 and switches_with_environment(dynamics, invasion, state):
        raise UnavailableError(
            "in a switching environment, infection that passes through several classes grows at a Lyapunov "
            "exponent, which the average rates do not give. Simulate the model, or analyse one "
            "environment at a time"
        )
    return invasion


def switches_with_environment(dynamics: Dynamics, invasion: Invasion, state: Array) -> bool:
    """Whether the environment matters to the first infected. For one carrier, average rates stay exact."""
    delay_noise, involved = dynamics.delay_noise, dynamics.network.touching(invasion.transmitting)
    if not delay_noise.switching:
        return False
    slopes = np.array(
        [
            delay_noise.rates(dynamics.inside(state), x)[involved, 1:][:, invasion.transmitting]
            for x in delay_noise.situations
        ]
    )
    return bool((np.ptp(slopes, axis=0) > 1e-12 * abs(slopes).max(initial=0.0)).any())


def delayed_growth_rate(dynamics: Dynamics, invasion: Invasion, free: DiseaseFree) -> float:
    """The real part of the rightmost characteristic root of the infected."""
    roots = DelayedSystem(dynamics, free.state, invasion.transmitting, free.growth).roots()
    if not roots.size:
        raise UnavailableError("the infected vanish faster than any exponential")
    return float(roots[0].real) if abs(roots[0].real) > 1e-13 * abs(roots).max() else 0.0


def malthusian_parameter(invasion: Invasion) -> float:
    """The exponential growth rate of the infected: the rightmost eigenvalue of F - V."""
    value = spectral_abscissa(invasion.transmissions - invasion.transitions)
    return value if abs(value) > 1e-14 * abs(invasion.transitions.diagonal()).max() else 0.0


def _generations(invasion: Invasion, dilution: float) -> tuple[Mask, Matrix, Matrix]:
    """The transmitting classes that new infections reach, with their F and their V + dilution."""
    transmissions = invasion.transmissions
    transitions = invasion.transitions + dilution * identity_like(transmissions)
    noise = 1e-12 * abs(transitions).max()
    if min(transmissions.min(), least_coupling(-transitions)) < -noise:
        raise UnavailableError(
            "one infected class takes from another that it is not the source of, so generations are not "
            "defined"
        )
    reached = reachable(transitions != 0, some(transmissions, 1))
    if not reached.any() and spectral_abscissa(-invasion.transitions) > 0:
        raise UnavailableError("the infected multiply, though no flow is a new infection")
    transmissions, transitions = (x[reached][:, reached] for x in (transmissions, transitions))
    if reached.any() and spectral_abscissa(-transitions) >= 0:
        raise UnavailableError(
            "it is infinite, because the population shrinks faster than the infected leave it"
            if dilution < 0
            else "it is infinite, because some infected stay infectious for ever, or multiply by flows that "
            "are not new infections"
        )
    return reached, transmissions, transitions


def next_generation_matrix(invasion: Invasion, dilution: float = 0.0) -> Array:
    """K = F (V + dilution)^-1 over the transmitting classes: expected new infections of each kind from one of
    each kind.

    With the population's growth rate as `dilution`, it describes fractions instead of numbers.
    """
    reached, transmissions, transitions = _generations(invasion, dilution)
    matrix = np.zeros((len(reached), len(reached)))
    matrix[np.ix_(reached, reached)] = np.linalg.solve(dense(transitions).T, dense(transmissions).T).T
    return matrix


def reproduction_number(invasion: Invasion, dilution: float = 0.0) -> float:
    """The spectral radius of the next-generation matrix."""
    reached, transmissions, transitions = _generations(invasion, dilution)
    radius = spectral_radius(transmissions, transitions) if reached.any() else 0.0
    if not math.isfinite(radius):
        raise UnavailableError("it is too large to represent")
    return radius
