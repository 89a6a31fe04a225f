"""What driver loops need: compilation that is cached on disk, and calls into kernels."""

import ctypes
import functools
import logging
import threading
from collections.abc import Callable
from typing import Any, cast

from kermack.arrays import Array
from kermack.native.jit.cache import cached_code
from kermack.native.jit.entry import INTERFACE, plan_for, unpack
from kermack.native.jit.kinds import Kind, kind_of
from kermack.native.jit.marks import F, helper, hot, in_llvm
from kermack.native.llvm.compiler import LoadedCode, kept_for_ever, object_code

__all__ = ["driver", "helper", "hot", "run_kernel", "scalar_driver"]

_ENTRY = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object)
#: What an entry returns for arguments that it was not planned for.
_REFUSED = ()


@functools.cache
def _announce() -> None:
    logging.getLogger("kermack").info("Compiling solvers for this machine; later runs reuse them.")


def _loaded(function: Callable[..., Any], arguments: Kind | None, *, scalar: bool) -> LoadedCode:
    """A driver; or with no kind of arguments, the function that unpacks them for all drivers."""

    def make() -> bytes:
        from kermack.native.jit.translation import driver_text, unpacking_text

        _announce()
        return object_code(
            unpacking_text() if arguments is None else driver_text(function, arguments), scalar=scalar
        )

    called = {name: ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value for name in INTERFACE}
    if arguments is not None:
        called["kermack_unpack"] = _unpacking().address
    return LoadedCode(cached_code(function, repr(arguments), make), "entry", called)


@kept_for_ever
def _unpacking() -> LoadedCode:
    return _loaded(unpack, None, scalar=True)


class _Driver:
    """Has machine code for each mix of kinds that it has been called with."""

    def __init__(self, function: Callable[..., Any], *, scalar: bool) -> None:
        self._function, self._scalar, self._lock = hot(function), scalar, threading.Lock()
        self._code: dict[Kind, LoadedCode] = {}
        #: Each entry with the address of its plan, and with what must live as long as that is used.
        self._entries: list[tuple[Any, int, object]] = []
        functools.update_wrapper(self, function)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def __call__(self, *arguments: object) -> Any:
        for enter, plan, _ in self._entries:
            if (result := enter(plan, arguments)) is not _REFUSED:
                return result
        kind, planned = kind_of(arguments), plan_for(arguments)
        with self._lock:
            if kind not in self._code:
                self._code[kind] = _loaded(self._function, kind, scalar=self._scalar)
        enter, plan = _ENTRY(self._code[kind].address), planned[0].ctypes.data
        self._entries.append((enter, plan, planned))
        if (result := enter(plan, arguments)) is _REFUSED:
            raise RuntimeError("this version of Python or NumPy lays out its objects in an unknown way")
        return result


def driver(function: F) -> F:
    """A loop that Python calls, and that lets other threads run. It is the same for every model, so its
    machine code is kept on disk."""
    return cast("F", _Driver(function, scalar=False))


def scalar_driver(function: F) -> F:
    """A driver whose loops are too short for vector instructions. It compiles in two thirds of the time."""
    return cast("F", _Driver(function, scalar=True))


@in_llvm("%f = inttoptr i64 %address.0 to ptr\n%x = call i64 %f(ptr %work.0, i64 %argument.0)\nret i64 %x")
def run_kernel(address: int, work: Array, argument: int) -> int:
    """Call the kernel at `address` from a driver."""
    raise NotImplementedError
