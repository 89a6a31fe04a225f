"""Drivers' machine code on disk.

A file is named by a digest of all that its code depends on, so none is stale. It appears whole or not at all,
and begins with a checksum. So a cache that is damaged, or cannot be written, costs time and never a failure.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kermack.errors import KermackError
from kermack.formats.files import write_bytes
from kermack.imports import FIRST_IMPORTED
from kermack.native.llvm.compiler import toolchain

_PACKAGE = next(x for x in Path(__file__).parents if x.name == "kermack")
_IMPORT = re.compile(rb"\n *from kermack\.([\w.]+) import (\([^)]*|.*)")


@functools.cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """The digest of a source file, and the files that it imports."""
    text, imports = file.read_bytes(), []
    for module, names in _IMPORT.findall(text):
        path = _PACKAGE / module.decode().replace(".", "/")
        inside = ["__init__", *re.findall(r"\w+", names.decode())]
        imports += [path / f"{x}.py" for x in inside] if path.is_dir() else [path.with_suffix(".py")]
    return hashlib.sha256(text).digest(), [x for x in imports if x.exists()]


def _source_digest(file: Path) -> str:
    """Of a driver's file and all that it imports: constants and helpers are built into the code."""
    digests, waiting = {}, [file]
    while waiting:
        if (file := waiting.pop()) not in digests:
            digests[file], imports = _read(file)
            waiting += imports
            if file.stat().st_ctime > FIRST_IMPORTED:
                raise OSError(f"{file} has changed, so this process may hold code of two versions")
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:16]


def _folders(source: Path) -> list[Path]:
    """Where the code of a source file may be kept, best first."""
    own = f"{source.parent.name}-{hashlib.sha256(os.fsencode(source.parent)).hexdigest()[:16]}"
    # The second variable is the one that earlier versions read.
    chosen = os.environ.get("KERMACK_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    usual = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}.get(sys.platform, "~/.cache")
    home = Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual))  # noqa: PTH111 (never raises)
    first = Path(chosen, own) if chosen else source.parent / "__pycache__"
    return [first, home / "kermack" / own] if home.is_absolute() else [first]


class CachedCode:
    """The file of one driver, for one mix of arguments."""

    def __init__(self, function: Callable[..., Any], arguments: str) -> None:
        source = Path(function.__code__.co_filename)
        self._name, self._sources, self._paths = f"{source.stem}.{function.__name__}", "", []
        with contextlib.suppress(OSError):
            self._sources = _source_digest(source)
            key = repr((arguments, toolchain(), sys.implementation.cache_tag, object.__basicsize__))
            name = f"{self._name}.{self._sources}.{hashlib.sha256(key.encode()).hexdigest()[:16]}.code"
            self._paths = [folder / name for folder in _folders(source)]

    def load(self) -> bytes | None:
        for path in self._paths:
            with contextlib.suppress(OSError):
                stored = path.read_bytes()
                if stored[:32] == hashlib.sha256(stored[32:]).digest():
                    return stored[32:]
        return None

    def save(self, code: bytes) -> None:
        for path in self._paths:
            with contextlib.suppress(OSError, KermackError):
                write_bytes(path, hashlib.sha256(code).digest() + code)
                for file in path.parent.glob(f"{self._name}.*.code"):
                    if self._sources not in file.name:
                        file.unlink(missing_ok=True)
                return
