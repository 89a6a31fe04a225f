"""Figures of a fit's unknowns: profiles, priors and posteriors, and the chains of a sampler."""

import math
import statistics
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec

from kermack.arrays import Array
from kermack.errors import KermackError, unknown
from kermack.inference.result import Fit
from kermack.inference.smc.iterated.result import IteratedFit
from kermack.views.plots.convergence import draw_profile
from kermack.views.plots.fit import require_fit, say_left_out
from kermack.views.plots.style import COLOURS, canvas, line_style, literal, new_figure, root_figure
from kermack.views.text.fit import worst_mixed

MOST_PANELS = 30
#: With more unknowns than this, each indexed family has one panel.
_FEW = 12
_DRAWS = 20_000
_GREY = "#8a949c"


def _chains(fit: Fit, name: str) -> Array:
    posterior = fit.posterior
    assert posterior is not None
    return np.asarray(posterior[f"{name}_" if name in ("chain", "draw") else name].values)


def _groups(fit: Fit, name: str | None) -> dict[str, list[str]]:
    """The unknowns of each panel."""
    families: dict[str, list[str]] = {}
    for x in fit.estimates:
        families.setdefault(x.partition("[")[0], []).append(x)
    if name is not None and name not in fit.estimates and name not in families:
        raise unknown("name", name, [*families, *fit.estimates])
    if name is not None:
        return {name: families.get(name, [name])}
    groups: dict[str, list[str]] = {}
    for family, members in families.items():
        together = len(members) > (1 if len(fit.estimates) > _FEW else 4)
        own = set(members)
        ordered = [x for x in getattr(fit.model.structure.families.get(family), "elements", ()) if x in own]
        groups |= {family: ordered or members} if together else {x: [x] for x in members}
    return groups


def _intervals(fit: Fit, family: str, names: Sequence[str], priors: Mapping[str, Array], ax: Axes) -> None:
    places, ends = np.arange(len(names)), [(1 - fit.level) / 2, (1 + fit.level) / 2]
    middle, low, high = np.array(
        [(x.value, x.lower, x.upper) for x in map(fit.estimates.__getitem__, names)]
    ).T
    finite = np.concatenate([x[np.isfinite(x)] for x in (middle, low, high)])
    margin = 0.4 * np.ptp(finite) or 1.0
    least, most = finite.min() - margin, finite.max() + margin
    for k, name in enumerate(names):
        if name in priors:
            ax.fill_between(
                [k - 0.35, k + 0.35], *np.quantile(priors[name], ends), color=_GREY, alpha=0.3, lw=0
            )
    ax.vlines(places, low.clip(least), high.clip(None, most), color=COLOURS[0], linewidth=1.7)
    ax.plot(places, middle, "o", color=COLOURS[0], markersize=4 if len(names) < 60 else 2)
    shown = places[:: math.ceil(len(names) / 24)]
    labels = [literal(names[k][len(family) + 1 : -1].replace('"', "")[:16]) for k in shown]
    crowded = max(map(len, labels)) * len(labels) > 70
    ax.set_xticks(shown, labels, rotation=45 if crowded else 0, ha="right" if crowded else "center")
    indices = getattr(fit.model.structure.families.get(family), "indices", ())
    ax.set(ylabel=literal(family[:30]), xlabel=", ".join(x.name for x in indices), ylim=(least, most))
    ax.grid(visible=False, axis="x")


def _profile(fit: Fit, values: Array, heights: Array, ax: Axes) -> tuple[float, float]:
    drop = statistics.NormalDist().inv_cdf((1 + fit.level) / 2) ** 2 / 2
    ax.plot(values, heights - fit.log_likelihood, color=COLOURS[0], linewidth=1.7)
    ax.axhline(-drop, color="black", linewidth=0.8, linestyle="--")
    ax.set_ylim(-2.2 * drop, 0.2 * drop)
    return values.min(), values.max()


def _density(values: Array, prior: Array | None, ax: Axes) -> tuple[float, float]:
    """Both are densities on one scale, over the posterior's range and a little more."""
    low, high = np.quantile(values, [0.002, 0.998])
    width = high - low or abs(low) * 1e-6 or 1.0
    first, last = low, low + width
    if prior is not None:
        first, last = np.clip(np.quantile(prior, [0.002, 0.998]), low - 0.5 * width, high + 0.5 * width)
        first, last = min(first, low), max(last, low + width)
        counts, edges = np.histogram(prior, 16, (first, last))
        heights = counts / len(prior) / np.diff(edges)
        ax.stairs(heights, edges, baseline=None, color="black", linewidth=1.2, zorder=3)
    counts, edges = np.histogram(values, 40, (first, last))
    ax.stairs(counts / len(values) / np.diff(edges), edges, fill=True, color=COLOURS[0], alpha=0.75)
    ax.set_yticks([])
    return first, last


def plot_estimates(fit: Fit, name: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw each unknown with its interval: its profile likelihood, or its posterior beside its prior.

    An indexed family of many unknowns has one panel of intervals, with those of its priors in grey.

    Args:
        fit: The result of `fit`.
        name: The one unknown or family to draw. By default, each has a panel.
        ax: Matplotlib axes to draw into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf.

    Examples:
        >>> fit = kermack.fit(kermack.load("boarding-school"), starts=1)
        >>> figure = kermack.plot_estimates(fit, "beta")
    """
    require_fit(fit)
    groups = _groups(fit, name)
    shown = list(groups)[: 1 if ax else MOST_PANELS]
    singles, wide = ([x for x in shown if (len(groups[x]) > 1) is many] for many in (False, True))
    columns = max(1, min(len(singles), 4 if len(singles) in (4, 7, 8) or len(singles) > 9 else 3))
    rows = math.ceil(len(singles) / columns)
    figure = (
        root_figure(ax)
        if ax
        else new_figure(8.5 if wide else min(8.5, 3.2 * columns), 2.3 * (rows + len(wide)))
    )
    grid = GridSpec(rows + len(wide), columns, None if ax else figure)
    say_left_out(figure, [] if ax else list(groups)[len(shown) :])
    priors: Mapping[str, Array] = {} if fit.method in ("mle", "if2", "prior") else fit.prior_draws(_DRAWS, 0)
    profiles = fit.profiles() if singles else {}
    drawn = {}
    if fit.posterior is None and not profiles and singles and not fit.simulator:
        drawn = dict(zip(fit.estimates, fit.draws(_DRAWS, 0).T, strict=False))
    for k, family in enumerate(wide):
        panel = canvas(ax or figure.add_subplot(grid[rows + k, :]))[1]
        _intervals(fit, family, groups[family], priors, panel)
    for k, (own,) in enumerate(groups[x] for x in singles):
        panel, estimate = canvas(ax or figure.add_subplot(grid[divmod(k, columns)]))[1], fit.estimates[own]
        if isinstance(fit, IteratedFit):
            first, last = draw_profile(fit, own, panel)
            if own not in profiles:
                panel.set(xlabel=literal(own[:30]))
                continue
        elif profiles:
            first, last = _profile(fit, *profiles[own], panel)
        else:
            first, last = _density(
                (drawn[own] if drawn else _chains(fit, own)).ravel(), priors.get(own), panel
            )
        span = max(estimate.lower, first), min(estimate.upper, last)
        panel.axvspan(*span, color=COLOURS[1], alpha=0.15, linewidth=0, zorder=0)
        panel.locator_params(axis="x", nbins=4 if columns < 4 else 3)
        panel.ticklabel_format(axis="x", useOffset=False, scilimits=(-3, 5))
        height = "Log-likelihood" if profiles else "Prior" if fit.method == "prior" else "Posterior"
        panel.set(xlabel=literal(own[:30]), ylabel="" if k % columns else height)
    return figure


def plot_chains(fit: Fit, name: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw the chains of a posterior, beside the ranks of each chain's draws among all.

    Chains that have mixed overlap, and their ranks are level. See Vehtari, Gelman, Simpson, Carpenter and
    Bürkner (2021), "Rank-normalization, folding, and localization: an improved R-hat for assessing
    convergence of MCMC".

    Args:
        fit: The result of `fit`, by a method that samples.
        name: The one unknown to draw. By default, the three that have mixed worst.
        ax: Matplotlib axes to draw one unknown's chains into. By default, a new figure is made.

    Returns:
        The figure, which `save` writes as .png, .svg or .pdf. Ticks under the chains mark divergences.

    Examples:
        >>> model = kermack.load("boarding-school")
        >>> fit = kermack.fit(model, method="mcmc", starts=1, draws=100, warmup=100, seed=1)
        >>> figure = kermack.plot_chains(fit, "beta")
    """
    require_fit(fit)
    if fit.posterior is None or fit.method == "prior":
        raise KermackError("this fit has no chains. Fit with method='mcmc'.")
    if name is not None and name not in fit.estimates:
        raise unknown("name", name, fit.estimates)
    shown = [name] if name is not None else worst_mixed(fit)[: 1 if ax else 3]
    figure = root_figure(ax) if ax else new_figure(8.5, 0.4 + 1.7 * len(shown))
    axes = [[ax]] if ax else figure.subplots(len(shown), 2, squeeze=False, width_ratios=[2, 1], sharex="col")
    sampled = fit.sample_stats
    for own, (trace, *beside) in zip(shown, axes, strict=True):
        chains, estimate = _chains(fit, own), fit.estimates[own]
        steps = np.arange(chains.shape[1])[:: math.ceil(chains.size / 4000)]
        ranks = chains.ravel().argsort().argsort().reshape(chains.shape) / chains.size
        for k, (chain, rank) in enumerate(zip(chains, ranks, strict=True)):
            colour = line_style(k)["color"]
            trace.plot(steps, chain[steps], color=colour, linewidth=0.5, alpha=0.7)
            for panel in beside:
                panel.stairs(*np.histogram(rank, 10, (0, 1), density=True), baseline=None, color=colour)
        if sampled is not None and len(diverged := np.unique(np.nonzero(sampled["diverging"].values)[1])):
            trace.plot(
                diverged, 0 * diverged + 0.03, "|", color="black", transform=trace.get_xaxis_transform()
            )
        said = f"R-hat {estimate.r_hat:.3f}, {estimate.ess:,.0f} effective draws"
        canvas(trace)[1].set_title(said, loc="left", fontsize="small")
        trace.set(ylabel=literal(own[:20]), xlabel="Draw" if own == shown[-1] else "", xmargin=0)
        for panel in beside:
            canvas(panel)[1].axhline(1, color="black", linewidth=0.8, linestyle="--")
            panel.set(xlabel="Rank among all draws" if own == shown[-1] else "", ylim=(0, None), yticks=[])
    return figure
