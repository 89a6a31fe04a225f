"""The particles of a filter under `langevin`."""

from kermack.simulation.particles.mover import ParticleMover
from kermack.simulation.request import Request
from kermack.simulation.sde import particles


def particle_mover(request: Request, *, dt: float) -> ParticleMover:
    return particles.particle_mover(request, dt=dt, demographic=True)
