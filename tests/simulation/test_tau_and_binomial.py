"""Leaps and binomial steps have the right laws and orders."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from support import SIR, assert_follows, close, model

import kermack


def simulate(system, times, method, **options):
    return kermack.simulate(system, times, method=method, seed=1, **options)


def assert_mean(values, expected, bias=0.0):
    assert values.mean().item() == pytest.approx(
        expected, abs=bias + 4 * values.std().item() / values.size**0.5
    )


def test_nobody_leaves_twice_in_a_binomial_step():
    system = model("compartments I = 1000, A = 0, B = 0; I -> A @ 2 * I; I -> B @ I")
    run, p = simulate(system, [1], "binomial", dt=1, runs=20_000), np.exp(-3)
    assert (run.I + run.A + run.B == 1000).all()
    for name, chance, mean in (("I", p, 49.8), ("A", 2 * (1 - p) / 3, 633.5), ("B", (1 - p) / 3, 316.7)):
        assert_mean(run[name], mean, 0.05)
        assert_follows(run[name].values[:, 0], stats.binom.pmf(range(1001), 1000, chance))


@pytest.mark.parametrize("mean", [0.01, 1, 9.99, 10, 47.3, 3000])
def test_the_poisson_sampler_has_the_poisson_law(mean):
    run = simulate(model(f"compartments X = 0; -> X @ {mean}"), [1], "binomial", dt=1, runs=200_000)
    assert_follows(run.X.values[:, 0], stats.poisson.pmf(range(4000), mean))


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (19, 0.5), (21, 0.5), (50, 0.97), (100, 0.11), (5000, 0.6), (10**12, 2e-11)]
)
def test_the_binomial_sampler_has_the_binomial_law(n, p):
    system = model(f"compartments X = {n}, Y = 0; X -> Y @ {float(-np.log1p(-p))!r} * X")
    run = simulate(system, [1], "binomial", dt=1, runs=200_000)
    assert_follows(run.Y.values[:, 0], stats.binom.pmf(range(4000), n, p))


def test_the_samplers_hold_at_huge_counts():
    run = simulate(
        model("compartments X = 1e14, Y = 0; X -> @ X; -> Y @ 1e14"), [1], "binomial", dt=1, runs=100_000
    )
    p = np.exp(-1)
    for values, mean, variance in ((run.X, 1e14 * p, 1e14 * p * (1 - p)), (run.Y, 1e14, 1e14)):
        assert stats.kstest(values[:, 0], stats.norm(mean, variance**0.5).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("method", "option", "sizes", "expected"),
    [("binomial", "dt", [0.1, 0.05, 0.025], 1), ("tau", "max_step", [0.2, 0.1, 0.05], 2)],
)
def test_the_mean_converges_with_the_order_of_the_method(method, option, sizes, expected):
    # So many individuals that chance plays no part.
    system = model("compartments A = 1e14, B = 1e14; A -> B @ A; B -> @ 0.5 * B")
    exact = 1e14 * (3 * np.exp(-1) - 2 * np.exp(-2))
    loose = {"rtol": 0.5} if method == "tau" else {}
    errors = [abs(simulate(system, [2], method, **{option: h}, **loose).B.item() - exact) for h in sizes]
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(expected, abs=0.15)


def test_tau_is_exact_at_low_counts():
    states = [(s, i) for s in range(9) for i in range(11 - s)]
    generator = np.zeros((len(states), len(states)))
    for k, (s, i) in enumerate(states):
        for target, rate in (((s - 1, i + 1), 0.03 * s * i), ((s, i - 1), 0.1 * i)):
            if rate:
                generator[k, [states.index(target), k]] += rate, -rate
    chances = expm(10 * generator)[states.index((8, 2))]
    run = simulate(model(SIR).with_values(S=8, I=2), [10], "tau", runs=20_000)
    assert_follows(run.I.values[:, 0], np.bincount([i for _, i in states], chances))


@pytest.mark.parametrize("method", ["tau", "binomial"])
def test_minor_outbreaks_in_a_large_population_have_their_chance(method):
    run = simulate(model(SIR).with_values(S=10**6), [200], method, runs=3000, stop="I == 0 or I > 100")
    assert_mean(run.I == 0, 1 / 3)


@pytest.mark.parametrize(
    ("method", "options"), [("tau", {"rtol": 0.5}), ("tau", {}), ("binomial", {"dt": 0.5})]
)
def test_counts_stay_whole_and_never_go_negative(method, options):
    system = model(
        "compartments A = 500, B = 30, C = 0; A -> B @ 50 * A; A -> C @ A * B; B -> C @ 20 * B; C -> A @ 0.1 * C"
    )
    run = simulate(system, np.linspace(0, 2, 9), method, runs=500, **options).to_dataarray()
    assert run.min() == 0
    assert (run.sum("variable") == 530).all()
    assert (run == run.round()).all()


@pytest.mark.parametrize("method", ["tau", "binomial"])
def test_a_flow_that_would_overdraw_its_source_is_held_back_with_a_warning(method):
    with pytest.warns(kermack.KermackWarning, match="S ran out"):
        run = simulate(model("compartments S = 2500, V = 0; S -> V @ 1000"), [5], method, runs=20)
    assert (run.V == 2500).all()


def test_tau_leaps_in_a_large_population_and_keeps_its_mean_and_variance():
    run = simulate(model("compartments X = 100_000; -> X @ 100_000; X -> @ X"), [5], "tau", runs=4000)
    assert run.attrs["steps"] < 4000 * 1000
    assert_mean(run.X, 1e5)
    assert run.X.var().item() == close(1e5, 4 * (2 / 4000) ** 0.5)


def test_tau_follows_a_large_epidemic():
    system, times = model(SIR).with_values(S=1e10, I=1e7), [20, 40, 80]
    assert simulate(system, times, "tau").I.values[0] == close(kermack.simulate(system, times).I.values, 3e-3)


@pytest.mark.parametrize("method", ["ssa", "tau", "binomial"])
@pytest.mark.parametrize(
    ("rate", "mean"),
    [("2 * t", 100), ("if(3 <= t < 3.001, 5000, 0)", 5), ("1 + sin(3 * t)", 10 + (1 - np.cos(30)) / 3)],
)
def test_arrivals_at_a_changing_rate_are_poisson(method, rate, mean):
    run = simulate(model(f"compartments X = 0; -> X @ {rate}"), [10], method, runs=2000)
    assert_follows(run.X.values[:, 0], stats.poisson.pmf(range(200), mean))


ESTIMATED = "compartments I = 2.3, S = 10 - I, R = 4; parameters k = 1; I -> R @ k * I; estimate I in 0..5"


@pytest.mark.parametrize(("method", "options"), [("ssa", {}), ("tau", {}), ("binomial", {"dt": 0.5})])
def test_an_estimated_start_is_rounded_in_each_run_and_keeps_the_total(method, options):
    options = {"times": [0, 1], "method": method, "seed": 1, **options}
    runs = kermack.simulate(model(ESTIMATED), runs=5000, **options)
    assert (runs.S + runs.I + runs.R == 14).all()
    assert_follows(runs.I.values[:, 0], [0, 0, 0.7, 0.3])
    if method != "tau":
        assert_follows(runs.I.values[:, 1], stats.binom.pmf(np.c_[:4], [2, 3], np.exp(-1)) @ [0.7, 0.3])
    swept = kermack.sweep(model(ESTIMATED), {"k": [1, 2]}, runs=40, outputs=["I"], **options)
    assert np.array_equal(swept.I.sel(k=1).transpose("run", "time"), runs.I[:40])


def test_other_fractions_and_shares_of_one_are_refused():
    for values, shown in (
        ({"R": 0.5}, "not R = 0.5"),
        ({"I": 0.25, "S": 0.75, "R": 0}, "not I = 0.25 and S"),
    ):
        with pytest.raises(kermack.KermackError, match=shown):
            kermack.simulate(model(ESTIMATED).with_values(values), [1], method="ssa")
