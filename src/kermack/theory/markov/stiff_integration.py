"""Large systems of equations, integrated between stops, and implicitly once they prove stiff."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
from scipy.integrate import DOP853, Radau

from kermack.arrays import Array
from kermack.errors import KermackError, time_text
from kermack.simulation.events.driver import TIME_RESOLUTION

#: The limit on steps times (unknowns + 4,000), which is about a minute's work.
MOST_WORK = 2e8
RTOL = 1e-10
#: Radau estimates its error with a formula two orders below its own, so it may be allowed more.
_IMPLICIT_SLACK = 300


class Equations(Protocol):
    #: Whether the system is small or sparse enough for implicit steps.
    implicit: bool

    def slope(self, time: float, state: Array) -> Array: ...

    def jacobian(self, time: float, state: Array) -> Any: ...

    def fastest_rate(self, time: float, state: Array) -> float: ...

    def tolerances(self, time: float, state: Array, step: float) -> Array | float:
        """The absolute error allowed in each unknown over the next step."""


def integrate(
    equations: Equations,
    state: Array,
    stops: Array,
    times: Array,
    *,
    remedy: str,
    watch: Callable[[float, Array], None] | None = None,
    work: float = MOST_WORK,
) -> Iterator[Array]:
    """Yield the state at each of `times`, from the first of `stops`. `watch` sees every step."""
    window, steps, stiff, step = [0.0, 0.0], 0, False, 0.0
    most = int(work / (len(state) + 4000))
    reported = int(np.searchsorted(times, stops[0], side="right"))
    yield from [state] * reported

    def inside(time: float) -> float:
        # At a jump, a rate has the value of the side that is being integrated.
        return min(max(time, window[0]), window[1])

    def solver_from(time: float, stop: float) -> Any:
        options = {"jac": lambda t, y: equations.jacobian(inside(t), y)} if stiff else {}
        return (Radau if stiff else DOP853)(
            lambda t, y: equations.slope(inside(t), y),
            time,
            state,
            stop,
            rtol=RTOL * _IMPLICIT_SLACK**stiff,
            atol=equations.tolerances(inside(time), state, step) * _IMPLICIT_SLACK**stiff,
            first_step=min(max(step or 1e-6 * (stop - time), 1e-12 * abs(time)), stop - time),
            **options,
        )

    if len(stops) > most:
        raise KermackError(f"the rates jump or turn more often than the limit of {most:,} steps. {remedy}")
    for time, stop in zip(stops[:-1].tolist(), stops[1:].tolist(), strict=True):
        inset = min(4 * TIME_RESOLUTION * max(abs(time), abs(stop)) or 1e-300, (stop - time) / 2)
        window[:] = time + inset, stop - inset
        with np.errstate(all="ignore"):
            solver = solver_from(time, stop)
        while solver.status == "running":
            with np.errstate(all="ignore"):
                solver.step()
                if solver.status == "failed" or not abs(solver.y).max() < 1e290:
                    raise KermackError(
                        f"the solution grows without bound or changes too abruptly at t = "
                        f"{time_text(solver.t)}. End the times sooner."
                    )
                state, step, steps = solver.y, solver.step_size, steps + 1
                solver.atol = equations.tolerances(inside(solver.t), state, step) * _IMPLICIT_SLACK**stiff
                due = times[reported : np.searchsorted(times, solver.t, side="right")]
                between = solver.dense_output() if len(due) and due[0] < solver.t else None
            if watch:
                watch(inside(solver.t), state)
            yield from (between(x) if between and x < solver.t else state for x in due)
            reported += len(due)
            if steps > most:
                raise KermackError(
                    f"the limit of {most:,} steps was reached at t = {time_text(solver.t)}. {remedy}"
                )
            if steps % 25 or stiff or solver.status != "running":
                continue
            # An explicit step cannot be much longer than the fastest time scale.
            fastest = equations.fastest_rate(inside(solver.t), state)
            needed = fastest * (stops[-1] - solver.t) / 6
            if equations.implicit and step * fastest > 1 and needed > 1500:
                stiff = True
                with np.errstate(all="ignore"):
                    solver = solver_from(solver.t, stop)
            elif not equations.implicit and step * fastest > 1 and needed > most:
                raise KermackError(
                    f"the equations are stiff (their fastest rate is {fastest:.3g}), and too many for "
                    f"implicit steps. They need about {needed:.2g} steps; the limit is {most:,}. {remedy}"
                )
