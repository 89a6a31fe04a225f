"""Events in a large model. They act as in `events/driver.py`, but unchanged conditions are not tested."""

import math
from typing import NamedTuple

from kermack.arrays import Array, Words
from kermack.native.interpreter.tape import run_tape
from kermack.native.jit.decorators import helper
from kermack.simulation.events.driver import (
    FIRST_DRAW,
    FIRST_TARGET,
    HELD,
    MOST_FIRINGS,
    RECHECKED,
    SNAPSHOT,
    TARGET_STATE,
    TIME_RESOLUTION,
    EventTable,
    assign,
    keep_values,
    reset_events,
)
from kermack.simulation.runtime.protocol import BAD_EVENT, LOWER, RUNNING, UPPER
from kermack.simulation.runtime.shared_loops import bisection
from kermack.simulation.ssa.sparse.count_ranges import Counts, add_to_totals, follow_assignment
from kermack.simulation.ssa.sparse.dependency_graph import DependencyGraph, exact, look_at, settle
from kermack.simulation.ssa.sparse.trees import WHEN, WHICH, WINNER, remove_member, set_time


class Triggers(NamedTuple):
    #: Its registers are the graph's, and its tape is not used.
    events: EventTable
    #: The same with the tape's own registers, for the events that draw.
    taped: EventTable
    counts: Counts
    #: The roots of the first event's condition, and of the first target's new value.
    first_condition: int
    first_value: int
    #: A tournament in which the events that are due have the time 0.
    due: Array


@helper
def reset_triggers(triggers: Triggers, graph: DependencyGraph) -> None:
    """Before the graph is first worked out, which then lists every condition."""
    reset_events(triggers.events, 0)
    for root in range(triggers.first_condition, triggers.first_value):
        graph.ranges[root, LOWER] = math.nan


@helper
def _holds(graph: DependencyGraph, root: int) -> bool:
    decided = graph.ranges[root, LOWER] == graph.ranges[root, UPPER]
    return bool((graph.ranges[root, LOWER] if decided else exact(graph, root)) != 0)


@helper
def _any_changed(time: float, context: tuple[Triggers, DependencyGraph]) -> bool:
    triggers, graph = context
    look_at(graph, time)
    for place in range(1, graph.conditions[0] + 1):
        root = graph.conditions[place]
        if _holds(graph, root) != triggers.events.status[0, root - triggers.first_condition, HELD]:
            return True
    return False


_first_change = bisection(_any_changed)


@helper
def when_triggered(triggers: Triggers, graph: DependencyGraph, now: float, end: float) -> float:
    """The time before `end` at which a condition changes while the state holds still; `end` if none does."""
    if not _any_changed(end - TIME_RESOLUTION * abs(end), (triggers, graph)):
        return end
    return _first_change(now, end, 0.0, (triggers, graph))[1]


@helper
def _keep_values(triggers: Triggers, graph: DependencyGraph, event: int, time: float, stream: Words) -> None:
    events, taped = triggers.events, triggers.taped
    if events.table[event, FIRST_DRAW] < events.table[event + 1, FIRST_DRAW]:
        for i in range(events.states):
            taped.registers[i] = events.registers[i]
        taped.registers[events.states] = time
        run_tape(taped.code, taped.registers, taped.no_tangents, 0)
        keep_values(taped, event, stream)
        return
    for k in range(events.table[event, FIRST_TARGET], events.table[event + 1, FIRST_TARGET]):
        events.values[k] = exact(graph, triggers.first_value + k)


@helper
def _test_conditions(triggers: Triggers, graph: DependencyGraph, time: float, stream: Words) -> None:
    """A condition stays listed while its range leaves it open."""
    events = triggers.events
    for place in range(graph.conditions[0], 0, -1):
        root = graph.conditions[place]
        event, holds = root - triggers.first_condition, _holds(graph, root)
        if holds and not events.status[0, event, HELD]:
            set_time(triggers.due, event, 0.0)
            if events.table[event, SNAPSHOT]:
                _keep_values(triggers, graph, event, time, stream)
        elif events.table[event, RECHECKED] and not holds:
            set_time(triggers.due, event, math.inf)
        events.status[0, event, HELD] = holds
        if graph.ranges[root, LOWER] == graph.ranges[root, UPPER]:
            remove_member(graph.conditions, place)


@helper
def _count_targets(triggers: Triggers, graph: DependencyGraph, event: int, sign: float) -> None:
    events = triggers.events
    for k in range(events.table[event, FIRST_TARGET], events.table[event + 1, FIRST_TARGET]):
        add_to_totals(triggers.counts, graph, events.targets[k, TARGET_STATE], sign)


@helper
def fire_due(triggers: Triggers, graph: DependencyGraph, time: float, stop: int, stream: Words) -> int:
    """Fire the events of this stop (-1 for none) and all that become true, in the order written."""
    events, table = triggers.events, triggers.events.table
    for k in range(events.starts[stop], events.starts[stop + 1] if stop >= 0 else 0):
        set_time(triggers.due, events.timed[k], 0.0)
    for _ in range(MOST_FIRINGS + len(table)):
        look_at(graph, time)
        _test_conditions(triggers, graph, time, stream)
        if triggers.due[WINNER, WHEN] > 0:
            return RUNNING
        event, listed = int(triggers.due[WINNER, WHICH]), 0
        set_time(triggers.due, event, math.inf)
        events.failed_event[0] = event
        if not table[event, SNAPSHOT]:
            _keep_values(triggers, graph, event, time, stream)
        _count_targets(triggers, graph, event, -1.0)
        if not assign(events, event, stream):
            break
        _count_targets(triggers, graph, event, 1.0)
        for k in range(table[event, FIRST_TARGET], table[event + 1, FIRST_TARGET]):
            listed += follow_assignment(triggers.counts, graph, events.targets[k, TARGET_STATE])
        settle(graph, listed)
    return BAD_EVENT
