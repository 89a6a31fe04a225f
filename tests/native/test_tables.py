"""Formulas run from tables have the values of straight-line code and of NumPy."""

import random

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kermack
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import TIME, apply, number, symbol, total
from kermack.native.kernels.rates import rate_kernel
from kermack.native.llvm import rolled_loops as tables
from kermack.native.llvm.compiler import work_array

STATES = [f"x{i}" for i in range(6)]
ARITIES = {"mul": 2, "div": 2, "neg": 1, "min": 2, "max": 2, "lt": 2, "and": 2, "not": 1, "if": 3, "abs": 1}

TOWNS = """
index age = 1..3
index place = 1..n
parameters n = 4, beta = 0.1, gamma = 0.2, move = 0.01, C[a, b] = 1 + 1 / (a + b) for a in age for b in age
compartments S[age, place] = 5000, R[age, place] = 0
compartments I[a, p] = if(a == 1 and p == 1, 50, 0) for a in age for p in place
let N[a, p] = S[a, p] + I[a, p] + R[a, p] for a in age for p in place
let force[a, p] = beta * sum(C[a, b] * I[b, p] / N[b, p] for b in age) for a in age for p in place
infection[a, p]: S[a, p] -> I[a, p] @ force[a, p] * S[a, p] for a in age for p in place
I[a, p] -> R[a, p] @ gamma * I[a, p] for a in age for p in place
X[a, p] -> X[a, mod(p, n) + 1] @ move * X[a, p] for X in S, I, R for a in age for p in place
"""


def random_formulas(seed, count):
    choose = random.Random(seed)
    pool = [*map(symbol, STATES), TIME, symbol("k"), number(2.5)]
    for _ in range(count):
        op = choose.choice([*ARITIES, "add", "add", "square"])
        args = choose.choices(pool, k=ARITIES.get(op, choose.randint(2, 12)))
        if op == "square":
            pool.append(apply("pow", apply("min", apply("abs", args[0]), number(3)), number(2)))
        else:
            pool.append(total(args) if op == "add" else apply(op, *args))
    return choose.sample(pool, count // 3)


def kernel_values(formulas, inputs, width):
    compiled = rate_kernel(STATES, formulas, width)
    at, work = compiled.rows, work_array(compiled.rows.size, width)
    work[: len(inputs)] = inputs[:, :width]
    work[at.constants : at.results] = np.reshape(evaluate(compiled.constants, {"k": 0.7}), (-1, 1))
    compiled.kernel(work)
    return work[at.results : at.results + len(formulas)]


@pytest.mark.parametrize(("seed", "count"), [(0, 30), (1, 100), (2, 200), (3, 1500)])
@pytest.mark.parametrize("width", [1, 8])
def test_tables_give_the_values_of_numpy(monkeypatch, seed, count, width):
    monkeypatch.setattr(tables, "LARGEST_STRAIGHT", -1)
    formulas, inputs = random_formulas(seed, count), np.random.default_rng(seed).normal(size=(7, 8))
    inputs[0] = inputs[1, ::2] = 0
    expected = evaluate_arrays(formulas, {"k": 0.7, **dict(zip([*STATES, "t"], inputs, strict=True))})
    expected = np.array([np.broadcast_to(x, 8)[:width] for x in expected])
    finite = np.isfinite(expected)  # the sign of an infinity may follow that of a zero
    found = kernel_values(formulas, inputs, width)
    assert np.array_equal(found[finite], expected[finite])


def test_zero_wins_in_tables(monkeypatch):
    monkeypatch.setattr(tables, "LARGEST_STRAIGHT", -1)
    zero, one = symbol("x0"), symbol("x1")
    formulas = [zero / zero, zero * (one / zero), (one / zero + one) * zero, one / zero]
    inputs = np.array([[0.0], *[[1.0]] * 6])
    assert kernel_values(formulas, inputs, 1)[:, 0].tolist() == [0, 0, 0, np.inf]


@pytest.mark.filterwarnings("ignore:.*fell below one")
@pytest.mark.parametrize(
    ("more", "options"),
    [
        ("", {"flows": True}),
        ("at 5: beta = beta / 2\nwhen sum(I) > 80: gamma = 0.3", {}),
        ("R[1, 1] -> S[1, 1] @ 0.01 * delay(R[1, 1], 2) * (1 + sin(t))", {}),
        ("", {"method": "tau", "seed": 1}),
        ("", {"method": "binomial", "seed": 1, "dt": 0.1}),
        ("", {"method": "langevin", "seed": 1, "runs": 5, "dt": 0.1}),
        ("noise beta @ 0.01\nnoise gamma @ 0.01", {"method": "sde", "seed": 1, "runs": 5, "dt": 0.1}),
    ],
)
def test_tables_give_the_paths_of_straight_line_code(monkeypatch, more, options):
    results = []
    for largest in (10**9, -1):
        monkeypatch.setattr(tables, "LARGEST_STRAIGHT", largest)
        results.append(kermack.simulate(kermack.parse(TOWNS + more), np.arange(21), **options))
    for name in results[0]:
        np.testing.assert_allclose(results[1][name], results[0][name], rtol=1e-12, atol=0)


@pytest.mark.filterwarnings("ignore:.*fell below one")
def test_a_large_model_does_not_depend_on_the_width():
    model = kermack.parse(TOWNS).with_values(n=41)
    options = {"method": "langevin", "seed": 3, "runs": 5, "dt": 0.1}
    narrow, wide = (kermack.simulate(model, [0, 1, 5], width=width, **options) for width in (1, 4))
    assert narrow.equals(wide)
    np.testing.assert_allclose(wide.N.sum(["age", "place"]), 41 * 15000 + 50)


def test_a_long_chain_of_places_matches_scipy_and_more_places_add_no_steps():
    places, times = 150, np.arange(0, 201, 10)
    contacts = 1 + 1 / np.add.outer([1, 2, 3], [1, 2, 3])

    def slope(_, flat):
        s, i, _ = state = flat.reshape(3, 3, places)
        new = 0.1 * s * (contacts @ (i / state.sum(axis=0)))
        return (np.array([-new, new - 0.2 * i, 0.2 * i]) + 0.01 * (np.roll(state, 1, 2) - state)).ravel()

    start = np.zeros((3, 3, places))
    start[0], start[1, 0, 0] = 5000, 50
    exact = solve_ivp(slope, (0, 200), start.ravel(), "DOP853", times, rtol=1e-12, atol=1e-30, max_step=0.5)
    result = kermack.simulate(kermack.parse(TOWNS).with_values(n=places), times)
    np.testing.assert_allclose(result.I, exact.y.T.reshape(-1, 3, 3, places)[:, 1], rtol=1e-6, atol=1e-10)
    longer = kermack.simulate(kermack.parse(TOWNS).with_values(n=3 * places), times)
    assert longer.attrs["steps"] < 1.2 * result.attrs["steps"]
