"""Gradients and posteriors: the Austrian COVID-19 model beside JAX and NumPyro, and a stiff model."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import Absent, Row, best_in_turn, best_of, require_agreement

import kermack
from kermack.inference.bayes.density import Density, LogPosterior
from kermack.inference.data.observed import observed
from kermack.inference.likelihood.ode_likelihood import LogLikelihood
from kermack.inference.mcmc.diagnostics import convergence
from kermack.inference.priors.coordinates import Coordinates
from kermack.native.adjoint.operation import code_of
from kermack.native.llvm.compiler import compile_kernel

INPUTS = Path(__file__).parents[1] / "tests" / "inference" / "inputs"
DATA = Path(__file__).parents[2] / "shared" / "inference"
_LANES, _CALLS = 8, 20
ROBERTSON = """
compartments A = 1, B, C
parameters slow = 0.04, back = 1e4, quick = 3e7
A -> B @ slow * A
B -> A @ back * B * C
B -> C @ quick * B^2
observe a ~ lognormal(meanlog = log(A), sdlog = 0.05)
observe b ~ lognormal(meanlog = log(B), sdlog = 0.05)
estimate slow, back, quick
"""


def _inputs(workload: str) -> tuple[Any, pd.DataFrame] | Absent:
    warnings.filterwarnings("ignore", category=kermack.KermackWarning)
    try:
        import austria_peer

        return austria_peer, pd.read_csv(DATA / "austria.csv")
    except (ImportError, OSError) as error:
        return Absent(workload, "NumPyro with the Austrian data", str(error))


def _gradients(model: kermack.Model, data: pd.DataFrame, width: int) -> Callable[[], Any]:
    """Of the log posterior at the model's values, at the tolerance that the sampler takes for this model."""
    likelihood = LogLikelihood(model, observed(model, data).terms, {"rtol": 1e-4})
    posterior = LogPosterior(likelihood, Coordinates(model, data.size))
    evaluator, points = (
        Density(posterior, None).evaluator(width),
        np.tile(posterior.unknowns.first, (_CALLS * width, 1)),
    )
    return lambda: evaluator(points)


def gradient() -> Iterator[Row | Absent]:
    if isinstance(found := _inputs("gradient"), Absent):
        yield found
        return
    import jax

    peer, data = found
    model = kermack.fit(kermack.load(INPUTS / "austria.epi"), data, method="map").model
    point = np.array(
        [np.log(model.values[x]) if k >= 29 else model.values[x] for k, x in enumerate(peer.NAMES)]
    )
    require_agreement(
        "the log-likelihood",
        kermack.log_likelihood(model, data),
        float(peer.log_likelihood(data)(point)),
        0.05,
    )
    text = model.text.replace("0..22", "0..328").replace("1..22", "1..328").replace("14 * k", "k")
    walk = np.interp(np.arange(329), 14 * np.arange(23), point[:23])
    daily = kermack.parse(text).with_values(
        {x: y for x, y in model.settings.items() if "logR" not in x}, logR=walk
    )
    one = jax.value_and_grad(peer.log_posterior(data))
    alone, together, points = jax.jit(one), jax.jit(jax.vmap(one)), jax.numpy.tile(point, (_LANES, 1))
    first = points[0]
    works = {
        "one": _gradients(model, data, 1),
        "lanes": _gradients(model, data, _LANES),
        "daily": _gradients(daily, data, 1),
        "jax": lambda: [jax.block_until_ready(alone(first)) for _ in range(_CALLS)],
        "vmap": lambda: [jax.block_until_ready(together(points)) for _ in range(_CALLS)],
    }
    taken = {name: 1e6 * seconds / _CALLS for name, (seconds, _) in best_in_turn(works, seconds=1).items()}
    yield Row("gradient, one alone", "µs", taken["one"], "JAX", taken["jax"])
    yield Row(
        "gradient, eight together", "µs each", taken["lanes"] / _LANES, "JAX vmap", taken["vmap"] / _LANES
    )
    yield Row("gradient, ten times the unknowns, 34 to 340", "times the time", taken["daily"] / taken["one"])


def stiff_gradient() -> Iterator[Row | Absent]:
    """Robertson's three rates, from noisy values of two states. The peer is Diffrax's stiff solver."""
    model, times = kermack.parse(ROBERTSON), np.geomspace(0.01, 1e5, 30)
    run, random = kermack.simulate(model, times=times), np.random.default_rng(0)
    logs = np.log([run["A"].values, run["B"].values]) + 0.05 * random.standard_normal((2, 30))
    series = observed(model, pd.DataFrame({"time": times, "a": np.exp(logs[0]), "b": np.exp(logs[1])})).terms
    rates = np.array([[0.04, 1e4, 3e7]])
    ours, exact = (LogLikelihood(model, series, {"rtol": x}, width=1)._gradient for x in (1e-8, 1e-12))
    works = {"ours": lambda: ours(rates).gradients}
    try:
        works["peer"] = _by_diffrax(times, logs, rates[0])
    except ImportError as error:
        yield Absent("gradient of a stiff model", "Diffrax", str(error))
        return
    (mine, found), (theirs, other) = best_in_turn(works, seconds=1).values()
    errors = [float(abs(x / exact(rates).gradients - 1).max()) for x in (found, other)]
    require_agreement("the relative error of the stiff gradient", max(errors), 0, 1e-3)
    name = f"gradient of a stiff model (error {errors[0]:.0e})"
    yield Row(name, "µs", 1e6 * mine, f"Diffrax (error {errors[1]:.0e})", 1e6 * theirs)


def _by_diffrax(times: Any, logs: Any, rates: Any) -> Callable[[], Any]:
    import diffrax
    import jax
    from jax import numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def slopes(_: float, y: Any, k: Any) -> Any:
        slow, back, quick = k[0] * y[0], k[1] * y[1] * y[2], k[2] * y[1] ** 2
        return jnp.array([back - slow, slow - back - quick, quick])

    def height(k: Any) -> Any:
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(slopes), diffrax.Kvaerno5(), 0, times[-1], 1e-6, jnp.array([1.0, 0, 0]), k,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-12, step_ts=times),
        )  # fmt: skip
        return -0.5 * (((jnp.log(run.ys[:, :2].T) - logs) / 0.05) ** 2).sum()

    gradient = jax.jit(jax.grad(height))
    return lambda: np.asarray(gradient(rates))


def _milliseconds_a_draw(name: str, data: pd.DataFrame) -> tuple[float, kermack.Fit]:
    """From the model's text to the result, with all that is compiled for the model; the mean of three
    seeds."""
    seconds = draws = 0.0
    for seed in range(3):
        code_of.cache_clear()
        compile_kernel.cache_clear()
        taken, fit = best_of(
            1,
            lambda x=seed: kermack.fit(
                kermack.load(INPUTS / f"{name}.epi"), data, method="mcmc", seed=x, threads=1
            ),
        )
        seconds, draws = seconds + taken, draws + min(x.ess for x in fit.estimates.values())
    return 1e3 * seconds / draws, fit


def posterior() -> Iterator[Row | Absent]:
    if isinstance(found := _inputs("posterior"), Absent):
        yield found
        return
    peer, data = found
    school = pd.read_csv(DATA / "school.csv")
    kermack.fit(kermack.load(INPUTS / "school.epi"), school, method="mcmc", seed=0)  # compiles the drivers
    yield Row("posterior of school", "ms an effective draw", _milliseconds_a_draw("school", school)[0])
    ours, fit = _milliseconds_a_draw("austria", data)
    seconds, draws = best_of(1, lambda: peer.sample(data, 4000))
    require_agreement(
        "the fatality ratio", fit.estimates["ifr"].value, float(np.exp(np.median(draws[:, 31]))), 1e-4
    )
    yield Row(
        "posterior of austria",
        "ms an effective draw",
        ours,
        "NumPyro",
        1e3 * seconds / convergence(draws[None])[1].min(),
    )
