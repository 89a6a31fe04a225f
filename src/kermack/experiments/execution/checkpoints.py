"""Finished batches on disk, so that a long job can go on after an interruption.

A folder holds `job.json`, which describes the job, and one `batch-N.npz` of plain arrays for each batch.
"""

import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kermack.errors import KermackError, listing, warn
from kermack.formats.files import replacing, require_writable, write_text

FORMAT = 1
Parts = dict[str, np.ndarray]


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise KermackError(f"checkpoint takes the path of a folder, not {folder!r}")
        self._folder = Path(folder)
        #: What an earlier job wrote about itself; empty if there was none.
        self.earlier: dict[str, Any] = {}
        try:
            try:
                self.earlier = dict(json.loads((self._folder / "job.json").read_text(encoding="utf-8")))
            except FileNotFoundError:
                if self._folder.exists() and any(not x.name.startswith(".") for x in self._folder.iterdir()):
                    raise KermackError(
                        f"{folder} holds other files. A checkpoint needs a folder of its own."
                    ) from None
        except (OSError, ValueError, TypeError) as error:
            raise KermackError(f"cannot use {folder} as a checkpoint: {error}") from None
        if self.earlier and self.earlier.get("format") != FORMAT:
            raise KermackError(f"{folder} is not a checkpoint that this version of Kermack reads")

    def claim(self, description: Mapping[str, Any]) -> None:
        """Begin a job, or go on with it if it is the same in every respect."""
        described = json.loads(json.dumps({"format": FORMAT, **description}, default=str))
        if not self.earlier:
            require_writable(self._folder / "job.json")
            write_text(self._folder / "job.json", json.dumps(described, indent=1))
        elif changed := [
            key
            for key in {**described, **self.earlier}
            # A checkpoint that names no tables is of a model whose values hold all that was read from them.
            if described.get(key) != self.earlier.get(key) and (key != "tables" or key in self.earlier)
        ]:
            raise KermackError(
                f"the checkpoint {self._folder} is of another job: it differs in its {listing(changed)}. "
                "Repeat that job, or use another folder."
            )

    def _path(self, number: int) -> Path:
        return self._folder / f"batch-{number:06d}.npz"

    def has(self, number: int) -> bool:
        return self._path(number).exists()

    def read(self, number: int) -> Parts | None:
        try:
            with self._path(number).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile):
            warn(f"{self._path(number)} is damaged, so that batch is done again")
            return None

    def write(self, number: int, parts: Parts) -> None:
        with replacing(self._path(number)) as scratch, scratch.open("wb") as file:
            np.savez(file, **parts)  # type: ignore[arg-type]
