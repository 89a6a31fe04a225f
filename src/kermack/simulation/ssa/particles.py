"""The particles of a filter under `ssa`."""

import functools

from kermack.simulation.counting.lanes import MAX_EVENTS
from kermack.simulation.particles.mover import ParticleMover
from kermack.simulation.particles.propagate_driver import move_exactly
from kermack.simulation.request import Request
from kermack.simulation.ssa.thinning import ScheduledLanes, scheduled_job
from kermack.validation import whole_number


def particle_mover(request: Request, *, max_events: int = MAX_EVENTS) -> ParticleMover:
    job = scheduled_job(request, None, whole_number("max_events", max_events))
    lanes = ScheduledLanes(job)
    lanes.load_constants(job.batch.constants)
    drive = functools.partial(move_exactly, lanes.counting, lanes.queues, lanes.window, job.budget)
    return ParticleMover(lanes, drive, job.timetable, job.warn_of_held_flows)
