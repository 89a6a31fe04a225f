"""The kernel of exact simulation: Gillespie's direct method, without a branch.

Events are fired a block at a time in every lane: first the block's random numbers, then their
logarithms, then the events, each logging the state before it. Three short loops keep a processor
busier than one long one. The kernel returns the number of blocks done when it has done `argument`
of them, or when a lane needs the driver, which then reads that lane's log of the last block.

Gillespie (1977), "Exact stochastic simulation of coupled chemical reactions".
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kermack.model.expressions.expression import Expr, symbol
from kermack.native.kernels.cumulative_propensities import groups_of, running_sums
from kermack.native.llvm.builder import REAL, WORD, Builder, Row, Rows, Value
from kermack.native.llvm.compiler import Kernel, compile_kernel, host
from kermack.native.llvm.emit import constants_of, emit
from kermack.native.llvm.reassociate import with_paired_totals
from kermack.native.llvm.xoshiro import STREAM_WORDS, Stream, negative_logarithm

#: Counts are kept as the low bits of a real of this size, so an event is integer addition.
LARGEST_COUNT = 2.0**52
#: Events in a block. Paths do not depend on it.
BLOCK = 16
#: Remarks in the log: the stop condition held; a rate was negative; flow k was held back (BLOCKED + k).
STOPPED, NEGATIVE, BLOCKED = 1, 2, 3
#: From an event's row, and a way to fetch each state, to whether its draw passes each running sum but the
#: last.
_Choice = Callable[[Row, list[Callable[[], Value]]], list[Value]]

#: The changes of each flow, by its number, in the order of the running sums.
_Changes = Mapping[int, Mapping[int, int]]


class GillespieRows(NamedTuple):
    size: int
    #: One row for each event of the block: two draws, the total rate, a remark and the event's time.
    waits: int
    choices: int
    totals: int
    remarks: int
    times: int
    #: `BLOCK` rows for each state: its value before each event.
    history: int
    #: With `in_memory`, the history is the state before the block, and these rows say which flows fired.
    fired: int
    state: int
    constants: int
    stream: int
    time: int
    block_start: int
    #: The lane needs the driver once its time passes this.
    horizon: int
    #: 1 in a lane that holds a run, and 1 until that run has had a flow held back.
    active: int
    reports_held: int
    #: Set by the kernel in lanes that need the driver.
    attention: int
    in_memory: int


@dataclass(frozen=True)
class Reaction:
    """A flow as the kernel sees it. Checks are emitted only where the rate's form does not rule them out."""

    rate: Expr
    changes: Mapping[int, int]
    may_be_negative: bool
    #: States that the flow could overdraw.
    guarded: tuple[int, ...]


@dataclass(frozen=True)
class GillespieKernel:
    kernel: Kernel
    rows: GillespieRows
    constants: list[Expr]


def gillespie_kernel(
    states: Sequence[str], reactions: Sequence[Reaction], stop: Expr, width: int, *, in_memory: bool = False
) -> GillespieKernel:
    """`in_memory` suits more states than there are registers: an event then changes only its own states, and
    the log holds the flows that fired in place of the states."""
    formulas = with_paired_totals([reaction.rate for reaction in reactions], states)
    groups = groups_of(formulas, states, [bool(reaction.guarded) for reaction in reactions])
    order = [flow for group in groups for flow in group.flows]
    roots = [*formulas, stop, *(x for group in groups for x in (group.formula, *group.weights))]
    constants = constants_of(roots, set(states))
    n, rows = len(states), Rows()
    log = (n, BLOCK) if in_memory else (BLOCK * n, 0)
    places = [rows.take(size) for size in (*[BLOCK] * 5, *log, n, len(constants), STREAM_WORDS, *[1] * 6)]
    at, b = GillespieRows._make([rows.count, *places, int(in_memory)]), Builder(width)

    def sums_passed(event: Row, counts: list[Callable[[], Value]]) -> list[Value]:
        fetchers = counts.copy()
        fetchers += [functools.partial(b.load, at.constants + i) for i in range(len(constants))]
        inputs = dict(zip((*map(symbol, states), *constants), fetchers, strict=True))
        values = emit(b, roots, inputs, fused=in_memory)
        rates, stopping = values[: len(reactions)], values[len(reactions)]
        remark = _check(b, at, reactions, rates, counts)
        b.store(event + at.remarks, stopping.compare("ne", 0.0).choose(STOPPED, remark))
        sums = running_sums(b, groups, dict(zip(roots, values, strict=True)), rates)
        b.store(event + at.totals, sums[-1])
        target = b.load(event + at.choices) * sums[-1]
        return [partial.compare("le", target) for partial in sums[:-1]]

    with b.loop("%argument") as blocks:
        _draw(b, at)
        b.store(at.block_start, b.load(at.time))
        (_block_in_memory if in_memory else _block_in_registers)(
            b, at, n, {j: reactions[j].changes for j in order}, sums_passed
        )
        attention = _keep_time(b, at) & b.load(at.active).compare("ne", 0.0)
        b.store(at.attention, attention)
        blocks.leave = b.any(attention)
    return GillespieKernel(compile_kernel(b.module(blocks.turns)), at, constants)


def _block_in_registers(b: Builder, at: GillespieRows, n: int, flows: _Changes, sums_passed: _Choice) -> None:
    biased = [(b.load(at.state + i) + LARGEST_COUNT).cast(WORD) for i in range(n)]
    with b.loop(BLOCK, *biased) as events:
        counts = [word.cast(REAL) - LARGEST_COUNT for word in events.now]
        for i, count in enumerate(counts):
            b.store(events.row + (at.history + BLOCK * i), count)
        passed = sums_passed(events.row, [functools.partial(counts.__getitem__, i) for i in range(n)])
        events.next = _fire(b, events.now, list(flows.values()), passed)
    for i, word in enumerate(events.next):
        b.store(at.state + i, word.cast(REAL) - LARGEST_COUNT)


def _block_in_memory(b: Builder, at: GillespieRows, n: int, flows: _Changes, sums_passed: _Choice) -> None:
    most = max(map(len, flows.values()))
    padded = {j: [*changes.items(), *[(0, 0)] * most][:most] for j, changes in flows.items()}
    records = [(j, *(x for pair in changes for x in pair)) for j, changes in padded.items()]
    entries = ", ".join(f"i32 {x}" for record in records for x in record)
    b.preamble[f"@flows = private constant [{len(records) * (1 + 2 * most)} x i32] [{entries}]"] = None
    for i in range(n):
        b.store(at.history + i, b.load(at.state + i))
    with b.loop(BLOCK) as events:
        chosen = b.value(0, WORD)
        for flag in sums_passed(events.row, [functools.partial(b.load, at.state + i) for i in range(n)]):
            chosen -= flag.cast(WORD, "sext")
        for lane in range(b.width):
            number = chosen.name if b.width == 1 else b.scalar(f"extractelement {chosen}, i32 {lane}")
            flow, *changes = b.record("@flows", Row(number), 1 + 2 * most)
            b.put_in_lane(events.row + at.fired, lane, flow, add=False)
            for state, change in zip(changes[::2], changes[1::2], strict=True):
                b.put_in_lane(state + at.state, lane, change, add=True)


def _draw(b: Builder, at: GillespieRows) -> None:
    with b.loop(BLOCK, *(b.load(at.stream + i, WORD) for i in range(STREAM_WORDS))) as loop:
        stream = Stream(loop.now)
        b.store(loop.row + at.waits, stream.positive_uniform())
        b.store(loop.row + at.choices, stream.uniform())
        loop.next = stream.words
    for i, word in enumerate(loop.next):
        b.store(at.stream + i, word)
    # The waits open the work array, so they can be read as vectors of any width, even for a single run.
    wide = Builder(min(4 * host().lanes, BLOCK * b.width), "logarithms")
    with wide.loop(BLOCK * b.width // wide.width) as loop:
        wide.store(loop.row, negative_logarithm(wide.load(loop.row)))
    b.call(wide)


def _check(
    b: Builder,
    at: GillespieRows,
    reactions: Sequence[Reaction],
    rates: list[Value],
    counts: list[Callable[[], Value]],
) -> Value:
    """Set to 0 each rate whose source is too empty for its event. Return the remark for the log."""
    remark = b.value(0.0)
    negatives = [
        x.compare("lt", 0.0) for x, reaction in zip(rates, reactions, strict=True) if reaction.may_be_negative
    ]
    for number, reaction in enumerate(reactions):
        if reaction.guarded:
            lacking = (counts[i]().compare("lt", -reaction.changes[i]) for i in reaction.guarded)
            held = functools.reduce(operator.or_, lacking) & rates[number].compare("gt", 0.0)
            remark = held.choose(b.load(at.reports_held) * (BLOCKED + number), remark)
            rates[number] = held.choose(0.0, rates[number])
    return functools.reduce(operator.or_, negatives).choose(NEGATIVE, remark) if negatives else remark


def _keep_time(b: Builder, at: GillespieRows) -> Value:
    """Log the time of each event. Return which lanes passed their horizon or have something to report."""
    with b.loop(BLOCK, b.load(at.time), b.value(0.0), b.value(0.0)) as loop:
        time, totals, remarks = loop.now
        total = abs(b.load(loop.row + at.totals))
        time += b.load(loop.row + at.waits) / total
        b.store(loop.row + at.times, time)
        loop.next = [time, totals + total, remarks + b.load(loop.row + at.remarks)]
    time, totals, remarks = loop.next
    b.store(at.time, time)
    return (
        time.compare("gt", b.load(at.horizon)) | ~totals.compare("lt", math.inf) | remarks.compare("ne", 0.0)
    )


def _fire(
    b: Builder, biased: list[Value], changes: Sequence[Mapping[int, int]], passed: list[Value]
) -> list[Value]:
    """Apply the change of the first flow whose running sum the target has not passed."""
    if not changes:
        return biased
    if b.width == 1 and len(changes) * len(biased) <= 4096:
        return _fire_by_table(b, biased, changes, passed)
    # Start from the first flow's change; each sum passed swaps one flow's change for the next one's.
    after = [word + changes[0].get(i, 0) for i, word in enumerate(biased)]
    for flag, this, following in zip(passed, changes, changes[1:], strict=False):
        mask = flag.cast(WORD, "sext")
        for i in {*this, *following}:
            step = following.get(i, 0) - this.get(i, 0)
            if abs(step) == 1:
                after[i] = after[i] - mask if step > 0 else after[i] + mask
            elif step:
                after[i] = after[i] + (mask & step)
    return after


def _fire_by_table(
    b: Builder, biased: list[Value], changes: Sequence[Mapping[int, int]], passed: list[Value]
) -> list[Value]:
    """With one lane, counting the sums passed and looking the change up is fewer instructions."""
    size = len(biased)
    entries = ", ".join(f"i64 {change.get(i, 0)}" for change in changes for i in range(size))
    b.preamble[f"@changes = private constant [{len(changes) * size} x i64] [{entries}]"] = None
    chosen = functools.reduce(operator.add, (flag.cast(WORD, "zext") for flag in passed), b.value(0, WORD))
    places = (b.scalar(f"getelementptr [{size} x i64], ptr @changes, {chosen}, i64 {i}") for i in range(size))
    return [word + b.emit(WORD, f"load i64, ptr {place}") for word, place in zip(biased, places, strict=True)]
