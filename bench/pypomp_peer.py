"""The Consett and London measles models in pypomp, with its approximate samplers and its default float32."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from jax.scipy.special import gammaln, xlog1py, xlogy
from pypomp.core.model_mechanics import vectorized
from pypomp.models.measles import model_001
from pypomp.random import fast_binomial

#: From the particles and a seed to the log-likelihood.
Filter = Callable[[int, int], float]


def _filter(values: Mapping[str, float], **parts: Any) -> Filter:
    # Another peer turns float64 on for the whole process.
    with jax.enable_x64(False):
        pomp = pypomp.Pomp(theta=pypomp.PompParameters(dict(values)), nstep=7, **parts)

    def run(particles: int, seed: int) -> float:
        with jax.enable_x64(False):
            pomp.pfilter(J=particles, key=jax.random.key(seed))
        return float(pomp.results_history[-1].logLiks.values.item())

    return run


def consett(cases: Sequence[int], values: Mapping[str, float]) -> Filter:
    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {"S": 2280.0, "I": 1.0, "H": 0.0}

    @vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        s, i, (one, other) = X_["S"], X_["I"], jax.random.split(key)
        caught = fast_binomial(one, s, -jnp.expm1(-theta_["beta"] * i / theta_["N"] * dt))
        cured = fast_binomial(other, i, jnp.broadcast_to(-jnp.expm1(-theta_["gamma"] * dt), i.shape))
        return {"S": s - caught, "I": i + caught - cured, "H": X_["H"] + cured}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        y, mean, k = Y_["cases"], theta_["rho"] * X_["H"], theta_["k"]
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return ways + xlogy(y, mean / (mean + k)) - xlog1py(k, mean / k)

    data = pd.DataFrame({"cases": cases}, index=range(1, len(cases) + 1), dtype=float)
    parts = {"rinit": rinit, "rproc": rproc, "dmeas": dmeas}
    return _filter(values, ys=data, statenames=["S", "I", "H"], t0=0.0, accumvars=["H"], **parts)


def london(reports: pd.DataFrame, covariates: pd.DataFrame, values: Mapping[str, float]) -> Filter:
    """pypomp's own version. It puts (1 - exp(-x)) / x into transmission, which R0 here makes up for."""
    x = (values["gamma"] + values["mu"]) / 365.25
    given = {**values, "R_0": 0.97, "R0": values["R0"] * x / -float(jnp.expm1(-x))}
    # Time is counted from 1950, as float32 cannot tell the hours of that year apart.
    data, table = (y.set_index(y["time"] - 1950).drop(columns="time") for y in (reports, covariates))
    return _filter(
        {name: given[name] for name in model_001.param_names},
        ys=data.astype(float),
        covars=table.rename(columns={"births": "birthrate"}),
        t0=values["start"] - 1950,
        **{x: getattr(model_001, x) for x in ("statenames", "accumvars", "rinit", "rproc", "dmeas")},
    )
