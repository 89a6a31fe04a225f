"""What commit 93f9d75 stored still opens. The files in `released/` are its output, and must not be remade."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ROOT, close

import kermack


@pytest.fixture(autouse=True)
def _copied(command):
    shutil.copytree(ROOT / "tests" / "released", ".", dirs_exist_ok=True)


def test_a_fitted_model_gives_the_r0_of_its_fit():
    assert close(1.6692261529452401 / 0.44345019432372235) == kermack.analyze(kermack.load("fitted.epi")).R0


def test_a_netcdf_result_opens_whole_and_saves_again():
    runs = kermack.load_result("runs.nc")
    assert dict(runs.sizes) == {"run": 3, "time": 5}
    assert (runs.S + runs.I + runs.R == 763).all()
    assert kermack.parse(runs.attrs["model"]).values == json.loads(runs.attrs["values"])
    kermack.save(runs, "again.nc")
    assert xr.load_dataset("again.nc").identical(xr.load_dataset("runs.nc"))


def test_a_checkpoint_of_runs_resumes_with_its_seed(command):
    done = command("simulate", "flu.epi", "--method", "ssa", "--runs", 6, "--points", 3, "--checkpoint", "runs-checkpoint", "-o", "r.csv")  # fmt: skip
    assert "1 of 1 batches are done" in done.err
    assert pd.read_csv("r.csv").query("time == 20").R.tolist() == [695, 696, 727, 1, 730, 708]


def test_a_checkpoint_of_a_sweep_resumes(command):
    done = command("sweep", "flu.epi", "beta=1,2,3", "--points", 3, "--checkpoint", "sweep-checkpoint", "-o", "s.nc")  # fmt: skip
    assert done.err.count("1 of 1 batches are done") == 2
    swept = xr.load_dataset("s.nc")
    assert swept.R0.values == close([2, 4, 6])
    assert swept.S.sel(time=20).values == close(762 * np.exp(-swept.R0 * swept.R.sel(time=20) / 763).values)


def test_an_interrupted_checkpoint_of_a_fit_resumes(command):
    Path("fit-checkpoint/batch-000001.npz").unlink()
    done = command("fit", "flu.epi", "--starts", 24, "--checkpoint", "fit-checkpoint", "-o", "new.epi")
    assert "1 of 2 batches are done" in done.err
    assert kermack.load("new.epi").parameters == close(kermack.load("fitted.epi").parameters, 1e-4)
