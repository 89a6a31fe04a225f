"""Runs that real numbers cannot follow: a change too sudden for the time, or a trough too deep for a
state."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from kermack.arrays import Array
from kermack.errors import listing, time_text
from kermack.model.draws import always_random
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import Expr, names_in, substitute, symbol
from kermack.model.transforms.stays import visible
from kermack.native.kernels.rosenbrock import sparse_jacobian
from kermack.simulation.request import Request
from kermack.simulation.runtime.protocol import UNDERFLOWED, UNRESOLVED_STATE, UNRESOLVED_TIME, Batch
from kermack.simulation.system import System

#: A state below the first size has lost its accuracy. Below the second, its equation is linear.
_LOST, _RARE = 1e-278, 1e-100
#: Growth is judged with the rare states at this size, as what stops short of it never matters.
_TELLING = 1e-30
#: The logarithm of the growth from which what was lost may matter again. It would take 600 to bring it back.
_REGROWTH = 250.0
#: Eigenvalues are found for this many states at most; for more, their bound has to do.
_MOST_STATES = 100
_MOST_VALUES = 4_000_000


def doubts_of(request: Request, batch: Batch, solve: Callable[[Request], Array]) -> dict[int, str]:
    """A warning for each run that deserves one."""
    found = dict(_regrowths(request, batch.doubts[UNDERFLOWED:], solve))
    for run in np.flatnonzero(batch.doubts[UNRESOLVED_STATE]).tolist():
        batch.depleted[run] = -1  # a step that was too long may overshoot 0 as well
        name = visible(request.system.states[int(batch.doubts[UNRESOLVED_STATE, run]) - 1])
        found[run] = (
            f"at t = {time_text(batch.doubts[UNRESOLVED_TIME, run])}, {name} changed faster than the "
            f"shortest step can follow, so later values may be wrong. If a rate becomes infinite there, as "
            f"when a divisor reaches 0, the model has no solution after it."
        )
    return found


def _regrowths(request: Request, fell: Array, solve: Callable[[Request], Array]) -> Iterator[tuple[int, str]]:
    """Most of what underflows is gone for good. To see if it would grow again, the runs are followed in all
    their states, and the growth rate of the lost ones is added up. `fell` is over (state, run)."""
    system, first, places = request.system, request.model.start_time, np.flatnonzero(fell.any(axis=1))
    slopes = _jacobian(request.system, places.tolist())
    if not slopes:
        return
    # The times are uneven, so that they do not all fall in one season.
    shares = np.sort(np.arange(1, 1000 if system.uses_time else 60) * (5**0.5 - 1) / 2 % 1)
    times = np.append(first + (request.times[-1] - first) * shares, request.times[-1])
    flagged, random = np.flatnonzero(fell.any(axis=0)), always_random(system.structure)
    count = 1 if random else max(1, _MOST_VALUES // (len(times) * (len(system.states) + len(slopes))))
    for runs in np.split(flagged, range(count, len(flagged), count)):
        # A run's random numbers follow its number.
        part = (
            request.but(runs=1, first_run=request.first_run + runs.item()) if random else request.only(runs)
        )
        values = request.model.values if part.sets is None else part.sets.values
        known = {x: np.reshape(y, (-1, 1)) if np.ndim(y) else y for x, y in values.items()} | {"t": times}
        paths: Array = np.zeros((len(system.states), len(runs), len(times)))
        if not {*system.states}.isdisjoint(names_in(*slopes.values())):
            paths = solve(part.but(times=times, recorded=np.arange(len(system.states)), progress=False))
        since, sizes = fell[places][:, runs, None], abs(paths[places])
        rare = (since > 0) & (times - first >= since) & (sizes < _RARE)
        rare &= np.logical_or.accumulate((rare & (sizes < _LOST)).any(axis=0), axis=1)
        paths[places] = np.where(rare, _TELLING, paths[places])
        known |= zip(system.states, paths, strict=True)
        entries = dict(zip(slopes, evaluate_arrays(list(slopes.values()), known), strict=True))
        totals = np.cumsum(_growth_rates(entries, rare) * np.diff(times, prepend=first), axis=1)
        rises = totals - np.minimum.accumulate(totals, axis=1)
        for k in np.flatnonzero(rises.max(axis=1) > _REGROWTH).tolist():
            names = dict.fromkeys(visible(system.states[i]) for i in places[rare[:, k, rises[k].argmax()]])
            yield (
                int(runs[k]),
                f"{listing(list(names), 3)} fell to about 1e-280, where real numbers end, and would later "
                "grow again. The return comes at the wrong time, or not at all. A small inflow from "
                "outside, such as imported cases, keeps a trough within reach.",
            )


def _jacobian(system: System, places: list[int]) -> dict[tuple[int, int], Expr]:
    """Among some states, with the present in place of the past."""

    def make() -> dict[tuple[int, int], Expr]:
        now = {symbol(x): symbol(state) for x, (state, _) in system.structure.lagged.items()}
        equations = substitute([system.equations[i] for i in places], now)
        return sparse_jacobian([system.states[i] for i in places], equations, math.inf)

    return system.structure.derived(("jacobian of the rare", system.states, *places), make)


def _growth_rates(entries: dict[tuple[int, int], Array], rare: np.ndarray) -> Array:
    """Over (run, time): the largest real part of an eigenvalue among the rare states, or 0 if there are none.
    Gershgorin's bound stands in for it in a run where that is never positive."""
    sums = np.zeros(rare.shape)
    entries = {(i, j): np.where(rare[i] & rare[j] & np.isfinite(x), x, 0.0) for (i, j), x in entries.items()}
    for (i, j), entry in entries.items():
        sums[j] += entry if i == j else abs(entry)
    rates: Array = np.where(rare.any(axis=0), np.where(rare, sums, -np.inf).max(axis=0), 0.0)
    for run in np.flatnonzero((rates > 0).any(axis=1) & (len(rare) <= _MOST_STATES)):
        moments, size = np.flatnonzero(rare[:, run].any(axis=0)), len(rare)
        matrices = np.zeros((len(moments), size, size))
        for (i, j), entry in entries.items():
            matrices[:, i, j] = entry[run, moments]
        # The other states are given a loss that is faster than any eigenvalue.
        fastest = abs(matrices).sum(axis=1).max(axis=1, keepdims=True)
        matrices[:, range(size), range(size)] -= ~rare[:, run, moments].T * 2 * fastest
        rates[run, moments] = np.linalg.eigvals(matrices).real.max(axis=1)
    return rates
