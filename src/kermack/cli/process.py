"""Liberties that only a command's own process may take. A script or a notebook gets none of them."""

import contextlib
import functools
import gc
import importlib
import io
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

T = TypeVar("T")
_OWN = threading.Event()


def _spare_font_search(matplotlib: Any) -> None:
    """Figures use Matplotlib's own font, unless the user has settings. Listing the system's takes seconds.

    The short list gets a folder of its own, so that other programs do not take it for the whole.
    """
    if Path(matplotlib.matplotlib_fname()).parent != Path(matplotlib.get_data_path()):
        return
    switch = "MPL_IGNORE_SYSTEM_FONTS"
    with contextlib.suppress(OSError, ImportError), contextlib.ExitStack() as undo:
        (folder := Path(matplotlib.get_cachedir(), "kermack")).mkdir(exist_ok=True)
        if os.access(folder, os.W_OK) and switch not in os.environ:
            # The metrics of PostScript's fonts are slow to read and unused. Without a reader they are passed
            # over.
            metrics = vars(importlib.import_module("matplotlib._afm"))
            undo.callback(metrics.update, AFM=metrics.pop("AFM", None))
            undo.callback(os.environ.pop, switch)
            matplotlib.get_cachedir, os.environ[switch] = lambda: str(folder), "1"
            importlib.import_module("matplotlib.font_manager")


def _spare_docstrings(artist: Any) -> None:
    """Half of the time of importing Matplotlib goes on tables for its docstrings."""
    artist.kwdoc = lambda _: ""
    artist.Artist._update_set_signature_and_docstring = classmethod(lambda _: None)


_AFTER_IMPORT = {"matplotlib": _spare_font_search, "matplotlib.artist": _spare_docstrings}


class _Finder(PathFinder):
    @classmethod
    def find_spec(cls, fullname: str, *args: Any, **named: Any) -> ModuleSpec | None:
        # Finding Dask installed, some versions of xarray spend a second on importing it.
        if fullname == "dask" and not any(x.startswith("--scheduler") for x in sys.argv):
            return None
        spec = super().find_spec(fullname, *args, **named)
        if spec and spec.loader and fullname in _AFTER_IMPORT:
            execute = spec.loader.exec_module

            def executed(module: Any) -> None:
                execute(module)
                _AFTER_IMPORT[fullname](module)

            spec.loader.exec_module = executed  # type: ignore[method-assign]
        return spec


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    # Imports make most of a command's objects, and none of its garbage.
    gc.set_threshold(200_000)
    sys.meta_path[:] = [_Finder if x is PathFinder else x for x in sys.meta_path]
    # After each product of matrices, idle threads would spin for a tenth of a second on cores that are
    # needed.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    _OWN.set()
    try:
        yield
    finally:
        gc.freeze()


@contextlib.contextmanager
def meanwhile(work: Callable[[], T], *, wanted: bool = True) -> Iterator[Callable[[], T | None]]:
    """Start work in a copy of this process, if there is a second core. Yields what waits for its result.

    That gives None if there was no copy, or if it failed in any way. The caller then does the work itself, so
    an error is raised just as it would have been. The work must change nothing that the caller needs.
    """
    # Only on Linux may a copy go on using the system's libraries.
    possible = sys.platform == "linux" and _OWN.is_set() and len(os.sched_getaffinity(0)) > 1
    if not (wanted and possible and threading.active_count() == 1):
        yield lambda: None
        return
    sys.stdout.flush()
    sys.stderr.flush()
    source, sink = os.pipe()
    with contextlib.ExitStack() as stack:
        pipe = stack.enter_context(os.fdopen(source, "rb"))
        # Until the copy has its own handlers, a signal would send it back into the caller's code.
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            if (child := _fork()) == 0:
                pipe.close()
                _serve(work, sink, blocked)
            if child:
                stack.callback(_end, child)
                stack.callback(pipe.close)  # first, or the copy might wait for ever to write
        finally:
            os.close(sink)
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)

        @functools.cache
        def fetch() -> T | None:
            try:
                result, shown, said = pickle.load(pipe)
            except (EOFError, pickle.UnpicklingError):
                return None
            sys.stderr.write(said)
            for warning in shown:
                warnings.showwarning(*warning)
            return cast("T", result)

        yield fetch


def _fork() -> int | None:
    # Python warns of other threads, but those of the linear algebra are idle and prepared for this.
    with contextlib.suppress(OSError), warnings.catch_warnings(action="ignore"):
        return os.fork()
    return None


def _serve(work: Callable[[], object], sink: int, blocked: set[Any]) -> NoReturn:
    """The whole life of the copy. Ctrl-C is left to the original, which then ends it."""
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that it removes its scratch files
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
        with (
            warnings.catch_warnings(record=True) as caught,
            contextlib.redirect_stderr(io.StringIO()) as said,
        ):
            result = work()
        shown = [(str(x.message), x.category, x.filename, x.lineno) for x in caught]
        with os.fdopen(sink, "wb") as pipe:
            pickle.dump((result, shown, said.getvalue()), pipe)
    finally:
        os._exit(0)


def _end(child: int) -> None:
    with contextlib.suppress(ProcessLookupError, ChildProcessError):
        if not os.waitpid(child, os.WNOHANG)[0]:
            os.kill(child, signal.SIGTERM)
            os.waitpid(child, 0)
