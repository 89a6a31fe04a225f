"""`ssa` for large models, in which an event costs what it touches."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kermack.arrays import Array, Integers, Words
from kermack.model.transforms.stays import check_lengths, stays_of
from kermack.native.kernels import rejection_sampling as loop
from kermack.simulation.counting.lanes import (
    count_failure,
    counted_solution,
    peak_tracker,
    stop_condition,
)
from kermack.simulation.counting.starts import with_whole_starts
from kermack.simulation.events.schedule import EventSchedule
from kermack.simulation.request import Request, Solution
from kermack.simulation.runtime import protocol
from kermack.simulation.runtime.ensemble import Lanes, run_all
from kermack.simulation.runtime.peak_tracking import PeakTracker
from kermack.simulation.runtime.protocol import Batch
from kermack.simulation.ssa.delay_queues import queues_of, with_more_room
from kermack.simulation.ssa.scarcity import PASSED_ON, Changes
from kermack.simulation.ssa.sparse.driver import TIME, Sparse, drive_sparse
from kermack.simulation.ssa.sparse.event_triggers import Triggers
from kermack.simulation.ssa.sparse.program import Program
from kermack.simulation.ssa.sparse.propensity_bounds import Ranges
from kermack.simulation.ssa.sparse.trees import tournament

_BUDGET = 1_000_000


def solve_sparse(request: Request, stop: str | None, max_events: int, *, paired: bool = False) -> Solution:
    job = SparseJob(request, stop, max_events, paired=paired)
    events = run_all(job.lanes, request.runs, request.spread(1, fixed=True)[1], request.progress)
    return counted_solution(request, job.batch, stop, job.peaks, events=events)


class SparseJob:
    """With `shared` results, it takes over runs from the lanes while their scarcity is near its limit."""

    def __init__(
        self,
        request: Request,
        stop: str | None,
        max_events: int,
        *,
        paired: bool = False,
        shared: tuple[Batch, PeakTracker] | None = None,
        scarcity_limit: float = 0.0,
    ) -> None:
        system, model = request.system, request.model
        check_lengths(model, stays_of(model.structure, fixed=True).values())
        self.request, self.max_events, self.scarcity_limit = request, max_events, scarcity_limit
        asked = stop_condition(request, stop), request.tracked or ((), ()), paired
        self.program = system.structure.derived(
            ("sparse", system.states, *asked), lambda: Program(system, *asked)
        )
        self.schedule = EventSchedule(system, model, float(request.times[-1]))
        if shared is None:
            self.batch = with_whole_starts(request, request.batch(self.program.constants))
            self.peaks = peak_tracker(request)
        else:
            constants = replace(request, runs=1).batch(self.program.constants).constants
            self.batch, self.peaks = shared[0]._replace(constants=constants), shared[1]

    def lanes(self) -> "SparseLanes":
        return SparseLanes(self)


class SparseLanes(Lanes):
    def __init__(self, job: SparseJob) -> None:
        request, program, schedule = job.request, job.program, job.schedule
        system, packing, graph = request.system, program.packing, program.graph()
        super().__init__(job.batch, 1, 1, graph.time)
        cells = graph.cells.reshape(-1, loop.CELL)
        self.work, self._request, self._schedule = cells[:, :1], request, schedule
        taped = schedule.event_table(whole=True)
        events = taped._replace(registers=cells[:, loop.VALUE])
        # A power of 2, so that a scenario that adds a few nodes seldom changes it.
        ranges = packing.bounded + len(program.counts.ranged) * (not program.paired)
        self._sparse = Sparse(
            batch=job.batch,
            graph=graph,
            ranges=Ranges(
                packing.timed,
                schedule.breaks(),
                program.counts,
                packing.shared_sums,
                packing.followers,
                2 << (ranges + 8).bit_length(),
                np.zeros(16),
            ),
            triggers=Triggers(
                events,
                taped,
                program.counts,
                program.first_condition,
                program.first_value,
                tournament(len(events.table)),
            ),
            queues=queues_of(system, request.model),
            peaks=job.peaks,
            work=cells,
            candidates=program.candidates(graph),
            starts=program.starts,
            entries=program.entries,
            guarded=program.guarded,
            stop=program.stop,
            thresholds=program.thresholds,
            infectious=program.infectious,
            infected=program.infected,
            clock=np.zeros(16),
            counters=self.counters,
            key=request.key.copy(),
            stream=np.zeros(16, dtype=np.uint64),
            limit=job.max_events,
            changes=Changes(*system.table, len(system.structure.compartments)),
            scarcity_limit=job.scarcity_limit,
        )

    def drive(self) -> int:
        return drive_sparse(self._sparse, self.queue, _BUDGET)

    def take_over(
        self, counters: Integers, time: Array, state: Array, key: Words, heartbeat: Callable[[], None]
    ) -> bool:
        """Go on with a run until it ends (True) or is passed back, keeping the first three up to date."""
        sparse, own, run = self._sparse, self.counters[:, 0], counters[protocol.RUN]
        constants = self.batch.constants[run % len(self.batch.constants)]
        self.work[: len(state), 0] = state
        self.work[sparse.ranges.counts.last_total :][: len(constants), 0] = constants
        own[:], sparse.key[:], sparse.clock[TIME] = counters, key, time[0]
        own[protocol.NEXT_STOP], self.queue[protocol.CLOSED] = -1, 1
        while (status := self.drive()) == protocol.PAUSED:
            time[0] = sparse.clock[TIME]
            heartbeat()
        if status == protocol.FAILED and self.queue[protocol.CAUSE] != PASSED_ON:
            self.rescue(0, int(self.queue[protocol.CAUSE]), heartbeat)
        for row in (protocol.NEXT_OUTPUT, protocol.STEPS):
            counters[row] = own[row]
        time[0], state[:] = sparse.clock[TIME], self.work[: len(state), 0]
        return status == protocol.FINISHED

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> bool:
        request, sparse = self._request, self._sparse
        if cause == protocol.NEEDS_ROOM:
            self._sparse = sparse._replace(queues=with_more_room(sparse.queues))
            return False
        state = self.work[: len(request.system.states), 0]
        values = request.system.values_at(request.model, sparse.clock[TIME], state)
        if cause == protocol.BAD_EVENT:
            raise self._schedule.failure(sparse.triggers.taped, values)
        raise count_failure(request, cause, int(self.counters[protocol.RUN, 0]), values, sparse.limit)
