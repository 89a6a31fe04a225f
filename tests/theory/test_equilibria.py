import math

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from support import SIR, analysis, close, model

import kermack
from kermack.theory.symbolic.routh_hurwitz import routh_hurwitz

# SIS with incidence beta (1 + c i) s i. Endemic fractions solve beta (1 + c i)(1 - i) = 1.
BACKWARD = "compartments S = 999, I = 1; parameters beta = 0.8, c = 4; S -> I @ beta * (1 + c * I / 1000) * S * I / 1000; I -> S @ I"
SUPERINFECTION = """
compartments S = 980, I = 10, J = 10; parameters a = 4, b = 1.5, steal = 1
S -> I @ a * S * I / 1000; S -> J @ b * S * J / 1000; I -> J @ steal * b * I * J / 1000; I -> S @ I; J -> S @ J
"""


def test_the_zero_of_a_conserved_total_does_not_count():
    free, endemic = analysis(SIR, "R -> S @ 0.05 * R").equilibria
    assert endemic.state == close({"S": 1000 / 3, "I": 2000 / 9, "R": 4000 / 9})
    assert endemic.eigenvalues == pytest.approx([-0.05833 + 0.08122j, -0.05833 - 0.08122j], abs=1e-5)
    assert (endemic.stable, free.stable, free.eigenvalues) == (True, False, close([0.2, -0.05]))


def test_a_family_of_disease_free_states_is_stable_below_the_threshold():
    (free,) = kermack.analyze(kermack.parse(SIR).with_values(beta=0.05)).equilibria
    assert (free.stable, free.family, free.eigenvalues) == (True, True, close([-0.05]))


def test_at_the_threshold_stability_is_left_undecided():
    found = kermack.analyze(kermack.parse(SIR).with_values(beta=0.1))
    assert (found.regime, found.equilibria[0].stable) == ("critical", None)


@pytest.mark.parametrize("beta", [0.8, 0.640001])
def test_both_equilibria_of_a_backward_bifurcation_are_found(beta):
    found = kermack.analyze(model(BACKWARD).with_values(beta=beta))
    assert [x.state["I"] for x in found.equilibria] == close(
        [0, *sorted(1000 * np.roots([-4, 3, 1 - 1 / beta]))]
    )
    assert [x.stable for x in found.equilibria] == [True, False, True]
    assert (found.regime, "stable endemic equilibrium exists" in found.explanation) == ("bistable", True)
    assert found.equilibria_complete
    assert not any("may have missed" in note for note in found.notes)


def test_equilibria_that_no_branch_leads_to_are_found():
    found = analysis("compartments S = 9, I = 1; S -> I @ 0.05 * S * I^2; I -> S @ I")
    assert (found.R0, [x.state["I"] for x in found.equilibria]) == (
        0,
        close([0, 5 - math.sqrt(5), 5 + math.sqrt(5)]),
    )


def test_strains_alone_and_together():
    found = {(x.state["I"] > 0, x.state["J"] > 0): x for x in analysis(SUPERINFECTION).equilibria}
    assert found[True, False].state["I"] == close(750)
    assert found[False, True].state["J"] == close(1000 / 3)
    assert found[True, True].state == close({"S": 375, "I": 875 / 3, "J": 1000 / 3})
    assert [key for key, x in found.items() if x.stable] == [(True, True)]


def test_extinction_is_an_equilibrium_of_a_logistic_host():
    found = analysis(
        "compartments S = 10, I = 1; -> S @ S * (1 - S / 500); S -> I @ 0.01 * S * I; I -> @ 2 * I"
    ).equilibria
    assert [(x.state, x.stable) for x in found] == [
        (close({"S": 500, "I": 0}), False),
        ({"S": 0, "I": 0}, False),
        (close({"S": 200, "I": 60}), True),
    ]


def test_measles_with_a_tiny_endemic_level():
    mu, gamma, beta = 1 / 25550, 0.2, 3.0
    found = analysis(
        SIR.replace("0.3", "3").replace("0.1", "0.2"), "-> S @ N / 25550; X -> @ X / 25550 for X in S, I, R"
    )
    assert found.equilibria[1].state["I"] == close(1000 * mu * (beta / (gamma + mu) - 1) / beta, 1e-9)
    assert (found.regime, found.equilibria[1].stable) == ("endemic", True)


def test_without_recovery_everybody_ends_infected():
    found = analysis("compartments S = 9, I = 1; S -> I @ S * I")
    assert (found.regime, found.equilibria[1].state) == ("endemic", close({"S": 0, "I": 10}))


def test_imports_leave_one_endemic_equilibrium():
    (only,) = analysis("compartments S = 100, I; S -> I @ 0.01 * S * (I + 10); I -> S @ I").equilibria
    assert (only.kind, only.state["I"]) == ("endemic", close(max(np.roots([-0.01, -0.1, 10]))))


def test_deaths_from_the_disease_alone_make_a_balanced_population_collapse():
    found = analysis(SIR, "-> S @ 0.01 * N; X -> @ 0.01 * X for X in S, I, R; I -> @ 0.02 * I")
    run = kermack.simulate(found.model, [4000, 4100])
    assert (found.regime, found.population_growth_rate) == (
        "collapse",
        close(math.log(run.N[1] / run.N[0]) / 100),
    )


def test_a_backward_bifurcation_has_a_fold_and_a_transcritical_point():
    points = kermack.bifurcate(model(BACKWARD), "beta", (0.1, 2)).points
    assert [(x.kind, x.value) for x in points] == [
        ("fold", close(0.64, 1e-8)),
        ("transcritical", close(1, 1e-8)),
    ]
    assert points[0].state["I"] == close(375)


def test_a_second_strain_invades_at_a_transcritical_point():
    points = kermack.bifurcate(model(SUPERINFECTION).with_values(steal=0.5), "b", (0.5, 3)).points
    # J invades the disease-free state at b = 1, and the I-only state where b (1/4 + 3/8) = 1.
    assert [(x.kind, x.value) for x in points][:2] == [
        ("transcritical", close(1)),
        ("transcritical", close(1.6)),
    ]


@pytest.mark.parametrize(
    ("name", "parameter", "ends", "value"),
    [("sir", "beta", (0, 1), 0.1), ("seirs-growing", "kappa", (1, 60), 12.1)],
)
def test_the_threshold_is_a_transcritical_point(name, parameter, ends, value):
    result = kermack.bifurcate(kermack.load(name), parameter, ends)
    threshold, *others = result.points
    assert (threshold.kind, threshold.value) == ("transcritical", close(value))
    for point in others:  # a growing population may go on to shrink
        there = kermack.analyze(result.model.with_values({parameter: point.value}))
        assert (point.kind, there.R2) == ("host-extinction", close(1))


def test_the_cycle_beyond_a_hopf_point_agrees_with_scipy():
    cycle = kermack.bifurcate(kermack.load("bucur"), "nu", (0.02, 0.06)).cycles[-1]

    def field(_, y):
        infection = 0.01 * (1 + cycle.value * y[2]) * y[0] * y[2]
        return [1 - infection, infection - 0.5 * y[1], 0.5 * (y[1] - y[2])]

    late = solve_ivp(
        field,
        (0, 6000),
        [45, 2, 2],
        t_eval=np.linspace(5500, 6000, 20000),
        method="LSODA",
        rtol=1e-9,
        atol=1e-12,
    ).y[2]
    assert (cycle.minimum["I"], cycle.maximum["I"]) == close((late.min(), late.max()), 5e-3)


@pytest.mark.parametrize("degree", range(1, 7))
def test_the_routh_hurwitz_conditions_agree_with_the_roots(degree):
    conditions = sympy.lambdify(sympy.symbols(f"a1:{degree + 1}"), list(routh_hurwitz(degree)))
    for matrix in np.random.default_rng(degree).normal(size=(200, degree, degree)) - np.eye(degree):
        assert (min(conditions(*np.poly(matrix)[1:])) > 0) == (np.linalg.eigvals(matrix).real.max() < 0)


def test_the_map_of_regimes_agrees_with_single_analyses():
    seirs, grid = kermack.load("seirs-growing"), {"kappa": [5, 11, 21, 50], "sigma": [0.5, 4, 9]}
    result = kermack.regime_map(seirs, grid)
    singles = [
        [kermack.analyze(seirs.with_values(kappa=x, sigma=y)).regime for y in grid["sigma"]]
        for x in grid["kappa"]
    ]
    assert result.regime.values.tolist() == singles
    assert set(result.regime.values.flat) == {"dies-out", "outgrown", "endemic-growing", "collapse"}


@pytest.mark.parametrize(
    ("parameter", "options", "expected"),
    [("beta", {}, 0.1), ("gamma", {"target": 2}, 0.15), ("beta", {"quantity": "growth_rate"}, 0.1), ("R", {}, 2000),
     ("beta", {"quantity": "minor_outbreak_probability", "target": 0.1}, 1), ("beta", {"between": (0, 50)}, 0.1),
     ("beta", {"quantity": "minor_outbreak_probability", "target": 1}, 0.1), ("beta", {"quantity": "doubling_time", "target": 100}, 0.1 + math.log(2) / 100),
     ("beta", {"quantity": "final_size", "target": 0.5}, 0.2 * math.log(0.999 / 0.5))],
)  # fmt: skip
def test_critical_values(parameter, options, expected):
    assert kermack.critical(kermack.parse(SIR), parameter, **options) == close(expected)


def test_critical_finds_a_hopf_point_and_says_when_there_are_two():
    with pytest.warns(kermack.KermackWarning, match="0.0345253 and 6.71709"):
        assert kermack.critical(
            kermack.load("bucur"), "nu", quantity="rightmost_eigenvalue", between=(0.001, 20)
        ) == close(0.0345253199)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"between": (1, 2)}, "ranged from 10 to 20"), ({"quantity": "R2"}, "population is constant"), ({"quantity": "R9"}, "unknown quantity"),
     ({"quantity": "final_size"}, "give a target"), ({"between": (2, 1)}, "low to high")],
)  # fmt: skip
def test_critical_explains_why_there_is_no_value(options, message):
    with pytest.raises(kermack.KermackError, match=message):
        kermack.critical(kermack.parse(SIR), "beta", **options)


def test_a_jump_across_the_target_is_no_solution():
    with pytest.raises(kermack.KermackError, match="no positive value"):
        kermack.critical(model(SIR.replace("beta * S", "if(beta > 0.2, 0.3, 0.05) * S")), "beta")


def test_a_disease_that_wipes_out_a_logistic_host_is_a_collapse():
    found = analysis(
        "compartments S = 999, I = 1; let N = S + I; -> S @ 0.1 * N; X -> @ (0.05 + 5e-5 * N) * X for X in S, I; S -> I @ 0.5 * S * I / N; I -> @ 0.2 * I"
    )
    assert found.regime == "collapse"


@pytest.mark.parametrize("beta", np.arange(3, 21) / 20)
def test_rounding_does_not_hide_the_stability_of_the_disease_free_state(beta):
    assert kermack.analyze(kermack.parse(SIR).with_values(beta=beta)).equilibria[0].eigenvalues == close(
        [beta - 0.1]
    )


VITAL = (
    SIR
    + "parameters mu = 0.01, p = 0.1; -> S @ mu * (1 - p) * N; -> R @ mu * p * N; X -> @ mu * X for X in S, I, R"
)


def test_a_range_may_start_at_zero():
    assert [(x.kind, x.value) for x in kermack.bifurcate(model(VITAL), "mu", (0, 1)).points] == [
        ("transcritical", close(0.17))
    ]


def test_the_elimination_threshold_is_where_the_endemic_level_reaches_zero():
    assert kermack.critical(model(VITAL), "p", quantity="I", target=0) == close(1 - 0.11 / 0.3)


def test_a_fold_at_the_kink_of_limited_treatment():
    limited = model(
        "compartments S = 999, I = 1; parameters b = 1; -> S @ 10; S -> I @ b * S * I / 1000; I -> @ 0.11 * I + min(I, 2); S -> @ 0.01 * S"
    )
    points = [(x.kind, x.value) for x in kermack.bifurcate(limited, "b", (0.05, 2)).points]
    # At the kink I = 2, so 2.22 leave I, and S = (10 - 2.22) / 0.01.
    assert ("fold", close(1110 / 778)) in points
    assert ("transcritical", close(1.11)) in points
