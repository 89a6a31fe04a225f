"""The kernel of exact simulation: Gillespie's direct method, without a branch.

It fires events in all lanes until one of them needs the driver, or `argument` events have fired, and
returns how many did. The last event is tentative: both the state before it and after it are stored.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kermack.model.expression import Expr, fold, symbol
from kermack.native.builder import FLAG, REAL, WORD, Builder, Rows, Value
from kermack.native.compiler import Kernel, compile_kernel
from kermack.native.expressions import constants_of, emit
from kermack.native.random import STREAM_WORDS, Stream

#: Counts are kept as the low bits of a real of this size, so an event is integer addition.
LARGEST_COUNT = 2.0**52


class GillespieRows(NamedTuple):
    count: int
    state: int
    state_before: int
    constants: int
    stream: int
    time: int
    time_before: int
    #: The lane needs the driver once its time passes this.
    horizon: int
    #: 1 in a lane that holds a run.
    active: int
    #: Set where the state before the last event met the stop condition, or had an impossible rate.
    stopped: int
    invalid: int
    #: The first time that a flow was held back by an empty source, and that flow's number.
    blocked_time: int
    blocked_flow: int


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


def gillespie_kernel(states: Sequence[str], reactions: Sequence[Reaction], stop: Expr, width: int) -> GillespieKernel:
    roots = [*(reaction.rate for reaction in reactions), stop]
    constants = constants_of(roots, set(states))
    n, rows = len(states), Rows()
    places = [rows.take(size) for size in (n, n, len(constants), STREAM_WORDS, *[1] * 8)]
    at = GillespieRows(rows.count, *places)

    b = Builder(width)
    biased = [(b.load(at.state + i) + LARGEST_COUNT).cast(WORD) for i in range(n)]
    words = [b.load(at.stream + i, WORD) for i in range(STREAM_WORDS)]
    with b.loop("%argument", b.load(at.time), *words, *biased) as loop:
        time, stream, biased = loop.now[0], Stream(loop.now[1:5]), loop.now[5:]
        counts = [word.cast(REAL) - LARGEST_COUNT for word in biased]
        inputs: dict[Expr, Callable[[], Value]] = {
            **{symbol(name): functools.partial(counts.__getitem__, i) for i, name in enumerate(states)},
            **{constant: functools.partial(b.load, at.constants + i) for i, constant in enumerate(constants)},
        }
        *rates, stop_value = emit(b, roots, inputs)
        stopped, invalid = stop_value.compare("ne", 0.0), b.value(0, FLAG)
        for number, reaction in enumerate(reactions):
            if reaction.may_be_negative:
                invalid |= rates[number].compare("lt", 0.0)
            if reaction.guarded:
                rates[number] = _held_back(b, at, number, reaction, rates[number], counts, time)

        order = _quickest_first(reactions)
        sums = list(itertools.accumulate(rates[number] for number in order)) or [b.value(0.0)]
        invalid |= ~sums[-1].compare("lt", math.inf)
        next_time = time + stream.exponential() / abs(sums[-1])
        target = stream.uniform() * sums[-1]
        passed = [partial.compare("le", target) for partial in sums[:-1]]
        after = _fire(b, biased, [reactions[number].changes for number in order], passed)

        loop.next = [next_time, *stream.words, *after]
        attention = next_time.compare("gt", b.load(at.horizon)) | stopped | invalid
        loop.leave = b.any(attention & b.load(at.active).compare("ne", 0.0))
    for i in range(n):
        b.store(at.state_before + i, counts[i])
        b.store(at.state + i, after[i].cast(REAL) - LARGEST_COUNT)
    for i, word in enumerate(stream.words):
        b.store(at.stream + i, word)
    for row, value in ((at.time, next_time), (at.time_before, time), (at.stopped, stopped), (at.invalid, invalid)):
        b.store(row, value)
    return GillespieKernel(compile_kernel(b.module(loop.turns)), at, constants)


def _held_back(
    b: Builder, at: GillespieRows, number: int, reaction: Reaction, rate: Value, counts: list[Value], time: Value
) -> Value:
    """The rate, or 0 while a source is too empty for the event. Notes the first time that matters."""
    lacking = functools.reduce(operator.or_, (counts[i].compare("lt", -reaction.changes[i]) for i in reaction.guarded))
    first = lacking & rate.compare("gt", 0.0) & b.load(at.blocked_flow).compare("lt", 0.0)
    b.store(at.blocked_time, first.choose(time, b.load(at.blocked_time)))
    b.store(at.blocked_flow, first.choose(float(number), b.load(at.blocked_flow)))
    return lacking.choose(0.0, rate)


def _quickest_first(reactions: Sequence[Reaction]) -> list[int]:
    """Order the running sum so that it need not wait for a slow rate, such as one with a division."""

    def wait(node: Expr, args: list[int]) -> int:
        own = len(args) - 1 if node.op in ("add", "mul") else 4 * bool(args)
        return own + max(args, default=0)

    # Only the form of each rate decides, so the order, and with it the path, is the same in every kernel.
    waits = fold([reaction.rate for reaction in reactions], wait)
    return sorted(range(len(reactions)), key=waits.__getitem__)


def _fire(b: Builder, biased: list[Value], changes: Sequence[Mapping[int, int]], passed: list[Value]) -> list[Value]:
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


def _fire_by_table(b: Builder, biased: list[Value], changes: Sequence[Mapping[int, int]], passed: list[Value]) -> list[Value]:
    """With one lane, counting the sums passed and looking the change up is fewer instructions."""
    size = len(biased)
    entries = ", ".join(f"i64 {change.get(i, 0)}" for change in changes for i in range(size))
    b.preamble[f"@changes = private constant [{len(changes) * size} x i64] [{entries}]"] = None
    chosen = functools.reduce(operator.add, (flag.cast(WORD, "zext") for flag in passed), b.value(0, WORD))
    places = (b.scalar(f"getelementptr [{size} x i64], ptr @changes, {chosen}, i64 {i}") for i in range(size))
    return [word + b.emit(WORD, f"load i64, ptr {place}") for word, place in zip(biased, places, strict=True)]
