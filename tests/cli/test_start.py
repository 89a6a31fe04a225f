"""What a command's own process imports and compiles, and the copy of it that draws."""

import json
import sys

import pytest
from support import python

import kermack
from kermack.formats.results import figure_bytes
from kermack.views.html.model_report import Study

RUN = """
import atexit, json, sys
from kermack.cli import launch
from kermack.native.jit import decorators

loaded, load = [], decorators._loaded
decorators._loaded = lambda function, kind, **how: loaded.append(function.__name__) or load(function, kind, **how)
atexit.register(lambda: print(json.dumps([loaded, list(sys.modules)])))
launch()
"""
MEANWHILE = """
import os, signal, sys, time, warnings
from kermack.cli.process import meanwhile, own_process

def warns():
    warnings.warn("a doubt")
    print("a word", file=sys.stderr)
    return os.getpid()

with meanwhile(os.getpid) as fetch:
    print(fetch())
with own_process():
    with meanwhile(warns) as fetch:
        print(fetch() == fetch() != os.getpid())
    for failure in (lambda: 1 / 0, lambda: os.kill(os.getpid(), signal.SIGKILL), lambda: (x for x in ())):
        with meanwhile(failure) as fetch:
            print(fetch())
    try:
        with meanwhile(lambda: time.sleep(600)) as fetch:
            signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        try:
            os.wait()
        except ChildProcessError:
            print("ended")
"""
COPIES = pytest.mark.skipif(sys.platform != "linux", reason="only Linux copies a process")


def run(folder, *arguments):
    """The drivers that were loaded, and the modules."""
    done = python("-c", RUN, "run", "sir", *arguments, cwd=folder)
    assert done.returncode == 0, done.stderr
    return map(set, json.loads(done.stdout.splitlines()[-1]))


def test_run_imports_and_compiles_only_what_it_needs(tmp_path):
    drivers, modules = run(tmp_path, "--threads=1", "-o", "alone")
    assert drivers == {"unpack", "_expand", "add_up_flows", "log_ratios", "drive_taylor", "drive_gillespie"}
    unneeded = {
        "scipy",
        "numba",
        "dask",
        "h5py",
        "openpyxl",
        "matplotlib.pyplot",
        "kermack.inference",
        "kermack.control",
    }
    assert not modules & unneeded
    assert "matplotlib" in modules
    run(tmp_path, "-o", "shared")
    for file in (tmp_path / "alone").iterdir():
        assert file.read_bytes() == (tmp_path / "shared" / file.name).read_bytes()


def test_a_report_does_not_depend_on_the_figures_saved_before_it():
    alone, after = (Study(kermack.load("sir"), seed=1) for _ in range(2))
    figure_bytes(after.figure, ".png")
    assert after.drawings().parts["course"] == alone.drawings().parts["course"]


@COPIES
def test_a_copy_gives_its_result_and_its_warnings_or_else_nothing_and_never_outlives_the_command():
    done = python("-c", "import os; os.sched_getaffinity = lambda _: {0, 1}" + MEANWHILE)
    assert done.stdout.split() == ["None", "True", "None", "None", "None", "ended"], done.stderr
    assert (done.stderr.count("UserWarning: a doubt"), done.stderr.count("a word")) == (1, 1)


def test_the_short_list_of_fonts_is_kept_from_other_programs_and_from_users_with_settings(tmp_path):
    program = "from kermack.cli.process import own_process\nwith own_process(): import matplotlib.figure"
    assert python("-c", program, cwd=tmp_path, MPLCONFIGDIR=str(tmp_path)).returncode == 0
    assert [x.parent.name for x in tmp_path.rglob("fontlist*")] == ["kermack"]
    (tmp_path / "matplotlibrc").write_text("font.family: serif")
    program = program.replace(".figure", "; import sys; print('matplotlib.font_manager' in sys.modules)")
    assert python("-c", program, cwd=tmp_path, MPLCONFIGDIR=str(tmp_path)).stdout == "False\n"
