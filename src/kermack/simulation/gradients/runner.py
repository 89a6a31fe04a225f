"""Runs under many sets of values by a program, which takes events and a start at equilibrium in its lanes."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from kermack.arrays import Array, Mask
from kermack.model.value_sets import ValueSets, Varying
from kermack.native.adjoint.program import Accuracy, Evaluator, Program
from kermack.native.llvm.compiler import host
from kermack.simulation.gradients.obstacles import obstacle
from kermack.simulation.gradients.run import DifferentiableRun
from kermack.simulation.gradients.unknowns import Unknowns
from kermack.simulation.ode.increments import IncrementRunner
from kermack.simulation.ode.solve import RTOL
from kermack.simulation.parameter_sets import SetRuns
from kermack.simulation.system import counter_name

#: For fewer sets than this, compiling a program takes longer than running them one by one.
_FEWEST = 30
#: A run that takes more steps than this is left to the usual solver, which can tell why.
_MOST_STEPS = 100_000


class ProgramRunner(IncrementRunner):
    """With an `accuracy`, the program serves every call, and a run that it cannot finish is NaN. Otherwise
    it serves where the usual solver would take the sets one by one, and leaves that any run in doubt."""

    def __init__(
        self,
        varying: Varying,
        times: Array,
        counted: tuple[str, ...],
        needs: Collection[str],
        options: Mapping[str, Any],
        threads: int | None = 1,
        accuracy: Accuracy | None = None,
        width: int | None = None,
    ) -> None:
        super().__init__(varying, times, counted, needs, options, threads)
        self._accuracy, self._width = accuracy, width or host().lanes
        self._last: tuple[SetRuns, Array] | None = None

    @cached_property
    def _compiled(self) -> tuple[Evaluator, list[str]] | None:
        solved, system, program = self._request.model, self._request.system, Program()
        if obstacle(self._varying, solved):
            return None
        assigned = {x for event in solved.structure.events for x in event.assignments}
        pairs = zip(system.states, system.guarded, system.drainable, strict=True)
        watched = [x for x, guarded, drainable in pairs if guarded and (drainable or x in assigned)]
        inputs = program.new(len(self._varying.names))
        counters = [counter_name(x) for x in self._counted]
        names = [
            x
            for x in dict.fromkeys([*self.recorded, *([] if self._accuracy else watched)])
            if x not in counters
        ]
        grid = self._times
        run = DifferentiableRun(Unknowns(program, self._varying, inputs), solved, grid, self._counted, names)
        outputs = np.array([*(run.states[x] for x in names), *run.steps.values()], dtype=np.int64)
        options = {"rtol": RTOL, **self._options, "max_steps": _MOST_STEPS}
        if run.uses_time and grid[-1] > solved.start_time:
            options.setdefault("max_step", (grid[-1] - solved.start_time) / 1000)
        accuracy = self._accuracy or run.accuracy(**options)
        self._watched = [names.index(x) for x in watched if not self._accuracy]
        evaluator = Evaluator(
            program, inputs, self._width, wanted="outputs", outputs=outputs, accuracy=accuracy
        )
        return evaluator, [*names, *counters]

    def run(self, sets: ValueSets) -> SetRuns:
        wanted = self._accuracy or not (self.in_lanes or len(sets) < _FEWEST)
        if not wanted or self._compiled is None:
            return super().run(sets)
        evaluator, names = self._compiled
        table = evaluator(sets.matrix).outputs.reshape(len(sets), len(names), len(self._times)).swapaxes(0, 1)
        table[:, ~sets.valid] = np.nan
        counters = slice(len(names) - len(self._counted), None)
        steps = table[counters, :, 1:].copy()
        table[counters] = table[counters].cumsum(axis=2)
        runs = SetRuns(table[[names.index(x) for x in self.recorded]], {}, {})
        doubtful = np.flatnonzero(
            np.isnan(table).any(axis=(0, 2)) | (table[self._watched] < 0).any(axis=(0, 2))
        )
        if doubtful.size and not self._accuracy:
            some = ValueSets(sets.varying, sets.matrix[doubtful])
            again = super().run(some)
            runs.values[:, doubtful] = again.values
            steps[:, doubtful] = super().increments(some, again, np.ones(steps.shape[2], dtype=bool))
            for messages, more in zip(runs[1:], again[1:], strict=True):
                messages.update({int(doubtful[k]): x for k, x in more.items()})
        self._last = runs, steps
        return runs

    def increments(self, sets: ValueSets, runs: SetRuns, wanted: Mask) -> Array:
        return (
            self._last[1] if self._last and self._last[0] is runs else super().increments(sets, runs, wanted)
        )


runner_for = ProgramRunner
