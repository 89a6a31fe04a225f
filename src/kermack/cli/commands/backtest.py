"""The command `backtest`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import kermack
from kermack.cli.commands.data import AsOf, DataFile, Places, with_report_options
from kermack.cli.commands.fit import read_intervals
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
    write,
)
from kermack.errors import KermackError


@with_sharing_options
@with_report_options
def backtest(
    model: ModelName,
    file: DataFile,
    settings: Settings = None,
    horizons: Annotated[int, typer.Option(help="How many reporting periods each forecast covers.")] = 4,
    dates: Annotated[
        list[str] | None, option("--date", "DATE", "Forecast on this date, or on the 'latest'. Repeatable.")
    ] = None,
    first: Annotated[str | None, option("--from", "DATE", "The first date of a forecast.")] = None,
    last: Annotated[str | None, option("--to", "DATE", "The last one.")] = None,
    every: Annotated[int | None, typer.Option(help="Of those dates, take one in this many.")] = None,
    places: Places = None,
    place: Annotated[list[str] | None, option("--place", "NAME", "Only this place. Repeatable.")] = None,
    as_of: AsOf = None,
    values: Annotated[
        Path | None, option("--values", "FILE", "A table of each place's values, such as its population.")
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(help="As for fit; or filter, which is the default for a model that estimates nothing."),
    ] = None,
    window: Annotated[
        int | None, typer.Option(help="How many of the latest rows each forecast uses.")
    ] = None,
    nowcast: Annotated[
        bool, typer.Option("--nowcast", help="Allow for the revisions that earlier vintages show.")
    ] = False,
    series: Annotated[
        list[str] | None, option("--series", "NAME", "Forecast this series. Repeatable.")
    ] = None,
    target: Annotated[
        list[str] | None, option("--target", "[SERIES=]NAME", "The hub's name for a series. Repeatable.")
    ] = None,
    paths: Annotated[int, typer.Option(help="The possible futures of each forecast.")] = 2000,
    starts: Annotated[int | None, typer.Option(help="Starting points of each fit.")] = None,
    draws: Annotated[int | None, typer.Option(help="Draws in each chain of a posterior.")] = None,
    particles: Annotated[int | None, typer.Option(help="Of the particle filter.")] = None,
    simulator: Annotated[str | None, typer.Option(help="Its random method, such as binomial.")] = None,
    dt: Step = None,
    interval: Annotated[
        list[str] | None, option("--interval", "[SERIES=]LENGTH", "What a count of new events covers.")
    ] = None,
    seed: Seed = None,
    threads: Threads = None,
    *,
    sharing: dict[str, Any],
    output: Annotated[
        list[Path] | None,
        results_option("A folder, or a .csv, .json or .html file. Repeatable.  [default: NAME-backtest]"),
    ] = None,
    as_json: AsJson = False,
    reading: dict[str, Any],
) -> None:
    """Forecast from past dates, for each place, from what was known then; and score the forecasts."""
    from kermack.views.terminal.scores import print_scores

    loaded, ranged = load_model(model, settings), (first, last, every) != (None, None, None)
    files = checked_results(
        "backtest", output, f"{Path(model).stem}-backtest", ".csv", ".tsv", ".json", ".html"
    )
    if dates and ranged:
        raise KermackError("give either --date, or --from, --to and --every")
    chosen = slice(first, last, every) if ranged else dates[0] if dates and len(dates) == 1 else dates
    named = dict(
        x.split("=", 1)
        for x in target or ()
        if x.partition("=")[0] in loaded.structure.observations and "=" in x
    )
    if len(target or ()) > max(len(named), 1):
        raise KermackError("with several targets, give each its series, as in --target 'cases=wk inc case'")
    options: dict[str, Any] = {
        "starts": starts,
        "draws": draws,
        "particles": particles,
        "simulator": simulator,
        "dt": dt,
    }
    options |= {"by": places, "series": series, **sharing, **reading}
    result = kermack.backtest(
        loaded,
        file,
        horizons=horizons,
        dates=chosen,
        as_of=as_of,
        places=place,
        values=values,
        method=method,
        window=window,
        nowcast=nowcast,
        target=named or (target[0] if target else None),
        paths=paths,
        interval=read_intervals(interval, loaded.structure.observations),
        seed=seed,
        threads=threads,
        **options,
    )
    if as_json:
        print_json(result)
    else:
        print(
            f"{result.count:,} forecasts, with seed {result.settings['seed']}.", *result.notes[1:], sep="\n"
        )
        if result.scores:
            print_scores(result.scores, [["horizon"]])
    tables = {
        "scores": result.scores.table if result.scores else result.forecasts[:0],
        "estimates": result.estimates,
    }
    for path in files:
        kind = path.suffix.lower()
        table = tables.get(path.stem, result.forecasts)
        write(kermack.report(result) if kind == ".html" else result if kind == ".json" else table, path)
