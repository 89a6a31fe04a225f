"""`ode` beside SciPy, and the time to compile a model."""

from collections.abc import Iterator

import numpy as np
from scipy.integrate import odeint
from timing import Row, best_of, require_agreement

import kermack
from kermack.simulation.ode import solve_ode
from kermack.simulation.request import Request
from kermack.simulation.system import System

FLU = kermack.load("burkina-flu")
TIMES, KAPPAS = np.linspace(0, 10, 521), np.linspace(80, 140, 200)
TOLERANCES = {"rtol": 1e-8, "atol": 1e-6}


def _flu(state: np.ndarray, _: float, kappa: float) -> list[float]:
    s, e, i, r = state.tolist()
    n = s + e + i + r
    infection, onset, recovery = kappa * s * i / n, 146 * e, 365 / 7 * i
    return [
        0.046 * n - infection + r - 0.0118 * s,
        infection - onset - 0.0118 * e,
        onset - recovery - 0.064 * i,
        recovery - 1.0118 * r,
    ]


def ode() -> Iterator[Row]:
    models, start = [FLU.with_values(kappa=kappa) for kappa in KAPPAS], list(FLU.start.values())

    def arrays() -> list[np.ndarray]:
        requests = (Request(model, System.of(model), TIMES, np.arange(4)) for model in models)
        return [solve_ode(request, **TOLERANCES).values[:, 0].T for request in requests]

    ours, found = best_of(5, arrays)
    public, _ = best_of(3, lambda: [kermack.simulate(model, TIMES, **TOLERANCES) for model in models])
    theirs, other = best_of(
        2, lambda: [odeint(_flu, start, TIMES, (kappa,), **TOLERANCES) for kappa in KAPPAS]
    )
    require_agreement(
        "largest relative difference", abs(np.array(found) / np.array(other) - 1).max(), 0, 1e-3
    )
    yield Row("ode, to the arrays", "ms a solve", 5 * ours, "odeint", 5 * theirs, 15)
    yield Row("ode, to the Dataset", "ms a solve", 5 * public, "odeint", 5 * theirs)


def compiling() -> Iterator[Row]:
    for method in ("ode", "ssa"):
        # A new literal makes a new kernel.
        texts = iter(FLU.text.replace("rho * R", f"rho * R * 1.{i}1") for i in range(4))
        seconds, _ = best_of(
            4,
            lambda texts=texts, method=method: kermack.simulate(
                kermack.parse(next(texts)), [1e-6], method=method
            ),
        )
        yield Row(f"parse and compile a new model, {method}", "s", seconds, goal=0.25)
