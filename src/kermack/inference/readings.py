"""When a particle filter halts, and how it reads each series off its particles."""

from collections.abc import Sequence

import numpy as np

from kermack.errors import KermackError
from kermack.inference.prediction import argument_formulas
from kermack.inference.series import Series
from kermack.model.evaluation import evaluate
from kermack.model.expression import names_in
from kermack.model.model import Model
from kermack.model.operations import Array
from kermack.native.compiler import work_array
from kermack.native.departures import LANES
from kermack.native.rates import RateKernel, rate_kernel
from kermack.simulation.drivers.weighing import find_arguments
from kermack.simulation.system import System

#: The number of a series, and a row of it.
Entry = tuple[int, int]


class Schedule:
    """The start, and every time at which a reporting interval opens or closes."""

    def __init__(self, series: Sequence[Series], start: float) -> None:
        if min(x.times[0] for x in series) < start:
            raise KermackError("the run starts after the first observation")
        times = np.unique(
            np.concatenate([[start], *(y for x in series for y in (x.times, x.since))]).clip(start)
        )
        # One interval may open where another closes but for rounding.
        self.times: Array = times[np.diff(times, prepend=-np.inf) > 1e-12 * abs(times).max()]
        #: Each time, with the intervals that open and those that close there.
        self.halts: list[tuple[float, list[Entry], list[Entry]]] = [(x, [], []) for x in self.times.tolist()]
        #: For each series, the most intervals that are open at once.
        self.depths = []
        for k, each in enumerate(series):
            opens, closes = (
                (np.searchsorted(self.times, x, "right") - 1).clip(0) for x in (each.since, each.times)
            )
            for row, (first, last) in enumerate(zip(opens.tolist(), closes.tolist(), strict=True)):
                self.halts[first][1].append((k, row))
                self.halts[last][2].append((k, row))
            self.depths.append(int((np.searchsorted(opens, closes, "right") - np.arange(len(opens))).max()))


class Gauge:
    """The arguments of one series' distribution, for each particle.

    For each open interval, a particle remembers what its counters then held, in its rows from `first` to
    `end`.
    """

    def __init__(self, model: Model, system: System, name: str, first: int, depth: int) -> None:
        def build() -> tuple[RateKernel, list[str], int]:
            formulas = argument_formulas(model, name)
            inputs = [x for x in names_in(*formulas) if x in system.positions or x.startswith("new(")]
            return rate_kernel(inputs, formulas, LANES), inputs, len(formulas)

        self._compiled, names, self.size = model.structure.derived(("gauge", system.states, name), build)
        rows = [system.positions["total" + x[3:] if x.startswith("new(") else x] for x in names]
        counters = [k for k, x in enumerate(names) if x.startswith("new(")]
        self.end, self._depth = first + depth * len(counters), depth
        self._inputs = np.full((depth, len(names), 2), -1, dtype=np.int64)
        self._inputs[:, :, 0] = rows
        self._inputs[:, counters, 1] = np.arange(first, self.end).reshape(depth, len(counters))
        self._copies = self._inputs[:, counters].tolist()
        at, constants = self._compiled.rows, evaluate(self._compiled.constants, model.values)
        self._work = work_array(at.size, LANES)
        self._work[at.constants : at.constants + len(constants)] = np.reshape(constants, (-1, 1))

    def open(self, particles: Array, row: int) -> None:
        for counter, memory in self._copies[row % self._depth]:
            particles[memory] = particles[counter]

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
