import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, stats
from support import SIR, TWO_GROUPS, close, model

import kermack
from kermack import KermackError, KermackWarning
from kermack.model.expressions.expression import ONE, ZERO
from kermack.model.structure import Event

SEASONS = "environment s = a, b; switch a -> b @ 1; switch b -> a @ 1"
NAN = float("nan")


def last(text, time, **options):
    return kermack.moments(model(text), [time], **options).isel(time=0)


def binomial(n, p):
    return n * p, n * p * (1 - p)


@pytest.mark.parametrize(
    ("text", "time", "mean", "variance"),
    [
        ("compartments X = 7; X -> 2 X @ 0.5 * X; X -> @ 0.2 * X", 4, 7 * np.exp(1.2), 7 * 0.7 / 0.3 * np.exp(1.2) * np.expm1(1.2)),
        ("compartments X = 0; -> X @ 6; X -> @ 2 * X", 1, -3 * np.expm1(-2), -3 * np.expm1(-2)),
        ("compartments X = 0; -> 3 X @ 2", 5, 30, 90),
        ("compartments X = 1e12; X -> @ 1e-12 * X", 1, 1e12 - 1, 1),
        ("compartments X = 9; X -> @ X", 40, *binomial(9, np.exp(-40))),
        ("compartments X = 9; X -> @ t * X; run 1 to 2", 2, *binomial(9, np.exp(-1.5))),
        ("compartments X = 9; X -> @ delay(X, 0)", 1, *binomial(9, np.exp(-1))),
        ("compartments X = 9; variables y = 0; y' = 1; X -> @ y * X", 2, *binomial(9, np.exp(-2))),
        ("compartments X = 9; parameters b = 0; X -> @ X + b * X^2", 1, *binomial(9, np.exp(-1))),
        ("compartments X = 0; -> X @ if(t > 50 and t < 50.001, 1000, 0)", 100, 1, 1),
        ("compartments X = 0; -> X @ 1000 * exp(-((t - 20.3) / 0.001)^2)", 100, np.pi**0.5, np.pi**0.5),
        ("compartments X = 0; -> X @ 50 * (tanh(1000 * (t - 20)) - tanh(1000 * (t - 20.1)))", 100, 10, 10),
        ("compartments X = 50, Y = 0; X -> Y after erlang(shape = 4, mean = 6); X -> @ 0.1 * X", 5, *binomial(50, stats.gamma.sf(5, 4, scale=1.5) * np.exp(-0.5))),
        ("variables x = 2; parameters a = 0; noise a @ 0.5; x' = a - x", 1, 2 / np.e, -0.125 * np.expm1(-2)),
        ("variables x = 2; parameters a = 1; noise a @ 0.5; x' = -a * x", 2, 2 * np.exp(-2), 4 * np.exp(-4) * np.expm1(0.5)),
        (f"compartments X = 1e9; {SEASONS}; parameters r[s] = [1e-9, 1e-9]; X -> @ r[s] * X", 3, 1e9 - 3, 3),
        (f"variables x = 1e9; {SEASONS}; parameters v[s] = [1, -1]; x' = v[s]", 2, 1e9 + 0.49, 2 + np.expm1(-4) / 2 - np.expm1(-4) ** 2 / 4),
        ("compartments A = 100, B = 0; A -> B @ 1e6 * A; B -> A @ 1e6 * B; A -> @ A; B -> @ B", 2, *binomial(100, np.exp(-2) / 2)),
    ],
)  # fmt: skip
def test_linear_models_have_their_closed_forms(text, time, mean, variance):
    result = last(text, time)
    assert result.attrs["method"] == "exact"
    assert (result["mean"].values[0], result["variance"].values[0]) == close((mean, variance), 1e-7, 0)


def test_declared_noise_adds_to_demographic_noise_or_stands_alone():
    text = "compartments X = 100; parameters a = 1; noise a @ 0.5; X -> @ a * X"
    alone = 1e4 * np.exp(-4) * np.expm1(0.5)
    assert last(text, 2, demographic=False)["variance"].item() == close(alone)
    assert last(text, 2)["variance"].item() == close(alone + 100 * (np.exp(-2) - np.exp(-3.5)) / 0.75)


def test_two_environments_act_as_their_product():
    flows = "compartments X = 20; -> X @ 3; X -> @ {} * X"
    two = f"{SEASONS}; environment w = c, d; switch c -> d @ 2; parameters r[s] = [1, 2], k[w] = [1, 5]"
    one = (
        "environment z = ac, bc, ad, bd; parameters r[z] = [1, 2, 5, 10]; switch ac -> bc @ 1; switch bc -> ac @ 1;"
        "switch ad -> bd @ 1; switch bd -> ad @ 1; switch ac -> ad @ 2; switch bc -> bd @ 2"
    )
    xr.testing.assert_allclose(
        last(f"{two}; {flows.format('r[s] * k[w]')}", 1), last(f"{one}; {flows.format('r[z]')}", 1), rtol=1e-8
    )


def test_a_long_chain_of_compartments_is_multinomial():
    result = last("index k = 1..120; compartments X[k] = 0, Y = 50; Y -> X[1] @ Y; X[i] -> X[i+1] @ X[i] for i in 1..119", 3)  # fmt: skip
    chances = stats.poisson.pmf([1, 2, 3], 3)
    names = ["X[1]", "X[2]", "X[3]"]
    expected = 50 * (np.diag(chances) - np.outer(chances, chances))
    assert result["covariance"].sel(compartment=names, other=names).values == close(expected)


def test_the_linear_noise_approximation_fits_a_large_population():
    large, runs = model(SIR).with_values(S=19_000, I=1000), 4000
    result = kermack.moments(large, [15]).isel(time=0)
    paths = kermack.simulate(large, [15], method="ssa", runs=runs, seed=1)
    samples = np.hstack([paths[x].values for x in "SIR"])
    assert result.attrs["method"] == "linear-noise"
    assert samples.mean(axis=0) == close(result["mean"].values, 2e-3)
    deviations = np.sqrt(result["variance"].values)
    errors = (np.cov(samples.T) - result["covariance"].values) / np.outer(deviations, deviations)
    assert abs(errors).max() < 4.5 * np.sqrt(2 / runs)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (SIR, "may die out"),
        ("compartments S = 0.99, I = 0.01; S -> I @ S * I; I -> @ 0.1 * I", "fractions"),
        ("compartments X = 5; -> X @ 1; X -> @ 1", "too few to take"),
        ("compartments X = 1000; -> X @ if(X > 2000, 10, 100)", "threshold"),
    ],
)
def test_a_doubtful_approximation_is_warned_of(text, doubt):
    with pytest.warns(KermackWarning, match=doubt):
        assert last(text, 30, long_run=False).attrs["method"] == "linear-noise"


@pytest.mark.parametrize(
    ("flow", "reason"), [("X -> @ 2", "does not vanish"), ("2 X -> @ X / 100", "does not vanish"), ("-> X @ 2000 - X", "negative")]
)  # fmt: skip
def test_affine_rates_that_meet_a_boundary_are_not_called_exact(flow, reason):
    result = last(f"compartments X = 1000; {flow}", 1)
    assert result.attrs["method"] == "linear-noise"
    assert reason in result.attrs["method_note"]


@pytest.mark.parametrize(
    ("text", "mean", "variance"),
    [
        ("compartments X = 0; -> X @ 6; X -> @ 2 * X", [3], [3]),
        ("compartments X = 5; -> X @ 2 * X; X -> @ X", [NAN], [NAN]),
        ("compartments X = 0; -> X @ 2 * X", [0], [0]),
        ("compartments X = 5; -> X @ X; X -> @ X", [5], [NAN]),
        ("compartments X = 0, D = 0; -> X @ 6; X -> D @ 2 * X", [3, NAN], [3, NAN]),
        ("compartments A = 1e9, B = 0; A -> B @ A; B -> A @ 3 * B", [7.5e8, 2.5e8], [1.875e8] * 2),
        ("compartments A = 8, B = 0, C = 0; A -> B @ A; A -> C @ 3 * A", [0, 2, 6], [0, 1.5, 1.5]),
        # The total progeny of a subcritical birth-death process.
        ("compartments X = 1, D = 0; -> X @ X; X -> D @ 2 * X", [0, 2], [0, 6]),
        ("compartments X = 0; -> X @ if(t < 30, 1, 4); X -> @ X", [4], [4]),
        ("compartments X = 0; -> X @ if(t < 30, 1, 0)", [30], [30]),
        ("compartments X = 0; -> X @ 2 + sin(t); X -> @ X", [NAN], [NAN]),
        ("variables x = 1; parameters a = 0; noise a @ 0.5; x' = a - x", [0], [0.125]),
        ("variables x = 1; parameters a = 0; noise a @ 0.5; x' = a", [1], [NAN]),
        ("variables x = 1; parameters a = 1; noise a @ 1.5; x' = -a * x", [0], [NAN]),
        ("variables x = 1, y = 0; x' = y; y' = -x", [NAN, NAN], [NAN, NAN]),
        (f"compartments X = 10; {SEASONS}; parameters r[s] = [0, 1.4]; -> X @ 1 + r[s] * X; X -> @ X", [11.5], [NAN]),
        (f"compartments X = 10; {SEASONS}; parameters r[s] = [0, 1.9]; -> X @ 1 + r[s] * X; X -> @ X", [NAN], [NAN]),
        (f"compartments A = 8, B = 0; {SEASONS}; parameters r[s] = [1, 3]; A -> B @ r[s] * A; B -> A @ r[s] * B", [4, 4], [2, 2]),
        ("compartments S = 8000, I = 1000; S -> I @ 3 * S * I / 9000; I -> S @ I", [3000, 6000], [3000, 3000]),
        ("compartments X = 500; -> X @ 2 * X; X -> @ X + X^2 / 1000", [1000], [2000]),
    ],
)  # fmt: skip
def test_the_long_run_exists_only_where_it_should(text, mean, variance):
    result = last(text, 1)
    for name, status, expected in (("mean", "mean", mean), ("variance", "covariance", variance)):
        assert result[f"long_run_{name}"].values == pytest.approx(expected, rel=1e-7, abs=1e-9, nan_ok=True)
        assert (result.attrs[f"long_run_{status}_status"] == "exists") == (not np.isnan(expected).any())


def test_the_long_run_of_one_wave_is_the_normal_law_of_its_final_size():
    result = kermack.moments(model(SIR).with_values(S=990_000, I=10_000), [1])
    escaping, ratio, r0 = result["long_run_mean"].values[0] / 990_000, 1 / 99, 2.97
    assert escaping == close(np.exp(-r0 * (1 + ratio - escaping)))
    variance = (escaping * (1 - escaping) + (r0 * escaping) ** 2 * (1 + ratio - escaping)) / (
        1 - r0 * escaping
    ) ** 2
    assert result["long_run_variance"].values[0] == close(990_000 * variance)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("compartments X = 5; X -> @ delay(X, 1)", "a delay.*langevin"),
        ("compartments X = 5; X -> after fixed(2)", "a fixed stay.*ssa"),
        (f"compartments X = 5; {SEASONS}; X -> @ X^2", "environment with nonlinear rates"),
        ("compartments X = 5; environment s = a, b; switch a -> b @ X; X -> @ X", "depends on the state"),
        ("compartments X = 5; X -> @ 1", "X runs out"),
        ("compartments X = 5; -> X @ sin(t)", "rates of at least 0"),
        ("compartments X = 0; -> X @ 1 / X", "is inf"),
        ("compartments X = 500; -> X @ X^2", "grows without bound"),
        ("index k = 1..700; compartments X[k] = 1; X[i] -> @ X[i] for i in k", "limit is 200,000"),
        ("index k = 1..60; compartments X[k] = 1; X[i] -> @ 1e7 * X[i] for i in k", "stiff.*limit"),
    ],
)
def test_what_cannot_be_honoured_is_refused(text, message):
    with pytest.raises(KermackError, match=f"(?s){message}"):
        last(text, 10)


def test_results_are_labelled_and_survive_saving(tmp_path):
    result = kermack.moments(model(TWO_GROUPS).with_values(I=200), [0, 5], long_run=False)
    assert result["covariance"].dims == ("time", "compartment", "other")
    assert result["mean"].sel(time=0, compartment="S[child]") == 1000
    result = kermack.moments(model("compartments X = 0, D = 0; -> X @ 6; X -> D @ 2 * X"), [0, 5])
    for suffix in ("nc", "json", "csv"):
        kermack.save(result, tmp_path / f"m.{suffix}")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "m.nc"), result)
    assert json.loads((tmp_path / "m.json").read_text())["data_vars"]["long_run_mean"]["data"] == [
        close(3),
        None,
    ]
    assert pd.read_csv(tmp_path / "m.csv")["covariance[X, X]"][1] == close(-3 * np.expm1(-10))


def test_one_individual_follows_the_exponential_of_its_generator():
    text = "compartments A = 3, B = 0; -> A @ 5 + A * B; A -> B @ 2 * A; B -> A @ B; B -> @ 0.5 * B"
    result = kermack.transition_probabilities(model(text), [0, 0.3, 4])
    assert result["destination"].values.tolist() == ["A", "B", "(outside)"]
    generator = np.array([[-2, 2, 0], [1, -1.5, 0.5], [0, 0, 0]])
    assert result["probability"].values == close(
        np.array([linalg.expm(generator * t) for t in (0, 0.3, 4)]), 1e-10
    )


@pytest.mark.parametrize(
    ("flow", "staying"),
    [
        ("A -> B after erlang(shape = 3, mean = 2)", stats.gamma.sf(2, 3, scale=2 / 3)),
        ("A -> B @ if(t > 1 and t < 1.001, 500, 0) * A + t * A", np.exp(-2.5)),
        ("A -> B @ 1e9 * A; B -> A @ 3e9 * B", 0.75),
        (f"{SEASONS}; parameters r[s] = [1, 3]; A -> B @ r[s] * A", linalg.expm(2 * np.array([[-2, 1], [1, -4]]))[0].sum()),
    ],
)  # fmt: skip
def test_one_individual_honours_stays_time_and_environments(flow, staying):
    result = kermack.transition_probabilities(model("compartments A = 1, B = 0", flow), [2])
    assert result["probability"].sel(origin="A").values[0] == close([staying, 1 - staying, 0], 1e-8)


@pytest.mark.parametrize(
    ("flow", "message"), [("A -> B @ A * B", "depends on B"), ("A -> B @ 2", "their number"), ("A -> 2 B @ A", "where one")]
)  # fmt: skip
def test_an_individual_who_depends_on_others_is_refused(flow, message):
    with pytest.raises(KermackError, match=message):
        kermack.transition_probabilities(model("compartments A = 1, B = 0", flow), [1])


@pytest.mark.parametrize("verb", ["moments", "transition_probabilities", "distribution"])
def test_events_are_refused(verb):
    plain = model("compartments X = 5; X -> @ X")
    event = Event({"X": ZERO}, plain.flows[0].span, first=ONE)
    with pytest.raises(KermackError, match="events.*ensemble"):
        getattr(kermack, verb)(plain.recast(replace(plain.structure, events=(event,))), [2])
