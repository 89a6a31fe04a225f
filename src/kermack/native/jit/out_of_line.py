"""Helpers that stay functions of their own."""

from typing import cast

from kermack.native.jit.decorators import F, _compiled


def out_of_line(function: F) -> F:
    """A large helper that `hot` code calls from several places. A plain helper takes on its caller's wish to
    be inlined, and the copies are slow to compile and to run."""
    return cast("F", _compiled(function, no_cpython_wrapper=True, forceinline=False))
