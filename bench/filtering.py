"""Fitting, and the particle filter beside pypomp's."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from posterior import DATA, INPUTS
from timing import Absent, Row, best_of, require_agreement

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


def _beside_pypomp(
    name: str, ours: Callable[..., float], theirs: Callable[..., float], steps: int, seeds: int
) -> Row:
    """The first call of each compiles it. Then they take turns."""
    works = partial(ours, method="binomial", particles=PARTICLES, threads=1), partial(theirs, PARTICLES)
    found = np.array([[best_of(1, partial(x, seed=k)) for x in works] for k in range(1 + seeds)])
    # One estimate has a standard deviation of up to 2.
    require_agreement(f"the mean log-likelihood of {name}", *found[:, :, 1].mean(axis=0), 3)
    own, other = 1e9 * found[1:, :, 0].min(axis=0) / (PARTICLES * steps)
    return Row(f"particle filter, {name}", "ns a particle-step", own, "pypomp", other)


def particle_filter() -> Iterator[Row | Absent]:
    warnings.filterwarnings("ignore", category=kermack.KermackWarning)
    try:
        import pypomp_peer
    except ImportError as error:
        yield Absent("particle filter", "pypomp", str(error))
        return
    model, data = kermack.parse(CONSETT), pd.DataFrame({"time": range(1, 43), "cases": CASES})
    ours = partial(kermack.log_likelihood, model, data, dt=1 / 7)
    yield _beside_pypomp("Consett", ours, pypomp_peer.consett(CASES, model.parameters), 7 * len(data), 15)
    try:
        data, covariates = (pd.read_csv(DATA / f"london_{x}.csv") for x in ("reports", "covariates"))
    except OSError as error:
        yield Absent("particle filter, London", "pypomp with the London data", str(error))
        return
    model = kermack.parse((INPUTS / "london.epi").read_text(encoding="utf-8"), folder=DATA)
    ours = partial(kermack.log_likelihood, model, data, dt=1 / 365.25)
    yield _beside_pypomp(
        "London", ours, pypomp_peer.london(data, covariates, model.parameters), 7 * len(data), 1
    )


def school_fit() -> Iterator[Row]:
    model = kermack.load("boarding-school")
    seconds, fit = best_of(4, lambda: kermack.fit(model, threads=1))
    require_agreement("beta", fit.estimates["beta"].value, 1.6692, 1e-3)
    yield Row("boarding-school fit, with intervals", "s", seconds)
