"""An SEIR model of 16 ages in 50 places, with its places coupled in each of the usual ways."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from timing import Row, best_of, require_agreement

import kermack

AGES = 16
_LOCAL = "sum(C[a, b] * I[b, p] / N[b, p] for b in age)"
_EACH = "for X in S, E, I, R for a in age for p in place"
#: The force of infection, and further statements.
COUPLINGS = {
    "ring": (
        _LOCAL,
        f"X[a, p] -> X[a, mod(p, n) + 1] @ move * X[a, p] {_EACH}\n"
        f"X[a, p] -> X[a, mod(p - 2, n) + 1] @ move * X[a, p] {_EACH}",
    ),
    "mixing": (
        "sum(C[a, b] * met[b, p] for b in age)",
        "let met[b, p] = sum(M[p, q] * I[b, q] / N[b, q] for q in place) for b in age for p in place",
    ),
    "all-to-all": (_LOCAL, f"X[a, p] -> X[a, q] @ M[p, q] * X[a, p] {_EACH} for q in place if q != p"),
    "double sum": ("sum(C[a, b] * M[p, q] * I[b, q] / N[b, q] for b in age for q in place)", ""),
}


def text(coupling: str, places: int = 50) -> str:
    force, more = COUPLINGS[coupling]
    random = np.random.default_rng(1)
    contacts, mixing = random.uniform(0.1, 0.6, (AGES, AGES)), random.uniform(0, 4e-4, (places, places))
    matrix = (
        f"parameters M[place, place] = {(mixing + np.eye(places)).tolist()}" if coupling != "ring" else ""
    )
    return f"""
index age = 1..{AGES}
index place = 1..n
parameters n = {places}, beta = 0.04, nu = 0.3, gamma = 0.2, move = 0.01
parameters C[age, age] = {(contacts + contacts.T).tolist()}
{matrix}
compartments S[age, place] = 10000, E[age, place] = 0, R[age, place] = 0
compartments I[a, p] = if(a == 5 and p == 1, 10, 0) for a in age for p in place
let N[a, p] = S[a, p] + E[a, p] + I[a, p] + R[a, p] for a in age for p in place
infection[a, p]: S[a, p] -> E[a, p] @ beta * S[a, p] * {force} for a in age for p in place
E[a, p] -> I[a, p] @ nu * E[a, p] for a in age for p in place
I[a, p] -> R[a, p] @ gamma * I[a, p] for a in age for p in place
{more}
run 0 to 365
"""


def _gigabytes() -> float:
    """On Linux, `getrusage` would start from the high-water mark of the parent process."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _measure(coupling: str) -> tuple[float, float, float]:
    kermack.simulate(kermack.load("sir"), max_step=1)  # loads the drivers, which all models share
    start = time.perf_counter()
    model = kermack.parse(text(coupling))
    kermack.simulate(model, [0, 1e-6])
    ready = time.perf_counter() - start
    seconds, result = best_of(3, lambda: kermack.simulate(model, np.arange(366)))
    require_agreement("population", float(result.N[-1].sum()), sum(model.start.values()), 1e-3)
    return ready, seconds, _gigabytes()


def large() -> Iterator[Row]:
    for coupling in COUPLINGS:
        # A process of its own, so that the memory is this model's alone.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            ready, seconds, memory = pool.apply(_measure, [coupling])
        name = f"16 ages x 50 places x 4 stages, {coupling}"
        yield Row(f"{name}: load and compile", "s", ready)
        yield Row(f"{name}: a year by ode", "s", seconds)
        yield Row(f"{name}: memory", "GB", memory)
