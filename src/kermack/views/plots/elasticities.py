"""Bars that show what a result responds to."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kermack.errors import KermackError
from kermack.model.model import Model
from kermack.theory.analysis import Analysis, analyze
from kermack.views.plots.style import COLOURS, canvas, literal

MOST_BARS = 12


def ranked_elasticities(analysis: Analysis) -> list[tuple[str, float]]:
    found = [(name, value) for name, value in (analysis.elasticities or {}).items() if value]
    return sorted(found, key=lambda pair: -abs(pair[1]))[:MOST_BARS]


def plot_elasticities(model: Model | Analysis, *, ax: Axes | None = None) -> Figure:
    """Draw the percentage by which R0 changes when each parameter rises by 1%, largest first.

    Args:
        model: A model, or its analysis.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> figure = kermack.plot_elasticities(kermack.load("sir"))
    """
    analysis = model if isinstance(model, Analysis) else analyze(model)
    ranked = ranked_elasticities(analysis)
    if not ranked:
        raise KermackError(
            f"R0 has no elasticities: {analysis.reasons.get('elasticities', 'it depends on no parameter')}"
        )
    figure, ax = canvas(ax, height=0.8 + 0.3 * len(ranked))
    names, values = zip(*ranked, strict=True)
    bars = ax.barh(range(len(names)), values, color=[COLOURS[2 if x > 0 else 0] for x in values], height=0.65)
    ax.bar_label(bars, [f"{value:+.3g}".replace("-", "−") for value in values], padding=3, fontsize=9)
    ax.set_yticks(range(len(names)), [literal(name[:30]) for name in names])
    span = max(*values, 0) - min(*values, 0)
    ax.set(xlim=(min(*values, 0) - 0.17 * span, max(*values, 0) + 0.17 * span), ylim=(len(names) - 0.5, -0.5))
    ax.axvline(0, color="black", linewidth=0.8)
    ax.grid(visible=False, axis="y")
    ax.set_xlabel("Change in R0 (%) when the parameter rises by 1%")
    return figure
