"""The command `fit`."""

import shlex
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import kermack
from kermack.cli.commands.data import with_reading_options
from kermack.cli.fit_results import FitResults, alternatives_from
from kermack.cli.option_groups import Seed, Step, Threads, with_sharing_options
from kermack.cli.options import (
    AsJson,
    ModelName,
    Settings,
    checked_results,
    load_model,
    option,
    print_json,
    results_option,
)
from kermack.errors import KermackError

if TYPE_CHECKING:
    from kermack.model.model import Model

_FORMATS = (".html", ".epi", ".fit", ".json", ".csv", ".tsv", ".nc", ".png", ".svg", ".pdf")

Scenario = Annotated[
    list[str] | None,
    option(
        "--scenario",
        "NAME=FORMULA",
        "Also forecast with this change after the data, or with this model. Repeatable.",
    ),
]


def read_intervals(texts: list[str] | None, series: Iterable[str]) -> Any:
    """A value without a name holds for each series that has none of its own."""
    lengths: dict[str, float | str] = {}
    for text in texts or ():
        name, _, value = (x.strip() for x in text.rpartition("="))
        if name and name in lengths:
            raise KermackError(f"--interval gives {name} twice")
        try:
            lengths[name] = value if value == "previous" else float(value)
        except ValueError:
            raise KermackError(
                f"--interval takes a length of time or 'previous', as in 7 or deaths=7, not '{text}'"
            ) from None
    usual = lengths.pop("", None)
    if not lengths:
        return usual
    return lengths if usual is None else dict.fromkeys(series, usual) | lengths


def scenario_from(texts: list[str]) -> "Model | dict[str, str] | None":
    """Another model, or a formula for each name that changes."""
    if all("=" in x for x in texts):
        return dict(x.split("=", 1) for x in texts) or None
    if len(texts) > 1:
        raise KermackError("a scenario is one model, or changes of the form name=formula")
    return kermack.load(texts[0])


def _moment(text: str | None) -> float | str | None:
    if text in (None, "start", "end of data"):
        return text
    try:
        return float(str(text))
    except ValueError:
        raise KermackError(f"--change-at takes a time, 'start' or 'end of data', not '{text}'") from None


def _steps(texts: list[str], model: "Model") -> dict[str, float] | None:
    """A size without a name holds for each unknown that has none of its own."""
    try:
        sizes = {name.strip(): float(size) for name, _, size in (x.rpartition("=") for x in texts)}
    except ValueError:
        raise KermackError("--step takes a size, as in 0.02 or beta=0.02") from None
    usual = dict.fromkeys(model.structure.unknowns, sizes.pop("")) if "" in sizes else {}
    return usual | sizes or None


def _profiled(names: list[str] | None, model: "Model") -> bool | list[str] | None:
    if names in (["all"], ["none"]) and names[0] not in model.structure.unknowns:
        return names == ["all"]
    return names or None


@with_sharing_options
@with_reading_options
def fit(
    model: ModelName,
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[DATA]", help="A table. By default, the .csv file beside the model."),
    ] = None,
    named_file: Annotated[
        Path | None, typer.Option("--data", metavar="FILE", help="The same, as an option.")
    ] = None,
    settings: Settings = None,
    method: Annotated[
        str,
        typer.Option(help="mle, map, mcmc, nuts or prior; or for the stochastic model, if2 or pmcmc."),
    ] = "mle",
    level: Annotated[float, typer.Option(help="The share that intervals hold.")] = 0.95,
    starts: Annotated[int, typer.Option(help="Starting points of the search.")] = 12,
    chains: Annotated[int | None, typer.Option(help="Chains of a posterior.")] = None,
    draws: Annotated[int | None, typer.Option(help="Draws in each chain.")] = None,
    warmup: Annotated[int | None, typer.Option(help="Steps of each chain before its draws.")] = None,
    target_accept: Annotated[
        float | None, typer.Option(help="The acceptance that NUTS aims for. Raise it against divergences.")
    ] = None,
    particles: Annotated[
        int | None, typer.Option(help="Of the particle filter. By default, as many as it needs.")
    ] = None,
    simulator: Annotated[
        str | None, typer.Option(help="The random method of if2 or pmcmc, such as binomial.")
    ] = None,
    iterations: Annotated[int | None, typer.Option(help="Of if2, for its best starts.")] = None,
    cooling: Annotated[
        float | None, typer.Option(help="The share to which the steps of if2 fall in 50 iterations.")
    ] = None,
    step: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]SIZE", help="The first steps of if2, on a log or logit scale. Repeatable."
        ),
    ] = None,
    profile: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="An unknown for which if2 finds an interval, or 'all' or 'none'. Repeatable."
        ),
    ] = None,
    dt: Step = None,
    interval: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[SERIES=]LENGTH",
            help="What a count of new events covers: a length, or 'previous'. Repeatable.",
        ),
    ] = None,
    until: Annotated[
        float | None, typer.Option(help="The last time of the forecast, the trajectories and the scenarios.")
    ] = None,
    scenario: Scenario = None,
    trajectory: Annotated[
        list[str] | None,
        typer.Option(metavar="FORMULA", help="Add a name or a formula to trajectories.csv. Repeatable."),
    ] = None,
    alternatives: Annotated[
        list[str] | None,
        typer.Option(
            "--with",
            metavar="[LABEL:]NAME=FORMULA",
            help="Count the cases and deaths that this change, or this model, averts. Repeatable.",
        ),
    ] = None,
    change_at: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="When --with takes effect: a time, or 'end of data'.  [default: start]"
        ),
    ] = None,
    infections: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A flow or a series that --with counts as infections. Repeatable."),
    ] = None,
    deaths: Annotated[list[str] | None, typer.Option(metavar="NAME", help="The same for deaths.")] = None,
    seed: Seed = None,
    threads: Threads = None,
    *,
    sharing: dict[str, Any],
    output: Annotated[
        list[Path] | None,
        results_option(
            "A folder, or a file whose extension picks one result. Repeatable.  [default: NAME-fit]"
        ),
    ] = None,
    as_json: AsJson = False,
    reading: dict[str, Any],
) -> None:
    """Fit a model to data; print the estimates, and write a report, a forecast and the fit itself."""
    from kermack.inference.uses.trajectories import check_names
    from kermack.views.terminal.results import print_fit, print_scenarios

    if file and named_file:
        raise KermackError("the data are given twice")
    loaded, data = load_model(model, settings), file or named_file
    written = {
        "posterior.nc": method not in ("mle", "ode", "map", "if2"),
        "forecast.csv": loaded.structure.observations,
        "scenarios.csv": alternatives,
    }
    without = [name for name, wanted in written.items() if not wanted]
    files = checked_results("fit", output, f"{Path(model).stem}-fit", *_FORMATS, without=without)
    # Mistakes in what follows the fit are found before it.
    changes, compared = scenario_from(scenario or []), alternatives_from(alternatives or [], loaded)
    counting = {"change_at": _moment(change_at), "infections": infections or None, "deaths": deaths or None}
    if not compared and any(x is not None for x in counting.values()):
        raise KermackError("--change-at, --infections and --deaths are for the scenarios of --with")
    if changes is not None and not loaded.structure.observations:
        raise KermackError("this model has only targets, so there is no forecast for --scenario. Use --with.")
    check_names(loaded, trajectory or [])
    result = kermack.fit(
        loaded,
        data and str(data),
        method=cast("Any", method),
        level=level,
        starts=starts,
        chains=chains,
        draws=draws,
        warmup=warmup,
        target_accept=target_accept,
        simulator=cast("Any", simulator),
        particles=particles,
        iterations=iterations,
        cooling=cooling,
        step=_steps(step or [], loaded),
        profile=_profiled(profile, loaded),
        dt=dt,
        seed=seed,
        interval=read_intervals(interval, loaded.structure.observations),
        threads=threads,
        **sharing,
        **reading,
    )
    results = FitResults(result, until, changes, trajectory or [], compared, counting | {"threads": threads})
    if as_json:
        print_json(results.findings())
    else:
        print_fit(result)
        if results.scenarios:
            print_scenarios(results.scenarios)
    sys.stdout.flush()
    command = ["kermack", *sys.argv[1:]]
    if seed is None and method != "mle":
        command.append(f"--seed={result.settings['seed']}")
    for path in files:
        results.write(path, shlex.join(command))
