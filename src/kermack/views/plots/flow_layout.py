"""Where the boxes and arrows of a flow diagram go: one line of boxes, with detours in lanes beside it."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from kermack.model.expressions.printing import to_text
from kermack.model.model import Model
from kermack.model.structure import Flow
from kermack.views.text.model_clauses import stay_text

MOST_BOXES = 30
#: A larger model is drawn with one box for each array.
_MOST_ELEMENTS = 8
_LONGEST_LABEL = 22
Size = tuple[float, float]


@dataclass
class Arrow:
    """Between two boxes, by position; `None` is outside the population."""

    source: int | None
    target: int | None
    labels: list[str] = field(default_factory=list)
    flows: list[Flow] = field(default_factory=list)
    #: 0 for the direct way to the next box; otherwise the lane of its detour.
    lane: int = 0

    @property
    def label(self) -> str:
        return "\n".join(
            self.labels if len(self.labels) <= 3 else [*self.labels[:2], f"+{len(self.labels) - 2} more"]
        )


def shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def _label(flow: Flow) -> str:
    if flow.label:
        return shortened(flow.label.partition("[")[0])
    if flow.stay:
        return shortened(
            stay_text(flow.stay)
            if not flow.stay.shape
            else f"erlang({flow.stay.shape}, {to_text(flow.stay.mean)})"
        )
    return shortened("".join(flow.span.text.split()).replace("*", "·"))


def layout(model: Model) -> tuple[list[str], list[Arrow]]:
    """The boxes in order, and the arrows between them."""
    whole = len(model.compartments) > _MOST_ELEMENTS
    box = {name: name.partition("[")[0] if whole else name for name in model.compartments}
    links: dict[tuple[str | None, str | None], list[Flow]] = {}
    outside: list[str | None] = [None]
    for flow in model.flows:
        sources, targets = ([box[x] for x, n in flow.changes.items() if n * sign > 0] for sign in (-1, 1))
        for pair in ((a, b) for a in sources or outside for b in targets or outside if a or b):
            links.setdefault(pair, []).append(flow)
    # From each box, the line goes on by the first flow that was written out of it.
    order: list[str] = []
    for name in dict.fromkeys(box.values()):
        following: str | None = name
        while following is not None and following not in order:
            order.append(following)
            following = next((b for a, b in links if a == order[-1] and b and b not in order), None)
    place: dict[str | None, int | None] = {None: None} | {name: i for i, name in enumerate(order)}
    arrows = [
        Arrow(place[a], place[b], list(dict.fromkeys(map(_label, flows))), flows)
        for (a, b), flows in links.items()
    ]
    taken: list[tuple[int, int, int]] = []
    detours = [
        (x, min(x.source, x.target), max(x.source, x.target))
        for x in arrows
        if x.source is not None and x.target is not None and x.target != x.source + 1
    ]
    for arrow, low, high in sorted(detours, key=lambda item: item[2] - item[1]):
        arrow.lane = 1 + max((lane for lane, a, b in taken if a <= high and low <= b), default=0)
        taken.append((arrow.lane, low, high))
    return order, arrows


class Sketch:
    """Positions along the line of boxes (u) and across it (v). Detours lie at positive v."""

    def __init__(
        self,
        sizes: Sequence[Size],
        arrows: Sequence[Arrow],
        extent: Callable[[Arrow], Size],
        *,
        upright: bool,
    ) -> None:
        """`sizes` are those of the boxes' names, and `extent` gives that of an arrow's label, in points."""
        self.upright, self.arrows, self._extent = upright, arrows, extent
        self.boxes: list[tuple[float, float]] = []
        self.lines: list[tuple[Arrow, list[tuple[float, float]]]] = []
        self.texts: list[tuple[Arrow, float, float, int]] = []
        sizes = [self._turned(size) for size in sizes]
        self.half = max(17.0, *(across / 2 + 9 for _, across in sizes))
        self._ports = [self._detours_at(i) for i in range(len(sizes))]
        edge = 0.0
        for i, (along, _) in enumerate(sizes):
            outside = [x for x in arrows if {x.source, x.target} == {i, None}]
            outside.sort(key=lambda x: x.source is not None)
            widths = [self._turned(self._extent(x))[0] + 8 for x in outside]
            length = max(
                along + 20, 38, 14 * len(self._ports[i]) + 10, sum(widths) / 2 + 14 if len(widths) > 1 else 0
            )
            overhang = max(
                0.0,
                (max(widths, default=0) * len(widths) - length) / 2,
                *(
                    self._turned(self._extent(x))[0] / 2 - length / 2
                    for x, _ in self._ports[i]
                    if x.source == x.target
                ),
            )
            direct = next((x for x in arrows if (x.source, x.target) == (i - 1, i)), None)
            gap = max(30, self._turned(self._extent(direct))[0] + 18 if direct else 0) if i else 0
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
            for along, across in [self._turned(self._extent(arrow))]
            for side in (-1, 1)
        ]
        points += [(0, -self.half), (edge, self.half)]
        self.limits = [(min(x) - 6, max(x) + 6) for x in zip(*map(self.place, points), strict=True)]
        self.width, self.height = (high - low for low, high in self.limits)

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
                self._turned(self._extent(x))[1] + 8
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
            v += max(self._turned(self._extent(x))[1] for x in lane) + 10
