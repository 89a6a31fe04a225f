"""`ode`: the deterministic limit, by adaptive Runge-Kutta with a stiff solver in reserve."""

import math

import numpy as np

from kermack.errors import KermackError, listing, warn
from kermack.model.operations import Array
from kermack.model.stays import visible
from kermack.native.compiler import host
from kermack.native.expressions import size_of
from kermack.native.runge_kutta import RungeKuttaKernel, runge_kutta_kernel
from kermack.simulation.agenda import Timetable
from kermack.simulation.drivers.protocol import Batch
from kermack.simulation.drivers.runge_kutta import Control
from kermack.simulation.ensemble import run_all
from kermack.simulation.hybrid import HybridLanes
from kermack.simulation.integration import Integration, RungeKuttaLanes, StalledError
from kermack.simulation.request import Request, Solution, positive_number, whole_number
from kermack.simulation.tolerances import tolerances

RTOL = 1e-8
MAX_STEPS = 10_000_000


def solve_ode(
    request: Request,
    *,
    rtol: float = RTOL,
    atol: float | None = None,
    max_step: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Solution:
    if not 1e-14 <= _positive("rtol", rtol) < 1:
        raise KermackError(f"rtol must be at least 1e-14 and less than 1, not {rtol!r}")
    atol = None if atol is None else _positive("atol", atol)
    span = request.times[-1] - request.model.start_time
    # A smooth pulse has no edge to stop at, so under changing rates steps are kept short enough to see one.
    default_step = (
        span / 1000 if (request.system.uses_time or request.system.past_varies) and span else math.inf
    )
    longest = default_step if max_step is None else positive_number("max_step", max_step)
    steps = whole_number("max_steps", max_steps)
    try:
        return _solve(request, float(rtol), atol, longest, steps)
    except StalledError:
        if atol is not None:
            raise
    # A rate that is a difference of large numbers has rounding noise, which no relative tolerance survives.
    atol = 1e-12 * (float(abs(request.start).max()) or 1.0)
    solution = _solve(request, float(rtol), atol, longest, steps)
    warn(f"small values could not be followed to relative accuracy, so those below {atol:.1g} are unreliable")
    return solution


def _positive(name: str, value: float) -> float:
    """The general check would take a twentieth of a small solve."""
    return value if type(value) is float and 0 < value < math.inf else positive_number(name, value)


def _solve(request: Request, rtol: float, atol: float | None, longest: float, max_steps: int) -> Solution:
    model, system, structure = request.model, request.system, request.model.structure
    hybrid = bool(structure.lagged or structure.events or structure.switches)
    width, threads = request.spread(1 if hybrid else host().width, fixed=hybrid)

    def build() -> tuple[RungeKuttaKernel, int]:
        kernel = runge_kutta_kernel(system.states, system.equations, width, list(structure.lagged))
        events = size_of(structure.dynamic) if structure.events else 0
        return kernel, kernel.cost + 10 * len(system.states) + 10 * events

    compiled, size = structure.derived(("runge-kutta", system.states, width), build)
    batch, timetable = (
        request.batch(compiled.constants),
        Timetable(system, model, float(request.times[-1]), echoes=True),
    )
    floors, final_floors, slack = tolerances(system, batch.starts, rtol, atol)
    # The stiff solver factorises dense matrices, so a large model waits longer for it.
    patience = math.inf if structure.lagged or structure.switches else 2e5 + 0.1 * len(system.states) ** 2
    stops = timetable.stops[None, -1:] if len(timetable.stops) == 1 else timetable.stops[None, 1:]
    control = Control(rtol, floors, final_floors, slack, stops, longest, max_steps, patience)
    job = Integration(request, batch, compiled, width, control, timetable, 1 + 4_000_000 // (width * size))
    lanes = HybridLanes if hybrid else RungeKuttaLanes
    steps = run_all(lambda: lanes(job), request.runs, threads, request.progress, request.deferred)
    if request.deferred is None:
        _settle_negatives(request, batch, slack[0])
    else:
        request.deferred.extend(np.flatnonzero(batch.culprits >= 0).tolist())
        for state, values in zip(request.recorded.tolist(), batch.values, strict=True):
            if system.guarded[state]:
                np.maximum(values, 0.0, out=values)
    attributes = {"rtol": rtol, "steps": steps, "solver": "dormand-prince"}
    if atol is not None:
        attributes["atol"] = atol
    if job.handovers:
        attributes |= {"solver": "dormand-prince, lsoda", "stiff_from": min(job.handovers)}
    return Solution(batch.values, attributes)


def _settle_negatives(request: Request, batch: Batch, slack: Array) -> None:
    """Warn of compartments that go below zero. What is negative only within the tolerance becomes 0."""
    emptied = {}
    if batch.culprits[batch.culprits.argmax()] >= 0:
        run = int(np.argmax(batch.culprits >= 0))
        emptied[int(batch.culprits[run])] = f"at t = {batch.empty_times[run]:.6g}"
    if batch.values.size and batch.values.item(batch.values.argmin()) < 0:
        for state, values in zip(request.recorded.tolist(), batch.values, strict=True):
            if state >= len(slack):
                continue
            below = (values < -slack[state]).any(axis=0)
            if below.any():
                emptied.setdefault(state, f"before t = {request.times[below.argmax()]:.6g}")
            elif slack[state] < math.inf:
                np.maximum(values, 0.0, out=values)
    firsts = {visible(request.system.states[state]): state for state in reversed(emptied)}
    for state, when in [item for item in emptied.items() if item[0] in firsts.values()][:3]:
        warn(
            f"{visible(request.system.states[state])} ran out {when} and went below "
            f"zero: {_why_negative(request, state)}"
        )


def _why_negative(request: Request, state: int) -> str:
    system, name = request.system, request.system.states[state]
    flows = system.flows
    draining = [
        flow.name for flow, sources in zip(flows, system.unlimited_sources, strict=True) if state in sources
    ]
    if draining := draining or system.shared_drains(request.model, visible(name)):
        return f"the rate of {listing(draining)} does not vanish when {visible(name)} is empty."
    if any(name in event.assignments for event in system.structure.events):
        return "an event took more than was there, or the tolerances are too loose."
    entering = [flow.name for flow in flows if flow.changes.get(name, 0) > 0]
    if entering:
        return f"the rate of {listing(entering)} went negative, or the tolerances are too loose."
    return "the tolerances are too loose."
