"""Ways to spare Numba work when it compiles a driver. They lean on its internals, and change no result.

Left alone, Numba links, optimises and turns into machine code every helper together with all that it calls,
though only the driver's copy ever runs. Here helpers stay as LLVM text until a driver gathers them.
"""

from typing import Any

from numba import types
from numba.core import compiler, ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import IRProcessing
from numba.extending import intrinsic

from kermack.garbage_collector import no_collection


class _NoEngine:
    """The code generator of a library that has no machine code, and so no variables to set."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def set_env(self, *_: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)


class _HelperLibrary(JITCodeLibrary):  # type: ignore[misc]
    @property
    def codegen(self) -> _NoEngine:
        return _NoEngine(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _name: str) -> int:
        self.finalize()
        return 0

    def _get_module_for_linking(self) -> Any:
        return self._final_module


class _DriverLibrary(JITCodeLibrary):  # type: ignore[misc]
    _optimize_functions = _HelperLibrary._optimize_functions

    def finalize(self) -> None:
        libraries, seen = self._linking_libraries, set(self._linking_libraries)
        for library in libraries:  # grows as it is walked, so callers are linked before what they call
            for needed in library._linking_libraries if isinstance(library, _HelperLibrary) else ():
                if needed not in seen:
                    seen.add(needed)
                    libraries.append(needed)
        libraries.sort(key=lambda library: not isinstance(library, _HelperLibrary))
        super().finalize()

    def _optimize_final_module(self) -> None:
        # With this linkage a helper is dropped once inlined, yet a large one is not inlined into a hot path.
        for library in self._linking_libraries:
            for function in library.get_defined_functions() if isinstance(library, _HelperLibrary) else ():
                self._final_module.get_function(function.name).linkage = "linkonce_odr"
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


def _extreme(test: str) -> Any:
    """`min` or `max` of two to four numbers as bare instructions. As in Python, the first wins a tie."""

    def typed(context: Any, *given: Any) -> Any:
        kind = context.unify_types(*map(types.unliteral, given))

        def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            compare = builder.fcmp_ordered if isinstance(kind, types.Float) else builder.icmp_signed
            best = args[0]
            for other in args[1:]:
                best = builder.select(compare(test, other, best), other, best)
            return best

        return (kind(*[kind] * len(given)), generate) if kind in (types.float64, types.int64) else None

    return {
        2: intrinsic(lambda context, a, b: typed(context, a, b)),
        3: intrinsic(lambda context, a, b, c: typed(context, a, b, c)),
        4: intrinsic(lambda context, a, b, c, d: typed(context, a, b, c, d)),
    }


_EXTREMES = {min: _extreme("<"), max: _extreme(">")}


@register_pass(mutates_CFG=False, analysis_only=False)
class _PlainExtremes(FunctionPass):  # type: ignore[misc]
    """Numba's own `min` and `max` are compiled as functions, once for each mix of arguments."""

    _name = "kermack_plain_extremes"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for call in block.find_exprs("call"):
                callee = state.func_ir.get_definition(call.func)
                if isinstance(callee, ir.Global) and callee.name in ("min", "max"):
                    callee.value = _EXTREMES[callee.value].get(len(call.args), callee.value)
        return True


class HelperCompiler(compiler.CompilerBase):  # type: ignore[misc]
    library: type = _HelperLibrary

    def define_pipelines(self) -> list[Any]:
        self.state.library = self.library(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_PlainExtremes, IRProcessing)
        passes.finalize()
        return [passes]


class DriverCompiler(HelperCompiler):
    library = _DriverLibrary

    def compile_extra(self, function: Any) -> Any:
        with no_collection():
            return super().compile_extra(function)


def ignore_literals(dispatcher: Any) -> None:
    """Otherwise a helper is compiled again for each constant that it is called with."""
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, named: template(tuple(map(types.unliteral, args)), named)
