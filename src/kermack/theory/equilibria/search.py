"""The search for every feasible equilibrium, one face of the feasible region at a time."""

import functools
import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array, Mask
from kermack.theory.equilibria.equations import BoundaryFace, EquilibriumEquations
from kermack.theory.infection.infected_classes import Infection
from kermack.theory.numerics.graphs import links, some, transitive_closure
from kermack.theory.numerics.newton import arcs, on_plane

MOST_FACES = 32


@dataclass(frozen=True)
class Found:
    states: list[Array]
    #: Why the list may be incomplete; empty if it is proved complete.
    caveat: str


def _leads(equations: EquilibriumEquations) -> Mask:
    """Column j: what fills once compartment j holds somebody, by flows that need nobody else."""
    dynamics = equations.dynamics
    simple = (dynamics.network.uses.sum(axis=0) == 1) & (dynamics.rates(dynamics.probes[1]) > 0)
    return transitive_closure(
        links((dynamics.stoichiometry > 0) & simple & equations.core[:, None], dynamics.network.uses)
    )


def closure(equations: EquilibriumEquations, occupied: Mask, leads: Mask) -> Mask:
    """The compartments that fill once the `occupied` ones hold somebody."""
    dynamics = equations.dynamics
    while True:
        occupied = some(leads[:, occupied], 1)
        rates = np.array([dynamics.rates(state * occupied) for state in dynamics.probes[:3]])
        filled = some(
            (dynamics.stoichiometry > 0) & some(rates > 0, 0)
            | (dynamics.stoichiometry < 0) & some(rates < 0, 0),
            1,
        )
        if not (filled & equations.core & ~occupied).any():
            return occupied
        occupied = occupied | (filled & equations.core)


def sustained(equations: EquilibriumEquations, occupied: Mask) -> Mask:
    """Those of the `occupied` that need not drain: an outflow without an inflow cannot go on."""
    while occupied.any():
        sides = np.array(
            [equations.flows(equations.normalized(state * occupied)) for state in equations.dynamics.probes]
        )
        inflow, outflow = some(sides > 0, 0)
        if not (draining := occupied & outflow & ~inflow & ~equations.signed).any():
            break
        occupied = occupied & ~draining
    return occupied


def faces(equations: EquilibriumEquations, free: Array | None, infected: Mask) -> tuple[list[Mask], bool]:
    """The sets of compartments that can stay occupied together, and whether those are all of them."""
    core, leads = equations.core, _leads(equations)
    base = (equations.start != 0) & ~infected if free is None else free != 0
    bound = some(equations.laws != 0, 0) & (equations.population is None)
    roots = [closure(equations, seed & core | equations.signed, leads) for seed in (base, base & bound, core)]
    seen, queue = {root.tobytes(): root for root in roots}, deque(roots[:2])
    while queue and len(seen) <= 4 * MOST_FACES:
        face = queue.popleft()
        # Uninfected classes under a conserved total only share out that total, so they start no new face.
        for seed in np.eye(len(core), dtype=bool)[core & ~face & (infected | ~bound)]:
            larger = closure(equations, face | seed, leads)
            if larger.tobytes() not in seen:
                seen[larger.tobytes()] = larger
                queue.append(larger)
    lasting = list({x.tobytes(): x for x in (sustained(equations, face) for face in seen.values())}.values())
    return lasting[:MOST_FACES], not queue and len(lasting) <= MOST_FACES


def find_equilibria(
    equations: EquilibriumEquations, infection: Infection | None, free: Array | None, end: Array | None = None
) -> Found:
    """Equilibria other than `free`, by Newton's method from spread starts and by following branches.

    `end` is where the model's own start goes.
    """
    infected = np.zeros_like(equations.core) if infection is None else infection.infected
    candidates, all_faces = faces(equations, free, infected)
    reached = equations.core & (True if end is None else end != 0) | equations.signed
    if end is not None and not any(np.array_equal(reached, x) for x in candidates):
        candidates.append(reached)
    states: list[Array] = []

    def keep(face: BoundaryFace, guesses: Iterable[Array]) -> Iterator[Array]:
        for state in map(face.solve, guesses):
            known = [*states, *([] if free is None else [free])]
            if state is not None and not any(same_state(state, other, equations) for other in known):
                states.append(state)
                yield state

    searched = False
    for face in (x for x in (BoundaryFace(equations, occupied) for occupied in candidates) if x.feasible):
        sick = infection is not None and bool(infected[face.occupied].any())
        searched |= sick or infection is None
        if sick and infection is not None and free is not None:
            trace = np.where(free == 0, 1e-11 * equations.scales, free)
            list(keep(face, _along_transmission(face, infection, trace, 1.0)))
        ends = [end] if end is not None and np.array_equal(reached, face.occupied) else []
        for state in keep(face, itertools.chain(ends, _guesses(face, infection, len(candidates)))):
            # One that the first branch missed lies on a branch of its own, which may hold others.
            for sign in (1.0, -1.0) if sick else ():
                assert infection is not None
                list(keep(face, _along_transmission(face, infection, state, sign)))
    if not all_faces:
        return Found(
            states,
            f"only {MOST_FACES} of the combinations of strains or groups "
            f"were searched, so some may have been missed",
        )
    return Found(states, "they come from a numerical search, which may have missed some" if searched else "")


def same_state(one: Array, other: Array, equations: EquilibriumEquations, tolerance: float = 1e-6) -> bool:
    return bool((abs(one - other) <= tolerance * np.maximum(abs(one), abs(other)))[equations.core].all())


def _guesses(face: BoundaryFace, infection: Infection | None, face_count: int) -> Iterator[Array]:
    equations, size = face.equations, int(face.occupied.sum())
    sick = np.zeros(size, dtype=bool) if infection is None else infection.infected[face.occupied]
    yield equations.start
    random = np.random.default_rng(0)
    for number in range(
        max(2, min(8 if sick.any() or infection is None else 4, 1000 // (face_count * max(size, 1))))
    ):
        level = np.where(sick, -2.0 * number, 0.0) if sick.any() else (-1) ** number * number
        unknowns = level - random.uniform(0, 3, size) - np.log(max(size, 1))
        yield face.state(unknowns)
        for spread in (0.3, 1.0, 3.0) if equations.signed.any() else ():
            yield face.state(
                np.where(equations.signed[face.occupied], random.normal(0, spread, size), unknowns)
            )


def _along_transmission(
    face: BoundaryFace, infection: Infection, state: Array, sign: float
) -> Iterator[Array]:
    """Follow an endemic branch from a state as transmission is scaled, towards more infected or fewer.

    Wherever the scale factor is 1 lies an equilibrium of the model itself. This finds both members of
    the pair that a backward bifurcation makes, however close they are.
    """
    residuals = functools.partial(face.residuals, boosted=infection.new)
    sick = np.append(infection.infected[face.occupied], False)
    heading = sign * sick / np.linalg.norm(sick)
    start = np.append(face.unknowns(state), 0.0)
    point = on_plane(residuals, start, heading, 60)
    if point is None:
        return
    for arc in arcs(residuals, point, heading, np.full(len(point), 3.0), 200):
        yield from (face.state(crossing[:-1]) for crossing in arc.crossings(0.0))
        if abs(arc.last[:-1]).max() > 45 or (
            abs(arc.last[-1]) > 10 and arc.last[-1] * arc.last_tangent[-1] > 0
        ):
            return
