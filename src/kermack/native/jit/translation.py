"""A driver and all that it calls, as one LLVM module."""

import ast
import functools
import re
import typing
from collections.abc import Sequence
from typing import Any

from kermack.native.jit import entry
from kermack.native.jit.code import Code, Value, result_type, unpacked
from kermack.native.jit.kinds import (
    BOOL,
    INT,
    NOTHING,
    REAL,
    WORD,
    ArrayKind,
    Kind,
    RecordKind,
    TupleKind,
    types_of,
    words_of,
)
from kermack.native.jit.marks import MARKS
from kermack.native.jit.statements import translated

_ANNOTATED: dict[Any, Kind] = {int: INT, float: REAL, bool: BOOL, None: NOTHING}
_FORMATS: dict[Kind, str] = {BOOL: "N", INT: "L", WORD: "K", REAL: "d"}
#: Most loops take a few turns. Copies of their bodies would double the time of compiling, and gain nothing.
_LOOPS = (
    '\n!0 = distinct !{!0, !{!"llvm.loop.unroll.runtime.disable"}, !{!"llvm.loop.interleave.count", i32 1}}'
)
_OUTSIDE_CALL = re.compile(r"call (\w+) @([\w.]+)\((.*)\)")
#: The entry takes a plan and a tuple of arguments. It returns the empty tuple if they do not match.
_ENTRY = """
@format = private constant [{letters} x i8] c"{format}\\00"
@refusal = private constant [3 x i8] c"()\\00"
declare ptr @Py_BuildValue(ptr, ...)
define ptr @entry(ptr %plan, ptr %arguments) noinline optnone {{
%things = alloca [{rows} x i64]
%block = alloca [{words} x i64]
store ptr %arguments, ptr %things
%matches = call i64 @kermack_unpack(ptr %plan, i64 {rows}, ptr %things, ptr %block, i64 {words})
%fits = icmp ne i64 %matches, 0
%error = call ptr @PyErr_Occurred()
%sound = icmp eq ptr %error, null
br i1 %sound, label %unpacked, label %failed
failed:
ret ptr null
unpacked:
br i1 %fits, label %run, label %refuse
refuse:
%none = call ptr (ptr, ...) @Py_BuildValue(ptr @refusal)
ret ptr %none
run:
%thread = call ptr @PyEval_SaveThread()
%result = call {result} @"body"(ptr %block)
call void @PyEval_RestoreThread(ptr %thread)
{boxing}
ret ptr %boxed
}}
"""


@functools.lru_cache(maxsize=64)
def _lines(source: bytes) -> list[str]:
    return source.decode().splitlines()


def _tree(function: Any, source: bytes) -> ast.FunctionDef:
    """Only the function's own lines are parsed, but they keep their numbers."""
    first = function.__code__.co_firstlineno
    lines = _lines(source)[first - 1 :]
    indent = len(lines[0]) - len(lines[0].lstrip())
    head = next(k for k, line in enumerate(lines) if line.startswith("def ", indent))
    outside = (k for k, x in enumerate(lines) if k > head and x[: indent + 1].strip() not in ("", ")"))
    text = "\n".join(x[indent:] for x in lines[: next(outside, None)])
    return typing.cast("ast.FunctionDef", ast.parse("\n" * (first - 1) + text).body[0])


def _annotated(annotation: Any) -> Kind:
    items = typing.get_args(annotation)
    return TupleKind(tuple(map(_annotated, items))) if items else _ANNOTATED[annotation]


class _Module:
    """A helper is translated once for each mix of kinds that it is called with."""

    def __init__(self) -> None:
        self.definitions: list[str] = []
        self._made: dict[tuple[Any, ...], tuple[str, Kind]] = {}

    def define(self, function: Any, kinds: Sequence[Kind]) -> tuple[str, Kind]:
        """The function's name in the module, and the kind of its result."""
        key = (function, *kinds)
        if key not in self._made:
            inlined, source = MARKS[function]
            names = function.__code__.co_varnames[: function.__code__.co_argcount]
            arguments = {
                name: Value(kind, tuple(f"%{name}.{k}" for k in range(len(types_of(kind)))))
                for name, kind in zip(names, kinds, strict=True)
            }
            if isinstance(source, bytes):
                body, result = translated(function, _tree(function, source), arguments, self.call)
            else:
                body, result = source(), _annotated(function.__annotations__["return"])
            name = f'@"{function.__name__}.{len(self._made)}"'
            listed = ", ".join(part for x in arguments.values() for part in x.typed)
            # With this linkage a helper is dropped once inlined, yet a large one stays out of a hot path.
            manner = "alwaysinline nounwind" if inlined else "nounwind"
            self.definitions.append(
                f"define linkonce_odr {result_type(result)} {name}({listed}) {manner} {{\n{body}\n}}"
            )
            self._made[key] = name, result
        return self._made[key]

    def call(self, code: Code, function: Any, arguments: Sequence[Value]) -> Value:
        function = getattr(function, "__wrapped__", function)  # one driver may call another
        if function not in MARKS:
            raise TypeError(f"a driver cannot call {function.__name__}, which is not marked as a helper")
        if not isinstance(MARKS[function].source, bytes):
            declared = zip(arguments, function.__annotations__.values(), strict=False)
            arguments = [code.converted(x, _ANNOTATED.get(annotation, x.kind)) for x, annotation in declared]
        name, kind = self.define(function, [x.kind for x in arguments])
        whole, count = result_type(kind), len(types_of(kind))
        result = code.let(f"call {whole} {name}({', '.join(part for x in arguments for part in x.typed)})")
        if count == 1:
            return Value(kind, (result,))
        return Value(kind, tuple(code.let(f"extractvalue {whole} {result}, {k}") for k in range(count)))


def _objects(kind: Kind) -> int:
    return 1 + sum(map(_objects, kind.items)) if isinstance(kind, TupleKind | RecordKind) else 1


def _boxing(kind: Kind) -> tuple[str, str]:
    """The format of a driver's result for `Py_BuildValue`, and the instructions that make it an object."""
    items = kind.items if isinstance(kind, TupleKind) else (kind,)
    if any(x not in _FORMATS for x in items) or kind == TupleKind(items[:1]) != NOTHING:
        raise TypeError(f"a driver returns nothing, a number or several numbers, not {kind}")
    lines, given = [], ""
    for k, item in enumerate(items):
        part = f"%part{k}" if len(items) > 1 else "%result"
        if len(items) > 1:
            lines.append(f"{part} = extractvalue {result_type(kind)} %result, {k}")
        if item is BOOL:
            lines += [
                f"%bit{k} = zext i1 {part} to i64",
                f"%truth{k} = call ptr @PyBool_FromLong(i64 %bit{k})",
            ]
        given += f", ptr %truth{k}" if item is BOOL else f", {types_of(item)[0]} {part}"
    lines.append(f"%boxed = call ptr (ptr, ...) @Py_BuildValue(ptr @format{given})")
    return "".join(_FORMATS[x] for x in items), "\n".join(lines)


def _completed(text: str) -> str:
    """With declarations of the functions from outside, and with the constant arrays."""
    outside = {name: (kind, listed) for kind, name, listed in _OUTSIDE_CALL.findall(text)}
    for name, (kind, listed) in outside.items():
        text += f"\ndeclare {kind} @{name}({', '.join(x.split()[0] for x in listed.split(',') if x)})"
    for spelt in sorted(set(re.findall(r"@table\.(\w*)", text))):
        escaped = re.sub("..", r"\\\g<0>", spelt)
        text += f'\n@table.{spelt} = private constant [{len(spelt) // 2} x i8] c"{escaped}", align 8'
    return text + _LOOPS


def driver_text(function: Any, arguments: Kind) -> str:
    module, code = _Module(), Code()
    result = module.call(code, function, unpacked(code.from_memory(arguments, "%block", 0)))
    code.give(result)
    whole, (letters, boxing) = result_type(result.kind), _boxing(result.kind)
    # The block is constant only from here on, so this function must stay apart from the one that fills it.
    body = f'define {whole} @"body"(ptr %block) noinline nounwind {{\n{code.text}\n}}'
    sizes = {"rows": _objects(arguments), "words": words_of(arguments), "letters": len(letters) + 1}
    return _completed(
        "\n".join(
            [_ENTRY.format(result=whole, format=letters, boxing=boxing, **sizes), body, *module.definitions]
        )
    )


def unpacking_text() -> str:
    """`entry.unpack`, as the entries of drivers call it."""
    module, code = _Module(), Code()
    row, table = (ArrayKind("i", 8, ndim, dense=True) for ndim in (1, 2))
    plan = Value(table, ("%plan", "%rows", str(entry.COLUMNS), str(8 * entry.COLUMNS)))
    fits = module.call(
        code, entry.unpack, [plan, Value(row, ("%things", "%rows")), Value(row, ("%block", "%words"))]
    )
    code.give(code.converted(fits, INT))
    head = "define i64 @entry(ptr %plan, i64 %rows, ptr %things, ptr %block, i64 %words)"
    return _completed("\n".join([f"{head} {{\n{code.text}\n}}", *module.definitions]))
