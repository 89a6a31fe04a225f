"""Which gains of the infected are new infections, and so belong to F rather than V.

A gain that draws on an uninfected class is a new infection, and so is one that needs such a class or slows as
its target fills. A gain that comes out of another infected class is a move. What is left is production. It is
a birth of infected offspring, and so a new infection, where it enters classes that hold infected individuals;
elsewhere it is shedding into a reservoir. The statement `new infections` overrules this for F.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Mask
from kermack.theory.infection.reaction_network import Network
from kermack.theory.numerics.graphs import component_numbers, mask_of, members, reachable


@dataclass(frozen=True)
class Roles:
    infected: Mask
    #: Over flows: new infections, and the release of pathogen into a reservoir.
    new: Mask
    shedding: Mask
    #: Uninfected compartments that new infections draw on.
    susceptible: Mask
    #: Infected compartments that hold pathogen rather than individuals.
    reservoir: Mask


def roles_of(network: Network, mask: Mask) -> Roles:
    infected, flows = members(mask), len(network.active)
    targets = {j: gained for j in range(flows) if (gained := infected.intersection(network.targets(j)))}
    # For each gain, the infected who drive it while they are few.
    drivers = {
        j: {x for y in network.needs[j] if len(y & infected) == 1 for x in y & infected} for j in targets
    }
    draws = {j: (network.sources[j] | network.partial[j] | network.alike[j]) - infected for j in targets}
    carried = {j for j in targets if any(x & network.sources[j] & infected for x in network.needs[j])}
    susceptible = {x for j in targets for x in draws[j]}
    births = _births(network, infected, susceptible)
    # A gain that only lessens a loss from its own class, as the p in -(1 - p) * gamma * I does.
    reliefs = {
        j for j in targets if network.reading.split[j] and network.partial[j] & targets[j] and not draws[j]
    }
    produced = {j for j in targets if not draws[j] and (j in births or not (j in carried or j in reliefs))}
    produced = {j for j in produced if network.active[j] or any(x & infected for x in network.needs[j])}
    limited = produced & network.reading.pairing.limited
    new = {j for j in targets if draws[j] and j not in carried}
    new |= {j for j in produced if not drivers[j] or any(x - infected for x in network.needs[j])}
    new |= {j for j in limited if drivers[j] - targets[j]}

    def holding_individuals() -> Mask:
        """The classes that new infections enter, and those linked to them by moves."""
        edges = network.graph(
            (x, y) for j, x, y in network.moves if x in infected and y in infected and not draws[j]
        )
        return reachable(edges + edges.T, mask_of((x for j in new for x in targets[j]), network.size))

    # A virion is used up by infecting a cell. A patient who takes a bed only moves.
    individuals = holding_individuals()
    new |= {j for j in carried if draws[j] and not individuals[list(network.sources[j] & infected)].any()}
    # Every cycle of growth has a new infection somewhere.
    block = component_numbers(network.graph((x, y) for j in targets for x in drivers[j] for y in targets[j]))
    cycles = {j: set(block[list(drivers[j])]) & set(block[list(targets[j])]) for j in targets}
    contacts = {j for j in reliefs if any(x - infected for x in network.needs[j])}
    for candidates in (limited, contacts, produced):
        served = {x for j in new for x in cycles[j]}
        new |= {j for j in candidates if cycles[j] - served}
    individuals = holding_individuals()
    new |= {j for j in produced if individuals[list(targets[j])].any()}
    shedding = produced - new
    hosts = mask_of((x for j in new for x in draws[j]), network.size)
    converted = network.graph((x, y) for j, x, y in network.moves if not (x in infected and draws.get(j)))
    reservoir = mask & ~reachable(converted + converted.T, individuals | hosts)
    return Roles(mask, mask_of(new, flows), mask_of(shedding, flows), hosts, np.asarray(reservoir))


def _births(network: Network, infected: Collection[int], susceptible: Collection[int]) -> set[int]:
    """Gains at a share of a death rate that the susceptible have too, such as p * mu * I beside -mu * I."""
    losses = [(x, total, network.positions[x.state]) for x, total in network.losses if x.spontaneous]

    def reached(flows: Collection[int]) -> set[int]:
        return {x for j in flows for x in network.targets(j)}

    # Where births of mu * N cancel the deaths of the susceptible, the others' deaths replenish them.
    common = {
        x.constant
        for x, _, state in losses
        if state not in infected
        and (not susceptible or not {state, *reached(x.equal)}.isdisjoint(susceptible))
    }
    return {
        j
        for x, total, state in losses
        if state in infected
        and x.constant in common
        and reached(x.equal).isdisjoint(infected)
        and (total or not reached(x.shares).issubset(infected))
        for j in x.shares
    }
