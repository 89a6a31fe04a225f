"""The objective and the constraints as functions of the decisions on a grid of times, with their gradients.

The inputs are each control's value in each stretch of the grid, then what is chosen, then the ceilings of the
peaks. The outputs are the objective, and the excess of each constraint at each of its points.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from kermack.arrays import Array, Integers
from kermack.control.outcomes import BESIDE, course, reproduction_number, uses_r0
from kermack.control.setting import Setting, integral_name
from kermack.errors import KermackError, held_warnings
from kermack.inference.likelihood.reproduction_number import write_r0
from kermack.model.expressions.expression import ZERO, Expr, apply, names_in, number, symbol
from kermack.model.structure import R0_SYMBOL, Event
from kermack.model.value_sets import Varying
from kermack.native.adjoint.formulas import slot
from kermack.native.adjoint.program import Evaluator, Program
from kermack.native.llvm.compiler import host
from kermack.simulation.gradients.run import DifferentiableRun
from kermack.simulation.gradients.unknowns import Unknowns
from kermack.simulation.system import counter_name

#: A run may take no more steps than this; and with fewer than the second, a stiff flow is not worth
#: compiling.
MOST_STEPS, _MANY_STEPS = 50_000, 1000
#: Of differences, as a share of a decision's range.
_STEP = 1e-5


class Responses(ABC):
    def __init__(self, setting: Setting, grid: Array) -> None:
        self.setting, self.grid, problem = setting, grid, setting.problem
        self._count = count = len(grid) - 1
        self.size = len(problem.controls) * count + len(problem.choices) + len(setting.ceilings)
        beside = BESIDE * (grid[-1] - grid[0])
        #: The points of the run: just after each time of the grid, and then the last moment of each stretch.
        self._times = np.concatenate([grid[:-1] + beside, grid[-1:], grid[1:] - beside])
        assert problem.objective is not None
        #: Those of the constraints, and then of the ceilings.
        self.excesses = [
            *(x.excess for x in setting.constraints),
            *(problem.measures[x].formula - symbol(x) for x in setting.ceilings),
        ]
        self._formulas = [-problem.objective if problem.maximise else problem.objective, *self.excesses]
        self._points = [self._points_of(x) for x in self._formulas]
        #: For each output but the objective: the number of its excess, and its time.
        self.owners = np.repeat(np.arange(len(self.excesses)), [len(x) for x in self._points[1:]])
        self.times = self._times[np.concatenate(self._points)[1:]]

    def _points_of(self, formula: Expr) -> Integers:
        """A formula in both states and controls jumps between stretches, so it is tested on both sides."""
        moving, controls = self.setting.moving(formula), set(self.setting.problem.controls)
        if not moving:
            return np.array([self._count])
        return np.arange(
            self._count if moving <= controls else len(self._times) if moving & controls else self._count + 1
        )

    @abstractmethod
    def values(self, inputs: Array) -> Array:
        """The outputs, averaged over the sets of unknowns. They are NaN if a run fails."""

    @abstractmethod
    def gradients(self, inputs: Array, weights: Array) -> Array:
        """Over (row, input), for each row of weights of the outputs."""


class AdjointResponses(Responses):
    """One backward pass gives a row of gradients, and each lane takes one row for one set of unknowns."""

    def __init__(self, setting: Setting, grid: Array) -> None:
        super().__init__(setting, grid)
        problem, count, program, known = setting.problem, self._count, Program(), setting.sets.varying.names
        steering, chosen = program.new(len(problem.controls), count), program.new(len(problem.choices))
        ceilings, drawn = program.new(len(setting.ceilings)), program.new(len(known))
        self._unknowns = unknowns = Unknowns(
            program, Varying(setting.steered, [*problem.choices, *known]), np.append(chosen, drawn)
        )
        if uses_r0(problem):
            plain = Unknowns(
                program, Varying(setting.model, unknowns.varying.names), np.append(chosen, drawn)
            )
            unknowns.bind(R0_SYMBOL, write_r0(plain))
        structure, slack = setting.solved.structure, BESIDE * (grid[-1] - grid[0]) / 2
        integrals = [integral_name(name) for name, x in problem.measures.items() if x.kind == "integral"]
        read = structure.inline([*self._formulas, *(x.formula for x in problem.measures.values())])
        needs = [*(x for x in names_in(*read) if x in structure.states), *integrals]

        def steered(time: float) -> dict[str, int]:
            stretch = min(max(int(grid.searchsorted(time + slack)) - 1, 0), count - 1)
            return dict(zip(problem.controls, steering[:, stretch].tolist(), strict=True))

        run = DifferentiableRun(unknowns, setting.solved, grid, problem.counted, needs, steered)
        self._states = {
            x: np.append(y, y[:-1] if x in problem.controls else y[1:]) for x, y in run.states.items()
        }
        whole = {counter_name(x): int(run.totals(x)[-1]) for x in problem.counted}
        whole |= dict(zip(setting.ceilings, ceilings.tolist(), strict=True))
        for name, each in (x for x in problem.measures.items() if x[0] not in whole):
            formula = symbol(integral_name(name)) if each.kind == "integral" else each.formula
            rows = self._rows(formula, self._points_of(formula) if each.kind == "peak" else np.array([count]))
            while len(rows) > 1:
                pairs = np.column_stack([rows[: (len(rows) + 1) // 2], rows[len(rows) // 2 :]])
                rows = program.apply([apply("max", slot(0), slot(1))], pairs)[:, 0]
            whole[name] = int(rows[0])
        for name, row in whole.items():
            unknowns.bind(name, row)
        outputs = np.concatenate([self._rows(*x) for x in zip(self._formulas, self._points, strict=True)])
        inputs, weights = (
            np.concatenate([steering.ravel(), chosen, ceilings, drawn]),
            program.new(len(outputs)),
        )
        longest = {"max_step": (grid[-1] - grid[0]) / 1000} if run.uses_time else {}
        accuracy, width = (
            run.accuracy(setting.tolerance / 1000, max_steps=MOST_STEPS, **longest),
            host().lanes,
        )
        self._forwards = Evaluator(
            program, inputs, width, wanted="outputs", outputs=outputs, accuracy=accuracy
        )
        program.apply([slot(0) * slot(1)], np.column_stack([outputs, weights]), as_terms=True)
        self._backwards = Evaluator(program, np.append(inputs, weights), width, accuracy=accuracy)
        self._suited = False

    @property
    def too_dense(self) -> bool:
        return self._forwards.too_dense

    def _rows(self, formula: Expr, points: Integers) -> Integers:
        formulas = self.setting.solved.structure.inline([formula])
        given = {x: self._states[x][points] for x in names_in(*formulas) if x in self._states}
        split = self._unknowns.split(formulas, {"t": self._times[points]}, given)
        return self._unknowns.program.apply(split.formulas, split.inputs())[:, 0]

    def _points_for(self, inputs: Array, weights: Array) -> Array:
        drawn = self.setting.sets.matrix
        points = np.empty((len(weights), len(drawn), self.size + drawn.shape[1] + weights.shape[1]))
        points[..., : self.size], points[..., self.size : self.size + drawn.shape[1]] = inputs, drawn
        points[..., self.size + drawn.shape[1] :] = weights[:, None]
        return points.reshape(-1, points.shape[2])

    def values(self, inputs: Array) -> Array:
        points = self._points_for(inputs, np.zeros((1, 0)))
        if not self._suited:
            self._backwards.set_accuracy(self._forwards.suit(points, _MANY_STEPS))
            self._suited = True
        return np.asarray(self._forwards(points).outputs.mean(axis=0))

    def gradients(self, inputs: Array, weights: Array) -> Array:
        found = self._backwards(self._points_for(inputs, weights)).gradients[:, : self.size]
        return np.asarray(found.reshape(len(weights), -1, self.size).mean(axis=1))


class DifferencedResponses(Responses):
    """For models that have no exact gradients: central differences of runs by the usual solver."""

    def __init__(self, setting: Setting, grid: Array) -> None:
        super().__init__(setting, grid)
        structure, controls = setting.steered.structure, setting.problem.controls
        self._names = [f"#{x}@{k}" for x in controls for k in range(self._count)]
        changes = (
            Event({x: symbol(f"#{x}@{k}") for x in controls}, setting.problem.spans[0], first=number(time))
            for k, time in enumerate(grid[: -1 if controls else 0].tolist())
        )
        self._structure = replace(
            structure,
            parameters=(*structure.parameters, *self._names),
            definitions={**structure.definitions, **dict.fromkeys(self._names, ZERO)},
            events=(*changes, *structure.events),
        )
        self._order = np.argsort(self._times)
        self._last: tuple[bytes, Array] = b"", np.zeros(0)

    def _outputs(self, inputs: Array, drawn: Array) -> Array:
        setting, problem, given = self.setting, self.setting.problem, iter(inputs.tolist())
        steering, chosen, ceilings = (
            dict(zip(x, given, strict=False)) for x in (self._names, problem.choices, setting.ceilings)
        )
        values = chosen | dict(zip(setting.sets.varying.names, drawn.tolist(), strict=True))
        model = setting.steered.with_values(values).recast(self._structure, steering)
        run, places = course(model, self._times[self._order], problem.counted), np.argsort(self._order)
        whole = {x: run.values[x][-1] for x in map(counter_name, problem.counted)}
        for name, each in problem.measures.items():
            (found,) = run([symbol(integral_name(name)) if each.kind == "integral" else each.formula])
            whole[name] = found.max() if each.kind == "peak" else found[-1]
        whole |= (
            {R0_SYMBOL: reproduction_number(setting.model.with_values(values))} if uses_r0(problem) else {}
        )
        run.values.update(whole | ceilings)
        return np.concatenate([x[places[y]] for x, y in zip(run(self._formulas), self._points, strict=True)])

    def values(self, inputs: Array) -> Array:
        try:
            with held_warnings():  # the plan's own run gives those that matter
                return np.asarray(
                    np.mean([self._outputs(inputs, x) for x in self.setting.sets.matrix], axis=0)
                )
        except KermackError:
            return np.full(1 + len(self.owners), np.nan)

    def gradients(self, inputs: Array, weights: Array) -> Array:
        if self._last[0] != inputs.tobytes():
            setting, controls = self.setting, len(self.setting.problem.controls)
            bounds = np.repeat(
                setting.bounds, [self._count] * controls + [1] * len(setting.problem.choices), axis=0
            )
            bounds = np.vstack([bounds, *([x - abs(x) - 1, x + abs(x) + 1] for x in inputs[len(bounds) :])])
            columns, here = np.zeros((self.size, 1 + len(self.owners))), self.values(inputs)
            for k, (low, high) in enumerate(bounds):
                ends = (inputs[k] + _STEP * (high - low) * np.array([-1, 1])).clip(
                    min(low, inputs[k]), max(high, inputs[k])
                )
                sides = [
                    here if x == inputs[k] else self.values(np.where(np.arange(self.size) == k, x, inputs))
                    for x in ends
                ]
                columns[k] = (sides[1] - sides[0]) / (np.ptp(ends) or 1.0)
            self._last = inputs.tobytes(), columns.T
        return np.asarray(weights @ self._last[1])
