"""What Kermack raises and warns."""

import contextlib
import contextvars
import difflib
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from types import FrameType


class KermackError(Exception):
    """A refusal. The message names the cause and, where there is one, the remedy."""

    # Once Dask is imported, an error is pickled with its context. What `from None` hides, such as the
    # parser's own error, may not survive that.
    @property
    def __context__(self) -> BaseException | None:
        return None if self.__suppress_context__ else super().__context__

    @__context__.setter
    def __context__(self, context: BaseException | None) -> None:
        vars(BaseException)["__context__"].__set__(self, context)


class KermackWarning(UserWarning):
    """A doubt about a model or a result."""


_HELD: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held warnings", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this thread's doubts in a list instead of issuing them. Python's own filters serve all
    threads."""
    messages: list[str] = []
    token = _HELD.set(messages)
    try:
        yield messages
    finally:
        _HELD.reset(token)


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """The warnings of some work, each once. They are issued too, when it ends."""
    messages: list[str] = []
    try:
        with held_warnings() as messages:
            yield messages
    finally:
        messages[:] = dict.fromkeys(messages)
        for message in messages:
            warn(message)


@contextlib.contextmanager
def warnings_refused() -> Iterator[None]:
    """Work that gives cause for doubt ends in a refusal with the same words."""
    with held_warnings() as messages:
        yield
    if messages:
        raise KermackError(messages[0])


def warn(message: str) -> None:
    """Issue a `KermackWarning`, attributed to the first caller outside the package."""
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    inside = ("kermack", "contextlib")  # the second stands between a `with` and its manager
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KermackWarning, stacklevel=level)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "Did you mean 'x'?" for the nearest known name, or nothing if none is near."""
    names = list(known)
    near = (
        [name for name in names if _spelled_out(name) == _spelled_out(word)]
        or difflib.get_close_matches(word, names, n=1, cutoff=0.6)
        or [name for name in names if _spelled_out(name)[:-1] == _spelled_out(word) != ""]
    )
    return f"Did you mean '{near[0]}'?" if near else ""


def unknown(what: str, word: object, known: Iterable[str]) -> KermackError:
    """The refusal of a name that is not among the known ones."""
    names = list(known)
    hint = suggestion(str(word), names) or (f"Choose from {listing(names, 12)}." if names else "")
    return KermackError(f"unknown {what} {word!r}. {hint}".rstrip())


def listing(names: Sequence[str], most: int = 8) -> str:
    """Join names for a sentence, cutting a long list short."""
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def time_text(time: float) -> str:
    """A time for a message, with the digits that tell it from its neighbours: all, if it is as short as one
    that is typed; and otherwise six, or six decimals in what may be a year."""
    if float(f"{time:.10g}") == float(f"{time:.13g}"):
        return f"{time:.10g}" if abs(time) < 1e10 else f"{time:.15g}"
    return f"{time:.{min(len(f'{abs(time):.0f}') + 6, 15) if abs(time) >= 1000 else 6}g}"


def _spelled_out(name: str) -> str:
    """Fold case and spell Greek letters in Latin ones, so that 'β' is near 'beta'."""
    letters = []
    for letter in unicodedata.normalize("NFKC", name):
        words = unicodedata.name(letter, "").split()
        letters.append(words[-1].replace("LAMDA", "LAMBDA") if words[:1] == ["GREEK"] else letter)
    return "".join(letters).casefold()
