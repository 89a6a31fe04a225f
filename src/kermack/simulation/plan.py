"""A simulation that has been checked, and can be carried out whole or in parts."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.model.contacts import warn_of_transposed
from kermack.model.draws import always_random
from kermack.model.model import Model, require_model
from kermack.model.transforms.stays import stays_of
from kermack.model.value_sets import ValueSets, Varying
from kermack.simulation.covariate_reach import warn_beyond_tables
from kermack.simulation.events.discontinuities import time_switches
from kermack.simulation.method_record import Method
from kermack.simulation.methods import checked_options, method_named
from kermack.simulation.preparation import estimated_starts, prepared, random_advice
from kermack.simulation.request import Request, checked_times
from kermack.simulation.results.dataset import labelled, provenance, time_coordinate
from kermack.simulation.results.outputs import Outputs, checked_names
from kermack.simulation.system import System
from kermack.validation import check_memory, checked_seed, checked_threads, whole_number

if TYPE_CHECKING:
    import xarray as xr


class Runs(NamedTuple):
    #: Each output over (element, run, time).
    arrays: list[Array]
    attributes: dict[str, Any]
    stop_times: Array | None
    run_statistics: Array | None


def share_lanes(varying: Varying, system: System, method: Method) -> bool:
    """Whether runs with different values can go side by side. Lanes share their stops, and have no past,
    no events, and no start but the declared one."""
    structure = system.structure
    if (
        structure.lagged
        or structure.events
        or varying.model.structure.at_equilibrium
        or stays_of(structure, fixed=True)
        or not method.takes_sets(system)
    ):
        return False
    return not varying.affects(
        [structure.start_time, *(x for x, _ in time_switches(system.equations, system.states))]
    )


class Plan:
    def __init__(
        self,
        model: Model,
        times: ArrayLike | None,
        *,
        method: str = "ode",
        runs: int = 1,
        seed: int | None = None,
        outputs: Iterable[str] | None = None,
        flows: bool = False,
        threads: int | None = None,
        width: int | None = None,
        **options: Any,
    ) -> None:
        require_model(model)
        self.model, self.method = model, method_named(method)
        warn_of_transposed(model)
        solved = prepared(model, method)
        self.random = not self.method.deterministic or always_random(solved.structure)
        self.options, self.runs = checked_options(self.method, options), whole_number("runs", runs)
        if self.runs > 1 and not self.random:
            advice = random_advice(model)
            raise KermackError(
                f"method '{method}' gives the same path every time. For {runs} runs, {advice}."
            )
        if width not in (None, 1, 2, 4, 8, 16, 32, 64):
            raise KermackError(f"width must be a power of two up to 64, not {width!r}")
        names, structure = checked_names(outputs), solved.structure
        self.outputs = structure.derived(
            ("outputs", names, bool(flows)), lambda: Outputs(structure, names, flows)
        )
        system = System.of(solved, self.outputs.counted, continuous=self.method.deterministic)
        self._recorded, positions = self.outputs.recorded_of(system.recordable)
        self.request = Request(
            solved,
            system,
            checked_times(solved, times),
            positions,
            seed=checked_seed(seed) if self.random or seed is not None else 0,
            threads=None if threads is None else checked_threads(threads),
            width=None if width is None else int(width),
            rounded=estimated_starts(model) if self.method.counts else frozenset(),
        )
        warn_beyond_tables(model, self.request.times[-1])
        #: How many numbers one run takes.
        self.size = len(self.request.times) * max(self.outputs.size, len(self._recorded)) + 4

    def check_memory(self, runs: float) -> None:
        remedy = (
            "Ask for fewer runs, times or outputs; or for summary=True (--summary), "
            "which keeps only statistics of the runs."
        )
        check_memory(runs * self.size, remedy)

    def run(
        self,
        first: int,
        count: int,
        sets: ValueSets | None = None,
        deferred: list[int] | None = None,
        progress: bool | None = False,
        times: Array | None = None,
    ) -> Runs:
        """The runs from number `first`. With `sets`, each is made for every set: run k of set j is row k *
        sets + j."""
        request = self.request.but(
            times=self.request.times if times is None else times,
            first_run=first,
            runs=count * (len(sets) if sets else 1),
            sets=sets,
            deferred=deferred,
            progress=progress,
        )
        solution = self.method.solve(request, **self.options)
        values: Mapping[str, Array | float] = request.model.values
        if sets is not None:
            values = {
                **values,
                **{x: np.tile(sets.values[x], count) for x in sets.varying.moving & self.outputs.needs},
            }
        return Runs(
            self.outputs.compute(values, request.times, self._recorded, solution.values),
            solution.attributes,
            solution.stop_times,
            solution.run_statistics,
        )

    def attributes(self) -> dict[str, Any]:
        return {**provenance(self.model), "method": self.method.name} | (
            {"seed": self.request.seed} if self.random else {}
        )

    def dataset(self, done: Runs) -> "xr.Dataset":
        coordinates: dict[str, Any] = {"time": time_coordinate(self.model, self.request.times)}
        if self.random:
            coordinates["run"] = np.arange(self.runs)
        if done.stop_times is not None:
            coordinates["stop_time"] = ("run", done.stop_times)
        dimensions = ("run", "time") if self.random else ("time",)
        result = labelled(
            self.outputs.variables,
            [x if self.random else x[:, 0] for x in done.arrays],
            dimensions,
            coordinates,
        )
        result.attrs = self.attributes() | done.attributes
        return result
