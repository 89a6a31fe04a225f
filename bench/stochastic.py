"""Exact simulation beside its peers."""

import functools
import tracemalloc
from collections.abc import Iterator

import numpy as np
from exact_peers import PEERS, Workload, ages, seirs
from timing import Absent, Row, best_of, require_agreement

import kermack


def simulated(load: Workload, runs: int, threads: int = 1):
    return kermack.simulate(load.model, load.times, method="ssa", runs=runs, seed=1, threads=threads)


def _race(name: str, load: Workload, runs: int, peer_runs: int) -> Iterator[Row | Absent]:
    """Peers make fewer runs, of the same mean number of events. Kermack is timed between them."""
    ours, run = best_of(2, lambda: simulated(load, runs))
    ends, events = sum(run[x].values[:, -1] for x in load.compared), run.attrs["events"] / runs
    theirs = {}
    for peer, make in PEERS.items():
        try:
            simulator = make(load)
        except (ImportError, OSError) as error:
            yield Absent(name, peer, str(error))
            continue
        seconds, found = best_of(2 if peer != "libRoadRunner" else 1, functools.partial(simulator, peer_runs))
        spread = 4 * ends.std() * (1 / runs + 1 / peer_runs) ** 0.5 if runs > 1 else 0.08 * ends[0]
        require_agreement(f"{name}, {peer}", ends.mean(), float(np.mean(found)), spread)
        theirs[peer] = 1e9 * seconds / peer_runs / events
        ours = min(ours, best_of(1, lambda: simulated(load, runs))[0])
    for peer in sorted(theirs, key=theirs.__getitem__):
        yield Row(name, "ns an event", 1e9 * ours / runs / events, peer, theirs[peer])


def ssa_single() -> Iterator[Row | Absent]:
    load = seirs(100, 10)
    yield from _race("ssa-single", load, 1, 1)
    tracemalloc.start()
    events = simulated(load, 1).attrs["events"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield Row(f"memory for {events / 1e6:.0f} million events", "MB", peak / 1e6)


def ssa_ensemble() -> Iterator[Row | Absent]:
    return _race("ssa-ensemble", seirs(1, 5), 1000, 200)


def ssa_ages() -> Iterator[Row | Absent]:
    return _race("ssa-ages", ages(), 64, 6)
