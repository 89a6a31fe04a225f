"""Failed writes and encodings, in processes of their own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, SIR

import kermack

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and a POSIX shell")


def shell(line, stdout=subprocess.PIPE):
    return subprocess.run(
        ["sh", "-c", f'kermack() {{ "$PYTHON" -m kermack "$@"; }}; {line}'],
        env=os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(ROOT / "src")},
        stdout=stdout,
        stderr=subprocess.PIPE,
        check=False,
    )


def complaint(done):
    assert (done.returncode, b"Traceback" in done.stderr, b"Exception" in done.stderr) == (1, False, False)
    return done.stderr.decode().splitlines()[-1]


@pytest.mark.parametrize("name", ["f.nc", "f.csv", "f.json", "f.pdf"])
def test_a_file_size_limit_gives_a_message_and_leaves_the_earlier_file(command, name):
    command("simulate", "sir", "--until", 9, "-o", name)
    before = {x: x.read_bytes() for x in Path().iterdir()}
    done = shell(f"ulimit -f 8; kermack simulate sir -o {name}")
    assert complaint(done) == f"error: cannot write {name}: File too large"
    assert {x: x.read_bytes() for x in Path().iterdir()} == before


@pytest.mark.parametrize(
    "line",
    ["kermack --help > /dev/full", "kermack models > /dev/full", "kermack check sir --json > /dev/full", "kermack simulate sir > /dev/full",
     "kermack check sir >&-", "ulimit -f 1; export PYTHONUNBUFFERED=1; kermack models burkina-flu > m.epi"],
)  # fmt: skip
def test_standard_output_that_fails_gives_a_message(command, line):
    assert complaint(shell(line)).startswith("error: cannot write to standard output: ")


def test_a_closed_pipe_does_not_cost_the_files(command):
    reader, writer = os.pipe()
    os.close(reader)
    done = shell("kermack analyze sir -o a.json", writer)
    os.close(writer)
    assert complaint(done) == "error: cannot write to standard output: Broken pipe"
    assert json.loads(Path("a.json").read_text())["R0"] == pytest.approx(3)


@pytest.mark.parametrize(
    "setting", ["PYTHONIOENCODING=cp1252", "LC_ALL=C PYTHONUTF8=0 PYTHONCOERCECLOCALE=0"]
)
def test_output_for_programs_is_utf8(command, setting):
    Path("m.epi").write_text('title "Côte"\n' + SIR.replace("beta", "β").replace("R", "Ρ"), encoding="utf-8")
    shell(f"export {setting}; kermack convert m.epi > n.epi; kermack check m.epi --json > c.json; kermack simulate m.epi --times 0 > r.csv")  # fmt: skip
    assert kermack.load("n.epi").values["β"] == 0.3
    assert json.loads(Path("c.json").read_bytes())["title"] == "Côte"
    assert Path("r.csv").read_bytes().decode().startswith("time,S,I,Ρ")
