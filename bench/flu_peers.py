"""The influenza model for each peer of `ode`. A peer solves it for many values of kappa."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

import kermack

FLU = kermack.load("burkina-flu")
START = np.array(list(FLU.start.values()))
TIMES = np.linspace(0, 10, 521)

#: From the values of kappa, rtol and atol to one array over (time, compartment) for each value.
Solver = Callable[[np.ndarray, float, float], list[np.ndarray]]


def _slopes(s: float, e: float, i: float, r: float, kappa: float) -> tuple[float, float, float, float]:
    n = s + e + i + r
    infection, onset, recovery = kappa * s * i / n, 146 * e, 365 / 7 * i
    return (
        0.046 * n - infection + r - 0.0118 * s,
        infection - onset - 0.0118 * e,
        onset - recovery - 0.064 * i,
        recovery - 1.0118 * r,
    )


def with_odeint() -> Solver:
    def slopes(state: np.ndarray, _: float, kappa: float) -> tuple[float, ...]:
        return _slopes(*state.tolist(), kappa)

    return lambda kappas, rtol, atol: [
        odeint(slopes, START, TIMES, (kappa,), rtol=rtol, atol=atol) for kappa in kappas.tolist()
    ]


def with_numbalsoda(method: str) -> Solver:
    import numba
    import numbalsoda

    compiled, solve = numba.njit(_slopes, inline="always"), getattr(numbalsoda, method)

    @numba.cfunc(numbalsoda.lsoda_sig)
    def slopes(_, x, out, data):
        out[0], out[1], out[2], out[3] = compiled(x[0], x[1], x[2], x[3], data[0])

    return lambda kappas, rtol, atol: [
        solve(slopes.address, START, TIMES, data, rtol, atol)[0] for data in kappas[:, None]
    ]


def with_roadrunner() -> Solver:
    import roadrunner

    with tempfile.TemporaryDirectory() as folder:
        kermack.save(FLU, Path(folder, "flu.xml"))
        runner = roadrunner.RoadRunner(str(Path(folder, "flu.xml")))
    runner.timeCourseSelections = list(FLU.start)

    def solve(kappa: float) -> np.ndarray:
        runner.reset()
        runner["kappa"] = kappa
        return np.array(runner.simulate(TIMES[0], TIMES[-1], len(TIMES)))

    def solver(kappas: np.ndarray, rtol: float, atol: float) -> list[np.ndarray]:
        # It multiplies the absolute tolerance by each starting amount.
        runner.integrator.relative_tolerance = rtol
        runner.integrator.absolute_tolerance = (atol / START).tolist()
        return [solve(kappa) for kappa in kappas.tolist()]

    return solver


def with_diffrax() -> Solver:
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda _, x, kappa: jax.numpy.stack(_slopes(*x, kappa)))

    def solve(kappa: float, rtol: float, atol: float) -> np.ndarray:
        options = {
            "saveat": diffrax.SaveAt(ts=TIMES),
            "stepsize_controller": diffrax.PIDController(rtol, atol),
            "max_steps": 100_000,
        }
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 10.0, None, START, kappa, **options).ys

    together = jax.jit(jax.vmap(solve, (0, None, None)), static_argnums=(1, 2))
    return lambda kappas, rtol, atol: list(np.asarray(together(kappas, rtol, atol)))


PEERS: dict[str, Callable[[], Solver]] = {
    "numbalsoda dop853": lambda: with_numbalsoda("dop853"),
    "numbalsoda lsoda": lambda: with_numbalsoda("lsoda"),
    "libRoadRunner": with_roadrunner,
    "Diffrax vmap": with_diffrax,
    "odeint": with_odeint,
}
#: These solve all values at once, so their time says nothing about one solve.
SWEEPS_ONLY = ("Diffrax vmap",)
