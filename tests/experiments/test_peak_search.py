"""The peak of a deterministic run, however long the run is, against the SIR model's closed form."""

import numpy as np
import pytest
from scipy.integrate import quad
from support import model

import kermack

SIR = "compartments S = 99990, I = 10, R; parameters b = 0.4; S -> I @ b * S * I / 1e5; I -> R @ 0.2 * I"


def height(b, s=99990, i=10):
    threshold = 0.2e5 / b
    return s + i - threshold * (1 + np.log(s / threshold))


@pytest.mark.parametrize("last", [200, 7300, 36500, 1e6])
def test_the_peak_does_not_depend_on_the_length_of_the_run(last):
    run = kermack.simulate(model(SIR), [last], outputs=["peak", "peak_time"])
    assert run.peak.item() == pytest.approx(height(0.4), rel=2e-4)
    assert run.peak_time.item() == pytest.approx(
        quad(
            lambda s: 1e5 / (0.4 * s * (1e5 - s + 5e4 * np.log(s / 99990))),
            5e4,
            99990,
            points=[99000, 99900],
            limit=200,
        )[0],
        abs=0.3,
    )


def test_a_late_wave_between_two_times_is_found():
    late = model(SIR, "infected I; at 500123: S = 2e5, I = 10")
    assert kermack.simulate(late, [1e6], outputs=["peak"]).peak.item() == pytest.approx(
        height(0.4, 2e5), rel=2e-4
    )


def test_each_set_of_a_sweep_has_the_peak_that_it_has_alone():
    rates = np.linspace(0.3, 3, 300)
    found = kermack.sweep(model(SIR), {"b": rates}, [20_000], outputs=["peak"]).peak.values
    np.testing.assert_allclose(found, height(rates), rtol=2e-4)
    alone = kermack.simulate(model(SIR).with_values(b=rates[77]), [20_000], outputs=["peak"])
    assert found[77] == pytest.approx(alone.peak.item(), rel=1e-12)


def test_cases_from_outside_make_a_peak_between_two_times():
    text = "compartments S = 1000, I = 50, R; S -> I @ S * I / 4000; I -> R @ I; at 1000.5: I = I + 80"
    run = kermack.simulate(model(text), [36500], outputs=["peak", "peak_time"])
    assert [run.peak.item(), run.peak_time.item()] == pytest.approx([80, 1000.5])


@pytest.mark.parametrize("rate", ["S * I / 500 - I", "(S / 500 - 1) * I"])
def test_a_final_size_is_refused_where_a_flow_nets_infection_against_recovery(rate):
    netted = model(f"compartments S = 999, I = 1; infected I; S -> I @ {rate}")
    with pytest.raises(kermack.KermackError, match="net rate"):
        kermack.simulate(netted, [60], outputs=["final_size"])
