"""The figures of the gallery, held as data so that checking never waits for drawing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH, _ROW, _LEGEND_LINE = 8.2, 2.55, 0.24


@dataclass(frozen=True)
class Curve:
    """One line, or a thin line for each row of `y`. `colour` numbers the shared palette."""

    label: str
    x: Any
    y: Any
    colour: int = 0
    #: "line", "random", "dashed" or "points".
    kind: str = "line"


@dataclass(frozen=True)
class Panel:
    title: str
    curves: Sequence[Curve] = ()
    xlabel: str = "Time"
    log: bool = False
    #: Draws in place of curves, with one of the public plotting functions.
    draw: Callable[["Axes"], object] | None = None


def _tick(value: float, _: object) -> str:
    for size, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1000 * size:
            return f"{value / size:.6g}{letter}"
    return f"{value:.6g}".replace("-", "−")


def _draw(panel: Panel, ax: "Axes") -> dict[str, Any]:
    """Returns the entries of the legend."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

    from kermack.views.plots.style import canvas, line_style

    canvas(ax)
    entries: dict[str, Any] = {}
    for curve in panel.curves:
        style: dict[str, Any] = line_style(curve.colour) | {
            "linewidth": 1.5 if np.ndim(curve.y) == 1 else 0.8
        }
        if curve.kind == "random":
            style |= {"linewidth": 0.7, "alpha": 0.7}
        elif curve.kind == "dashed":
            style |= {"linestyle": "--", "linewidth": 1.2}
        elif curve.kind == "points":
            style |= {"linestyle": "", "marker": "o", "markersize": 5, "markerfacecolor": "none"}
        entries.setdefault(curve.label, ax.plot(curve.x, np.transpose(curve.y), **style)[0])
    if panel.draw:
        panel.draw(ax)
        if legend := ax.get_legend():
            labels = (text.get_text() for text in legend.get_texts())
            entries |= dict(zip(labels, legend.legend_handles, strict=True))
            legend.remove()
        ax.set_ylabel("")
    else:
        ax.set_xlabel(panel.xlabel)
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        ax.margins(x=0.03 if any(curve.kind == "points" for curve in panel.curves) else 0)
    if panel.log:
        ax.set_yscale("log", nonpositive="mask")
        ax.yaxis.set_minor_locator(NullLocator())
    else:
        ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        if ax.dataLim.y0 >= 0:
            ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(FuncFormatter(_tick))
    ax.tick_params(labelsize=8.5)
    ax.xaxis.label.set_fontsize(9)
    # Given positions spare Matplotlib from measuring every tick.
    ax.xaxis.set_label_coords(0.5, -0.16)
    ax.yaxis.set_label_coords(-0.15, 0.5)
    ax.set_title(panel.title, fontsize=9.5, y=1)
    entries.pop("", None)
    return entries


def figure_of(panels: Sequence[Panel]) -> "Figure":
    """Two panels a row, over one legend. They are placed by hand, as automatic layout is slow."""
    from kermack.views.plots.style import new_figure

    rows = (len(panels) + 1) // 2
    height = rows * _ROW + _LEGEND_LINE + 0.1
    figure = new_figure(_WIDTH, height, arranged=False)
    entries: dict[str, Any] = {}
    for number, panel in enumerate(panels):
        row, column = divmod(number, 2)
        alone = number == len(panels) - 1 and not column
        bottom = height - (row + 1) * _ROW + 0.5
        box = (0.07 + column / 2, bottom / height, 0.91 if alone else 0.41, (_ROW - 0.8) / height)
        entries |= _draw(panel, figure.add_axes(box))
    if entries:
        figure.legend(
            entries.values(), entries, loc="lower center", ncols=len(entries), frameon=False, fontsize=9
        )
    return figure
