"""Part of a kernel: the values of a step's polynomials at the times asked for, written straight to the
result.

In each round, every lane that has passed its next time reports that one. The other lanes write to a spare
place.
"""

from typing import NamedTuple

from kermack.native.llvm.builder import REAL, WORD, Builder, Row, Rows, Value


class RecordingRows(NamedTuple):
    #: The next time to report; infinite if there is none.
    due: int
    #: Addresses: of that time, in a list that ends with infinity; of its first value; and of a spare real.
    source: int
    target: int
    spare: int
    #: Bytes from one recorded state's value to the next one's.
    stride: int
    #: How many states are recorded, and the first row of each one's terms. These are read from lane 0.
    states: int
    recorded: int
    #: Where each lane is writing.
    place: int


def recording_rows(rows: Rows, states: int) -> RecordingRows:
    return RecordingRows._make(rows.take(size) for size in (1, 1, 1, 1, 1, 1, states, 1))


def write_recording(
    b: Builder, at: RecordingRows, terms: int, start: Value, end: Value, scale: Value
) -> None:
    """The polynomials hold from `start` to `end`, and their argument is (time - start) * scale."""
    due = b.load(at.due)
    for _ in b.when(b.any(due.compare("le", end))):
        with b.loop(2**62, due) as rounds:
            (due,) = rounds.now
            passed = due.compare("le", end)
            step, target = passed.cast(WORD, "sext") & 8, b.load(at.target, WORD)
            b.store(at.target, target + step)
            b.store(at.source, b.load(at.source, WORD) + step)
            rounds.next = [_gathered(b, at.source)]
            b.store(at.due, rounds.next[0])
            rounds.leave = b.scalar(f"xor i1 {b.any(rounds.next[0].compare('le', end))}, true")
            x, stride = (due - start) * scale, passed.choose(b.load(at.stride, WORD), 0)
            square, count = x * x, _word(b, at.states)
            for _ in b.when(b.scalar(f"icmp sgt i64 {count}, 0")):
                b.store(at.place, passed.choose(target, b.load(at.spare, WORD)))
                with b.loop(count) as states:
                    first = Row(_word(b, states.row + at.recorded))
                    _scatter(b, at.place, _polynomial(b, first, terms, x, square))
                    b.store(at.place, b.load(at.place, WORD) + stride)


def _polynomial(b: Builder, first: Row, terms: int, x: Value, square: Value) -> Value:
    """Even and odd terms apart, for two short chains in place of one long one."""
    halves = []
    for orders in (range(0, terms, 2), range(1, terms, 2)):
        halves.append(b.load(first + orders[-1]))
        for k in orders[-2::-1]:
            halves[-1] = b.multiply_add(halves[-1], square, b.load(first + k))
    return b.multiply_add(halves[1], x, halves[0])


def _word(b: Builder, row: int | Row, lane: int = 0, kind: str = WORD) -> str:
    place = b.scalar(f"getelementptr i64, ptr {b.address(row)}, i64 {lane}")
    # Volatile, because loading a lane again is quicker than taking it out of a vector.
    return b.scalar(f"load volatile {kind}, ptr {place}, align 8")


def _gathered(b: Builder, addresses: int) -> Value:
    result = b.value(0.0)
    for lane in range(b.width):
        name = b.scalar(f"load double, ptr {_word(b, addresses, lane, 'ptr')}, align 8")
        result = (
            Value(b, REAL, name)
            if b.width == 1
            else b.emit(REAL, f"insertelement {result}, double {name}, i32 {lane}")
        )
    return result


def _scatter(b: Builder, addresses: int, value: Value) -> None:
    for lane in range(b.width):
        name = value.name if b.width == 1 else b.scalar(f"extractelement {value}, i32 {lane}")
        b.lines.append(f"store double {name}, ptr {_word(b, addresses, lane, 'ptr')}, align 8")
