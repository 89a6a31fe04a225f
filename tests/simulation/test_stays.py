"""Fixed and Erlang stays last as long as they should."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from support import SIR, assert_follows, close, model

import kermack

FIXED_SIR = SIR.replace("@ gamma * I", "after fixed(4)")
RACE = "compartments E = 20, I = 0, D = 0; onset: E -> I after {}; death: E -> D @ {} * E"
LENGTHS = {"fixed(3)": None, "erlang(shape = 3, mean = 3)": stats.gamma(3)}
#: A competing hazard, and its integral.
HAZARDS = {"0.2": lambda t: 0.2 * t, "0.1 * t": lambda t: 0.05 * t**2}


def fates(stay, hazard, t):
    """The chances of still staying, of having finished the stay, and of having died."""
    length, alive = LENGTHS[stay], lambda s: np.exp(-HAZARDS[hazard](s))
    staying = alive(t) * (length.sf(t) if length else t < 3)
    finished = quad(lambda s: length.pdf(s) * alive(s), 0, t)[0] if length else alive(3) * (t >= 3)
    return staying, finished, 1 - staying - finished


def test_those_present_at_the_start_leave_a_fixed_stay_together():
    sir = model(FIXED_SIR).with_values(beta=0.5, S=990, I=10)
    run = kermack.simulate(sir, [3.999999, 4, 400])
    assert run.R.values[:2] == close([0, 10])
    assert run.S[-1].item() == pytest.approx(199.796, abs=5e-4)
    assert 0 <= run.I[-1] < 1e-20
    exact = kermack.simulate(sir, [3.999999, 4, 400], method="ssa", runs=50, seed=1)
    assert (exact.R[:, :2] == [0, 10]).all()
    assert (exact.I[:, -1] == 0).all()


@pytest.mark.parametrize("stay", LENGTHS)
@pytest.mark.parametrize("hazard", HAZARDS)
def test_other_exits_compete_with_a_stay(stay, hazard):
    race, times = model(RACE.format(stay, hazard)), [2, 4]
    mean = kermack.simulate(race, times, flows=True)
    exact = kermack.simulate(race, times, method="ssa", runs=4000, seed=1, flows=True)
    for t in times:
        for name, chance in zip("EID", fates(stay, hazard, t), strict=True):
            assert mean[name].sel(time=t).item() == close(20 * chance, abs=1e-7)
            assert_follows(exact[name].sel(time=t).values, stats.binom.pmf(range(21), 20, chance))
    for run in (mean, exact):
        assert run.onset.values == close(run.I.values)
        assert run.death.values == close(run.D.values)


@pytest.mark.parametrize("hazard", HAZARDS)
def test_arrivals_to_a_fixed_stay_form_an_infinite_server_queue(hazard):
    queue = model(RACE.format("fixed(3)", hazard), "-> E @ 4 + t").with_values(E=0)
    lasts = lambda s, t: (4 + s) * np.exp(HAZARDS[hazard](s) - HAZARDS[hazard](t))  # noqa: E731
    means = {"E": quad(lasts, 5, 8, (8,))[0], "I": quad(lambda s: lasts(s, s + 3), 0, 5)[0]}
    mean, exact = kermack.simulate(queue, [8]), kermack.simulate(queue, [8], method="ssa", runs=4000, seed=2)
    for name, expected in means.items():
        assert mean[name].item() == close(expected)
        assert_follows(exact[name].values[:, 0], stats.poisson.pmf(range(80), expected))


def test_a_crowded_fixed_stay_loses_nobody():
    queue = model(RACE.format("fixed(3)", 1), "-> E @ 20000").with_values(E=0)
    run = kermack.simulate(queue, [8], method="ssa", seed=1)
    for name, mean in (("E", 20000 * (1 - np.exp(-3))), ("I", 20000 * 5 * np.exp(-3))):
        assert abs(run[name].item() - mean) < 4 * mean**0.5


def test_a_chain_of_stays_adds_their_lengths():
    chain = model(
        "compartments A = 30, B = 0, C = 0, D = 0, F = 0; A -> B @ A; B -> C after fixed(1.5)",
        "C -> D after erlang(shape = 2, mean = 2); D -> F after fixed(0.7)",
    )
    chance = stats.gamma.cdf(5 - 2.2, 3)
    assert kermack.simulate(chain, [5]).F.item() == close(30 * chance)
    exact = kermack.simulate(chain, [5], method="ssa", runs=4000, seed=3)
    assert_follows(exact.F.values[:, 0], stats.binom.pmf(range(31), 30, chance))


@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_a_cohort_passes_from_one_fixed_stay_to_the_next(method):
    chain = model(
        "compartments A = 5, B = 2, C = 0; A -> 2 B after fixed(0.1); B -> C after fixed(0.2); run 1 to 2"
    )
    run = kermack.simulate(chain, [1, 1.1, 1.2, 1.3, 2], method=method).squeeze()
    assert np.array([run.A, run.B, run.C]).tolist() == [[5, 0, 0, 0, 0], [2, 12, 10, 0, 0], [0, 0, 2, 12, 12]]


def test_a_hazard_that_depends_on_the_crowd_competes_too():
    run = kermack.simulate(model(RACE.format("fixed(3)", "0.01 * E")), [2, 5])
    assert [run.E[0], run.I[1]] == close([20 / 1.4, 20 / 1.6])


def test_the_fixed_stay_system_of_bardina_settles_where_the_paper_says():
    run = kermack.simulate(kermack.load("bardina-fixed"), [2000])
    infectious = 0.6 / (1 + 3 / 5 + 1 / (0.02 * 5))
    assert [run[x].item() for x in "SEIR"] == close([0.4, 0.6 * infectious, infectious, 10 * infectious])


def test_a_tiny_epidemic_with_a_fixed_stay_keeps_its_relative_accuracy():
    beta = 0.5 / np.expm1(2)  # the growth rate g solves beta (1 - exp(-4 g)) = g, so it is -0.5
    run = kermack.simulate(model(FIXED_SIR).with_values(beta=beta, I=1e-9), [200, 300])
    assert np.log(run.I[1] / run.I[0]).item() == close(-50, 1e-5)


def test_a_fixed_infectious_period_gives_poisson_offspring():
    one = model("compartments I = 1, C = 0; I -> I + C @ 0.5 * I; I -> after fixed(4)")
    run = kermack.simulate(one, [10], method="ssa", runs=5000, seed=1)
    assert_follows(run.C.values[:, 0], stats.poisson.pmf(range(15), 2))


def test_a_circle_of_fixed_stays_runs_under_ssa_as_the_refusal_of_ode_says():
    circle = model("compartments A = 3, B = 0; A -> B after fixed(1); B -> A after fixed(2)")
    with pytest.raises(kermack.KermackError, match="'ssa'"):
        kermack.simulate(circle, [10])
    assert kermack.simulate(circle, [0.5, 2, 9.5, 10], method="ssa").A.values.tolist() == [[3, 0, 3, 0]]


@pytest.mark.parametrize("stay", ["fixed(d)", "erlang(shape = 2, mean = d)"])
@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_a_stay_must_have_a_length(stay, method):
    with pytest.raises(kermack.KermackError, match="d is 0"):
        kermack.simulate(model(RACE.format(stay, 1), "parameters d = 0"), [1], method=method)


@pytest.mark.parametrize("stay", LENGTHS)
def test_a_stop_condition_sees_the_whole_of_a_compartment_with_a_stay(stay):
    race = model(RACE.format(stay, 0), "let delayed = E").with_values(E=1)
    ends = kermack.simulate(
        race, [100], method="ssa", stop="delayed == 0", runs=2000, seed=1
    ).stop_time.values
    assert stats.kstest(ends, LENGTHS[stay].cdf).pvalue > 1e-4 if LENGTHS[stay] else (ends == 3).all()


@pytest.mark.parametrize("method", ["ode", "ssa", "tau", "binomial"])
def test_an_exit_that_overdraws_an_erlang_stay_is_named(method):
    system = model("compartments E = 10; E -> after erlang(shape = 2, mean = 80); cull: E -> @ 2")
    with pytest.warns(kermack.KermackWarning, match="E ran out .* cull .*does not vanish"):
        kermack.simulate(system, [30], method=method, seed=1)


def test_an_exit_that_overdraws_a_fixed_stay_is_refused_by_ode():
    with pytest.raises(kermack.KermackError, match="exit from E, for each individual, is inf"):
        kermack.simulate(model("compartments E = 0; -> E @ 3; E -> after fixed(2); E -> @ 1"), [5])
