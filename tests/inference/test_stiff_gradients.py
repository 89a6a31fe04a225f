"""Gradients of stiff models, against sensitivity equations by Radau, closed forms and differences."""

import numpy as np
import pandas as pd
import pytest
from inference.test_gradients import random_model, slopes
from scipy import integrate, linalg, optimize, special, stats
from support import close, model

import kermack
from kermack.inference.data.observed import observed
from kermack.inference.likelihood.ode_likelihood import LogLikelihood
from kermack.model.expressions.expression import TIME, call, symbol
from kermack.native.adjoint import operation, program
from kermack.native.adjoint.formulas import slot
from kermack.native.adjoint.program import Accuracy, Evaluator, Program, Use
from kermack.native.adjoint.runge_kutta import Flow
from kermack.native.adjoint.steady_state import SteadyState
from kermack.native.adjoint.vector_field import VectorField

X, Y, Z = map(symbol, "xyz")
#: A and B trade places quickly, and B leaks away.
LEAK = (
    "compartments A = 1000, B; parameters k = {}, g = 0.3; A -> B @ k * A; B -> A @ 2 * k * B; B -> @ g * B"
)
COUNTS = pd.DataFrame({"time": [2, 5, 9, 14, 20], "y": [560, 395, 280, 160, 95]})


def flow(equations, inputs, width, end, accuracy):
    """The total is the first state at the end. The points are the starting states, and then the inputs."""
    made, n = Program(), len(equations)
    given, results = made.new(n + inputs), made.new(n)
    field = VectorField((X, Y, Z)[:n], tuple(equations), tuple(map(slot, range(inputs))), inputs)
    record = np.concatenate([given, results, made.constants([*[1e-280] * n, 0, end])])
    made.uses.append(Use(Flow(field), record[None]))
    made.apply([slot(0)], results[None, :1], as_terms=True)
    return Evaluator(made, given, width, accuracy=accuracy)


@pytest.fixture
def always_stiff(monkeypatch):
    """Every run begins with the stiff method."""

    class Reset(program._Reset):
        def write(self, b, *, reverse):
            super().write(b, reverse=reverse)
            b.store(operation.STIFF, 1.0)

    monkeypatch.setattr(program, "_Reset", Reset)


def test_robertsons_gradient_is_that_of_its_sensitivity_equations():
    rates, moves = np.array([0.04, 1e4, 3e7]), np.array([[-1, 1, 0], [1, -1, -1], [0, 0, 1]])

    def jacobian(y):
        return moves @ (rates[:, None] * [[1, 0, 0], [0, y[2], y[1]], [0, 2 * y[1], 0]])

    def extended(_, both):
        y, by_logarithms = both[:3], both[3:].reshape(3, 3)
        flows = rates * [y[0], y[1] * y[2], y[1] ** 2]
        return np.append(moves @ flows, by_logarithms @ jacobian(y).T + (moves * flows).T)

    options = {"rtol": 1e-7, "atol": 1e-12, "jac": lambda _, x: np.kron(np.eye(4), jacobian(x[:3]))}
    expected = integrate.solve_ivp(extended, (0, 400), np.eye(12)[0], "Radau", **options).y[::3, -1]
    one, two, three = slot(0) * X, slot(1) * Y * Z, slot(2) * Y * Y
    found = flow([two - one, one - two - three, three], 3, 1, 400, Accuracy(span=400))(
        np.array([[1, 0, 0, *rates]])
    )
    assert found.stiff[0]
    assert found.steps[0] < 1000
    assert np.append(found.totals, found.gradients[0, 3:] * rates) == close(expected, 1e-7)


@pytest.mark.usefixtures("always_stiff")
def test_the_value_and_the_gradient_have_order_five_and_belong_together():
    """x' = -a x^2 cos t has 1 / x = 1 / x0 + a sin t."""
    point, errors = np.array([0.8, 0.7]), []
    exact = 1 / (1 / 0.8 + 0.7 * np.sin(2)) ** np.array([1, 2, 2]) * [1, 0.8**-2, -np.sin(2)]
    for step in (1 / 8, 1 / 16, 1):
        run = flow([-slot(0) * X * X * call("cos", TIME)], 1, 1, 2, Accuracy(1.0, max_step=step, span=2))
        found = run(point[None])
        errors.append(abs(np.append(found.totals, found.gradients) - exact))
    assert np.log2(errors[0] / errors[1]) == close([5, 5, 5], abs=0.4)
    # Long steps are inaccurate, but the gradient is still that of what they give.
    assert errors[2].min() > 1e-7
    assert found.gradients[0] == close(slopes(lambda x: run(x[None]).totals[0], point), 1e-10)


def test_only_stiff_points_change_method_and_they_leave_the_others_alone():
    equations = [slot(0) * (2 * Y - X), slot(0) * (X - 2 * Y) - slot(1) * Y]
    points = np.array([[5, 1, k, 0.3] for k in (0.5, 1e6, 2, 50, 1e9)])
    wide, narrow = (flow(equations, 2, width, 20, Accuracy(span=20)) for width in (4, 1))
    mild = wide(points[[0, 2]])
    assert not any("Stiff" in type(x).__name__ for x, _ in wide._codes)
    found = wide(points)
    assert found.stiff.tolist() == [False, True, False, False, True]
    np.testing.assert_array_equal(found.gradients[[0, 2]], mild.gradients)
    np.testing.assert_array_equal(found.gradients, narrow(points).gradients)
    for (_, _, k, g), gradient in zip(points[:4], found.gradients, strict=False):
        matrix = 20 * np.array([[-k, 2 * k], [k, -2 * k - g]])
        power, by_leak = linalg.expm_frechet(matrix, np.diag([0, -20.0]))
        assert gradient[[0, 1, 3]] == close([*power[0], by_leak[0] @ [5, 1]], 1e-6)


@pytest.mark.long
@pytest.mark.usefixtures("always_stiff")
@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
@pytest.mark.parametrize("seed", range(24))
def test_the_stiff_flow_serves_all_that_the_explicit_one_does(seed, tmp_path):
    check_gradient(*random_model(seed, tmp_path))


def check_gradient(built, series):
    likelihood = LogLikelihood(built, series, {}, width=4)
    assert likelihood.obstacle == ""
    values = likelihood.unknowns.values(likelihood.unknowns.first)
    found, likelihood.options = likelihood._gradient(values[None]), {"rtol": 1e-12}
    expected = slopes(lambda x: likelihood.second_route(x[None])[0], values) * values
    assert found.stiff[0]
    assert found.gradients[0] * values == close(expected, 1e-6, abs=1e-6 * abs(expected).max())


@pytest.mark.parametrize(
    "more",
    [
        pytest.param(
            "parameters k = 1e7; start at equilibrium; at 3: beta = 1.5 * beta", marks=pytest.mark.long
        ),
        "parameters k = 1e5, t1 = 7.3; at t1: E = E + 30, beta = beta / 2; R -> S @ if(t > 2 * t1, R / 9, 0); estimate t1",
        pytest.param(
            "parameters k = 1e5; index j = 1..60; compartments X[j]; E -> X[1] @ E; X[i] -> X[i + 1] @ 9 * X[i] for i in 1..59; X[60] -> I @ k * X[60]",
            marks=pytest.mark.long,
        ),
    ],
    ids=["equilibrium", "unknown times", "large"],
)
def test_a_very_short_stage_has_its_gradient(more):
    built = model(
        "compartments S = 990, E, I = 10, R; parameters beta = 0.6, w = 0.05; S -> E @ beta * S * I / 1000",
        "onset: E -> I @ k * E; I -> R @ I / 4; R -> S @ w * R; estimate beta, w",
        "observe y ~ poisson(new(onset) + k * E)",
        more,
    )
    check_gradient(
        built, observed(built, pd.DataFrame({"time": [5, 10, 15, 20], "y": [90, 200, 150, 120]})).terms
    )


@pytest.mark.long
def test_places_that_mix_through_a_total_stay_sparse_and_keep_their_gradient(monkeypatch):
    monkeypatch.setattr("kermack.native.adjoint.rosenbrock.MOST_OPERATIONS", 1500)
    built = model(
        "index a = 1..20; compartments S[a] = 1000, E[a], I[a] = 1; parameters beta = 0.6, g = 0.2, h = 900",
        "S[i] -> E[i] @ beta * i * S[i] * sum(I) / (h + sum(I)) / 200 for i in a; estimate beta, g, h",
        "onset[i]: E[i] -> I[i] @ 1e5 * E[i] for i in a; I[i] -> @ g * I[i] for i in a",
        "observe y ~ poisson(new(onset))",
    )
    data = pd.DataFrame({"time": [5, 10, 15, 20], "y": [190, 900, 2150, 2120]})
    check_gradient(built, observed(built, data).terms)


@pytest.mark.parametrize("k", [3, 100, 1e6])
@pytest.mark.parametrize("start", [(0, 0), (1, 1)], ids=["empty", "at rest"])
def test_a_quick_rate_that_the_run_never_shows_does_not_spoil_the_gradient(k, start):
    run = flow([slot(0) * (Y - X), slot(0) * (X - Y)], 1, 1, 20, Accuracy(span=20))
    assert run(np.array([[*start, k]])).gradients[0] == close([0.5, 0.5, 0], abs=1e-7)


def test_a_run_is_stiff_if_its_quickest_rate_is_at_its_start():
    """x binds to 5 sites, and x + y stays 3, so at rest x (5 - 3 + x) = 3 - x."""
    binding = slot(0) * (X * (5 - Y) - Y)
    found = flow([-binding, binding], 1, 1, 20, Accuracy(span=20))(np.array([[3, 0, 1e4]]))
    assert found.steps[0] < 2000
    assert [found.totals[0], found.gradients[0, 0]] == close([(21**0.5 - 3) / 2, 0.5 - 0.5 / 21**0.5], 1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "compartments C = 100; C -> @ v * C / (k + C)",
        pytest.param("variables C = 100; C' = -v * C / k / (1 + C / k)", marks=pytest.mark.long),
    ],
)
def test_no_step_crosses_the_pole_of_a_saturating_loss(text):
    """C + k log C falls at the rate v."""

    def height(x):
        curve = x[1] * special.wrightomega(np.log(100 / x[1]) + (100 - x[0] * COUNTS["time"]) / x[1])
        return stats.norm.logpdf(COUNTS["y"] / 8, curve, 9).sum()

    built = model(text, "parameters v = 8, k = 9; observe y ~ normal(C, 9); estimate v, k")
    likelihood = LogLikelihood(built, observed(built, COUNTS.assign(y=COUNTS["y"] / 8)).terms, {})
    points = np.array([[10.5, k] for k in (1, 1e-3, 1e-6, 1e-9)])
    found = likelihood._gradient(points)
    assert found.totals == close([*map(height, points)], 1e-7)
    by_v = [(height([v + 1e-8, k]) - height([v - 1e-8, k])) / 2e-8 for v, k in points]
    assert found.gradients[:, 0] == close(by_v, 1e-5)


@pytest.mark.parametrize("k", [1, 1e6, 1e9])
def test_a_steady_state_and_its_gradient_are_found_however_far_apart_the_rates_are(k):
    """In the cycle x -> y -> z -> x, each holds a share of the total in proportion to its stay."""
    made = Program()
    given, results, (a, b, c) = made.new(6), made.new(3), (slot(0) * X, slot(1) * Y, slot(2) * Z)
    field = VectorField((X, Y, Z), (c - a, a - b, b - c), tuple(map(slot, range(3))), 3)
    made.uses.append(Use(SteadyState(field), np.concatenate([given, results, made.constants([0] * 4)])[None]))
    made.apply([slot(0)], results[None, :1], as_terms=True)
    found, stay = Evaluator(made, given, 1)(np.array([[5, 3, 2, 0.1, k, 0.2]])), 15 + 1 / k
    assert found.totals[0] == close(100 / stay, 1e-6)
    expected = [10 / stay, -1000 * (stay - 10) / stay**2, 2500 / stay**2]
    assert found.gradients[0, [0, 3, 5]] == close(expected, 1e-5)


@pytest.mark.filterwarnings("ignore:e and k are not determined")
def test_fits_find_the_closed_form_from_a_start_that_is_not_stiff():
    """When the trade is quick, A is two thirds of a total that falls at the rate g / 3."""

    def height(g):
        return stats.poisson.logpmf(COUNTS["y"], 2000 / 3 * np.exp(-np.outer(g, COUNTS["time"]) / 3)).sum(1)

    text = LEAK.format("10^e").replace("parameters", "parameters e = 0,")
    built = model(text, "observe y ~ poisson(A); estimate g in 0..1, e ~ normal(7, 0.1)")
    grid = np.linspace(0.2, 0.4, 2001)
    weights = np.exp(height(grid))
    best = optimize.minimize_scalar(lambda g: -height(g)[0], (0.2, 0.4)).x
    assert kermack.fit(built, COUNTS, method="map", seed=1).estimates["g"].value == close(best, 1e-5)
    found = kermack.fit(built, COUNTS, method="nuts", seed=1).estimates["g"]
    quantiles = grid[np.searchsorted(weights.cumsum() / weights.sum(), [0.025, 0.5, 0.975])]
    assert [found.lower, found.value, found.upper] == close(quantiles, abs=0.1 * np.ptp(quantiles))


def test_a_stiff_plan_has_exact_gradients_and_its_closed_form():
    """The total is 1000 exp(-integral(g) / 3), so the best g is constant."""
    built = model(
        LEAK.format(1e6), "run 0 to 10; control g in 0..2 every 2; minimize final(A + B) + 50 * integral(g^2)"
    )
    plan = kermack.optimize(built)
    best = optimize.minimize_scalar(lambda g: 1000 * np.exp(-10 * g / 3) + 500 * g * g, (0, 2))
    assert plan.objective == close(best.fun, 1e-5)
    assert not any("differences" in x for x in plan.notes)


def test_a_stiff_model_that_is_too_dense_says_so(monkeypatch):
    monkeypatch.setattr("kermack.native.adjoint.rosenbrock.MOST_OPERATIONS", 0)
    built = model(LEAK.format(1e6), "A -> @ A / 1000; observe y ~ poisson(A); estimate g")
    with pytest.raises(kermack.KermackError, match="has stiff equations in which too many states affect"):
        kermack.fit(built, COUNTS, method="nuts")
