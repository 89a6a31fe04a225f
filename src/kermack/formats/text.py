"""Text files as people save them: any byte-order mark, UTF-16 without one, or a Windows code page."""

import codecs
import contextlib
import re
from pathlib import Path

from kermack.errors import KermackError, warn

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, largest: int) -> str:
    """The text of a file of at most `largest` bytes."""
    try:
        with path.open("rb") as file:
            data = file.read(largest + 1)
    except OSError as error:
        raise KermackError(f"cannot read {path}: {error.strerror or error}") from None
    if len(data) > largest:
        raise KermackError(f"{path} is larger than the limit of {largest:,} bytes")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig" or b"\0" in data:
            raise KermackError(f"{path} is not a text file, or is damaged. Save it as UTF-8.") from None
        line = data.count(b"\n", 0, error.start) + 1
        warn(
            f"{path} is not UTF-8 (see line {line}), so it was read as Windows-1252. "
            "If accents or Greek letters look wrong, save it as UTF-8."
        )
        text = data.decode("cp1252", errors="replace")
    if "\0" in text or text.startswith("{\\rtf"):
        raise KermackError(f"{path} is not a plain text file. Save it as UTF-8 text.")
    return text


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Mostly Latin text in UTF-16 has a zero in every other byte.
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if data[offset::2].count(0) > len(data) / 4 > data[1 - offset :: 2].count(0):
            return encoding
    # XML names its own encoding.
    if declared := re.match(rb"""\s*<\?xml[^>]{0,80}encoding\s*=\s*["']((?!utf|UTF)[\w-]+)""", data):
        with contextlib.suppress(LookupError, UnicodeError):
            if data.decode(declared[1].decode()).lstrip().startswith("<?xml"):
                return declared[1].decode()
    return "utf-8-sig"
