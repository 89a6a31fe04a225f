import re

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import ROOT, SIR, assert_follows, close, model

import kermack
from kermack import KermackError, KermackWarning

SEASONAL = """
compartments S = 12, E = 0, I = 3
environment season = dry, wet
parameters beta[season] = [0.02, 0.2]
switch dry -> wet @ 0.1 * I
switch wet -> dry @ 0.5
S -> E @ beta[season] * S * I * (1 + sin(t))
E -> I after erlang(shape = 2, mean = 1)
I -> @ 0.3 * I
"""


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("compartments X = 0; -> X @ 60; X -> @ 2 * X", stats.poisson(-30 * np.expm1(-4))),
        ("compartments X = 0; -> X @ 6e6; X -> @ 2e6 * X", stats.poisson(3)),
        ("compartments X = 0; -> X @ 3e5 * (1 + (t > 1)); X -> @ 2e5 * X", stats.poisson(3)),
        ("compartments X = 1; X -> 2 X @ X", stats.geom(np.exp(-2))),
        ("compartments X = 0; -> X @ if(t > 1 and t < 1.001, 4000, 0)", stats.poisson(4)),
        ("compartments X = 9, Y = 0; X -> Y after erlang(shape = 3, mean = 3)", stats.binom(9, stats.gamma.sf(2, 3))),
    ],
)  # fmt: skip
def test_known_laws_are_met_within_the_truncation_error(text, law):
    result = kermack.distribution(model(text), [1, 2]).isel(time=1)
    assert result["truncation_error"] <= 1e-8
    assert result["marginal"].values[0] == close(law.pmf(result["count"]), abs=1e-8)
    assert result["probability"].sum() + result["truncation_error"] == close(1, 1e-9)


@pytest.mark.parametrize("text", [SIR.replace("999", "39"), SEASONAL], ids=["sir", "seasonal"])
def test_ssa_ensembles_follow_the_master_equation(text):
    result = kermack.distribution(model(text), [8]).isel(time=0)
    paths = kermack.simulate(model(text), [8], method="ssa", runs=20_000, seed=1)
    for name in model(text).compartments:
        assert_follows(paths[name].values[:, 0], result["marginal"].sel(compartment=name).values)


def test_the_joint_distribution_has_the_exact_moments():
    linear = model(
        "compartments A = 4, B = 0; environment s = a, b; switch a -> b @ t; switch b -> a @ 2",
        "parameters r[s] = [0.5, 3]; -> A @ 1 + 0.2 * B; A -> B @ r[s] * A; B -> @ B",
    )
    result, moments = kermack.distribution(linear, [2], tolerance=1e-11), kermack.moments(linear, [2])
    covariance = np.cov(result["counts"].values.T, aweights=result["probability"].values[0], ddof=0)
    assert covariance == close(moments["covariance"].values[0])
    assert result["environment"].sel(state="A=1, B=2, b") == "b"


def test_a_given_bound_is_kept_and_its_loss_reported():
    with pytest.warns(KermackWarning, match=r"passed the bounds \(X = 4\)"):
        result = kermack.distribution(model("compartments X = 0; -> X @ 1"), [3], bounds={"X": 4})
    assert result["truncation_error"].item() == close(stats.poisson.sf(4, 3))


def test_a_flow_is_held_back_when_it_has_too_few_to_take():
    with pytest.warns(KermackWarning, match="held back"):
        result = kermack.distribution(model("compartments X = 3; 2 X -> @ 1"), [1])
    assert result["marginal"].values[0, 0] == close([0, 1 - 1 / np.e, 0, 1 / np.e])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SIR.replace("999", "1e6").replace("I = 1,", "I = 1e6,"), {}, "limit of 200,000 states"),
        ("compartments X = 0.5; X -> @ X", {}, "whole numbers"),
        ("compartments X = 5; variables y = 1; y' = -y", {}, "variable with an equation"),
        ("compartments X = 5; parameters a = 1; noise a @ 1; X -> @ a * X", {}, "declared noise"),
        ("compartments X = 0; -> X @ 2.5 - X", {}, "is -0.5 .* X = 3"),
        ("compartments X = 5; X -> @ X", {"bounds": {"Y": 3}}, "unknown compartment"),
        ("compartments X = 5; X -> @ X", {"bounds": 3}, "bound of X"),
    ],
)
def test_what_cannot_be_honoured_is_refused(text, options, message):
    with pytest.raises(KermackError, match=message):
        kermack.distribution(model(text), [1], **options)


def test_the_distribution_survives_saving(tmp_path):
    result = kermack.distribution(model(SEASONAL).with_values(S=2, I=1), [0, 1])
    for suffix in ("nc", "json", "csv"):
        kermack.save(result, tmp_path / f"d.{suffix}")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "d.nc"), result)


def test_the_command_prints_and_writes_each_result(command, tmp_path):
    shown = command("moments", "immigration", "-o", "m.nc")
    assert "exact moments" in shown.out
    assert "55.16 ± 8.142" in shown.out
    assert xr.load_dataset(tmp_path / "m.nc")["mean"].shape == (11, 4)
    assert '"method": "exact"' in command("moments", "immigration-seasons", "--times", "30", "--json").out
    assert "(outside)" in command("moments", "immigration-seasons", "--transitions").out
    assert "truncation error 0" in command("moments", "sir", "--set", "S=20", "--distribution").out
    assert (
        "passed the bounds"
        in command("moments", "sir", "--set", "S=20", "--distribution", "--bound", "I=3").err
    )
    assert "a delay" in command("moments", "bardina-delay").err


def test_the_examples_in_the_manual_run():
    names = {}
    for example in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / "moments.md").read_text("utf-8"), re.S
    ):
        exec(example, names)
    assert 0 < names["extinct"] < 1
