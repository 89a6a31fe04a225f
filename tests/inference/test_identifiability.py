"""Identifiability, against published results and against Lie derivatives in exact arithmetic."""

import json

import numpy as np
import pandas as pd
import pytest
import sympy
from examples import run_command
from support import SHARED, model

import kermack

SIR = """
compartments S = 990, I = 10, R = 0
parameters beta = 0.5, gamma = 0.2, rho = 0.4, N = 1000, mu = 0.01
infection: S -> I @ beta * S * I / N
recovery: I -> R @ gamma * I
"""


def estimating(names, *lines):
    return model(*lines, *(f"estimate {x}" for x in names.split()))


def jacobian(formulas, names):
    """Exactly, at one rational point."""
    symbols = {x: sympy.Symbol(x) for x in names}
    point = {x: sympy.Rational(sympy.prime(k + 5), 97) for k, x in enumerate(symbols.values())}
    rows = [sympy.sympify(x, symbols) for x in formulas]
    return sympy.Matrix(rows).jacobian(list(symbols.values())).xreplace(point)


def lie_gradients(output, equations, names):
    """Of the output's derivatives in time, at the point of `jacobian`."""
    field, *variables = sympy.field(names, sympy.QQ)
    symbols, named = {x: sympy.Symbol(x) for x in names}, dict(zip(names, variables, strict=True))
    point = [sympy.QQ(sympy.prime(k + 5), 97) for k in range(len(names))]
    rates = {named[x]: field(sympy.sympify(y, symbols)) for x, y in equations.items()}
    derivative, rows = field(sympy.sympify(output, symbols)), []
    # Once a derivative adds no rank, no later one does.
    while sympy.Matrix(rows).rank() == len(rows):
        slopes = {x: derivative.diff(x) for x in variables}
        rows.append([sympy.QQ.to_sympy(x.numer(*point) / x.denom(*point)) for x in slopes.values()])
        derivative = sum(slopes[x] * rate for x, rate in rates.items())
    return sympy.Matrix(rows)


def assert_fixes(found, expected):
    """The identifiable unknowns and the combinations say just what the expected formulas say."""
    names, own = [*found.identifiable, *found.unidentifiable], [*found.identifiable, *found.combinations]
    assert sorted(found.identifiable) == sorted(x for x in expected if x in names)
    assert found.rank == len(own) == len(expected)
    assert jacobian(own, names).rank() == jacobian([*own, *expected], names).rank() == len(expected)


EQUATIONS = {
    "sir": ("S = 990, I = 10", "b = 0.5, g = 0.2, k = 1, N = 1000", "-b*S*I/N, b*S*I/N - g*I", "k*I"),
    "demography": (
        "S = 990, I = 10",
        "B = 10, b = 0.0005, g = 0.2, m = 0.01, a = 0",
        "B - b*S*I - m*S, b*S*I - (g + m + a)*I",
        "I",
    ),
    "seir": (
        "S = 1e6, E = 0, I = 1",
        "b = 5e-7, s = 0.2, g = 0.2, k = 1",
        "-b*S*I, b*S*I - s*E, s*E - g*I",
        "k*s*E",
    ),
    "two compartments": (
        "A = 100, B = 0",
        "a = 0.3, b = 0.5, c = 0.2, d = 0.1, V = 5",
        "c*B - a*A - b*A, b*A - c*B - d*B",
        "A/V",
    ),
    "vector and host": (
        "x = 0.01, z = 0.001",
        "a = 0.3, b = 0.5, c = 0.4, m = 10, r = 0.05, g = 0.1",
        "m*a*b*z*(1 - x) - r*x, a*c*x*(1 - z) - g*z",
        "x",
    ),
}


@pytest.mark.parametrize("name", EQUATIONS)
def test_it_agrees_with_lie_derivatives(name):
    starts, parameters, rates, output = EQUATIONS[name]
    states, constants = ([x.split()[0] for x in text.split(", ")] for text in (starts, parameters))
    names, equations = states + constants, dict(zip(states, rates.split(", "), strict=True))
    lines = [
        f"variables {starts}",
        f"parameters {parameters}",
        *(f"{x}' = {y}" for x, y in equations.items()),
    ]
    found = kermack.identifiability(estimating(" ".join(names), *lines, f"observe y ~ normal({output}, 1)"))
    seen = lie_gradients(output, equations, names)
    unseen = sympy.Matrix.hstack(*seen.nullspace())
    assert found.rank == seen.rank()
    assert found.unidentifiable == [x for k, x in enumerate(names) if any(unseen.row(k))]
    assert (jacobian(found.combinations, names) * unseen).is_zero_matrix
    assert jacobian(found.identifiable + found.combinations, names).rank() == found.rank
    assert found.warnings == []


KNOWN = {
    "cholera, Eisenberg, Robertson and Tien (2013)": (
        "mu bI bW alpha xi gamma k S I W",
        """variables S = 0.99, I = 0.01, W = 0.01
        parameters mu = 1e-4, bI = 0.25, bW = 0.5, alpha = 0.1, xi = 0.05, gamma = 0.25, k = 1000
        S' = mu - bI*S*I - bW*S*W - mu*S; I' = bI*S*I + bW*S*W - (gamma + mu)*I; W' = alpha*I - xi*W
        observe y ~ normal(k * I, 1)""",
        "mu, bI, xi, gamma, k, S, I, alpha*bW, W/alpha",
    ),
    "viral load, Miao and others (2011)": (
        "lam d beta delta p c T U V",
        """variables T = 600, U = 30, V = 1e5; parameters lam = 36, d = 0.1, beta = 9e-5, delta = 0.5, p = 500, c = 3
        T' = lam - d*T - beta*T*V; U' = beta*T*V - delta*U; V' = p*U - c*V
        observe y ~ lognormal(log(V), 0.1)""",
        "d, beta, delta, c, V, lam*p, T*p, U*p",
    ),
    "incidence, with a reporting delay": (
        "beta gamma rho mu S I",
        SIR
        + "observe y ~ poisson(rho * new(infection, after = gamma(mean = 400 * mu, sd = 2))); run 0 to 80",
        "gamma, mu, rho*S, rho*I, beta/rho",
    ),
    "delay": (
        "beta q tau gamma mu",
        """compartments S = 990, I = 10; parameters beta = 0.5, q = 1, tau = 3, gamma = 0.1, mu = 0.1
        S -> I @ q * beta * S * delay(I, tau) / 1000; I -> @ gamma * I; I -> @ mu * I
        observe y ~ poisson(I); run 0 to 80""",
        "tau, beta*q, gamma + mu",
    ),
    "equilibrium": (
        "beta gamma mu",
        """compartments S = 900, I = 100; parameters beta = 0.5, gamma = 0.2, mu = 0.02
        S -> I @ beta * S * I / 1000; I -> S @ gamma * I; I -> S @ mu * I; start at equilibrium
        target I at 0 ~ normal(500, 10); target I at 5 ~ normal(500, 10)""",
        "beta/(gamma + mu)",
    ),
    "targets": (
        "beta gamma rho mu N",
        SIR + "target R0 ~ normal(2, 0.1); target mu ~ uniform(0, 1); target rho ~ normal(0.5, 0.1)",
        "rho, beta/gamma/N",
    ),
    "arguments of laws": (
        "n p k a b",
        """compartments X = 5; parameters n = 20, p = 0.5, k = 3, a = 0, b = 0
        observe y ~ binomial(n, p); observe z ~ negative_binomial(data(tested) * exp(a + 2 * b), k)""",
        "n, p, k, a + 2*b",
    ),
    "cancelling": (
        "k u",
        "compartments X = 50; parameters k = 0.3, u = 0.7; X -> @ k * u * X / u; observe y ~ poisson(X)",
        "k",
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_results(name):
    names, text, expected = KNOWN[name]
    found = kermack.identifiability(estimating(names, text))
    assert_fixes(found, expected.split(", "))
    assert found.warnings == []


def test_rewriting_and_renaming_change_nothing():
    flows = model(SIR, "I -> @ mu * I; observe y ~ poisson(I)")
    assert_fixes(kermack.identifiability(flows), ["beta/N", "gamma + mu"])
    equations = model(
        "variables y = 0.01, x = 0.99; parameters m = 3.65, size = 1000, g = 73, b = 182.5, out = m + g",
        "let force = 1000 * y * b / size; y' = force * x - out * y; x' = -x * force",
        "observe ill ~ poisson(1000 * y)",
    )
    assert_fixes(kermack.identifiability(equations), ["b/size", "g + m"])


def test_two_surveys_fix_two_things():
    surveyed = estimating("beta gamma I", SIR, "observe y ~ poisson(R)")
    for given in ({"times": [10, 20]}, {"data": pd.DataFrame({"time": [10, 20], "y": [50, 300]})}):
        with pytest.warns(kermack.KermackWarning, match="fix 2 combinations"):
            found = kermack.identifiability(surveyed, **given)
        assert (found.rank, found.identifiable) == (2, [])
    assert kermack.identifiability(surveyed, times={"y": [10, 20, 30]}).unidentifiable == []


def test_what_cannot_be_resolved_is_called_doubtful():
    """A sum of exponentials is identifiable, but its singular values fall away without a gap."""
    decays = estimating(
        "k x",
        "index i = 1..16; variables x[i] = 1; parameters k[j] = 1 + 0.01 * j for j in i",
        "x[j]' = -k[j] * x[j] for j in i; observe y ~ normal(sum(x), 1)",
    )
    with pytest.warns(kermack.KermackWarning) as caught:
        kermack.identifiability(decays)
    assert "doubtful" in str(caught[0].message)


def test_an_unknown_that_acts_in_jumps_is_not_said_to_have_no_effect():
    changing = estimating("day rho", SIR, "parameters day = 20; observe y ~ poisson(if(t < day, rho, 1) * I)")
    with pytest.warns(kermack.KermackWarning, match="day only in jumps"):
        found = kermack.identifiability(changing, times=np.arange(40))
    assert found.identifiable == ["rho"]
    assert not any("depends on day" in x for x in found.notes)


def test_shares_and_draws_go_by_their_declared_names():
    shares = model(
        "index g = a, b, c; compartments X = 9; parameters p[g] = 1 / 3",
        "observe y ~ poisson(p[b] * X); estimate p ~ dirichlet(1)",
    )
    found = kermack.identifiability(shares)
    assert (found.identifiable, found.unidentifiable, found.rank) == (["p[b]"], ["p[a]", "p[c]"], 1)
    walk = estimating(
        "beta rho mu", SIR, "every 7: beta = beta * exp(rho * normal(0, mu)); observe y ~ poisson(I)"
    )
    with pytest.warns(kermack.KermackWarning, match="luck"):
        assert_fixes(kermack.identifiability(walk), ["beta", "rho*mu"])


@pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")
def test_knots_beyond_the_data_are_not_identified():
    austria = kermack.load(SHARED / "inference/austria.epi")
    assert kermack.identifiability(austria).unidentifiable == []
    data = SHARED / "inference/austria.csv"
    last = pd.read_csv(data).iloc[-1, 0]
    beyond = [f"logR[{k}]" for k in np.arange(23) if 14 * (k - 1) >= last]
    assert kermack.identifiability(austria, data).unidentifiable == beyond != []


@pytest.mark.parametrize(
    ("lines", "given", "message"),
    [
        ("", {}, "observes nothing"),
        ("observe y ~ poisson(I)", {"times": [-1]}, "before the run starts"),
        ("observe y ~ poisson(I)", {"times": "soon"}, "finite numbers"),
        ("observe y ~ poisson(I)", {"times": {"z": [1]}}, "unknown observed series"),
        ("observe y ~ poisson(I)", {"times": [1], "data": "x.csv"}, "not both"),
        ("observe y ~ poisson(I)", {"interval": 7}, "without data"),
    ],
)
def test_refusals(lines, given, message):
    with pytest.raises(kermack.KermackError, match=message):
        kermack.identifiability(model(SIR, lines), **given)


def test_the_command_and_the_notebook(tmp_path):
    path = tmp_path / "deaths.epi"
    kermack.save(estimating("gamma mu", SIR, "I -> @ mu * I; observe y ~ poisson(I)"), path)
    printed = json.loads(run_command("identifiability", str(path), "--times", "5,10,20", "--json"))
    assert (printed["combinations"], printed["rank"]) == (["gamma + mu"], 1)
    assert "<td>gamma + mu</td>" in kermack.identifiability(kermack.load(path))._repr_html_()
