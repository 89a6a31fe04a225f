"""The functions that a driver may call. Marking one costs nothing until a driver is translated."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


class Mark(NamedTuple):
    inlined: bool
    #: The text of the function's file; or what writes its body, if that is in LLVM's language.
    source: bytes | Callable[[], str]


MARKS: dict[Callable[..., Any], Mark] = {}


@functools.cache
def _text(file: str) -> bytes:
    """Read on import, so that it is the text of the module in memory, even after an upgrade."""
    return Path(file).read_bytes()


def helper(function: F) -> F:
    """A function that drivers call. To Python it stays an ordinary one."""
    MARKS[function] = Mark(False, _text(function.__code__.co_filename))
    return function


def hot(function: F) -> F:
    """A helper in an inner loop, where passing its arguments would cost more than its work."""
    MARKS[function] = Mark(True, _text(function.__code__.co_filename))
    return function


def in_llvm(body: str | Callable[[], str], *, inlined: bool = True) -> Callable[[F], F]:
    """A helper that Python cannot express. In its body, `%x.0` is the first part of the argument `x`.

    Its annotations give the kinds of its numbers and of its result.
    """

    def mark(function: F) -> F:
        MARKS[function] = Mark(inlined, (lambda: body) if isinstance(body, str) else body)
        return function

    return mark
