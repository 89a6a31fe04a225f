"""The driver of `ssa` for large models, in which an event costs what it touches.

Flows are drawn from a tree of the sums of their rates. Where a rate is loose (see `network.py`), the tree
holds an upper bound, and a candidate is kept with the ratio of the two, which is exact. Without loose rates,
random numbers are used just as `scheduled.py` uses them, so paired runs agree whichever driver they get.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import driver, helper, hot
from kermack.native.jit.struct_by_reference import by_address
from kermack.simulation.events.driver import just_after, same_time
from kermack.simulation.runtime.peak_tracking import Watch, note_totals
from kermack.simulation.runtime.protocol import (
    BAD_RATE,
    CURSOR,
    FAILED,
    NEEDS_ROOM,
    OVER,
    PAUSED,
    RUN,
    RUNNING,
    STOP,
    TOO_LONG,
    WORK,
    Batch,
    conclude,
    load_run,
    take_run,
)
from kermack.simulation.runtime.random_variates import exponential, seed_stream, uniform
from kermack.simulation.ssa.delay_queues_driver import Queues, begin_stays, depart, make_room, move_members
from kermack.simulation.ssa.sparse.dependency_graph import (
    EFFORT,
    NUMBERS,
    Network,
    Packed,
    exact,
    look_at,
    settle,
    touch,
)
from kermack.simulation.ssa.sparse.event_triggers import Triggers, fire_due, reset_triggers, when_triggered
from kermack.simulation.ssa.sparse.propensity_bounds import (
    END,
    NARROWINGS,
    WASTE,
    Ranges,
    begin_ranges,
    narrow,
    next_window,
)
from kermack.simulation.ssa.sparse.trees import find_leaf, strike_off

TIME, WAIT, NEXT_STOP = range(3)
#: A few open conditions are not counted as waste, so that a scenario that adds one keeps its baseline's
#: ranges.
_FREE_CONDITIONS = 8


class Sparse(NamedTuple):
    batch: Batch
    net: Network
    ranges: Ranges
    triggers: Triggers
    queues: Queues
    watch: Watch
    #: The network's registers, as one column.
    work: Array
    #: At `starts[j]` in `entries`: how many states flow j changes, then each one's number less j, and its
    #: change.
    starts: Packed
    entries: NDArray[np.int32]
    #: The flows that may be held back, whose roots follow the rates.
    guarded: Integers
    #: Whether any rate is loose.
    thinning: bool
    #: The registers of the stop condition, and of the totals that are watched.
    stop: int
    infectious: int
    infected: int
    #: The time of the run, what is left of the unit exponential wait, and the time of the next stop.
    clock: Array
    ledger: Integers
    key: Words
    stream: Words
    limit: int


@helper
def _begin(s: Sparse) -> int:
    run, now = s.ledger[RUN, 0], s.batch.start_time
    load_run(s.batch, run, s.work, 0, 0, s.batch.starts.shape[1])
    seed_stream(s.stream, s.key, run // s.batch.sets)
    for members in (s.net.doubts, s.net.conditions):
        while members[0]:
            strike_off(members, members[0])
    begin_stays(s.queues, s.work)
    reset_triggers(s.triggers, s.net)
    begin_ranges(s.ranges, s.net, now)
    s.clock[TIME], s.clock[WAIT], s.clock[NEXT_STOP] = now, 0.0, now
    return _arrive(s, now)


@helper
def _arrive(s: Sparse, time: float) -> int:
    """Renew a window that has ended, and let the events act that are due."""
    agenda, stop = s.triggers.agenda, -1
    if time >= s.ranges.status[END]:
        next_window(s.ranges, s.net, time)
    if time >= s.clock[NEXT_STOP]:
        stop = s.ledger[STOP, 0]
        s.ledger[STOP, 0] += 1
        s.clock[NEXT_STOP] = agenda.stops[stop + 1] if stop + 1 < len(agenda.stops) else math.inf
    if s.net.conditions[0] > _FREE_CONDITIONS:
        s.ranges.status[WASTE] += s.net.conditions[0]
    moment = just_after(time) if agenda.has_conditions and stop >= 0 else time
    return fire_due(s.triggers, s.net, moment, stop, s.stream)


@helper
def _clear_doubts(s: Sparse) -> bool:
    """Note a flow that is held back, and return False if a rate is impossible."""
    net, batch, run, flows = s.net, s.batch, s.ledger[RUN, 0], len(s.starts)
    look_at(net, s.clock[TIME])
    for place in range(net.doubts[0], 0, -1):
        root = net.doubts[place]
        if (
            (net.ranges[root, 0] >= 0)
            if root < flows
            else (batch.culprits[run] >= 0 or not net.ranges[root, 1])
        ):
            strike_off(net.doubts, place)
            continue
        value = exact(net, root)
        if root < flows and not 0 <= value < math.inf:
            return False
        if root >= flows and value != 0:
            batch.culprits[run], batch.empty_times[run] = s.guarded[root - flows], s.clock[TIME]
        s.ranges.status[WASTE] += 1
    return True


@helper
def _all_possible(s: Sparse) -> bool:
    look_at(s.net, s.clock[TIME])
    for flow in range(len(s.starts)):  # noqa: SIM110 (Numba has no generators)
        if not 0 <= exact(s.net, flow) < math.inf:
            return False
    return True


@helper
def _thinned(s: Sparse, flow: int, height: float, time: float) -> float:
    """How far the rate is above a candidate's height; NaN if it is impossible."""
    net = s.net
    before = net.counts[EFFORT]
    look_at(net, time)
    rate = exact(net, flow)
    s.ranges.status[WASTE] += net.counts[EFFORT] - before + (0 if height < rate else 2)
    return rate - height if 0 <= rate < math.inf else math.nan


@hot
def _record_before(s: Sparse, time: float) -> bool:
    """The state holds until `time`, and changes then. Return whether every time is reported."""
    batch, cursor = s.batch, s.ledger[CURSOR, 0]
    while batch.times[cursor] < time and not same_time(time, batch.times[cursor]):
        for i in range(len(batch.recorded)):
            batch.values[i, s.ledger[RUN, 0], cursor] = s.work[batch.recorded[i], 0]
        cursor += 1
        s.ledger[CURSOR, 0] = cursor
        s.net.counts[EFFORT] += len(batch.recorded) >> 2
        if cursor == len(batch.times):
            return True
    return False


@hot
def _fire(s: Sparse, flow: int) -> None:
    listed, first = 0, s.starts[flow]
    for k in range(s.entries[first]):
        state = (flow + s.entries[first + 2 * k + 1]) & NUMBERS
        s.net.registers[state] += s.entries[first + 2 * k + 2]
        listed += touch(s.net, state)
    settle(s.net, listed)
    if len(s.queues.table):
        move_members(s.queues, flow, s.clock[TIME], s.stream)
    s.ledger[WORK, 0] += 1


@hot
def _advance(s: Sparse) -> int:
    """Go to the next event, candidate, departure or stop."""
    net, clock, status, now = s.net, s.clock, s.ranges.status, s.clock[TIME]
    if s.queues.crowded[0] and not make_room(s.queues):
        return NEEDS_ROOM
    if len(s.watch.infected):
        note_totals(s.watch, s.ledger[RUN, 0], now, net.registers[s.infectious], net.registers[s.infected])
    if status[WASTE] > s.ranges.patience:
        narrow(s.ranges, net, now)
    possible = not net.doubts[0] or _clear_doubts(s)
    if net.registers[s.stop] != 0:
        s.batch.stop_times[s.ledger[RUN, 0]] = now
        _record_before(s, math.inf)
        return OVER
    bound, ending = net.sums[1], clock[NEXT_STOP] == math.inf
    if not possible or not (bound < 1e299 or _all_possible(s)):
        return BAD_RATE
    if not (bound < 1e299 or ending):
        return RUNNING if narrow(s.ranges, net, now) else BAD_RATE
    if not clock[WAIT] > 0:
        clock[WAIT] = exponential(s.stream)
    candidate, departure = math.inf if ending else now + clock[WAIT] / abs(bound), s.queues.earliest[1, 0]
    horizon = min(clock[NEXT_STOP], status[END])
    time = min(candidate, departure, horizon)
    if net.conditions[0] and s.ranges.timed and now < time < math.inf:
        time = when_triggered(s.triggers, net, now, time)
    if _record_before(s, time):
        return OVER
    flow, clock[TIME], net.registers[net.time], status[NARROWINGS] = -1, time, time, 0.0
    clock[WAIT] = 0.0 if time == candidate else clock[WAIT] - bound * (time - now)
    if time == departure:
        flow = depart(s.queues)
    elif time == candidate:
        flow, height, ceiling = find_leaf(net.sums, uniform(s.stream) * bound)
        if ceiling == 0:
            flow = -1
        elif s.thinning and not height < net.ranges[flow, 0]:
            margin = _thinned(s, flow, height, time)
            if math.isnan(margin):
                return BAD_RATE
            flow = flow if margin > 0 else -1
    if flow >= 0:
        _fire(s, flow)
        if s.ledger[WORK, 0] > s.limit:
            return TOO_LONG
    return _arrive(s, time) if net.conditions[0] or time >= horizon else RUNNING


@driver
def drive_sparse(sparse: Sparse, queue: Integers, budget: int) -> int:
    s = by_address(sparse)
    s.net.counts[EFFORT] = 0
    while s.net.counts[EFFORT] < budget:
        if s.ledger[RUN, 0] >= 0:
            outcome = _advance(s)
        else:
            status = take_run(queue, s.ledger)
            if status != PAUSED:
                return status
            outcome = _begin(s)
        if outcome != RUNNING and conclude(queue, s.ledger, outcome) == FAILED:
            return FAILED
        s.net.counts[EFFORT] += 3
    return PAUSED
