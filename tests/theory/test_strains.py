import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import analysis, close

COMPETITORS = """
compartments S = 990, A = 5, B = 5; parameters mu = 0.02, a = 0.5, b = 0.3, g = 0.1, s = 0
-> S @ 20; X -> @ mu * X for X in S, A, B
S -> A @ a * S * A / 1000; S -> B @ b * S * B / 1000; A -> @ g * A; B -> @ g * B; A -> B @ s * A * B / 1000
"""


def numbers(found):
    return {(" ".join(x["invader"]), " ".join(x["resident"])): x["value"] for x in found.invasion_numbers}


def test_the_strain_with_the_larger_r0_excludes_the_other():
    found = analysis(COMPETITORS)
    assert found.strains == [
        {"infected": ["A"], "R0": close(0.5 / 0.12)},
        {"infected": ["B"], "R0": close(2.5)},
    ]
    assert numbers(found) == close({("A", "B"): 5 / 3, ("B", "A"): 3 / 5})
    assert "A persists, and B dies out" in found.explanation


def test_superinfection_lets_both_persist():
    found = analysis(COMPETITORS.replace("s = 0", "s = 0.6"))
    with_a, with_b = (20 * (1 - 0.12 / x) / 0.12 for x in (0.5, 0.3))
    assert numbers(found) == close(
        {("A", "B"): 0.5 * 0.4 / (0.12 + 6e-4 * with_b), ("B", "A"): (0.3 * 0.24 + 6e-4 * with_a) / 0.12}
    )
    assert "A and B persist" in found.explanation


def test_a_strain_that_is_absent_at_the_start_is_not_said_to_die_out():
    assert "Once all are present, A persists" in analysis(COMPETITORS.replace("A = 5", "A = 0")).explanation


def test_second_infections_belong_to_their_serotype():
    found = analysis(
        "variables S = 0.9, I1 = 0.01, I2 = 0.01, R1 = 0, R2 = 0, Y1 = 0, Y2 = 0; parameters mu = 0.05, b1 = 3, b2 = 2, g = 1, s = 0.5",
        "let f1 = b1 * (I1 + Y1); let f2 = b2 * (I2 + Y2); S' = mu - (f1 + f2 + mu) * S",
        "I1' = f1 * S - (g + mu) * I1; R1' = g * I1 - (s * f2 + mu) * R1; Y2' = s * f2 * R1 - (g + mu) * Y2",
        "I2' = f2 * S - (g + mu) * I2; R2' = g * I2 - (s * f1 + mu) * R2; Y1' = s * f1 * R2 - (g + mu) * Y1",
    )
    one, two = 3 / 1.05, 2 / 1.05
    assert numbers(found) == close(
        {("I1 Y1", "I2"): one * (1 / two + 0.5 * (1 - 1 / two) / 1.05), ("I2 Y2", "I1"): two * (1 / one + 0.5 * (1 - 1 / one) / 1.05)}
    )  # fmt: skip


def test_resistance_that_treatment_breeds_is_a_strain_of_its_own():
    found = analysis(COMPETITORS, "A -> B @ 0.03 * A")
    assert [x["R0"] for x in found.strains] == close([0.5 / 0.15, 2.5])
    assert numbers(found) == close({("A", "B"): 0.5 / 0.15 / 2.5})


@pytest.mark.parametrize("link", ["", "S[b] -> I[b] @ 0.001 * S[b] * I[a]"])
def test_one_disease_in_places_that_hardly_meet_is_one_strain(link):
    found = analysis(
        "index town = a, b; compartments S[town] = 99, I[town] = 1; parameters beta[town] = [0.003, 0.002]",
        "S[x] -> I[x] @ beta[x] * S[x] * I[x] for x in town; I[x] -> S[x] @ 0.1 * I[x] for x in town",
        link,
    )
    assert (found.strains, found.invasion_numbers) == ([{"infected": ["I[a]", "I[b]"], "R0": close(3)}], [])


def test_strains_under_seasons_have_their_own_r0_and_a_winner():
    found = analysis(COMPETITORS.replace("a * S * A", "a * (1 + 0.3 * cos(t)) * S * A"))
    assert [x["R0"] for x in found.strains] == close([0.5 / 0.12, 2.5])
    assert found.invasion_numbers is None

    def field(t, x):
        one, other = 0.5e-3 * (1 + 0.3 * np.cos(t)) * x[0] * x[1], 0.3e-3 * x[0] * x[2]
        return 20 - 0.02 * x[0] - one - other, one - 0.12 * x[1], other - 0.12 * x[2]

    end = solve_ivp(field, (0, 600), [990, 5, 5], rtol=1e-8, atol=1e-30).y[:, -1]
    assert end[1] > 1 > 1e-6 > end[2]
    assert "A persists, and B dies out" in found.explanation


def test_in_a_growing_population_a_strain_must_outgrow_the_resident_fractions():
    found = analysis(
        "compartments S = 990, A = 5, B = 5; let N = S + A + B; -> S @ 0.05 * N; X -> @ 0.01 * X for X in S, A, B",
        "S -> A @ 0.5 * S * A / N; S -> B @ 0.3 * S * B / N; A -> S @ 0.1 * A; B -> S @ 0.1 * B",
    )
    assert numbers(found) == close({("A", "B"): 5 / 3, ("B", "A"): 3 / 5})
