import shutil

import pytest
from support import ROOT, python

DRIVER = """
from kermack.model.answer import ANSWER
from kermack.native.jit.decorators import driver

@driver
def answer(x):
    return x * ANSWER + 0
"""
PROGRAM = """
import logging, pathlib, resource, sys
logging.basicConfig(level=logging.INFO)
from kermack.native.probe import answer
exec(sys.argv[1])
print(answer(1))
"""


@pytest.fixture
def package(tmp_path):
    shutil.copytree(ROOT / "src", tmp_path, ignore=shutil.ignore_patterns("__pycache__"), dirs_exist_ok=True)
    (tmp_path / "kermack/native/probe.py").write_text(DRIVER)
    (tmp_path / "kermack/model/answer.py").write_text("ANSWER = 1")
    return tmp_path


def answer(package, before=""):
    """The driver's result, and whether it was compiled."""
    done = python("-B", "-c", PROGRAM, before, cwd=package, PYTHONPATH=str(package), KERMACK_CACHE_DIR=str(package / "cache"))  # fmt: skip
    assert done.returncode == 0, done.stderr
    return int(done.stdout), "Compiling" in done.stderr


def test_a_failed_write_leaves_no_stale_code(package):
    assert answer(package) == (1, True)
    (package / "kermack/native/probe.py").write_text(DRIVER.replace("+ 0", "+ 1"))
    assert answer(package, "resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))") == (2, True)
    assert [answer(package), answer(package)] == [(2, True), (2, False)]
    assert len(list((package / "cache").rglob("probe.*.cached"))) == 1


def test_a_driver_in_any_folder_is_compiled_again_when_a_module_that_it_imports_changes(package):
    (package / "kermack/native/probe.py").write_text("from kermack.theory.probe import answer")
    (package / "kermack/theory/probe.py").write_text(
        DRIVER.replace(".answer import ANSWER", " import answer as module").replace(
            "* ANSWER", "* module.ANSWER"
        )
    )
    assert answer(package) == (1, True)
    (package / "kermack/model/answer.py").write_text("ANSWER = 2")
    assert answer(package) == (2, True)


def test_an_imported_constant_that_changes_under_a_running_process_leaves_no_stale_code(package):
    assert answer(package, "pathlib.Path('kermack/model/answer.py').write_text('ANSWER = 2')") == (1, True)
    assert answer(package) == (2, True)
    (package / "kermack/model/answer.py").write_text("ANSWER = 3")
    assert answer(package) == (3, True)
