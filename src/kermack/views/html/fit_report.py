"""One page that explains a fit."""

from typing import TYPE_CHECKING

from kermack.inference.result import Fit
from kermack.language.rewriting import text_with_values
from kermack.views.html.page import LONGEST_TEXT, Page, collecting, page, picture, software
from kermack.views.html.tables import ModelTables
from kermack.views.plots.fit import plot_estimates, plot_fit, plot_forecast, plot_residuals
from kermack.views.text.fit import estimate_table, fit_summary

if TYPE_CHECKING:
    import xarray as xr


def fit_report(
    fit: Fit, *, forecast: "xr.Dataset | None" = None, scenario: "xr.Dataset | None" = None, command: str = ""
) -> Page:
    """`forecast` and `scenario` are results of `fit.forecast`. `command` is shown as the way to repeat the
    fit."""
    warnings, share = list(fit.warnings), f"{100 * fit.level:g}%"
    uncertainty = (
        f"Profile likelihoods. Each {share} interval ends where its curve meets the dashed line."
        if fit.posterior is None
        else f"The posterior, with central {share} intervals."
    )
    with collecting(warnings):
        pictures = {"uncertainty": picture(plot_estimates(fit), uncertainty)}
        if fit.observed.series:
            pictures |= {
                "fitted": picture(
                    plot_fit(fit), "The data, and the reports that the fitted model would give."
                ),
                "residuals": picture(
                    plot_residuals(fit),
                    "Residuals, in standard deviations. If the model is right, 95% lie in the band, with no "
                    "pattern.",
                ),
                "ahead": picture(
                    plot_forecast(fit, forecast, scenario=scenario),
                    "The forecast carries the uncertainty of the estimates and the scatter of reports. It "
                    "takes the model to be right.",
                ),
            }
    options = "".join(f", {name}={value!r}" for name, value in fit.settings.items())
    return page(
        "fit.html",
        fit.model.title,
        findings=fit_summary(fit),
        estimates=estimate_table(fit),
        warnings=warnings,
        notes=fit.notes,
        how=fit.data.attrs.get("how", ""),
        model=ModelTables(fit.model),
        command=command or f"kermack.fit(model, data{options})",
        software=software(),
        text=text_with_values(fit.model)[:LONGEST_TEXT],
        **pictures,
    )
