"""The command `forecast`."""

import contextlib
import datetime
import functools
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import kermack
from kermack.cli.commands.data import with_reading_options
from kermack.cli.commands.fit import Scenario, read_intervals, scenario_from
from kermack.cli.fit_results import side_by_side
from kermack.cli.option_groups import Threads
from kermack.cli.options import AsJson, checked_outputs, output_option, print_json, write
from kermack.errors import KermackError, listing

if TYPE_CHECKING:
    from kermack.arrays import Array
    from kermack.inference.result import Fit

_FORMATS = (".csv", ".tsv", ".nc", ".json", ".png", ".svg", ".pdf", ".html", ".fit")


def _numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(x) for x in text.strip("[] ").split(",")]
    except ValueError:
        raise KermackError(f"{flag} takes numbers with commas between them, not '{text}'") from None


def _columns(texts: list[str]) -> dict[str, list[float]]:
    found = {}
    for text in texts:
        name, _, values = (x.strip() for x in text.rpartition("="))
        if not name:
            raise KermackError(
                f"--data takes a column's future values, as in tested=500 or tested=500,600, not '{text}'. "
                "For a file of newer data, use --update."
            )
        if name in found:
            raise KermackError(f"--data gives {name} twice")
        found[name] = _numbers("--data", values)
    return found


def _targets(texts: list[str]) -> str | dict[str, str] | None:
    if len(texts) == 1 and "=" not in texts[0]:
        return texts[0]
    pairs = ([y.strip() for y in x.partition("=")] for x in texts)
    return {series: name or series for series, _, name in pairs} or None


def _times(fit: "Fit", until: str | None, horizons: int | None) -> "Array":
    from kermack.inference.forecast import times_ahead, times_through

    if until is None:
        return times_ahead(fit, horizons=horizons)
    if horizons is not None:
        raise KermackError("give either --until or --horizons, not both")
    with contextlib.suppress(ValueError):
        return times_ahead(fit, float(until))
    try:
        day = datetime.date.fromisoformat(until)
    except ValueError:
        raise KermackError(f"--until takes a time, or a date such as 2025-03-01, not '{until}'") from None
    return times_through(fit, day)


@with_reading_options
def forecast(
    saved: Annotated[
        Path, typer.Argument(metavar="FIT", help="A .fit file, or the folder that 'kermack fit' wrote.")
    ],
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="The last time, or date, of the forecast.")
    ] = None,
    horizons: Annotated[
        int | None, typer.Option(metavar="N", help="Forecast this many reporting periods.")
    ] = None,
    quantiles: Annotated[
        list[str] | None,
        typer.Option(metavar="LEVELS", help="Such as 0.1,0.5,0.9.  [default: 0.025,0.25,0.5,0.75,0.975]"),
    ] = None,
    draws: Annotated[int, typer.Option(help="How many possible futures are drawn.")] = 1000,
    seed: Annotated[int | None, typer.Option(help="By default, that of the fit.")] = None,
    scenario: Scenario = None,
    data: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=VALUES",
            help="The future of a column that data(...) reads: one number, or one for each time. Repeatable.",
        ),
    ] = None,
    hub: Annotated[
        bool, typer.Option("--hub", help="Give the hubverse's quantile format, with its 23 levels.")
    ] = False,
    location: Annotated[str | None, typer.Option(help="For --hub, the code of the place.")] = None,
    target: Annotated[
        list[str] | None,
        typer.Option(metavar="[SERIES=]NAME", help="For --hub, the hub's name for a series. Repeatable."),
    ] = None,
    threads: Threads = None,
    output: Annotated[list[Path] | None, output_option(", ".join(_FORMATS))] = None,
    as_json: AsJson = False,
    update: Annotated[
        Path | None,
        typer.Option(
            metavar="DATA",
            help="For a stochastic fit, go on from these newer data, which hold the earlier rows too. They "
            "are read as the fit's were, but for the options below.",
        ),
    ] = None,
    interval: Annotated[
        list[str] | None,
        typer.Option(metavar="[SERIES=]LENGTH", help="What a count of new events covers. Repeatable."),
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Forecast from a saved fit, with newer data if it is of the stochastic model."""
    from kermack.formats.results import FIGURE_FORMATS
    from kermack.inference.forecast import QUANTILES
    from kermack.views.terminal.forecasts import print_forecast

    files = checked_outputs(output, *(x for x in _FORMATS if not (hub and x == ".nc")))
    if not hub and (location is not None or target):
        raise KermackError("--location and --target are for --hub")
    levels = tuple(x for text in quantiles or () for x in _numbers("--quantiles", text)) or QUANTILES
    if hub:
        from kermack.formats.hubverse import HUB_QUANTILES

        levels = levels if quantiles else HUB_QUANTILES
    changes, columns = scenario_from(scenario or []), _columns(data or [])
    fit = kermack.load_fit(saved, threads=threads)
    # These two are False unless they are given, which must not undo the fit's own.
    reading = {x: y for x, y in reading.items() if y or x not in ("add", "replicates")}
    if interval:
        reading["interval"] = read_intervals(interval, fit.model.structure.observations)
    if update is not None:
        fit = fit.updated(str(update), **reading)
    elif reading:
        raise KermackError(f"the options for reading data ({listing(list(reading))}) are for --update")
    times, seed = _times(fit, until, horizons), fit.settings["seed"] if seed is None else seed

    @functools.cache
    def forecasts(shares: tuple[float, ...]) -> tuple[Any, Any]:
        one = functools.partial(fit.forecast, times, data=columns, draws=draws, quantiles=shares, seed=seed)
        return one(), None if changes is None else one(scenario=changes)

    ahead, changed = forecasts(tuple(sorted(set(levels))))
    result: Any = side_by_side(ahead, changed)
    if hub:
        import pandas as pd

        result = kermack.to_hubverse(ahead, location or "", _targets(target or []))
        if changed is not None:
            other = kermack.to_hubverse(changed, location or "", _targets(target or []))
            result = pd.concat(
                [result, other.assign(target=other["target"] + "_scenario")], ignore_index=True
            )
    if fit.fitted_count is not None:
        print(f"note: {fit.observed.notes[-1]}", file=sys.stderr)
    if as_json:
        print_json(result)
    elif not hub:
        print_forecast(fit, ahead, changed)
    elif not files:
        result.to_csv(sys.stdout, index=False, lineterminator="\n")
    sys.stdout.flush()
    for path in files:
        if (kind := path.suffix.lower()) not in (".html", *FIGURE_FORMATS):
            write(fit if kind == ".fit" else result, path)
            continue
        # Fans have their own levels, of the same draws.
        fans, others = forecasts(QUANTILES)
        if kind == ".html":
            write(kermack.report(fit, forecast=fans, scenario=others), path)
        elif fit.observed.series:
            write(kermack.plot_forecast(fit, fans, scenario=others), path)
        else:
            names = list(fit.model.structure.observations)
            write(kermack.plot_trajectories(side_by_side(fans[names], others and others[names])), path)
