import importlib.metadata
import re
import shutil
import sys
import tomllib

from support import ROOT, close, python

PROGRAM = """
import kermack
sir = kermack.load("sir")
print(kermack.__file__)
print(kermack.simulate(sir, [1000]).S.item(), kermack.simulate(sir, [1000], method="ssa", seed=1).N.item())
"""


def test_it_runs_with_no_compiler_no_cache_and_a_space_in_its_path(tmp_path):
    folder = tmp_path / "my models"
    shutil.copytree(ROOT / "src", folder, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of each cache folder blocks even the superuser.
    for package in folder.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    blocked = str(folder / "kermack" / "__pycache__")
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "KERMACK_CACHE_DIR"), blocked)
    result = python("-c", PROGRAM, cwd=folder, PYTHONPATH=str(folder), PATH="", **homes)
    assert result.returncode == 0, result.stderr
    location, numbers = result.stdout.splitlines()
    assert "my models" in location
    assert [float(x) for x in numbers.split()] == close([59.4478, 1000], 1e-5)
    assert not list(folder.rglob("*.cached"))


def test_a_damaged_cache_is_rebuilt(tmp_path):
    program = """
import logging, numpy
from kermack.model.expressions.expression import symbol
from kermack.native.interpreter.tape import Tape
logging.basicConfig(level=logging.INFO)
print(Tape(["x"], [symbol("x") * 2])(numpy.ones(1))[0])
"""
    runs = [python("-c", program, KERMACK_CACHE_DIR=str(tmp_path))]
    for file in tmp_path.rglob("*.cached"):
        file.write_bytes(b"damaged")
    runs += [python("-c", program, KERMACK_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert [run.stdout for run in runs] == ["2.0\n"] * 3
    assert ["Compiling" in run.stderr for run in runs] == [True, True, False]


def test_a_first_result_imports_no_library_that_it_does_not_need():
    script = (
        "import sys, kermack; kermack.simulate(kermack.load('seir-ages'));"
        "print(*{'dask', 'scipy.linalg', 'sympy', 'matplotlib'} & set(sys.modules))"
    )
    result = python("-c", script)
    assert (result.returncode, result.stdout.strip()) == (0, "")


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [x for name, listed in project["optional-dependencies"].items() if name != "dev" for x in listed]
    declared = {
        x for line in project["dependencies"] + extras for x in re.findall(r"[a-z][\w-]+", line.lower())
    }
    source = "".join(x.read_text(encoding="utf-8") for x in (ROOT / "src").rglob("*.py"))
    imported = {
        a or b
        for a, b in re.findall(r"(?m)^ *(?:import (\w+)[\w.]*(?: as \w+)?$|from (\w+)[\w.]* import )", source)
    }
    providers = importlib.metadata.packages_distributions()
    assert "numpy" in imported
    outside = imported - sys.stdlib_module_names - {"kermack"}
    assert {
        x for x in outside if not {y.lower().replace("_", "-") for y in providers.get(x, [x])} & declared
    } == set()
