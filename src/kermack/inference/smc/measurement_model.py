"""The observation times of a particle filter, and the density of each observation given a particle."""

from collections.abc import Sequence

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.densities import density_kernel, density_work
from kermack.inference.likelihood.measurement import argument_formulas, distinct_times, places_in
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import names_in
from kermack.model.model import Model
from kermack.model.observation_laws import OBSERVATION_LAWS
from kermack.native.kernels.euler_multinomial import LANES
from kermack.native.kernels.rates import RateKernel, rate_kernel
from kermack.native.llvm.compiler import work_array
from kermack.native.loops.elementwise import evaluate_columns
from kermack.simulation.particles.resampling import add_log_weights
from kermack.simulation.system import System

#: The number of a series, and a row of it.
Entry = tuple[int, int]
#: The table of densities stays in the processor's cache.
_MEMO_ROWS = 4096


class ObservationTimes:
    """The start, and every time at which a reporting interval opens or closes."""

    def __init__(self, series: Sequence[Series], start: float) -> None:
        if min(x.times[0] for x in series) < start:
            raise KermackError("the run starts after the first observation")
        times = np.concatenate([[start], *(y for x in series for y in (x.times, x.since))])
        self.times = distinct_times(times.clip(start))
        #: Each time, with the intervals that open and those that close there.
        self.stops: list[tuple[float, list[Entry], list[Entry]]] = [(x, [], []) for x in self.times.tolist()]
        #: For each series, the most intervals that are open at once.
        self.depths = []
        for k, each in enumerate(series):
            opens, closes = places_in(self.times, each.since), places_in(self.times, each.times)
            for row, (first, last) in enumerate(zip(opens.tolist(), closes.tolist(), strict=True)):
                self.stops[first][1].append((k, row))
                self.stops[last][2].append((k, row))
            self.depths.append(int((np.searchsorted(opens, closes, "right") - np.arange(len(opens))).max()))


class MeasurementModel:
    """The distribution of one series, for each particle (pomp's `dmeasure`).

    A count is its counter less a memory. A particle keeps these in its rows from `first` to `end`: one for
    each `total`, and one for each `new` and open interval. Counters go back to 0 at every stop, and memories
    fall by as much, so a small count is never the difference of two large ones.
    """

    def __init__(self, model: Model, system: System, name: str, first: int, depth: int, count: int) -> None:
        def build() -> tuple[RateKernel, list[str], int]:
            formulas = argument_formulas(model, name)
            inputs = [x for x in names_in(*formulas) if x in system.positions or x.startswith("new(")]
            return rate_kernel(inputs, formulas, LANES), inputs, len(formulas)

        self._compiled, names, self.size = model.structure.derived(
            ("measurement", system.states, name), build
        )
        rows = [system.positions["total" + x[3:] if x.startswith("new(") else x] for x in names]
        news, totals = ([k for k, x in enumerate(names) if x.startswith(kind)] for kind in ("new(", "total("))
        middle = first + depth * len(news)
        self.end, self._depth = middle + len(totals), depth
        self._inputs = np.full((depth, len(names), 2), -1, dtype=np.int64)
        self._inputs[:, :, 0] = rows
        self._inputs[:, news, 1] = np.arange(first, middle).reshape(depth, len(news))
        self._inputs[:, totals, 1] = np.arange(middle, self.end)
        self._openings = self._inputs[:, news, 1].tolist()
        self._memories = {
            memory: counter for counter, memory in self._inputs.reshape(-1, 2).tolist() if memory >= 0
        }
        at, constants = self._compiled.rows, evaluate(self._compiled.constants, model.values)
        self._work = work_array(at.size, LANES)
        self._work[at.constants : at.constants + len(constants)] = np.reshape(constants, (-1, 1))
        self._density = density_kernel(OBSERVATION_LAWS[model.structure.observations[name].law.name], 1)
        self._density_work = density_work(self._density, 1)
        self._memo = np.zeros((min(_MEMO_ROWS, 1 << count.bit_length()), self.size + 1))

    def remember(self, particles: Array) -> None:
        """Take over what the counters hold. The caller then empties them."""
        for memory, counter in self._memories.items():
            particles[memory] -= particles[counter]

    def open(self, particles: Array, row: int) -> None:
        for memory in self._openings[row % self._depth]:
            particles[memory] = 0.0

    def arguments(self, particles: Array, row: int, time: float) -> Array:
        """Over (argument, particle)."""
        arguments, compiled = np.empty((self.size, particles.shape[1])), self._compiled
        evaluate_columns(
            particles,
            self._inputs[row % self._depth],
            compiled.kernel.address,
            self._work,
            compiled.rows.results,
            time,
            arguments,
        )
        return arguments

    def weigh(self, value: float, arguments: Array, weights: Array) -> int:
        """Add to the log weights, and return how many particles give no distribution."""
        kernel, work = self._density.kernel.address, self._density_work
        work[0, 0] = value
        return add_log_weights(
            kernel,
            work,
            self._density.rows.results,
            arguments,
            arguments.view(np.uint64),
            self._memo,
            weights,
        )
