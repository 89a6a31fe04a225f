"""How a model, an analysis and a fit show in a notebook."""

from typing import TYPE_CHECKING

from kermack.model.model import Model
from kermack.theory.analysis import Analysis
from kermack.views.html.page import fragment
from kermack.views.html.tables import ModelTables, TheoryTables
from kermack.views.text.analysis import summary

if TYPE_CHECKING:
    from kermack.inference.result import Fit


def model_html(model: Model) -> str:
    return fragment("notebook.html", title=model.title, model=ModelTables(model))


def analysis_html(analysis: Analysis) -> str:
    return fragment(
        "notebook.html",
        title=analysis.model.title,
        findings=summary(analysis),
        theory=TheoryTables(analysis),
        remarks=analysis.remarks,
    )


def fit_html(fit: "Fit") -> str:
    from kermack.views.text.fit import estimate_table, fit_summary

    return fragment(
        "notebook.html",
        title=fit.model.title,
        findings=fit_summary(fit),
        doubts=fit.warnings,
        estimates=estimate_table(fit),
    )
