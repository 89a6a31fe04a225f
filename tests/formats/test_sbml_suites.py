"""The SBML Test Suite, and published models against libRoadRunner.

KERMACK_SBML_RUNS=10000 makes the stochastic cases as strict as the suite recommends.
"""

import os
import warnings

import numpy as np
import pandas as pd
import pytest
from support import SHARED, close

import kermack

libsbml = pytest.importorskip("libsbml")
SUITES = SHARED / "suites"
RUNS = int(os.environ.get("KERMACK_SBML_RUNS", "1000"))


def files(pattern):
    found = [pytest.param(x, id=x.stem) for x in sorted(SUITES.glob(pattern))]
    return found or [pytest.param(None, marks=pytest.mark.skip(reason=f"{SUITES} is absent"))]


def case(path):
    number = path.parent.name
    lines = (x.partition(":") for x in path.with_name(f"{number}-settings.txt").read_text().splitlines())
    settings = {key: [x.strip() for x in value.split(",") if x.strip()] for key, _, value in lines}
    return settings, pd.read_csv(path.with_name(f"{number}-results.csv")).rename(columns=str.strip)


@pytest.mark.parametrize("path", files("sbml-semantic/*/*.xml"))
def test_a_semantic_case_passes(path):
    settings, expected = case(path)
    document = libsbml.readSBML(str(path))
    homes = {x.getId(): x.getCompartment() for x in document.getModel().getListOfSpecies()}
    times = np.linspace(0, float(settings["duration"][0]), int(settings["steps"][0]) + 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*went below zero")  # the suite's species may
        outputs = [*settings["variables"], *homes.values()]
        run = kermack.simulate(kermack.load(path), times, outputs=outputs, rtol=1e-10, atol=1e-16)
    for k, name in enumerate(settings["variables"], 1):
        found = run[name] / run[homes[name]] if name in settings["concentration"] else run[name]
        limits = {"atol": float(settings["absolute"][0]), "rtol": float(settings["relative"][0])}
        np.testing.assert_allclose(found, expected.iloc[:, k], **limits, err_msg=name)


def misses(path, seed):
    """The (species, statistic, time) at which the suite's Z or Y is out of range."""
    settings, expected = case(path)
    runs = RUNS if RUNS > 1000 or path.parent.name not in ("00005", "00023") else 200
    run = kermack.simulate(
        kermack.load(path), np.arange(51), method="ssa", runs=runs, seed=seed, outputs=settings["variables"]
    )
    found = set()
    for name in settings["variables"]:
        sample, mean, sd = run[name].values, expected[f"{name}-mean"].values, expected[f"{name}-sd"].values
        assert (sample[:, sd == 0] == mean[sd == 0]).all()
        times = np.flatnonzero(sd)
        scaled = (sample[:, times] - mean[times]) / sd[times]
        found |= {(name, "Z", t) for t in times[abs(runs**0.5 * scaled.mean(axis=0)) >= 3]}
        if path.parent.name != "00003":  # too skewed for Y, as the suite's guide says
            found |= {
                (name, "Y", t) for t in times[abs((runs / 2) ** 0.5 * ((scaled**2).mean(axis=0) - 1)) >= 5]
            }
    return found


@pytest.mark.parametrize("path", files("sbml-stochastic/*/*.xml"))
def test_a_stochastic_case_passes(path):
    first = misses(path, 1)
    # The suite's rule: a correct simulator misses now and then, but not at the same times again.
    assert len(first) <= 1 or not first & misses(path, 2)


@pytest.mark.parametrize("path", files("biomodels/*.xml"))
def test_a_published_model_runs_as_in_libroadrunner(path):
    runner = pytest.importorskip("roadrunner").RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-12, 1e-16
    runner.integrator.maximum_num_steps = 10**6
    names = [*runner.model.getFloatingSpeciesIds(), *runner.model.getGlobalParameterIds()]
    expected = runner.simulate(0, 250, 251, names)
    run = kermack.simulate(kermack.load(path), np.arange(251), outputs=names, rtol=1e-10)
    for name, column in zip(names, np.array(expected).T, strict=True):
        np.testing.assert_allclose(run[name], column, rtol=1e-5, atol=1e-9 * abs(column).max(), err_msg=name)


@pytest.mark.parametrize("path", files("biomodels/*Giordano*.xml"))
def test_sidarthe_has_its_published_reproduction_number(path):
    assert close(2.378, abs=5e-4) == kermack.analyze(kermack.load(path)).R0
