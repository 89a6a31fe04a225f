"""The flow diagram of a model."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from kermack.errors import KermackError
from kermack.model.model import Model, require_model
from kermack.theory.analysis import Analysis
from kermack.views.plots.flow_layout import MOST_BOXES, Sketch, layout, shortened
from kermack.views.plots.style import COLOURS, literal, new_figure, root_figure

#: Lengths are in points. A line of boxes that would be wider than this runs down the page instead.
_WIDEST = 690.0
_SMALL, _LARGE = 9.0, 13.0
_GREY = "#47525b"


def _extent(text: str, size: float) -> tuple[float, float]:
    font, lines = FontProperties(size=size), text.split("\n")
    return max(
        text_to_path.get_text_width_height_descent(x, font, ismath=False)[0] for x in lines
    ), 1.25 * size * len(lines)


def plot_flows(model: Model | Analysis, *, ax: Axes | None = None) -> Figure:
    """Draw the compartments and the flows between them.

    Infected compartments and new infections are coloured. A diagram holds up to 30 boxes.

    Args:
        model: A model, or its analysis.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> kermack.save(kermack.plot_flows(kermack.load("sir")), "flows.svg")
    """
    analysis = model if isinstance(model, Analysis) else Analysis(model)
    require_model(analysis.model)
    names, arrows = layout(analysis.model)
    if not 0 < len(names) <= MOST_BOXES:
        raise KermackError(f"a flow diagram has 1 to {MOST_BOXES} compartments or arrays, not {len(names)}")
    sizes = [_extent(shortened(name), _LARGE) for name in names]
    sketch = Sketch(sizes, arrows, lambda x: _extent(x.label, _SMALL), upright=False)
    if sketch.width > _WIDEST:
        sketch = Sketch(sizes, arrows, lambda x: _extent(x.label, _SMALL), upright=True)
    width, height = sketch.width, sketch.height
    if ax is None:
        figure = new_figure(width / 72, height / 72, arranged=False)
        ax = figure.add_axes((0, 0, 1, 1))
    room = np.array(ax.get_window_extent().size) * 72 / ax.figure.dpi
    scale = min(room[0] / width, room[1] / height)
    ax.set(xlim=sketch.limits[0], ylim=sketch.limits[1], aspect="equal")
    ax.set_axis_off()
    infected = {x for name in analysis.infected or () for x in (name, name.partition("[")[0])}
    for name, (first, last) in zip(names, sketch.boxes, strict=True):
        (x0, x1), (y0, y1) = map(
            sorted, zip(sketch.place((first, -sketch.half)), sketch.place((last, sketch.half)), strict=True)
        )
        fill, line = ("#fbe3d0", COLOURS[2]) if name in infected else ("#e1eef7", COLOURS[0])
        ax.add_patch(
            FancyBboxPatch(
                (x0, y0),
                x1 - x0,
                y1 - y0,
                boxstyle="round,pad=0,rounding_size=5",
                facecolor=fill,
                edgecolor=line,
            )
        )
        ax.text(
            (x0 + x1) / 2,
            (y0 + y1) / 2,
            literal(shortened(name)),
            ha="center",
            va="center_baseline",
            fontsize=_LARGE * scale,
        )
    new = set(analysis.new_infections or ())
    colours = {id(x): COLOURS[2] if any(flow.name in new for flow in x.flows) else _GREY for x in arrows}
    for arrow, points in sketch.lines:
        path = Path([sketch.place(point) for point in points])
        ax.add_patch(
            FancyArrowPatch(
                path=path,
                arrowstyle="-|>",
                mutation_scale=11 * scale,
                color=colours[id(arrow)],
                linewidth=1.1,
                shrinkA=0,
                shrinkB=0,
            )
        )
    for arrow, u, v, direction in sketch.texts:
        anchor: dict[str, Any] = (
            {"ha": "left" if direction > 0 else "right", "va": "center"}
            if sketch.upright
            else {"ha": "center", "va": "bottom" if direction > 0 else "top"}
        )
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.3}
        ax.text(
            *sketch.place((u, v)),
            literal(arrow.label),
            fontsize=_SMALL * scale,
            color=colours[id(arrow)],
            bbox=backing,
            **anchor,
        )
    return root_figure(ax)
