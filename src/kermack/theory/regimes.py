"""The regime of a model, with one plain sentence of explanation."""

from typing import NamedTuple

import numpy as np

from kermack.errors import listing
from kermack.theory.derivation import BORDER, Derivation
from kermack.theory.equilibria.bistability import second_attractor
from kermack.theory.unavailable import UnavailableError, value_or_none

REGIMES = (
    "dies-out",
    "critical",
    "outbreak",
    "endemic",
    "outgrown",
    "endemic-growing",
    "endemic-stable",
    "collapse",
    "bistable",
)


class Regime(NamedTuple):
    name: str
    explanation: str


_OUTGROWN = Regime(
    "outgrown",
    "The number of infected grows, but the population grows faster, so the infected fraction fades.",
)


def regime(derivation: Derivation) -> Regime:
    _ = derivation.infection
    if value_or_none(lambda: derivation.invasion) is None:
        steady_state = (
            None
            if value_or_none(lambda: derivation.endemic) is None
            else value_or_none(lambda: derivation.steady_state)
        )
        lacks = "disease-free equilibrium" if value_or_none(lambda: derivation.free) is None else "threshold"
        if value_or_none(lambda: derivation.endemic) is None or not (
            derivation.remains(steady_state) if steady_state else lacks != "threshold"
        ):
            _ = derivation.invasion
        return Regime("endemic", f"The model has no {lacks}, and the disease {_stays(derivation)}.")
    reproduction, growth = value_or_none(lambda: derivation.R0), derivation.trend
    if reproduction is not None and reproduction < 1 - BORDER and growth > 0:
        raise UnavailableError(
            "R0 is below 1, but the delay makes a small introduction swing ever wider, through negative "
            "numbers"
        )
    if growth == 0 if reproduction is None else abs(reproduction - 1) <= BORDER:
        return Regime(
            "critical", "Each case causes one more on average, so the disease is on the edge of invading."
        )
    if growth < 0 or (reproduction is not None and reproduction < 1):
        dying = "Each case causes fewer than one more, so a small introduction dies out"
        if (other := second_attractor(derivation)) is None:
            return Regime("dies-out", f"{dying}.")
        kind = "a stable endemic equilibrium" if other.at_rest else "a lasting cycle"
        outcome = {True: ", as it does from this start", False: ", though not from this start", None: ""}
        return Regime(
            "bistable",
            f"{dying}; but {kind} exists too, so a large one can stay{outcome[other.from_start]}.",
        )
    if derivation.period is not None:
        return _periodic(derivation)
    in_fractions = derivation.fractions_of is not None
    if in_fractions and derivation.fraction_growth <= 0:
        return _OUTGROWN
    if derivation.wiped_out:
        endemic, dynamics = value_or_none(lambda: derivation.endemic), derivation.dynamics
        alone = len(set(dynamics.network.population[derivation.infection.susceptible])) == 1
        who = "" if alone else f" of {listing(derivation.wiped_out, 4)}"
        return Regime(
            "collapse",
            f"The disease can invade, and it drives the population{who} to extinction"
            + (
                " from this start. From others, it stays at a steady level"
                if endemic and endemic.stable
                else ""
            )
            + ".",
        )
    if not derivation.persists:
        return Regime("outbreak", f"The disease can invade, but {_ends(derivation)}.")
    if not in_fractions:
        return Regime("endemic", f"The disease can invade, and {_stays(derivation)}.")
    births, deaths = derivation.vital_rates
    if abs(births - deaths) <= BORDER * deaths:
        return Regime(
            "endemic-stable",
            "The disease can invade and stays in a fixed fraction. Deaths then balance "
            "births, so the population levels off.",
        )
    if births > deaths:
        return Regime(
            "endemic-growing",
            "The disease can invade and stays in a fixed fraction, while the population goes on growing.",
        )
    return Regime(
        "collapse",
        "The disease can invade and stays in a fixed fraction. Deaths then outnumber "
        "births, so the population dwindles away.",
    )


def _periodic(derivation: Derivation) -> Regime:
    """Where the uninfected return to their course whatever the start, a disease that invades it persists."""
    average = derivation.without_seasons
    if average.fractions_of is not None:
        if derivation.fraction_growth <= 0:
            return _OUTGROWN
        raise UnavailableError(
            "under seasons the infected fraction has no equilibrium that would give the population's growth"
        )
    if average.free_equilibrium.family and (average.trend <= 0 or average.persists):
        raise UnavailableError("under seasons, whether it stays depends on the course of the first wave")
    if average.trend > 0 and (average.wiped_out or not average.persists):
        return regime(average)
    cause = "seasons" if derivation.dynamics.seasons.parts else "recurring events"
    return Regime("endemic", f"The disease can invade, and stays, rising and falling with the {cause}.")


def _ends(derivation: Derivation) -> str:
    steady_state, susceptible = (
        value_or_none(lambda: derivation.steady_state),
        derivation.infection.susceptible,
    )
    before = derivation.free.start * susceptible
    if steady_state is None or not before.any():
        return "it ends"
    ending = "ends after one wave" if steady_state.waves == 1 else "ends"
    # Of hosts and vectors, or of several places, the one that is hit hardest counts.
    groups = derivation.dynamics.network.population
    last, first = (np.bincount(groups, x) for x in (steady_state.state * susceptible, before))
    left = (last[first > 0] / first[first > 0]).min()
    if left < 0.5:
        return f"it runs out of susceptibles and {ending}"
    return f"it {ending}, with {'most' if left < 0.95 else 'nearly all'} of the population still susceptible"


def keeps_changing(derivation: Derivation) -> bool:
    """Whether the run from the start never comes to rest."""
    steady_state = value_or_none(lambda: derivation.steady_state)
    return steady_state is not None and not steady_state.at_rest


def _stays(derivation: Derivation) -> str:
    endemic = value_or_none(lambda: derivation.endemic)
    if endemic is not None and endemic.stable is False:
        return "stays, but its equilibrium is unstable, so its level keeps changing"
    if keeps_changing(derivation):
        return "stays, but from this start its level keeps changing"
    return (
        "stays"
        if endemic is None and value_or_none(lambda: derivation.steady_state) is None
        else "stays at a steady level"
    )
