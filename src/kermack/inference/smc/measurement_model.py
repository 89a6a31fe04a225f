"""The observation times of a particle filter, and the density of each observation given a particle."""

from collections.abc import Mapping, Sequence

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.densities import density_kernel, density_work
from kermack.inference.likelihood.measurement import argument_formulas, distinct_times, first_time, places_in
from kermack.inference.smc.pending_reports import PendingReports, Windows
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import names_in
from kermack.model.model import Model
from kermack.model.structure import R0_SYMBOL
from kermack.model.target_laws import observation_law
from kermack.native.kernels.euler_multinomial import LANES
from kermack.native.kernels.rates import RateKernel, rate_kernel
from kermack.native.llvm.compiler import work_array
from kermack.native.loops.elementwise import evaluate_columns
from kermack.simulation.particles.resampling import add_log_weights
from kermack.simulation.system import System, counter_name

#: The number of a series, and a row of it.
Entry = tuple[int, int]
#: The table of densities stays in the processor's cache.
_MEMO_ROWS = 4096


class ObservationTimes:
    """The start, and every time at which a reporting interval opens or closes."""

    def __init__(
        self, model: Model, series: Sequence[Series], step: float | None = 0.0, halts: Sequence[float] = ()
    ) -> None:
        """Reporting delays add times of their own, about `step` apart or more; with None, they add none."""
        start = model.start_time
        if first_time(model, series) < start:
            raise KermackError("the run starts after the first observation")
        #: For each series, the counts that hold events from before their own intervals, or before the start.
        self.delayed = [
            {
                name: Windows(model, count, x)
                for name, count in model.structure.measured[x.name].counts.items()
                if count.delay
                or (model.structure.at_equilibrium and count.kind == "new" and x.since.min() < start)
            }
            for x in series
        ]
        extra = [] if step is None else [x.stops(step) for each in self.delayed for x in each.values()]
        times = np.concatenate([[start], *(y for x in series for y in (x.times, x.since)), *extra, halts])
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
    Its pending reports, if there are reporting delays, come last.
    """

    def __init__(
        self,
        model: Model,
        system: System,
        series: Series,
        delayed: Mapping[str, Windows],
        first: int,
        depth: int,
        count: int,
        r0: float,
    ) -> None:
        observation = model.structure.measured[series.name]

        def build() -> tuple[RateKernel, list[str], int]:
            formulas = argument_formulas(model, series.name)
            inputs = [x for x in names_in(*formulas) if x in system.positions or x in observation.counts]
            return rate_kernel(inputs, formulas, LANES), inputs, len(formulas)

        self._compiled, names, self.size = model.structure.derived(
            ("measurement", system.states, series.name), build
        )
        counts, self._system, self._model = observation.counts, system, model
        rows = [system.positions[counter_name(counts[x].label) if x in counts else x] for x in names]
        news, totals = (
            [k for k, x in enumerate(names) if x in counts and counts[x].kind == kind and x not in delayed]
            for kind in ("new", "total")
        )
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
        self._pending: dict[int, PendingReports] = {}
        for k in (k for k, x in enumerate(names) if x in delayed):
            self._pending[k] = PendingReports(delayed[names[k]], rows[k], self.end, count, model.start_time)
            self.end = self._pending[k].end
        self._work = work_array(self._compiled.rows.size, LANES)
        # To the kernel, a column of the data is a constant. Over (constant, row).
        values = {
            x: r0 if x == R0_SYMBOL else model.values.get(x, 0.0) for x in names_in(*self._compiled.constants)
        }
        self._constants = np.empty((len(self._compiled.constants), len(series.times)))
        for row, value in zip(
            self._constants,
            evaluate_arrays(self._compiled.constants, {**values, **series.columns}),
            strict=True,
        ):
            row[:] = value
        self._density = density_kernel(observation_law(observation.law.name), 1)
        self._density_work = density_work(self._density, 1)
        self._memo = np.zeros((min(_MEMO_ROWS, 1 << count.bit_length()), self.size + 1))

    def begin(self, particles: Array) -> None:
        """Under `start at equilibrium`, reports of the past are still to come."""
        model, system = self._model, self._system
        for pending in (x for x in self._pending.values() if x.windows.looks_back):
            rates = [
                y for x, y in zip(system.flows, system.rates, strict=True) if x.label == pending.windows.label
            ]
            settled = system.values_at(model, model.start_time, system.start(model))
            pending.settle(particles, sum(evaluate(rates, settled)))

    def remember(self, particles: Array, time: float, *, read: bool) -> None:
        """Take over what the counters hold. The caller then empties them, and may `read` the particles."""
        for pending in self._pending.values():
            pending.note(particles, time, flush=read)
        for memory, counter in self._memories.items():
            particles[memory] -= particles[counter]

    def open(self, particles: Array, row: int) -> None:
        for memory in self._openings[row % self._depth]:
            particles[memory] = 0.0

    def close(self, particles: Array, row: int) -> None:
        for pending in self._pending.values():
            pending.close(particles, row)

    def arguments(self, particles: Array, row: int, time: float) -> Array:
        """Over (argument, particle)."""
        arguments, compiled = np.empty((self.size, particles.shape[1])), self._compiled
        inputs, first = self._inputs[row % self._depth], compiled.rows.constants
        for k, pending in self._pending.items():
            inputs[k, 0] = pending.slot(row)
        self._work[first : first + len(self._constants)] = self._constants[:, row, None]
        evaluate_columns(
            particles,
            inputs,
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
