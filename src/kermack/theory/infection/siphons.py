"""The infected, from the structure of the vector field.

A siphon is a set of states that stays empty once it is empty (Angeli, De Leenheer and Sontag, 2007, "A Petri
net approach to the study of persistence in chemical reaction networks"). An infection is the smallest siphon
around a contagion: a gain that one of its members drives, and that returns to that member.

Predators, immune cells and whole populations are siphons too. They differ in what the gain draws on, so each
siphon is graded by that, and those of the best grade are the infections.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from kermack.arrays import Mask
from kermack.theory.infection.reaction_network import Network, closure
from kermack.theory.numerics.graphs import component_numbers


class Grade(IntEnum):
    #: What a class outside the siphon loses, the siphon gains: the individuals themselves are converted.
    CONVERSION = 0
    #: It gains a share of that loss, or only in proportion to it.
    SHARE = 1
    PROPORTION = 2
    #: The gain needs a class outside the siphon, but does not deplete it.
    CONTACT = 3
    #: The gain slows as the siphon fills, so the susceptible may be implicit, as in beta * I * (1 - I).
    SATURATION = 4


@dataclass(frozen=True)
class Contagion:
    grade: Grade
    flow: int
    driver: int
    target: int
    #: What it draws on.
    fuel: frozenset[int]


@dataclass(frozen=True)
class Siphon:
    states: frozenset[int]
    contagion: Contagion
    #: Whether it would be a siphon but for infection from outside.
    imported: bool

    @property
    def rank(self) -> tuple[int, bool]:
        return self.contagion.grade, self.imported


class Siphons:
    def __init__(self, network: Network, flows: Mask) -> None:
        """Only the chosen `flows` count."""
        self._network, self._flows = network, np.flatnonzero(flows).tolist()
        self._rules = network.rules(flows)
        self._feeds: dict[int, list[frozenset[int]]] = defaultdict(list)
        for needed, state in self._rules:
            self._feeds[state].append(needed)
        edges = ((x, state) for needed, state in self._rules for x in needed)
        self._component = component_numbers(network.graph(edges)).tolist()
        gains = (
            (x, y)
            for j in self._flows
            for needed in network.needs[j]
            for x in needed
            for y in network.targets(j)
        )
        self._cycle = component_numbers(network.graph(gains)).tolist()
        self._always = closure(self._rules, ())
        self._gains = {(x, y) for j in self._flows for x in network.needs[j] for y in network.targets(j)}
        self.contagions = sorted(self._contagions(), key=lambda x: (x.grade, x.driver, x.target))
        converting = [x for x in self.contagions if x.grade < Grade.CONTACT]
        self.fuel = {state for x in converting for state in x.fuel}
        self._never_converted = self.fuel - {x.target for x in converting}

    def _contagions(self) -> Iterator[Contagion]:
        network = self._network
        for j in self._flows:
            pools = network.sources[j], network.partial[j], network.alike[j]
            for target, needed in ((x, y) for x in network.targets(j) for y in network.needs[j]):
                grade = next((k for k, x in enumerate(pools) if (x & needed) - {target}), None)
                if (grade is None and pools[0]) or self._only_modifies(needed, target):
                    continue
                used = frozenset() if grade is None else (needed & pools[grade]) - {target}
                # A spore that is used up by infecting is the driver, though nobody loses its host.
                for driver in used & self._shed if needed - used else ():
                    yield Contagion(Grade.CONTACT, j, driver, target, needed - used)
                # Where both are used up, as a cell and a virion are, either may be the driver.
                for driver in (needed - used) or (needed if len(needed) > 1 else ()):
                    if grade is not None:
                        yield Contagion(Grade(grade), j, driver, target, used - {driver})
                    elif len(needed) > 1:
                        yield Contagion(Grade.CONTACT, j, driver, target, needed - {driver})
                    elif j in network.reading.pairing.limited:
                        yield Contagion(Grade.SATURATION, j, driver, target, frozenset())

    def _only_modifies(self, needed: frozenset[int], target: int) -> bool:
        """Whether a term only strengthens a contagion that runs without it, as S * I * R does S * I."""
        fewer = (x for size in range(2, min(len(needed), 4)) for x in itertools.combinations(needed, size))
        return any((frozenset(x), target) in self._gains for x in fewer)

    def _smallest(
        self, seeds: Iterable[int], allowed: Callable[[int], bool]
    ) -> tuple[set[int], list[frozenset[int]]]:
        """The seeds, and a state from each set that could fill a member. Also the sets with none allowed.

        Sets that leave no choice come first, and they nearly always settle the others.
        """
        found, choices, unmet = set(seeds), list[frozenset[int]](), []
        pending = [needed for state in found for needed in self._feeds[state]]
        while pending or choices:
            forced = bool(pending)
            needed = (pending or choices).pop()
            options = [x for x in needed if allowed(x)] if found.isdisjoint(needed) else None
            if options == []:
                unmet.append(needed)
            elif options and forced and len(needed) > 1:
                choices.append(needed)
            elif options:
                chosen = min(options, key=lambda x: (x in self._always, x in self.fuel, x))
                found.add(chosen)
                pending += self._feeds[chosen]
        return found, unmet

    def _around(self, contagion: Contagion, barred: Collection[int] = ()) -> Siphon | None:
        home, fuel = self._component[contagion.driver], contagion.fuel
        states, unmet = self._smallest(
            [contagion.driver], lambda x: self._component[x] == home and x not in fuel and x not in barred
        )
        imported = any(all(x in self._always or x in fuel or x in barred for x in needed) for needed in unmet)
        if imported and not barred and self._never_converted:
            return self._around(contagion, self._never_converted)
        if contagion.target not in states:
            return None
        if contagion.driver in self._network.sources[contagion.flow] and self._shedders.isdisjoint(states):
            return None  # it only changes form, like a bed that a patient takes
        return Siphon(frozenset(states), contagion, imported or not self._drained.isdisjoint(states))

    @cached_property
    def _shedders(self) -> set[int]:
        """States that give rise to others without being used up one for one."""
        network = self._network
        moved = {(j, target) for j, _, target in network.moves}
        gains = (
            (j, target) for j in self._flows for target in network.targets(j) if (j, target) not in moved
        )
        return {x for j, y in gains for needed in network.needs[j] if len(needed) == 1 for x in needed - {y}}

    @cached_property
    def _shed(self) -> set[int]:
        """States that are only ever released by others."""
        network, moved = self._network, {target for _, _, target in self._network.moves}
        gained = {x for j in self._flows for x in network.targets(j)}
        return gained - moved - self._breeders - self._always

    @cached_property
    def _drained(self) -> set[int]:
        """States that go on losing when empty, by the doing of a state that they do not feed."""
        network, component = self._network, self._component
        return {
            state
            for j in self._flows
            for state, change in network.effects[j].items()
            if change < 0 and any(all(component[x] != component[state] for x in y) for y in network.needs[j])
        }

    @cached_property
    def candidates(self) -> list[Siphon]:
        """Siphons around contagions, without those that a better one accounts for."""
        found: list[Siphon] = []
        closed: set[int] = set()
        seen: set[tuple[int, Grade]] = set()
        unexposed = set(self._never_converted)
        for x in self.contagions:
            if x.grade >= Grade.CONTACT and any(
                y.contagion.grade < Grade.CONTACT for y in found if not y.imported
            ):
                break
            # In a siphon that is known, only reinfection can show a smaller one.
            again = x.driver == x.target and (not x.fuel or not x.fuel <= unexposed)
            within = not again and {(x.driver, x.grade), (x.target, x.grade)} <= seen
            returns = self._cycle[x.driver] == self._cycle[x.target]
            if returns and not within and x.driver not in closed and (siphon := self._around(x)):
                hosts = any(
                    not y.imported and y.contagion.grade < x.grade and y.contagion.fuel & siphon.states
                    for y in found
                )
                found.append(siphon if hosts else self._regraded(siphon))
                seen |= {(state, x.grade) for state in siphon.states}
                unexposed -= siphon.states
                closed |= set() if siphon.imported else siphon.states
        return [
            x
            for x in found
            if not (x.imported and (x.contagion.grade == Grade.CONTACT or self._is_reinfection(x, found)))
        ]

    def _regraded(self, siphon: Siphon) -> Siphon:
        """A predator never turns into its prey. Those who do were converted, however the loss was written."""
        population, contagion = self._network.population, siphon.contagion
        if contagion.grade < Grade.CONTACT and any(
            population[x] == population[contagion.target] for x in contagion.fuel
        ):
            return replace(siphon, contagion=replace(contagion, grade=Grade.CONVERSION))
        return siphon

    def _is_reinfection(self, siphon: Siphon, others: Iterable[Siphon]) -> bool:
        """Whether what looks like imports is progression from a class that is itself infected."""
        fuel = siphon.contagion.fuel
        return self._breeders.isdisjoint(fuel) and any(
            not x.imported and siphon.states | fuel <= x.states for x in others
        )

    @cached_property
    def _breeders(self) -> set[int]:
        network = self._network
        return {x for j in self._flows for x in network.targets(j) if frozenset([x]) in network.needs[j]}

    @cached_property
    def infections(self) -> list[Siphon]:
        """The best graded. Of those that convert nobody, one that feeds on another is its consumer."""
        best = min((x.rank for x in self.candidates), default=None)
        chosen = [x for x in self.candidates if x.rank == best]
        if best is None or best[0] == Grade.CONVERSION:
            return chosen
        states = {state for x in chosen for state in x.states}
        meals = [x for x in self.contagions if x.fuel and x.fuel <= states and x.grade <= best[0]]
        return [
            x for x in chosen if not any(y.driver in x.states and x.states.isdisjoint(y.fuel) for y in meals)
        ] or chosen

    def completed(self, states: Collection[int]) -> set[int]:
        """With each class that feeds these, unless it is filled without them or nobody leaves it."""
        network, infectious = self._network, {state for x in self.infections for state in x.states}
        susceptible = {state for x in self.infections for state in x.contagion.fuel}
        # One infection may have hosts in many groups. Of those that follow it, some may be latent instead.
        stems = {network.stems[x] for x in susceptible}
        later = closure([(frozenset([x]), y) for _, x, y in network.moves], infectious)
        hosts = {y for x in self.contagions if x.target in infectious for y in x.fuel & self.fuel}
        susceptible |= {x for x in hosts if x not in later or network.stems[x] in stems}
        susceptible -= infectious | set(states)
        healthy = closure([rule for rule in self._rules if rule[1] not in states], susceptible)
        leaving = {x for j in self._flows for x, change in network.effects[j].items() if change < 0}
        return self._smallest(states, lambda x: x not in healthy and x in leaving)[0]
