"""A posterior by Markov chains, which start around its modes."""

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.inference.bayes.density import Density
from kermack.inference.bayes.modes import Peak
from kermack.inference.mcmc.chains import Chains, Sampling
from kermack.inference.mcmc.gradient_free import sample_gradient_free
from kermack.inference.mcmc.nuts import sample_nuts

#: A mode with this share of the mass gets chains of its own.
WEIGHTY = 0.01
#: The solver may vary the log density by this much over the posterior, which moves no quantile visibly. Past
#: the second figure, the draws are in doubt.
_UNSEEN, _SEEN = 0.01, 0.1
_CHECKED_DRAWS = 12
#: A gradient this large at the mode comes from unstable steps, which leave no mark on a state at rest.
_STEEP = 1e3


def _starts(peaks: list[Peak], masses: Array, chains: int, random: np.random.Generator) -> Array:
    """In the z of the first, and spread more widely than the posterior."""
    weighty = np.flatnonzero(masses >= min(WEIGHTY, masses[0]))[:chains]
    shares = (np.arange(chains - len(weighty)) + 0.5) / max(chains - len(weighty), 1)
    owners = np.append(weighty, np.searchsorted(masses.cumsum(), shares))
    starts, lost = np.empty((chains, len(peaks[0].point))), np.arange(chains)
    for shrink in 1.3 * 0.7 ** np.arange(60):
        starts[lost] = shrink * random.standard_normal((len(lost), starts.shape[1]))
        for k in lost[owners[lost] > 0]:
            starts[k] = peaks[0].transport.inverse(peaks[owners[k]].density.points(starts[k : k + 1]))[0]
        # Off a curved ridge, the density may be so low that a chain would take long to come back.
        heights = np.array([peaks[0].density(peaks[0].transport.inverse(x.point[None]))[0] for x in peaks])
        lost = lost[~(peaks[0].density(starts[lost]) > heights[owners[lost]] - 10 - 3 * starts.shape[1])]
        if not lost.size:
            return starts
    raise KermackError("no chain could be started: the data are impossible all around the best values found")


def _quickest(density: Density, z: Array) -> Density:
    """With the loosest tolerance whose error at these points cannot be seen."""
    if density.accuracy is None:
        return density
    exact, tight = density(z), density.accuracy.rtol
    for rtol in (*(() if "rtol" in density.posterior.options else (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)), tight):
        rough = Density(density.posterior, density.transport, density.accuracy._replace(rtol=rtol))
        rough.suit(z)
        if np.ptp(rough(z) - exact) < _UNSEEN / 3 and abs(rough.compiled_gradient(0 * z[:1])).max() < _STEEP:
            return rough
    return density


def _solver_doubts(density: Density, z: Array, totals: Array) -> list[str]:
    """Compare the density that the chains saw with the usual solver's, as in Timonen, Siccha, Bales,
    Lähdesmäki and Vehtari (2023), "An importance sampling approach for reliable and efficient inference in
    Bayesian ordinary differential equation models"."""
    posterior = density.posterior
    exact, values = Density(posterior, density.transport)(z), density.values(z)
    try:
        errors = totals - exact + posterior.likelihood.at(values) - posterior.likelihood.second_route(values)
    except KermackError:
        errors = np.array([np.inf])
    if not np.isfinite(errors).all():
        return [
            "at some of the draws the model could not be run again by the usual solver, so the posterior is "
            "in doubt. With 'start at equilibrium', the equilibrium may be unstable there."
        ]
    if np.ptp(errors) > _SEEN:
        return [
            f"over the draws, the log-likelihood differs from the usual solver's by up to "
            f"{abs(errors).max():.2g}, so the posterior is in doubt. Give a smaller rtol or max_step, or "
            f"start the model at the estimates."
        ]
    return []


def sample_posterior(
    peaks: list[Peak],
    masses: Array,
    sampling: Sampling,
    *,
    nuts: bool,
    chains: int,
    target_accept: float | None = None,
) -> tuple[Chains, list[str]]:
    """The chains, over the coordinates of the unknowns; and any doubts about the solver."""
    starts = _starts(peaks, masses, chains, np.random.default_rng([sampling.seed, 3]))
    density = _quickest(peaks[0].density, np.vstack([starts, 0.7 * starts, 0 * starts[:1]]))
    sampling = sampling._replace(
        judged=lambda z: np.concatenate([density.points(z), density.values(z)], axis=2)
    )
    if nuts:
        found = sample_nuts(density.evaluator, starts, sampling, target_accept)
    else:
        found = sample_gradient_free(density.afresh, starts, sampling, cost=density.posterior.likelihood.cost)
    z = found.points.reshape(-1, starts.shape[1])
    checked = z[np.linspace(0, len(z) - 1, _CHECKED_DRAWS).astype(int)]
    return found._replace(points=density.points(found.points)), _solver_doubts(
        density, checked, density(checked)
    )
