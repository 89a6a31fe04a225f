"""A model as solvers see it: a vector of states, and formulas without `let` names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kermack.errors import KermackError
from kermack.model.evaluation import evaluate
from kermack.model.expression import Expr, names_in, total
from kermack.model.model import Model
from kermack.model.operations import Array
from kermack.model.properties import never_negative, vanishing_factors
from kermack.model.structure import Structure
from kermack.native.expressions import without_cancellation
from kermack.native.tape import Tape


def counter_name(label: str) -> str:
    """The state that counts the events of a flow since the start."""
    return f"total({label})"


class System:
    """The states and flows of a structure, with a counter for each flow label in `counted`."""

    def __init__(self, structure: Structure, counted: tuple[str, ...]) -> None:
        self.structure = structure
        self.states = (*structure.compartments, *map(counter_name, counted))
        self.positions = {name: i for i, name in enumerate(self.states)}
        self.rates = without_cancellation(structure.rates)
        #: For each flow, its change to each state that it changes, by position.
        self.changes = [{self.positions[x]: n for x, n in flow.changes.items()} for flow in structure.flows]
        for flow, changes in zip(structure.flows, self.changes, strict=True):
            if counter_name(flow.label) in self.positions:
                changes[self.positions[counter_name(flow.label)]] = 1

    @classmethod
    def of(cls, model: Model, counted: tuple[str, ...] = ()) -> System:
        return model.structure.derived(("system", counted), lambda: cls(model.structure, counted))

    @cached_property
    def equations(self) -> list[Expr]:
        terms: list[list[Expr]] = [[] for _ in self.states]
        for rate, changes in zip(self.rates, self.changes, strict=True):
            for i, change in changes.items():
                terms[i].append(change * rate if change > 0 else -(-change * rate))
        return [total(parts) for parts in terms]

    @cached_property
    def tape(self) -> Tape:
        """The equations as a function of the states, then time, then the parameters."""
        return Tape([*self.states, "t", *self.structure.parameters], self.equations)

    @cached_property
    def uses_time(self) -> bool:
        return "t" in names_in(*self.rates)

    @cached_property
    def unlimited_sources(self) -> list[tuple[int, ...]]:
        """For each flow, the states that it draws on though its rate may not vanish with them."""
        return [
            tuple(i for i, change in changes.items() if change < 0 and self.states[i] not in factors)
            for changes, factors in zip(self.changes, vanishing_factors(self.rates), strict=True)
        ]

    @cached_property
    def drainable(self) -> NDArray[np.bool_]:
        """For each state, whether some flow may go on taking from it when it is empty."""
        return np.isin(
            np.arange(len(self.states)), [i for sources in self.unlimited_sources for i in sources]
        )

    def doubtful_rates(self, model: Model) -> tuple[bool, ...]:
        """For each flow, whether its rate could be negative while no compartment is."""
        signed = frozenset(name for name, value in model.values.items() if value < 0) | {"t"}
        return self.structure.derived(
            ("doubtful", signed), lambda: tuple(not safe for safe in never_negative(self.rates, signed))
        )

    def start(self, model: Model) -> Array:
        return np.array([model.values.get(name, 0.0) for name in self.states])

    def values_at(self, model: Model, time: float, state: Array) -> dict[str, float]:
        return {**model.values, **dict(zip(self.states, state.tolist(), strict=True)), "t": time}

    def bad_rate(self, values: Mapping[str, float], *, negative: bool) -> KermackError | None:
        """The refusal of the first rate that is not a finite number, or that is `negative`."""
        for flow, rate in zip(self.structure.flows, evaluate(self.rates, values), strict=True):
            if not np.isfinite(rate) or (negative and rate < 0):
                used = names_in(*self.structure.inline([flow.rate]))
                hint = "A random method needs rates of at least 0. Write a flow for each direction."
                message = f"the rate of {flow.name} is {rate:g} {self.moment(values, used)}"
                return flow.span.error(message, hint if np.isfinite(rate) else "")
        return None

    def moment(self, values: Mapping[str, float], names: Sequence[str] = ()) -> str:
        """Say when, and in what state: "at t = 3, with S = 10, I = 2"."""
        shown = [name for name in names if name != "t"] or self.structure.compartments
        listed = ", ".join(f"{name} = {values[name]:.6g}" for name in shown[:12])
        return f"at t = {values['t']:.6g}, with {listed}{', ...' if len(shown) > 12 else ''}"
