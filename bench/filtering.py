"""Fitting, and the particle filter beside one written in NumPy."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from timing import Row, best_of, require_agreement

import kermack

CONSETT = """
time week
compartments S = 2280, I = 1, R = 35720
parameters beta = 15, gamma = 0.5, rho = 0.5, k = 10, N = 38000
infection: S -> I @ beta * S * I / N
recovery: I -> R @ gamma * I
observe cases ~ negative_binomial(mean = rho * new(recovery), size = k)
"""
#: Measles in Consett, weeks 1 to 42 of 1948.
CASES = [
    0, 0, 2, 0, 3, 0, 1, 0, 2, 4, 2, 4, 7, 34, 35, 22, 18, 75, 43, 47, 44,
    63, 49, 17, 19, 16, 1, 2, 0, 1, 1, 1, 1, 1, 4, 1, 0, 1, 0, 0, 0, 0,
]  # fmt: skip
PARTICLES = 10_000


def _numpy_filter(seed: int) -> float:
    random, total = np.random.default_rng(seed), 0.0
    s, i = np.full(PARTICLES, 2280), np.ones(PARTICLES, dtype=np.int64)
    for y in CASES:
        recovered = np.zeros(PARTICLES, dtype=np.int64)
        for _ in range(7):
            infections = random.binomial(s, -np.expm1(-15 / 38000 / 7 * i))
            recoveries = random.binomial(i, -np.expm1(-0.5 / 7))
            s -= infections
            i += infections - recoveries
            recovered += recoveries
        mean = 0.5 * np.arange(recovered.max() + 1)
        ways = special.gammaln(y + 10) - special.gammaln(10) - special.gammaln(y + 1)
        densities = np.exp(ways + special.xlogy(y, mean / (mean + 10)) - 10 * np.log1p(mean / 10))
        sums = np.cumsum(densities[recovered])
        total += np.log(sums[-1] / PARTICLES)
        parents = np.searchsorted(sums, (np.arange(PARTICLES) + random.random()) * sums[-1] / PARTICLES)
        s, i = s[parents], i[parents]
    return float(total)


def particle_filter() -> Iterator[Row]:
    warnings.filterwarnings("ignore", "the last particles descend")
    model, data = kermack.parse(CONSETT), pd.DataFrame({"time": range(1, 43), "cases": CASES})
    options = {"method": "binomial", "dt": 1 / 7, "particles": PARTICLES, "threads": 1}
    kermack.log_likelihood(model, data, seed=0, **options)
    ours = np.array(
        [best_of(1, partial(kermack.log_likelihood, model, data, seed=k, **options)) for k in range(10)]
    )
    theirs = np.array([best_of(1, partial(_numpy_filter, k)) for k in range(10)])
    # One filter's estimate has a standard deviation of about 2 here.
    require_agreement("the mean log-likelihood", ours[:, 1].mean(), theirs[:, 1].mean(), 3)
    yield Row("particle filter", "ms", 1e3 * np.median(ours[:, 0]), "NumPy", 1e3 * np.median(theirs[:, 0]))


def school_fit() -> Iterator[Row]:
    model = kermack.load("boarding-school")
    seconds, fit = best_of(4, lambda: kermack.fit(model, threads=1))
    require_agreement("beta", fit.estimates["beta"].value, 1.6692, 1e-3)
    yield Row("boarding-school fit, with intervals", "s", seconds)
