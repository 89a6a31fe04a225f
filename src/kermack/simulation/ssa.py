"""`ssa`: exact stochastic simulation by Gillespie's direct method."""

from collections.abc import Callable

import numpy as np

from kermack.errors import KermackError, listing, warn
from kermack.language.formulas import read_formula
from kermack.model.expression import ZERO, Expr, names_in
from kermack.native.compiler import host
from kermack.native.expressions import size_of
from kermack.native.gillespie import BLOCK, LARGEST_COUNT, GillespieKernel, Reaction, gillespie_kernel
from kermack.simulation.drivers import protocol
from kermack.simulation.drivers.gillespie import drive_gillespie
from kermack.simulation.drivers.protocol import Batch
from kermack.simulation.ensemble import Lanes, run_all
from kermack.simulation.request import Request, Solution, whole_number
from kermack.simulation.system import System

MAX_EVENTS = 1_000_000_000


def solve_ssa(request: Request, *, stop: str | None = None, max_events: int = MAX_EVENTS) -> Solution:
    model, system = request.model, request.system
    max_events = whole_number("max_events", max_events)
    if system.uses_time:
        raise KermackError("ssa cannot simulate rates that depend on t. Use method 'ode'.")
    condition = stop_condition(request, stop)
    width, threads = request.spread(host().width)
    doubtful = system.doubtful_rates(model)
    compiled, size = model.structure.derived(
        ("gillespie", system.states, doubtful, condition, width),
        lambda: (
            gillespie_kernel(system.states, _reactions(system, doubtful), condition, width),
            size_of(system.rates),
        ),
    )
    batch = request.batch(compiled.constants)
    batch.starts[0] = whole_counts(request)
    budget = 1 + 20_000_000 // (BLOCK * width * (size + len(system.states) + 20))
    events = run_all(
        lambda: _GillespieLanes(request, batch, compiled, width, max_events, budget),
        request.runs,
        threads,
        request.progress,
    )
    warn_of_blocked_flows(request, batch)
    attributes = {"events": events} | ({} if stop is None else {"stop": stop})
    return Solution(batch.values, attributes, None if stop is None else batch.stop_times)


def stop_condition(request: Request, stop: str | None) -> Expr:
    if stop is None:
        return ZERO
    (condition,) = request.model.structure.inline([read_formula(request.model, stop, "stop")])
    if "t" in names_in(condition):
        raise KermackError("a stop condition is tested at events, so it cannot use t. End the times sooner.")
    return condition


def whole_counts(request: Request) -> np.ndarray:
    """The starting state as whole numbers. Only the rounding of a formula such as 0.07 * 100 is forgiven."""
    start = request.start
    whole = np.round(start)
    pairs = list(zip(request.system.states, start.tolist(), strict=True))
    if (fractional := abs(start - whole) > 1e-12 * whole).any():
        shown = listing(
            [f"{name} = {value!r}" for (name, value), bad in zip(pairs, fractional, strict=True) if bad]
        )
        raise KermackError(
            f"this method counts individuals, so starting values must be whole numbers, not {shown}. "
            "Round them, as in round(0.01 * N), or use method 'ode'."
        )
    for name, value in pairs:
        if value > LARGEST_COUNT / 2:
            raise KermackError(f"{name} = {value:g} is past the limit of {LARGEST_COUNT / 2:.3g} for counts")
    return whole


def warn_of_blocked_flows(request: Request, batch: Batch) -> None:
    affected = np.flatnonzero(batch.culprits >= 0)
    if affected.size:
        run = affected[0]
        flow = request.model.flows[batch.culprits[run]]
        sources = " or ".join(name for name, change in flow.changes.items() if change < 0)
        where = (
            f" in run {run} ({affected.size} of {request.runs} runs are affected)" if request.runs > 1 else ""
        )
        warn(
            f"{sources} ran out at t = {batch.empty_times[run]:.6g}{where}, "
            f"but the rate of {flow.name} does not "
            "vanish with it. The flow was held back while it had nobody to take."
        )


def _reactions(system: System, doubtful: tuple[bool, ...]) -> list[Reaction]:
    return [
        Reaction(rate, changes, negative, tuple(i for i, n in changes.items() if i in unlimited or n < -1))
        for rate, changes, negative, unlimited in zip(
            system.rates, system.changes, doubtful, system.unlimited_sources, strict=True
        )
    ]


class _GillespieLanes(Lanes):
    def __init__(
        self,
        request: Request,
        batch: Batch,
        compiled: GillespieKernel,
        width: int,
        max_events: int,
        budget: int,
    ) -> None:
        super().__init__(batch, compiled.rows.size, width, compiled.rows.time)
        self._request, self._at, self._max_events = request, compiled.rows, max_events
        words = self.work.view(np.uint64)
        self._arguments = (words, compiled.kernel.address, compiled.rows, request.key, max_events, budget)

    def drive(self) -> int:
        return drive_gillespie(self.batch, self.queue, self.ledger, self.work, *self._arguments)

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> None:
        system, at, column = self._request.system, self._at, self.work[:, lane]
        state = column[at.state : at.state + len(system.states)]
        values = system.values_at(self._request.model, column[at.time], state)
        if cause == protocol.BAD_RATE:
            overflow = KermackError(f"the rates are too large to add up {system.moment(values)}")
            raise system.bad_rate(values, negative=True) or overflow
        raise KermackError(
            f"run {self.ledger[protocol.RUN, lane]} reached the limit of {self._max_events:,} events "
            f"{system.moment(values)}. If the population grows without "
            f"bound, end the run sooner, give a stop "
            "condition, or use method 'ode'. To go on, raise max_events (--max-events)."
        )
