"""`ssa` for large models, in which an event costs what it touches."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kermack.model.collection import no_collection
from kermack.model.expression import ZERO, Expr, apply, names_in, number, symbol, total
from kermack.model.operations import Array
from kermack.native.compiler import work_array
from kermack.native.expressions import size_of
from kermack.native.tape import IF, Tape
from kermack.simulation.counts import count_failure, counted_solution, make_whole, stop_condition, watch_for
from kermack.simulation.drivers import protocol
from kermack.simulation.drivers.protocol import Batch
from kermack.simulation.drivers.sparse import (
    FIRST_USER,
    HOLD_BACK,
    LAST_USER,
    SET_RATE,
    Network,
    Sparse,
    drive_sparse,
)
from kermack.simulation.drivers.watching import Watch
from kermack.simulation.ensemble import Lanes, run_all
from kermack.simulation.request import Request, Solution
from kermack.simulation.system import System

#: In instructions of the kernel that works out every rate: what an event costs here before it has touched
#: anything, what each instruction that it touches costs, and the largest kernel that is worth compiling.
_OVERHEAD, _INTERPRETED, _LARGEST_KERNEL = 600, 30, 4000
_BUDGET = 3_000_000


class _Program(NamedTuple):
    net: Network
    constants: list[Expr]
    registers: Array


def _guarded(system: System) -> tuple[list[Expr], dict[int, Expr]]:
    """The rates, at 0 where a source is too empty for the event; and for such flows, whether that is so."""
    rates, held = list(system.rates), {}
    for j, sources in enumerate(system.overdrawn_sources):
        if sources:
            lacking = (apply("lt", symbol(system.states[i]), number(-system.changes[j][i])) for i in sources)
            held[j] = apply(
                "and", functools.reduce(functools.partial(apply, "or"), lacking), apply("gt", rates[j], ZERO)
            )
            rates[j] = apply("if", held[j], ZERO, rates[j])
    return rates, held


@no_collection()
def _program(system: System, extra: Sequence[Expr]) -> _Program:
    """`extra` is the stop condition, and the totals of the infectious and of the infected."""
    rates, held = _guarded(system)
    roots = [*rates, *held.values(), *extra]
    constants = [name for name in names_in(*roots) if name not in system.positions]
    tape = Tape([*system.states, *constants], roots, paired=True)
    first, outputs = len(tape.registers) - len(tape.code), tape.outputs.tolist()
    jobs = [*((SET_RATE, j) for j in range(len(rates))), *((HOLD_BACK, j) for j in held)]
    sinks = [(op, register, flow, 0) for (op, flow), register in zip(jobs, outputs, strict=False)]
    code = np.vstack([tape.code, np.array(sinks, dtype=np.int64).reshape(-1, 4)])
    # An argument that an instruction lacks is given as its first once more.
    reads = np.where(
        np.c_[np.ones(len(code), dtype=bool), code[:, 0] >= 0, code[:, 0] == IF], code[:, 1:], code[:, 1:2]
    )
    depths = [-1] * first
    for a, b, c in reads.tolist():
        depths.append(1 + max(depths[a], depths[b], depths[c]))
    pairs = np.unique(reads * len(code) + np.arange(len(code))[:, None])
    starts = np.searchsorted(pairs // len(code), np.arange(len(depths) + 1))
    nodes = np.c_[np.pad(code, ((first, 0), (0, 0))), depths, starts[:-1], starts[1:], np.zeros(len(depths))]
    net = Network(
        nodes.astype(np.int32),
        first,
        np.append(0, np.bincount(depths[first:]).cumsum()),
        (first + pairs % len(code)).astype(np.int32),
        system.table[0].astype(np.int32),
        system.table[1].astype(np.int32),
        *outputs[-3:],
    )
    return _Program(net, list(map(symbol, constants)), np.append(tape.registers, np.zeros(len(sinks) + 1)))


def _program_of(system: System, extra: tuple[Expr, ...] = (ZERO,) * 3) -> _Program:
    return system.structure.derived(("sparse", system.states, extra), lambda: _program(system, extra))


def _touched(net: Network, flow: int) -> int:
    """How many instructions an event of this flow may reach."""
    seen, waiting = set[int](), net.entries[net.starts[flow] : net.starts[flow + 1], 0].tolist()
    while waiting:
        register = waiting.pop()
        new = set(net.users[net.nodes[register, FIRST_USER] : net.nodes[register, LAST_USER]].tolist()) - seen
        seen |= new
        waiting += new
    return len(seen)


def suits_sparse(system: System) -> bool:
    """The model's form alone decides, so a seed gives the same paths whatever else is asked for."""

    def decide() -> bool:
        size = size_of(system.rates) + 3 * (len(system.structure.states) + len(system.flows))
        if not system.flows or not _OVERHEAD < size <= _LARGEST_KERNEL:
            return bool(system.flows) and size > _LARGEST_KERNEL
        net = _program_of(system).net
        return (
            _OVERHEAD
            + _INTERPRETED * sum(_touched(net, j) for j in range(len(system.flows))) / len(system.flows)
            < size
        )

    return system.structure.derived("suits sparse", decide)


def solve_sparse(request: Request, stop: str | None, max_events: int) -> Solution:
    system = request.system
    totals = (total(symbol(system.states[i]) for i in part) for part in request.watched or ((), ()))
    program = _program_of(system, (stop_condition(request, stop), *totals))
    batch, watch = request.batch(program.constants), watch_for(request)
    make_whole(request, batch)
    lanes = functools.partial(_SparseLanes, request, batch, program, watch, max_events)
    events = run_all(lanes, request.runs, request.spread(1, fixed=True)[1], request.progress)
    return counted_solution(request, batch, stop, watch, events=events)


class _SparseLanes(Lanes):
    def __init__(self, request: Request, batch: Batch, program: _Program, watch: Watch, limit: int) -> None:
        super().__init__(batch, len(program.registers), 1, len(program.registers) - 1)
        self.work[:, 0], self._request, net = program.registers, request, program.net
        nodes = work_array(len(net.nodes), 4).view(np.int32)  # each thread marks its own
        nodes[:] = net.nodes
        self._sparse = Sparse(
            batch,
            net._replace(nodes=nodes),
            watch,
            self.work,
            tree=np.zeros(2 << max(len(request.system.flows) - 1, 1).bit_length()),
            waiting=np.zeros(len(net.nodes), dtype=np.int64),
            ends=np.append(net.lists, [0] * 8),
            ledger=self.ledger,
            key=request.key,
            stream=np.zeros(16, dtype=np.uint64),
            limit=limit,
        )

    def drive(self) -> int:
        return drive_sparse(self._sparse, self.queue, _BUDGET)

    def rescue(self, lane: int, cause: int, heartbeat: Callable[[], None]) -> bool:
        request, column = self._request, self.work[:, 0]
        values = request.system.values_at(request.model, column[-1], column[: len(request.system.states)])
        raise count_failure(request, cause, int(self.ledger[protocol.RUN, 0]), values, self._sparse.limit)
