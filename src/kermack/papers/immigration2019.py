"""The SEIRS model with immigration of the European Journal of Pure and Applied Mathematics 12(3), 2019."""

from functools import partial

import numpy as np
from scipy.linalg import expm, logm

import kermack
from kermack.arrays import Array
from kermack.model.model import Model
from kermack.papers.checks import (
    INTERNAL,
    MISMATCH,
    WEAK,
    PaperCheck,
    claim,
    formula,
    identity,
    uncounted,
    value_of,
)
from kermack.papers.panels import Curve, Panel
from kermack.papers.paper import Bench, Entry, Paper, Parts, values_of
from kermack.papers.paths import grid, states

_DAYS = "Time (days)"
_MOVES = {"SE": "alpha", "SR": "eta", "EI": "beta", "IR": "gamma", "RS": "tau"}
#: The diagonals of the paper's Q, with its M1 to M4 written out, and of its B.
_DIAGONALS = {
    "S": ("-(lambda * (1 - theta) + sigma1 + eta) + mu1 + alpha", "mu1 + alpha + eta"),
    "E": ("-(alpha + beta + sigma2) + mu2", "mu2 + beta"),
    "I": ("-(beta + gamma + sigma3) + mu3", "mu3 + gamma"),
    "R": ("-(gamma + eta + theta * lambda + sigma4) + tau + mu4", "mu4 + tau"),
}
_RUNS = 5000


def _intensities(model: Model) -> Array:
    """Q, from the probabilities over a step so short that their logarithm keeps its digits."""
    step = 1 / (1 + sum(map(abs, model.parameters.values())))
    chances = kermack.transition_probabilities(model, [step])["probability"].values[0]
    return np.asarray(logm(chances).real / step)


def _transitions(bench: Bench) -> Parts:
    models, model = bench.varied("immigration"), bench.model("immigration")
    intensities = [_intensities(x) for x in models]
    printed = np.zeros((4, 4))
    for move, text in _MOVES.items():
        origin, end = move[0], move[1]
        cell = "SEIR".index(origin), "SEIR".index(end)
        printed[cell] = value_of(model, text)
        # These are the very rates from which the model was written.
        yield uncounted(
            WEAK, formula(f"Q from {origin} to {end}", text, models, [x[cell] for x in intensities])
        )
    for i, (name, (text, leaving)) in enumerate(_DIAGONALS.items()):
        printed[i, i] = -value_of(model, leaving)
        yield formula(
            f"Q from {name} to {name}", text, models, [x[i, i] for x in intensities], f"-({leaving})"
        )
    times = grid(100, 101)
    chances = kermack.transition_probabilities(model, times)["probability"]
    for i, name in enumerate("SEIR"):
        found = float(chances.sel(time=30, origin="S", destination=name))
        quantity = f"exp(30 Q) from S to {name}, with Q corrected"
        yield uncounted(INTERNAL, identity(quantity, expm(30 * printed)[0, i], found))
    yield (
        f"{values_of(model)} The rows of the printed Q do not add up to 0. With the diagonal of the paper's "
        "matrix B they do, once death is a state."
    )
    for origin in "SI":
        lines = [
            Curve(
                name.replace("(outside)", "dead"),
                times,
                chances.sel(origin=origin, destination=name).values,
                i,
            )
            for i, name in enumerate(chances["destination"].values.tolist())
        ]
        yield Panel(f"Where one person from {origin} will be", lines, _DAYS)


def _moments(bench: Bench, *, name: str, errata: bool) -> Parts:
    model, times = bench.model(name), grid(30, 61)
    exact = kermack.moments(model, times, long_run=False)
    mean, covariance = exact["mean"].values, exact["covariance"].values
    if errata:
        empty = kermack.moments(bench.model(name, E=0), [30], long_run=False)["mean"].values[0, 1]
        for quantity, value in (
            ("Equation 13: mean of E from 0", empty),
            ("Equation 15: variance of S from 0", covariance[-1, 0, 0]),
            ("Equation 16: covariance of S and R from 0", covariance[-1, 0, 3]),
        ):
            found = "leaves 0" if abs(value) > 1e-6 else "stays 0"
            yield claim(quantity, "stays 0", found, "leaves 0", f"{value:.4g} on day 30")
    runs = states(model, kermack.simulate(model, times[::10], method="ssa", runs=_RUNS, seed=bench.seed))
    errors = runs[:, :, -1].T - mean[-1]
    products = errors[:, :, None] * errors[:, None] - covariance[-1]
    for quantity, samples in (("Means", errors), ("Variances and covariances", products)):
        # Four standard errors, as the largest of up to ten differences is judged.
        worst = (abs(samples.mean(axis=0)) / np.maximum(samples.std(axis=0), 1e-9)).max() * np.sqrt(_RUNS)
        found = f"within {worst:.1f} standard errors of {_RUNS:,} runs"
        yield PaperCheck(f"{quantity} on day 30", "no values", found, INTERNAL if worst < 4 else MISMATCH)
    yield f"{values_of(model)} Lines are moments derived from the flows; circles are from exact random runs."
    for title, derived, sampled in (
        ("Means", mean, runs.mean(axis=1)),
        ("Variances", np.einsum("tii->ti", covariance), runs.var(axis=1, ddof=1)),
    ):
        lines = [Curve(x, times, derived[:, i], i) for i, x in enumerate("SEIR")]
        yield Panel(title, lines + [Curve("", times[::10], sampled[i], i, "points") for i in range(4)], _DAYS)


PAPER = Paper(
    "immigration2019",
    "“Stochastic approach of epidemic model using the SEIRS model”, European Journal of Pure and Applied "
    "Mathematics 12(3), 2019",
    ["immigration", "immigration-seasons"],
    [
        Entry("Section 4", "Transition probabilities", _transitions),
        Entry("Equations 13 to 16", "Moments", partial(_moments, name="immigration", errata=True)),
        Entry(
            "Section 2", "A random environment", partial(_moments, name="immigration-seasons", errata=False)
        ),
    ],
)
