"""What driver loops need from Numba: compilation that is cached on disk, and calls into kernels."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

from kermack.arrays import Array
from kermack.native.jit.cache import DriverCache

F = TypeVar("F", bound=Callable[..., Any])
# Drivers allocate nothing. Without reference counts, passing arrays to helpers is free.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
#: The versions of Numba that `numba_internals` is tested with. Others compile the plain, slower way.
_KNOWN_VERSIONS = ("0.68.",)


def _known_version() -> bool:
    return bool(numba.__version__.startswith(_KNOWN_VERSIONS))


def _compiled(function: Callable[..., Any], **options: bool) -> Any:
    if not _known_version():
        return numba.njit(**options, **_OPTIONS)(function)
    from kermack.native.jit.numba_internals import DriverCompiler, HelperCompiler, ignore_literals

    compiler = HelperCompiler if options.get("no_cpython_wrapper") else DriverCompiler
    dispatcher = numba.njit(pipeline_class=compiler, no_rewrites=True, **options, **_OPTIONS)(function)
    ignore_literals(dispatcher)
    return dispatcher


def driver(function: F) -> F:
    """Compile a loop that Python calls. It is the same for every model, so it is cached on disk."""
    dispatcher = _compiled(function, nogil=True)
    with contextlib.suppress(RuntimeError):  # there is no folder that Numba may write to
        dispatcher._cache = DriverCache(function, quick=_known_version())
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
