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

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"\nfrom kermack\.([\w.]+) import")


def _source_digest() -> str:
    """Of the drivers and all that they import, because Numba builds constants and helpers into the code."""
    texts: dict[Path, bytes] = {}
    waiting = [*_PACKAGE.glob("native/*.py"), *_PACKAGE.glob("simulation/drivers/*.py")]
    seen: set[bytes] = set()
    while waiting:
        file = waiting.pop()
        with contextlib.suppress(FileNotFoundError):  # the import of a package
            if file not in texts:
                texts[file] = file.read_bytes()
                modules = set(_IMPORT.findall(texts[file])) - seen
                seen |= modules
                waiting += (_PACKAGE / f"{x.decode().replace('.', '/')}.py" for x in modules)
    return hashlib.sha256(b"".join(sorted(texts.values()))).hexdigest()[:16]


#: Taken on import, so that it is of the code that runs even if Kermack is upgraded meanwhile.
_SOURCES = _source_digest()


@functools.cache
def _announce() -> None:
    logging.getLogger("kermack").info("Compiling solvers for this machine; later runs reuse them.")


class _Store:
    """Stands in for Numba's `IndexDataCacheFile`, and needs no index."""

    def __init__(self, folder: str, name: str, stamp: object) -> None:
        self._folder, self._name, self._stamp = Path(folder), name, stamp

    def _path(self, key: object) -> Path:
        described = repr((key, self._stamp, numba.__version__, llvmlite.__version__))
        return (
            self._folder
            / f"{self._name}.{_SOURCES}.{hashlib.sha256(described.encode()).hexdigest()[:16]}.nbc"
        )

    def load(self, key: object) -> Any:
        stored, data = pickle.loads(self._path(key).read_bytes())
        return data if stored == key else None

    def save(self, key: object, data: object) -> None:
        if _source_digest() != _SOURCES:  # this process may have imported some files of each version
            return
        write_bytes(self._path(key), dumps((key, data)))
        for file in self._folder.glob(f"{self._name.rpartition('-')[0]}-*.nb[ci]"):
            if _SOURCES not in file.name:
                file.unlink()

    def flush(self) -> None:
        """There is no index to empty."""


class DriverCache(FunctionCache):  # type: ignore[misc]
    """A cache that costs time, never a failure, when it is damaged or cannot be written."""

    def __init__(self, function: Callable[..., Any], *, quick: bool) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file, self._quick = _Store(self.cache_path, self._impl.filename_base, stamp), quick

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
