"""The herd-immunity threshold and the final size of a single wave.

See Diekmann, Heesterbeek and Britton (2013), "Mathematical Tools for Understanding Infectious Disease
Dynamics".
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import listing
from kermack.model.expressions.expression import Expr, fold, names_in, number, rebuild
from kermack.model.expressions.properties import degrees, vanishing_factors
from kermack.theory.equilibria.steady_state import SteadyState
from kermack.theory.infection.infected_classes import Infection
from kermack.theory.invasion.next_generation import Invasion
from kermack.theory.numerics.graphs import incidence, some
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import Reason, UnavailableError


def herd_immunity_threshold(
    dynamics: Dynamics, infection: Infection, invasion: Invasion, reproduction: float
) -> float:
    """1 - 1/R0: the share of the susceptible, in every group alike, whose immunity stops an invasion.

    It holds where each new infection is in proportion to the class that it draws on.
    """
    network = dynamics.network
    for j in np.flatnonzero(invasion.new & some(invasion.slopes, 1)).tolist():
        sources = [
            dynamics.names[i] for i in network.sources[j] | network.partial[j] if infection.susceptible[i]
        ]
        if len(sources) != 1 or not _proportional(network.formulas[j], sources[0], network.positions):
            raise UnavailableError(
                f"{dynamics.flow_name(j)} is not in proportion to a susceptible class, so 1 - 1/R0 does not "
                "apply"
            )
    if reproduction <= 1:
        return 0.0
    infected, direct = _populations_infected(dynamics, infection, invasion)
    if len(infected) > 1 and infected - direct:
        share = (
            f": {1 - reproduction**-2:.4g} of either one, or" if len(infected) == 2 and not direct else ";"
        )
        raise UnavailableError(
            "infection passes between populations, as between hosts and vectors, so it depends on who is "
            f"made immune{share} {1 - 1 / reproduction:.4g} of all",
            Reason.SEVERAL_POPULATIONS,
        )
    return 1 - 1 / reproduction


def _populations_infected(
    dynamics: Dynamics, infection: Infection, invasion: Invasion
) -> tuple[set[int], set[int]]:
    """The populations that new infections enter, and those that can infect themselves."""
    population, reservoir = (
        dynamics.network.population[invasion.transmitting],
        infection.reservoir[invasion.transmitting],
    )
    cases, causes = invasion.transmissions.nonzero()
    direct = (population[cases] == population[causes]) | reservoir[causes]
    return set(population[cases].tolist()), set(population[cases[direct]].tolist())


def _proportional(rate: Expr, source: str, compartments: Collection[str]) -> bool:
    """Whether the rate is linear in its source, once totals such as N are held fixed."""

    def hold_totals(node: Expr, args: list[Expr]) -> Expr:
        is_total = node.op == "add" and sum(arg.name in compartments for arg in node.args) > 1
        return number(math.e) if is_total and source in names_in(node) else rebuild(node, args)

    held = fold([rate], hold_totals)
    return degrees(held, {source: 1})[0] == 1 and source in vanishing_factors(held)[0]


@dataclass(frozen=True)
class FinalSize:
    #: Infections, with those at the start, over all who are susceptible or infected then.
    share: float
    #: The same for each susceptible class.
    attack_rates: dict[str, float]


def require_closed(dynamics: Dynamics, infection: Infection, people: Mask) -> None:
    """A final size is a share of a fixed population."""
    if not infection.susceptible.any():
        raise UnavailableError("the model has no susceptible class")
    # A counter that a flow fills on the side is not a newcomer.
    births = dynamics.network.entering(people & dynamics.core) & ~infection.new
    if births.any():
        names = listing(dynamics.flow_names(births), 3)
        raise UnavailableError(f"newcomers enter by {names}, so no fixed population is at risk")


def people_at_risk(dynamics: Dynamics, infection: Infection, invasion: Invasion) -> Mask:
    """Whom the final size is about. Of vectors who are replaced and hosts who are not, it is the hosts."""
    network, group = dynamics.network, dynamics.network.population
    exposed = np.bincount(group, infection.susceptible)[group] > 0
    members = incidence(group[:, None], len(group), 1.0 * infection.susceptible, small=network.small)
    by_group = members @ network.sparse_changes
    lasting = exposed & ~some(by_group > 0, 1)[group]
    crosswise = not np.isin(
        group[lasting], list(_populations_infected(dynamics, infection, invasion)[1])
    ).all()
    return np.asarray(lasting if crosswise else exposed)


def final_size(
    dynamics: Dynamics, infection: Infection, people: Mask, start: Array, steady_state: SteadyState
) -> FinalSize:
    """From a run to the end, in which the flows `infection.new` were counted."""
    infections = dynamics.network.drawn[:, infection.new] @ steady_state.counts * infection.susceptible
    infections += infection.origins @ dynamics.start
    infections, at_risk = infections * people, infection.susceptible & people & (start > 0)
    cases = dynamics.by_name(infection.susceptible, infections)
    rates = {name: cases[name] / size for name, size in dynamics.by_name(at_risk, start).items()}
    return FinalSize(float(infections.sum() / start[at_risk].sum()), rates)
