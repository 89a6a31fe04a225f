"""Model expressions to machine code. The only package that knows LLVM and Numba."""
