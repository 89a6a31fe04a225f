"""What the methods that count individuals share: `ssa`, `tau` and `binomial`."""

import collections
import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, listing, warn
from kermack.language.formulas import read_formula
from kermack.model.expressions.expression import ZERO, Expr, names_in, walk
from kermack.model.transforms.noise import noise_factor
from kermack.model.transforms.stays import visible
from kermack.native.kernels.gillespie_direct import LARGEST_COUNT
from kermack.native.kernels.rates import RateKernel, rate_kernel
from kermack.simulation.counting.driver import Counting
from kermack.simulation.events.schedule import EventSchedule
from kermack.simulation.events.surfaces import SurfaceTape
from kermack.simulation.events.surfaces_driver import Surfaces
from kermack.simulation.events.watched import WatchedSurfaces
from kermack.simulation.request import Request, Solution
from kermack.simulation.runtime import protocol
from kermack.simulation.runtime.ensemble import Lanes, run_all
from kermack.simulation.runtime.peak_tracking import PeakTracker
from kermack.simulation.runtime.protocol import Batch

MAX_EVENTS = 1_000_000_000


def stop_condition(request: Request, stop: str | None) -> Expr:
    if stop is None:
        return ZERO
    (condition,) = request.model.structure.inline([read_formula(request.model, stop, "stop")])
    if "t" in names_in(condition) or any(node.op == "delay" for node in walk([condition])):
        raise KermackError(
            "a stop condition is tested at events, so it cannot use t or a delay. End the times sooner."
        )
    return condition


def whole_counts(request: Request) -> Array:
    """The starting state in whole numbers. Only the rounding of a formula such as 0.07 * 100 is forgiven."""
    start, size = request.start.copy(), len(request.model.compartments)
    counts, whole = start[:size], np.round(start[:size])
    pairs = list(zip(map(visible, request.model.compartments), counts.tolist(), strict=True))
    if (fractional := abs(counts - whole) > 1e-12 * whole).any():
        shown = listing([f"{name} = {value!r}" for name, value in itertools.compress(pairs, fractional)])
        raise KermackError(
            f"this method counts individuals, so starting values must be whole numbers, not {shown}. "
            "Round them, as in round(0.01 * N), or use method 'ode'."
        )
    for name, value in pairs:
        if value > LARGEST_COUNT / 2:
            raise KermackError(f"{name} = {value:g} is past the limit of {LARGEST_COUNT / 2:.3g} for counts")
    start[:size] = whole
    return start


def make_whole(request: Request, batch: Batch) -> None:
    """Sets of values come with whole counts already."""
    if request.sets is None:
        batch.starts[0] = whole_counts(request)


def peak_tracker(request: Request) -> PeakTracker:
    infectious, infected = (np.array(x, dtype=np.int64) for x in request.tracked or ((), ()))
    return PeakTracker(
        infectious,
        infected,
        np.repeat([[-np.inf], [np.nan], [np.nan]], request.runs if infected.size else 0, axis=1),
    )


def counted_solution(
    request: Request, batch: Batch, stop: str | None, peaks: PeakTracker | None = None, **attributes: float
) -> Solution:
    """The result, after a warning if a flow was held back."""
    affected = np.flatnonzero(batch.depleted >= 0)
    if affected.size:
        run = affected[0]
        flow = request.system.flows[batch.depleted[run]]
        sources = " or ".join(visible(name) for name, change in flow.changes.items() if change < 0)
        where = (
            f" in run {run} ({affected.size} of {request.runs} runs are affected)" if request.runs > 1 else ""
        )
        warn(
            f"{sources} ran out at t = {batch.depletion_times[run]:.6g}{where}, "
            f"but the rate of {flow.name} does not "
            "vanish with it. The flow was held back while it had nobody to take."
        )
    _warn_of_drained_stays(request, batch)
    if batch.values.size and batch.values.max() > 2 * LARGEST_COUNT:
        warn(f"some counts passed {2 * LARGEST_COUNT:.2g}, beyond which they are not exact to one individual")
    return Solution(
        batch.values,
        {**attributes, **({} if stop is None else {"stop": stop})},
        None if stop is None else batch.stop_times,
        peaks.run_statistics if peaks is not None and peaks.infected.size else None,
    )


def _warn_of_drained_stays(request: Request, batch: Batch) -> None:
    """Drivers do not notice these exits being held back, so the reported values are searched."""
    system, rows = request.system, collections.defaultdict(list)
    for row, state in enumerate(request.recorded.tolist()):
        if (name := system.states[state]) != visible(name):
            rows[visible(name)].append(row)
    for name, parts in rows.items():
        empty = functools.reduce(np.logical_and, (batch.values[row] == 0 for row in parts)).any(axis=0)
        if empty.any() and (exits := system.shared_drains(request.model, name)):
            warn(
                f"{name} ran out by t = {request.times[empty.argmax()]:.6g}, but the rate of "
                f"{listing(exits)} does not "
                "vanish with it. The flow was held back while it had nobody to take."
            )


def count_failure(
    request: Request, cause: int, run: int, values: dict[str, float], limit: int
) -> KermackError:
    system = request.system
    if cause == protocol.BAD_RATE:
        return system.bad_rate(values, negative=True) or KermackError(
            f"the rates grow without bound {system.moment(values)}"
        )
    return KermackError(
        f"run {run} reached the limit of {limit:,} events {system.moment(values)}. "
        f"If the population grows without "
        "bound, end the run sooner, give a stop condition, or use method 'tau' or 'ode'. To go on, raise "
        "max_events (--max-events)."
    )


class CountingJob:
    """A request made ready for a driver that takes one run at a time, and gets its rates from a kernel."""

    def __init__(self, request: Request, stop: str | None, limit: int, extra: Sequence[Expr] = ()) -> None:
        self.request, self.limit = request, limit
        system = request.system
        noises = system.structure.gamma_noises
        sizes = system.structure.inline(next(iter(x.intensities.values())) for x in noises)
        formulas = (*system.rates, stop_condition(request, stop), *extra, *sizes)
        #: What the rates read: the states, then dG / dt of each gamma noise.
        self.inputs, self.formulas = (*system.states, *map(noise_factor, noises)), formulas
        self.watched = WatchedSurfaces.of(system, formulas[len(system.rates)])
        #: Those of each set of lanes.
        self.surfaces: list[Surfaces] = []
        self.compiled: RateKernel = system.structure.derived(
            ("rates", system.states, formulas), lambda: rate_kernel(self.inputs, formulas)
        )
        self.schedule = EventSchedule(
            system, request.model, float(request.times[-1]), observation_times=request.observation_times
        )
        # Constants that depend on a window of time are the driver's to fill in.
        known = (
            [x if set(names_in(x)) <= request.model.values.keys() else ZERO for x in self.compiled.constants]
            if extra
            else self.compiled.constants
        )
        self.batch = request.batch(known)
        make_whole(request, self.batch)
        self.peaks = peak_tracker(request)
        self.budget = 1 + 4_000_000 // (self.compiled.cost + len(system.rates) + 30)

    @property
    def step_budget(self) -> int:
        """A leap or a fixed step costs about as much as ten events."""
        return 1 + self.budget // 10

    def warn_of_held_flows(self) -> bool:
        """For particles, which share the first run's records. Says whether there was anything to warn of."""
        if held := bool(self.batch.depleted[0] >= 0):
            counted_solution(self.request, self.batch, None)
        return held

    def run(self, make_lanes: Callable[[], Lanes]) -> int:
        return run_all(
            make_lanes, self.request.runs, self.request.spread(1, fixed=True)[1], self.request.progress
        )


class CountingLanes(Lanes):
    def __init__(
        self, job: CountingJob, watched: SurfaceTape, timers: SurfaceTape, equalities: SurfaceTape
    ) -> None:
        at, system = job.compiled.rows, job.request.system
        super().__init__(job.batch, at.size, 1, at.time)
        self.job = job
        self.counting = Counting(
            batch=job.batch,
            at=at._replace(states=len(system.states)),
            kernel=job.compiled.kernel.address,
            work=self.work,
            counters=self.counters,
            events=job.schedule.event_table(whole=True),
            key=job.request.key,
            stream=np.zeros(16, dtype=np.uint64),
            flows=len(system.rates),
            starts=system.table[0],
            entries=system.table[1],
            guarded=np.flatnonzero([bool(sources) for sources in system.overdrawn_sources]),
            clock=np.zeros(16),
            limit=job.limit,
            peaks=job.peaks,
            surfaces=watched.for_driver(job.request),
            timers=timers.for_driver(job.request),
            equalities=equalities.for_driver(job.request),
            passed_stop=np.zeros(16, dtype=np.int64),
        )
        job.surfaces.append(self.counting.surfaces)

    def load_constants(self, constants: Array) -> None:
        """For particles, which all have the same."""
        self.work[self.counting.at.constants :][: constants.size] = constants.T

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> bool:
        request, at = self.job.request, self.counting.at
        time = self.work[at.time, lane] if cause == protocol.BAD_RATE else self.counting.clock[0]
        values = request.system.values_at(request.model, time, self.work[: at.states, lane])
        if cause == protocol.BAD_EVENT:
            raise self.job.schedule.failure(self.counting.events, values)
        raise count_failure(request, cause, int(self.counters[protocol.RUN, 0]), values, self.job.limit)
