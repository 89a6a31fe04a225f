"""Whether a positive equilibrium exists for all values above the threshold.

Take a compact convex invariant set, and add a small pull e (c - x) towards a point c of it with infection.
Brouwer's theorem gives an equilibrium. If the linearised infected equations are irreducible and grow, their
left Perron vector shows that these equilibria keep away from the disease-free state as e falls to 0. So their
limit is an equilibrium with infection, and what remains is to show that none of its compartments is empty.
"""

import itertools

import numpy as np

from kermack.theory.algebra.ratio import Ratio
from kermack.theory.algebra.rational_system import RationalSystem
from kermack.theory.numerics.graphs import transitive_closure
from kermack.theory.proofs.checker import bounded_states, domain_of, jacobian
from kermack.theory.proofs.facts import Facts, require
from kermack.theory.proofs.region import find_region, free_state


def require_existence(system: RationalSystem, facts: Facts) -> None:
    """Raises UnavailableError unless the hypotheses hold for all values of which `facts` are true."""
    size = len(system.names)
    matrix = jacobian(facts, free_state(system, facts), system.infected)
    links = np.array([[facts.positive(x) for x in row] for row in matrix]) | np.eye(len(matrix), dtype=bool)
    require(facts.metzler(matrix) and transitive_closure(links).all(), "the infected are not irreducible")
    region = find_region(system, facts)
    require(len(bounded_states(facts, region)) == size, "the region is not compact")
    require(not region.laws or len(region.walls) == size, "the region may hold no infection")
    # A compartment is not empty at rest if something flows into it when it is, and nothing flows out.
    sources = []
    for k, rate in enumerate(system.symbolic.field):
        inflow = facts.monomials(Ratio(rate.numerator.subs({k: 0})))
        require(all(map(facts.positive, inflow.values())), "an inflow may be negative")
        sources.append([{j for j, n in enumerate(x) if n} for x in inflow])
    # Where a total is positive, so is one of its members.
    for seeds in itertools.product(system.infected, *map(facts.states_in, domain_of(facts, region).totals)):
        occupied = set(seeds)
        while more := {k for k, x in enumerate(sources) if any(y <= occupied for y in x)} - occupied:
            occupied |= more
        require(len(occupied) == size, "a compartment may be empty at an endemic equilibrium")
