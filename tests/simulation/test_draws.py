"""Random draws in events, against SciPy's laws."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from every_method import METHODS, run
from scipy import stats
from support import model

import kermack
from kermack import KermackError, simulate
from kermack.views.text.model_clauses import clause_lines

LAWS = {
    "normal(2, sd = 3)": stats.norm(2, 3),
    "uniform(-1, 4)": stats.uniform(-1, 5),
    "gamma(0.3, 2)": stats.gamma(0.3, scale=0.5),
    "gamma(rate = 2, shape = 40)": stats.gamma(40, scale=0.5),
    "gamma(mean = 6, sd = 3)": stats.gamma(4, scale=1.5),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=math.e),
    "exponential(4)": stats.expon(scale=0.25),
    "beta(0.5, 3)": stats.beta(0.5, 3),
    "student_t(3, 1, 2)": stats.t(3, 1, 2),
    "normal(normal(0, 3), 4)": stats.norm(0, 5),
    "normal(0, 1) - normal(0, 1)": stats.norm(0, math.sqrt(2)),
    "sum(normal(0, 1) for j in 1..4)": stats.norm(0, 2),
    "poisson(3)": stats.poisson(3),
    "poisson(500)": stats.poisson(500),
    "binomial(200, 0.7)": stats.binom(200, 0.7),
    "negative_binomial(mean = 6, size = 2)": stats.nbinom(2, 0.25),
}
DECAY = "compartments I = 5; I -> @ 0.1 * I"


def assert_drawn_from(values, law):
    """Dvoretzky, Kiefer and Wolfowitz's bound, which a right sampler breaks once in a million times."""
    points = np.unique(values)
    shares = np.searchsorted(np.sort(values), points, side="right") / len(values)
    assert abs(shares - law.cdf(points)).max() < math.sqrt(math.log(2e6) / (2 * len(values)))


def test_each_law_is_drawn_exactly():
    names = [f"x{k}" for k in range(len(LAWS))]
    settings = ", ".join(f"{name} = {law}" for name, law in zip(names, LAWS, strict=True))
    result = simulate(model(f"variables {', '.join(names)}; at 1: {settings}"), [1], runs=40_000, seed=1)
    for name, law in zip(names, LAWS.values(), strict=True):
        assert_drawn_from(result[name].values[:, 0], law)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_draws_anew_for_each_element_time_and_run(method):
    text = f"{DECAY}; index g = a, b; variables x[g], y; every 1: x = x + normal(0, 1)"
    text += "; when t > 2.5: y = poisson(t)"
    options = {"dt": 0.5} if method in ("binomial", "sde", "langevin") else {}
    if method == "langevin":
        text = text.replace("I = 5", "I = 500")
    result = run(text, [0, 4], method, runs=3000, **options).isel(time=1)
    assert_drawn_from(result.x.values.sum(axis=1), stats.norm(0, math.sqrt(8)))
    assert_drawn_from(result.y.values, stats.poisson(2.5))
    few = run(text, [0, 4], method, runs=3, threads=1, **options).isel(time=1)
    assert (few.x.values == result.x.values[:3]).all()


def test_a_large_model_draws_from_its_present_state():
    text = "index k = 1..400; compartments A[k] = 20, B[k] = 0; A[j] -> @ 0.5 * A[j] for j in k"
    result = run(f"{text}; at 1: B = binomial(A, 0.5)", [1], "ssa", runs=20)
    assert (result.B <= result.A).all()
    assert_drawn_from(result.B.values.ravel(), stats.binom(20, 0.5 * math.exp(-0.5)))


@pytest.mark.parametrize("method", ["ssa", "tau", "binomial", "sde"])
def test_each_particle_has_its_own_draws(method):
    noise = "variables z; parameters u = 0; z' = u; noise u @ 1" if method == "sde" else ""
    subject = model(DECAY, noise, "variables x; every 1: x = x + normal(0, 1); observe y ~ normal(x, 1)")
    exact = stats.multivariate_normal([0, 0], [[2, 1], [1, 3]]).logpdf([1, -1])
    data = pd.DataFrame({"time": [1, 2], "y": [1, -1]})
    found = kermack.log_likelihood(subject, data, method=method, particles=40_000, seed=1)
    assert float(found) == pytest.approx(exact, abs=0.04)


def test_an_event_may_draw_its_own_next_time():
    text = "variables n, next = 0; when t >= next: next = t + exponential(2), n = n + 1"
    assert_drawn_from(run(text, [3], "ode", runs=3000).n.values[:, 0] - 1, stats.poisson(6))


def test_the_stages_of_a_stay_share_one_draw():
    text = "compartments E = 100, I; E -> I after erlang(shape = 3, mean = 2); at 1: E = uniform(0, 200)"
    assert_drawn_from(run(text, [1], "ode", runs=3000).E.values[:, 0], stats.uniform(0, 200))


def test_a_binomial_draw_from_a_fraction_keeps_its_mean_and_its_bound():
    drawn = run("variables x; at 1: x = binomial(1.5, 0.4)", [1], "ode", runs=20_000).x.values
    assert drawn.max() == 1.5
    assert drawn.mean() == pytest.approx(0.6, abs=0.02)


def test_laws_without_spread_are_points_and_unused_draws_cannot_fail():
    points = "normal(2, s) + poisson(s) + negative_binomial(s, 2) + binomial(3, 1) + gamma(mean = 1, sd = s)"
    text = f"parameters s = 0; variables x; at 1: x = {points} + if(s > 0, poisson(log(s)), 0)"
    assert (run(text, [1], "ode", runs=5).x == 6).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_draw_outside_its_domain_is_explained(method):
    text = "compartments I = 500; I -> @ 0 * I; variables x; at 2: x = normal(0, 1 - I) > 0"
    with pytest.raises(KermackError, match=r"normal\(mean = 0, sd = -499\) at t = 2, with I = 500"):
        run(text, [3], method)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("let a = normal(0, 1)", "only in the assignments of an event"),
        ("when uniform(0, 1) > I: I = 0", "only in the assignments of an event"),
        ("parameters beta = 1; let a = beta(1 - I)", "To multiply, write"),
        ("parameters gamma = 1; at 1: I = gamma(1 - I)", "To multiply, write"),
        ("at 1: I = normal(mean = 1, sigma = 2)", r"normal\(mean, sd\)"),
        ("at 1: I = normal(1, mean = 2)", r"normal\(mean, sd\)"),
        ("at 1: I = delay(I, poisson(2))", "cannot stand here"),
        ("index k = 1..2; variables x[k]; at 1: I = x[poisson(1)]", "cannot be a random draw"),
    ],
)
def test_misplaced_draws_are_refused(text, message):
    with pytest.raises(KermackError, match=message):
        model(DECAY, text)


def test_the_rest_of_the_product_says_what_it_does_with_draws(tmp_path):
    subject = model(
        "compartments S = 990.5, I = 10; parameters b = 0.5; S -> I @ b * S * I / 1000; I -> @ I / 4",
        "every 7: b = b * lognormal(0, 0.1), S = S + poisson(3); run 0 to 50",
    )
    assert [*clause_lines(subject.structure)] == [
        "every 7 from 7: b = b * exp(normal(0, 0.1)), S = S + poisson(3)"
    ]
    analysis = kermack.analyze(subject)
    assert analysis.period is None
    assert any("random draws" in x for x in analysis.remarks)
    copy = pickle.loads(pickle.dumps(subject))
    assert simulate(copy, seed=3).equals(simulate(subject, seed=3))
    swept = kermack.sweep(subject, {"b": [0.4, 0.5]}, outputs=["S"], runs=3, seed=3)
    assert (swept.S.values[1] == simulate(subject, runs=3, seed=3).S.values).all()
    with pytest.raises(KermackError, match="random draw"):
        kermack.save(subject, tmp_path / "model.xml")
    with pytest.raises(KermackError, match="cannot honour events"):
        kermack.moments(subject)
