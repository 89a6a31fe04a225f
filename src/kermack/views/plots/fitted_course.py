"""Figures of a fitted model's course: trajectories, and targets against the fit."""

import itertools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kermack.errors import KermackError
from kermack.inference.forecast import QUANTILES
from kermack.inference.result import Fit
from kermack.inference.uses.alternatives import require_deterministic
from kermack.inference.uses.quantities import EFFECTIVE
from kermack.inference.uses.targets import Matched, matched_targets
from kermack.model.structure import element_name
from kermack.views.plots.fit import finish_panel, panels_for, require_fit
from kermack.views.plots.style import COLOURS, root_figure, time_label

if TYPE_CHECKING:
    import xarray as xr


def _elements(result: "xr.Dataset") -> dict[str, "xr.DataArray"]:
    """Each element of each variable, over (quantile or draw, time)."""
    if (
        not hasattr(result, "data_vars")
        or "time" not in result.dims
        or not {"draw", "quantile"} & set(result.dims)
    ):
        raise KermackError("plot_trajectories takes the result of fit.trajectories")
    found = {}
    for name, values in result.data_vars.items():
        indices = [x for x in values.dims if x not in ("draw", "quantile", "time")]
        for key in itertools.product(*(values[x].values.tolist() for x in indices)):
            label = f"{name}, {', '.join(map(str, key))}" if key and not str(name).isidentifier() else ""
            found[label or element_name(str(name), key)] = values.sel(dict(zip(indices, key, strict=True)))
    return found


def draw_bands(values: "xr.DataArray", ax: Axes, colour: str, label: str) -> dict[str, Any]:
    """A line for the median, and a band for each pair of quantiles from the outside in."""
    if "draw" in values.dims:
        values = values.quantile(list(QUANTILES), "draw", skipna=False)
    values = values.sortby("quantile").transpose("quantile", "time")
    times, shares, rows = (
        values["date" if "date" in values.coords else "time"].values,
        values["quantile"].values,
        values.values,
    )
    entries: dict[str, Any] = {}
    if len(shares) % 2:
        middle = len(shares) // 2
        line = ax.plot(
            times, rows[middle], color=colour, linewidth=1.7, marker="." if len(times) == 1 else ""
        )
        entries[label or ("median" if shares[middle] == 0.5 else f"quantile {shares[middle]:g}")] = line[0]
    for k in reversed(range(len(shares) // 2)):
        band = ax.fill_between(
            times, rows[k], rows[-1 - k], color=colour, alpha=0.22 if k else 0.16, linewidth=0
        )
        entries |= (
            {label: entries.get(label, band)}
            if label
            else {f"{shares[-1 - k] - shares[k]:.0%} of draws": band}
        )
    return entries


def plot_trajectories(
    result: "xr.Dataset",
    name: str | None = None,
    *,
    scenario: "xr.Dataset | None" = None,
    data_end: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw quantities of a fitted model over time, each with its bands.

    Args:
        result: The result of `fit.trajectories`.
        name: The one variable or element to draw. By default, each has a panel.
        scenario: A second result, to draw beside the first.
        data_end: A time to mark as the end of the data.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> fit = kermack.fit(kermack.load("boarding-school"), starts=1)
        >>> figure = kermack.plot_trajectories(fit.trajectories("R_effective", draws=50, seed=1))
    """
    if name in getattr(result, "data_vars", ()):
        result, name = result[[name]], None
    curves, others = _elements(result), {} if scenario is None else _elements(scenario)
    panels, times, dated = (
        panels_for(list(curves), name, ax, 2.6),
        result["time"].values,
        "date" in result.coords,
    )
    for label, panel in panels:
        entries = draw_bands(curves[label], panel, COLOURS[0], "")
        if label in others:
            entries |= draw_bands(others[label], panel, COLOURS[1], "scenario")
        if label in (EFFECTIVE, "Rt"):
            panel.axhline(1, color="black", linewidth=0.8, linestyle="--")
            panel.set_ylim(0, max(1.15, panel.get_ylim()[1]))
        if data_end is not None and times[0] < data_end < times[-1]:
            at = result["date"].values[abs(times - data_end).argmin()] if dated else data_end
            entries["end of the data"] = panel.axvline(at, color="black", linewidth=0.8, linestyle=":")
        panel.margins(x=0)
        finish_panel(
            panel, label, entries, None if dated else time_label(result["time"].attrs.get("time_unit", ""))
        )
    if result.attrs.get("warnings"):
        panels[0][1].set_title("There are warnings: see the report.", loc="left", fontsize="small")
    return root_figure(panels[0][1])


def draw_targets(
    fit: Fit, matched: Sequence[Matched], name: str | None = None, ax: Axes | None = None
) -> Figure:
    groups: dict[str, list[Matched]] = {}
    for x in matched:
        # Targets of one formula at several times share a panel.
        groups.setdefault(x.name if x.time is None else re.split(r" at (?!.* at )", x.name)[0], []).append(x)
    panels, share = panels_for(list(groups), name, ax, 2.2), f"{100 * fit.level:g}%"
    for label, panel in panels:
        own, entries = groups[label], {}
        timed = len({x.time for x in own}) == len(own) > 1
        places = np.array([x.time for x in own] if timed else range(len(own)), dtype=float)
        for shift, colour, kind, rows in (
            (-1, "black", "target", [x.stated for x in own]),
            (1, COLOURS[0], "prior" if fit.method == "prior" else "fit", [x.fitted for x in own]),
        ):
            low, middle, high = np.transpose(rows)
            beside = places + shift * (0.008 * np.ptp(places) if timed else 0.1)
            entries[f"{kind}, {share}"] = panel.errorbar(
                beside, middle, [middle - low, high - middle], fmt="o", color=colour, markersize=4
            )
        if not timed:
            ticks = ["" if x.time is None else x.name[len(label) :].strip()[:24] for x in own]
            panel.set_xticks(places, ticks, rotation=30 if len(own) > 4 else 0)
            panel.set_xlim(-0.6, len(own) - 0.4)
        finish_panel(panel, label, entries, time_label(fit.model.time_unit) if timed else "")
    return root_figure(panels[0][1])


def plot_targets(fit: Fit, name: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw each target with its interval, beside what the fitted model gives for it.

    Args:
        fit: The result of `fit`, for a model with `target` statements.
        name: The one formula to draw, as it is written in its targets. By default, each has a panel.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> text = "compartments I = 100\\nparameters g = 1\\nI -> @ g * I\\nestimate g"
        >>> fit = kermack.fit(kermack.parse(text + "\\ntarget I at 2 ~ normal(30, 3)"), starts=1)
        >>> figure = kermack.plot_targets(fit)
    """
    require_fit(fit)
    if not fit.observed.targets:
        raise KermackError("this fit has no targets. For its data, use plot_fit.")
    require_deterministic(fit, "figure of its targets")
    return draw_targets(fit, matched_targets(fit, fit.level), name, ax)
