"""The model that users hold: a structure and the values in force."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

from kermack.display import ShownInNotebook
from kermack.errors import KermackError, time_text
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import Expr, fold
from kermack.model.expressions.latex import equations_to_latex
from kermack.model.settings import element_values, merged, settable_name
from kermack.model.structure import Flow, Structure
from kermack.validation import finite_number


class Model(ShownInNotebook):
    """An immutable compartmental model. Make one with `load` or `parse`.

    Attributes:
        settings: The values given to `with_values`, as they were given.
        overrides: The same, element by element.
        values: The value of every parameter and the starting value of every state.
    """

    structure: Structure
    settings: Mapping[str, Any]
    overrides: Mapping[str, float]
    values: Mapping[str, float]

    def __init__(self, structure: Structure, settings: Mapping[str, Any] | None = None) -> None:
        named = {settable_name(structure, name): value for name, value in (settings or {}).items()}
        overrides: dict[str, float] = {}
        for name, value in named.items():
            overrides |= element_values(structure, name, value)
        vars(self).update(
            structure=structure,
            settings=MappingProxyType(named),
            overrides=MappingProxyType(overrides),
            values=MappingProxyType(_resolve(structure, overrides)),
        )

    def recast(self, structure: Structure, values: Mapping[str, float] | None = None) -> Model:
        """The same values on a structure derived from this one, for a solver's own use."""
        if structure is self.structure:
            return self
        model = object.__new__(Model)
        vars(model).update(vars(self), structure=structure, values={**self.values, **(values or {})})
        return model

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Model is immutable; with_values returns a changed copy")

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.structure.resize, dict(self.settings))

    def __repr__(self) -> str:
        sizes = f"{len(self.compartments)} compartments, {len(self.flows)} flows"
        return f"<Model {self.title!r}: {sizes}, {len(self.structure.parameters)} parameters>"

    def to_latex(self) -> str:
        """The model's equations, as an `align*` environment."""
        return equations_to_latex(self.structure)

    def with_values(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
        """A copy with other parameters or starting values. Those defined from them follow.

        An indexed name takes one number for all its elements, a nested list, or a mapping by label.
        `"k[2]"` names one element. Nothing is compiled again, unless the size of an index changes.

        Args:
            values: A mapping from names to values.
            **named: The same, as keywords.

        Returns:
            The changed model.

        Examples:
            >>> kermack.load("sir").with_values(beta=0.5).parameters["beta"]
            0.5
        """
        if values is not None and not hasattr(values, "keys"):
            raise KermackError(f"with_values takes a mapping of names to values, not {values!r}")
        given = copy.deepcopy(({} if values is None else dict(values)) | named)
        structure = self.structure
        settings = merged(structure, self.settings, given)
        sizes = (settings[x] for x in structure.sizing if x in settings)
        old_sizes = (self.values[x] for x in structure.sizing if x in settings)
        if any(finite_number("a size", new) != old for new, old in zip(sizes, old_sizes, strict=True)):
            structure = structure.resize(settings)
        return Model(structure, settings)

    @property
    def title(self) -> str:
        """The name given by `model`, or else that of the file."""
        return self.structure.title

    @property
    def time_unit(self) -> str:
        """The unit given by `time`."""
        return self.structure.time_unit

    @property
    def text(self) -> str:
        """The text that the model was read from. `settings` holds what has changed since."""
        return self.structure.source.text

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names of the compartments, element by element, such as `S[child]`."""
        return self.structure.compartments

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the states that are not counts of individuals."""
        return self.structure.variables

    @property
    def flows(self) -> tuple[Flow, ...]:
        """The flows, element by element."""
        return self.structure.flows

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter."""
        return {name: self.values[name] for name in self.structure.parameters}

    @property
    def start(self) -> dict[str, float]:
        """The starting value of each compartment and variable."""
        return {name: self.values[name] for name in (*self.compartments, *self.structure.variables)}

    @cached_property
    def run(self) -> tuple[float, float] | None:
        """The first and last time of the `run` statement."""
        if self.structure.run is None:
            return None
        first, last = evaluate(self.structure.inline(self.structure.run), self.values)
        if not (math.isfinite(first) and math.isfinite(last) and first < last):
            raise KermackError(
                f"'run {time_text(first)} to {time_text(last)}' must end after it starts, at a finite time"
            )
        return first, last

    @property
    def start_time(self) -> float:
        """The time at which a run starts."""
        return self.run[0] if self.run else 0.0


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise KermackError(
            f"a Model is needed, not {model!r:.60}. Make one with kermack.load or kermack.parse."
        )


def _restore(resize: Callable[[Mapping[str, Any]], Structure], settings: Mapping[str, Any]) -> Model:
    return Model(resize(settings), settings)


def _formulas(structure: Structure) -> list[tuple[str, Expr]]:
    lets = set(structure.lets)
    names = [name for name in structure.definitions if name not in lets]
    return list(zip(names, structure.inline(structure.definitions[name] for name in names), strict=True))


def _resolve(structure: Structure, overrides: Mapping[str, float]) -> dict[str, float]:
    values: dict[str, float] = {}
    known: dict[Expr, float] = {}
    by_zero: dict[Expr, bool] = {}

    def divides_by_zero(node: Expr, args: list[bool]) -> bool:
        return any(args) or (node.op == "div" and known[node.args[1]] == 0)

    for name, formula in structure.derived("formulas", lambda: _formulas(structure)):
        if name in overrides or formula.op == "number":
            values[name] = overrides.get(name, formula.value)
            continue
        (values[name],) = evaluate([formula], values, known)
        # "Zero wins" is for empty compartments. A value that is 0 / 0 is a mistake.
        if formula.op == "div" or not math.isfinite(values[name]):
            if fold([formula], divides_by_zero, by_zero)[0]:
                raise structure.spans[name].error(f"the value of {name} divides by zero")
            if not math.isfinite(values[name]):
                raise structure.spans[name].error(
                    f"the value of {name} is {values[name]}, not a finite number"
                )
    for requirement in structure.requirements:
        if not evaluate(structure.inline([requirement.condition]), values)[0]:
            raise requirement.span.error(requirement.message)
    for name in structure.compartments:
        if values[name] < 0:
            message = f"compartment {name} starts at {values[name]:g}, but cannot be negative"
            raise KermackError(message) if name in overrides else structure.spans[name].error(message)
    return values
