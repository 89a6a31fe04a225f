import numpy as np
import pytest
from support import close, model

import kermack

HOSTS = (
    "compartments S = 10000, I = 1, R; parameters a = 1, K = 1e6, r = 0.2, nb = -0.33, mb = 0.5, e = 10",
    "-> S @ 1; S -> @ 1e-4 * S; S -> I @ a * B / (K + B) * S; I -> R @ r * I",
)


@pytest.mark.parametrize(
    ("water", "decay"),
    [("compartments B; -> B @ e * I; -> B @ nb * B", 0.33), ("variables B = 0; B' = nb * B + e * I", 0.33),
     ("variables B = 0; B' = B * (0.1 - mb) + e * I", 0.4), ("compartments B; -> B @ e * I + B / nb", 1 / 0.33)],
)  # fmt: skip
def test_a_gain_with_a_negative_factor_is_a_loss(water, decay):
    cholera = model(*HOSTS, water)
    found = kermack.analyze(cholera).to_dict()
    assert found["R0"] == close(10000 * 1 * 10 / (1e6 * 0.2 * decay))
    formula = kermack.simulate(
        model(*HOSTS, water, f"let formula = {found['R0_formula']}"), [0], outputs=["formula"]
    )
    assert formula["formula"].item() == pytest.approx(found["R0"], rel=1e-3)


def test_the_threshold_in_a_negative_parameter_is_found():
    cholera = model(*HOSTS, "variables B = 0; B' = nb * B + e * I")
    assert kermack.critical(cholera, "nb") == close(-0.5)
    decays = np.linspace(0.1, 1, 10)
    assert kermack.sweep(cholera, {"nb": -decays}, outputs=["R0"]).R0.values == close(0.5 / decays)


def test_a_negative_net_growth_of_the_infected_shortens_their_stay():
    sir = model(
        "variables S = 1, I = 1e-6; parameters m = -0.1; S' = -0.6 * S * I; I' = 0.6 * S * I + m * I - 0.2 * I"
    )
    assert pytest.approx(2, rel=1e-5) == kermack.analyze(sir).R0


def test_numbers_too_extreme_for_the_arithmetic_give_null_with_a_reason():
    found = kermack.analyze(kermack.load("bucur-quadratic").with_values(mu=1e-320)).to_dict()
    assert found["R0"] is None
    assert "too extreme" in str(found["notes"])


@pytest.mark.parametrize(
    ("equations", "expected"),
    [("S' = -b * S * I; I' = I * (b * S - g)", 5), ("S' = -b * S * I; I' = b * I * (S - g / b)", 5),
     ("S' = -b * S * I; I' = I * (b * S - g) - mu * I", 0.5 / 0.12), ("S' = -b * S * I; I' = -I * (g - b * S) - mu * I", 0.5 / 0.12),
     ("S' = mu - S * (b * I + mu); I' = (b * S - g - mu) * I", 0.5 / 0.12),
     ("S' = S * (mu * (1 - S - I) - b * I); I' = I * (b * S - g * (1 + I))", 5),
     ("I' = I * (b * (1 - I) - g)", 5), ("I' = -I * (g - b * (1 - I))", 5), ("infected I; I' = g * I * (3 / (1 + I)^1.3 - 1)", 3),
     ("S' = S * (-b * I - mu) + mu; I' = I * (b * S + 0.01 - g - mu)", 0.51 / 0.12),
     # These brackets are shares of the population, and hold no loss.
     ("I' = b * I * (1 - mu - I) - g * I", 4.9), ("S' = mu * (0.5 - S); I' = b * I * (1 - I - S) - g * I", 2.5)],
)  # fmt: skip
def test_r0_does_not_depend_on_how_an_equation_is_factored(equations, expected):
    subject = model("variables S = 0.99, I = 0.01; parameters b = 0.5, g = 0.1, mu = 0.02", equations)
    assert close(expected) == kermack.analyze(subject).R0


def test_a_move_whose_halves_are_factored_differently_is_found():
    factored = model("variables S = 0.5, I = 0.01; S' = S * (1 - S - 3 * I); I' = I * (3 * S - 2)")
    found = kermack.analyze(factored).to_dict()
    assert (found["infected"], found["R0"]) == (["I"], close(1.5))


@pytest.mark.parametrize(
    ("equations", "infected", "expected"),
    [("S' = -b * S * (I + A); A' = p * b * S * (I + A) - g * A; I' = (1 - p) * b * S * (I + A) - g * I", "AI", 5),
     ("parameters q = 1 - p; S' = -b * S * (I + A); A' = p * b * S * I + p * b * S * A - g * A; I' = q * b * S * (I + A) - g * I", "AI", 5),
     ("S' = -b * S * (I + A); A' = b * S * (I + A) / 2 - g * A; I' = b * S * (I + A) / 2 - g * I", "AI", 5),
     ("S' = 1 - (b * I + 1) * S; A' = (1 - p) * b * I * S - (g + 1) * A; I' = p * b * I * S + g * A - (g + 1) * I", "AI", 0.5 * (0.3 + 0.07 / 1.1) / 1.1),
     ("S' = -b * S * I; A' = b * S * I - A / 5; I' = 0.2 * A - g * I", "AI", 5),
     # Only a share of the contacts become cases.
     ("S' = 1 - S - b * S * I; I' = p * b * S * I - g * I", "I", 1.5), ("S' = 1 - S - b * S * I; I' = (1 - p) * b * S * I - g * I", "I", 3.5),
     ("S' = 1 - S - b * S * I; A' = (1 - p) * b * S * I - g * A; I' = g * A - g * I", "AI", 3.5),
     ("S' = 1 - S - b * S * (I + A); A' = 0.2 * b * S * (I + A) - g * A; I' = p * b * S * (I + A) - g * I", "AI", 2.5)],
)  # fmt: skip
def test_halves_of_a_move_need_not_be_written_alike(equations, infected, expected):
    subject = model("variables S = 0.99, A = 0, I = 0.01; parameters b = 0.5, g = 0.1, p = 0.3", equations)
    found = kermack.analyze(subject).to_dict()
    assert ("".join(found["infected"]), found["R0"]) == (infected, close(expected))


@pytest.mark.parametrize("gain", ["min(I, 1e15)", "I / (1 + I / 1e15)"])
def test_halves_that_agree_only_while_small_are_not_taken_for_one_move(gain):
    subject = model("variables I = 1, R = 0; I' = 4e15 - I", f"R' = {gain} - R")
    (state,) = (x["state"] for x in kermack.analyze(subject).to_dict()["equilibria"])
    assert (state["I"], state["R"]) == (close(4e15), close(1e15 if "min" in gain else 8e14))


def test_a_factored_flow_that_runs_both_ways_is_two_flows():
    both = model("compartments S = 99, I = 1, R; S -> I @ I * (0.005 * S - 0.1); I -> R @ 0.02 * I")
    assert close(0.5 / 0.12) == kermack.analyze(both).R0


def test_a_flow_with_a_negative_rate_runs_the_other_way():
    backwards = model("compartments S = 99, I = 1; parameters b = -0.005; I -> S @ b * S * I; I -> @ 0.1 * I")
    assert close(0.005 * 100 / 0.1) == kermack.analyze(backwards).R0


def test_a_share_such_as_one_less_p_does_not_let_a_variable_go_negative():
    """Algebra alone has equilibria with S < 0 here, which no run from the start can reach."""
    vaccinated = model(
        "variables S = 0.2, I = 0.01; parameters p = 0.9",
        "S' = (1 - p) * (1 + 2 * S) - 0.1 * S - S * I / (S + I); I' = S * I / (S + I) - 2 * I",
    )
    assert not any(x["state"]["S"] < 0 for x in kermack.analyze(vaccinated).to_dict()["equilibria"])


@pytest.mark.parametrize("declared", ["", "infected y, v"])
def test_a_virion_that_is_used_up_by_infecting_is_counted_once(declared):
    cells = model(
        "variables x = 100, y = 0, v = 1; x' = 2 - 0.02 * x - 0.001 * x * v; y' = 0.001 * x * v - 0.1 * y",
        "v' = 10 * y - 0.2 * v - 0.001 * x * v",
        declared,
    )
    assert close(10 / 0.1 * 0.1 / (0.2 + 0.1)) == kermack.analyze(cells).R0


@pytest.mark.parametrize("gain", ["(b - g) * I - b * I^2", "I * (b - g - b * I)"])
def test_a_loss_inside_a_bracket_is_a_loss(gain):
    subject = model("variables I = 0.01; parameters b = 0.5, g = 0.1", f"I' = {gain} - 0.02 * I")
    assert close(0.5 / 0.12) == kermack.analyze(subject).R0
