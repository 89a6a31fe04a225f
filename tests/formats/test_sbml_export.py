import numpy as np
import pytest
from support import SIR, TWO_GROUPS, close, model, python

import kermack
from kermack import KermackError, KermackWarning

libsbml = pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")


def columns(original, run):
    for name, family in original.structure.families.items():
        if family.kind in ("compartment", "variable"):
            yield from zip(family.elements, run[name].values.reshape(run.sizes["time"], -1).T, strict=True)


def assert_survives(original, folder, last, count=42, compiled=True):
    """libSBML finds no error, and both the import and libRoadRunner give the same run."""
    path = folder / "model.xml"
    kermack.save(original, path)
    document = libsbml.readSBML(str(path))
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    parts = [*document.getModel().getListOfSpecies(), *document.getModel().getListOfParameters()]
    ids = {x.getId(): x.getId() for x in parts} | {x.getName(): x.getId() for x in parts}
    times = np.linspace(original.start_time, last, count)
    expected = {ids[x]: y for x, y in columns(original, kermack.simulate(original, times, rtol=1e-10))}
    runs = [kermack.simulate(kermack.load(path), times, outputs=list(expected), rtol=1e-10)]
    if compiled and "symbols/delay" not in path.read_text(encoding="utf-8"):  # libRoadRunner has no delays
        runner = roadrunner.RoadRunner(str(path))
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-12, 1e-14
        runner.integrator.maximum_num_steps = 10**6
        table = runner.simulate(0, last - times[0], count, list(expected))
        runs.append(dict(zip(expected, np.array(table).T, strict=True)))
    for run in runs:
        for name, values in expected.items():
            np.testing.assert_allclose(
                run[name], values, rtol=1e-5, atol=1e-7 * abs(values).max(), err_msg=name
            )


@pytest.mark.parametrize("name", kermack.models())
def test_a_catalogue_model_survives_or_is_refused_by_name(name, tmp_path):
    original = kermack.load(name)
    structure = original.structure
    fixed = any(x.stay and not x.stay.shape for x in structure.flows)
    if structure.noises or structure.switches or fixed or name == "flu-admissions":
        with pytest.raises(
            KermackError, match="SBML cannot express (noise|a switching|a fixed stay|a random draw)"
        ):
            kermack.save(original, tmp_path / "model.xml")
    else:
        assert_survives(original, tmp_path, original.run[1])


CASES = {
    "pulses": f"{SIR}; every 7 from -3 to 30: R = R + S / 10, S = 0.9 * S; every 10: I = I + 1",
    "order": f"{SIR}; at 10: beta = 2 * beta; at 10, -1: beta = beta + 0.1; at 0: I = 5; when t > 20: gamma = 0.3",
    "followers": f"{SIR}; parameters w = beta / 10; R -> S @ w * R; when I > 50 with changes: beta = 0.15",
    "stages": "compartments E = 50, I, D; E -> I after erlang(3, 6); E -> D @ 0.1 * E; at 5: E = E + 20; at 9: E = E / 2",
    "schedules": f"{SIR}; -> I @ steps(t, [0, 10], [1, 0]) + interpolate(t, [0, 20], [0, 2]) + (t > 5 and I) + t % 3",
    "empty": f"{TWO_GROUPS}; compartments X, Y; X -> Y @ X * (2 / (X + Y)) + Y / (X + Y)",
    "history": "variables x = 1; parameters r = 2; x' = -delay(x, r) / 3; history x = cos(t) / 2",
    "names": 'index a = "0-4", "0 4"; compartments β[a] = [1, 2], beta_0_4 = 3; variables x = -1; x\' = log2(2 + expm1(-x)) + log1p(sqrt(pi)) * 1e-5; β[k] -> @ β[k] / 9 for k in a',
}


@pytest.mark.parametrize("name", CASES)
def test_a_feature_survives(name, tmp_path):
    assert_survives(model(CASES[name]), tmp_path, 40)


@pytest.mark.parametrize("name", ["pulses", "order"])
def test_the_import_agrees_at_the_very_times_of_events(name, tmp_path):
    assert_survives(model(CASES[name]), tmp_path, 40, count=41, compiled=False)


def test_set_values_are_written(tmp_path):
    assert_survives(model(CASES["followers"]).with_values(w=0.2, I=20), tmp_path, 40)
    assert_survives(model(CASES["stages"]).with_values(E=7), tmp_path, 40)


def test_a_later_start_is_shifted_and_restored(tmp_path):
    original = model(SIR, "run 100 to 140; -> I @ t / 100; at 110: beta = 0.5; every 9: I = I + 1")
    with pytest.warns(KermackWarning, match="time 0 is this model's 100"):
        assert_survives(original, tmp_path, 140)
    assert kermack.load(tmp_path / "model.xml").run == (100, 140)


def test_convert_goes_both_ways(tmp_path):
    for arguments in (["sir", "a.sbml", "--set", "gamma=1/3"], ["a.sbml", "-o", "b.epi"]):
        assert python("-m", "kermack", "convert", *arguments, cwd=tmp_path).returncode == 0
    found, original = kermack.load(tmp_path / "b.epi"), kermack.load("sir")
    assert (found.title, found.time_unit, found.run) == (original.title, original.time_unit, original.run)
    assert found.parameters["gamma"] == 1 / 3
    assert close(3 * original.parameters["beta"]) == kermack.analyze(found).R0
