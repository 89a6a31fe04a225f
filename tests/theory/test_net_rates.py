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
