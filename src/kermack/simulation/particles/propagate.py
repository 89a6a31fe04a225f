"""Moves the particles of a filter from one observation time to the next (pomp's `rprocess`)."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.model.transforms.stays import visible
from kermack.simulation.events.driver import TIME_RESOLUTION
from kermack.simulation.method_record import Method
from kermack.simulation.particles.propagate_driver import ObservationInterval
from kermack.simulation.request import Request
from kermack.simulation.runtime import protocol


class Propagator:
    """Moves particles over the times of a request, the first of which is its start. One for each thread."""

    def __init__(
        self, request: Request, method: Method, options: Mapping[str, Any], rounded: Collection[str]
    ) -> None:
        """The compartments in `rounded` may start between whole numbers."""
        self._start, self._counting = request.start, method.counts
        fractional = [visible(name) in rounded for name in request.system.states]
        self._request = request = replace(
            request,
            observation_times=request.times,
            initial=np.where(fractional, np.floor(self._start), self._start) if self._counting else None,
        )
        self._lanes, self._drive, schedule, self._warn = method.particle_mover(request, **options)
        stops = np.searchsorted(schedule.stops, request.times - 8 * TIME_RESOLUTION * abs(request.times))
        ends = stops.clip(max=len(schedule.stops) - 1).tolist()
        self._intervals = list(map(ObservationInterval, range(len(ends)), [0, *ends], ends))

    def starts(self, count: int, random: np.random.Generator, given: Array | None = None) -> Array:
        """Over (state, particle). Counts are rounded systematically: without bias, and keeping a whole
        total. `given` is each particle's own start."""
        start = self._start[:, None] if given is None else given
        starts, size = start + np.zeros(count), len(self._request.model.compartments)
        if self._counting:
            whole = np.floor(start[:size] * (1 + 1e-12))
            parts = np.cumsum(np.maximum(start[:size] - whole, 0), axis=0)
            passed = np.floor(parts + random.uniform(1e-6, 1 - 1e-6, count))
            starts[:size] = whole + np.diff(passed, axis=0, prepend=0)
        return starts

    def move(
        self, particles: Array, interval: int, first: int, last: int, heartbeat: Callable[[], None]
    ) -> None:
        """Take the particles from `first`, which begins a group, up to `last` to the time of this number."""
        queue = self._lanes.queue
        queue[protocol.NEXT_RUN], queue[protocol.END_RUN] = first, last
        heartbeat()
        while (status := self._drive(particles, self._intervals[interval], queue)) != protocol.FINISHED:
            if status == protocol.FAILED:
                self._lanes.rescue(int(queue[protocol.LANE]), int(queue[protocol.CAUSE]), heartbeat)
                raise KermackError("a particle could not be followed")
            heartbeat()

    def warn_of_shortage(self) -> bool:
        """Warn, and say so, if a compartment ran out while something drew on it, or a step missed a rate."""
        return self._warn()
