import itertools

import numpy as np
import pytest
from support import close, paper_cases

import kermack


def endemic_of(analysis):
    (found,) = (x for x in analysis.equilibria if x.kind == "endemic")
    return found


@pytest.mark.parametrize("case", paper_cases("bardina2017", "frequency"))
def test_the_critical_delay_is_the_first_hopf_point(case):
    model = kermack.load("bardina-delay").with_values(case["parameters"])
    (point,) = kermack.bifurcate(model, "r", (0, 30)).points
    assert (point.kind, point.value, point.frequency) == (
        "hopf",
        close(case["computed"]["r"]),
        close(case["computed"]["frequency"]),
    )


@pytest.mark.filterwarnings("ignore:.*went below zero")
@pytest.mark.parametrize("case", paper_cases("bardina2017", "frequency"))
def test_runs_decay_just_below_the_critical_delay_and_oscillate_just_above(case):
    model = kermack.load("bardina-delay").with_values(case["parameters"])
    rest = kermack.analyze(model).equilibria[-1].state
    model = model.with_values(rest | {"S": rest["S"] - 1e-5, "I": rest["I"] + 1e-5})
    for factor, grows in ((0.98, False), (1.02, True)):
        path = kermack.simulate(
            model.with_values(r=factor * case["computed"]["r"]), np.arange(4000.0)
        ).I.values
        assert (np.ptp(path[3500:]) > np.ptp(path[1000:1500])) == grows


@pytest.mark.parametrize("case", paper_cases("bardina2017", "R0"))
def test_thresholds_and_equilibria(case):
    expected = case["computed"]
    model = kermack.load("bardina-fixed" if "rE" in case["parameters"] else "bardina-delay")
    analysis = kermack.analyze(model.with_values(case["parameters"]))
    assert close(expected["R0"]) == analysis.R0
    assert list(endemic_of(analysis).state.values()) == close(expected["equilibrium"])
    assert (analysis.regime, endemic_of(analysis).stable) == ("endemic", True)
    if "growth_rate" in expected:
        assert analysis.growth_rate == close(expected["growth_rate"])
        assert analysis.to_dict()["equilibria"][1]["eigenvalues"][0] == close(
            expected["endemic_rightmost_root"]
        )


@pytest.mark.parametrize("case", paper_cases("bardina2017", "epsilon_exact"))
def test_the_noise_threshold_is_exact_and_beyond_the_papers_bound(case):
    model = kermack.load("bardina-noise").with_values(case["parameters"], r=0)
    assert kermack.critical(model, "epsilon", quantity="mean_square_growth_rate") == close(
        case["computed"]["epsilon_exact"]
    )
    assert (
        kermack.analyze(
            model.with_values(epsilon=case["computed"]["epsilon_sufficient"])
        ).mean_square_growth_rate
        < 0
    )


def characteristic(z, beta, gamma, rE, rI):
    """Of system (11) at its endemic equilibrium, derived by hand."""
    s, incidence = 1 / (beta * rI), (1 - 1 / (beta * rI)) / (rE + rI + 1 / gamma)
    infectious = np.exp(-z * rE) * (1 - np.exp(-z * rI)) / z
    absent = (1 - np.exp(-z * (rE + rI))) / z + np.exp(-z * (rE + rI)) / (z + gamma)
    return 1 - infectious / rI + incidence / s * absent


@pytest.mark.parametrize("seed", range(12))
def test_the_rightmost_root_of_the_fixed_stay_system_solves_its_characteristic_equation(seed):
    reproduction, gamma, rE = np.exp(np.random.default_rng(seed).uniform([0.1, -5, -2], [4, 2, 2.5]))
    values = {"beta": reproduction, "gamma": gamma, "rE": rE, "rI": 1.0}
    root = endemic_of(kermack.analyze(kermack.load("bardina-fixed").with_values(values))).eigenvalues[0]
    assert abs(characteristic(root, **values)) < 1e-7

    # By the argument principle, nothing lies further right, but for a pole at -gamma and a removable one at 0.
    line = (
        root.real
        + 1e-3
        + 1j * np.concatenate([np.linspace(1e-9, 100, 1_000_001), np.geomspace(100, 1e6, 100_000)])
    )
    turns = np.unwrap(np.angle(characteristic(line, **values) * (line + gamma) / (line + 1e3)))
    assert abs(turns[-1] - turns[0]) < 1


def test_the_fixed_stay_system_has_no_imaginary_root_for_any_r0():
    """Its equation is linear in the incidence, so a Hopf point needs this ratio to be real and positive."""
    z = 1j * np.geomspace(1e-3, 200, 20_000)
    for rE, gamma in itertools.product([0, 0.1, 1, 10], np.geomspace(1e-3, 1e3, 7)):
        low, high = (characteristic(z, beta, gamma, rE, 1.0) for beta in (1.0, 2.0))
        ratio = low / (low - high)
        assert not (
            (ratio.imag[1:] * ratio.imag[:-1] < 0) & (ratio.real[1:] > 0) & (ratio.real[:-1] > 0)
        ).any()
    (point,) = kermack.bifurcate(kermack.load("bardina-fixed"), "beta", (0.1, 1)).points
    assert (point.kind, point.value) == ("transcritical", close(0.2))
