"""The `reproduce` command: the catalogue's papers, recomputed and judged."""

from pathlib import Path
from typing import Annotated, Any, cast

import typer

import kermack
from kermack.cli.options import AsJson, checked_results, print_json, results_option, write
from kermack.errors import KermackError


def reproduce(
    paper: Annotated[
        str | None,
        typer.Argument(help="britton2018, ouaro, bucur, bardina2017 or immigration2019. By default, all."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="NAME=VALUE", help="Change a value in every model that has it. Repeatable."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="The seed of the random runs.")] = 1,
    output: Annotated[
        Path, results_option("The gallery (.html), the values (.json), or a folder for both.")
    ] = Path("papers-results"),
    as_json: AsJson = False,
) -> None:
    """Recompute the figures and tables of five papers. A mismatch gives exit status 1."""
    from kermack.papers.gallery import print_reproduction

    values, targets = {}, checked_results("reproduce", [output], "", ".html", ".json")
    for setting in settings or ():
        name, sign, text = setting.partition("=")
        if not sign or not name.strip():
            raise KermackError(f"--set takes name=value, not '{setting}'")
        values[name.strip()] = text
    result = kermack.reproduce(cast("Any", paper), values=values, seed=seed)
    if as_json:
        print_json(result)
    else:
        print_reproduction(result.items, result.values)
    for path in targets:
        write(result.to_dict() if path.suffix.lower() == ".json" else result, path)
    if result.mismatches:
        raise typer.Exit(1)
