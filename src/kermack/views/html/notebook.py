"""How a model, an analysis and a fit show in a notebook."""

from typing import TYPE_CHECKING

from kermack.model.model import Model
from kermack.theory.analysis import Analysis
from kermack.views.html.page import fragment
from kermack.views.html.tables import ModelTables, TheoryTables
from kermack.views.text.analysis import summary

if TYPE_CHECKING:
    from kermack.inference.result import Fit


def to_html(result: "Model | Analysis | Fit") -> str:
    if isinstance(result, Model):
        return _model_html(result)
    return _analysis_html(result) if isinstance(result, Analysis) else _fit_html(result)


def _model_html(model: Model) -> str:
    return fragment("notebook.html", title=model.title, model=ModelTables(model))


def _analysis_html(analysis: Analysis) -> str:
    return fragment(
        "notebook.html",
        title=analysis.model.title,
        findings=summary(analysis),
        theory=TheoryTables(analysis),
        remarks=analysis.remarks,
    )


def _fit_html(fit: "Fit") -> str:
    from kermack.views.text.fit import estimate_table, fit_summary

    return fragment(
        "notebook.html",
        title=fit.model.title,
        findings=fit_summary(fit),
        warnings=fit.warnings,
        estimates=estimate_table(fit),
    )
