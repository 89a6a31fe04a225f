"""Which compartments are infected and which flows are new infections, from the flows alone.

A contagion is a flow between compartments that needs a third to be occupied: its driver. Infection
travels along ordinary flows, and from drivers to what they drive; it does not travel from the source of
a contagion, which is only its fuel. The infected are those on a round trip through a contagion.
"""

from dataclasses import dataclass, replace

import numpy as np

from kermack.errors import listing
from kermack.model.net_rates import may_hide_a_loss
from kermack.model.operations import Array
from kermack.theory.dynamics import Dynamics
from kermack.theory.graphs import Mask, components, links, reachable, some
from kermack.theory.unavailable import UnavailableError


@dataclass(frozen=True)
class Infection:
    infected: Mask
    #: Over flows: new infections, and the release of pathogen into a reservoir.
    new: Mask
    shedding: Mask
    #: Uninfected compartments that new infections draw on.
    susceptible: Mask
    #: Infected compartments that hold pathogen rather than individuals.
    reservoir: Mask
    #: Over (compartment, compartment): the share of each infected one that was last in each susceptible one.
    origins: Array
    notes: tuple[str, ...]
    #: Set if the model's `infected` statement contradicts its flows, or a rate can be read in two ways.
    doubt: str


@dataclass(frozen=True)
class _Roles:
    """Over (compartment, flow)."""

    sources: Mask
    targets: Mask
    #: More of the compartment makes the flow faster, or slower.
    raises: Mask
    lowers: Mask
    drivers: Mask

    @property
    def contagions(self) -> Mask:
        return np.asarray(some(self.sources, 0) & some(self.targets, 0) & some(self.drivers, 0))

    def routes(self, *, from_fuel: bool) -> Mask:
        fuel = self.sources[:, self.contagions].any(axis=1, keepdims=True)
        carriers = np.where(some(self.drivers, 0), self.drivers, self.sources & (from_fuel | ~fuel))
        return links(self.targets, carriers)


def find_infection(dynamics: Dynamics) -> Infection:
    declared = dynamics.structure.infected
    roles = _roles(dynamics, strict=True)
    notes, doubt = [], ""
    if declared is None:
        infected = _infer(dynamics, roles)
        notes.append(
            f"infected: not declared; the flows show it to be {listing(dynamics.named(infected), 20)}"
        )
        if (doubtful := _side_effects(roles, infected)).any():
            names = listing(dynamics.flow_names(doubtful), 3)
            notes.append(
                f"infected: {names} is driven by the infected, but not counted "
                f"as infection; if it is, declare 'infected'"
            )
    else:
        listed = np.isin(dynamics.names, declared)
        infected = _completed(dynamics, roles, listed)
        if (added := infected & ~listed).any():
            feeding = some((roles.sources | roles.drivers)[added], 0) & some(roles.targets[listed], 0)
            doubt = (
                f"'infected' is inconsistent with the flows: it leaves out "
                f"{listing(dynamics.named(added))}, through "
                f"which infection comes back by {listing(dynamics.flow_names(feeding), 3)}. "
                f"The analysis counts "
                f"{listing(dynamics.named(infected), 20)} as infected"
            )
            notes.append(doubt)
        if (other := _on_round_trips(roles) & ~infected).any() and roles.sources[:, roles.contagions][
            ~infected
        ].any():
            notes.append(
                f"infected: {listing(dynamics.named(other))} also spread "
                f"by contagion, and count as uninfected"
            )
    return _classify(dynamics, roles, infected, tuple(notes), doubt)


def _roles(dynamics: Dynamics, *, strict: bool) -> _Roles:
    """Unless `strict`, a flow has drivers even if it also runs without them, as under outside infection."""
    sources, targets = dynamics.joined < 0, dynamics.joined > 0
    raises, lowers = np.zeros_like(sources), np.zeros_like(sources)
    for state in dynamics.probes:
        rates, slopes = dynamics.linearize(state)
        with np.errstate(all="ignore"):
            raises |= (slopes * state > 1e-12 * abs(rates)[:, None]).T
            lowers |= (slopes * state < -1e-13 * abs(rates)[:, None]).T
    drivers = raises & ~sources & some(targets, 0)
    # The susceptible in a delayed rate, such as beta * delay(S * I, T), were its fuel back then.
    past = dynamics.variation.uses_past
    fuel = some(sources[:, some(drivers, 0) & (raises & sources).any(axis=0)], 1)
    drivers &= ~(fuel[:, None] & past)
    everyone = np.eye(len(sources), dtype=bool)
    without = np.array([dynamics.flowing(~one) for one in everyone]) if drivers.any() else drivers
    for j in np.flatnonzero(some(drivers, 0)):
        candidates = drivers[:, j].copy()
        if dynamics.flowing(~candidates)[j]:
            drivers[:, j] &= not strict or not sources[:, j].any()
        elif candidates.sum() > 1:
            alone = [
                candidates[i] and dynamics.rates(dynamics.probes[0] * (~candidates | one))[j] != 0
                for i, one in enumerate(everyone)
            ]
            essential = np.array(alone) | (candidates & ~without[:, j])
            drivers[:, j] = essential if essential.any() else candidates
    return _Roles(sources, targets, raises, lowers, drivers)


def _on_round_trips(roles: _Roles) -> Mask:
    spreading = links(roles.targets[:, roles.contagions], roles.drivers[:, roles.contagions])
    fuel = some(roles.sources[:, roles.contagions], 1)
    infected = np.zeros(len(fuel), dtype=bool)
    for from_fuel in (True, False):
        infected = np.zeros(len(fuel), dtype=bool)
        for group in components(roles.routes(from_fuel=from_fuel)):
            infected |= group & spreading[np.ix_(group, group)].any()
        # If nobody is left to infect, a flow from the susceptible was outside infection, not a relapse.
        if (fuel & ~infected).any():
            break
    return infected


def _infer(dynamics: Dynamics, roles: _Roles) -> Mask:
    if (backwards := np.all([dynamics.rates(state) < 0 for state in dynamics.probes], axis=0)).any():
        raise UnavailableError(
            f"the rate of {dynamics.flow_names(backwards)[0]} is negative, so the infected cannot be "
            "inferred from the directions of the flows. Write it the other way round, or list them: "
            "infected E, I"
        )
    infected = _on_round_trips(roles)
    if infected.any():
        return infected | _branches(dynamics, roles, infected)
    infected = _on_round_trips(_roles(dynamics, strict=False))
    for source in np.flatnonzero(some(roles.sources[:, roles.sources.sum(axis=0) > 1], 1) & ~infected.any()):
        # The driver may be used up, as a virion is by the cell that it enters.
        spent = (
            roles.sources & (np.arange(len(infected)) == source)[:, None] & (roles.sources.sum(axis=0) > 1)
        )
        found = _on_round_trips(replace(roles, sources=roles.sources & ~spent, drivers=roles.drivers | spent))
        infected = infected | (
            found & (not dynamics.stoichiometry[np.ix_(found, dynamics.flowing(~found))].any())
        )
    if not infected.any() and any(dynamics.zeros):
        # Transmission may be switched off by a parameter that is 0.
        model = dynamics.model
        off = {
            x: 0.5 for x, value in model.parameters.items() if value == 0 and x not in model.structure.sizing
        }
        infected = _on_round_trips(_roles(Dynamics(model.with_values(off)), strict=True))
    if not infected.any():
        spent = _used_up(dynamics, roles)
        drivers = np.where(some(spent, 0), roles.raises & ~spent, roles.drivers)
        infected = _on_round_trips(replace(roles, sources=roles.sources | spent, drivers=drivers))
    if not infected.any():
        # The susceptible may be implicit, as in x' = beta y (1 - x): a flow that slows as its target fills.
        implicit = roles.targets & roles.lowers & some(roles.drivers, 0)
        infected = _on_round_trips(replace(roles, sources=roles.sources | implicit))
    if not infected.any():
        raise UnavailableError(
            "no flow is a contagion (one whose rate needs somebody other than its source), so the infected "
            "cannot be inferred. If there are any, list them: infected E, I"
        )
    return infected


def _used_up(dynamics: Dynamics, roles: _Roles) -> Mask:
    """The drivers of a gain that have a loss in proportion to it, as where only some contacts become
    cases."""
    rates, used = _sampled_rates(dynamics), np.zeros_like(roles.sources)
    gains = ~some(roles.sources, 0) & (roles.raises.sum(axis=0) > 1)
    for i, j in zip(*np.nonzero(roles.raises & ~roles.targets & gains), strict=True):
        used[i, j] = _in_proportion(rates, j, roles.sources[i])
    return used


def _sampled_rates(dynamics: Dynamics) -> Array:
    return np.array([dynamics.rates(state) for state in dynamics.samples[:3]])


def _in_proportion(rates: Array, flow: int, others: Mask) -> bool:
    """Whether a flow's rate is a fixed multiple of that of one of the others. Rates are over (sample,
    flow)."""
    with np.errstate(all="ignore"):
        shares = rates[:, [flow]] / rates[:, others]
        return bool((np.ptp(shares, axis=0) < 1e-9 * shares[0]).any())


def _side_effects(roles: _Roles, infected: Mask) -> Mask:
    """Contagions that the infected drive, from an uninfected class to another."""
    uninvolved = ~some((roles.sources | roles.targets)[infected], 0)
    return roles.contagions & some(roles.drivers[infected], 0) & uninvolved


def _branches(dynamics: Dynamics, roles: _Roles, infected: Mask) -> Mask:
    """Classes that take a fixed share of the infections and pass it on, though they infect nobody."""
    rates = _sampled_rates(dynamics)
    infections = roles.contagions & some(roles.targets[infected], 0)
    fuel = some(roles.sources[:, roles.contagions], 1)
    passing = some(dynamics.transfers[~fuel], 0) & ~fuel
    found = np.zeros_like(infected)
    for j in np.flatnonzero(_side_effects(roles, infected)).tolist():
        if _in_proportion(rates, j, infections & some(roles.sources[roles.sources[:, j]], 0)):
            found |= roles.targets[:, j] & passing
    return found


def _completed(dynamics: Dynamics, roles: _Roles, listed: Mask) -> Mask:
    """The listed compartments, and those through which infection leaves them and comes back."""
    fuel = some(roles.sources[:, roles.contagions], 1)
    for from_fuel in (True, False):
        routes = roles.routes(from_fuel=from_fuel)
        infected = reachable(routes, listed) & reachable(routes.T, listed)
        if (fuel & ~infected).any():
            return infected
        # Without a contagion to go by, only classes that stay empty without the disease can be carriers.
        if not fuel.any() and not dynamics.start[infected & ~listed].any():
            return listed if dynamics.flowing(~infected)[some(roles.targets[infected], 0)].any() else infected
    return listed


def _classify(
    dynamics: Dynamics, roles: _Roles, infected: Mask, notes: tuple[str, ...], doubt: str
) -> Infection:
    entering = some(roles.targets[infected], 0)
    from_uninfected = entering & some(roles.sources[~infected], 0)
    from_nowhere = entering & ~some(roles.sources, 0)
    susceptible = some(roles.sources[:, from_uninfected], 1) & ~infected
    shedding, reservoir = np.zeros_like(entering), np.zeros_like(infected)
    # A virion that is used up by infecting a cell does not join the cells' population.
    moves = links(roles.targets, roles.sources & ~(infected[:, None] & from_uninfected))
    for population in components(moves | moves.T):
        inflows = from_nowhere & some(roles.targets[population & infected], 0)
        # A flow that slows as its target fills, or needs somebody uninfected, infects somebody.
        inflows &= ~some(roles.lowers & roles.targets, 0) & ~some(roles.drivers[~infected], 0)
        if not susceptible[population].any() and roles.drivers[np.ix_(~population, inflows)].any():
            shedding |= inflows
            reservoir |= population & infected
    # A delayed flow that does not look at its source completes an infection that began earlier.
    completing = (
        entering & dynamics.variation.uses_past & ~some(roles.sources & roles.raises, 0) & ~from_nowhere
    )
    new = from_uninfected | (from_nowhere & ~shedding) | completing
    if not new.any():
        new, shedding, reservoir = shedding, new, reservoir & False
    for i, j in zip(*np.nonzero(roles.targets & new & from_nowhere), strict=True):
        if not doubt and may_hide_a_loss(dynamics.formulas[j], dynamics.names[i], dynamics.names):
            doubt = (
                f"{dynamics.flow_name(j)} has a bracket with a difference of parameters, all of which "
                "counts as infection. If it holds a recovery or a death, write that as a term of its own, "
                "or R0 is off"
            )
            notes = (*notes, doubt)
    origins = _origins(dynamics, roles, infected, from_uninfected)
    return Infection(infected, new, shedding, susceptible, reservoir, origins, notes, doubt)


def _origins(dynamics: Dynamics, roles: _Roles, infected: Mask, infections: Mask) -> Array:
    """Trace each infected compartment back to its nearest susceptible ones, and take the most susceptible."""
    state = dynamics.probes[1]
    hazards = (
        (roles.sources & ~infected[:, None]) * infections * abs(dynamics.rates(state)) / state[:, None]
    ) @ roles.targets.T
    within = dynamics.transfers & infected & infected[:, None]
    origins: Array = np.zeros_like(hazards)
    entered = some(hazards, 0)
    for i in np.flatnonzero(infected):
        near = frontier = np.arange(len(infected)) == i
        while frontier.any() and not entered[frontier].any():
            frontier = some(within[frontier], 0) & ~near
            near = near | frontier
        hazard = hazards[:, near].sum(axis=1)
        if hazard.any():
            # Occupied classes come first, so that an epidemic does not end in a class that it began without.
            occupied = hazard * (dynamics.start > 0)
            hazard = occupied if occupied.any() else hazard
            best = hazard > (1 - 1e-9) * hazard.max()
            weights = best * dynamics.start if occupied.any() else best * 1.0
            origins[:, i] = weights / weights.sum()
    return origins
