"""A fit in plain words, and as rows for a table."""

import math

from kermack.errors import listing
from kermack.formats.data.words import counted
from kermack.inference.fit_warnings import spoken
from kermack.inference.result import Estimate, Fit
from kermack.views.text.numbers import quantity

_METHODS = {"mle": "maximum likelihood", "mcmc": "Markov chain Monte Carlo"}


def _figure(value: float) -> str:
    return quantity(value, 5) if math.isfinite(value) else "no limit"


def _remark(estimate: Estimate) -> str:
    return "not determined" if not estimate.determined else "on a bound" if estimate.at_bound else ""


def estimate_table(fit: Fit) -> tuple[list[str], list[list[str]]]:
    """Headings and rows: the unknowns, and then what follows from them."""
    sampled = any(x.r_hat is not None for x in fit.estimates.values())
    families, rows = fit.model.structure.families, []
    for name, x in (fit.estimates | fit.derived).items():
        family = families.get(name.partition("[")[0])
        said = [_remark(x), "derived" if name in fit.derived else "", family.description if family else ""]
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
                f"{_figure(x.lower)} to {_figure(x.upper)}",
                *chains,
                "; ".join(filter(None, said)),
            ]
        )
    return [
        "Name",
        "Estimate",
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
    if fit.undetermined:
        sentences.append(f"By these data, {spoken(fit.undetermined)} not determined.")
    if rows:
        sentences.append(f"Left out: {listing(rows)}.")
    return sentences


def fit_summary(fit: Fit) -> list[str]:
    reproduction = (fit.estimates | fit.derived).get("R0")
    how = _METHODS.get(fit.method, "particle Markov chain Monte Carlo")
    unknowns = counted(len(fit.estimates), "unknown")
    sentences = [
        f"Fitted {unknowns} to {fit.observed.count:,} observations by {how}.",
        f"The log-likelihood is {fit.log_likelihood:,.2f}, and AIC is {fit.aic:,.2f}.",
        *shortcomings(fit),
    ]
    if reproduction is None:
        return sentences
    if not reproduction.determined:
        return ["The data do not determine R0.", *sentences]
    span = f"{100 * fit.level:g}% interval {quantity(reproduction.lower)} to {quantity(reproduction.upper)}"
    if start := fit.derived.get("R_at_start"):
        sentences.insert(
            0,
            "That is in the population as it would settle without the disease; at the start, each case "
            f"causes {quantity(start.value)} more.",
        )
    return [f"R0 = {quantity(reproduction.value)} ({span}).", *sentences]
