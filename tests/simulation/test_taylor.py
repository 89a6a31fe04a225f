"""Taylor steps keep their tolerance, or hand a run over."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import SIR, close, model

import kermack
from kermack.model.expressions.expression import symbol
from kermack.native.kernels.taylor import LAST_WEIGHT, ORDER, TERMS, taylor_kernel
from kermack.native.kernels.taylor_recurrences import recurrences_of
from kermack.native.llvm.compiler import work_array


def by_series(*arguments, **options):
    run = kermack.simulate(*arguments, **options)
    assert run.attrs["solver"] == "taylor"
    return run


def test_the_terms_are_those_of_the_known_series():
    x, y = symbol("x"), symbol("y")
    # From 1 and 1, x = 1 / (1 - t) and y = sqrt(1 + 2 t).
    built = taylor_kernel(recurrences_of(["x", "y"], [x * x, x / (x * y)]), 1)
    at, work = built.rows, work_array(built.rows.size, 1)
    work[at.state : at.state + 2], work[at.unit], work[at.report.due] = 1, 1, math.inf
    built.kernel(work, 1)
    roots = [math.prod(1 - 2 * j for j in range(k)) / math.factorial(k) for k in range(ORDER + 1)]
    expected = np.array([[1] * TERMS, roots]) * ([1] * ORDER + [LAST_WEIGHT])
    np.testing.assert_allclose(work[at.terms : at.terms + 2 * TERMS, 0], expected.ravel(), rtol=1e-11)


def test_steps_are_longer_than_a_plain_series_could_take(monkeypatch):
    monkeypatch.setattr("kermack.simulation.ode.solve._stiff_steps_limit", lambda _: 1e9)
    run = by_series(model("compartments A = 1, B; A -> B @ 400 * A; B -> A @ 600 * B"), [79])
    # The quickest decay is 1000. A plain series of order 12 is stable to 5.8, and the weighted one to 7.9.
    assert 7.5 < 1000 * 79 / run.attrs["steps"] < 8
    assert run.A.item() == close(0.6, rel=1e-8)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9, 1e-12])
def test_the_error_follows_the_tolerance_between_steps_too(rtol):
    times = np.linspace(0, 40, 4001)
    run = by_series(model("variables x = 1e-6; x' = x * (1 - x)"), times, rtol=rtol)
    np.testing.assert_allclose(run.x, 1 / (1 + (1e6 - 1) * np.exp(-times)), rtol=rtol)


@pytest.mark.parametrize(
    "formula",
    ["2 - x^3 * y", "k / (1 + x^2) - y / k", "-(x - y) * (x + 1) / (k + y^2)^2", "k * (1 - x) - (y - k) / 3",
     "x^7 / (k + x^8) - x * x * x", "y / (x + k) / (y + k) - exp(-k) * x", "x - x", "k", "x / (1 + 1 / (1 + y * y)) / k - x"],
)  # fmt: skip
def test_rational_equations_agree_with_scipy(formula):
    times = np.linspace(0, 3, 50)
    code = compile(formula.replace("^", "**"), "", "eval")

    def field(_, state):
        x, y = state
        return [eval(code, {"x": x, "y": y, "k": 1.7, "exp": math.exp}), x - y]

    expected = solve_ivp(field, (0, 3), [0.9, 0.2], t_eval=times, method="DOP853", rtol=1e-13, atol=1e-13).y
    run = by_series(
        model("variables x = 0.9, y = 0.2; parameters k = 1.7; y' = x - y", f"x' = {formula}"), times
    )
    np.testing.assert_allclose([run.x, run.y], expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("power", [12, 24, 48])
def test_a_series_whose_first_terms_all_vanish_does_not_mislead(power):
    run = by_series(model("variables x = 0, y = 1; x' = 1", f"y' = (x^6)^{power // 6}"), [1, 2])
    assert run.y.values == close([1 + t ** (power + 1) / (power + 1) for t in (1, 2)])


def test_a_chain_longer_than_the_series_fills_accurately():
    chain = model("index k = 1..30; compartments E[k] = k == 1; E[m] -> E[m + 1] @ 3 * E[m] for m in 1..29")
    generator = 3 * (np.eye(30, k=-1) - np.diag([1] * 29 + [0]))
    np.testing.assert_allclose(by_series(chain, [5]).E[0], expm(5 * generator)[:, 0], rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_no_unit_of_time_overflows_the_terms(unit):
    run = by_series(model(f"compartments X = 1e-200; X -> @ X / {unit}"), [20 * unit])
    assert run.X.item() == close(1e-200 * math.exp(-20), abs=0)


@pytest.mark.parametrize("width", [1, 2, 8])
def test_sets_that_the_series_cannot_follow_are_solved_all_the_same(width):
    """An empty population divides 0 by 0, and a very quick recovery is stiff."""
    sir, times = kermack.parse(SIR), np.linspace(0, 100, 7)
    grid = {"S": [999, 0], "I": [0, 1], "gamma": [0.1, 1e7]}
    swept = kermack.sweep(sir, grid, times, width=width, threads=1)
    assert swept.attrs["solver"].startswith("taylor, dormand-prince")
    for place in np.ndindex(2, 2, 2):
        alone = kermack.simulate(
            sir.with_values({x: grid[x][k] for x, k in zip(grid, place, strict=True)}), times
        )
        assert np.array_equal(swept.I[place], alone.I)
    assert swept.I[1, 1, 0].values == close(np.exp(-0.1 * times))
    assert not swept.I[1, 0].values.any()


def test_the_limit_on_steps_holds():
    with pytest.raises(kermack.KermackError, match="max_steps from 5"):
        kermack.simulate(kermack.parse(SIR), [160], max_steps=5)


def test_a_dip_below_zero_is_remarked_alone_and_in_a_sweep():
    """X = 1 - k t + t^2, which steps of any length follow exactly."""
    dipping = model("compartments X = 1; variables v = 0; parameters k = 3; v' = 2; inflow: -> X @ v - k")
    with pytest.warns(kermack.KermackWarning, match="X ran out"):
        kermack.simulate(dipping, [0, 1.5, 1000])
    with pytest.warns(kermack.KermackWarning, match="1 of 2 sets gave a warning"):
        swept = kermack.sweep(dipping, {"k": [1, 3]}, [0, 1.5, 1000])
    assert swept.X.sel(time=1.5).values == close([1.75, -1.25])
