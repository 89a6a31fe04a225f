"""The inner loop of exact simulation by rejection, for as long as no bound on a rate has to change.

A rate is a count times a hazard. A tree of sums holds an upper bound of each rate, from which candidates are
drawn. One is kept if it lies below the count times the least hazard, and dropped if it lies above the count
times the greatest. Neither takes a branch, and the tree holds still, so the processor works on several
candidates at once. The loop ends at the first candidate that needs more, and leaves that to the driver.

Thanh, Priami and Zunino (2014), "Efficient rejection-based simulation of biochemical reactions with
stochastic noise and delays".
"""

from kermack.native.kernels.sum_tree import BRANCHES, descend
from kermack.native.llvm.builder import REAL, WORD, Builder, Value
from kermack.native.llvm.compiler import Kernel, kept_for_ever
from kermack.native.llvm.xoshiro import STREAM_WORDS, Stream, negative_logarithm

#: Candidates are drawn this many at a time, from this many generators on every processor.
POOL, GENERATORS = 256, 8
#: A register is a cell of four reals: its value, the ends of its range, and one for the driver.
VALUE, LOW, HIGH, CELL = 0, 1, 2, 4
# The work array opens with the candidates' choices and waits, and the generators.
_CHOICES, _WAITS, STREAMS = 0, POOL, 2 * POOL
_REST = STREAMS + STREAM_WORDS * GENERATORS
# Then come reals: the time of the last candidate that was dealt with, a time that none may reach, and the
# root of the tree; the events that the loop fired; and of the candidate that is left, its time and how far
# into its flow's bound it lies.
NOW, HORIZON, BOUND, FIRED, CANDIDATE, HEIGHT = range(_REST, _REST + 6)
# And whole numbers: that candidate's flow, and the next place in the pool.
FLOW, NEXT = range(_REST + 6, _REST + 8)
# And addresses: of the cells; of the tree's running sums; and, for every leaf of the tree, of its least and
# greatest hazard, and of the cell of its count followed by its pairs of (cell, real change).
CELLS, RUNNING_SUMS, HAZARDS, MOVES, SIZE = range(_REST + 8, _REST + 13)


@kept_for_ever
def pool_kernel() -> Kernel:
    """Draws new unit waits and uniform choices."""
    b, first = Builder(GENERATORS), STREAMS // GENERATORS
    with b.loop(POOL // GENERATORS, *(b.load(first + i, WORD) for i in range(STREAM_WORDS))) as loop:
        stream = Stream(loop.now)
        b.store(loop.row + _WAITS // GENERATORS, negative_logarithm(stream.positive_uniform()))
        b.store(loop.row + _CHOICES // GENERATORS, stream.uniform())
        loop.next = stream.words
    for i, word in enumerate(loop.next):
        b.store(first + i, word)
    return b.compile()


@kept_for_ever
def candidate_kernel(levels: int, changes: int) -> Kernel:
    """For a tree of so many levels, and flows that change so many cells. Its argument is the most candidates
    that it may deal with, before the one that it leaves; it returns how many they were."""
    b = Builder(1)
    pairs, wide = b.with_width(2), b.with_width(BRANCHES)
    cells, running, hazards, moves = map(b.load_pointer, (CELLS, RUNNING_SUMS, HAZARDS, MOVES))
    first, bound, horizon, length = b.load(NEXT, WORD), b.load(BOUND), b.load(HORIZON), 1 + 2 * changes
    pool, mean_wait, scale = b.element("%work", first), b.value(1.0) / bound, wide.broadcast(bound.name)
    # These are then indexed by the leaf's node.
    hazards, moves = (
        b.element(x, b.value(-k * BRANCHES**levels, WORD)) for x, k in ((hazards, 2), (moves, length))
    )

    def read(kind: str, array: str, index: Value, offset: int = 0) -> str:
        return b.scalar(f"load {kind}, ptr {b.element(array, index, offset)}, align 8")

    def both_ends(array: str, index: Value, offset: int = 0) -> Value:
        return Value(pairs, REAL, read(pairs.type(REAL), array, index, offset))

    def twice(array: str, index: Value, offset: int = 0) -> Value:
        return pairs.broadcast(read(REAL, array, index, offset))

    def descended(searches: list[Value], turn: Value, ahead: int) -> list[Value]:
        """Each level of the tree has a search under way, so that none waits for the level above."""
        begun = [
            *searches,
            b.value(1, WORD),
            wide.broadcast(read(REAL, pool, turn, _CHOICES + ahead)) * scale,
        ]
        return [x for k in range(0, len(begun), 2) for x in descend(wide, running, *begun[k : k + 2])]

    searches: list[Value] = []
    for ahead in range(levels):
        searches = descended(searches, b.value(0, WORD), ahead)
    signs = pairs.shuffled(pairs.value(1.0), pairs.value(-1.0), [0, 2])
    with b.loop(POOL, b.load(NOW), pairs.value(0.0), *searches) as loop:
        now, fired, leaf, target, *searches = loop.now
        turn, record = Value(b, WORD, loop.row.counter), leaf * length
        height = pairs.shuffled(target, target, [0, 1])
        time = b.multiply_add(Value(b, REAL, read(REAL, pool, turn, _WAITS)), mean_wait, now)
        count = twice(cells, Value(b, WORD, read(WORD, moves, record)))
        # The ends agree, or else the candidate is in doubt.
        kept = height.compare("lt", count * both_ends(hazards, leaf * 2)).choose(1.0, 0.0)
        room, stores = kept - pairs.shuffled(kept, kept, [1, 0]), []
        for k in range(1, length, 2):
            cell = Value(b, WORD, read(WORD, moves, record, k))
            value = pairs.multiply_add(kept, twice(moves, record, k + 1), twice(cells, cell))
            room = room.at_most((value - both_ends(cells, cell, LOW)) * signs)
            stores.append((value, cell))
        loop.next = [time, fired + kept, *descended(searches, turn, levels)]
        last = turn.compare("ge", Value(b, WORD, "%argument"))
        for flag in (pairs.any(room.compare("lt", 0.0)), (~time.compare("lt", horizon)).name, last.name):
            b.lines += [f"br i1 {flag}, label %left, label %{(label := b.fresh())}"]
            b.begin(label)
        for value, cell in stores:
            new = b.scalar(f"extractelement {value}, i32 0")
            b.lines.append(f"store double {new}, ptr {b.element(cells, cell)}, align 8")
    b.lines.append("unreachable")
    b.begin("left")
    for row, value in ((FIRED, fired), (HEIGHT, height)):
        b.store(row, b.emit(REAL, f"extractelement {value}, i32 0"))
    for row, value in (
        (NOW, now),
        (CANDIDATE, time),
        (FLOW, leaf - BRANCHES**levels),
        (NEXT, first + turn + 1),
    ):
        b.store(row, value)
    return b.compile(turn.name)
