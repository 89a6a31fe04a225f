"""`ode` by Taylor series: the quick way for a small model whose rates are rational and free of time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kermack.native.kernels.taylor import TaylorKernel, taylor_kernel
from kermack.native.kernels.taylor_recurrences import Recurrences, recurrences_of
from kermack.native.llvm.compiler import host
from kermack.native.llvm.emit import size_of
from kermack.simulation.ode.taylor_driver import TaylorControl, drive_taylor
from kermack.simulation.ode.tolerances import tolerances
from kermack.simulation.request import Request
from kermack.simulation.runtime.ensemble import Lanes, run_all
from kermack.simulation.runtime.protocol import Batch
from kermack.simulation.system import System

#: Larger equations take too long to compile in this form.
_LARGEST = 160
_PADDING = np.array([np.inf])


class Attempt(NamedTuple):
    batch: Batch
    steps: int
    #: The runs that met trouble, and those that proved stiff, with the times. Their values mean nothing.
    troubled: list[int]
    stiff: dict[int, float]


def recurrences_for(system: System) -> Recurrences | None:
    """The model's form alone decides, so a run has the same result alone and in a sweep."""

    def decide() -> Recurrences | None:
        structure = system.structure
        if structure.lagged or structure.events or structure.switches or not system.states:
            return None
        if len(system.flows) > _LARGEST or size_of(system.equations) + len(system.states) > _LARGEST:
            return None
        # Within one long step, a compartment could go below zero and come back unseen.
        if any(a and b for a, b in zip(system.drainable, system.guarded, strict=True)):
            return None
        return recurrences_of(system.states, system.equations)

    return system.structure.derived(("recurrences", system.states), decide)


def by_series(
    request: Request,
    recurrences: Recurrences,
    rtol: float,
    atol: float | None,
    max_steps: int,
    stiff_steps_limit: float,
) -> Attempt:
    system = request.system
    width, threads = request.spread(host().width)
    compiled = system.structure.derived(
        ("taylor", system.states, width), lambda: taylor_kernel(recurrences, width)
    )
    batch = request.batch(compiled.constants, doubts=True)
    control = TaylorControl(
        rtol,
        tolerances(system, batch.starts, rtol, atol),
        np.concatenate((request.times, _PADDING)),
        max_steps,
        stiff_steps_limit,
        np.array([np.nan] * request.runs),
    )
    steps = run_all(
        lambda: _TaylorLanes(batch, compiled, width, control), request.runs, threads, request.progress
    )
    troubled, stiff = [], {}
    for run, time in enumerate(control.given_up.tolist()):
        if time == math.inf:
            troubled.append(run)
        elif not math.isnan(time):
            stiff[run] = time
    return Attempt(batch, steps, troubled, stiff)


class _TaylorLanes(Lanes):
    def __init__(self, batch: Batch, compiled: TaylorKernel, width: int, control: TaylorControl) -> None:
        super().__init__(batch, compiled.rows.size, width, compiled.rows.time)
        budget = 1 + 40_000_000 // (width * (compiled.cost + 100))
        self._arguments = (
            self.work.view(np.int64),
            np.empty(16),
            compiled.kernel.address,
            compiled.rows,
            control,
            budget,
        )

    def drive(self) -> int:
        return drive_taylor(self.batch, self.queue, self.counters, self.work, *self._arguments)

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> bool:
        raise AssertionError("the driver gives a run up, and never asks for help")
