"""How a plan stands to its requirements: in its accurate run, over a fit's draws, and by chance."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.control.outcomes import Outcomes, outcomes, sampling_times
from kermack.control.plan import Requirement
from kermack.control.setting import FEASIBLE, Setting
from kermack.errors import KermackError, held_warnings, listing, time_text, warn
from kermack.model.structure import R0_SYMBOL
from kermack.model.value_sets import ValueSets


def each_outcome(setting: Setting, sets: ValueSets, runs: int = 0, **how: Any) -> list[Outcomes]:
    """One for each set; or so many random `runs`, which take the sets in turn."""
    pieces, found = sampling_times(sets.varying.model, setting.problem, setting.constraints), list[Outcomes]()
    with held_warnings() as messages:
        for k in range(runs or len(sets)):
            r0 = found[k - len(sets)].measures.get(R0_SYMBOL) if k >= len(sets) else None
            found.append(
                outcomes(
                    sets.model_of(k % len(sets)),
                    setting.problem,
                    setting.constraints,
                    pieces,
                    r0,
                    run=k,
                    **how,
                )
            )
    for message in messages[:1] if len(found) > 1 else messages:
        warn(message)
    return found


def broken_times(setting: Setting, found: Outcomes, scales: Array, grid: Array) -> Array:
    """The times of the local maxima at which a constraint is broken, or a peak passes what the `grid`
    shows."""
    paths = np.array([*map(setting.is_path, setting.constraints)], dtype=bool)
    excesses = [((found.smaller - found.larger) / scales[: len(paths), None])[paths]]
    for curve in found.curves.values():
        seen = np.interp(grid, found.times, curve).max()
        excesses.append((curve - seen) / (abs(seen) or 1.0))
    excess = np.vstack(excesses)
    padded = np.pad(excess, ((0, 0), (1, 1)), constant_values=-np.inf)
    tops = (excess > padded[:, :-2]) & (excess >= padded[:, 2:]) & (excess > FEASIBLE)
    return np.asarray(found.times[tops.any(axis=0)])


def _sides(setting: Setting, k: int, found: Outcomes) -> tuple[float, float, float]:
    """The value, the limit and the first time, where a constraint is nearest to being broken."""
    worst = int(np.argmax(found.smaller[k] - found.larger[k]))
    excess = found.smaller[k] - found.larger[k]
    first = np.argmax(excess >= excess[worst] - FEASIBLE * abs(found.larger[k, worst]))
    sides = float(found.smaller[k, worst]), float(found.larger[k, worst])
    return *(sides[::-1] if setting.constraints[k].rising else sides), float(found.times[first])


def impossible(setting: Setting, found: Outcomes, scales: Array) -> KermackError:
    excess = (found.smaller - found.larger).max(axis=1) / scales[: len(setting.constraints)]
    parts = []
    for k in np.flatnonzero(excess > max(excess.max() / 2, FEASIBLE / 2)).tolist():
        (value, limit, time), each = _sides(setting, k, found), setting.constraints[k]
        when = f" at t = {time_text(float(f'{time:.6g}'))}" if setting.is_path(each) else ""
        parts.append(f"'{each.text}' by {abs(value - limit):.4g} (it reaches {value:.6g}{when})")
    remedy = (
        "Ease it, or widen the ranges."
        if len(parts) == 1
        else "They conflict: ease one, or widen the ranges."
    )
    return KermackError(
        f"the problem is impossible: no start led to a plan that meets every requirement. The nearest misses "
        f"{listing(parts, 5)}. {remedy}"
    )


def requirements(
    setting: Setting,
    found: Outcomes,
    scales: Array,
    prices: Array,
    draws: Sequence[Outcomes],
    runs: Sequence[Outcomes],
) -> list[Requirement]:
    """`prices` has the shadow price of each constraint. Of those that keep compartments from going below 0,
    only the ones that matter are listed."""
    listed, texts = [], [x.text for x in setting.constraints]
    for text in dict.fromkeys(texts):
        own = [k for k, x in enumerate(texts) if x == text]
        k = max(own, key=lambda k: prices[k])

        def share(each: Sequence[Outcomes], own: list[int] = own) -> float | None:
            held = [
                ((x.smaller - x.larger)[own].max(axis=1) <= 5 * FEASIBLE * scales[own]).all() for x in each
            ]
            return float(np.mean(held)) if held else None

        value, limit, time = _sides(setting, k, found)
        binds = bool(prices[k] > 0 and abs(value - limit) < 1e-3 * scales[k])
        limit = limit if k < len(setting.problem.constraints) else 0.0
        if k < len(setting.problem.constraints) or (
            binds and time > found.times[0] and prices[k] * scales[k] > 1e-3 * abs(found.objective)
        ):
            when, before = (
                time if setting.is_path(setting.constraints[k]) else None,
                _sides(setting, k, setting.baseline)[0],
            )
            listed.append(
                Requirement(
                    text,
                    value,
                    limit,
                    when,
                    binds,
                    float(np.ptp([*prices[own], 0.0][:2])) * binds,
                    before,
                    share(draws),
                    share(runs),
                )
            )
    return listed
