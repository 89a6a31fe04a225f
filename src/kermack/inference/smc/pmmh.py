"""Particle marginal Metropolis-Hastings: a posterior of the stochastic model.

The chain uses a particle filter's estimate in place of the likelihood. As that is unbiased, the chain's
distribution is the exact posterior for any number of particles; too few only make it stick. See Andrieu,
Doucet and Holenstein (2010), "Particle Markov chain Monte Carlo methods".
"""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.inference.data.observed import Observed
from kermack.inference.likelihood.ode_likelihood import LogLikelihood
from kermack.inference.mcmc.chains import Chains
from kermack.inference.mcmc.gradient_free import sample_around
from kermack.inference.mcmc.posterior import Posterior
from kermack.inference.mle.multistart import maxima_from, starting_points
from kermack.inference.priors.coordinates import Coordinates
from kermack.inference.priors.latent import with_plain_unknowns
from kermack.inference.smc.bootstrap_filter import ParticleFilter, degeneracy_warnings
from kermack.inference.smc.particle_fit import REPEATS, Estimator, ParticleFit, deviation
from kermack.model.model import Model
from kermack.simulation.runtime.progress import ProgressBar
from kermack.simulation.runtime.thread_pool import thread_pool
from kermack.validation import checked_threads, whole_number

SAMPLING = {"chains": 4, "draws": 1200, "warmup": 250}
#: The number of particles, when it is chosen, and while a start is sought.
FEWEST, MOST, SEARCHING = 64, 5000, 256
#: Chains stick when the standard deviation of the log-likelihood passes this.
_NOISIEST = 2.0
_ROUNDS = 20
#: A fit runs thousands of filters, so its default step is this many times that of `simulate`.
_COARSER = 5


def _density(estimator: Estimator, unknowns: Coordinates, points: Array, count: int) -> Array:
    return estimator(unknowns.values(points), count) + unknowns.log_density(points)


def _best_start(
    estimator: Estimator, unknowns: Coordinates, observed: Observed, starts: int, count: int
) -> Array:
    """Of the deterministic fit, the model's own values and some others, what the filter likes best."""
    points = [unknowns.first[None], unknowns.spread(2 * starts, estimator.random)[1::2]]
    with contextlib.suppress(KermackError):  # as in a switching environment
        likelihood = LogLikelihood(estimator.model, observed.terms, {}, estimator.pool.threads)
        maxima = maxima_from(likelihood, starting_points(likelihood, starts, 0))
        best = unknowns.points(likelihood.unknowns.values(maxima.points[np.argsort(-maxima.values)[:3]]))
        # A maximum on a bound is infinitely far out in these coordinates.
        points.append(np.where(np.isfinite(best), best, unknowns.first + 5 * np.sign(np.nan_to_num(best))))
    candidates = np.vstack(points)
    for particles in (count, 8 * count):
        densities = _density(estimator, unknowns, candidates, particles)
        if densities.max() > -np.inf:
            return np.asarray(candidates[densities.argmax()])
        candidates = np.vstack([candidates, unknowns.spread(8 * starts, estimator.random)])
    own = estimator.run(unknowns.values(unknowns.first), count, 0)
    if isinstance(own, KermackError):
        raise own
    raise KermackError(
        "the data are impossible at every start that was tried. At the model's own values, "
        f"{' '.join(degeneracy_warnings(own, count))}"
    )


def _approach(
    estimator: Estimator, unknowns: Coordinates, centre: Array, count: int, progress: bool | None
) -> tuple[Array, Array]:
    """A rough mean and covariance of the posterior, by rounds of importance sampling with tempered weights.

    The deterministic fit is a poor guide to either: it blames the observations for all the noise.
    """
    size, settled = len(centre), 0
    covariance, number = 0.3**2 * np.eye(size), 32 + 16 * size
    with ProgressBar("Finding a start", progress) as bar:
        for turn in range(_ROUNDS):
            normal = estimator.random.standard_normal((number, size))
            points = centre + 1.4 * normal @ np.linalg.cholesky(covariance).T
            densities = _density(estimator, unknowns, points, count)
            if (possible := np.isfinite(densities)).sum() < 2 * size + 2:
                covariance /= 4
                continue
            points, densities = points[possible], (densities + (normal**2).sum(axis=1) / 2)[possible]
            for power in 0.7 ** np.arange(80):
                weights = special.softmax(power * densities)
                if 1 / (weights**2).sum() > len(weights) / 5:
                    break
            centre = weights @ points
            covariance = 0.2 * covariance + 0.8 * (weights * (points - centre).T) @ (points - centre)
            settled += power > 0.4
            if settled == 3:
                break
            if bar.due:
                bar.update(turn / _ROUNDS)
    return centre, covariance


def _enough_particles(estimator: Estimator, values: Array) -> int:
    """As many as make the variance of the log-likelihood about 1/2, which leaves room for worse points."""
    count = SEARCHING
    for _ in range(3):
        wanted = int(np.clip(2 * count * deviation(estimator.repeated(values, count)) ** 2, FEWEST, MOST))
        if wanted <= 1.5 * count:
            return wanted
        count = min(wanted, 4 * count)
    return count


class ParticlePosterior(ParticleFit, Posterior):
    method = "pmcmc"

    def __init__(
        self,
        declared: Model,
        estimator: Estimator,
        observed: Observed,
        unknowns: Coordinates,
        chains: Chains,
        level: float,
        count: int,
    ) -> None:
        super().__init__(declared, observed, unknowns, chains, level)
        particle_filter, failures = estimator.particle_filter, list(estimator.failures)
        self.simulator, self.options, self.particles = particle_filter.method, particle_filter.options, count
        self._threads = estimator.pool.threads
        own = np.array([self._plain.values[x] for x in estimator.names])
        results = estimator.results(np.tile(own, (REPEATS, 1)), count)
        repeats = np.array([x.log_likelihood for x in results])
        self.log_likelihood = float(special.logsumexp(repeats) - math.log(REPEATS))
        #: The standard deviation of one filter's log-likelihood, at the estimates.
        self.noise = deviation(repeats)
        step = f" in steps of {self.options['dt']:g}" if "dt" in self.options else ""
        self.notes += [
            f"The model was simulated by '{self.simulator}'{step}, with {count:,} particles. At the "
            f"estimates, one filter's log-likelihood has a standard deviation of {self.noise:.2g}; that "
            f"given is from {REPEATS} filters.",
            "Each fitted value is predicted from the data before it, and forecasts go on from all the data.",
        ]
        if self.noise > _NOISIEST:
            worst = min(results, key=lambda x: x.fewest).worst
            self.warnings.append(
                f"with {count:,} particles the log-likelihood has a standard deviation of {self.noise:.2g}, "
                f"so the chains stick and the posterior is unreliable. The hardest row is {worst}. Take more "
                "particles, or let the observations scatter more."
            )
        if failures:
            self.warnings.append(
                f"the model could not be run at {len(failures):,} proposed values, which count as "
                f"impossible. At the first: {str(failures[0]).splitlines()[0]}"
            )
        particle_filter.warn_of_model(self.model, results[0])


def fit_by_particles(
    model: Model,
    observed: Observed,
    simulator: str,
    options: Mapping[str, Any],
    sampling: Mapping[str, int],
    *,
    starts: int,
    level: float,
    seed: int,
    threads: int | None,
    progress: bool | None,
) -> ParticlePosterior:
    """`options` are `particles` and those of the simulator."""
    declared, model = model, with_plain_unknowns(model)
    unknowns, options = Coordinates(model, observed.count), dict(options)
    count = whole_number("particles", options.pop("particles"), most=10**9) if "particles" in options else 0
    particle_filter = ParticleFilter(model, observed.terms, simulator, options)
    if "dt" in particle_filter.options and "dt" not in options:
        particle_filter.options["dt"] *= _COARSER
    with thread_pool(checked_threads(threads)) as pool:
        estimator = Estimator(model, particle_filter, pool, np.random.default_rng(seed))
        estimator.run(unknowns.values(unknowns.first), 1, 0)  # compiles here, where Ctrl-C reaches it
        start = _best_start(estimator, unknowns, observed, starts, count or SEARCHING)
        centre, covariance = _approach(estimator, unknowns, start, count or SEARCHING, progress)
        count = count or _enough_particles(estimator, unknowns.values(centre))
        estimator.failures.clear()
        chains = sample_around(
            lambda points: _density(estimator, unknowns, points, count),
            centre[None],
            np.linalg.inv(covariance),
            (unknowns.lowest, unknowns.highest),
            sampling["chains"],
            sampling["warmup"],
            sampling["draws"],
            estimator.random,
            progress,
        )
        return ParticlePosterior(declared, estimator, observed, unknowns, chains, level, count)
