"""When a particle filter halts, and how it reads each series off its particles."""

from collections.abc import Sequence

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.ode_predictions import argument_formulas, distinct_times, windows_in
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import names_in
from kermack.model.model import Model
from kermack.native.kernels.euler_multinomial import LANES
from kermack.native.kernels.rates import RateKernel, rate_kernel
from kermack.native.llvm.compiler import work_array
from kermack.simulation.particles.resampling import find_arguments
from kermack.simulation.system import System

#: The number of a series, and a row of it.
Entry = tuple[int, int]


class Schedule:
    """The start, and every time at which a reporting interval opens or closes."""

    def __init__(self, series: Sequence[Series], start: float) -> None:
        if min(x.times[0] for x in series) < start:
            raise KermackError("the run starts after the first observation")
        times = np.concatenate([[start], *(y for x in series for y in (x.times, x.since))])
        self.times = distinct_times(times.clip(start))
        #: Each time, with the intervals that open and those that close there.
        self.halts: list[tuple[float, list[Entry], list[Entry]]] = [(x, [], []) for x in self.times.tolist()]
        #: For each series, the most intervals that are open at once.
        self.depths = []
        for k, each in enumerate(series):
            opens, closes = windows_in(self.times, each)
            for row, (first, last) in enumerate(zip(opens.tolist(), closes.tolist(), strict=True)):
                self.halts[first][1].append((k, row))
                self.halts[last][2].append((k, row))
            self.depths.append(int((np.searchsorted(opens, closes, "right") - np.arange(len(opens))).max()))


class Gauge:
    """The arguments of one series' distribution, for each particle.

    A count is its counter less a memory. A particle keeps these in its rows from `first` to `end`: one for
    each `total`, and one for each `new` and open interval. Counters go back to 0 at every halt, and memories
    fall by as much, so a small count is never the difference of two large ones.
    """

    def __init__(self, model: Model, system: System, name: str, first: int, depth: int) -> None:
        def build() -> tuple[RateKernel, list[str], int]:
            formulas = argument_formulas(model, name)
            inputs = [x for x in names_in(*formulas) if x in system.positions or x.startswith("new(")]
            return rate_kernel(inputs, formulas, LANES), inputs, len(formulas)

        self._compiled, names, self.size = model.structure.derived(("gauge", system.states, name), build)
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

    def remember(self, particles: Array) -> None:
        """Take over what the counters hold. The caller then empties them."""
        for memory, counter in self._memories.items():
            particles[memory] -= particles[counter]

    def open(self, particles: Array, row: int) -> None:
        for memory in self._openings[row % self._depth]:
            particles[memory] = 0.0

    def read(self, particles: Array, row: int, time: float, room: Array) -> Array:
        """Over (argument, particle), in the first rows of `room`."""
        arguments, compiled = room[: self.size], self._compiled
        find_arguments(
            particles,
            self._inputs[row % self._depth],
            compiled.kernel.address,
            self._work,
            compiled.rows.results,
            time,
            arguments,
        )
        return arguments
