"""What driver loops need from Numba: compilation that is cached on disk, and calls into kernels."""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

from kermack.model.operations import Array

F = TypeVar("F", bound=Callable[..., Any])
# Drivers allocate nothing. Without reference counts, passing arrays to helpers is free.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
#: The versions of Numba whose internals `shortcuts` is tested with. Others compile the plain, slower way.
_KNOWN_VERSIONS = ("0.68.",)


def _known_version() -> bool:
    return bool(numba.__version__.startswith(_KNOWN_VERSIONS))


@functools.cache
def _sources() -> str:
    """A digest of all code that drivers are built from. Numba watches only the driver's own file."""
    package = Path(__file__).parent.parent
    files = sorted([*package.glob("native/*.py"), *package.glob("simulation/drivers/*.py")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@functools.cache
def _announce() -> None:
    logging.getLogger("kermack").info("Compiling solvers for this machine; later runs reuse them.")


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """A cache that costs time, never a failure, when it is damaged or cannot be written."""

    def _index_key(self, *args: Any) -> Any:
        return (*super()._index_key(*args), _sources())

    def load_overload(self, *args: Any) -> Any:
        try:
            # Numba would first import all that it can compile, and SciPy's linear algebra. Drivers call
            # nothing of Numba's at run time, so finished code needs none of it.
            found = self._load_overload(*args) if _known_version() else super().load_overload(*args)
        except Exception:  # unpickling a damaged file can raise anything
            found = None
            with contextlib.suppress(OSError):
                self.flush()
        if found is None:
            _announce()
        return found

    def save_overload(self, *args: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*args)


def _compiled(function: Callable[..., Any], **options: bool) -> Any:
    if not _known_version():
        return numba.njit(**options, **_OPTIONS)(function)
    from kermack.native import shortcuts

    compiler = shortcuts.HelperCompiler if options.get("no_cpython_wrapper") else shortcuts.DriverCompiler
    dispatcher = numba.njit(pipeline_class=compiler, no_rewrites=True, **options, **_OPTIONS)(function)
    shortcuts.ignore_literals(dispatcher)
    return dispatcher


def driver(function: F) -> F:
    """Compile a loop that Python calls. It is the same for every model, so it is cached on disk."""
    dispatcher = _compiled(function, nogil=True)
    with contextlib.suppress(RuntimeError):  # there is no folder that Numba may write to
        dispatcher._cache = _ForgivingCache(function)
    return cast("F", dispatcher)


def helper(function: F) -> F:
    """Compile a function that only drivers call."""
    return cast("F", _compiled(function, no_cpython_wrapper=True))


def hot(function: F) -> F:
    """A helper in an inner loop, where passing its arguments would cost more than its work."""
    return cast("F", _compiled(function, no_cpython_wrapper=True, forceinline=True))


if TYPE_CHECKING:

    def run_kernel(address: int, work: Array, argument: int) -> int: ...

else:

    @intrinsic
    def run_kernel(_context, address, work, argument):
        """Call the kernel at `address` from a driver."""

        def generate(context, builder, signature, args):
            data = context.make_array(signature.args[1])(context, builder, args[1]).data
            word = ir.IntType(64)
            function = builder.inttoptr(args[0], ir.FunctionType(word, [data.type, word]).as_pointer())
            return builder.call(function, [data, args[2]])

        return numba.int64(numba.int64, work, numba.int64), generate
