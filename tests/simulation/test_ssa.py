"""Exact simulation follows known distributions."""

import _thread
import math
import threading
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from support import SIR, assert_follows, model

import kermack
from kermack.simulation.runtime import progress
from kermack.simulation.ssa.solve import _GillespieLanes

GROWTH = "compartments X = 100; -> X @ X"


def ssa(model, times, **options):
    return kermack.simulate(model, times, method="ssa", **{"seed": 1} | options)


def test_birth_and_death_follows_kendalls_law():
    birth, death, time = 1.0, 0.6, 2.5
    growth = math.exp((birth - death) * time)
    extinct, ratio = np.array([death, birth]) * (growth - 1) / (birth * growth - death)
    law = [extinct, *((1 - extinct) * (1 - ratio) * ratio ** np.arange(80))]
    assert_follows(
        ssa(model("compartments X = 1; -> X @ X; X -> @ 0.6 * X"), [time], runs=100_000).X.values[:, 0], law
    )


def test_immigration_and_death_is_poisson_at_every_time():
    run = ssa(model("compartments X; -> X @ 10; X -> @ 0.5 * X"), [0.05, 1, 8], runs=100_000)
    for time, counts in zip(run.time.values, run.X.values.T, strict=True):
        assert_follows(counts, stats.poisson.pmf(np.arange(60), -20 * math.expm1(-0.5 * time)))


def test_the_final_size_of_a_small_sir_follows_its_embedded_chain():
    susceptible, chance = 20, np.zeros((21, 23))
    chance[20, 1] = 1
    for s in range(susceptible, -1, -1):
        infection = 0.3 * s / 21 / (0.3 * s / 21 + 0.1)
        for i in range(21 - s, 0, -1):
            chance[s, i - 1] += chance[s, i] * (1 - infection)
            chance[s - 1, i + 1] += chance[s, i] * infection
    assert_follows(
        ssa(kermack.parse(SIR).with_values(S=20), [1e4], runs=100_000).S.values[:, 0], chance[:, 0]
    )


def test_coefficients_are_honoured():
    run = ssa(model("compartments A = 11, B; 2 A -> 3 B @ A * (A - 1)"), [100], runs=20)
    assert (set(run.A.values.flat), set(run.B.values.flat)) == ({1}, {15})


@pytest.mark.parametrize(
    "options",
    [
        {"runs": 100},
        {"threads": 2},
        {"runs": 100, "threads": 2},
        {"width": 2},
        {"width": 16},
        {"flows": True},
    ],
)
def test_a_run_depends_only_on_seed_and_number(options):
    sir, times = kermack.parse(SIR), np.arange(100.0)
    plain = ssa(sir, times, runs=10, threads=1, width=1)
    assert ssa(sir, times, **{"runs": 10} | options)[list(plain)].isel(run=slice(10)).equals(plain)
    assert len({run.tobytes() for run in plain.I.values}) > 5


def test_a_path_does_not_depend_on_the_times_reported():
    sir = kermack.parse(SIR)
    assert ssa(sir, np.arange(51.0), runs=10).sel(time=[50]).equals(ssa(sir, [50], runs=10))


def test_an_unseeded_result_records_its_seed():
    first, second = (ssa(kermack.parse(SIR), [50], runs=10, seed=None) for _ in range(2))
    assert first.attrs["seed"] != second.attrs["seed"]
    assert ssa(kermack.parse(SIR), [50], runs=10, seed=first.attrs["seed"]).identical(first)


def test_a_run_holds_still_from_its_stop_time():
    run = ssa(model("compartments X; -> X @ 2"), [0.1, 1000], runs=20_000, stop="X >= 3")
    assert (run.X[:, -1] == 3).all()
    assert stats.kstest(run.stop_time, stats.gamma(3, scale=0.5).cdf).pvalue > 1e-4
    assert ssa(kermack.parse(SIR), [5], stop="I == 1").stop_time.item() == 0
    assert np.isnan(ssa(kermack.parse(SIR), [5], stop="I < 0").stop_time.item())


def test_the_limit_on_events_is_exact_and_explained():
    dying = model("compartments X = 100; X -> @ X")
    assert ssa(dying, [1e3], max_events=100).attrs["events"] == 100
    with pytest.raises(kermack.KermackError, match=r"limit of 99 events at t = .*max_events"):
        ssa(dying, [1e3], max_events=99)


def test_fractional_counts_are_refused_by_name():
    with pytest.raises(kermack.KermackError, match=r"I = 0\.5"):
        ssa(kermack.parse(SIR).with_values(I=0.5), [1])
    assert ssa(kermack.parse(SIR).with_values(I=0.07 * 100), [0]).I.item() == 7


def test_an_empty_source_holds_its_flow_back_with_a_warning():
    with pytest.warns(kermack.KermackWarning, match=r"S ran out at t = 2\.\d.*vaccination"):
        run = ssa(model("compartments S = 250, V; vaccination: S -> V @ 100"), [5])
    assert (run.S.item(), run.V.item()) == (0, 250)


@pytest.mark.parametrize(
    ("rate", "value"), [("2.5 - X", "-0.5"), ("1 / (3 - X)^2", "inf"), ("sqrt(2.5 - X)", "nan"), ("p", "-1")]
)
def test_an_impossible_rate_is_refused(rate, value):
    with pytest.raises(kermack.KermackError, match=rf"odd \(-> X\) is {value} at t = "):
        ssa(model(f"compartments X; parameters p = -1; odd: -> X @ {rate}"), [1e3], runs=50)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_run_at_its_next_pause(threads, monkeypatch):
    drive, calls = _GillespieLanes.drive, []

    def interrupted(lanes):
        calls.append(1)
        if len(calls) == 4:
            _thread.interrupt_main()
        return drive(lanes)

    monkeypatch.setattr(_GillespieLanes, "drive", interrupted)
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        ssa(model(GROWTH), [1000], runs=64, threads=threads, max_events=10**15)
    for thread in set(threading.enumerate()) - before:  # one that was just starting ends by itself
        thread.join(10)
        assert not thread.is_alive()


def test_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", -1)
    ssa(model(GROWTH), [10], progress=True)
    assert "100%" in capsys.readouterr().err


def test_memory_follows_the_output_not_the_events():
    growth = model(GROWTH)
    ssa(growth, [1])
    tracemalloc.start()
    events = ssa(growth, [11]).attrs["events"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert events > 4e6
    assert peak < 2e5
