"""Standard output and error that are UTF-8 for programs, and whose failure does not cost the work."""

import contextlib
import io
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from kermack.errors import KermackError


class _Stream:
    """Remembers its first failure, and drops what follows."""

    def __init__(self, stream: Any, *, for_programs: bool) -> None:
        self.failure, self._closed = "", stream is None
        stream = io.StringIO() if self._closed else stream
        if for_programs and isinstance(getattr(stream, "buffer", None), io.RawIOBase):
            # Unbuffered, as under PYTHONUNBUFFERED, Python does not notice a write that is cut short.
            stream = open(stream.fileno(), "w", 1, stream.encoding, closefd=False)  # noqa: SIM115
        if hasattr(stream, "reconfigure"):
            # A Greek name must not be fatal to a narrow terminal.
            encoding = "utf-8" if for_programs and not stream.isatty() else None
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _attempt(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            self.failure = error.strerror or str(error)
            # What is left in the buffer would fail again when Python exits.
            with contextlib.suppress(OSError), Path(os.devnull).open("w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())

    def write(self, text: str) -> int:
        if self._closed and text:
            self.failure = "it is closed"
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)


@contextlib.contextmanager
def guarded_streams() -> Iterator[None]:
    """The span of one command. If its output could not be written, it ends in a refusal."""
    out: Any = _Stream(sys.stdout, for_programs=True)
    err: Any = _Stream(sys.stderr, for_programs=False)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            yield
        except SystemExit:  # Typer ends every command so
            out.flush()
            if out.failure:
                raise KermackError(f"cannot write to standard output: {out.failure}") from None
            raise
        finally:
            out.flush()
