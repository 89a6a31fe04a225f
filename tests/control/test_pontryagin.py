from pathlib import Path

import pytest
import sympy
from support import model

import kermack
from kermack.control.pontryagin import Conditions
from kermack.theory.symbolic.sympy_bridge import to_sympy

INPUTS = Path(__file__).parent / "inputs"
S, E, I, R, u = sympy.symbols("S E I R u")
DECAY = "variables x = 1; parameters u = 0, k = 1; run 0 to 1; control u in 0..1"


def equal(formula, expected):
    return sympy.simplify(to_sympy([formula])[0] - sympy.nsimplify(expected)) == 0


def adjoint(state):
    return sympy.Symbol(f"lambda[{state}]")


def test_the_vaccination_problem_agrees_with_sympy():
    found = Conditions(kermack.load(INPUTS / "vaccination.epi"))
    rates = {
        S: 0.525 * (S + E + I + R) - 0.5 * S - 1e-4 * S * I - u * S,
        E: 1e-4 * S * I - E,
        I: 0.5 * E - 0.8 * I,
        R: 0.1 * I - 0.5 * R + u * S,
    }
    hamiltonian = sympy.nsimplify(0.1 * I + u**2 + sum(adjoint(x) * y for x, y in rates.items()))
    for state in rates:
        assert equal(found.adjoint_rate(state.name), -hamiltonian.diff(state))
        assert equal(found.adjoint_at_end(state.name), 0)
    assert found.law("u").kind == "quadratic"
    assert equal(found.law("u").stationary, sympy.solve(hamiltonian.diff(u), u)[0])


def test_requirements_bring_their_multipliers():
    budget, capacity = (Conditions(kermack.load(INPUTS / f"{x}.epi")) for x in ("budget", "capacity"))
    gain = adjoint(I) - adjoint(S)
    assert budget.law("u").kind == "linear"
    assert equal(budget.law("u").slope, sympy.Symbol("nu_1") - 0.3 * S * I * gain)
    assert equal(budget.adjoint_at_end("S"), -1)
    expected = -0.3 * (1 - u) * S * gain + 0.1 * (adjoint(I) - adjoint(R)) - sympy.Symbol("eta_1")
    assert equal(capacity.adjoint_rate("I"), expected)


def test_a_choice_acts_through_the_start_the_run_and_the_objective():
    text = "parameters c = 0, g = c^2; compartments S = 9 - 2 * c, R; out: S -> R @ g * S; run 0 to 1"
    found = Conditions(model(text, "choose c in 0..1; maximize c * total(out) + final(c * R)"))
    c, counted = sympy.symbols("c Q_2")
    expected = [-2 * adjoint(S), 2 * c * S * (adjoint(R) - adjoint(S) - c), -R, -counted]
    assert all(map(equal, found.choice_slopes("c"), expected))


def test_a_count_of_stays_is_the_exit_from_the_last_stage():
    text = "parameters u = 0; compartments S = 9, E, R; S -> E @ u * S; run 0 to 1; control u in 0..1"
    found = Conditions(model(text, "out: E -> R after erlang(shape = 2, mean = 4); minimize total(out)"))
    assert equal(found.adjoint_rate("E#2"), (adjoint("E, (2)") - adjoint(R) - 1) / 2)


@pytest.mark.parametrize(
    ("rate", "kind"),
    [("u / k", "linear"), ("u * (1 - u)", "quadratic"), ("min(u, k)", "other"), ("k / u", "other")],
)
def test_the_form_follows_the_dependence_on_the_control(rate, kind):
    assert Conditions(model(DECAY, f"let r = {rate}; x' = -r * x; minimize final(x)")).law("u").kind == kind


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        pytest.param("x' = -u * delay(x, 0.3)", "They are not derived", marks=pytest.mark.long),
        ("x' = -u * x; at 0.5: x = 2 * x", "at those events, also at $t_1$, are not derived"),
        ("x' = -k * u * x; at 0.5: k = 2; require x >= 0.6", "the adjoints do not jump"),
    ],
)
def test_the_document_compiles_and_names_what_it_leaves_out(lines, said, typeset, tmp_path):
    plan = kermack.optimize(model(DECAY, lines, "minimize integral(x + u^2)"), starts=1, tolerance=0.01)
    kermack.save(plan, tmp_path / "a.tex")
    assert said in typeset()
