"""The kernel of `sde` and `langevin` for a large model: the steps of `diffusion`, as loops over tables."""

from collections.abc import Iterator, Sequence

from kermack.model.expressions.expression import ZERO, symbol
from kermack.native.kernels.euler_maruyama_heun import (
    Channel,
    DiffusionKernel,
    DiffusionRows,
    draw_normals,
    track_level,
)
from kermack.native.llvm.builder import Builder, Row, Rows, Value
from kermack.native.llvm.rolled_loops import Tabled
from kermack.native.llvm.xoshiro import STREAM_WORDS


def tabled_diffusion_kernel(
    states: Sequence[str],
    compartments: int,
    lagged: Sequence[str],
    channels: Sequence[Channel],
    width: int,
    positive: bool,
) -> DiffusionKernel:
    n, m, declared = len(states), len(channels), len(channels[0].noises)
    shaken = [(j, k, x) for j, c in enumerate(channels) for k, x in enumerate(c.noises) if x is not ZERO]
    demographic = [j for j, channel in enumerate(channels) if channel.demographic]
    moving = [*map(symbol, (*states, *lagged, "t"))]
    tabled = Tabled([*(channel.rate for channel in channels), *(x for _, _, x in shaken)], moving)
    processes, rows = declared + len(demographic), Rows()
    sizes = (processes + 1, n, 2 * len(lagged), len(tabled.constants), STREAM_WORDS, *[1] * 5)
    tracked = compartments if demographic else 0
    places = [rows.take(size) for size in (*sizes, tracked)]
    at = DiffusionRows(0, n, tracked, *places)
    # The formulas read the rows from `probe` on, and fill those from `values` on.
    probe, values, first, kicks = (rows.take(size) for size in (len(moving), len(tabled.formulas), m, m))
    inputs = {x: probe + i for i, x in enumerate(moving)}
    inputs |= {x: at.constants + i for i, x in enumerate(tabled.constants)}
    formulas, b = Builder(width, "formulas"), Builder(width)
    tabled.write(formulas, inputs, rows, values)
    mover = _Mover(b, channels, compartments if positive else 0, kicks)

    def evaluate(time: Value, end: int) -> None:
        _copy(b, at.lagged + end * len(lagged), probe + n, len(lagged))
        b.store(probe + n + len(lagged), time.at_least(b.load(at.earliest)).at_most(b.load(at.latest)))
        b.call(formulas)

    dt = b.load(at.step)
    root = b.intrinsic("sqrt", dt)
    with b.loop("%argument"):
        time = b.load(at.time)
        if processes:
            draw_normals(b, at, processes)
        _copy(b, at.state, probe, n)
        evaluate(time, 0)
        for j in _each(b, m):
            b.store(j + first, b.load(j + values))
            b.store(j + kicks, 0.0)
        for j, k, place in _records(b, [(j, k, values + m + i) for i, (j, k, _) in enumerate(shaken)]):
            b.store(j + kicks, b.load(j + kicks) + b.load(place) * (b.load(k) * root))
        for j, k in _records(b, [(j, declared + i) for i, j in enumerate(demographic)]):
            spread = b.intrinsic("sqrt", abs(b.load(j + values)))
            b.store(j + kicks, b.load(j + kicks) + spread * (b.load(k) * root))
        mover.move(probe, first, dt)
        evaluate(time + dt, 1)
        for j in _each(b, m):
            b.store(j + first, b.load(j + first) + b.load(j + values))
        mover.move(at.state, first, dt * 0.5)
        for i in _each(b, compartments):
            b.store(at.lowest, b.load(at.lowest).at_most(b.load(i + at.state)))
        for i in _each(b, tracked):
            track_level(b, i + at.levels, b.load(i + at.state))
        b.store(at.time, time + dt)
    return DiffusionKernel(b.compile(), at._replace(size=rows.count), tabled.constants)


def _each(b: Builder, count: int) -> Iterator[Row]:
    """The row of a loop, unless it would have no turn."""
    if count:
        with b.loop(count) as loop:
            yield loop.row


def _records(b: Builder, records: Sequence[Sequence[int]]) -> Iterator[list[Row]]:
    table = b.table(records)
    for number in _each(b, len(records)):
        yield b.record(table, number, len(records[0]))


def _copy(b: Builder, source: int, target: int, count: int) -> None:
    for i in _each(b, count):
        b.store(i + target, b.load(i + source))


class _Mover:
    """Moves `rate * dt + kick` along each channel in turn. The first `bounded` states stay at 0 or more."""

    def __init__(self, b: Builder, channels: Sequence[Channel], bounded: int, kicks: int) -> None:
        self.b, self.bounded, self.kicks = b, bounded, kicks
        self.channels: list[tuple[int, int, int]] = []
        changes: list[tuple[int, int]] = []
        for j, channel in enumerate(channels):
            if channel.changes:
                self.channels.append((j, len(changes), len(channel.changes)))
                changes += channel.changes.items()
        self.changes = b.table(changes)

    def _change(self, start: Row, number: Row) -> tuple[Row, Value, Value]:
        """A state, its change, and whether it is bounded."""
        i, change = self.b.record(self.changes, self.b.shifted(start, number), 2)
        return i, self.b.real(change), self.b.real(i).compare("lt", self.bounded)

    def move(self, state: int, rates: int, dt: Value) -> None:
        b = self.b
        for j, start, count in _records(b, self.channels):
            amount = b.multiply_add(b.load(j + rates), dt, b.load(j + self.kicks))
            if self.bounded:
                with b.loop(count.counter, amount) as loop:
                    (amount,), (i, change, bounded) = loop.now, self._change(start, loop.row)
                    limit = b.load(i + state) * (b.value(-1.0) / change)
                    held = change.compare("lt", 0.0).choose(limit.at_most(amount), limit.at_least(amount))
                    loop.next = [bounded.choose(held, amount)]
                (amount,) = loop.next
            with b.loop(count.counter) as loop:
                i, change, bounded = self._change(start, loop.row)
                moved = b.load(i + state) + amount * change
                rounded = bounded & abs(change).compare("gt", 1.0)  # only rounding can have gone below 0
                b.store(i + state, rounded.choose(b.value(0.0).at_least(moved), moved))
