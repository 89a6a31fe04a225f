"""Deterministic runs in the service of theory, with rates held as they are at the start."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from kermack.errors import KermackError, KermackWarning
from kermack.model.model import Model
from kermack.model.operations import Array
from kermack.simulation.ode import solve_ode
from kermack.simulation.request import Request
from kermack.simulation.system import System
from kermack.theory.dynamics import Dynamics, frozen
from kermack.theory.graphs import Mask
from kermack.theory.unavailable import UnavailableError

_MOST_LEGS = 120


def follow(dynamics: Dynamics, state: Array, durations: Array, counted: Mask | None = None) -> Array:
    """The states after these durations, over (state, time); then the counts of the `counted` flows."""
    model = Model(frozen(dynamics.model.structure), dynamics.model.overrides)
    system = System.of(model, () if counted is None else tuple(map(str, np.flatnonzero(counted))))
    start = np.append(state, np.zeros(len(system.states) - len(state)))
    request = Request(model, system, model.start_time + durations, np.arange(len(start)), progress=False)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", KermackWarning)
            return solve_ode(replace(request, initial=start), rtol=1e-10, max_steps=2_000_000).values[:, 0]
    except (KermackError, KermackWarning) as error:
        raise UnavailableError(f"the long run could not be followed: {str(error).splitlines()[0]}") from None


@dataclass(frozen=True)
class Fate:
    """Where a run ends up."""

    state: Array
    #: Events of each counted flow on the way.
    counts: Array


def settle(
    dynamics: Dynamics, state: Array, population: Mask | None = None, counted: Mask | None = None
) -> Fate:
    """Follow a run until it holds still; in fractions of `population`, if that is given."""
    core, size = dynamics.core, len(state)
    duration, counts = 10 / dynamics.speed, np.zeros(0 if counted is None else counted.sum())
    scale = 1.0 if population is None else state[population].sum()
    largest = abs(state)
    for _ in range(_MOST_LEGS):
        path = follow(dynamics, state, duration * np.array([0.382, 1.0]), counted)
        counts, path, growth = counts + path[size:, -1], path[:size], 0.0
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
