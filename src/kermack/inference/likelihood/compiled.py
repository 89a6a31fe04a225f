"""The log-likelihood of a deterministic model as part of a program, which gives its exact gradient."""

import math
from collections.abc import Sequence

import numpy as np

from kermack.arrays import Array, Integers
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.measurement import Measurement, Reading, first_time
from kermack.inference.likelihood.reporting_delays import LAG, Counting
from kermack.inference.likelihood.reproduction_number import write_r0
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import ONE, Expr, call, names_in, symbol
from kermack.model.structure import R0_SYMBOL
from kermack.native.adjoint.program import Program
from kermack.simulation.gradients.obstacles import obstacle
from kermack.simulation.gradients.run import DifferentiableRun
from kermack.simulation.gradients.unknowns import Split, Unknowns
from kermack.simulation.system import counter_name

#: Added to the mean of a count, so that a hopeless point still shows which way is up.
LEAST_MEAN = 1e-280
_VALUE = "#observed"


def likelihood_obstacle(measurement: Measurement) -> str:
    """What the model has that rules out exact gradients, or nothing."""
    formulas = [x for reading in measurement.readings for x in reading.formulas]
    found = obstacle(measurement.varying, measurement.solved, formulas)
    return found or (
        "a reporting delay whose counts must be laid out anew for each set of values"
        if measurement.moves
        else ""
    )


class CompiledMeasurement:
    """What each series reads of a run, as rows of a program whose `values` are the rows of the unknowns."""

    def __init__(self, program: Program, values: Integers, measurement: Measurement) -> None:
        self._program, self._measurement = program, measurement
        self.unknowns = unknowns = Unknowns(program, measurement.varying, values)
        if R0_SYMBOL in measurement.needs:
            unknowns.bind(R0_SYMBOL, write_r0(unknowns))
        grid = measurement.grid
        self.run = DifferentiableRun(
            unknowns, measurement.solved, grid, measurement.counted, measurement.needs
        )
        self._states = dict(self.run.states)
        for label in (x for x in measurement.counted if counter_name(x) in measurement.needs):
            self._states[counter_name(label)] = self.run.totals(label)
        self._events = {label: rows[1:] for label, rows in self.run.steps.items()}
        for label, rate in zip(measurement.counted, measurement.settled_rates, strict=False):
            columns = {"t": np.full(len(measurement.past), grid[0]), "#length": measurement.past}
            past = self._worked_out(unknowns.split([rate * symbol("#length")], columns, self.run.start))
            self._events[label] = np.append(self._events[label], past)
        self._weights: dict[int, Array | Integers] = {}

    def _worked_out(self, split: Split) -> Integers:
        return self._program.apply(split.formulas, split.inputs())

    def _lag_weights(self, counting: Counting) -> Array | Integers:
        """Numbers; or rows, if the delay is estimated."""
        varying, quadrature = self._measurement.varying, counting.quadrature
        if not varying.affects([counting.density]):
            (density,) = evaluate_arrays([counting.density], {**varying.model.values, LAG: counting.nodes})
            return np.asarray(quadrature @ np.broadcast_to(density, counting.nodes.shape), dtype=float)
        from scipy import sparse

        columns = {"t": counting.nodes, LAG: counting.nodes}
        densities = self._worked_out(self.unknowns.split([counting.density], columns, {}))[:, 0]
        terms, weights = sparse.coo_array(quadrature), self._program.new(quadrature.shape[0])
        self._program.weighted_sums(weights[terms.row], densities[terms.col], terms.data.astype(float))
        return weights

    def _count(self, counting: Counting, size: int) -> Integers:
        sources = self._events[counting.label][counting.cells]
        if counting.density is ONE and np.array_equal(counting.rows, np.arange(size)):
            return sources
        if id(counting.quadrature) not in self._weights:
            self._weights[id(counting.quadrature)] = self._lag_weights(counting)
        counts, weights = self._program.new(size), self._weights[id(counting.quadrature)]
        self._program.weighted_sums(counts[counting.rows], sources, weights[counting.classes])
        return counts

    def split(self, reading: Reading, formulas: list[Expr], columns: dict[str, Array]) -> Split:
        """Formulas in what a series reads and in further columns, for each of its rows."""
        given = {x: self._states[x][reading.at] for x in names_in(*formulas) if x in self._states}
        given |= {name: self._count(x, len(reading.at)) for name, x in reading.counts.items()}
        return self.unknowns.split(formulas, {**reading.columns, **columns}, given)

    def add_likelihood(self, series: Sequence[Series]) -> None:
        splits = []
        for reading, data in zip(self._measurement.readings, series, strict=True):
            first, *rest = reading.formulas
            first = first + LEAST_MEAN if reading.law.mean_of_count else first
            density = reading.law.checked_log_density(symbol(_VALUE), first, *rest)
            splits.append(self.split(reading, [density], {_VALUE: data.values}))
        varying = self._measurement.varying
        conditions = [
            *varying.conditions,
            *(call("ge", symbol(x), 0) for x in varying.compartments if x not in varying.names),
        ]
        start = varying.model.structure.start_time
        conditions += [call("le", start, first_time(varying.model, series))] * varying.affects([start])
        checks = [call("if", x, 0, -math.inf) for x in conditions]
        self.unknowns.rows([x for split in splits for x in split.wanted()])
        self.unknowns.bindings.add_terms(varying.expanded(checks))
        for split in splits:
            self._program.apply(split.formulas, split.inputs(), as_terms=True)
