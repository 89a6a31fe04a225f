"""The command `fit`."""

import functools
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import kermack
from kermack.cli.commands.data import with_reading_options
from kermack.cli.option_groups import Seed, Step, Threads, with_sharing_options
from kermack.cli.options import AsJson, ModelName, Settings, checked_results, load_model, print_json, write
from kermack.errors import KermackError

if TYPE_CHECKING:
    from kermack.inference.result import Fit
    from kermack.model.model import Model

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


def _scenario(texts: list[str]) -> "Model | dict[str, str] | None":
    """Another model, or a formula for each name that changes."""
    if all("=" in x for x in texts):
        return dict(x.split("=", 1) for x in texts) or None
    if len(texts) > 1:
        raise KermackError("a scenario is one model, or changes of the form name=formula")
    return kermack.load(texts[0])


def _write_results(
    result: "Fit",
    files: list[Path],
    until: float | None,
    scenario: "Model | dict[str, str] | None",
    command: str,
) -> None:
    from kermack.formats.results import FIGURE_FORMATS
    from kermack.inference.forecast import times_ahead

    # Targets alone give nothing to forecast, which is an error only if one is asked for.
    wanted = result.observed.series or until is not None or scenario is not None
    times, seed = times_ahead(result, until) if wanted else None, result.settings["seed"]

    @functools.cache
    def forecasts() -> tuple[Any, Any]:
        """Made once, and only if a file needs them."""
        usual = result.forecast(times, seed=seed)
        return usual, None if scenario is None else result.forecast(times, scenario=scenario, seed=seed)

    plain = {".epi": result.model, ".json": result, ".nc": result.posterior}
    for path in files:
        kind = path.suffix.lower()
        if plain.get(kind) is not None:
            write(plain[kind], path)
            continue
        nothing: tuple[Any, Any] = None, None
        ahead, changed = forecasts() if wanted or kind != ".html" else nothing
        if kind == ".html":
            write(kermack.report(result, forecast=ahead, scenario=changed, command=command), path)
        elif kind in FIGURE_FORMATS:
            write(kermack.plot_fit(result), path)
        else:
            beside = {} if changed is None else {f"{name}_scenario": x for name, x in changed.items()}
            write(ahead.assign(beside), path)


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
    from kermack.views.terminal.results import print_fit

    if file and named_file:
        raise KermackError("the data are given twice")
    loaded, data = load_model(model, settings), file or named_file
    without = ["posterior.nc"] if method in ("mle", "ode") else []
    without += [] if loaded.structure.observations else ["forecast.csv"]
    files = checked_results("fit", output, f"{Path(model).stem}-fit", *_FORMATS, without=without)
    changes = _scenario(scenario or [])
    result = kermack.fit(
        loaded,
        data and str(data),
        method=cast("Any", method),
        level=level,
        starts=starts,
        chains=chains,
        draws=draws,
        warmup=warmup,
        particles=particles,
        dt=dt,
        seed=seed,
        interval=_interval(interval, loaded.structure.observations),
        threads=threads,
        **sharing,
        **reading,
    )
    (print_json if as_json else print_fit)(result)
    sys.stdout.flush()
    command = ["kermack", *sys.argv[1:]]
    if seed is None and method != "mle":
        command.append(f"--seed={result.settings['seed']}")
    _write_results(result, files, until, changes, shlex.join(command))
