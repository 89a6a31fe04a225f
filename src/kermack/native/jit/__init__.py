"""Drivers: loops written in a small part of Python, translated into LLVM text, and kept on disk as machine
code."""
