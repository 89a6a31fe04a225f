"""The systems of Bardina, Ferrante and Rovira: the delay beside JiTCDDE, and the noise beside NumPy."""

import contextlib
import tempfile
import warnings
from collections.abc import Iterator

import numpy as np
from jitcdde import jitcdde, t, y
from timing import Row, best_in_turn, require_agreement

import kermack
from kermack.simulation.ode.solve import solve_ode
from kermack.simulation.preparation import prepared
from kermack.simulation.request import Request
from kermack.simulation.system import System

BETA, MU, GAMMA, K, LAG, EPSILON = 0.5, 0.2, 0.05, 6, 2, 0.1
START = [0.98, 0.01, 0.01, 0.0]
TOLERANCES = {"rtol": 1e-8, "atol": 1e-10}
PATHS, DT, STEPS = 1000, 0.01, 10_000


def dde() -> Iterator[Row]:
    model, times = kermack.load("bardina-delay"), np.linspace(0, 365, 366)
    infection, onset, recovery, waning = BETA * y(0) * y(2), y(1, t - LAG) / K, MU * y(2), GAMMA * y(3)
    peer = jitcdde(
        [waning - infection, infection - onset, onset - recovery, recovery - waning],
        max_delay=LAG,
        verbose=False,
    )
    # It builds with setuptools, which would read the pyproject.toml of the current folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        peer.compile_C(simplify=False)

    def arrays() -> np.ndarray:
        ready = prepared(model, "ode")
        return solve_ode(Request(ready, System.of(ready), times, np.arange(4)), **TOLERANCES).values[:, 0].T

    def other() -> np.ndarray:
        peer.purge_past()
        peer.constant_past(START)
        peer.set_integration_parameters(**TOLERANCES)
        peer.adjust_diff()
        return np.array([peer.integrate(time) for time in times])

    works = {"arrays": arrays, "public": lambda: kermack.simulate(model, times, **TOLERANCES), "peer": other}
    with warnings.catch_warnings(action="ignore"):  # it remarks on each time that a step has already passed
        (ours, found), (public, _), (theirs, expected) = best_in_turn(works, seconds=1.5).values()
    require_agreement("largest difference", abs(found - expected).max(), 0, 1e-6)
    yield Row("dde, to the arrays", "ms a solve", 1e3 * ours, "JiTCDDE", 1e3 * theirs)
    yield Row("dde, to the Dataset", "ms a solve", 1e3 * public, "JiTCDDE", 1e3 * theirs)


def _euler_maruyama() -> np.ndarray:
    generator, (s, e, i, r) = np.random.default_rng(1), (np.full(PATHS, x) for x in START)
    for _ in range(STEPS):
        infection = s * i * (BETA * DT + EPSILON * DT**0.5 * generator.standard_normal(PATHS))
        onset, recovery, waning = e * (DT / K), i * (MU * DT), r * (GAMMA * DT)
        s += waning - infection
        e += infection - onset
        i += onset - recovery
        r += recovery - waning
    return i


def sde() -> Iterator[Row]:
    model = kermack.load("bardina-noise").with_values(r=0)
    options = {"method": "sde", "dt": DT, "runs": PATHS, "seed": 1, "threads": 1}
    works = {"ours": lambda: kermack.simulate(model, [STEPS * DT], **options), "peer": _euler_maruyama}
    (ours, run), (theirs, other) = best_in_turn(works, seconds=3).values()
    error = other.std() * (2 / PATHS) ** 0.5
    require_agreement("mean I(100)", run.I.mean().item(), other.mean(), 4 * error)
    require_agreement("standard deviation of I(100)", run.I.std().item(), other.std(), 4 * error)
    scale = 1e9 / (PATHS * STEPS)
    yield Row("sde", "ns a path-step", scale * ours, "NumPy", scale * theirs)
