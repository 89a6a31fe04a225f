"""Forecasts of a stochastic model at its present values, from the states that a particle filter finds."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, warn
from kermack.inference.data.observed import Observed
from kermack.inference.smc.bootstrap_filter import FEWEST_EFFECTIVE, ParticleFilter
from kermack.inference.smc.particle_fit import fitting_filter
from kermack.model.model import Model
from kermack.simulation.runtime.thread_pool import thread_pool
from kermack.simulation.system import System

#: Particles spread out again after a few rows, so it is the last ones that a forecast depends on.
_LAST_ROWS = 3
#: A filter that collapses there is repeated once, with this many times the particles.
_MORE = 8


class _EffectiveParticles:
    def begin(self, system: System, times: Array, count: int) -> None:
        self.last: deque[float] = deque(maxlen=_LAST_ROWS)

    def moved(self, leg: int, particles: Array) -> None:
        pass

    def resampled(self, leg: int, parents: Integers, term: float, effective: float) -> None:
        self.last.append(effective)


class FilteredModel:
    """What `forecast` takes in the place of a fit."""

    method = "filter"

    def __init__(
        self,
        model: Model,
        observed: Observed,
        simulator: str,
        particles: int,
        threads: int,
        options: Mapping[str, Any],
    ) -> None:
        self.model, self.observed, self.simulator = model, observed, simulator
        self.warnings = list(observed.warnings)
        self._particles, self._threads = particles, threads
        self._options = fitting_filter(model, observed.terms, simulator, options).options

    def predictions(self, model: Model, observed: Observed, count: int, seed: int) -> list[list[Array]]:
        run = ParticleFilter(model, self.observed.terms, self.simulator, self._options, observed.series)
        effective = _EffectiveParticles()
        with thread_pool(self._threads) as pool:
            for particles in (self._particles, _MORE * self._particles):
                result = run(model, particles, seed, pool, shared=True, paths=count, watcher=effective)
                if min(effective.last) >= FEWEST_EFFECTIVE:
                    break
        if result.log_likelihood == -math.inf:
            raise KermackError(f"{result.worst} is impossible for all {particles:,} particles")
        run.warn_of_model(model, result)
        if min(effective.last) < FEWEST_EFFECTIVE:
            warn(
                f"the last rows are far from what the model expects: under {FEWEST_EFFECTIVE} of "
                f"{particles:,} particles are effective, so the forecast may be too narrow or off centre"
            )
        return [list(x) for x in result.predictions]
