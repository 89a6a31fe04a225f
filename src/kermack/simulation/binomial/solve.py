"""`binomial`: fixed steps, in which each individual leaves by at most one of its competing exits."""

import itertools

import numpy as np

from kermack.simulation.binomial.driver import FixedSteps, FlowsBySource, drive_binomial
from kermack.simulation.counting.lanes import MAX_EVENTS, CountingJob, CountingLanes, counted_solution
from kermack.simulation.request import Request, Solution
from kermack.simulation.runtime.fixed_step import checked_step
from kermack.simulation.runtime.fixed_step_driver import Grid
from kermack.simulation.system import System


def solve_binomial(request: Request, *, dt: float | None = None, stop: str | None = None) -> Solution:
    flows_by_source(request.system)
    job, step = CountingJob(request, stop, MAX_EVENTS), checked_step(request, dt)
    grid = job.schedule.grid(request.times, step)
    steps = job.run(lambda: BinomialLanes(job, grid))
    job.watched.warn_of_skipped(job.surfaces, step)
    return counted_solution(request, job.batch, stop, steps=steps, dt=step)


def flows_by_source(system: System) -> FlowsBySource:
    """The flows, grouped by the compartment that they leave."""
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
    starts = itertools.accumulate(map(len, groups.values()), initial=0)
    columns = (
        [max(source, -1) for source in groups],
        list(starts),
        [number for group in groups.values() for number in group],
    )
    sources_, starts_, flows = (np.array(column, dtype=np.int64) for column in columns)
    return FlowsBySource(sources_, starts_, flows, np.zeros(len(system.flows) + 8))


class BinomialLanes(CountingLanes):
    def __init__(self, job: CountingJob, grid: Grid) -> None:
        super().__init__(job, job.watched.within_steps, job.watched.timers_of_steps, job.watched.nothing)
        self._steps = FixedSteps(flows_by_source(job.request.system), grid)

    def drive(self) -> int:
        return drive_binomial(self.counting, self._steps, self.queue, self.job.step_budget)
