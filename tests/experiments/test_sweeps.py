import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats
from support import SIR, TWO_GROUPS, close, model

import kermack
from kermack import KermackError, KermackWarning

TIMES = np.linspace(0, 30, 7)
SMALL = kermack.parse(SIR)
NOISY = kermack.parse(SIR + "noise beta @ 0.01\n")


def test_each_name_of_a_grid_is_a_dimension_with_the_exact_solution():
    decay = model("compartments A = 10; parameters k = 1", "A -> @ k * A")
    result = kermack.sweep(decay, {"k": [0.01, 0.02, 0.05], "A": [1, 5]}, times=TIMES, rtol=1e-10)
    assert result.A.dims == ("k", "A_start", "time")
    expected = (result.A_start * np.exp(-result.k * result.time)).transpose(*result.A.dims)
    assert result.A.values == close(expected.values, 1e-8)


@pytest.mark.parametrize(
    ("method", "options"),
    [("ssa", {}), ("tau", {}), ("binomial", {"dt": 0.5}), ("sde", {"dt": 0.1}), ("langevin", {"dt": 0.1})],
)
def test_every_set_has_the_runs_of_simulate(method, options):
    base, options = NOISY if method == "sde" else SMALL, {"method": method, "runs": 5, "seed": 4, **options}
    result = kermack.sweep(base, {"beta": [0.2, 0.3, 0.5], "I": [50, 90]}, TIMES, flows=True, **options)
    for beta in (0.2, 0.5):
        for start in (50, 90):
            alone = kermack.simulate(base.with_values(beta=beta, I=start), TIMES, flows=True, **options)
            for name in ("I", "N", "recovery"):
                assert result[name].sel(beta=beta, I_start=start).values == close(alone[name].values, 1e-12)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("bardina-delay", {"r": [0, 1, 2]}),
        ("measles-seasonal", None),
        ("linked-towns", None),
        ("immigration-seasons", None),
    ],
)
def test_delays_events_and_environments_are_swept_too(name, values):
    base = kermack.load(name)
    first = next(x for x, value in base.parameters.items() if value > 0 and "[" not in x)
    ((swept, points),) = (values or {first: base.parameters[first] * np.array([0.9, 1.0])}).items()
    times = base.start_time + np.linspace(0, 0.2 * (base.run[1] - base.run[0]), 5)
    result = kermack.sweep(base, {swept: points}, times, seed=1)
    for point in points:
        alone = kermack.simulate(base.with_values({swept: point}), times, seed=1)
        for output in alone.data_vars:
            assert result[output].sel({swept: point}).values == close(alone[output].values, 1e-5, 1e-6)


def test_a_swept_time_of_intervention_acts_in_each_set_at_its_own_time():
    step = model("compartments A = 0; parameters t0 = 1", "-> A @ if(t < t0, 0, 1)")
    assert kermack.sweep(step, {"t0": [1, 2.5, 4]}, [5]).A.values.ravel() == close([4, 2.5, 1])


def test_a_failed_set_is_marked_and_the_rest_are_kept(tmp_path):
    growth = model("compartments A = 1; parameters k = 1", "-> A @ k * A^2")
    with pytest.warns(KermackWarning, match="1 of 3 sets lack a result"):
        result = kermack.sweep(growth, {"k": [0.1, 2, 0.5]}, [1])
    assert result.A.values[[0, 2], 0] == close([1 / 0.9, 2], 1e-5)
    assert np.isnan(result.A.values[1]).all()
    assert [bool(x) for x in result.failure.values] == [False, True, False]
    result.to_netcdf(tmp_path / "sweep.nc")
    assert xr.load_dataset(tmp_path / "sweep.nc").failure.values.tolist() == result.failure.values.tolist()


@pytest.mark.parametrize(("name", "bad", "reason"), [("I", 1.5, "whole"), ("gamma", -1, "at least 0")])
def test_a_bad_set_of_random_runs_is_marked(name, bad, reason):
    with pytest.warns(KermackWarning, match=reason):
        result = kermack.sweep(SMALL, {name: [1, bad, 2]}, TIMES, method="ssa", runs=3, seed=1)
    assert np.isnan(result.I).all(["run", "time"]).values.tolist() == [False, True, False]


def test_thresholds_follow_the_closed_forms():
    betas, gammas = np.linspace(0.05, 0.5, 10), [0.1, 0.2]
    result = kermack.sweep(SMALL, {"beta": betas, "gamma": gammas})
    assert result.R0.values == close((result.beta / result.gamma).values)
    assert result.growth_rate.values == close((result.beta - result.gamma).values, abs=1e-9)
    odds = kermack.sweep(SMALL, {"beta": [0.05, 0.2, 0.4]}, outputs=["minor_outbreak_probability"])
    assert odds.minor_outbreak_probability.values == close([1, 0.5, 0.25])


def test_peak_and_final_size_follow_the_closed_forms():
    result = kermack.sweep(SMALL, {"beta": [0.2, 0.4]}, [600], outputs=["peak", "final_size"], rtol=1e-9)
    for k, r in enumerate([2, 4]):
        left = optimize.brentq(lambda s, r=r: np.log(s / 999) + r * (1 - s / 1000), 1e-6, 900)
        assert result.final_size[k].item() == close(1000 - left)
        assert result.peak[k].item() == close(1000 - 1000 / r * (1 + np.log(0.999 * r)), 1e-4)


@pytest.mark.parametrize("design", ["latin", "sobol"])
def test_a_sample_has_one_set_in_each_stratum(design):
    ranges = {"beta": (0.2, 0.6), "gamma": (0.01, 1, "log"), "I": stats.uniform(1, 9)}
    result = kermack.sweep(SMALL, ranges, design=design, samples=32, seed=3)
    for shares in ((result.beta - 0.2) / 0.4, np.log10(result.gamma) / 2 + 1, (result.I_start - 1) / 9):
        assert sorted((32 * shares.values).astype(int)) == list(range(32))
    assert result.R0.values == close((result.beta / result.gamma).values)


def test_a_column_of_remarks_is_left_out_but_a_misspelt_one_is_refused(tmp_path):
    frame = pd.DataFrame({"scenario": ["low", None], "beta": [0.3, 0.5], "gamma": [0.1, 0.25]})
    frame.to_csv(tmp_path / "sets.csv", index=False)
    for table in (frame, tmp_path / "sets.csv"):
        with pytest.warns(kermack.KermackWarning, match="column scenario"):
            assert kermack.sweep(SMALL, table).R0.values == close([3, 2])
    with pytest.raises(kermack.KermackError, match="Did you mean 'gamma'"):
        kermack.sweep(SMALL, pd.DataFrame({"gama": [0.1]}))


def test_a_table_of_sets_reads_alike_from_a_frame_and_a_file(tmp_path):
    path = tmp_path / "sets.csv"
    path.write_text("beta;gamma\r\n0,3;0,1\r\n0,5;0,25\r\n", encoding="utf-8-sig")
    for table in (path, pd.DataFrame({"beta": [0.3, 0.5], "gamma": [0.1, 0.25]})):
        assert kermack.sweep(SMALL, table).R0.values == close([3, 2])


def test_an_element_of_an_indexed_value_can_be_swept():
    result = kermack.sweep(kermack.parse(TWO_GROUPS), {"C[child, child]": [4, 8]}, [1, 2], thresholds=True)
    expected = [max(abs(np.linalg.eigvals(0.2 * np.array([[c, 6], [2, 5]])))) for c in (4, 8)]
    assert result.R0.values == close(expected)
    assert result.I.shape == (2, 2, 2)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"betta": [1]}, {}, "beta"),
        ({"beta": []}, {}, "at least one"),
        ({"beta": "high"}, {}, "numbers"),
        ({"beta": (1, 0)}, {"samples": 4}, "low to high"),
        ({"beta": [1]}, {"design": "latin"}, "samples"),
        ({"beta": np.arange(1e4), "gamma": np.arange(1e4)}, {}, "limit"),
        ({"beta": np.arange(3e3), "gamma": np.arange(3e3)}, {"times": np.arange(1e5)}, "GB"),
    ],
)
def test_a_bad_sweep_is_refused_with_its_cause(values, options, message):
    with pytest.raises(KermackError, match=message):
        kermack.sweep(SMALL, values, **options)
