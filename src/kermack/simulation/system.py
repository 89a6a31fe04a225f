"""A model as solvers see it: a vector of states, and formulas without `let` names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, time_text
from kermack.garbage_collector import no_collection
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import (
    TIMED,
    ZERO,
    Expr,
    marked,
    names_in,
    symbol,
    total,
    walk,
)
from kermack.model.expressions.properties import never_negative, vanishing_factors
from kermack.model.expressions.terms import terms_of
from kermack.model.model import Model
from kermack.model.structure import Structure
from kermack.model.transforms.delayed_switches import is_switch_clock
from kermack.model.transforms.stays import summed, visible
from kermack.native.interpreter.tape import Tape
from kermack.native.llvm.emit import without_cancellation


def counter_name(label: str) -> str:
    """The state that counts the events of a flow since the start."""
    return f"total({label})"


#: The state that integrates the rate of switching, under `ode`.
HAZARD = "#hazard"


def jacobian_blocks(tape: Tape, inputs: Array, size: int) -> Iterator[tuple[Integers, Array]]:
    """Some columns at a time, because the tape holds a derivative of every register for each."""
    count = max(16, 1_000_000 // len(tape.registers))
    for first in range(0, size, count):
        columns = np.arange(first, min(first + count, size))
        yield columns, tape.expansion(inputs, columns)[:, 1:]


class System:
    """The states and flows of a structure, with a counter for each flow label in `counted`.

    The switches of the environment are flows like any other, unless the system is `continuous`.
    """

    def __init__(self, structure: Structure, counted: tuple[str, ...], continuous: bool) -> None:
        self.structure, self.counted, self.continuous = structure, counted, continuous
        self.flows = (*structure.flows, *structure.switches)
        self.states = (*structure.states, *map(counter_name, counted), *([HAZARD] if continuous else []))
        self.positions = {name: i for i, name in enumerate(self.states)}
        #: What a run can record: the states, then the lagged symbols.
        self.recordable = (*self.states, *structure.lagged)
        # The end of a fixed stay is scheduled, and has no rate.
        self.rates = without_cancellation(
            structure.inline(ZERO if flow.stay else flow.rate for flow in self.flows)
        )
        #: For each flow, its change to each state that it changes, by position.
        self.changes = [{self.positions[x]: n for x, n in flow.changes.items()} for flow in self.flows]
        for flow, changes in zip(self.flows, self.changes, strict=True):
            if flow.label and counter_name(flow.label) in self.positions:
                changes[self.positions[counter_name(flow.label)]] = 1
        if continuous:
            self.changes[len(structure.flows) :] = [{self.positions[HAZARD]: 1}] * len(structure.switches)

    @classmethod
    def of(cls, model: Model, counted: tuple[str, ...] = (), *, continuous: bool = False) -> System:
        structure, continuous = model.structure, continuous and bool(model.structure.switches)
        return structure.derived(("system", counted, continuous), lambda: cls(structure, counted, continuous))

    @cached_property
    def equations(self) -> list[Expr]:
        terms: list[list[Expr]] = [[] for _ in self.states]
        for rate, changes in zip(self.rates, self.changes, strict=True):
            for i, change in changes.items():
                term = rate if change in (1, -1) else abs(change) * rate
                terms[i].append(term if change > 0 else -term)
        derivatives = without_cancellation(self.structure.inline(self.structure.derivatives.values()))
        for name, derivative in zip(self.structure.derivatives, derivatives, strict=True):
            terms[self.positions[name]].append(derivative)
        return [total(parts) for parts in terms]

    @cached_property
    def tape(self) -> Tape:
        """The equations as a function of the states, time, the parameters and the lagged symbols."""
        return Tape([*self.states, "t", *self.structure.parameters, *self.structure.lagged], self.equations)

    @cached_property
    def uses_time(self) -> bool:
        return bool(marked([*self.equations, *self.rates], TIMED))

    @cached_property
    def past_varies(self) -> bool:
        histories = (self.structure.histories.get(name, ZERO) for name, _ in self.structure.lagged.values())
        return "t" in names_in(*self.structure.inline(histories))

    @cached_property
    @no_collection()
    def unlimited_sources(self) -> list[tuple[int, ...]]:
        """For each flow, the states that it draws on though its rate may not vanish with them."""
        return [
            tuple(i for i, change in changes.items() if change < 0 and self.states[i] not in factors)
            for changes, factors in zip(self.changes, vanishing_factors(self.rates), strict=True)
        ]

    @cached_property
    def overdrawn_sources(self) -> list[tuple[int, ...]]:
        """For each flow, the states that one event could take below zero."""
        pairs = zip(self.changes, self.unlimited_sources, strict=True)
        return [
            tuple(i for i, change in changes.items() if i in unlimited or change < -1)
            for changes, unlimited in pairs
        ]

    @cached_property
    def drainable(self) -> list[bool]:
        """For each state, whether something may go on taking from it when it is 0."""
        drained = [i for sources in self.unlimited_sources for i in sources]
        for name in self.structure.derivatives:
            losses = [
                x.size for x in terms_of(self.equations[self.positions[name]], self.recordable) if x.negative
            ]
            # The clock of a switch is set back to 0 at every step, so it too needs an absolute tolerance.
            if is_switch_clock(name) or any(name not in factors for factors in vanishing_factors(losses)):
                drained.append(self.positions[name])
        return np.isin(np.arange(len(self.states)), drained).tolist()  # type: ignore[no-any-return]

    @cached_property
    def saturating(self) -> list[str]:
        """The variables with a loss such as x / (K + x), and none that goes on at 0. Beyond its pole that
        loss looks just as it does far above 0, so a long step may cross both unawares."""

        def saturates(name: str) -> bool:
            divisors = (x.args[1] for x in walk([self.equations[self.positions[name]]]) if x.op == "div")
            return any(x.op == "add" and symbol(name) in x.args for x in divisors)

        return [
            x for x in self.structure.derivatives if saturates(x) and not self.drainable[self.positions[x]]
        ]

    @cached_property
    def guarded(self) -> list[bool]:
        """For each state, whether going below zero deserves a warning."""
        compartments = {*self.structure.compartments, *self.saturating}
        return [name in compartments and not name.endswith(("#old", "#new")) for name in self.states]

    @cached_property
    def table(self) -> tuple[Integers, Integers]:
        """The changes as arrays: `entries[starts[j] : starts[j + 1]]` are the (state, change) of flow j."""
        entries = np.array([entry for changes in self.changes for entry in changes.items()], dtype=np.int64)
        return np.cumsum([0, *map(len, self.changes)], dtype=np.int64), entries.reshape(-1, 2)

    @cached_property
    def propagators(self) -> list[tuple[str, Expr]]:
        """The name and the rate of each flow and of each variable's equation."""
        equations = (
            (
                f"{name}'" if name == visible(name) else f"exit from {visible(name)}, for each individual,",
                self.equations[self.positions[name]],
            )
            for name in self.structure.derivatives
        )
        return [*((flow.name, rate) for flow, rate in zip(self.flows, self.rates, strict=True)), *equations]

    def possibly_negative_rates(self, model: Model) -> tuple[bool, ...]:
        """For each flow, whether its rate could be negative while no compartment is."""
        signed = frozenset(name for name, value in model.values.items() if value < 0) | {
            "t",
            *self.structure.variables,
        }
        return self.structure.derived(
            ("doubtful", signed), lambda: tuple(not safe for safe in never_negative(self.rates, signed))
        )

    def shared_drains(self, model: Model, name: str) -> list[str]:
        """The exits from a compartment with a stay whose rates do not vanish with it.

        Each hidden part gives its share of such a rate, so the formula alone looks as if it did.
        """
        parts = [x for x in self.structure.compartments if visible(x) == name != x]
        values = self.values_at(model, model.start_time, self.start(model) + 1) | dict.fromkeys(parts, 1e-100)
        exits = (
            flow.name
            for flow, rate in zip(self.flows, evaluate(self.rates, values), strict=True)
            if rate > 1e-20 and any(flow.changes.get(part, 0) < 0 for part in parts)
        )
        return list(dict.fromkeys(exits))

    @cached_property
    def starting_symbols(self) -> list[Expr]:
        """The start of each state in terms of the model's own values. Everybody begins in the first stage."""
        names = (name.removesuffix("#1") for name in self.states)
        return [
            symbol(name) if name == visible(name) and name in self.structure.definitions else ZERO
            for name in names
        ]

    def start(self, model: Model) -> Array:
        return np.array([model.values.get(name, 0.0) for name in self.states])

    def values_at(self, model: Model, time: float, state: Array) -> dict[str, float]:
        """For messages; lagged values are given as the present ones."""
        values = {**model.values, **dict(zip(self.states, state.tolist(), strict=True)), "t": float(time)}
        return values | {name: values[lagged] for name, (lagged, _) in self.structure.lagged.items()}

    def bad_rate(self, values: Mapping[str, float], *, negative: bool) -> KermackError | None:
        """The refusal of the first rate that is not a finite number, or that is `negative`."""
        spans = [
            *(flow.span for flow in self.flows),
            *(self.structure.spans[visible(x)] for x in self.structure.derivatives),
        ]
        known: dict[Expr, float] = {}
        for number, ((name, formula), span) in enumerate(zip(self.propagators, spans, strict=True)):
            (rate,) = evaluate([formula], values, known)
            if not np.isfinite(rate) or (
                rate < 0 and (negative or len(self.structure.flows) <= number < len(self.flows))
            ):
                hint = "A random method needs rates of at least 0. Write a flow for each direction."
                return span.error(
                    f"the rate of {name} is {rate:g} {self.moment(values, names_in(formula))}",
                    hint if np.isfinite(rate) else "",
                )
        return None

    def moment(self, values: Mapping[str, float], names: Sequence[str] = ()) -> str:
        """Say when, and in what state: "at t = 3, with S = 10, I = 2"."""
        shown = [name for name in names if name != "t"] or self.structure.states
        # Hidden variables, unlike the hidden parts of a compartment, add up to nothing that the user knows.
        hidden = {x for x in self.structure.variables if x != visible(x)}
        shown = [x for x in shown if x not in hidden and not ("#" in x and x in self.structure.lagged)]
        listed = ", ".join(
            f"{name} = {value:.6g}"
            for name, value in summed(shown[:12], (values[x] for x in shown[:12])).items()
        )
        return f"at t = {time_text(values['t'])}, with {listed}{', ...' if len(shown) > 12 else ''}"
