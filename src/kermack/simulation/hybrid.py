"""`ode` for models with delays, events or a switching environment."""

from collections.abc import Callable

import numpy as np

from kermack.native.runge_kutta import DENSE_TERMS
from kermack.simulation.agenda import enlarged
from kermack.simulation.drivers import protocol
from kermack.simulation.drivers.echoes import ECHO_ROWS
from kermack.simulation.drivers.hybrid import Context, Switching, drive_hybrid
from kermack.simulation.integration import Integration, RungeKuttaLanes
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
        return super().rescue(lane, cause, heartbeat)
