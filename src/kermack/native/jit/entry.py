"""The way from Python into a driver, which machine code takes in about a microsecond.

The arguments are checked against a plan, with a row for each object among them, and copied to a block of
words. Python's objects are read through its stable interface, and arrays by the layout that NumPy 2 fixes in
`ndarraytypes.h`.
"""

import numpy as np

from kermack.arrays import Integers
from kermack.native.jit.kinds import ArrayKind, Scalar, kind_of
from kermack.native.jit.marks import helper, in_llvm

#: The functions of Python that machine code calls.
INTERFACE = (
    "PyBool_FromLong",
    "PyErr_Occurred",
    "PyEval_RestoreThread",
    "PyEval_SaveThread",
    "PyFloat_AsDouble",
    "PyLong_AsLongLong",
    "PyLong_AsUnsignedLongLongMask",
    "PyObject_IsTrue",
    "PyTuple_GetItem",
    "PyTuple_Size",
    "Py_BuildValue",
)
# Columns of a plan. `COUNT` is of items or axes.
PARENT, POSITION, TYPE, WHAT, COUNT, LETTER, SIZE, DENSE = range(8)
COLUMNS = 8
_BOOL, _INT, _WORD, _REAL = (x.value for x in Scalar)
_ARRAY, _TUPLE, _NONE = range(4, 7)
# Offsets in bytes: in any object, in an array, and in its dtype.
_HEAD = object.__basicsize__
_DATA, _NDIM, _SHAPE, _STRIDES, _, _DTYPE, _FLAGS = range(_HEAD, _HEAD + 56, 8)
_LETTERS, _ITEM_SIZE = _HEAD + 8, _HEAD + 24
_BIG_ENDIAN = ord(">")


def plan_for(arguments: tuple[object, ...]) -> tuple[Integers, list[type]]:
    """The plan that accepts arguments like these, and the types whose addresses it holds."""
    rows, types = list[list[int]](), list[type]()

    def add(thing: object, parent: int, position: int) -> None:
        kind = None if thing is None or isinstance(thing, tuple) else kind_of(thing)
        if isinstance(kind, ArrayKind):
            details = [_ARRAY, kind.ndim, ord(kind.letter), kind.size, kind.dense]
        elif isinstance(thing, tuple):
            details = [_TUPLE, len(thing), 0, 0, 0]
        else:
            details = [kind.value if isinstance(kind, Scalar) else _NONE, 0, 0, 0, 0]
        row = len(rows)
        rows.append([parent, position, id(type(thing)), *details])
        types.append(type(thing))
        for k, item in enumerate(thing if isinstance(thing, tuple) else ()):
            add(item, row, k)

    add(arguments, 0, 0)
    return np.array(rows, dtype=np.int64), types


@in_llvm("%p = inttoptr i64 %address.0 to ptr\n%x = load i64, ptr %p\nret i64 %x")
def _word_at(address: int) -> int:
    raise NotImplementedError


def _asking(name: str, result: str = "i64", finish: str = "add i64 %x, 0", more: str = "") -> str:
    call = f"%x = call {result} @{name}(ptr %p{more})"
    return f"%p = inttoptr i64 %thing.0 to ptr\n{call}\n%y = {finish}\nret i64 %y"


@in_llvm(_asking("PyTuple_GetItem", "ptr", "ptrtoint ptr %x to i64", ", i64 %position.0"))
def _item(thing: int, position: int) -> int:
    raise NotImplementedError


@in_llvm(_asking("PyTuple_Size"))
def _length(thing: int) -> int:
    raise NotImplementedError


@in_llvm(_asking("PyObject_IsTrue", "i32", "zext i32 %x to i64"))
def _truth(thing: int) -> int:
    raise NotImplementedError


@in_llvm(_asking("PyLong_AsLongLong"))
def _signed(thing: int) -> int:
    raise NotImplementedError


@in_llvm(_asking("PyLong_AsUnsignedLongLongMask"))
def _unsigned(thing: int) -> int:
    raise NotImplementedError


@in_llvm(_asking("PyFloat_AsDouble", "double", "bitcast double %x to i64"))
def _bits_of_real(thing: int) -> int:
    raise NotImplementedError


@helper
def unpack(plan: Integers, things: Integers, block: Integers) -> bool:
    """Fill the block from the tuple at `things[0]`. False if that is not as planned."""
    word = 0
    for row in range(len(plan)):
        planned = plan[row]
        thing = things[row] = _item(things[planned[PARENT]], planned[POSITION]) if row else things[0]
        what, count = planned[WHAT], planned[COUNT]
        if _word_at(thing + _HEAD - 8) != planned[TYPE] or (what == _TUPLE and _length(thing) != count):
            return False
        if what == _ARRAY:
            dtype, shape, strides = (
                _word_at(thing + _DTYPE),
                _word_at(thing + _SHAPE),
                _word_at(thing + _STRIDES),
            )
            letters, size = _word_at(dtype + _LETTERS), _word_at(dtype + _ITEM_SIZE)
            if _word_at(thing + _NDIM) & 0xFFFFFFFF != count or size != planned[SIZE]:
                return False
            dense = _word_at(thing + _FLAGS) & 1 != 0 or _word_at(strides + 8 * count - 8) == size
            if (
                letters & 255 != planned[LETTER]
                or letters >> 16 & 255 == _BIG_ENDIAN
                or dense != planned[DENSE]
            ):
                return False
            block[word] = _word_at(thing + _DATA)
            for k in range(2 * count - dense):
                block[word + 1 + k] = _word_at(shape + 8 * k if k < count else strides + 8 * (k - count))
            word += 1 + 2 * count - dense
        elif what < _ARRAY:
            if what == _REAL:
                block[word] = _bits_of_real(thing)
            else:
                block[word] = (
                    _signed(thing) if what == _INT else _unsigned(thing) if what == _WORD else _truth(thing)
                )
            word += 1
    return True
