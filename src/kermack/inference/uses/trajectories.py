"""Any quantity of a fitted model over time, with the uncertainty of the estimates."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, held_warnings, recorded_warnings, time_text, unknown, warn
from kermack.experiments.outcomes.peaks import suitable_span
from kermack.inference.forecast import QUANTILES, checked_quantiles, dates_of, spacing
from kermack.inference.uses.alternatives import (
    Alternative,
    Drawable,
    alternative,
    keeps_past,
    moment_of,
    smoother_of,
    solver_options,
    sound_draws,
    values_of,
)
from kermack.inference.uses.quantities import EFFECTIVE, Quantities, Readout, counting_times
from kermack.model.model import Model
from kermack.model.structure import Structure
from kermack.model.value_sets import ValueSets
from kermack.simulation.gradients.runner import runner_for
from kermack.simulation.request import checked_times
from kermack.simulation.results.dataset import labelled, provenance, time_coordinate
from kermack.simulation.results.outputs import Output, checked_names
from kermack.simulation.system import counter_name
from kermack.theory.analysis import analyze
from kermack.theory.invasion.effective_reproduction import EffectiveReproduction
from kermack.theory.unavailable import value_or_none
from kermack.validation import check_memory, checked_seed, finite_number, whole_number

if TYPE_CHECKING:
    import xarray as xr

#: The default times number at least half of this, and at most four times as many.
_USUAL_TIMES = 100


def usual_names(model: Model) -> list[str]:
    """R_effective, if the model has infected classes, and its lets."""
    lets = [name for name, x in model.structure.families.items() if x.kind == "let"]
    with held_warnings():
        return [EFFECTIVE, *lets] if value_or_none(lambda: EffectiveReproduction(model)) else lets


def usual_draws(model: Model) -> int:
    """How many a report takes. The work for R_effective grows as the cube of a model's size."""
    return 400 if len(model.compartments) <= 200 else 50


def check_names(model: Model, names: Sequence[str]) -> None:
    """Refuse a formula that cannot be read, before any work is done."""
    Quantities(model, names)


def whole_span(fit: Drawable, until: float | None = None) -> Array:
    """From the start to the end of the run or of the data, in steps that keep time with the data."""
    model, observed = fit.model, fit.observed
    start = model.start_time
    end = max(model.run[1] if model.run else start, observed.last if observed.count else start)
    if until is not None and (end := finite_number("until", until)) <= start:
        raise KermackError(f"until is {time_text(until)}, but the run starts at {time_text(start)}")
    if end <= start:
        end = suitable_span(analyze(model))[1]
    if not observed.series:
        return np.linspace(start, end, _USUAL_TIMES + 1)
    step, last = spacing(fit), max(x.times[-1] for x in observed.series)
    share = (end - start) / step / _USUAL_TIMES
    if share >= 0.5:
        step *= math.ceil(share / 4)
    elif not fit.simulator:  # times between the rows would cut a filter's steps
        step /= 2 ** math.ceil(math.log2(0.5 / share))
    times = last + step * np.arange(math.floor((start - last) / step), math.ceil((end - last) / step))
    return np.concatenate(
        [[start], times[(times > start + 1e-6 * step) & (times < end - 1e-6 * step)], [end]]
    )


def _solved(
    sets: ValueSets, solved: Structure, grid: Array, needs: set[str], options: Mapping[str, Any]
) -> tuple[dict[str, Array], Integers]:
    """The states and counts over (draw, time), and the numbers of the draws that could be run."""
    labels = dict.fromkeys(x.label for x in solved.flows)
    counted = tuple(x for x in labels if not needs.isdisjoint([f"new({x})", counter_name(x)]))
    runner = runner_for(sets.varying, grid, counted, needs, options, None)
    check_memory(3.0 * len(sets) * len(grid) * len(runner.recorded), "Ask for fewer draws, times or names.")
    runs = runner.run(sets)
    over_time = dict(zip(runner.recorded, runs.values, strict=True))
    if new := [x for x in counted if f"new({x})" in needs]:
        steps = np.zeros((len(counted), len(sets), len(grid)))
        if len(grid) > 1:
            steps[..., 1:] = runner.increments(sets, runs, np.ones(len(grid) - 1, dtype=bool))
        over_time |= {f"new({x})": steps[counted.index(x)] for x in new}
    return over_time, sound_draws(len(sets), runs.failures, runs.warnings)


def _drawn(
    fit: Drawable, variant: Alternative, names: Sequence[str], times: Array, count: int, seed: int, kind: str
) -> tuple[list[Output], list[Array], Integers, dict[str, Any]]:
    """Each quantity, its values over (element, draw, time), the numbers of the draws, and how they were
    made."""
    asked = Quantities(variant.model, names)
    smoother = smoother_of(fit, held=kind != "unconditioned") if fit.simulator else None
    size = smoother.filters(fit.model, times, count) if smoother else count
    sets = variant.of(asked.model).value_sets(fit, float(times[-1]), size, seed)
    readout = Readout(asked, sets.varying.model, fit.simulator or "ode")
    check_memory(3.0 * count * len(times) * readout.size, "Ask for fewer draws, times or names.")
    grid = counting_times(times, readout.needs, sets.varying.model.start_time)
    if smoother:
        over_time, owners, failures, made = smoother.paths(sets, grid, readout.needs, kind, count, seed)
        kept, made = sound_draws(count, failures, {}), {"kind": kind, **made}
    else:
        over_time, kept = _solved(sets, readout.solved, grid, readout.needs, solver_options(fit))
        owners, made = np.arange(count), {}
    values = values_of(sets, owners[kept])
    values |= {x: y[kept, len(grid) - len(times) :] for x, y in over_time.items()}
    return *readout(values, len(kept), times), kept, made


def trajectories(
    fit: Drawable,
    names: Sequence[str] | str,
    times: ArrayLike | None = None,
    *,
    kind: Literal["smoothed", "filtered"] = "smoothed",
    quantiles: Sequence[float] | None = QUANTILES,
    draws: int = 1000,
    seed: int | None = None,
    scenario: Model | Mapping[str, Any] | None = None,
    change_at: float | str = "end of data",
) -> "xr.Dataset":
    """Quantities of the fitted model over time, with the uncertainty of the estimates.

    Args:
        names: Each is a declared name, a flow's label for its rate, "total(label)", "new(label)" for its
            events since the time before, a formula such as "I / N", or "R_effective".
        times: By default, from the start to the end of the run or of the data. The first count of
            "new(label)" covers as long as the second, but nothing before the start.
        kind: For a fit by particle filter: "smoothed" is given all the data, and "filtered" is given the data
            up to each time. The unknowns are drawn given all the data in both.
        quantiles: With None, the result holds every draw.
        draws: How many sets of values are drawn from the fit.
        seed: Without one, a seed is drawn, and kept in `attrs["seed"]`. Equal seeds give paired draws.
        scenario: Values to change, each a number or a formula such as "beta / 2". Or another model with the
            same unknowns, which is run from its start.
        change_at: When those values change: "end of data" as in `forecast`, "start", or a time.

    Returns:
        A variable for each name, over (quantile, time) and the model's indices. Dates and warnings are
        kept as in `forecast`. For a fit by particle filter, `attrs["how"]` says how the paths were drawn.

    Examples:
        >>> fit = kermack.fit(kermack.load("boarding-school"), starts=1)
        >>> found = fit.trajectories(["R_effective", "I / 763"], [0, 14], draws=100, seed=1)
        >>> (found["R_effective"].sel(quantile=0.5) > 1).values.tolist()
        [True, False]
    """
    if kind not in ("smoothed", "filtered"):
        raise unknown("kind", kind, ["smoothed", "filtered"])
    if kind == "filtered" and not fit.simulator:
        raise KermackError(
            "only a fit by particle filter has filtered states, as the unknowns settle the whole course of a "
            "deterministic model. Leave out kind."
        )
    wanted = list(dict.fromkeys(checked_names(names) or ()))
    if not wanted:
        raise KermackError("trajectories needs a name or a formula, such as 'R_effective' or 'I / N'")
    seed, draws = checked_seed(seed), whole_number("draws", draws, 2)
    shares = None if quantiles is None else checked_quantiles(quantiles)
    with recorded_warnings() as messages:
        for message in fit.warnings:
            warn(message)
        variant, given = Alternative(fit.model), str(kind)
        if scenario is not None:
            moment = moment_of(fit, change_at) if isinstance(scenario, Mapping) else None
            variant = alternative(fit, scenario, moment)
            if fit.simulator and not keeps_past(fit, moment):
                given = "unconditioned"
                warn(
                    "the scenario begins before the data end, so its runs are not held to the data. Compare "
                    "it with scenario={} and change_at='start', and not with the smoothed course."
                )
        grid = checked_times(variant.model, whole_span(fit) if times is None else times)
        outputs, arrays, kept, made = _drawn(fit, variant, wanted, grid, draws, seed, given)
    axis = "draw" if shares is None else "quantile"
    coordinates: dict[str, Any] = {
        "time": time_coordinate(variant.model, grid),
        axis: kept if shares is None else shares,
    }
    if (dates := dates_of(fit, grid)) is not None:
        coordinates["date"] = "time", dates
    if messages:
        said = " | ".join(" ".join(x.split()) for x in messages)
        coordinates["warnings_" if "warnings" in wanted else "warnings"] = (), said
    if shares is not None:
        with np.errstate(invalid="ignore"):
            arrays = [np.quantile(x, shares, axis=1).swapaxes(0, 1) for x in arrays]
    result = labelled(outputs, arrays, (axis, "time"), coordinates)
    result.attrs = {
        **provenance(variant.model),
        "seed": seed,
        "draws": draws,
        **made,
        "warnings": "\n".join(messages),
    }
    return result
