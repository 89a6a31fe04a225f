"""The Austrian COVID-19 model in JAX, with Runge-Kutta steps of one day, and its posterior by NumPyro."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats
from jax.scipy.special import gammaln
from numpyro.infer import MCMC, NUTS
from scipy import optimize

jax.config.update("jax_enable_x64", True)

N, SIGMA, GAMMA, RHO = 8901064, 1 / 3, 1 / 4, 0.4
#: The coordinates. The last five are logarithms.
NAMES = [*(f"logR[{k}]" for k in range(23)), *(f"w[{k}]" for k in range(1, 7)), "s", "i0", "ifr", "kc", "kd"]
FIRST = np.array([*[0.2] * 23, *[0.0] * 6, *np.log([0.3, 30, 0.006, 15, 15])])


def _negative_binomial(y: Any, mean: Any, size: Any) -> Any:
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return jnp.nansum(ways + y * jnp.log(mean / (mean + size)) - size * jnp.log1p(mean / size))


def log_likelihood(data: pd.DataFrame) -> Callable[[Any], Any]:
    days, cases, deaths = (data[x].to_numpy(dtype=float) for x in ("time", "cases", "deaths"))
    # Transmission at the start, the middle and the end of each day is worked out before the loop.
    moments = days[:, None] - [1.0, 0.5, 0.0]

    def slope(y: Any, beta: Any) -> Any:
        s, e, i, c1, c2, h1, h2, h3, _, _ = y
        infection, onset = beta * s * i / N, SIGMA * e
        c, h = 2 / 5, 3 / 18
        rates = [-infection, infection - onset, onset - GAMMA * i, onset - c * c1, c * (c1 - c2)]
        return jnp.stack([*rates, onset - h * h1, h * (h1 - h2), h * (h2 - h3), c * c2, h * h3])

    def day(y: Any, beta: Any) -> tuple[Any, Any]:
        k1 = slope(y, beta[0])
        k2 = slope(y + k1 / 2, beta[1])
        k3 = slope(y + k2 / 2, beta[1])
        y = y + (k1 + 2 * k2 + 2 * k3 + slope(y + k3, beta[2])) / 6
        return y.at[8:].set(0.0), y[8:]

    def total(x: Any) -> Any:
        w, (_, i0, ifr, kc, kd) = x[23:29], jnp.exp(x[29:])
        beta = GAMMA * jnp.exp(jnp.interp(moments, 14.0 * np.arange(23), x[:23]))
        _, new = jax.lax.scan(day, jnp.stack([N - 2 * i0, i0, i0, *[0.0] * 7]), beta)
        weekday = jnp.exp(jnp.append(w, -w.sum()))[days.astype(int) % 7]
        return _negative_binomial(cases, RHO * weekday * new[:, 0], kc) + _negative_binomial(
            deaths, ifr * new[:, 1], kd
        )

    return total


def log_posterior(data: pd.DataFrame) -> Callable[[Any], Any]:
    likelihood, normal = log_likelihood(data), stats.norm.logpdf

    def total(x: Any) -> Any:
        s = jnp.exp(x[29])
        walk = normal(x[0], 1, 0.5) + normal(jnp.diff(x[:23]), 0, s).sum() + normal(s, 0, 0.3) + x[29]
        others = normal(x[30:], np.array([3, -5, 2.5, 2.5]), np.array([1.5, 0.7, 1, 1])).sum()
        return likelihood(x) + walk + normal(x[23:29], 0, 0.3).sum() + others

    return total


def sample(data: pd.DataFrame, draws: int) -> np.ndarray:
    """One chain over (draw, coordinate). It takes the walk's values directly, whitened at the mode."""
    density = log_posterior(data)
    falling = jax.jit(jax.value_and_grad(lambda x: -density(x)))
    mode = optimize.minimize(lambda x: tuple(map(np.asarray, falling(x))), FIRST, jac=True, method="BFGS").x
    hessian = np.array([falling(mode + x)[1] - falling(mode - x)[1] for x in 1e-5 * np.eye(len(mode))]) / 2e-5
    root = np.linalg.cholesky(np.linalg.inv((hessian + hessian.T) / 2))
    kernel = NUTS(potential_fn=lambda z: -density(mode + root @ z))
    chain = MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False)
    chain.run(jax.random.key(1), init_params=jnp.zeros(len(mode)))
    return mode + np.asarray(chain.get_samples()) @ root.T
