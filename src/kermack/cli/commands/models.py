"""Commands about model files: `check` and `models`."""

import sys
from typing import Annotated

import typer

import kermack
from kermack.cli.options import AsJson, ModelName, Settings, load_model, print_json


def check(
    model: ModelName,
    settings: Settings = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print the equations as LaTeX.")] = False,
    as_json: AsJson = False,
) -> None:
    """Print a model's equations, and warn of likely mistakes."""
    from kermack.views.terminal.results import equation_lines, print_model

    loaded = load_model(model, settings)
    warnings = kermack.check(loaded)
    if as_json:
        values = {"start": loaded.start, "parameters": loaded.parameters}
        print_json(
            {"title": loaded.title, "equations": equation_lines(loaded), **values, "warnings": warnings}
        )
    elif latex:
        print(loaded.to_latex())
    else:
        print_model(loaded)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def models(
    name: Annotated[str | None, typer.Argument(help="The model to print.")] = None, as_json: AsJson = False
) -> None:
    """List the catalogue, or print one model's file to start your own from."""
    from kermack.views.terminal.console import table

    if name is not None:
        print(kermack.load(name).text, end="")
        return
    titles = {entry: kermack.load(entry).title for entry in kermack.models()}
    if as_json:
        print_json([{"name": entry, "title": title} for entry, title in titles.items()])
    else:
        table(["Name", "Model"], titles.items())
