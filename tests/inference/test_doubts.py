"""A doubt about a fit reaches the terminal, the report, the JSON and every forecast."""

import copy
import json
import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats
from support import SIR, close, model

import kermack
from kermack import KermackError, KermackWarning

INPUTS = Path(__file__).parent / "inputs"
STREAM = "compartments X = 0; parameters a = 3, b = 0.5; arrival: -> X @ a"
COUNTS = pd.DataFrame({"time": range(1, 9), "y": [480, 510, 530, 495, 470, 505, 520, 490]})


def quietly(work, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=KermackWarning):
        return work(*arguments, **options)


def fitted(name, **options):
    return quietly(kermack.fit, kermack.load(INPUTS / f"{name}.epi"), **options)


@pytest.mark.parametrize(
    ("name", "options", "printed", "warned"),
    [
        (
            "impossible_row",
            [],
            "Left out: row 1 (line 2) of cases",
            "row 1 (line 2) of cases (1 at t = 0) is left out",
        ),
        (
            "weekly_deaths",
            ["--interval=2"],
            "Left out: row 1 (line 2) of cases",
            "row 1 (line 2) of cases (6 at t = 1) is left",
        ),
        (
            "rho_determined",
            [],
            "rho, N0 and I0 are not determined",
            "rho, N0 and I0 are not determined by the data",
        ),
        ("running_total", [], "", "cases is a running total"),
        (
            "start_scenario",
            ["--method=mcmc", "--chains=2", "--draws=20", "--seed=1"],
            "has not converged",
            "the chains have not converged for beta",
        ),
    ],
)
def test_a_doubt_is_in_all_that_the_command_gives(command, name, options, printed, warned):
    done = command("fit", INPUTS / f"{name}.epi", *options, "-o", "out")
    assert printed in " ".join(done.out.split())
    assert done.err.count(warned) == 1
    assert warned in " ".join(json.loads(Path("out/fit.json").read_text("utf-8"))["warnings"])
    assert Path("out/report.html").read_text("utf-8").count(warned) == 1
    assert all(warned in x for x in pd.read_csv("out/forecast.csv")["warnings"])


def test_a_forecast_repeats_the_doubts_of_its_fit(tmp_path):
    with pytest.warns(KermackWarning, match="rho, N0 and I0 are not determined"):
        ahead = fitted("rho_determined").forecast([61], scenario={"beta": 0.1}, seed=1)
    for kind in ("nc", "json", "tsv"):
        kermack.save(ahead, tmp_path / f"ahead.{kind}")
    with xr.open_dataset(tmp_path / "ahead.nc") as stored:
        assert "rho, N0 and I0 are not" in stored.attrs["warnings"]
    assert all(
        "rho, N0 and I0 are not" in (tmp_path / f"ahead.{x}").read_text("utf-8") for x in ("json", "tsv")
    )


def test_a_sound_fit_has_no_doubts_to_pass_on():
    fit = kermack.fit(model(STREAM, "observe y ~ poisson(new(arrival)); estimate a"), COUNTS)
    assert [fit.to_dict()[x] for x in ("converged", "undetermined", "left_out")] == [True, [], []]
    assert "warnings" not in fit.forecast(seed=1).coords


@pytest.mark.parametrize("method", ["mle", "mcmc"])
def test_an_impossible_row_is_left_out_and_the_rest_are_fitted(method):
    fit = fitted("impossible_row", method=method, seed=1)
    rest = pd.read_csv(INPUTS / "impossible_row.csv")[1:]
    means = kermack.simulate(fit.model, rest["time"]).R
    assert fit.log_likelihood == close(stats.poisson.logpmf(rest["cases"], means).sum())
    best = optimize.minimize_scalar(
        lambda x: -kermack.log_likelihood(fit.model.with_values(beta=x), rest), (0.4, 0.5)
    )
    assert fit.estimates["beta"].value == close(best.x, rel=1e-5 if method == "mle" else 1e-3)
    said = fit.to_dict()
    assert (said["observations"], [(x["series"], x["time"]) for x in said["left_out"]]) == (3, [("cases", 0)])


def test_what_the_reader_warns_of_stays_with_the_fit():
    with pytest.warns(KermackWarning, match="read once"):
        fit = kermack.fit(
            model(STREAM, "observe y ~ poisson(new(arrival)); estimate a"), COUNTS.iloc[[0, 1, 1, 2]]
        )
    assert "read once" in fit.warnings[0]


@pytest.mark.parametrize("method", ["mle", "mcmc"])
@pytest.mark.parametrize("start", [{}, {"rho": 0.011, "N0": 900_000}, {"rho": 0.1, "N0": 100_000}])
def test_a_ridge_that_ends_at_anothers_bound_determines_neither(method, start):
    subject = kermack.load(INPUTS / "rho_determined.epi").with_values(start)
    brief = {"draws": 150, "warmup": 100, "target_accept": 0.8} if method == "mcmc" else {}
    fit = quietly(kermack.fit, subject, method=method, starts=1, seed=1, **brief)
    assert fit.undetermined == ["rho", "N0", "I0"]


@pytest.mark.parametrize("method", ["mle", "mcmc"])
@pytest.mark.parametrize(
    ("mean", "bounds", "free"),
    [
        ("a + b", "a in 0..10000, b in 0..200", ["a", "b"]),
        ("a * b", "a in 0..1e6, b in 0.2..1", ["a", "b"]),
        ("a + b", "a in 0..10000, b in 0..0.1", ["b"]),
        ("a", "a in 0..10000, b in 0..1", ["b"]),
        ("510 * b", "b in 0..1", []),
        ("495 + b", "b", []),
    ],
)
def test_only_what_the_data_leave_free_is_undetermined(method, mean, bounds, free):
    subject = model(STREAM, f"observe y ~ poisson({mean}); estimate {bounds}")
    assert quietly(kermack.fit, subject, COUNTS, method=method, seed=1).undetermined == free


def test_a_size_without_end_leaves_the_mean_determined():
    subject = model(STREAM, "observe y ~ negative_binomial(a, b); estimate a, b")
    assert quietly(kermack.fit, subject, COUNTS).undetermined == ["b"]


def test_a_plateau_does_not_determine_the_bound_that_it_reaches():
    subject = model(STREAM, "observe y ~ poisson(min(a, 500)); estimate a in 0..5000")
    for start in (5000, 2000):
        assert quietly(kermack.fit, subject.with_values(a=start), COUNTS, starts=1).undetermined == ["a"]


def test_an_interval_that_meets_an_arbitrary_bound_is_said_to():
    with pytest.warns(KermackWarning, match="the interval of a ends at its bound, 510"):
        fit = kermack.fit(model(STREAM, "observe y ~ poisson(a); estimate a in 0..510"), COUNTS)
    assert fit.estimates["a"].determined


def test_a_running_total_is_warned_of_and_its_differences_hold_the_truth():
    total = kermack.load(INPUTS / "running_total.epi")
    for seen in ("total(infection)", "R", "I + R", "initial(S) - S"):
        with pytest.warns(KermackWarning) as caught:
            kermack.fit(model(total.text.replace("total(infection)", seen)), INPUTS / "running_total.csv")
        assert "observe new(...) of the flow, and give cumulative=True" in str(caught[0].message)
    new = model(total.text.replace("total(", "new("))
    beta = kermack.fit(new, INPUTS / "running_total.csv", cumulative=True).estimates["beta"]
    assert beta.lower < 0.5 < beta.upper
    with pytest.warns(KermackWarning, match="looks like a running total") as caught:
        kermack.log_likelihood(new, INPUTS / "running_total.csv")
    assert "total(" not in str(caught[0].message)


def test_a_final_size_and_a_survey_are_no_running_totals():
    for law, rows in (("poisson(total(arrival))", 1), ("binomial(1000, 1 - exp(-total(arrival) / 1e4))", 3)):
        data = pd.DataFrame({"time": [1, 2, 3], "y": [50, 95, 140]})[:rows]
        assert not kermack.fit(model(STREAM, f"observe y ~ {law}; estimate a"), data).warnings


@pytest.mark.parametrize("method", ["mle", "mcmc", "binomial"])
def test_a_prior_on_a_derived_value_is_refused(method):
    with pytest.raises(KermackError, match=r"(?s)Rz is defined from beta and gamma.*target"):
        fitted("derived_prior", method=method)


def test_an_estimate_that_cuts_a_formula_says_so():
    subject = model(STREAM, "parameters c = 2 * a; observe y ~ normal(a, c); estimate a, c")
    with pytest.warns(KermackWarning, match="c is estimated on its own, so it no longer follows a"):
        fit = kermack.fit(subject, COUNTS)
    assert (fit.estimates["a"].value, fit.estimates["c"].value) == close(
        (500, COUNTS["y"].std(ddof=0)), rel=1e-4
    )


def test_a_formula_may_give_an_unknown_its_first_guess():
    subject = model(SIR, "parameters c = initial(S) / 3; observe y ~ poisson(c); estimate c")
    assert kermack.fit(subject, COUNTS).estimates["c"].value == close(500)


def test_a_scenario_that_only_sets_the_start_is_refused(command):
    done = command("fit", INPUTS / "start_scenario.epi", "--scenario", "cover=0.9", "-o", "out")
    assert (done.status, "changing cover after the data would do nothing" in done.err) == (1, True)


@pytest.mark.parametrize(
    ("lines", "refused", "message"),
    [
        ("at 2: X = X * b", True, "would do nothing"),
        ("parameters c = 2 * b, d = c + 1", True, "would do nothing"),
        ("-> X @ if(t < 3, b, 0)", False, "changes nothing"),
    ],
)
def test_a_scenario_that_misses_its_mark_is_named(lines, refused, message):
    subject = model(STREAM, "observe y ~ poisson(new(arrival)); estimate a", lines)
    fit = kermack.fit(subject, COUNTS)
    with (
        pytest.raises(KermackError, match=message) if refused else pytest.warns(KermackWarning, match=message)
    ):
        fit.forecast([9], scenario={"b": 0.9}, draws=20, seed=1)


def test_a_scenario_reaches_a_rate_through_other_parameters():
    subject = model(STREAM, "parameters c = 2 * b, d = c; observe y ~ poisson(d * new(arrival)); estimate a")
    fit = kermack.fit(subject, COUNTS)
    usual, changed = (fit.forecast([9], scenario=x, draws=20, seed=1)["expected_y"] for x in (None, {"b": 1}))
    assert changed.values == close(2 * usual.values)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "mcmc", "draws": 50},
        {"method": "binomial", "dt": 31, "particles": 32, "draws": 20, "warmup": 10},
    ],
    ids=["mle", "mcmc", "particles"],
)
def test_a_copy_of_a_fit_forecasts_and_reports_as_the_fit_does(options):
    fit = fitted("arrivals", data=INPUTS / "months.csv", seed=1, **options)
    unused = pickle.loads(pickle.dumps(fit))
    ahead = quietly(fit.forecast, draws=50, seed=1)
    page = quietly(kermack.report, fit, forecast=ahead).html
    used = pickle.loads(pickle.dumps(fit))
    for other in (unused, used, copy.deepcopy(fit)):
        assert other.to_dict() == fit.to_dict()
        assert quietly(other.forecast, draws=50, seed=1).identical(ahead)
    assert quietly(kermack.report, used, forecast=pickle.loads(pickle.dumps(ahead))).html == page
    assert np.isfinite(ahead["cases"]).all()


@pytest.mark.parametrize(
    ("rate", "unknowns", "upper"),
    [("b * c", "b, c, gamma, rho", math.inf), ("b * (1 - c)", "b, c in 0..1, gamma, rho", math.inf), ("b + c", "b, c", None)],
)  # fmt: skip
@pytest.mark.parametrize("seed", [0, 1])
def test_only_the_combination_that_the_rates_use_is_determined(rate, unknowns, upper, seed):
    def sir(rate, unknowns):
        return model(
            "compartments S = 9990, I = 10, R; parameters gamma = 0.2, rho = 0.5, b = 1, c = 0.5; I -> R @ gamma * I",
            f"infection: S -> I @ ({rate}) * S * I / 10000; observe y ~ poisson(rho * new(infection)); estimate {unknowns}",
        )

    means = -0.5 * np.diff(kermack.simulate(sir("c", "c"), np.arange(61))["S"].values)
    data = pd.DataFrame({"time": np.arange(1, 61), "y": np.random.default_rng(seed).poisson(means)})
    plain = kermack.fit(sir("b", "b, gamma, rho" if upper else "b"), data)
    with pytest.warns(KermackWarning, match="b and c are not determined"):
        fit = kermack.fit(sir(rate, unknowns), data)
    assert fit.undetermined == ["b", "c"]
    assert fit.estimates["b"].upper == close(upper or plain.estimates["b"].upper, rel=1e-3)
    assert fit.derived["R0"].lower == close(plain.derived["R0"].lower, rel=1e-3)
