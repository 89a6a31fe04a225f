"""`target`, priors that use unknowns, and the functions that only an observation may call."""

import pytest

import kermack
from kermack.model.expressions.printing import to_text

SIR = """index age = young, old
index k = 1..3
compartments S = 990, I = 10, R
parameters beta = 0.5, gamma = 0.2, s = 1, b[k] = 1, p[age, k] = 1 / 3, w[k] = [1, 2, 3], twice[k] = 2 * b[k]
infection: S -> I @ beta * S * I / 1000
I -> R @ gamma * I
"""


def structure(text):
    return kermack.parse(SIR + text).structure


def test_targets_come_singly_in_blocks_and_in_loops():
    found = structure("""estimate beta,
target R0 ~ normal(2, s), R0 ~ normal(3, 1)
target
    100 * I /
        S at 20 ~ lognormal(1, 0.2)  # a survey
    new(infection) at 5 * n ~ normal(w[n], 1) for n in 1..2
target -(S + I) at 3 ~ normal(0, 1)""").targets
    assert list(found) == [
        "R0", "R0 (2)", "100 * I / S at 20", "new(infection) at 5 * n, n = 1", "new(infection) at 5 * n, n = 2", "-(S + I) at 3",
    ]  # fmt: skip
    assert (found["R0"].law.name, list(map(to_text, found["R0"].law.arguments))) == (
        "target normal",
        ["#R0", "2", "s"],
    )
    assert [x.time and x.time.value for x in found.values()] == [None, None, 20, 5, 10, 3]
    assert (
        to_text(structure("let R0 = beta / gamma\ntarget R0 ~ normal(2, 1)").targets["R0"].law.arguments[0])
        == "R0"
    )


@pytest.mark.parametrize("name", ["target", "data", "weekday", "start", "at"])
@pytest.mark.parametrize(
    "text",
    [
        "parameters\n    X = 2\n    c = 3 *\n      X - 1\nestimate\n    X ~ normal(1, 2)",
        "parameters a = 1,\n X = 2\nestimate a in 0..2 *\n X - 1 ~ normal(1, 2)",
        "parameters X = 2\nestimate beta ~ normal(1, 1),\nX ~ normal(1, 2)",
        "parameters X = 2\nobserve\n    X ~ normal(X, 2)\n    y ~ poisson(\nX * I)",
        "X: R -> S @ R\nobserve y ~ poisson(new(X))",
        "variables X = 1\nX' = -X",
        "compartments X\nX -> S @ X\nX + S -> I @ X\ninfected I,\n    X",
        "parameters X[k] = 1\nestimate\n    X[k] ~ normal(1, 1)",
    ],
)
def test_the_new_words_stay_free_as_names(text, name):
    if name == "at" and any(x in text for x in ("X ~", "X - 1", "X * I", "I,\n")):
        text = "parameters X = 1\ntarget X at X ~ normal(X, 1)"  # `at` has always opened a statement
    one, other = (structure(text.replace("X", x)) for x in (name, "plain"))
    for part in ("definitions", "unknowns", "measured", "flow_families"):
        assert [x.replace("plain", name) for x in getattr(other, part)] == list(getattr(one, part))


def test_target_alone_or_with_bounds_is_an_item_of_its_block():
    found = structure(
        "compartments\n    target\nestimate\n    target in 0..1 ~ beta(1, 2)\ninfected\n    target"
    )
    assert (list(found.unknowns), found.infected, found.targets) == (["target"], ("target",), {})


@pytest.mark.parametrize(
    ("text", "groups", "alphas"),
    [
        ("s in 0..1, beta, gamma ~ dirichlet(2)", [("beta", "gamma")], ["2", "2"]),
        ("b ~ dirichlet(1, 2, s)", [("b[1]", "b[2]", "b[3]")], ["1", "2", "s"]),
        ("b ~ dirichlet([1, 2, s])", [("b[1]", "b[2]", "b[3]")], ["1", "2", "s"]),
        ("b ~ dirichlet(w)", [("b[1]", "b[2]", "b[3]")], ["w[1]", "w[2]", "w[3]"]),
        ("b ~ dirichlet(s + w)", [("b[1]", "b[2]", "b[3]")], ["s + w[1]", "s + w[2]", "s + w[3]"]),
        ("p[a, 1], p[a, 2] ~ dirichlet(1) for a in age", [("p[young, 1]", "p[young, 2]"), ("p[old, 1]", "p[old, 2]")], ["1"] * 4),
    ],
)  # fmt: skip
def test_a_dirichlet_prior_ties_its_shares(text, groups, alphas):
    shares = [x for x in structure(f"estimate {text}").unknowns.values() if x.simplex]
    assert list(dict.fromkeys(x.simplex for x in shares)) == groups
    assert [to_text(x.prior.arguments[0]) for x in shares] == alphas


def test_a_prior_may_use_other_unknowns():
    unknowns = structure("estimate s, b[1], b[n] ~ normal(b[n - 1], s) for n in 2..3").unknowns
    assert list(map(to_text, unknowns["b[3]"].prior.arguments)) == ["b[2]", "s"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("estimate beta ~ normal(s, 1), s ~ normal(beta, 1)", "depends on itself"),
        ("estimate b[1] ~ normal(twice[2], 1), b[2] ~ normal(twice[1], 1)", "depends on itself"),
        ("estimate beta ~ normal(t, 1)", "a prior cannot depend on t"),
        ("estimate s, beta in 0..s", "bounds are constants"),
        ("estimate s ~ dirichlet(1)", "at least two"),
        ("estimate b in 0..1 ~ dirichlet(1)", "no bounds"),
        ("estimate b ~ dirichlet(1, 2)", "3 shares and 2 concentrations"),
        ("estimate b ~ dirichlet(b[1])", "its own shares"),
        ("target I ~ normal(1, 1)", "Say when it holds"),
        ("target total(infection) ~ normal(1, 1)", "Say when it holds"),
        ("estimate b\ntarget I at twice[2] ~ normal(1, 1)", r"cannot depend on b\[2\]"),
        ("target I / data(n) at 3 ~ normal(1, 1)", "no row of data"),
        ("target I at 3", "Write it as: target"),
        ("observe y ~ poisson(R0)", "unknown name 'R0'"),
        ("let x = data(n)", "only within 'observe'"),
        ("observe y ~ poisson(weekday(w))", "7 values"),
        ("observe y ~ poisson(new(infection, after = gamma(5, 3)))", "gamma.mean = ..., sd"),
        ("observe y ~ poisson(new(infection, after = 3))", "a reporting delay is"),
        ("observe y ~ poisson(new(infection, after = fixed(I)))", "delay cannot depend on I"),
        ("observe y ~ poisson(new(infection, after = gamma(mean = 2, sd = -s)))", "must be positive"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(kermack.KermackError, match=message):
        structure(text)
