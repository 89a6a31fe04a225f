"""Scenarios run side by side on the same random numbers: peaks, infections, deaths and cases averted."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, cast, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import Array
from kermack.errors import KermackError, listing
from kermack.experiments.outcomes.peaks import suitable_span
from kermack.experiments.scenarios.tally import Course, Names, Tally
from kermack.model.draws import always_random
from kermack.model.model import Model, require_model
from kermack.simulation.choose_method import shared_plan
from kermack.simulation.methods import MethodName, method_named
from kermack.simulation.request import DEFAULT_POINTS, checked_times
from kermack.simulation.run_local import simulate
from kermack.theory.analysis import Analysis, analyze
from kermack.validation import checked_seed

if TYPE_CHECKING:
    import xarray as xr

OUTCOMES = ("peak", "peak_time", "infections", "deaths", "cases_averted", "deaths_averted")
LEVEL = 0.95


@dataclass(frozen=True)
class Outcome:
    """One outcome of one scenario, over its runs.

    Attributes:
        mean: The mean.
        lower: The lower end of the range that holds 95% of the runs.
        upper: Its upper end.
        error: The standard error of the mean.
    """

    mean: float
    lower: float
    upper: float
    error: float


@dataclass(frozen=True)
class Scenarios:
    """A baseline and its alternatives, as `scenarios` returns them.

    Attributes:
        runs: `peak`, `peak_time`, `infections`, `deaths`, `cases_averted` and `deaths_averted` over
            (scenario, run), and `infectious` over (scenario, run, time).
        analyses: The analysis of each scenario.
        notes: Which flows were counted, and what else a reader should know.
        warnings: For a fit, every reason to doubt it or these runs.
    """

    runs: "xr.Dataset" = field(repr=False)
    analyses: dict[str, Analysis] = field(repr=False)
    notes: list[str] = field(repr=False)
    warnings: list[str] = field(default_factory=list, repr=False)

    def outcome(self, scenario: str, name: str) -> Outcome | None:
        """The summary of one variable of `runs`. None where the model has no flow to count."""
        values = self.runs[name].sel(scenario=scenario).values
        if np.isnan(values).any():
            return None
        lower, upper = np.quantile(values, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
        return Outcome(
            float(values.mean()),
            float(lower),
            float(upper),
            float(values.std() / np.sqrt(max(len(values) - 1, 1))),
        )

    def to_dict(self) -> dict[str, Any]:
        """Every outcome of every scenario, in types that JSON holds."""
        outcomes = {
            x: {name: (found := self.outcome(x, name)) and asdict(found) for name in OUTCOMES}
            for x in self.analyses
        }
        said = {"notes": self.notes, "warnings": self.warnings}
        return {**self.runs.attrs, "runs": self.runs.sizes["run"], "outcomes": outcomes, **said}

    def __repr__(self) -> str:
        size = f"{self.runs.sizes['run']} runs by {self.runs.attrs['method']}"
        return f"<Scenarios {listing(list(self.analyses))}: {size}>"


@runtime_checkable
class Fitted(Protocol):
    """A `Fit`, which runs its own draws."""

    def _scenarios(self, *given: Any, **options: Any) -> Scenarios: ...


def scenarios(
    baseline: Model | Fitted,
    alternatives: Mapping[str, Model | Mapping[str, Any]],
    times: ArrayLike | None = None,
    *,
    method: MethodName | None = None,
    runs: int | None = None,
    seed: int | None = None,
    infections: Sequence[str] | str | None = None,
    deaths: Sequence[str] | str | None = None,
    change_at: float | str | None = None,
    **options: Any,
) -> Scenarios:
    """Simulate a baseline and named alternatives side by side.

    Run k of every scenario uses the same random stream, and what is averted is taken run by run. For a fit,
    run k also has the same draw of the unknowns, so the intervals carry their uncertainty.

    Args:
        baseline: The model without intervention, or the result of `fit`.
        alternatives: For each name, a model or the values to change in the baseline. For a fit, a value
            may be a formula in the fitted values, such as "0.7 * beta".
        times: By default the baseline's run. Totals are to the last time, and peaks are among these.
        method: By default, the most exact method that a few seconds allow; for a fit, "ode" or its simulator.
        runs: By default, as many as those seconds allow; for a fit 1000, or 200 by a random method.
        seed: Without one, a seed is drawn and recorded.
        infections: The labels of the flows to count, the compartments that they enter, or an observed series
            for its expected total. By default they are worked out from the flows, and `notes` lists them.
        deaths: The same for deaths. A series called "deaths" is taken unless it reads a flow of deaths.
        change_at: For a fit, when the values change: a time, or "end of data". By default they hold from the
            start.
        **options: As for `simulate`.

    Returns:
        Peaks, infections, deaths and what each alternative averts.

    Examples:
        >>> model = kermack.load("sir").with_values(beta=0.5, gamma=0.25)
        >>> found = kermack.scenarios(model, {"masks": {"beta": 0.4}}, method="ode")
        >>> found.outcome("masks", "cases_averted").mean > 0
        True
    """
    if not isinstance(alternatives, Mapping) or "baseline" in alternatives:
        raise KermackError(
            "the alternatives are a mapping from names other than 'baseline' to models or to values"
        )
    options = {x: y for x, y in options.items() if y is not None}
    if isinstance(baseline, Fitted):
        chosen = {
            "runs": runs,
            "seed": seed,
            "infections": infections,
            "deaths": deaths,
            "change_at": change_at,
        }
        return baseline._scenarios(alternatives, times, method, options, **chosen)
    require_model(baseline)
    if change_at is not None:
        raise KermackError(
            "change_at is for a fit. In a model, write the change as an event: at 30: beta = 0.2"
        )
    models = {"baseline": baseline} | {
        str(x): baseline.with_values(y) if isinstance(y, Mapping) else y for x, y in alternatives.items()
    }
    analyses = analyses_of(models)
    grid = (
        np.linspace(*suitable_span(analyses["baseline"]), DEFAULT_POINTS)
        if times is None
        else checked_times(baseline, times)
    )
    notes: list[str] = []
    if method is None:
        name, most, quick, reason = shared_plan(list(models.values()), grid, runs)
        method = cast("MethodName", name)
        runs, options = most if runs is None or method == "ode" else runs, quick | options
        if reason:
            notes.append(f"There are no intervals, as there are no random runs: {reason.rstrip('.')}.")
    random = not method_named(method).deterministic or any(
        always_random(x.structure) for x in models.values()
    )
    options |= {"method": method, "runs": runs or (200 if random else 1), "seed": checked_seed(seed)} | (
        {"paired": True} if "paired" in method_named(method).options else {}
    )
    courses = [_run(x, grid, options, infections, deaths, notes) for x in analyses.values()]
    attributes = {"method": method} | ({"seed": options["seed"]} if random else {})
    return side_by_side(analyses, courses, grid, attributes, notes)


def analyses_of(models: Mapping[str, Model]) -> dict[str, Analysis]:
    analyses = {name: analyze(model) for name, model in models.items()}
    if (
        len({x.time_unit for x in models.values()} - {""}) > 1
        or len({x.start_time for x in models.values()}) > 1
    ):
        raise KermackError("scenarios must have the same time unit and start at the same time")
    return analyses


def side_by_side(
    analyses: dict[str, Analysis],
    courses: Sequence[Course],
    grid: Array,
    attributes: Mapping[str, Any],
    notes: Sequence[str],
) -> Scenarios:
    """The baseline comes first."""
    import xarray as xr

    infectious, cases, dead = (np.stack(np.broadcast_arrays(*x)) for x in zip(*courses, strict=True))
    values = (
        infectious.max(axis=2),
        grid[infectious.argmax(axis=2)],
        cases,
        dead,
        cases[0] - cases,
        dead[0] - dead,
    )
    variables: dict[str, Any] = {
        name: (("scenario", "run"), x) for name, x in zip(OUTCOMES, values, strict=True)
    }
    result = xr.Dataset(
        variables | {"infectious": (("scenario", "run", "time"), infectious)},
        {
            "scenario": list(analyses),
            "run": np.arange(cases.shape[1]),
            "time": ("time", grid, {"time_unit": analyses["baseline"].model.time_unit}),
        },
        attributes,
    )
    return Scenarios(result, analyses, list(dict.fromkeys(notes)))


def _run(
    analysis: Analysis,
    times: Array,
    options: dict[str, Any],
    infections: Names,
    deaths: Names,
    notes: list[str],
) -> Course:
    tally = Tally(analysis, infections, deaths, notes)
    model = tally.counting(analysis.model)
    steady = method_named(options["method"]).deterministic and not always_random(model.structure)
    grid = np.union1d(model.start_time, times) if any(tally.series.values()) else times
    run = simulate(model, grid, outputs=tally.outputs, **({**options, "runs": 1} if steady else options))
    shape = run.sizes.get("run", 1), len(grid), -1
    arrays = (np.moveaxis(x.values.reshape(shape), 2, 0) for x in run.data_vars.values())
    course = tally.read(dict(zip(tally.outputs, arrays, strict=True)), grid)
    return course._replace(infectious=course.infectious[:, -len(times) :])
