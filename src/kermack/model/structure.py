"""A model apart from its values: names, formulas and flows, with every index and loop expanded."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeVar, cast

from kermack.model.expression import Expr, fold, rebuild, symbol, total
from kermack.model.source import Source, Span

T = TypeVar("T")
Label = str | int
Kind = Literal["compartment", "parameter", "let", "flow"]


def element_name(name: str, labels: Sequence[Label]) -> str:
    """The name of one element of an indexed quantity, such as `C[child, adult]`."""
    if not labels:
        return name
    shown = (str(x) if isinstance(x, int) or x.isidentifier() else f'"{x}"' for x in labels)
    return f"{name}[{', '.join(shown)}]"


@dataclass(frozen=True)
class Index:
    """A named list of labels, such as age groups."""

    name: str
    labels: tuple[Label, ...]

    @cached_property
    def positions(self) -> dict[Label, int]:
        return {label: position for position, label in enumerate(self.labels)}


@dataclass(frozen=True)
class Family:
    """A declared name: a single quantity, or an array of them over some indices."""

    name: str
    kind: Kind
    indices: tuple[Index, ...]
    description: str
    span: Span

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(index.labels) for index in self.indices)

    @cached_property
    def elements(self) -> tuple[str, ...]:
        """Element names in row-major order. A loop with a condition may leave some undefined."""
        keys = itertools.product(*(index.labels for index in self.indices))
        return tuple(element_name(self.name, key) for key in keys)


@dataclass(frozen=True)
class Flow:
    """An event that takes `sources`, gives `targets`, and happens `rate` times per unit of time."""

    label: str
    sources: Mapping[str, int]
    targets: Mapping[str, int]
    rate: Expr
    span: Span
    description: str = ""

    @cached_property
    def changes(self) -> dict[str, int]:
        """The net change that one event makes to each compartment that it changes."""
        net = {x: self.targets.get(x, 0) - self.sources.get(x, 0) for x in (*self.sources, *self.targets)}
        return {name: change for name, change in net.items() if change}

    @property
    def arrow(self) -> str:
        left, right = (
            " + ".join(name if count == 1 else f"{count} {name}" for name, count in side.items())
            for side in (self.sources, self.targets)
        )
        return f"{left} -> {right}".strip()

    @property
    def name(self) -> str:
        """What messages call the flow."""
        return f"{self.label} ({self.arrow})" if self.label else self.arrow


@dataclass(frozen=True, eq=False)
class Structure:
    """Everything that a model's text says. Models that differ only in values share one."""

    source: Source
    title: str
    time_unit: str
    indices: Mapping[str, Index]
    families: Mapping[str, Family]
    flow_families: Mapping[str, Family]
    #: The starting value, parameter value or formula of every element; each follows those that it uses.
    definitions: Mapping[str, Expr]
    spans: Mapping[str, Span]
    flows: tuple[Flow, ...]
    infected: tuple[str, ...] | None
    run: tuple[Expr, Expr] | None
    #: Parameters whose values decide the size of an index or a loop.
    sizing: frozenset[str]
    #: Expands the text again for other settings of the sizing parameters.
    resize: Callable[[Mapping[str, Any]], Structure] = field(repr=False)
    _derived: dict[Hashable, object] = field(default_factory=dict, init=False, repr=False)

    def derived(self, key: Hashable, make: Callable[[], T]) -> T:
        """Keep something that depends on the structure alone, such as its machine code."""
        if key not in self._derived:
            self._derived[key] = make()
        return cast("T", self._derived[key])

    def elements(self, name: str) -> tuple[str, ...]:
        return tuple(element for element in self.families[name].elements if element in self.definitions)

    def _of_kind(self, kind: Kind) -> tuple[str, ...]:
        return tuple(x for name, f in self.families.items() if f.kind == kind for x in self.elements(name))

    @cached_property
    def compartments(self) -> tuple[str, ...]:
        return self._of_kind("compartment")

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return self._of_kind("parameter")

    @cached_property
    def lets(self) -> tuple[str, ...]:
        return self._of_kind("let")

    @cached_property
    def _inlined(self) -> dict[Expr, Expr]:
        known: dict[Expr, Expr] = {}
        lets = set(self.lets)
        for name, formula in self.definitions.items():
            if name in lets:
                known[symbol(name)] = fold([formula], rebuild, known)[0]
        return known

    def inline(self, expressions: Iterable[Expr]) -> list[Expr]:
        """Replace each `let` by its formula, which leaves states, parameters and time."""
        return fold(list(expressions), rebuild, self._inlined)

    @cached_property
    def rates(self) -> list[Expr]:
        """The rate of each flow, without `let` names."""
        return self.inline(flow.rate for flow in self.flows)

    @cached_property
    def equations(self) -> dict[str, Expr]:
        """The time derivative of each compartment: its flows in, less its flows out."""
        terms: dict[str, list[Expr]] = {name: [] for name in self.compartments}
        for flow in self.flows:
            for name, change in flow.changes.items():
                term = abs(change) * flow.rate
                terms[name].append(term if change > 0 else -term)
        return {name: total(parts) for name, parts in terms.items()}
