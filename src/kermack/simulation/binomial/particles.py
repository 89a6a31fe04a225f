"""The particles of a filter under `binomial`."""

import functools

import numpy as np

from kermack.native.kernels import euler_multinomial
from kermack.native.kernels.euler_multinomial import LANES, StepRows
from kermack.native.kernels.rates import RateKernel, rate_kernel
from kermack.native.llvm.compiler import Kernel, work_array
from kermack.simulation.binomial.driver import FlowsBySource
from kermack.simulation.binomial.particles_driver import EulerMultinomialStep, move_by_steps
from kermack.simulation.binomial.solve import BinomialLanes, flows_by_source
from kermack.simulation.counting.lanes import MAX_EVENTS, CountingJob
from kermack.simulation.particles.mover import ParticleMover
from kermack.simulation.request import Request


class _EulerMultinomialLanes(BinomialLanes):
    def __init__(self, job: CountingJob, dt: float) -> None:
        grid = job.schedule.grid(job.request.times, dt)
        super().__init__(job, grid)
        system, width = job.request.system, LANES

        def build() -> tuple[RateKernel, FlowsBySource, StepRows, Kernel, Kernel]:
            wide, exits, flows = (
                rate_kernel(job.inputs, job.formulas, width),
                flows_by_source(system),
                len(system.rates),
            )
            groups = zip(exits.sources.tolist(), np.split(exits.flows, exits.starts[1:-1]), strict=False)
            at = euler_multinomial.step_rows(wide.rows, flows)
            leaving = {source: group.tolist() for source, group in groups if source >= 0}
            draw = euler_multinomial.departure_kernel(at, wide.rows.results, flows, leaving)
            return wide, exits, at, draw, euler_multinomial.change_kernel(at, system.changes)

        wide, exits, at, draw, change = system.structure.derived(("binomial lanes", system.states), build)
        self.work = work_array(at.size, width)
        self.counting = self.counting._replace(
            at=wide.rows._replace(states=len(system.states)),
            kernel=wide.kernel.address,
            work=self.work,
            events=job.schedule.event_table(width, whole=True),
        )
        words = self.work.view(np.uint64)
        self.step_parts = EulerMultinomialStep(
            exits, grid, at, draw.address, change.address, words, self.work[at.events :]
        )
        self.load_constants(job.request.batch(wide.constants).constants)


def particle_mover(request: Request, *, dt: float) -> ParticleMover:
    job = CountingJob(request, None, MAX_EVENTS)
    lanes = _EulerMultinomialLanes(job, dt)
    drive = functools.partial(move_by_steps, lanes.counting, lanes.step_parts, job.step_budget)
    return ParticleMover(
        lanes,
        drive,
        job.schedule,
        lambda: job.watched.warn_of_skipped(job.surfaces, dt) or job.warn_of_held_flows(),
    )
