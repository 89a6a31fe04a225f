"""The particles of a filter under `binomial`."""

import functools

import numpy as np

from kermack.simulation.binomial.particles_driver import ParticleSteps, move_by_steps
from kermack.simulation.binomial.solve import BinomialLanes
from kermack.simulation.counting.lanes import MAX_EVENTS, CountingJob
from kermack.simulation.particles.lane_events import lane_events
from kermack.simulation.particles.lane_formulas import LaneFormulas, particle_width, with_constants
from kermack.simulation.particles.mover import ParticleMover
from kermack.simulation.particles.propagate_driver import LANES
from kermack.simulation.request import Request

#: So many times a run's steps between pauses, or the calls from Python take a tenth of the time.
_LANE_BUDGET = 32


class _ParticleLanes(BinomialLanes):
    def __init__(self, job: CountingJob, dt: float) -> None:
        system, values = job.request.system, job.request.model.values
        # A switch that a particle's own state sets cuts its step, and so gives it a time of its own.
        # The other lanes wait meanwhile, so their number must be the same on every machine.
        in_step = not job.watched.timers_of_steps.surfaces
        width = particle_width() if in_step else LANES
        noises = len(job.inputs) - len(system.states)
        self._formulas = formulas = system.structure.derived(
            ("rates in lanes", system.states, width),
            lambda: LaneFormulas(job.inputs, job.formulas, width, in_step=in_step, apart=noises),
        )
        super().__init__(job, job.schedule.grid(job.request.times, dt), formulas.wide, width)
        with_constants(formulas.wide, self.work, values)
        self.counting = self.counting._replace(events=job.schedule.event_table(width, whole=True))
        events, self._event_formulas = lane_events(system, job.request.model, width)
        self.parts = ParticleSteps(self.steps, formulas.time_parts(values), events, self.work.view(np.uint64))


def particle_mover(request: Request, *, dt: float) -> ParticleMover:
    job = CountingJob(request, None, MAX_EVENTS)
    lanes = _ParticleLanes(job, dt)
    drive = functools.partial(move_by_steps, lanes.counting, lanes.parts, _LANE_BUDGET * job.step_budget)
    return ParticleMover(
        lanes,
        drive,
        job.schedule,
        lambda: job.watched.warn_of_skipped(job.surfaces, dt) or job.warn_of_held_flows(),
    )
