"""The chain of reasoning goes on from invasion to the long run: equilibria, growth and the final size."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from kermack.model.model import Model
from kermack.model.operations import Array
from kermack.theory import immunity
from kermack.theory.balance import Balance, Face
from kermack.theory.disease_free import (
    is_homogeneous,
)
from kermack.theory.dynamics import Dynamics
from kermack.theory.graphs import Mask
from kermack.theory.growing import at_own_growth
from kermack.theory.invasion import (
    Invasion,
    linearize_infected,
    reproduction_number,
)
from kermack.theory.search import Found, find_equilibria, same_state
from kermack.theory.stability import Equilibrium, describe
from kermack.theory.thresholds import Thresholds
from kermack.theory.trajectories import Fate, settle
from kermack.theory.unavailable import UnavailableError, attempt, remembered

#: R0 and R2 count as 1 within this, the precision to which parameters are usually given.
BORDER = 1e-6
#: The search for equilibria solves dense systems hundreds of times.
LARGEST_SEARCH = 600
_IN_TRANSIT = "a delay holds back part of a conserved total, so the equilibria depend on the history"


@dataclass(frozen=True)
class Equilibria:
    found: tuple[Equilibrium, ...]
    caveat: str


class Derivation(Thresholds):
    """A stable endemic equilibrium that continues that of `near` is accepted without a search for others."""

    def __init__(self, model: Model, near: Derivation | None = None) -> None:
        super().__init__(model, near)
        alike = near is not None and near.model.structure is model.structure
        self.near_endemic: Equilibrium | None = vars(near).get("endemic") if alike else None

    @remembered
    def without_seasons(self) -> Derivation:
        """The same with each season at its mean, and no events."""
        average = Derivation(self.model, self)
        vars(average)["period"] = None
        return average

    # Growing and shrinking populations

    @remembered
    def population(self) -> Mask:
        """The compartments whose total the fractions are taken of, where fractions are the natural scale."""
        dynamics, infection = self.dynamics, attempt(lambda: self.infection)
        free = attempt(lambda: self.free)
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
            self.dynamics.variation.switching
            or not (people @ self.dynamics.network.changes).any()
            or (attempt(lambda: self.growth_rate) or 0) <= 0
        ):
            return False
        counts = Balance(self.dynamics)
        if (counts.laws[:, people] > 0).all(axis=1).any():
            return False
        fractions = Balance(self.diluted[0], people, self.infection.infected)
        states = find_equilibria(fractions, self.infection, fractions.normalized(self.free.state)).states
        found = (attempt(functools.partial(self._described, fractions, state)) for state in states)
        return any(x and x.kind == "endemic" and x.stable for x in found)

    @remembered
    def R1(self) -> float:
        _ = self.invasion, self.population
        if self.period is not None:
            return self.floquet.reproduction_number(self.free.growth)
        return reproduction_number(self.diluted[1], self.free.growth)

    @remembered
    def diluted(self) -> tuple[Dynamics, Invasion]:
        """The model and its infected, with delays discounted by the growth of the disease-free population."""
        if not self.dynamics.variation.delayed:
            return self.dynamics, self.invasion
        dynamics = Dynamics(self.model, self.free.growth)
        return dynamics, linearize_infected(dynamics, self.infection, self.free.state, self.free.growth)

    @remembered
    def vital_rates(self) -> tuple[float, float]:
        """Births and deaths per person at the endemic fractions."""
        _ = self.invasion, self.population
        if self.fraction_growth <= 0:
            raise UnavailableError("the infected fraction tends to 0 (R1 is at most 1)")
        if self.endemic.stable is False:
            raise UnavailableError(
                "the endemic fractions are unstable, so the population does not grow at their rate"
            )
        balance, state = at_own_growth(self.balance, self.endemic.vector)
        return balance.births_and_deaths(state)

    @property
    def fraction_growth(self) -> float:
        """The growth rate of a small infected fraction."""
        excess = self.trend - self.free.growth
        return excess if abs(excess) > 1e-12 * abs(self.free.growth) else 0.0

    @remembered
    def R2(self) -> float:
        births, deaths = self.vital_rates
        if deaths == 0:
            raise UnavailableError("it is infinite, because nobody dies")
        return births / deaths

    @remembered
    def population_growth_rate(self) -> float:
        if self.balance.population is not None:
            if self.fraction_growth <= 0 or not self.persists:
                return (
                    self.free.growth
                    if self.fraction_growth <= 0
                    else float(
                        np.subtract(*self.balance.births_and_deaths(self.balance.normalized(self.fate.state)))
                    )
                )
            births, deaths = self.vital_rates
            return births - deaths
        free = attempt(lambda: self.free)
        if free is not None and free.growth:
            _ = self.population
        state = (
            self.free.state
            if free is not None and self.trend <= 0
            else self.endemic.vector
            if self.persists
            else self.fate.state
        )
        if not state.any():
            raise UnavailableError("the population dies out")
        return 0.0

    # Equilibria

    @remembered
    def balance(self) -> Balance:
        if self.dynamics.variation.switching:
            raise UnavailableError(
                "in a switching environment an epidemic has no equilibrium and no certain end"
            )
        self._require_constant()
        population = attempt(lambda: self.population)
        delayed = population is not None and self.dynamics.variation.delayed
        return Balance(
            self.diluted[0] if delayed else self.dynamics,
            population,
            attempt(lambda: self.infection.infected),
        )

    def _described(self, balance: Balance, state: Array) -> Equilibrium:
        return describe(*at_own_growth(balance, state), balance.infected)

    @remembered
    def in_transit(self) -> bool:
        """Whether a delay holds back part of a conserved total, so that equilibria depend on the history."""
        balance = self.balance
        return balance.population is None and not self.dynamics.keeps(balance.laws)

    def require_continuable(self) -> None:
        if self.in_transit:
            raise UnavailableError(
                f"{_IN_TRANSIT}. Write the wait as a compartment, with 'after fixed(...)'."
            )
        if self.balance.dynamics.growth is not None:
            raise UnavailableError(
                "equilibria with delays cannot be followed in a growing population. For the value at "
                "which one "
                "loses stability, use critical with the quantity 'rightmost_eigenvalue'."
            )

    @remembered
    def seeded(self) -> Array:
        """The starting state, with a trace of infection if it has none."""
        dynamics, infection = self.dynamics, attempt(lambda: self.infection)
        if infection is None or dynamics.start[infection.infected].any():
            return dynamics.start
        return np.where(infection.infected, 1e-12 * dynamics.scales, dynamics.start)

    @remembered
    def fate(self) -> Fate:
        """Where the run from the starting state ends."""
        infection = attempt(lambda: self.infection)
        return settle(
            self.dynamics, self.seeded, self.balance.population, None if infection is None else infection.new
        )

    @remembered
    def free_equilibrium(self) -> Equilibrium:
        if self.free.growth:
            _ = self.population
        return describe(
            self.balance, self.balance.normalized(self.free.state), self.infection.infected, settled=True
        )

    @remembered
    def equilibria(self) -> Equilibria:
        balance, infection = self.balance, attempt(lambda: self.infection)
        if balance.core.sum() > LARGEST_SEARCH:
            raise UnavailableError(f"the search for equilibria is limited to {LARGEST_SEARCH} compartments")
        infected = None if infection is None else infection.infected
        free = attempt(lambda: self.free_equilibrium)
        found, origin = ([], None) if free is None else ([free], free.vector)
        search = (
            Found([], f"{_IN_TRANSIT}; only the end of the run from the start was examined")
            if self.in_transit
            else find_equilibria(balance, infection, origin)
        )
        others = [self._described(balance, state) for state in search.states]
        found += [x for x in others if x.kind == "endemic" or not (found and found[0].family)]
        caveat = search.caveat
        # With nothing stable in sight, a run may end on a family of equilibria, which Newton's method
        # passes over.
        if (
            caveat
            and not any(x.stable is not False or x.kind == "endemic" for x in found)
            and (fate := attempt(lambda: self.fate))
        ):
            end = describe(balance, balance.normalized(fate.state), infected, settled=True)
            if end.kind == "endemic" and not any(same_state(end.vector, x.vector, balance) for x in found):
                found.append(end)
        rest = found[origin is not None :]
        rest.sort(
            key=lambda x: (
                x.kind == "endemic",
                (x.vector / balance.scales)[balance.core if infected is None else infected].sum(),
            )
        )
        return Equilibria((*found[: origin is not None], *rest), caveat)

    @remembered
    def endemic(self) -> Equilibrium:
        """The endemic equilibrium that governs the long run from the starting state."""
        near = self.near_endemic
        if near is not None and near.scale == self.balance.scale and not self.in_transit:
            guess = near.vector
            state = Face(self.balance, self.balance.core & (guess != 0)).solve(guess)
            if state is not None and (continued := self._described(self.balance, state)).stable:
                return continued
        endemic = [x for x in self.equilibria.found if x.kind == "endemic"]
        candidates = [x for x in endemic if x.stable] or endemic
        if not candidates:
            raise UnavailableError("no endemic equilibrium was found")
        if len(candidates) == 1:
            return candidates[0]
        if not candidates[0].stable:
            return max(candidates, key=lambda x: np.count_nonzero(x.vector))
        end = self.balance.normalized(self.fate.state)
        for candidate in candidates:
            if same_state(candidate.vector, end, self.balance):
                return candidate
        raise UnavailableError(
            "there are several stable endemic equilibria, and the starting state leads to none"
        )

    @remembered
    def persists(self) -> bool:
        """Whether infection that has taken off stays for good."""
        if attempt(lambda: self.endemic) is not None or any(
            x.kind == "endemic" for x in self.equilibria.found
        ):
            return True
        try:
            remaining = self.fate.state[self.infection.infected & self.dynamics.core].any()
        except UnavailableError as error:
            raise UnavailableError(f"no endemic equilibrium was found, and {error}") from None
        return bool(remaining)

    @property
    def wiped_out(self) -> bool:
        """Whether the disease takes with it a population that would renew itself."""
        dynamics = self.dynamics
        hosts = (x & dynamics.core for x in dynamics.populations if self.infection.susceptible[x].any())
        renewed = dynamics.rates(self.free.state) > 0
        return any(
            dynamics.network.entering(x)[renewed].any() and not self.fate.state[x].any() for x in hosts
        )

    @remembered
    def final(self) -> immunity.FinalSize:
        _ = self.invasion
        if self.balance.population is not None:
            raise UnavailableError("the population is not of a fixed size")
        if self.trend > 0 and self.persists:
            raise UnavailableError("the disease stays, so the epidemic has no end")
        immunity.require_closed(self.dynamics, self.infection)
        if self.fate.state[self.infection.infected & self.dynamics.core].any():
            raise UnavailableError("from this start the disease stays, so the epidemic has no end")
        return immunity.final_size(self.dynamics, self.infection, self.free.start, self.fate)

    @property
    def final_size(self) -> float:
        return self.final.share
