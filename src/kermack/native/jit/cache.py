"""Compiled drivers on disk. A file is named by a digest of all that its code depends on, so none is stale.

Numba's own store writes an index first and reuses the names of data files. After a failed write, or a race
between two processes, its index points to other code.
"""

import contextlib
import functools
import hashlib
import logging
import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from kermack.formats.files import write_bytes
from kermack.imports import FIRST_IMPORTED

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
    """Of a driver's file and all that it imports: Numba builds constants and helpers into the code."""
    digests, waiting = {}, [file]
    while waiting:
        if (file := waiting.pop()) not in digests:
            digests[file], imports = _read(file)
            waiting += imports
            if file.stat().st_ctime > FIRST_IMPORTED:
                raise OSError(f"{file} has changed, so this process may hold code of two versions")
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:16]


@functools.cache
def _announce() -> None:
    logging.getLogger("kermack").info("Compiling solvers for this machine; later runs reuse them.")


class _Store:
    """Stands in for Numba's `IndexDataCacheFile`, and needs no index."""

    def __init__(self, folder: str, name: str, source: Path) -> None:
        self._folder, self._name, self._source = Path(folder), name, source

    def _path(self, key: object, sources: str) -> Path:
        described = repr((key, numba.__version__, llvmlite.__version__)).encode()
        return self._folder / f"{self._name}.{sources}.{hashlib.sha256(described).hexdigest()[:16]}.nbc"

    def load(self, key: object) -> Any:
        stored, data = pickle.loads(self._path(key, _source_digest(self._source)).read_bytes())
        return data if stored == key else None

    def save(self, key: object, data: object) -> None:
        sources = _source_digest(self._source)
        write_bytes(self._path(key, sources), dumps((key, data)))
        for file in self._folder.glob(f"{self._name.rpartition('-')[0]}-*.nb[ci]"):
            if sources not in file.name:
                file.unlink()

    def flush(self) -> None:
        """There is no index to empty."""


class DriverCache(FunctionCache):  # type: ignore[misc]
    """A cache that costs time, never a failure, when it is damaged or cannot be written."""

    def __init__(self, function: Callable[..., Any], *, quick: bool) -> None:
        super().__init__(function)
        source = Path(function.__code__.co_filename)
        self._cache_file, self._quick = _Store(self.cache_path, self._impl.filename_base, source), quick

    def load_overload(self, *args: Any) -> Any:
        found = None
        with contextlib.suppress(Exception):  # unpickling a damaged file can raise anything
            # Numba would first import all that it can compile, and SciPy's linear algebra. Drivers call
            # nothing of Numba's at run time, so finished code needs none of it.
            found = self._load_overload(*args) if self._quick else super().load_overload(*args)
        if found is None:
            _announce()
        return found

    def save_overload(self, *args: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*args)
