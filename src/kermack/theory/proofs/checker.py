"""Confirms certificates in exact arithmetic, from the equations alone. It searches for nothing.

A region is invariant if the flow points inward on each face: Nagumo (1942), "Über die Lage der Integralkurven
gewöhnlicher Differentialgleichungen". The steps rest on LaSalle (1976), "The Stability of Dynamical Systems".

Together the steps show that the equilibrium is the only solution in the region that is bounded for all times,
past and future. For a `Descent`, both limit sets of such a solution lie where the function is constant, so by
the later steps both are the equilibrium, and the function is constant all along. Limit sets consist of such
solutions, so every bounded solution converges. The equilibrium is stable too: solutions that start ever
closer and yet get away would have as their limit another solution that is bounded for all times.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from kermack.theory.algebra.ratio import Ratio
from kermack.theory.algebra.rational_system import Polynomials
from kermack.theory.numerics.graphs import transitive_closure
from kermack.theory.proofs.certificate import Block, Decay, Descent, FreeCertificate, Region, Split, Step
from kermack.theory.proofs.facts import Facts, require


def combination(weights: Sequence[Ratio], functions: Sequence[Ratio]) -> Ratio:
    return sum((w * x for w, x in zip(weights, functions, strict=True) if w), functions[0] * 0)


def domain_of(facts: Facts, region: Region) -> Facts:
    """What holds in the domain. A total that is drawn towards a positive floor stays positive."""
    totals = []
    for law in region.laws:
        constant, slopes = facts.parts(law)
        if facts.positive(-constant) and all(map(facts.positive, slopes.values())):
            totals.append(law - constant)
    for k, (bound, row) in enumerate(zip(region.bounds, region.matrix, strict=True)):
        constant, slopes = facts.parts(bound)
        alone = not any(x for j, x in enumerate(row) if j != k)
        if alone and slopes and facts.positive(-constant) and all(map(facts.positive, slopes.values())):
            totals.append(bound - constant)
    known = replace(facts, inequalities=region.walls, totals=tuple(totals), order=region.order)
    return known.with_zero(*region.laws)


def inside(facts: Facts, region: Region) -> Facts:
    """What holds in the region. Two opposite inequalities make an equality."""
    every = (*region.walls, *region.bounds)
    return replace(domain_of(facts, region), inequalities=every).with_zero(*(x for x in every if -x in every))


def check_region(facts: Facts, region: Region) -> Facts:
    """Rejects a region that is not invariant or does not attract its domain. Returns what holds in it."""
    require(list(region.walls[: len(facts.states)]) == facts.states, "a state may be negative")
    require(len(region.walls) == len(region.inward), "a wall has no proof")
    require(len(region.bounds) == len(region.matrix) == len(region.pulls), "a bound has no proof")
    domain = domain_of(facts, region)
    for below in dict.fromkeys(Ratio(x.denominator) for x in facts.system.field):
        for factor in (Ratio(x) for x, _ in below.numerator.factor()[1]):
            require(domain.divides_safely(factor) or domain.divides_safely(-factor), "a rate may divide by 0")
    for law in region.laws:
        require(not domain.reduced(domain.rate(law)), "a total is not conserved")
    for wall, sign in zip(region.walls, region.inward, strict=True):
        facts.parts(wall)
        if domain.cases([wall]):
            domain.with_zero(wall).confirm(domain.rate(wall), sign)
    require(facts.stable(region.matrix), "the bounds do not attract")
    for bound, row, sign in zip(region.bounds, region.matrix, region.pulls, strict=True):
        domain.confirm(domain.rate(bound) - combination(row, region.bounds), sign)
    return inside(facts, region)


def bounded_states(facts: Facts, region: Region, *others: Ratio) -> set[int]:
    """Those that the region bounds, with the help of other functions that are bounded below."""
    found: set[int] = set()
    for function in (*region.laws, *(-x for x in region.laws), *region.walls, *region.bounds, *others):
        slopes = facts.parts(function)[1]
        if all(facts.positive(-x) for x in slopes.values()):
            found.update(slopes)
    return found


def check_steps(facts: Facts, step: Step, equilibrium: Sequence[Ratio]) -> None:
    """Rejects steps that leave room for a solution, bounded for all times, besides the equilibrium."""
    if step is None:
        pairs = zip(facts.states, equilibrium, strict=True)
        require(not any(facts.reduced(x - y) for x, y in pairs), "more than the equilibrium is left")
    elif isinstance(step, Split):
        require(step.product in facts.products, "a product is not known to be 0")
        require([x for x, _ in step.cases] == facts.cases(step.product), "a case is missing")
        for factor, then in step.cases:
            check_steps(facts.with_zero(factor), then, equilibrium)
    elif isinstance(step, Decay):
        require(len(step.matrix) == len(step.functions) and facts.stable(step.matrix), "there is no decay")
        for function, row in zip(step.functions, step.matrix, strict=True):
            facts.parts(function)
            rest = facts.rate(function) - combination(row, step.functions)
            require(not facts.reduced(rest), "the equations that are left are not those given")
        check_steps(facts.with_zero(*step.functions), step.then, equilibrium)
    else:
        facts.parts(step.function)
        rate = facts.rate(step.function)
        if isinstance(step, Descent):
            rate = -rate
        else:
            require(not facts.reduced(step.function), "a function is not known to be 0")
        check_steps(facts.confirm(rate, step.sign), step.then, equilibrium)


def at_point(facts: Facts, point: Sequence[Ratio]) -> Facts:
    require(len(point) == len(facts.states) and not any(map(facts.states_in, point)), "that is no point")
    return replace(facts, solved=tuple(sorted(enumerate(point), key=lambda pair: bool(pair[1]))))


def jacobian(facts: Facts, point: Sequence[Ratio], states: Sequence[int]) -> list[list[Ratio]]:
    there, field = at_point(facts, point), facts.system.field
    return [[there.reduced(field[i].derivative(j)) for j in states] for i in states]


def below_threshold(facts: Facts, matrix: Sequence[Sequence[Ratio]], block: Block) -> Facts:
    """Adds what R0 <= 1 implies for an irreducible part `matrix` of the linearised infected equations.

    Minus the matrix is then an irreducible M-matrix. So each proper principal submatrix is a non-singular
    one, the weights are positive and the slack is not negative: Berman and Plemmons (1994), "Nonnegative
    Matrices in the Mathematical Sciences", Theorem 6.4.16.
    """
    size = len(matrix)
    edges = np.array([[facts.positive(x) for x in row] for row in matrix]) | np.eye(size, dtype=bool)
    require(transitive_closure(edges).all(), "the infected do not all lead to one another")
    columns = [combination(block.weights, column) for column in zip(*matrix, strict=True)]
    require(
        not any(columns[:-1]) and columns[-1] == -block.slack, "the weights are not those of the threshold"
    )
    require(not block.weights[-1] - 1, "the last weight is not 1")
    positive: Iterable[Ratio]
    for positive in (
        [-matrix[k][k] for k in range(size) if size > 1],
        facts.pivots([row[:-1] for row in matrix[:-1]]),
        block.weights,
    ):
        for constant in positive:
            facts = facts.assuming(constant, strictly=True)
    return facts.assuming(block.slack, strictly=False)


def check_free(system: Polynomials, infected: Sequence[int], certificate: FreeCertificate) -> Facts:
    """Rejects a certificate unless it proves global asymptotic stability in its region.

    In symbols, it then holds at all positive parameters with R0 <= 1 (R1 in fractions) and shares below 1.
    Returns what is assumed of the parameters.
    """
    point, region, size = certificate.equilibrium, certificate.region, len(system.states)
    require(all(x > 0 for x in system.values), "a parameter is negative")
    require(all(k >= size and system.values[k - size] < 1 for k in certificate.shares), "a share is above 1")
    facts = Facts(system, certificate.shares)
    there, healthy = at_point(facts, point), facts.with_zero(*(facts.states[k] for k in infected))
    require(all(map(facts.at_least_zero, point)), "the equilibrium may be negative or undefined")
    require(not any(map(there.reduced, system.field)), "the point is no equilibrium")
    require(not any(point[k] or healthy.reduced(system.field[k]) for k in infected), "it is not disease-free")
    linear = jacobian(facts, point, infected)
    require(facts.metzler(linear), "one kind of case suppresses another")
    function = system.zero
    for block in certificate.blocks:
        require(len(set(infected).intersection(block.states)) == len(block.states), "a block is not infected")
        places = [infected.index(k) for k in block.states]
        facts = below_threshold(facts, [[linear[i][j] for j in places] for i in places], block)
        function += combination(block.weights, [facts.states[k] for k in block.states])
    require(function and function == certificate.descent.function, "the function has other weights")
    known = check_region(facts, region)
    require(
        not any(map(there.reduced, region.laws))
        and all(facts.at_least_zero(there.reduced(x)) for x in known.inequalities)
        and all(facts.positive(there.reduced(x)) for x in known.totals),
        "the equilibrium is outside the region",
    )
    require(len(bounded_states(facts, region, -function)) == size, "solutions are not shown to be bounded")
    check_steps(known, certificate.descent, point)
    return facts


def attracts_domain(facts: Facts, region: Region) -> bool:
    """Whether what is proved in the region holds from every start in its domain."""
    return not region.bounds or len(bounded_states(facts, region)) == len(facts.states)
