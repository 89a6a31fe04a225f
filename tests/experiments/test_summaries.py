import tracemalloc

import numpy as np
import pytest
from support import SIR, close, model

import kermack
from kermack import KermackError

SMALL = kermack.parse(SIR).with_values(S=199)
TIMES = np.linspace(0, 100, 6)


def test_statistics_of_counts_are_those_of_the_runs():
    options = {"method": "ssa", "runs": 3000, "seed": 2}
    runs = kermack.simulate(SMALL, TIMES, **options).I.values
    found = kermack.simulate(SMALL, TIMES, summary=True, **options).I
    assert found.sel(statistic="mean").values == close(runs.mean(axis=0), 1e-12)
    assert found.sel(statistic="variance").values == close(runs.var(axis=0, ddof=1), 1e-10)
    assert (found.sel(statistic=["min", "max"]).values == [runs.min(axis=0), runs.max(axis=0)]).all()
    expected = np.quantile(runs, [0.025, 0.5, 0.975], axis=0, method="inverted_cdf")
    assert (found.sel(statistic=["2.5%", "50%", "97.5%"]).values == expected).all()


def test_quantiles_of_real_numbers_are_close_to_those_of_the_runs():
    options = {"method": "langevin", "runs": 3000, "seed": 2, "dt": 0.5, "outputs": ["R"]}
    large = SMALL.with_values(S=1e6, I=100)
    runs = kermack.simulate(large, TIMES, **options).R.values
    found = kermack.simulate(large, TIMES, summary=[0.1, 0.9], **options).R.sel(statistic=["10%", "90%"])
    assert found.values == close(np.quantile(runs, [0.1, 0.9], axis=0, method="inverted_cdf"), 1e-3)


def test_a_summary_does_not_depend_on_the_threads():
    one, two = (
        kermack.simulate(SMALL, TIMES, method="ssa", runs=900, seed=1, summary=True, threads=k)
        for k in (1, 2)
    )
    assert one.identical(two)


def test_the_final_size_counts_everyone_who_was_ever_infected():
    options = {"method": "ssa", "runs": 300, "seed": 5}
    result = kermack.simulate(SMALL, [1e4], outputs=["recovery", "R", "final_size"], flows=True, **options)
    assert (result.final_size.values == result.R.values[:, 0]).all()
    assert (result["total(recovery)"].values == result.R.values).all()
    assert (result.infection.values + 1 == result.R.values).all()


def test_memory_does_not_grow_with_the_runs():
    death = model("compartments A = 3", "A -> @ A")
    peaks = []
    for runs in (2, 40_000, 160_000):
        tracemalloc.start()
        result = kermack.simulate(
            death, np.linspace(0, 1, 400), method="ssa", runs=runs, seed=1, summary=True
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 0.25 * 8 * 400 * 160_000
    share = np.exp(-1)
    error = (3 * share * (1 - share) / 160_000) ** 0.5
    assert abs(result.A.sel(statistic="mean")[-1] - 3 * share) < 4 * error


def test_a_result_that_memory_cannot_hold_is_refused_and_points_to_summaries():
    with pytest.raises(KermackError, match="summary=True"):
        kermack.simulate(SMALL, np.arange(1000), method="ssa", runs=10**9)


@pytest.mark.parametrize("method", ["ssa", "tau", "binomial", "langevin"])
def test_a_peak_between_the_reported_times_is_found(method):
    large = SMALL.with_values(S=199_000, I=1000)
    result = kermack.simulate(large, [60], method=method, runs=4, seed=1, outputs=["peak"])
    assert result.peak.values == close(200_000 * (1 - (1 + np.log(3 * 0.995)) / 3), 0.03)
