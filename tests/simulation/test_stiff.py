"""The stiff solver, against closed forms, SciPy's Radau, and the Bari test set for initial value problems."""

import math

import numpy as np
import pytest
from scipy import linalg
from scipy.integrate import solve_ivp

import kermack
from kermack.model.expressions.expression import TIME, call, symbol
from kermack.native.kernels.rosenbrock import rosenbrock_kernel
from kermack.simulation.ode.dormand_prince_driver import interpolate

ROBERTSON = "compartments A = 1, B, C\nparameters k = 0.04\nA -> B @ k * A\nB -> A @ 1e4 * B * C\nB -> C @ 3e7 * B^2\n"
HIRES = """variables a = 1, b, c, d, e, f, g, h = 0.0057
a' = -1.71 * a + 0.43 * b + 8.32 * c + 0.0007
b' = 1.71 * a - 8.75 * b
c' = -10.03 * c + 0.43 * d + 0.035 * e
d' = 8.32 * b + 1.71 * c - 1.12 * d
e' = -1.745 * e + 0.43 * f + 0.43 * g
f' = -280 * f * h + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g
g' = 280 * f * h - 1.81 * g
h' = -280 * f * h + 1.81 * g"""


def solved(text, times, **options):
    run = kermack.simulate(kermack.parse(text), times, **options)
    assert "rosenbrock" in run.attrs["solver"]
    return run


def test_the_orders_of_a_step_and_of_its_polynomial():
    """y' = -y^2 cos t has the solution 1 / (1 + sin t)."""
    y = symbol("y")
    compiled, errors = rosenbrock_kernel(["y"], [-y * y * call("cos", TIME)], 1), []
    at = compiled.rows
    for h in (0.02, 0.01):
        work = np.zeros((at.size, 1))
        work[[at.time, at.state, at.slopes], 0] = (
            0.3,
            (start := 1 / (1 + math.sin(0.3))),
            -(start**2) * math.cos(0.3),
        )
        work[[at.step, at.limit, at.latest, at.rtol]] = [[h], [9], [9], [1]]
        compiled.kernel(work)
        middle = interpolate(work, at.dense, 1, 0, 0.4)
        errors.append(
            [work[at.state, 0] - 1 / (1 + math.sin(0.3 + h)), middle - 1 / (1 + math.sin(0.3 + 0.4 * h))]
        )
    assert np.log2(np.divide(*errors)) == pytest.approx([6, 5], abs=0.3)


def test_robertson():
    run = solved(ROBERTSON, [1e11])
    expected = [0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050]
    assert [run[x].item() for x in "ABC"] == pytest.approx(expected, rel=1e-6)


def test_hires(monkeypatch):
    monkeypatch.setattr("kermack.simulation.ode.solve._stiff_steps_limit", lambda _: 100)
    run = solved(HIRES, [321.8122])
    expected = [0.7371312573325668e-3, 0.1442485726316185e-3, 0.6238968252742796e-2, 0.2850001604814231e-2]
    assert [run[x].item() for x in "abfh"] == pytest.approx(expected, rel=1e-6)


def test_van_der_pol():
    run = solved("variables x = 2, v = 0\nx' = v\nv' = ((1 - x^2) * v - x) / 1e-6", [2])
    assert [run[x].item() for x in "xv"] == pytest.approx([1.706167732170483, -0.8928097010247975], rel=1e-6)


def test_a_fast_state_is_accurate_between_the_steps():
    times = np.linspace(0, 30, 3001)
    run = solved("variables y = 2\ny' = -1e7 * (y - 2 - sin(t)) + cos(t)", times, max_step=30)
    np.testing.assert_allclose(run["y"], 2 + np.sin(times), rtol=1e-7)


def test_a_delay():
    """y follows z at once, so z' = -z(t - 1), whose solution is a polynomial between whole times."""
    run = solved("variables y = 1, z = 1\ny' = 1e9 * (delay(z, 1) - y)\nz' = -y", [1.5, 3, 4])
    exact = [sum((-(t - k + 1)) ** k / math.factorial(k) for k in range(int(t) + 2)) for t in (1.5, 3, 4)]
    np.testing.assert_allclose(run["z"], exact, atol=1e-7)


WITHIN_HOST = "variables T = 1e6, I = 0, V = 1e-3\nT' = 1e4 - 0.01 * T - 2.4e-8 * T * V\nI' = 2.4e-8 * T * V - I\nV' = 3000 * I - 23 * V"


def test_the_series_hands_a_stiff_run_straight_to_rosenbrock(monkeypatch):
    monkeypatch.setattr("kermack.simulation.ode.filippov.runge_kutta_kernel", None)
    times = np.linspace(0, 7300, 201)
    run = solved(WITHIN_HOST, times)

    def slope(_, y):
        infection = 2.4e-8 * y[0] * y[2]
        return [1e4 - 0.01 * y[0] - infection, infection - y[1], 3000 * y[1] - 23 * y[2]]

    exact = solve_ivp(slope, (0, 7300), [1e6, 0, 1e-3], "LSODA", times, rtol=1e-12, atol=1e-20).y
    np.testing.assert_allclose([run[x] for x in "TIV"], exact, rtol=1e-6)
    assert run.attrs["steps"] < 5000
    assert 0 < run.attrs["stiff_from"] < 100


def test_a_long_oscillation_is_not_stiff():
    run = kermack.simulate(kermack.parse("variables x = 1, v = 0\nx' = v\nv' = -x"), [30_000])
    assert run.attrs["solver"] == "taylor"
    assert run.attrs["steps"] > 20_000
    assert run["x"].item() == pytest.approx(math.cos(30_000), abs=1e-4)


def test_a_sweep_in_which_only_some_sets_are_stiff():
    model = kermack.parse(
        "compartments A = 1, B\nparameters k = 1\nA -> B @ k * A\nB -> A @ k * B\nB -> @ 0.1 * B"
    )
    rates = [1, 1e8, 3, 1e7, 0.1]
    found = kermack.sweep(model, {"k": rates}, times=[20])["A"].values.ravel()
    slowest = [2 * 0.1 * k / (2 * k + 0.1 + math.hypot(2 * k, 0.1)) for k in rates]
    exact = [
        linalg.expm(20 * np.array([[-k, k], [k, -k - 0.1]]))[0, 0] if k < 9 else math.exp(-20 * x) / 2
        for k, x in zip(rates, slowest, strict=True)
    ]
    np.testing.assert_allclose(found, exact, rtol=1e-6)


def test_an_environment_keeps_each_runs_own_switches():
    """B is so brief that only the flow through it matters. In some runs it is never stiff."""
    text = "environment e = calm, storm\nswitch calm -> storm @ 0.1\ncompartments A = 1, B\nparameters r[e] = [0.1, 0.5], k[e] = [1, {}]\nA -> B @ r * A\nB -> @ k * B"
    fast, slow = (kermack.simulate(kermack.parse(text.format(k)), [10], runs=8, seed=3) for k in (1e9, 2))
    assert "rosenbrock" in fast.attrs["solver"]
    np.testing.assert_allclose(fast["A"], slow["A"], rtol=1e-6)


def test_a_large_model():
    count = 120
    run = solved(
        f"index i = 1..{count}\ncompartments X[k] = k for k in i\ncompartments Y[i] = 0\nX[k] -> Y[k] @ 1e6 * X[k]^2 for k in i\n"
        f"Y[k] -> X[k] @ 1e6 * Y[k] for k in i\nX[k] -> X[k % {count} + 1] @ X[k] for k in i",
        [5],
    )

    def slope(_, y):
        bound = 1e6 * (y[:count] ** 2 - y[count:])
        return np.concatenate([np.roll(y[:count], 1) - y[:count] - bound, bound])

    start = np.append(np.arange(1.0, count + 1), np.zeros(count))
    np.testing.assert_allclose(
        run["X"].values.ravel(),
        solve_ivp(slope, (0, 5), start, "Radau", rtol=1e-9, atol=1e-9).y[:count, -1],
        rtol=1e-6,
    )


def test_totals_that_all_places_share_leave_the_algebra_sparse(monkeypatch):
    """The exchange with the mean is what is stiff, so the steps are few only if the totals' rows are right."""
    monkeypatch.setattr("kermack.native.kernels.rosenbrock._MOST_ENTRIES", 500)
    count, start = 60, np.arange(1.0, 61)
    run = solved(
        f"index i = 1..{count}\ncompartments X[k] = k for k in i\nlet mean = sum(X) / {count}\n"
        "let spread = sum((X[j] - mean)^2 for j in i)\n-> X[k] @ 1e6 * mean for k in i\n"
        "X[k] -> @ (1e6 + k * (1 + spread) / 50) * X[k] for k in i",
        [5],
    )

    def slope(_, x):
        return 1e6 * (x.mean() - x) - start * (1 + count * x.var()) / 50 * x

    exact = solve_ivp(slope, (0, 5), start, "BDF", rtol=1e-9, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(run["X"].values.ravel(), exact, rtol=1e-6)
    assert run.attrs["steps"] < 1500


def test_a_model_that_is_too_dense_goes_to_lsoda(monkeypatch):
    monkeypatch.setattr("kermack.native.kernels.rosenbrock._MOST_ENTRIES", 1)
    run = kermack.simulate(kermack.parse(ROBERTSON), [40, 4e5])
    assert "lsoda" in run.attrs["solver"]
    assert run["A"][0].item() == pytest.approx(0.7158270687, rel=1e-6)
