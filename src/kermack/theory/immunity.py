"""The herd-immunity threshold and the final size of a single wave."""

import math
from dataclasses import dataclass

import numpy as np

from kermack.errors import listing
from kermack.model.expression import Expr, fold, names_in, number, rebuild
from kermack.model.operations import Array
from kermack.model.properties import degrees, vanishing_factors
from kermack.theory.dynamics import Dynamics
from kermack.theory.graphs import Mask, some
from kermack.theory.infection import Infection
from kermack.theory.invasion import Invasion, next_generation_matrix
from kermack.theory.trajectories import Fate
from kermack.theory.unavailable import UnavailableError


def herd_immunity_threshold(
    dynamics: Dynamics, infection: Infection, invasion: Invasion, reproduction: float
) -> float:
    """1 - 1/R0: the share of the susceptible, in every group alike, whose immunity stops an invasion.

    It holds where each new infection is in proportion to the class that it draws on.
    """
    for j in np.flatnonzero(infection.new & some(invasion.slopes, 1)):
        sources = dynamics.symbols((dynamics.joined[:, j] < 0) & infection.susceptible)
        if len(sources) != 1 or not _proportional(dynamics, dynamics.formulas[j], sources[0]):
            name = dynamics.flow_name(int(j))
            raise UnavailableError(
                f"{name} is not in proportion to a susceptible class, so 1 - 1/R0 does not apply"
            )
    if reproduction <= 1:
        return 0.0
    matrix = next_generation_matrix(invasion)
    born = some(matrix, 1)
    groups = [
        x[invasion.carriers] & born for x in dynamics.populations if (x[invasion.carriers] & born).any()
    ]
    if len(groups) > 1 and any(not matrix[np.ix_(group, group)].any() for group in groups):
        share = (
            f": {1 - reproduction**-2:.4g} of either one, or"
            if len(groups) == 2 and not np.trace(matrix)
            else ";"
        )
        raise UnavailableError(
            "infection passes between populations, as between hosts and "
            "vectors, so it depends on who is made "
            f"immune{share} {1 - 1 / reproduction:.4g} of all"
        )
    return 1 - 1 / reproduction


def _proportional(dynamics: Dynamics, rate: Expr, source: str) -> bool:
    """Whether the rate is linear in its source, once totals such as N are held fixed."""
    compartments = set(dynamics.names)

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


def require_closed(dynamics: Dynamics, infection: Infection) -> None:
    """A final size is a share of a fixed population."""
    if not infection.susceptible.any():
        raise UnavailableError("the model has no susceptible class")
    people = _people(dynamics, infection)
    # A counter that a flow fills on the side is not a newcomer.
    births = (
        some(dynamics.joined[people & dynamics.core] > 0, 0) & ~some(dynamics.joined < 0, 0) & ~infection.new
    )
    if births.any():
        names = listing(dynamics.flow_names(births), 3)
        raise UnavailableError(f"newcomers enter by {names}, so no fixed population is at risk")


def _people(dynamics: Dynamics, infection: Infection) -> Mask:
    return np.asarray(np.any([x for x in dynamics.populations if infection.susceptible[x].any()], axis=0))


def final_size(dynamics: Dynamics, infection: Infection, start: Array, fate: Fate) -> FinalSize:
    """From a run to the end, in which the flows `infection.new` were counted."""
    infections = np.maximum(-dynamics.joined[:, infection.new], 0) @ fate.counts * infection.susceptible
    infections += infection.origins @ dynamics.start
    at_risk = infection.susceptible & (start > 0)
    cases = dynamics.by_name(infection.susceptible, infections)
    rates = {name: cases[name] / size for name, size in dynamics.by_name(at_risk, start).items()}
    return FinalSize(float(infections.sum() / start[at_risk].sum()), rates)
