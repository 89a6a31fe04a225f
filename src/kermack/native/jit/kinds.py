"""The kinds of value that a driver knows, and the machine words that stand for each."""

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np


class Scalar(enum.Enum):
    """`WORD` has no sign and wraps round. Narrower numbers are widened when they are read."""

    BOOL, INT, WORD, REAL = range(4)


BOOL, INT, WORD, REAL = Scalar


@dataclass(frozen=True)
class ArrayKind:
    """Its parts are its address, its shape, and its strides in bytes, less the last if that is `dense`."""

    #: NumPy's letter for the elements, and their size in bytes.
    letter: str
    size: int
    ndim: int
    #: Whether the elements along the last axis lie side by side.
    dense: bool

    @property
    def element(self) -> Scalar:
        if self.letter == "u" and self.size == 8:
            return WORD
        return {"b": BOOL, "f": REAL}.get(self.letter, INT)


@dataclass(frozen=True)
class TupleKind:
    """Its parts are those of its items. `None` is the empty tuple."""

    items: tuple["Kind", ...]


@dataclass(frozen=True)
class RecordKind:
    """A named tuple that Python gave. It has hundreds of words, so its one part is their address."""

    items: tuple["Kind", ...]
    names: tuple[str, ...]


@dataclass(frozen=True)
class Known:
    """A module or a function. It is known while translating, and has no parts."""

    thing: Any


Kind = Scalar | ArrayKind | TupleKind | RecordKind | Known
NOTHING = TupleKind(())


def kind_of(value: object) -> Kind:
    if isinstance(value, np.ndarray):
        dtype = value.dtype
        if value.ndim and dtype.isnative and dtype.char in "?bBhHiIlLqQfd":
            dense = value.flags.c_contiguous or value.strides[-1] == dtype.itemsize
            return ArrayKind(dtype.kind, dtype.itemsize, value.ndim, dense)
    elif isinstance(value, tuple):
        items = tuple(map(kind_of, value))
        return RecordKind(items, value._fields) if hasattr(value, "_fields") else TupleKind(items)
    elif isinstance(value, bool | np.bool_):
        return BOOL
    elif isinstance(value, int | np.integer):
        return WORD if isinstance(value, np.uint64) else INT
    elif isinstance(value, float | np.floating):
        return REAL
    elif value is None:
        return NOTHING
    raise TypeError(f"a driver cannot take {value!r:.60}")


def types_of(kind: Kind) -> list[str]:
    """LLVM's type for each part."""
    match kind:
        case Scalar():
            return ["i1" if kind is BOOL else "double" if kind is REAL else "i64"]
        case ArrayKind():
            return ["ptr", *["i64"] * (2 * kind.ndim - kind.dense)]
        case TupleKind():
            return [x for item in kind.items for x in types_of(item)]
    return ["ptr"] if isinstance(kind, RecordKind) else []


def words_of(kind: Kind) -> int:
    """How many words it takes in memory, where records lie inside one another."""
    return sum(map(words_of, kind.items)) if isinstance(kind, TupleKind | RecordKind) else len(types_of(kind))


def common(one: Kind, other: Kind) -> Kind:
    """The kind that can hold both."""
    match one, other:
        case _ if one == other:
            return one
        case Scalar(), Scalar() if {one, other} != {INT, WORD}:
            return one if one.value > other.value else other
        case TupleKind(first), TupleKind(second) if len(first) == len(second):
            return TupleKind(tuple(map(common, first, second)))
        case ArrayKind(letter, size, ndim), ArrayKind() if other == ArrayKind(
            letter, size, ndim, not one.dense
        ):
            return ArrayKind(letter, size, ndim, dense=False)
    raise TypeError(f"no one kind holds both {one} and {other}")
