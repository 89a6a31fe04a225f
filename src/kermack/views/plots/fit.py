"""Figures of a fit: data against the model, residuals, profiles or posterior, and the forecast."""

import math
import statistics
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from kermack.arrays import Array
from kermack.errors import KermackError, unknown
from kermack.inference.data.observed import Series
from kermack.inference.forecast import QUANTILES, dates_of, predictive
from kermack.inference.result import Fit
from kermack.views.plots.style import (
    COLOURS,
    canvas,
    literal,
    new_figure,
    readable_ticks,
    root_figure,
    side_legend,
    time_label,
)
from kermack.views.text.fit import shortcomings

if TYPE_CHECKING:
    import xarray as xr

MOST_SERIES = 6
MOST_UNKNOWNS = 12
_DRAWS = 600


def _chosen(fit: Fit, known: Sequence[str], name: str | None, ax: Axes | None, most: int) -> list[str]:
    if not isinstance(fit, Fit):
        raise KermackError("this figure takes the result of fit")
    if name is not None and name not in known:
        raise unknown("name", name, known)
    return [name] if name is not None else list(known[: most if ax is None else 1])


def _panels(fit: Fit, name: str | None, ax: Axes | None, height: float) -> list[tuple[Series, Axes]]:
    series = {x.name: x for x in fit.observed.series} if isinstance(fit, Fit) else {}
    shown = _chosen(fit, list(series), name, ax, MOST_SERIES)
    if not shown:
        raise KermackError("this fit has only targets, so there are no data to draw. Use fit.trajectories.")
    axes = [ax] if ax else new_figure(8.5, height * len(shown)).subplots(len(shown), squeeze=False)[:, 0]
    return [(series[x], canvas(panel)[1]) for x, panel in zip(shown, axes, strict=True)]


def _clock(fit: Fit, times: Array) -> Any:
    dates = dates_of(fit, times)
    return times if dates is None else dates


def _finish(fit: Fit, ax: Axes, label: str, entries: dict[str, Any]) -> None:
    if dates_of(fit, np.zeros(1)) is None:
        ax.set_xlabel(time_label(fit.model.time_unit))
    else:
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    ax.set_ylabel(literal(label[:30]))
    readable_ticks(ax)
    if entries:
        side_legend(ax, list(entries.values()), list(entries))


def _fan(ax: Axes, times: Any, quantiles: Array, centre: Array, colour: str) -> list[Any]:
    wide = ax.fill_between(times, quantiles[0], quantiles[-1], color=colour, alpha=0.15, linewidth=0)
    narrow = ax.fill_between(times, quantiles[1], quantiles[-2], color=colour, alpha=0.3, linewidth=0)
    return [
        ax.plot(times, centre, color=colour, linewidth=1.7, marker="." if len(centre) == 1 else "")[0],
        narrow,
        wide,
    ]


def _data(fit: Fit, series: Series, ax: Axes) -> Any:
    return ax.plot(
        _clock(fit, series.times),
        series.values,
        "o",
        color="black",
        markersize=4 if len(series.times) < 80 else 2,
    )[0]


def plot_fit(fit: Fit, name: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw the data over the range of reports that the fitted model would give.

    Args:
        fit: The result of `fit`.
        name: The one series to draw. By default, each has a panel.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> fit = kermack.fit(kermack.load("boarding-school"), starts=1)
        >>> figure = kermack.plot_fit(fit)
    """
    panels = _panels(fit, name, ax, 3.0)
    predicted = predictive(fit, fit.model, fit.observed.series, _DRAWS, 0)
    for series, panel in panels:
        reports, means = predicted[series.name]
        fan = _fan(
            panel,
            _clock(fit, series.times),
            np.quantile(reports, QUANTILES, axis=0),
            np.median(means, axis=0),
            COLOURS[0],
        )
        _finish(
            fit,
            panel,
            series.name,
            dict(
                zip(
                    ("data", "fit", "50% of reports", "95% of reports"),
                    [_data(fit, series, panel), *fan],
                    strict=True,
                )
            ),
        )
    return root_figure(panels[0][1])


def plot_residuals(fit: Fit, name: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw how far each value lies from the fit, in standard deviations of a report.

    Args:
        fit: The result of `fit`.
        name: The one series to draw. By default, each has a panel.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> fit = kermack.fit(kermack.load("boarding-school"), starts=1)
        >>> figure = kermack.plot_residuals(fit)
    """
    panels = _panels(fit, name, ax, 2.1)
    predicted = predictive(fit, fit.model, fit.observed.series, _DRAWS, 0)
    for series, panel in panels:
        reports, means = predicted[series.name]
        spread = np.maximum(reports.std(axis=0), 1e-9 * abs(series.values).max() + 1e-300)
        residuals = (series.values - means.mean(axis=0)) / np.where(reports.std(axis=0) > 0, spread, 1.0)
        panel.axhspan(-2, 2, color=COLOURS[0], alpha=0.08, linewidth=0)
        panel.axhline(0, color="black", linewidth=0.8)
        panel.plot(_clock(fit, series.times), residuals, "o", color=COLOURS[0], markersize=3.5)
        _finish(fit, panel, f"{series.name[:18]}: residual", {})
    return root_figure(panels[0][1])


def plot_forecast(
    fit: Fit,
    forecast: "xr.Dataset | None" = None,
    name: str | None = None,
    *,
    scenario: "xr.Dataset | None" = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the data and a forecast.

    Args:
        fit: The result of `fit`.
        forecast: A result of `fit.forecast`. By default, one is made.
        name: The one series to draw. By default, each has a panel.
        scenario: A second forecast, to draw beside the first.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> fit = kermack.fit(kermack.load("boarding-school"), starts=1)
        >>> figure = kermack.plot_forecast(fit, fit.forecast([15, 16, 17], draws=50, seed=1))
    """
    panels = _panels(fit, name, ax, 3.0)
    shown = {"forecast": fit.forecast(seed=0) if forecast is None else forecast} | (
        {} if scenario is None else {"scenario": scenario}
    )
    for series, panel in panels:
        entries = {"data": _data(fit, series, panel)}
        for (label, result), colour in zip(shown.items(), COLOURS[:2], strict=False):
            reports = result[series.name]
            bands = (
                reports.quantile(list(QUANTILES), "draw")
                if "draw" in reports.dims
                else reports.sel(quantile=list(QUANTILES), method="nearest")
            )
            line, *fans = _fan(
                panel, _clock(fit, result["time"].values), bands.values, bands.values[2], colour
            )
            ends = bands["quantile"].values
            entries |= {label: line} | (
                {f"{ends[-1 - k] - ends[k]:.0%} of reports": x for k, x in zip((1, 0), fans, strict=True)}
                if label == "forecast"
                else {}
            )
        _finish(fit, panel, series.name, entries)
    others = ["The fit has warnings: see its report."] if fit.warnings else []
    if caution := " ".join(shortcomings(fit) or others):
        lines = textwrap.wrap(caution, 100, max_lines=3)
        panels[0][1].set_title(literal("\n".join(lines)), loc="left", fontsize="small")
    return root_figure(panels[0][1])


def plot_estimates(fit: Fit, name: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw the profile likelihood, or the posterior, of each unknown with its interval.

    Args:
        fit: The result of `fit`.
        name: The one unknown to draw. By default, each has a panel.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> fit = kermack.fit(kermack.load("boarding-school"), starts=1)
        >>> figure = kermack.plot_estimates(fit, "beta")
    """
    shown = _chosen(fit, list(getattr(fit, "estimates", ())), name, ax, MOST_UNKNOWNS)
    columns = min(len(shown), 4 if len(shown) in (4, 7, 8) or len(shown) > 9 else 3)
    rows, posterior = math.ceil(len(shown) / columns), fit.posterior
    figure = root_figure(ax) if ax else new_figure(min(8.5, 3.2 * columns), 2.3 * rows)
    profiles = fit.profiles()
    for k, unknown_ in enumerate(shown):
        panel, estimate = canvas(ax or figure.add_subplot(rows, columns, k + 1))[1], fit.estimates[unknown_]
        if posterior is None:
            values, heights = profiles[unknown_]
            drop = statistics.NormalDist().inv_cdf((1 + fit.level) / 2) ** 2 / 2
            panel.plot(values, heights - fit.log_likelihood, color=COLOURS[0], linewidth=1.7)
            panel.axhline(-drop, color="black", linewidth=0.8, linestyle="--")
            panel.set_ylim(-2.2 * drop, 0.2 * drop)
        else:
            values = posterior[unknown_ if unknown_ in posterior.data_vars else f"{unknown_}_"].values.ravel()
            values = values[(values >= np.quantile(values, 0.002)) & (values <= np.quantile(values, 0.998))]
            panel.hist(values, 40, color=COLOURS[0], alpha=0.75)
            panel.set_yticks([])
        panel.axvspan(
            max(estimate.lower, values.min()),
            min(estimate.upper, values.max()),
            color=COLOURS[1],
            alpha=0.15,
            linewidth=0,
            zorder=0,
        )
        panel.locator_params(axis="x", nbins=4)
        panel.ticklabel_format(axis="x", useOffset=False, scilimits=(-3, 5))
        panel.set(
            xlabel=literal(unknown_[:30]),
            ylabel="" if k % columns else "Log-likelihood" if posterior is None else "Posterior",
        )
    return figure
