"""The LLVM text of one function of a driver, and the values in it."""

import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from kermack.native.jit.kinds import (
    BOOL,
    INT,
    NOTHING,
    REAL,
    WORD,
    ArrayKind,
    Kind,
    Known,
    RecordKind,
    Scalar,
    TupleKind,
    common,
    kind_of,
    types_of,
    words_of,
)


class Value(NamedTuple):
    kind: Kind
    #: Names of registers, or literals.
    parts: tuple[str, ...]
    #: The number, if it is known while translating.
    number: Any = None

    @property
    def typed(self) -> list[str]:
        return [f"{x} {part}" for x, part in zip(types_of(self.kind), self.parts, strict=True)]


def scalar(kind: Kind, part: str) -> Value:
    return Value(kind, (part,))


def constant(thing: Any) -> Value:
    if isinstance(thing, tuple):
        return packed([constant(x) for x in thing])
    if thing is None:
        return Value(NOTHING, ())
    if callable(thing) or isinstance(thing, type(struct)):
        return Value(Known(thing), ())
    kind = kind_of(thing.copy() if hasattr(thing, "strides") else thing)
    if isinstance(kind, ArrayKind):  # the name spells out the bytes, from which the module defines it
        sizes = (*thing.shape, *thing.copy().strides[:-1])
        return Value(kind, (f"@table.{thing.tobytes().hex()}", *map(str, sizes)))
    if kind is REAL:
        return Value(REAL, ("0x" + struct.pack(">d", thing).hex(),), float(thing))
    if not isinstance(kind, Scalar) or not -(2**63) <= int(thing) < 2**64:
        raise TypeError("a constant must be a number of 64 bits, an array or a tuple")
    return Value(WORD if int(thing) >= 2**63 else kind, (str(int(thing)),), int(thing))


def packed(items: Sequence[Value]) -> Value:
    return Value(TupleKind(tuple(x.kind for x in items)), tuple(part for x in items for part in x.parts))


def unpacked(value: Value) -> list[Value]:
    if not isinstance(value.kind, TupleKind):
        raise TypeError(f"a tuple is needed, not {value.kind}")
    parts = iter(value.parts)
    return [Value(kind, tuple(next(parts) for _ in types_of(kind))) for kind in value.kind.items]


def result_type(kind: Kind) -> str:
    types = types_of(kind)
    return types[0] if len(types) == 1 else "{" + ", ".join(types) + "}"


class Code:
    """Blocks of instructions. Variables live on the stack, and LLVM moves them into registers."""

    def __init__(self) -> None:
        self._count, self._slots = 0, list[str]()
        self._blocks: dict[str, list[str]] = {"start": []}
        self._reached, self.block = {"start"}, "start"

    @property
    def text(self) -> str:
        lines = [*self._slots, "br label %start"]
        for label, block in self._blocks.items():
            lines += [f"{label}:", *block]
        return "\n".join(lines)

    @property
    def reachable(self) -> bool:
        return self.block in self._reached

    def _name(self) -> str:
        self._count += 1
        return f"%v{self._count}"

    def do(self, instruction: str) -> None:
        self._blocks[self.block].append(instruction)

    def let(self, instruction: str) -> str:
        name = self._name()
        self.do(f"{name} = {instruction}")
        return name

    def new_block(self) -> str:
        self._blocks[label := f"b{len(self._blocks)}"] = []
        return label

    def jump(self, target: str, *, back: bool = False) -> None:
        """`back` is to the top of a loop."""
        self.do(f"br label %{target}{', !llvm.loop !0' if back else ''}")
        self._reached |= {target} if self.reachable else set()

    def branch(self, condition: str, yes: str, no: str) -> None:
        self.do(f"br i1 {condition}, label %{yes}, label %{no}")
        self._reached |= {yes} if self.reachable else set()
        self._reached |= {no} if self.reachable and condition != "1" else set()

    def give(self, value: Value) -> None:
        """Return it from the function."""
        whole, result = result_type(value.kind), "zeroinitializer"
        for k, part in enumerate(value.typed if len(value.parts) > 1 else ()):
            result = self.let(f"insertvalue {whole} {result}, {part}, {k}")
        self.do(f"ret {whole} {value.parts[0] if len(value.parts) == 1 else result}")

    def slot(self, kind: Kind) -> list[str]:
        names = []
        for x in types_of(kind):
            names.append(name := self._name())
            self._slots += [f"{name} = alloca {x}", f"store {x} zeroinitializer, ptr {name}"]
        return names

    def read(self, kind: Kind, slot: Sequence[str]) -> Value:
        pairs = zip(types_of(kind), slot, strict=True)
        return Value(kind, tuple(self.let(f"load {x}, ptr {place}") for x, place in pairs))

    def write(self, value: Value, slot: Sequence[str]) -> None:
        for part, place in zip(value.typed, slot, strict=True):
            self.do(f"store {part}, ptr {place}")

    def from_memory(self, kind: Kind, address: str, word: int) -> Value:
        """What Python gave, which stays as it is until the driver returns."""
        if isinstance(kind, TupleKind):
            return packed([self.item_in_memory(kind, address, word, k) for k in range(len(kind.items))])
        parts = []
        for k, x in enumerate(types_of(kind)):
            place = self.let(f"getelementptr inbounds i64, ptr {address}, i64 {word + k}")
            if isinstance(kind, RecordKind):
                return scalar(kind, place)
            natural = ", !range !{i64 0, i64 -9223372036854775808}"
            extent = natural if isinstance(kind, ArrayKind) and 0 < k <= kind.ndim else ""
            stored = "i64" if x == "i1" else x
            part = self.let(f"load {stored}, ptr {place}, !invariant.load !{{}}{extent}")
            parts.append(self.let(f"icmp ne i64 {part}, 0") if x == "i1" else part)
        return Value(kind, tuple(parts))

    def item_in_memory(self, kind: TupleKind | RecordKind, address: str, word: int, k: int) -> Value:
        return self.from_memory(kind.items[k], address, word + sum(map(words_of, kind.items[:k])))

    def converted(self, value: Value, kind: Kind) -> Value:
        """A real becomes a whole number by dropping its fraction, and anything is true unless it is 0."""
        if value.kind == kind:
            return value
        if isinstance(kind, TupleKind):
            return packed([self.converted(*x) for x in zip(unpacked(value), kind.items, strict=True)])
        if isinstance(kind, ArrayKind) and common(value.kind, kind) == kind:
            return Value(kind, (*value.parts, str(kind.size)))
        if not (isinstance(kind, Scalar) and isinstance(value.kind, Scalar)):
            raise TypeError(f"{kind} is needed, not {value.kind}")
        (given,) = value.typed
        if kind is BOOL:
            part = self.let(f"fcmp une {given}, 0.0" if value.kind is REAL else f"icmp ne {given}, 0")
        elif kind is REAL:
            part = self.let(f"{'sitofp' if value.kind is INT else 'uitofp'} {given} to double")
        elif value.kind is REAL:
            whole = self.let(f"{'fptosi' if kind is INT else 'fptoui'} {given} to i64")
            part = self.let(f"freeze i64 {whole}")  # out of range it is some number, and no licence for LLVM
        else:
            part = self.let(f"zext {given} to i64") if value.kind is BOOL else value.parts[0]
        return scalar(kind, part)

    def part(self, value: Value, kind: Scalar) -> str:
        return self.converted(value, kind).parts[0]

    def select(self, condition: str, yes: Value, no: Value) -> Value:
        kind = common(yes.kind, no.kind)
        pairs = zip(self.converted(yes, kind).typed, self.converted(no, kind).typed, strict=True)
        return Value(kind, tuple(self.let(f"select i1 {condition}, {a}, {b}") for a, b in pairs))

    def either(self, condition: str, yes: Callable[[], Value], no: Callable[[], Value]) -> Value:
        """Like `select`, but only the chosen value is worked out."""
        first, second, end = self.new_block(), self.new_block(), self.new_block()
        self.branch(condition, first, second)
        ends = []
        for self.block, work in ((first, yes), (second, no)):
            ends.append((work(), self.block))
        kind, arrivals = common(ends[0][0].kind, ends[1][0].kind), []
        for value, self.block in ends:
            arrivals.append([f"[{part}, %{self.block}]" for part in self.converted(value, kind).parts])
            self.jump(end)
        self.block = end
        triples = zip(types_of(kind), *arrivals, strict=True)
        return Value(kind, tuple(self.let(f"phi {x} {a}, {b}") for x, a, b in triples))
