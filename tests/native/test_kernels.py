import math

import numpy as np
import pytest
import sympy
from support import close, domain_shift

from kermack.errors import KermackError
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import apply, number, symbol
from kermack.model.expressions.operations import OPERATIONS, UNARY
from kermack.native.c_library import require_functions
from kermack.native.interpreter.tape import Tape
from kermack.native.kernels.dormand_prince import ORDER, runge_kutta_kernel
from kermack.native.llvm.builder import WORD, Builder
from kermack.native.llvm.compiler import compile_kernel, work_array
from kermack.native.llvm.emit import emit
from kermack.native.llvm.xoshiro import Stream, negative_logarithm
from kermack.simulation.ode.dormand_prince_driver import interpolate
from kermack.theory.symbolic.sympy_bridge import TRANSLATIONS, to_sympy

X, Y = symbol("x"), symbol("y")


def compiled(expression, x, y, width):
    builder = Builder(width)
    builder.store(2, emit(builder, [expression], {X: lambda: builder.load(0), Y: lambda: builder.load(1)})[0])
    work = work_array(3, width)
    work[0], work[1] = x, y
    compile_kernel(builder.module())(work)
    return work[2, -1]


@pytest.mark.parametrize("op", [op for op in OPERATIONS if op != "delay"])
def test_every_evaluator_agrees_with_sympy(op):
    arguments = (
        (X * Y + domain_shift(op),)
        if op in (*UNARY, "neg", "not")
        else (apply("gt", X, Y), X, Y)
        if op == "if"
        else (X, Y)
    )
    expression, point = apply(op, *arguments), {"x": 0.3, "y": 0.8}
    real = {sympy.Symbol(name): sympy.Symbol(name, positive=True) for name in point}
    oracle, at = (
        to_sympy([expression])[0].xreplace(real),
        dict(zip(real.values(), point.values(), strict=True)),
    )
    value, *slopes = Tape(["x", "y"], [expression]).expansion(np.array([0.3, 0.8]), np.arange(2))[0]
    values = [value, evaluate([expression], point)[0], evaluate_arrays([expression], point)[0]]
    assert [*values, *(compiled(expression, 0.3, 0.8, width) for width in (1, 4))] == close(
        [float(oracle.subs(at))] * 5, 1e-14
    )
    if op not in ("floor", "ceil"):
        assert slopes == close([float(oracle.diff(x).subs(at)) for x in real.values()], 1e-13)


def test_a_function_that_the_c_library_or_sympy_lacks_is_named(monkeypatch):
    with pytest.raises(KermackError, match="C library has no function 'erfi'"):
        require_functions({"erf": UNARY["tanh"], "erfi": UNARY["tanh"]})
    monkeypatch.delitem(TRANSLATIONS, "tanh")
    with pytest.raises(KermackError, match=r"SymPy has no function 'tanh'.*_FUNCTIONS"):
        to_sympy([apply("tanh", X)])


@pytest.mark.parametrize(
    "expression", [X / Y, number(2) / Y * X, X * apply("log", Y), X * (number(1) / Y + 1)]
)
def test_zero_wins_in_every_evaluator(expression):
    point = {"x": 0.0, "y": 0.0}
    values = [
        *Tape(["x", "y"], [expression])(np.zeros(2)),
        *evaluate([expression], point),
        *evaluate_arrays([expression], point),
    ]
    assert [*values, compiled(expression, 0, 0, 1), compiled(expression, 0, 0, 4)] == [0] * 5


def test_the_logarithm_is_accurate_to_rounding():
    builder = Builder(4)
    with builder.loop("%argument") as loop:
        builder.store(loop.row, negative_logarithm(builder.load(loop.row)))
    values = np.concatenate([np.geomspace(2.0**-53, 0.999, 2000), 1 - np.geomspace(2.0**-53, 0.5, 2000)])
    work = values.copy()
    compile_kernel(builder.module())(work, 1000)
    np.testing.assert_allclose(work, -np.log(values), rtol=2e-15)


def test_the_generator_is_xoshiro256_plus():
    builder = Builder(1)
    stream = Stream([builder.load(i, WORD) for i in range(4)])
    for i in range(20):
        builder.store(4 + i, stream.uniform())
    state = [0x0123456789ABCDEF, 0xFEDCBA9876543210, 0xDEADBEEFCAFEF00D, 42]
    work = np.array(state + [0] * 20, dtype=np.uint64)
    compile_kernel(builder.module())(work)
    for drawn in work.view(float)[4:]:
        assert drawn == ((state[0] + state[3]) % 2**64 >> 12) / 2**52
        shifted = (state[1] << 17) % 2**64
        for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            state[target] ^= state[source]
        state[2] ^= shifted
        state[3] = (state[3] << 45) % 2**64 | state[3] >> 19


def fixed_steps(step, count):
    """x' = x cos t from 1, whose solution is exp(sin t). Returns the work array and its rows."""
    built = runge_kutta_kernel(["x"], [X * apply("cos", symbol("t"))], 1)
    at, work = built.rows, work_array(built.rows.size, 1)
    work[at.state], work[at.limit], work[at.latest], work[at.atol], work[at.final_atol] = (
        1,
        99,
        99,
        1e9,
        1e9,
    )
    for length in [0, *[step] * count]:
        work[at.step] = length
        built.kernel(work)
    return work, at


def test_runge_kutta_has_order_five():
    errors = [
        abs(work[at.state, 0] - math.exp(math.sin(2)))
        for work, at in (fixed_steps(2 / n, n) for n in (32, 64))
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(ORDER, abs=0.25)


def test_dense_output_has_local_order_five():
    def error(step):
        work, at = fixed_steps(step, 1)
        return abs(interpolate(work, at.dense, 1, 0, 0.4) - math.exp(math.sin(0.4 * step)))

    assert math.log2(error(0.04) / error(0.02)) == pytest.approx(5, abs=0.25)
