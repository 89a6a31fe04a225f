"""The observation times of a particle filter, and the density of each observation given a particle."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.measurement import argument_formulas, distinct_times, first_time, places_in
from kermack.inference.smc.pending_reports import PendingReports, Windows
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import TIME, Expr, names_in, substitute, symbol
from kermack.model.model import Model
from kermack.model.structure import R0_SYMBOL
from kermack.model.target_laws import observation_law
from kermack.native.kernels.rates import RateKernel, rate_kernel
from kermack.native.llvm.compiler import work_array
from kermack.native.llvm.elementary import PowerInliningBuilder
from kermack.native.llvm.emit import constants_of
from kermack.native.loops.elementwise import evaluate_columns
from kermack.simulation.particles.lane_formulas import particle_width
from kermack.simulation.system import System, counter_name

#: The number of a series, and a row of it.
Entry = tuple[int, int]
#: To a kernel, the observed value and its time are constants, as a column of the data is.
_OBSERVED, _TIME = "#observed", "#time"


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

        def build() -> tuple[list[Expr], list[str]]:
            formulas = substitute(argument_formulas(model, series.name), {TIME: symbol(_TIME)})
            return formulas, [
                x for x in names_in(*formulas) if x in system.positions or x in observation.counts
            ]

        self._formulas, names = model.structure.derived(("measurement", system.states, series.name), build)
        self.size, self._names, self._series, self._r0 = len(self._formulas), names, series, r0
        self._evaluators: dict[bool, tuple[RateKernel, Array, Array]] = {}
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

    def arguments(self, particles: Array, row: int) -> Array:
        """Over (argument, particle)."""
        return self._evaluate(particles, row, density=False)

    def weigh(self, particles: Array, row: int, weights: Array) -> int:
        """Add to the log weights. Return how many particles give no distribution; they get no weight."""
        (densities,), undefined = self._evaluate(particles, row, density=True), 0
        if not densities.max() < math.inf:
            lacking = ~(densities < math.inf)
            densities[lacking], undefined = -math.inf, int(lacking.sum())
        weights += densities
        return undefined

    def _evaluator(self, density: bool) -> tuple[RateKernel, Array, Array]:
        """The kernel, its work array, and its constants over (row, constant)."""
        model, series, width = self._model, self._series, particle_width()

        def build() -> RateKernel:
            law = observation_law(model.structure.measured[series.name].law.name)
            formulas = (
                [law.checked_log_density(symbol(_OBSERVED), *self._formulas)] if density else self._formulas
            )
            constants = constants_of(formulas, self._names)
            return rate_kernel(self._names, formulas, width, builder=PowerInliningBuilder, risky=constants)

        compiled = model.structure.derived(
            ("measured", self._system.states, series.name, density, width), build
        )
        values = {
            x: self._r0 if x == R0_SYMBOL else model.values.get(x, 0.0) for x in names_in(*compiled.constants)
        }
        columns = {**series.columns, _OBSERVED: series.values, _TIME: series.times}
        constants = np.empty((len(series.times), len(compiled.constants), 1))
        for k, value in enumerate(evaluate_arrays(compiled.constants, {**values, **columns})):
            constants[:, k, 0] = value
        return compiled, work_array(compiled.rows.size, width), constants

    def _evaluate(self, particles: Array, row: int, *, density: bool) -> Array:
        if density not in self._evaluators:
            self._evaluators[density] = self._evaluator(density)
        compiled, work, constants = self._evaluators[density]
        inputs, at = self._inputs[row % self._depth], compiled.rows
        for k, pending in self._pending.items():
            inputs[k, 0] = pending.slot(row)
        work[at.constants : at.results], values = (
            constants[row],
            np.empty((1 if density else self.size, particles.shape[1])),
        )
        evaluate_columns(particles, inputs, compiled.kernel.address, work, at.results, 0.0, values)
        return values
