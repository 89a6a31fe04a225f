"""The steps of `sde` for the particles of a filter."""

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import driver
from kermack.simulation.particles.propagate_driver import (
    GROUP,
    ObservationInterval,
    load,
    save,
    seed_lanes,
    stream_number,
)
from kermack.simulation.runtime.fixed_step_driver import SEGMENT, SEGMENT_STEPS
from kermack.simulation.runtime.protocol import (
    END_RUN,
    FAILED,
    FINISHED,
    NEXT_OUTPUT,
    NEXT_RUN,
    NEXT_STOP,
    PAUSED,
    RUN,
)
from kermack.simulation.sde.driver import Diffusing, advance, arrive


@driver
def move_by_diffusion(
    d: Diffusing,
    kernel: int,
    budget: int,
    particles: Array,
    interval: ObservationInterval,
    queue: Integers,
) -> int:
    counters = d.counters
    for _ in range(budget):
        if counters[RUN, 0] < 0:
            if queue[NEXT_RUN] % GROUP == 0:
                seed_lanes(d.words, d.at.stream, d.key, stream_number(interval, queue[NEXT_RUN]))
            load(particles, queue[NEXT_RUN], d.work, d.at.state, d.events, interval)
            for lane in range(d.work.shape[1]):
                counters[RUN, lane] = 0
            counters[NEXT_OUTPUT, 0], counters[NEXT_STOP, 0] = (
                interval.number,
                interval.first + (interval.number > 0),
            )
            counters[SEGMENT, 0], counters[SEGMENT_STEPS, 0] = interval.first, 0
            status = PAUSED if interval.number else arrive(d, queue, d.batch.start_time)
        else:
            status = advance(d, queue, kernel)
        if status == FAILED:
            return FAILED
        if counters[NEXT_STOP, 0] > interval.last:
            save(particles, queue[NEXT_RUN], d.work, d.at.state, d.events)
            counters[RUN, 0] = -1
            queue[NEXT_RUN] += d.work.shape[1]
            if queue[NEXT_RUN] >= queue[END_RUN]:
                return FINISHED
    return PAUSED
