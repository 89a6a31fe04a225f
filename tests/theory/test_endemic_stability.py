"""Certificates of endemic equilibria: that they are found, and that the checker refuses false ones."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from flint import fmpq, fmpq_poly
from support import analysis, close
from theory.endemic_models import FILES, FRACTIONS, TEXTS, named
from theory.runs import Runs

import kermack
from kermack.theory.proofs.endemic.certificate import Kind, Term, Total
from kermack.theory.proofs.endemic.checker import check
from kermack.theory.proofs.endemic.existence import require_existence
from kermack.theory.proofs.endemic.setting import AtValues
from kermack.theory.proofs.facts import Facts, RejectedError


@functools.cache
def analysed(name):
    return kermack.analyze(named(name))


@pytest.mark.parametrize("name", [*TEXTS, *FILES])
def test_the_function_falls_to_zero_along_runs(name):
    found = analysed(name)
    assert found.global_stability["equilibrium"] == "endemic"
    if name in TEXTS:
        assert found.global_stability["scope"] == "all positive values with R0 > 1"
    Runs(found, np.random.default_rng(0)).confirm(starts=1)
    (theorem,) = found.stability_proof.statements()
    assert theorem.proved
    assert theorem.title == "Global stability of the endemic equilibrium"


def test_the_function_of_seir_is_korobeinikovs():
    state = {"S": 300.0, "E": 7.0, "I": 120.0, "R": 1.0}
    births, mu, beta, gamma, sigma = 20, 0.02, 0.0009, 0.2, 0.3
    s = (sigma + mu) * (gamma + mu) / (beta * sigma)
    e = (births - mu * s) / (sigma + mu)
    terms = [(1, "S", s), (1, "E", e), ((sigma + mu) / sigma, "I", sigma * e / (gamma + mu))]
    expected = sum(w * (state[x] - y - y * np.log(state[x] / y)) for w, x, y in terms)
    assert eval(analysed("seir").global_stability["function"], {"log": np.log}, state) == close(expected)


def test_a_total_that_is_held_fixed_is_in_the_region():
    assert analysed("seir").global_stability["region"] == "S, E, I, R > 0"
    assert analysed("seir, standard").global_stability["region"] == "S, E, I, R > 0; S + E + I + R = L / mu"


def test_a_compartment_without_an_equation_is_in_the_region():
    found = analysis(FRACTIONS)
    assert "1 - e - y > 0" in found.global_stability["region"]
    Runs(found, np.random.default_rng(0)).confirm(starts=2)


def test_existence_is_not_assumed():
    """Bacteria that multiply faster than they die have no equilibrium, and two strains may have none."""
    assert analysed("codeco").global_stability["scope"] == "all positive values with R0 > 1, mb - nb > 0"
    with pytest.raises(RejectedError, match="irreducible"):
        require_existence(system := analysed("two_strain").derivation.rational, Facts(system.symbolic))


def test_no_certificate_is_not_proved():
    found = kermack.analyze(kermack.load("seirs-growing"))
    assert found.global_stability is None
    assert found.reasons["global_stability"].startswith("not proved")


def _proofs():
    for name in ("seir, constant", "sirs, deaths", "two groups", "saturating", "vertical"):
        yield pytest.param(name, "present", id=name)
    for name in ("seir", "sirs"):
        yield pytest.param(name, "general", id=f"{name}, in symbols")


@pytest.mark.parametrize(("name", "which"), list(_proofs()))
def test_every_changed_weight_is_rejected(name, which):
    proof = getattr(analysed(name).stability_proof.certificate, which)
    setting, certificate = proof.setting, proof.certificate
    check(setting, certificate)
    for term, weight in list(certificate.weights.items())[:: 1 + len(certificate.weights) // 6]:
        without = {x: y for x, y in certificate.weights.items() if x != term}
        for weights in (without, without | {term: weight * (1 + fmpq(1, 10**30))}, without | {term: -weight}):
            with pytest.raises(RejectedError):
                check(setting, replace(certificate, weights=weights))


def _rejected(setting, certificate, reason, **changes):
    with pytest.raises(RejectedError, match=reason):
        check(setting, replace(certificate, **changes))


def test_each_kind_of_tampering_is_rejected():
    proof = analysed("seir").stability_proof.certificate.present
    setting, certificate, system = proof.setting, proof.certificate, analysed("seir").derivation.rational
    weights, forms, one = certificate.weights, certificate.forms, setting.zero + 1
    s, e, *_ = setting.states
    _rejected(setting, certificate, "weight is not positive", weights={x: -y for x, y in weights.items()})
    _rejected(setting, certificate, "weight is not positive", weights={x: y * s for x, y in weights.items()})
    _rejected(setting, certificate, "without bound", weights={})
    signed = {Term(Kind.SQUARE, ((0, 1),), ((len(forms), 1),)): one}
    _rejected(setting, certificate, "form is not positive", forms=[*forms, s - e], weights=weights | signed)
    _rejected(setting, certificate, "not constant", totals=[Total((fmpq(1), fmpq(1), fmpq(0), fmpq(0)), 0)])
    _rejected(setting, certificate, "logarithms", weights=weights | {Term(Kind.MEAN, (), ((1, 1),)): one})
    _rejected(setting, certificate, "infinite", weights=weights | {Term(Kind.MEAN, (), ((3, -1),)): one})
    point = [fmpq_poly([setting.estimate(x)]) for x in setting.point]
    for wrong, reason in ((point[3] * 2, "not an equilibrium"), (-point[3], "not positive")):
        _rejected(
            AtValues(system, fmpq_poly([0, 1]), fmpq(0), fmpq(0), [*point[:3], wrong]), certificate, reason
        )
    other = kermack.analyze(named("seir").with_values(gamma=0.21)).stability_proof.certificate.point
    _rejected(other, certificate, "not what is claimed")


def _by_hand(text, point, weights):
    system = analysis(text).derivation.rational
    setting = AtValues(system, fmpq_poly([0, 1]), fmpq(0), fmpq(0), [fmpq_poly([x]) for x in point])
    certificate = analysed("sir").stability_proof.certificate.present.certificate
    weights = {term: setting.zero + x for term, x in weights.items()}
    return setting, replace(certificate, forms=setting.states, weights=weights)


def test_a_conserved_function_fails_lasalles_condition():
    """Volterra's own function is constant on the cycles of predator and prey."""
    parts = {Term(Kind.VOLTERRA, ((k, 1),)): 1 for k in (0, 1)}
    _rejected(*_by_hand("variables S = 2, I = 1; S' = S - S*I; I' = S*I - I", [1, 1], parts), "LaSalle")


@pytest.mark.parametrize(
    ("rate", "reason"),
    [
        ("y - 1", "become negative"),
        ("(1 - y)*(2 - y)^2", "without bound"),
        ("(1 - y)/(y - 3)^2", "change sign"),
    ],
)
def test_a_state_outside_the_function_must_follow(rate, reason):
    text = f"variables I = 2, y = 1; infected I; I' = I*(1 - I); y' = ({rate})"
    terms = {Term(Kind.VOLTERRA, ((0, 1),)): 1, Term(Kind.SQUARE, ((0, 1),)): 1}
    _rejected(*_by_hand(text, [1, 1], terms), reason)


def test_signs_of_an_algebraic_equilibrium_are_exact():
    system = analysed("sis").derivation.rational
    setting = AtValues(system, fmpq_poly([-2, 0, 1]), fmpq(1), fmpq(2), [fmpq_poly([0, 1])] * 2)
    root, below = setting.point[0], fmpq(14142135623730950488016887242096, 10**31)
    assert [setting.sign(x) for x in (root - below, root * root - 2, root - below - fmpq(1, 10**31))] == [
        1,
        0,
        -1,
    ]
    assert setting.reduced(root**-1 * 2) == root
