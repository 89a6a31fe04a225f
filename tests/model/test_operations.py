"""Every evaluator covers every operation. NumPy's values are the oracle, and their differences for slopes.

Kernels and the intervals of a tape have tests of their own in tests/native, over the same records.
"""

import numpy as np
import pytest
import sympy
from matplotlib.mathtext import MathTextParser
from support import close, domain_shift, model

import kermack
from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import ONE, TIME, apply, symbol
from kermack.model.expressions.intervals import bounds
from kermack.model.expressions.latex import to_latex
from kermack.model.expressions.operations import OPERATIONS, UNARY
from kermack.model.expressions.printing import to_text
from kermack.model.expressions.properties import never_negative, vanishing_factors
from kermack.native.interpreter.tape import Tape
from kermack.theory.symbolic.sympy_bridge import to_sympy
from kermack.views.html.mathml import formula_math

pytestmark = pytest.mark.parametrize("op", [op for op in OPERATIONS if op != "delay"])
TIMES = (0.13, 0.45, 0.81)


def formula(op, t=TIME):
    return apply(op, *[t + domain_shift(op), 1.1 - t * t, t * 3][: OPERATIONS[op].arguments])


def value(op, t):
    with np.errstate(all="ignore"):
        return (
            OPERATIONS[op].value(*[t + domain_shift(op), 1.1 - t * t, t * 3][: OPERATIONS[op].arguments])
            * 1.0
        )


def test_values_and_slopes(op):
    tape, slope = Tape(["t"], [formula(op)]), derivatives([formula(op)], {TIME: ONE})
    symbolic = to_sympy([formula(op)])[0]
    for t in TIMES:
        expected, difference = value(op, t), (value(op, t + 1e-6) - value(op, t - 1e-6)) / 2e-6
        assert evaluate([formula(op)], {"t": t})[0] == close(expected, 1e-14)
        assert float(symbolic.subs(sympy.Symbol("t"), t)) == close(expected, 1e-14)
        assert tape.expansion(np.array([t]), np.array([0]))[0] == close([expected, difference], 1e-8)
        assert evaluate(slope, {"t": t})[0] == close(difference, 1e-8)


def test_bounds_hold_every_value_within_a_window(op):
    low, high = np.random.default_rng(0).uniform(-7, 7, 300), symbol("high")
    window = {"low": low, "high": low + np.tile([0.1, 1, 5], 100)}
    least, greatest = evaluate_arrays(bounds([formula(op)], (symbol("low"), high))[0], window)
    values = value(op, np.linspace(window["low"], window["high"], 200))
    assert not ((values < least - 1e-9) | (values > greatest + 1e-9)).any()
    assert np.isfinite(least + greatest)[np.isfinite(values).all(axis=0)].all() or op == "pow"


def test_what_is_claimed_of_it_is_true(op):
    grid = np.linspace(-800, 800, 16001)
    arguments = [symbol(x) for x in "abc"[: OPERATIONS[op].arguments]]
    node, points = apply(op, *arguments), {"a": grid, "b": np.roll(grid, 5000), "c": grid[::-1]}
    values = evaluate_arrays([node], points)[0]
    assert np.isfinite(values).all() or not OPERATIONS[op].finite
    assert not (never_negative([node], "abc")[0] and (values < 0).any())
    sizes = evaluate_arrays([node], {x: abs(y) for x, y in points.items()})[0]
    assert not (never_negative([node], "")[0] and (sizes < 0).any())
    for name in vanishing_factors([node])[0]:
        assert not evaluate_arrays([node], points | {name: 0 * grid})[0].any()
    if op in UNARY:
        low, high = UNARY[op].domain
        assert (np.isnan(values) == ((grid < low) | (grid > high))).all()


def test_it_is_printed_and_read_back(op):
    written = model(f"compartments X; parameters p = 0.45, q = {to_text(formula(op, symbol('p')))}")
    assert written.values["q"] == close(value(op, 0.45), 1e-14)
    assert MathTextParser("path").parse(f"${to_latex(formula(op))}$").width > 0
    assert formula_math(formula(op)).startswith("<math")


def test_sbml_keeps_its_value_or_refuses_it_by_name(op, tmp_path):
    pytest.importorskip("libsbml")
    written = model(f"compartments X; parameters p = 0.45, q = {to_text(formula(op, symbol('p')))}; -> X @ q")
    refusal = None
    try:
        kermack.save(written, tmp_path / "model.xml")
    except kermack.KermackError as error:
        refusal = str(error)
    if refusal is None:
        assert kermack.load(tmp_path / "model.xml").values["q"] == close(value(op, 0.45), 1e-14)
    else:
        assert f"SBML has no function '{op}'" in refusal
