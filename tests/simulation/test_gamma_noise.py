"""Gamma white noise, against the laws that follow from the gamma process."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_follows, model

import kermack

ARRIVALS = "compartments A = 0, B = 0; parameters b = 3, s = 0.8, c = 2 * b; -> A @ b; -> B @ c"
NOISY = f"{ARRIVALS}; noise b ~ gamma @ s"


def final(subject, runs=20_000):
    return kermack.simulate(subject, [2], method="binomial", dt=0.25, runs=runs, seed=1).isel(time=0)


def arrivals(rate, sigma, span=2):
    """A Poisson process on a gamma clock."""
    return stats.nbinom(span / sigma**2, 1 / (1 + rate * sigma**2))


def test_flows_share_one_draw_and_defined_parameters_follow():
    runs = final(model(NOISY))
    assert_follows(runs.A.values, arrivals(3, 0.8).pmf(np.arange(60)))
    assert_follows((runs.A + runs.B).values, arrivals(9, 0.8).pmf(np.arange(150)))


def test_no_intensity_is_no_noise_and_a_given_value_does_not_follow():
    assert_follows(final(model(NOISY).with_values(s=0)).A.values, stats.poisson(6).pmf(np.arange(30)))
    assert_follows(final(model(NOISY).with_values(c=3)).B.values, stats.poisson(6).pmf(np.arange(30)))


def test_events_may_set_the_intensity_and_what_the_noisy_parameter_follows():
    text = "compartments A = 0; parameters a = 1, b = 3 * a, s = 0; -> A @ b; noise b ~ gamma @ s"
    runs = final(model(text, "at 0: s = 0.5, a = 2"))
    assert_follows(runs.A.values, arrivals(6, 0.5).pmf(np.arange(80)))


@pytest.mark.parametrize(("loop", "sigma"), [("b[k] ~ gamma @ 1 for k in g", 0.5**0.5), ("b ~ gamma @ 1", 1)])
def test_a_loop_gives_each_element_its_own_noise(loop, sigma):
    text = "index g = 1..2; compartments A = 0; parameters b[g] = 3; -> A @ b[k] for k in g"
    assert_follows(final(model(text, f"noise {loop}")).A.values, arrivals(6, sigma).pmf(np.arange(120)))


def test_the_filter_finds_the_likelihood_of_arrivals():
    subject = model("compartments A = 0; parameters b = 3; come: -> A @ b; noise b ~ gamma @ 0.8")
    subject = model(subject.text, "observe y ~ binomial(n = new(come), p = 0.5)")
    data = pd.DataFrame({"time": [2, 4, 6], "y": [1, 9, 0]})
    found = kermack.log_likelihood(subject, data, method="binomial", dt=0.5, particles=100_000, seed=1)
    assert found == pytest.approx(arrivals(1.5, 0.8).logpmf(data.y).sum(), abs=0.06)


def test_ode_leaves_it_out_and_the_rest_refuse_it():
    assert kermack.simulate(model(NOISY), [2]).A.item() == pytest.approx(6)
    for method in ("ssa", "tau", "sde", "langevin"):
        with pytest.raises(kermack.KermackError, match="cannot simulate gamma noise. Use method 'binomial'"):
            kermack.simulate(model(NOISY), [2], method=method)
    with pytest.raises(kermack.KermackError, match="cannot honour gamma noise"):
        kermack.moments(model(NOISY), [2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("noise b ~ normal @ s", "no noise called 'normal'"),
        ("noise b ~ gamma @ s; noise b ~ gamma @ 1", "already has gamma noise"),
        ("noise b ~ gamma @ s; -> A @ b^2", "linear in the noisy"),
        ("index g = 1..2; parameters v[g] = [1, 2]; noise v[g] ~ gamma @ v[g]", "share its intensity"),
    ],
)
def test_bad_noise_is_refused(text, message):
    with pytest.raises(kermack.KermackError, match=message):
        final(model(ARRIVALS, text), 1)


def test_a_negative_intensity_is_refused_when_it_is_written_or_set():
    with pytest.raises(kermack.KermackError, match="gamma noise must be 0 or more, but -1 is negative"):
        model(ARRIVALS, "noise b ~ gamma @ -1")
    with pytest.raises(kermack.KermackError, match="gamma noise must be 0 or more, but s is negative"):
        model(NOISY).with_values(s=-0.1)


@pytest.mark.parametrize("text", ["s; at 1: s = -0.5", "1 - t", "2 - A"])
def test_an_intensity_that_turns_negative_stops_a_run_and_a_filter(text):
    subject = model(ARRIVALS, f"noise b ~ gamma @ {text}; observe y ~ poisson(A + 1)")
    with pytest.raises(kermack.KermackError, match=r"gamma noise must be 0 or more.* but is -\d.* at t = "):
        final(subject, 50)
    with pytest.raises(kermack.KermackError, match=r"gamma noise must be 0 or more.* but is -\d.* at t = "):
        kermack.log_likelihood(subject, pd.DataFrame({"time": [2], "y": [5]}), method="binomial", dt=0.25)
