"""Bardina, Ferrante and Rovira, "Stochastic epidemic SEIRS models with a constant latency period".

It prints no values, so the catalogue's are used, with beta = 0.1 where the disease should die out.
"""

import itertools
import math
from typing import Any

import numpy as np

import kermack
from kermack.arrays import Array
from kermack.model.model import Model
from kermack.papers.checks import INTERNAL, WEAK, claim, formula, identity, uncounted, value_of
from kermack.papers.panels import Curve, Panel
from kermack.papers.paper import Bench, Entry, Paper, Parts, equilibrium, needed, stability, values_of
from kermack.papers.paths import grid, path_panel, states

_DELAY, _NOISE, _FIXED = "bardina-delay", "bardina-noise", "bardina-fixed"
_D = "(gamma * K * mu + gamma + mu)"
_DAYS = "Time (days)"
#: The scan of system (11), with time in units of the infectious period.
_LATENCIES, _WANING, _HIGHEST_FREQUENCY = [0, *np.geomspace(0.01, 100, 9)], np.geomspace(1e-3, 1e4, 15), 200


def _path(title: str, model: Model, until: float = 200, omit: str = "") -> Panel:
    return path_panel(title, model, kermack.simulate(model, grid(until)), omit=omit)


def _endemic_formulas(models: list[Model], printed: tuple[str, ...]) -> Parts:
    found = [equilibrium(model).state for model in models]
    for name, text in zip("SEIR", printed, strict=True):
        yield formula(f"Endemic {name}", text, models, [state[name] for state in found])


def _without_delay(bench: Bench) -> Parts:
    models = bench.varied(_DELAY, {"r": 0})
    yield formula("R0", "beta / mu", models, kermack.analyze(models[0]).R0_formula)
    shares = (f"{x} * (beta - mu) / (beta * {_D})" for x in ("K * mu * gamma", "gamma", "mu"))
    yield from _endemic_formulas(models, ("mu / beta", *shares))
    low, high = (bench.model(_DELAY, r=0, beta=beta) for beta in (0.1, 0.5))
    yield claim("Disease-free equilibrium with beta < mu", "stable", stability(low, "disease-free"))
    yield claim("Endemic equilibrium with beta > mu", "stable", stability(high))
    yield values_of(high)
    yield _path("beta = 0.5", high)
    yield _path("beta = 0.1", low, omit="S")


def _positivity(bench: Bench) -> Parts:
    bound, times, lines = value_of(bench.model(_DELAY), "K * exp(-1)"), grid(80), []
    for colour, factor in enumerate((1, 6)):
        model = bench.model(_DELAY, beta=0.1, r=factor * bound)
        run = kermack.simulate(model, times)
        lines.append(Curve(f"r = {factor} × K/e", times, run.E.values, colour))
        if factor == 1:
            least = states(model, run).min()
            found = "never negative" if least >= 0 else "negative"
            yield claim("Solution with K = r e", "never negative", found)
            yield f"{values_of(model)} The longer delay takes E below 0, hence the warnings."
    yield Panel("E", lines, _DAYS)


def _first_crossing(bench: Bench, beta: float, kind: str) -> tuple[Model, float, float, Panel]:
    """The model, its critical delay and frequency, and a panel of the rightmost root."""
    model = bench.model(_DELAY, beta=beta)
    hopf = (x for x in kermack.bifurcate(model, "r", (0, 30)).points if x.kind == "hopf")
    point = needed(next(hopf, None), "critical delay below 30")
    delays = grid(30, 21)
    roots = [equilibrium(model.with_values(r=r), kind).eigenvalues[0].real for r in delays]
    lines = [Curve("rightmost root", delays, roots), Curve("critical delay", [point.value], [0], 2, "points")]
    panel = Panel(f"Real part of the rightmost root at the {kind} equilibrium", lines, "r (days)")
    return model, point.value, needed(point.frequency, "frequency"), panel


def _disease_free_delay(bench: Bench) -> Parts:
    bound = value_of(bench.model(_DELAY), "K * exp(-1)")
    low, high = (stability(bench.model(_DELAY, beta=x, r=bound), "disease-free") for x in (0.1, 0.5))
    yield claim("Disease-free equilibrium with K = r e and beta < mu", "stable", low)
    yield claim("The same with beta > mu, which the statement allows", "stable", high, "unstable")
    model, delay, frequency, panel = _first_crossing(bench, 0.1, "disease-free")
    a1, b1, b0 = (value_of(model, x) for x in ("mu", "1 / K", "(mu - beta) / K"))
    w = math.sqrt((b1**2 - a1**2 + math.hypot(b1**2 - a1**2, 2 * b0)) / 2)
    yield identity("Frequency, equation 13", w, frequency)
    for label, above, found in (
        ("Cosine, equation 14", -(a1 * b1 - b0) * w**2, math.cos(frequency * delay)),
        ("Sine, equation 15", a1 * b0 * w + b1 * w**3, math.sin(frequency * delay)),
    ):
        yield identity(label, above / (b1 * w**2 + b0**2), found, above / (b1**2 * w**2 + b0**2))
    yield f"{values_of(model)} The critical delay is {delay:.6g}."
    yield "The denominator of equations 14 and 15 must be b1² ω² + b0²."
    yield panel


def _endemic_delay(bench: Bench) -> Parts:
    model, delay, frequency, panel = _first_crossing(bench, 0.5, "endemic")
    a0, a1, a2, b0, b1 = (
        value_of(model, f"({text}) / {_D}")
        for text in (
            "gamma^2 * mu * (beta - mu)",
            "gamma * (gamma * K * mu^2 + beta * gamma + beta * mu)",
            "gamma^2 * K * mu + gamma * K * mu^2 + beta * gamma + gamma^2 + gamma * mu + mu^2",
            "gamma * (beta * gamma + beta * mu - gamma * mu - mu^2) / K",
            "gamma * (gamma * K * mu + beta + gamma) / K",
        )
    )
    b2 = value_of(model, "1 / K")
    a, b, c = a2**2 - b2**2 - 2 * a1, a1**2 - b1**2 + 2 * b2 * b0 - 2 * a2 * a0, a0**2 - b0**2
    squares = np.roots([1, a, b, c])
    w = math.sqrt(
        needed(max((x.real for x in squares if not x.imag and x.real > 0), default=None), "crossing")
    )
    # Equation 7 gives the cosine and the sine of this angle.
    angle = np.angle(-np.polyval([b2, b1, b0], 1j * w) / np.polyval([1, a2, a1, a0], 1j * w)) % (2 * np.pi)
    yield identity("Frequency, equation 6", w, frequency)
    yield identity("Critical delay, equation 7", float(angle) / w, delay)
    rest = 18 * a * b * c - 4 * a**3 * c + a**2 * b**2 - 27 * c**2
    from_roots = np.prod([(x - y) ** 2 for x, y in itertools.combinations(squares, 2)]).real
    yield identity("Discriminant", rest - 4 * b**2, from_roots, rest - 4 * b**3)
    yield f"{values_of(model)} The discriminant needs −4B³ for −4B². The critical delay lies beyond K/e."
    yield panel


def _concentration(bench: Bench) -> Parts:
    times, distances, lines = grid(100, 101), [], []
    plain = kermack.simulate(bench.model(_NOISE), times)
    for colour, epsilon in enumerate((0.1, 0.05, 0.025)):
        model = bench.model(_NOISE, epsilon=epsilon)
        run = kermack.simulate(model, times, method="sde", runs=200, seed=bench.seed)
        furthest = np.sort(abs(states(model, run) - states(model, plain)[:, None]).max(axis=(0, 2)))
        distances.append(np.median(furthest))
        lines.append(Curve(f"epsilon = {epsilon}", furthest, np.linspace(1, 0, 200, endpoint=False), colour))
        if not colour:
            paths = [
                Curve("", times, run.I.values[:10], colour, "random"),
                Curve("deterministic", times, plain.I.values, 6, "dashed"),
            ]
            yield Panel("I in ten runs", paths, _DAYS)
            yield values_of(model)
    found = "shrinks" if (np.diff(distances) < 0).all() else "does not shrink"
    detail = f"medians {', '.join(f'{x:.3f}' for x in distances)}"
    # Less noise gives less scatter in nearly any model. The proposition's bound itself is not tested.
    quantity = "Largest distance from the deterministic path, as epsilon halves"
    yield uncounted(WEAK, claim(quantity, "shrinks", found, detail=detail))
    yield Panel("Share of runs that stray further", lines, "Distance")


def _noise_threshold(bench: Bench) -> Parts:
    model = bench.model(_NOISE, beta=0.1, r=0)
    bound = value_of(model, "sqrt(max(0, 2 * mu * K * (mu - beta)))")
    strengths = [bound, *grid(1, 11)]
    rates = [
        needed(
            kermack.analyze(model.with_values(epsilon=x)).mean_square_growth_rate, "mean-square growth rate"
        )
        for x in strengths
    ]
    yield claim("Disease-free equilibrium at the bound", "stable", "stable" if rates[0] < 0 else "unstable")
    exact = kermack.critical(model, "epsilon", quantity="mean_square_growth_rate")
    yield (
        f"{values_of(model)} The bound on epsilon, {bound:.4f}, is sufficient but not sharp: the linearised "
        f"system is stable in mean square up to {exact:.4f}."
    )
    lines = [
        Curve("growth rate", strengths[1:], rates[1:]),
        Curve("the paper's bound", [bound], rates[:1], 3, "points"),
        Curve("exact threshold", [exact], [0], 2, "points"),
    ]
    yield Panel("Growth rate of the mean square of the infected", lines, "epsilon")


def _incidence_for_root(z: Any, latency: float, waning: float | Array) -> Any:
    """The incidence per susceptible at which z is a characteristic root of system (11) at its endemic state.

    Time is in units of rI. The characteristic equation is 1 - infectious(z) + incidence * absent(z) = 0, in
    the Laplace transforms of the chances of being infectious, and of not being susceptible, after infection.
    """
    recovered = np.exp(-z * (latency + 1))
    infectious = (np.exp(-z * latency) - recovered) / z
    return (infectious - 1) / ((1 - recovered) / z + recovered / (z + waning))


def _hopf_points() -> int:
    """How often that incidence is real and positive on the imaginary axis, as a Hopf point at any R0
    needs."""
    # The longest latency gives waves of length 0.06 in the frequency, each of which gets a dozen points.
    z = 1j * np.concatenate([np.geomspace(1e-4, 0.1, 500), np.arange(0.105, _HIGHEST_FREQUENCY, 0.005)])
    count = 0
    for latency in _LATENCIES:
        ratio = _incidence_for_root(z, latency, _WANING[:, None])
        before, after = ratio[:, :-1], ratio[:, 1:]
        count += int(((before.imag * after.imag <= 0) & (before.real > 0) & (after.real > 0)).sum())
    return count


def _stability_scan(model: Model) -> Parts:
    beta, gamma, latent, infectious = (model.parameters[x] for x in ("beta", "gamma", "rE", "rI"))
    found = equilibrium(model)
    needed_incidence = _incidence_for_root(
        found.eigenvalues[0] * infectious, latent / infectious, gamma * infectious
    )
    quantity = "Incidence that the scanned equation needs for the rightmost root"
    yield uncounted(INTERNAL, identity(quantity, beta * found.state["I"] * infectious, needed_incidence.real))
    crossings = _hopf_points()
    yield (
        f"A scan of the characteristic equation, over {len(_LATENCIES)} values of rE/rI from 0 to "
        f"{_LATENCIES[-1]:g}, {len(_WANING)} of gamma rI from {_WANING[0]:g} to {_WANING[-1]:,.0f} and "
        f"frequencies up to {_HIGHEST_FREQUENCY}/rI, finds {crossings or 'no'} purely imaginary roots for "
        "any R0 > 1. Without one, the endemic equilibrium cannot lose its stability as R0 rises. This is "
        "numerical evidence, not a proof."
    )


def _fixed_stays(bench: Bench) -> Parts:
    models, model = bench.varied(_FIXED), bench.model(_FIXED)
    level = "(beta * rI - 1) / (beta * (gamma * (rE + rI) + 1))"
    yield from _endemic_formulas(
        models, ("1 / (beta * rI)", f"rE / rI * gamma * {level}", f"gamma * {level}", f"1 / rI * {level}")
    )
    yield formula("beta at the threshold", "1 / rI", models, [kermack.critical(x, "beta") for x in models])
    r0 = np.geomspace(1.05, 20, 16)
    roots = [equilibrium(model.with_values(beta=x / model.parameters["rI"])).eigenvalues[0].real for x in r0]
    yield (
        f"{values_of(model)} The paper leaves stability open. Here the endemic equilibrium is stable at "
        f"{sum(x < 0 for x in roots)} of {len(r0)} values of R0."
    )
    yield from _stability_scan(model)
    yield _path("Fractions", model, 365)
    yield Panel("Real part of the rightmost endemic root", [Curve("", r0, roots, 6)], "R0")


PAPER = Paper(
    "bardina2017",
    "Bardina, Ferrante and Rovira, “Stochastic epidemic SEIRS models with a constant latency period”",
    [_DELAY, _NOISE, _FIXED],
    [
        Entry("Proposition 2.1", "Equilibria without delay", _without_delay),
        Entry("Proposition 2.4", "A short delay keeps the solution positive", _positivity),
        Entry("Proposition 2.5", "The disease-free equilibrium under delay", _disease_free_delay),
        Entry("Proposition 2.6", "The endemic equilibrium under delay", _endemic_delay),
        Entry("Proposition 3.1", "Noisy runs gather around the deterministic one", _concentration),
        Entry("Proposition 3.2", "Stability under noise", _noise_threshold),
        Entry("System 11", "Fixed latent and infectious periods", _fixed_stays),
    ],
)
