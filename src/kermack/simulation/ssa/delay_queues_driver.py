"""Fixed stays under `ssa`: when each member will leave.

See Barrio, Burrage, Leier and Tian (2006), "Oscillatory regulation of Hes1: discrete stochastic delay
modelling and simulation".
"""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers, Words
from kermack.native.jit.decorators import helper, hot
from kermack.simulation.runtime.random_variates import uniform
from kermack.simulation.ssa.sparse.trees import WHICH, WINNER, add_member, remove_member, set_time

# Columns of the moves, and of the table of stays.
STAY, ENTERING = range(2)
STATE, FLOW, MOST_ENTERING, PLACE, ROOM, HEAD, TAIL, LIVING, COHORT = range(9)


class Queues(NamedTuple):
    """Each stay has a ring of the times at which its members leave, in order. One who left otherwise is
    NaN."""

    #: For each stay: its state, the flow that ends it, and the most that one event adds; the place of its
    #: ring in the pool, its room (a power of 2) and its ends; how many in it are not NaN; and how many of
    #: those present at the start remain, who leave together, at `first_ends`.
    table: Integers
    lengths: Array
    first_ends: Array
    #: The rings, and how much of the pool they have taken.
    pool: Array
    taken: Integers
    #: `moves[starts[j] : starts[j + 1]]` are the (stay, how many enter) of flow j; -1 for a competing exit.
    starts: Integers
    moves: Integers
    #: A tournament of the next departure from each stay, and the set of those that need a larger ring.
    earliest: Array
    crowded: Integers


@hot
def _slot(table: Integers, stay: int, member: int) -> int:
    return table[stay, PLACE] + (member & (table[stay, ROOM] - 1))  # type: ignore[no-any-return]


@helper
def _reschedule(queues: Queues, stay: int) -> None:
    table, pool = queues.table, queues.pool
    while table[stay, HEAD] < table[stay, TAIL] and math.isnan(pool[_slot(table, stay, table[stay, HEAD])]):
        table[stay, HEAD] += 1
    time = pool[_slot(table, stay, table[stay, HEAD])] if table[stay, LIVING] else math.inf
    set_time(queues.earliest, stay, queues.first_ends[stay] if table[stay, COHORT] else time)


@helper
def begin_stays(queues: Queues, work: Array) -> None:
    table = queues.table
    for stay in range(len(table)):
        table[stay, HEAD] = table[stay, TAIL] = table[stay, LIVING] = 0
        table[stay, COHORT] = work[table[stay, STATE], 0]
        _reschedule(queues, stay)


@helper
def make_room(queues: Queues) -> bool:
    """Give each crowded stay a ring twice as large. Return False if the pool is too small for that."""
    table, pool, crowded = queues.table, queues.pool, queues.crowded
    while crowded[0]:
        stay = crowded[crowded[0]]
        place, room = queues.taken[0], 2 * table[stay, ROOM]
        if place + room > len(pool):
            return False
        for member in range(table[stay, HEAD], table[stay, TAIL]):
            pool[place + (member & (room - 1))] = pool[_slot(table, stay, member)]
        table[stay, PLACE], table[stay, ROOM], queues.taken[0] = place, room, place + room
        remove_member(crowded, crowded[0])
    return True


@helper
def depart(queues: Queues) -> int:
    """Take out the member who is next to leave, and return the flow by which that happens."""
    table, stay = queues.table, int(queues.earliest[WINNER, WHICH])
    if table[stay, COHORT]:
        table[stay, COHORT] -= 1
    else:
        table[stay, HEAD] += 1
        table[stay, LIVING] -= 1
    _reschedule(queues, stay)
    return table[stay, FLOW]  # type: ignore[no-any-return]


@helper
def _pack(queues: Queues, stay: int) -> None:
    """Close the gaps that competing exits have left."""
    table, pool = queues.table, queues.pool
    tail = table[stay, HEAD]
    for member in range(table[stay, HEAD], table[stay, TAIL]):
        if not math.isnan(pool[_slot(table, stay, member)]):
            pool[_slot(table, stay, tail)] = pool[_slot(table, stay, member)]
            tail += 1
    table[stay, TAIL] = tail


@helper
def _remove_any(queues: Queues, stay: int, stream: Words) -> None:
    table = queues.table
    if uniform(stream) * (table[stay, COHORT] + table[stay, LIVING]) < table[stay, COHORT]:
        table[stay, COHORT] -= 1
        return
    if table[stay, TAIL] - table[stay, HEAD] > 2 * table[stay, LIVING]:
        _pack(queues, stay)
    while True:
        member = table[stay, HEAD] + int(uniform(stream) * (table[stay, TAIL] - table[stay, HEAD]))
        if not math.isnan(queues.pool[_slot(table, stay, member)]):
            queues.pool[_slot(table, stay, member)] = math.nan
            table[stay, LIVING] -= 1
            return


@helper
def move_members(queues: Queues, flow: int, now: float, stream: Words) -> None:
    """Book those whom an event of this flow brings to stays, or takes from them before their time."""
    table = queues.table
    for k in range(queues.starts[flow], queues.starts[flow + 1]):
        stay, entering = queues.moves[k, STAY], queues.moves[k, ENTERING]
        if entering < 0:
            _remove_any(queues, stay, stream)
        for _ in range(entering):
            queues.pool[_slot(table, stay, table[stay, TAIL])] = now + queues.lengths[stay]
            table[stay, TAIL] += 1
            table[stay, LIVING] += 1
        if table[stay, TAIL] - table[stay, HEAD] + table[stay, MOST_ENTERING] > table[stay, ROOM]:
            add_member(queues.crowded, stay)
        if entering < 0 or table[stay, LIVING] == entering:
            _reschedule(queues, stay)
