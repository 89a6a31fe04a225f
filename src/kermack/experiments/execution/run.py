"""Carrying out an experiment: its checks, its checkpoint, and the gathering of its batches."""

import functools
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import KermackError, warn
from kermack.experiments.execution.checkpoints import Checkpoint, Parts
from kermack.experiments.execution.executor import digest, identity, in_batches
from kermack.experiments.execution.experiment import Experiment, add_attributes
from kermack.experiments.sweeps.designs import Design, marks_of
from kermack.model.model import Model
from kermack.simulation.request import checked_times
from kermack.validation import check_memory, checked_seed, finite_number

if TYPE_CHECKING:
    import xarray as xr

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def _quantiles(summary: bool | Sequence[float]) -> Sequence[float] | None:
    if isinstance(summary, bool | None):
        return QUANTILES if summary else None
    shares = sorted({finite_number("a quantile", x) for x in np.ravel(summary)})
    if not all(0 <= x <= 1 for x in shares):
        raise KermackError(f"summary takes True, or quantiles from 0 to 1, not {summary!r}")
    return shares


def run_experiment(
    model: Model,
    times: ArrayLike | None,
    design: Design | None,
    summary: bool | Sequence[float],
    client: Any,
    folder: str | os.PathLike[str] | None,
    progress: bool | None,
    options: dict[str, Any],
) -> "xr.Dataset":
    checkpoint, seed = None if folder is None else Checkpoint(folder), options["seed"]
    options = options | {
        "seed": checked_seed(checkpoint.earlier.get("seed") if checkpoint and seed is None else seed)
    }
    make = functools.partial(
        Experiment, model, checked_times(model, times), design, _quantiles(summary), options
    )
    experiment = make()
    _check_size(experiment)
    if checkpoint is not None:
        checkpoint.claim({**identity(model), **_description(experiment, options)})
    places = {"threads": options["threads"], "client": client, "checkpoint": checkpoint}
    return _gathered(
        experiment, in_batches(experiment, make, experiment.batches, progress=progress, **places)
    )


def _check_size(experiment: Experiment) -> None:
    cells = experiment.layout.cells
    if not cells:
        raise KermackError("there is nothing to report: outputs is empty")
    numbers = len(experiment.design or "1") * experiment.rows * cells
    if experiment.quantiles is None:
        experiment.plan.check_memory(numbers / experiment.plan.size)
    else:
        from kermack.experiments.outcomes.streaming_statistics import bins_for

        check_memory(numbers + 3 * cells * bins_for(cells), "Summarise fewer times, outputs or sets.")


def _description(experiment: Experiment, options: dict[str, Any]) -> dict[str, Any]:
    """All that decides the result, besides the model."""
    design, idle = experiment.design, ("threads", "width", *(["seed"] if not experiment.plan.random else []))
    return {
        "times": digest(experiment.layout.times),
        **{name: value for name, value in options.items() if name not in idle and value is not None},
        "sets": None if design is None else [design.elements, digest(design.matrix)],
        "summary": experiment.quantiles,
        "batches": [experiment.batch_sets, experiment.batch_runs],
    }


def _gathered(experiment: Experiment, batches: Iterable[Parts]) -> "xr.Dataset":
    design = experiment.design
    summary = experiment.summary() if experiment.quantiles is not None and design is None else None
    shape = (experiment.rows,) if design is None else (len(design), experiment.rows)
    blocks = (
        []
        if experiment.batches == 1
        else experiment.layout.blocks(np.empty((*shape, experiment.layout.cells)))
    )
    place, totals = 0, dict[str, Any]()
    failures, warnings = list[str](), list[str]()
    for parts in batches:
        attributes = (name for name in parts if name.startswith("attribute "))
        add_attributes(totals, {name.partition(" ")[2]: parts[name].item() for name in attributes})
        failures += parts["failures"].tolist() if design is not None else []
        warnings += parts["doubts"].tolist()
        if summary is not None:
            summary.merge(parts)
        elif experiment.batches == 1:
            blocks = [np.require(x, requirements="W") for x in experiment.blocks_of(parts)]
        else:
            for whole, part in zip(blocks, experiment.blocks_of(parts), strict=True):
                whole[:, place : place + part.shape[1]] = part
            place += part.shape[1]
    if summary is not None:
        blocks = experiment.layout.blocks(experiment.statistics(summary))
    if design is None:
        if warnings:
            where = f"{len(warnings)} of {experiment.batches} batches"
            among = f" (In {where}; runs are numbered within the first of those.)"
            warn(warnings[0] + (among if experiment.batches > 1 else ""))
        result = experiment.dataset(blocks, {}, {})
    else:
        shaped = [x.reshape(len(x), *design.shape, *x.shape[2:]) for x in blocks]
        result = design.labelled(
            experiment.dataset(shaped, design.coordinates, marks_of(design, failures, warnings))
        )
    result.attrs |= totals
    return result
