"""A model as a Markov process: stages written out, values filled in, and what has no place refused."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, time_text
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ZERO, Expr, names_in, number, substitute, symbol
from kermack.model.model import Model, require_model
from kermack.model.structure import Flow
from kermack.model.transforms.delays import with_lagged_symbols
from kermack.model.transforms.noise import noise_coefficients
from kermack.model.transforms.stays import stays_of, visible, with_stages
from kermack.native.llvm.emit import without_cancellation
from kermack.simulation.equilibrium_start import settled

MOST_ENVIRONMENTS = 256


def cannot(verb: str, part: str, method: str, hint: str = "") -> KermackError:
    """The refusal of a part of a model, with the method whose ensembles can take its place."""
    ensemble = f"simulate(model, method='{method}', runs=1000)"
    return KermackError(f"{verb} cannot honour {part}. Simulate an ensemble: {ensemble}. {hint}".rstrip())


class Process:
    """The flows, switches, equations and noise of a model, as formulas in the states and t alone."""

    def __init__(self, model: Model, verb: str, *, whole: bool = False) -> None:
        """With `whole`, a start at equilibrium is rounded."""
        require_model(model)
        self.verb = verb
        self.model = with_lagged_symbols(with_stages(settled(model, whole=whole)))
        self.structure = structure = self.model.structure
        if structure.gamma_noises:
            raise cannot(verb, "gamma noise", "binomial")
        if structure.events:
            method = "langevin" if structure.noises or structure.derivatives else "ssa"
            raise cannot(verb, "events ('at', 'every' and 'when')", method)
        if stays_of(structure, fixed=True):
            raise cannot(verb, "a fixed stay", "ssa", "Or write the stay with 'after erlang(...)'.")
        if not structure.lagged.keys().isdisjoint(names_in(*structure.dynamic)):
            raise cannot(verb, "a delay", "langevin", "Or write a stay with 'after erlang(...)'.")
        self.compartments = structure.compartments
        #: The compartments, with their hidden parts, and then the variables.
        self.states = (*structure.compartments, *structure.variables)
        self.start: Array = np.array([self.model.values[name] for name in self.states])
        #: The flows, and then the equation of each variable as a flow into it.
        self.channels = (
            *structure.flows,
            *(
                Flow("", {}, {name: 1}, formula, structure.spans[name], shown=f"{name}'")
                for name, formula in structure.derivatives.items()
            ),
        )
        formulas = structure.inline(flow.rate for flow in (*self.channels, *structure.switches))
        size = len(self.channels)
        filled = self._filled(formulas)
        self.rates, self.switch_rates = filled[:size], filled[size:]
        noises = [self._filled(x) for x in noise_coefficients(self.model, formulas)]
        if any(x is not ZERO for noise in noises for x in noise[size:]):
            raise KermackError(f"{verb} cannot honour noise on a rate of switching. Remove that noise.")
        #: For each Wiener process that has an effect, its coefficient in each channel.
        self.noises = [noise[:size] for noise in noises if any(x is not ZERO for x in noise)]

    def _filled(self, formulas: Sequence[Expr]) -> list[Expr]:
        """With numbers for what holds still, so that a term switched off by a 0 is gone."""
        structure = self.structure
        still = (*structure.parameters, *(x for x in structure.variables if x not in structure.derivatives))
        values = {symbol(name): number(self.model.values[name]) for name in still}
        return without_cancellation(substitute(formulas, values))

    @cached_property
    def formulas(self) -> list[Expr]:
        return [*self.rates, *(x for noise in self.noises for x in noise), *self.switch_rates]

    @cached_property
    def uses_time(self) -> bool:
        return "t" in names_in(*self.formulas)

    @cached_property
    def stoichiometry(self) -> Array:
        """The change that each channel makes, over (state, channel)."""
        positions = {name: i for i, name in enumerate(self.states)}
        changes = np.zeros((len(self.states), len(self.channels)))
        for j, flow in enumerate(self.channels):
            for name, change in flow.changes.items():
                changes[positions[name], j] = change
        return changes

    @cached_property
    def names(self) -> list[str]:
        """The compartments and variables that the user knows."""
        return list(dict.fromkeys(map(visible, self.states)))

    @cached_property
    def summing(self) -> Array:
        """The matrix that adds up hidden parts, over (name, state)."""
        return np.eye(len(self.names))[:, [self.names.index(visible(x)) for x in self.states]]


class Environments:
    """The joint states of the environments that can be reached, the starting one first."""

    def __init__(self, process: Process) -> None:
        structure = process.structure
        for switch, rate in zip(structure.switches, process.switch_rates, strict=True):
            if not set(process.states).isdisjoint(names_in(rate)):
                raise cannot(
                    process.verb, f"the switch {switch.name}, whose rate depends on the state", "ssa"
                )
        held = [frozenset(x for x in structure.indicators if process.model.values[x])]
        self._moves: list[tuple[int, int, Flow]] = []
        self._rates: list[Expr] = []
        for old, current in enumerate(held):
            values = {symbol(x): number(x in current) for x in structure.indicators}
            for switch, rate in zip(
                structure.switches, substitute(process.switch_rates, values), strict=True
            ):
                following = current.difference(switch.sources).union(switch.targets)
                if rate is not ZERO and following != current:
                    if following not in held:
                        held.append(following)
                    self._moves.append((old, held.index(following), switch))
                    self._rates.append(rate)
            if len(held) > MOST_ENVIRONMENTS:
                raise cannot(
                    process.verb, f"more than {MOST_ENVIRONMENTS} joint states of environments", "ssa"
                )
        #: The value of each indicator, over (environment, indicator).
        self.indicators: Array = np.array([[x in each for x in structure.indicators] for each in held]) * 1.0
        self.labels = [environment_label(process, row) for row in self.indicators]
        self._constant = None if "t" in names_in(*self._rates) else self._generator(process.model.start_time)

    def __len__(self) -> int:
        return len(self.labels)

    def generator(self, time: float) -> Array:
        """Q, with the rate of switching from each row to each column."""
        return self._generator(time) if self._constant is None else self._constant

    def _generator(self, time: float) -> Array:
        matrix = np.zeros((len(self), len(self)))
        for (old, new, switch), rate in zip(self._moves, evaluate(self._rates, {"t": time}), strict=True):
            if not 0 <= rate < np.inf:
                raise bad_rate(switch, rate, f"at t = {time_text(time)}")
            matrix[old, new] += rate
            matrix[old, old] -= rate
        return matrix


def environment_label(process: Process, indicators: Array) -> str:
    """Such as "wet", or "wet, open" for two environments."""
    labels = [str(label) for index in process.structure.environments for label in index.labels]
    return ", ".join(label for label, held in zip(labels, indicators, strict=True) if held)


def bad_rate(flow: Flow, rate: float, where: str) -> KermackError:
    hint = "A random process needs rates of at least 0. Write a flow for each direction."
    return flow.span.error(f"the rate of {flow.name} is {rate:g} {where}", hint if np.isfinite(rate) else "")
