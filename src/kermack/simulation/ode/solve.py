"""`ode`: the deterministic limit, by Taylor series or Runge-Kutta, with a stiff solver in reserve."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kermack.errors import KermackError, warn
from kermack.model.draws import always_random
from kermack.native.llvm.compiler import host
from kermack.native.llvm.emit import size_of
from kermack.native.llvm.sparse_lu import TooDenseError
from kermack.simulation.events.schedule import EventSchedule
from kermack.simulation.ode.delays_and_events import DelayAndEventLanes
from kermack.simulation.ode.dormand_prince import Integration, RungeKuttaLanes, StalledError
from kermack.simulation.ode.dormand_prince_driver import StepControl
from kermack.simulation.ode.doubts import doubts_of
from kermack.simulation.ode.filippov import Mode, locking_of
from kermack.simulation.ode.negative_states import (
    clamping_is_harmless,
    defer_negatives,
    settle_negatives,
    stopping_when_empty,
)
from kermack.simulation.ode.taylor import by_series, recurrences_for
from kermack.simulation.ode.tolerances import tolerances
from kermack.simulation.request import Request, Solution
from kermack.simulation.runtime.ensemble import run_all
from kermack.simulation.runtime.protocol import Batch
from kermack.simulation.system import System
from kermack.validation import positive_number, whole_number

RTOL = 1e-8
MAX_STEPS = 10_000_000
#: A second attempt, which stops compartments at 0, may take this many steps more than ten times the first.
_RETRY_STEPS = 100_000
#: The values, and the attributes that say how they were found.
_Solved = tuple[Batch, dict[str, Any]]


class _Limits(NamedTuple):
    rtol: float
    atol: float | None
    longest: float
    max_steps: int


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
    limits = _Limits(float(rtol), atol, longest, whole_number("max_steps", max_steps))
    try:
        return _solve(request, limits)
    except StalledError:
        if atol is not None:
            raise
    # A rate that is a difference of large numbers has rounding noise, which no relative tolerance survives.
    atol = 1e-12 * (float(abs(request.start).max()) or 1.0)
    solution = _solve(request, limits._replace(atol=atol))
    warn(f"small values could not be followed to relative accuracy, so those below {atol:.1g} are unreliable")
    return solution


def _positive(name: str, value: float) -> float:
    """The general check would take a twentieth of a small solve."""
    return value if type(value) is float and 0 < value < math.inf else positive_number(name, value)


def _solve(request: Request, limits: _Limits) -> Solution:
    rtol, atol = limits.rtol, limits.atol
    attributes: dict[str, Any] = {"rtol": rtol} if atol is None else {"rtol": rtol, "atol": atol}
    batch, more = _by_any_method(request, limits)
    if request.deferred is None and (stopping := stopping_when_empty(request, batch)):
        # If this fails, the warning about the first attempt names the cause.
        with contextlib.suppress(KermackError):
            steps = min(limits.max_steps, 10 * more["steps"] + _RETRY_STEPS)
            retried = _by_runge_kutta(stopping, limits._replace(max_steps=steps))
            batch, more = retried if clamping_is_harmless(request, retried[0]) else (batch, more)
    if np.count_nonzero(batch.doubts):
        doubts = doubts_of(request, batch, lambda x: _by_any_method(x, limits)[0].values)
        if request.deferred is not None:
            request.deferred.extend(doubts)
        elif doubts:
            warn(doubts[min(doubts)])
    if request.deferred is None:
        settle_negatives(request, batch, rtol, atol)
    else:
        defer_negatives(request.deferred, request, batch, rtol, atol)
    return Solution(batch.values, attributes | more)


def _by_any_method(request: Request, limits: _Limits) -> _Solved:
    recurrences = recurrences_for(request.system) if limits.longest == math.inf else None
    if recurrences is None or request.times[-1] == request.model.start_time:
        return _by_runge_kutta(request, limits)
    batch, steps, troubled, stiff = by_series(
        request, recurrences, limits.rtol, limits.atol, limits.max_steps, _stiff_steps_limit(request.system)
    )
    said = {"steps": steps, "solver": "taylor"}
    if troubled:
        batch, said = _again(request, batch, troubled, said, lambda x: _by_runge_kutta(x, limits))
    return _stiff_again(request, batch, stiff, said, limits) if stiff else (batch, said)


def _again(
    request: Request, batch: Batch, runs: list[int], said: dict[str, Any], solve: Callable[[Request], _Solved]
) -> _Solved:
    """Do some of the runs afresh. `said` are the attributes of the first attempt."""
    if len(runs) == request.runs:
        again, more = solve(request)
        return again, more | {"steps": said["steps"] + more["steps"]}
    # A run's random numbers follow its number, so each is done alone.
    alone = always_random(request.model.structure)
    for chosen in np.array(runs).reshape(-1, 1 if alone else len(runs)):
        if alone:
            again, more = solve(request.but(runs=1, first_run=request.first_run + int(chosen[0])))
        else:
            again, more = solve(part := request.only(chosen))
            if request.deferred is not None:
                request.deferred.extend(chosen[part.deferred].tolist())
        batch.values[:, chosen], batch.depleted[chosen] = again.values, again.depleted
        batch.depletion_times[chosen], batch.doubts[:, chosen] = again.depletion_times, again.doubts
        solvers = dict.fromkeys(f"{said['solver']}, {more['solver']}".split(", "))
        said = said | more | {"steps": said["steps"] + more["steps"], "solver": ", ".join(solvers)}
    return batch, said


def _stiff_steps_limit(system: System) -> float:
    """A stiff run that would need more steps is handed over. The stiff solver factorises matrices, and takes
    longer to compile, so a large model waits longer for it."""
    return min(1e4 + 25 * len(system.states) ** 2, 4e4)


def _by_runge_kutta(request: Request, limits: _Limits) -> _Solved:
    stiff: dict[int, float] = {}
    batch, said = _by_steps(request, limits, set_aside=stiff)
    return _stiff_again(request, batch, stiff, said, limits) if stiff else (batch, said)


def _stiff_again(
    request: Request, batch: Batch, stiff: dict[int, float], said: dict[str, Any], limits: _Limits
) -> _Solved:
    """The runs that proved `stiff`, at these times, by Rosenbrock's method; or by LSODA, if the model is too
    dense."""

    def solve(part: Request) -> _Solved:
        try:
            return _by_steps(part, limits, stiff=True)
        except TooDenseError:
            return _by_steps(part, limits)

    first = min(said.get("stiff_from", math.inf), *stiff.values())
    batch, said = _again(request, batch, sorted(stiff), said, solve)
    return batch, said | {"stiff_from": first}


def _by_steps(
    request: Request, limits: _Limits, *, stiff: bool = False, set_aside: dict[int, float] | None = None
) -> _Solved:
    rtol, atol, longest, max_steps = limits
    model, system, structure = request.model, request.system, request.model.structure
    mode = Mode.of(system)
    one_at_a_time = bool(structure.lagged or structure.events or structure.switches or mode.surfaces)
    width, threads = request.spread(1 if one_at_a_time else host().width, fixed=one_at_a_time)
    compiled = mode.kernel(width, stiff=stiff)
    events = structure.derived(
        "size of events", lambda: size_of(structure.dynamic) if structure.events else 0
    )
    size = compiled.cost + 10 * len(system.states) + 10 * events + 100 * len(mode.surfaces)
    batch = request.batch(compiled.constants, doubts=True)
    schedule = EventSchedule(system, model, float(request.times[-1]), locking=locking_of(system))
    stops = schedule.stops[None, min(len(schedule.stops) - 1, 1) :]
    # LSODA keeps no past, and knows no environment. It is called from Python, so it is worth less.
    stays = stiff or (set_aside is None and (structure.lagged or structure.switches))
    worth = 2e5 + 0.1 * len(system.states) ** 2 if set_aside is None else _stiff_steps_limit(system)
    limit = math.inf if stays else min(worth, max_steps / 4)
    control = StepControl(
        rtol, *tolerances(system, batch.starts, rtol, atol), stops, longest, max_steps, limit
    )
    job = Integration(
        request, batch, compiled, width, control, schedule, 1 + 4_000_000 // (width * size), stiff, set_aside
    )
    lanes = DelayAndEventLanes if one_at_a_time else RungeKuttaLanes
    steps = run_all(lambda: lanes(job), request.runs, threads, request.progress, request.deferred)
    name = "rosenbrock" if stiff else "dormand-prince, lsoda" if job.handovers else "dormand-prince"
    return batch, {"steps": steps, "solver": name}
