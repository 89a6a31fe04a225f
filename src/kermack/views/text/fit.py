"""A fit in plain words, and as rows for a table."""

import math
from collections.abc import Sequence

from kermack.errors import listing
from kermack.formats.data.words import counted
from kermack.inference.fit_warnings import spoken
from kermack.inference.result import Estimate, Fit
from kermack.inference.uses.targets import Matched
from kermack.views.text.numbers import quantity

Table = tuple[list[str], list[list[str]]]
_METHODS = {
    "mle": "maximum likelihood",
    "map": "the mode of the posterior, with intervals from Laplace's approximation",
    "mcmc": "Markov chain Monte Carlo",
    "nuts": "Markov chain Monte Carlo",
    "if2": "iterated filtering",
    "pmcmc": "particle Markov chain Monte Carlo",
}
#: Modes are shown by this many of the unknowns in which they differ most.
_MOST_DIFFERENCES = 4


def _figure(value: float) -> str:
    return quantity(value, 5) if math.isfinite(value) else "no limit"


def _remark(estimate: Estimate) -> str:
    return "not determined" if not estimate.determined else "on a bound" if estimate.at_bound else ""


def estimate_table(fit: Fit) -> Table:
    """Headings and rows: the unknowns, and then what follows from them."""
    sampled = fit.method != "prior" and any(x.r_hat is not None for x in fit.estimates.values())
    families, rows = fit.model.structure.families, []
    for name, x in (fit.estimates | fit.derived).items():
        family = families.get(name.partition("[")[0])
        said = ["" if fit.method == "prior" else _remark(x), "derived" if name in fit.derived else ""]
        said.append(family.description if family else "")
        chains = (
            [
                "" if x.r_hat is None else f"{x.r_hat:.3f}",
                "" if x.ess is None else quantity(round(x.ess)),
            ]
            if sampled
            else []
        )
        rows.append(
            [
                name,
                _figure(x.value),
                "not computed" if math.isnan(x.lower) else f"{_figure(x.lower)} to {_figure(x.upper)}",
                *chains,
                "; ".join(filter(None, said)),
            ]
        )
    return [
        "Name",
        "Prior median" if fit.method == "prior" else "Estimate",
        f"{100 * fit.level:g}% interval",
        *(["R-hat", "Effective draws"] if sampled else []),
        "",
    ], rows


def shortcomings(fit: Fit) -> list[str]:
    """A sentence each for a failure to converge, for what is not determined, and for rows left out."""
    rows = [f"{x.row} of {x.series}" for x in fit.observed.left_out]
    sentences = []
    if not fit.converged:
        sentences.append("The fit has not converged.")
    if fit.undetermined and fit.method != "prior":
        sentences.append(f"By these data, {spoken(fit.undetermined)} not determined.")
    if rows:
        sentences.append(f"Left out: {listing(rows)}.")
    return sentences


def target_table(fit: Fit, matched: Sequence[Matched]) -> Table:
    rows = []
    for x in matched:
        cells = [
            f"{quantity(middle)} ({quantity(low)} to {quantity(high)})"
            for low, middle, high in (x.stated, x.fitted)
        ]
        missed = x.fitted[2] < x.stated[0] or x.fitted[0] > x.stated[2]
        rows.append([x.name, *cells, "missed" if missed else ""])
    given = "Under the prior" if fit.method == "prior" else "Fitted"
    return ["Target", f"Stated ({100 * fit.level:g}% interval)", given, ""], rows


def worst_mixed(fit: Fit) -> list[str]:
    """The unknown with the highest R-hat, and then the others from the fewest effective draws up."""
    highest = max(fit.estimates, key=lambda x: fit.estimates[x].r_hat or 0)
    return sorted(fit.estimates, key=lambda x: (x != highest, fit.estimates[x].ess or 0))


def sampler_health(fit: Fit) -> list[tuple[str, str]]:
    """Labels and figures. There are none if the fit has no chains."""
    if (posterior := fit.posterior) is None or fit.method == "prior":
        return []
    highest, fewest = worst_mixed(fit)[0], min(fit.estimates, key=lambda x: fit.estimates[x].ess or 0)
    rows = [
        ("Chains and draws", f"{posterior.sizes['chain']} × {posterior.sizes['draw']:,}"),
        (f"Worst R-hat ({highest})", f"{fit.estimates[highest].r_hat:.3f}"),
        (f"Fewest effective draws ({fewest})", f"{fit.estimates[fewest].ess:,.0f}"),
    ]
    sampled = fit.sample_stats
    if sampled is not None and "tree_depth" in sampled:
        depths = sampled["tree_depth"].values
        rows.append(("Divergences", f"{fit.divergences:,}"))
        rows.append(("Tree depth, mean and most", f"{depths.mean():.1f}, {depths.max():.0f}"))
    return rows


def mode_table(fit: Fit) -> Table:
    """No rows unless there are several modes."""
    modes = fit.modes
    if len(modes) < 2:
        return [], []

    def difference(name: str) -> float:
        values = [x.values[name] for x in modes]
        return float((max(values) - min(values)) / (max(map(abs, values)) or 1))

    names = sorted(modes[0].values, key=difference, reverse=True)[:_MOST_DIFFERENCES]
    rows = [
        [str(k), f"{x.mass:.1%}", f"{x.log_density:,.2f}", *(_figure(x.values[name]) for name in names)]
        for k, x in enumerate(modes, 1)
    ]
    return ["Mode", "Approximate mass", "Log density", *names], rows


def _what_was_done(fit: Fit) -> list[str]:
    unknowns, targets = counted(len(fit.estimates), "unknown"), len(fit.observed.targets)
    if fit.method == "prior":
        return [f"Drew {unknowns} from the prior. This is what the model allows before it meets any data."]
    rows = (fit.fitted_count or fit.observed.count) - targets
    given = [
        f"{count:,} {word}{'s' * (count > 1)}"
        for count, word in ((rows, "observation"), (targets, "target"))
        if count
    ]
    how = _METHODS.get(fit.method, fit.method)
    how = "the No-U-Turn sampler" if fit.sampler == "nuts" else how
    centre = "mode" if fit.posterior is None else "medians"
    error = f" (standard error {fit.log_likelihood_error:.2g})" if fit.log_likelihood_error else ""
    # AIC counts each unknown in full, though a prior may tie them together.
    score = (
        f"The log-likelihood is {fit.log_likelihood:,.2f}{error}, and AIC is {fit.aic:,.2f}."
        if fit.method in ("mle", "if2")
        else f"The log-likelihood at the {centre} is {fit.log_likelihood:,.2f}."
    )
    return [f"Fitted {unknowns} to {' and '.join(given)} by {how}.", score]


def fit_summary(fit: Fit) -> list[str]:
    reproduction = (fit.estimates | fit.derived).get("R0")
    sentences = [*_what_was_done(fit), *shortcomings(fit)]
    if reproduction is None:
        return sentences
    if not reproduction.determined and fit.method != "prior":
        return ["The data do not determine R0.", *sentences]
    span = f"{100 * fit.level:g}% interval {quantity(reproduction.lower)} to {quantity(reproduction.upper)}"
    span = "no interval was computed" if math.isnan(reproduction.lower) else span
    if start := fit.derived.get("R_at_start"):
        sentences.insert(
            0,
            "That is in the population as it would settle without the disease; at the start, each case "
            f"causes {quantity(start.value)} more.",
        )
    return [
        f"{'Under the prior, ' * (fit.method == 'prior')}R0 = {quantity(reproduction.value)} ({span}).",
        *sentences,
    ]
