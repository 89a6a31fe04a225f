"""Simulation-based calibration, which `make test-long` runs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import odeint
from support import model

import kermack

CALIBRATION = """index town = 1..4; compartments S[town] = 1000, I[town] = 5
parameters m = -0.7, s = 0.2, logb[town] = -0.7, rho = 0.3
infection[a]: S[a] -> I[a] @ exp(logb[a]) * S[a] * I[a] / 1000 for a in town
I[a] -> @ 0.3 * I[a] for a in town
observe y[a] ~ poisson(rho * new(infection[a])) for a in town
estimate m ~ normal(-0.7, 0.2), s ~ halfnormal(0.2), logb ~ normal(m, s), rho ~ beta(6, 14)"""


@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
def test_ranks_are_uniform_in_simulation_based_calibration():
    """See Talts, Betancourt, Simpson, Vehtari and Gelman (2018). The data are made by SciPy alone."""
    built, times, ranks = model(*CALIBRATION.splitlines()), np.arange(0, 25, 4.0), []
    for seed in range(200):
        random = np.random.default_rng(seed)
        m, s, rho = random.normal(-0.7, 0.2), abs(random.normal(0, 0.2)), random.beta(6, 14)
        logb = random.normal(m, s, 4)
        paths = [
            odeint(
                lambda y, _, b=b: [-b * y[0] * y[1], b * y[0] * y[1] - 0.3 * y[1]],
                [1000, 5],
                times,
                rtol=1e-10,
            )[:, 0]
            for b in np.exp(logb) / 1000
        ]
        data = pd.DataFrame(
            {
                "time": times[1:],
                **{f"y[{k + 1}]": random.poisson(-rho * np.diff(x)) for k, x in enumerate(paths)},
            }
        )
        fit = kermack.fit(built, data, method="nuts", seed=seed, threads=1)
        truth = {"m": m, "s": s, "rho": rho, **{f"logb[{k + 1}]": x for k, x in enumerate(logb)}}
        ranks.append([(fit.posterior[name] < x).mean().item() for name, x in truth.items()])
        assert fit.converged
    chances = [stats.kstest(x, "uniform").pvalue for x in np.transpose(ranks)]
    print(dict(zip(truth, np.round(chances, 3), strict=True)))
    assert min(chances) > 0.001
