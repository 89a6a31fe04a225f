"""Exact simulation of large models, and the peaks and extinction times that every exact strategy notes."""

import numpy as np
import pytest
from scipy import linalg, stats
from support import assert_follows, close, model

import kermack
from kermack import KermackError, KermackWarning
from kermack.simulation.ssa.choose_strategy import suits_sparse
from kermack.simulation.system import System

TOWNS = (
    "index town = 1..n; parameters n = 300, beta = 2; compartments S[town] = 4, I[town] = 1, R[town] = 0",
    "infection[k]: S[k] -> I[k] @ beta * S[k] * I[k] / (S[k] + I[k] + R[k]) for k in town",
    "I[k] -> R[k] @ I[k] for k in town",
)
STRATEGIES = {
    "lanes": "parameters n = 1",
    "memory": "parameters n = 30",
    "sparse": "parameters n = 700",
    "scheduled": "parameters n = 1, q = 0; at 0.5: q = 1",
}


def small_epidemic_sizes(susceptible, beta):
    """P(k further infections) in one town of 5, from the jump chain."""
    chances, sizes = {(susceptible, 1): 1.0}, np.zeros(susceptible + 1)
    while chances:
        (s, i), chance = max(chances.items(), key=lambda item: 2 * item[0][0] + item[0][1])
        del chances[s, i]
        if i == 0:
            sizes[susceptible - s] += chance
            continue
        infects = beta * s / (beta * s + 5)
        for state, share in (((s - 1, i + 1), infects), ((s, i - 1), 1 - infects)):
            if share:
                chances[state] = chances.get(state, 0) + chance * share
    return sizes


def test_the_strategy_follows_the_size_and_the_coupling():
    mixed = model(
        "index a = 1..16; compartments S[a] = 9, I[a] = 1; parameters C[a, a] = 1",
        "S[i] -> I[i] @ S[i] * sum(C[i, j] * I[j] for j in a) for i in a",
    )
    models = (model(*TOWNS), model(*TOWNS).with_values(n=5), mixed)
    assert [suits_sparse(System.of(x)) for x in models] == [True, False, False]


@pytest.mark.parametrize("towns", [10, 300])
def test_separate_towns_have_the_final_sizes_of_the_jump_chain(towns):
    run = kermack.simulate(
        model(*TOWNS).with_values(n=towns), [1e3], method="ssa", runs=12_000 // towns, seed=1, flows=True
    )
    assert (run.infection == 4 - run.S).all()
    assert_follows(run.infection.values.ravel(), small_epidemic_sizes(4, 2))


def test_walkers_on_a_ring_spread_as_the_matrix_exponential_says():
    ring = model(
        "index place = 1..400; compartments X[k] = if(k == 1, 2000, 0) for k in place",
        "X[k] -> X[mod(k, 400) + 1] @ 2 * X[k] for k in place; X[k] -> X[mod(k - 2, 400) + 1] @ X[k] for k in place",
    )
    generator = 2 * np.roll(np.eye(400), 1, axis=1) + np.roll(np.eye(400), -1, axis=1) - 3 * np.eye(400)
    counts = kermack.simulate(ring, [3], method="ssa", runs=5, seed=1).X.values.sum(axis=(0, 1))
    assert_follows(np.repeat(np.arange(400), counts.astype(int)), linalg.expm(3 * generator)[0].clip(0))


def test_a_total_over_all_places_is_kept_up_to_date():
    """Everyone dies at the rate N, so N falls at the rate N^2 however it is spread."""
    crowd = model(
        "index p = 1..500; compartments X[k] = (k <= 6) for k in p; let N = sum(X); X[k] -> @ X[k] * N for k in p"
    )
    rates = np.arange(7.0) ** 2
    law = linalg.expm(0.2 * (np.diag(rates[1:], -1) - np.diag(rates)))[6]
    assert_follows(
        kermack.simulate(crowd, [0.2], method="ssa", runs=4000, seed=1, outputs=["N"]).N.values[:, 0], law
    )


@pytest.mark.parametrize("size", [10, 300])
def test_paths_depend_on_the_seed_and_the_run_alone(size):
    towns, options = model(*TOWNS).with_values(n=size), {"times": [0.5, 1], "method": "ssa", "seed": 3}
    first = kermack.simulate(towns, runs=4, threads=2, width=8, **options).I.values
    other = kermack.simulate(towns, runs=2, threads=1, flows=True, outputs=["I", "peak"], **options)
    assert (other.I.values == first[:2]).all()
    assert (kermack.sweep(towns, {"beta": [1, 2]}, runs=4, **options).I.sel(beta=2).values == first).all()


@pytest.mark.parametrize("size", [10, 300])
def test_stops_limits_and_bad_rates_work_as_in_small_models(size):
    def towns(*more):
        return model(*TOWNS, *more).with_values(n=size)

    options = {"times": [50], "method": "ssa", "seed": 1}
    stopped = kermack.simulate(towns(), stop="sum(R) >= 7", **options)
    assert stopped.R.sum() == 7
    assert 0 < stopped.stop_time.item() < 5
    with pytest.raises(KermackError, match="limit of 9 events"):
        kermack.simulate(towns(), max_events=9, **options)
    with pytest.raises(KermackError, match="rate of odd"):
        kermack.simulate(towns("odd: -> S[1] @ 0.5 - R[2]"), **options)
    with pytest.warns(KermackWarning, match=r"S\[1\] ran out"):
        assert kermack.simulate(towns("S[1] -> @ 10"), **options).S.min() == 0


def with_strategy(name, *lines):
    """Idle places make a model large."""
    made = model(STRATEGIES[name], "index k = 1..n; compartments Z[k] = 0; Z[i] -> @ Z[i] for i in k", *lines)
    assert suits_sparse(System.of(made)) == (name == "sparse")
    return made


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_extinction_comes_with_the_last_of_the_recoveries(strategy):
    fading = with_strategy(strategy, "compartments S = 0, I = 5; infected I; S -> I @ S * I; I -> @ I")
    run = kermack.simulate(fading, [3], method="ssa", runs=3000, seed=1, outputs=["I", "extinction_time"])
    times = run.extinction_time.values
    assert (np.isnan(times) == (run.I.values[:, 0] > 0)).all()
    assert stats.kstest(times[~np.isnan(times)], lambda t: (np.expm1(-t) / np.expm1(-3)) ** 5).pvalue > 1e-4


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_peak_is_that_of_the_whole_path(strategy):
    sir = with_strategy(strategy, "compartments S = 12, I = 2; infected I; S -> I @ 0.3 * S * I; I -> @ I")
    options, times = {"method": "ssa", "runs": 6, "seed": 1}, np.linspace(0, 4, 400_001)
    path = kermack.simulate(sir, times, outputs=["I"], **options).I.values
    run = kermack.simulate(sir, [4], outputs=["peak", "peak_time"], **options)
    assert (run.peak.values == path.max(axis=1)).all()
    assert run.peak_time.values == close(times[path.argmax(axis=1)], abs=1e-5)
