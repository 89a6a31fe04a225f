"""Figures of runs: counts or fractions over time, with median and bands for an ensemble."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kermack.arrays import Array
from kermack.errors import KermackError, listing, unknown
from kermack.formats.data.words import counted
from kermack.views.plots.style import (
    COLOURS,
    canvas,
    line_style,
    literal,
    new_figure,
    readable_ticks,
    side_legend,
    time_label,
)

if TYPE_CHECKING:
    import xarray as xr

#: Up to this many runs are drawn one by one.
MOST_PATHS = 10
_FRACTION = "Fraction of the population"


def totals(run: "xr.Dataset", name: str) -> Array:
    """Over (run, time), added up over the model's own indices."""
    array = run[name]
    own = [x for x in array.dims if x not in ("run", "statistic", "time")]
    return np.atleast_2d((array.sum(own) if own else array).transpose(..., "time").values)


def compartments_of(run: "xr.Dataset") -> list[str]:
    return [str(name) for name, array in run.data_vars.items() if array.attrs.get("kind") == "compartment"]


def _amount(run: "xr.Dataset") -> str:
    """Compartments that start as parts of 1 hold fractions, not individuals."""
    starts = [totals(run, name)[0, 0] for name in compartments_of(run)]
    return _FRACTION if abs(sum(starts) - 1) < 1e-3 and max(starts) < 1 else "Number"


def plot(
    run: "xr.Dataset",
    names: Sequence[str] | str | None = None,
    *,
    fractions: bool = False,
    log: bool = False,
    legend: bool = True,
    ax: Axes | None = None,
) -> Figure:
    """Draw a run over time.

    More than ten runs are drawn as their median, with bands that hold 50% and 95% of them.

    Args:
        run: The result of `simulate`.
        names: What to draw. By default, every compartment, summed over its indices.
        fractions: Divide by the total of the compartments in the result.
        log: Use a logarithmic scale.
        legend: Whether to name the curves.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> run = kermack.simulate(kermack.load("sir"))
        >>> figure = kermack.plot(run, ["I", "R"], fractions=True)
    """
    if "time" not in getattr(run, "dims", ()) or not hasattr(run, "data_vars"):
        raise KermackError("plot takes the result of simulate")
    everyone, known = compartments_of(run), list(map(str, run.data_vars))
    shown = [names] if isinstance(names, str) else list(names or everyone or known)
    for name in shown:
        if name not in known:
            raise unknown("variable", name, known)
    if fractions and not everyone:
        raise KermackError("fractions need the compartments among the outputs")
    if "statistic" in run.dims:
        if fractions:
            raise KermackError("a summary holds no fractions. Define one with let, and summarise that.")
        return _plot_summary(run, [x for x in shown if "time" in run[x].dims], log, ax)
    figure, ax = canvas(ax)
    whole = sum(totals(run, name) for name in everyone) if fractions else 1.0
    times, runs, handles, labels = run["time"].values, run.sizes.get("run", 1), [], []
    for name in shown:
        with np.errstate(all="ignore"):
            values = np.nan_to_num(totals(run, name) / whole)
        style = line_style(known.index(name))
        if runs > MOST_PATHS:
            low, lower, median, upper, high = np.quantile(values, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
            ax.fill_between(times, low, high, color=style["color"], alpha=0.13, linewidth=0)
            ax.fill_between(times, lower, upper, color=style["color"], alpha=0.25, linewidth=0)
            values = median[None]
        handles.append(ax.plot(times, values.T, linewidth=1.8 if len(values) == 1 else 0.8, **style)[0])
        description = run[name].attrs.get("long_name", "")
        labels.append(literal(f"{name}: {description}" if 0 < len(description) <= 22 else name))
    counted = set(shown) <= set(everyone)
    ax.set_xlabel(time_label(run["time"].attrs.get("time_unit", "")))
    ax.set_ylabel(_FRACTION if fractions else _amount(run) if counted else "Value")
    ax.margins(x=0)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    elif ax.dataLim.y0 >= 0:
        ax.set_ylim(bottom=0)
    readable_ticks(ax)
    if legend:
        title = f"Median of {runs:,} runs;\nbands hold 50% and 95%" if runs > MOST_PATHS else None
        side_legend(ax, handles, labels, title)
    return figure


def _plot_summary(run: "xr.Dataset", names: Sequence[str], log: bool, ax: Axes | None) -> Figure:
    """Quantiles do not add up, so an array is drawn by its mean alone."""
    figure, ax = canvas(ax)
    ends, handles = [x for x in run["statistic"].values.tolist() if x.endswith("%")], []
    for k, name in enumerate(names):
        values = dict(zip(run["statistic"].values.tolist(), totals(run, name), strict=True))
        if len(ends) > 1 and run[name].ndim == 2:
            ax.fill_between(
                run["time"],
                values[ends[0]],
                values[ends[-1]],
                color=line_style(k)["color"],
                alpha=0.18,
                linewidth=0,
            )
        handles += ax.plot(run["time"], values["mean"], linewidth=1.8, **line_style(k))
    ax.set(
        xlabel=time_label(run["time"].attrs.get("time_unit", "")),
        ylabel=_amount(run.sel(statistic="max")),
        yscale="log" if log else "linear",
    )
    ax.margins(x=0)
    readable_ticks(ax)
    band = f";\nbands from {ends[0]} to {ends[-1]}" if len(ends) > 1 else ""
    side_legend(ax, handles, list(map(literal, names)), f"Mean of {run.attrs['runs']:,} runs{band}")
    return figure


def plot_paths(
    deterministic: "xr.Dataset | None",
    stochastic: "xr.Dataset",
    names: Sequence[str] | str,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Draw a deterministic run over random ones.

    Args:
        deterministic: A result of `simulate`, or None for the random runs alone.
        stochastic: A result of `simulate` with a random method.
        names: The compartments whose total is drawn.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> model = kermack.load("sir")
        >>> random = kermack.simulate(model, method="ssa", runs=5, seed=1)
        >>> figure = kermack.plot_paths(kermack.simulate(model), random, "I")
    """
    shown = [names] if isinstance(names, str) else list(names)
    for run in (stochastic, *([] if deterministic is None else [deterministic])):
        for name in (name for name in shown if name not in run.data_vars):
            raise unknown("variable", name, map(str, run.data_vars))
    figure, ax = canvas(ax, 8.0, 3.4)
    times, values = stochastic["time"].values, np.sum([totals(stochastic, name) for name in shown], axis=0)
    entries: dict[str, Any] = {}
    if len(values) >= 2 * MOST_PATHS:
        band = ax.fill_between(
            times, *np.quantile(values, [0.025, 0.975], axis=0), color=COLOURS[5], alpha=0.25, linewidth=0
        )
        entries[f"95% of {len(values):,} runs"] = band
    lines = ax.plot(times, values[:MOST_PATHS].T, color=COLOURS[0], linewidth=0.7, alpha=0.6)
    entries[counted(len(lines), "random run")] = lines[0]
    if deterministic is not None:
        total = np.sum([totals(deterministic, name)[0] for name in shown], axis=0)
        entries["deterministic"] = ax.plot(
            deterministic["time"].values, total, color="black", linewidth=1.4, linestyle="--"
        )[0]
    ax.set(
        xlabel=time_label(stochastic["time"].attrs.get("time_unit", "")),
        ylabel=literal(f"Total of {listing(shown)[:32]}"),
    )
    ax.margins(x=0)
    if ax.dataLim.y0 >= 0:
        ax.set_ylim(bottom=0)
    readable_ticks(ax)
    side_legend(ax, list(entries.values()), list(entries))
    return figure


def plot_effective(values: "xr.DataArray", *, ax: Axes | None = None) -> Figure:
    """Draw the effective reproduction number over time, against a line at 1.

    Args:
        values: The result of `effective_reproduction`. Of many runs, the median and the 95% band are drawn.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> model = kermack.load("sir")
        >>> figure = kermack.plot_effective(kermack.effective_reproduction(model, kermack.simulate(model)))
    """
    figure, ax = canvas(ax, 8.0, 2.6)
    times = values["time"]
    low, median, high = np.quantile(np.atleast_2d(values.values), [0.025, 0.5, 0.975], axis=0)
    ax.fill_between(times, low, high, color=COLOURS[0], alpha=0.2, linewidth=0)
    ax.plot(times, median, color=COLOURS[0], linewidth=1.6)
    ax.axhline(1, color="black", linewidth=0.8, linestyle="--")
    ax.set(xlabel=time_label(times.attrs.get("time_unit", "")), ylabel="Effective R", ylim=(0, None))
    ax.margins(x=0)
    return figure


def overview(run: "xr.Dataset", infected: Sequence[str] = ()) -> Figure:
    """Counts above fractions; and the infected alone, if they would be too few to see."""
    if "statistic" in run.dims:
        return plot(run)
    everyone = compartments_of(run)
    families = [name for name in everyone if name in {element.partition("[")[0] for element in infected}]
    zoom = families and max(totals(run, x).max() for x in families) < 0.2 * max(
        totals(run, x).max() for x in everyone
    )
    panels = 3 if zoom else 2 if everyone else 1
    figure = new_figure(8.5, 2.5 * panels)
    axes = iter(figure.subplots(panels, squeeze=False)[:, 0])
    plot(run, ax=next(axes))
    if zoom:
        plot(run, families, ax=next(axes))
    if everyone:
        plot(run, fractions=True, ax=next(axes))
    figure.suptitle(literal(run.attrs.get("title", "")), wrap=True)
    return figure
