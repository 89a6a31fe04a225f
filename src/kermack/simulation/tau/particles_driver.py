"""The steps of `tau` for the particles of a filter."""

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import hot, scalar_driver
from kermack.simulation.counting.driver import Counting
from kermack.simulation.particles.propagate_driver import (
    ObservationInterval,
    counting_particle_loop,
)
from kermack.simulation.tau.driver import EXACT_STEPS_LEFT, Leaping, advance


@hot
def _prepare(c: Counting, _leaping: Leaping, _interval: ObservationInterval) -> None:
    c.counters[EXACT_STEPS_LEFT, 0] = 0


_loop = counting_particle_loop(_prepare, advance)


@scalar_driver
def move_by_leaps(
    counting: Counting,
    leaping: Leaping,
    budget: int,
    particles: Array,
    interval: ObservationInterval,
    queue: Integers,
) -> int:
    return _loop(counting, leaping, budget, particles, interval, queue)
