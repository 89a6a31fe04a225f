"""One page that explains a fit."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from kermack.errors import KermackError
from kermack.experiments.scenarios.run import Scenarios
from kermack.inference.result import Fit
from kermack.inference.uses.quantities import EFFECTIVE
from kermack.inference.uses.targets import matched_targets
from kermack.inference.uses.trajectories import usual_draws
from kermack.language.rewriting import text_with_values
from kermack.views.html.page import LONGEST_TEXT, Page, Picture, collecting, page, picture, software
from kermack.views.html.tables import ModelTables
from kermack.views.plots.convergence import plot_convergence
from kermack.views.plots.estimates import plot_chains, plot_estimates
from kermack.views.plots.fit import plot_fit, plot_forecast, plot_residuals
from kermack.views.plots.fitted_course import draw_targets, plot_trajectories
from kermack.views.plots.particle_filter import plot_filter
from kermack.views.plots.scenarios import basis, outcome_rows, plot_scenarios
from kermack.views.text.fit import estimate_table, fit_summary, mode_table, sampler_health, target_table

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def _uncertainty(fit: Fit) -> str:
    share = f"{100 * fit.level:g}%"
    if fit.method == "mle":
        return f"Profile likelihoods. Each {share} interval ends where its curve meets the dashed line."
    if fit.method == "if2":
        return (
            f"Profile likelihoods: the points that were found, and a smooth curve through them. Each {share} "
            f"interval ends where its curve meets the dashed line, which is lowered for Monte Carlo error."
        )
    if fit.method == "prior":
        return f"The prior, with central {share} intervals."
    what = "Laplace's approximation to the posterior" if fit.posterior is None else "The posterior"
    return (
        f"{what} in blue, with {share} intervals. A prior is a black line on the same scale, or a grey bar "
        "for its interval."
    )


def _course(fit: Fit) -> tuple[list[Picture], list[str]]:
    """The effective reproduction number, and the states if no series shows the course or chance sets it.
    With them, why any is missing."""
    families, draws = fit.model.structure.families, usual_draws(fit.model)
    wanted = {
        "The effective reproduction number": (
            [EFFECTIVE],
            "The effective reproduction number: the cases that one case would cause if all stayed as it then "
            "is.",
        )
    }
    if "Rt" in families and families["Rt"].kind == "let":
        wanted["Rt"] = ["Rt"], "Rt, as the model itself defines it."
    if fit.simulator or not fit.observed.series:
        states = {x: y for x, y in families.items() if y.kind in ("compartment", "variable")}
        wanted["The course"] = (
            [f"sum({x})" if y.indices else x for x, y in states.items()],
            "The course of the model.",
        )
    end, pictures, missing = fit.observed.last if fit.observed.series else None, [], []
    together = None
    with contextlib.suppress(KermackError):  # then each is tried alone, and says why it fails
        together = fit.trajectories([x for y, _ in wanted.values() for x in y], draws=draws, seed=0)
    for title, (names, caption) in wanted.items():
        try:
            shared = together and set(names) <= set(together.data_vars) and together[names]
            found = shared or fit.trajectories(names, draws=draws, seed=0)
        except KermackError as error:
            missing.append(f"{title} is not drawn: {str(error).rstrip('.')}.")
        else:
            figure = plot_trajectories(found.assign_attrs(warnings=""), data_end=end)
            pictures.append(picture(figure, f"{caption} {found.attrs.get('how', f'From {draws} draws.')}"))
    return pictures, missing


def _drawn(missing: list[str], title: str, draw: Callable[[], "Figure"], caption: str) -> Picture | None:
    """A report is not lost to one of its figures. Why this one cannot be had goes among the `missing`."""
    try:
        return picture(draw(), caption)
    except KermackError as error:
        missing.append(f"{title} is not drawn: {str(error).rstrip('.')}.")
        return None


def _against_data(fit: Fit, missing: list[str]) -> list[Picture]:
    if not fit.observed.series:
        return []
    prior = fit.method == "prior"
    caption = f"The data, and the reports that the {'prior' if prior else 'fitted model'} would give."
    fitted = [_drawn(missing, "The fit", lambda: plot_fit(fit), caption)]
    if fitted[0] and not prior:  # both are from the same predictions
        caption = (
            "Residuals, in standard deviations. If the model is right, 95% lie in the band, with no pattern."
        )
        fitted.append(picture(plot_residuals(fit), caption))
    return [x for x in fitted if x]


def _ahead(
    fit: Fit, forecast: "xr.Dataset | None", scenario: "xr.Dataset | None", missing: list[str]
) -> Picture | None:
    def reports() -> "Figure":
        found = fit.forecast(seed=0) if forecast is None else forecast
        return plot_trajectories(found[names].assign_attrs(warnings=""))

    if not (names := list(fit.model.structure.observations)):
        return None
    if not fit.observed.series:
        return _drawn(missing, "The forecast", reports, "The reports that the model would give.")
    caption = (
        "The forecast carries the uncertainty of the estimates and the scatter of reports. It takes the "
        "model to be right."
    )
    return _drawn(missing, "The forecast", lambda: plot_forecast(fit, forecast, scenario=scenario), caption)


def fit_report(
    fit: Fit,
    *,
    forecast: "xr.Dataset | None" = None,
    scenario: "xr.Dataset | None" = None,
    scenarios: Scenarios | None = None,
    command: str = "",
) -> Page:
    """`forecast` and `scenario` are results of `fit.forecast`. `command` is shown as the way to repeat the
    fit."""
    warnings, health = list(fit.warnings), sampler_health(fit)
    with collecting(warnings):
        missing: dict[str, list[str]] = {"fit": [], "forecast": [], "filter": []}
        parts: dict[str, Any] = {
            "fitted": _against_data(fit, missing["fit"]),
            "ahead": _ahead(fit, forecast, scenario, missing["forecast"]),
        }
        parts["course"], missing["course"] = _course(fit)
        parts["filter"] = fit.simulator and _drawn(
            missing["filter"],
            "The filter",
            lambda: plot_filter(fit),
            "One filter at the estimates. Each prediction is from the rows before it. Where the likelihood "
            "and the effective particles dip together, the model did not expect the data.",
        )
        iterated = fit.method == "if2"
        parts["uncertainty"] = (not iterated or fit.profiles()) and picture(
            plot_estimates(fit), _uncertainty(fit)
        )
        parts["search"] = iterated and picture(
            plot_convergence(fit),
            "Each start by iteration: the best in blue, and those that were dropped in grey. The lines "
            "should level out and come together, and the log-likelihood should near the fit's, which is "
            "dashed.",
        )
        matched = matched_targets(fit, fit.level)
        if fit.observed.targets and fit.simulator:
            missing["course"].append("A fit by particle filter does not show its targets against the fit.")
        parts["targets"] = matched and (
            picture(draw_targets(fit, matched), "Each target, beside what the model gives for it."),
            target_table(fit, matched),
        )
        parts["chains"] = health and picture(
            plot_chains(fit),
            "The unknowns that have mixed worst. The chains should overlap, and their ranks should be level.",
        )
        parts["scenarios"] = scenarios and (
            picture(plot_scenarios(scenarios), f"{basis(scenarios)}."),
            (["", *scenarios.analyses], list(outcome_rows(scenarios))),
            scenarios.notes,
        )
    options = "".join(f", {name}={value!r}" for name, value in fit.settings.items())
    return page(
        "fit.html",
        fit.model.title,
        findings=fit_summary(fit),
        estimates=estimate_table(fit),
        warnings=list(dict.fromkeys([*warnings, *(scenarios.warnings if scenarios else ())])),
        notes=fit.notes,
        missing=missing,
        health=health,
        modes=mode_table(fit),
        how=fit.data.attrs.get("how", ""),
        model=ModelTables(fit.model),
        command=command or f"kermack.fit(model{', data' if fit.observed.series else ''}{options})",
        software=software(),
        text=text_with_values(fit.model)[:LONGEST_TEXT],
        **parts,
    )
