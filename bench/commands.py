"""Whole commands, each in a new process with warm caches."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator

from timing import Row, best_of

import kermack


def _seconds(repeats: int, *arguments: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "kermack", *arguments]
        return best_of(repeats, lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True))[
            0
        ]


def run() -> Iterator[Row]:
    seconds = {name: _seconds(2, "run", name) for name in kermack.models()}
    slowest = max(seconds, key=seconds.__getitem__)
    yield Row(f"kermack run, slowest of the catalogue ({slowest})", "s", seconds[slowest], goal=6)


def reproduce() -> Iterator[Row]:
    yield Row("kermack reproduce", "s", _seconds(1, "reproduce"), goal=120)
