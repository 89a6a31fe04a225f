"""Scenarios as a table and a figure."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from kermack.errors import KermackError, time_text, unknown
from kermack.experiments.scenarios.run import LEVEL, OUTCOMES, Outcome, Scenarios
from kermack.views.plots.style import (
    canvas,
    line_style,
    literal,
    new_figure,
    readable_ticks,
    side_legend,
    time_label,
)
from kermack.views.text.numbers import quantity

LABELS = dict(
    zip(
        OUTCOMES,
        ("Peak infectious", "Time of the peak", "Infections", "Deaths", "Cases averted", "Deaths averted"),
        strict=True,
    )
)


def _cell(outcome: Outcome | None) -> str:
    if outcome is None:
        return "-"
    spread = f" ({quantity(outcome.lower)} to {quantity(outcome.upper)})"
    return quantity(outcome.mean) + (spread if outcome.lower != outcome.upper else "")


def outcome_rows(result: Scenarios) -> Iterator[list[str]]:
    for name, label in LABELS.items():
        cells = [
            "" if name.endswith("averted") and not i else _cell(result.outcome(x, name))
            for i, x in enumerate(result.analyses)
        ]
        if set(cells) - {"", "-"}:
            yield [label, *cells]


def basis(result: Scenarios) -> str:
    attributes, runs = result.runs.attrs, result.runs.sizes["run"]
    until = f"Outcomes to t = {time_text(result.runs['time'].values[-1])}"
    if "seed" not in attributes:
        return f"{until}, by method {attributes['method']}"
    how = f"method {attributes['method']}, seed {attributes['seed']}"
    what = "draws from the fit" if "fit" in attributes else "runs"
    return f"{until}: mean, and the range of {LEVEL:.0%} of {runs:,} paired {what} ({how})"


def plot_scenarios(result: Scenarios, outcome: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw the number of infectious people over time in each scenario, beside the outcomes.

    Args:
        result: The result of `scenarios`.
        outcome: The one panel to draw: "infectious", or an outcome such as "peak", "infections", "deaths"
            or "cases_averted".
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> found = kermack.scenarios(kermack.load("sir"), {"masks": {"beta": 0.2}}, method="ode")
        >>> figure = kermack.plot_scenarios(found, "infectious")
    """
    if not isinstance(result, Scenarios):
        raise KermackError("plot_scenarios takes the result of scenarios")
    if outcome not in (None, "infectious", *OUTCOMES):
        raise unknown("outcome", outcome, ["infectious", *OUTCOMES])
    if outcome is None and ax is None:
        shown = [
            x
            for x in ("peak", "infections", "deaths", "cases_averted", "deaths_averted")
            if result.outcome("baseline", x)
        ]
        height = 0.9 + 0.35 * len(result.analyses)
        figure = new_figure(9.0, 3.2 + height)
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[3.2, height])[:, 0]
        plot_scenarios(result, ax=top.subplots())
        for name, panel in zip(
            shown, bottom.subplots(1, len(shown), sharey=True, squeeze=False)[0], strict=True
        ):
            plot_scenarios(result, name, ax=panel)
        return figure
    figure, ax = canvas(ax)
    (_curves if outcome in (None, "infectious") else _bars)(result, outcome or "infectious", ax)
    return figure


def _curves(result: Scenarios, name: str, ax: Axes) -> None:
    times, handles, many = result.runs["time"], [], result.runs.sizes["run"] > 1
    for k, values in enumerate(result.runs[name].values):
        low, median, high = np.quantile(values, [(1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2], axis=0)
        ax.fill_between(times, low, high, color=line_style(k)["color"], alpha=0.18, linewidth=0)
        handles += ax.plot(times, median, linewidth=1.8, **line_style(k))
    ax.set(xlabel=time_label(times.attrs["time_unit"]), ylabel="Infectious", ylim=(0, None))
    if result.warnings:
        ax.set_title("There are warnings: see the report.", loc="left", fontsize="small")
    ax.margins(x=0)
    readable_ticks(ax)
    side_legend(
        ax,
        handles,
        [literal(x[:30]) for x in result.analyses],
        f"Median; bands hold\n{LEVEL:.0%} of runs" if many else None,
    )


def _bars(result: Scenarios, name: str, ax: Axes) -> None:
    for k, scenario in enumerate(result.analyses):
        if found := result.outcome(scenario, name):
            ax.barh(k, found.mean, 0.6, color=line_style(k)["color"])
            ax.plot(
                [found.lower, found.upper],
                [k, k],
                color="black",
                linewidth=1,
                marker="|" if found.error else "",
            )
    ax.set_yticks(range(len(result.analyses)), [literal(x[:22]) for x in result.analyses])
    ax.set(xlabel=LABELS[name], ylim=(len(result.analyses) - 0.5, -0.5))
    ax.locator_params(axis="x", nbins=3)
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.grid(visible=False, axis="y")
