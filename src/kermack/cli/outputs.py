"""The files that a command writes, and those that it must therefore leave alone.

A hidden record in each folder holds the digest of every result there, which shows whether it was edited.
"""

import contextlib
import contextvars
import functools
import hashlib
import itertools
import json
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from kermack.errors import KermackError
from kermack.formats.files import (
    RECEIVER,
    failure_explained,
    nearest_existing,
    real,
    require_writable,
    write_text,
)

RECORD = ".kermack.json"
#: What each command may write into a folder. The last two files are always there, and mark the folder.
FOLDERS = {
    "run": ("figure.png", "run.csv", "analysis.json", "report.html"),
    "fit": (
        "fitted.epi",
        "saved.fit",
        "posterior.nc",
        "forecast.csv",
        "trajectories.csv",
        "scenarios.csv",
        "fit.json",
        "report.html",
    ),
    "backtest": ("forecasts.csv", "scores.csv", "estimates.csv", "backtest.json", "report.html"),
    "optimize": ("plan.epi", "controls.csv", "tradeoff.csv", "plan.json", "report.html"),
    "reproduce": ("gallery.html", "results.json"),
}
CURRENT: contextvars.ContextVar["Outputs"] = contextvars.ContextVar("outputs")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _record(folder: Path) -> dict[str, dict[str, Any]]:
    """For each result's name, its `sha256`, and the `command` whose folder of results it is a part of."""
    try:
        entries = json.loads((folder / RECORD).read_bytes()).items()
        return {name: dict(x) for name, x in entries if Path(name).name == name and (folder / name).is_file()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}  # without a record, every earlier file is kept


def _identities(path: str | Path) -> set[object]:
    """Two paths share one of these if they lead to the same file, or to where the same file would be."""
    found: set[object] = {os.path.normcase(os.path.realpath(path))}
    with contextlib.suppress(OSError):
        if (status := Path(path).stat()).st_ino:
            found.add((status.st_dev, status.st_ino))
    return found


def _try_making(target: Path) -> None:
    """Only a trial shows a file system that takes no files, or a name that it does not allow."""
    folder = nearest_existing(target.parent)
    with tempfile.TemporaryDirectory(prefix=".", dir=folder) as trial:
        Path(trial, target.relative_to(folder)).mkdir(parents=True)


def _attic(folder: Path, files: Iterable[Path] | None) -> Path:
    """Where to keep earlier files: the first place that has room for these, or else an unused one."""
    for attic in (folder / f"earlier-{k}" for k in itertools.count(1)):
        has_room = files and attic.is_dir() and not any(os.path.lexists(attic / x.name) for x in files)
        if has_room or not os.path.lexists(attic):
            break
    return attic


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Commands that run side by side take turns with a folder's record, where the system has such locks."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


class Outputs:
    """Paths are declared before the work, and their files are put in place once they have been written."""

    def __init__(self) -> None:
        #: The files to write, and the results of an earlier fit or run that must go: by place, as named.
        self._targets: dict[Path, Path] = {}
        self._leftovers: dict[Path, Path] = {}
        self._folders: dict[Path, str] = {}
        self._finished: dict[Path, Path] = {}
        self._read: dict[object, str] = {}
        self._replaced: dict[object, Path] = {}
        self._watching = True

    @contextlib.contextmanager
    def _unwatched(self) -> Iterator[None]:
        before, self._watching = self._watching, False
        try:
            yield
        finally:
            self._watching = before

    def reading(self, path: str) -> None:
        """A file that the command opens is an input, whichever reader opens it."""
        if self._watching:
            self._read |= dict.fromkeys(_identities(path), path)
            self._refuse_inputs()

    def _refuse_inputs(self) -> None:
        for key in self._replaced.keys() & self._read.keys():
            output, source = self._replaced[key], self._read[key]
            what = "it" if Path(source) == output else f"{source}, which is the same file"
            raise KermackError(
                f"writing over {output} would lose an input: this command reads {what}. "
                "Choose another name with -o."
            )

    def declare(self, paths: Iterable[Path], folders: Sequence[Path] = (), command: str = "") -> list[Path]:
        """Refuse what may not be written, and return each path once. The `folders` are filled as a whole."""
        self._folders |= dict.fromkeys(map(real, folders), command)
        for path in paths:
            first = self._targets.setdefault(real(path), path)
            if first.suffix.lower() != path.suffix.lower():
                raise KermackError(f"{first} and {path} are the same file")
        with self._unwatched():
            for folder in folders:
                self._find_leftovers(folder, command)
            for place, path in (self._targets | self._leftovers).items():
                self._replaced |= dict.fromkeys(_identities(place), path)
            self._refuse_inputs()
            for place, path in (self._targets | self._leftovers).items():
                require_writable(path)
                with failure_explained(path):
                    _try_making(place)
                    self._refuse_loss(place, path)
        return list(self._targets.values())

    def _find_leftovers(self, folder: Path, command: str) -> None:
        names = {name for name, entry in _record(folder).items() if entry.get("command")}
        for kind, usual in FOLDERS.items():
            if kind == command or all(os.path.isfile(folder / x) for x in usual[-2:]):  # noqa: PTH113
                names.update(usual)
        for path in (folder / name for name in sorted(names)):
            if os.path.isfile(path) and real(path) not in self._targets:  # noqa: PTH113
                self._leftovers[real(folder) / path.name] = path

    def _refuse_loss(self, place: Path, path: Path) -> None:
        record = _record(place.parent)
        if place in self._targets and any(place in x.parents for x in self._targets):
            raise KermackError(f"{path} cannot be both a file and a folder")
        if place.name in record and record[place.name].get("sha256") != _digest(place):
            raise KermackError(
                f"{path} has been edited since Kermack wrote it, and would be lost. "
                "Move it or delete it, or choose another name with -o."
            )
        for name, entry in record.items() if place.parent not in self._folders else ():
            command = str(entry.get("command"))
            if place.name in FOLDERS.get(command, ()) and place.with_name(name) not in self._targets:
                raise KermackError(
                    f"{path} belongs with the other results of 'kermack {command}' in its folder. "
                    "Give -o the folder to renew them all, or choose another name."
                )

    @property
    def together(self) -> bool:
        """Whether files wait for the last, so that a failure cannot leave a folder half renewed."""
        return bool(self._folders)

    def receive(self, path: Path, scratch: Path) -> bool:
        if real(path) not in self._targets:
            return False
        self._refuse_inputs()  # in case a reader passed over the refusal
        self._finished[real(path)] = scratch
        if not self.together or len(self._finished) == len(self._targets):
            self._put_in_place()
        return True

    def _put_in_place(self) -> None:
        places = [*self._finished, *self._leftovers]
        with self._unwatched():
            for folder in dict.fromkeys(x.parent for x in places):
                with _locked(folder):
                    self._renew(folder)

    def _renew(self, folder: Path) -> None:
        new = {x: _digest(scratch) for x, scratch in self._finished.items() if x.parent == folder}
        gone = [x for x in self._leftovers if x.parent == folder]
        record, command = _record(folder), self._folders.get(folder)
        attic = _attic(folder, None if command else new)
        for place in (x for x in (*new, *gone) if x.exists()):
            entry, digest = record.pop(place.name, {}), _digest(place)
            path = self._targets.get(place) or self._leftovers[place]
            # Looked at afresh, because a file may have been edited while the command worked.
            own = entry.get("sha256") == digest and (place in new or entry.get("command") == command)
            if not (own or digest == new.get(place) or not place.stat().st_size):
                attic.mkdir(exist_ok=True)
                kept = place.rename(attic / place.name)
                shown = path.parent / attic.name / place.name if real(path.parent) == folder else kept
                print(f"Kept the earlier {path} as {shown}", file=sys.stderr)
            elif place in gone:
                place.unlink()
                print(f"Removed {path}, which was of the earlier {command}", file=sys.stderr)
        for place in gone:
            del self._leftovers[place]
        for place, digest in new.items():
            self._finished[place].replace(place)
            del self._finished[place]
            record[place.name] = {"sha256": digest, "command": command}
            if self.together:
                print(f"Wrote {self._targets[place]}", file=sys.stderr)
        try:
            write_text(folder / RECORD, json.dumps(record, indent=1))
        except KermackError:  # the old record would call the new results edited
            (folder / RECORD).unlink(missing_ok=True)

    def close(self) -> None:
        """After a failure, finished files are kept if there is nothing that they could be mixed with."""
        with contextlib.suppress(OSError):
            if self._finished and not any(x.exists() for x in (*self._targets, *self._leftovers)):
                self._put_in_place()
        for scratch in self._finished.values():
            with contextlib.suppress(OSError):
                scratch.unlink()


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and arguments[1] in ("r", "rb") and not isinstance(arguments[0], int):
        outputs, path = CURRENT.get(None), os.fsdecode(arguments[0])
        if outputs is not None and not path.endswith(".pyc") and "\0" not in path:
            outputs.reading(path)


@functools.cache
def _watch_opens() -> None:
    sys.addaudithook(_audit)  # a hook cannot be removed, so a process gets one


@contextlib.contextmanager
def guarded_files() -> Iterator[None]:
    """The span of one command."""
    outputs = Outputs()
    _watch_opens()
    current, receiver = CURRENT.set(outputs), RECEIVER.set(outputs.receive)
    try:
        yield
    finally:
        outputs.close()
        CURRENT.reset(current)
        RECEIVER.reset(receiver)
