"""Drivers' machine code on disk, under a digest of all the source that it depends on."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kermack.formats.cache import cached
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
    """Of a driver's file, the translator and all that they import: constants and helpers are built into the
    code."""
    digests, waiting = {}, [file, Path(__file__).with_name("decorators.py")]
    while waiting:
        if (file := waiting.pop()) not in digests:
            digests[file], imports = _read(file)
            waiting += imports
            if file.stat().st_ctime > FIRST_IMPORTED:
                raise OSError(f"{file} has changed, so this process may hold code of two versions")
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()


def cached_code(function: Callable[..., Any], arguments: str, make: Callable[[], bytes]) -> bytes:
    """The machine code of a function, for one mix of arguments."""
    source = Path(function.__code__.co_filename)
    try:
        version = _source_digest(source)
    except OSError:
        return make()
    return cached(
        source, function.__name__, version, f"{arguments} {toolchain()} {object.__basicsize__}", make
    )
