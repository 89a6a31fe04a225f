"""The chain of reasoning from flows to invasion. Each link is worked out when it is first needed."""

from __future__ import annotations

import math

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import listing
from kermack.model.expressions.expression import walk
from kermack.model.model import Model
from kermack.model.structure import Event
from kermack.theory.infection.infected_classes import Infection, find_infection
from kermack.theory.invasion import branching_process, final_size
from kermack.theory.invasion.cross_checks import confirm_growth, confirm_threshold
from kermack.theory.invasion.disease_free import (
    DiseaseFree,
    counted_as_susceptible,
    disease_free_state,
)
from kermack.theory.invasion.mean_square_stability import mean_square_growth_rate
from kermack.theory.invasion.next_generation import (
    Invasion,
    delayed_growth_rate,
    linearize_infected,
    malthusian_parameter,
    reproduction_number,
    switches_with_environment,
)
from kermack.theory.periodic.disease_free_orbit import Orbit
from kermack.theory.periodic.floquet import Floquet
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError, cached_result, value_or_none

#: Beyond this, the product of three values would overflow.
LARGEST_VALUE = 1e100


class Thresholds:
    """Every property either gives its result or raises `UnavailableError`.

    `near` is the same for slightly different values, whose infected classes are reused. If `averaged`, each
    season is at its mean and no event recurs.
    """

    #: Whether the budgets of exact algebra and of proofs are lifted.
    prove = False
    #: Whether exact algebra checks the search for equilibria. Sweeps and maps do without.
    exact = False

    def __init__(self, model: Model, near: Thresholds | None = None, *, averaged: bool = False) -> None:
        self.model, self._averaged = model, averaged
        near = near if near is not None and near.model.structure is model.structure else None
        self._near_dynamics: Dynamics | None = Thresholds.dynamics.known(near)
        self._near_infection: Infection | None = Thresholds.infection.known(near)
        self._near_floquet: Floquet | None = Thresholds.floquet.known(near)

    @cached_result
    def dynamics(self) -> Dynamics:
        values, structure = self.model.values.values(), self.model.structure
        numbers = structure.derived("numbers", lambda: [x.value for x in walk(structure.dynamic) if x.value])
        if (largest := max(map(abs, (*values, *numbers)), default=0.0)) > LARGEST_VALUE:
            raise UnavailableError(f"the model holds {largest:g}, and theory takes at most {LARGEST_VALUE:g}")
        dynamics = Dynamics(self.model)
        if (
            broken := dynamics.active & ~np.isfinite([dynamics.rates(x) for x in dynamics.probes]).any(axis=0)
        ).any():
            raise UnavailableError(
                f"the rate of {listing(dynamics.flow_names(broken), 3)} is not finite at these values"
            )
        return dynamics

    @cached_result
    def infection(self) -> Infection:
        near, own = self._near_dynamics, self.dynamics
        if near and self._near_infection and near.network is own.network and (near.start == own.start).all():
            return self._near_infection
        return find_infection(self.dynamics)

    @cached_result
    def seeded(self) -> Array:
        """The starting state, with a trace of infection if it has none."""
        dynamics, infection = self.dynamics, value_or_none(lambda: self.infection)
        if infection is None or dynamics.start[infection.infected].any():
            return dynamics.start
        return np.where(infection.infected, 1e-12 * dynamics.scales, dynamics.start)

    @cached_result
    def free(self) -> DiseaseFree:
        return disease_free_state(self.dynamics, self.infection)

    @cached_result
    def invasion(self) -> Invasion:
        return linearize_infected(self.dynamics, self.infection, self.free.state, self.free.growth)

    @property
    def new(self) -> Mask:
        """The flows that count as new infections in F."""
        inferred, named = self.infection.new, self.dynamics.network.reading.named
        invasion = value_or_none(lambda: self.invasion)
        return inferred | (False if invasion is None else invasion.new) if named is None else named

    @cached_result
    def pulses(self) -> list[Event]:
        """The recurring events that periodic theory takes in: those that leave the infected alone."""
        pulses = self.dynamics.seasons.pulses
        infection = value_or_none(lambda: self.infection) if pulses else None
        infected = [] if infection is None else self.dynamics.symbols(infection.infected)
        return [event for event in pulses if event.assignments.keys().isdisjoint(infected)]

    @cached_result
    def period(self) -> float | None:
        """Of the rates and the recurring events together; None if nothing recurs."""
        return None if self._averaged else self.dynamics.seasons.period(self.pulses)

    @property
    def held_at_start(self) -> bool:
        """Whether something changes with time without recurring, which theory takes as it is at the start."""
        return self.dynamics.seasons.changing or len(self.pulses) < len(self.dynamics.seasons.pulses)

    def _require_constant(self) -> None:
        if self.period is not None:
            raise UnavailableError("it is not defined for rates or events that recur with a period")

    def _require_declared_start(self) -> None:
        if self.model.structure.at_equilibrium:
            raise UnavailableError("the model starts at equilibrium, and not with an introduction")

    @cached_result
    def floquet(self) -> Floquet:
        dynamics, invasion = self.dynamics, self.invasion
        if dynamics.delay_noise.delayed or dynamics.delay_noise.switching:
            raise UnavailableError(
                "there is no periodic theory with delays, fixed stays or switching. Erlang stays have one"
            )
        orbit = Orbit(dynamics, self.free, self.pulses, self.period or 0.0)
        return Floquet(dynamics, self.infection, invasion, orbit, self._near_floquet)

    @cached_result
    def unconfirmed_R0(self) -> float:
        """For differences beside an R0 that is confirmed."""
        return reproduction_number(self.invasion) if self.period is None else self.floquet.R0

    @cached_result
    def R0(self) -> float:
        reproduction = self.unconfirmed_R0
        confirm_threshold(reproduction, self._steady_growth if self.period is None else self.growth_rate)
        return reproduction

    @cached_result
    def _steady_growth(self) -> float:
        """The growth rate in the steady form. With delays only its sign is that of the model."""
        growth = malthusian_parameter(self.invasion)
        confirm_growth(self.dynamics, self.infection, self.free, growth)
        return growth

    @cached_result
    def R_at_start(self) -> float:
        """The reproduction number in the starting population, before it has settled."""
        self._require_constant()
        self._require_declared_start()
        start = counted_as_susceptible(self.dynamics, self.infection)
        return reproduction_number(linearize_infected(self.dynamics, self.infection, start))

    @cached_result
    def growth_rate(self) -> float:
        if self.period is not None:
            return self.floquet.growth_rate
        if self.dynamics.delay_noise.delayed:
            return delayed_growth_rate(self.dynamics, self.invasion, self.free)
        return self._steady_growth

    @property
    def trend(self) -> float:
        """The growth rate, or -inf where the infected vanish in a finite time."""
        return (
            -math.inf
            if value_or_none(lambda: self.R0) == 0 and value_or_none(lambda: self.growth_rate) is None
            else self.growth_rate
        )

    @cached_result
    def doubling_time(self) -> float:
        if self.growth_rate <= 0:
            raise UnavailableError("the number of infected does not grow")
        return math.log(2) / self.growth_rate

    @cached_result
    def extinction(self) -> Array:
        if self.period is not None and self.growth_rate <= 0:
            return np.ones(len(self.invasion.names))
        self._require_constant()
        extinction = branching_process.extinction_probabilities(self.dynamics, self.invasion)
        if extinction.min() < 1:
            if switches_with_environment(self.dynamics, self.invasion, self.free.state):
                raise UnavailableError(
                    "in a switching environment the lines of the infected are not independent"
                )
            delay_noise = self.dynamics.delay_noise
            noises = delay_noise.noises(delay_noise.inputs(self.free.state))
            if self.model.structure.gamma_noises or any(x[:, 1:].any() for x in noises):
                raise UnavailableError("under declared noise the lines of the infected are not independent")
        return extinction

    @cached_result
    def branching_probability(self) -> float:
        if self.extinction.min() == 1:
            return 1.0
        return branching_process.minor_outbreak_probability(self.dynamics, self.invasion, self.extinction)

    @cached_result
    def crowded(self) -> tuple[Invasion, float]:
        """The infected with their rates at the starting numbers, and the largest relative change in one."""
        start, infection = self.dynamics.start, self.infection
        healthy = np.maximum(self.free.state - infection.origins @ start, 0.0)
        state = np.where(infection.infected, start, np.where(infection.susceptible, healthy, self.free.state))
        return branching_process.at_starting_numbers(self.dynamics, self.invasion, state)

    @cached_result
    def mean_square_growth_rate(self) -> float:
        if not self.model.structure.noises:
            raise UnavailableError("the model declares no noise")
        if self.model.structure.gamma_noises:
            raise UnavailableError("it is not derived for gamma noise. Simulate with method 'binomial'")
        self._require_constant()
        return mean_square_growth_rate(self.dynamics, self.invasion, self.free, self.growth_rate)

    @cached_result
    def herd_immunity_threshold(self) -> float:
        return final_size.herd_immunity_threshold(self.dynamics, self.infection, self.invasion, self.R0)
