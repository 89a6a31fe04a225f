"""What driver loops need: compilation that is cached on disk, and calls into kernels."""

import ctypes
import functools
import logging
import threading
from collections.abc import Callable
from typing import Any, cast

from kermack.arrays import Array
from kermack.native.jit.cache import CachedCode
from kermack.native.jit.entry import INTERFACE, plan_for
from kermack.native.jit.kinds import Kind, kind_of
from kermack.native.jit.marks import F, helper, hot, in_llvm
from kermack.native.llvm.compiler import LoadedCode, object_code

__all__ = ["driver", "helper", "hot", "run_kernel"]

_ENTRY = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object)
#: What an entry returns for arguments that it was not planned for.
_REFUSED = ()


@functools.cache
def _announce() -> None:
    logging.getLogger("kermack").info("Compiling solvers for this machine; later runs reuse them.")


class _Driver:
    """Has machine code for each mix of kinds that it has been called with."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._lock = hot(function), threading.Lock()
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
                self._code[kind] = self._load(kind)
        enter, plan = _ENTRY(self._code[kind].address), planned[0].ctypes.data
        self._entries.append((enter, plan, planned))
        if (result := enter(plan, arguments)) is _REFUSED:
            raise RuntimeError("this version of Python or NumPy lays out its objects in an unknown way")
        return result

    def _load(self, kind: Kind) -> LoadedCode:
        cached = CachedCode(self._function, repr(kind))
        if (code := cached.load()) is None:
            from kermack.native.jit.translation import module_text

            _announce()
            cached.save(code := object_code(module_text(self._function, kind)))
        return LoadedCode(code, "entry", {name: getattr(ctypes.pythonapi, name) for name in INTERFACE})


def driver(function: F) -> F:
    """A loop that Python calls, and that lets other threads run. It is the same for every model, so its
    machine code is kept on disk."""
    return cast("F", _Driver(function))


@in_llvm("%f = inttoptr i64 %address.0 to ptr\n%x = call i64 %f(ptr %work.0, i64 %argument.0)\nret i64 %x")
def run_kernel(address: int, work: Array, argument: int) -> int:
    """Call the kernel at `address` from a driver."""
    raise NotImplementedError
