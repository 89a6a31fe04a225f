"""The driver of `ssa` for large models, in which an event costs what it touches.

Flows are drawn from a tree of the sums of their rates. For a rate that is only bounded (see
`dependency_graph.py`), the tree holds the upper bound, and a candidate is kept with the ratio of the rate to
it. That is exact: Thanh, Priami and Zunino (2014), "Efficient rejection-based simulation of biochemical
reactions with stochastic noise and delays". Without such rates, random numbers are used just as in
`thinning_driver.py`, so paired runs agree whichever driver they get.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import driver, helper, hot
from kermack.native.jit.struct_by_reference import by_address
from kermack.simulation.events.driver import just_after, same_time
from kermack.simulation.runtime.peak_tracking import PeakTracker, note_totals
from kermack.simulation.runtime.protocol import (
    BAD_RATE,
    LOWER,
    NEEDS_ROOM,
    NEXT_OUTPUT,
    NEXT_STOP,
    OVER,
    RUN,
    RUNNING,
    STEPS,
    TOO_LONG,
    UPPER,
    Batch,
    load_run,
)
from kermack.simulation.runtime.random_variates import exponential, seed_stream, uniform
from kermack.simulation.runtime.shared_loops import single_lane_loop
from kermack.simulation.ssa.delay_queues_driver import Queues, begin_stays, depart, make_room, move_members
from kermack.simulation.ssa.sparse.dependency_graph import (
    EFFORT,
    NUMBERS,
    DependencyGraph,
    Packed,
    exact,
    look_at,
    settle,
    touch,
)
from kermack.simulation.ssa.sparse.event_triggers import Triggers, fire_due, reset_triggers, when_triggered
from kermack.simulation.ssa.sparse.propensity_bounds import (
    NARROWINGS,
    WASTE,
    WINDOW_END,
    Ranges,
    begin_ranges,
    narrow,
    next_window,
)
from kermack.simulation.ssa.sparse.trees import WHEN, WINNER, find_leaf, remove_member
from kermack.simulation.ssa.windows import UNBOUNDED

# Entries of the clock.
TIME, WAIT, STOP_TIME = range(3)
#: A few open conditions are not counted as waste, so that a scenario that adds one keeps its baseline's
#: ranges.
_FREE_CONDITIONS = 8
_EFFORT_OF_A_TURN = 3


class Sparse(NamedTuple):
    batch: Batch
    graph: DependencyGraph
    ranges: Ranges
    triggers: Triggers
    queues: Queues
    peaks: PeakTracker
    #: The graph's registers, as one column.
    work: Array
    #: At `starts[j]` in `entries`: how many states flow j changes, then each one's number less j, and its
    #: change.
    starts: Packed
    entries: NDArray[np.int32]
    #: The flows that may be held back, whose roots follow the rates.
    guarded: Integers
    #: Whether any rate is bounded.
    thinning: bool
    #: The registers of the stop condition, and of the totals that are watched.
    stop: int
    infectious: int
    infected: int
    #: The time of the run, what is left of the unit exponential wait, and the time of the next stop.
    clock: Array
    counters: Integers
    key: Words
    stream: Words
    limit: int


@helper
def _begin(s: Sparse, _: None) -> int:
    run, now = s.counters[RUN, 0], s.batch.start_time
    load_run(s.batch, run, s.work, 0, 0, s.batch.starts.shape[1])
    seed_stream(s.stream, s.key, run // s.batch.sets)
    for members in (s.graph.unchecked, s.graph.conditions):
        while members[0]:
            remove_member(members, members[0])
    begin_stays(s.queues, s.work)
    reset_triggers(s.triggers, s.graph)
    begin_ranges(s.ranges, s.graph, now)
    s.clock[TIME], s.clock[WAIT], s.clock[STOP_TIME] = now, 0.0, now
    return _arrive(s, now)


@helper
def _arrive(s: Sparse, time: float) -> int:
    """Renew a window that has ended, and let the events act that are due."""
    events, stop = s.triggers.events, -1
    if time >= s.ranges.status[WINDOW_END]:
        next_window(s.ranges, s.graph, time)
    if time >= s.clock[STOP_TIME]:
        stop = s.counters[NEXT_STOP, 0]
        s.counters[NEXT_STOP, 0] += 1
        s.clock[STOP_TIME] = events.stops[stop + 1] if stop + 1 < len(events.stops) else math.inf
    if s.graph.conditions[0] > _FREE_CONDITIONS:
        s.ranges.status[WASTE] += s.graph.conditions[0]
    moment = just_after(time) if events.has_conditions and stop >= 0 else time
    return fire_due(s.triggers, s.graph, moment, stop, s.stream)


@helper
def _check_rates(s: Sparse) -> bool:
    """Note a flow that is held back, and return False if a rate is impossible."""
    graph, batch, run, flows = s.graph, s.batch, s.counters[RUN, 0], len(s.starts)
    look_at(graph, s.clock[TIME])
    for place in range(graph.unchecked[0], 0, -1):
        root = graph.unchecked[place]
        if (
            (graph.ranges[root, LOWER] >= 0)
            if root < flows
            else (batch.depleted[run] >= 0 or not graph.ranges[root, UPPER])
        ):
            remove_member(graph.unchecked, place)
            continue
        value = exact(graph, root)
        if root < flows and not 0 <= value < math.inf:
            return False
        if root >= flows and value != 0:
            batch.depleted[run], batch.depletion_times[run] = s.guarded[root - flows], s.clock[TIME]
        s.ranges.status[WASTE] += 1
    return True


@helper
def _all_possible(s: Sparse) -> bool:
    look_at(s.graph, s.clock[TIME])
    for flow in range(len(s.starts)):  # noqa: SIM110 (drivers have no generators)
        if not 0 <= exact(s.graph, flow) < math.inf:
            return False
    return True


@helper
def _thinned(s: Sparse, flow: int, height: float, time: float) -> float:
    """How far the rate is above a candidate's height; NaN if it is impossible."""
    graph = s.graph
    before = graph.counts[EFFORT]
    look_at(graph, time)
    rate = exact(graph, flow)
    s.ranges.status[WASTE] += graph.counts[EFFORT] - before + (0 if height < rate else 2)
    return rate - height if 0 <= rate < math.inf else math.nan


@hot
def _record_before(s: Sparse, time: float) -> bool:
    """The state holds until `time`, and changes then. Return whether every time is reported."""
    batch, cursor = s.batch, s.counters[NEXT_OUTPUT, 0]
    while batch.times[cursor] < time and not same_time(time, batch.times[cursor]):
        for i in range(len(batch.recorded)):
            batch.values[i, s.counters[RUN, 0], cursor] = s.work[batch.recorded[i], 0]
        cursor += 1
        s.counters[NEXT_OUTPUT, 0] = cursor
        s.graph.counts[EFFORT] += len(batch.recorded) >> 2
        if cursor == len(batch.times):
            return True
    return False


@hot
def _fire(s: Sparse, flow: int) -> None:
    listed, first = 0, s.starts[flow]
    for k in range(s.entries[first]):
        state = (flow + s.entries[first + 2 * k + 1]) & NUMBERS
        s.graph.registers[state] += s.entries[first + 2 * k + 2]
        listed += touch(s.graph, state)
    settle(s.graph, listed)
    if len(s.queues.table):
        move_members(s.queues, flow, s.clock[TIME], s.stream)
    s.counters[STEPS, 0] += 1


@hot
def _advance(s: Sparse, _: None) -> int:
    """Go to the next event, candidate, departure or stop."""
    graph, clock, status, now = s.graph, s.clock, s.ranges.status, s.clock[TIME]
    if s.queues.crowded[0] and not make_room(s.queues):
        return NEEDS_ROOM
    if len(s.peaks.infected):
        note_totals(
            s.peaks, s.counters[RUN, 0], now, graph.registers[s.infectious], graph.registers[s.infected]
        )
    if status[WASTE] > s.ranges.waste_limit:
        narrow(s.ranges, graph, now)
    possible = not graph.unchecked[0] or _check_rates(s)
    if graph.registers[s.stop] != 0:
        s.batch.stop_times[s.counters[RUN, 0]] = now
        _record_before(s, math.inf)
        return OVER
    bound, ending = graph.sums[1], clock[STOP_TIME] == math.inf
    if not possible or not (bound < UNBOUNDED or _all_possible(s)):
        return BAD_RATE
    if not (bound < UNBOUNDED or ending):
        return RUNNING if narrow(s.ranges, graph, now) else BAD_RATE
    if not clock[WAIT] > 0:
        clock[WAIT] = exponential(s.stream)
    candidate, departure = (
        math.inf if ending else now + clock[WAIT] / abs(bound),
        s.queues.earliest[WINNER, WHEN],
    )
    horizon = min(clock[STOP_TIME], status[WINDOW_END])
    time = min(candidate, departure, horizon)
    if graph.conditions[0] and s.ranges.timed and now < time < math.inf:
        time = when_triggered(s.triggers, graph, now, time)
    if _record_before(s, time):
        return OVER
    flow, clock[TIME], graph.registers[graph.time], status[NARROWINGS] = -1, time, time, 0.0
    clock[WAIT] = 0.0 if time == candidate else clock[WAIT] - bound * (time - now)
    if time == departure:
        flow = depart(s.queues)
    elif time == candidate:
        flow, height, ceiling = find_leaf(graph.sums, uniform(s.stream) * bound)
        if ceiling == 0:
            flow = -1
        elif s.thinning and not height < graph.ranges[flow, LOWER]:
            margin = _thinned(s, flow, height, time)
            if math.isnan(margin):
                return BAD_RATE
            flow = flow if margin > 0 else -1
    if flow >= 0:
        _fire(s, flow)
        if s.counters[STEPS, 0] > s.limit:
            return TOO_LONG
    return _arrive(s, time) if graph.conditions[0] or time >= horizon else RUNNING


@hot
def _effort(s: Sparse) -> int:
    """The work of the last turn, in nodes worked out."""
    effort, s.graph.counts[EFFORT] = s.graph.counts[EFFORT], 0
    return int(effort + _EFFORT_OF_A_TURN)


_loop = single_lane_loop(_begin, _advance, _effort)


@driver
def drive_sparse(sparse: Sparse, queue: Integers, budget: int) -> int:
    return _loop(by_address(sparse), None, sparse.counters, queue, budget)
