"""Scenarios run side by side on the same random numbers: peaks, infections, deaths and cases averted."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import Array
from kermack.errors import KermackError, listing
from kermack.experiments.outcomes.peaks import infectious_families, suitable_span
from kermack.experiments.scenarios.counted_flows import (
    DEATHS,
    INFECTIONS,
    counting,
    death_flows,
    infection_flows,
    named_flows,
)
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
    """

    runs: "xr.Dataset" = field(repr=False)
    analyses: dict[str, Analysis] = field(repr=False)
    notes: list[str] = field(repr=False)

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
        return {**self.runs.attrs, "runs": self.runs.sizes["run"], "outcomes": outcomes, "notes": self.notes}

    def __repr__(self) -> str:
        size = f"{self.runs.sizes['run']} runs by {self.runs.attrs['method']}"
        return f"<Scenarios {listing(list(self.analyses))}: {size}>"


def scenarios(
    baseline: Model,
    alternatives: Mapping[str, Model | Mapping[str, Any]],
    times: ArrayLike | None = None,
    *,
    method: MethodName | None = None,
    runs: int | None = None,
    seed: int | None = None,
    infections: Sequence[str] | str | None = None,
    deaths: Sequence[str] | str | None = None,
    **options: Any,
) -> Scenarios:
    """Simulate a baseline and named alternatives side by side.

    Run k of every scenario uses the same random stream, and what is averted is taken run by run.

    Args:
        baseline: The model without intervention.
        alternatives: For each name, a model or the values to change in the baseline.
        times: By default the baseline's run. Totals are to the last time, and peaks are among these.
        method: By default, the most exact method that a few seconds allow.
        runs: By default, as many as those seconds allow.
        seed: Without one, a seed is drawn and recorded.
        infections: The labels of the flows to count, or the compartments that they enter. By default they are
            worked out from the flows, and `notes` lists them.
        deaths: The same for deaths.
        **options: As for `simulate`.

    Returns:
        Peaks, infections, deaths and what each alternative averts.

    Examples:
        >>> model = kermack.load("sir").with_values(beta=0.5, gamma=0.25)
        >>> found = kermack.scenarios(model, {"masks": {"beta": 0.4}}, method="ode")
        >>> found.outcome("masks", "cases_averted").mean > 0
        True
    """
    import xarray as xr

    require_model(baseline)
    if not isinstance(alternatives, Mapping) or "baseline" in alternatives:
        raise KermackError(
            "the alternatives are a mapping from names other than 'baseline' to models or to values"
        )
    models = {"baseline": baseline} | {
        str(x): baseline.with_values(y) if isinstance(y, Mapping) else y for x, y in alternatives.items()
    }
    analyses = {name: analyze(model) for name, model in models.items()}
    if (
        len({x.time_unit for x in models.values()} - {""}) > 1
        or len({x.start_time for x in models.values()}) > 1
    ):
        raise KermackError("scenarios must have the same time unit and start at the same time")
    grid = (
        np.linspace(*suitable_span(analyses["baseline"]), DEFAULT_POINTS)
        if times is None
        else checked_times(baseline, times)
    )
    options, notes = {x: y for x, y in options.items() if y is not None}, []
    if method is None:
        name, most, chosen, reason = shared_plan(list(models.values()), grid, runs)
        method = cast("MethodName", name)
        runs, options = most if runs is None or method == "ode" else runs, chosen | options
        if reason:
            notes.append(f"There are no intervals, as there are no random runs: {reason.rstrip('.')}.")
    random = not method_named(method).deterministic or any(
        always_random(x.structure) for x in models.values()
    )
    options |= {"method": method, "runs": runs or (200 if random else 1), "seed": checked_seed(seed)} | (
        {"paired": True} if "paired" in method_named(method).options else {}
    )
    courses = [
        _run(x, grid, options, {INFECTIONS: infections, DEATHS: deaths}, notes) for x in analyses.values()
    ]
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
            "scenario": list(models),
            "run": np.arange(cases.shape[1]),
            "time": ("time", grid, {"time_unit": baseline.time_unit}),
        },
        {"method": method} | ({"seed": options["seed"]} if random else {}),
    )
    return Scenarios(result, analyses, list(dict.fromkeys(notes)))


def _run(
    analysis: Analysis,
    times: Array,
    options: dict[str, Any],
    chosen: Mapping[str, Sequence[str] | str | None],
    notes: list[str],
) -> tuple[Array, Array, Array]:
    """The infectious over (run, time), and the infections and the deaths of each run."""
    model, counted = analysis.model, {}
    for (label, names), find in zip(chosen.items(), (infection_flows, death_flows), strict=True):
        counted[label] = find(analysis) if names is None else named_flows(model, names)
        shown = list(dict.fromkeys(x.label.partition("[")[0] or x.arrow for x in counted[label]))
        notes.append(
            f"Counted as {label[1:]}: {listing(shown, 6)}."
            if shown
            else f"No flow was recognised as {label[1:]}; the option '{label[1:]}' names them."
        )
    if any(
        name in (analysis.infected or ()) for event in model.structure.events for name in event.assignments
    ):
        notes.append("Those whom an event adds to the infected are not counted as infections.")
    families = infectious_families(analysis) or list(
        dict.fromkeys(x.partition("[")[0] for x in model.structure.infected or ())
    )
    if not families:
        raise KermackError(f"scenarios need to know the infected: {analysis.reasons['infected']}")
    notes.append(f"The peak is that of {' + '.join(families)}.")
    model = counting(model, dict(counted))
    counters = [f"total({label})" for label in model.structure.flow_families]
    steady = method_named(options["method"]).deterministic and not always_random(model.structure)
    options = {**options, "runs": 1} if steady else options
    run = simulate(model, times, outputs=[*families, *counters], **options)
    size = run.sizes.get("run", 1)
    infectious = np.sum(
        [np.nansum(run[name].values.reshape(size, len(times), -1), axis=2) for name in families], axis=0
    )
    cases, dead = (
        run[x].values.reshape(size, -1)[:, -1] if x in run else np.full(size, np.nan)
        for x in (f"total({label})" for label in chosen)
    )
    return infectious, cases, dead
