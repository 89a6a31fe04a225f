"""Whole commands, each in a new process with warm caches."""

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


def run() -> Iterator[Row]:
    seconds = {name: _seconds(2, "run", name) for name in kermack.models()}
    slowest = max(seconds, key=seconds.__getitem__)
    yield Row(f"kermack run, slowest of the catalogue ({slowest})", "s", seconds[slowest])


def reproduce() -> Iterator[Row]:
    yield Row("kermack reproduce", "s", _seconds(1, "reproduce"))
