"""The command `identifiability`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import kermack
from kermack.cli.commands.data import with_reading_options
from kermack.cli.commands.fit import read_intervals
from kermack.cli.commands.theory import JsonOutput
from kermack.cli.options import (
    AsJson,
    ModelName,
    Settings,
    checked_outputs,
    load_model,
    print_json,
    write_all,
)
from kermack.errors import KermackError


@with_reading_options
def identifiability(
    model: ModelName,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[DATA]", help="A table, for its times. By default, many times throughout the run."
        ),
    ] = None,
    times: Annotated[
        str | None, typer.Option(metavar="T,T,...", help="The times of observation, in place of data.")
    ] = None,
    interval: Annotated[
        list[str] | None, typer.Option(metavar="[SERIES=]LENGTH", help="As for fit. Repeatable.")
    ] = None,
    settings: Settings = None,
    output: JsonOutput = None,
    as_json: AsJson = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Find which unknowns the observations cannot separate, and which combinations they fix."""
    from kermack.views.terminal.identifiability import print_identifiability

    paths, loaded = checked_outputs(output, ".json"), load_model(model, settings)
    try:
        moments = None if times is None else [float(x) for x in times.split(",")]
    except ValueError:
        raise KermackError(f"--times takes numbers, as in 30,60, not '{times}'") from None
    lengths = read_intervals(interval, loaded.structure.observations)
    found = kermack.identifiability(loaded, file, times=moments, interval=lengths, **reading)
    (print_json if as_json else print_identifiability)(found)
    write_all(paths, found, None)
