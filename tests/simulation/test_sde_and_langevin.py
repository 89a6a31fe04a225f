"""The diffusion methods converge to Itô's solution."""

import numpy as np
import pytest
from scipy import stats
from support import SIR, close, model

import kermack

# W is the Wiener process itself, so that the exact path of x is known.
GEOMETRIC = "variables x = 1, W = 0; parameters a = -1, b = 0; x' = (a + 0.5 * b) * x; W' = b; noise b @ 1"
STEPS = 2.0 ** -np.arange(2, 7)


def sde(system, times, **options):
    return kermack.simulate(system, times, **{"method": "sde", "seed": 1} | options)


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


def test_paths_converge_to_those_of_ito_with_order_one_half():
    runs = [sde(model(GEOMETRIC), [1], dt=dt / 16, runs=4000) for dt in STEPS]
    errors = [abs(run.x - np.exp(-1 - 0.125 + 0.5 * run.W)).mean() for run in runs]
    assert order(STEPS, errors) == pytest.approx(0.5, abs=0.05)


def test_moments_converge_with_order_one():
    system, steps = (
        model("variables x = 1; parameters a = 0; x' = a * x; noise a @ 1"),
        [1 / 4, 1 / 8, 1 / 16],
    )
    errors = [(sde(system, [0.5], dt=dt, runs=2_000_000).x ** 2).mean() - np.exp(0.5) for dt in steps]
    assert order(steps, errors) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("lag", [0, 1, 0.7])
def test_without_noise_the_order_is_two(lag):
    system = model(
        f"variables x = 1; history x = exp(-t); x' = -a * delay(x, {lag}); parameters a = exp(-{lag}); noise a @ 0"
    )
    with pytest.warns(kermack.KermackWarning, match="no effect"):
        errors = [sde(system, [4], dt=dt).x.item() - np.exp(-4) for dt in STEPS]
    assert order(STEPS, errors) == pytest.approx(2, abs=0.2)


def test_the_integral_is_itos_and_not_stratonovichs():
    x = sde(model(GEOMETRIC), [1], dt=0.002, runs=20_000).x.values.ravel()
    assert stats.kstest(np.log(x), stats.norm(-1.125, 0.5).cdf).pvalue > 1e-4
    assert x.mean() == pytest.approx(np.exp(-1), abs=4 * x.std() / len(x) ** 0.5)


@pytest.mark.parametrize("r", [0, 2, 0.003])
def test_noise_keeps_the_total_that_the_flows_keep(r):
    run = sde(kermack.load("bardina-noise").with_values(r=r), np.linspace(0, 100, 11), dt=0.01, runs=20)
    assert abs(run.S + run.E + run.I + run.R - 1).max() < 1e-12
    assert run.I[:, 3].std() > 1e-3


@pytest.mark.parametrize("r", [0, 2])
def test_noisy_paths_stray_from_the_deterministic_one_in_proportion_to_epsilon(r):
    system, times, sizes = kermack.load("bardina-noise").with_values(r=r), np.arange(61), [1e-2, 1e-3, 1e-4]
    limit = kermack.simulate(system, times).I
    distances = [
        abs(sde(system.with_values(epsilon=x), times, dt=0.01, runs=40).I - limit).max("time").mean()
        for x in sizes
    ]
    assert order(sizes, distances) == pytest.approx(1, abs=0.02)


def test_a_delayed_noisy_equation_has_its_known_stationary_variance():
    system = model("variables x = 0; parameters b = 0; x' = b - delay(x, 1); noise b @ 1")
    x = sde(system, [30], dt=0.02, runs=8000).x.values
    assert x.var() == close((1 + np.sin(1)) / (2 * np.cos(1)), 4 * (2 / x.size) ** 0.5)


def test_one_statement_is_one_wiener_process_wherever_its_parameter_goes():
    system = model(
        "variables x = 0, y = 0, z = 0; parameters a = 0, b = 0, c = 3 * a",
        "x' = a; y' = c; z' = b; noise a @ 1; noise b @ 2 * t",
    )
    run = sde(system, [1], dt=0.001, runs=4000).squeeze()
    assert run.y.values == close(3 * run.x.values, 1e-9)
    assert abs(stats.pearsonr(run.x, run.z).statistic) < 4 / 4000**0.5
    assert stats.kstest(run.z, stats.norm(0, (4 / 3) ** 0.5).cdf).pvalue > 1e-4
    assert sde(system.with_values(c=1), [1], runs=3).y.values == close(np.ones((3, 1)))


def test_normal_numbers_are_normal_into_the_tails_and_independent():
    path = sde(model(GEOMETRIC).with_values(a=0), np.arange(0, 2001), dt=1, runs=1, outputs=["W"]).W
    assert stats.kstest(np.diff(path.values[0]), "norm").pvalue > 1e-4
    pair = model("variables x = 0, y = 0; parameters a = 0, b = 0; x' = a; y' = b; noise a @ 1; noise b @ 1")
    run = sde(pair, [1], dt=1, runs=1_000_000).squeeze()
    x, y = run.x.values, run.y.values
    for values in (x, y, (x + y) / 2**0.5, (x[1:] - x[:-1])[::2] / 2**0.5):
        assert stats.kstest(values, "norm").pvalue > 1e-4
    assert stats.binomtest(int((np.hypot(x, y) > 4.5).sum()), len(x), np.exp(-(4.5**2) / 2)).pvalue > 1e-4


def test_langevin_has_the_mean_and_variance_of_the_counts():
    system = model("compartments X = 1000, Y = 0; X -> Y @ 0.5 * X; -> 2 Y @ 100")
    run, p = sde(system, [2], method="langevin", dt=0.005, runs=20_000), np.exp(-1)
    for values, mean, variance in ((run.X, 1000 * p, 1000 * p * (1 - p)), (run.X + run.Y, 1400, 800)):
        assert values.mean() == pytest.approx(mean, abs=4 * (variance / 20_000) ** 0.5)
        assert values.var().item() == close(variance, 4 * (2 / 20_000) ** 0.5)


def test_langevin_adds_declared_noise_to_the_demographic():
    run = sde(
        model("compartments X = 1000; parameters a = 100; -> X @ a; noise a @ 10"),
        [1],
        method="langevin",
        dt=0.1,
        runs=20_000,
    )
    assert run.X.var().item() == close(200, 0.04)


def test_langevin_stays_at_or_above_zero_and_says_when_counts_are_too_low_for_it():
    with pytest.warns(kermack.KermackWarning, match="I fell below one"):
        run = sde(model(SIR), np.arange(100), method="langevin", runs=50)
    assert run.I.min() == 0
    assert abs(run.N - 1000).max() < 1e-9


@pytest.mark.parametrize("method", ["sde", "langevin"])
def test_a_rate_that_becomes_undefined_is_refused(method):
    system = model("compartments X = 1000; parameters a = 1; loss: X -> @ a * sqrt(1 - t); noise a @ 0.1")
    with pytest.raises(kermack.KermackError, match="stopped being finite.*loss"):
        sde(system, [2], method=method)


def test_an_empty_group_stays_empty():
    system = model("compartments X = 0; parameters N = 0, a = 1; X -> @ a * X / N; noise a @ 0.1")
    assert sde(system, [1]).X.item() == 0


@pytest.mark.parametrize(
    ("text", "options", "doubt"),
    [
        ("noise a @ 5; X -> @ a", {}, "X went below zero"),
        ("noise a @ 0.01; -> X @ a * X", {"dt": 5}, "longer than the fastest"),
        ("X -> @ a * X", {}, "declares no noise"),
        ("noise a @ 1; X -> @ X", {}, "noise on a reaches no rate"),
    ],
)
def test_doubtful_runs_are_warned_of(text, options, doubt):
    with pytest.warns(kermack.KermackWarning, match=doubt):
        sde(model("compartments X = 1; parameters a = 1", text), [10], **options)


@pytest.mark.parametrize(
    "flow",
    [
        "@ X / a",
        "@ a^2 * X",
        "@ if(a > 1, X, 0)",
        "@ a * a * X",
        "after erlang(shape = 2, mean = a)",
        "@ a * delay(X, a)",
    ],
)
def test_white_noise_is_refused_where_it_has_no_meaning(flow):
    with pytest.raises(kermack.KermackError, match="multiplies the rate"):
        sde(model(f"compartments X = 1; parameters a = 1; noise a @ 1; X -> {flow}"), [1])


@pytest.mark.parametrize("times", [[100], np.linspace(0, 100, 101)])
def test_langevin_warns_of_a_low_count_between_the_reported_times(times):
    with pytest.warns(kermack.KermackWarning, match="I fell below one individual in 3 of 3"):
        kermack.simulate(
            model("compartments I = 20; I -> @ I; -> I @ if(t > 50, 1000, 0)"),
            times,
            method="langevin",
            runs=3,
            seed=1,
        )
