"""Exact simulation of large models with rates in t, events, fixed stays, and totals that every place reads."""

import _thread

import numpy as np
import pytest
from scipy import integrate, linalg, stats
from support import assert_follows, close, model

import kermack
from kermack import KermackError, KermackWarning
from kermack.simulation.ssa import solve as ssa
from kermack.simulation.ssa.choose_strategy import suits_sparse
from kermack.simulation.ssa.sparse.solve import SparseLanes
from kermack.simulation.system import System

PLACES = "index p = 1..n; parameters n = 200"
RING = (
    "compartments S[p] = 40, E[p] = 3, I[p] = 3, R[p] = 0; parameters beta = 1; infected E, I",
    "infection[k]: S[k] -> E[k] @ beta * {force} * S[k] / (S[k] + E[k] + I[k] + R[k]) for k in p",
    "E[k] -> I[k] {onset} for k in p; I[k] -> R[k] @ 0.3 * I[k] for k in p; E[k] -> @ 0.1 * E[k] for k in p",
)
NEAR, SEASON = "(I[k] + 0.1 * I[mod(k, n) + 1])", "(1 + 0.8 * cos(t + k))"


def large(*lines):
    made = model(PLACES, *lines)
    assert suits_sparse(System.of(made), in_lanes=False)
    return made


def ring(*more, force=NEAR, onset="@ E[k]"):
    return large(*(line.format(force=force, onset=onset) for line in RING), *more)


def exactly(subject, times, runs=1, **options):
    return kermack.simulate(subject, times, method="ssa", runs=runs, seed=1, **options)


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("3 * (1 + sin(2 * pi * (t + k / n)))", 12),
        ("steps(t, [0, 1, 3], [0, 5, 2])", 12),
        ("interpolate(t, [0, 1, 4], [0, 6, 0])", 12),
        ("if(t > k / n and t < k / n + 0.001, 5000, 0)", 5),
        ("100 * exp(-((t - 2.1) / 0.02)^2)", 2 * np.pi**0.5),
        ("sin(pi * t) * sin(pi * t)", 2),
        ("sqrt(4 - t)", 16 / 3),
        ("1 / (1.1 - t + t * t / 4)", integrate.quad(lambda t: 1 / (1.1 - t + t * t / 4), 0, 4)[0]),
    ],
)
def test_arrivals_are_poisson_with_the_integral_of_their_rate(rate, mean):
    run = exactly(large(f"compartments X[p] = 0; -> X[k] @ {rate} for k in p"), [4], 40)
    assert_follows(run.X.values.ravel(), stats.poisson.pmf(range(60), mean))


def test_a_rate_in_the_time_since_an_event_is_followed():
    pulses = large(
        "compartments X[p] = 0; parameters since[p] = 0; -> X[k] @ 6 * (t < since[k] + 0.5) for k in p",
        "at 1 + k / n: since[k] = t for k in p",
    )
    assert_follows(exactly(pulses, [4], 30).X.values.ravel(), stats.poisson.pmf(range(40), 6))


def test_a_fixed_stay_with_a_changing_hazard_is_an_infinite_server_queue():
    queues = large(
        "compartments E[p] = 0, I[p] = 0; -> E[k] @ 10 + t for k in p",
        "E[k] -> I[k] after fixed(3) for k in p; E[k] -> @ 0.1 * t * E[k] for k in p",
    )
    run = exactly(queues, [8], 20)
    for name, mean in {
        "E": integrate.quad(lambda s: (10 + s) * np.exp(0.05 * (s**2 - 64)), 5, 8)[0],
        "I": integrate.quad(lambda s: (10 + s) * np.exp(0.05 * (s**2 - (s + 3) ** 2)), 0, 5)[0],
    }.items():
        assert_follows(run[name].values.ravel(), stats.poisson.pmf(range(80), mean))


@pytest.mark.parametrize("factor", ["1", "100 * t"])
def test_a_total_that_every_place_reads_drives_them_exactly(factor):
    """Everyone dies at the rate N, so N falls at the rate N^2 however it is spread."""
    crowd = large(f"compartments X[p] = 0; let N = sum(X); X[k] -> @ {factor} * N * X[k] for k in p")
    rates = np.arange(121.0) ** 2
    law = linalg.expm(0.02 * (np.diag(rates[1:], -1) - np.diag(rates)))[120]
    run = exactly(crowd.with_values(X=[1] * 120 + [0] * 80), [0.02], 1500, outputs=["N"])
    assert_follows(run.N.values[:, 0], law.clip(0))


def test_a_shared_capacity_is_reached_and_never_passed():
    crowd = large("compartments X[p] = 0; let N = sum(X); -> X[k] @ (300 - N) / n for k in p")
    run = exactly(crowd, [1, 50], 600, outputs=["N"])
    assert_follows(run.N.values[:, 0], stats.binom.pmf(range(301), 300, -np.expm1(-1)))
    assert (run.N[:, 1] == 300).all()


def test_all_places_share_one_random_environment():
    """The first switch ends all arrivals, so their total is geometric."""
    weather = large(
        "compartments X[p] = 0; environment season = wet, dry; switch wet -> dry @ 1; let N = sum(X)",
        "-> X[k] @ 0.02 * (season == wet) for k in p",
    )
    run = exactly(weather, [100], 3000, outputs=["N"])
    assert_follows(run.N.values[:, 0], stats.geom.pmf(np.arange(40) + 1, 0.2))


def test_a_seasonal_metapopulation_with_interventions_nears_its_equations():
    towns = ring(
        "at 2: beta = beta / 2; every 1.5: S[k] = 0.9 * S[k], R[k] = R[k] + 0.1 * S[k] for k in p",
        force=f"{SEASON} * ({NEAR} + 0.2 * sum(I) / n)",
        onset="after erlang(shape = 2, mean = 1)",
    ).with_values(n=50, S=4000, E=300, I=300)
    mean, run = kermack.simulate(towns, [5]), exactly(towns, [5], 8)
    errors = (run.S.values[:, 0] - mean.S.values[0]).mean(axis=1)
    assert abs(errors.mean()) < 5 * stats.sem(errors)


def test_each_place_has_its_own_triggers():
    taps = large(
        "compartments X[p] = 0; parameters open[p] = 1, shut[p] = 0; -> X[k] @ 5 * open[k] for k in p",
        "when X[k] >= 3: open[k] = 0, shut[k] = t for k in p",
    )
    run = exactly(taps, [100], 10)
    assert (run.X == 3).all()
    assert stats.kstest(run.shut.values.ravel(), stats.gamma(3, scale=0.2).cdf).pvalue > 1e-4


def test_a_trigger_in_time_and_state_is_located_between_events():
    alarms = large(
        "compartments X[k] = k for k in p; parameters rang[p] = 0; X[k] -> @ 1e-12 * X[k] for k in p",
        "when t^2 > X[k]: rang[k] = t for k in p",
    )
    assert exactly(alarms, [16]).rang.values.ravel() == close(np.arange(1, 201) ** 0.5, rel=1e-9)


def test_a_trigger_on_a_shared_total_acts_at_the_event_that_makes_it_true():
    filling = large(
        "compartments X[p] = 0; parameters a = 1; -> X[k] @ a * (1 + sum(X) / n) for k in p",
        "when sum(X) >= 777: a = 0",
    )
    assert (exactly(filling, [50], 20).X.values.sum(axis=(1, 2)) == 777).all()


@pytest.mark.parametrize(
    "lines",
    [
        "at 0, 2: beta = beta / 2; every 1 from 1 to 4: S[k] = 0.7 * S[k], R[k] = R[k] + 0.3 * S[k] for k in p",
        "when I[k] > 6: I[k] = 2, R[k] = R[k] + I[k] - 2 for k in p; when t > 3 and sum(R) > 9: beta = 3",
        "when sum(R) > 50: beta = 2; when sum(R) > 50 with snapshot: S[1] = 100 * beta",
        "when sum(R) > 50: beta = 2; when sum(R) > 50 and beta < 2 with rechecked: S[1] = 100",
        "-> R[k] @ if(S[k] > 2 * I[k], (1 + I[k]) / (2 + E[k] * E[k]), max(0, 3 - R[k])^(1 + 1 / k)) for k in p",
        "when beta > 0 with changes: S[1] = 100; -> S[k] @ steps(t, [0, 2], [0, 3]) for k in p",
    ],
)
def test_paired_runs_have_the_same_path_by_either_strategy(lines, monkeypatch):
    towns = ring(lines, onset="after fixed(1.5)").with_values(n=30)
    options = {"paired": True, "flows": True, "stop": "sum(R) > 700"}
    network = exactly(towns, np.arange(7), 3, **options)
    monkeypatch.setattr(ssa, "suits_sparse", lambda *_, **__: False)
    kernel = exactly(towns, np.arange(7), 3, **options)
    for name in kernel.data_vars:
        np.testing.assert_allclose(network[name], kernel[name], rtol=1e-9)


@pytest.mark.parametrize("force", [NEAR, f"{SEASON} * {NEAR}", "sum(I) / n"])
def test_scenarios_run_alike_until_they_differ(force):
    one, other = (
        exactly(ring(change, force=force), [1.999, 4], 2, paired=True).S
        for change in ("", "at 2: beta = 0.2")
    )
    assert (one[:, 0] == other[:, 0]).all()
    assert one[:, 1].sum() < other[:, 1].sum()


def test_thinned_paths_depend_on_the_seed_and_the_run_alone():
    towns = ring("when I[k] > 8: R[k] = 0 for k in p", force=f"{SEASON} * sum(I) / n", onset="after fixed(1)")
    first = exactly(towns, [5], 5, threads=1).I.values[:, 0]
    more = {"threads": 2, "flows": True, "outputs": ["I", "peak"], "stop": "sum(I) + sum(E) < 0"}
    assert (exactly(towns, [1, 2, 5], 4, **more).I.values[:, 2] == first[:4]).all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("odd: -> S[1] @ 1e-6 * (1 + 1.01 * cos(t))", "rate of odd .* is -"),
        ("odd: -> S[1] @ 1e-6 * sqrt(2 - t)", "rate of odd .* is nan"),
        ("odd: -> S[1] @ max(0, sin(t)) * sqrt(-S[2])", "is nan|without bound"),
        ("odd[k]: -> S[k] @ 1e-9 * (100 - sum(R)) for k in p", r"rate of odd\[1\] .* is -1e-09"),
        ("-> S[1] @ 1 / (2 - t)", "grow without bound|is inf"),
        ("at 3: S[5] = S[5] - 100", r"would set S\[5\] to -.* at t = 3,"),
        ("when beta > 0.2: beta = 0.1; when beta < 0.2: beta = 0.3", "without end"),
        ("R[k] -> after fixed(beta - 1) for k in p", "positive time"),
    ],
)
def test_faults_are_named_as_in_small_models(line, message):
    with pytest.raises(KermackError, match=message):
        exactly(ring(line), [6])


def test_a_flow_is_held_back_only_once_its_rate_is_positive():
    with pytest.warns(KermackWarning, match=r"Z ran out at t = 2\.0"):
        run = exactly(ring("compartments Z = 0; Z -> @ 5 * max(0, t - 2)"), [6])
    assert run.Z.item() == 0
    assert exactly(ring("compartments Z = 0; Z -> @ 1; at 0: Z = 1000"), [1]).Z.item() > 980


def test_ctrl_c_stops_a_run_at_its_next_pause(monkeypatch):
    drive = SparseLanes.drive

    def interrupted(lanes):
        status = drive(lanes)
        _thread.interrupt_main()
        return status

    monkeypatch.setattr(SparseLanes, "drive", interrupted)
    with pytest.raises(KeyboardInterrupt):
        exactly(large("compartments X[p] = 0; -> X[k] @ 1e9 * (2 + sin(t)) for k in p"), [1])
