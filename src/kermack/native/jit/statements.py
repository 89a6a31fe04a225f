"""The statements of a driver, from Python's syntax tree to LLVM text.

A variable has one kind throughout its function: the narrowest that holds all that is assigned to it. So a
function is translated again whenever a variable, or the result, turns out wider than it first seemed.
"""

import ast
from collections.abc import Callable, Sequence
from typing import Any

from kermack.native.jit import indexing
from kermack.native.jit.arithmetic import binary, compare
from kermack.native.jit.code import Value, constant, unpacked
from kermack.native.jit.expressions import Caller, Expressions
from kermack.native.jit.kinds import BOOL, INT, Kind, common

#: The result is inferred like a variable, under a name that none can have.
_RESULT = "return"


def translated(
    function: Any, tree: ast.FunctionDef, arguments: dict[str, Value], call: Caller
) -> tuple[str, Kind]:
    """The body of a function, and the kind of its result."""
    kinds: dict[str, Kind] = {}
    assigned = {x.id for x in ast.walk(tree) if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)}
    while True:
        body = _Statements(function, kinds, call)
        try:
            for name, value in arguments.items():
                if name in assigned:
                    body.assign(ast.Name(name), value)
                else:
                    body.fixed[name] = value
            body.run(tree.body)
            if body.code.reachable:
                body.give(constant(None))
        except Exception as error:
            error.add_note(f"while translating {function.__code__.co_filename}, line {body.line}")
            raise
        body.code.do("unreachable")
        if not body.widened:
            return body.code.text, kinds[_RESULT]


class _Statements(Expressions):
    def __init__(self, function: Any, kinds: dict[str, Kind], call: Caller) -> None:
        super().__init__(function, kinds, call)
        self.widened, self.line = False, function.__code__.co_firstlineno
        #: Where `continue` and `break` lead, in each loop that is open.
        self._loops: list[tuple[str, str]] = []

    def _fitted(self, name: str, value: Value) -> Value:
        before = self.kinds.get(name)
        self.kinds[name] = value.kind if before is None else common(before, value.kind)
        self.widened |= before not in (None, self.kinds[name])
        return self.code.converted(value, self.kinds[name])

    def assign(self, target: ast.expr, value: Value) -> None:
        match target:
            case ast.Name():
                self.code.write(self._fitted(target.id, value), self.slot(target.id))
            case ast.Subscript():
                indexing.store(self.code, self.place(self.value(target.value), target.slice), value)
            case ast.Tuple():
                for one, item in zip(target.elts, unpacked(value), strict=True):
                    self.assign(one, item)
            case _:
                raise TypeError(f"a driver cannot assign to {ast.unparse(target)}")

    def give(self, value: Value) -> None:
        self.code.give(self._fitted(_RESULT, value))
        self.code.block = self.code.new_block()

    def run(self, nodes: Sequence[ast.stmt]) -> None:
        for node in nodes:
            self.line = node.lineno
            self._statement(node)

    def _statement(self, node: ast.stmt) -> None:
        code = self.code
        match node:
            case ast.Assign():
                value = self.value(node.value)
                for target in node.targets:
                    self.assign(target, value)
            case ast.AnnAssign(value=ast.expr() as given):
                self.assign(node.target, self.value(given))
            case ast.AugAssign(target=ast.Subscript() as element):
                place = self.place(self.value(element.value), element.slice)
                before = indexing.load(code, place)
                indexing.store(code, place, binary(code, type(node.op), before, self.value(node.value)))
            case ast.AugAssign():
                self.assign(
                    node.target, binary(code, type(node.op), self.value(node.target), self.value(node.value))
                )
            case ast.Pass() | ast.Expr(value=ast.Constant()):
                pass
            case ast.Expr():
                self.value(node.value)
            case ast.Return():
                self.give(constant(None) if node.value is None else self.value(node.value))
            case ast.If():
                yes, no, end = code.new_block(), code.new_block(), code.new_block()
                code.branch(self.truth(node.test), yes, no)
                for code.block, nodes in ((yes, node.body), (no, node.orelse)):
                    self.run(nodes)
                    code.jump(end)
                code.block = end
            case ast.While(orelse=[]):
                self._loop(lambda: self.truth(node.test), lambda: None, node.body)
            case ast.For(orelse=[]):
                self._for(node)
            case ast.Continue() | ast.Break():
                code.jump(self._loops[-1][isinstance(node, ast.Break)], back=isinstance(node, ast.Continue))
                code.block = code.new_block()
            case _:
                raise TypeError(f"a driver cannot hold {ast.unparse(node)}")

    def _loop(self, goes_on: Callable[[], str], begin: Callable[[], None], body: Sequence[ast.stmt]) -> None:
        code = self.code
        top, inside, end = code.new_block(), code.new_block(), code.new_block()
        code.jump(top)
        code.block = top
        code.branch(goes_on(), inside, end)
        code.block = inside
        begin()
        self._loops.append((top, end))
        self.run(body)
        self._loops.pop()
        code.jump(top, back=True)
        code.block = end

    def _for(self, node: ast.For) -> None:
        """Over a range, an array or a tuple."""
        code, sequence = self.code, None
        match node.iter:
            case ast.Call(func=ast.Name(id="range"), keywords=[]):
                limits = [self.value(x) for x in node.iter.args]
            case _:
                sequence = self.value(node.iter)
                limits = [indexing.length(sequence)]
        if any(x.kind not in (BOOL, INT) for x in limits):
            raise TypeError("a range takes whole numbers")
        limits = [constant(0), *limits] if len(limits) == 1 else limits
        start, stop, step = [code.converted(x, INT) for x in (*limits, constant(1))][:3]
        counter = code.slot(INT)
        code.write(start, counter)

        def goes_on() -> str:
            below, above = (compare(code, op, code.read(INT, counter), stop) for op in (ast.Lt, ast.Gt))
            return code.select(compare(code, ast.Gt, step, constant(0)).parts[0], below, above).parts[0]

        def begin() -> None:
            now = code.read(INT, counter)
            code.write(binary(code, ast.Add, now, step), counter)
            self.assign(node.target, now if sequence is None else indexing.item(code, sequence, now))

        self._loop(goes_on, begin, node.body)
