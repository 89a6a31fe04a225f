"""The bifurcation diagram and the map of regimes."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from kermack.errors import KermackError, listing, unknown
from kermack.theory.codimension_two.curves import BifurcationCurves
from kermack.theory.continuation.bifurcation import Bifurcation
from kermack.theory.regimes import REGIMES
from kermack.views.plots.bifurcation_curves import draw_curves
from kermack.views.plots.style import COLOURS, canvas, literal, readable_ticks, side_legend

if TYPE_CHECKING:
    import xarray as xr

_MARKERS = {
    "transcritical": "s",
    "fold": "D",
    "hopf": "o",
    "host-extinction": "X",
    "period-doubling": "^",
    "torus": "*",
}
_REGIME_COLOURS = (
    "#56B4E9",
    "#000000",
    "#F0E442",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#0072B2",
    "#D55E00",
    "#882255",
    "#DDDDDD",
)


def plot_bifurcation(
    result: Bifurcation | BifurcationCurves, name: str | None = None, *, ax: Axes | None = None
) -> Figure:
    """Draw a bifurcation diagram: the size of a compartment at equilibrium, against a parameter.

    Under seasons or pulses it is the size once a period, and dots show what runs settle on.

    Args:
        result: The result of `bifurcate`; or of `bifurcation_curves`, for the curves in its two parameters.
        name: The compartment. By default, the sum of the infected.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> sis = kermack.parse("compartments S = 99, I = 1\\nparameters b = 2\\n"
        ...                     "S -> I @ b * S * I / 100\\nI -> S @ I")
        >>> figure = kermack.plot_bifurcation(kermack.bifurcate(sis, "b", (0.1, 3)))
    """
    if isinstance(result, BifurcationCurves):
        if name is not None:
            raise KermackError("a diagram in two parameters shows no compartment, so leave out the name")
        return draw_curves(result, ax)
    known = list(result.branches[0].states)
    chosen = result.infected if name is None else [x for x in known if name in (x, x.partition("[")[0])]
    if not chosen:
        raise unknown("compartment", name, known)
    figure, ax = canvas(ax)
    entries: dict[str, Any] = {}
    for branch in result.branches:
        heights = sum((branch.phases or branch.states)[x] for x in chosen)
        # A bifurcation point counts as stable, so a segment is stable only if both its ends are.
        first = 0
        for stable, group in itertools.groupby(branch.stable[:-1] & branch.stable[1:]):
            part = slice(first, (first := first + len(list(group))) + 1)
            style: dict[str, Any] = (
                {"linestyle": "-", "color": COLOURS[0]}
                if stable
                else {"linestyle": "--", "color": COLOURS[2]}
            )
            entries["stable" if stable else "unstable"] = ax.plot(
                branch.values[part],
                np.asarray(heights)[part],
                linewidth=1.0 if result.periodic else 1.8,
                **style,
            )[0]
    if result.cycles:
        # Each compartment has its extremes at its own time, so those of a sum are recorded separately.
        ranges = [
            x.infected
            if name is None
            else (sum(x.minimum[y] for y in chosen), sum(x.maximum[y] for y in chosen))
            for x in result.cycles
        ]
        entries["range of the cycle"] = ax.vlines(
            [x.value for x in result.cycles],
            *np.transpose(ranges),
            color=COLOURS[3],
            alpha=0.6,
            linewidth=1.5,
            zorder=1,
        )
    if result.periodic:
        entries["runs, once a period"] = _draw_runs(ax, result, chosen)
    for point in result.points:
        marker: dict[str, Any] = {
            "marker": _MARKERS[point.kind],
            "color": "black",
            "markerfacecolor": "white",
            "linestyle": "",
        }
        entries[point.kind.replace("hopf", "Hopf")] = ax.plot(
            point.value, sum(point.state[x] for x in chosen), **marker
        )[0]
    families = (
        listing(list(dict.fromkeys(x.partition("[")[0] for x in chosen)), 4)
        .replace(" and", ",")
        .replace(", ", " + ")
    )
    ax.set_xscale("log" if result.logarithmic else "linear")
    ax.set(xlim=result.between, xlabel=literal(result.parameter))
    when = "once a period" if result.periodic else "at equilibrium"
    ax.set_ylabel(literal(f"{name or families} {when}{' (fraction)' if result.scale == 'fractions' else ''}"))
    readable_ticks(ax)
    side_legend(ax, list(entries.values()), list(entries))
    return figure


def _draw_runs(ax: Axes, result: Bifurcation, chosen: list[str]) -> Any:
    """The stroboscopic diagram. Troughs between outbreaks are deep, so the axis is often logarithmic."""
    runs = [np.asarray(sum(x.states[name] for name in chosen)) for x in result.stroboscopic]
    values = np.repeat([x.value for x in result.stroboscopic], [len(x) for x in runs])
    heights = np.concatenate(runs)
    dots = ax.plot(values, heights, ".", markersize=2, color="0.25", alpha=0.6, zorder=1, rasterized=True)
    top = heights.max(initial=0.0)
    lasting = np.concatenate([np.zeros(0), *(x for x in runs if x.max(initial=0.0) > 1e-9 * top)])
    if lasting.size and lasting.min() >= 0 and np.quantile(lasting, 0.1) < 0.02 * top:
        # The axis is even near 0, where the disease-free orbit lies.
        floor = 10 ** np.floor(np.log10(max(lasting.min(), 1e-6 * top)))
        highest = max(top, ax.get_ylim()[1])
        ax.set_yscale("symlog", linthresh=floor, linscale=0.5)
        ax.set_ylim(-0.3 * floor, 2 * highest)
    return dots[0]


def plot_regimes(result: "xr.Dataset", *, ax: Axes | None = None) -> Figure:
    """Draw a map of the regimes, with the lines on which each threshold is 1.

    Args:
        result: The result of `regime_map`.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> found = kermack.regime_map(kermack.load("sir"), {"beta": [0.1, 0.5], "gamma": [0.2, 0.3]})
        >>> figure = kermack.plot_regimes(found)
    """
    if "regime" not in getattr(result, "data_vars", ()):
        raise KermackError("plot_regimes takes the result of regime_map")
    figure, ax = canvas(ax, height=4.5)
    across, up = result["regime"].dims
    result = result.sortby([across, up])
    x, y, names = result[across].values, result[up].values, [*REGIMES, ""]
    codes = np.vectorize(names.index)(result["regime"].values.T)
    ax.pcolormesh(
        x,
        y,
        codes,
        cmap=ListedColormap(_REGIME_COLOURS),
        vmin=-0.5,
        vmax=len(names) - 0.5,
        shading="nearest",
        rasterized=True,
    )
    entries: dict[str, Any] = {
        names[i] or "unknown": Patch(color=_REGIME_COLOURS[i]) for i in np.unique(codes)
    }
    for threshold, dashes in (("R0", "-"), ("R1", "--"), ("R2", ":")):
        values = result[threshold].values.T
        if min(values.shape) > 1 and (values < 1).any() and (values > 1).any():
            lines = ax.contour(x, y, values, [1.0], colors="black", linestyles=dashes, linewidths=1.2)
            entries[f"{threshold} = 1"] = lines.legend_elements()[0][0]
    ax.grid(visible=False)
    ax.set(xlabel=literal(across), ylabel=literal(up))
    side_legend(ax, list(entries.values()), list(entries))
    return figure
