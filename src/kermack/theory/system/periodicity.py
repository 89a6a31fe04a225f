"""What recurs in a model, and with what period. Periodicity is proved from the form of each formula."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import (
    RANDOM,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    names_in,
    rebuild,
    walk,
)
from kermack.model.expressions.operations import COMPARISONS
from kermack.model.expressions.properties import depends_on
from kermack.model.model import Model
from kermack.model.structure import Event, Structure
from kermack.model.transforms.events import assigned_parameters, followers
from kermack.native.llvm.emit import constants_of
from kermack.simulation.events.discontinuities import distinct, jump_times, time_switches

#: A common period may be this many times the longest of its parts.
_LONGEST_CYCLE = 12
#: The two Gauss points of a step.
GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6


class _Shift(NamedTuple):
    """A formula is `slope * t` plus something that repeats with each of `periods`. NaN if that is not
    known."""

    slope: float
    periods: frozenset[float]
    #: The formula, with its parts that do not repeat held at the start.
    held: Expr


def _recurring(formula: Expr, values: Mapping[str, float], start: Expr) -> _Shift:
    timed = depends_on([formula], {"t"})

    def visit(node: Expr, args: list[_Shift]) -> _Shift:
        if node is TIME or not timed[node]:
            return _Shift(float(node is TIME), frozenset(), start if node is TIME else node)
        slopes, periods = [x.slope for x in args], frozenset[float]().union(*(x.periods for x in args))
        slope = math.nan if any(slopes) else 0.0
        if node.op in ("add", "neg"):
            slope = sum(slopes) * (-1 if node.op == "neg" else 1)
            slope = 0.0 if abs(slope) <= 1e-12 * abs(slopes[0]) else slope
        elif node.op == "mul" and not all(timed[x] for x in node.args):
            slope = sum(slopes) * evaluate([x for x in node.args if not timed[x]], values)[0]
        elif node.op == "div" and not timed[node.args[1]]:
            slope = slopes[0] / (evaluate(node.args[1:], values)[0] or math.nan)
        elif node.op in ("floor", "ceil", "sin", "cos", "tan") and 0 < abs(slopes[0]) < math.inf:
            stepwise = node.op in ("floor", "ceil")
            slope, periods = (
                slopes[0] if stepwise else 0.0,
                periods | {(1 if stepwise else 2 * math.pi) / abs(slopes[0])},
            )
        if slope == 0:
            return _Shift(0.0, periods, node)
        return _Shift(slope, periods, rebuild(node, [x.held for x in args]))

    return fold([formula], visit)[0]


def common_period(periods: Iterable[float]) -> float | None:
    """The least common multiple, or None if there is none within reach."""
    ordered = sorted(set(periods), reverse=True)
    for multiple in range(1, _LONGEST_CYCLE + 1 if ordered else 0):
        ratios = [multiple * ordered[0] / x for x in ordered]
        if all(abs(x - round(x)) <= 1e-9 * x for x in ratios):
            return multiple * ordered[0]
    return None


def _separated(structure: Structure) -> tuple[list[Expr], list[Expr]]:
    """The rates, with each choice by time alone as a weighted sum; and their parts that depend on time
    alone."""
    if "t" not in names_in(*structure.rates):
        return structure.rates, []
    moving = {
        *structure.states,
        *structure.lagged,
        *(flow.rate.name for flow in structure.flows if flow.stay),
    }
    # Parameters that events set may change within a period too, so they are not folded into its parts.
    assigned = assigned_parameters(structure)
    moving |= {*assigned, *followers(structure, assigned)}
    on_time, on_state = depends_on(structure.rates, {"t"}), depends_on(structure.rates, moving)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "if" and on_state[node] and on_time[node.args[0]] and not on_state[node.args[0]]:
            return apply("ne", args[0], ZERO) * args[1] + apply("not", args[0]) * args[2]
        return rebuild(node, args)

    rates = fold(structure.rates, visit)
    parts = [x for x in constants_of(rates, moving) if "t" in names_in(x)]
    return rates, parts


class Seasons:
    """The periodic parts of a model in flows."""

    def __init__(self, model: Model) -> None:
        self._model, structure = model, model.structure
        self.rates, parts = structure.derived("separated", lambda: _separated(structure))
        #: Each part of the rates that recurs, and its formula with all else held at the start.
        self.parts: dict[Expr, Expr] = {}
        #: Whether something changes with time in another way.
        self.changing = "t" in names_in(*structure.inline(x.rate for x in structure.switches))
        periods: list[float] = []
        for part in parts:
            held = _recurring(part, model.values, structure.start_time).held
            own = _recurring(held, model.values, structure.start_time).periods
            self.changing |= held is not part
            if own and self._varies(held, max(own)):
                self.parts[part], periods = held, [*periods, *own]
        events = [x for x in structure.events if self._acts(x)]
        self.pulses = [x for x in events if self._recurs(x)]
        self.changing |= len(self.pulses) < len(events)
        self.rate_periods = periods
        if (periods or self.pulses) and self.period(self.pulses) is None:
            self.parts, self.pulses, self.rate_periods, self.changing = {}, [], [], True

    def _varies(self, formula: Expr, period: float) -> bool:
        """A season of no amplitude is none."""
        edges = self.edges(period, [formula], np.zeros(0), 97)
        values = evaluate_arrays([formula], {**self._model.values, "t": edges[:-1] + 0.37 * np.diff(edges)})[
            0
        ]
        return bool(np.ptp(values) != 0)

    def _acts(self, event: Event) -> bool:
        """A campaign that reaches nobody is none. Time and conditions could hide an effect, so they count
        as one."""
        structure = self._model.structure
        formulas = structure.inline(event.assignments.values())
        if any(
            node is TIME or node.op in ("draw", "if", "min", "max", "floor", "ceil", *COMPARISONS)
            for node in walk(formulas)
        ):
            return True
        assigned = assigned_parameters(structure)
        free = [*structure.states, *structure.lagged, *assigned, *followers(structure, assigned)]
        values = {
            **self._model.values,
            **dict(zip(free, np.random.default_rng(0).uniform(1, 2, len(free)).tolist(), strict=True)),
        }
        return evaluate(formulas, values) != [values[name] for name in event.assignments]

    def _recurs(self, event: Event) -> bool:
        """Whether an event does the same for ever. One that halves a parameter again and again does not."""
        structure = self._model.structure
        changed = set(assigned_parameters(structure))
        settings = structure.inline(x for name, x in event.assignments.items() if name in changed)
        return (
            event.period is not None
            and not any(x.marks & RANDOM for x in event.assignments.values())
            and evaluate(structure.inline([event.period]), self._model.values)[0] > 0
            and "t" not in names_in(*structure.inline(event.assignments.values()))
            and changed.union(structure.states).isdisjoint(names_in(*settings))
        )

    def period(self, pulses: Iterable[Event]) -> float | None:
        lengths = self._model.structure.inline(x.period or ZERO for x in pulses)
        return common_period([*self.rate_periods, *evaluate(lengths, self._model.values)])

    def edges(self, period: float, formulas: list[Expr], moments: Array, steps: int) -> Array:
        """The ends of about this many steps over one period from the start. No step holds a jump or a
        moment."""
        first = self._model.start_time
        jumps = jump_times(time_switches(formulas, ()), self._model.values, first, first + period)
        stops = np.concatenate([[first], distinct([jumps, moments], first, first + period), [first + period]])
        counts = np.maximum(np.ceil(np.diff(stops) / period * steps), steps // 32).astype(int)
        return np.asarray(np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), stops))

    def at(self, times: Array) -> dict[str, Array]:
        """The value of each recurring part, by the name of the parameter that stands for it."""
        values = evaluate_arrays(list(self.parts.values()), {**self._model.values, "t": times})
        return dict(zip(self.names, values, strict=True))

    @property
    def names(self) -> list[str]:
        return [f"#season{k}" for k in range(len(self.parts))]

    @cached_property
    def means(self) -> dict[str, float]:
        if not self.parts:
            return {}
        period = self.period([]) or 1.0
        edges = self.edges(
            period,
            list(self.parts.values()),
            np.zeros(0),
            int(256 * min(period / min(self.rate_periods), 40)),
        )
        steps = np.diff(edges)[:, None]
        return {
            name: float((x * steps).sum() / (2 * period))
            for name, x in self.at(edges[:-1, None] + steps * GAUSS).items()
        }
