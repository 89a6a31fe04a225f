"""The fits of the deterministic model: the search that they share, and what each makes of it."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from kermack.errors import KermackError, listing, warn
from kermack.inference.bayes.density import LogPosterior
from kermack.inference.bayes.laplace import Laplace
from kermack.inference.bayes.modes import Peak, peaks
from kermack.inference.bayes.sampling import WEIGHTY, sample_posterior
from kermack.inference.bayes.summary import Summary
from kermack.inference.checkpoint import Folder
from kermack.inference.data.observed import Observed
from kermack.inference.fit_warnings import overdispersion_warnings
from kermack.inference.likelihood.ode_likelihood import LogLikelihood, exact_terms
from kermack.inference.mcmc.chains import Sampling
from kermack.inference.mcmc.nuts import lanes_for
from kermack.inference.mcmc.posterior import Posterior
from kermack.inference.mle.fisher_scoring import Maxima
from kermack.inference.mle.maximum_likelihood import MaximumLikelihood
from kermack.inference.mle.multistart import (
    Objective,
    claimed,
    maxima_from,
    require_possible,
    search,
    without_impossible,
)
from kermack.inference.priors.ancestral import prior_draws
from kermack.inference.priors.coordinates import Coordinates
from kermack.inference.priors.latent import is_draw, stand_in_laws, with_plain_unknowns
from kermack.inference.result import Fit, Mode
from kermack.model.draws import has_draws
from kermack.model.model import Model

T = TypeVar("T", bound=Objective)
_NUTS_CHAINS, _OTHER_CHAINS = 8, 16
_MOST_LAYOUTS = 5


@dataclass(frozen=True)
class Job:
    model: Model
    observed: Observed
    #: Those of `ode`.
    options: Mapping[str, Any]
    starts: int
    level: float
    seed: int
    threads: int | None
    client: Any
    folder: Folder
    progress: bool | None


def _searched(
    job: Job, likelihood: LogLikelihood, made: Callable[[LogLikelihood], T], *part: str
) -> tuple[T, Observed, Maxima]:
    """The objective that the search ended with, the data that it fits, and its maxima."""
    objective, observed = made(likelihood), job.observed
    claimed(objective, job.folder, job.starts, job.seed)
    checkpoint = claimed(objective, job.folder, job.starts, job.seed, *part)
    maxima = search(
        objective,
        starts=job.starts,
        seed=job.seed,
        client=job.client,
        checkpoint=checkpoint,
        progress=job.progress,
    )
    require_possible(objective, maxima)
    values = objective.unknowns.values(maxima.points[np.argsort(-maxima.values)])
    if (possible := without_impossible(likelihood, observed, values)).count < observed.count:
        likelihood, observed = likelihood.changed(possible.terms), possible
        maxima = maxima_from(objective := made(likelihood), maxima.points)
    # A solver and a layout of delays that suited the model's own values may not suit the best ones.
    for _ in range(_MOST_LAYOUTS):
        best = objective.unknowns.values(maxima.points[maxima.values.argmax()])
        if likelihood.holds_at(best) and likelihood.suits(best):
            break
        likelihood = likelihood.changed(near=best)
        maxima = maxima_from(objective := made(likelihood), maxima.points)
    else:
        warn(
            "at the best values found, the search's log-likelihood differs from that of a fresh run, so the "
            "estimates are in doubt. Write them into the model, give a smaller rtol, and fit again."
        )
    return objective, observed, maxima


def _notes(model: Model, likelihood: LogLikelihood) -> list[str]:
    notes = [f"There are no exact gradients, as the model has {likelihood.obstacle}."] * bool(
        likelihood.obstacle
    )
    if has_draws(model.structure):
        notes.append(
            f"The random draws of events up to the end of the data are "
            f"{sum(map(is_draw, likelihood.unknowns.names)):,} further unknowns. Later ones are drawn afresh."
        )
    if rough := stand_in_laws(model):
        notes.append(
            f"A {listing(rough)} draw is replaced by a smooth one with the same mean and variance, unless it "
            "is a gamma draw of fixed shape. For the law itself, fit with a random method."
        )
    return notes


def _with_modes(fit: Summary, found: list[Peak], masses: list[float]) -> None:
    density, unknowns = found[0].density.posterior, found[0].density.posterior.unknowns
    points = np.array([x.point for x in found])
    values, heights = fit._declared(unknowns.values(points)), density(points)
    fit.modes = [
        Mode({name: float(x[k]) for name, x in values.items()}, mass, float(heights[k] - heights[0]))
        for k, mass in enumerate(masses)
    ]
    if len(found) > 1:
        spreads = {name: (x.upper - x.lower) or 1.0 for name, x in fit.estimates.items()}
        name = max(values, key=lambda x: np.ptp(values[x]) / spreads[x])
        shown = listing([f"{x.mass:.1%} at {name} = {x.values[name]:.4g}" for x in fit.modes])
        message = f"the posterior has {len(found)} modes, with about {shown}"
        if masses[1] >= WEIGHTY:
            fit.warnings.insert(
                0, f"{message}. One interval cannot describe them: choose one with bounds or priors."
            )
        else:
            fit.notes.append(f"{message[0].upper()}{message[1:]}. The estimates describe the first.")


def _prior(job: Job, plain: Model, draws: int) -> Fit:
    drawn = prior_draws(plain, draws, job.seed)
    if flat := [name for name, x in drawn.items() if np.isnan(x).any()]:
        raise KermackError(f"there is no prior to draw {listing(flat)} from. Give one, or two finite bounds.")
    values = np.column_stack([drawn[x] for x in plain.structure.unknowns])
    return _Prior(job.model, plain, job.observed, values[None], job.level)


class _Prior(Summary):
    method, _fitted, log_likelihood = "prior", False, math.nan


def fit_deterministic(job: Job, method: str, sampling: Mapping[str, Any]) -> Fit:
    """`sampling` holds those of `chains`, `draws`, `warmup` and `target_accept` that were given."""
    model, sampling = job.model, dict(sampling)
    plain = with_plain_unknowns(model, job.observed.last)
    if method == "prior":
        return _prior(job, plain, sampling.get("draws", 4000))
    sampled = method in ("mcmc", "nuts")
    width = lanes_for(max(sampling.get("chains", _NUTS_CHAINS), 4), job.threads) if sampled else None
    likelihood = LogLikelihood(plain, job.observed.terms, job.options, job.threads, width=width)
    if method == "mle" and not has_draws(model.structure):
        likelihood, observed, maxima = _searched(job, likelihood, lambda x: x)
        best_fit = MaximumLikelihood(model, likelihood, observed, maxima, job.level)
        best_fit.notes += _notes(model, likelihood)
        return best_fit
    _require_gradients(likelihood, method, sampling)
    unknowns = Coordinates(plain, job.observed.count, flat=method == "mle")
    part = "marginal modes" if unknowns.flat else "modes"
    posterior, observed, maxima = _searched(job, likelihood, lambda x: LogPosterior(x, unknowns), part)
    _require_gradients(posterior.likelihood, method, sampling)
    found, masses = peaks(posterior, maxima)
    result: Summary
    if sampled:
        named = hashlib.sha256(repr(sorted(sampling.items())).encode()).hexdigest()[:8]
        chains, doubts = sample_posterior(
            found,
            masses,
            Sampling(
                seed=job.seed,
                threads=job.threads,
                warmup=sampling.get("warmup"),
                draws=sampling.get("draws"),
                client=job.client,
                checkpoint=claimed(posterior, job.folder, job.starts, job.seed, f"chains-{named}"),
                progress=job.progress,
            ),
            nuts=posterior.exact,
            chains=sampling.get("chains", _NUTS_CHAINS if posterior.exact else _OTHER_CHAINS),
            target_accept=sampling.get("target_accept"),
        )
        result = Posterior(model, observed, unknowns, chains, job.level)
        result.warnings += doubts
        result.converged &= not doubts
    else:
        result = Laplace(model, observed, found[0], job.level)
    result.method = method
    _with_modes(result, found, masses.tolist())
    if unknowns.flat:
        result.notes.append("Priors give only their bounds here; methods 'map' and 'mcmc' use them.")
    result.notes += _notes(model, posterior.likelihood)
    terms, _ = exact_terms(result._plain, observed.terms, job.options)
    result.log_likelihood = float(sum(x.sum() for x in terms))
    # Where the posterior is curved, its medians may fit badly together, so the scatter is judged at the mode.
    best = plain.with_values(dict(zip(unknowns.names, unknowns.values(found[0].point).tolist(), strict=True)))
    result.warnings += overdispersion_warnings(
        best, observed, exact_terms(best, observed.terms, job.options)[1]
    )
    return result


def _require_gradients(likelihood: LogLikelihood, method: str, sampling: Mapping[str, Any]) -> None:
    if likelihood.obstacle and (method == "nuts" or "target_accept" in sampling):
        raise KermackError(
            f"NUTS needs exact gradients, and the model has {likelihood.obstacle}. Method 'mcmc' samples "
            f"without them."
        )
