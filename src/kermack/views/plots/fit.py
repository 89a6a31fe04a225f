"""Figures of a fit: data against the model, residuals, profiles or posterior, and the forecast."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from kermack.arrays import Array
from kermack.errors import KermackError, listing, unknown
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

#: More series than the first number are drawn three abreast, and of more than the second only that many.
_IN_ONE_COLUMN, MOST_SERIES = 4, 18
_DRAWS = 600


def require_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise KermackError("this figure takes the result of fit")


def panels_for(
    known: Sequence[str], name: str | None, ax: Axes | None, height: float
) -> list[tuple[str, Axes]]:
    """Axes for the one name, or for each. A figure that has no room for some says so."""
    if name is not None and name not in known:
        raise unknown("name", name, known)
    shown = [name] if name is not None else list(known[: MOST_SERIES if ax is None else 1])
    if ax:
        return [(shown[0], canvas(ax)[1])]
    columns = 1 if len(shown) <= _IN_ONE_COLUMN else 2 if len(shown) <= 6 else 3
    rows = math.ceil(len(shown) / columns)
    figure = new_figure(
        8.5 if columns == 1 else 9.5, (height if columns == 1 else 1.9) * rows + 0.3 * (columns > 1)
    )
    say_left_out(figure, known[len(shown) :] if name is None else ())
    return [(x, canvas(figure.add_subplot(rows, columns, k + 1))[1]) for k, x in enumerate(shown)]


def say_left_out(figure: Figure, names: Sequence[str]) -> None:
    if names:
        figure.supxlabel(
            literal(f"Not drawn: {listing(names, 5)}. Give a name to draw it."), fontsize="small"
        )


def _panels(fit: Fit, name: str | None, ax: Axes | None, height: float) -> list[tuple[Series, Axes]]:
    require_fit(fit)
    if not (series := {x.name: x for x in fit.observed.series}):
        raise KermackError("this fit has no series of data. Use plot_targets or plot_trajectories.")
    return [(series[x], panel) for x, panel in panels_for(list(series), name, ax, height)]


def clock(fit: Fit, times: Array) -> Any:
    dates = dates_of(fit, times)
    return times if dates is None else dates


def _finish(fit: Fit, ax: Axes, label: str, entries: dict[str, Any]) -> None:
    dated = dates_of(fit, np.zeros(1)) is not None
    finish_panel(ax, label, entries, None if dated else time_label(fit.model.time_unit))


def finish_panel(ax: Axes, label: str, entries: dict[str, Any], across: str | None) -> None:
    """Without a label `across`, that axis holds dates. Panels that stand abreast share one legend."""
    grid, figure = ax.get_gridspec(), root_figure(ax)
    abreast = grid is not None and grid.ncols > 1 and len(figure.axes) > _IN_ONE_COLUMN
    if across is None:
        locator = AutoDateLocator(minticks=3, maxticks=6 if abreast else 8)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        ax.set_xlabel(across)
    ax.set_ylabel(literal(textwrap.fill(label, 20 if abreast else 30, max_lines=3)))
    readable_ticks(ax)
    if entries and not abreast:
        side_legend(ax, list(entries.values()), list(entries))
    elif entries and not figure.legends:
        figure.legend(entries.values(), entries, loc="outside upper right", ncols=len(entries), frameon=False)


def draw_fan(ax: Axes, times: Any, quantiles: Array, centre: Array, colour: str) -> list[Any]:
    outline = 12 if len(np.unique(times)) == 1 else 0  # at a single time, a band has only its outline
    wide = ax.fill_between(times, quantiles[0], quantiles[-1], color=colour, alpha=0.15, linewidth=outline)
    narrow = ax.fill_between(times, quantiles[1], quantiles[-2], color=colour, alpha=0.3, linewidth=outline)
    return [
        ax.plot(times, centre, color=colour, linewidth=1.7, marker="." if len(centre) == 1 else "")[0],
        narrow,
        wide,
    ]


def _data(fit: Fit, series: Series, ax: Axes) -> Any:
    return ax.plot(
        clock(fit, series.times),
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
        fan = draw_fan(
            panel,
            clock(fit, series.times),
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
                    ("data", "prior" if fit.method == "prior" else "fit", "50% of reports", "95% of reports"),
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
        panel.plot(clock(fit, series.times), residuals, "o", color=COLOURS[0], markersize=3.5)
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
            line, *fans = draw_fan(
                panel, clock(fit, result["time"].values), bands.values, bands.values[2], colour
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
        if len(panels) > _IN_ONE_COLUMN:
            text = literal(textwrap.fill(caution, 60, max_lines=3))
            root_figure(panels[0][1]).suptitle(text, x=0.01, ha="left", fontsize="small")
        else:
            panels[0][1].set_title(
                literal(textwrap.fill(caution, 100, max_lines=3)), loc="left", fontsize="small"
            )
    return root_figure(panels[0][1])
