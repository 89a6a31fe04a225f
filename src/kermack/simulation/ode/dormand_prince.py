"""The lanes of a Runge-Kutta run, and what to do when one is stiff or breaks down."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.model.expressions.evaluation import evaluate
from kermack.native.interpreter.tape import Tape
from kermack.native.kernels.dormand_prince import RungeKuttaKernel
from kermack.simulation.events.driver import TIME_RESOLUTION
from kermack.simulation.events.schedule import EventSchedule
from kermack.simulation.ode.dormand_prince_driver import StepControl, drive_runge_kutta
from kermack.simulation.ode.filippov import Mode
from kermack.simulation.ode.lsoda import Step, stiff_steps
from kermack.simulation.request import Request
from kermack.simulation.runtime import protocol
from kermack.simulation.runtime.ensemble import Lanes
from kermack.simulation.runtime.protocol import Batch

# A step of SciPy's solver costs about as much as this many compiled ones.
_STIFF_STEP_COST = 100


class StalledError(KermackError):
    """The steps became too short to reach the end."""


@dataclass(frozen=True)
class Integration:
    request: Request
    batch: Batch
    compiled: RungeKuttaKernel
    width: int
    control: StepControl
    schedule: EventSchedule
    budget: int
    #: Whether the kernel is Rosenbrock's.
    stiff: bool = False
    #: If not None, a run that proves stiff is dropped, and listed here with the time at which it did.
    set_aside: dict[int, float] | None = None
    #: The times at which runs went over to the stiff solver.
    handovers: list[float] = field(default_factory=list)


class RungeKuttaLanes(Lanes):
    def __init__(self, job: Integration) -> None:
        super().__init__(job.batch, job.compiled.rows.size, job.width, job.compiled.rows.time)
        self.job, self.compiled = job, job.compiled

    def equations(self) -> tuple[Tape, list[float]]:
        """For the stiff solver, with the inputs that follow the states and time."""
        request = self.job.request
        return Mode.of(request.system).tape, list(request.model.parameters.values())

    def sets_aside(self, lane: int, cause: int) -> bool:
        if cause != protocol.STIFF or self.job.set_aside is None:
            return False
        self.job.set_aside[int(self.counters[protocol.RUN, lane])] = float(self.work[self._time_row, lane])
        return True

    def drive(self) -> int:
        job = self.job
        return drive_runge_kutta(
            job.batch,
            self.queue,
            self.counters,
            self.work,
            job.compiled.kernel.address,
            job.compiled.rows,
            job.control,
            job.budget,
        )

    def values(self, lane: int) -> dict[str, float]:
        request, at, column = self.job.request, self.compiled.rows, self.work[:, lane]
        lagged = dict(zip(request.model.structure.lagged, column[at.lagged :].tolist(), strict=False))
        return (
            request.system.values_at(request.model, column[at.time], column[at.state : at.state + at.states])
            | lagged
        )

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> bool:
        request, control = self.job.request, self.job.control
        if cause == protocol.BAD_RATE:
            raise self._breakdown(lane)
        if cause == protocol.STIFF:
            run = int(self.counters[protocol.RUN, lane])
            for step in self.stiff_steps(lane, control.stops[run % len(control.stops)], heartbeat):
                self.record(lane, step)
            if self.counters[protocol.NEXT_OUTPUT, lane] == len(self.batch.times):
                return True
        raise StalledError(
            f"the solver stalled {request.system.moment(self.values(lane))}. "
            "The solution may be blowing up. If the run is merely long or stiff, "
            f"raise max_steps from {control.max_steps:,} or loosen rtol."
        )

    def stiff_steps(self, lane: int, stops: Array, heartbeat: Callable[[], None]) -> Iterator[Step]:
        """The stiff solver's steps from where a lane stands, while the limit on steps lasts."""
        control, at, column = (
            self.job.control,
            self.compiled.rows,
            self.work[:, lane],
        )
        time, state, atols = (
            float(column[at.time]),
            *(column[row : row + at.states] for row in (at.state, at.atol)),
        )
        self.job.handovers.append(time)
        for step in stiff_steps(
            *self.equations(), time, state.copy(), stops, control.rtol, atols, control.longest
        ):
            self.counters[protocol.STEPS, lane] += _STIFF_STEP_COST
            if self.counters[protocol.STEPS, lane] > control.max_steps:
                return
            yield step
            heartbeat()

    def record(self, lane: int, step: Step, *, inclusive: bool = True) -> None:
        """Move a lane to the end of a step, and report the times on the way."""
        batch, cursor, negative_tol = (
            self.batch,
            self.counters[protocol.NEXT_OUTPUT, lane],
            self.job.control.negative_tol,
        )
        run, at = int(self.counters[protocol.RUN, lane]), self.compiled.rows
        self.queue[protocol.TOTAL_STEPS] += 1
        self.work[at.time, lane], self.work[at.state : at.state + at.states, lane] = step.end, step.state
        last = step.end if inclusive else step.end - 4 * TIME_RESOLUTION * abs(step.end)
        if cursor < len(batch.times) and batch.times[cursor] <= last:
            end = self.counters[protocol.NEXT_OUTPUT, lane] = np.searchsorted(batch.times, last, side="right")
            batch.values[:, run, cursor:end] = step.interpolant()(batch.times[cursor:end])[batch.recorded]
        below = step.state < -negative_tol[run % len(negative_tol)]
        if batch.depleted[run] < 0 and below.any():
            grid = np.linspace(step.start, step.end, 100_001 if len(below) < 100 else 1001)
            batch.depleted[run] = below.argmax()
            batch.depletion_times[run] = grid[np.argmax(step.interpolant()(grid)[below.argmax()] < 0)]

    def _breakdown(self, lane: int) -> KermackError:
        """Explain why not even the shortest step gives finite numbers."""
        system, at, values = self.job.request.system, self.compiled.rows, self.values(lane)
        step, slopes = 2 * float(self.work[at.taken, lane]), evaluate(system.equations, values)
        ahead = (
            values
            | {"t": values["t"] + step}
            | {x: values[x] + step * slope for x, slope in zip(system.states, slopes, strict=True)}
        )
        if max(abs(values[name]) for name in system.states) < 1e12 * max(
            float(abs(self.batch.starts).max()), 1.0
        ):
            error = system.bad_rate(values, negative=False) or system.bad_rate(ahead, negative=False)
            if error:
                return error
        names, formulas = zip(*system.propagators, strict=True)
        fastest = names[int(np.nan_to_num(np.abs(evaluate(formulas, values)), nan=np.inf).argmax())]
        return KermackError(
            f"the solution grows without bound {system.moment(values)}; "
            f"the largest rate is that of {fastest}. "
            "End the run sooner, or check the rates."
        )
