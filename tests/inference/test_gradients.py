"""Exact gradients on random models, against differences of the usual solver's likelihood and SciPy's priors."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, model

import kermack
from kermack.inference.bayes.density import Density, LogPosterior
from kermack.inference.bayes.transport import Transport
from kermack.inference.data.observed import observed
from kermack.inference.likelihood.ode_likelihood import LogLikelihood
from kermack.inference.priors.coordinates import Coordinates
from kermack.inference.priors.latent import with_plain_unknowns

#: For each part of a model, its forms: the text, and the unknowns that it brings.
PARTS = {
    "start": [
        ("compartments S = N - 2 * i0, E = i0, I = i0, R = 0", "i0"),
        ("compartments S = N * x[1], E = 0, I = N * x[2], R = N * x[3]; estimate x ~ dirichlet(2)", ""),
        ("compartments S = N - 9, E = 0, I = 9, R = 0; start at equilibrium", "mu"),
        ("compartments S = N, E = 0, I = 4, R = 0; run -i0 / 1.1 to 40", "i0"),
        ("compartments S = N, E = 2, I = 3, R = 0", "I"),
    ],
    "contact": [
        ("let contact = exp(interpolate(t, T, b))", "b"),
        ("let contact = exp(spline(t, [0, 9, 20, 31], b))", "b"),
        ("let contact = 1 + steps(mod(t, 12), [0, 2.5, 4, 9], b) * S / N", "b"),
        ("let contact = if(t < 11.3, 1 + b[0] * sin(t), 0.8 * exp(-b[1] * (t - 11.3) / 10))", "b[0], b[1]"),
        ("let contact = if(t > 48 * b[0], 0.5, 1) * interpolate(t, [1 - 9 * b[2], 100 * b[3]], [1, 5 * b[1]])", "b"),
        ("let contact = interpolate(I, [0, 3000 * s], [1.2, 0.4])", "s"),
        ("variables z = 0; let contact = exp(z); every 6: z = 0.8 * z + normal(0, s)", "s"),
        ('let contact = interpolate(t, table("climate.csv", "warmth"))^b[0] * ((I + 1) / 9)^(b[1] / 9)', "b[0], b[1]"),
    ],
    "onset": [("onset: E -> I @ E / latent", "latent"), ("onset: E -> I after erlang(shape = 3, mean = latent)", "latent")],
    "event": [
        ("", ""),
        ("every 7 from 3.5: R = R + cover * S, S = (1 - cover) * S", "cover"),
        ("at 12: gamma = gamma * (1 + cover)", "cover"),
        ("at 40 * cover + 0.4: gamma = gamma * (1 + t / 50), E = E + 3", "cover"),
        ("at 10, 17.2: E = E + 20 * cover", "cover"),
    ],
    "series": [
        ("observe y ~ negative_binomial(mean = rho * weekday([1, 1, w, 1, 1, 1 / w, 1]) * new(onset), size = k)", "rho, w, k"),
        ("observe y ~ poisson(rho * new(onset, after = gamma(mean = lag, sd = 2)) + 0.1)", "rho, lag"),
        ("observe y ~ poisson(new(infection, after = lognormal(mean = 4, sd = lag / 2)) + w)", "lag, w"),
        ("observe y ~ rounded_normal(mean = rho * new(onset, after = fixed(1.5)), sd = k + rho * sqrt(I))", "rho, k"),
        ("observe y ~ beta_binomial(n = data(tested), p = rho * (I + 1) / N, size = 10 * k)", "rho, k"),
        ("observe y ~ lognormal(meanlog = log(I + w), sdlog = rho)", "w, rho"),
        ("observe y ~ student_t(df = k, mean = rho * total(onset) / (t + 1), sd = 3 * w)", "k, rho, w"),
        ("observe y ~ binomial(n = data(tested), p = rho * (R + 1) / N)", "rho"),
    ],
    "target": [("target R0 ~ normal(2, 0.3)", ""), ("", ""), ("target 100 * I / N at 8 ~ lognormal(0, 0.5)", ""), ("target new(infection) at 20 ~ gamma(9, 1)", "")],
}  # fmt: skip
COMMON = """time day; index knot = 0..3; index part = 1..3
parameters N = 2000, i0 = 4, Rz = 2.5, gamma = 0.25, beta = Rz * gamma, mu = 0.01, latent = 2.5, cover = 0.2, s = 0.3
parameters b[knot] = [0.2, 0.1, -0.3, 0.15], T[knot] = [0, 8.5, 20, 28], x[part] = [0.8, 0.01, 0.19]
parameters rho = 0.6, w = 1.3, k = 6, lag = 3
infection: S -> E @ beta * contact * S * I / N; I -> R @ gamma * I; R -> S @ 3 * mu * R; I -> S @ mu * I; estimate Rz, gamma"""


def slopes(function, point):
    """Central differences of the fourth order."""
    steps = np.diag(2e-4 * np.maximum(abs(point), 0.02))
    far, near = ([function(point + k * x) - function(point - k * x) for x in steps] for k in (2, 1))
    return (8 * np.array(near) - far) / (12 * np.diag(steps))


def random_model(seed, folder):
    """The first eight seeds cover every form between them."""
    random = np.random.default_rng(seed)
    chosen = [
        forms[seed % len(forms) if seed < 8 else random.integers(len(forms))] for forms in PARTS.values()
    ]
    start, contact, _, event, observation, target = (x for x, _ in chosen)
    if "R0" in target and any(x in contact + event for x in ("sin(", "mod(", "every 7")):
        chosen.pop()  # the R0 of a periodic model has no gradient
    moving = "run" in start or "48 * b" in contact or "40 * cover" in event
    if ("run" in start and "every" in contact) or (moving and "after =" in observation):
        return random_model(seed + 1000, folder)  # the first is refused, and the second has only four digits
    (folder / "climate.csv").write_text(
        "time,warmth\n" + "".join(f"{x},{1 + 0.3 * np.sin(x)}\n" for x in range(0, 40, 3))
    )
    text = ";".join([COMMON, *(x for x, _ in chosen), *(f"estimate {x}" for _, x in chosen if x)]).replace(
        ";", "\n"
    )
    built = kermack.parse("\n".join(x.strip() for x in text.splitlines()), folder=folder)
    data = pd.DataFrame(
        {"date": pd.date_range("2024-03-01", periods=30), "y": random.integers(1, 20, 30), "tested": 90}
    )
    series = observed(built, data).terms
    plain = with_plain_unknowns(built, series[0].times[-1])
    moved = {x: (plain.values[x] or 0.1) * random.uniform(0.9, 1.1) for x in plain.structure.unknowns}
    return plain.with_values(moved), series


@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("KERMACK_RANDOM_FITS", "8"))))
def test_the_gradient_is_that_of_the_usual_solvers_likelihood(seed, tmp_path):
    plain, series = random_model(seed, tmp_path)
    likelihood = LogLikelihood(plain, series, {}, width=4)
    assert likelihood.obstacle == ""
    unknowns, usual = likelihood.unknowns, LogLikelihood.__new__(LogLikelihood)
    vars(usual).update(vars(likelihood), options={"rtol": 1e-12})
    values = unknowns.values(unknowns.first)
    found = likelihood.slopes(unknowns.first[None])[0][0] / unknowns.slopes(unknowns.first)
    expected = slopes(lambda x: usual.second_route(x[None])[0], values)
    assert likelihood.at(values[None])[0] == close(usual.second_route(values[None])[0], 1e-7)
    assert found * values == close(expected * values, 1e-6, abs=1e-6 * abs(expected * values).max())


HIERARCHY = """index town = 1..3; compartments X = 1
parameters m = 0.5, s = 0.4, v = 0.7, nu = 3, a[town] = 0.3, c[town] = 1.5, p[town] = 0.4, walk[town] = 0.1, u = 0.2, h = 2, q = -3, r = 5
observe y[k] ~ normal(a[k] + c[k] * p[k] + walk[k] + u + h + q + r, 1) for k in town
estimate m ~ normal(0.3, 1) in 0..inf, s ~ halfcauchy(1), v in 0.1..4, nu ~ gamma(4, 1), h ~ student_t(3, 1, 2), q in -inf..1, r
estimate a ~ normal(m, s) in 0..2, c ~ lognormal(log(m), sqrt(v)), p ~ beta(nu, 2 * nu), u ~ uniform(-s, m)
estimate walk[1] ~ cauchy(0, 1), walk[k] ~ normal(0.9 * walk[k - 1], s) for k in 2..3"""


def scipys_posterior(values):
    x = dict(values)
    m, s, nu = x["m"], x["s"], x["nu"]
    a, c, p, walk = (np.array([x[f"{name}[{k}]"] for k in (1, 2, 3)]) for name in ("a", "c", "p", "walk"))
    terms = [
        stats.norm.logpdf(m, 0.3), stats.halfcauchy.logpdf(s), stats.gamma.logpdf(nu, 4), stats.t.logpdf(x["h"], 3, 1, 2),
        stats.truncnorm.logpdf(a, -m / s, (2 - m) / s, m, s), stats.lognorm.logpdf(c, x["v"] ** 0.5, scale=m),
        stats.beta.logpdf(p, nu, 2 * nu), -np.log(m + s), stats.cauchy.logpdf(walk[0]), stats.norm.logpdf(walk[1:], 0.9 * walk[:2], s),
        stats.norm.logpdf([4, 6, 5], a + c * p + walk + x["u"] + x["h"] + x["q"] + x["r"]),
    ]  # fmt: skip
    return sum(np.sum(term) for term in terms)


def test_the_whitened_posterior_is_scipys_with_the_jacobian_of_the_whole_map():
    built = model(*HIERARCHY.splitlines())
    data = pd.DataFrame({"time": [1], "y[1]": 4.0, "y[2]": 6.0, "y[3]": 5.0})
    unknowns = Coordinates(built, 3)
    posterior = LogPosterior(LogLikelihood(built, observed(built, data).terms, {}, width=4), unknowns)
    transport = Transport.at(unknowns, unknowns.first, posterior.information)
    density, size = Density(posterior, transport), len(unknowns)
    z = 0.2 * np.random.default_rng(0).standard_normal((4, size))
    assert len(transport.levels) == 1
    assert transport.inverse(density.points(z)) == close(z, 1e-7)

    def expected(point):
        steps = 1e-5 * np.eye(size)
        jacobian = (density.values(point + steps) - density.values(point - steps)) / 2e-5
        return (
            scipys_posterior(zip(unknowns.names, density.values(point), strict=True))
            + np.linalg.slogdet(jacobian)[1]
        )

    totals, gradients = density.with_gradient(z)
    assert np.ptp(totals - [expected(x) for x in z]) < 1e-6
    assert gradients[0] == close(slopes(lambda x: density(x[None])[0], z[0]), 1e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("lines", "obstacle"),
    [
        ("I -> R @ delay(I, 1) / 9", "a delay"),
        ("I -> R after fixed(3)", "a stay of fixed length"),
        ("when I > 50: beta = beta / 2", "an event set off by `when`"),
        ("every 10 * beta: I = I + 1", "an event that recurs at unknown times"),
        ("I -> R @ if(I > 50, I, 0)", "a rate that jumps with I"),
        ("I -> R @ if(t^2 > 10 * beta, I, 0)", "a jump whose time is unknown, .*"),
        ("parameters n = round(9 * beta); I -> R @ I / n", "a rounding of what is unknown"),
        (
            "variables u = 1, v = 0; u' = 1e4 * v; v' = -1e4 * u; I -> R @ u^2 * I",
            "a run of over 200,000 steps",
        ),
    ],
)
def test_nuts_names_what_rules_out_gradients(lines, obstacle):
    built = model(
        "compartments S = 999, I = 1, R; parameters beta = 0.5; S -> I @ beta * S * I / 1000; observe y ~ poisson(I + 1); estimate beta",
        lines,
    )
    with pytest.raises(kermack.KermackError, match=f"the model has {obstacle}. Method 'mcmc'"):
        kermack.fit(built, pd.DataFrame({"time": [5, 10], "y": [9, 60]}), method="nuts")


@pytest.mark.parametrize(
    ("size", "more"), [(9, "start at equilibrium"), (30, "at 4.5: S[a] = 0.9 * S[a] for a in age")]
)
def test_models_whose_code_is_called_or_run_from_tables_have_their_gradients(size, more):
    built = model(
        f"index age = 1..{size}; compartments S[age] = 1000, I[age] = 1, R[age] = 0; parameters q = 0.1, gamma = 0.25, w = 0.05",
        "parameters C[a, b] = 1 / (1 + (a - b)^2) + a / 50 for a in age for b in age",
        "infection[a]: S[a] -> I[a] @ q * S[a] * sum(C[a, b] * I[b] / (S[b] + I[b] + R[b]) for b in age) for a in age",
        "I[a] -> R[a] @ gamma * I[a] for a in age; R[a] -> S[a] @ w * R[a] for a in age",
        "observe y ~ poisson(new(infection)); estimate q, gamma, w, S[2]",
        more,
    )
    data = pd.DataFrame({"time": [3, 6, 9], "y": [50, 90, 200]})
    likelihood = LogLikelihood(built, observed(built, data).terms, {}, width=2)
    unknowns = likelihood.unknowns
    found = likelihood.slopes(unknowns.first[None])[0][0] / unknowns.slopes(unknowns.first)

    def usual(values):
        return kermack.log_likelihood(
            built.with_values(dict(zip(unknowns.names, values, strict=True))), data, rtol=1e-12
        )

    assert likelihood.obstacle == ""
    assert found == close(slopes(usual, unknowns.values(unknowns.first)), 1e-6)
