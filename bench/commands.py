"""Whole commands, each in a new process, with warm caches unless its row says otherwise."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from timing import Row, best_of

import kermack

# The clock stops at the result, before Python takes its modules apart.
_FIRST_RESULT = "import os, kermack; kermack.simulate(kermack.load('burkina-flu')); os._exit(0)"


def _python_seconds(repeats: int, *arguments: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *arguments]
        seconds, _ = best_of(
            repeats, lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True)
        )
    return seconds


def _seconds(repeats: int, *arguments: str) -> float:
    return _python_seconds(repeats, "-m", "kermack", *arguments)


def start() -> Iterator[Row]:
    yield Row("kermack --help", "s", _seconds(10, "--help"))
    yield Row("first result, in Python", "s", _python_seconds(6, "-c", _FIRST_RESULT))
    yield Row("first result, kermack simulate", "s", _seconds(6, "simulate", "burkina-flu"))


def _first_seconds(*arguments: str) -> float:
    """With no compiled solvers and no list of fonts, as after installing."""
    with tempfile.TemporaryDirectory() as folder:
        places = dict.fromkeys(("KERMACK_CACHE_DIR", "XDG_CACHE_HOME", "MPLCONFIGDIR"), folder)
        command = [sys.executable, "-m", "kermack", *arguments]
        return best_of(
            1,
            lambda: subprocess.run(
                command, cwd=folder, check=True, capture_output=True, env=os.environ | places
            ),
        )[0]


def first_run() -> Iterator[Row]:
    arguments = ("run", "burkina-flu", "--threads=1")
    yield Row(
        "kermack run burkina-flu, the first after installing",
        "s",
        min(_first_seconds(*arguments) for _ in range(3)),
    )
    yield Row("kermack run burkina-flu, a later one", "s", _seconds(4, *arguments))


def run() -> Iterator[Row]:
    seconds = {name: _seconds(2, "run", name) for name in kermack.models()}
    slowest = max(seconds, key=seconds.__getitem__)
    yield Row(f"kermack run, slowest of the catalogue ({slowest})", "s", seconds[slowest])


def reproduce() -> Iterator[Row]:
    yield Row("kermack reproduce", "s", _seconds(1, "reproduce"))
