"""What the drivers that carry particles from one observation time to the next have in common.

A particle is a column: its states, then whether each event's condition held when it was last tested.
"""

from collections.abc import Callable
from typing import NamedTuple

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import helper, hot
from kermack.simulation.counting.driver import Counting, arrive
from kermack.simulation.events.driver import DUE, HELD, EventTable, reset_events
from kermack.simulation.runtime.protocol import (
    CAUSE,
    END_RUN,
    FAILED,
    FINISHED,
    LANE,
    NEXT_OUTPUT,
    NEXT_RUN,
    NEXT_STOP,
    OVER,
    PAUSED,
    RUN,
    RUNNING,
    STEPS,
    stream_word,
)
from kermack.simulation.runtime.random_variates import seed_stream
from kermack.simulation.runtime.shared_loops import Extra

#: Threads share particles out in groups of this many. No random stream serves two groups, or two intervals.
GROUP = 1024
#: Where the lanes own the streams of a group, their number is the same on every machine.
LANES = 16


class ObservationInterval(NamedTuple):
    """The way to observation time `number`, from stop `first` to stop `last`. Number 0 only starts a run."""

    number: int
    first: int
    last: int


@hot
def copy_row(source: Array, target: Array, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@hot
def load(
    particles: Array, first: int, work: Array, row: int, events: EventTable, interval: ObservationInterval
) -> None:
    """Fill the lanes from this particle on. Spare lanes repeat the last one."""
    lanes = min(work.shape[1], particles.shape[1] - first)
    for i in range(events.states):
        copy_row(particles[i, first:], work[row + i], lanes)
        for lane in range(lanes, work.shape[1]):
            work[row + i, lane] = work[row + i, lanes - 1]
    for lane in range(work.shape[1] if len(events.table) > 1 else 0):
        for e in range(len(events.table) - 1):
            held = particles[events.states + e, min(first + lane, particles.shape[1] - 1)]
            events.status[lane, e, HELD], events.status[lane, e, DUE] = held != 0, 0
        if interval.number == 0:
            reset_events(events, lane)


@hot
def save(particles: Array, first: int, work: Array, row: int, events: EventTable) -> None:
    lanes = min(work.shape[1], particles.shape[1] - first)
    for i in range(events.states):
        copy_row(work[row + i], particles[i, first:], lanes)
    for e in range(len(events.table) - 1):
        for lane in range(lanes):
            particles[events.states + e, first + lane] = events.status[lane, e, HELD]


@hot
def stream_number(interval: ObservationInterval, particle: int) -> int:
    return (interval.number << 32) + 2 * particle


@helper
def seed_lanes(words: Words, row: int, key: Words, number: int) -> None:
    """Lanes take the odd numbers after `number`, which is itself left for a driver's own stream."""
    for i in range(4):
        for lane in range(words.shape[1]):
            words[row + i, lane] = stream_word(key, number + 2 * lane + 1, i)


@helper
def _resume(c: Counting, particles: Array, interval: ObservationInterval, particle: int) -> int:
    if particle % GROUP == 0:
        seed_stream(c.stream, c.key, stream_number(interval, particle))
    load(particles, particle, c.work, 0, c.events, interval)
    counters = c.counters
    counters[RUN, 0] = counters[STEPS, 0] = 0
    counters[NEXT_OUTPUT, 0], counters[NEXT_STOP, 0] = interval.number, interval.first + (interval.number > 0)
    c.clock[0] = c.events.stops[interval.first]
    return RUNNING if interval.number else arrive(c, c.clock[0])


def counting_particle_loop(
    prepare: Callable[[Counting, Extra, ObservationInterval], None], advance: Callable[[Counting, Extra], int]
) -> Callable[[Counting, Extra, int, Array, ObservationInterval, Integers], int]:
    """The body of a driver that moves one particle at a time. `prepare` resets the method's own state."""

    @hot
    def loop(
        c: Counting,
        extra: Extra,
        budget: int,
        particles: Array,
        interval: ObservationInterval,
        queue: Integers,
    ) -> int:
        for _ in range(budget):
            if c.counters[RUN, 0] < 0:
                outcome = _resume(c, particles, interval, queue[NEXT_RUN])
                prepare(c, extra, interval)
            else:
                outcome = advance(c, extra)
            if outcome >= 0:
                queue[LANE], queue[CAUSE] = 0, outcome
                return FAILED
            if outcome == OVER or c.counters[NEXT_STOP, 0] > interval.last:
                save(particles, queue[NEXT_RUN], c.work, 0, c.events)
                c.counters[RUN, 0] = -1
                queue[NEXT_RUN] += 1
            if queue[NEXT_RUN] >= queue[END_RUN]:
                return FINISHED
        return PAUSED

    return loop
