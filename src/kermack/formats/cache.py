"""What is slow to make and the same for every model, kept on disk.

A file is named by digests of all that it depends on, so none is stale. It appears whole or not at all, and
begins with a checksum. So a cache that is damaged, or cannot be written, costs time and never a failure.
"""

import contextlib
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path

from kermack.errors import KermackError
from kermack.formats.files import write_bytes


def _short(text: object) -> str:
    return hashlib.sha256(ascii(text).encode()).hexdigest()[:16]


def _folders(source: Path) -> list[Path]:
    """Where what is made from a source file may be kept, best first."""
    own = f"{source.parent.name}-{_short(source.parent)}"
    # The second variable is the one that earlier versions read.
    chosen = os.environ.get("KERMACK_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    usual = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}.get(sys.platform, "~/.cache")
    home = Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual))  # noqa: PTH111 (never raises)
    first = Path(chosen, own) if chosen else source.parent / "__pycache__"
    return [first, home / "kermack" / own] if home.is_absolute() else [first]


def cached(source: Path, name: str, version: str, variant: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives. Variants are kept side by side, but a new version replaces the others."""
    stem, version = f"{source.stem}.{name}", _short(version)
    file = f"{stem}.{version}.{_short((variant, sys.implementation.cache_tag))}.cached"
    paths = [folder / file for folder in _folders(source)]
    for path in paths:
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return stored[32:]
    made = make()
    for path in paths:
        with contextlib.suppress(OSError, KermackError):
            write_bytes(path, hashlib.sha256(made).digest() + made)
            for other in path.parent.glob(f"{stem}.*.cached"):
                if version not in other.name:
                    other.unlink(missing_ok=True)
            break
    return made
