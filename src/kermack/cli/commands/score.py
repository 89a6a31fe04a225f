"""The command `score`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import kermack
from kermack.cli.commands.data import AsOf, DataFile, Places, with_report_options
from kermack.cli.options import AsJson, checked_outputs, output_option, print_json, write


@with_report_options
def score(
    forecasts: Annotated[
        list[Path],
        typer.Argument(metavar="FORECASTS...", help="Files in the hubverse's format, or a hub's folder."),
    ],
    file: DataFile,
    by: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN",
            help="A table by horizon (the default), location, reference_date or target; or by several, as "
            "location,horizon. Repeatable.",
        ),
    ] = None,
    baseline: Annotated[
        str, typer.Option(metavar="NAME", help="persistence, a model among the forecasts, a file, or none.")
    ] = "persistence",
    history: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Vintages for the baseline, if DATA has only final values."),
    ] = None,
    scale: Annotated[str, typer.Option(metavar="SCALE", help="natural, or log for log(1 + x).")] = "natural",
    model: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Score this model. Repeatable.")
    ] = None,
    target: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Score this target. Repeatable.")
    ] = None,
    places: Places = None,
    as_of: AsOf = None,
    output: Annotated[list[Path] | None, output_option(".csv, .tsv (each forecast), .json, .html")] = None,
    as_json: AsJson = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Score quantile forecasts against what was reported, beside a baseline."""
    from kermack.inference.forecasting.scores import records
    from kermack.views.terminal.scores import print_scores

    paths = checked_outputs(output, ".csv", ".tsv", ".json", ".html")
    options: Any = {
        "history": history,
        "scale": scale,
        "models": model,
        "target": target,
        "by": places,
        "as_of": as_of,
    }
    scores = kermack.score(
        forecasts, file, baseline=None if baseline == "none" else baseline, **options | reading
    )
    groups = [[x.strip() for x in text.split(",")] for text in by or ["horizon"]]
    summary = scores.to_dict() | {f"by_{'_'.join(x)}": records(scores.by(x)) for x in groups}
    if as_json:
        print_json(summary)
    else:
        print_scores(scores, groups)
    for path in paths:
        kind = path.suffix.lower()
        write(
            kermack.report(scores) if kind == ".html" else summary if kind == ".json" else scores.table, path
        )
