"""The curves of bifurcations in two parameters."""

import itertools
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from kermack.theory.codimension_two.curves import BifurcationCurve, BifurcationCurves
from kermack.views.plots.style import COLOURS, canvas, literal, side_legend

_LINES = {
    "transcritical": ("-", COLOURS[6]),
    "transcritical, forward": ("-", COLOURS[6]),
    "transcritical, backward": ("--", COLOURS[6]),
    "fold": ("-", COLOURS[0]),
    "Hopf": ("-.", COLOURS[4]),
    "Hopf, supercritical": ("-", COLOURS[3]),
    "Hopf, subcritical": ("--", COLOURS[2]),
}
_POINTS = {
    "turns-backward": ("turns backward", "s"),
    "cusp": ("cusp", "^"),
    "bogdanov-takens": ("Bogdanov-Takens", "D"),
    "bautin": ("Bautin", "o"),
    "zero-hopf": ("zero-Hopf", "v"),
    "double-hopf": ("double Hopf", "P"),
}
_FAINT = "faint: unstable on both sides"


def _segments(curve: BifurcationCurve) -> list[tuple[str, bool]]:
    """What each segment is, and whether an attractor changes on it. A special point takes neither side."""
    sides = [x if x != "degenerate" else "" for x in curve.criticality or [""] * len(curve.otherwise_stable)]
    kind = curve.kind.replace("hopf", "Hopf")
    labels = [f"{kind}, {one or other}" if one or other else kind for one, other in itertools.pairwise(sides)]
    stable = curve.otherwise_stable[:-1] & curve.otherwise_stable[1:]
    return list(zip(labels, stable.tolist(), strict=True))


def draw_curves(result: BifurcationCurves, ax: Axes | None) -> Figure:
    figure, ax = canvas(ax, width=7.5, height=4.5)
    entries: dict[str, Any] = {}
    for curve in result.curves:
        (x, y), first = curve.values.values(), 0
        for (label, stable), group in itertools.groupby(_segments(curve)):
            part = slice(first, (first := first + len(list(group))) + 1)
            style: dict[str, Any] = dict(zip(("linestyle", "color"), _LINES[label], strict=True))
            ax.plot(x[part], y[part], linewidth=1.6, alpha=1.0 if stable else 0.4, **style)
            entries[label] = Line2D([], [], linewidth=1.6, **style)
    if not all(stable for curve in result.curves for _, stable in _segments(curve)):
        entries[_FAINT] = Line2D([], [], linewidth=1.6, color="black", alpha=0.3)
    for point in result.points:
        label, marker = _POINTS[point.kind]
        entries[label] = ax.plot(
            *point.values.values(),
            marker,
            color="black",
            markerfacecolor="white",
            markersize=6,
            clip_on=False,
        )[0]
    for axis, (name, (low, high)) in zip("xy", result.between.items(), strict=True):
        scale = "log" if low > 0 and high > 100 * low else "linear"
        ax.set(**{f"{axis}scale": scale, f"{axis}label": literal(name)})
        ax.set(**{f"{axis}lim": (low, high)})
    if entries:
        side_legend(ax, list(entries.values()), list(entries))
    else:
        ax.text(0.5, 0.5, "No bifurcation was found", ha="center", transform=ax.transAxes)
    return figure
