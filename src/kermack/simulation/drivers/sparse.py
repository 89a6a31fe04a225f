"""The driver of `ssa` for large models: after an event, only what it has changed is worked out again.

The rates are a tape. A register whose value changes puts the instructions that use it on a list for their
depth, and the lists are worked off from the shallowest. A total that an event leaves as it was stops the
spread there. Every value is computed from its arguments, never adjusted, so nothing drifts. The rates are the
leaves of a tree of sums, in which the next flow is found.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.model.operations import Array, Integers
from kermack.native.drivers import driver, helper, hot
from kermack.native.references import by_address
from kermack.native.tape import operate
from kermack.simulation.drivers.protocol import (
    BAD_RATE,
    CURSOR,
    FAILED,
    OVER,
    PAUSED,
    RUN,
    RUNNING,
    TOO_LONG,
    WORK,
    Batch,
    Words,
    conclude,
    load_run,
    take_run,
)
from kermack.simulation.drivers.sampling import exponential, seed_stream, uniform
from kermack.simulation.drivers.watching import Watch, note_totals

#: Two more instructions, (operation, register, flow, 0): the flow has this rate; it is held back if this is
#: 1.
SET_RATE, HOLD_BACK = -1, -2
#: A record holds an instruction, then these. `users[FIRST_USER:LAST_USER]` read its register.
DEPTH, FIRST_USER, LAST_USER, LISTED = range(4, 8)
Small = NDArray[np.int32]


class Network(NamedTuple):
    #: A record for each register, in the order of evaluation. One record is half a line of the cache, as a
    #: large model spends its time waiting for memory.
    nodes: Small
    #: The first register that an instruction computes. The one after the last is the time.
    first: int
    #: Where the list of each depth begins.
    lists: Integers
    users: Small
    #: The changes of each flow, as in `System.table`.
    starts: Small
    entries: Small
    #: The registers of the stop condition, and of the totals that are watched.
    stop: int
    infectious: int
    infected: int


class Sparse(NamedTuple):
    batch: Batch
    net: Network
    watch: Watch
    #: The registers, as one column.
    work: Array
    #: Node k is the sum of nodes 2k and 2k + 1. The second half holds the rates.
    tree: Array
    #: The lists, and where each now ends.
    waiting: Integers
    ends: Integers
    ledger: Integers
    key: Words
    stream: Words
    limit: int


@hot
def _list_users(s: Sparse, register: int) -> int:
    net, count = s.net, 0
    for k in range(net.nodes[register, FIRST_USER], net.nodes[register, LAST_USER]):
        user = net.users[k]
        if not net.nodes[user, LISTED]:
            depth = net.nodes[user, DEPTH]
            net.nodes[user, LISTED], s.waiting[s.ends[depth]] = 1, user
            s.ends[depth] += 1
            count += 1
    return count


@hot
def _execute(s: Sparse, k: int) -> bool:
    """Return whether the instruction's register has changed."""
    code, work, tree = s.net.nodes, s.work, s.tree
    op, value = code[k, 0], work[code[k, 1], 0]
    if op >= 0:
        value = operate(op, value, work[code[k, 2], 0], work[code[k, 3], 0])[0]
        changed = value != work[k, 0]
        work[k, 0] = value
        return bool(changed)
    if op == SET_RATE:
        node, value = len(tree) // 2 + code[k, 2], value if value >= 0 else math.nan
        while node > 1:
            tree[node] = value
            value += tree[node ^ 1]
            node >>= 1
        tree[1] = value
    elif value != 0 and s.batch.culprits[s.ledger[RUN, 0]] < 0:
        run = s.ledger[RUN, 0]
        s.batch.culprits[run], s.batch.empty_times[run] = code[k, 2], work[len(work) - 1, 0]
    return False


@helper
def _begin(s: Sparse) -> None:
    run = s.ledger[RUN, 0]
    load_run(s.batch, run, s.work, 0, 0, s.batch.starts.shape[1])
    seed_stream(s.stream, s.key, run // s.batch.sets)
    s.work[len(s.work) - 1, 0] = s.batch.start_time
    for k in range(s.net.first, len(s.net.nodes)):
        _execute(s, k)


@hot
def _fire(s: Sparse, flow: int) -> int:
    """Return how many instructions that took."""
    net, listed, done, depth = s.net, 0, 0, 0
    for k in range(net.starts[flow], net.starts[flow + 1]):
        s.work[net.entries[k, 0], 0] += net.entries[k, 1]
        listed += _list_users(s, net.entries[k, 0])
    while done < listed:
        for place in range(net.lists[depth], s.ends[depth]):
            k = s.waiting[place]
            net.nodes[k, LISTED] = 0
            done += 1
            if _execute(s, k):
                listed += _list_users(s, k)
        s.ends[depth] = net.lists[depth]
        depth += 1
    return done


@hot
def _choose(tree: Array, target: float) -> int:
    node = 1
    while node < len(tree) // 2:
        left = tree[2 * node]
        # Rounding must not lead into a branch without rates.
        right = (target >= left) & (tree[2 * node + 1] > 0)
        target -= left * right
        node = 2 * node + right
    return node - len(tree) // 2


@hot
def _wait(s: Sparse) -> int:
    """Move the clock to the next event, and record the times on the way."""
    batch, work, run, total = s.batch, s.work, s.ledger[RUN, 0], s.tree[1]
    now, time = work[len(work) - 1, 0], math.inf
    if len(s.watch.infected):
        note_totals(s.watch, run, now, work[s.net.infectious, 0], work[s.net.infected, 0])
    if work[s.net.stop, 0] != 0:
        batch.stop_times[run] = now
    elif not total < math.inf:
        return BAD_RATE
    else:
        time = now + exponential(s.stream) / abs(total)
    while batch.times[s.ledger[CURSOR, 0]] < time:
        for i in range(len(batch.recorded)):
            batch.values[i, run, s.ledger[CURSOR, 0]] = work[batch.recorded[i], 0]
        s.ledger[CURSOR, 0] += 1
        if s.ledger[CURSOR, 0] == len(batch.times):
            return OVER
    work[len(work) - 1, 0] = time
    s.ledger[WORK, 0] += 1
    return TOO_LONG if s.ledger[WORK, 0] > s.limit else RUNNING


@driver
def drive_sparse(sparse: Sparse, queue: Integers, budget: int) -> int:
    s = by_address(sparse)
    while budget > 0:
        if s.ledger[RUN, 0] < 0:
            status = take_run(queue, s.ledger)
            if status != PAUSED:
                return status
            _begin(s)
            budget -= len(s.net.nodes)
        outcome = _wait(s)
        if outcome == RUNNING:
            budget -= 10 + _fire(s, _choose(s.tree, uniform(s.stream) * s.tree[1]))
        elif conclude(queue, s.ledger, outcome) == FAILED:
            return FAILED
    return PAUSED
