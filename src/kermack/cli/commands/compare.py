"""The command `compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import kermack
from kermack.cli.commands.running import Points, Until, even_times
from kermack.cli.option_groups import Seed, Step, Threads
from kermack.cli.options import (
    AsJson,
    ModelName,
    checked_outputs,
    output_option,
    print_json,
    with_settings,
    write,
)
from kermack.errors import KermackError, warn

if TYPE_CHECKING:
    from kermack.model.model import Model

_FORMATS = (".png", ".svg", ".pdf", ".json", ".csv", ".tsv", ".nc")


def _models(names: list[str], settings: list[str], changes: list[str] | None) -> dict[str, "Model"]:
    from kermack.model.settings import match_name

    if len(names) == 1 and not changes:
        raise KermackError(
            "there is nothing to compare with: name another model, or change a value by --with name=value"
        )
    loaded = [kermack.load(name) for name in (names if len(names) > 1 else 2 * names)]
    takes = {
        x: [match_name(x.partition("=")[0].partition("[")[0], m.structure.families) for m in loaded]
        for x in settings
    }
    baseline, *others = (
        with_settings(m, [x for x, found in takes.items() if found[i] or not any(found)])
        for i, m in enumerate(loaded)
    )
    stems = [Path(name).stem for name in names[1:]] if len(others) > 1 else ["alternative"]
    labels = (
        stems if len({"baseline", *stems}) > len(stems) else [f"{k}: {x}" for k, x in enumerate(stems, 1)]
    )
    return {"baseline": baseline} | {
        x: with_settings(m, changes, "--with") for x, m in zip(labels, others, strict=True)
    }


def _write_results(result: Any, findings: dict[str, Any], paths: list[Path]) -> None:
    from kermack.formats.results import FIGURE_FORMATS

    for path in paths:
        if path.suffix.lower() == ".json" or result is None:
            write(findings, path)
        elif path.suffix.lower() in FIGURE_FORMATS:
            write(kermack.plot_scenarios(result), path)
        else:
            write(result.runs if path.suffix.lower() == ".nc" else result.runs.drop_dims("time"), path)


def compare(
    model: ModelName,
    others: Annotated[
        list[str] | None,
        typer.Argument(metavar="[OTHER]...", help="The alternatives. By default, the same model."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="NAME=VALUE", help="Change a value in each model that has it. Repeatable."
        ),
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--with", metavar="NAME=VALUE", help="Change a value in the alternatives alone. Repeatable."
        ),
    ] = None,
    method: Annotated[
        str | None, typer.Option(help="By default, the random method that suits the models.")
    ] = None,
    runs: Annotated[
        int | None, typer.Option(help="Paired runs of each scenario. By default, up to 1000.")
    ] = None,
    seed: Seed = None,
    until: Until = None,
    points: Points = 521,
    dt: Step = None,
    infections: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A flow, a compartment's inflows or a series to count as infections. Repeatable.",
        ),
    ] = None,
    deaths: Annotated[list[str] | None, typer.Option(metavar="NAME", help="The same for deaths.")] = None,
    threads: Threads = None,
    output: Annotated[list[Path] | None, output_option(", ".join(_FORMATS))] = None,
    as_json: AsJson = False,
) -> None:
    """Set models, or sets of values, side by side: thresholds, peaks, infections, deaths and cases
    averted."""
    from kermack.experiments.outcomes.peaks import suitable_span
    from kermack.views.terminal.results import print_comparison, print_scenarios

    paths = checked_outputs(output, *_FORMATS)
    (_, baseline), *alternatives = _models([model, *(others or ())], settings or [], changes).items()
    comparisons = [kermack.compare(baseline, other) for _, other in alternatives]
    times = even_times(
        *(suitable_span(comparisons[0].baseline) if until is None else (baseline.start_time, until)), points
    )
    options: dict[str, Any] = {
        "method": method,
        "runs": runs,
        "seed": seed,
        "dt": dt,
        "infections": infections,
        "deaths": deaths,
    }
    try:
        result = kermack.scenarios(baseline, dict(alternatives), times, threads=threads, **options)
    except KermackError as error:
        # The thresholds still stand, unless more than they was asked for.
        if any(x is not None for x in options.values()) or any(
            path.suffix.lower() != ".json" for path in paths
        ):
            raise
        warn(f"the scenarios were not simulated: {error}")
        result = None
    findings = comparisons[0].to_dict() | {"scenarios": result}
    findings["alternatives"] = {
        name: x.alternative for (name, _), x in zip(alternatives, comparisons, strict=True)
    }
    if as_json:
        print_json(findings)
    else:
        for comparison in comparisons:
            print_comparison(comparison)
        if result:
            print_scenarios(result)
    _write_results(result, findings, paths)
