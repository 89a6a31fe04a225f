"""`save`, for models as well as results."""

import os
from typing import Any

from kermack.formats import results
from kermack.formats.files import checked_path, write_text
from kermack.language.rewriting import text_with_values
from kermack.model.model import Model

MODEL_FORMATS = (".epi", ".xml", ".sbml")


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a model (.epi, or SBML as .xml or .sbml), a Dataset (.csv, .tsv, .nc, .json), a figure (.png,
    .svg, .pdf), a report (.html) or an analysis (.json). A model is written with its present values."""
    if not isinstance(result, Model):
        results.save(result, path)
        return
    target = checked_path(path, MODEL_FORMATS)
    if target.suffix.lower() == ".epi":
        write_text(target, text_with_values(result, folder=target.parent))
    else:
        from kermack.formats.sbml.exporting import model_to_sbml

        write_text(target, model_to_sbml(result))
