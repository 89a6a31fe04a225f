"""A small writer of LLVM functions that is generic in vector width.

A kernel works on one array of shape (rows, width): a row is a quantity and a column is a lane, which
holds one independent run. No operation mixes lanes and none is reordered, so every width gives the
same bits.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kermack.native.llvm.compiler import Kernel, compile_kernel, host

REAL, WORD, FLAG = "double", "i64", "i1"
SINGLE, HALF_WORD = "float", "i32"
_REALS = {REAL: "f64", SINGLE: "f32"}
_CONDITIONS = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}


@dataclass(frozen=True, slots=True)
class Value:
    """One real, word or flag in every lane. Operators emit instructions."""

    builder: Builder
    kind: str
    name: str

    def _binary(self, real: str, whole: str, other: Operand, swap: bool = False) -> Value:
        left, right = self, self.builder.value(other, self.kind)
        if swap:
            left, right = right, left
        return self.builder.emit(self.kind, f"{real if self.kind in _REALS else whole} {left}, {right.name}")

    def __str__(self) -> str:
        return f"{self.builder.type(self.kind)} {self.name}"

    def __add__(self, other: Operand) -> Value:
        return self._binary("fadd", "add", other)

    def __sub__(self, other: Operand) -> Value:
        return self._binary("fsub", "sub", other)

    def __mul__(self, other: Operand) -> Value:
        return self._binary("fmul", "mul", other)

    def __truediv__(self, other: Operand) -> Value:
        return self._binary("fdiv", "sdiv", other)

    def __and__(self, other: Operand) -> Value:
        return self._binary("", "and", other)

    def __or__(self, other: Operand) -> Value:
        return self._binary("", "or", other)

    def __xor__(self, other: Operand) -> Value:
        return self._binary("", "xor", other)

    def __lshift__(self, bits: int) -> Value:
        return self._binary("", "shl", bits)

    def __rshift__(self, bits: int) -> Value:
        return self._binary("", "lshr", bits)

    def __invert__(self) -> Value:
        return self ^ -1

    def __neg__(self) -> Value:
        return self.builder.emit(self.kind, f"fneg {self}")

    def __abs__(self) -> Value:
        return self.builder.intrinsic("fabs", self)

    def compare(self, test: str, other: Operand) -> Value:
        """Compare by lt, le, gt, ge, eq or ne. With a NaN only `ne` holds."""
        right = self.builder.value(other, self.kind).name
        if self.kind in _REALS:
            return self.builder.emit(FLAG, f"fcmp {_CONDITIONS[test]} {self}, {right}")
        return self.builder.emit(FLAG, f"icmp {test if test in ('eq', 'ne') else 's' + test} {self}, {right}")

    def choose(self, yes: Operand, no: Operand) -> Value:
        """Where this flag is set, `yes`; elsewhere `no`."""
        kind = next((x.kind for x in (yes, no) if isinstance(x, Value)), REAL)
        builder = self.builder
        return builder.emit(kind, f"select {self}, {builder.value(yes, kind)}, {builder.value(no, kind)}")

    def at_least(self, other: Operand) -> Value:
        """The larger of the two; `other` if either is NaN."""
        return self.compare("gt", other).choose(self, other)

    def at_most(self, other: Operand) -> Value:
        return self.compare("lt", other).choose(self, other)

    def cast(self, kind: str, how: str = "bitcast") -> Value:
        return self.builder.emit(kind, f"{how} {self} to {self.builder.type(kind)}")


Operand = Value | float


@dataclass(frozen=True)
class Row:
    """A row whose number is known only at run time: `counter + offset`."""

    counter: str
    offset: int = 0

    def __add__(self, rows: int) -> Row:
        return Row(self.counter, self.offset + rows)


class Rows:
    """Hands out the rows of a kernel's work array."""

    def __init__(self) -> None:
        self.count = 0

    def take(self, count: int = 1) -> int:
        self.count += count
        return self.count - count


class Builder:
    """Writes `i64 name(ptr work, i64 argument)`."""

    def __init__(self, width: int, name: str = "kernel") -> None:
        self.width = width
        self.name = name
        self.lines: list[str] = ["entry:"]
        self.preamble: dict[str, None] = {}
        self.tables: list[NDArray[np.int32]] = []
        self._block = "entry"
        self._names = itertools.count(1)
        self._work, self._stride = "%work", width
        # What each row is known to hold, which keeps straight-line code in registers.
        self._held: dict[int, Value] = {}

    def type(self, kind: str) -> str:
        return kind if self.width == 1 else f"<{self.width} x {kind}>"

    def fresh(self) -> str:
        return f"v{next(self._names)}"

    def with_width(self, width: int) -> Builder:
        """A writer of values of another width in the same function. It takes no part in loops or rows."""
        other = copy.copy(self)
        other.width = width
        return other

    def scalar(self, instruction: str) -> str:
        name = f"%{self.fresh()}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def emit(self, kind: str, instruction: str) -> Value:
        return Value(self, kind, self.scalar(instruction))

    def value(self, operand: Operand, kind: str = REAL) -> Value:
        if isinstance(operand, Value):
            return operand
        operand = float(np.float32(operand)) if kind == SINGLE else operand
        text = f"0x{struct.pack('>d', operand).hex()}" if kind in _REALS else str(int(operand))
        return Value(self, kind, text if self.width == 1 else f"splat ({kind} {text})")

    def address(self, row: int | Row) -> str:
        index = row if isinstance(row, int) else self.scalar(f"add i64 {row.counter}, {row.offset}")
        return self.scalar(f"getelementptr [{self._stride} x double], ptr {self._work}, i64 {index}")

    def load_pointer(self, row: int) -> str:
        return self.scalar(f"load ptr, ptr {self.address(row)}, align 8")

    def element(self, array: str, index: Value, offset: int = 0) -> str:
        """A pointer into an array of reals or words."""
        start = self.scalar(f"getelementptr double, ptr {array}, {index}")
        return self.scalar(f"getelementptr double, ptr {start}, i64 {offset}")

    def shuffled(self, first: Value, second: Value, lanes: Sequence[int]) -> Value:
        """The given lanes of the two values, laid end to end."""
        numbers = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.emit(first.kind, f"shufflevector {first}, {second}, <{len(lanes)} x i32> <{numbers}>")

    def shifted(self, row: int | Row, by: Row) -> Row:
        if isinstance(row, int):
            return by + row
        return Row(self.scalar(f"add i64 {row.counter}, {by.counter}"), row.offset + by.offset)

    def load(self, row: int | Row, kind: str = REAL) -> Value:
        if isinstance(row, int) and row in self._held and self._held[row].kind == kind:
            return self._held[row]
        loaded = self.emit(kind, f"load {self.type(kind)}, ptr {self.address(row)}, align 8")
        if isinstance(row, int):
            self._held[row] = loaded
        return loaded

    def store(self, row: int | Row, operand: Operand, *, apart: bool = False) -> None:
        """`apart` says that a row which is known only at run time is none of those that have numbers."""
        value = self.value(operand)
        if value.kind == FLAG:
            value = value.choose(1.0, 0.0)
        self.lines.append(f"store {value}, ptr {self.address(row)}, align 8")
        if isinstance(row, int):
            self._held[row] = value
        elif not apart:
            self._held.clear()

    def put_in_lane(self, row: Row, lane: int, entry: Row, *, add: bool) -> None:
        """Store an entry of a table in one lane of a row, or add it to what is there."""
        place = self.scalar(f"getelementptr double, ptr {self.address(row)}, i64 {lane}")
        value = self.scalar(f"sitofp i64 {entry.counter} to double")
        if add:
            value = self.scalar(f"fadd double {value}, {self.scalar(f'load double, ptr {place}, align 8')}")
        self.lines.append(f"store double {value}, ptr {place}, align 8")
        self._held.clear()

    def table(self, entries: ArrayLike) -> str:
        """A pointer to whole numbers that all lanes share. They are data, and cost no time to compile."""
        self.tables.append(np.array(entries, dtype=np.int32, order="C"))
        return self.scalar(f"inttoptr i64 {self.tables[-1].ctypes.data} to ptr")

    def record(self, table: str, number: Row, length: int = 1) -> list[Row]:
        """The entries of one record, in a table whose records have this length."""
        place = self.scalar(f"add i64 {number.counter}, {number.offset}")
        start = self.scalar(f"getelementptr [{length} x i32], ptr {table}, i64 {place}")
        places = (self.scalar(f"getelementptr i32, ptr {start}, i64 {k}") for k in range(length))
        entries = (self.scalar(f"load i32, ptr {place}, align 4") for place in places)
        return [Row(self.scalar(f"sext i32 {entry} to i64")) for entry in entries]

    def real(self, entry: Row) -> Value:
        """An entry of a table, as a real in every lane."""
        return self.broadcast(self.scalar(f"sitofp i64 {entry.counter} to double"))

    def broadcast(self, name: str, kind: str = REAL) -> Value:
        if self.width == 1:
            return Value(self, kind, name)
        first = self.emit(kind, f"insertelement {self.type(kind)} poison, {kind} {name}, i32 0")
        return self.emit(kind, f"shufflevector {first}, {first}, <{self.width} x i32> zeroinitializer")

    def intrinsic(self, name: str, *args: Value) -> Value:
        kind, lanes = args[0].kind, "" if self.width == 1 else f"v{self.width}"
        return self._call(kind, f"llvm.{name}.{lanes}{_REALS.get(kind, kind)}", args)

    def _call(self, kind: str, name: str, args: tuple[Value, ...]) -> Value:
        types = ", ".join(self.type(arg.kind) for arg in args)
        self.preamble[f"declare {self.type(kind)} @{name}({types})"] = None
        return self.emit(kind, f"call {self.type(kind)} @{name}({', '.join(map(str, args))})")

    def library(self, name: str, value: Value) -> Value:
        """Call a function of the C library on each lane."""
        self.preamble[f"declare double @{name}(double)"] = None
        if self.width == 1:
            return self.emit(REAL, f"call double @{name}({value})")
        result = value
        for lane in range(self.width):
            called = self.scalar(
                f"call double @{name}(double {self.scalar(f'extractelement {value}, i32 {lane}')})"
            )
            result = self.emit(REAL, f"insertelement {result}, double {called}, i32 {lane}")
        return result

    def multiply_add(self, left: Operand, right: Operand, addend: Operand) -> Value:
        """`left * right + addend`, in one rounding where the processor has the instruction."""
        kind = next((x.kind for x in (left, right, addend) if isinstance(x, Value)), REAL)
        a, b, c = (self.value(operand, kind) for operand in (left, right, addend))
        return self.intrinsic("fma", a, b, c) if host().fused else a * b + c

    def any(self, flag: Value) -> str:
        """A scalar flag: whether any lane is set."""
        if self.width == 1:
            return flag.name
        return self.scalar(f"icmp ne i{self.width} {self.scalar(f'bitcast {flag} to i{self.width}')}, 0")

    def none(self, flag: Value) -> str:
        return self.scalar(f"xor i1 {self.any(flag)}, true")

    def call(self, other: Builder, argument: int = 0) -> None:
        """Run another function on the same work array."""
        self.preamble |= other.preamble
        self.tables += other.tables
        self.preamble[other.definition()] = None
        self.scalar(f"call i64 @{other.name}(ptr %work, i64 {argument})")
        self._held.clear()

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self._block = label
        self._held.clear()

    @contextlib.contextmanager
    def loop(self, count: int | str, *carried: Value) -> Iterator[Loop]:
        """Run the body at least once and at most `count` times, with values carried between turns."""
        before, label = self._block, self.fresh()
        self.lines.append(f"br label %{label}")
        self.begin(label)
        head = len(self.lines)
        values = [Value(value.builder, value.kind, f"%{self.fresh()}") for value in carried]
        loop = Loop(Row(f"%{self.fresh()}"), values, list(values))
        yield loop
        loop.turns = self.scalar(f"add i64 {loop.row.counter}, 1")
        done = self.scalar(f"icmp sge i64 {loop.turns}, {count}")
        if loop.leave:
            done = self.scalar(f"or i1 {done}, {loop.leave}")
        self.lines[head:head] = [
            f"{loop.row.counter} = phi i64 [0, %{before}], [{loop.turns}, %{self._block}]",
            *(
                f"{now.name} = phi {now.builder.type(now.kind)} [{first.name}, "
                f"%{before}], [{then.name}, %{self._block}]"
                for now, first, then in zip(values, carried, loop.next, strict=True)
            ),
        ]
        after = self.fresh()
        self.lines.append(f"br i1 {done}, label %{after}, label %{label}")
        self.begin(after)

    @contextlib.contextmanager
    def in_parts(self, width: int) -> Iterator[None]:
        """Run the body on so many lanes at a time. No value may be carried into it or out of it."""
        with self.loop(self._stride // width) as loop:
            self.width = width
            self._work = self.scalar(f"getelementptr [{width} x double], ptr %work, i64 {loop.row.counter}")
            yield
            self.width, self._work = self._stride, "%work"

    def cases(self, entry: Row, count: int) -> Iterator[int]:
        """Write the code for each value from 0 to `count - 1`. Only that for the value of `entry` runs."""
        labels, after = [self.fresh() for _ in range(count)], self.fresh()
        targets = " ".join(f"i64 {k}, label %{label}" for k, label in enumerate(labels))
        self.lines.append(f"switch i64 {entry.counter}, label %{after} [{targets}]")
        for k, label in enumerate(labels):
            self.begin(label)
            yield k
            self.lines.append(f"br label %{after}")
        self.begin(after)

    def when(self, flag: str) -> Iterator[int]:
        """Write code that runs only if a scalar flag is set."""
        return self.cases(Row(self.scalar(f"select i1 {flag}, i64 0, i64 1")), 1)

    @contextlib.contextmanager
    def only_if(self, flag: str, *defaults: Value) -> Iterator[list[Value]]:
        """Run the body if a scalar flag is set. It may replace the values in the list, which afterwards
        holds those of the way that was taken."""
        before, body, after, values = self._block, self.fresh(), self.fresh(), list(defaults)
        self.lines.append(f"br i1 {flag}, label %{body}, label %{after}")
        self.begin(body)
        yield values
        last = self._block
        self.lines.append(f"br label %{after}")
        self.begin(after)
        values[:] = [
            self.emit(x.kind, f"phi {self.type(x.kind)} [{x.name}, %{before}], [{y.name}, %{last}]")
            for x, y in zip(defaults, values, strict=True)
        ]

    def compile(self, result: str = "0") -> Kernel:
        return (
            Kernel(self.module(result), self.tables) if self.tables else compile_kernel(self.module(result))
        )

    def definition(self, result: str = "0") -> str:
        body = "\n".join(self.lines)
        head = (
            f"define i64 @{self.name}(ptr noalias %work, i64 %argument) "
            f'nounwind "min-legal-vector-width"="512"'
        )
        return f"{head} {{\n{body}\nret i64 {result}\n}}"

    def module(self, result: str = "0") -> str:
        return "\n".join([*self.preamble, self.definition(result)])


@dataclass
class Loop:
    """Inside `Builder.loop`: read `row` and `now`; set `next`, and `leave` to stop early."""

    row: Row
    now: list[Value]
    next: list[Value]
    leave: str = ""
    turns: str = ""
