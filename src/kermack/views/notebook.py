"""How a model and an analysis show in a notebook."""

from kermack.model.model import Model
from kermack.theory.analysis import Analysis
from kermack.views.findings import summary
from kermack.views.page import fragment
from kermack.views.tables import ModelTables, TheoryTables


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
