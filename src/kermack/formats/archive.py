"""The container of a saved fit: a zip of one JSON document and the .npy arrays that it refers to.

Nothing in it is run, and members are read in memory, so their names are never paths.
"""

import contextlib
import datetime
import functools
import hashlib
import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kermack.errors import KermackError
from kermack.formats.files import replacing
from kermack.version import __version__

FORMAT, VERSION, DOCUMENT = "kermack-fit", 1, "fit.json"
#: In bytes once unpacked: the document, and all the members together.
LARGEST_DOCUMENT, LARGEST = 2**28, 2**32
#: Booleans, whole and real numbers, and dates.
_KINDS = "biufM"
#: What a file can cause whose bytes or whose content are not as they were written.
_FAULTS = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError),
)


def _encoded(value: Any, members: dict[str, bytes]) -> Any:
    """What JSON lacks becomes an object with one key, which starts with $. Arrays go among the `members`."""
    if isinstance(value, np.ndarray) and value.dtype.kind in _KINDS:
        np.lib.format.write_array(buffer := io.BytesIO(), value.copy("C"), (1, 0), allow_pickle=False)
        name = f"{hashlib.sha256(buffer.getbuffer()).hexdigest()[:24]}.npy"
        members[name] = buffer.getvalue()
        return {"$array": name}
    if isinstance(value, np.datetime64):
        return {"$datetime64": str(value)}
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$number": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, datetime.date):
        return {"$datetime" if isinstance(value, datetime.datetime) else "$date": value.isoformat()}
    if isinstance(value, Mapping):
        if all(isinstance(x, str) and not x.startswith("$") for x in value):
            return {x: _encoded(y, members) for x, y in value.items()}
        return {"$pairs": [_encoded(list(x), members) for x in value.items()]}
    if isinstance(value, Collection):
        items = [_encoded(x, members) for x in value]
        if isinstance(value, set | frozenset):
            return {"$set": sorted(items, key=str)}
        return {"$tuple": items} if isinstance(value, tuple) else items
    return str(value)  # as the readers of data take any other option


def write_archive(path: Path, facts: Mapping[str, Any]) -> None:
    members: dict[str, bytes] = {}
    content = {"format": FORMAT, "version": VERSION, "written_by": __version__, **facts}
    members = {DOCUMENT: json.dumps(_encoded(content, members), allow_nan=False).encode(), **members}
    if len(members[DOCUMENT]) > LARGEST_DOCUMENT or sum(map(len, members.values())) > LARGEST:
        raise KermackError(f"cannot write {path}: the fit is too large. Fit with fewer draws or less data.")
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, data in members.items():  # with no date, so that equal fits give equal files
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)


@contextlib.contextmanager
def damage_explained(path: Path) -> Iterator[None]:
    try:
        yield
    except _FAULTS as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise KermackError(
            f"{path} is damaged or incomplete ({cause:.200}). Copy it again, or fit again."
        ) from None


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    if name not in archive.NameToInfo:
        raise KeyError(name)
    entry = archive.getinfo(name)
    # Other methods would unpack without regard to the size that is asked for.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is packed by an unknown method")
    with archive.open(entry) as file:
        return file.read(entry.file_size + 1)


def _array(data: bytes) -> Any:
    """The header's shape is held to the bytes that are there, so it cannot claim memory."""
    file = io.BytesIO(data)
    if np.lib.format.read_magic(file) != (1, 0):
        raise ValueError("an array is not in version 1.0 of .npy")
    shape, by_columns, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.kind not in _KINDS:
        raise ValueError("an array holds other things than numbers")
    values = np.frombuffer(data, dtype, offset=file.tell()).reshape(shape, order="F" if by_columns else "C")
    return values.astype(dtype.newbyteorder("="), order="C")


def _content(archive: zipfile.ZipFile, path: Path) -> dict[str, Any]:
    sizes = {x.filename: x.file_size for x in archive.infolist()}
    if sizes.get(DOCUMENT, 0) > LARGEST_DOCUMENT or sum(sizes.values()) > LARGEST:
        raise KermackError(f"{path} would unpack to {sum(sizes.values()):,} bytes, more than a saved fit can")
    text = _member(archive, DOCUMENT) if DOCUMENT in sizes else b"{}"
    head = json.loads(text)
    if not isinstance(head, dict) or head.get("format") != FORMAT:
        raise _foreign(path)
    if type(version := head["version"]) is not int or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > VERSION:
        raise KermackError(
            f"{path} is in version {version} of the format of saved fits, from Kermack "
            f"{head.get('written_by')!s:.40}. Kermack {__version__} reads up to version {VERSION}: upgrade "
            f"it."
        )
    readers: dict[str, Callable[[Any], Any]] = {
        "$array": functools.cache(lambda name: _array(_member(archive, name))),
        "$number": {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}.__getitem__,
        "$date": datetime.date.fromisoformat,
        "$datetime": datetime.datetime.fromisoformat,
        "$datetime64": np.datetime64,
        "$pairs": dict,
        "$tuple": tuple,
        "$set": set,
    }

    def decoded(item: dict[str, Any]) -> Any:
        key = next(iter(item), "")
        return readers[key](item[key]) if key.startswith("$") else item

    return dict(json.loads(text, object_hook=decoded))


def _foreign(path: Path) -> KermackError:
    return KermackError(
        f"{path} is not a saved fit. One is written by kermack.save(fit, 'NAME.fit'), and by 'kermack fit' "
        "into its folder or with -o NAME.fit."
    )


def read_archive(path: Path) -> dict[str, Any]:
    try:
        if path.exists() and not path.is_file():
            raise KermackError(f"cannot read {path}: it is not an ordinary file")
        file = path.open("rb")
    except (OSError, ValueError) as error:
        raise KermackError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    with file, damage_explained(path):
        if not b"PK".startswith(file.read(2)):
            raise _foreign(path)
        try:
            archive = zipfile.ZipFile(file)
        except zipfile.BadZipFile:
            raise EOFError("its list of contents, at the end, cannot be read") from None
        return _content(archive, path)
