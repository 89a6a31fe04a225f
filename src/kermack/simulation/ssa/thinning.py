"""`ssa` for small models with fixed stays, events, or rates that change with time."""

from collections.abc import Callable

import numpy as np

from kermack.model.expressions.expression import ZERO, apply, symbol, total
from kermack.model.expressions.intervals import bounds
from kermack.model.transforms.stays import check_lengths, stays_of
from kermack.native.interpreter.tape import Tape
from kermack.simulation.counting.lanes import CountingJob, CountingLanes, counted_solution
from kermack.simulation.request import Request, Solution
from kermack.simulation.runtime import protocol
from kermack.simulation.ssa.delay_queues import queues_of, with_more_room
from kermack.simulation.ssa.thinning_driver import Thinning, Window, drive_thinning

_WINDOW = "#from", "#to"


def solve_by_thinning(request: Request, stop: str | None, max_events: int) -> Solution:
    job = thinning_job(request, stop, max_events)
    return counted_solution(request, job.batch, stop, job.peaks, events=job.run(lambda: ThinningLanes(job)))


def thinning_job(request: Request, stop: str | None, max_events: int) -> CountingJob:
    system, structure = request.system, request.model.structure
    stays = stays_of(structure, fixed=True)
    check_lengths(request.model, stays.values())
    ceiling = []
    if system.uses_time:
        highs = (high for _, high in bounds(system.rates, (symbol(_WINDOW[0]), symbol(_WINDOW[1]))))
        ceiling = [
            total(
                high if high is rate else apply("max", high, ZERO)
                for high, rate in zip(highs, system.rates, strict=True)
            )
        ]
    return CountingJob(request, stop, max_events, ceiling)


class ThinningLanes(CountingLanes):
    def __init__(self, job: CountingJob) -> None:
        super().__init__(
            job, job.watched.between_events, job.watched.nothing, job.watched.passable_equalities(job.request)
        )
        model, system = job.request.model, job.request.system
        structure = model.structure
        tape = Tape([*_WINDOW, *structure.parameters], job.compiled.constants)
        tape.registers[2 : tape.inputs] = list(model.parameters.values())
        window = Window(system.uses_time, tape.code, tape.registers, tape.outputs, np.zeros(16))
        self.thinning = Thinning(queues_of(system, model), window)

    def drive(self) -> int:
        return drive_thinning(self.counting, self.thinning, self.queue, self.job.budget)

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> bool:
        if cause != protocol.NEEDS_ROOM:
            return super().rescue(lane, cause, heartbeat)
        self.thinning = self.thinning._replace(queues=with_more_room(self.thinning.queues))
        return False
