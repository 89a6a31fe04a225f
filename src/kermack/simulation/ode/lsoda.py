"""The rest of a stiff run, by SciPy's LSODA with the exact Jacobian.

Petzold (1983), "Automatic selection of methods for solving stiff and nonstiff systems of ordinary
differential equations".
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array
from kermack.native.interpreter.tape import Tape
from kermack.simulation.events.driver import TIME_RESOLUTION
from kermack.simulation.ode.tolerances import STIFF_ATOL
from kermack.simulation.system import jacobian_blocks


@dataclass(frozen=True)
class Step:
    start: float
    end: float
    state: Array
    #: Makes the function that gives the state at times within the step.
    interpolant: Callable[[], Callable[[Array | float], Array]]


class _FailedError(Exception):
    pass


class _Silent:
    """Stands in for LSODA's table of messages, which SciPy reads only to warn of a failure.

    The caller explains a failure itself, and a filter of warnings would reach into every other thread.
    """

    def get(self, *_: object) -> str:
        raise _FailedError


def stiff_steps(
    tape: Tape,
    constants: list[float],
    time: float,
    state: Array,
    stops: Array,
    rtol: float,
    atols: Array,
    longest: float,
) -> Iterator[Step]:
    """Yield steps towards the last of `stops`, restarting at each. Ends early if the solver fails."""
    from scipy.integrate import LSODA

    size = len(state)
    inputs = np.array([*state, time, *constants])
    window = [time, time]

    def at(moment: float, point: Array) -> Array:
        inputs[:size], inputs[size] = point, min(max(moment, window[0]), window[1])
        return inputs

    def jacobian(moment: float, point: Array) -> Array:
        blocks = [block for _, block in jacobian_blocks(tape, at(moment, point), size)]
        return np.nan_to_num(np.hstack(blocks), posinf=0, neginf=0)

    for stop in stops[stops > time]:
        inset = min(TIME_RESOLUTION * max(abs(time), abs(stop)), (stop - time) / 2)
        window[:] = time + inset, stop - inset
        solver = LSODA(
            lambda moment, point: tape(at(moment, point)),
            time,
            state,
            stop,
            jac=jacobian,
            # A multistep method gathers more error than Runge-Kutta for the same tolerance.
            rtol=max(rtol / 30, 1e-13),
            atol=np.maximum(atols / 30, STIFF_ATOL),
            first_step=min(max(1e-12 * (stop - time), inset), stop - time),
            max_step=longest,
        )
        with contextlib.suppress(AttributeError):  # private, so it may go; SciPy would then warn as well
            solver._lsoda_solver._integrator.messages = _Silent()
        while solver.status == "running":
            try:
                solver.step()
            except _FailedError:
                return
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                return
            yield Step(time, solver.t, solver.y, solver.dense_output)
            time, state = solver.t, solver.y
