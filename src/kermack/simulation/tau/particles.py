"""The particles of a filter under `tau`."""

import functools

from kermack.simulation.counting.lanes import MAX_EVENTS, CountingJob
from kermack.simulation.particles.mover import ParticleMover
from kermack.simulation.request import Request
from kermack.simulation.tau.particles_driver import move_by_leaps
from kermack.simulation.tau.solve import RTOL, LeapingLanes, longest_leap
from kermack.validation import whole_number


def particle_mover(
    request: Request, *, rtol: float = RTOL, max_step: float | None = None, max_events: int = MAX_EVENTS
) -> ParticleMover:
    job, longest = (
        CountingJob(request, None, whole_number("max_events", max_events)),
        longest_leap(request, rtol, max_step),
    )
    lanes = LeapingLanes(job, float(rtol), longest)
    lanes.load_constants(job.batch.constants)
    drive = functools.partial(move_by_leaps, lanes.counting, lanes.leaping, job.step_budget)
    return ParticleMover(lanes, drive, job.schedule, job.warn_of_held_flows)
