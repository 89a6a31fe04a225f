"""A few random runs by the method that suits a model and its size, within a fixed amount of work."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.model.draws import always_random, has_draws
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.model import Model
from kermack.simulation.method_record import Activity, Feature
from kermack.simulation.methods import METHODS
from kermack.simulation.preparation import capable_methods, estimated_starts, features_of
from kermack.simulation.run_local import simulate

if TYPE_CHECKING:
    import xarray as xr

#: Work is counted in evaluations of one flow's rate in a vector lane; this is about half a second of it.
_BUDGET = 2e8
#: The work of one step of `ode`, for each state.
_STEP_WORK = 100
#: A run may outgrow the deterministic one, as when the disease dies and the population does not. So an exact
#: one may take this many times its events, and this many more, up to the usual limit.
_EVENT_FACTOR, _SPARE_EVENTS, _MOST_EVENTS = 30, 1e6, 1e9


def _activity(model: Model, course: "xr.Dataset") -> tuple[float, float]:
    """Along a deterministic run: the number of events, and how often the fastest class turns over."""
    structure, times = model.structure, course["time"].values
    course = course.isel(run=0) if "run" in course.dims else course
    values: dict[str, Array | float] = {**model.values, "t": times}
    for name, family in structure.families.items():
        if family.kind != "let" and name in course.data_vars:
            values |= zip(family.elements, course[name].values.reshape(len(times), -1).T, strict=True)
    formulas = structure.inline(x.stay.mean if x.stay else x.rate for x in model.flows)
    total, fastest = np.zeros(len(times)), np.zeros(len(times))
    for flow, value in zip(model.flows, evaluate_arrays(formulas, values), strict=True):
        present = functools.reduce(
            np.minimum, (values[name] for name in flow.sources), np.full(len(times), np.inf)
        )
        rate = np.nan_to_num(abs(present * max(flow.stay.shape, 1) / value if flow.stay else value))
        total, fastest = total + rate, np.maximum(fastest, rate / np.maximum(present, 1.0))
    return float(np.trapezoid(total, times)), float(np.trapezoid(fastest, times))


def _plans(
    model: Model, course: "xr.Dataset", *, paired: bool = False
) -> list[tuple[str, float, dict[str, Any]]]:
    """Each method that could serve, best first, with the work of one run and its options."""
    features, noisy = features_of(model), bool(model.structure.wiener_noises)
    counts = (
        () if noisy or model.structure.at_equilibrium else {*model.compartments} - estimated_starts(model)
    )
    if any(abs(model.values[x] - round(model.values[x])) > 1e-9 for x in counts):
        raise KermackError("the starting values are not whole numbers of individuals")
    if not (noisy or model.flows):
        raise KermackError("the model has no flows of individuals, and declares no noise")
    plain = not (features or paired)
    activity = Activity(len(model.flows) + len(model.variables) + 1, *_activity(model, course), plain)
    limit = {"max_events": int(min(_EVENT_FACTOR * activity.events + _SPARE_EVENTS, _MOST_EVENTS))}
    # A model that declares its noise gets that noise alone. Binomial steps are only for gamma noise.
    return [
        (x.name, x.work(activity), {**x.quick_options, **(limit if x.exact else {})})
        for x in capable_methods(features)
        if x.work
        and x.demographic != noisy
        and (Feature.GAMMA_NOISE in x.features) == (Feature.GAMMA_NOISE in features)
    ]


def sample_runs(
    model: Model,
    course: "xr.Dataset",
    outputs: list[str],
    seed: int,
    threads: int | None = None,
    most: int = 100,
) -> "xr.Dataset":
    """Random runs at the times of the deterministic `course`. A refusal says why there are none."""
    try:
        plans = _plans(model, course)
    except KermackError:
        if not has_draws(model.structure):
            raise
        plans = []
    if has_draws(model.structure):
        plans.append(("ode", _STEP_WORK * course.attrs.get("steps", 1000) * len(model.structure.states), {}))
    reason = (
        "they would take too long at this size"
        if plans
        else "no random method can simulate every part of this model"
    )
    for fewest in (10, 2):
        for method, work, options in [plan for plan in plans if fewest * plan[1] <= _BUDGET]:
            runs = int(min(most, _BUDGET / max(work, 1.0)))
            try:
                return simulate(
                    model,
                    course["time"].values,
                    method=method,
                    runs=runs,
                    seed=seed,
                    outputs=outputs,
                    threads=threads,
                    **options,
                )
            except KermackError as error:
                plans, reason = [plan for plan in plans if plan[0] != method], str(error).splitlines()[0]
    raise KermackError(reason)


def shared_plan(
    models: Sequence[Model], times: Array, runs: int | None
) -> tuple[str, int, dict[str, Any], str]:
    """A method that suits all the models, its runs and its options; and the reason, if that is `ode`."""

    def by_ode(reason: str) -> tuple[str, int, dict[str, Any], str]:
        random = any(always_random(x.structure) for x in models)
        return ("ode", runs or 0, {}, "") if random else ("ode", 0, {}, reason)

    try:
        plans = [
            {x: work for x, work, _ in _plans(model, simulate(model, times, seed=0), paired=True)}
            for model in models
        ]
    except KermackError as error:
        return by_ode(str(error).splitlines()[0])
    common = [method for method in plans[0] if all(method in plan for plan in plans)]
    for method in common:
        affordable = int(5 * _BUDGET / max(1.0, *(plan[method] for plan in plans)))
        if affordable >= (runs or 200) or (method == common[-1] and (runs or affordable >= 20)):
            return method, min(affordable, 1000), dict(METHODS[method].quick_options), ""
    return by_ode(
        "they would take too long at this size" if common else "no random method suits every scenario"
    )
