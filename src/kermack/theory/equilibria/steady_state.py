"""Deterministic runs in the service of theory, with rates held as they are at the start."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import KermackError, warnings_refused
from kermack.model.draws import has_draws
from kermack.model.transforms.stays import summed
from kermack.simulation.ode.dormand_prince import StalledError
from kermack.simulation.ode.solve import solve_ode
from kermack.simulation.preparation import prepared
from kermack.simulation.request import Request
from kermack.simulation.runtime.progress import ProgressBar
from kermack.simulation.system import System
from kermack.theory.equilibria.equations import MOST_COMPARTMENTS
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError

_MOST_LEGS = 120
#: A leg takes at most this many steps, and at most this many evaluations of a flow's rate for each stage.
_MOST_STEPS, _MOST_WORK = 2_000_000, 100_000_000
#: The moments at which a leg is looked at. They are uneven, so that no period falls in step with them.
_MOMENTS = np.append(np.sort(np.arange(1, 400) * (5**0.5 - 1) / 2 % 1), 1.0)
#: The model as it stands at the start; the same without delays, in its steady form; or with its seasons.
Form = Literal["autonomous", "steady", "seasonal"]


def _has_memory(dynamics: Dynamics, form: Form) -> bool:
    """Whether a state alone does not say how a run goes on."""
    return form == "seasonal" or (form == "autonomous" and dynamics.delay_noise.delayed)


def follow(
    dynamics: Dynamics, state: Array, durations: Array, counted: Mask | None = None, form: Form = "autonomous"
) -> Array:
    """The states after these durations, over (state, time); then the counts of the `counted` flows.

    A run with delays starts afresh: from the model's history, and with every stay just begun.
    """
    model = dynamics.steady
    if _has_memory(dynamics, form):
        start = dict(zip(dynamics.names, state.tolist(), strict=True))
        source = dynamics.in_flows if form == "seasonal" else dynamics.autonomous
        if has_draws(source.structure):
            raise UnavailableError("events make random draws, so the long run is a matter of chance")
        model = prepared(dynamics.steady.recast(source.structure, start), "ode")
    system = System.of(model, () if counted is None else tuple(map(str, np.flatnonzero(counted))))
    request = Request(
        model, system, model.start_time + durations, np.arange(len(system.states)), progress=False
    )
    if model is dynamics.steady:
        request = replace(request, initial=np.append(state, np.zeros(len(system.states) - len(state))))
    steps = min(_MOST_STEPS, _MOST_WORK // len(dynamics.active))
    rtol, atol = (
        (1e-7, 1e-40 * dynamics.scales.max()) if dynamics.core.sum() > MOST_COMPARTMENTS else (1e-10, None)
    )
    try:
        with warnings_refused():
            path = solve_ode(request, rtol=rtol, atol=atol, max_steps=steps).values[:, 0]
    except KermackError as error:
        cause = (
            f" in {steps:,} steps" if isinstance(error, StalledError) else f": {str(error).splitlines()[0]}"
        )
        raise UnavailableError(f"the long run could not be followed{cause}") from None
    if model is dynamics.steady:
        return path
    rows = {
        name: row for name, row in zip(system.states, path, strict=True) if not name.endswith("#exposure")
    }
    totals = summed(
        (x for x in rows if x not in dynamics.names), (rows[x] for x in rows if x not in dynamics.names)
    )
    return np.array(
        [*((rows | totals)[name] for name in dynamics.names), *path[len(model.structure.states) :]]
    )


@dataclass(frozen=True)
class SteadyState:
    """Where a run ends up."""

    #: If the run is not `at_rest`, it goes on oscillating, and this is one state of many.
    state: Array
    at_rest: bool
    #: Events of each counted flow on the way.
    counts: Array
    #: How often the total of the counted flows' rates rose to a peak on the way.
    waves: int


def long_run(
    dynamics: Dynamics,
    state: Array,
    population: Mask | None = None,
    counted: Mask | None = None,
    form: Form = "autonomous",
    watched: Mask | None = None,
) -> SteadyState:
    """Follow a run in legs of doubling length, until the `watched` states hold still or keep oscillating
    alike. With a `population`, that is judged in fractions of it."""
    watched, size = dynamics.core if watched is None else watched, len(state)
    duration, counts = (
        10 / dynamics.speed / max(1, size / 10),
        np.zeros(0 if counted is None else counted.sum()),
    )
    scale = 1.0 if population is None else state[population].sum()
    largest, highest, origin, elapsed = abs(state), abs(state), state, 0.0
    afresh, delay_noise = _has_memory(dynamics, form), dynamics.delay_noise
    if afresh:
        duration = max(duration, 2 * (delay_noise.lags.max(initial=0.0) + delay_noise.lengths.sum()))
    before, repeats, incidence = np.full((2, size), np.nan), 0, []
    with ProgressBar("Following the epidemic to its end", None) as bar:
        for leg in range(_MOST_LEGS):
            path = follow(dynamics, origin if afresh else state, elapsed + duration * _MOMENTS, counted, form)
            if afresh:
                elapsed, counts = elapsed + duration, np.zeros_like(counts)
            incidence.append(np.diff(path[size:].sum(axis=0)[::8]) / np.diff(duration * _MOMENTS[::8]))
            counts, path, growth = counts + path[size:, -1], path[:size], 0.0
            if population is not None:
                growth = abs(np.log(path[population, -1].sum() / scale))
                path = path * (scale / path[population].sum(axis=0))
            still = abs(path - state[:, None]).max(axis=1) <= 1e-9 * abs(state)
            earlier, highest, state = highest, abs(path).max(axis=1), path[:, -1]
            largest = np.maximum(largest, highest)
            # What is tiny counts as settled only while it falls: it may be the seed of another wave.
            vanishing = (highest <= earlier) & (highest < 1e-13 * largest)
            moving = watched & ~still & ~vanishing
            levels = np.where(dynamics.signed[:, None], path, np.log(abs(path) + 1e-300))
            spread = np.array([levels.mean(axis=1), levels.std(axis=1)])
            alike = abs(spread - before) <= np.outer([0.2, 0.05], spread[1]) + 1e-7
            repeats, before = (
                (repeats + 1) * (alike[:, moving].all() and (spread[1, moving] > 1e-5).any()),
                spread,
            )
            if not moving.any() or repeats == 3:
                return SteadyState(
                    np.where(vanishing, 0.0, state), not moving.any(), counts, _waves(incidence)
                )
            if abs(state[watched]).max() > 1e15 * dynamics.scales.max():
                name = dynamics.named(watched & (abs(state) == abs(state[watched]).max()))[0]
                raise UnavailableError(f"{name} grows without bound")
            duration *= 2 if growth < 50 else 1
            if bar.due:
                bar.update(max(leg / _MOST_LEGS, 1 - moving.sum() / watched.sum()))
    raise UnavailableError("the run does not settle")


def _waves(incidence: list[Array]) -> int:
    """Rises by a tenth of the highest incidence, each after a fall by as much."""
    levels = np.concatenate(incidence)
    count, extreme, step = 0, -np.inf, 0.1 * levels.max()
    for level in levels.tolist():
        sign = -1 if count % 2 else 1  # even while it rises
        if sign * (level - extreme) > 0:
            extreme = level
        elif abs(level - extreme) > step:
            count, extreme = count + 1, level
    return count // 2 + 1


def run_to_steady_state(dynamics: Dynamics, state: Array, population: Mask | None = None) -> Array:
    """The state at which the steady form comes to rest."""
    steady_state = long_run(dynamics, state, population, form="steady")
    if not steady_state.at_rest:
        raise UnavailableError("the state keeps oscillating")
    return steady_state.state
