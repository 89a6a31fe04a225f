"""`distribution`: the probability of every state of a small population, by the master equation.

This is the method of Munsky and Khammash (2006), "The finite state projection algorithm for the solution of
the chemical master equation".
"""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, listing, time_text, unknown, warn
from kermack.model.model import Model
from kermack.simulation.request import checked_times
from kermack.simulation.results.dataset import provenance, time_coordinate
from kermack.theory.markov.master_equation.state_space import StateSpace, TooManyStatesError, whole_start
from kermack.theory.markov.process import Process, environment_label
from kermack.theory.markov.time_dependence import stops
from kermack.validation import check_memory, positive_number, whole_number

#: When the bounds can be widened no more, a result that has lost less than this is still given.
_USABLE = 0.01


@dataclass(frozen=True)
class _Solution:
    space: StateSpace
    #: The distinct states once hidden parts are added up: counts, then the environment's indicators.
    states: Integers
    marginal: Array
    joint: Array
    #: The probability that has passed each compartment's bound, over (time, compartment).
    lost: Array
    #: For each flow, the greatest probability at a reported time that it is held back.
    held: Array


def distribution(
    model: Model,
    times: ArrayLike | None = None,
    *,
    bounds: Mapping[str, int] | int | None = None,
    tolerance: float = 1e-8,
    max_states: int = 200_000,
    joint: bool = True,
) -> xr.Dataset:
    """Solve the master equation p' = p Q on the states that can be reached within bounds.

    Probability that passes a bound is dropped and counted. So each result is a lower bound, and their errors
    add up to `truncation_error`.

    Args:
        model: A model in whole counts.
        times: Increasing times. By default, 521 even steps over the `run` statement.
        bounds: The largest count, for all compartments or by name. Those not given are widened as needed.
        tolerance: The truncation error to aim for. A larger one is warned of.
        max_states: The limit on states.
        joint: Whether to keep the probability of every state, which takes memory.

    Returns:
        `marginal` over (time, compartment, count); `truncation_error` over time; and `probability` over
        (time, state), where a state is named like "S=3, I=2" and has the coordinates `counts`, over
        (state, compartment), and `environment`.

    Examples:
        >>> found = kermack.distribution(kermack.parse("compartments I = 2\\nI -> @ I"), [numpy.log(2)])
        >>> found["marginal"].round(6).values.ravel().tolist()
        [0.25, 0.5, 0.25]
    """
    process = Process(model, "distribution", whole=True)
    start, grid, names = whole_start(process), checked_times(model, times), list(model.compartments)
    joint = bool(joint)
    tolerance, max_states = positive_number("tolerance", tolerance), whole_number("max_states", max_states)
    if not names:
        raise KermackError("the model has no compartments, and so no distribution of counts")
    counts = (process.summing[: len(names), : len(start)] @ start).astype(np.int64)
    given = _given_bounds(model, bounds, counts)
    free, space = given < 0, None
    if (process.stoichiometry.sum(axis=0) <= 0).all():
        # A population that cannot grow needs no truncation, if all its states fit.
        with contextlib.suppress(TooManyStatesError):
            space = StateSpace(process, np.where(free, counts.sum(), given), grid[-1], max_states)
    if space is None:
        space = _widened(process, np.where(free, counts + 10, given), free, grid[-1], tolerance, max_states)
    solution = _solve(space, grid, joint)
    error = solution.lost.sum(axis=1)
    if error[-1] > tolerance:
        passed = [
            f"{x} = {n}"
            for x, n, lost in zip(names, solution.space.bounds, solution.lost[-1], strict=True)
            if lost > tolerance / len(names)
        ]
        warn(
            f"a probability of {error[-1]:.3g} passed the bounds ({listing(passed)}) by t = "
            f"{time_text(grid[-1])}, and is "
            "missing from the distribution. Widen the bounds, raise max_states, or end the times sooner."
        )
    for j in np.flatnonzero(solution.held > tolerance)[:1]:
        warn(
            f"the rate of {solution.space.flows[j].name} does not vanish with its source. As under 'ssa', "
            "the "
            "flow was held back while it had nobody to take."
        )
    return _labelled(model, solution, grid, joint)


def _given_bounds(model: Model, bounds: Mapping[str, int] | int | None, counts: Integers) -> Integers:
    """The bound of each compartment, or -1 where none is given."""
    names = list(model.compartments)
    given = np.full(len(names), -1, dtype=np.int64)
    if bounds is None:
        return given
    for name, bound in (bounds if isinstance(bounds, Mapping) else dict.fromkeys(names, bounds)).items():
        wanted = str(name).replace(" ", "")
        members = [i for i, x in enumerate(names) if wanted in (x.replace(" ", ""), x.partition("[")[0])]
        if not members:
            raise unknown("compartment", name, names)
        given[members] = whole_number(f"the bound of {name}", bound, int(counts[members].max()), 2**52)
    return given


def _widened(
    process: Process, limits: Integers, free: Any, last: float, tolerance: float, most: int
) -> StateSpace:
    """Widen the free bounds through which probability is lost, until little is."""
    first, usable = process.model.start_time, None
    # Bounds that are far too tight show it early, which spares the rest of their trial.
    checks = first + (last - first) * 0.6 ** np.arange(15, -1, -1)
    checks[-1] = last
    while True:
        try:
            space = StateSpace(process, limits, last, most)
        except TooManyStatesError:
            if usable is None:
                raise
            return usable
        for state in _path(space, checks):
            if (lost := state[len(space.states) :] * free).sum() > _USABLE:
                break
        if lost.sum() <= tolerance:
            return space
        usable = space if lost.sum() < _USABLE else None
        growth = np.where(lost > _USABLE / 100, 2.0, np.where(lost > tolerance / len(lost), 1.3, 1.0))
        limits = np.ceil(limits * growth).astype(np.int64)


def _path(space: StateSpace, times: Array) -> Iterator[Array]:
    start = np.zeros(space.chain.size)
    start[0] = 1.0
    ends = stops(space.rates, space.process.model.start_time, times[-1])
    remedy = "End the times sooner, use a smaller population, or simulate an ensemble of method 'ssa'."
    return space.chain.evolve(start, ends, times, remedy=remedy)


def _solve(space: StateSpace, grid: Array, joint: bool) -> _Solution:
    process, size, count = space.process, len(space.states), len(space.bounds)
    shown = np.hstack([space.states @ space.summing, space.states[:, len(process.compartments) :]])
    states, places = np.unique(shown, axis=0, return_inverse=True)
    width, places = int(states[:, :count].max()) + 1, places.ravel()
    check_memory(
        len(grid) * (count * width + (len(states) if joint else 0)),
        "Ask for fewer times, or give joint=False.",
    )
    cells = (states[:, :count] + width * np.arange(count)).ravel()
    margins = sparse.csr_array(
        (np.ones(len(cells)), (cells, np.repeat(np.arange(len(states)), count))), (count * width, len(states))
    )
    marginal, lost = np.empty((len(grid), count, width)), np.empty((len(grid), count))
    whole, held = np.empty((len(grid) if joint else 0, len(states))), np.zeros(len(space.flows))
    for k, state in enumerate(_path(space, grid)):
        merged = np.bincount(places, state[:size], len(states))
        marginal[k], lost[k] = (margins @ merged).reshape(count, width), state[size:]
        held = np.maximum(held, np.bincount(space.held[:, 1], state[space.held[:, 0]], len(held)))
        if joint:
            whole[k] = merged
    return _Solution(space, states, marginal, whole, lost, held)


def _labelled(model: Model, solution: _Solution, grid: Array, joint: bool) -> xr.Dataset:
    names, space = list(model.compartments), solution.space
    variables: dict[str, Any] = {
        "truncation_error": ("time", solution.lost.sum(axis=1)),
        "marginal": (("time", "compartment", "count"), solution.marginal),
    }
    coordinates: dict[str, Any] = {
        "time": time_coordinate(model, grid),
        "compartment": names,
        "count": np.arange(solution.marginal.shape[2]),
        "bound": ("compartment", space.bounds),
    }
    if joint:
        counts, indicators = np.hsplit(solution.states, [len(names)])
        labels = [", ".join(f"{x}={n}" for x, n in zip(names, row, strict=True)) for row in counts.tolist()]
        if indicators.size:
            kinds, places = np.unique(indicators, axis=0, return_inverse=True)
            seasons = np.array([environment_label(space.process, row) for row in kinds])[places.ravel()]
            labels = [f"{label}, {season}" for label, season in zip(labels, seasons, strict=True)]
            coordinates["environment"] = ("state", seasons)
        coordinates |= {"state": labels, "counts": (("state", "compartment"), counts)}
        variables["probability"] = (("time", "state"), solution.joint)
    attributes = {"method": "master-equation", "states": len(space.states)}
    return xr.Dataset(variables, coordinates, provenance(model) | attributes)
