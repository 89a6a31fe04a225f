"""Arrays and tuples in a driver. A negative index counts from the end, but no index is checked."""

import ast
import functools
from collections.abc import Sequence

from kermack.native.jit.arithmetic import FUNCTIONS, binary, compare
from kermack.native.jit.code import Code, Value, constant, packed, scalar, unpacked
from kermack.native.jit.kinds import BOOL, INT, REAL, WORD, ArrayKind, Scalar


def _layout(array: Value) -> tuple[ArrayKind, list[str], list[str]]:
    """The kind, the shape and the strides."""
    kind = array.kind
    if not isinstance(kind, ArrayKind):
        raise TypeError(f"an array is needed, not {kind}")
    strides = [*array.parts[1 + kind.ndim :], *[str(kind.size)] * kind.dense]
    return kind, list(array.parts[1 : 1 + kind.ndim]), strides


def length(value: Value) -> Value:
    if isinstance(value.kind, ArrayKind):
        return scalar(INT, value.parts[1])
    return constant(len(unpacked(value)))


def array_attribute(code: Code, array: Value, name: str) -> Value:
    _, shape, strides = _layout(array)
    match name:
        case "shape" | "strides":
            return packed([scalar(INT, x) for x in (shape if name == "shape" else strides)])
        case "size":
            return functools.reduce(
                functools.partial(binary, code, ast.Mult), (scalar(INT, x) for x in shape)
            )
        case "ctypes":  # only on the way to `data`
            return array
        case "data":
            return scalar(INT, code.let(f"ptrtoint ptr {array.parts[0]} to i64"))
    raise TypeError(f"in a driver, an array has no attribute {name}")


def _position(code: Code, index: Value, extent: str) -> str:
    if index.kind not in (INT, WORD):
        raise TypeError(f"an index must be a whole number, not {index.kind}")
    (part,) = index.parts
    if index.kind is WORD or (index.number is not None and index.number >= 0):
        return part
    behind, wrapped = code.let(f"icmp slt i64 {part}, 0"), code.let(f"add nsw i64 {part}, {extent}")
    return code.let(f"select i1 {behind}, i64 {wrapped}, i64 {part}")


def _moved(code: Code, address: str, position: str, stride: str) -> str:
    if position == "0":
        return address
    if stride.isdigit():
        return code.let(f"getelementptr [{stride} x i8], ptr {address}, i64 {position}")
    return code.let(f"getelementptr i8, ptr {address}, i64 {code.let(f'mul nsw i64 {position}, {stride}')}")


def view(code: Code, array: Value, indices: Sequence[Value]) -> Value:
    """What is left of an array once its first indices are chosen. It may have no axes."""
    kind, shape, strides = _layout(array)
    address, used = array.parts[0], len(indices)
    if used > kind.ndim:
        raise TypeError(f"the array has {kind.ndim} axes, not {used}")
    for index, extent, stride in zip(indices, shape, strides, strict=False):
        address = _moved(code, address, _position(code, index, extent), stride)
    left = ArrayKind(kind.letter, kind.size, kind.ndim - used, kind.dense)
    return Value(left, (address, *shape[used:], *strides[used : kind.ndim - kind.dense]))


def sliced(code: Code, array: Value, start: Value | None, stop: Value | None) -> Value:
    """`array[start:stop]`."""
    kind, shape, strides = _layout(array)
    zero, extent = constant(0), length(array)

    def clipped(end: Value, lowest: Value) -> Value:
        position = scalar(INT, _position(code, end, shape[0]))
        return FUNCTIONS[max](code, lowest, FUNCTIONS[min](code, position, extent))

    first = zero if start is None else clipped(start, zero)
    count = binary(code, ast.Sub, extent if stop is None else clipped(stop, first), first)
    return Value(
        kind, (_moved(code, array.parts[0], first.parts[0], strides[0]), *count.parts, *array.parts[2:])
    )


def _stored(kind: ArrayKind) -> str:
    return ("double" if kind.size == 8 else "float") if kind.letter == "f" else f"i{8 * kind.size}"


def load(code: Code, place: Value) -> Value:
    """The element, if the view has no axes; otherwise the view itself."""
    kind = _layout(place)[0]
    if kind.ndim:
        return place
    stored = _stored(kind)
    part = code.let(f"load {stored}, ptr {place.parts[0]}")
    if kind.element is BOOL:
        part = code.let(f"icmp ne i8 {part}, 0")
    elif kind.size < 8:
        widen = {"f": "fpext", "i": "sext", "u": "zext"}[kind.letter]
        part = code.let(f"{widen} {stored} {part} to {'double' if kind.element is REAL else 'i64'}")
    return scalar(kind.element, part)


def store(code: Code, place: Value, value: Value) -> None:
    kind = _layout(place)[0]
    if kind.ndim or not isinstance(value.kind, Scalar):
        raise TypeError("a driver sets one element at a time")
    (given,) = code.converted(value, kind.element).typed
    if kind.size < 8:
        narrow = {"f": "fptrunc", "b": "zext"}.get(kind.letter, "trunc")
        given = f"{_stored(kind)} {code.let(f'{narrow} {given} to {_stored(kind)}')}"
    code.do(f"store {given}, ptr {place.parts[0]}")


def item(code: Code, sequence: Value, index: Value) -> Value:
    if isinstance(sequence.kind, ArrayKind):
        return load(code, view(code, sequence, [index]))
    items = unpacked(sequence)
    if index.number is not None:
        return items[index.number]  # type: ignore[no-any-return]
    chosen, position = items[0], scalar(INT, _position(code, index, str(len(items))))
    for k, other in enumerate(items[1:], 1):
        chosen = code.select(compare(code, ast.Eq, position, constant(k)).parts[0], other, chosen)
    return chosen
