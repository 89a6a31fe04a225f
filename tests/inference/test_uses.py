"""Trajectories, scenarios and the pointwise log-likelihood, against closed forms and SciPy."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import kermack
from kermack import KermackError, KermackWarning
from kermack.theory.invasion.effective_reproduction import EffectiveReproduction

SIR = """
time day
compartments S = 9990 * (1 - cover), I = 10, R = 9990 * cover
parameters beta = 0.5, gamma = 0.2, cover = 0, ifr = 0.02, unused = 1
let N = S + I + R
infection: S -> I @ beta * S * I / N
recovery: I -> R @ gamma * I
observe cases ~ negative_binomial(mean = 0.5 * new(infection), size = 20)
observe deaths ~ poisson(ifr * new(recovery))
target R / N at 42 ~ normal(0.7, 0.2)
estimate beta ~ lognormal(-0.7, 0.5), ifr ~ lognormal(-4, 1)
run 0 to 70
"""
DATA = pd.DataFrame(
    {
        "date": pd.date_range("2021-01-10", periods=6, freq="7D"),
        "time": [7, 14, 21, 28, 35, 42],
        "cases": [55, 450, 1700, 1600, 480, 130],
        "deaths": [1, 6, np.nan, 62, 45, 20],
    }
)


@functools.cache
def fitted(method="mcmc"):
    options = {"chains": 4, "draws": 50, "warmup": 100} if method == "mcmc" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KermackWarning)
        fit = kermack.fit(
            kermack.parse(SIR), DATA.drop(columns="time"), method=method, starts=2, seed=1, **options
        )
    fit.warnings = []
    return fit


def solved(beta, times, cover=0.0, later=None):
    """S, I and R by SciPy. From t = 20, transmission is `later`."""

    def slopes(t, y):
        new = (beta if later is None or t < 20 else later) * y[0] * y[1] / 10_000
        return [-new, new - 0.2 * y[1], 0.2 * y[1]]

    start = [9990 * (1 - cover), 10, 9990 * cover]
    return integrate.solve_ivp(slopes, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-11).y


def drawn(fit, count, seed):
    found = fit.trajectories(["beta", "ifr"], [0], quantiles=None, draws=count, seed=seed)
    return zip(found["beta"].values[:, 0], found["ifr"].values[:, 0], strict=True)


def test_trajectories_of_names_counts_and_formulas():
    fit, times = fitted(), [10, 20, 40]
    names = ["I", "infection", "total(recovery)", "new(infection)", "I / N", "S / initial(S)", "R_effective"]
    found = fit.trajectories(names, times, quantiles=None, draws=3, seed=2)
    for k, (beta, _) in enumerate(drawn(fit, 3, 2)):
        s, i, r = solved(beta, times)
        expected = [i, beta * s * i / 1e4, r, -np.diff(s, prepend=9990), i / 1e4, s / 9990, beta * s / 2e3]
        np.testing.assert_allclose([found[x][k] for x in names], expected, rtol=1e-6)
    bands = fit.trajectories("I", times, draws=3, seed=2)
    np.testing.assert_allclose(bands["I"].sel(quantile=0.5), np.median(found["I"], axis=0))
    whole = fit.trajectories("I", draws=2)
    assert whole["time"].values[[0, -1]].tolist() == [0, 70]
    assert whole["date"].sel(time=7) == np.datetime64("2021-01-10")
    with pytest.raises(KermackError, match=r"in the formula 'I / Q'.*'Q'"):
        fit.trajectories("I / Q")
    with pytest.raises(KermackError, match="reporting delay"):
        fit.trajectories("new(infection, after = fixed(2))")


def test_trajectories_keep_indices_and_follow_events():
    model = kermack.load("seir-ages")
    text = model.text + "\nat 30: q = q / 2\ntarget sum(R) at 60 ~ normal(2000, 200)\nestimate q in 0..1"
    fit = kermack.fit(kermack.parse(text), starts=1)
    names = ["R_effective", "S / N", "new(onset)", "sum(I)", "I", "q"]
    found = fit.trajectories(names, [0, 20, 50], quantiles=None, draws=2, seed=1)
    assert found["S / N"].dims == found["new(onset)"].dims == ("draw", "time", "age")
    np.testing.assert_allclose(found["sum(I)"], found["I"].sum("age"))
    np.testing.assert_allclose(found["q"][:, 2], found["q"][:, 0] / 2)
    # N[a] / N[b] is a similarity transform, which leaves the eigenvalues alone.
    contacts = np.array([[9, 6, 1], [2, 8, 1], [1, 3, 3]])
    matrices = (5 * found["q"] * found["S / N"]).values[..., None] * contacts
    np.testing.assert_allclose(found["R_effective"], abs(np.linalg.eigvals(matrices)).max(axis=-1), rtol=1e-9)


def test_the_effective_number_takes_values_for_each_draw():
    model = kermack.parse("""
    compartments S = 99, I = 1, U = 500, V = 0
    parameters a = 0.3, g = 0.1, m = 0.2
    infected I, V
    S -> I @ a * S * V / 100
    U -> V @ a * U * I / 100
    I -> S @ g * (1 + t) * I
    V -> U @ m * V
    """)
    a, t = np.array([[0.1], [0.4]]), np.array([0.0, 1, 3])
    found = EffectiveReproduction(model)({**model.values, "a": a, "t": t})
    np.testing.assert_allclose(found, a * np.sqrt(0.99 * 5 / (0.1 * (1 + t) * 0.2)))


def test_failed_draws_are_counted():
    fit = fitted()
    low = np.quantile(fit.posterior["beta"], 0.25)
    with pytest.warns(KermackWarning, match=r"\d+ of 40 draws could not be run"):
        found = fit.trajectories(
            "I", [5], quantiles=None, draws=40, seed=1, scenario={"I": f"beta - {low}"}, change_at="start"
        )
    assert found["draw"].values.tolist() == [k for k, (x, _) in enumerate(drawn(fit, 40, 1)) if x >= low]


@pytest.mark.parametrize("method", ["mle", "mcmc"])
def test_scenarios_pair_the_draws_of_a_fit(method):
    fit = fitted(method)
    other = kermack.parse(SIR.replace("@ beta *", "@ 0.7 * beta *"))
    changes = {"cover": {"cover": 0.3}, "held": {"beta": 0.3}, "cut": {"beta": "0.7 * beta"}, "other": other}
    found = kermack.scenarios(fit, changes, runs=3, seed=4)
    for k, (beta, ifr) in enumerate(drawn(fit, 3, 4)):
        cases = [(beta, 0), (beta, 0.3), (0.3, 0), (0.7 * beta, 0), (0.7 * beta, 0)]
        s, _, r = np.transpose([np.diff(solved(b, [0, 70], cover))[:, 0] for b, cover in cases])
        np.testing.assert_allclose(found.runs["cases_averted"][:, k], s - s[0], rtol=1e-5)
        np.testing.assert_allclose(found.runs["deaths"][:, k], ifr * r, rtol=1e-6)
    assert any("from the start" in x for x in found.notes)
    assert any("series deaths" in x for x in found.notes)


def test_a_change_may_come_later_and_one_that_does_nothing_warns():
    fit = fitted()
    found = kermack.scenarios(fit, {"cut": {"beta": "beta / 2"}}, runs=2, seed=4, change_at=20)
    expected = [9990 - solved(beta, [70], later=beta / 2)[0, 0] for beta, _ in drawn(fit, 2, 4)]
    np.testing.assert_allclose(found.runs["infections"][1], expected, rtol=1e-6)
    for change, when in (({"unused": 2}, None), ({"cover": 0.5}, "end of data"), ({"gamma": 0.2}, None)):
        with pytest.warns(KermackWarning, match="does nothing|none of the outcomes"):
            found = kermack.scenarios(fit, {"idle": change}, runs=2, change_at=when)
        assert "none of the outcomes" in found.to_dict()["warnings"][-1]
    with pytest.raises(KermackError, match="cannot use t"):
        kermack.scenarios(fit, {"x": {"beta": "beta * t"}})


def test_chance_is_added_on_paired_streams():
    found = kermack.scenarios(fitted(), {"cure": {"ifr": "ifr / 2"}}, method="ssa", runs=8, seed=1).runs
    assert (found["infections"] % 1 == 0).all()
    assert (found["cases_averted"] == 0).all()
    assert len(np.unique(found["infections"])) > 4
    np.testing.assert_allclose(found["deaths"][1], found["deaths"][0] / 2)


def test_deaths_follow_a_reporting_delay_and_an_unknown_start():
    text = SIR.replace("new(recovery)", "new(recovery, after = fixed(5))").replace("run 0", "run t0")
    model = kermack.parse(f"{text}parameters t0 = 0\nestimate t0 ~ uniform(-3, 3)")
    fit = kermack.fit(model, DATA.drop(columns="date"), method="prior", draws=20, seed=1)
    found = kermack.scenarios(fit, {}, [30], runs=4, seed=2).runs["deaths"][0]
    values = fit.trajectories(["beta", "ifr", "t0"], [5], quantiles=None, draws=4, seed=2).to_dataarray()[
        ..., 0
    ]
    expected = [ifr * solved(beta, [25 - t0])[2, 0] for beta, ifr, t0 in values.values.T]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_counter_beside_a_flow_does_not_make_recovery_a_death():
    text = """
    compartments S = 990, E = 0, I = 10, R = 0, C = 0
    infected E, I
    S -> E @ 0.0005 * S * I
    E -> I + C @ E
    I -> R @ 0.2 * I
    C -> @ C
    """
    assert (
        kermack.scenarios(kermack.parse(text), {}, [50], method="ode").outcome("baseline", "deaths") is None
    )


def test_a_model_counts_an_observed_series():
    found = kermack.scenarios(
        kermack.parse(SIR), {"x": {"beta": 0.4}}, [35, 70], method="ode", infections="cases"
    )
    s, _, r = solved(0.4, [70])[:, 0]
    assert found.outcome("x", "infections").mean == pytest.approx((9990 - s) / 2, rel=1e-6)
    assert found.outcome("x", "deaths").mean == pytest.approx(0.02 * r, rel=1e-6)


def test_the_pointwise_log_likelihood_is_scipys():
    fit = fitted()
    found, at = fit.pointwise_log_likelihood(), {"chain": 2, "draw": 17}
    beta, ifr = (float(fit.posterior[x].sel(at)) for x in ("beta", "ifr"))
    s, _, r = solved(beta, np.arange(0, 43, 7))
    cases = stats.nbinom.logpmf(DATA["cases"], 20, 20 / (20 - np.diff(s) / 2))
    np.testing.assert_allclose(found["cases"].sel(at), cases, rtol=1e-6)
    deaths = stats.poisson.logpmf(DATA["deaths"], ifr * np.diff(r))
    np.testing.assert_allclose(found["deaths"].sel(at), deaths[~np.isnan(deaths)], rtol=1e-6)
    assert float(found["R / N at 42"].sel(at)) == pytest.approx(stats.norm.logpdf(r[-1] / 1e4, 0.7, 0.2))
    with pytest.raises(KermackError, match="no posterior"):
        fitted("mle").pointwise_log_likelihood()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_arviz_cross_validates_a_fit():
    arviz, fit = pytest.importorskip("arviz"), fitted()
    held = fit.to_arviz()
    assert held.observed_data["cases"].values.tolist() == DATA["cases"].tolist()
    assert held.posterior_predictive["deaths"].shape == (4, 50, 5)
    # Plain importance sampling, which Pareto smoothing only steadies.
    plain = -np.log(np.exp(-held.log_likelihood["cases"]).mean(("chain", "draw"))).sum()
    assert getattr(
        arviz.loo(held, var_name="cases"), "elpd_loo" if arviz.__version__ < "1" else "elpd"
    ) == pytest.approx(float(plain), abs=0.5)
