"""The command `optimize`."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import kermack
from kermack.cli.commands.sweep import named_values
from kermack.cli.options import (
    AsJson,
    Settings,
    checked_results,
    load_model,
    print_json,
    results_option,
    with_settings,
    write,
)
from kermack.errors import KermackError

if TYPE_CHECKING:
    import xarray as xr

    from kermack.control.plan import Plan
    from kermack.inference.result import Fit
    from kermack.model.model import Model

_FORMATS = (".epi", ".csv", ".tsv", ".nc", ".json", ".html", ".tex", ".png", ".svg", ".pdf")


def _subject(name: str, other: str | None, settings: list[str] | None) -> tuple["Fit | None", "Model"]:
    if Path(name).suffix.lower() != ".fit":
        if other:
            raise KermackError("--model goes with a saved fit. For a model alone, name it first.")
        return None, load_model(name, settings)
    fit = kermack.load_fit(name)
    before = kermack.load(other) if other else fit.model
    model = with_settings(before, settings)
    for key in (x for x in fit.estimates if model.overrides.get(x) != before.overrides.get(x)):
        raise KermackError(
            f"{key} was estimated, so the plan takes it from the fit and --set cannot change it"
        )
    return fit, model


def _findings(plan: "Plan", curve: "xr.Dataset | None") -> dict[str, Any]:
    return plan.to_dict() | ({} if curve is None else {"tradeoff": curve.drop_dims("time", errors="ignore")})


def _content(path: Path, plan: "Plan", curve: "xr.Dataset | None") -> Any:
    from kermack.formats.results import FIGURE_FORMATS

    kind = path.suffix.lower()
    if kind == ".html":
        return kermack.report(plan, tradeoff=curve, command=shlex.join(["kermack", *sys.argv[1:]]))
    if kind == ".json":
        return _findings(plan, curve)
    if curve is not None and path.stem == "tradeoff" and kind not in (".epi", ".tex"):
        if kind in FIGURE_FORMATS:
            return kermack.plot_tradeoff(curve)
        return curve if kind == ".nc" else curve.drop_dims("time", errors="ignore")
    return kermack.plot_plan(plan) if kind in FIGURE_FORMATS else plan


def optimize(
    subject: Annotated[
        str,
        typer.Argument(
            metavar="MODEL|SAVED.fit", help="A model with 'minimize' or 'maximize', or a saved fit."
        ),
    ],
    settings: Settings = None,
    other: Annotated[
        str | None,
        typer.Option("--model", metavar="MODEL", help="For a fit: another model that states the problem."),
    ] = None,
    tradeoff: Annotated[
        str | None,
        typer.Option(
            metavar="NAME=LOW..HIGH[:COUNT]",
            help="Also find the best plan at each value of a budget or a weight: at 9, or at a list such as "
            "budget=0,5,10.",
        ),
    ] = None,
    starts: Annotated[
        int | None, typer.Option(help="How many plans the search starts from.  [default: 6]")
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(help="Refine the times until the objective holds still to this share.  [default: 1e-4]"),
    ] = None,
    draws: Annotated[
        int | None, typer.Option(help="For a fit: how many draws to average over.  [default: 32]")
    ] = None,
    runs: Annotated[
        int | None,
        typer.Option(
            help="Random runs that show how often each requirement holds. By default, 200 for a fit."
        ),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="For the starts, draws and runs.  [default: 0]")] = None,
    output: Annotated[
        list[Path] | None,
        results_option(
            f"A folder for all the results (by default NAME-plan), or one file: {', '.join(_FORMATS)}. "
            "A table or figure named tradeoff holds the trade-off. Repeatable."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Find the best plan: the controls and allocations that meet a model's aim within its limits."""
    from kermack.control.tradeoff import checked_values
    from kermack.views.terminal.plan import print_plan, print_table
    from kermack.views.text.plan import tradeoff_table

    fit, model = _subject(subject, other, settings)
    if draws is not None and not fit:
        raise KermackError("--draws goes with a saved fit")
    values = named_values(model, [tradeoff], sampled=False, count=9) if tradeoff is not None else None
    if values:
        checked_values(model, values, fit)
    usual, without = f"{Path(other or subject).stem}-plan", [] if values else ["tradeoff.csv"]
    paths = (
        []
        if as_json and not output
        else checked_results("optimize", output, usual, *_FORMATS, without=without)
    )
    given = {"starts": starts, "tolerance": tolerance, "draws": draws, "seed": seed, "model": fit and model}
    options: dict[str, Any] = {x: y for x, y in given.items() if y is not None}
    curve = kermack.tradeoff(fit or model, values, runs=0, **options) if values else None
    try:
        plan = kermack.optimize(fit or model, runs=runs, **options)
        if as_json:
            print_json(_findings(plan, curve))
        else:
            print_plan(plan)
    finally:  # if the model's own value has no plan, the trade-off shows which have
        if curve is not None and not as_json:
            print_table(tradeoff_table(curve))
    for path in paths:
        write(_content(path, plan, curve), path)
