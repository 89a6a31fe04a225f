"""Several strains or diseases in one model: the R0 of each, and whether each can invade the others.

A strain is an irreducible block of F - V that holds a new infection. An invasion number is the same spectral
radius at an equilibrium of other strains (Martcheva, 2015, "An Introduction to Mathematical Epidemiology",
chapter 8).
"""

from dataclasses import dataclass, replace

import numpy as np

from kermack.arrays import Mask
from kermack.errors import listing
from kermack.theory.derivation import Derivation
from kermack.theory.equilibria.growing_population import at_own_growth
from kermack.theory.equilibria.stability import Equilibrium
from kermack.theory.equilibria.steady_state import long_run
from kermack.theory.infection.new_infections import roles_of
from kermack.theory.invasion.next_generation import Invasion, linearize_infected, reproduction_number
from kermack.theory.numerics.graphs import component_numbers, dense, grouped, reachable, some
from kermack.theory.periodic.floquet import Floquet
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError, value_or_none

MOST_BLOCKS = 200


@dataclass(frozen=True)
class Strain:
    #: The classes through which it returns; and with them, those that feed these or end its infections.
    block: Mask
    members: Mask


def _within(invasion: Invasion, states: Mask) -> Invasion:
    kept = states[invasion.transmitting]
    names = tuple(name for name, chosen in zip(invasion.names, kept, strict=True) if chosen)
    parts = {"slopes": invasion.slopes[:, kept], "gains": invasion.gains[kept], "moves": invasion.moves[kept]}
    return replace(invasion, transmitting=invasion.transmitting & states, names=names, **parts)


def _spread(invasion: Invasion, chosen: Mask) -> Mask:
    """From a mask over the transmitting classes to one over all states."""
    states = np.zeros_like(invasion.transmitting)
    states[invasion.transmitting] = chosen
    return states


def find_strains(derivation: Derivation) -> list[Strain]:
    dynamics, infection, invasion = derivation.dynamics, derivation.infection, derivation.invasion
    edges = abs(invasion.transmissions) + abs(invasion.transitions) != 0
    numbers, (cases, causes) = component_numbers(edges), invasion.transmissions.nonzero()
    cycles = np.unique(numbers[cases][numbers[cases] == numbers[causes]])
    if len(cycles) > MOST_BLOCKS:
        raise UnavailableError(
            f"they are told apart among at most {MOST_BLOCKS} separate cycles of infection"
        )
    blocks = _joined(dynamics, invasion, [numbers == x for x in cycles], infection.infected)
    if len(blocks) < 2:
        return [Strain(infection.infected, infection.infected)]
    outside, strains = ~np.any(blocks, axis=0), []
    ends = dynamics.network.graph(
        (x, y) for _, x, y in dynamics.network.moves if infection.infected[y] and not invasion.transmitting[y]
    )
    for block in blocks:
        feeding = _spread(invasion, reachable(edges.T * (outside | block)[:, None], block))
        strains.append(Strain(_spread(invasion, block), reachable(ends, feeding)))
    return strains


def _joined(dynamics: Dynamics, invasion: Invasion, blocks: list[Mask], infected: Mask) -> list[Mask]:
    """One disease in hosts or places that infect each other only one way, or not at all, is still one.

    Two blocks are one disease if they infect different classes, and either one leads to the other, or they
    are elements of the same arrays and do not take each other's susceptibles.
    """
    network, edges = dynamics.network, abs(invasion.transmissions) + abs(invasion.transitions) != 0

    def traits(block: Mask) -> tuple[Mask, Mask, Mask, set[str]]:
        depleted = some(network.changes @ invasion.slopes[:, block] < 0, 1)
        arrays = {x.partition("[")[0] for x, chosen in zip(invasion.names, block, strict=True) if chosen}
        hosts = network.drawn @ (some(invasion.gains[block], 0) & some(invasion.slopes, 1)) > 0
        return hosts & ~infected, reachable(edges, block), depleted, arrays

    groups: list[tuple[Mask, tuple[Mask, Mask, Mask, set[str]]]] = []
    for block in blocks if len(blocks) > 1 else ():
        own, led, depleted, arrays = traits(block)
        for k, (other, (theirs, their_led, their_depleted, their_arrays)) in enumerate(groups):
            linked = (led & other).any() or (their_led & block).any()
            rivals = (depleted & theirs).any() or (their_depleted & own).any()
            if not (own & theirs).any() and (linked or (arrays == their_arrays and not rivals)):
                groups[k] = block | other, traits(block | other)
                break
        else:
            groups.append((block, (own, led, depleted, arrays)))
    return [block for block, _ in groups]


def strain_reproduction(derivation: Derivation, strain: Strain) -> float:
    invasion = _within(derivation.invasion, strain.block)
    if len(invasion.names) == len(derivation.invasion.names):
        return derivation.R0
    if derivation.period is None:
        return reproduction_number(invasion)
    return Floquet(derivation.dynamics, derivation.infection, invasion, derivation.floquet.orbit, None).R0


def invasion_numbers(
    derivation: Derivation, strains: list[Strain]
) -> list[tuple[Strain, Mask, float | None]]:
    """Each strain, the classes of the residents that it may meet, and its reproduction number among them.

    That is None where the residents have no stable equilibrium of their own.
    """
    found: list[tuple[Strain, Mask, float | None]] = []
    for equilibrium in derivation.equilibria.found if len(strains) > 1 else ():
        present = [x for x in strains if equilibrium.vector[x.block].any()]
        absent = [x for x in strains if not equilibrium.vector[x.block].any()]
        if present and absent:
            resident = derivation.infection.infected & (equilibrium.vector != 0)
            values = value_or_none(lambda: _invading(derivation, equilibrium, absent))  # noqa: B023
            found += [(x, resident, values[k] if values else None) for k, x in enumerate(absent)]
    # Beside a stable equilibrium of the same residents, an unstable one is of no account.
    settled = {resident.tobytes() for _, resident, value in found if value is not None}
    kept = (x for x in found if x[2] is not None or x[1].tobytes() not in settled)
    unique = {
        (x.block.tobytes(), resident.tobytes(), value): (x, resident, value) for x, resident, value in kept
    }
    return sorted(unique.values(), key=lambda x: (x[0].block.argmax(), x[1].sum(), x[1].argmax()))


def _invading(derivation: Derivation, equilibrium: Equilibrium, strains: list[Strain]) -> list[float]:
    equations, state = at_own_growth(derivation.equations, equilibrium.vector)
    dynamics, missing = equations.dynamics, derivation.infection.infected & (state == 0)
    growth = 0.0 if equations.population is None else float(np.subtract(*equations.births_and_deaths(state)))
    invasion = linearize_infected(dynamics, roles_of(dynamics.network, missing), state)
    jacobian = dense(invasion.transmissions - invasion.transitions)
    escaping = (np.linalg.eigvals(jacobian).real > growth).sum()
    if (
        not equilibrium.eigenvalues
        or sum(x.real > 1e-9 * dynamics.speed for x in equilibrium.eigenvalues) > escaping
    ):
        raise UnavailableError("the residents do not stay at this equilibrium")
    blocks = [_spread(invasion, x) for x in grouped(component_numbers(jacobian != 0))]
    own = (
        np.any([np.zeros_like(missing), *(x for x in blocks if (x & y.block).any())], axis=0) for y in strains
    )
    return [reproduction_number(_within(invasion, x), growth) if x.any() else 0.0 for x in own]


def survivors(derivation: Derivation, strains: list[Strain]) -> str:
    """A sentence on which strains persist; empty if that is not known, or if there is only one."""
    if len(strains) < 2:
        return ""
    dynamics, equilibria = derivation.dynamics, value_or_none(lambda: derivation.equilibria.found) or ()
    stable = [x.vector for x in equilibria if x.stable]
    outcomes = {tuple(bool(state[x.block].any()) for x in strains) for state in stable}
    if derivation.period is None or derivation.held_at_start:
        steady_state = value_or_none(lambda: derivation.steady_state)
    else:
        population = value_or_none(lambda: derivation.without_seasons.fractions_of)
        steady_state = value_or_none(
            lambda: long_run(dynamics, derivation.seeded, population, form="seasonal")
        )
    started = dynamics.network.filled(derivation.seeded != 0)[0]
    unseeded = [x for x in strains if not started[x.block].any()]
    if unseeded and len(outcomes) == 1:
        (outcome,), lead = outcomes, "Once all are present, "
    elif steady_state is not None:
        outcome = tuple(bool(steady_state.state[x.block].any()) for x in strains)
        lead = "From this start, " if unseeded or outcomes - {outcome} else "In the long run, "
    else:
        return ""

    def those(stays: bool, one: str, several: str) -> list[str]:
        names = [
            "/".join(dynamics.named(x.members)[:4])
            for x, y in zip(strains, outcome, strict=True)
            if y == stays
        ]
        return [f"{listing(names)} {one if len(names) == 1 else several}"] if names else []

    clauses = [*those(True, "persists", "persist"), *those(False, "dies out", "die out")]
    other = "; other starts end otherwise" if outcomes - {outcome} else ""
    return f"{lead}{', and '.join(clauses)}{other}." if any(outcome) else ""
