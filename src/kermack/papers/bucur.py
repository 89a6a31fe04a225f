"""Bucur, "The behaviour of an epidemiological model". It prints no values; the catalogue's are used."""

from functools import partial
from typing import Any

import numpy as np

import kermack
from kermack.errors import KermackError
from kermack.model.model import Model
from kermack.papers.checks import WEAK, claim, formula, uncounted, value_of
from kermack.papers.panels import Panel
from kermack.papers.paper import Bench, Entry, Paper, Parts, needed, stability, values_of
from kermack.papers.paths import grid, path_panel

_MODELS = ("bucur", "bucur-squared", "bucur-quadratic")
_A2 = "(A^2 * beta * nu + A * beta * gamma + alpha * gamma^2 + gamma^3) / gamma^2"
_A1 = (
    "A * ((alpha + gamma) * beta * (A * nu + gamma)^2 - alpha * gamma^3 * nu) / (gamma^2 * (A * nu + gamma))"
)
_A0 = "(A * nu + gamma) * beta * A * alpha / gamma"
_PRINTED_A1 = (
    "A * (A^2 * alpha * beta * nu^2 + A^2 * beta * gamma * nu^2 + 2 * A * alpha * beta * gamma * nu"
    " + 2 * A * alpha * beta * gamma^2 * nu - alpha * gamma^3 * nu + alpha * beta * gamma^2"
    " + beta * gamma^3) / (gamma^2 * (A * nu + gamma))"
)
_PRINTED_B1 = (
    "A * (A^2 * alpha * beta * nu^3 + A^2 * beta * gamma * nu^3 + A * alpha * beta * gamma * nu^2"
    " + A * beta * gamma^2 * nu^2 + gamma^3 * alpha * nu * (2 - nu) + A * alpha * beta * gamma * nu"
    " + alpha * beta * gamma^2 + beta * gamma^3) / (gamma^2 * (A * nu + gamma))"
)


def _infected(title: str, model: Model) -> Panel:
    return path_panel(title, model, kermack.simulate(model, grid(600, 601)), omit="SR")


def _reproduction_number(bench: Bench) -> Parts:
    models = bench.varied("bucur", {"mu": 0.01})
    r0 = "alpha * beta * A / (mu * (mu + gamma) * (mu + alpha))"
    yield formula("R0", r0, models, kermack.analyze(models[0]).R0_formula)
    threshold = "mu * (mu + gamma) * (mu + alpha) / (A * alpha)"
    yield formula("beta at which R0 = 1", threshold, models, [kermack.critical(x, "beta") for x in models])
    yield f"{values_of(bench.model('bucur', mu=0.01))} Without deaths there is no R0."
    beta = value_of(bench.model("bucur", mu=0.01), threshold)
    for factor, expected in ((0.8, "stable"), (2, "unstable")):
        model = bench.model("bucur", mu=0.01, beta=factor * beta)
        # This follows from the threshold, which has been counted.
        yield uncounted(
            WEAK, claim(f"Disease-free state at R0 = {factor}", expected, stability(model, "disease-free"))
        )
        yield _infected(f"R0 = {factor}", model)


def _linearised(bench: Bench, *, squared: bool) -> Parts:
    name, letter, nu = ("bucur-squared", "b", "nu^2") if squared else ("bucur", "a", "nu")
    models, model = bench.varied(name), bench.model(name)
    system = needed(kermack.analyze(model).symbolic, "symbolic form")
    rest = needed(next(reversed(system.equilibria), None), "equilibrium in closed form")

    def at_rest(expression: Any) -> str:
        return str(expression.xreplace(rest).factor()).replace("**", "^")

    def numbers_at_rest(expression: Any) -> list[float]:
        text = at_rest(expression)
        return [value_of(x, text) for x in models]

    sizes = (f"gamma^2 / (beta * (gamma + {nu} * A))", "A / alpha", "A / gamma")
    if min(len(system.states), len(system.coefficients)) < len(sizes):
        raise KermackError("the model has fewer than three equations at these values")
    for state, size in zip(system.states[:3], sizes, strict=True):
        yield formula(f"{state} at equilibrium", size, models, at_rest(state))
    force = f"beta * (gamma + {nu} * A) * A / gamma^2"
    yield formula("Jacobian, row 2, column 1", force, models, at_rest(system.jacobian[1, 0]))
    slope = f"gamma * (gamma + 2 * {nu} * A) / (gamma + %s * A)"
    fixed = slope % nu if squared else None
    yield formula("Jacobian, row 2, column 3", slope % "nu", models, at_rest(system.jacobian[1, 2]), fixed)
    a2, a1, a0 = (x.replace("nu", nu) for x in (_A2, _A1, _A0))
    rows = [
        (a2, None) if squared else (a2.replace(" + gamma^3", ""), a2),
        (_PRINTED_B1 if squared else _PRINTED_A1, a1),
        (a0, None),
    ]
    for power, (printed, correction), derived in zip((2, 1, 0), rows, system.coefficients[:3], strict=True):
        yield formula(f"Coefficient {letter}{power}", printed, models, numbers_at_rest(derived), correction)
    yield values_of(model)
    run = kermack.simulate(model, grid(600, 601))
    yield path_panel("Susceptible", model, run, omit="EIR")
    yield path_panel("Infected", model, run, omit="SR")


def _proposition_3_1(bench: Bench) -> Parts:
    draws = np.exp(np.random.default_rng(bench.seed).uniform(-3, [3, 1, 1, 1, 0], (20, 5)))
    found = [
        stability(bench.model("bucur", A=a, beta=b, alpha=c, gamma=d, nu=part * b / max(c, d)))
        for a, b, c, d, part in draws
    ]
    verdict = "stable" if set(found) == {"stable"} else "not always stable"
    detail = f"{found.count('stable')} of {len(found)} random sets of values"
    yield claim("Equilibrium with nu < min(beta/alpha, beta/gamma)", "stable", verdict, detail=detail)
    model = bench.model("bucur")
    diagram = kermack.bifurcate(model, "nu", (0.001, 20))
    hopf = " and ".join(f"{x.value:.4g}" for x in diagram.points if x.kind == "hopf") or "no value shown"
    bound = value_of(model, "min(beta / alpha, beta / gamma)")
    yield f"{values_of(model)} The bound is then {bound:g}. Stability changes at nu = {hopf}."
    yield Panel("I at equilibrium", draw=lambda ax: kermack.plot_bifurcation(diagram, "I", ax=ax))


def _proposition_3_2(bench: Bench) -> Parts:
    model = bench.model("bucur-squared", A=1, beta=0.01, alpha=0.5, gamma=0.5, nu=0.4)
    yield claim("Equilibrium with nu = 0.4 < 1/2", "stable", stability(model), "unstable")
    yield (
        f"{values_of(model)} These are a counter-example. The paper calls this incidence quadratic in I, "
        "but writes one that is linear; the quadratic one is on the right."
    )
    yield _infected("As written: 1 + nu² I", model)
    yield _infected(
        "Quadratic: 1 + nu I², at the same values", bench.model("bucur-quadratic", model.parameters)
    )


PAPER = Paper(
    "bucur",
    "Bucur, “The behaviour of an epidemiological model”",
    _MODELS,
    [
        Entry("Equation 1", "R0, once people die", _reproduction_number),
        Entry(
            "First model", "Equilibrium and characteristic polynomial", partial(_linearised, squared=False)
        ),
        Entry("Second model", "The same with nu squared", partial(_linearised, squared=True)),
        Entry("Proposition 3.1", "A small nu gives stability", _proposition_3_1),
        Entry("Proposition 3.2", "The bound for the second model fails", _proposition_3_2),
    ],
)
