"""Movement that looks like contagion.

Under gravity migration, `S[a] -> S[b] @ S[a] * N[b]`, a town fills at the expense of others and stays empty
once it is empty, just as an infection does. But infection has a direction: those who catch it do not catch
their health back from the susceptible. So conversions that go round in a circle are movements. Movement in
one direction only cannot be told from a second disease, and the modeller must say which it is.
"""

from collections.abc import Collection

from kermack.arrays import Mask
from kermack.model.transforms.stays import visible
from kermack.theory.infection.reaction_network import Network
from kermack.theory.infection.siphons import Contagion, Grade, Siphons
from kermack.theory.numerics.graphs import component_numbers, mask_of


def without_migration(network: Network, flows: Mask, declared: Collection[int] | None) -> Siphons:
    """The siphons of these flows, once each movement needs only those who move."""
    # The stages of a stay are one compartment, as those who move may begin their stay again.
    first: dict[str, int] = {}
    whole = [first.setdefault(visible(name), i) for i, name in enumerate(network.structure.states)]
    while True:
        siphons = Siphons(network, flows)
        states = {state for x in siphons.infections for state in x.states}
        among = [x for x in _conversions(siphons) if x.driver in states]
        edges = {(whole[y], whole[x.target]) for x in among for y in x.fuel & states}
        circle = component_numbers(network.graph(edges))[whole].tolist()
        moves = [
            x
            for x in among
            if any(circle[y] == circle[x.target] and whole[y] != whole[x.target] for y in x.fuel)
        ]
        # Where the disease itself lies on a circle, the names may still tell the two apart.
        moves = [x for x in moves if _keeps_name(network, x)] or moves
        if declared is not None and _caught(network, siphons):
            moves += [
                x
                for x in _conversions(siphons)
                if _keeps_name(network, x) and all((y in declared) == (x.target in declared) for y in x.fuel)
            ]
        if not moves:
            return siphons
        network = network.needing({x.flow: frozenset([min(x.fuel)]) for x in moves})


def ambiguous_flows(network: Network, siphons: Siphons, infected: set[int]) -> Mask:
    """The flows that make their targets infected, but may as well be migration or ageing."""
    conversions = [x for x in _conversions(siphons) if x.driver in infected and x.target in infected]
    # One that changes only a subscript, in a model where infection changes the compartment.
    caught = _caught(network, siphons)
    found = [
        x
        for x in conversions
        if caught and x.target not in caught and infected.isdisjoint(x.fuel) and _keeps_name(network, x)
    ]
    # Whatever the names: one that takes cases into a group where their disease spreads as within a town.
    inner = [x for x in conversions if x.fuel <= infected]
    for group in (x.states for x in siphons.infections if inner):
        within = [x for x in inner if x.target in group and x.fuel <= group]
        cases = {x.target for x in within}
        if all(x.driver in group for x in within):
            found += [x for x in inner if x.target in cases and group.isdisjoint(x.fuel)]
    return mask_of((x.flow for x in found), len(network.active))


def _conversions(siphons: Siphons) -> list[Contagion]:
    return [x for x in siphons.contagions if x.grade < Grade.CONTACT and x.fuel]


def _caught(network: Network, siphons: Siphons) -> set[int]:
    """The states that a contagion leads to from a compartment of another name."""
    states = {state for x in siphons.candidates for state in x.states}
    return {
        x.target
        for x in _conversions(siphons)
        if x.driver in states and x.target in states and not _keeps_name(network, x)
    }


def _keeps_name(network: Network, contagion: Contagion) -> bool:
    return any(network.stems[x] == network.stems[contagion.target] for x in contagion.fuel)
