"""Writing LLVM text, and compiling it in memory."""
