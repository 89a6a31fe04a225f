"""`load` and `save`."""

import os
import re
import zipfile
from pathlib import Path
from typing import Any

from kermack.catalog import FOLDER, models
from kermack.errors import KermackError, suggestion
from kermack.formats.files import checked_path, write_text
from kermack.formats.text import read_text
from kermack.language.lines import LONGEST_TEXT
from kermack.language.reader import parse
from kermack.model.model import Model

MODEL_FORMATS = (".epi", ".xml", ".sbml")


def load(source: str | os.PathLike[str]) -> Model:
    """Read a model from a file, or from the catalogue.

    Args:
        source: The path of a model file (.epi or SBML), or a name from `models()`. A file of that name
            comes before the catalogue.

    Returns:
        The model.

    Examples:
        >>> kermack.load("sir").compartments
        ('S', 'I', 'R')
    """
    if not isinstance(source, str | os.PathLike):
        raise KermackError(f"load takes a path or a catalogue name, not {source!r}")
    name = os.fspath(source)
    if "\n" in name or "\0" in name:
        raise KermackError("load takes a path or a catalogue name. For the text of a model, use parse.")
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path.expanduser raises for an unknown user)
    if name in models() and not os.path.isfile(path):  # noqa: PTH113
        path, name = FOLDER / f"{name}.epi", f"{name}.epi"
    elif not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        nearby = [
            str(x)
            for kind in ("epi", "xml", "sbml")
            if len(name) < 255
            for x in path.parent.glob(f"*.{kind}")
        ]
        hint = suggestion(name, [*nearby, *models()]) or "'kermack models' lists the catalogue."
        raise KermackError(f"there is no file or catalogue model '{name}'. {hint}")
    if path.suffix.lower() == ".fit" and zipfile.is_zipfile(path):
        raise KermackError(f"{name} is a saved fit, not a model. Use load_fit, or 'kermack forecast'.")
    text = read_text(path, largest=4 * LONGEST_TEXT)
    if re.match(r"[\s\ufeff]*<", text):  # no statement starts so
        from kermack.formats.sbml.importing import sbml_to_text

        # Line numbers in later messages are those of the converted text.
        text, name = sbml_to_text(text, name), f"{name} (as .epi)"
    return parse(text, name=name, folder=path.parent)


def _part_of_plan(plan: Any, extension: str) -> Any:
    import xarray as xr

    if extension in (".json", ".tex"):
        return plan
    if extension in MODEL_FORMATS:
        return plan.model
    chosen = {"value": ("name", list(plan.values.values()))}
    return plan.controls or xr.Dataset(chosen, {"name": list(plan.values)}, plan.controls.attrs)


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a model, a result, a figure or a report to a file.

    An existing file is replaced, unless it is write-protected. One that this program has read as data or as
    a table is first copied into `earlier-1/`, with a warning.

    Args:
        result: A model (.epi, or SBML as .xml or .sbml), which is written with its present values; a
            Dataset (.csv, .tsv, .nc, .json); a DataFrame (.csv, .tsv); a figure (.png, .svg, .pdf); a report
            (.html); a fit (.fit, which `load_fit` reads); an analysis (.tex, a document with its proofs);
            a plan (.epi, its model; .csv, .tsv or .nc, its controls, or else what was chosen; .tex; .json);
            or an analysis, a fit or another result with `to_dict` (.json).
        path: The file to write. Its extension picks the format, and missing folders are made.

    Examples:
        >>> kermack.save(kermack.load("sir").with_values(beta=0.4), "mine.epi")
        >>> kermack.load("mine.epi").parameters["beta"]
        0.4
    """
    # `load` alone should not wait for these.
    from kermack.formats import results
    from kermack.language.rewriting import text_with_values

    if hasattr(result, "baseline_model"):
        target = checked_path(path, [*MODEL_FORMATS, *results.TABLE_FORMATS, ".tex"])
        result = _part_of_plan(result, target.suffix.lower())
    if not isinstance(result, Model):
        results.save(result, path)
        return
    target = checked_path(path, MODEL_FORMATS)
    if target.suffix.lower() == ".epi":
        write_text(target, text_with_values(result, folder=target.parent))
    else:
        from kermack.formats.sbml.exporting import model_to_sbml

        write_text(target, model_to_sbml(result))
