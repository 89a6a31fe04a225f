"""Which compartments are infected, which flows are new infections, and whom those draw on."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Mask
from kermack.errors import listing
from kermack.theory.infection.migration import ambiguous_flows, without_migration
from kermack.theory.infection.new_infections import Roles, roles_of
from kermack.theory.infection.siphons import Grade, Siphons
from kermack.theory.numerics.graphs import Matrix, assembled, mask_of, members
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError


@dataclass(frozen=True)
class Infection(Roles):
    #: Over (compartment, compartment): the share of each infected one that was last in each susceptible one.
    origins: Matrix
    notes: tuple[str, ...]
    #: Set if the model's statements contradict its flows, or if those can be read in two ways.
    doubt: str


def find_infection(dynamics: Dynamics) -> Infection:
    roles, notes, doubt = dynamics.structure.derived(("infection", dynamics.network), lambda: _find(dynamics))
    return Infection(**vars(roles), origins=_origins(dynamics, roles), notes=notes, doubt=doubt)


def _find(dynamics: Dynamics) -> tuple[Roles, tuple[str, ...], str]:
    network, declared = dynamics.network, dynamics.structure.infected
    listed = None if declared is None else {network.positions[name] for name in declared}
    siphons = without_migration(network, network.active, listed)
    if not siphons.infections:  # transmission may be switched off by a parameter that is 0
        siphons = without_migration(network, np.ones_like(network.active), listed)

    def names(states: set[int], most: int = 8) -> str:
        return listing(dynamics.named(mask_of(states, network.size)), most)

    notes, doubt = [], ""
    if listed is None:
        if not siphons.infections:
            raise UnavailableError(
                "no set of states both spreads by contagion and stays empty once it is empty, so the "
                "infected cannot be inferred. If there are any, give each an equation or flows of its "
                "own, and list them: infected E, I"
            )
        infected = siphons.completed({state for x in siphons.infections for state in x.states})
        if (ambiguous := ambiguous_flows(network, siphons, infected)).any():
            doubt = (
                f"{listing(dynamics.flow_names(ambiguous), 3)} is taken for infection, so "
                f"{names(infected)} count as infected. If it is migration or ageing, all that follows from "
                "that is wrong. Declare the infected, as in: infected E, I"
            )
            notes.append(doubt)
        silent, doubtful = _side_branches(dynamics, siphons, infected)
        infected |= silent
        notes.append(f"infected: not declared; the flows show it to be {names(infected, 20)}")
        if doubtful.any():
            notes.append(
                f"infected: {listing(dynamics.flow_names(doubtful), 3)} is driven by the infected, but not "
                "counted as infection; if it is, declare 'infected'"
            )
    else:
        infected = siphons.completed(listed) if siphons.infections else listed
        if added := infected - listed:
            feeding = network.touching(mask_of(listed, network.size)) & np.array(
                [any(not added.isdisjoint(x) for x in needs) for needs in network.needs]
            )
            doubt = (
                f"'infected' is inconsistent with the flows: it leaves out {names(added)}, through which "
                f"infection comes back by {listing(dynamics.flow_names(feeding), 3)}. The analysis counts "
                f"{names(infected, 20)} as infected"
            )
            notes.append(doubt)
    others = [
        x for x in siphons.candidates if x.contagion.grade < Grade.CONTACT and infected.isdisjoint(x.states)
    ]
    if others:
        notes.append(
            f"infected: {names({state for x in others for state in x.states})} can also grow at the expense "
            "of others, but is not counted as infected; if it is, list it in 'infected'"
        )
    roles = roles_of(network, mask_of(infected, network.size))
    if listed is None and not roles.new.any():
        raise UnavailableError(
            f"the flows suggest that {names(infected)} are infected, but none of them is a new infection, so "
            "the infected cannot be inferred. Declare them, as in: infected E, I"
        )
    named = network.reading.named
    entering = [not infected.isdisjoint(network.targets(j)) for j in range(len(roles.new))]
    if named is not None and (stray := named & ~np.array(entering, dtype=bool)).any():
        raise UnavailableError(
            f"'new infections' names {listing(dynamics.flow_names(stray), 3)}, which leads into no infected "
            f"compartment. The infected are {names(infected, 20)}"
        )
    return roles, tuple(notes), doubt


def _side_branches(dynamics: Dynamics, siphons: Siphons, infected: set[int]) -> tuple[set[int], Mask]:
    """Classes that take a fixed share of the infections and recover, though they infect nobody; and the
    other flows by which the infected drive one healthy class into another."""
    network = dynamics.network
    driven = [x for x in siphons.contagions if x.grade == Grade.CONVERSION and x.driver in infected]
    infecting = {network.needs[x.flow] for x in driven if x.target in infected}
    passing = {source for _, source, target in network.moves if target not in siphons.fuel} - siphons.fuel
    aside = [x for x in driven if infected.isdisjoint([*x.fuel, *network.targets(x.flow)])]
    silent = {x.target for x in aside if x.target in passing and network.needs[x.flow] in infecting}
    doubtful = (x.flow for x in aside if x.target not in silent and network.core[x.target])
    return silent, mask_of(doubtful, len(network.active))


def _origins(dynamics: Dynamics, roles: Roles) -> Matrix:
    """Trace each infected compartment back to its nearest susceptible ones, and take the most susceptible."""
    network, state, start = dynamics.network, dynamics.probes[1], dynamics.start
    rates, susceptible = abs(dynamics.rates(state)), members(roles.susceptible)
    hazards: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for j in np.flatnonzero(roles.new & network.active).tolist():
        for source in (network.sources[j] | network.partial[j]) & susceptible:
            for target in network.targets(j):
                hazards[target].append((source, rates[j] / state[source]))
    earlier = defaultdict(set)
    for _, source, target in network.moves:
        if roles.infected[source] and not roles.reservoir[source]:
            earlier[target].add(source)
    entries = []
    for i in np.flatnonzero(roles.infected & ~roles.reservoir).tolist() if hazards else ():
        near, frontier = {i}, {i}
        while frontier and hazards.keys().isdisjoint(frontier):
            frontier = {x for y in frontier for x in earlier[y]} - near
            near |= frontier
        totals: dict[int, float] = defaultdict(float)
        for source, hazard in (pair for x in frontier for pair in hazards.get(x, ())):
            totals[source] += hazard
        # Occupied classes come first, so that an epidemic does not end in a class that it began without.
        totals = {x: hazard for x, hazard in totals.items() if start[x] > 0 and hazard} or totals
        best = {
            x: start[x] or 1.0 for x, hazard in totals.items() if hazard >= (1 - 1e-9) * max(totals.values())
        }
        entries += [(x, i, size / sum(best.values())) for x, size in best.items()]
    rows, columns, shares = np.array(entries).reshape(-1, 3).T
    return assembled(
        shares, rows.astype(int), columns.astype(int), (network.size,) * 2, small=not network.large
    )
