"""The particles of a filter under `sde`."""

import functools

from kermack.errors import warn
from kermack.model.transforms.stays import visible
from kermack.native.kernels.euler_maruyama_heun import BLOCK
from kermack.simulation.events.schedule import EventSchedule
from kermack.simulation.events.watched import WatchedSurfaces
from kermack.simulation.particles.mover import ParticleMover
from kermack.simulation.particles.propagate_driver import LANES
from kermack.simulation.request import Request
from kermack.simulation.sde.particles_driver import move_by_diffusion
from kermack.simulation.sde.solve import DiffusionLanes, compiled_diffusion


def particle_mover(request: Request, *, dt: float, demographic: bool = False) -> ParticleMover:
    system = request.system
    compiled, size, _ = compiled_diffusion(request, LANES, demographic)
    schedule = EventSchedule(
        system, request.model, float(request.times[-1]), observation_times=request.observation_times
    )
    batch, budget = request.batch(compiled.constants), 1 + 20_000_000 // (BLOCK * LANES * size)
    lanes = DiffusionLanes(
        request, batch, compiled, LANES, schedule, schedule.grid(request.times, dt), budget
    )
    lanes.work[compiled.rows.constants :][: batch.constants.size] = batch.constants.T

    def warn_of_moves() -> bool:
        if WatchedSurfaces.of(system).warn_of_skipped([lanes.diffusing.surfaces], dt):
            return True
        if batch.depleted[0] >= 0:
            warn(
                f"{visible(system.states[batch.depleted[0]])} went below zero in some particles. "
                "Either a rate or its noise does not vanish when its source is empty, or dt is too long."
            )
        return bool(batch.depleted[0] >= 0)

    drive = functools.partial(move_by_diffusion, lanes.diffusing, compiled.kernel.address, budget)
    return ParticleMover(lanes, drive, schedule, warn_of_moves)
