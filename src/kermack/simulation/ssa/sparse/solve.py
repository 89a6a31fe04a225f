"""`ssa` for large models, in which an event costs what it touches."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from kermack.model.expressions.expression import ZERO, Expr, apply, number, symbol, total
from kermack.model.transforms.stays import check_lengths, stays_of
from kermack.simulation.counting.lanes import (
    count_failure,
    counted_solution,
    peak_tracker,
    stop_condition,
)
from kermack.simulation.counting.starts import with_whole_starts
from kermack.simulation.events.schedule import EventSchedule, layout_of
from kermack.simulation.request import Request, Solution
from kermack.simulation.runtime import protocol
from kermack.simulation.runtime.ensemble import Lanes, run_all
from kermack.simulation.runtime.peak_tracking import PeakTracker
from kermack.simulation.runtime.protocol import Batch
from kermack.simulation.ssa.choose_strategy import shared_sums_of
from kermack.simulation.ssa.delay_queues import queues_of, with_more_room
from kermack.simulation.ssa.sparse.bytecode import shared
from kermack.simulation.ssa.sparse.dependency_graph import CONDITION, HELD_BACK, ON_DEMAND, RATE
from kermack.simulation.ssa.sparse.driver import TIME, Sparse, drive_sparse
from kermack.simulation.ssa.sparse.event_triggers import Triggers
from kermack.simulation.ssa.sparse.propensity_bounds import Ranges
from kermack.simulation.ssa.sparse.split_expressions import SplitExpressions
from kermack.simulation.ssa.sparse.trees import tournament
from kermack.simulation.system import System

_BUDGET = 1_000_000


def _guarded(system: System) -> tuple[list[Expr], dict[int, Expr]]:
    """The rates, at 0 where a source is too empty for the event; and for such flows, whether that is so."""
    rates, held = list(system.rates), {}
    for j, sources in enumerate(system.overdrawn_sources):
        if sources and rates[j] is not ZERO:
            lacking = (apply("lt", symbol(system.states[i]), number(-system.changes[j][i])) for i in sources)
            held[j] = apply(
                "and", functools.reduce(functools.partial(apply, "or"), lacking), apply("gt", rates[j], ZERO)
            )
            rates[j] = apply("if", held[j], ZERO, rates[j])
    return rates, held


class _Program:
    """`kept` is the stop condition, and the totals of the infectious and of the infected."""

    def __init__(self, system: System, kept: Sequence[Expr], paired: bool) -> None:
        (rates, held), layout = _guarded(system), layout_of(system)
        roots = [
            *((RATE, x) for x in rates),
            *((HELD_BACK, x) for x in held.values()),
            *((CONDITION, x) for x in layout.conditions),
        ]
        # The ranges of shared sums depend on all of a model, so with them scenarios would part before they
        # differ.
        shared_sums = (
            set() if paired else shared_sums_of([x for _, x in roots], system.structure.compartments)
        )
        self.first_condition, self.first_value = len(rates) + len(held), len(roots)
        roots += [(ON_DEMAND, x) for x in layout.values]
        split = SplitExpressions(system.states, roots, kept, shared_sums)
        self.packing, self.constants, self.kept = split.packed(), split.constants, split.kept
        self.guarded = np.array(list(held), dtype=np.int64)
        self.starts, entries = shared(
            (len(changes), *(x for state, change in changes.items() for x in (state - j, change)))
            for j, changes in enumerate(system.changes)
        )
        self.entries = entries.astype(np.int32)


def solve_sparse(request: Request, stop: str | None, max_events: int, *, paired: bool = False) -> Solution:
    system, model = request.system, request.model
    check_lengths(model, stays_of(model.structure, fixed=True).values())
    totals = (total(symbol(system.states[i]) for i in part) for part in request.tracked or ((), ()))
    kept = (stop_condition(request, stop), *totals)
    program = system.structure.derived(
        ("sparse", system.states, kept, paired), lambda: _Program(system, kept, paired)
    )
    schedule = EventSchedule(system, model, float(request.times[-1]))
    batch, peaks = with_whole_starts(request, request.batch(program.constants)), peak_tracker(request)
    lanes = functools.partial(_SparseLanes, request, batch, program, schedule, peaks, max_events)
    events = run_all(lanes, request.runs, request.spread(1, fixed=True)[1], request.progress)
    return counted_solution(request, batch, stop, peaks, events=events)


class _SparseLanes(Lanes):
    def __init__(
        self,
        request: Request,
        batch: Batch,
        program: _Program,
        schedule: EventSchedule,
        peaks: PeakTracker,
        limit: int,
    ) -> None:
        system, packing = request.system, program.packing
        graph = packing.graph(len(system.flows))
        super().__init__(batch, 1, 1, graph.time)
        self.work, self._request, self._schedule = graph.registers.reshape(-1, 1), request, schedule
        taped = schedule.event_table(whole=True)
        events = taped._replace(registers=graph.registers)
        # A power of 2, so that a scenario that adds a few nodes seldom changes it.
        waste_limit = 2 << (packing.bounded + 8).bit_length()
        stop, infectious, infected = program.kept
        self._sparse = Sparse(
            batch=batch,
            graph=graph,
            ranges=Ranges(
                packing.timed,
                schedule.breaks(),
                packing.shared_sums,
                packing.followers,
                waste_limit,
                np.zeros(16),
            ),
            triggers=Triggers(
                events, taped, program.first_condition, program.first_value, tournament(len(events.table))
            ),
            queues=queues_of(system, request.model),
            peaks=peaks,
            work=self.work,
            starts=program.starts,
            entries=program.entries,
            guarded=program.guarded,
            thinning=packing.bounded > 0,
            stop=stop,
            infectious=infectious,
            infected=infected,
            clock=np.zeros(16),
            counters=self.counters,
            key=request.key,
            stream=np.zeros(16, dtype=np.uint64),
            limit=limit,
        )

    def drive(self) -> int:
        return drive_sparse(self._sparse, self.queue, _BUDGET)

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> bool:
        request, sparse = self._request, self._sparse
        if cause == protocol.NEEDS_ROOM:
            self._sparse = sparse._replace(queues=with_more_room(sparse.queues))
            return False
        state = sparse.graph.registers[: len(request.system.states)]
        values = request.system.values_at(request.model, sparse.clock[TIME], state)
        if cause == protocol.BAD_EVENT:
            raise self._schedule.failure(sparse.triggers.taped, values)
        raise count_failure(request, cause, int(self.counters[protocol.RUN, 0]), values, sparse.limit)
