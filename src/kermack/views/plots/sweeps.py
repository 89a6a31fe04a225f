"""Figures of sweeps and of global sensitivity."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from kermack.errors import KermackError, unknown
from kermack.experiments.execution.result_layout import mean_of_runs
from kermack.views.plots.style import (
    COLOURS,
    canvas,
    literal,
    new_figure,
    readable_ticks,
    root_figure,
    time_label,
)

if TYPE_CHECKING:
    import xarray as xr

_MOST_CURVES = 200


def plot_sweep(result: "xr.Dataset", name: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw one output of a sweep.

    An output over time gives curves, coloured by the first swept name. A number is drawn against the first
    swept name, or as a map over the first two. Random runs are averaged, and arrays are added up.

    Args:
        result: The result of `sweep`.
        name: The output. By default, the first that does not depend on time, if there is one.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> found = kermack.sweep(kermack.load("sir"), {"beta": [0.2, 0.3, 0.4]}, outputs=["R0"])
        >>> figure = kermack.plot_sweep(found, "R0")
    """
    swept = [str(x) for x in getattr(result, "dims", ()) if result[x].attrs.get("kind") == "swept"]
    if not swept:
        raise KermackError("plot_sweep takes the result of sweep")
    known = [str(x) for x, array in result.data_vars.items() if array.dtype.kind == "f"]
    name = name or next(
        (x for x in known if "time" not in result[x].dims), known[min(1, len(known) - 1)] if known else ""
    )
    if name not in known:
        raise unknown("number", name, known)
    values = mean_of_runs(result[name])
    if own := [x for x in values.dims if x not in (*swept, "time")]:
        values = values.sum(own, min_count=1)
    inputs = (
        swept
        if swept != ["set"]
        else [
            str(x)
            for x, column in result.coords.items()
            if column.dims == ("set",) and column.dtype.kind == "f"
        ]
    )
    figure, ax = canvas(ax)
    first, *others = (values[x].broadcast_like(values).transpose(*values.dims).values for x in inputs)
    if "time" in values.dims:
        rows = slice(None, None, 1 + values.size // values.sizes["time"] // _MOST_CURVES)
        times, curves = values["time"].values, values.values.reshape(-1, values.sizes["time"])[rows]
        shades = ScalarMappable(Normalize(first.min(), first.max()), "viridis")
        colours = shades.to_rgba(first.reshape(-1, len(times))[rows, 0])
        ax.add_collection(
            LineCollection([np.column_stack([times, x]) for x in curves], colors=colours, linewidths=1.0)
        )
        ax.margins(x=0)
        ax.autoscale_view()
        ax.set(xlabel=time_label(values["time"].attrs.get("time_unit", "")), ylabel=literal(name))
        figure.colorbar(shades, ax=ax, label=literal(inputs[0]))
    elif len(swept) == 2:
        ordered = values.sortby(swept)
        mesh = ax.pcolormesh(
            ordered[swept[0]], ordered[swept[1]], ordered.values.T, shading="nearest", rasterized=True
        )
        ax.set(xlabel=literal(swept[0]), ylabel=literal(swept[1]))
        ax.grid(visible=False)
        figure.colorbar(mesh, ax=ax, label=literal(name))
    else:
        if others:
            figure.colorbar(
                ax.scatter(first, values.values, 8, others[0], rasterized=True),
                ax=ax,
                label=literal(inputs[1]),
            )
        else:
            ax.plot(
                np.sort(first),
                values.values[first.argsort()],
                marker="." if len(first) < 60 else "",
                color=COLOURS[0],
            )
        ax.set(xlabel=literal(inputs[0]), ylabel=literal(name))
    readable_ticks(ax)
    return figure


def plot_sensitivity(result: "xr.Dataset", output: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw sensitivity indices, with their intervals.

    Args:
        result: The result of `sensitivity`.
        output: The one output to draw. By default, the first four, or the first alone into `ax`.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> ranges = {"beta": (0.2, 0.6), "gamma": (0.2, 0.25)}
        >>> found = kermack.sensitivity(kermack.load("sir"), ranges, "R0", measure="prcc", samples=64, seed=1)
        >>> figure = kermack.plot_sensitivity(found)
    """
    if "measure" not in getattr(result, "attrs", ()):
        raise KermackError("plot_sensitivity takes the result of sensitivity")
    known, names = result["output"].values.tolist(), result["parameter"].values.tolist()
    if output is not None and output not in known:
        raise unknown("output", output, known)
    shown = [output] if output else known[: 4 if ax is None else 1]
    kinds = {"prcc": ""} if "prcc" in result else {"first_order": "alone", "total_order": "with interactions"}
    panels = (
        [ax]
        if ax
        else new_figure(1.5 + 2.6 * len(shown), 1.5 + 0.3 * len(kinds) * len(names)).subplots(
            1, len(shown), sharey=True, squeeze=False
        )[0]
    )
    for name, panel in zip(shown, panels, strict=True):
        canvas(panel)
        for k, (kind, label) in enumerate(kinds.items()):
            middle, lower, upper = (
                result[kind + end].sel(output=name).values for end in ("", "_lower", "_upper")
            )
            places = np.arange(len(names)) + 0.38 * (k - (len(kinds) - 1) / 2)
            panel.barh(
                places, middle, 0.72 / len(kinds), color=COLOURS[k], label=label if panel is panels[0] else ""
            )
            panel.hlines(places, lower, upper, color="black", linewidth=1)
        panel.set_yticks(range(len(names)), [literal(x[:30]) for x in names])
        panel.set(
            ylim=(len(names) - 0.5, -0.5),
            xlim=(-1 if "prcc" in kinds else 0, 1.02),
            xlabel="Partial rank correlation" if "prcc" in kinds else "Share of the variance",
        )
        panel.set_title(literal(name), fontsize=11)
        panel.grid(visible=False, axis="y")
    figure = root_figure(panels[0])
    if "prcc" not in kinds and ax:
        ax.legend(frameon=False)
    elif "prcc" not in kinds:
        figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
