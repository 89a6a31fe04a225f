"""Any quantity of a fitted model over time, with the uncertainty of the estimates."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, held_warnings, recorded_warnings, warn
from kermack.experiments.outcomes.peaks import suitable_span
from kermack.inference.forecast import QUANTILES, checked_quantiles, dates_of, spacing
from kermack.inference.uses.alternatives import (
    Alternative,
    Drawable,
    alternative,
    moment_of,
    require_deterministic,
    solver_options,
    sound_draws,
)
from kermack.inference.uses.formulas import read_formula, with_lets
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import Expr, names_in, symbol
from kermack.model.model import Model
from kermack.model.settings import match_name
from kermack.model.structure import Index, Structure
from kermack.model.value_sets import ValueSets
from kermack.simulation.gradients.runner import runner_for
from kermack.simulation.preparation import prepared
from kermack.simulation.request import checked_times
from kermack.simulation.results.dataset import labelled, provenance, time_coordinate
from kermack.simulation.results.outputs import Output, Outputs, checked_names
from kermack.simulation.system import counter_name
from kermack.theory.analysis import analyze
from kermack.theory.invasion.effective_reproduction import EffectiveReproduction, changing_names
from kermack.theory.unavailable import value_or_none
from kermack.validation import check_memory, checked_seed, finite_number, whole_number

if TYPE_CHECKING:
    import xarray as xr

EFFECTIVE = "R_effective"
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
    for text in (x for x in names if x != EFFECTIVE and not _is_declared(model.structure, x)):
        read_formula(model, text)


def whole_span(fit: Drawable, until: float | None = None) -> Array:
    """From the start to the end of the run or of the data, in steps that keep time with the data."""
    model, observed = fit.model, fit.observed
    start = model.start_time
    end = max(model.run[1] if model.run else start, observed.last if observed.count else start)
    if until is not None and (end := finite_number("until", until)) <= start:
        raise KermackError(f"until is {until:g}, but the run starts at {start:g}")
    if end <= start:
        end = suitable_span(analyze(model))[1]
    if not observed.series:
        return np.linspace(start, end, _USUAL_TIMES + 1)
    step, last = spacing(fit), max(x.times[-1] for x in observed.series)
    share = (end - start) / step / _USUAL_TIMES
    step = step * math.ceil(share / 4) if share >= 0.5 else step / 2 ** math.ceil(math.log2(0.5 / share))
    times = last + step * np.arange(math.floor((start - last) / step), math.ceil((end - last) / step))
    return np.concatenate(
        [[start], times[(times > start + 1e-6 * step) & (times < end - 1e-6 * step)], [end]]
    )


def _is_declared(structure: Structure, name: str) -> bool:
    counted = re.fullmatch(r"(?:new|total)\((.*)\)", name)
    flows = [*structure.flow_families, *(x.label for x in structure.flows if x.label)]
    known = flows if counted else [*structure.families, *structure.definitions, *flows]
    return match_name(counted[1] if counted else name, known) is not None


def _declared(solved: Structure, name: str) -> Output:
    new = name.startswith("new(")
    (output,) = Outputs(solved, [f"total({name[4:]}" if new else name], False).variables
    if new:
        counters = tuple(x and symbol(x.name.replace("total(", "new(", 1)) for x in output.formulas)
        output = replace(output, formulas=counters)
    return replace(output, name=name)


def _values(
    sets: ValueSets, solved: Structure, times: Array, needs: set[str], options: Mapping[str, Any]
) -> tuple[dict[str, Array | float], Integers]:
    """What formulas may use, over (draw, time), and the numbers of the draws that could be run."""
    labels = dict.fromkeys(x.label for x in solved.flows)
    counted = tuple(x for x in labels if not needs.isdisjoint([f"new({x})", counter_name(x)]))
    new, start = [x for x in counted if f"new({x})" in needs], sets.varying.model.start_time
    # The first count covers as long as the second does.
    since = max(start, 2 * times[0] - times[1]) if len(times) > 1 else start
    early = bool(new) and since < times[0] - 1e-12 * abs(times).max()
    grid = np.append(since, times) if early else times
    runner = runner_for(sets.varying, grid, counted, needs, options, None)
    check_memory(3.0 * len(sets) * len(grid) * len(runner.recorded), "Ask for fewer draws, times or names.")
    runs = runner.run(sets)
    over_time = dict(zip(runner.recorded, runs.values, strict=True))
    if new:
        steps = np.zeros((len(counted), len(sets), len(grid)))
        if len(grid) > 1:
            steps[..., 1:] = runner.increments(sets, runs, np.ones(len(grid) - 1, dtype=bool))
        over_time |= {f"new({x})": steps[counted.index(x)] for x in new}
    kept = sound_draws(len(sets), runs.failures, runs.warnings)
    values = {x: y[kept, None] if isinstance(y, np.ndarray) and y.ndim else y for x, y in sets.values.items()}
    return {**values, **{x: y[kept, int(early) :] for x, y in over_time.items()}, "t": times}, kept


def _drawn(
    fit: Drawable, variant: Alternative, names: Sequence[str], times: Array, count: int, seed: int
) -> tuple[list[Output], list[Array], Integers]:
    """Each quantity, its values over (element, draw, time), and the numbers of the draws."""
    model, lets = variant.model, dict[str, Expr]()
    hidden: dict[str, tuple[tuple[Index, ...], list[str]]] = {}
    others = [x for x in names if not _is_declared(model.structure, x)]
    for text in (x for x in others if x != EFFECTIVE):
        model, indices, formulas = read_formula(model, text)
        hidden[text] = indices, [f"#formula{len(lets) + k}" for k in range(len(formulas))]
        lets |= dict(zip(hidden[text][1], formulas, strict=True))
    sets = variant.of(with_lets(model, lets)).value_sets(fit, float(times[-1]), count, seed)
    solved = prepared(sets.varying.model, "ode").structure
    effective = EffectiveReproduction(sets.varying.model) if EFFECTIVE in others else None
    states = changing_names(sets.varying.model.structure)
    if effective:
        hidden[EFFECTIVE] = (), states
    outputs = [
        Output(x, "formula", hidden[x][0], tuple(solved.inline(map(symbol, hidden[x][1]))), "")
        if x in hidden
        else _declared(solved, x)
        for x in names
    ]
    defined = [[x for x in output.formulas if x is not None] for output in outputs]
    check_memory(3.0 * count * len(times) * sum(map(len, defined)), "Ask for fewer draws, times or names.")
    needs = {name for formulas in defined for name in names_in(*formulas)}
    values, kept = _values(sets, solved, times, needs, solver_options(fit))
    arrays = []
    for k, (output, formulas) in enumerate(zip(outputs, defined, strict=True)):
        found = evaluate_arrays(formulas, values)
        places = [j for j, x in enumerate(output.formulas) if x is not None]
        if effective and output.name == EFFECTIVE:
            found, places = [effective({**values, **dict(zip(states, found, strict=True))})], [0]
            outputs[k] = replace(output, formulas=(None,), description="effective reproduction number")
        arrays.append(np.full((len(outputs[k].formulas), len(kept), len(times)), np.nan))
        for place, value in zip(places, found, strict=True):
            arrays[-1][place] = value
        if (undefined := np.isnan(arrays[-1]).any(axis=1)[places].any(axis=0)).any():
            why = ", where the infected would never leave" if effective and output.name == EFFECTIVE else ""
            warn(
                f"{output.name} is not defined in some draws at {undefined.sum():,} of the times, first at "
                f"t = {times[undefined][0]:g}{why}"
            )
    return outputs, arrays, kept


def trajectories(
    fit: Drawable,
    names: Sequence[str] | str,
    times: ArrayLike | None = None,
    *,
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
        quantiles: With None, the result holds every draw.
        draws: How many sets of values are drawn from the fit.
        seed: Without one, a seed is drawn, and kept in `attrs["seed"]`. Equal seeds give paired draws.
        scenario: Values to change, each a number or a formula such as "beta / 2". Or another model with the
            same unknowns, which is run from its start.
        change_at: When those values change: "end of data" as in `forecast`, "start", or a time.

    Returns:
        A variable for each name, over (quantile, time) and the model's indices. Dates and warnings are
        kept as in `forecast`.

    Examples:
        >>> fit = kermack.fit(kermack.load("boarding-school"), starts=1)
        >>> found = fit.trajectories(["R_effective", "I / 763"], [0, 14], draws=100, seed=1)
        >>> (found["R_effective"].sel(quantile=0.5) > 1).values.tolist()
        [True, False]
    """
    require_deterministic(fit, "trajectories")
    wanted = list(dict.fromkeys(checked_names(names) or ()))
    if not wanted:
        raise KermackError("trajectories needs a name or a formula, such as 'R_effective' or 'I / N'")
    seed, draws = checked_seed(seed), whole_number("draws", draws, 2)
    shares = None if quantiles is None else checked_quantiles(quantiles)
    with recorded_warnings() as messages:
        for message in fit.warnings:
            warn(message)
        variant = Alternative(fit.model)
        if scenario is not None:
            variant = alternative(
                fit, scenario, moment_of(fit, change_at) if isinstance(scenario, Mapping) else None
            )
        grid = checked_times(variant.model, whole_span(fit) if times is None else times)
        outputs, arrays, kept = _drawn(fit, variant, wanted, grid, draws, seed)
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
        "warnings": "\n".join(messages),
    }
    return result
