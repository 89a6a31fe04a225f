"""Which document a result is written as."""

from typing import Any


def to_tex(result: Any) -> str:
    # An analysis should not wait for the optimiser's imports.
    if hasattr(result, "baseline_model"):
        from kermack.views.tex.plan import plan_document

        return plan_document(result)
    from kermack.views.tex.analysis import analysis_document

    return analysis_document(result)
