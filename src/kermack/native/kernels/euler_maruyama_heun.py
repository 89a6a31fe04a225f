"""The kernel of `sde` and `langevin`: up to `BLOCK` equal steps in every lane.

The drift is stepped by Heun's method and the noise as in Euler-Maruyama, so the integral is Itô's and
the error vanishes as dt^2 when the noise does. A step moves an amount along each flow, which keeps every
total that the flows keep.

See Kloeden and Platen (1992), "Numerical Solution of Stochastic Differential Equations".
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kermack.model.expressions.expression import TIME, ZERO, Expr, symbol
from kermack.native.llvm.builder import WORD, Builder, Row, Rows, Value
from kermack.native.llvm.compiler import Kernel, compile_kernel
from kermack.native.llvm.emit import constants_of, emit
from kermack.native.llvm.xoshiro import STREAM_WORDS, Stream, normal_pair, radial_part

BLOCK = 64

#: The level of a compartment under demographic noise: it has held a count, and it has since fallen below 1.
COUNTED, FELL = 1.0, 2.0
#: One that starts empty counts from this size, as on its way up it may pass 1 many times.
_ESTABLISHED = 10.0


class DiffusionRows(NamedTuple):
    size: int
    states: int
    #: How many compartments have a level.
    tracked: int
    #: One standard normal number for each Wiener process and step.
    normals: int
    state: int
    #: Each lagged value at the start of the step, then each at its end.
    lagged: int
    constants: int
    stream: int
    time: int
    step: int
    earliest: int
    latest: int
    #: The lowest value of any compartment since the driver last looked.
    lowest: int
    #: For each tracked compartment: 0, `COUNTED` or `FELL`.
    levels: int


@dataclass(frozen=True)
class Channel:
    """Something that moves states: a flow, or the equation of a variable."""

    rate: Expr
    changes: Mapping[int, int]
    #: The coefficient of each declared Wiener process.
    noises: tuple[Expr, ...]
    #: Whether it has a Wiener process of its own, with variance equal to its rate.
    demographic: bool


@dataclass(frozen=True)
class DiffusionKernel:
    kernel: Kernel
    rows: DiffusionRows
    constants: list[Expr]


def diffusion_kernel(
    states: Sequence[str],
    compartments: int,
    lagged: Sequence[str],
    channels: Sequence[Channel],
    width: int,
    positive: bool,
) -> DiffusionKernel:
    """If `positive`, a step takes no more than a compartment holds."""
    rates, noises = (
        [channel.rate for channel in channels],
        [x for channel in channels for x in channel.noises],
    )
    constants = constants_of([*rates, *noises], {*states, *lagged, "t"})
    declared = len(noises) // max(1, len(channels))
    processes = declared + sum(channel.demographic for channel in channels)
    rows = Rows()
    sizes = (BLOCK * max(1, processes), len(states), 2 * len(lagged), len(constants), STREAM_WORDS, *[1] * 5)
    tracked = compartments if processes > declared else 0
    places = [rows.take(size) for size in (*sizes, tracked)]
    at = DiffusionRows(rows.count, len(states), tracked, *places)
    b = Builder(width)
    if processes:
        draw_normals(b, at, b.scalar(f"mul i64 %argument, {processes}"))

    def evaluate(formulas: list[Expr], state: Sequence[Value], time: Value, end: int) -> list[Value]:
        inputs: dict[Expr, Callable[[], Value]] = {
            TIME: lambda: time.at_least(b.load(at.earliest)).at_most(b.load(at.latest)),
            **{symbol(name): functools.partial(state.__getitem__, i) for i, name in enumerate(states)},
            **{
                symbol(x): functools.partial(b.load, at.lagged + end * len(lagged) + i)
                for i, x in enumerate(lagged)
            },
            **{constant: functools.partial(b.load, at.constants + i) for i, constant in enumerate(constants)},
        }
        return emit(b, formulas, inputs)

    bounded = compartments if positive else 0
    dt = b.load(at.step)
    root, half = b.intrinsic("sqrt", dt), dt * 0.5
    with b.loop(
        "%argument", b.load(at.time), b.load(at.lowest), *(b.load(at.state + i) for i in range(len(states)))
    ) as loop:
        time, lowest, *state = loop.now
        first = Row(b.scalar(f"mul i64 {loop.row.counter}, {processes}"))
        normals = iter([b.load(first + k) * root for k in range(processes)])
        shared = [next(normals) for _ in range(declared)]
        values = evaluate([*rates, *noises], state, time, 0)
        coefficients, kicks = iter(zip(noises, values[len(rates) :], strict=True)), []
        for channel, rate in zip(channels, values, strict=False):
            terms = [
                value * dw
                for dw, (formula, value) in zip(shared, coefficients, strict=False)
                if formula is not ZERO
            ]
            if channel.demographic:
                terms.append(b.intrinsic("sqrt", abs(rate)) * next(normals))
            kicks.append(functools.reduce(Value.__add__, terms) if terms else None)
        if bounded:
            guess = _moved(b, state, channels, values, dt, kicks, bounded)
            later = zip(values, evaluate(rates, guess, time + dt, 1), strict=False)
            state = _moved(b, state, channels, [one + other for one, other in later], half, kicks, bounded)
        else:
            # Correcting the guess frees the registers of the old state and of the kicks.
            guess = _moved_freely(b, state, channels, values, dt, kicks)
            later = zip(values, evaluate(rates, guess, time + dt, 1), strict=False)
            gaps = [other - one for one, other in later]
            state = _moved_freely(b, guess, channels, gaps, half, [None] * len(kicks))
        for i in range(tracked):
            track_level(b, at.levels + i, state[i])
        loop.next = [time + dt, functools.reduce(Value.at_most, state[:compartments], lowest), *state]
    for row, value in zip((at.lowest, *range(at.state, at.state + len(states))), loop.next[1:], strict=True):
        b.store(row, value)
    # Not the time that the loop carries, which is then left out if no rate needs it.
    b.store(at.time, b.multiply_add(b.real(Row("%argument")), dt, b.load(at.time)))
    return DiffusionKernel(compile_kernel(b.module()), at, constants)


def track_level(b: Builder, row: int | Row, count: Value) -> None:
    level = b.load(row)
    risen = count.compare("ge", _ESTABLISHED).choose(level.at_least(COUNTED), level)
    b.store(row, count.compare("lt", 1.0).choose((level + level).at_most(FELL), risen))


def draw_normals(b: Builder, at: DiffusionRows, wanted: int | str) -> None:
    """Fill the first rows with the `wanted` standard normal numbers, rounded up to a pair."""
    pairs = b.scalar(f"lshr i64 {b.scalar(f'add i64 {wanted}, 1')}, 1")
    with b.loop(pairs, *(b.load(at.stream + i, WORD) for i in range(STREAM_WORDS))) as loop:
        stream, row = Stream(loop.now), Row(b.scalar(f"shl i64 {loop.row.counter}, 1"))
        b.store(row, stream.word())
        loop.next = stream.words
    for i, word in enumerate(loop.next):
        b.store(at.stream + i, word)
    # Short loops let the processor overlap their turns, where one long chain would keep it waiting.
    with b.loop(pairs) as loop:
        row = Row(b.scalar(f"shl i64 {loop.row.counter}, 1"))
        b.store(row + 1, radial_part(b.load(row, WORD)))
    with b.loop(pairs) as loop:
        row = Row(b.scalar(f"shl i64 {loop.row.counter}, 1"))
        for k, normal in enumerate(normal_pair(b.load(row, WORD), b.load(row + 1))):
            b.store(row + k, normal)


def _moved_freely(
    b: Builder,
    state: Sequence[Value],
    channels: Sequence[Channel],
    rates: Sequence[Value],
    dt: Value,
    kicks: Sequence[Value | None],
) -> list[Value]:
    """As `_moved`, with no bounds. Order is then free, and the noisy channels, being slowest, go last."""
    state = list(state)
    moves = zip(channels, rates, kicks, strict=False)
    for channel, rate, kick in sorted(moves, key=lambda move: any(x is not ZERO for x in move[0].noises)):
        if kick is not None:
            state = _moved(b, state, [channel], [rate], dt, [kick], 0)
            continue
        for i, change in channel.changes.items():
            slope = rate if change == 1 else -rate if change == -1 else rate * change
            state[i] = b.multiply_add(slope, dt, state[i])
    return state


def _moved(
    b: Builder,
    state: Sequence[Value],
    channels: Sequence[Channel],
    rates: Sequence[Value],
    dt: Value,
    kicks: Sequence[Value | None],
    bounded: int,
) -> list[Value]:
    """The state after each channel has moved `rate * dt + kick`. The first `bounded` states stay at 0 or
    more."""
    state = list(state)
    for channel, rate, kick in zip(channels, rates, kicks, strict=False):
        amount = rate * dt if kick is None else b.multiply_add(rate, dt, kick)
        for i, change in channel.changes.items():
            if i < bounded:
                limit = state[i] * (-1 / change)
                # In this order, a rate that is NaN stays so and is reported.
                amount = limit.at_most(amount) if change < 0 else limit.at_least(amount)
        for i, change in channel.changes.items():
            state[i] = (
                state[i] + amount
                if change == 1
                else state[i] - amount
                if change == -1
                else state[i] + amount * change
            )
            if i < bounded and abs(change) > 1:
                state[i] = b.value(0.0).at_least(state[i])  # only rounding can have gone further
    return state
