"""The driver of `ssa` for large models, in which an event costs what it touches.

Flows are drawn from a tree of the sums of upper bounds on their rates (see `dependency_graph.py`), and a
candidate is kept with the ratio of the rate to its bound. That is exact: Thanh, Priami and Zunino (2014),
"Efficient rejection-based simulation of biochemical reactions with stochastic noise and delays". A kernel
deals with the candidates that change no bound, and this driver with the rest.

In paired runs only time has a range, and there is no kernel. Without rates in t, random numbers are then used
just as in `thinning_driver.py`, so paired runs agree whichever driver they get.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import driver, helper, hot, run_kernel
from kermack.native.kernels import rejection_sampling as loop
from kermack.native.kernels.rejection_sampling import CELL, HIGH, LOW
from kermack.simulation.events.driver import just_after, same_time
from kermack.simulation.runtime.peak_tracking import PEAK, PeakTracker, note_totals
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
    stream_word,
)
from kermack.simulation.runtime.random_variates import exponential, seed_stream, uniform
from kermack.simulation.runtime.shared_loops import single_lane_loop
from kermack.simulation.ssa.delay_queues_driver import Queues, begin_stays, depart, make_room, move_members
from kermack.simulation.ssa.scarcity import PASSED_ON, Changes, scarcity
from kermack.simulation.ssa.sparse.count_ranges import follow, shrink_beneath
from kermack.simulation.ssa.sparse.dependency_graph import (
    BOUNDS,
    EFFORT,
    NUMBERS,
    DependencyGraph,
    Packed,
    exact,
    exact_rate,
    look_at,
    may_be_impossible,
    settle,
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
TIME, WAIT, STOP_TIME, DROPPED, SCARCITY = range(5)
#: A few open conditions are not counted as waste, so that a scenario that adds one keeps its baseline's
#: ranges.
_FREE_CONDITIONS = 8
_EFFORT_OF_A_TURN = 3
#: Of a candidate in the kernel, in nodes worked out.
_EFFORT_OF_A_CANDIDATE = 0.25
#: A run goes back to the lanes at this multiple of the scarcity at which it came, over about so many pools.
_HYSTERESIS, _POOLS = 2, 16


class Candidates(NamedTuple):
    """The kernels of `rejection_sampling.py`, which are 0 for paired runs, and their work array."""

    draw: int
    take: int
    reals: Array
    words: Integers


class Sparse(NamedTuple):
    batch: Batch
    graph: DependencyGraph
    ranges: Ranges
    triggers: Triggers
    queues: Queues
    peaks: PeakTracker
    #: The graph's cells, one in each row.
    work: Array
    candidates: Candidates
    #: At `starts[j]` in `entries`: how many states flow j changes, then each one's number less j, and its
    #: change.
    starts: Packed
    entries: NDArray[np.int32]
    #: The flows that may be held back, whose roots follow the rates.
    guarded: Integers
    #: The registers of the stop condition, and of the totals that are watched.
    stop: int
    infectious: int
    infected: int
    #: The registers of each total that the stop condition compares with a constant, and of that constant.
    thresholds: Integers
    #: The time of the run, what is left of the unit exponential wait, the time of the next stop, the
    #: candidates that were dropped since the pool was drawn, and a moving mean of the scarcity.
    clock: Array
    counters: Integers
    key: Words
    stream: Words
    limit: int
    #: For a run that was taken over from the lanes; otherwise the limit is 0.
    changes: Changes
    scarcity_limit: float


@helper
def _begin(s: Sparse, _: None) -> int:
    load_run(s.batch, s.counters[RUN, 0], s.work, 0, 0, s.ranges.counts.last_total)
    return _begin_at(s, s.batch.start_time)


@helper
def _begin_at(s: Sparse, now: float) -> int:
    seed_stream(s.stream, s.key, s.counters[RUN, 0] // s.batch.sets)
    for k in range(4 * loop.GENERATORS):
        s.candidates.words[loop.STREAMS + k] = stream_word(
            s.stream, k % loop.GENERATORS, k // loop.GENERATORS
        )
    s.candidates.words[loop.NEXT], s.clock[DROPPED] = loop.POOL, 0.0
    s.candidates.words[loop.FLOW], s.clock[SCARCITY], s.counters[NEXT_STOP, 0] = len(s.starts), 0.0, 0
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
            not may_be_impossible(graph, root)
            if root < flows
            else (batch.depleted[run] >= 0 or not graph.ranges[root, UPPER])
        ):
            remove_member(graph.unchecked, place)
            continue
        value = exact_rate(graph, root) if root < flows else exact(graph, root)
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
        if not 0 <= exact_rate(s.graph, flow) < math.inf:
            return False
    return True


@hot
def _thinned(s: Sparse, flow: int, height: float, time: float) -> float:
    """How far the rate is above a candidate's height; NaN if it is impossible."""
    graph = s.graph
    before = graph.counts[EFFORT]
    look_at(graph, time)
    rate = exact_rate(graph, flow)
    s.ranges.status[WASTE] += graph.counts[EFFORT] - before + 2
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
    graph, listed, first, cramped, before = s.graph, 0, s.starts[flow], False, s.graph.counts[BOUNDS]
    for k in range(s.entries[first]):
        state = (flow + s.entries[first + 2 * k + 1]) & NUMBERS
        graph.cells[CELL * state] += s.entries[first + 2 * k + 2]
        more, outgrown = follow(s.ranges.counts, graph, state)
        listed, cramped = listed + more, cramped | outgrown
    if listed:
        settle(graph, listed)
    if cramped:
        s.ranges.status[WASTE] -= graph.counts[BOUNDS] - before
    if len(s.queues.table):
        move_members(s.queues, flow, s.clock[TIME], s.stream)
    s.counters[STEPS, 0] += 1


@helper
def _note_peaks(s: Sparse) -> None:
    """The totals get ranges that end where there would be more to note, so that the kernel stops there."""
    cells, run, infectious, infected = (
        s.graph.cells,
        s.counters[RUN, 0],
        CELL * s.infectious,
        CELL * s.infected,
    )
    note_totals(s.peaks, run, s.clock[TIME], cells[infectious], cells[infected])
    cells[infectious + HIGH] = s.peaks.run_statistics[PEAK, run]
    cells[infected + LOW], cells[infected + HIGH] = (1.0, math.inf) if cells[infected] else (0.0, 0.0)


@helper
def _watch_thresholds(s: Sparse) -> None:
    """Likewise, within these ranges no comparison of the stop condition changes."""
    cells = s.graph.cells
    for k in range(len(s.thresholds)):
        cell, threshold = CELL * s.thresholds[k, 0], cells[CELL * s.thresholds[k, 1]]
        value = cells[cell]
        cells[cell + LOW] = -math.inf if value < threshold else min(value, np.floor(threshold) + 1)
        cells[cell + HIGH] = math.inf if value > threshold else max(value, -np.floor(-threshold) - 1)


@helper
def _close_questions(s: Sparse) -> bool:
    """While the ranges leave a check or a condition open, every candidate needs the driver. Return whether
    any range was narrowed for that."""
    graph, listed = s.graph, 0
    for members in (graph.unchecked, graph.conditions):
        for place in range(1, members[0] + 1):
            if graph.ranges[members[place], LOWER] != graph.ranges[members[place], UPPER]:
                listed += shrink_beneath(s.ranges.counts, graph, members[place])
    settle(graph, listed)
    return listed > 0


@helper
def _draw_pool(s: Sparse) -> None:
    """What steers a run is counted here, so that it does not depend on where else the kernel has stopped."""
    clock, pool, last = s.clock, s.candidates, s.candidates.words[loop.FLOW]
    s.ranges.status[WASTE] += _EFFORT_OF_A_CANDIDATE * clock[DROPPED]
    if s.scarcity_limit and last < len(s.starts):
        clock[SCARCITY] += (scarcity(s.changes, last, s.work, 0, 0) - clock[SCARCITY]) / _POOLS
    run_kernel(pool.draw, pool.reals, 0)
    clock[DROPPED], pool.words[loop.NEXT] = 0.0, 0


@hot
def _take_candidates(s: Sparse, horizon: float) -> None:
    """Let the kernel deal with all the candidates that it can, and find the next."""
    graph, reals, words, most = s.graph, s.candidates.reals, s.candidates.words, 0
    if not graph.unchecked[0] | graph.conditions[0]:
        most = min(loop.POOL - words[loop.NEXT] - 1, s.limit - s.counters[STEPS, 0])
    reals[loop.NOW], reals[loop.BOUND] = s.clock[TIME], abs(graph.sums[1])
    reals[loop.HORIZON] = min(horizon, s.batch.times[s.counters[NEXT_OUTPUT, 0]])
    taken = run_kernel(s.candidates.take, reals, most)
    s.counters[STEPS, 0] += int(reals[loop.FIRED])
    s.clock[TIME] = reals[loop.NOW]
    s.clock[DROPPED] += taken - reals[loop.FIRED]
    graph.counts[EFFORT] += taken >> 2


@hot
def _is_kept(s: Sparse, flow: int, height: float, time: float) -> float:
    """Positive if a candidate is kept, and NaN if its rate is impossible."""
    graph = s.graph
    if flow < len(s.starts):
        count = graph.cells[CELL * graph.factors[flow]]
        if height < count * graph.ranges[flow, LOWER]:
            return 1.0
        if height < count * graph.ranges[flow, UPPER]:
            return _thinned(s, flow, height, time)
    s.clock[DROPPED] += 1
    return 0.0


@hot
def _advance(s: Sparse, _: None) -> int:
    """Go to the next event, candidate, departure or stop that the kernel cannot deal with."""
    graph, clock, status, pool = s.graph, s.clock, s.ranges.status, s.candidates
    if s.queues.crowded[0] and not make_room(s.queues):
        return NEEDS_ROOM
    if len(s.peaks.infected):
        _note_peaks(s)
    if len(s.thresholds):
        _watch_thresholds(s)
    if pool.draw and pool.words[loop.NEXT] == loop.POOL:
        _draw_pool(s)
        if clock[SCARCITY] > _HYSTERESIS * s.scarcity_limit:
            return PASSED_ON
    if status[WASTE] > s.ranges.waste_limit:
        narrow(s.ranges, graph, clock[TIME])
    possible = not graph.unchecked[0] or _check_rates(s)
    if graph.cells[CELL * s.stop] != 0:
        s.batch.stop_times[s.counters[RUN, 0]] = clock[TIME]
        _record_before(s, math.inf)
        return OVER
    is_open = possible and pool.take != 0 and graph.unchecked[0] + graph.conditions[0] > 0
    if is_open and _close_questions(s) and not graph.sums[1] < UNBOUNDED:
        return RUNNING
    bound, ending = graph.sums[1], clock[STOP_TIME] == math.inf
    if not possible or not (bound < UNBOUNDED or _all_possible(s)):
        return BAD_RATE
    if not (bound < UNBOUNDED or ending):
        return RUNNING if narrow(s.ranges, graph, clock[TIME]) else BAD_RATE
    departure, horizon = s.queues.earliest[WINNER, WHEN], min(clock[STOP_TIME], status[WINDOW_END])
    if ending:
        candidate = math.inf
    elif pool.take:
        _take_candidates(s, min(departure, horizon))
        candidate = pool.reals[loop.CANDIDATE]
    else:
        if not clock[WAIT] > 0:
            clock[WAIT] = exponential(s.stream)
        candidate = clock[TIME] + clock[WAIT] / abs(bound)
    now, time = clock[TIME], min(candidate, departure, horizon)
    if graph.conditions[0] and s.ranges.timed and now < time < math.inf:
        time = when_triggered(s.triggers, graph, now, time)
    if _record_before(s, time):
        return OVER
    flow, clock[TIME], graph.cells[CELL * graph.time], status[NARROWINGS] = -1, time, time, 0.0
    clock[WAIT] = 0.0 if time == candidate else clock[WAIT] - bound * (time - now)
    if time == departure:
        flow = depart(s.queues)
    elif time == candidate:
        flow, height = pool.words[loop.FLOW], pool.reals[loop.HEIGHT]
        if not pool.take:
            flow, height = find_leaf(graph.running, uniform(s.stream) * bound)
        kept = _is_kept(s, flow, height, time)
        if math.isnan(kept):
            return BAD_RATE
        flow = flow if kept > 0 else -1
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
def drive_sparse(s: Sparse, queue: Integers, budget: int) -> int:
    if s.counters[NEXT_STOP, 0] < 0:  # the run was taken over from the lanes
        _begin_at(s, s.clock[TIME])
    return _loop(s, None, s.counters, queue, budget)
