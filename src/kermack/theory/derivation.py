"""The chain of reasoning goes on from invasion to the long run: equilibria, growth and the final size."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kermack.arrays import Array, Mask
from kermack.model.model import Model
from kermack.theory.algebra.limits import require_ordinary
from kermack.theory.equilibria.equations import MOST_COMPARTMENTS, BoundaryFace, EquilibriumEquations
from kermack.theory.equilibria.growing_population import at_own_growth
from kermack.theory.equilibria.search import Found, find_equilibria, same_state
from kermack.theory.equilibria.stability import Equilibria, Equilibrium, describe
from kermack.theory.equilibria.steady_state import SteadyState, long_run
from kermack.theory.invasion import branching_process, final_size
from kermack.theory.invasion.disease_free import is_homogeneous
from kermack.theory.invasion.next_generation import Invasion, linearize_infected, reproduction_number
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.thresholds import Thresholds
from kermack.theory.unavailable import Reason, UnavailableError, cached_result, value_or_none

if TYPE_CHECKING:
    from kermack.theory.algebra.all_equilibria import AllEquilibria
    from kermack.theory.algebra.rational_system import RationalSystem

#: R0 and R2 count as 1 within this, the precision to which parameters are usually given.
BORDER = 1e-6
_TOO_MANY = "the start is too large for the branching approximation"
_IN_TRANSIT = "a delay holds back part of a conserved total, so the equilibria depend on the history"


class Derivation(Thresholds):
    """A stable endemic equilibrium that continues that of `near` is accepted without a search for others."""

    def __init__(self, model: Model, near: Derivation | None = None, *, averaged: bool = False) -> None:
        super().__init__(model, near, averaged=averaged)
        alike = near is not None and near.model.structure is model.structure
        self.near_endemic: Equilibrium | None = Derivation.endemic.known(near) if alike else None
        self.one_of_many = near is not None

    @cached_result
    def without_seasons(self) -> Derivation:
        """The same with each season at its mean, and no events."""
        return Derivation(self.model, self, averaged=True)

    # Growing and shrinking populations

    @cached_result
    def population(self) -> Mask:
        """The compartments whose total the fractions are taken of, where fractions are the natural scale."""
        dynamics, infection = self.dynamics, value_or_none(lambda: self.infection)
        free = value_or_none(lambda: self.free)
        people = dynamics.core if infection is None else dynamics.core & ~infection.reservoir
        people = people & (~dynamics.variables | dynamics.variables.all())
        if free is None:
            raise UnavailableError("there is no disease-free population whose growth could be compared")
        if not is_homogeneous(dynamics, np.ones_like(people)):
            if free.growth:
                raise UnavailableError(
                    "the rates do not scale with the population, so fractions have no dynamics of their own"
                )
        elif free.growth or (
            sum(x[people].any() for x in dynamics.populations) == 1
            and self._only_disease_changes_total(people)
        ):
            return people
        raise UnavailableError("without the disease the population is constant")

    def _only_disease_changes_total(self, people: Mask) -> bool:
        """Whether the disease persists in a population that it alone makes grow or shrink."""
        if (
            self.dynamics.delay_noise.switching
            or not (people @ self.dynamics.network.changes).any()
            or (value_or_none(lambda: self.growth_rate) or 0) <= 0
        ):
            return False
        counts = EquilibriumEquations(self.dynamics)
        if (counts.laws[:, people] > 0).all(axis=1).any():
            return False
        fractions = EquilibriumEquations(self.diluted[0], people, self.infection.infected)
        states = find_equilibria(fractions, self.infection, fractions.normalized(self.free.state)).states
        found = (value_or_none(functools.partial(self._described, fractions, state)) for state in states)
        return any(x and x.kind == "endemic" and x.stable for x in found)

    @cached_result
    def R1(self) -> float:
        _ = self.invasion, self.population
        if self.period is not None:
            return self.floquet.reproduction_number(self.free.growth)
        return reproduction_number(self.diluted[1], self.free.growth)

    @cached_result
    def diluted(self) -> tuple[Dynamics, Invasion]:
        """The model and its infected, with delays discounted by the growth of the disease-free population."""
        if not self.dynamics.delay_noise.delayed:
            return self.dynamics, self.invasion
        dynamics = Dynamics(self.model, self.free.growth)
        return dynamics, linearize_infected(dynamics, self.infection, self.free.state, self.free.growth)

    @cached_result
    def vital_rates(self) -> tuple[float, float]:
        """Births and deaths per person at the endemic fractions."""
        _ = self.invasion, self.population
        if self.fraction_growth <= 0:
            raise UnavailableError("the infected fraction tends to 0 (R1 is at most 1)")
        if self.endemic.stable is False:
            raise UnavailableError(
                "the endemic fractions are unstable, so the population does not grow at their rate"
            )
        equations, state = at_own_growth(self.equations, self.endemic.vector)
        return equations.births_and_deaths(state)

    @property
    def fraction_growth(self) -> float:
        """The growth rate of a small infected fraction."""
        excess = self.trend - self.free.growth
        return excess if abs(excess) > 1e-12 * abs(self.free.growth) else 0.0

    @cached_result
    def R2(self) -> float:
        births, deaths = self.vital_rates
        if deaths == 0:
            raise UnavailableError("it is infinite, because nobody dies")
        return births / deaths

    @cached_result
    def fractions_of(self) -> Mask | None:
        """The `population` if the long run is judged in fractions of it, and None if in counts."""
        if self.dynamics.delay_noise.switching:
            raise UnavailableError(
                "in a switching environment an epidemic has no equilibrium and no certain end"
            )
        self._require_constant()
        return value_or_none(lambda: self.population)

    @cached_result
    def population_growth_rate(self) -> float:
        if self.fractions_of is not None:
            if self.fraction_growth <= 0:
                return self.free.growth
            if not self.persists:
                end = self.equations.normalized(self.steady_state.state)
                return float(np.subtract(*self.equations.births_and_deaths(end)))
            births, deaths = self.vital_rates
            return births - deaths
        free = value_or_none(lambda: self.free)
        if free is not None and free.growth:
            _ = self.population
        if free is not None and self.trend <= 0:
            state = free.state
        elif self.wiped_out:
            raise UnavailableError("the population dies out")
        else:
            state = self.endemic.vector if self.persists else self.steady_state.state
        if not state.any():
            raise UnavailableError("the population dies out")
        return 0.0

    # Equilibria

    @cached_result
    def equations(self) -> EquilibriumEquations:
        population = self.fractions_of
        delayed = population is not None and self.dynamics.delay_noise.delayed
        return EquilibriumEquations(
            self.diluted[0] if delayed else self.dynamics,
            population,
            value_or_none(lambda: self.infection.infected),
        )

    @cached_result
    def rational(self) -> RationalSystem:
        require_ordinary(self.dynamics, self.prove)
        from kermack.theory.algebra.rational_system import RationalSystem

        infected = value_or_none(lambda: self.infection.infected)
        return RationalSystem(self.dynamics, self.fractions_of, infected, self.prove)

    @cached_result
    def all_equilibria(self) -> AllEquilibria:
        system = self.rational
        from kermack.theory.algebra.all_equilibria import AllEquilibria

        return AllEquilibria(system)

    def _described(self, equations: EquilibriumEquations, state: Array) -> Equilibrium:
        return describe(*at_own_growth(equations, state), equations.infected)

    @cached_result
    def in_transit(self) -> bool:
        """Whether a delay holds back part of a conserved total, so that equilibria depend on the history."""
        equations = self.equations
        return equations.population is None and not self.dynamics.keeps(equations.laws)

    def require_continuable(self) -> None:
        if self.in_transit:
            raise UnavailableError(
                f"{_IN_TRANSIT}. Write the wait as a compartment, with 'after fixed(...)'."
            )
        if self.equations.dynamics.growth is not None:
            raise UnavailableError(
                "equilibria with delays cannot be followed in a growing population. For the value at "
                "which one loses stability, use critical with the quantity 'rightmost_eigenvalue'."
            )

    @cached_result
    def steady_state(self) -> SteadyState:
        """Where the run from the starting state ends."""
        infection = value_or_none(lambda: self.infection)
        if infection is None:
            return long_run(self.dynamics, self.seeded, self.fractions_of)
        # Over many places, the healthy go on mixing for ages after the last case.
        watched = infection.infected & self.dynamics.core if self.is_large and self.exhaustible else None
        return long_run(self.dynamics, self.seeded, self.fractions_of, infection.new, watched=watched)

    @property
    def is_large(self) -> bool:
        return bool(self.dynamics.core.sum() > MOST_COMPARTMENTS)

    @cached_result
    def exhaustible(self) -> bool:
        """Whether each infection uses up one of a stock that nothing refills, so that it must end."""
        network, infection = self.dynamics.network, self.infection
        stock = infection.susceptible
        used = stock @ network.changes
        return bool((used <= 0).all() and (used[infection.new & network.active] < 0).all()) and (
            value_or_none(lambda: self.R0) is not None and not infection.shedding.any()
        )

    def remains(self, steady_state: SteadyState) -> bool:
        """Whether anybody is infected at the end of a run."""
        return bool(steady_state.state[self.infection.infected & self.dynamics.core].any())

    @cached_result
    def free_equilibrium(self) -> Equilibrium:
        if self.free.growth:
            _ = self.population
        return describe(
            self.equations, self.equations.normalized(self.free.state), self.infection.infected, settled=True
        )

    @cached_result
    def equilibria(self) -> Equilibria:
        equations, infection = self.equations, value_or_none(lambda: self.infection)
        infected = None if infection is None else infection.infected
        free = value_or_none(lambda: self.free_equilibrium)
        found, origin = ([], None) if free is None else ([free], free.vector)
        # The steady form has the same equilibria as one with delays, and is far quicker to run.
        quick = self.dynamics.delay_noise.delayed and not self.in_transit
        steady_state = value_or_none(
            lambda: (
                long_run(self.dynamics, self.seeded, equations.population, form="steady")
                if quick
                else self.steady_state
            )
        )
        end = None if steady_state is None else equations.normalized(steady_state.state)
        search = (
            Found([], f"{_IN_TRANSIT}; only the end of the run from the start was examined")
            if self.in_transit
            else find_equilibria(equations, infection, origin, end)
        )
        others = [
            self._described(equations, state) for state in search.states if equations.keeps_fractions(state)
        ]
        found += [x for x in others if x.kind == "endemic" or not (found and found[0].family)]
        # A run may end on a family of equilibria, which Newton's method passes over.
        if (
            steady_state
            and end is not None
            and steady_state.at_rest
            and not (quick and equations.population is not None)
        ):
            known = any(same_state(end, x.vector, equations, 1e-4) for x in found)
            last = None if known else describe(equations, end, infected, settled=True)
            if last and last.kind == "endemic" and not self.wiped_out:
                found.append(last)
        result = Equilibria(tuple(found), search.caveat)
        if self.exact:
            try:
                result = self.all_equilibria.corrected(result, equations)
            except UnavailableError as error:
                result = replace(result, reason=str(error))
        return result.ordered(equations, free)

    @cached_result
    def endemic(self) -> Equilibrium:
        """The endemic equilibrium that governs the long run from the starting state."""
        near = self.near_endemic
        if near is not None and near.scale == self.equations.scale and not self.in_transit:
            guess = near.vector
            state = BoundaryFace(self.equations, self.equations.core & (guess != 0)).solve(guess)
            if state is not None and (continued := self._described(self.equations, state)).stable:
                return continued
        endemic = [x for x in self.equilibria.found if x.kind == "endemic"]
        candidates = [x for x in endemic if x.stable] or endemic
        if not candidates:
            raise UnavailableError("no endemic equilibrium was found")
        if len(candidates) == 1 or not candidates[0].stable:
            return max(candidates, key=lambda x: np.count_nonzero(x.vector))
        end = self.equations.normalized(self.steady_state.state)
        for candidate in candidates:
            if same_state(candidate.vector, end, self.equations):
                return candidate
        raise UnavailableError(
            "there are several stable endemic equilibria, and the starting state leads to none"
        )

    @cached_result
    def persists(self) -> bool:
        """Whether infection that has taken off stays for good."""
        if self.is_large:
            return not self.exhaustible and self.remains(self.steady_state)
        endemic = value_or_none(lambda: self.endemic)
        if endemic is not None or any(x.kind == "endemic" for x in self.equilibria.found):
            return True
        try:
            return self.remains(self.steady_state)
        except UnavailableError as error:
            growing = value_or_none(lambda: self.free.growth > 0)
            why = " in this growing population" if growing else f", and {error}"
            raise UnavailableError(f"no endemic equilibrium was found{why}") from None

    @cached_result
    def wiped_out(self) -> list[str]:
        """A population that the disease takes with it from the start, unless that merely ends an outbreak."""
        dynamics, free = self.dynamics, value_or_none(lambda: self.free)
        if free is None or self.fractions_of is not None or self.exhaustible:
            return []
        network, renewed = dynamics.network, dynamics.rates(free.state) > 0
        recruited = network.filled(np.zeros_like(dynamics.core))[0]
        # Where the susceptible are implicit, as in N - I, the hosts are whoever is there without the disease.
        at_risk = self.infection.susceptible if self.infection.susceptible.any() else free.state != 0
        hosts = (x & dynamics.core for x in dynamics.populations if at_risk[x].any())
        mortal = [x for x in hosts if not recruited[x].any() and (x @ network.changes < 0).any()]
        steady_state = value_or_none(lambda: self.steady_state) if mortal else None
        for x in mortal:
            # Under standard incidence, hosts who are all but gone go on infecting their vectors.
            if (
                steady_state
                and not steady_state.state[x].any()
                and (network.entering(x)[renewed].any() or self.remains(steady_state))
            ):
                return dynamics.named(x)
        return []

    @cached_result
    def minor_outbreak_probability(self) -> float:
        """Unavailable where the starting cases are too many for the branching process to describe."""
        self._require_declared_start()
        chance, dynamics = self.branching_probability, self.dynamics
        if not dynamics.start[self.infection.infected].any() or self.period is not None:
            return chance
        crowded, change = self.crowded
        if change > 0.01:
            other = value_or_none(lambda: branching_process.extinction_probabilities(dynamics, crowded))
            there = chance if other is None else float(np.prod(other ** dynamics.start[crowded.transmitting]))
            takes_off = (
                chance == 1
                and (steady_state := value_or_none(lambda: self.steady_state)) is not None
                and self.remains(steady_state)
            )
            if takes_off and (self.fractions_of is None or self.fraction_growth < 0):
                raise UnavailableError(
                    f"{_TOO_MANY}: a few cases would die out, but from this start the disease stays",
                    Reason.START_TOO_LARGE,
                )
            if abs(there - chance) > 0.05:
                raise UnavailableError(
                    f"{_TOO_MANY}: it gives {chance:.3g} with the rates of a few cases, and {there:.3g} "
                    "with those at the starting numbers. Simulate the model with method 'ssa'",
                    Reason.START_TOO_LARGE,
                )
        return chance

    @cached_result
    def final(self) -> final_size.FinalSize:
        self._require_declared_start()
        _ = self.invasion
        if self.fractions_of is not None:
            raise UnavailableError("the population is not of a fixed size")
        if self.trend > 0 and self.persists:
            raise UnavailableError("the disease stays, so the epidemic has no end")
        people = final_size.people_at_risk(self.dynamics, self.infection, self.invasion)
        final_size.require_closed(self.dynamics, self.infection, people)
        if self.remains(self.steady_state):
            raise UnavailableError("from this start the disease stays, so the epidemic has no end")
        return final_size.final_size(
            self.dynamics, self.infection, people, self.free.start, self.steady_state
        )

    @property
    def final_size(self) -> float:
        return self.final.share
