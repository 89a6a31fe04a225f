"""Many runs of a random method that halt together, so that a filter can choose among them."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, warn
from kermack.model.transforms.stays import visible
from kermack.native.kernels import euler_multinomial as departures
from kermack.native.kernels.euler_maruyama_heun import BLOCK
from kermack.native.kernels.rates import RateKernel, rate_kernel
from kermack.native.llvm.compiler import Kernel, work_array
from kermack.simulation.binomial.driver import Exits
from kermack.simulation.binomial.particles_driver import Stepping, move_by_steps
from kermack.simulation.binomial.solve import BinomialLanes, exits_of
from kermack.simulation.counting.lanes import (
    MAX_EVENTS,
    CountingJob,
    CountingLanes,
    count_failure,
    counted_solution,
)
from kermack.simulation.events.driver import TIME_RESOLUTION
from kermack.simulation.events.schedule import Timetable
from kermack.simulation.events.watched import Watched
from kermack.simulation.methods import COUNTING
from kermack.simulation.particles.propagate_driver import Leg, move_by_diffusion, move_by_leaps, move_exactly
from kermack.simulation.request import Request
from kermack.simulation.runtime import protocol
from kermack.simulation.runtime.ensemble import Lanes
from kermack.simulation.sde.solve import DiffusionLanes, compiled_diffusion
from kermack.simulation.ssa.thinning import ScheduledLanes, scheduled_job
from kermack.simulation.tau.solve import RTOL, LeapingLanes, longest_leap
from kermack.validation import whole_number

#: The options of each method that particles can move by.
OPTIONS = {
    "binomial": ("dt",),
    "ssa": ("max_events",),
    "tau": ("rtol", "max_step", "max_events"),
    "sde": ("dt",),
    "langevin": ("dt",),
}
Drive = Callable[[Array, Leg, Integers], int]


class _SteppingLanes(BinomialLanes):
    def __init__(self, job: CountingJob, dt: float) -> None:
        grid = job.timetable.grid(job.request.times, dt)
        super().__init__(job, grid)
        system, width = job.request.system, departures.LANES

        def build() -> tuple[RateKernel, Exits, departures.StepRows, Kernel, Kernel]:
            wide, exits, flows = (
                rate_kernel(system.states, system.rates, width),
                exits_of(system),
                len(system.rates),
            )
            groups = zip(exits.sources.tolist(), np.split(exits.flows, exits.starts[1:-1]), strict=False)
            at = departures.step_rows(wide.rows, flows)
            leaving = {source: group.tolist() for source, group in groups if source >= 0}
            draw = departures.departure_kernel(at, wide.rows.results, flows, leaving)
            return wide, exits, at, draw, departures.change_kernel(at, system.changes)

        wide, exits, at, draw, change = system.structure.derived(("binomial lanes", system.states), build)
        self.work = work_array(at.size, width)
        self.constants = job.request.batch(wide.constants).constants
        self.counting = self.counting._replace(
            at=wide.rows,
            kernel=wide.kernel.address,
            work=self.work,
            agenda=job.timetable.agenda(width, whole=True),
        )
        words = self.work.view(np.uint64)
        self.stepping = Stepping(exits, grid, at, draw.address, change.address, words, self.work[at.events :])

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> bool:
        request, counting = self.job.request, self.counting
        time = self.work[counting.at.time, lane] if cause == protocol.BAD_RATE else counting.clock[0]
        values = request.system.values_at(request.model, time, self.work[: counting.at.states, lane])
        if cause == protocol.BAD_EVENT:
            raise self.job.timetable.failure(counting.agenda, values)
        raise count_failure(request, cause, 0, values, self.job.limit)


class Propagator:
    """Moves particles over the times of a request, the first of which is its start. One for each thread."""

    def __init__(
        self, request: Request, method: str, options: Mapping[str, Any], rounded: Collection[str]
    ) -> None:
        """The compartments in `rounded` may start between whole numbers."""
        self._start, self._counting = request.start, method in COUNTING
        self._dt: float | None = options.get("dt")
        loose = [visible(name) in rounded for name in request.system.states]
        self._request = request = replace(
            request,
            observation_times=request.times,
            initial=np.where(loose, np.floor(self._start), self._start) if self._counting else None,
        )
        build = self._counting_parts if self._counting else self._diffusing_parts
        self._lanes, self._drive, timetable = build(method, options)
        stops = np.searchsorted(timetable.stops, request.times - 8 * TIME_RESOLUTION * abs(request.times))
        ends = stops.clip(max=len(timetable.stops) - 1).tolist()
        self._legs = list(map(Leg, range(len(ends)), [0, *ends], ends))

    def _counting_parts(self, method: str, options: Mapping[str, Any]) -> tuple[Lanes, Drive, Timetable]:
        request, limit = self._request, whole_number("max_events", options.get("max_events", MAX_EVENTS))
        job = scheduled_job(request, None, limit) if method == "ssa" else CountingJob(request, None, limit)
        lanes: CountingLanes
        constants = job.batch.constants
        if method == "ssa":
            lanes = exact = ScheduledLanes(job)
            drive = functools.partial(move_exactly, exact.counting, exact.queues, exact.window, job.budget)
        elif method == "tau":
            rtol = options.get("rtol", RTOL)
            longest = longest_leap(request, rtol, options.get("max_step"))
            lanes = leaps = LeapingLanes(job, float(rtol), longest)
            drive = functools.partial(move_by_leaps, leaps.counting, leaps.leaping, 1 + job.budget // 10)
        else:
            lanes = steps = _SteppingLanes(job, options["dt"])
            constants = steps.constants
            drive = functools.partial(move_by_steps, steps.counting, steps.stepping, 1 + job.budget // 10)
        lanes.work[lanes.counting.at.constants :][: constants.size] = constants.T
        return lanes, drive, job.timetable

    def _diffusing_parts(self, method: str, options: Mapping[str, Any]) -> tuple[Lanes, Drive, Timetable]:
        request, width = self._request, departures.LANES
        compiled, size, _ = compiled_diffusion(request, width, method == "langevin")
        timetable = Timetable(
            request.system,
            request.model,
            float(request.times[-1]),
            observation_times=request.observation_times,
        )
        batch, budget = request.batch(compiled.constants), 1 + 20_000_000 // (BLOCK * width * size)
        grid = timetable.grid(request.times, options["dt"])
        lanes = DiffusionLanes(request, batch, compiled, width, timetable, grid, budget)
        lanes.work[compiled.rows.constants :][: batch.constants.size] = batch.constants.T
        return (
            lanes,
            functools.partial(move_by_diffusion, lanes.diffusing, compiled.kernel.address, budget),
            timetable,
        )

    def starts(self, count: int, random: np.random.Generator) -> Array:
        """Over (state, particle). Counts are rounded systematically: without bias, and keeping a whole
        total."""
        starts, size = np.repeat(self._start[:, None], count, axis=1), len(self._request.model.compartments)
        if self._counting:
            whole = np.floor(self._start[:size, None] * (1 + 1e-12))
            parts = np.cumsum(np.maximum(self._start[:size, None] - whole, 0), axis=0)
            passed = np.floor(parts + random.uniform(1e-6, 1 - 1e-6, count))
            starts[:size] = whole + np.diff(passed, axis=0, prepend=0)
        return starts

    def move(self, particles: Array, leg: int, first: int, last: int, heartbeat: Callable[[], None]) -> None:
        """Take the particles from `first`, which begins a group, up to `last` to the time of this number."""
        queue = self._lanes.queue
        queue[protocol.NEXT], queue[protocol.END] = first, last
        heartbeat()
        while (status := self._drive(particles, self._legs[leg], queue)) != protocol.FINISHED:
            if status == protocol.FAILED:
                self._lanes.rescue(int(queue[protocol.LANE]), int(queue[protocol.CAUSE]), heartbeat)
                raise KermackError("a particle could not be followed")
            heartbeat()

    def warn_of_shortage(self) -> bool:
        """Warn, and say so, if a compartment ran out while something still drew on it, or a step missed a
        rate."""
        batch, lanes = self._lanes.batch, self._lanes
        if self._dt is not None:
            surfaces = (
                lanes.counting.surfaces
                if isinstance(lanes, CountingLanes)
                else cast("DiffusionLanes", lanes).diffusing.surfaces
            )
            if Watched.of(self._request.system).warn_of_skipped([surfaces], self._dt):
                return True
        if batch.culprits[0] >= 0 and self._counting:
            counted_solution(self._request, batch, None)
        elif batch.culprits[0] >= 0:
            warn(
                f"{visible(self._request.system.states[batch.culprits[0]])} went below zero in some "
                "particles. "
                "Either a rate or its noise does not vanish when its source is empty, or dt is too long."
            )
        return bool(batch.culprits[0] >= 0)
