"""What a method hands to the particle filter."""

from collections.abc import Callable
from typing import NamedTuple

from kermack.arrays import Array, Integers
from kermack.simulation.events.schedule import EventSchedule
from kermack.simulation.particles.propagate_driver import ObservationInterval
from kermack.simulation.runtime.ensemble import Lanes


class ParticleMover(NamedTuple):
    """What `particle_mover(request, **options)` returns. Each thread has its own."""

    lanes: Lanes
    #: Moves the particles that the queue names over one interval, and returns a driver's status.
    drive: Callable[[Array, ObservationInterval, Integers], int]
    schedule: EventSchedule
    #: Warns of anything doubtful in the moves so far, and says whether there was any.
    warn: Callable[[], bool]
