"""Machine code for the commonest shapes of node, which spares them the interpreter.

It knows sums, products and quotients of finite numbers, and for ranges only factors that are not negative.
Whenever that is not enough it says so, and the interpreter works the node out. Both give the same numbers.
"""

import math
from collections.abc import Sequence

from kermack.native.interpreter.tape import ADD, DIV, MUL, NEG
from kermack.native.kernels.rejection_sampling import CELL, LOW
from kermack.native.llvm.builder import REAL, Builder, Row, Value
from kermack.native.llvm.compiler import Kernel
from kermack.simulation.ssa.sparse.dependency_graph import (
    CELLS_ADDRESS,
    CODE_ADDRESS,
    KEEP,
    LOAD,
    OPERATION,
    RANGED,
    RELATIVE,
    RESULT,
    SHAPES,
    SHIFT,
)

#: A node's instructions without their registers, but for those that it sets values aside in.
Shape = tuple[int, ...]
#: The instructions of all the shapes together, which bounds the time to compile them.
_LONGEST_KERNEL = 400
_KNOWN = frozenset({LOAD, KEEP, ADD, MUL, DIV, NEG})


def commonest(shapes: Sequence[Shape], counts: Sequence[int]) -> list[Shape]:
    chosen, room = list[Shape](), _LONGEST_KERNEL
    for k in sorted(range(len(shapes)), key=lambda k: -counts[k]):
        shape = shapes[k]
        known = _KNOWN.issuperset(word & OPERATION for word in shape)
        if known and shape not in chosen and 1 < len(shape) <= room and len(chosen) < SHAPES:
            chosen.append(shape)
            room -= len(shape) + 4
    return chosen


def _swapped(pair: Value) -> Value:
    return pair.builder.shuffled(pair, pair, [1, 0])


def _write(b: Builder, shape: Shape, code: str, cells: Sequence[str], *, ranges: bool) -> None:
    """A pair holds the two ends of a range, or a value twice."""
    kept, value, least = dict[int, Value](), b.value(0.0), b.value(0.0)

    def fetched(k: int, word: int) -> Value:
        if word >> SHIFT:
            return kept[word >> SHIFT]
        entry = b.scalar(f"load i32, ptr {b.scalar(f'getelementptr i32, ptr {code}, i64 {k}')}, align 4")
        # A cell has 32 bytes, so the word shifted by 3 is its place, plus some bits that the shape fixes.
        offset = b.scalar(f"ashr i64 {b.scalar(f'sext i32 {entry} to i64')}, 3")
        start = b.scalar(f"getelementptr i8, ptr {cells[bool(word & RELATIVE)]}, i64 {offset}")
        both = ranges and bool(word & RANGED)
        address = b.scalar(f"getelementptr i8, ptr {start}, i64 {8 * LOW * both - (word >> 3)}")
        if both:
            return b.emit(REAL, f"load <2 x double>, ptr {address}, align 8")
        return b.broadcast(b.scalar(f"load double, ptr {address}, align 8"))

    for k, word in enumerate(shape):
        op = word & OPERATION
        if op == KEEP:
            kept[word >> SHIFT] = value
        elif op == NEG:
            value = -_swapped(value)
        elif op == LOAD:
            value = fetched(k, word)
        elif op == ADD:
            value += fetched(k, word)
        else:
            other = fetched(k, word)
            least = least.at_most(value.at_most(other)) if ranges else least
            value = value * other if op == MUL else value / _swapped(other)
    b.store(RESULT // 2, value)
    failed = ~(abs(value).compare("lt", math.inf) & least.compare("ge", 0.0))
    b.lines += [f"ret i64 {b.scalar(f'zext i1 {b.none(failed)} to i64')}", f"{b.fresh()}:"]


def shape_kernel(shapes: Sequence[Shape]) -> Kernel:
    """Its argument holds a node, and from bit 32 on the place of the node's code and whether its range is
    wanted. It returns 1 if it has a result."""
    b = Builder(2)
    cells, code = (
        b.scalar(f"load ptr, ptr {b.scalar(f'getelementptr ptr, ptr %work, i64 {k}')}, align 8")
        for k in (CELLS_ADDRESS, CODE_ADDRESS)
    )
    node, wanted = b.scalar("and i64 %argument, 4294967295"), b.scalar("lshr i64 %argument, 32")
    own = b.scalar(f"getelementptr [{CELL} x double], ptr {cells}, i64 {node}")
    head = b.scalar(f"getelementptr i32, ptr {code}, i64 {b.scalar(f'lshr i64 {wanted}, 1')}")
    number = b.scalar(f"zext i32 {b.scalar(f'load i32, ptr {head}, align 4')} to i64")
    number = b.scalar(f"and i64 {number}, {2 * SHAPES}")
    case = b.scalar(f"or i64 {number}, {b.scalar(f'and i64 {wanted}, 1')}")
    instructions = b.scalar(f"getelementptr i32, ptr {head}, i64 2")
    for k in b.cases(Row(b.scalar(f"sub i64 {case}, 2")), 2 * len(shapes)):
        _write(b, shapes[k // 2], instructions, (cells, own), ranges=bool(k % 2))
    return b.compile()
