"""Exact simulation beside rebop."""

import tracemalloc
from collections.abc import Iterator

import numpy as np
import rebop
from timing import Row, best_of, require_agreement

import kermack

SEIRS = kermack.load("seirs-growing")
LARGE = {"S": 98000, "E": 1000, "I": 1000, "R": 0}


def _rebop_seirs() -> rebop.Gillespie:
    system = rebop.Gillespie()
    system.add_reaction("21 * S * I / (S + E + I + R)", ["S"], ["E"])
    system.add_reaction("2 * (S + E + I + R)", [], ["S"])
    for rate, source, target in ((20, "E", "I"), (5, "I", "R"), (5, "R", "S")):
        system.add_reaction(rate, [source], [target])
    for rate, source in ((1, "S"), (1, "E"), (5, "I"), (1, "R")):
        system.add_reaction(rate, [source], [])
    return system


def ssa_single() -> Iterator[Row]:
    model, times = SEIRS.with_values(LARGE), np.linspace(0, 10, 101)
    ours, run = best_of(3, lambda: kermack.simulate(model, times, method="ssa", seed=1))
    theirs, other = best_of(2, lambda: _rebop_seirs().run(LARGE, tmax=10, nb_steps=100, sparse=True, rng=1))
    require_agreement("I(10)", run.I[0, -1].item(), other.I[-1].item(), 0.08 * other.I[-1].item())
    events = run.attrs["events"]
    yield Row("ssa-single", "ns an event", 1e9 * ours / events, "rebop", 1e9 * theirs / events, 2)
    tracemalloc.start()
    kermack.simulate(model, times, method="ssa", seed=1)
    yield Row(
        f"memory for {events / 1e6:.0f} million events",
        "MB",
        tracemalloc.get_traced_memory()[1] / 1e6,
        goal=1,
    )
    tracemalloc.stop()


def ssa_ensemble() -> Iterator[Row]:
    times, start, peer = (
        np.linspace(0, 5, 51),
        {name: int(x) for name, x in SEIRS.start.items()},
        _rebop_seirs(),
    )
    ours, run = best_of(4, lambda: kermack.simulate(SEIRS, times, method="ssa", runs=1000, seed=1, threads=1))
    theirs, ends = best_of(
        1, lambda: [peer.run(start, tmax=5, nb_steps=50, sparse=True, rng=i).I[-1] for i in range(1000)]
    )
    require_agreement(
        "mean I(5)", run.I[:, -1].mean().item(), float(np.mean(ends)), 4 * np.std(ends) * (2 / 1000) ** 0.5
    )
    events = run.attrs["events"]
    yield Row("ssa-ensemble", "ns an event", 1e9 * ours / events, "rebop", 1e9 * theirs / events, 10)
