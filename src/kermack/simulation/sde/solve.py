"""`sde`: runs with the noise that a model declares, with or without delays. `langevin` shares its steps."""

from collections.abc import Callable

import numpy as np

from kermack.arrays import Integers
from kermack.errors import KermackError, listing, time_text, warn
from kermack.model.draws import always_random
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ZERO, names_in
from kermack.model.transforms.empty_compartments import fractional_bases
from kermack.model.transforms.noise import noise_coefficients
from kermack.model.transforms.stays import visible
from kermack.native.kernels.euler_maruyama_heun import BLOCK, Channel, DiffusionKernel, diffusion_kernel
from kermack.native.kernels.euler_maruyama_heun_large import tabled_diffusion_kernel
from kermack.native.llvm.compiler import host
from kermack.native.llvm.emit import constant_divisors, size_of, with_reciprocals
from kermack.native.llvm.rolled_loops import is_large
from kermack.native.llvm.xoshiro import STREAM_WORDS
from kermack.simulation.events.schedule import EventSchedule, enlarged
from kermack.simulation.events.watched import WatchedSurfaces
from kermack.simulation.request import Request, Solution
from kermack.simulation.runtime import protocol
from kermack.simulation.runtime.ensemble import Lanes, run_all
from kermack.simulation.runtime.fixed_step import checked_step, fastest_rate
from kermack.simulation.runtime.fixed_step_driver import Grid
from kermack.simulation.runtime.protocol import Batch
from kermack.simulation.sde.driver import Diffusing, drive_diffusion


def solve_sde(request: Request, *, dt: float | None = None) -> Solution:
    if not (request.model.structure.noises or always_random(request.model.structure)):
        warn(
            "the model declares no noise, so every run of 'sde' is the same. "
            "For demographic noise, use 'langevin'."
        )
    return solve_diffusion(request, dt, demographic=False)


def _warn_of_low_counts(request: Request, low_runs: Integers) -> None:
    for name, count in zip(request.model.compartments, low_runs.tolist(), strict=False):
        if count and name == visible(name):
            warn(
                f"{name} fell below one individual in {count} of {request.runs} runs. There "
                f"'langevin' is a poor approximation; 'tau' and 'ssa' are not."
            )
            return


def compiled_diffusion(
    request: Request, width: int, demographic: bool
) -> tuple[DiffusionKernel, int, list[str]]:
    """The kernel, its size, and the noises that reach no rate."""
    model, system, structure = request.model, request.system, request.model.structure
    moving = {*system.recordable, "t"}
    divisors = structure.derived("divisors", lambda: constant_divisors(system.rates, moving))
    safe = frozenset(
        x for x, size in zip(divisors, evaluate(divisors, model.values), strict=True) if abs(size) > 1e-300
    )

    def build() -> tuple[DiffusionKernel, int, list[str]]:
        variables = [system.positions[name] for name in structure.derivatives]
        rates = [*system.rates, *(system.equations[i] for i in variables)]
        changes = [*system.changes, *({i: 1} for i in variables)]
        noises, idle = noise_coefficients(model, rates), []
        for noise, coefficients in zip(structure.noises, noises, strict=True):
            if all(x is ZERO for x in coefficients):
                idle.append(next(iter(noise.intensities)))
        channels = [
            Channel(
                rate,
                change,
                tuple(noise[j] for noise in noises),
                demographic and j < len(system.rates) and rate is not ZERO,
            )
            for j, (rate, change) in enumerate(zip(with_reciprocals(rates, safe), changes, strict=True))
        ]
        size = 2 * size_of(rates) + 30 * (len(noises) + (len(rates) if demographic else 0)) + 10
        large = is_large([*rates, *(x for noise in noises for x in noise if x is not ZERO)], 5 * len(rates))
        write = tabled_diffusion_kernel if large and channels else diffusion_kernel
        bounded = demographic or not set(model.compartments).isdisjoint(names_in(*fractional_bases(rates)))
        return (
            write(system.states, len(model.compartments), list(structure.lagged), channels, width, bounded),
            size,
            idle,
        )

    given = frozenset(model.overrides.keys() & structure.defined_parameters)
    return structure.derived(("diffusion", system.states, demographic, given, safe, width), build)


def warn_of_long_step(request: Request, step: float) -> None:
    model = request.model
    if min(step, np.diff(request.times, prepend=model.start_time).max()) * fastest_rate(request) > 1:
        warn(
            f"dt = {step:g} is longer than the fastest time scale of the model, "
            f"{1 / fastest_rate(request):.2g}, so the paths are unreliable"
        )


def solve_diffusion(request: Request, dt: float | None, *, demographic: bool) -> Solution:
    model, system, structure = request.model, request.system, request.model.structure
    step, (width, threads) = checked_step(request, dt), request.spread(2 * host().lanes)
    if dt is not None or structure.step is not None:
        warn_of_long_step(request, step)
    compiled, size, idle = compiled_diffusion(request, width, demographic)
    if idle and len(idle) == len(structure.noises):
        warn(f"the noise on {listing(idle)} reaches no rate, so it has no effect")
    batch, schedule = (
        request.batch(compiled.constants),
        EventSchedule(system, model, float(request.times[-1])),
    )
    grid, budget = schedule.grid(request.times, step), 1 + 100_000_000 // (BLOCK * width * size)
    lanes = [DiffusionLanes(request, batch, compiled, width, schedule, grid, budget) for _ in range(threads)]
    run_all(iter(lanes).__next__, request.runs, threads, request.progress)
    WatchedSurfaces.of(system).warn_of_skipped((x.diffusing.surfaces for x in lanes), step)
    _warn_of_low_counts(request, np.sum([x.diffusing.low_runs for x in lanes], axis=0))
    if (affected := np.flatnonzero(batch.depleted >= 0)).size:
        name, time = visible(system.states[batch.depleted[affected[0]]]), batch.depletion_times[affected[0]]
        warn(
            f"{name} went below zero by t = {time_text(time)} ({affected.size} of "
            f"{request.runs} runs are affected). Values are not "
            "clipped. Either a rate or its noise does not vanish when its source is empty, or dt is too long."
        )
    return Solution(batch.values, {"dt": step})


class DiffusionLanes(Lanes):
    def __init__(
        self,
        request: Request,
        batch: Batch,
        compiled: DiffusionKernel,
        width: int,
        schedule: EventSchedule,
        grid: Grid,
        budget: int,
    ) -> None:
        super().__init__(batch, compiled.rows.size, width, compiled.rows.time)
        self._request, self._schedule, self._arguments = (
            request,
            schedule,
            (compiled.kernel.address, budget),
        )
        self.diffusing = Diffusing(
            batch=batch,
            at=compiled.rows,
            work=self.work,
            words=self.work.view(np.uint64),
            counters=self.counters,
            grid=grid,
            history=schedule.history(request.start, width),
            events=schedule.event_table(width),
            key=request.key,
            negative_tol=1e-12 * float(abs(request.start).max()),
            surfaces=WatchedSurfaces.of(request.system).within_steps.for_driver(request),
            timers=WatchedSurfaces.of(request.system).timers_of_steps.for_driver(request),
            waiting_streams=np.zeros((STREAM_WORDS, width), dtype=np.uint64),
            stream=np.zeros(STREAM_WORDS, dtype=np.uint64),
            low_runs=np.zeros(compiled.rows.tracked, dtype=np.int64),
        )

    def drive(self) -> int:
        return drive_diffusion(self.diffusing, self.queue, *self._arguments)

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> bool:
        diffusing, system = self.diffusing, self._request.system
        if cause == protocol.NEEDS_ROOM:
            self.diffusing = diffusing._replace(history=enlarged(diffusing.history))
            return False
        at, column = diffusing.at, self.work[:, lane]
        values = system.values_at(
            self._request.model, column[at.time], column[at.state : at.state + at.states]
        )
        if cause == protocol.BAD_EVENT:
            raise self._schedule.failure(diffusing.events, values)
        start = system.values_at(self._request.model, self.batch.start_time, self.batch.starts[0])
        # A rate that is not finite spoils every state that its flow changes.
        lost = [
            x.name for x in system.flows if x.changes and not any(np.isfinite(values[y]) for y in x.changes)
        ]
        raise system.bad_rate(start, negative=False) or KermackError(
            f"run {self.counters[protocol.RUN, lane]} stopped being finite {system.moment(values)}"
            f"{f'; see the rate of {listing(lost, 4)}' if lost else ''}. Shorten dt, or "
            f"look for a rate that blows up or is undefined."
        )
