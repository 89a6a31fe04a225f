"""How the time of exact simulation follows the threads, the vector width and the size of the job."""

import multiprocessing
import os
from collections.abc import Iterator
from dataclasses import replace
from unittest import mock

import numpy as np
from exact_peers import Workload, seirs
from stochastic import simulated
from timing import Row, best_in_turn, best_of

import kermack
from kermack.native.compiler import host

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
    yield Row("ssa-ensemble, two threads", "ns an event", two, "one thread", one, 1.8)
    yield Row("ssa-ensemble, two processes", "ns an event", apart, "one thread", one)
    with mock.patch.dict(os.environ, KERMACK_DISABLE_CPU_FEATURES="avx512f"), context.Pool(1) as pool:
        one, two = pool.map(_nanoseconds, [1, 2])
    name = "ssa-ensemble without AVX-512" + " (this processor has none)" * (host().lanes < 8)
    yield Row(f"{name}, two threads", "ns an event", two, "one thread", one, 1.8)


def growth() -> Iterator[Row]:
    ring = kermack.parse(_RING)
    base = Workload(ring, np.linspace(0, 100, 11), [], [])
    small = replace(base, model=ring.with_values(n=1))
    jobs = {
        "runs": ((small, 1000), (small, 10_000)),
        "time span": ((small, 1000), (replace(small, times=10 * small.times), 1000)),
        "places, 100 to 1,000": ((base, 1), (replace(base, model=ring.with_values(n=1000)), 1)),
    }
    for name, text in _CHANGING_RINGS.items():
        models = (kermack.parse(text).with_values(n=n) for n in (100, 1000))
        jobs[f"places, with {name}"] = tuple((replace(base, model=model), 1) for model in models)
    for name, (less, more) in jobs.items():
        # The smaller job is done ten times over, as a short timing escapes disturbances more often.
        works = {
            "less": lambda job=less: [simulated(*job) for _ in range(10)],
            "more": lambda job=more: simulated(*job),
        }
        (ten_times, _), (once, _) = best_in_turn(works, seconds=5).values()
        yield Row(f"ssa, ten times the {name}", "times the time", 10 * once / ten_times, goal=12)
