"""A delay or a fixed stay reads back what a switch in a rate let through."""

from math import exp, log

import numpy as np
import pytest
from support import close, model

from kermack import KermackError, simulate

BEDS = "compartments H, W, R; -> H @ if(H < 100, 30, 0)"


@pytest.mark.parametrize(
    "discharge",
    ["H -> R after fixed(10)", "H -> R @ if(t > 10, delay(if(H < 100, 30, 0), 10), 0)",
     "history H = 200; H -> R @ if(delay(H, 10) >= 100, 0, 30)"],
)  # fmt: skip
def test_a_delay_reads_back_what_a_switch_let_through(discharge):
    """A hundred patients enter in the first 10 / 3 days of every ten, and leave ten days later."""
    found = simulate(model(BEDS, discharge), [30, 45, 99, 1002])
    assert (found.H.values, found.R.values) == (close([100] * 4), close([200, 400, 900, 9960]))


def test_a_chain_of_fixed_stays_reads_back_a_switch():
    found = simulate(model(BEDS, "H -> W after fixed(10); W -> R after fixed(3)"), [48, 102])
    assert (found.W.values, found.R.values) == (close([0, 60], abs=1e-9), close([400, 900]))


def test_a_delay_reads_back_the_rate_of_a_slide():
    found = simulate(model(BEDS, "H -> @ H / 10; -> R @ delay(if(H < 100, 30, 0), 5)"), [45])
    full = 10 * log(1.5)
    assert found.R.item() == close(30 * (5 + full) + 10 * (40 - full))


def test_a_slide_with_a_fixed_stay_and_a_competing_exit_matches_a_ward_kept_by_cohorts():
    step, cohorts, discharged = 0.002, np.zeros(5000), 0.0
    for k in range(22500):
        cohorts *= exp(-0.05 * step)
        discharged, cohorts[k % 5000] = discharged + cohorts[k % 5000], 0.0
        cohorts[k % 5000] = min(30 * step, 100 - cohorts.sum())
    found = simulate(model(BEDS, "H -> R after fixed(10); H -> @ 0.05 * H"), [45])
    assert (found.H.item(), found.R.item()) == (close(100), close(discharged, rel=1e-4))


def test_a_slide_that_would_need_the_slope_of_the_past_is_refused_in_the_names_of_the_model():
    text = "compartments H, R; -> H @ if(H + delay(H, 1) < 100, 30, 0); H -> R after erlang(2, mean = 10)"
    with pytest.raises(KermackError, match="sticks to the threshold H.*Smooth") as refusal:
        simulate(model(text), [100])
    assert "#" not in str(refusal.value)
