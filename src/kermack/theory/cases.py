"""Who counts as a case in a run. It follows from the flows' structure, in time linear in the model's size."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from kermack.errors import warn
from kermack.model.expressions.expression import ONE, ZERO, Expr, names_in, substitute, symbol, walk
from kermack.model.model import Model
from kermack.model.structure import Flow, Structure
from kermack.model.transforms.stays import visible
from kermack.theory.infection.infected_classes import Infection
from kermack.theory.numerics.graphs import mask_of, members
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.thresholds import Thresholds
from kermack.theory.unavailable import UnavailableError, value_or_none

#: A sum is pooled if it has this many terms, and is used this often.
_MANY = 32
_POOL, _MIXING = "#pool", "#mixing"


@dataclass(frozen=True)
class Cases:
    infected: tuple[str, ...]
    #: The declared names, without subscripts, of those who cause infections; failing that, of the infected.
    infectious: tuple[str, ...]
    #: The infected individuals. Of a vector and a host, it is the population that is declared first.
    hosts: frozenset[str]
    #: Why none are known to be infected.
    reason: str = ""
    #: Whether some hosts are infected by a term of an equation, which no flow counts.
    by_equation: bool = False


def cases_of(model: Model) -> Cases:
    structure = model.structure
    pooled, values = structure.derived("pooled", lambda: _pooled(structure))
    theory = Thresholds(model.recast(pooled, values))
    # Pools hide susceptibles that are only implied, as in N - sum(I).
    if values and not value_or_none(lambda: theory.infection.susceptible.any()):
        theory = Thresholds(model)
    try:
        dynamics, infection = theory.dynamics, theory.infection
    except UnavailableError as error:  # a model that is too large for theory may still declare them
        declared = structure.infected or ()
        return Cases(declared, _families(declared), frozenset(declared), str(error))
    if infection.doubt and structure.infected is None:
        warn(f"{infection.doubt}.")
    return dynamics.structure.derived(("cases", dynamics.network), lambda: _cases(dynamics, infection))


def _pooled(structure: Structure) -> tuple[Structure, dict[str, float]]:
    """Each long sum that many rates share becomes a reservoir which its terms shed into; and the new values.

    That is empty just when the sum is 0, so the same states infect the same others. But n towns that meet
    through `sum(I)` have 2 n links in place of n squared.
    """
    states, uses, sums = set(structure.states), Counter(structure.dynamic), list[Expr]()
    for node in reversed(walk(structure.dynamic)):
        if node.op == "add" and min(len(node.args), uses[node]) >= _MANY:
            signed = any(x.op == "neg" or (x.op == "number" and x.value < 0) for x in walk([node]))
            if not signed and not states.isdisjoint(names_in(node)):
                sums.append(node)
                continue
        for arg in node.args:
            uses[arg] += uses[node]
    if not sums:
        return structure, {}
    pools = {x: symbol(f"{_POOL}{k}") for k, x in enumerate(sums)}
    names, span, mixing = (
        [x.name for x in pools.values()],
        structure.spans[structure.states[0]],
        symbol(_MIXING),
    )
    pooled = structure.rewritten(lambda formulas: substitute(formulas, pools))
    filling = (Flow("", {}, {pool.name: 1}, mixing * x, span) for x, pool in pools.items())
    emptying = (Flow("", {x.name: 1}, {}, mixing * x, span) for x in pools.values())
    return replace(
        pooled,
        compartments=(*pooled.compartments, *names),
        parameters=(*pooled.parameters, _MIXING),
        definitions={_MIXING: ONE, **dict.fromkeys(names, ZERO), **pooled.definitions},
        spans={**pooled.spans, **dict.fromkeys([_MIXING, *names], span)},
        flows=(*pooled.flows, *filling, *emptying),
    ), {_MIXING: 1.0, **dict.fromkeys(names, 0.0)}


def _cases(dynamics: Dynamics, infection: Infection) -> Cases:
    network, infected = dynamics.network, members(infection.infected)
    pools = {i for i, name in enumerate(dynamics.names) if name.startswith(_POOL)}
    population, named = network.population.tolist(), network.reading.named

    def drivers(flow: int) -> set[int]:
        """The infected who are enough to make it run; failing that, those who do so together."""
        needs = [x & infected for x in network.needs[flow]]
        return {y for x in needs if len(x) == 1 for y in x} or {y for x in needs for y in x}

    # Each state stands for itself, and a pool for those who fill it.
    behind = {x: {x} for x in infected}
    behind |= {
        x: drivers(j) for j, changes in enumerate(network.effects) for x in pools if changes.get(x, 0) > 0
    }
    homes = {x: {population[z] for z in y} for x, y in behind.items()}
    shed = {x for x, y in behind.items() if infection.reservoir[list(y)].any()}
    new = infection.new if named is None else named
    causes, entered, direct = set[int](), set[int](), set[int]()
    for j in np.flatnonzero(new & network.active if (new & network.active).any() else new).tolist():
        driving = drivers(j)
        for home in (
            population[x] for x in network.targets(j) if driving and x in infected and x not in pools
        ):
            causes |= driving
            entered.add(home)
            direct |= {home for x in driving if x in shed or home in homes[x]}

    def names(states: set[int]) -> list[str]:
        return dynamics.named(mask_of(states - pools, network.size))

    groups = defaultdict(set)
    for x in infected - pools:
        groups[population[x]].add(x)
    living = sorted(x for x, group in groups.items() if not infection.reservoir[list(group)].all())
    hosts = {x for home in living for x in groups[home]}
    # Groups that infect each other only crosswise are vectors and hosts. Places and ages all count.
    if living and len(entered) > 1 and entered - direct:
        first = _families(names(groups[living[0]]))
        hosts = {x for x in hosts if visible(dynamics.names[x]).partition("[")[0] in first}
    infectious = {y for x in causes for y in behind[x]} or infected
    by_equation = any(
        x in hosts and dynamics.variables[x] for j in np.flatnonzero(new).tolist() for x in network.targets(j)
    )
    return Cases(
        tuple(names(infected)), _families(names(infectious)), frozenset(names(hosts)), "", by_equation
    )


def _families(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name.partition("[")[0] for name in names))
