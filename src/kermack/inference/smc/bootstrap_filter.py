"""The bootstrap particle filter.

Particles move as the model does. At each row of the data they are weighted by the density of what was seen,
and resampled. The product of the mean weights is an unbiased estimate of the likelihood. See Gordon, Salmond
and Smith (1993), "Novel approach to nonlinear/non-Gaussian Bayesian state estimation".
"""

import itertools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, time_text, unknown, warn
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.measurement import counted_labels, observing
from kermack.inference.likelihood.ode_predictions import r0_function
from kermack.inference.smc.measurement_model import MeasurementModel, ObservationTimes
from kermack.model.contacts import warn_of_transposed
from kermack.model.draws import has_draws
from kermack.model.expressions.expression import names_in
from kermack.model.model import Model
from kermack.model.structure import R0_SYMBOL
from kermack.model.transforms.stays import stays_of
from kermack.model.value_sets import Varying
from kermack.simulation.covariate_reach import warn_beyond_tables
from kermack.simulation.events.schedule import step_counts
from kermack.simulation.methods import METHODS
from kermack.simulation.particles.propagate import Propagator
from kermack.simulation.particles.propagate_driver import GROUP
from kermack.simulation.particles.resampling import resample
from kermack.simulation.preparation import prepared
from kermack.simulation.request import Request
from kermack.simulation.runtime.fixed_step import checked_step
from kermack.simulation.runtime.progress import ProgressBar
from kermack.simulation.runtime.thread_pool import ThreadPool, thread_pool
from kermack.simulation.sde.solve import warn_of_long_step
from kermack.simulation.system import System
from kermack.validation import check_memory, checked_seed, checked_threads, whole_number

#: With fewer effective particles than this at a row, its term is rough and most likely too low.
FEWEST_EFFECTIVE = 5
#: The relative variance of the estimate is about one over the number of ancestors, until that nears 1.
_FEWEST_ANCESTORS = 8


@dataclass
class Filtered:
    log_likelihood: float = 0.0
    #: The least effective number of particles, and the row at which it was.
    fewest: float = math.inf
    worst: str = ""
    #: If traced: the effective number of first particles from which the last ones descend.
    ancestors: float = math.inf
    #: The first row at which some particles gave no distribution.
    undefined: str = ""
    #: For each series asked for, the arguments of its distribution over (argument, path, time).
    predictions: list[Array] = field(default_factory=list)
    propagators: Sequence[Propagator] = ()


class Watcher(Protocol):
    """Follows one run of a filter. The arrays that it is shown are reused."""

    def begin(self, system: System, times: Array, count: int) -> None: ...

    def moved(self, leg: int, particles: Array) -> None:
        """At each of the times, before any weighing. Counters hold the events since the time before."""

    def resampled(self, leg: int, parents: Integers, term: float, effective: float) -> None: ...


class Perturbation(Protocol):
    """Gives each particle its own values, which the model holds as variables, for iterated filtering."""

    def starts(self, system: System) -> Array:
        """Over (state, particle)."""

    def weighed(self, weights: Array) -> None:
        """May change the log weights, before resampling."""

    def perturb(self, particles: Array, parents: Integers) -> None:
        """After resampling."""


def _prepared(model: Model, method: str) -> Model:
    solved = prepared(observing(model), method)
    if stays_of(solved.structure, fixed=True):
        raise KermackError(
            "the particle filter cannot carry a fixed stay from one observation to the next. "
            "Use an erlang stay, or the deterministic model."
        )
    if solved.structure.lagged:
        raise KermackError(
            "the particle filter cannot carry a delay from one observation to the next. "
            "Use an erlang stay in its place, or the deterministic model."
        )
    return solved


def _warn_of_odd_steps(gaps: Array, dt: float) -> None:
    """Where an interval is only a few steps, one more makes another model."""
    steps = step_counts(gaps, dt)
    if gaps.size and np.ptp(gaps) < 0.06 * gaps.max() and steps.min() < steps.max() <= 5:
        warn(
            f"the rows are almost evenly spaced, as rounded times are, so some are {steps.min():g} steps of "
            f"dt apart and others {steps.max():g}. To make all the first, give "
            f"dt={1.001 * gaps.max() / steps.min():.4g}."
        )


class ParticleFilter:
    """A filter for one model under any of its values, which several threads may run at once."""

    def __init__(
        self,
        model: Model,
        series: Sequence[Series],
        method: str,
        options: Mapping[str, Any],
        asked: Sequence[Series] = (),
        *,
        halts: Sequence[float] = (),
        counted: Sequence[str] = (),
    ) -> None:
        """`asked` are series to predict, each value from the data before its time. `halts` and `counted` are
        further times and flow labels, for a `Watcher`."""
        self.series, self.asked, self.method, self.options = series, asked, method, dict(options)
        solved = _prepared(model, method)
        self._counted = tuple(dict.fromkeys([*counted_labels(model, [*series, *asked]), *counted]))
        self._rounded = frozenset(Varying(model, list(model.structure.unknowns)).compartments)
        self._schedule, self._halts = ObservationTimes(model, [*series, *asked], None, halts), halts
        self._targets = model.structure.targets
        needs_r0 = any(R0_SYMBOL in names_in(*model.structure.measured[x.name].formulas) for x in series)
        self._r0 = r0_function(model, list(model.structure.unknowns)) if needs_r0 else None
        self._theory = threading.Lock()
        warn_beyond_tables(model, self._schedule.times[-1])
        if METHODS[method].fixed_step:
            self.options["dt"] = checked_step(self.request(solved, self._schedule, 0), options.get("dt"))

    def request(self, solved: Model, schedule: ObservationTimes, seed: int) -> Request:
        system = System.of(solved, self._counted)
        return Request(solved, system, schedule.times, np.zeros(0, dtype=np.int64), seed=seed)

    def __call__(
        self,
        model: Model,
        count: int,
        seed: int,
        pool: ThreadPool,
        *,
        shared: bool = False,
        traced: bool = False,
        paths: int = 0,
        report: Callable[[float], None] | None = None,
        watcher: Watcher | None = None,
        swarm: Perturbation | None = None,
    ) -> Filtered:
        """With `shared`, the particles are shared out among the pool. Otherwise the caller is one of it."""
        solved, schedule, everything = (
            _prepared(model, self.method),
            self._schedule,
            [*self.series, *self.asked],
        )
        if solved.start_time != schedule.times[0] or any(schedule.delayed):
            schedule = ObservationTimes(model, everything, self.options.get("dt", 0.0), self._halts)
        with self._theory:
            values = [model.values[x] for x in model.structure.unknowns]
            r0 = float(self._r0(np.array([values]))[0]) if self._r0 else math.nan
        request, random = self.request(solved, schedule, seed), np.random.default_rng([seed, 1])
        groups = -(-count // GROUP)
        threads = min(pool.threads, max(1, groups // 2)) if shared else 1
        edges = [min(count, GROUP * (groups * k // threads)) for k in range(threads + 1)]
        propagators = [
            Propagator(request, METHODS[self.method], self.options, self._rounded) for _ in range(threads)
        ]
        rows, measurements = len(request.system.states) + len(solved.structure.events), []
        for series, delayed, depth in zip(everything, schedule.delayed, schedule.depths, strict=True):
            measurements.append(
                MeasurementModel(solved, request.system, series, delayed, rows, depth, count, r0)
            )
            rows = measurements[-1].end
        check_memory(count * (3.0 * rows + 6), "Take fewer particles.")
        particles, children = np.zeros((2, rows, count))
        starts = swarm.starts(request.system) if swarm else None
        particles[: len(request.system.states)] = propagators[0].starts(count, random, starts)
        for measurement in measurements:
            measurement.begin(particles)
        weights, parents = np.zeros(count), np.zeros(count, dtype=np.int64)
        offsets = random.uniform(1e-6, 1 - 1e-6, len(schedule.times)).tolist()
        result, chosen = (
            Filtered(propagators=propagators),
            random.permutation(count)[np.arange(paths) % count] if paths else parents[:0],
        )
        result.predictions = [
            np.full((x.size, paths, len(series.times)), np.nan)
            for x, series in zip(measurements[len(self.series) :], self.asked, strict=True)
        ]
        origins = np.arange(count if traced else 0)
        counters = slice(len(solved.structure.states), len(request.system.states))
        if watcher:
            watcher.begin(request.system, schedule.times, count)
        for leg, (time, opening, closing) in enumerate(schedule.stops):
            # The first leg is made here, where Ctrl-C reaches the compiler.
            if threads == 1 or leg == 0:
                for propagator, (first, last) in zip(propagators, itertools.pairwise(edges), strict=True):
                    propagator.move(particles, leg, first, last, pool.heartbeat)
            else:
                pool.map(
                    Propagator.move,
                    propagators,
                    [particles] * threads,
                    [leg] * threads,
                    edges[:-1],
                    edges[1:],
                    [pool.heartbeat] * threads,
                )
            if watcher:
                watcher.moved(leg, particles)
            for measurement in measurements:
                measurement.remember(particles, time, read=bool(closing))
            particles[counters] = 0.0
            for k, row in opening:
                measurements[k].open(particles, row)
            seen = []
            for k, row in closing:
                if k >= len(self.series):
                    arguments = measurements[k].arguments(particles.take(chosen, axis=1), row)
                    result.predictions[k - len(self.series)][:, :, row] = arguments
                    measurements[k].close(particles, row)
                    continue
                seen.append((k, row))
                if undefined := measurements[k].weigh(particles, row, weights):
                    if undefined == count and not swarm:
                        arguments = measurements[k].arguments(particles, row)
                        observation = solved.structure.measured[self.series[k].name]
                        law, given = observation.law.name, ", ".join(f"{x:.6g}" for x in arguments[:, 0])
                        raise observation.span.error(
                            f"for {self._place(k, row)}, this is {law}({given}), which is no distribution"
                        )
                    result.undefined = result.undefined or self._place(k, row)
                measurements[k].close(particles, row)
            if seen:
                if swarm:
                    swarm.weighed(weights)
                term, effective = resample(weights, offsets[leg], particles, parents, children)
                particles, children = children, particles
                result.log_likelihood += term
                if swarm:
                    swarm.perturb(particles, parents)
                if watcher:
                    watcher.resampled(leg, parents, term, effective)
                origins = origins[parents] if traced else origins
                if effective < result.fewest:
                    result.fewest, result.worst = effective, " with ".join(self._place(*x) for x in seen)
                if term == -math.inf:
                    break
            if report is not None:
                report(leg / len(schedule.times))
        if traced:
            result.ancestors = 1 / float(((np.bincount(origins) / count) ** 2).sum())
        return result

    def _place(self, k: int, row: int) -> str:
        series = self.series[k]
        if series.name in self._targets:
            return f"the target {series.name}"
        time = time_text(series.times[row])
        return f"{series.places[row]} of {series.name} ({series.values[row]:g} at t = {time})"

    def warn_of_model(self, model: Model, result: Filtered) -> None:
        """The doubts that `simulate` would have, and those about the distributions of the observations."""
        warn_of_transposed(model)
        structure = model.structure
        if not (METHODS[self.method].demographic or structure.noises or has_draws(structure)):
            warn(
                f"the model declares no noise, so under '{self.method}' all particles are the same. For "
                "demographic noise, use 'langevin'."
            )
        if "dt" in self.options and not METHODS[self.method].counts and len(self._schedule.times) > 1:
            solved = _prepared(model, self.method)
            warn_of_long_step(
                self.request(solved, ObservationTimes(model, self.series, None), 0), self.options["dt"]
            )
        if "dt" in self.options:
            _warn_of_odd_steps(np.diff(self._schedule.times)[1:], self.options["dt"])
        any(propagator.warn_of_shortage() for propagator in result.propagators)
        if result.undefined:
            warn(
                f"at {result.undefined}, some particles give no distribution, as with a negative mean or "
                "an sd of 0. They count as impossible. Keep the arguments in range, as in max(x, 1e-6)."
            )


def degeneracy_warnings(result: Filtered, count: int) -> list[str]:
    """The doubt about an estimate that rests on next to no particles, if there is one."""
    if result.log_likelihood == -math.inf:
        return [
            f"{result.worst} is impossible for all {count:,} particles, so the log-likelihood is -inf. "
            "Take more particles, or other values, or let the observations scatter more."
        ]
    if result.fewest < FEWEST_EFFECTIVE:
        return [
            f"at {result.worst}, only {result.fewest:.1f} of {count:,} particles are effective, so the "
            "log-likelihood is unreliable and likely too low. Take more particles, or values that fit better."
        ]
    if result.ancestors < _FEWEST_ANCESTORS:
        return [
            f"the last particles descend from only about {result.ancestors:.0f} of the first {count:,}, "
            "so the log-likelihood is rough: another seed may move it by 1 or more. Repeat it with other "
            "seeds, or take more particles."
        ]
    return []


def filter_options(method: str) -> tuple[str, ...]:
    simulators = [name for name, x in METHODS.items() if x.moves_particles]
    if method not in simulators:
        raise unknown("simulator", method, simulators)
    return ("particles", *METHODS[method].particle_options)


def filtered_log_likelihood(
    model: Model,
    series: Sequence[Series],
    method: str,
    *,
    particles: int = 10_000,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> float:
    count, particle_filter = (
        whole_number("particles", particles, most=10**9),
        ParticleFilter(model, series, method, options),
    )
    with thread_pool(checked_threads(threads)) as pool, ProgressBar("Filtering", progress) as bar:
        result = particle_filter(
            model,
            count,
            checked_seed(seed),
            pool,
            shared=True,
            traced=True,
            report=lambda x: bar.update(x) if bar.due else None,
        )
    particle_filter.warn_of_model(model, result)
    for doubt in degeneracy_warnings(result, count):
        warn(doubt)
    return result.log_likelihood
