"""What the report, the figures and the command show of a fit by each method."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kermack

pytestmark = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")

SIS = """
compartments S = 990, I = 10
parameters beta = 0.5, gamma = 0.25
let Rt = beta * S / 1000 / gamma
infection: S -> I @ beta * S * I / 1000
I -> S @ gamma * I
start at equilibrium
target I at 5 ~ normal(600, 10)
estimate beta ~ lognormal(-0.5, 0.3)
run 0 to 10
"""
MANY = """
index k = 1..40
compartments X = 1
parameters b[k] = 0, s = 1
X -> @ X
estimate b ~ normal(0, 1), s ~ normal(1, 2)
target b[k] ~ normal(k / 40, 0.1) for k in 1..40
target s ~ normal(1, 1)
"""


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        (
            "nuts",
            {"draws": 50, "warmup": 50},
            ["No-U-Turn", "Worst R-hat (beta)", "Divergences", "Tree depth"],
        ),
        ("prior", {"draws": 50}, ["from the prior", "Prior median"]),
    ],
)
def test_the_report_is_worded_for_its_method(method, options, words):
    page = kermack.report(kermack.fit(kermack.parse(SIS), method=method, starts=1, seed=1, **options)).html
    for word in [*words, "Targets against the fit", "The effective reproduction number:", "Rt, as the model"]:
        assert word in page
    assert "AIC" not in page


def test_a_family_is_one_panel_and_a_prior_is_on_the_posteriors_scale():
    fit = kermack.fit(kermack.parse(MANY), method="map", starts=1, seed=1)
    family, single = kermack.plot_estimates(fit).axes
    np.testing.assert_allclose(family.lines[0].get_ydata(), np.arange(1, 41) / 40 / 1.01, atol=1e-4)
    heights, edges, _ = single.patches[0].get_data()
    np.testing.assert_allclose(heights, np.diff(stats.norm.cdf(edges, 1, 2)) / np.diff(edges), atol=0.015)


def test_a_figure_names_what_it_leaves_out():
    model = kermack.parse(
        "index k = 1..20\ncompartments X[k] = 1\nparameters g = 1\nX[k] -> @ g * X[k] for k in 1..20\nestimate g in 0..1"
    )
    course = kermack.fit(model, method="prior", draws=10, seed=1).trajectories("X", [0, 1], draws=5)
    assert "Not drawn: X[19] and X[20]" in kermack.plot_trajectories(course).get_supxlabel()


def test_the_command_writes_trajectories_and_scenarios(tmp_path, command):
    (tmp_path / "sis.epi").write_text(SIS)
    more = ["--with", "cure: gamma=2*gamma", "--trajectory", "I / 1000", "--method", "map", "--seed", "1"]
    command("fit", tmp_path / "sis.epi", "--starts", "1", "-o", tmp_path / "out", *more)
    course = pd.read_csv(tmp_path / "out" / "trajectories.csv")
    np.testing.assert_allclose(course[["R_effective[0.025]", "Rt[0.975]"]], 1, rtol=1e-6)
    np.testing.assert_allclose(course["I / 1000[0.5]"], 0.6, atol=0.005)
    # At equilibrium the share who are susceptible is gamma / beta, so it doubles.
    runs = pd.read_csv(tmp_path / "out" / "scenarios.csv").pivot(
        index="run", columns="scenario", values="peak"
    )
    np.testing.assert_allclose(1000 - runs["cure"], 2 * (1000 - runs["baseline"]), rtol=1e-6)
    notes = json.loads((tmp_path / "out" / "fit.json").read_text())["scenarios"]["notes"]
    assert any("moves the start of cure" in x for x in notes)


def test_the_command_draws_reports_from_the_prior_without_data(tmp_path, command):
    text = "compartments X = 0\nparameters a = 1\nup: -> X @ a\nobserve y ~ poisson(new(up))\nrun 0 to 5"
    (tmp_path / "m.epi").write_text(text + "\nestimate a ~ uniform(0, 100)")
    assert not command("fit", tmp_path / "m.epi", "--method", "prior", "--seed", "1", "-o", tmp_path).status
    np.testing.assert_allclose(pd.read_csv(tmp_path / "forecast.csv")["expected_y[0.5]"], 50, atol=6)
    assert "The reports that the model would give" in (tmp_path / "report.html").read_text()
