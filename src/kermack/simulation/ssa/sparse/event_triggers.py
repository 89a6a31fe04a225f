"""Events in a large model. They act as in `events.py`, but only the conditions that may have changed are
tested."""

import math
from typing import NamedTuple

from kermack.arrays import Array, Words
from kermack.native.jit.decorators import helper
from kermack.simulation.events.driver import (
    FIRST_TARGET,
    HELD,
    MOST_FIRINGS,
    RECHECKED,
    SNAPSHOT,
    TIME_RESOLUTION,
    Agenda,
    assign,
    reset_events,
)
from kermack.simulation.runtime.protocol import BAD_EVENT, RUNNING
from kermack.simulation.ssa.sparse.dependency_graph import Network, exact, look_at, settle, touch
from kermack.simulation.ssa.sparse.trees import set_time, strike_off


class Triggers(NamedTuple):
    #: Its registers are the network's, and its tape is not used.
    agenda: Agenda
    #: The roots of the first event's condition, and of the first target's new value.
    first_condition: int
    first_value: int
    #: A tournament in which the events that are due have the time 0.
    due: Array


@helper
def reset_triggers(triggers: Triggers, net: Network) -> None:
    """Before the network is first worked out, which then enrols every condition."""
    reset_events(triggers.agenda, 0)
    for root in range(triggers.first_condition, triggers.first_value):
        net.ranges[root, 0] = math.nan


@helper
def _holds(net: Network, root: int) -> bool:
    decided = net.ranges[root, 0] == net.ranges[root, 1]
    return bool((net.ranges[root, 0] if decided else exact(net, root)) != 0)


@helper
def _any_changed(triggers: Triggers, net: Network, time: float) -> bool:
    look_at(net, time)
    for place in range(1, net.conditions[0] + 1):
        root = net.conditions[place]
        if _holds(net, root) != triggers.agenda.status[0, root - triggers.first_condition, HELD]:
            return True
    return False


@helper
def when_triggered(triggers: Triggers, net: Network, now: float, end: float) -> float:
    """The time before `end` at which a condition changes while the state holds still; `end` if none does."""
    if not _any_changed(triggers, net, end - TIME_RESOLUTION * abs(end)):
        return end
    for _ in range(60):
        middle = (now + end) / 2
        if _any_changed(triggers, net, middle):
            end = middle
        else:
            now = middle
    return end


@helper
def _keep_values(triggers: Triggers, net: Network, event: int) -> None:
    agenda = triggers.agenda
    for k in range(agenda.table[event, FIRST_TARGET], agenda.table[event + 1, FIRST_TARGET]):
        agenda.values[k] = exact(net, triggers.first_value + k)


@helper
def _test_conditions(triggers: Triggers, net: Network) -> None:
    """A condition stays on the roster while its range leaves it open."""
    agenda = triggers.agenda
    for place in range(net.conditions[0], 0, -1):
        root = net.conditions[place]
        event, holds = root - triggers.first_condition, _holds(net, root)
        if holds and not agenda.status[0, event, HELD]:
            set_time(triggers.due, event, 0.0)
            if agenda.table[event, SNAPSHOT]:
                _keep_values(triggers, net, event)
        elif agenda.table[event, RECHECKED] and not holds:
            set_time(triggers.due, event, math.inf)
        agenda.status[0, event, HELD] = holds
        if net.ranges[root, 0] == net.ranges[root, 1]:
            strike_off(net.conditions, place)


@helper
def fire_due(triggers: Triggers, net: Network, time: float, stop: int, stream: Words) -> int:
    """Fire the events of this stop (-1 for none) and all that become true, in the order written."""
    agenda, table = triggers.agenda, triggers.agenda.table
    for k in range(agenda.starts[stop], agenda.starts[stop + 1] if stop >= 0 else 0):
        set_time(triggers.due, agenda.timed[k], 0.0)
    for _ in range(MOST_FIRINGS + len(table)):
        look_at(net, time)
        _test_conditions(triggers, net)
        if triggers.due[1, 0] > 0:
            return RUNNING
        event, listed = int(triggers.due[1, 1]), 0
        set_time(triggers.due, event, math.inf)
        agenda.culprit[0] = event
        if not table[event, SNAPSHOT]:
            _keep_values(triggers, net, event)
        if not assign(agenda, event, stream):
            break
        for k in range(table[event, FIRST_TARGET], table[event + 1, FIRST_TARGET]):
            listed += touch(net, agenda.targets[k, 0])
        settle(net, listed)
    return BAD_EVENT
