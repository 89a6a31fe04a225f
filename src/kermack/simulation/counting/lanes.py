"""What the methods that count individuals share: `ssa`, `tau` and `binomial`."""

import collections
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, listing, time_text, warn
from kermack.language.formulas import read_formula
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ZERO, Expr, call, names_in, walk
from kermack.model.transforms.noise import noise_factor
from kermack.model.transforms.stays import visible
from kermack.native.kernels.gillespie_direct import LARGEST_COUNT
from kermack.native.kernels.rates import RateKernel, rate_kernel
from kermack.simulation.counting.driver import Counting
from kermack.simulation.counting.starts import with_whole_starts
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
            f"{sources} ran out at t = {time_text(batch.depletion_times[run])}{where}, "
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
                f"{name} ran out by t = {time_text(request.times[empty.argmax()])}, but the rate of "
                f"{listing(exits)} does not "
                "vanish with it. The flow was held back while it had nobody to take."
            )


def count_failure(
    request: Request, cause: int, run: int, values: dict[str, float], limit: int
) -> KermackError:
    system = request.system
    if cause == protocol.BAD_RATE:
        for noise in system.structure.gamma_noises:
            (formula,) = system.structure.inline([noise.intensity])
            if not 0 <= (size := evaluate([formula], values)[0]) < math.inf:
                return noise.span.error(
                    f"the intensity of gamma noise must be 0 or more, and finite, but is {size:g} "
                    f"{system.moment(values, names_in(formula))}"
                )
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
        sizes = system.structure.inline(x.intensity for x in noises)
        # A negative intensity becomes one that is not finite, which stops the run.
        sizes = [call("if", call("lt", x, 0), math.inf, x) for x in sizes]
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
        self.batch = with_whole_starts(request, request.batch(known))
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
