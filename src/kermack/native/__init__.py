"""Model expressions to machine code. The only package that knows LLVM."""

from kermack.native.c_library import require_functions

# Every kernel and driver is reached through this package.
require_functions()
