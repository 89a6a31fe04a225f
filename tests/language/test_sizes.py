"""Oversized input is refused before it is expanded, and shared parts are expanded once."""

import numpy as np
import pytest
from support import model

import kermack
from kermack.errors import KermackError
from kermack.language.expansion import sizes
from kermack.language.expansion.scope import Scope
from kermack.model.expressions.evaluation import evaluate

LONG = " + ".join(f"{k} * i * S * j" for k in range(2, 200))
OVERSIZED = {
    "range": "index i = 1..1e15",
    "ranges": "index i = " + ", ".join(["1..1500000"] * 200),
    "array": "index i = 1..2000; parameters x[i, i] = 1",
    "arrays": "index i = 1..1000; parameters x[i, i] = 1, y[i, i] = 1, z[i, i] = 1",
    "loops": "S -> @ S for i in 1..1000 for j in 1..1000 for k in 1..1000",
    "filtered": "S -> @ S for i in 1..1000 for j in 1..1000 if i != j for k in 1..1000",
    "triangle": "S -> @ S for i in 1..10000 for j in 1..i",
    "statements": "S -> @ S for i in 1..1000 for j in 1..900;" * 3,
    "sum in loop": "S -> @ sum(S / (i + j) for j in 1..5000) for i in 1..5000",
    "sum in filtered loop": "S -> @ sum(S / (i + j) for j in 1..5000) for i in 1..5000 if i > 2",
    "sum in branch": "S -> @ if(t > 1, sum(S / (i + j) for j in 1..5000), 0) for i in 1..5000",
    "growing sum": "S -> @ sum(S / (i + j) for j in 1..i) for i in 1..5000",
    "sums": "let x = sum(sum(sum(S * i / j + k for i in 1..500) for j in 1..500) for k in 1..500)",
    "long formula": f"S -> @ {LONG} for i in 1..300 for j in 1..300",
    "stages": "index i = 1..5000; compartments E[i]; E[a] -> S after erlang(1000, 2) for a in i",
    "lets": "let x0 = S;" + ";".join(f"let x{k + 1} = x{k} * x{k}" for k in range(60)),
    "exits": "S -> after erlang(1000, 2); S -> @ i * S for i in 1..5000",
}


@pytest.mark.parametrize("text", OVERSIZED.values(), ids=OVERSIZED)
def test_oversized_input_is_refused_with_little_work(monkeypatch, text):
    calls, expand = [0], Scope._expression

    def counted(*args):
        calls[0] += 1
        assert calls[0] < 100_000
        return expand(*args)

    monkeypatch.setattr(Scope, "_expression", counted)
    with pytest.raises(KermackError, match="limit of 2,000,000 terms"):
        model("compartments S = 1", text)


def test_delays_within_delays_are_limited():
    lets = [f"let x{k + 1} = x{k} + delay(x{k}, {1 + 1 / (k + 2)})" for k in range(18)]
    with pytest.raises(KermackError, match="delays within delays"):
        kermack.simulate(model("compartments S = 1; let x0 = S; S -> @ x18", *lets), [0, 1])


def test_a_total_that_a_loop_repeats_counts_once():
    found = model(
        "index i = 1..3000; compartments S[a] = a for a in i",
        "S[a] -> @ S[a] / sum(S[b] for b in i) for a in i",
    )
    assert sum(evaluate(found.structure.rates, found.values)) == pytest.approx(1)


def test_shared_parts_follow_the_indices_that_they_leave_unwritten():
    found = model(
        "index age = young, old; index place = 1..2",
        "parameters w[age] = [2, 3], v[age, place] = 10 * w + place; compartments S[age, place] = v * (w + 1)",
    )
    assert list(found.start.values()) == [21 * 3, 22 * 3, 31 * 4, 32 * 4]


def test_a_cycle_through_a_long_sum_is_named():
    with pytest.raises(KermackError, match="depends on itself"):
        model("compartments S = 1; index i = 1..50; parameters x[i] = y, y = sum(x)")


@pytest.mark.parametrize("largest", [0, 10**6])
@pytest.mark.parametrize(
    ("formula", "diagonal"),
    [
        ("sum(C[a, b] * M[p, q] * I[b, q] / N[b] / 2 for b in age for q in place)", 1),
        ("sum(I[b, q] / N[b] * C[a, b] * M[p, q] / 2 for q in place for b in 1..3)", 1),
        ("sum(sum(0.5 / N[b] * C[a, b] * M[p, q] * I[b, q] for q in place if q != p) for b in age)", 0),
        ("sum(C[a, age] * M[p, place] * I / N / 2 for age in age for place in place)", 1),
    ],
)
def test_taking_factors_out_of_a_sum_keeps_its_value(monkeypatch, largest, formula, diagonal):
    monkeypatch.setattr(sizes, "LARGEST_AS_WRITTEN", largest)
    random = np.random.default_rng(0)
    c, m, i, n = (random.uniform(1, 2, shape) for shape in [(3, 3), (4, 4), (3, 4), 3])
    found = model(
        "index age = 1..3; index place = 1..4; compartments I[age, place]",
        "parameters C[age, age] = 1, M[place, place] = 1, N[age] = 1",
        f"I[a, p] -> @ {formula} for a in age for p in place",
    ).with_values(C=c, M=m, I=i, N=n)
    expected = c @ (i / n[:, None]) @ (m * (1 - np.eye(4) * (1 - diagonal))).T / 2
    np.testing.assert_allclose(evaluate(found.structure.rates, found.values), expected.ravel(), rtol=1e-14)


def test_a_deep_chain_of_sizes_is_refused():
    chain = [f"parameters n{k + 1} = {'-' * 100}sum(1 for i in 1..n{k})" for k in range(30)]
    with pytest.raises(KermackError, match="nested too deeply"):
        model("compartments S = 1; parameters n0 = 1; index z = 1..n30", *chain)
