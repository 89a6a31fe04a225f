"""Switching environments follow their master equations."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from support import assert_follows, close, model

import kermack

SEASONS = "environment season = dry, wet; switch dry -> wet @ 0.5; switch wet -> dry @ 1"
SWITCHING = np.array([[-0.5, 0.5], [1, -1]])


def assert_mean(values, expected):
    assert values.mean().item() == pytest.approx(expected, abs=4 * values.std().item() / values.size**0.5)


@pytest.mark.parametrize("method", ["ssa", "tau", "binomial"])
def test_arrivals_in_a_switching_environment_follow_the_master_equation(method):
    system = model(SEASONS, "compartments X = 0; parameters a[season] = [1, 6]; -> X @ a[season]")
    arrivals = np.kron(np.eye(60, k=1) - np.eye(60), np.diag([1, 6]))
    chances = expm(3 * (arrivals + np.kron(np.eye(60), SWITCHING)))[0]
    run = kermack.simulate(system, [3], method=method, runs=5000, seed=1)
    assert_follows((2 * run.X + run.season).values[:, 0], chances)


@pytest.mark.parametrize("method", ["ode", "ssa", "tau", "binomial"])
def test_a_large_population_has_the_moments_of_the_piecewise_deterministic_process(method):
    size = 300 if method == "ssa" else 10**9
    system = model(SEASONS, f"compartments X = {size}; parameters d[season] = [0.1, 1]; X -> @ d[season] * X")
    x = kermack.simulate(system, [2], method=method, runs=3000, seed=1).X / size
    first, second = (expm(2 * (SWITCHING - k * np.diag([0.1, 1])))[0].sum() for k in (1, 2))
    assert_mean(x, first)
    assert_mean(x**2, second + (first - second) / size)


@pytest.mark.parametrize(
    ("rate", "hazard"),
    [
        ("2", lambda t: 2 * t),
        ("t^2", lambda t: t**3 / 3),
        ("y", np.expm1),
        ("delay(y, 20) * t", lambda t: t**2 / 2),
    ],
)
def test_under_ode_a_switch_comes_at_the_exact_time_whatever_its_rate_depends_on(rate, hazard):
    system = model(
        f"environment e = on, off; switch on -> off @ {rate}; parameters a[e] = [1, 0]",
        "variables clock = 0, y = 1; clock' = a[e]; y' = y * a[e]",
    )
    ends = kermack.simulate(system, [10], runs=3000, seed=1).clock.values[:, 0]
    assert stats.kstest(hazard(ends), "expon").pvalue > 1e-4


def test_between_switches_the_path_solves_the_equation_even_with_a_delay():
    system = model(
        SEASONS, "parameters a[season] = [1, -2]; variables x = 1, clock = 0, y = 0, z = 0",
        "x' = a[season] * x; clock' = a[season]; y' = clock; z' = delay(clock, 1)",
    )  # fmt: skip
    run = kermack.simulate(system, [9, 10], runs=30, seed=1)
    assert np.log(run.x.values) == close(run.clock.values, abs=1e-6)
    assert run.z.values[:, 1] == close(run.y.values[:, 0], 1e-9)
    assert run.clock[:, 1].std() > 1


@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_two_environments_switch_independently_and_choose_among_their_exits(method):
    system = model(
        SEASONS,
        "environment e = a, b, c; switch a -> b @ 0.2; switch a -> c @ 0.6; compartments X = 1; X -> @ X",
    )
    run, stay = kermack.simulate(system, [1], method=method, runs=5000, seed=1), np.exp(-0.8)
    chances = np.outer([stay, (1 - stay) / 4, 3 * (1 - stay) / 4], expm(SWITCHING)[0]).ravel()
    assert_follows((2 * run.e + run.season).values[:, 0], chances)


@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_a_seasonal_death_rate_competes_with_a_fixed_stay(method):
    system = model(
        SEASONS,
        "compartments E = 10, I = 0; parameters d[season] = [0.1, 1]; E -> @ d[season] * E; E -> I after fixed(2)",
    )
    run = kermack.simulate(system, [3], method=method, runs=3000, seed=1)
    assert_mean(run.I, 10 * expm(2 * (SWITCHING - np.diag([0.1, 1])))[0].sum())


@pytest.mark.parametrize("method", ["ode", "ssa", "tau", "binomial"])
def test_a_negative_rate_of_switching_is_refused(method):
    system = model("environment e = a, b; switch a -> b @ -1; compartments X = 1; X -> @ X")
    with pytest.raises(kermack.KermackError, match="is -1"):
        kermack.simulate(system, [1], method=method)
