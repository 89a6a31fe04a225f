"""The command `fit`."""

import shlex
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, cast

import typer

import kermack
from kermack.cli.commands.data import with_reading_options
from kermack.cli.option_groups import Seed, Step, Threads, with_sharing_options
from kermack.cli.options import AsJson, ModelName, Settings, checked_results, load_model, print_json, write
from kermack.errors import KermackError

_FORMATS = (".html", ".epi", ".json", ".csv", ".tsv", ".nc", ".png", ".svg", ".pdf")


def _interval(texts: list[str] | None, series: Iterable[str]) -> Any:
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
        str, typer.Option(help="mle, mcmc, or for the stochastic model a random method such as binomial.")
    ] = "mle",
    level: Annotated[float, typer.Option(help="The share that intervals hold.")] = 0.95,
    starts: Annotated[int, typer.Option(help="Starting points of the search.")] = 12,
    chains: Annotated[int | None, typer.Option(help="Chains of a posterior.")] = None,
    draws: Annotated[int | None, typer.Option(help="Draws in each chain.")] = None,
    warmup: Annotated[int | None, typer.Option(help="Steps of each chain before its draws.")] = None,
    particles: Annotated[
        int | None, typer.Option(help="Of the particle filter. By default, as many as it needs.")
    ] = None,
    dt: Step = None,
    interval: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[SERIES=]LENGTH",
            help="What a count of new events covers: a length, or 'previous'. Repeatable.",
        ),
    ] = None,
    until: Annotated[float | None, typer.Option(help="The last time of the forecast.")] = None,
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=FORMULA",
            help="Also forecast with this change after the data, or with this model. Repeatable.",
        ),
    ] = None,
    seed: Seed = None,
    threads: Threads = None,
    *,
    sharing: dict[str, Any],
    output: Annotated[
        list[Path] | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="A folder, or a file whose extension picks one result. Repeatable.  [default: NAME-fit]",
        ),
    ] = None,
    as_json: AsJson = False,
    reading: dict[str, Any],
) -> None:
    """Fit a model to data; print the estimates, and write a report, a forecast and the fitted model."""
    from kermack.inference.forecast import times_ahead
    from kermack.views.terminal.results import print_fit

    if file and named_file:
        raise KermackError("the data are given twice")
    loaded, data = load_model(model, settings), file or named_file
    without = ["posterior.nc"] * (method in ("mle", "ode"))
    files = checked_results("fit", output, f"{Path(model).stem}-fit", *_FORMATS, without=without)
    changes = dict(x.split("=", 1) for x in scenario or () if "=" in x)
    other = next((kermack.load(x) for x in scenario or () if "=" not in x), None)
    if other and len(scenario or ()) > 1:
        raise KermackError("a scenario is one model, or changes of the form name=formula")
    sizes: dict[str, Any] = {
        "chains": chains,
        "draws": draws,
        "warmup": warmup,
        "particles": particles,
        "dt": dt,
    }
    result = kermack.fit(
        loaded,
        data and str(data),
        method=cast("Any", method),
        level=level,
        starts=starts,
        seed=seed,
        interval=_interval(interval, loaded.structure.observations),
        threads=threads,
        **sharing,
        **sizes,
        **reading,
    )
    (print_json if as_json else print_fit)(result)
    sys.stdout.flush()
    times, ahead, changed = times_ahead(result, until), None, None
    for path in files:
        kind = path.suffix.lower()
        if kind in (".epi", ".json") or (kind == ".nc" and result.posterior is not None):
            write({".epi": result.model, ".json": result, ".nc": result.posterior}[kind], path)
            continue
        if ahead is None:
            ahead = result.forecast(times, seed=result.settings["seed"])
            changed = (
                result.forecast(times, scenario=other or changes, seed=result.settings["seed"])
                if scenario
                else None
            )
        if kind == ".html":
            command = shlex.join(
                [
                    "kermack",
                    *sys.argv[1:],
                    *[f"--seed={result.settings['seed']}"] * (seed is None and method != "mle"),
                ]
            )
            write(kermack.report(result, forecast=ahead, scenario=changed, command=command), path)
        elif kind in _FORMATS[-3:]:
            write(kermack.plot_fit(result), path)
        else:
            write(
                ahead
                if changed is None
                else ahead.assign({f"{name}_scenario": x for name, x in changed.items()}),
                path,
            )
