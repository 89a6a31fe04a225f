"""How models and results show in a notebook."""

from typing import TYPE_CHECKING, Any

from markupsafe import Markup

from kermack.model.model import Model
from kermack.theory.analysis import Analysis
from kermack.views.html.page import fragment
from kermack.views.html.tables import ModelTables, TheoryTables
from kermack.views.text.analysis import summary

if TYPE_CHECKING:
    from kermack.inference.identifiability.analysis import Identifiability
    from kermack.inference.result import Fit


def to_html(result: "Model | Analysis | Fit | Identifiability") -> str:
    if isinstance(result, Model):
        return _model_html(result)
    if isinstance(result, Analysis):
        return _analysis_html(result)
    if hasattr(result, "scores") or hasattr(result, "calibration"):
        return _scores_html(result)
    if hasattr(result, "baseline_model"):
        return _plan_html(result)
    from kermack.inference.result import Fit

    return _fit_html(result) if isinstance(result, Fit) else _identifiability_html(result)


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


def _plan_html(plan: Any) -> str:
    from kermack.views.text.plan import plan_summary, plan_tables

    return fragment(
        "notebook.html",
        title=plan.model.title,
        findings=[*plan_summary(plan), *plan.notes],
        warnings=plan.warnings,
        tables=plan_tables(plan),
    )


def _scores_html(result: Any) -> str:
    from kermack.views.text.scores import score_summary, score_table, scores_of

    if getattr(result, "scores", result) is None:
        return str(Markup("<pre>{}</pre>").format(repr(result)))
    scores = scores_of(result)
    return fragment(
        "notebook.html",
        title="Scores of forecasts",
        findings=score_summary(scores),
        warnings=result.warnings,
        estimates=score_table(scores, "horizon" if len(scores.models) == 1 else ()),
    )


def _identifiability_html(found: "Identifiability") -> str:
    from kermack.views.text.identifiability import identifiability_rows, identifiability_summary

    return fragment(
        "notebook.html",
        title=found.model.title,
        findings=[identifiability_summary(found), *found.notes],
        warnings=found.warnings,
        estimates=(["Verdict", "Unknowns"], identifiability_rows(found)),
    )
