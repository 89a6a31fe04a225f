"""Runs of one model under many sets of values: in the vector lanes where they can be, else one by one."""

import time
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, held_warnings
from kermack.model.draws import has_draws
from kermack.model.model import Model
from kermack.model.value_sets import ValueSets, Varying
from kermack.native.llvm.compiler import host
from kermack.simulation.covariate_reach import warn_beyond_tables
from kermack.simulation.methods import METHODS
from kermack.simulation.plan import share_lanes
from kermack.simulation.preparation import prepared
from kermack.simulation.request import Request
from kermack.simulation.system import System


class SetRuns(NamedTuple):
    #: Over (recorded state, set, time). NaN throughout a set that failed.
    values: Array
    #: Why each such set failed, and the first warning of each that had one.
    failures: dict[int, str]
    warnings: dict[int, str]


class SetRunner:
    """Made once for many calls with the same times. A time before a set's start reports the start."""

    def __init__(
        self,
        varying: Varying,
        times: Array,
        counted: tuple[str, ...],
        needs: Collection[str],
        options: Mapping[str, Any],
        threads: int | None = 1,
    ) -> None:
        self._varying, self._counted, self._options = varying, counted, options
        self._solve = METHODS["ode"].solve
        if has_draws(varying.model.structure):
            raise KermackError(
                "events make random draws, so this model has no single deterministic run. "
                "Use a particle filter, as with method 'pmmh'."
            )
        warn_beyond_tables(varying.model, times[-1])
        model = prepared(varying.model, "ode")
        system = System.of(model, counted, continuous=True)
        #: The states that are recorded, in order.
        self.recorded = [name for name in system.recordable if name in needs]
        places = np.flatnonzero([name in needs for name in system.recordable])
        self._times, self._seconds = times, 1e-5
        self._request = Request(
            model, system, np.maximum(times, model.start_time), places, threads=threads, progress=False
        )
        self.in_lanes = share_lanes(varying, system, METHODS["ode"])

    def run(self, sets: ValueSets) -> SetRuns:
        if self.in_lanes:
            deferred: list[int] = np.flatnonzero(~sets.valid).tolist()
            request = replace(
                self._request,
                runs=len(sets),
                sets=sets,
                deferred=deferred,
                width=host().width,
                threads=self._threads_for(len(sets)),
            )
            began = time.perf_counter()
            result = SetRuns(self._solve(request, **self._options).values, {}, {})
            self._seconds = (time.perf_counter() - began) / len(sets)
        else:
            deferred = list(range(len(sets)))
            result = SetRuns(np.empty((len(self.recorded), len(sets), len(self._times))), {}, {})
        if deferred:
            self._one_by_one(sets, sorted(set(deferred)), result)
        return result

    def _threads_for(self, count: int) -> int | None:
        """Starting threads takes a millisecond, so a short batch does without. Results are the same."""
        return self._request.threads if count * self._seconds > 0.01 else 1

    def _one_by_one(self, sets: ValueSets, rows: list[int], result: SetRuns) -> None:
        for row in rows:
            with held_warnings() as warnings:
                try:
                    result.values[:, row] = self._alone(sets.model_of(row))
                except KermackError as error:
                    result.values[:, row], result.failures[row] = np.nan, str(error)
            if warnings:
                result.warnings[row] = warnings[0]

    def _alone(self, model: Model) -> Array:
        model = prepared(model, "ode")
        system = System.of(model, self._counted, continuous=True)
        # A delay of exactly 0 leaves no lagged symbol, and the state itself takes its place.
        lagged = self._request.model.structure.lagged
        places = [
            system.recordable.index(x if x in system.recordable else lagged[x][0]) for x in self.recorded
        ]
        request = Request(
            model,
            system,
            np.maximum(self._times, model.start_time),
            np.array(places, dtype=np.int64),
            progress=False,
        )
        return self._solve(request, **self._options).values[:, 0]
