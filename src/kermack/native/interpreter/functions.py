"""The functions of one argument inside a driver, written as machine code from their records."""

import math
from typing import TYPE_CHECKING, Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from kermack.model.expressions.calculus import slope_of
from kermack.model.expressions.expression import Expr, apply, fold, symbol
from kermack.model.expressions.operations import COMPARISONS, OPERATIONS, UNARY

#: The number of each operation on a tape.
CODES = {op: code for code, op in enumerate(OPERATIONS) if op != "delay"}
_REAL = ir.DoubleType()


def _emit(builder: Any, op: str, argument: Any) -> list[Any]:
    """Instructions for a function's value and its slope."""

    def visit(node: Expr, args: list[Any]) -> Any:
        match node.op:
            case "number":
                return _REAL(node.value)
            case "add" | "mul" | "div" | "neg":
                return getattr(builder, f"f{node.op}")(*args)
            case "if":
                return builder.select(*args)
            case comparison if comparison in COMPARISONS:
                return builder.fcmp_ordered(COMPARISONS[comparison], *args)
        name = f"llvm.{UNARY[node.op].intrinsic}.f64" if UNARY[node.op].intrinsic else node.op
        declared = builder.module.globals.get(name)
        return builder.call(
            declared or ir.Function(builder.module, ir.FunctionType(_REAL, [_REAL]), name), args
        )

    function = apply(op, symbol("x"))
    return fold([function, slope_of(function)], visit, {symbol("x"): argument})


if TYPE_CHECKING:

    def value_and_slope(code: int, x: float) -> tuple[float, float]: ...

else:

    @intrinsic
    def value_and_slope(_context, code, x):
        """Both are NaN for a code that is no function's."""

        def generate(context, builder, signature, args):
            start, end = builder.block, builder.append_basic_block()
            switch, results = builder.switch(args[0], end), {start: [_REAL(math.nan)] * 2}
            for op in UNARY:
                block = builder.append_basic_block()
                switch.add_case(CODES[op], block)
                builder.position_at_end(block)
                results[block] = _emit(builder, op, args[1])
                builder.branch(end)
            builder.position_at_end(end)
            value, slope = builder.phi(_REAL), builder.phi(_REAL)
            for block, (its_value, its_slope) in results.items():
                value.add_incoming(its_value, block)
                slope.add_incoming(its_slope, block)
            return context.make_tuple(builder, signature.return_type, [value, slope])

        return numba.types.UniTuple(numba.float64, 2)(numba.int64, numba.float64), generate
