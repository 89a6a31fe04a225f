"""The moments of the SEIRS model with immigration, derived from its flows."""

import numpy as np
import pytest
from support import close, paper_cases

import kermack


@pytest.mark.parametrize("case", paper_cases("immigration2019"))
def test_moments_match_the_reference(case):
    values = dict(case["parameters"]) | dict(zip("SEIR", case["start"], strict=True))
    for name in ("sigma", "mu"):
        values |= {f"{name}{i}": x for i, x in enumerate(values.pop(name), 1)}
    if seasons := "switch_1_to_2" in values:
        values |= {"to_high": values.pop("switch_1_to_2"), "to_low": values.pop("switch_2_to_1")}
    model = kermack.load("immigration-seasons" if seasons else "immigration")
    assert model.with_values(values).values == model.values
    result = kermack.moments(model, [30])
    assert result.attrs["method"] == "exact"
    assert result["mean"].values[0] == close(case["computed"]["mean"])
    assert result["covariance"].values[0] == close(np.array(case["computed"]["covariance"]))


@pytest.mark.parametrize("name", ["immigration", "immigration-seasons"])
def test_ssa_ensembles_agree_with_the_moments(name):
    model, runs = kermack.load(name), 20_000
    result = kermack.moments(model, [30]).isel(time=0)
    paths = kermack.simulate(model, [30], method="ssa", runs=runs, seed=1)
    errors = np.hstack([paths[x].values for x in "SEIR"]) - result["mean"].values
    products = errors[:, :, None] * errors[:, None] - result["covariance"].values
    for samples in (errors, products):
        assert (abs(samples.mean(axis=0)) < 4.5 * samples.std(axis=0) / np.sqrt(runs)).all()


@pytest.mark.parametrize("name", ["immigration", "immigration-seasons"])
def test_the_long_run_is_where_the_moments_go(name):
    result = kermack.moments(kermack.load(name), [3000]).isel(time=0)
    assert result["long_run_mean"].values == close(result["mean"].values)
    assert result["long_run_covariance"].values == close(result["covariance"].values)


def test_each_row_of_the_transition_probabilities_adds_up_to_one():
    result = kermack.transition_probabilities(kermack.load("immigration-seasons"), [1, 30])
    assert result["joint"].sum(["destination", "environment"]).values == close(1, rel=1e-12)
