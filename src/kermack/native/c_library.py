"""The check that the C library has each function of the language."""

import ctypes
import sys
from collections.abc import Mapping

from kermack.errors import KermackError
from kermack.model.expressions.operations import UNARY, Function


def require_functions(functions: Mapping[str, Function] = UNARY) -> None:
    """LLVM links a name that it cannot find to address 0, and the process then dies without a word."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    for name, function in functions.items():
        if not (function.intrinsic or hasattr(library, name)):
            raise KermackError(
                f"the C library has no function '{name}', so it cannot be in UNARY of "
                "model/expressions/operations.py. Write it with existing functions in language/functions.py."
            )
