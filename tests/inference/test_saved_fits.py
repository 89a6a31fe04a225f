"""A fit that was saved and loaded is the same fit, and a stochastic one takes newer data."""

import datetime
import io
import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import kermack
from kermack import KermackError
from kermack.formats import archive
from kermack.formats.results import to_json

pytestmark = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
RELEASED = ROOT / "tests" / "released"
DECAY = "compartments A = 200\nparameters k = 0.2\nout: A -> @ k * A\nestimate k in 0.02..1\n"
SEEN = DECAY + "observe y ~ poisson(new(out))\n"
DATA = pd.DataFrame({"time": [1, 2, 3, 4], "y": [35, 31, 22, 21]})
DAYS = pd.DataFrame({"date": pd.date_range("2024-01-02", periods=4), "y": DATA.y, "n": [90, 80, 70, 70]})
MONTHS = pd.DataFrame({"month": ["2024-01", "2024-02", "2024-03", "2024-04"], "y": DATA.y})
SHARES = """
index g = a, b, c
compartments A = 200
parameters k = 0.2, p[g] = 1 / 3
out: A -> @ k * A
observe y ~ poisson(new(out) * (p[a] + 2 * p[b]))
estimate k in 0.02..1, p ~ dirichlet(2)
"""
DRAWS = SEEN.replace("k * A", "k * exp(x) * A") + "parameters x = 0\nevery 1: x = normal(0, 0.1)"
CHAINS = {"chains": 4, "draws": 12, "warmup": 20}
IF2 = {"method": "if2", "dt": 1, "particles": 60, "iterations": 4}
LONG = pytest.mark.long
KINDS = {
    "dates": (
        "time day\n" + DECAY + "observe y ~ binomial(data(n), A / 400)",
        DAYS,
        {"start": datetime.date(2024, 1, 1), "missing": {"<5"}},
    ),
    "draws": (DRAWS, DATA, {"method": "map"}),
    "prior": (SHARES, None, {"method": "prior", "draws": 50}),
    "if2": (SEEN, DATA, IF2 | {"profile": False}),
    "months": ("time month\n" + SEEN, MONTHS, {}),
    "shares": (SHARES, DATA, {}),
    "nuts": (SHARES, DATA, {"method": "nuts", **CHAINS}),
    "gradient-free": (
        SEEN + "when A < 120: k = k",
        DATA,
        {"method": "mcmc", "chains": 8, "draws": 12, "warmup": 20},
    ),
    "targets": (DECAY + "target A at 3 ~ normal(100, 5)", None, {}),
    "start": (SEEN + "parameters t0 = -1\nrun t0 to 9\nestimate t0 in -4..0", DATA, {}),
    "pmcmc": (SHARES, DATA, {"method": "pmcmc", "dt": 1, "particles": 60, **CHAINS}),
    "if2 profiles": (SEEN, DATA, IF2 | {"profile": True}),
    "if2 shares": (SHARES, DATA, IF2 | {"profile": True}),
}
QUICK = ("dates", "draws", "prior", "if2")


def fitted(kind):
    text, data, options = KINDS[kind]
    return kermack.fit(
        kermack.parse(text + "\ninfected A").with_values(A=210), data, starts=2, seed=1, **options
    )


def reloaded(fit, path):
    kermack.save(fit, path)
    return kermack.load_fit(path)


def assert_same(fit, loaded):
    assert isinstance(loaded, kermack.Fit)
    assert to_json(loaded) == to_json(fit)
    assert (loaded.settings, loaded.model.values) == (fit.settings, fit.model.values)
    assert loaded.data.equals(fit.data)
    assert loaded.data.attrs == fit.data.attrs
    np.testing.assert_equal(*((x.profiles(), x.draws(9, 1), x.prior_draws(5, 1)) for x in (fit, loaded)))
    uses = [lambda x: x.posterior, lambda x: x.sample_stats, lambda x: getattr(x, "iterations", None)]
    uses.append(lambda x: x.trajectories("A", [1, 6], draws=20, seed=2))
    if fit.model.structure.observations:
        uses.append(lambda x: x.forecast(horizons=2, draws=20, seed=2))
    for use in uses:
        assert use(loaded) is None if (found := use(fit)) is None else found.identical(use(loaded))


@pytest.mark.parametrize("kind", [x if x in QUICK else pytest.param(x, marks=LONG) for x in KINDS])
def test_a_loaded_fit_is_the_same_and_can_be_saved_again(kind, tmp_path):
    loaded = reloaded(fit := fitted(kind), tmp_path / "a.fit")
    assert_same(fit, pickle.loads(pickle.dumps(loaded)))
    kermack.save(loaded, tmp_path / "b.fit")
    assert (tmp_path / "a.fit").read_bytes() == (tmp_path / "b.fit").read_bytes()


@LONG
@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_fit_has_the_same_report_and_scenarios(kind, tmp_path):
    fits = [fit := fitted(kind), reloaded(fit, tmp_path / "a.fit")]
    first, second = (kermack.report(x).html for x in fits)
    assert first == second
    first, second = (kermack.scenarios(x, {"slow": {"k": "k / 2"}}, range(7), runs=8, seed=1) for x in fits)
    assert first.runs.identical(second.runs)
    if fit.posterior is not None:
        first, second = (x.to_arviz() for x in fits)
        assert all(first[x].equals(second[x]) for x in first)


def test_a_fit_needs_none_of_its_files(tmp_path):
    (home := tmp_path / "home").mkdir()
    (home / "f.csv").write_text("time;f\n0;1,5\n9;0,5\n")
    (home / "m.epi").write_text(
        "parameters n = 2\nindex g = 1..n\n"
        + SEEN.replace("k * A", 'k * sum(1 for i in g) / 3 * interpolate(t, table("f.csv")) * A')
    )
    DATA.to_csv(home / "m.csv", index=False)
    kermack.save(fit := kermack.fit(kermack.load(home / "m.epi").with_values(n=3), starts=1), home / "a.fit")
    shutil.move(home / "a.fit", tmp_path)
    shutil.rmtree(home)
    (tmp_path / "f.csv").write_text("time,f\n0,7\n9,7\n")
    assert_same(fit, kermack.load_fit(tmp_path / "a.fit"))


@pytest.mark.parametrize("name", ["deterministic-1.fit", "particle-1.fit"])
def test_files_of_version_1_open(name):
    """Both are of deaths at the rate k among 200, whose expected counts have a closed form."""
    fit = kermack.load_fit(RELEASED / name)
    assert fit.data["y"].tolist() == [35, 31, 22, 21]
    k, ahead = fit.estimates["k"], fit.forecast(horizons=1, draws=400, seed=1)
    assert k.lower < np.log(200 / (200 - 109)) / 4 < k.upper
    assert ahead["date"].values == [np.datetime64("2024-01-06")]
    expected = 200 * (np.exp(-4 * k.value) - np.exp(-5 * k.value))
    assert ahead["expected_y"].sel(quantile=0.5).item() == pytest.approx(expected, rel=0.1)
    assert fit.posterior.sizes == {"chain": 4, "draw": 50} if fit.sampler else fit.profiles().keys() == {"k"}


def rewritten(path, change=None, members=None):
    with zipfile.ZipFile(RELEASED / "deterministic-1.fit") as old, zipfile.ZipFile(path, "w") as new:
        facts = json.loads(old.read("fit.json"))
        if change:
            change(facts)
        own = {x: old.read(x) for x in old.namelist()} | {"fit.json": json.dumps(facts)}
        for name, data in (own | (members or {})).items():
            new.writestr(name, data)
    return path


def npy(header, data=b""):
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), {"fortran_order": False, **header})
    return {"x.npy": file.getvalue() + data}


def other_draws(facts):
    facts["uncertainty"]["values"] = {"$array": "x.npy"}


@pytest.mark.parametrize(
    ("change", "members", "message"),
    [
        (lambda x: x.update(version=2, written_by="9.1"), None, "version 2 .* Kermack 9.1.* upgrade"),
        (lambda x: x.update(version="1"), None, "damaged"),
        (lambda x: x.update(format="other"), None, "not a saved fit"),
        (lambda x: x.pop("estimates"), None, "damaged.*lacks 'estimates'"),
        (lambda x: x.update(warnings=3), None, "damaged"),
        (lambda x: x["model"].update(tables=[]), None, "damaged"),
        (None, {"fit.json": "{"}, "damaged"),
        (other_draws, None, "lacks 'x.npy'"),
        (other_draws, npy({"descr": "|O", "shape": (1,)}, pickle.dumps([1])), "other things than numbers"),
        (other_draws, npy({"descr": "<f8", "shape": (10**6, 10**6, 1)}, bytes(8)), "damaged"),
        (other_draws, npy({"descr": "<f8", "shape": (1, 1, 3)}, bytes(24)), "do not go together"),
    ],
)
def test_a_file_that_is_not_as_written_is_refused(change, members, message, tmp_path):
    (tmp_path / "f.csv").write_text("time,f\n0,1\n9,1\n")
    with pytest.raises(KermackError, match=message):
        kermack.load_fit(rewritten(tmp_path / "a.fit", change, members))


def test_other_files_are_refused(tmp_path, monkeypatch):
    whole, path = (RELEASED / "deterministic-1.fit").read_bytes(), tmp_path / "a.fit"
    flipped = whole[:300] + bytes([whole[300] ^ 1]) + whole[301:]
    for data, message in [
        (whole[:-30], "incomplete"),
        (b"", "incomplete"),
        (flipped, "damaged"),
        (pickle.dumps(1), "not a saved fit"),
    ]:
        path.write_bytes(data)
        with pytest.raises(KermackError, match=message):
            kermack.load_fit(path)
    for wrong, message in [
        (tmp_path, "holds no saved.fit"),
        (Path("absent.fit"), "cannot read"),
        (3, "takes a path"),
    ]:
        with pytest.raises(KermackError, match=message):
            kermack.load_fit(wrong)
    with pytest.raises(KermackError, match="Use load_fit"):
        kermack.load(RELEASED / "particle-1.fit")
    monkeypatch.setattr(archive, "LARGEST", 1000)
    with pytest.raises(KermackError, match="would unpack"):
        kermack.load_fit(RELEASED / "deterministic-1.fit")


def test_an_update_filters_the_newer_data(tmp_path):
    """The count is seen almost exactly, so the next one is the last thinned by exp(-k)."""
    model = kermack.parse(DECAY + "observe y ~ normal(A, 1.5)")
    data = pd.DataFrame({"time": [1, 2, 3, 4, 5], "y": [164, 135, 110, 97, 86]})
    fit = kermack.fit(model, data[:3], starts=2, seed=1, **IF2 | {"profile": False, "particles": 300})
    newer = reloaded(fit.updated(data[:4]).updated(data), tmp_path / "a.fit")
    ahead = newer.forecast(horizons=1, draws=2000, quantiles=None, seed=1)
    assert ahead["time"].values.tolist() == [6]
    assert ahead["y"].mean().item() == pytest.approx(86 * np.exp(-fit.estimates["k"].value), abs=1.5)
    assert (newer.draws(5, 1) == fit.draws(5, 1)).all()
    assert (fit.observed.count, newer.observed.count, newer.fitted_count) == (3, 5, 3)
    assert sum("without a new fit" in x for x in newer.notes) == 1
    odd = fit.updated(data.assign(y=[164, 135, 110, 97, 20]))
    assert "fit again" in odd.warnings[-1]
    assert odd.updated(data).warnings == fit.warnings
    for rows, message in [(data[3:], "whole of each series"), (data[:2], "before the fit's")]:
        with pytest.raises(KermackError, match=message):
            fit.updated(rows)


def test_an_update_keeps_the_clock_and_needs_a_stochastic_fit():
    longer = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=7), "y": [40, 35, 31, 22, 21, 15, 14]})
    fit = kermack.load_fit(RELEASED / "particle-1.fit")
    assert fit.updated(longer[1:]).forecast(horizons=1, draws=8, seed=1)["date"].values == [
        np.datetime64("2024-01-08")
    ]
    assert "differ from the earlier" in fit.updated(longer[1:].assign(y=longer.y // 2)).warnings[0]
    for rows in (longer, longer[2:]):
        with pytest.raises(KermackError, match="another clock"):
            fit.updated(rows)
    with pytest.raises(KermackError, match="Fit again"):
        kermack.load_fit(RELEASED / "deterministic-1.fit").updated(longer)
