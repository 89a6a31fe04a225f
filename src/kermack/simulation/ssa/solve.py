"""`ssa`: exact stochastic simulation by Gillespie's direct method.

Gillespie (1977), "Exact stochastic simulation of coupled chemical reactions".
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from kermack.model.expressions.expression import TIMED, marked, names_in, walk
from kermack.model.expressions.operations import COMPARISONS
from kermack.model.transforms.stays import stays_of
from kermack.native.kernels.gillespie_direct import BLOCK, GillespieKernel, Reaction, gillespie_kernel
from kermack.native.llvm.compiler import host, kept_for_ever
from kermack.native.llvm.emit import size_of
from kermack.native.llvm.xoshiro import STREAM_WORDS
from kermack.simulation.counting.lanes import (
    MAX_EVENTS,
    count_failure,
    counted_solution,
    peak_tracker,
    stop_condition,
)
from kermack.simulation.counting.starts import with_whole_starts
from kermack.simulation.events.surfaces import event_conditions
from kermack.simulation.events.watched import WatchedSurfaces, is_one_sided
from kermack.simulation.request import Request, Solution
from kermack.simulation.runtime import protocol
from kermack.simulation.runtime.ensemble import Lanes, run_all
from kermack.simulation.runtime.peak_tracking import PeakTracker
from kermack.simulation.runtime.protocol import Batch
from kermack.simulation.ssa.choose_strategy import scarcity_limit, suits_sparse
from kermack.simulation.ssa.direct_driver import EVENTS_TO_A_LOOK, NEXT_LOOK, drive_gillespie
from kermack.simulation.ssa.scarcity import PASSED_ON, Changes
from kermack.simulation.system import System
from kermack.validation import whole_number

if TYPE_CHECKING:
    from kermack.simulation.ssa.sparse.solve import SparseJob, SparseLanes

_MOST_IN_REGISTERS = 20


def solve_ssa(
    request: Request, *, stop: str | None = None, max_events: int = MAX_EVENTS, paired: bool = False
) -> Solution:
    """With `paired`, every model uses its random numbers alike, so that scenarios can share them."""
    model, system, structure = request.model, request.system, request.model.structure
    max_events = whole_number("max_events", max_events)
    condition = stop_condition(request, stop)
    # Only the driver that takes one run at a time sees an equality that an event passes.
    passable = bool(WatchedSurfaces.of(system, condition).passable_equalities(request).surfaces)
    in_lanes = not (
        paired
        or passable
        or system.uses_time
        or structure.events
        or structure.variables
        or stays_of(structure, fixed=True)
    )
    if suits_sparse(system, in_lanes=in_lanes, paired=paired) and not (
        passable or _has_passing_windows(system)
    ):
        from kermack.simulation.ssa.sparse.solve import solve_sparse

        return solve_sparse(request, stop, max_events, paired=paired)
    if not in_lanes:
        from kermack.simulation.ssa.thinning import solve_by_thinning

        return solve_by_thinning(request, stop, max_events)
    doubtful = system.possibly_negative_rates(model)
    in_memory = len(structure.states) > _MOST_IN_REGISTERS and len(system.flows) > 1
    width, threads = request.spread(host().lanes if in_memory else host().width)

    def build() -> tuple[GillespieKernel, int]:
        reactions = list(map(Reaction, system.rates, system.changes, doubtful, system.overdrawn_sources))
        kernel = gillespie_kernel(system.states, reactions, condition, width, in_memory=in_memory)
        return kernel, size_of(system.rates)

    compiled, size = structure.derived(("gillespie", system.states, doubtful, condition, width), build)
    batch = with_whole_starts(request, request.batch(compiled.constants))
    peaks = peak_tracker(request)
    budget = 1 + 20_000_000 // (BLOCK * width * (size + len(system.states) + 20))
    limit = scarcity_limit(system) if in_memory else 0.0

    @kept_for_ever
    def sparse_job() -> "SparseJob":
        from kermack.simulation.ssa.sparse.solve import SparseJob

        return SparseJob(request, stop, max_events, shared=(batch, peaks), scarcity_limit=limit)

    events = run_all(
        lambda: _GillespieLanes(
            request, batch, compiled, peaks, width, max_events, budget, limit, sparse_job
        ),
        request.runs,
        threads,
        request.progress,
    )
    return counted_solution(request, batch, stop, peaks, events=events)


def _has_passing_windows(system: System) -> bool:
    """Whether a condition could come and go between two events. The strategy for large models sees only those
    that stay, and those of time alone."""
    states = set(system.states)
    for condition in marked(event_conditions(system), TIMED):
        timed = [x for x in walk([condition]) if x.op in COMPARISONS and x.marks & TIMED]
        if any(not states.isdisjoint(names_in(x)) for x in timed) and not (
            len(timed) == 1 and is_one_sided(timed[0], ["t"])
        ):
            return True
    return False


class _GillespieLanes(Lanes):
    def __init__(
        self,
        request: Request,
        batch: Batch,
        compiled: GillespieKernel,
        peaks: PeakTracker,
        width: int,
        max_events: int,
        budget: int,
        limit: float,
        sparse_job: Callable[[], "SparseJob"],
    ) -> None:
        super().__init__(batch, compiled.rows.size, width, compiled.rows.time)
        self._request, self._at, self._max_events = request, compiled.rows, max_events
        self._sparse_job, self._words = sparse_job, self.work.view(np.uint64)
        self._arguments = (
            self._words,
            compiled.kernel.address,
            compiled.rows,
            Changes(*request.system.table, len(request.model.structure.compartments)),
            peaks,
            request.key,
            max_events,
            limit,
            budget,
        )

    def drive(self) -> int:
        return drive_gillespie(self.batch, self.queue, self.counters, self.work, *self._arguments)

    @functools.cached_property
    def _sparse(self) -> "SparseLanes":
        return self._sparse_job().lanes()

    def _pass_on(self, lane: int, heartbeat: Callable[[], None]) -> bool:
        """Go on with a run in the graph. Return whether it ended there, and did not come back."""
        at, column, counters = self._at, self.work[:, lane], self.counters[:, lane]
        state = column[at.state : at.state + len(self._request.system.states)]
        key = self._words[at.stream : at.stream + STREAM_WORDS, lane]
        if self._sparse.take_over(counters, column[at.time : at.time + 1], state, key, heartbeat):
            self.queue[protocol.TOTAL_STEPS] += counters[protocol.STEPS]
            column[at.active] = 0.0
            return True
        counters[NEXT_LOOK] = counters[protocol.STEPS] + EVENTS_TO_A_LOOK
        column[at.horizon] = self.batch.times[counters[protocol.NEXT_OUTPUT]]
        column[at.reports_held] = self.batch.depleted[counters[protocol.RUN]] < 0
        return False

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> bool:
        if cause == PASSED_ON:
            return self._pass_on(lane, heartbeat)
        request, at, column = self._request, self._at, self.work[:, lane]
        values = request.system.values_at(
            request.model, column[at.time], column[at.state : at.state + len(request.system.states)]
        )
        raise count_failure(request, cause, int(self.counters[protocol.RUN, lane]), values, self._max_events)
