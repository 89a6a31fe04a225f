"""A problem at a model's values: the limits of each decision, and every constraint with its scale."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.control.outcomes import (
    jump_times,
    mean_of,
    outcomes,
    sampling_times,
    uses_r0,
    with_integrals,
)
from kermack.errors import KermackError, listing, time_text
from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ONE, ZERO, Expr, names_in, number, substitute, symbol
from kermack.model.model import Model
from kermack.model.problem import Constraint, Decision
from kermack.model.structure import Event, Structure
from kermack.model.transforms.events import followers
from kermack.model.transforms.stays import visible
from kermack.model.value_sets import ValueSets, Varying
from kermack.simulation.preparation import prepared
from kermack.simulation.system import System

#: The most times at which a control with `every` may change.
MOST_PERIODS = 5000
#: A constraint counts as met within this share of its scale.
FEASIBLE = 2e-5


class Timing(NamedTuple):
    """When a control may leave its baseline. With a period of 0, it may change at any time."""

    first: float
    last: float
    period: float

    @property
    def changes(self) -> Array:
        """The times that a period allows, with both ends."""
        count = math.ceil((self.last - self.first) / self.period - 1e-9)
        return np.append(self.first + self.period * np.arange(count), self.last)


class Setting:
    """`sets` are the values of the unknowns over which outcomes are averaged, and `earliest` is the default
    start of the controls. `tolerance` is relative to the objective, or to its range over the starts if that
    is smaller."""

    def __init__(self, sets: ValueSets, earliest: float, tolerance: float) -> None:
        self.sets, self.model, self.tolerance = sets, sets.varying.model, tolerance
        model, structure = self.model, self.model.structure
        self.problem = problem = structure.problem
        assert model.run is not None
        self.first, self.last = model.run
        #: Over (decision, end), with the controls first.
        self.names = [*problem.controls, *problem.choices]
        self.bounds = np.array([self._bounds(x, problem.decisions[x]) for x in self.names])
        self.timings = [self._timing(problem.decisions[x], earliest) for x in problem.controls]
        self._steered = {*problem.controls, *followers(structure, problem.controls, model.overrides)}
        #: The model with each control as a variable, and one more for each integral.
        self.steered = self._with_integrals()
        self.solved = prepared(self.steered, "ode")
        self._require_effects()
        hidden = self._non_negative()
        #: The user's, and then those that keep compartments from going below 0.
        self.constraints = [*problem.constraints, *hidden]
        pieces = sampling_times(model, problem, self.constraints)
        #: The times within the run at which something jumps, and about how long the quickest change takes.
        self.jumps, lengths = jump_times(model, problem)[1:-1], np.ptp(pieces, axis=1)
        self.quickest = 12 * float(np.quantile(lengths, 0.03))
        self.baseline = mean_of(
            [outcomes(sets.model_of(k), problem, self.constraints, pieces) for k in range(len(sets))]
        )
        for k, each in enumerate(hidden, len(problem.constraints)):
            # A margin for the solvers' errors, since a negative compartment would stop other commands.
            values, share = self.baseline.larger[k], 2 * FEASIBLE if self.is_path(each) else 1e-9
            self.constraints[k] = replace(
                each, smaller=number(max(min(share * values.max(), values.min() / 2), 0.0))
            )

    def _values(self, *formulas: Expr) -> list[float]:
        return evaluate(self.model.structure.inline(formulas), self.model.values)

    def _bounds(self, name: str, decision: Decision) -> list[float]:
        low, high = self._values(decision.low, decision.high)
        if not -math.inf < low <= high < math.inf:
            raise decision.span.error(f"this leaves {name} no finite range: from {low:g} to {high:g}")
        return [low, high]

    def _timing(self, decision: Decision, earliest: float) -> Timing:
        first, last, period = self._values(
            decision.first or number(earliest), decision.last or number(self.last), decision.period or ONE
        )
        first, last = max(first, self.first), min(last, self.last)
        if not first < last:
            raise decision.span.error(
                f"this control has no time to act: from {time_text(first)} to {time_text(last)}",
                "Let the run go on for longer.",
            )
        if decision.period and not (last - first) / MOST_PERIODS <= period < math.inf:
            raise decision.span.error(
                f"'every' takes a positive time that leaves at most {MOST_PERIODS:,} periods"
            )
        return Timing(first, last, period if decision.period else 0.0)

    def _with_integrals(self) -> Model:
        structure, problem = self.model.structure, self.problem

        def make() -> Structure:
            integrals = {
                integral_name(x): y.formula for x, y in problem.measures.items() if y.kind == "integral"
            }
            held = {x: symbol(x) for x in problem.controls}
            events = (
                *structure.events,
                *[Event(held, problem.spans[0], first=number(self.last))] * bool(held),
            )
            return replace(with_integrals(structure, integrals, problem), events=events)

        return Model(structure.derived(("steered", self.last), make), self.model.settings)

    def _require_effects(self) -> None:
        problem, structure = self.problem, self.model.structure
        if uses_r0(problem) and (found := self._steered.intersection(names_in(*structure.dynamic))):
            raise KermackError(
                f"R0 has no single value while {listing(sorted(found))} changes over time. Use 'choose' for "
                f"it."
            )
        assert problem.objective is not None
        sides = [y for x in problem.constraints for y in (x.smaller, x.larger)]
        read = [
            *structure.dynamic,
            problem.objective,
            *sides,
            *(x.formula for x in problem.measures.values()),
        ]
        read += [*(x.stay.mean for x in structure.flows if x.stay), *structure.histories.values()]
        read += [y for x in structure.events for y in (x.first, x.period) if y]
        used = set(names_in(*structure.inline(read)))
        for name, each in problem.decisions.items():
            reach = {name, *followers(structure, [name], self.model.overrides)}
            starts = () if each.steered else Varying(self.model, [name]).moving & {*structure.states}
            if used.isdisjoint(reach) and not starts:
                raise each.span.error(f"nothing depends on {name}{' after the start' * each.steered}")

    def _non_negative(self) -> list[Constraint]:
        structure, system, span = self.model.structure, System.of(self.solved), self.problem.spans[0]
        assigned = {x for event in structure.events for x in event.assignments}
        pairs = zip(system.states, system.guarded, system.drainable, strict=True)
        drained = dict.fromkeys(
            visible(x) for x, guarded, drainable in pairs if guarded and (drainable or x in assigned)
        )
        chosen = Varying(self.model, self.problem.choices)
        starts = dict(
            zip(chosen.compartments, chosen.expanded([*map(symbol, chosen.compartments)]), strict=True)
        )
        return [
            *(Constraint(f"{x} >= 0", ZERO, symbol(x), span, True) for x in drained),
            *(
                Constraint(f"{x} >= 0 at the start", ZERO, y, span, True)
                for x, y in starts.items()
                if {*structure.states}.isdisjoint(names_in(y))
            ),
        ]

    def moving(self, formula: Expr) -> set[str]:
        """The names in a formula that change during a run."""
        structure = self.solved.structure
        return {"t", *structure.states}.intersection(names_in(*structure.inline([formula])))

    def is_path(self, constraint: Constraint) -> bool:
        return bool(self.moving(constraint.smaller) or self.moving(constraint.larger))

    @cached_property
    def ceilings(self) -> list[str]:
        """The peaks that become variables of the search, each of which its formula must stay under. That is
        smooth, and right where a lower peak does no harm."""
        values: Mapping[str, float] = {**self.model.values, **self.baseline.measures}
        assert self.problem.objective is not None
        aim = -self.problem.objective if self.problem.maximise else self.problem.objective
        judged = self.model.structure.inline(
            [aim, *(x.excess for x in self.constraints if not self.is_path(x))]
        )
        peaks = [
            name for name, x in self.problem.measures.items() if x.kind == "peak" and len(self.sets) == 1
        ]
        # A weight may be 0 at the baseline, so the middle of the ranges is tried.
        middle = {symbol(x): number(y.mean()) for x, y in zip(self.names, self.bounds, strict=True)}
        return [
            x
            for x in peaks
            if min(evaluate(substitute(derivatives(judged, {symbol(x): ONE}), middle), values)) >= 0
        ]

    def limit(self, k: int) -> float:
        """The size of the side of a constraint that no run changes; or 0."""
        each, found = self.constraints[k], self.baseline
        fixed = {*self.solved.structure.parameters} - {*Varying(self.model, self.problem.choices).moving}
        sides = zip(
            self.model.structure.inline([each.smaller, each.larger]),
            (found.smaller, found.larger),
            strict=True,
        )
        return max((abs(float(y[k, 0])) for x, y in sides if fixed.issuperset(names_in(x))), default=0.0) * (
            k < len(self.problem.constraints)
        )


def integral_name(measure: str) -> str:
    return f"#{measure}"
