"""`report`: the page for a model, a fit, a plan or scores."""

from typing import TYPE_CHECKING, Any, cast

from kermack.errors import KermackError, listing
from kermack.model.model import Model
from kermack.simulation.methods import MethodName
from kermack.simulation.request import DEFAULT_POINTS
from kermack.views.html.model_report import Study
from kermack.views.html.page import Page

if TYPE_CHECKING:
    import xarray as xr

    from kermack.control.plan import Plan
    from kermack.experiments.scenarios.run import Scenarios
    from kermack.inference.forecasting.scores import Scores
    from kermack.inference.result import Fit


def report(
    subject: "Model | Fit | Plan | Scores | Any",
    *,
    until: float | None = None,
    points: int | None = None,
    method: MethodName | None = None,
    runs: int | None = None,
    seed: int | None = None,
    forecast: "xr.Dataset | None" = None,
    scenario: "xr.Dataset | None" = None,
    scenarios: "Scenarios | None" = None,
    tradeoff: "xr.Dataset | None" = None,
    command: str = "",
    **options: Any,
) -> Page:
    """Explain a model, a fit, a plan, or the scores of past forecasts, in one page.

    Args:
        subject: A model, or the result of `fit`, `optimize`, `score` or `backtest`.
        until: For a model, the last time. By default, the end of its `run`, or a time that suits the
            epidemic.
        points: For a model, the number of evenly spaced times to report. By default, 521.
        method: For a model, the method of its main run. By default the run is deterministic, and random runs
            are added by the method that suits the model's size.
        runs: For a model, the number of runs of a random `method`.
        seed: For a model, the seed of the random runs.
        forecast: For a fit, a result of `fit.forecast` to show in place of the default one.
        scenario: For a fit, a second forecast to draw beside it.
        scenarios: For a fit, a result of `scenarios` to show.
        tradeoff: For a plan, a result of `tradeoff` to show.
        command: For a fit or a plan, the command that the page gives as the way to repeat it.
        **options: For a model, further options of `simulate`, such as `rtol` and `dt`.

    Returns:
        The page. `kermack.save(page, "report.html")` writes it.

    Examples:
        >>> page = kermack.report(kermack.parse("title Decay\\nvariables x = 1\\nx' = -x"), until=5)
        >>> page.title
        'Decay'
    """
    of_model = {"until": until, "points": points, "method": method, "runs": runs, "seed": seed, **options}
    of_fit = {"forecast": forecast, "scenario": scenario, "scenarios": scenarios, "command": command or None}
    if hasattr(subject, "baseline_model"):
        from kermack.views.html.plan_report import plan_report

        if stray := [x for x, value in (of_model | of_fit).items() if value is not None and x != "command"]:
            raise KermackError(f"the report of a plan does not take {listing(stray)}")
        return plan_report(cast("Plan", subject), tradeoff, command)
    if tradeoff is not None:
        raise KermackError("only the report of a plan takes tradeoff")
    if not isinstance(subject, Model) and (hasattr(subject, "scores") or hasattr(subject, "calibration")):
        from kermack.views.html.scores_report import scores_report

        if stray := [name for name, value in (of_model | of_fit).items() if value is not None]:
            raise KermackError(f"the report of scores does not take {listing(stray)}")
        return scores_report(subject)
    fitted = not isinstance(subject, Model) and hasattr(subject, "estimates")
    if stray := [name for name, value in (of_model if fitted else of_fit).items() if value is not None]:
        raise KermackError(f"the report of a {'fit' if fitted else 'model'} does not take {listing(stray)}")
    if fitted:
        from kermack.views.html.fit_report import fit_report  # a model's report should not wait for inference

        return fit_report(
            cast("Fit", subject), forecast=forecast, scenario=scenario, scenarios=scenarios, command=command
        )
    of_model["points"] = DEFAULT_POINTS if points is None else points
    return Study(cast("Model", subject), **of_model).page()
