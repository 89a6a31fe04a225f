"""Writing a file so that a failure leaves the earlier one whole."""

import contextlib
import os
import secrets
from collections.abc import Collection, Iterator
from pathlib import Path

from kermack.errors import KermackError, listing


def checked_path(path: str | os.PathLike[str], extensions: Collection[str]) -> Path:
    """The path, if its extension is one of these and nothing plainly stands in the way of writing it."""
    if not isinstance(path, str | os.PathLike):
        raise KermackError(f"a path is needed, not {path!r}")
    target = Path(path)
    if target.suffix.lower() not in extensions:
        raise KermackError(
            f"cannot write {target}: the extension picks the format, from {listing(list(extensions), 12)}"
        )
    if target.is_dir():
        raise KermackError(f"cannot write {target}: it is a folder")
    return target


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to. It takes the place of `path` only if all goes well."""
    target = path.resolve()
    scratch = target.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
    except OSError as error:
        raise KermackError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
