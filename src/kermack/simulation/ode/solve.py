"""`ode`: the deterministic limit, by Taylor series or Runge-Kutta, with a stiff solver in reserve."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.arrays import Integers
from kermack.errors import KermackError, warn
from kermack.model.draws import has_draws
from kermack.native.llvm.compiler import host
from kermack.native.llvm.emit import size_of
from kermack.native.llvm.sparse_lu import TooDenseError
from kermack.simulation.events.schedule import EventSchedule
from kermack.simulation.ode.delays_and_events import DelayAndEventLanes
from kermack.simulation.ode.dormand_prince import Integration, RungeKuttaLanes, StalledError
from kermack.simulation.ode.dormand_prince_driver import StepControl
from kermack.simulation.ode.filippov import Mode, locking_of
from kermack.simulation.ode.negative_states import defer_negatives, settle_negatives, stopping_when_empty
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
    system = request.system
    attributes: dict[str, Any] = {"rtol": rtol} if atol is None else {"rtol": rtol, "atol": atol}
    recurrences = recurrences_for(system) if longest == math.inf else None
    if recurrences is None or request.times[-1] == request.model.start_time:
        batch, more = _by_runge_kutta(request, rtol, atol, longest, max_steps)
    else:
        batch, steps, rest = by_series(
            request, recurrences, rtol, atol, max_steps, _stiff_steps_limit(system)
        )
        more = {"steps": steps, "solver": "taylor"}
        if len(rest):
            more = _again(
                request, batch, rest, more, lambda x: _by_runge_kutta(x, rtol, atol, longest, max_steps)
            )
    if request.deferred is None:
        if stopping := stopping_when_empty(request, batch):
            # If this fails, the warning about the first attempt names the cause.
            with contextlib.suppress(KermackError):
                limit = min(max_steps, 10 * more["steps"] + _RETRY_STEPS)
                batch, more = _by_runge_kutta(stopping, rtol, atol, longest, limit)
        settle_negatives(request, batch, rtol, atol)
    else:
        defer_negatives(request.deferred, request, batch, rtol, atol)
    return Solution(batch.values, attributes | more)


def _again(
    request: Request, batch: Batch, runs: Integers, said: dict[str, Any], solve: Callable[[Request], _Solved]
) -> dict[str, Any]:
    """Do some of the runs afresh. `said` are the attributes of the first attempt."""
    if len(runs) == request.runs:
        part, runs = request, np.arange(request.runs)
    elif has_draws(request.model.structure) or request.model.structure.switches:
        # A run's random numbers follow its number, so each is done alone.
        for run in runs.tolist():
            again, more = solve(replace(request, runs=1, first_run=request.first_run + run))
            _copy(again, batch, np.array([run]))
            said["steps"] += more["steps"]
        return more | {"steps": said["steps"], "solver": f"{said['solver']}, {more['solver']}"}
    else:
        part = request.only(runs)
    again, more = solve(part)
    _copy(again, batch, runs)
    if part is not request and request.deferred is not None:
        request.deferred.extend(runs[part.deferred].tolist())
    solvers = more["solver"] if part is request else f"{said['solver']}, {more['solver']}"
    return more | {"steps": said["steps"] + more["steps"], "solver": solvers}


def _copy(source: Batch, target: Batch, runs: Integers) -> None:
    target.values[:, runs], target.depleted[runs] = source.values, source.depleted
    target.depletion_times[runs] = source.depletion_times


def _stiff_steps_limit(system: System) -> float:
    """A stiff run that would need more steps is handed over. The stiff solver factorises matrices, so a large
    model waits longer for it."""
    return 2e5 + 0.1 * len(system.states) ** 2


def _by_runge_kutta(
    request: Request, rtol: float, atol: float | None, longest: float, max_steps: int
) -> _Solved:
    """Runs that prove stiff are done again by Rosenbrock's method; or by LSODA, if the model is too dense."""
    steps, stiff = (
        functools.partial(_by_steps, rtol=rtol, atol=atol, longest=longest, max_steps=max_steps),
        dict[int, float](),
    )
    batch, said = steps(request, set_aside=stiff)
    if not stiff:
        return batch, said

    def solve(part: Request) -> _Solved:
        try:
            return steps(part, stiff=True)
        except TooDenseError:
            return steps(part)

    return batch, {"stiff_from": min(stiff.values())} | _again(
        request, batch, np.array(sorted(stiff)), said, solve
    )


def _by_steps(
    request: Request,
    *,
    rtol: float,
    atol: float | None,
    longest: float,
    max_steps: int,
    stiff: bool = False,
    set_aside: dict[int, float] | None = None,
) -> _Solved:
    model, system, structure = request.model, request.system, request.model.structure
    mode = Mode.of(system)
    one_at_a_time = bool(structure.lagged or structure.events or structure.switches or mode.surfaces)
    width, threads = request.spread(1 if one_at_a_time else host().width, fixed=one_at_a_time)
    compiled = mode.kernel(width, stiff=stiff)
    events = structure.derived(
        "size of events", lambda: size_of(structure.dynamic) if structure.events else 0
    )
    size = compiled.cost + 10 * len(system.states) + 10 * events + 100 * len(mode.surfaces)
    batch = request.batch(compiled.constants)
    schedule = EventSchedule(system, model, float(request.times[-1]), locking=locking_of(system))
    stops = schedule.stops[None, -1:] if len(schedule.stops) == 1 else schedule.stops[None, 1:]
    # LSODA keeps no past, and knows no environment.
    stays = stiff or (set_aside is None and (structure.lagged or structure.switches))
    limit = math.inf if stays else _stiff_steps_limit(system)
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
