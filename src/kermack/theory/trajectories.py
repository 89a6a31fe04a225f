"""Deterministic runs in the service of theory, with rates held as they are at the start."""

from dataclasses import dataclass, replace

import numpy as np

from kermack.errors import KermackError, warnings_refused
from kermack.model.operations import Array
from kermack.model.stays import summed
from kermack.simulation.methods import prepared
from kermack.simulation.ode import solve_ode
from kermack.simulation.request import Request
from kermack.simulation.system import System
from kermack.theory.dynamics import Dynamics
from kermack.theory.graphs import Mask
from kermack.theory.unavailable import UnavailableError

_MOST_LEGS = 120


def follow(
    dynamics: Dynamics, state: Array, durations: Array, counted: Mask | None = None, *, steady: bool = False
) -> Array:
    """The states after these durations, over (state, time); then the counts of the `counted` flows.

    A run with delays starts afresh: from the model's history, and with every stay just begun.
    """
    model = dynamics.steady
    if dynamics.variation.delayed and not steady:
        start = dict(zip(dynamics.names, state.tolist(), strict=True))
        model = prepared(dynamics.steady.recast(dynamics.frozen.structure, start), "ode")
    system = System.of(model, () if counted is None else tuple(map(str, np.flatnonzero(counted))))
    request = Request(
        model, system, model.start_time + durations, np.arange(len(system.states)), progress=False
    )
    if model is dynamics.steady:
        request = replace(request, initial=np.append(state, np.zeros(len(system.states) - len(state))))
    try:
        with warnings_refused():
            path = solve_ode(request, rtol=1e-10, max_steps=2_000_000).values[:, 0]
    except KermackError as error:
        raise UnavailableError(f"the long run could not be followed: {str(error).splitlines()[0]}") from None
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
class Fate:
    """Where a run ends up."""

    state: Array
    #: Events of each counted flow on the way.
    counts: Array


def settle(
    dynamics: Dynamics,
    state: Array,
    population: Mask | None = None,
    counted: Mask | None = None,
    *,
    steady: bool = False,
) -> Fate:
    """Follow a run until it holds still; in fractions of `population`, if that is given."""
    core, size = dynamics.core, len(state)
    duration, counts = 10 / dynamics.speed, np.zeros(0 if counted is None else counted.sum())
    scale = 1.0 if population is None else state[population].sum()
    largest, origin, elapsed = abs(state), state, 0.0
    afresh = dynamics.variation.delayed and not steady
    if afresh:
        duration = max(
            duration, 2 * (dynamics.variation.lags.max(initial=0.0) + dynamics.variation.lengths.sum())
        )
    for _ in range(_MOST_LEGS):
        # A state alone does not hold the past, so with delays each leg runs from the origin again.
        path = follow(
            dynamics,
            origin if afresh else state,
            elapsed + duration * np.array([0.382, 1.0]),
            counted,
            steady=steady,
        )
        elapsed += duration * afresh
        counts, path, growth = counts * (not afresh) + path[size:, -1], path[:size], 0.0
        if population is not None:
            growth = abs(np.log(path[population, -1].sum() / scale))
            path = path * (scale / path[population].sum(axis=0))
        largest = np.maximum(largest, abs(path).max(axis=1))
        still = abs(path - state[:, None]).max(axis=1) <= 1e-9 * abs(state)
        # What is tiny counts as settled only while it falls: it may be the seed of another wave.
        vanishing = (abs(path[:, -1]) <= abs(state)) & (abs(state) < 1e-13 * largest)
        state = path[:, -1]
        if (still | vanishing)[core].all():
            return Fate(np.where(vanishing, 0.0, state), counts)
        if abs(state[core]).max() > 1e15 * dynamics.scales.max():
            raise UnavailableError(
                f"{dynamics.named(core & (abs(state) == abs(state[core]).max()))[0]} grows without bound"
            )
        duration *= 2 if growth < 50 else 1
    raise UnavailableError("the run does not settle")
