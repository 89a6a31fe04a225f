"""`optimize`."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.arrays import Array
from kermack.control.assessment import broken_times, each_outcome, impossible, requirements
from kermack.control.outcomes import Outcomes, mean_of
from kermack.control.plan import Plan
from kermack.control.search import Search
from kermack.control.setting import FEASIBLE, Setting
from kermack.control.solvers import shadow_prices
from kermack.control.writing import chosen_values, with_initials, with_plan
from kermack.errors import KermackError, held_warnings, listing, recorded_warnings, time_text, warn
from kermack.experiments.simulate import simulate
from kermack.inference.result import Fit
from kermack.model.draws import has_draws
from kermack.model.model import Model, require_model
from kermack.model.structure import R0_SYMBOL
from kermack.model.value_sets import ValueSets, Varying
from kermack.simulation.choose_method import shared_plan
from kermack.simulation.covariate_reach import warn_beyond_tables
from kermack.simulation.runtime.progress import ProgressBar
from kermack.validation import checked_seed, finite_number, whole_number

if TYPE_CHECKING:
    import xarray as xr

#: How often the constraints are tightened where the accurate run breaks them.
_MOST_REPAIRS = 8
#: The draws of a fit that judge its plan. They are other than those that it was made for.
_JUDGING_DRAWS = 200
#: The values of the unknowns for a model, from their number and a seed.
_Drawing = Callable[[Model, int, int], ValueSets]


def optimize(
    subject: Model | Fit,
    *,
    model: Model | None = None,
    starts: int = 6,
    tolerance: float = 1e-4,
    draws: int = 32,
    runs: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Plan:
    """Find the best values of what a model's `control` and `choose` statements name.

    Args:
        subject: A model with `minimize` or `maximize`; or a fit of one, for the plan that is best on average.
        model: With a fit, another model with the same unknowns that states the problem.
        starts: How many plans the search starts from.
        tolerance: The grid of times is refined until the objective holds still to this share of itself, or
            of its range over the starts if that is smaller.
        draws: How many of a fit's draws the objective and the requirements are averaged over.
        runs: How many random runs show how often each requirement holds. By default 200 for a fit, if its
            model has such runs, and otherwise none.
        seed: For the random starts, draws and runs.
        progress: Whether to show a progress bar. By default, long work in a terminal shows one.

    Returns:
        The plan, its outcomes beside the baseline's, and a model with the plan written in.

    Raises:
        KermackError: If no plan meets the requirements. It says which fail, and by how much.

    Examples:
        >>> text = "variables x = 1\\nparameters u = 0\\nx' = -u\\nrun 0 to 1\\n"
        >>> plan = kermack.optimize(kermack.parse(text + "control u in 0..1\\nminimize integral(x^2 + u^2)"))
        >>> round(plan.objective, 4), round(float(plan.controls["u"].sel(time=0.5)), 1)
        (0.7616, 0.3)
    """
    fit = subject if isinstance(subject, Fit) else None
    given = _stating(subject, model)
    if not 1e-8 <= finite_number("tolerance", tolerance) <= 0.1:
        raise KermackError(f"tolerance must be from 1e-8 to 0.1, not {tolerance!r}")
    settings: dict[str, Any] = {
        "starts": whole_number("starts", starts, most=1000),
        "tolerance": tolerance,
        "seed": checked_seed(seed),
    }
    settings |= {"draws": whole_number("draws", draws, most=2000)} if fit else {}
    end, notes = (given.run or (0.0, 0.0))[1], list[str]()

    def drawn(own: Model, count: int, key: int) -> ValueSets:
        own = with_initials(own, given)
        return fit._value_sets(own, end, count, key) if fit else ValueSets(Varying(own, []), np.zeros((1, 0)))

    with recorded_warnings() as messages:
        _forewarn(given, fit, notes)
        setting = Setting(
            drawn(given, draws, seed),
            fit.observed.last if fit and fit.observed.series else given.start_time,
            tolerance,
        )
        with ProgressBar("Optimising", progress) as bar:
            solves = itertools.count(1)
            search = Search(
                setting, starts, seed, lambda: bar.update(1 - 0.9 ** next(solves)) if bar.due else None
            )
            planned, found = _checked(search, setting, given, lambda x: drawn(x, draws, seed))
        doubts = [*search.doubts, *_disagreements(search, setting, found)]
        for doubt in doubts:
            warn(f"{doubt}.")
        judging = drawn(planned, _JUDGING_DRAWS, seed + 1)
        fresh = each_outcome(setting, judging) if fit and setting.problem.constraints else []
        chance = _random_runs(
            setting,
            judging,
            (200 if fit else 0) if runs is None else whole_number("runs", runs, 0, 10**5),
            seed,
            notes,
        )
    best, scales, problem = search.best, search.scales, setting.problem
    prices = (
        shadow_prices(best.programme, best.solution, len(scales.excesses))
        * scales.objective
        / scales.excesses
    )
    notes += search.remarks
    optima = [
        x.objective * scales.objective * (-1 if problem.maximise else 1)
        for x in search.firsts
        if x.violation < FEASIBLE
    ]
    if len(optima) > 2 and abs(optima[1] - optima[0]) > 1e-3 * scales.objective:
        notes.append(
            f"Only one of {starts} starts led to the best plan, so more starts may find a better one."
        )
    controls, changes = _controls(planned, setting, found)
    return Plan(
        objective=found.objective,
        baseline_objective=setting.baseline.objective,
        controls=controls.assign_attrs(warnings="\n".join(messages)),
        values=chosen_values(setting, search.schedule),
        outcomes={
            x.replace(R0_SYMBOL, "R0"): {"plan": y, "baseline": setting.baseline.measures[x]}
            for x, y in found.measures.items()
        },
        requirements=requirements(setting, found, scales.excesses, prices, fresh, chance),
        model=planned,
        baseline_model=given,
        error=best.error * scales.objective,
        local_optima=optima,
        converged=not doubts,
        settings=settings | ({"runs": len(chance)} if chance else {}),
        warnings=messages,
        notes=notes,
        _changes=changes,
    )


def given_model(subject: Model | Fit, model: Model | None) -> Model:
    if model is not None and not isinstance(subject, Fit):
        raise KermackError("model= goes with a fit. For a model alone, pass it as the first argument.")
    given = model or (subject.model if isinstance(subject, Fit) else subject)
    require_model(given)
    return given


def _stating(subject: Model | Fit, model: Model | None) -> Model:
    """The model that states the problem, at the estimates of any fit."""
    given = given_model(subject, model)
    structure, problem = given.structure, given.structure.problem
    needs = {
        "nothing to decide. Add: control u in 0..1   or: choose x in 0..1": problem.decisions,
        "no objective. Add one, such as: minimize integral(I + u^2)": problem.objective,
        "no span to optimise over. Add one, such as: run 0 to 365": structure.run,
    }
    for lack in (text for text, there in needs.items() if not there):
        raise KermackError(f"the model has {lack}")
    if structure.switches or (has_draws(structure) and not isinstance(subject, Fit)):
        what = "a switching environment" if structure.switches else "random draws in its events"
        raise KermackError(f"optimize follows the deterministic model, and this one has {what}")
    if not isinstance(subject, Fit):
        return given
    for name in (x for x in subject.estimates if x in problem.decisions):
        raise KermackError(f"{name} was estimated, so it cannot be decided too")
    return given.with_values({x: subject.model.values[x] for x in subject.estimates if x in given.values})


def _forewarn(model: Model, fit: Fit | None, notes: list[str]) -> None:
    assert model.run is not None
    warn_beyond_tables(model, model.run[1])
    if model.structure.noises:
        warn("the plan is that of the deterministic model, which leaves out the noise")
    if fit is None:
        return
    for message in fit.warnings:
        warn(message)
    if fit.simulator:
        warn("the fit is of the stochastic model, but the plan follows deterministic runs from the start")
    decisions = model.structure.problem.decisions
    if fit.observed.series and (late := [name for name, x in decisions.items() if x.steered and not x.first]):
        notes.append(
            f"The plan for {listing(late)} begins where the data end, at t = {time_text(fit.observed.last)}."
        )


def _checked(
    search: Search, setting: Setting, given: Model, drawn: Callable[[Model], ValueSets]
) -> tuple[Model, Outcomes]:
    """The written plan and its outcomes, once its constraints hold between the points of the search too."""
    for repairs in itertools.count():
        with held_warnings() as messages:
            planned = with_plan(given, setting, search.schedule)
            try:
                found = mean_of(each_outcome(setting, drawn(planned)))
            except KermackError as error:
                raise KermackError(f"the best plan that was found cannot be run: {error}") from None
        if not search.feasible:
            raise impossible(setting, found, search.scales.excesses)
        times = broken_times(setting, found, search.scales.excesses, search.best.programme.responses.grid)
        if not len(times) or repairs == _MOST_REPAIRS:
            break
        search.watch(times)
    for message in messages:
        warn(message)
    return planned, found


def _disagreements(search: Search, setting: Setting, found: Outcomes) -> list[str]:
    scales, doubts = search.scales, []
    own = search.best.solution.objective * scales.objective * (-1 if setting.problem.maximise else 1)
    if not abs(own - found.objective) <= max(
        1e-4 * min(abs(own), scales.objective), 1e-12 * scales.objective
    ):
        doubts.append(
            f"the search puts the objective at {own:.7g}, but an accurate run of the plan at "
            f"{found.objective:.7g}, so the plan may not be the best"
        )
    excess = (found.smaller - found.larger).max(axis=1, initial=0.0)
    for each, over, scale in zip(setting.constraints, excess, scales.excesses, strict=False):
        doubts += [f"an accurate run of the plan misses '{each.text}' by {over:.3g}"] * bool(
            not over <= 5 * FEASIBLE * scale
        )
    return doubts


def _random_runs(setting: Setting, sets: ValueSets, runs: int, seed: int, notes: list[str]) -> list[Outcomes]:
    if not (runs and setting.problem.constraints):
        return []
    method, _, options, reason = shared_plan(
        [sets.model_of(0)], np.linspace(setting.first, setting.last, 101), runs
    )
    try:
        if method == "ode":
            raise KermackError(reason)
        found = each_outcome(setting, sets, runs, method=method, seed=seed, **options)
    except KermackError as error:
        notes.append(f"There are no random runs: {str(error).rstrip('.')}.")
        return []
    notes.append(f"The {runs:,} random runs are by the method '{method}'.")
    return found


def _controls(
    planned: Model, setting: Setting, found: Outcomes
) -> tuple["xr.Dataset", dict[str, dict[str, list[float]]]]:
    import xarray as xr

    names = setting.problem.controls
    if not names:
        return xr.Dataset(), {}
    events = [x for x in planned.structure.events if x.first and not x.assignments.keys().isdisjoint(names)]
    pairs = {
        x: [(y.first.value, y.assignments[x].value) for y in events if y.first and x in y.assignments]
        for x in names
    }
    times: Array = np.union1d(
        np.linspace(setting.first, setting.last, 1001), [x.first.value for x in events if x.first]
    )
    with held_warnings():
        controls = simulate(
            planned, times, outputs=list(dict.fromkeys(x.partition("[")[0] for x in names)), seed=0
        )
    changes = {
        name: {"time": [x for x, _ in own], "value": [y for _, y in own]} for name, own in pairs.items()
    }
    return controls.isel(run=0, drop=True, missing_dims="ignore"), changes
