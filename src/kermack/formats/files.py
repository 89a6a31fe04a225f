"""Writing a file so that a failure leaves the earlier one whole."""

import contextlib
import contextvars
import itertools
import os
import secrets
import shutil
import stat
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from kermack.errors import KermackError, listing, warn

#: Is offered each path with its finished scratch file, and says whether it takes the file over.
RECEIVER: contextvars.ContextVar[Callable[[Path, Path], bool] | None] = contextvars.ContextVar(
    "receiver of written files", default=None
)
#: The versions of the tables and data files that this process has read, and of the files that it has written.
_READ: set[tuple[int, ...]] = set()
_WRITTEN: set[tuple[int, ...]] = set()


def _version(path: Path) -> tuple[int, ...]:
    """The same for every path and link to a file, until the file changes."""
    status = path.stat()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def note_input(path: Path) -> None:
    """Remember that a table or data file was read, so that no later result destroys it."""
    with contextlib.suppress(OSError):
        _READ.add(_version(path))


def _keep_if_input(target: Path) -> Path | None:
    """Copy a file aside if it was read as an input, unless it is a result that this process wrote."""
    if not target.exists() or _version(target) not in _READ - _WRITTEN:
        return None
    places = (target.parent / f"earlier-{k}" / target.name for k in itertools.count(1))
    kept = next(x for x in places if not os.path.lexists(x) and not x.parent.is_file())
    kept.parent.mkdir(exist_ok=True)
    return Path(shutil.copy2(target, kept))


@contextlib.contextmanager
def failure_explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise KermackError(f"cannot write {path}: {error.strerror or error}") from None


def real(path: Path) -> Path:
    """Where the path leads. Unlike `Path.resolve`, this leaves a loop of links for the system to refuse."""
    return Path(os.path.realpath(path))


def nearest_existing(path: Path) -> Path:
    return next(x for x in (path, *path.parents) if os.path.lexists(x) or x == x.parent)


def _protected(path: Path) -> bool:
    """The mode bits count too, because the system lets the superuser write anything."""
    if os.name == "nt" and path.is_dir():  # there a folder's read-only mark protects nothing
        return False
    return not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK))


def require_writable(path: Path) -> None:
    """Refuse a path at which a file cannot be made, or may not be replaced."""
    if "\0" in str(path):
        raise KermackError(f"cannot write {str(path)!r}: a path cannot hold a null character")
    with failure_explained(path):
        target = real(path)
        if os.path.lexists(target):
            mode = target.stat().st_mode
            if not stat.S_ISREG(mode):
                what = "a folder" if stat.S_ISDIR(mode) else "not an ordinary file"
                raise KermackError(f"cannot write {path}: it is {what}")
            if _protected(target):
                raise KermackError(f"cannot write {path}: it is write-protected. Choose another name.")
        folder = nearest_existing(target.parent)
        if not folder.is_dir():
            raise KermackError(f"cannot write {path}: {folder} is not a folder")
        if _protected(folder):
            raise KermackError(f"cannot write {path}: the folder {folder} is write-protected")


def checked_path(path: str | os.PathLike[str], extensions: Collection[str]) -> Path:
    """The path, if its extension is one of these and nothing plainly stands in the way of writing it."""
    if not isinstance(path, str | os.PathLike):
        raise KermackError(f"a path is needed, not {path!r}")
    target = Path(path)
    if target.suffix.lower() not in extensions:
        raise KermackError(
            f"cannot write {target}: the extension picks the format, from {listing(list(extensions), 12)}"
        )
    require_writable(target)
    return target


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to. It takes the place of `path` only if all goes well."""
    target, taken = real(path), False
    scratch = target.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    try:
        with failure_explained(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            with scratch.open("rb+") as file:  # some file systems tell of a full disk only now
                os.fsync(file.fileno())
            if target.exists():
                scratch.chmod(target.stat().st_mode)
            receiver = RECEIVER.get()
            if not (taken := receiver is not None and receiver(path, scratch)):
                kept = _keep_if_input(target)
                _WRITTEN.add(_version(scratch))
                scratch.replace(target)
                if kept:
                    warn(f"{path} was read as an input, and is now replaced. The input is kept as {kept}.")
    finally:
        if not taken:
            with contextlib.suppress(OSError):
                scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        # A file's name, as quoted in a report, may hold bytes that are not text.
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_bytes(path: Path, data: bytes | memoryview) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(data)
