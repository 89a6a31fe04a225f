"""Particle marginal Metropolis-Hastings: a posterior of the stochastic model.

The chain uses a particle filter's estimate in place of the likelihood. As that is unbiased, the chain's
distribution is the exact posterior for any number of particles; too few only make it stick. See Andrieu,
Doucet and Holenstein (2010), "Particle Markov chain Monte Carlo methods".
"""

import contextlib
import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from kermack.arrays import Array
from kermack.errors import KermackError, held_warnings
from kermack.experiments.execution.checkpoints import Parts
from kermack.inference.data.observed import Observed, Series
from kermack.inference.deterministic_fits import Job
from kermack.inference.likelihood.ode_likelihood import LogLikelihood
from kermack.inference.mcmc.chains import Chains, Sampling
from kermack.inference.mcmc.gradient_free import sample_gradient_free, starts_around
from kermack.inference.mcmc.posterior import Posterior
from kermack.inference.mle.multistart import maxima_from, starting_points
from kermack.inference.priors.coordinates import Coordinates
from kermack.inference.priors.latent import with_plain_unknowns
from kermack.inference.smc.bootstrap_filter import ParticleFilter, degeneracy_warnings
from kermack.inference.smc.particle_fit import (
    REPEATS,
    Estimator,
    OneThread,
    ParticleFit,
    claimed_folder,
    deviation,
    fitting_filter,
    log_mean_exp,
)
from kermack.model.model import Model
from kermack.simulation.runtime.progress import ProgressBar
from kermack.simulation.runtime.thread_pool import thread_pool
from kermack.validation import checked_threads, whole_number

SAMPLING = {"chains": 4, "draws": 1200, "warmup": 250}
#: The number of particles, when it is chosen, and while a start is sought.
FEWEST, MOST, SEARCHING = 64, 5000, 256
#: Chains stick when the standard deviation of the log-likelihood passes this.
_NOISIEST = 2.0
_ROUNDS, _PROBES = 20, 100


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
        particle_filter = estimator.particle_filter
        self.describe(particle_filter, count, estimator.pool.threads)
        own = np.array([self._plain.values[x] for x in estimator.names])
        results = estimator.results(np.tile(own, (REPEATS, 1)), count)
        repeats = np.array([x.log_likelihood for x in results])
        self.log_likelihood, self.log_likelihood_error = log_mean_exp(repeats)
        #: The standard deviation of one filter's log-likelihood, at the estimates.
        self.noise = deviation(repeats)
        self.notes.append(
            f"At the estimates, one filter's log-likelihood has a standard deviation of {self.noise:.2g}; "
            f"that given is from {REPEATS} filters."
        )
        # The chains may have run elsewhere, so values like those that they proposed are tried here.
        points = chains.points.reshape(-1, len(own))
        first, second, third = points[estimator.random.integers(len(points), size=(3, _PROBES))]
        estimator.failures.clear()
        estimator(unknowns.values(first + second - third), min(count, FEWEST))
        failures = estimator.failures
        if self.noise > _NOISIEST:
            worst = min(results, key=lambda x: x.fewest).worst
            self.warnings.append(
                f"with {count:,} particles the log-likelihood has a standard deviation of {self.noise:.2g}, "
                f"so the chains stick and the posterior is unreliable. The hardest row is {worst}. Take more "
                "particles, or let the observations scatter more."
            )
        if failures:
            self.warnings.append(
                f"the model could not be run at {len(failures)} of {_PROBES} values like those proposed, "
                f"which count as impossible. At the first: {str(failures[0]).splitlines()[0]}"
            )
        particle_filter.warn_of_model(self.model, results[0])


class _Density:
    """Of whitened points. A filter's seed is made from the fit's and the point, and as no point is proposed
    twice, the estimates are independent, yet the same wherever and in whatever order they are made."""

    def __init__(
        self,
        unknowns: Coordinates,
        series: Sequence[Series],
        simulator: str,
        options: Mapping[str, Any],
        frame: tuple[Array, Array],
        count: int,
        seed: int,
    ) -> None:
        # Coordinates have working memory, so each thread needs its own.
        self._unknowns, self._frame, self._count, self._seed = copy.copy(unknowns), frame, count, seed
        with held_warnings():
            particle_filter = ParticleFilter(unknowns.model, series, simulator, options)
            self._estimator = Estimator(
                unknowns.model, particle_filter, OneThread(lambda _: None), np.random.default_rng(seed)
            )
        self(np.zeros((1, len(unknowns))))  # compiles here, before there are threads

    def __call__(self, whitened: Array) -> Array:
        points = self._frame[0] + whitened @ self._frame[1].T
        densities = self._unknowns.log_density(points).copy()
        for k, values in enumerate(self._unknowns.values(points)):
            words = [self._seed, *whitened[k].astype(np.float32).view(np.uint32).tolist()]
            with held_warnings():
                found = self._estimator.run(
                    values, self._count, int(np.random.default_rng(words).integers(2**63))
                )
            densities[k] += -math.inf if isinstance(found, KermackError) else found.log_likelihood
        return densities


def _beginning(estimator: Estimator, unknowns: Coordinates, job: Job, count: int, chains: int) -> Parts:
    """The number of particles, the frame that whitens the posterior, and where the chains start in it."""
    start = _best_start(estimator, unknowns, job.observed, job.starts, count or SEARCHING)
    centre, covariance = _approach(estimator, unknowns, start, count or SEARCHING, job.progress)
    count = count or _enough_particles(estimator, unknowns.values(centre))
    root, starts = starts_around(
        lambda points: _density(estimator, unknowns, points, count),
        centre[None],
        np.linalg.inv(covariance),
        (unknowns.lowest, unknowns.highest),
        chains,
        estimator.random,
    )
    return {"particles": np.array(count), "centre": centre, "root": root, "starts": starts}


def fit_by_particles(job: Job, simulator: str, sampling: Mapping[str, int]) -> ParticlePosterior:
    """The job's options are `particles` and those of the simulator."""
    model, observed, options = with_plain_unknowns(job.model), job.observed, dict(job.options)
    unknowns, threads = Coordinates(model, observed.count), checked_threads(job.threads)
    count = whole_number("particles", options.pop("particles"), most=10**9) if "particles" in options else 0
    particle_filter = fitting_filter(model, observed.terms, simulator, options)
    checkpoint = claimed_folder(job, particle_filter, method="pmcmc", particles=count, **sampling)
    with thread_pool(threads) as pool:
        estimator = Estimator(model, particle_filter, pool, np.random.default_rng(job.seed))
        estimator.run(unknowns.values(unknowns.first), 1, 0)  # compiles here, where Ctrl-C reaches it
        if (begun := checkpoint.read(0) if checkpoint and checkpoint.has(0) else None) is None:
            begun = _beginning(estimator, unknowns, job, count, sampling["chains"])
            if checkpoint:
                checkpoint.write(0, begun)
        count, frame = int(begun["particles"]), (begun["centre"], begun["root"])
        chains = sample_gradient_free(
            functools.partial(
                _Density, unknowns, observed.terms, simulator, particle_filter.options, frame, count, job.seed
            ),
            begun["starts"],
            Sampling(
                warmup=sampling["warmup"],
                draws=sampling["draws"],
                seed=job.seed,
                threads=threads,
                client=job.client,
                checkpoint=checkpoint,
                progress=job.progress,
            ),
            group=1,
        )
        chains = chains._replace(points=frame[0] + chains.points @ frame[1].T)
        estimator.random = np.random.default_rng([job.seed, 3])
        return ParticlePosterior(job.model, estimator, observed, unknowns, chains, job.level, count)
