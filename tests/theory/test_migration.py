"""Movement that depends on who lives where is not infection, and runs count the right cases."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import close

import kermack
from kermack.theory.cases import cases_of

TOWNS = """
index p = 1..3
compartments R[p] = 0, S[p] = 1000, I[p] = 2
let N[a] = S[a] + I[a] + R[a] for a in p
S[a] -> I[a] @ 2 * S[a] * I[a] / N[a] for a in p
I[a] -> R[a] @ I[a] for a in p
"""
IMPORTS = "S[a] -> I[a] @ 1e-5 * S[a] for a in p\n"
AGEING = "X[a] -> X[a + 1] @ 1e-5 * X[a] * N[a + 1] for X in S, I, R for a in p if a < 3\n"
INFECTED = ["I[1]", "I[2]", "I[3]"]


def moving(rate="1e-4 * X[a] * N[b]", who="S, I, R"):
    return f"X[a] -> X[b] @ {rate} for X in {who} for a in p for b in p if a != b\n"


@pytest.mark.parametrize("declared", ["", "infected I"])
@pytest.mark.parametrize(
    "movement",
    [
        moving(),
        moving(who="S"),
        moving("0.1 * X[a] * N[b] / sum(N)"),
        moving("1e-4 * X[a] * S[b]"),
        moving("0.1 * X[a] * (S[b] + R[b]) / N[b]"),
        moving("0.1 * X[a] * N[a] * N[b] / ((sum(N) - N[b]) * sum(N))"),
    ],
)
def test_movement_between_like_towns_leaves_the_threshold_of_one(movement, declared):
    found = kermack.analyze(kermack.parse(TOWNS + movement + declared))
    assert found.infected == INFECTED
    assert found.new_infections == [f"S[{a}] -> I[{a}]" for a in (1, 2, 3)]
    assert close(2.0) == found.R0


@pytest.mark.parametrize(
    "text",
    [
        TOWNS + moving() + IMPORTS,
        TOWNS.replace("@ I[a] for", "after erlang(3, 1) for") + moving(),
        TOWNS + AGEING + IMPORTS + "infected I",
    ],
)
def test_imports_and_stays_do_not_make_the_healthy_infected(text):
    assert kermack.analyze(kermack.parse(text)).infected == INFECTED


def test_a_run_under_gravity_migration_has_the_statistics_of_one_large_town():
    def field(_, y):
        return [-2 * y[0] * y[1] / 3006, 2 * y[0] * y[1] / 3006 - y[1]]

    one = solve_ivp(field, (0, 60), [3000, 6], t_eval=np.linspace(0, 60, 6001), rtol=1e-10, atol=1e-10)
    run = kermack.simulate(kermack.parse(TOWNS + moving()), [60], outputs=["peak", "final_size"])
    assert run.peak.item() == close(one.y[1].max(), rel=1e-4)
    assert run.final_size.item() == close(3006 - one.y[0, -1], rel=1e-6)


@pytest.mark.parametrize("names", ["S1 I1 S2 I2", "Sa Ia Sb Ib"])
def test_movement_one_way_needs_the_infected_declared(names):
    s, i, z, j = names.split()
    text = f"""
    compartments {s} = 99, {i} = 1, {z} = 99, {j} = 1
    {s} -> {i} @ 0.02 * {s} * {i}
    {z} -> {j} @ 0.02 * {z} * {j}
    {i} -> {s} @ {i}
    {j} -> {z} @ {j}
    {s} -> {z} @ 1e-4 * {s} * ({z} + {j})
    {i} -> {j} @ 1e-4 * {i} * ({z} + {j})
    """
    with pytest.warns(kermack.KermackWarning, match="Declare the infected"):
        kermack.analyze(kermack.parse(text))
    with pytest.warns(kermack.KermackWarning, match="Declare the infected"):
        kermack.simulate(kermack.parse(text), [1], outputs=["peak"])
    assert kermack.analyze(kermack.parse(f"{text}infected {i}, {j}")).infected == [i, j]


@pytest.mark.parametrize("towns", [3, 40])
@pytest.mark.parametrize("imports", [0, 0.001])
def test_towns_that_meet_through_a_sum_have_the_same_cases_at_any_size(towns, imports):
    cases = cases_of(
        kermack.parse(f"""
        index p = 1..{towns}
        compartments S[p] = 200, E[p] = 0, I[p] = 2, A[p] = 0, R[p] = 0
        S[a] -> E[a] @ S[a] * ({imports} + 0.01 * I[a] + 1e-4 * sum(A)) for a in p
        E[a] -> X[a] @ E[a] for X in I, A for a in p
        X[a] -> R[a] @ X[a] for X in I, A for a in p
        R[a] -> S[a] @ 0.1 * R[a] for a in p
        """)
    )
    assert cases.infectious == ("I", "A")
    assert set(cases.infected) == cases.hosts == {f"{x}[{a + 1}]" for x in "EIA" for a in range(towns)}


@pytest.mark.parametrize("bites", [1e-6, 1e-2])
def test_vectors_are_not_cases_on_either_side_of_the_threshold(bites):
    cases = cases_of(
        kermack.parse(f"""
        index p = 1..40
        compartments S[p] = 200, I[p] = 2, U[p] = 500, V[p] = 0
        S[a] -> I[a] @ {bites} * S[a] * sum(V) for a in p
        U[a] -> V[a] @ {bites} * U[a] * sum(I) for a in p
        I[a] -> S[a] @ I[a] for a in p
        V[a] -> U[a] @ V[a] for a in p
        """)
    )
    assert cases.hosts == {f"I[{a + 1}]" for a in range(40)}


def test_a_final_size_is_refused_where_no_flow_counts_the_infections():
    model = kermack.parse("variables S = 990, I = 10\nS' = -0.002 * S * I\nI' = 0.002 * S * I - I")
    with pytest.raises(kermack.KermackError, match="term of an equation"):
        kermack.simulate(model, [60], outputs=["final_size"])
    peak = 1000 - 500 * (1 + np.log(990 / 500))
    assert kermack.simulate(model, [60], outputs=["peak"]).peak.item() == close(peak, rel=1e-4)
