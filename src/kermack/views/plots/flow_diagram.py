"""The flow diagram of a model."""

import itertools
from collections.abc import Sequence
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
from kermack.views.plots.flow_layout import Arrow, layout, shortened
from kermack.views.plots.style import COLOURS, literal, new_figure, root_figure

MOST_BOXES = 30
#: Lengths are in points. A line of boxes that would be wider than this runs down the page instead.
_WIDEST = 690.0
_SMALL, _LARGE = 9.0, 13.0
_GREY = "#47525b"


def _extent(text: str, size: float) -> tuple[float, float]:
    font, lines = FontProperties(size=size), text.split("\n")
    return max(
        text_to_path.get_text_width_height_descent(x, font, ismath=False)[0] for x in lines
    ), 1.25 * size * len(lines)


class _Sketch:
    """Positions along the line of boxes (u) and across it (v). Detours lie at positive v."""

    def __init__(self, names: Sequence[str], arrows: Sequence[Arrow], *, upright: bool) -> None:
        self.upright, self.arrows = upright, arrows
        self.boxes: list[tuple[float, float]] = []
        self.lines: list[tuple[Arrow, list[tuple[float, float]]]] = []
        self.texts: list[tuple[Arrow, float, float, int]] = []
        sizes = [self._turned(_extent(shortened(name), _LARGE)) for name in names]
        self.half = max(17.0, *(across / 2 + 9 for _, across in sizes))
        self._ports = [self._detours_at(i) for i in range(len(names))]
        edge = 0.0
        for i, (along, _) in enumerate(sizes):
            outside = [x for x in arrows if {x.source, x.target} == {i, None}]
            outside.sort(key=lambda x: x.source is not None)
            widths = [self._turned(_extent(x.label, _SMALL))[0] + 8 for x in outside]
            length = max(
                along + 20, 38, 14 * len(self._ports[i]) + 10, sum(widths) / 2 + 14 if len(widths) > 1 else 0
            )
            overhang = max(
                0.0,
                (max(widths, default=0) * len(widths) - length) / 2,
                *(
                    self._turned(_extent(x.label, _SMALL))[0] / 2 - length / 2
                    for x, _ in self._ports[i]
                    if x.source == x.target
                ),
            )
            direct = next((x for x in arrows if (x.source, x.target) == (i - 1, i)), None)
            gap = max(30, self._turned(_extent(direct.label, _SMALL))[0] + 18 if direct else 0) if i else 0
            before = self.boxes[-1][1] if i else 0.0
            first = max(before + gap, edge + overhang)
            self.boxes.append((first, first + length))
            edge = first + length + overhang
            if direct:
                self.lines.append((direct, [(before, 0), (first, 0)]))
                self.texts.append((direct, (before + first) / 2, 4, 1))
            for k, arrow in enumerate(outside):
                u = first + length / 2 + (k - 0.5) * sum(widths) / 2 * (len(outside) - 1)
                self.lines.append(
                    (arrow, [(u, -self.half), (u, -self.half - 24)][:: -1 if arrow.source is None else 1])
                )
                self.texts.append((arrow, u, -self.half - 28, -1))
        self._route()
        points = [point for _, line in self.lines for point in line]
        points += [
            (u + side * along / 2, v + direction * across)
            for arrow, u, v, direction in self.texts
            for along, across in [self._turned(_extent(arrow.label, _SMALL))]
            for side in (-1, 1)
        ]
        points += [(0, -self.half), (edge, self.half)]
        self.limits = [(min(x) - 6, max(x) + 6) for x in zip(*map(self.place, points), strict=True)]

    def _turned(self, size: tuple[float, float]) -> tuple[float, float]:
        return size[::-1] if self.upright else size

    def place(self, point: tuple[float, float]) -> tuple[float, float]:
        return (point[1], -point[0]) if self.upright else point

    def _detours_at(self, box: int) -> list[tuple[Arrow, int]]:
        """The ends of detours at a box, ordered so that they cross as little as they can."""
        ends = [
            (x, end)
            for x in self.arrows
            if x.lane
            for end, at in enumerate((x.source, x.target))
            if at == box
        ]

        def rank(item: tuple[Arrow, int]) -> tuple[int, int]:
            other = (item[0].target, item[0].source)[item[1]] or 0
            return (0, item[0].lane) if other < box else (1, item[1]) if other == box else (2, -item[0].lane)

        return sorted(ends, key=rank)

    def _route(self) -> None:
        ports = {
            (id(arrow), end): first + (last - first) * (k + 1) / (len(here) + 1)
            for (first, last), here in zip(self.boxes, self._ports, strict=True)
            for k, (arrow, end) in enumerate(here)
        }
        depth = max(
            (
                self._turned(_extent(x.label, _SMALL))[1] + 8
                for x, *_ in self.texts
                if None not in (x.source, x.target)
            ),
            default=0,
        )
        v = max(self.half + 14, depth + 4)
        for _, group in itertools.groupby(
            sorted((x for x in self.arrows if x.lane), key=lambda x: x.lane), lambda x: x.lane
        ):
            lane = list(group)
            for arrow in lane:
                start, end = ports[id(arrow), 0], ports[id(arrow), 1]
                self.lines.append((arrow, [(start, self.half), (start, v), (end, v), (end, self.half)]))
                self.texts.append((arrow, (start + end) / 2, v + 3, 1))
            v += max(self._turned(_extent(x.label, _SMALL))[1] for x in lane) + 10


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
    sketch = _Sketch(names, arrows, upright=False)
    if sketch.limits[0][1] - sketch.limits[0][0] > _WIDEST:
        sketch = _Sketch(names, arrows, upright=True)
    width, height = (high - low for low, high in sketch.limits)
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
