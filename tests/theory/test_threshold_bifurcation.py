"""The direction at the threshold, Hopf points and the end of the host, against closed forms and runs."""

from pathlib import Path

import numpy as np
import pytest

import kermack

PUBLISHED = Path(__file__).parent / "inputs" / "published"
FLOWS = """compartments S = 99, I = 1
parameters A = 10, mu = 0.1, beta = 0.02, g = 0.4
-> S @ A
S -> I @ beta * S * I
S -> @ mu * S
I -> @ (mu + g) * I
"""
EQUATIONS = """variables y = 1, x = 99
parameters g = 0.4, k = 0.02, mu = 0.1, A = 10
y' = y * (k * x - g - mu)
x' = A - x * (mu + k * y)
"""


def published(name):
    return kermack.load(PUBLISHED / f"{name}.epi")


@pytest.mark.parametrize(("text", "name"), [(FLOWS, "beta"), (EQUATIONS, "k")])
def test_the_coefficients_of_sir_however_it_is_typed(text, name):
    found = kermack.analyze(kermack.parse(text)).threshold_bifurcation
    assert (found["parameter"], found["direction"]) == (name, "forward")
    # w = (-(mu + g) / mu, 1), so a = 2 beta w_S, and b = A / mu.
    assert [found[x] for x in ("critical_value", "a", "b")] == pytest.approx([0.005, -0.05, 100])


@pytest.mark.parametrize(
    ("name", "fold", "threshold"),
    [
        ("kribs", 5.83993, 8.585),
        ("tb_feng", 7.85845, 8.8872),
        ("garba", 0.132511, 0.158477),
        ("zhang_liu", 0.00484282, 0.015125),
    ],
)
def test_published_backward_bifurcations(name, fold, threshold):
    analysis = kermack.analyze(published(name))
    found = analysis.threshold_bifurcation
    assert found["direction"] == "backward"
    assert [found["critical_value"], found["R0_at_fold"]] == pytest.approx(
        [threshold, fold / threshold], rel=1e-5
    )
    assert found["condition"]


def test_the_condition_is_that_of_kribs_zaleta_and_velasco_hernandez():
    model, random, seen = published("kribs"), np.random.default_rng(0), set()
    condition = kermack.analyze(model).threshold_bifurcation["condition"].replace("^", "**")
    for values in random.uniform(0, 1, (200, 5)) * [0.1, 3, 1, 0.1, 1]:
        mu, c, phi, theta, sigma = values
        holds = (mu + theta + sigma * phi) ** 2 + (mu + c) * sigma**2 * phi < (mu + c) * sigma * phi
        assert eval(condition, dict(zip(["mu", "c", "phi", "theta", "sigma"], values, strict=True))) == holds
        seen.add(bool(holds))
    assert seen == {True, False}


def test_a_degenerate_threshold_has_a_reason():
    # Here alpha r A = (d + gamma + r + eps) (A k + d + gamma + r + eps).
    flat = published("zhang_liu").with_values(alpha=2.42 * 2.58 / 32)
    for model, why in [
        (flat, "a is 0"),
        (kermack.load("sir"), "closed"),
        (published("liu_levin"), "R0 is 0"),
    ]:
        analysis = kermack.analyze(model)
        assert analysis.threshold_bifurcation is None
        assert why in analysis.reasons["threshold_bifurcation"]


def test_the_statement_is_labelled_numerical():
    (found,) = (x for x in kermack.analyze(kermack.parse(FLOWS)).statements if "bifurcation" in x.title)
    assert found.title.startswith("Forward")
    assert not found.proved


@pytest.mark.parametrize(("sign", "criticality"), [(-1, "supercritical"), (1, "subcritical")])
def test_the_normal_form_of_a_hopf_point(sign, criticality):
    model = kermack.parse(f"""variables x = 2.1, y = 2
    parameters p = 0
    let growth = p + {sign} * ((x - 2)^2 + (y - 2)^2)
    x' = growth * (x - 2) - 3 * (y - 2)
    y' = growth * (y - 2) + 3 * (x - 2)""")
    (point,) = kermack.bifurcate(model, "p", (-0.1, 0.13)).points
    assert (point.kind, point.criticality, point.R0) == ("hopf", criticality, None)
    assert point.lyapunov_coefficient == pytest.approx(2 * sign / 3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "parameter", "ends"),
    [("fox_rabies", "K", (7, 10)), ("liu_levin", "lambda", (80, 120)), ("ruan_wang", "k", (0.11, 0.14))],
)
def test_a_disturbance_at_a_hopf_point_fades_exactly_if_it_is_supercritical(name, parameter, ends):
    (point,) = kermack.bifurcate(published(name), parameter, ends).points
    first, level = next(iter(point.state.items()))
    start = {**point.state, first: 1.01 * level}
    if name == "liu_levin":
        start["R"] -= 0.01 * level
    times = point.period * np.concatenate([np.linspace(k, k + 1, 2000) for k in (20, 120)])
    model = published(name).with_values({parameter: point.value, **start})
    early, late = np.ptp(kermack.simulate(model, times, rtol=1e-11)[first].values.reshape(2, -1), axis=1)
    assert (late < early) == (point.criticality == "supercritical")


@pytest.mark.parametrize(
    ("values", "parameter", "ends", "expected"),
    [({}, "b", (0.7, 1), 19 / 23), ({"c": 0}, "b", (0.7, 1), 19 / 23), ({"b": 0.3}, "d", (0.2, 0.5), 0.4)],
)
def test_where_the_host_dies_out(values, parameter, ends, expected):
    model = published("hwang_kuang").with_values(values)
    point = kermack.bifurcate(model, parameter, ends).points[-1]
    assert (point.kind, point.value) == ("host-extinction", pytest.approx(expected, rel=1e-5))
    there = {**model.values, parameter: expected}
    assert pytest.approx(there["b"] / (there["d"] + there["alpha"]), rel=1e-5) == point.R0
