"""Below the threshold: whether something besides the disease-free state attracts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.theory.derivation import Derivation
from kermack.theory.equilibria.limit_cycles import beside
from kermack.theory.equilibria.steady_state import Form, SteadyState, long_run
from kermack.theory.unavailable import value_or_none


class Attractor(NamedTuple):
    at_rest: bool
    #: Whether the disease stays from the model's own start; None if that run could not be followed.
    from_start: bool | None


def second_attractor(derivation: Derivation) -> Attractor | None:
    """A stable endemic equilibrium; or else a lasting oscillation that a run reaches, from the start or from
    beside an endemic equilibrium."""
    seasonal = derivation.period is not None
    average = derivation.without_seasons if seasonal else derivation
    population = value_or_none(lambda: average.fractions_of)
    if (
        derivation.dynamics.delay_noise.switching
        or derivation.exhaustible
        or (seasonal and derivation.held_at_start)
    ):
        return None
    if population is not None and derivation.fraction_growth >= 0:  # the fraction stays, but the numbers fall
        return None
    if derivation.one_of_many and not seasonal and _never_faster(derivation):
        return None
    equilibria = value_or_none(lambda: average.equilibria.found)
    endemic = [x for x in equilibria or () if x.kind == "endemic"]
    if equilibria is not None and not endemic and not seasonal:
        return None

    def run(state: Array) -> SteadyState | None:
        form: Form = "seasonal" if seasonal else "autonomous"
        return value_or_none(lambda: long_run(derivation.dynamics, state, population, form=form))

    own = run(derivation.seeded) if seasonal else value_or_none(lambda: derivation.steady_state)
    from_start = None if own is None else derivation.remains(own)
    if not seasonal and any(x.stable for x in endemic):
        return Attractor(not (own and from_start) or own.at_rest, from_start)

    def fates() -> Iterator[SteadyState | None]:
        yield own
        for x in endemic:
            # Whatever the start holds is present, such as a predator that this equilibrium lacks.
            trace = 1e-9 * average.equations.scales * (derivation.seeded != 0) * (x.vector == 0)
            yield from (run(beside(average.equations, x.vector, side) + trace) for side in (0.05, -0.05))

    lasting = next((x for x in fates() if x is not None and derivation.remains(x)), None)
    return None if lasting is None else Attractor(lasting.at_rest, from_start)


def _never_faster(derivation: Derivation) -> bool:
    """Whether the infected grow nowhere faster than (F - V) x, in a region that runs cannot leave.

    They then die out from any start, by comparison (Castillo-Chavez, Feng and Huang, "On the computation of
    R0 and its role on global stability"). The region is that of populations no larger than without the
    disease. Both conditions are tried at many states, which spares a map most searches for equilibria.
    """
    dynamics, invasion, free = derivation.dynamics, derivation.invasion, derivation.free
    if derivation.is_large or dynamics.signed.any():
        return False
    random, group = np.random.default_rng(0), dynamics.network.population
    together = (group[:, None] == group) * dynamics.core
    capacity = together @ free.state
    states = 10.0 ** -random.exponential(1.5, (300, len(group))).clip(max=9)
    states *= np.where(capacity > 0, capacity, dynamics.scales) / np.maximum(states @ together.T, states)
    states[100:] *= 10.0 ** random.uniform(-3, np.where(capacity > 0, 0, 3), (200, len(group)))[:, group]
    with np.errstate(all="ignore"):
        rates = dynamics.expansions(states, np.zeros(0, dtype=np.int64), {})[..., 0]
        fields, rounding = rates @ dynamics.stoichiometry.T, 1e-9 * abs(rates) @ abs(dynamics.stoichiometry.T)
    linear = states[:, invasion.transmitting] @ (invasion.transmissions - invasion.transitions).T
    bounded = bool(free.growth) or ((fields - rounding)[:100] @ together[capacity > 0].T <= 0).all()
    return bool(bounded and ((fields - rounding)[:, invasion.transmitting] <= linear).all())
