"""The regime of a model, with one plain sentence of explanation."""

from typing import NamedTuple

from kermack.theory.derivation import BORDER, Derivation
from kermack.theory.unavailable import UnavailableError, attempt

REGIMES = (
    "dies-out",
    "critical",
    "outbreak",
    "endemic",
    "outgrown",
    "endemic-growing",
    "endemic-stable",
    "collapse",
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
    if attempt(lambda: derivation.free) is None:
        if attempt(lambda: derivation.endemic) is None:
            _ = derivation.free
        return Regime(
            "endemic", f"The model has no disease-free equilibrium, and the disease {_stays(derivation)}."
        )
    reproduction, growth = attempt(lambda: derivation.R0), derivation.trend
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
        return Regime("dies-out", "Each case causes fewer than one more, so a small introduction dies out.")
    if derivation.period is not None:
        return _periodic(derivation)
    in_fractions = derivation.balance.population is not None
    if in_fractions and derivation.fraction_growth <= 0:
        return _OUTGROWN
    if not derivation.persists:
        if not in_fractions and derivation.wiped_out:
            return Regime("collapse", "The disease can invade, and it drives the population to extinction.")
        return Regime(
            "outbreak", "The disease can invade, but it runs out of susceptibles and ends after one wave."
        )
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
    if average.balance.population is not None:
        if derivation.fraction_growth <= 0:
            return _OUTGROWN
        raise UnavailableError(
            "under seasons the infected fraction has no equilibrium that would give the population's growth"
        )
    if average.free_equilibrium.family and (average.trend <= 0 or average.persists):
        raise UnavailableError("under seasons, whether it stays depends on the course of the first wave")
    if average.trend > 0 and not average.persists:
        return regime(average)
    return Regime("endemic", "The disease can invade, and stays, rising and falling with the seasons.")


def _stays(derivation: Derivation) -> str:
    try:
        steady = derivation.endemic.stable is not False
    except UnavailableError:
        return "stays for good"
    return (
        "stays at a steady level"
        if steady
        else "stays, but its equilibrium is unstable, so its level keeps changing"
    )
