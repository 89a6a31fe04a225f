"""Reverse mode in emitted code, against differences and closed forms."""

import itertools

import numpy as np
import pytest
from support import close, domain_shift

from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import apply, symbol, total
from kermack.model.expressions.operations import OPERATIONS
from kermack.native.adjoint.formulas import slot
from kermack.native.adjoint.program import Evaluator, Program, formula_evaluator


@pytest.mark.parametrize("op", [op for op in OPERATIONS if op != "delay"])
def test_every_operation_has_its_derivative(op):
    names = ["a", "b", "c"][: OPERATIONS[op].arguments]
    formula, point = apply(op, *map(symbol, names)), np.array([0.6, 0.3, 0.8])[: len(names)]
    point += domain_shift(op)
    found = formula_evaluator(names, formula, 2)(point[None])
    shifted = point + 1e-6 * np.vstack([np.eye(len(names)), -np.eye(len(names)), 0 * point])
    (values,) = evaluate_arrays([formula], dict(zip(names, shifted.T, strict=True)))
    assert found.totals[0] == close(values[-1], 1e-14)
    assert found.gradients[0] == close((values[: len(names)] - values[len(names) : -1]) / 2e-6, 1e-8)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_the_inlined_waves_are_those_of_the_library(name):
    sizes = np.concatenate([np.geomspace(1e-300, 1e6, 5000), np.arange(400) * np.pi / 4, [np.inf, np.nan]])
    points = np.concatenate([sizes, -sizes])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(points)
    found = formula_evaluator(["x"], apply(name, symbol("x")), 4)(points[:, None]).totals
    np.testing.assert_allclose(found, expected, rtol=1e-15, atol=1e-30)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_the_inlined_functions_are_those_of_the_library_everywhere(name):
    sizes = np.concatenate(
        [10.0 ** np.linspace(-320, 308, 3000), np.linspace(0, 760, 5000), [1, np.inf, np.nan]]
    )
    points = np.concatenate([sizes, -sizes])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(points)
    one, four = (
        formula_evaluator(["x"], apply(name, symbol("x")), width)(points[:, None]).totals for width in (1, 4)
    )
    np.testing.assert_allclose(one, expected, rtol=2e-15, atol=1e-322)
    np.testing.assert_array_equal(one, four)


def test_a_formula_too_large_for_straight_code_has_its_gradient():
    x = [symbol(f"x{k}") for k in range(400)]
    formula = total(apply("exp", a * b) for a, b in itertools.pairwise(x))
    point = np.random.default_rng(0).normal(size=400)
    terms = np.exp(point[1:] * point[:-1])
    found = formula_evaluator([y.name for y in x], formula, 4)(point[None])
    assert found.gradients[0] == close(
        np.append(terms * point[1:], 0) + np.append(0, terms * point[:-1]), 1e-12
    )


def test_weighted_sums_pass_derivatives_to_sources_and_to_weights():
    random, program = np.random.default_rng(0), Program()
    matrix, point, inputs = (
        random.normal(size=(5, 7)) * (random.random((5, 7)) < 0.7),
        random.normal(size=7),
        program.new(7),
    )
    image, inner = program.product(matrix, inputs), program.new(1)
    program.weighted_sums(np.repeat(inner, 5), image, inputs[:5])
    program.apply([slot(0) * slot(0)], inner[None], as_terms=True)
    found, value = Evaluator(program, inputs, 4)(point[None]), point[:5] @ matrix @ point
    assert found.totals[0] == close(value**2, 1e-13)
    assert found.gradients[0] == close(
        2 * value * (point[:5] @ matrix + np.append(matrix @ point, [0, 0])), 1e-13
    )
