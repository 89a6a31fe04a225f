"""`ode` for models with delays, events, thresholds in their rates, or a switching environment."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kermack.model.expressions.evaluation import evaluate
from kermack.native.interpreter.tape import Tape
from kermack.native.kernels.dormand_prince import DENSE_TERMS
from kermack.native.llvm.compiler import work_array
from kermack.simulation.delays.discontinuity_propagation import no_breakpoints
from kermack.simulation.events.driver import TIME_RESOLUTION
from kermack.simulation.events.schedule import enlarged
from kermack.simulation.events.surfaces_driver import HELD, NO_CROSSING
from kermack.simulation.ode.delays_and_events_driver import drive_delays_and_events
from kermack.simulation.ode.dormand_prince import Integration, RungeKuttaLanes
from kermack.simulation.ode.dormand_prince_driver import AT_STOP, PHASE, STIFF_STEPS
from kermack.simulation.ode.event_location_driver import QUARTIC, Context, Switching, cross_path
from kermack.simulation.ode.filippov import Mode, Slider
from kermack.simulation.runtime import protocol
from kermack.simulation.system import HAZARD

_NO_KEY = np.ones(4, dtype=np.uint64)


class DelayAndEventLanes(RungeKuttaLanes):
    #: Made for each run when it first meets a surface that it cannot leave.
    _slider: Slider

    def __init__(self, job: Integration) -> None:
        super().__init__(job)
        request, at, schedule = job.request, job.compiled.rows, job.schedule
        hazard = request.system.positions.get(HAZARD, -1)
        key = request.key if hazard >= 0 or len(schedule.layout.draws) else _NO_KEY
        switching = Switching(
            hazard, schedule.layout.switch_table, np.zeros(16), key, np.zeros(16, dtype=np.uint64)
        )
        past, scratch = (
            schedule.history(job.batch.starts[0], DENSE_TERMS),
            (np.zeros(at.size), np.zeros(at.states)),
        )
        self._run, self._mode = -1, Mode.of(request.system)
        watch = functools.partial(self._mode.watched.for_driver, request)
        self._context = Context(
            job.batch,
            job.control,
            at,
            self.work,
            self.counters,
            past,
            schedule.event_table(),
            switching,
            # Without surfaces there is nothing to keep, so every solve may share one empty table.
            watch()
            if self._mode.surfaces
            else request.system.structure.derived(("no surfaces", at.states), watch),
            len(self._mode.surfaces),
            len(self._mode.sides),
            no_breakpoints(),
            *scratch,
        )

    def _new_slider(self) -> Slider:
        control = self.job.control
        return Slider(self.job.request.system, control.rtol, control.max_steps, float(self.batch.times[-1]))

    def drive(self) -> int:
        return drive_delays_and_events(
            self._context, self.queue, self.compiled.kernel.address, self.job.budget
        )

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> bool:
        if cause == protocol.NEEDS_ROOM:
            self._context = self._context._replace(history=enlarged(self._context.history))
            return False
        if cause == protocol.BAD_EVENT:
            raise self.job.schedule.failure(self._context.events, self.values(lane))
        if cause in (protocol.STICKS, protocol.BUSY):
            self._slide(busy=cause == protocol.BUSY)
        elif cause == protocol.STIFF and self._cross_stiffly(heartbeat):
            self.counters[STIFF_STEPS, 0] = 0
        else:
            return super().rescue(lane, protocol.TOO_LONG if cause == protocol.STIFF else cause, heartbeat)
        self.counters[PHASE, 0] = AT_STOP
        return False

    def _slide(self, *, busy: bool) -> None:
        context, system, at = self._context, self.job.request.system, self.compiled.rows
        if self._run != (run := int(self.counters[protocol.RUN, 0])):
            self._run, mode, self._slider = run, self._mode, self._new_slider()
            self._slider.mode = mode
        # The time and the lagged values as they are just after this moment.
        names = ["t", *system.structure.lagged]
        values = self.values(0) | dict(
            zip(names, context.events.registers[at.states :].tolist(), strict=False)
        )
        if (change := self._slider.resolve(context.surfaces, values, busy=busy)) is not None:
            self.work[at.state : at.state + at.states, 0] += change
        context.surfaces.flagged[0] = -1
        if self._slider.mode is not self._mode:
            self._change_to(self._slider.mode)

    def _change_to(self, mode: Mode) -> None:
        """Each mode has its own kernel, constants and guards. All else is carried over."""
        request, old, before, count = self.job.request, self._context, self.compiled.rows, len(mode.surfaces)
        self._mode, self.compiled = mode, mode.kernel(1, stiff=self.job.stiff)
        at, constants = self.compiled.rows, evaluate(self.compiled.constants, request.model.values)
        self.work, self._time_row = work_array(at.size, 1), at.time
        self.work[: at.constants] = old.work[: at.constants]
        self.work[at.constants :][: len(constants), 0] = constants
        self.work[at.lagged : at.calm + 1] = old.work[before.lagged : before.calm + 1]
        surfaces = mode.watched.for_driver(request)
        surfaces.status[:count] = old.surfaces.status[:count]
        sides = surfaces.registers[2 * len(surfaces.followed) :][: len(surfaces.table)]
        sides[:] = (
            *old.surfaces.registers[2 * len(old.surfaces.followed) :][:count],
            *[1, -1] * len(mode.weights),
        )
        surfaces.status[count:, HELD] = math.nan
        batch = old.batch._replace(constants=np.array(constants, ndmin=2))
        self._context = old._replace(
            batch=batch, at=at, work=self.work, surfaces=surfaces, saved=np.zeros(at.size)
        )

    def equations(self) -> tuple[Tape, list[float]]:
        surfaces = self._context.surfaces
        sides = surfaces.registers[2 * len(surfaces.followed) :][: len(self._mode.sides)]
        return self._mode.tape, [*self.job.request.model.parameters.values(), *sides]

    def _cross_stiffly(self, heartbeat: Callable[[], None]) -> bool:
        """Go to the next stop, or to the next surface. The driver lets the events act."""
        surfaces, stop = self._context.surfaces, self.job.schedule.stops[self.counters[protocol.NEXT_STOP, 0]]
        for step in self.stiff_steps(0, np.array([stop]), heartbeat):
            if len(surfaces.table):
                times = np.linspace(step.start, step.end, 5)
                inside = times.clip(max=max(step.start, stop - TIME_RESOLUTION * abs(stop)))
                samples = np.vstack([step.interpolant()(times), inside])[surfaces.followed]
                surfaces.path[:] = np.column_stack(
                    [samples[:, 0], (samples[:, 1:] - samples[:, :1]) @ QUARTIC.T]
                )
                if (fraction := cross_path(surfaces)) < 0:
                    return False
                if fraction != NO_CROSSING:
                    end = step.start + fraction * (step.end - step.start)
                    state, own = step.interpolant()(end), surfaces.followed < len(step.state)
                    state[surfaces.followed[own]] = surfaces.registers[: len(own)][own]
                    self.record(0, replace(step, end=end, state=state), inclusive=False)
                    return True
            self.record(0, step, inclusive=step.end < stop)
        return bool(self.work[self._context.at.time, 0] >= stop)
