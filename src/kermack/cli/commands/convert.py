"""`convert`: between model files and SBML."""

from pathlib import Path
from typing import Annotated

import typer

from kermack.cli.options import ModelName, Settings, checked_outputs, load_model, output_option, write


def convert(
    model: ModelName,
    target: Annotated[
        Path | None, typer.Argument(help="The file to write. Without one, the .epi text is printed.")
    ] = None,
    output: Annotated[list[Path] | None, output_option(".epi, .xml, .sbml")] = None,
    settings: Settings = None,
) -> None:
    """Convert SBML to a readable .epi file, or a model to SBML."""
    from kermack.files import MODEL_FORMATS
    from kermack.language.rewriting import text_with_values

    paths = checked_outputs([*([target] if target else []), *(output or ())], *MODEL_FORMATS)
    loaded = load_model(model, settings)
    for path in paths:
        write(loaded, path)
    if not paths:
        print(text_with_values(loaded, folder="."), end="")
