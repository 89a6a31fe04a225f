"""The functions of one argument inside a driver, written as machine code from their records."""

import ast
import math

from kermack.model.expressions.calculus import slope_of
from kermack.model.expressions.expression import Expr, apply, fold, symbol
from kermack.model.expressions.operations import OPERATIONS, UNARY
from kermack.native.jit.marks import in_llvm

#: The number of each operation on a tape.
CODES = {op: code for code, op in enumerate(OPERATIONS) if op != "delay"}
_OPERATORS = {"add": ast.Add, "mul": ast.Mult, "div": ast.Div}
_COMPARISONS = {"lt": ast.Lt, "le": ast.LtE, "gt": ast.Gt, "ge": ast.GtE, "eq": ast.Eq, "ne": ast.NotEq}


def _body() -> str:
    from kermack.native.jit.arithmetic import binary, compare, negative, real_function
    from kermack.native.jit.code import Code, Value, constant, packed, scalar
    from kermack.native.jit.kinds import REAL

    def visit(node: Expr, args: list[Value]) -> Value:
        match node.op:
            case "number":
                return constant(float(node.value))
            case "neg":
                return negative(code, *args)
            case "if":
                return code.select(args[0].parts[0], *args[1:])
            case op if op in _OPERATORS:
                return binary(code, _OPERATORS[op], *args)
            case op if op in _COMPARISONS:
                return compare(code, _COMPARISONS[op], *args)
        intrinsic = UNARY[node.op].intrinsic
        return real_function(f"llvm.{intrinsic}.f64" if intrinsic else node.op, code, *args)

    code = Code()
    blocks, otherwise = {op: code.new_block() for op in UNARY}, code.new_block()
    cases = " ".join(f"i64 {CODES[op]}, label %{block}" for op, block in blocks.items())
    code.do(f"switch i64 %code.0, label %{otherwise} [{cases}]")
    for op, block in blocks.items():
        function, code.block = apply(op, symbol("x")), block
        code.give(packed(fold([function, slope_of(function)], visit, {symbol("x"): scalar(REAL, "%x.0")})))
    code.block = otherwise
    code.give(constant((math.nan, math.nan)))
    return code.text


@in_llvm(_body, inlined=False)
def value_and_slope(code: int, x: float) -> tuple[float, float]:
    """Both are NaN for a code that is no function's."""
    raise NotImplementedError
