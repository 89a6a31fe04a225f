"""No command loses a file."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import ROOT, SIR, close, python

import kermack

TABLED = """
index town = a, b
compartments S[town] = table("sizes.csv"), I[town] = 1
S[x] -> I[x] @ 0.001 * S[x] * I[x] for x in town
run 0 to 5
"""
FIT = ["fit.json", "fitted.epi", "forecast.csv", "report.html", "saved.fit", "trajectories.csv"]
MCMC = ["--method", "mcmc", "--chains", 8, "--draws", 20, "--warmup", 20, "--seed", 1]


def files(folder="."):
    return {str(x.relative_to(folder)): x.read_bytes() for x in Path(folder).rglob("*") if x.is_file()}


def shown(folder):
    return sorted(x.name for x in Path(folder).glob("[!.]*"))


@pytest.fixture(autouse=True)
def _inputs(command):
    for kind in ("epi", "csv"):
        shutil.copy(ROOT / "tests" / "released" / f"flu.{kind}", f"m.{kind}")
    shutil.copy("m.epi", "other.epi")
    Path("t.epi").write_text(TABLED)
    Path("sizes.csv").write_text("town,size\na,100\nb,200\n")
    Path("sets.csv").write_text("beta\n0.2\n0.4\n")


@pytest.fixture
def refused(command):
    def run(*arguments):
        before, done = files(), command(*arguments)
        assert (done.status, done.out, files() == before) == (1, "", True), done
        return done.err

    return run


@pytest.mark.parametrize("route", [None, "symlink_to", "hardlink_to", "folder"])
@pytest.mark.parametrize(
    ("arguments", "source"),
    [("fit m.epi", "m.csv"), ("fit m.epi", "m.epi"), ("fit other.epi --data m.csv", "m.csv"), ("fit m.epi --scenario other.epi", "other.epi"),
     ("simulate t.epi", "sizes.csv"), ("run t.epi", "sizes.csv"), ("moments t.epi", "sizes.csv"), ("compare sir t.epi", "sizes.csv"),
     ("sweep sir --table sets.csv", "sets.csv"), ("convert m.epi --set beta=2", "m.epi"), ("data m.csv", "m.csv"),
     ("data m.csv --model t.epi", "sizes.csv")],
)  # fmt: skip
def test_no_output_replaces_an_input(refused, arguments, source, route):
    output = Path(source)
    if route == "folder":
        Path("here").symlink_to(".")
        output = Path("here", source).absolute()
    elif route:
        output = output.with_stem("link")
        getattr(output, route)(source)
    assert "would lose" in refused(*arguments.split(), "-o", output)


def test_an_input_in_a_folder_of_results_is_safe(command, refused):
    command("fit", "m.epi")
    assert "input" in refused("fit", "m-fit/fitted.epi", "m.csv", "-o", "m-fit")
    assert "input" in refused("run", "m-fit/fitted.epi", "-o", "m-fit")


def test_no_output_replaces_a_checkpoint(command, refused):
    job = ["simulate", "sir", "--checkpoint", "kept"]
    assert "input" in refused(*job, "-o", "kept/job.json")
    assert command(*job, "-o", "r.csv").status == 0
    assert "input" in refused(*job, "-o", "kept/job.json")


@pytest.mark.parametrize(
    ("output", "message"),
    [("locked.json", "write-protected"), ("link.json", "write-protected"), ("locked", "write-protected"), ("locked/new/r.json", "write-protected"),
     ("sets.csv/r.json", "not a folder"), ("pipe.json", "ordinary file"), ("loop.json", "cannot write"), (f"new/{'x' * 300}.json", "too long")],
    ids=lambda x: x[:20],
)  # fmt: skip
def test_what_cannot_be_written_is_refused_before_the_work(refused, output, message):
    Path("locked.json").write_text("mine")
    Path("locked.json").chmod(0o444)
    Path("link.json").symlink_to("locked.json")
    Path("loop.json").symlink_to("loop.json")
    Path("locked").mkdir(0o555)
    os.mkfifo("pipe.json")
    for arguments in (["fit", "m.epi"], ["run", "sir"], ["reproduce"]):
        assert message in refused(*arguments, "-o", output)


def test_save_leaves_a_write_protected_file():
    Path("other.epi").chmod(0o444)
    with pytest.raises(kermack.KermackError, match="write-protected"):
        kermack.save(kermack.parse(SIR), "other.epi")
    assert Path("other.epi").read_bytes() == Path("m.epi").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "result"),
    [("fit m.epi", "m-fit/fitted.epi"), ("run sir", "sir-results/run.csv"), ("simulate sir -o r.csv", "r.csv"), ("data m.csv -o d.csv", "d.csv")],
)  # fmt: skip
def test_a_result_is_renewed_until_it_is_edited(command, refused, arguments, result):
    assert command(*arguments.split()).status == 0
    names = set(files())
    assert (command(*arguments.split()).status, set(files())) == (0, names)
    Path(result).write_text(Path(result).read_text() + "# mine\n")
    assert f"{result} has been edited" in refused(*arguments.split())
    Path(result).unlink()
    assert (command(*arguments.split()).status, set(files())) == (0, names)


def test_an_edit_made_during_the_work_is_kept(command, monkeypatch):
    command("simulate", "sir", "-o", "r.csv")
    simulate = kermack.simulate
    monkeypatch.setattr(
        kermack, "simulate", lambda *x, **y: Path("r.csv").write_text("mine") and simulate(*x, **y)
    )
    assert command("simulate", "sir", "-o", "r.csv").status == 0
    assert Path("earlier-1/r.csv").read_text() == "mine"


def test_a_folder_holds_one_fit(command, refused):
    assert command("fit", "m.epi", *MCMC, "-o", "m-fit", "-o", "m-fit/plot.png").status == 0
    Path("m-fit/notes.txt").write_text("mine")
    assert "belongs with" in refused("fit", "m.epi", "-o", "m-fit/fit.json")
    assert command("fit", "m.epi").status == 0
    assert shown("m-fit") == sorted([*FIT, "notes.txt"])
    assert command("run", "m.epi", "-o", "m-fit").status == 0
    assert shown("m-fit") == [
        "analysis.json",
        "earlier-1",
        "figure.png",
        "notes.txt",
        "report.html",
        "run.csv",
    ]


def test_a_fit_that_fails_late_leaves_the_earlier_one_whole(command):
    command("fit", "m.epi")
    before = files()
    assert command("fit", "m.epi", "--level", 0.9, "--scenario", "nothing=1").status == 1
    assert files() == before


@pytest.mark.parametrize("record", [None, "", "[1]", '{"fitted.epi": 3}'])
def test_results_without_a_record_are_kept_aside(command, record):
    earlier = {name: f"edited {name}".encode() for name in [*FIT, "posterior.nc"]}
    Path("m-fit").mkdir()
    for name, data in earlier.items():
        Path("m-fit", name).write_bytes(data)
    if record is not None:
        Path("m-fit/.kermack.json").write_text(record)
    assert "Kept the earlier m-fit/fitted.epi as m-fit/earlier-1/fitted.epi" in command("fit", "m.epi").err
    assert (shown("m-fit"), files("m-fit/earlier-1")) == (["earlier-1", *FIT], earlier)
    assert kermack.load("m-fit/fitted.epi").values["beta"] == close(1.6692, 1e-4)


def test_commands_can_share_a_folder(command):
    def convert(k):
        return python("-m", "kermack", "convert", "m.epi", f"{k}.epi", "--set", f"beta={k}", PYTHONPATH=str(ROOT / "src"))  # fmt: skip

    with ThreadPoolExecutor(4) as pool:
        assert [x.returncode for x in pool.map(convert, range(4))] == [0] * 4
    assert sorted(json.loads(Path(".kermack.json").read_text())) == [f"{k}.epi" for k in range(4)]
