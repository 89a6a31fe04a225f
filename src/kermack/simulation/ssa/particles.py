"""The particles of a filter under `ssa`."""

import functools

from kermack.simulation.counting.lanes import MAX_EVENTS
from kermack.simulation.particles.mover import ParticleMover
from kermack.simulation.request import Request
from kermack.simulation.ssa.particles_driver import move_exactly
from kermack.simulation.ssa.thinning import ThinningLanes, thinning_job
from kermack.validation import whole_number


def particle_mover(request: Request, *, max_events: int = MAX_EVENTS) -> ParticleMover:
    job = thinning_job(request, None, whole_number("max_events", max_events))
    lanes = ThinningLanes(job)
    lanes.load_constants(job.batch.constants)
    drive = functools.partial(move_exactly, lanes.counting, lanes.thinning, job.budget)
    return ParticleMover(lanes, drive, job.schedule, job.warn_of_held_flows)
