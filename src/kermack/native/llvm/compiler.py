"""LLVM text to a function in memory. Needs no C compiler and writes no file."""

import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from kermack.arrays import Array

P = ParamSpec("P")
T = TypeVar("T")
# Instruction selection is superlinear in the size of a function; past this it is done the quick way.
_LONGEST_OPTIMISED = 12_000


@dataclass(frozen=True)
class Host:
    """The processor that code is made for."""

    name: str
    features: str
    #: Reals in one vector register.
    lanes: int
    fused: bool

    @property
    def width(self) -> int:
        """The best number of lanes: two registers hide latency, unless each is already split in two."""
        return self.lanes if self.name == "znver1" else 2 * self.lanes


@functools.cache
def host() -> Host:
    """This machine, less any features named in KERMACK_DISABLE_CPU_FEATURES (such as `avx512f`)."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if sys.platform == "win32":
        llvm.load_library_permanently("ucrtbase.dll")
    try:
        features = dict(llvm.get_host_cpu_features())
    except RuntimeError:  # LLVM cannot list them on every system
        features = {}
    off = tuple(os.environ.get("KERMACK_DISABLE_CPU_FEATURES", "").replace(",", " ").split())
    features = {name: present and name not in off for name, present in features.items()}
    # Switching a feature off also switches off those built on it, so these come last.
    flags = ",".join(f"{'+' if features[x] else '-'}{x}" for x in sorted(features, key=lambda x: x in off))
    lanes = 2 if not features.get("avx2") else 8 if features.get("avx512f") else 4
    fused = bool(features.get("fma")) or llvm.get_process_triple().startswith(("aarch64", "arm64"))
    return Host(llvm.get_host_cpu_name(), flags, lanes, fused)


def _machine(level: int) -> Any:
    processor = host()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=processor.name, features=processor.features, opt=level, jit=True
    )


def toolchain() -> str:
    """All that machine code depends on, besides its text."""
    return f"{host()} {llvm.get_process_triple()} {llvmlite.__version__}"


def object_code(text: str, *, scalar: bool) -> bytes:
    """Machine code for plain text, which LLVM optimises first: lightly and without vectors, if `scalar`."""
    machine, module = _machine(2), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=1 if scalar else 2)
    tuning.loop_vectorization, tuning.slp_vectorization = not scalar, False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


class LoadedCode:
    """Object code in memory, where it lives as long as this object."""

    def __init__(self, code: bytes, name: str, called: Mapping[str, int | None]) -> None:
        """`called` has the addresses of the functions that the code calls, apart from the C library's."""
        for symbol, address in called.items():
            llvm.add_symbol(symbol, address)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(0))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(name)


class Kernel:
    """A compiled function of a work array and one integer. Its code lives as long as this object."""

    def __init__(self, text: str, tables: Sequence[object] = ()) -> None:
        """`tables` are the arrays whose addresses stand in the text."""
        self._tables = tables
        machine = _machine(2 if text.count("\n") < _LONGEST_OPTIMISED else 0)
        module = llvm.parse_assembly(text)
        module.triple = machine.triple
        module.verify()
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("kernel")
        self._function = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)(self.address)

    def __call__(self, work: Array, argument: int = 0) -> int:
        return int(self._function(work.ctypes.data, argument))


@functools.lru_cache(maxsize=128)
def compile_kernel(text: str) -> Kernel:
    return Kernel(text)


def kept_for_ever(make: Callable[P, T]) -> Callable[P, T]:
    """Like `functools.cache`, but threads that ask at once get one result, so its address stays good."""
    cached, lock = functools.cache(make), threading.Lock()

    @functools.wraps(make)
    def ask(*args: P.args, **named: P.kwargs) -> T:
        with lock:
            return cached(*args, **named)  # type: ignore[arg-type]

    return ask


def work_array(rows: int, width: int) -> Array:
    """Zeros of shape (rows, width), on cache lines that nothing else shares."""
    spare = np.zeros(rows * width + 16)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(spare.data)) % 64 // 8
    return spare[skip : skip + rows * width].reshape(rows, width)
