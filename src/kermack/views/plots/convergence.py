"""Figures of iterated filtering: the course of the search, and profiles with their Monte Carlo error."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kermack.errors import KermackError, unknown
from kermack.inference.result import Fit
from kermack.inference.smc.iterated.result import IteratedFit
from kermack.views.plots.fit import require_fit, say_left_out
from kermack.views.plots.style import COLOURS, canvas, literal, new_figure, root_figure

_MOST_PANELS = 24
_LIKELIHOOD = "log_likelihood"


def draw_profile(fit: IteratedFit, name: str, ax: Axes) -> tuple[float, float]:
    """Returns the range of values that is drawn."""
    value = fit.estimates[name].value
    profiles = fit.adjusted_profiles()
    ax.axvline(value, ymax=1 if name in profiles else 0.4, color=COLOURS[1], linewidth=1.2)
    if name not in profiles:
        reach = abs(value) or 1.0
        ax.set(xlim=(value - reach, value + reach), xticks=[value], xticklabels=[f"{value:.4g}"], yticks=[])
        ax.grid(visible=False)
        ax.text(0.5, 0.5, "No profile", transform=ax.transAxes, fontsize="small", ha="center")
        return value, value
    grid, smoothed, values, heights, cut = profiles[name]
    ax.plot(values, heights - fit.log_likelihood, "o", color=COLOURS[7], markersize=3)
    ax.plot(grid, smoothed - fit.log_likelihood, color=COLOURS[0], linewidth=1.7)
    ax.axhline(cut - fit.log_likelihood, color="black", linewidth=0.8, linestyle="--")
    return grid.min(), grid.max()


def plot_convergence(fit: Fit, name: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw how each start of iterated filtering moved: its log-likelihood and its values, by iteration.

    The best start is blue, others that ran to the end are orange, and those that were dropped are grey. The
    log-likelihood is that of the model with perturbed values, so it nears the fit's (the dashed line) only
    as the steps cool. The axes are fitted to the later iterations of the better starts.

    Args:
        fit: The result of `fit` with method "if2".
        name: The one unknown to draw, or "log_likelihood". By default, each has a panel.
        ax: Matplotlib axes to draw one panel into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> model = kermack.load("boarding-school")
        >>> quick = dict(starts=2, iterations=8, particles=100, profile=False)
        >>> fit = kermack.fit(model, method="if2", seed=1, **quick)
        >>> figure = kermack.plot_convergence(fit, "beta")
    """
    require_fit(fit)
    if not isinstance(fit, IteratedFit):
        raise KermackError("this fit has no iterations. Fit with method='if2', or see plot_chains.")
    course = fit.iterations
    known = [str(x) for x in course.data_vars]
    if name is not None and name not in known:
        raise unknown("name", name, known)
    shown = [name] if name is not None else known[: 1 if ax else _MOST_PANELS]
    columns = min(len(shown), 3 if len(shown) < 10 and len(shown) != 4 else 2 if len(shown) == 4 else 4)
    rows = math.ceil(len(shown) / columns)
    figure = root_figure(ax) if ax else new_figure(min(9.5, 3.2 * columns + 0.8), 0.5 + 2.0 * rows)
    say_left_out(figure, known[len(shown) :] if name is None and not ax else ())
    for k, own in enumerate(shown):
        panel, lines = canvas(ax or figure.add_subplot(rows, columns, k + 1))[1], course[own].values
        finished = ~np.isnan(lines[:, -1])
        for start, line in enumerate(lines):
            colour = COLOURS[7 if not finished[start] else 1 if start else 0]
            panel.plot(
                line, color=colour, linewidth=1.3 if finished[start] else 0.7, zorder=3 - start / len(lines)
            )
        seen = lines[: max(2, len(lines) // 3), lines.shape[1] // 20 :].ravel()
        if own == _LIKELIHOOD:
            panel.axhline(fit.log_likelihood, color="black", linewidth=0.8, linestyle="--")
            seen = np.append(seen[seen >= np.nanquantile(seen, 0.1, method="lower")], fit.log_likelihood)
        if spread := np.ptp(seen := seen[np.isfinite(seen)]):
            panel.set_ylim(seen.min() - 0.3 * spread, seen.max() + 0.3 * spread)
        panel.set_title(
            "Log-likelihood" if own == _LIKELIHOOD else literal(own[:30]), loc="left", fontsize="medium"
        )
        panel.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 6))
        panel.set(xlabel="Iteration" if k >= len(shown) - columns else "", xmargin=0)
        if own == _LIKELIHOOD:
            keys = {"best start": 0, "other finalists": 1, "dropped": 7}
            handles = [panel.plot([], color=COLOURS[x], label=label)[0] for label, x in keys.items()]
            handles += panel.plot([], "k--", linewidth=0.8, label="at the estimates")
            panel.legend(handles=handles, loc="lower right", fontsize="x-small", frameon=True)
    return figure
