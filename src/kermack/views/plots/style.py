"""The look that all figures share. Figures are made without pyplot, so they need no screen."""

import io
import threading
from typing import Any, cast

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from kermack.views.text.numbers import plural, quantity

#: Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#000000", "#999999")
_DASHES = ("-", "--", ":", "-.")
#: Matplotlib's settings and its parser of mathematics serve all threads, so one at a time lays out or draws.
DRAWING = threading.RLock()


class _Figure(Figure):
    def savefig(self, *args: Any, **options: Any) -> None:
        with DRAWING:
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        """Shows in a notebook even if pyplot was never used."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def new_figure(width: float = 7.0, height: float = 4.0, *, arranged: bool = True) -> Figure:
    return _Figure(figsize=(width, height), layout="constrained" if arranged else None)


def settled(figure: Figure) -> Figure:
    """A finished figure, with its layout fixed. While that is open, saving draws everything twice."""
    if engine := figure.get_layout_engine():
        FigureCanvasAgg(figure)
        with DRAWING:
            engine.execute(figure)
        figure.set_layout_engine(None)
    return figure


def root_figure(ax: Axes) -> Figure:
    return cast("Figure", ax.get_figure(root=True))


def canvas(ax: Axes | None, width: float = 7.0, height: float = 4.0) -> tuple[Figure, Axes]:
    """The given axes with their figure, or new ones."""
    ax = ax or new_figure(width, height).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.set_axisbelow(True)
    return root_figure(ax), ax


def line_style(number: int) -> dict[str, Any]:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": _DASHES[number // len(COLOURS) % len(_DASHES)],
    }


def literal(text: object) -> str:
    """Users' text for Matplotlib, which would otherwise set what stands between dollar signs as
    mathematics."""
    return str(text).replace("$", r"\$")


def time_label(unit: str) -> str:
    return f"Time ({literal(plural(unit))})" if unit else "Time"


def _tick(value: float, _position: int) -> str:
    return quantity(float(f"{value:.10g}"), 7)


def readable_ticks(ax: Axes) -> None:
    """Whole numbers with separators, in place of a power of ten in the corner."""
    if ax.get_yscale() == "linear":
        ax.yaxis.set_major_formatter(FuncFormatter(_tick))


def side_legend(ax: Axes, handles: list[Any], labels: list[str], title: str | None = None) -> None:
    """A legend beside the axes, where it hides no curve."""
    columns = 1 + len(labels) // 16
    ax.legend(
        handles,
        labels,
        title=title,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        ncols=columns,
        fontsize=9,
        title_fontsize=8,
        alignment="left",
    )
