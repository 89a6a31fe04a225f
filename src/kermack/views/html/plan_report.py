"""One page on a plan."""

from typing import TYPE_CHECKING

from kermack.control.plan import Plan
from kermack.views.html.page import LONGEST_TEXT, Page, collecting, page, picture
from kermack.views.plots.plan import plot_plan, plot_tradeoff
from kermack.views.text.model_clauses import problem_lines
from kermack.views.text.plan import plan_summary, plan_tables, search_summary, tradeoff_table

if TYPE_CHECKING:
    import xarray as xr


def plan_report(plan: Plan, curve: "xr.Dataset | None", command: str) -> Page:
    from kermack.language.rewriting import text_with_values

    cells = None if curve is None else tradeoff_table(curve)
    of_curve = [] if curve is None else curve.attrs["warnings"].splitlines()
    warnings = list(plan.warnings)
    with collecting(warnings):
        drawn = picture(
            plot_plan(plan), "The plan, above the course that it leads to and that of the baseline."
        )
        traded = None if curve is None else picture(plot_tradeoff(curve), "Each point is a plan of its own.")
    return page(
        "plan.html",
        f"Plan: {plan.model.title}",
        findings=plan_summary(plan),
        warnings=warnings,
        drawn=drawn,
        tables=plan_tables(plan),
        tradeoff=cells,
        traded=traded,
        tradeoff_warnings=[x for x in of_curve if x not in warnings],
        statements="\n".join(problem_lines(plan.baseline_model.structure)),
        notes=[search_summary(plan), *plan.notes],
        command=command,
        text=text_with_values(plan.baseline_model)[:LONGEST_TEXT],
    )
