"""Commands that simulate: `run` and `simulate`."""

import dataclasses
import functools
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import kermack
from kermack.cli.option_groups import with_sharing_options, with_solving_options
from kermack.cli.options import (
    AsJson,
    ModelName,
    Prove,
    Settings,
    checked_outputs,
    checked_results,
    load_model,
    output_option,
    print_json,
    results_option,
    write,
    write_all,
)
from kermack.cli.process import meanwhile
from kermack.errors import KermackError, time_text
from kermack.imports import imported

if TYPE_CHECKING:
    import xarray as xr

    from kermack.views.html.model_report import Study

Until = Annotated[float | None, typer.Option(help="The last time. By default, the end of the model's run.")]
Points = Annotated[int, typer.Option(min=2, max=10**8, help="How many evenly spaced times to report.")]
Summary = Annotated[bool, typer.Option("--summary", help="Report statistics of the runs, and not the runs.")]
FORMATS = (".csv", ".tsv", ".nc", ".json", ".png", ".svg", ".pdf")


def even_times(first: float, last: float, points: int) -> Any:
    import numpy as np

    if not first < last < np.inf:
        raise KermackError(f"--until must be a finite time after the start, {time_text(first)}")
    return np.linspace(first, last, points)


def listed_names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in re.split(r",(?![^\[]*\])", text)]


def announce_seed(result: "xr.Dataset", seed: int | None) -> None:
    if seed is None and "seed" in result.attrs:
        print(f"To repeat these runs: --seed {result.attrs['seed']}", file=sys.stderr)


@with_solving_options
def run(
    model: ModelName,
    settings: Settings = None,
    *,
    solving: dict[str, Any],
    until: Until = None,
    points: Points = 521,
    output: Annotated[
        list[Path] | None,
        results_option(
            "A folder for all results, or a file whose extension picks "
            "one. Repeatable.  [default: NAME-results]"
        ),
    ] = None,
    prove: Prove = False,
    as_json: AsJson = False,
) -> None:
    """Analyse and simulate a model, print the findings, and write a report and the results."""
    from kermack.formats.results import FIGURE_FORMATS
    from kermack.views.html.model_report import Study

    loaded = load_model(model, settings)
    files = checked_results("run", output, f"{Path(model).stem}-results", ".html", *FORMATS)
    study = Study(loaded, until=until, points=points, prove=prove, **solving)
    announce_seed(study.result, solving["seed"])
    pictured = {path.suffix.lower() for path in files} & {".html", *FIGURE_FORMATS}
    # Drawing takes about as long as formulas and proofs do, and needs neither.
    shared = bool(pictured) and solving["threads"] != 1
    here = functools.cache(lambda: _pictures(study, pictured, shared=shared))
    with meanwhile(here, wanted=shared) as drawn:
        findings = _show_findings(study, as_json)
        wording = study.wording() if ".html" in pictured else None
        for path in files:
            if (extension := path.suffix.lower()) in pictured:
                made = (drawn() or here())[extension]
                write(study.page(wording, made) if extension == ".html" else made, path)
            else:
                write(findings if extension == ".json" else study.result, path)


def _show_findings(study: "Study", as_json: bool) -> dict[str, Any]:
    findings = {**study.analysis.to_dict(), "peaks": [dataclasses.asdict(peak) for peak in study.peaks]}
    if as_json:
        print_json(findings)
    else:
        from kermack.views.terminal.results import print_analysis

        print_analysis(study.analysis, study.peaks, full=False)
        print(flush=True)
    return findings


def _pictures(study: "Study", extensions: set[str], *, shared: bool) -> dict[str, Any]:
    """The drawings of a page, and the bytes of each figure's file."""
    from kermack.formats.results import figure_bytes

    imported("kermack.views.plots.trajectories")  # once, for both processes
    with meanwhile(study.lesser_drawings, wanted=shared and ".html" in extensions) as lesser:
        files = {x: figure_bytes(study.figure, x) for x in sorted(extensions - {".html"})}
        return files | ({".html": study.drawings(lesser)} if ".html" in extensions else {})


@with_solving_options
@with_sharing_options
def simulate(
    model: ModelName,
    settings: Settings = None,
    *,
    solving: dict[str, Any],
    until: Until = None,
    points: Points = 521,
    times: Annotated[
        str | None, typer.Option(help="The times to report, such as 0,7,30, in place of an even grid.")
    ] = None,
    outputs: Annotated[str | None, typer.Option(help="Names to report, such as S,I,infection.")] = None,
    flows: Annotated[
        bool, typer.Option("--flows", help="Also report the cumulative count of each labelled flow.")
    ] = False,
    effective: Annotated[
        bool,
        typer.Option("--effective", help="Also report the effective reproduction number, as R_effective."),
    ] = False,
    summary: Summary = False,
    sharing: dict[str, Any],
    output: Annotated[list[Path] | None, output_option(", ".join(FORMATS))] = None,
    as_json: AsJson = False,
) -> None:
    """Simulate a model. Prints a table in a terminal, and CSV elsewhere."""
    from kermack.language.formulas import read_value

    loaded, paths = load_model(model, settings), checked_outputs(output, *FORMATS)
    if times is not None and until is not None:
        raise KermackError("give --times or --until, not both")
    if times is not None:
        grid = read_value(loaded, f"[{times.strip('[]')}]", "--times")
    elif until is not None or loaded.run is not None:
        grid = even_times(
            loaded.start_time, loaded.run[1] if until is None and loaded.run else until or 0.0, points
        )
    else:
        raise KermackError("the model has no 'run' statement, so give --until or --times")
    result = kermack.simulate(
        loaded, grid, outputs=listed_names(outputs), summary=summary, flows=flows, **solving, **sharing
    )
    announce_seed(result, solving["seed"])
    if effective:
        result["R_effective"] = kermack.effective_reproduction(loaded, result)
    write_all(paths, result, _draw)
    if as_json:
        print_json(result)
    elif not paths:
        print_result(result)


def _draw(result: "xr.Dataset") -> Any:
    from kermack.views.plots.trajectories import overview

    return overview(result)


def print_result(result: "xr.Dataset") -> None:
    from kermack.formats.results import to_table, write_table

    if not sys.stdout.isatty():
        write_table(result, sys.stdout)
        return
    from kermack.views.terminal.console import say, table
    from kermack.views.text.numbers import quantity

    frame = to_table(result)
    shown = frame.iloc[:: max(1, len(frame) // 20), :10]
    rows = (
        [x if isinstance(x, str) else quantity(x, 6) for x in row] for row in shown.itertuples(index=False)
    )
    table(list(shown.columns), rows)
    if shown.shape != frame.shape:
        say(f"Part of {len(frame):,} rows by {frame.shape[1]:,} columns. For all, add -o result.csv.")
