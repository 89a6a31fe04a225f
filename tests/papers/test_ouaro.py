"""Ouaro and Ouédraogo's SEIS model with n latent stages and treatment."""

import numpy as np
import pytest
import sympy
from support import close, paper_cases

import kermack
from kermack.theory.symbolic.sympy_bridge import to_sympy

UNTREATED, TREATED = kermack.load("senis"), kermack.load("senits")


def build(case):
    """The model as given, and the same without treatment."""
    values = case["parameters"]
    untreated = UNTREATED.with_values({x: y for x, y in values.items() if x in UNTREATED.structure.families})
    return TREATED.with_values(values) if "theta" in values else untreated, untreated


def equation_3_2(death, cbeta, k, nu, delta, d, latent_exits, r=0):
    reach, total = 1, 0
    for activation, onward, extra in zip(k, [*nu, 0], latent_exits, strict=True):
        leaving = death + onward + activation + extra
        total, reach = total + reach * activation / leaving, reach * onward / leaving
    return cbeta / (death + d + delta + r) * total


@pytest.mark.parametrize("case", paper_cases("ouaro"))
def test_thresholds_forces_and_fractions(case):
    computed, (given, untreated) = case["computed"], build(case)
    both = kermack.compare(untreated, given)
    found = {
        "R0": both.baseline.R0,
        "R1": both.baseline.R1,
        "RT": both.alternative.R0,
        "R1T": both.alternative.R1,
        "R2": both.alternative.R2,
    }
    found |= {name: getattr(both, name) for name in computed if name.endswith("force")}
    assert {x: y for x, y in found.items() if x in computed} == close(
        {x: computed[x] for x in found if x in computed}
    )
    endemic = [list(x.state.values()) for x in both.alternative.equilibria if x.kind == "endemic"]
    assert endemic == ([close(computed["endemic_fractions"])] if "R2" in computed else [])
    if endemic:
        assert both.alternative.population_growth_rate == close(computed["population_growth"], abs=1e-12)


@pytest.mark.parametrize("case", paper_cases("ouaro"))
def test_effective_rates_are_critical_values(case):
    computed, (given, untreated) = case["computed"], build(case)
    activation = kermack.critical(
        untreated.with_values(n=1, k=1, nu=[]), "k", target=kermack.analyze(untreated).R0
    )
    assert activation == close(computed["effective_activation_rate"])
    if "RT" in computed:
        single = given.with_values(n=1, k=activation, nu=[], r_latent=1)
        assert kermack.critical(single, "r_latent", target=kermack.analyze(given).R0) == close(
            computed["effective_treatment_rate"]
        )


@pytest.mark.parametrize("case", paper_cases("ouaro", "limit"))
def test_limits(case):
    given, start = build(case)[0], case["start"]
    # Parameters are printed to seven digits, so the limit drifts; the reference is the state at t = 12.
    run = kermack.simulate(given.with_values(S=start[0], E=start[1:4], I=start[4]), [12]).isel(time=0)
    state = np.hstack([run[name] for name in ("S", "E", "I", "T") if name in run])
    assert list(state[-len(case["computed"]["limit"]) :]) == close(case["computed"]["limit"])


@pytest.mark.parametrize(
    "case", [x for x in paper_cases("ouaro") if not x.values[0] or x.values[0]["printed"].get("R2") == 1]
)
def test_the_deduced_k3_gives_constant_solutions(case):
    given = build(case)[0]
    k3 = kermack.critical(given.with_values({"k[3]": 1}), "k[3]", quantity="R2")
    assert k3 == close(case["parameters"]["k"][2])
    balanced = given.with_values({"k[3]": k3})
    found = kermack.analyze(balanced)
    assert found.regime == "endemic-stable"
    run = kermack.simulate(
        balanced.with_values({x: 1000 * y for x, y in found.equilibria[1].state.items()}), [0, 10]
    )
    assert run.E.values[1] == close(run.E.values[0])
    assert run.N.values == close([1000, 1000])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n", range(1, 7))
def test_random_parameters_agree_with_the_closed_forms(n, seed):
    random = np.random.default_rng([n, seed])
    k, nu, r_latent, d_latent = np.exp(random.uniform(-1, 3, (4, n)))
    mu, extra, delta, d, r, theta, d_treated = np.exp(random.uniform(-1, 2, 7))
    shared = {"cbeta": np.exp(random.uniform(1, 7)), "k": k, "nu": nu[1:], "delta": delta, "d": d, "r": r}
    values = {
        "n": n,
        "b": mu + extra,
        "mu": mu,
        "theta": theta,
        "r_latent": r_latent,
        "d_latent": d_latent,
        "d_treated": d_treated,
    }
    found = kermack.analyze(TREATED.with_values(shared | values))
    r0, r1 = (equation_3_2(x, latent_exits=r_latent + d_latent, **shared) for x in (mu, mu + extra))
    assert close([r0, r1], 1e-10) == [found.R0, found.R1]
    assert np.sign(found.growth_rate) == np.sign(r0 - 1)
    if r1 > 1:
        state = np.array(list(found.equilibria[1].state.values()))
        assert close((mu + extra) / (mu + state @ [0, *d_latent, d, d_treated])) == found.R2


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_the_formula_is_the_papers(n):
    (derived,) = to_sympy([kermack.analyze(TREATED.with_values(n=n)).R0_expression])
    k, nu, r_latent, d_latent = (
        np.array([sympy.Symbol(f"{x}[{m}]") for m in range(1, n + 1)])
        for x in ("k", "nu", "r_latent", "d_latent")
    )
    mu, cbeta, delta, d, r = sympy.symbols("mu cbeta delta d r")
    paper = equation_3_2(mu, cbeta, k, nu[:-1], delta, d, r_latent + d_latent, r)
    # With each stage's total exit rate as a symbol of its own, the difference is quick to cancel.
    exits = {x.base: sympy.Dummy() for x in paper.atoms(sympy.Pow)}
    assert sympy.cancel((derived - paper).xreplace(exits)) == 0
