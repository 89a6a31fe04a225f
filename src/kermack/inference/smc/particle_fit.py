"""What the fits of a stochastic model share: filters at many values, and predictions from them."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import special

from kermack.arrays import Array
from kermack.errors import KermackError, recorded_warnings, warn
from kermack.experiments.execution.checkpoints import Checkpoint
from kermack.inference.checkpoint import claimed_for
from kermack.inference.data.observed import Observed, Series
from kermack.inference.data.updates import newer_data, update_note
from kermack.inference.deterministic_fits import Job
from kermack.inference.result import Fit
from kermack.inference.smc.bootstrap_filter import FEWEST_EFFECTIVE, Filtered, ParticleFilter
from kermack.model.model import Model
from kermack.simulation.runtime.thread_pool import ThreadPool, thread_pool

REPEATS = 24
#: A fit runs thousands of filters, so its default step is this many times that of `simulate`.
_COARSER = 5
#: Predictions share this many filters among their draws, each with at least so many particles.
_MOST_FILTERS, _FEWEST = 250, 256
#: Newer data are checked by a filter with at least so many particles.
_CHECKING = 2000


def usual_simulator(model: Model) -> str:
    if model.structure.gamma_noises:
        return "binomial"
    return "sde" if model.structure.noises else "langevin" if model.structure.derivatives else "binomial"


def fitting_filter(
    model: Model, series: Sequence[Series], simulator: str, options: Mapping[str, Any]
) -> ParticleFilter:
    particle_filter = ParticleFilter(model, series, simulator, options)
    if "dt" in particle_filter.options and "dt" not in options and model.structure.step is None:
        particle_filter.options["dt"] *= _COARSER
    return particle_filter


def claimed_folder(job: Job, particle_filter: ParticleFilter, *part: str, **more: Any) -> Checkpoint | None:
    fixed = {"starts": job.starts, "seed": job.seed, "simulator": particle_filter.method}
    settings = {**fixed, **particle_filter.options, **more}
    return claimed_for(job.model, particle_filter.series, job.folder, *part, **settings)


class Estimator:
    """Estimates of the log-likelihood at many values, over threads. Each has a seed of its own."""

    def __init__(
        self, model: Model, particle_filter: ParticleFilter, pool: ThreadPool, random: np.random.Generator
    ) -> None:
        self.model, self.particle_filter, self.pool, self.random = model, particle_filter, pool, random
        self.names = tuple(model.structure.unknowns)
        self.failures: list[KermackError] = []

    def run(self, values: Array, count: int, seed: int, paths: int = 0) -> Filtered | KermackError:
        try:
            model = self.model.with_values(dict(zip(self.names, values.tolist(), strict=True)))
            return self.particle_filter(model, count, seed, self.pool, paths=paths)
        except KermackError as error:
            return error

    def results(self, rows: Array, count: int, paths: int = 0) -> list[Filtered]:
        seeds = self.random.integers(2**63, size=len(rows)).tolist()
        found = self.pool.map(lambda values, seed: self.run(values, count, seed, paths), list(rows), seeds)
        self.failures += [x.with_traceback(None) for x in found if isinstance(x, KermackError)]
        return [Filtered(-math.inf) if isinstance(x, KermackError) else x for x in found]

    def __call__(self, rows: Array, count: int) -> Array:
        return np.array([x.log_likelihood for x in self.results(rows, count)])

    def repeated(self, values: Array, count: int) -> Array:
        return self(np.tile(values, (REPEATS, 1)), count)


def deviation(estimates: Array) -> float:
    """Their standard deviation. An estimate of 0 counts as one far below the best."""
    top = estimates.max()
    return float(np.where(estimates > -np.inf, estimates, top - 5).std(ddof=1)) if top > -np.inf else math.inf


def log_mean_exp(estimates: Array) -> tuple[float, float]:
    """The logarithm of the mean likelihood, and its standard error by the jackknife."""
    count, mean = len(estimates), float(special.logsumexp(estimates) - math.log(len(estimates)))
    others = special.logsumexp(np.where(np.eye(count, dtype=bool), -np.inf, estimates), axis=1)
    return mean, float(math.sqrt(count - 1) * others.std()) if np.isfinite(others).all() else math.inf


class OneThread(ThreadPool):
    """One thread, whose filter can be stopped in the middle of a long move."""

    def __init__(self, report: Callable[[float], None]) -> None:
        self.threads, self._report, self.share = 1, report, 0.0

    def heartbeat(self) -> None:
        self._report(self.share)


class ParticleFit(Fit):
    """A fit whose likelihood is a particle filter's."""

    simulator: str
    #: Those of the simulator.
    options: dict[str, Any]
    particles: int
    #: The standard deviation of one filter's log-likelihood, at the estimates.
    noise: float
    _threads: int

    def describe(
        self, particle_filter: ParticleFilter, particles: int, threads: int, filters: int = _MOST_FILTERS
    ) -> None:
        """Record how the model was simulated. Predictions will share this many `filters` among their
        draws."""
        self.simulator, self.options = particle_filter.method, particle_filter.options
        self.particles, self._threads, self._filters = particles, threads, filters
        step = f" in steps of {self.options['dt']:g}" if "dt" in self.options else ""
        self.notes += [
            f"The model was simulated by '{self.simulator}'{step}, with {particles:,} particles.",
            "Each fitted value is predicted from the data before it, and forecasts go on from all the data.",
        ]

    def predictions(self, model: Model, observed: Observed, count: int, seed: int) -> list[list[Array]]:
        """Each value is drawn given the data before its time, so those past the data go on from all of
        them."""
        if missing := [x.name for x in self.observed.terms if x.name not in model.structure.measured]:
            raise KermackError(
                f"a forecast goes on from the data, so the scenario must observe {missing[0]} too"
            )
        particle_filter = ParticleFilter(
            model, self.observed.terms, self.simulator, self.options, observed.series
        )
        paths = -(-count // self._filters)
        with thread_pool(self._threads) as pool:
            self._check_past(model, pool)
            estimator = Estimator(model, particle_filter, pool, np.random.default_rng([seed, 2]))
            estimator.names = tuple(self.estimates)
            # Compiled here, as threads would each compile it, and free code that another is running.
            estimator.run(np.array([x.value for x in self.estimates.values()]), 1, 0)
            draws, particles = self.draws(-(-count // paths), seed), max(self.particles, _FEWEST)
            results = estimator.results(draws, particles, paths)
            # A row that few particles can give is missed by a small filter.
            if missed := [k for k, x in enumerate(results) if x.log_likelihood == -math.inf]:
                for k, x in zip(missed, estimator.results(draws[missed], 10 * particles, paths), strict=True):
                    results[k] = x
        sound = [x for x in results if x.log_likelihood > -math.inf]
        if len(sound) <= len(results) / 2:
            cause = (
                estimator.failures[0] if estimator.failures else "the data are impossible under this model"
            )
            raise KermackError(f"most runs of the forecast failed: {cause}")
        lost = [np.full_like(x, np.nan) for x in sound[0].predictions]
        found = [x.predictions if x.log_likelihood > -math.inf else lost for x in results]
        return [list(np.concatenate(each, axis=1)[:, :count]) for each in zip(*found, strict=True)]

    def updated(self, data: Any, **options: Any) -> Self:
        with recorded_warnings() as messages:
            newer = newer_data(self.model, self.observed, data, self.settings, options)
            count = max(4 * self.particles, _CHECKING)
            particle_filter = ParticleFilter(self.model, newer.terms, self.simulator, self.options)
            with thread_pool(self._threads) as pool:
                result = particle_filter(self.model, count, 0, pool, shared=True)
            if result.log_likelihood == -math.inf or result.fewest < FEWEST_EFFECTIVE:
                warn(
                    f"at the estimates, next to none of {count:,} particles can give {result.worst} in the "
                    "newer data, so forecasts from them are unreliable. Check that value, or fit again."
                )
        fit, earlier = copy.copy(self), self.observed
        fit.observed = replace(
            newer,
            notes=(*newer.notes, update_note(self.fitted_count or earlier.count, earlier, newer)),
            warnings=tuple(x for x in messages if x not in self.warnings or self._passing(x)),
        )
        fit.fitted_count = self.fitted_count or earlier.count
        fit.notes = [*fit.observed.notes, *(x for x in self.notes if x not in earlier.notes)]
        fit.warnings = [*(x for x in self.warnings if not self._passing(x)), *fit.observed.warnings]
        return fit

    def _passing(self, warning: str) -> bool:
        """Whether it is of an update's data. Those of the fitted data bear on the estimates, and stay."""
        return self.fitted_count is not None and warning in self.observed.warnings

    def _facts(self, folder: str) -> dict[str, Any]:
        own = {"options": self.options, "particles": self.particles, "filters": self._filters}
        return super()._facts(folder) | {"filter": own | {"noise": self.noise}}

    def _check_past(self, model: Model, pool: ThreadPool) -> None:
        """Warn of a scenario that also changes what came before the end of the data."""
        if model.structure is self.model.structure and model.values == self.model.values:
            return
        fitted, other = (
            ParticleFilter(x, self.observed.terms, self.simulator, self.options)(
                x, 16 * self.particles, 0, pool, shared=True
            ).log_likelihood
            for x in (self.model, model)
        )
        if abs(other - fitted) > 0.1 + 1.5 * self.noise:
            warn(
                "the scenario differs from the fitted model before the data end (its log-likelihood is "
                f"{other:.1f}, against {fitted:.1f}). Its runs are still held to the data, so it does not "
                "show what would have happened. For that, simulate it."
            )
