"""Normal-form coefficients against systems whose answers are known."""

import numpy as np
import pytest

import kermack
from kermack.theory.continuation.normal_forms import Expansion, first_lyapunov_coefficient
from kermack.theory.derivation import Derivation


def expansion(text, state, frequency=None):
    return Expansion(Derivation(kermack.parse(text)).equations, np.array(state, dtype=float), frequency)


def form(at, *vectors):
    return at.terms(*vectors).sum(axis=1)


def test_the_brusselator_has_its_known_lyapunov_coefficient():
    # For q of length 1, l1 = -(2 + A^2) / (2 A (1 + 2 A^2)).
    a = 1.5
    text = f"variables x = 1, y = 1\nx' = {a} - {a * a + 2} * x + x^2 * y\ny' = {a * a + 1} * x - x^2 * y"
    found = first_lyapunov_coefficient(expansion(text, [a, a + 1 / a]), a)
    assert found.value == pytest.approx(-(2 + a * a) / (2 * a * (1 + 2 * a * a)))


def test_wrights_equation_has_its_known_amplitude():
    # The cycle of x' = r x (1 - x(t - 1)) has the amplitude sqrt(40 (r - pi / 2) / (3 pi - 2)).
    text = f"variables x = 0.5\nx' = {np.pi / 2} * x * (1 - delay(x, 1))"
    found = first_lyapunov_coefficient(expansion(text, [1], np.pi / 2), np.pi / 2)
    speed = (np.pi / 2) / (1 + np.pi**2 / 4)
    assert -4 * speed / (found.value * np.pi / 2) == pytest.approx(40 / (3 * np.pi - 2))


def test_the_fold_coefficient():
    at_fold = expansion("variables x = 1, y = 1\nx' = -3 * (x - 2)^2\ny' = 1 - y", [2, 1])
    _, q, p = at_fold.eigenvectors(0.0)
    assert at_fold.projected(p, q, q).value / 2 == pytest.approx(-3)


def test_the_forms_in_fractions_are_derivatives_of_the_jacobian():
    text = """compartments S = 90, I = 10, R = 0
    let N = S + I + R
    -> S @ 0.3 * N
    S -> I @ 2 * S * I^2 / (N * (I + 0.1 * N)) + S * I / N
    I -> R @ 0.2 * I
    I -> @ 0.3 * I * S / N
    """
    equations, state = Derivation(kermack.parse(text)).equations, np.array([0.5, 0.3, 0.2])
    assert equations.scale == "fractions"
    here, (u, v, w) = Expansion(equations, state), np.random.default_rng(0).normal(size=(3, 2))
    ahead, behind = (Expansion(equations, state + h * here.lift @ u) for h in (1e-5, -1e-5))
    assert form(here, u, v) == pytest.approx((ahead.matrix - behind.matrix) @ v / 2e-5, rel=1e-6)
    assert form(here, u, v, w) == pytest.approx((form(ahead, v, w) - form(behind, v, w)) / 2e-5, rel=1e-6)
