"""Arguments that several commands share."""

import os
import sys
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kermack.cli.outputs import CURRENT, FOLDERS
from kermack.errors import KermackError
from kermack.formats.files import checked_path, write_bytes

if TYPE_CHECKING:
    from kermack.model.model import Model

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, or a name from 'kermack models'.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a parameter or a starting value: kappa=80, k=[8,5,1]. Repeatable.",
    ),
]
Prove = Annotated[bool, typer.Option("--prove", help="Lift the limits on the work spent on proofs.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]


def option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text)


def results_option(text: str) -> Any:
    """The `--output` of a command that may fill a folder."""
    return typer.Option("--output", "-o", metavar="PATH", help=text)


def output_option(formats: str) -> Any:
    return typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help=f"Write a file; the extension picks the format: {formats}. Repeatable.",
    )


def with_settings(model: "Model", settings: list[str] | None, flag: str = "--set") -> "Model":
    from kermack.language.formulas import read_value

    values = {}
    for setting in settings or ():
        name, sign, text = setting.partition("=")
        if not sign or not name.strip():
            raise KermackError(f"{flag} takes name=value, not '{setting}'")
        values[name.strip()] = read_value(model, text, f"{flag} {name.strip()}")
    return model.with_values(values) if values else model


def load_model(name: str, settings: list[str] | None) -> "Model":
    from kermack.files import load

    return with_settings(load(name), settings)


def checked_outputs(paths: list[Path] | None, *formats: str) -> list[Path]:
    """Refuse a bad path before the work, not after it."""
    return CURRENT.get().declare([checked_path(path, formats) for path in paths or ()])


def checked_results(
    command: str, places: list[Path] | None, usual: str, *formats: str, without: Collection[str] = ()
) -> list[Path]:
    """The same for a command that fills each folder among the places, or else the `usual` one."""
    # Unlike Path.is_dir, this does not raise for a name that is too long.
    folders = [x for x in places if not x.suffix or os.path.isdir(x)] if places else [Path(usual)]  # noqa: PTH112
    paths = [folder / name for folder in folders for name in FOLDERS[command] if name not in without]
    paths += (x for x in places or () if x not in folders)
    return CURRENT.get().declare([checked_path(path, formats) for path in paths], folders, command)


def print_json(result: Any) -> None:
    from kermack.formats.results import to_json

    print(to_json(result))


def write(result: Any, path: Path) -> None:
    from kermack.files import save

    if isinstance(result, bytes):
        write_bytes(path, result)
    else:
        save(result, path)
    if not CURRENT.get().together:
        print(f"Wrote {path}", file=sys.stderr)


def write_all(paths: list[Path], result: Any, draw: Any) -> None:
    """Write the result, or the figure that `draw` makes of it, as each path's extension asks."""
    from kermack.formats.results import FIGURE_FORMATS

    for path in paths:
        write(draw(result) if path.suffix.lower() in FIGURE_FORMATS else result, path)
