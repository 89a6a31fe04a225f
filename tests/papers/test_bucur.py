"""Bucur, "The behaviour of an epidemiological model"."""

import numpy as np
import pytest
import sympy
from support import close, paper_cases

import kermack
from kermack.theory.symbolic.sympy_bridge import to_sympy

A, ALPHA, BETA, GAMMA, NU, MU = sympy.symbols("A alpha beta gamma nu mu")


@pytest.mark.parametrize("case", paper_cases("bucur", "stable"))
def test_equilibrium_and_stability(case):
    name = "bucur-squared" if "nu^2" in case["where"] else "bucur"
    found, computed = (
        kermack.analyze(kermack.load(name).with_values(case["parameters"])).to_dict(),
        case["computed"],
    )
    (only,) = found["equilibria"]
    assert only["state"] == close(dict(zip("SEI", computed["equilibrium_S_E_I"], strict=True)))
    assert (only["eigenvalues"][0], only["stable"]) == (close(computed["rightmost_root"]), computed["stable"])
    assert found["R0"] is None
    assert any("R0" in note and "without bound" in note for note in found["notes"])


@pytest.mark.parametrize("low", [0.001, 0])
@pytest.mark.parametrize("case", paper_cases("bucur", "frequency"))
def test_both_hopf_points(case, low):
    points = kermack.bifurcate(kermack.load("bucur").with_values(case["parameters"]), "nu", (low, 20)).points
    assert [x.kind for x in points] == ["hopf", "hopf"]
    assert [x.value for x in points] == close(case["computed"]["nu"])
    assert [x.frequency for x in points] == close(case["computed"]["frequency"])


@pytest.mark.parametrize("name", ["bucur", "bucur-squared", "bucur-quadratic"])
def test_with_deaths_r0_is_equation_1(name):
    (derived,) = to_sympy([kermack.analyze(kermack.load(name).with_values(mu=0.01)).R0_expression])
    assert sympy.cancel(derived - ALPHA * BETA * A / (MU * (MU + GAMMA) * (MU + ALPHA))) == 0


def test_the_characteristic_polynomial_is_the_papers_once_corrected():
    system = kermack.analyze(kermack.load("bucur")).symbolic
    (equilibrium,) = system.equilibria
    assert sympy.cancel(equilibrium[sympy.Symbol("S")] - GAMMA**2 / (BETA * (GAMMA + NU * A))) == 0
    first, _, last = (x.xreplace(equilibrium) for x in system.coefficients)
    assert (
        sympy.cancel(first - (A**2 * BETA * NU + A * BETA * GAMMA + ALPHA * GAMMA**2 + GAMMA**3) / GAMMA**2)
        == 0
    )
    assert sympy.cancel(last - (A * NU + GAMMA) * BETA * A * ALPHA / GAMMA) == 0
    assert system.to_dict()["conditions"] == ["a1 > 0", "a3 > 0", "a1 * a2 - a3 > 0"]


@pytest.mark.parametrize("seed", range(15))
def test_proposition_3_1_holds_for_random_parameters(seed):
    recruitment, beta, alpha, gamma, share = np.exp(np.random.default_rng(seed).uniform(-3, [3, 1, 1, 1, 0]))
    nu = share * beta / max(alpha, gamma)
    (only,) = kermack.analyze(
        kermack.load("bucur").with_values(A=recruitment, beta=beta, alpha=alpha, gamma=gamma, nu=nu)
    ).equilibria
    assert only.stable
    assert only.state["S"] == close(gamma**2 / (beta * (gamma + nu * recruitment)))
