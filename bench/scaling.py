"""How the time of exact simulation follows the threads, the vector width and the size of the job."""

import functools
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from exact_peers import seirs
from stochastic import simulated
from timing import Row, best_in_turn, best_of

import kermack
from kermack.native.llvm.compiler import host

_RING = """
index town = 1..n
parameters n = 100
compartments S[town] = 400, E[town] = 30, I[town] = 30, R[town] = 540
let N[k] = S[k] + E[k] + I[k] + R[k] for k in town
S[k] -> E[k] @ 0.5 * S[k] * (I[k] + 0.1 * I[mod(k, n) + 1]) / N[k] for k in town
E[k] -> I[k] @ 0.2 * E[k] for k in town
I[k] -> R[k] @ 0.2 * I[k] for k in town
R[k] -> S[k] @ 0.02 * R[k] for k in town
"""
_CONTROLLED = _RING.replace("0.5 * S", "beta[k] * S") + "parameters beta[town] = 0.5\n"
_CHANGING_RINGS = {
    "seasons": _RING.replace("0.5 * S", "0.5 * (1 + 0.3 * cos(2 * pi * t / 50)) * S"),
    "campaigns": _RING + "every 20: S[k] = 0.9 * S[k], R[k] = R[k] + 0.1 * S[k] for k in town",
    "a trigger in each": _CONTROLLED
    + "when I[k] > 45: beta[k] = 0.3 for k in town\nwhen I[k] < 25: beta[k] = 0.5 for k in town",
    "fixed stays": _RING.replace("@ 0.2 * E[k]", "after fixed(5)"),
    "a sum over all": _RING.replace("I[mod(k, n) + 1]", "sum(I) / n"),
}


def _nanoseconds(threads: int = 1) -> float:
    seconds, run = best_of(4, lambda: simulated(seirs(1, 5), 1000, threads))
    return 1e9 * seconds / run.attrs["events"]


def threads() -> Iterator[Row]:
    context = multiprocessing.get_context("spawn")
    with context.Pool(2) as pool:
        pool.map(_nanoseconds, [1, 1], 1)
        one, two, apart = _nanoseconds(), _nanoseconds(2), max(pool.map(_nanoseconds, [1, 1], 1)) / 2
    yield Row("ssa-ensemble, two threads", "ns an event", two, "one thread", one)
    yield Row("ssa-ensemble, two processes", "ns an event", apart, "one thread", one)
    with mock.patch.dict(os.environ, KERMACK_DISABLE_CPU_FEATURES="avx512f"), context.Pool(1) as pool:
        one, two = pool.map(_nanoseconds, [1, 2])
    name = "ssa-ensemble without AVX-512" + " (this processor has none)" * (host().lanes < 8)
    yield Row(f"{name}, two threads", "ns an event", two, "one thread", one)


def _tenfold(workload: str, less: Callable[[], object], more: Callable[[], object]) -> Row:
    # The smaller job is done ten times over, as a short timing escapes disturbances more often.
    works = {"less": lambda: [less() for _ in range(10)], "more": more}
    (ten_times, _), (once, _) = best_in_turn(works, seconds=5).values()
    return Row(workload, "times the time", 10 * once / ten_times)


def _ring(
    text: str, towns: int, last: float = 100, method: str = "ssa", **options: Any
) -> Callable[[], object]:
    model, times = kermack.parse(text).with_values(n=towns), np.linspace(0, last, 11)
    return functools.partial(kermack.simulate, model, times, method=method, seed=1, threads=1, **options)


def growth() -> Iterator[Row]:
    warnings.filterwarnings("ignore", ".*fell below one individual")
    small = _ring(_RING, 1, runs=1000)
    yield _tenfold("ssa, ten times the runs", small, _ring(_RING, 1, runs=10_000))
    yield _tenfold("ssa, ten times the time span", small, _ring(_RING, 1, 1000, runs=1000))
    for towns, runs in ((10, 1), (10, 16), (100, 1)):
        name = f"ssa, ten times the places, {towns} to {10 * towns:,}" + f", {runs} runs" * (runs > 1)
        yield _tenfold(name, *(_ring(_RING, n, runs=runs) for n in (towns, 10 * towns)))
    for name, text in _CHANGING_RINGS.items():
        yield _tenfold(f"the same, with {name}", _ring(text, 100), _ring(text, 1000))
    for method, options in (("ode", {}), ("tau", {}), ("binomial", {"dt": 0.5}), ("langevin", {"dt": 0.5})):
        jobs = (_ring(_RING, n, method=method, **options) for n in (100, 1000))
        yield _tenfold(f"{method}, ten times the places, 100 to 1,000", *jobs)
