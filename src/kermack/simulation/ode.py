"""`ode`: the deterministic limit, by adaptive Runge-Kutta with a stiff solver in reserve."""

import math
from collections.abc import Callable

import numpy as np

from kermack.errors import KermackError, listing, warn
from kermack.model.evaluation import evaluate
from kermack.model.operations import Array
from kermack.native.compiler import host
from kermack.native.expressions import size_of
from kermack.native.runge_kutta import RungeKuttaKernel, runge_kutta_kernel
from kermack.simulation.drivers import protocol
from kermack.simulation.drivers.protocol import Batch
from kermack.simulation.drivers.runge_kutta import Control, drive_runge_kutta
from kermack.simulation.ensemble import Lanes, run_all
from kermack.simulation.jumps import jump_times, time_switches
from kermack.simulation.request import Request, Solution, positive_number, whole_number
from kermack.simulation.stiff import Step, stiff_steps
from kermack.simulation.tolerances import tolerances

RTOL = 1e-8
MAX_STEPS = 10_000_000
# A step of SciPy's solver costs about as much as this many compiled ones.
_STIFF_STEP_COST = 100


class _StalledError(KermackError):
    """The steps became too short to reach the end."""


def solve_ode(
    request: Request,
    *,
    rtol: float = RTOL,
    atol: float | None = None,
    max_step: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Solution:
    if not 1e-14 <= positive_number("rtol", rtol) < 1:
        raise KermackError(f"rtol must be at least 1e-14 and less than 1, not {rtol!r}")
    atol = None if atol is None else positive_number("atol", atol)
    span = request.times[-1] - request.model.start_time
    # A smooth pulse has no edge to stop at, so under changing rates steps are kept short enough to see one.
    default_step = span / 1000 if request.system.uses_time and span else math.inf
    longest = default_step if max_step is None else positive_number("max_step", max_step)
    steps = whole_number("max_steps", max_steps)
    try:
        return _solve(request, float(rtol), atol, longest, steps)
    except _StalledError:
        if atol is not None:
            raise
    # A rate that is a difference of large numbers has rounding noise, which no relative tolerance survives.
    atol = 1e-12 * (float(request.start.max()) or 1.0)
    solution = _solve(request, float(rtol), atol, longest, steps)
    warn(f"small values could not be followed to relative accuracy, so those below {atol:.1g} are unreliable")
    return solution


def _solve(request: Request, rtol: float, atol: float | None, longest: float, max_steps: int) -> Solution:
    model, system = request.model, request.system
    width, threads = request.spread(host().width)
    compiled, size, switches = model.structure.derived(
        ("runge-kutta", system.states, width),
        lambda: (
            runge_kutta_kernel(system.states, system.equations, width),
            size_of(system.equations) + 10 * len(system.states),
            time_switches(system.equations, system.states),
        ),
    )
    batch = request.batch(compiled.constants)
    stops = request.times[-1:]
    if switches:
        stops = np.append(jump_times(switches, model.values, model.start_time, stops[0]), stops)
    floors, final_floors, slack = tolerances(system, request.start, rtol, atol)
    # The stiff solver factorises dense matrices, so a large model waits longer for it.
    patience = 2e5 + 0.1 * len(system.states) ** 2
    control = Control(
        rtol, floors[None], final_floors[None], slack[None], stops[None], longest, max_steps, patience
    )
    handovers: list[float] = []
    budget = 1 + 4_000_000 // (width * size)
    steps = run_all(
        lambda: _RungeKuttaLanes(request, batch, compiled, width, control, budget, handovers),
        request.runs,
        threads,
        request.progress,
    )
    _settle_negatives(request, batch, slack)
    attributes = {"rtol": rtol, "steps": steps, "solver": "dormand-prince"}
    if atol is not None:
        attributes["atol"] = atol
    if handovers:
        attributes |= {"solver": "dormand-prince, lsoda", "stiff_from": min(handovers)}
    return Solution(batch.values, attributes)


def _settle_negatives(request: Request, batch: Batch, slack: Array) -> None:
    """Warn of compartments that go below zero. What is negative only within the tolerance becomes 0."""
    emptied = {}
    if batch.culprits.max() >= 0:
        run = int(np.argmax(batch.culprits >= 0))
        emptied[int(batch.culprits[run])] = f"at t = {batch.empty_times[run]:.6g}"
    if batch.values.size and batch.values.min() < 0:
        for state, values in zip(request.recorded.tolist(), batch.values, strict=True):
            below = (values < -slack[state]).any(axis=0)
            if below.any():
                emptied.setdefault(state, f"before t = {request.times[below.argmax()]:.6g}")
            elif slack[state] < math.inf:
                np.maximum(values, 0.0, out=values)
    for state, when in list(emptied.items())[:3]:
        warn(
            f"{request.system.states[state]} ran out {when} and went below "
            f"zero: {_why_negative(request, state)}"
        )


def _why_negative(request: Request, state: int) -> str:
    system, name = request.system, request.system.states[state]
    flows = request.model.flows
    draining = [
        flow.name for flow, sources in zip(flows, system.unlimited_sources, strict=True) if state in sources
    ]
    if draining:
        return f"the rate of {listing(draining)} does not vanish when {name} is empty."
    entering = [flow.name for flow in flows if flow.changes.get(name, 0) > 0]
    if entering:
        return f"the rate of {listing(entering)} went negative, or the tolerances are too loose."
    return "the tolerances are too loose."


class _RungeKuttaLanes(Lanes):
    def __init__(
        self,
        request: Request,
        batch: Batch,
        compiled: RungeKuttaKernel,
        width: int,
        control: Control,
        budget: int,
        handovers: list[float],
    ) -> None:
        super().__init__(batch, compiled.rows.size, width, compiled.rows.time)
        self._request, self._at, self._control, self._handovers = request, compiled.rows, control, handovers
        self._arguments = (compiled.kernel.address, compiled.rows, control, budget)

    def drive(self) -> int:
        return drive_runge_kutta(self.batch, self.queue, self.ledger, self.work, *self._arguments)

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> None:
        at, column, control = self._at, self.work[:, lane], self._control
        model, system = self._request.model, self._request.system
        run, time = int(self.ledger[protocol.RUN, lane]), float(column[at.time])
        state, floors = (column[row : row + at.states].copy() for row in (at.state, at.floor))
        if cause == protocol.BAD_RATE:
            raise self._breakdown(time, state, float(column[at.stage_time]), float(column[at.taken]))
        if cause == protocol.STIFF:
            self._handovers.append(time)
            stops = control.stops[run % len(control.stops)]
            steps = stiff_steps(system, model, time, state, stops, control.rtol, floors, control.longest)
            for step, _ in zip(steps, range(control.max_steps // _STIFF_STEP_COST), strict=False):
                self._record(lane, run, step)
                self.queue[protocol.EVENTS] += 1
                column[at.time], time, state = step.end, step.end, step.state
                heartbeat()
            if self.ledger[protocol.CURSOR, lane] == len(self.batch.times):
                return
        raise _StalledError(
            f"the solver stalled {system.moment(system.values_at(model, time, state))}. The solution may be "
            "blowing up, or a condition in a rate may be switching on and off without end (smooth it). "
            f"If the run is merely long, raise max_steps from {control.max_steps:,} or loosen rtol."
        )

    def _record(self, lane: int, run: int, step: Step) -> None:
        batch, cursor = self.batch, self.ledger[protocol.CURSOR, lane]
        if cursor < len(batch.times) and batch.times[cursor] <= step.end:
            end = self.ledger[protocol.CURSOR, lane] = np.searchsorted(batch.times, step.end, side="right")
            batch.values[:, run, cursor:end] = step.interpolant()(batch.times[cursor:end])[batch.recorded]
        below = step.state < -self._control.slack[run % len(self._control.slack)]
        if batch.culprits[run] < 0 and below.any():
            grid = np.linspace(step.start, step.end, 100_001)[:: 1 if len(below) < 100 else 100]
            batch.culprits[run] = below.argmax()
            batch.empty_times[run] = grid[np.argmax(step.interpolant()(grid)[below.argmax()] < 0)]

    def _breakdown(self, time: float, state: Array, later: float, step: float) -> KermackError:
        """Explain why not even the shortest step gives finite numbers."""
        model, system = self._request.model, self._request.system
        values = system.values_at(model, time, state)
        with np.errstate(all="ignore"):
            ahead = system.values_at(
                model, later, state + 2 * step * np.array(evaluate(system.equations, values))
            )
        if abs(state).max() < 1e12 * max(abs(self.batch.starts).max(), 1.0):
            error = system.bad_rate(values, negative=False) or system.bad_rate(ahead, negative=False)
            if error:
                return error
        rates = np.nan_to_num(np.abs(evaluate(system.rates, values)), nan=np.inf)
        fastest = model.flows[int(rates.argmax())].name
        return KermackError(
            f"the solution grows without bound {system.moment(values)}; "
            f"the largest rate is that of {fastest}. "
            "End the run sooner, or check the rates."
        )
