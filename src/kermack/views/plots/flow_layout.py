"""Where the boxes and arrows of a flow diagram go: one line of boxes, with detours in lanes beside it."""

from dataclasses import dataclass, field

from kermack.model.expressions.printing import to_text
from kermack.model.model import Model
from kermack.model.structure import Flow
from kermack.views.text.model_clauses import stay_text

#: A larger model is drawn with one box for each array.
_MOST_ELEMENTS = 8
_LONGEST_LABEL = 22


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
