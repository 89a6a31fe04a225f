"""The workloads of exact simulation, and each peer at its best on them."""

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np

import kermack

_AGES = range(16)


@dataclass(frozen=True)
class Workload:
    model: kermack.Model
    times: np.ndarray
    #: For the peers: source, target, and a rate for each member of the source or else a formula.
    reactions: list[tuple[str, str, float | str]]
    #: The total of these at the last time is compared.
    compared: list[str]

    @property
    def start(self) -> dict[str, int]:
        return {name: int(x) for name, x in self.model.start.items()}


def seirs(scale: int, end: int) -> Workload:
    model = kermack.load("seirs-growing").with_values(S=980 * scale, E=10 * scale, I=10 * scale)
    # A whole 21 would make GillesPy2 multiply in 32 bits, and overflow.
    reactions = [("S", "E", "21.0 * S * I / (S + E + I + R)"), ("", "S", "2 * (S + E + I + R)")]
    reactions += [
        ("E", "I", 20),
        ("I", "R", 5),
        ("R", "S", 5),
        ("S", "", 1),
        ("E", "", 1),
        ("I", "", 5),
        ("R", "", 1),
    ]
    return Workload(model, np.linspace(0, end, 10 * end + 1), reactions, ["I"])


def ages() -> Workload:
    """Every tool gets the whole sum over the contact matrix, as it would for any other matrix."""
    reactions, starts = [], []
    for a in _AGES:
        met = " + ".join(f"{1 + 2 * (a == b)} * I{b}" for b in _AGES)
        reactions += [
            (f"S{a}", f"E{a}", f"0.000003 * S{a} * ({met})"),
            (f"E{a}", f"I{a}", 0.3),
            (f"I{a}", f"R{a}", 0.2),
        ]
        starts += [f"S{a} = {10_000 - 20 * (a == 0)}, E{a} = 0, I{a} = {20 * (a == 0)}, R{a} = 0"]
    contacts = ", ".join(f"C{a}_{b} = {1 + 2 * (a == b)}" for a in _AGES for b in _AGES)
    lines = [f"compartments {', '.join(starts)}", f"parameters {contacts}"]
    for a in _AGES:
        met = " + ".join(f"C{a}_{b} * I{b}" for b in _AGES)
        lines += [
            f"S{a} -> E{a} @ 0.000003 * S{a} * ({met})",
            f"E{a} -> I{a} @ 0.3 * E{a}",
            f"I{a} -> R{a} @ 0.2 * I{a}",
        ]
    return Workload(
        kermack.parse("\n".join(lines)), np.linspace(0, 200, 201), reactions, [f"R{a}" for a in _AGES]
    )


#: From a number of runs to the compared total of each.
Simulator = Callable[[int], list[float]]


def with_rebop(load: Workload) -> Simulator:
    import rebop

    system = rebop.Gillespie()
    for source, target, rate in load.reactions:
        system.add_reaction(rate, [source] * bool(source), [target] * bool(target))

    def one(seed: int) -> float:
        run = system.run(load.start, tmax=load.times[-1], nb_steps=len(load.times) - 1, sparse=True, rng=seed)
        return sum(run[name].values[-1] for name in load.compared)

    return lambda runs: [one(seed) for seed in range(runs)]


def with_gillespy(load: Workload) -> Simulator:
    import gillespy2

    model = gillespy2.Model()
    model.add_species([gillespy2.Species(name, x, mode="discrete") for name, x in load.start.items()])
    for k, (source, target, rate) in enumerate(load.reactions):
        sides = {"reactants": {source: 1} if source else {}, "products": {target: 1} if target else {}}
        if isinstance(rate, str):
            model.add_reaction(gillespy2.Reaction(f"flow{k}", propensity_function=rate, **sides))
        else:
            model.add_parameter(gillespy2.Parameter(f"rate{k}", str(rate)))
            model.add_reaction(gillespy2.Reaction(f"flow{k}", rate=f"rate{k}", **sides))
    model.timespan(load.times)
    if (compiler := shutil.which("g++")) is None:
        raise OSError("there is no g++")
    # As shipped, it compiles without optimisation.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("g++").write_text(f'#!/bin/sh\necho >> "{folder}/used"\nexec {compiler} "$@" -O3\n')
        Path("g++").chmod(0o755)
        with mock.patch.dict(
            os.environ, PATH=os.pathsep.join([folder, str(Path(sys.executable).parent), os.environ["PATH"]])
        ):
            solver = gillespy2.SSACSolver(model=model)
        if not Path("used").exists():
            raise OSError("it was built without -O3")
    return lambda runs: [
        sum(run[name][-1] for name in load.compared)
        for run in solver.run(number_of_trajectories=runs, seed=1, timeout=60)
    ]


def with_roadrunner(load: Workload) -> Simulator:
    import roadrunner

    with tempfile.TemporaryDirectory() as folder:
        kermack.save(load.model, Path(folder, "model.xml"))
        runner = roadrunner.RoadRunner(str(Path(folder, "model.xml")))
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size, runner.integrator.seed = False, 1
    runner.timeCourseSelections = load.compared

    def one() -> float:
        runner.reset()
        return float(np.sum(runner.simulate(0, load.times[-1], len(load.times))[-1]))

    return lambda runs: [one() for _ in range(runs)]


PEERS = {"GillesPy2 -O3": with_gillespy, "rebop": with_rebop, "libRoadRunner": with_roadrunner}
