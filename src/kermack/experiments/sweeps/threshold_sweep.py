"""Thresholds for many sets of values."""

import functools
import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.errors import KermackError, held_warnings
from kermack.experiments.execution.checkpoints import Checkpoint, Parts
from kermack.experiments.execution.executor import digest, identity, in_batches, texts
from kermack.experiments.sweeps.designs import Design
from kermack.model.model import Model
from kermack.model.value_sets import ValueSets, Varying
from kermack.theory.continuation.critical_value import QUANTITIES, reader
from kermack.theory.derivation import Derivation
from kermack.theory.invasion.vectorised_r0 import ThresholdBatch
from kermack.theory.regimes import regime
from kermack.theory.unavailable import UnavailableError, value_or_none

if TYPE_CHECKING:
    import xarray as xr

THRESHOLDS = (*QUANTITIES, "regime")
_BATCHES = 64


class _Thresholds:
    def __init__(self, model: Model, design: Design, names: Sequence[str]) -> None:
        self._varying, self._design, self._names = Varying(model, design.elements), design, names
        self._at_once = {"R0", "growth_rate"}.issuperset(names) and model.structure.sizing.isdisjoint(
            design.elements
        )
        self.size = max(math.ceil(len(design) / _BATCHES), 1024 if self._at_once else 16)

    def __call__(self, number: int, _threads: int | None) -> Parts:
        sets = ValueSets(self._varying, self._design.matrix[number * self.size :][: self.size])
        values, regimes, failures = np.full((len(sets), len(self._names)), np.nan), {}, {}
        near: Derivation | None = None
        with held_warnings():
            for row in np.flatnonzero(~self._together(sets, values)).tolist():
                try:
                    # Each set is derived afresh, so that none takes over the equilibrium of another.
                    here = Derivation(sets.model_of(row), near)
                    near, here.near_endemic = near or here, None
                except KermackError as error:
                    failures[row] = str(error)
                    continue
                reasons = []
                for k, name in enumerate(self._names):
                    try:
                        if name == "regime":
                            regimes[row] = regime(here).name
                        else:
                            values[row, k] = reader(here.model, name)(here)
                    except UnavailableError as error:
                        reasons.append(f"{name}: {error}")
                failures[row] = reasons[0] if reasons else ""
        return {
            "values": values,
            "regimes": texts(regimes, len(sets)),
            "failures": texts(failures, len(sets)),
        }

    def _together(self, sets: ValueSets, values: np.ndarray) -> np.ndarray:
        """Fill in the sets for which the first plain one's reasoning holds, and return which those are."""
        plain = sets.valid & (
            np.array([np.broadcast_to(sets.values[x], len(sets)) for x in sets.varying.moving]) > 0
        ).all(axis=0)
        if not self._at_once or plain.sum() < 8:
            return np.zeros_like(plain)
        rows, chosen = np.flatnonzero(plain), ValueSets(sets.varying, sets.matrix[plain])
        batch = value_or_none(lambda: ThresholdBatch.of(Derivation(chosen.model_of(0))))
        if batch is None:
            return np.zeros_like(plain)
        found = np.column_stack([batch(chosen, name) for name in self._names])
        holds = batch.holds(chosen) & np.isfinite(found).all(axis=1)
        for k in {
            int(k)
            for pick in (np.argmin, np.argmax)
            for k in pick(np.column_stack([chosen.matrix, found[:, 0]]), axis=0)
            if holds[k]
        }:
            full = value_or_none(functools.partial(getattr, Derivation(chosen.model_of(k)), self._names[0]))
            if full is None or not math.isclose(
                full, found[k, 0], rel_tol=1e-8, abs_tol=1e-12 * abs(found[holds, 0]).max()
            ):
                return np.zeros_like(plain)
        values[rows[holds]], plain[rows[~holds]] = found[holds], False
        return plain


def sweep_thresholds(
    model: Model,
    design: Design,
    names: Sequence[str],
    client: Any,
    folder: str | os.PathLike[str] | None,
    progress: bool | None,
) -> tuple["xr.Dataset", list[str]]:
    """The thresholds, and for each set the reason for the first that it lacks."""
    import xarray as xr

    make = functools.partial(_Thresholds, model, design, names)
    worker, checkpoint = make(), None if folder is None else Checkpoint(folder)
    if checkpoint is not None:
        checkpoint.claim(
            {
                **identity(model),
                "sets": [design.elements, digest(design.matrix)],
                "thresholds": names,
                "batches": worker.size,
            }
        )
    batches = list(
        in_batches(
            worker,
            make,
            math.ceil(len(design) / worker.size),
            threads=1,
            client=client,
            checkpoint=checkpoint,
            progress=progress,
        )
    )
    values, regimes, failures = (
        np.concatenate([parts[x] for parts in batches]) for x in ("values", "regimes", "failures")
    )
    columns = {
        name: regimes if name == "regime" else column for name, column in zip(names, values.T, strict=True)
    }
    variables = {
        name: (tuple(design.coordinates), x.reshape(design.shape), {"kind": "threshold"})
        for name, x in columns.items()
    }
    return design.labelled(xr.Dataset(variables, design.coordinates)), failures.tolist()
