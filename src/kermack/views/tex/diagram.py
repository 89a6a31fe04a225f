"""The flow diagram in TikZ."""

from collections.abc import Collection

from kermack.model.expressions.expression import total
from kermack.model.model import Model
from kermack.views.plots.flow_layout import MOST_BOXES, Arrow, Size, Sketch, layout
from kermack.views.tex.document import lines
from kermack.views.tex.escaping import escape
from kermack.views.tex.formulas import BRIEF, formula, name, width
from kermack.views.text.model_clauses import as_written

_MOST_ARROWS = 100
#: The room on a page, in points; and the widest rate that labels an arrow, in ems.
_WIDTH, _HEIGHT, _WIDEST_RATE = 450.0, 440.0, 13.0


def _label(model: Model, arrow: Arrow, boxes: Collection[str]) -> list[str]:
    """The rate, if it is short and the arrow joins single compartments; otherwise the flows' names."""
    if all(
        not x.stay and set(x.changes) <= set(boxes) and set(x.changes.values()) <= {-1, 1}
        for x in arrow.flows
    ):
        rate = formula(as_written(model.structure, total(x.rate for x in arrow.flows)), longest=BRIEF)
        if width(rate) <= _WIDEST_RATE:
            return [rf"\displaystyle {rate}"]
    named = arrow.label.split("\n") if all(x.label or x.stay for x in arrow.flows) else []
    return [rf"\text{{{escape(x)}}}" for x in named]


def flow_diagram(model: Model, infected: Collection[str] = (), new: Collection[str] = ()) -> str:
    """The `infected` compartments and the `new` infections are coloured."""
    names, arrows = layout(model)
    if not model.flows:
        return "There is no flow diagram, since the model is written as equations."
    if len(names) > MOST_BOXES or len(arrows) > _MOST_ARROWS:
        return (
            f"There is no flow diagram: it would have {len(names):,} boxes and {len(arrows):,} arrows, "
            f"and a page holds {MOST_BOXES} and {_MOST_ARROWS}."
        )
    labels = {id(x): _label(model, x, names) for x in arrows}

    def extent(arrow: Arrow) -> Size:
        label = labels[id(arrow)]
        return 8.5 * max(map(width, label), default=0), sum(22 if r"\frac" in x else 11 for x in label)

    def scale(sketch: Sketch) -> float:
        return min(1.0, _WIDTH / sketch.width, _HEIGHT / sketch.height)

    sizes = [(10 * width(name(x)), 12.0) for x in names]
    sketch, upright = (Sketch(sizes, arrows, extent, upright=x) for x in (False, True))
    sketch = upright if scale(sketch) < 0.7 * scale(upright) else sketch

    def at(u: float, v: float) -> str:
        return "({:.1f},{:.1f})".format(*sketch.place((u, v)))

    def colour(arrow: Arrow) -> str:
        return "orange!80!black" if any(x.name in new for x in arrow.flows) else "black!80"

    ill = {x for each in infected for x in (each, each.partition("[")[0])}
    drawn = []
    for box, (first, last) in zip(names, sketch.boxes, strict=True):
        corners = f"{at(first, -sketch.half)} rectangle node {{${name(box)}$}} {at(last, sketch.half)}"
        drawn.append(rf"\draw[rounded corners, fill={'orange!20' if box in ill else 'blue!7'}] {corners};")
    drawn += [rf"\draw[->, {colour(x)}] {' -- '.join(at(*p) for p in points)};" for x, points in sketch.lines]
    for arrow, u, v, direction in sketch.texts:
        side = (("north", "south"), ("east", "west"))[sketch.upright][direction > 0]
        if text := r" \\ ".join(f"${x}$" for x in labels[id(arrow)]):
            drawn.append(rf"\node[rate, anchor={side}, text={colour(arrow)}] at {at(u, v)} {{{text}}};")
    caption = "The compartments and the flows between them."
    caption += " Orange marks the infected and the new infections." if infected else ""
    caption += " A box stands for a whole array." if len(names) < len(model.compartments) else ""
    caption += "" if all(labels.values()) else " Rates that are not shown are in the equations."
    return lines(
        r"\begin{figure}[!htbp]\centering",
        rf"\fit{{{min(_WIDTH, scale(sketch) * sketch.width + 5):.0f}pt}}{{%",
        r"\begin{tikzpicture}[x=1pt, y=1pt, >=Stealth, semithick,",
        r"  rate/.style={font=\small, align=center, fill=white, inner sep=0.5pt}]",
        *drawn,
        r"\end{tikzpicture}}",
        rf"\caption{{{caption}}}",
        r"\end{figure}",
    )
