"""Expressions as a list of instructions, interpreted with their exact derivatives.

A tape needs no compilation, which suits work that evaluates a model thousands of times rather than
billions: equilibria, Jacobians, and the rare moments of a run. Derivatives are by the forward mode of
Griewank and Walther (2008), "Evaluating Derivatives".
"""

import math
from collections.abc import Sequence

import numpy as np

from kermack.arrays import Array, Integers
from kermack.model.expressions.expression import Expr, symbol, walk
from kermack.model.expressions.operations import CONDITIONS
from kermack.native.interpreter.functions import CODES, value_and_slope
from kermack.native.jit.decorators import driver, helper, hot

ADD, MUL, DIV, NEG, POW, MIN, MAX, IF = map(
    CODES.__getitem__, ("add", "mul", "div", "neg", "pow", "min", "max", "if")
)
LT, LE, GT, GE, EQ, NE, AND, OR, NOT = map(CODES.__getitem__, CONDITIONS)
#: Derivatives are taken a few columns at a time, so that they stay in the cache.
_MOST_TANGENTS = 400_000


class Tape:
    """A function from the named inputs to the outputs.

    Its registers hold the inputs, then the numbers that occur, then one result for each instruction.
    An instruction is (operation, a, b, condition), the last three being registers.
    """

    def __init__(self, inputs: Sequence[str], outputs: Sequence[Expr]) -> None:
        nodes = walk(outputs)
        numbers = [node for node in nodes if node.op == "number"]
        register = {node: i for i, node in enumerate([*map(symbol, inputs), *numbers])}
        first, code = len(register), list[tuple[int, ...]]()
        for node in (node for node in nodes if node.args):
            args = [register[arg] for arg in node.args]
            if node.op == "if":
                code.append((IF, args[1], args[2], args[0]))
            else:
                left = args[0]
                for right in args[1:] or args:
                    code.append((CODES[node.op], left, right, 0))
                    left = first + len(code) - 1
            register[node] = first + len(code) - 1
        self.inputs = len(inputs)
        self.code: Integers = np.array(code, dtype=np.int64).reshape(-1, 4)
        self.outputs: Integers = np.array([register[output] for output in outputs], dtype=np.int64)
        self.registers: Array = np.zeros(first + len(code))
        self.registers[len(inputs) : first] = [node.value for node in numbers]

    def __call__(self, inputs: Array) -> Array:
        return self.expansion(inputs, _NO_COLUMNS)[:, 0]

    def expansion(self, inputs: Array, columns: Integers, groups: Integers | None = None) -> Array:
        """For each output, its value and then its derivatives by the inputs at the positions `columns`.

        With `groups`, which numbers each column, the derivatives within each group are added up.
        """
        return self.expansions(inputs[None], columns, groups)[0]  # type: ignore[no-any-return]

    def expansions(self, points: Array, columns: Integers, groups: Integers | None = None) -> Array:
        """The same for each row of inputs."""
        assert points.shape[1] == self.inputs
        registers = self.registers.copy()
        count = len(columns) if groups is None else int(groups.max(initial=-1)) + 1
        result = np.empty((len(points), len(self.outputs), 1 + count))
        tangents = np.zeros((len(registers), min(count, 1 + _MOST_TANGENTS // len(registers))))
        _expand(
            self.code,
            self.outputs,
            columns,
            np.arange(count) if groups is None else groups,
            np.ascontiguousarray(points, dtype=float),
            registers,
            tangents,
            result,
        )
        return result


_NO_COLUMNS = np.zeros(0, dtype=np.int64)


@hot
def operate(op: int, a: float, b: float, condition: float) -> tuple[float, float, float]:
    """An operation's value, and its derivatives with respect to a and b."""
    if op == ADD:
        return a + b, 1.0, 1.0
    if op == MUL:
        return (a * b if a != 0 and b != 0 else 0.0), b, a
    if op == NEG:
        return -a, -1.0, 0.0
    if op == DIV:
        return (a / b, 1 / b, -a / b / b) if a != 0 else (0.0, 1 / b, 0.0)
    if op == POW:
        power = a**b
        return power, (b * a ** (b - 1) if b != 0 else 0.0), (power * math.log(a) if power != 0 else 0.0)
    if op <= IF:
        first = condition != 0 if op == IF else a != a or (a < b if op == MIN else a > b)
        return (a, 1.0, 0.0) if first else (b, 0.0, 1.0)
    if op <= NOT:
        tests = (a < b, a <= b, a > b, a >= b, a == b, a != b, a != 0 and b != 0, a != 0 or b != 0, a == 0)
        return (1.0 if tests[op - LT] else 0.0), 0.0, 0.0
    value, slope = value_and_slope(op, a)
    return value, slope, 0.0


@helper
def run_tape(code: Integers, registers: Array, tangents: Array, directions: int) -> None:
    first = len(registers) - len(code)
    for k in range(len(code)):
        a, b = code[k, 1], code[k, 2]
        registers[first + k], by_a, by_b = operate(
            code[k, 0], registers[a], registers[b], registers[code[k, 3]]
        )
        for j in range(directions):
            # Zero wins here too: what does not vary has no effect, however steep the function.
            da, db = tangents[a, j], tangents[b, j]
            tangents[first + k, j] = (by_a * da if da != 0 and by_a != 0 else 0.0) + (
                by_b * db if db != 0 and by_b != 0 else 0.0
            )


@driver
def _expand(
    code: Integers,
    outputs: Integers,
    columns: Integers,
    groups: Integers,
    points: Array,
    registers: Array,
    tangents: Array,
    result: Array,
) -> None:
    count = result.shape[2] - 1
    for first in range(0, max(1, count), max(1, tangents.shape[1])):
        directions = min(tangents.shape[1], count - first)
        for c in range(len(columns)):
            for j in range(directions):
                tangents[columns[c], j] = 1.0 if groups[c] == first + j else 0.0
        for point in range(len(points)):
            for i in range(points.shape[1]):
                registers[i] = points[point, i]
            run_tape(code, registers, tangents, directions)
            for i in range(len(outputs)):
                result[point, i, 0] = registers[outputs[i]]
                for j in range(directions):
                    result[point, i, 1 + first + j] = tangents[outputs[i], j]
