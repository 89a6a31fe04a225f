"""`binomial`: fixed steps, in which each individual leaves by at most one of its competing exits."""

import numpy as np

from kermack.native.kernels.euler_multinomial import noise_kernel, step_kernel, step_rows, step_table
from kermack.native.kernels.rates import RateKernel
from kermack.native.llvm.compiler import work_array
from kermack.native.llvm.xoshiro import STREAM_WORDS
from kermack.simulation.binomial.driver import FixedSteps, drive_binomial
from kermack.simulation.counting.lanes import MAX_EVENTS, CountingJob, CountingLanes, counted_solution
from kermack.simulation.request import Request, Solution
from kermack.simulation.runtime.fixed_step import checked_step
from kermack.simulation.runtime.fixed_step_driver import Grid
from kermack.simulation.system import System


def solve_binomial(request: Request, *, dt: float | None = None, stop: str | None = None) -> Solution:
    flows_by_source(request.system)
    job, step = CountingJob(request, stop, MAX_EVENTS), checked_step(request, dt)
    grid = job.schedule.grid(request.times, step)
    steps = job.run(lambda: BinomialLanes(job, grid, job.compiled, 1))
    job.watched.warn_of_skipped(job.surfaces, step)
    return counted_solution(request, job.batch, stop, steps=steps, dt=step)


def flows_by_source(system: System) -> dict[int, list[int]]:
    """The flows, grouped by the compartment that they leave. Those from outside have negative numbers."""
    groups: dict[int, list[int]] = {}
    for number, (flow, changes) in enumerate(zip(system.flows, system.changes, strict=True)):
        sources = [i for i, change in changes.items() if change < 0]
        if sum(changes[i] for i in sources) < -1:
            raise flow.span.error(
                f"method 'binomial' moves one individual at a time, and {flow.name} takes several",
                "Use method 'tau' or 'ssa'.",
            )
        # Arrivals from outside do not compete, so each is a group of its own.
        groups.setdefault(sources[0] if sources else -1 - number, []).append(number)
    return groups


class BinomialLanes(CountingLanes):
    def __init__(self, job: CountingJob, grid: Grid, rates: RateKernel, width: int) -> None:
        """`rates` gives the job's formulas from its inputs, in this many lanes."""
        super().__init__(job, job.watched.within_steps, job.watched.timers_of_steps, job.watched.nothing)
        system = job.request.system
        states, flows, first = len(system.states), len(system.rates), rates.rows.results
        at, noises = step_rows(rates.rows, flows), range(len(job.inputs) - states)
        table = system.structure.derived(
            ("binomial step", system.states, rates.rows),
            lambda: step_table(
                at,
                first,
                flows_by_source(system),
                system.changes,
                [(first + flows + 1 + k, states + k) for k in noises],
            ),
        )
        self.work = work_array(at.size, width)
        # Only addresses are passed on, and another thread may have put its own in the structure's place.
        self._kept, noise = (table, rates), noise_kernel(width).address if noises else 0
        self.steps = FixedSteps(grid, at, noise, step_kernel(width).address, table.ctypes.data)
        self.counting = self.counting._replace(
            at=rates.rows._replace(states=states), kernel=rates.kernel.address, work=self.work
        )
        if width == 1:  # the kernels and the events draw from one stream
            stream = self.work.view(np.uint64)[at.stream : at.stream + STREAM_WORDS].reshape(-1)
            self.counting = self.counting._replace(stream=stream)

    def drive(self) -> int:
        return drive_binomial(self.counting, self.steps, self.queue, self.job.step_budget)
