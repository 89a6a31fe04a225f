"""Exact simulation with counts large enough to have ranges, and runs that pass between lanes and graph."""

import numpy as np
import pytest
from scipy import linalg, stats
from support import assert_follows, close, model

import kermack
from kermack import KermackError, KermackWarning
from kermack.native.kernels import rejection_sampling, sum_tree
from kermack.native.llvm.builder import Builder
from kermack.native.llvm.compiler import kept_for_ever, work_array
from kermack.simulation.ssa.sparse import bytecode
from kermack.simulation.ssa.sparse.solve import SparseLanes

PLACES = "index p = 1..n; parameters n = 150"
NEAR = "(I[k] + 0.1 * I[mod(k, n) + 1])"
RINGS = {
    "plain": {},
    "seasons": {"force": f"(1 + 0.5 * cos(t)) * {NEAR}"},
    "total": {"force": "sum(I) / n"},
    "weighted total": {"force": "1000 * sum(I[j] / N[j] for j in p) / n"},
    "saturating": {"force": "200 * (1 - exp(-I[k] / 100)) * (1 - I[k] / 900)"},
    "fixed stay": {"onset": "after fixed(2)"},
    "campaigns": {"more": "every 1: S[k] = 0.8 * S[k] for k in p"},
    "triggers": {"more": "when I[k] > 70: beta[k] = 0.5 for k in p"},
    "vital": {
        "more": "-> S[k] @ 0.05 * N[k] for k in p; R[k] -> @ 0.1 * R[k] for k in p; S[k] -> @ 2 for k in p"
    },
}


def ring(force=NEAR, onset="@ 0.5 * E[k]", more=""):
    return model(
        "index p = 1..n; parameters n = 50, beta[p] = 1; infected E, I",
        "compartments S[p] = 600, E[p] = 0, I[p] = 60, R[p] = 340",
        "let N[k] = S[k] + E[k] + I[k] + R[k] for k in p",
        f"infection[k]: S[k] -> E[k] @ beta[k] * S[k] * {force} / N[k] for k in p",
        f"E[k] -> I[k] {onset} for k in p; I[k] -> R[k] @ 0.2 * I[k] for k in p",
        more,
    )


def some_long(names, *quick):
    return [pytest.param(x, marks=() if x in quick else pytest.mark.long) for x in names]


def exactly(subject, times, runs=1, **options):
    return kermack.simulate(subject, times, method="ssa", runs=runs, seed=1, **options)


@pytest.mark.parametrize("name", some_long(RINGS, "weighted total", "triggers", "fixed stay"))
def test_the_kernels_give_the_paths_of_the_driver_and_the_interpreter(name, monkeypatch):
    quick = exactly(ring(**RINGS[name]), [2, 6], 2)
    whole = rejection_sampling.candidate_kernel

    @kept_for_ever  # as the real one is, since only its address is handed on
    def leaves_every_candidate(*form):
        b = Builder(1)
        return b.compile(b.scalar(f"call i64 inttoptr (i64 {whole(*form).address} to ptr)(ptr %work, i64 0)"))

    monkeypatch.setattr(rejection_sampling, "candidate_kernel", leaves_every_candidate)
    monkeypatch.setattr(bytecode, "commonest", lambda *_: [])
    # Asking for more makes another program, and may not change the paths either.
    more = {"flows": True, "stop": "sum(R) < 0 or S[1] * I[2] < 0"}
    plain = exactly(ring(**RINGS[name]), [1, 2, 6], 2, **more)
    assert plain.attrs["events"] == quick.attrs["events"]
    assert (plain.S[:, 1:] == quick.S).all()
    assert (plain.I[:, 1:] == quick.I).all()


@pytest.mark.parametrize("name", some_long([x for x in RINGS if x != "triggers"], "weighted total"))
def test_large_towns_near_their_equations(name):
    towns = ring(**RINGS[name]).with_values(S=6000, I=600, R=3400)
    if name == "saturating":
        towns = towns.with_values(beta=0.3)
    run, mean = exactly(towns, [3], 8), kermack.simulate(towns, [3])
    errors = (run.I.values[:, 0] - mean.I.values[0]).mean(axis=1)
    assert abs(errors.mean()) < 6 * stats.sem(errors)


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("2 * S[k] * I[k] / (S[k] + I[k])", lambda i: 2 * (60 - i) * i / 60),
        ("S[k] * I[k]^2 / 500", lambda i: (60 - i) * i**2 / 500),
        ("I[k] * (60 - I[k]) / 6", lambda i: i * (60 - i) / 6),
        ("S[k] * if(I[k] > 25, 0.1, 3)", lambda i: (60 - i) * np.where(i > 25, 0.1, 3)),
        ("S[k] * exp(20 - I[k])", lambda i: (60 - i) * np.exp(20.0 - i)),
        ("S[k] / (I[k] - 18.5)^2", lambda i: (60 - i) / (i - 18.5) ** 2),
    ],
)
def test_separate_towns_follow_the_master_equation(text, rate):
    towns = model(
        PLACES,
        "compartments S[p] = 40, I[p] = 20",
        f"S[k] -> I[k] @ {text} for k in p; I[k] -> S[k] @ I[k] for k in p",
    )
    cases = np.arange(61.0)
    moves = np.diag(rate(cases)[:-1], 1) + np.diag(cases[1:], -1)
    law = linalg.expm(0.7 * (moves - np.diag(moves.sum(axis=1))))[20]
    assert_follows(exactly(towns, [0.7], 60).I.values.ravel(), law.clip(0))


def test_triggers_act_at_the_very_event():
    taps = model(
        PLACES,
        "compartments X[p] = 1000; parameters open[p] = 1, shut[p] = 0; X[k] -> @ open[k] * X[k] for k in p",
        "when X[k] <= 900: open[k] = 0, shut[k] = t for k in p",
    )
    run = exactly(taps, [1], 5)
    assert (run.X == 900).all()
    # The hundredth of a thousand to go.
    assert stats.kstest(-np.expm1(-run.shut.values.ravel()), stats.beta(100, 901).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("stop", "left"),
    [
        ("sum(X) <= 140001", 140_001),
        ("140001.5 > sum(X)", 140_001),
        ("sum(X) < 140001 or X[1] > 1000", 140_000),
        ("sum(X) / n < 990", 148_499),
        ("sum(X) < 150000 and sum(X) != 149999 and sum(Y) >= 3 * n", 149_550),
    ],
)
def test_a_stop_acts_at_the_very_event(stop, left):
    draining = model(PLACES, "compartments X[p] = 1000, Y[p] = 0; X[k] -> Y[k] @ X[k] for k in p")
    run = exactly(draining, [1], 5, stop=stop)
    assert (run.X.values.sum(axis=(1, 2)) == left).all()
    assert run.attrs["events"] == 5 * (150_000 - left)


def test_a_total_follows_the_events_that_set_its_members():
    """Each birth raises the total, so after the doubling it is a Yule process from 4 * 150."""
    growing = model(
        PLACES,
        "compartments X[p] = 2; let N = sum(X); -> X[k] @ (t > 1) * N / n for k in p",
        "at 0.5: X[k] = 2 * X[k] for k in p",
    )
    sizes = exactly(growing, [1.2], 400, outputs=["N"]).N.values[:, 0]
    assert_follows(sizes - 600, stats.nbinom.pmf(range(300), 600, np.exp(-0.2)))


def test_the_peak_is_exact_among_large_counts():
    towns, times = ring().with_values(S=100, I=5, beta=8), np.linspace(0, 12, 6001)
    noted = exactly(towns, [12], 3, outputs=["peak", "peak_time"])
    seen = exactly(towns, np.unique([*times, *noted.peak_time.values]), 3, outputs=["I"]).I.sum("p")
    assert (noted.peak == seen.max("time")).all()


def test_the_tree_holds_the_sums_of_its_leaves():
    weights = np.random.default_rng(1).lognormal(0, 20, 300) * (np.arange(300) % 3 > 0)
    sums, running, work = sum_tree.empty_tree(300), sum_tree.empty_tree(300), work_array(3, 1).ravel()
    work.view(np.int64)[1:] = sums.ctypes.data, running.ctypes.data
    for leaf, weight in [*enumerate([np.inf] * 300), *enumerate(weights)]:
        work[sum_tree.WEIGHT] = weight
        sum_tree.leaf_kernel(3)(work, leaf)
    assert sums[1] == close(weights.sum(), rel=1e-14)
    assert running.reshape(-1, 8)[1:, 1:] == close(sums.reshape(-1, 8)[1:, :-1].cumsum(axis=1), rel=1e-14)
    assert (np.diff(running.reshape(-1, 8)) >= 0).all()


@pytest.fixture
def passes(monkeypatch):
    """For each time that the graph took a run over, whether the run ended there."""
    ended, take_over = [], SparseLanes.take_over
    monkeypatch.setattr(SparseLanes, "take_over", lambda *x: ended.append(take_over(*x)) or ended[-1])
    return ended


def dwindling(*more):
    """A middle-sized model whose counts fall from hundreds to a few, while people keep arriving."""
    return model(
        "index p = 1..n; parameters n = 30, leaving = 1; compartments A[p] = 600, B[p] = 0; infected B",
        "-> A[k] @ 2 for k in p; A[k] -> B[k] @ 0.5 * A[k] for k in p; A[k] -> B[mod(k, n) + 1] @ 0.5 * A[k] for k in p",
        "B[k] -> @ leaving * B[k] for k in p",
        *more,
    )


def test_a_run_that_passes_to_the_graph_and_back_keeps_its_law(passes):
    run = exactly(dwindling(), [1, 4, 100], 100)
    assert passes == [False] * 100
    for time in (1, 4, 100):
        first, later = stats.binom(600, np.exp(-time)), stats.poisson(-2 * np.expm1(-time))
        law = np.convolve(first.pmf(range(601)), later.pmf(range(30)))
        assert_follows(run.A.sel(time=time).values.ravel(), law)
    # Those present at the start have two events, and those who arrive have three.
    assert run.attrs["events"] == close(100 * 30 * (2 * 600 + 3 * 200 - 6), rel=0.005)


def test_passing_depends_on_the_seed_and_the_run_alone(passes):
    first = exactly(dwindling(), [2, 50], 11, threads=1).B.values
    other = exactly(dwindling(), [1, 2, 50], 5, threads=2, width=2, outputs=["B", "peak"], stop="A[1] < 0")
    assert (other.B.values[:, 1:] == first[:5]).all()
    assert (exactly(dwindling(), [2]).B.values[0] == first[0, :1]).all()
    swept = kermack.sweep(dwindling(), {"leaving": [2, 1]}, times=[2, 50], method="ssa", runs=3, seed=1)
    assert (swept.B.sel(leaving=1).values == first[:3]).all()
    assert set(passes) == {True, False}
    assert other.peak.values == close(30 * 600 / np.e, rel=0.05)


def test_limits_and_faults_are_met_in_a_run_that_was_passed_on(passes):
    stopped = exactly(dwindling(), [9], 3, stop="sum(A) <= 5000")
    assert (stopped.A.values.sum(axis=(1, 2)) == 5000).all()
    assert passes == [True] * 3
    with pytest.raises(KermackError, match="limit of 15,000 events"):
        exactly(dwindling(), [9], max_events=15_000)
    with pytest.raises(KermackError, match="rate of odd .* is -1e-09 .* A.1. = 149"):
        exactly(dwindling("odd: -> B[1] @ 1e-9 * (A[1] - 150)"), [9])
    with pytest.warns(KermackWarning, match="Z ran out"):
        assert exactly(dwindling("compartments Z = 100; Z -> @ 70"), [50]).Z.item() == 0
