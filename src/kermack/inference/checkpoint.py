"""What the checkpoint of a fit remembers of its job."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kermack.experiments.execution.checkpoints import Checkpoint
from kermack.experiments.execution.executor import digest, identity
from kermack.inference.data.series import Series
from kermack.model.model import Model

Folder = str | os.PathLike[str] | None


def claimed_for(
    model: Model, series: Sequence[Series], folder: Folder, *part: str, **settings: Any
) -> Checkpoint | None:
    """The checkpoint of a fit, or of a `part` of its work, which has a folder within that."""
    if folder is None:
        return None
    checkpoint = Checkpoint(Path(folder, *part))
    data = digest(*(array for x in series for array in (x.times, x.values, x.since, *x.columns.values())))
    checkpoint.claim({**identity(model), "data": data, **settings})
    return checkpoint
