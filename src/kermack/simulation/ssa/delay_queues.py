"""The fixed stays of a model, laid out for the drivers of `ssa`."""

import numpy as np

from kermack.arrays import Integers
from kermack.model.expressions.evaluation import evaluate
from kermack.model.model import Model
from kermack.model.transforms.stays import length_of, stays_of
from kermack.simulation.ssa.delay_queues_driver import COHORT, FLOW, MOST_ENTERING, PLACE, ROOM, STATE, Queues
from kermack.simulation.ssa.sparse.trees import index_set, tournament
from kermack.simulation.system import System
from kermack.validation import check_memory


def _layout(system: System) -> tuple[Integers, Integers, Integers]:
    numbers = {name: k for k, name in enumerate(stays_of(system.structure, fixed=True))}
    table, starts, moves = np.zeros((len(numbers), COHORT + 1), dtype=np.int64), [0], list[tuple[int, int]]()
    table[:, STATE] = [system.positions[name] for name in numbers]
    for j, flow in enumerate(system.flows):
        if flow.stay:
            table[numbers[next(iter(flow.sources))], FLOW] = j
        changes = flow.targets if flow.stay else flow.changes
        moves += sorted((numbers[name], n) for name, n in changes.items() if name in numbers)
        starts.append(len(moves))
    for stay, entering in moves:
        table[stay, MOST_ENTERING] = max(table[stay, MOST_ENTERING], entering)
    table[:, ROOM] = [8 << most.bit_length() for most in table[:, MOST_ENTERING].tolist()]
    table[:, PLACE] = table[:, ROOM].cumsum() - table[:, ROOM]
    return table, np.array(starts, dtype=np.int64), np.array(moves, dtype=np.int64).reshape(-1, 2)


def queues_of(system: System, model: Model) -> Queues:
    """Each thread needs its own."""
    structure = system.structure
    table, starts, moves = structure.derived(("queues", system.states), lambda: _layout(system))
    flows = stays_of(structure, fixed=True).values()
    lengths = np.array(evaluate([length_of(structure, flow) for flow in flows], model.values))
    taken = table[:, ROOM].sum(keepdims=True)
    return Queues(
        table=table.copy(),
        lengths=lengths,
        first_ends=model.start_time + lengths,
        pool=np.empty(taken[0] + 4096),
        taken=taken,
        starts=starts,
        moves=moves,
        earliest=tournament(len(table)),
        crowded=index_set(len(table)),
    )


def with_more_room(queues: Queues) -> Queues:
    check_memory(
        3 * queues.pool.size,
        "Exact fixed stays remember every individual in them. Use erlang stays, or method 'ode'.",
    )
    pool = np.empty(2 * queues.pool.size)
    pool[: queues.taken[0]] = queues.pool[: queues.taken[0]]
    return queues._replace(pool=pool)
