"""The steps of `ssa` for the particles of a filter."""

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import hot, scalar_driver
from kermack.simulation.counting.driver import Counting
from kermack.simulation.particles.propagate_driver import (
    ObservationInterval,
    counting_particle_loop,
)
from kermack.simulation.ssa.thinning_driver import Thinning, advance, reset_window

#: The first window of thinning, as a share of the time to the next observation.
_FIRST_WINDOW = 1 / 4


@hot
def _prepare(c: Counting, thinning: Thinning, interval: ObservationInterval) -> None:
    reset_window(thinning.window, _FIRST_WINDOW * (c.events.stops[interval.last] - c.clock[0]))


_loop = counting_particle_loop(_prepare, advance)


@scalar_driver
def move_exactly(
    counting: Counting,
    thinning: Thinning,
    budget: int,
    particles: Array,
    interval: ObservationInterval,
    queue: Integers,
) -> int:
    return _loop(counting, thinning, budget, particles, interval, queue)
