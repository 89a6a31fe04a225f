"""`ode` for models with delays, events or a switching environment."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kermack.native.runge_kutta import DENSE_TERMS
from kermack.simulation.agenda import enlarged
from kermack.simulation.drivers import protocol
from kermack.simulation.drivers.echoes import ECHO_ROWS
from kermack.simulation.drivers.events import CONDITION, HELD, TIME_RESOLUTION
from kermack.simulation.drivers.hybrid import SET_OUT, Context, Switching, drive_hybrid
from kermack.simulation.integration import Integration, RungeKuttaLanes
from kermack.simulation.stiff import Step
from kermack.simulation.system import HAZARD

_NO_KEY = np.ones(4, dtype=np.uint64)


class HybridLanes(RungeKuttaLanes):
    def __init__(self, job: Integration) -> None:
        super().__init__(job)
        request, at, timetable = job.request, job.compiled.rows, job.timetable
        hazard = request.system.positions.get(HAZARD, -1)
        key = request.key if hazard >= 0 else _NO_KEY
        switching = Switching(
            hazard, timetable.layout.switch_table, np.zeros(16), key, np.zeros(16, dtype=np.uint64)
        )
        past, scratch = (
            timetable.history(job.batch.starts[0], DENSE_TERMS),
            (np.zeros(at.size), np.zeros(at.states)),
        )
        self._context = Context(
            job.batch,
            job.control,
            at,
            self.work,
            self.ledger,
            past,
            timetable.agenda(),
            switching,
            np.zeros((ECHO_ROWS, 2)),
            *scratch,
        )

    def drive(self) -> int:
        return drive_hybrid(self._context, self.queue, self.job.compiled.kernel.address, self.job.budget)

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> bool:
        if cause == protocol.NEEDS_ROOM:
            self._context = self._context._replace(history=enlarged(self._context.history))
            return False
        if cause == protocol.BAD_EVENT:
            raise self.job.timetable.failure(self._context.agenda, self.values(lane))
        if cause == protocol.STIFF and self._cross_stiffly(heartbeat):
            self.ledger[protocol.PRIMING, 0], self.ledger[protocol.STIFF_STEPS, 0] = SET_OUT, 0
            return False
        return super().rescue(lane, protocol.TOO_LONG if cause == protocol.STIFF else cause, heartbeat)

    def _cross_stiffly(self, heartbeat: Callable[[], None]) -> bool:
        """Go to the next stop, or to where a condition changes. The driver lets the events act."""
        agenda, timetable = self._context.agenda, self.job.timetable
        stop = timetable.stops[self.ledger[protocol.STOP, 0]]
        watched = agenda.table[:-1, CONDITION] >= 0

        def changed(step: Step, time: float) -> bool:
            inside = min(max(time, just_inside(step.start, stop)), just_inside(stop, step.start))
            inputs = np.array([*step.interpolant()(time), inside, *timetable.model.parameters.values()])
            holds = timetable.layout.tape(inputs)[: len(watched)] != 0
            return bool((holds != agenda.status[0, :-1, HELD])[watched].any())

        for step in self.stiff_steps(0, np.array([stop]), heartbeat):
            looks = np.linspace(step.start, step.end, 4).tolist() if agenda.has_conditions else []
            for low, high in (pair for pair in itertools.pairwise(looks) if changed(step, pair[1])):
                for _ in range(52):
                    middle = (low + high) / 2
                    low, high = (low, middle) if changed(step, middle) else (middle, high)
                self.record(0, replace(step, end=high, state=step.interpolant()(high)), inclusive=False)
                return True
            self.record(0, step, inclusive=step.end < stop)
        return bool(self.work[self._context.at.time, 0] >= stop)


def just_inside(time: float, towards: float) -> float:
    return time + math.copysign(TIME_RESOLUTION * abs(time), towards - time)
