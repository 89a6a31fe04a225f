"""The expressions of a driver, from Python's syntax tree to LLVM text."""

import ast
import builtins
from collections.abc import Callable, Sequence
from typing import Any

from kermack.native.jit import indexing
from kermack.native.jit.arithmetic import FUNCTIONS, binary, compare, negative, reinterpreted
from kermack.native.jit.code import Code, Value, constant, packed, scalar
from kermack.native.jit.kinds import BOOL, ArrayKind, Kind, Known, RecordKind

#: Writes the call of another translated function.
Caller = Callable[[Code, Any, Sequence[Value]], Value]


class Expressions:
    def __init__(self, function: Any, kinds: dict[str, Kind], call: Caller) -> None:
        """`kinds` has the kind of each variable that has been assigned."""
        self.code, self.kinds, self._function, self._call = Code(), kinds, function, call
        self._slots: dict[tuple[str, Kind], list[str]] = {}
        #: The arguments that are never assigned, which need no place on the stack.
        self.fixed: dict[str, Value] = {}

    def slot(self, name: str) -> list[str]:
        key = name, self.kinds[name]
        if key not in self._slots:
            self._slots[key] = self.code.slot(key[1])
        return self._slots[key]

    def _named(self, name: str) -> Value:
        function = self._function
        if name in self.fixed:
            return self.fixed[name]
        if name in self.kinds:
            return self.code.read(self.kinds[name], self.slot(name))
        if name in function.__code__.co_varnames:
            raise TypeError(f"{name} is read above its first assignment")
        if name in function.__code__.co_freevars:
            return constant(function.__closure__[function.__code__.co_freevars.index(name)].cell_contents)
        return constant(
            function.__globals__[name] if name in function.__globals__ else getattr(builtins, name)
        )

    def value(self, node: ast.expr) -> Value:
        code = self.code
        match node:
            case ast.Name():
                return self._named(node.id)
            case ast.Attribute():
                return self._attribute(self.value(node.value), node.attr)
            case ast.Constant():
                return constant(node.value)
            case ast.Subscript():
                whole = self.value(node.value)
                if isinstance(whole.kind, ArrayKind):
                    return indexing.load(code, self.place(whole, node.slice))
                return indexing.item(code, whole, self.value(node.slice))
            case ast.BinOp():
                return binary(code, type(node.op), self.value(node.left), self.value(node.right))
            case ast.Call(keywords=[]):
                return self._called(node)
            case ast.Compare():
                return self._chain(self.value(node.left), node.ops, node.comparators)
            case ast.Tuple():
                return packed([self.value(x) for x in node.elts])
            case ast.IfExp():
                return code.either(
                    self.truth(node.test), lambda: self.value(node.body), lambda: self.value(node.orelse)
                )
            case ast.BoolOp():
                return self._lazily(node.op, node.values, self.value)
            case ast.UnaryOp(op=ast.Not()):
                return scalar(BOOL, code.let(f"xor i1 {self.truth(node.operand)}, 1"))
            case ast.UnaryOp(op=ast.USub()):
                return negative(code, self.value(node.operand))
            case ast.UnaryOp(op=ast.Invert()):
                return binary(code, ast.BitXor, self.value(node.operand), constant(-1))
        raise TypeError(f"a driver cannot hold {ast.unparse(node)}")

    def truth(self, node: ast.expr) -> str:
        if isinstance(node, ast.BoolOp):
            return self._lazily(node.op, node.values, lambda x: scalar(BOOL, self.truth(x))).parts[0]
        return self.code.part(self.value(node), BOOL)

    def _lazily(self, op: ast.boolop, nodes: Sequence[ast.expr], work: Callable[[ast.expr], Value]) -> Value:
        first = work(nodes[0])
        if len(nodes) == 1:
            return first
        ways = (lambda: self._lazily(op, nodes[1:], work)), (lambda: first)
        return self.code.either(
            self.code.part(first, BOOL), *(ways if isinstance(op, ast.And) else ways[::-1])
        )

    def _chain(self, left: Value, ops: Sequence[ast.cmpop], nodes: Sequence[ast.expr]) -> Value:
        right = self.value(nodes[0])
        holds = compare(self.code, type(ops[0]), left, right)
        if len(ops) == 1:
            return holds
        return self.code.either(holds.parts[0], lambda: self._chain(right, ops[1:], nodes[1:]), lambda: holds)

    def _attribute(self, whole: Value, name: str) -> Value:
        if isinstance(whole.kind, RecordKind):
            return self.code.item_in_memory(whole.kind, whole.parts[0], 0, whole.kind.names.index(name))
        if isinstance(whole.kind, Known):
            return constant(getattr(whole.kind.thing, name))
        return indexing.array_attribute(self.code, whole, name)

    def place(self, array: Value, index: ast.expr) -> Value:
        """The view that some indices choose. The last may be a slice."""
        *first, last = index.elts if isinstance(index, ast.Tuple) else [index]
        indices = [self.value(x) for x in first]
        if not (isinstance(last, ast.Slice) and last.step is None):
            return indexing.view(self.code, array, [*indices, self.value(last)])
        start, stop = (None if x is None else self.value(x) for x in (last.lower, last.upper))
        return indexing.sliced(self.code, indexing.view(self.code, array, indices), start, stop)

    def _known(self, node: ast.expr) -> Any:
        kind = self.value(node).kind
        if not isinstance(kind, Known):
            raise TypeError(f"{ast.unparse(node)} is not a function")
        return kind.thing

    def _called(self, node: ast.Call) -> Value:
        if isinstance(node.func, ast.Attribute) and node.func.attr == "view":
            return reinterpreted(self.code, self.value(node.func.value), *map(self._known, node.args))
        function, arguments = self._known(node.func), [self.value(x) for x in node.args]
        if function is len:
            return indexing.length(*arguments)
        if function in FUNCTIONS:
            return FUNCTIONS[function](self.code, *arguments)
        return self._call(self.code, function, arguments)
