"""A model apart from its values: names, formulas and flows, with every index and loop expanded."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeVar, cast

from kermack.garbage_collector import no_collection
from kermack.model.expressions.expression import ZERO, Expr, fold, names_in, rebuild, symbol, total
from kermack.model.problem import Problem
from kermack.model.source import Source, Span

T = TypeVar("T")
Label = str | int
Kind = Literal["compartment", "variable", "parameter", "let", "flow", "trace"]


def element_name(name: str, labels: Sequence[Label]) -> str:
    """The name of one element of an indexed quantity, such as `C[child, adult]`."""
    if not labels:
        return name
    shown = (str(x) if not isinstance(x, str) or x.isidentifier() else f'"{x}"' for x in labels)
    return f"{name}[{', '.join(shown)}]"


@dataclass(frozen=True)
class Index:
    """A named list of labels, such as age groups."""

    name: str
    labels: tuple[Label, ...]

    @cached_property
    def numbered(self) -> bool:
        return all(isinstance(label, int) for label in self.labels)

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
class Stay:
    """A set time in a compartment: Erlang with this shape, or fixed if the shape is 0."""

    mean: Expr
    shape: int


@dataclass(frozen=True)
class Flow:
    """One kind of event in a model, such as an infection.

    Attributes:
        label: Its label with any subscripts, or "".
        sources: How many it takes from each compartment.
        targets: How many it gives to each.
        rate: How often it happens in a unit of time.
        span: Where it stands in the model's text.
        description: The comment beside it.
        stay: If there is one, the event happens when this stay ends, and `rate` is only a name.
        shown: In a model rewritten for a solver, the name of the flow that this is a part of.
    """

    label: str
    sources: Mapping[str, int]
    targets: Mapping[str, int]
    rate: Expr
    span: Span
    description: str = ""
    stay: Stay | None = None
    shown: str = ""

    @cached_property
    def changes(self) -> dict[str, int]:
        """The net change that one event makes to each compartment that it changes."""
        net = {name: -count for name, count in self.sources.items()}
        for name, count in self.targets.items():
            net[name] = net.get(name, 0) + count
        return {name: change for name, change in net.items() if change} if 0 in net.values() else net

    @property
    def arrow(self) -> str:
        """Its two sides, as in "S -> I"."""
        left, right = (
            " + ".join(name if count == 1 else f"{count} {name}" for name, count in side.items())
            for side in (self.sources, self.targets)
        )
        return f"{left} -> {right}".strip()

    @property
    def name(self) -> str:
        """What messages call the flow."""
        return self.shown or (f"{self.label} ({self.arrow})" if self.label else self.arrow)


@dataclass(frozen=True)
class Noise:
    """One Wiener or gamma process, and how strongly it shakes each parameter that it acts on."""

    intensities: Mapping[str, Expr]
    span: Span
    gamma: bool = False

    @property
    def intensity(self) -> Expr:
        """Of gamma noise, whose parameters all share one."""
        return next(iter(self.intensities.values()))


@dataclass(frozen=True)
class Event:
    """Assignments made at the time `first` and then every `period`, or when `condition` becomes true."""

    assignments: Mapping[str, Expr]
    span: Span
    first: Expr | None = None
    period: Expr | None = None
    condition: Expr | None = None
    #: Modifiers of `when`: "changes", "snapshot" and "rechecked".
    options: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Law:
    """A probability distribution by name, with its arguments in their usual order."""

    name: str
    arguments: tuple[Expr, ...]


#: The symbols for a target's R0, and for the day of the week of a row of data, where Monday is 0.
R0_SYMBOL, WEEKDAY = "#R0", "#weekday"


@dataclass(frozen=True)
class Count:
    """The events of one flow, "new" in an interval or in "total", each reported after any delay.

    The delay is `gamma(shape, rate)`, `lognormal(meanlog, sdlog)` or `fixed(duration)`.
    """

    kind: str
    label: str
    delay: Law | None = None


@dataclass(frozen=True)
class Observation:
    """How a series of data arises, or a target: a law "target NAME" of a formula and then NAME's arguments.

    Its arguments may use the symbols of `counts`, `data(column)`, `WEEKDAY` and `R0_SYMBOL`.
    """

    law: Law
    span: Span
    description: str
    #: When a target holds, unless it is a constant.
    time: Expr | None = None
    counts: Mapping[str, Count] = field(default_factory=dict)

    @property
    def formulas(self) -> tuple[Expr, ...]:
        """The arguments, and those of the reporting delays."""
        delays = (count.delay for count in self.counts.values() if count.delay)
        return (*self.law.arguments, *(x for delay in delays for x in delay.arguments))

    @cached_property
    def columns(self) -> dict[str, str]:
        """The column of the data that each symbol `data(column)` stands for."""
        return {x: x[len("data(") : -1] for x in names_in(*self.law.arguments) if x.startswith("data(")}


@dataclass(frozen=True)
class Unknown:
    """A value to estimate. A bound that is None is that of its prior, or else 0 below and none above."""

    low: Expr | None
    high: Expr | None
    prior: Law | None
    span: Span
    #: Under a "dirichlet" prior, whose argument is this one's concentration: the shares that add up to 1.
    simplex: tuple[str, ...] = ()


@dataclass(frozen=True)
class Requirement:
    """Something that the values of the parameters must satisfy."""

    condition: Expr
    span: Span
    message: str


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
    compartments: tuple[str, ...]
    variables: tuple[str, ...]
    parameters: tuple[str, ...]
    lets: tuple[str, ...]
    flows: tuple[Flow, ...]
    #: The equation of each variable that has one.
    derivatives: Mapping[str, Expr]
    #: States before the start, as formulas in t, where they are not the starting value.
    histories: Mapping[str, Expr]
    noises: tuple[Noise, ...]
    #: Each environment has one state for each label, which is 1 while it holds. Switches move that 1.
    environments: tuple[Index, ...]
    switches: tuple[Flow, ...]
    events: tuple[Event, ...]
    observations: Mapping[str, Observation]
    unknowns: Mapping[str, Unknown]
    requirements: tuple[Requirement, ...]
    infected: tuple[str, ...] | None
    #: The labels of the flows that the modeller counts as new infections.
    new_infections: frozenset[str] | None
    run: tuple[Expr, Expr] | None
    #: Parameters whose values decide the size of an index or a loop.
    sizing: frozenset[str]
    #: Expands the text again for other settings of the sizing parameters.
    resize: Callable[[Mapping[str, Any]], Structure] = field(repr=False)
    #: The statement `start at equilibrium`, until the start has been worked out.
    at_equilibrium: Span | None = None
    #: Known figures, by names such as "I / N at 30".
    targets: Mapping[str, Observation] = field(default_factory=dict)
    #: The date on which the run starts, or the name of its month, if `time` or a covariate's table gives it.
    start_date: str = ""
    #: The default of the methods that take fixed steps.
    step: Expr | None = None
    problem: Problem = field(default_factory=Problem)
    #: Only once delays have been resolved: the state and the lag that each such symbol stands for.
    lagged: Mapping[str, tuple[str, Expr]] = field(default_factory=dict)
    _derived: dict[Hashable, object] = field(default_factory=dict, init=False, repr=False)

    def derived(self, key: Hashable, make: Callable[[], T]) -> T:
        """Keep something that depends on the structure alone, such as its machine code."""
        if key not in self._derived:
            with no_collection():
                self._derived[key] = make()
        return cast("T", self._derived[key])

    def elements(self, name: str) -> tuple[str, ...]:
        return tuple(element for element in self.families[name].elements if element in self.definitions)

    @cached_property
    def measured(self) -> dict[str, Observation]:
        """All that a likelihood weighs: the observed series, and then the targets."""
        return {**self.observations, **self.targets}

    @cached_property
    def gamma_noises(self) -> tuple[Noise, ...]:
        return tuple(x for x in self.noises if x.gamma and x.intensities)

    @cached_property
    def wiener_noises(self) -> tuple[Noise, ...]:
        return tuple(x for x in self.noises if not x.gamma)

    @cached_property
    def data_columns(self) -> tuple[str, ...]:
        """The columns that observations read with `data(...)`, and that are not themselves observed."""
        read = (x for item in self.observations.values() for x in item.columns.values())
        return tuple(x for x in dict.fromkeys(read) if x not in self.observations)

    @cached_property
    def indicators(self) -> tuple[str, ...]:
        return tuple(
            element_name(index.name, [label]) for index in self.environments for label in index.labels
        )

    @cached_property
    def states(self) -> tuple[str, ...]:
        """Everything that changes during a run."""
        return (*self.compartments, *self.variables, *self.indicators)

    @cached_property
    def defined_parameters(self) -> tuple[str, ...]:
        """The parameters that follow others unless they are given a value, such as q = 1 - p, in order."""
        parameters = set(self.parameters)
        return tuple(
            name
            for name, x in self.definitions.items()
            if name in parameters and x.op != "number" and names_in(x) and not name.startswith("initial(")
        )

    @property
    def start_time(self) -> Expr:
        return self.inline(self.run)[0] if self.run else ZERO

    @cached_property
    def dynamic(self) -> list[Expr]:
        """Every formula that drives a run, without `let` names."""
        events = (x for event in self.events for x in (*event.assignments.values(), event.condition or ZERO))
        noises = (x for noise in self.noises for x in noise.intensities.values())
        rates = (flow.rate for flow in (*self.flows, *self.switches))
        return self.inline([*rates, *self.derivatives.values(), *noises, *events])

    def rewritten(self, change: Callable[[list[Expr]], list[Expr]], **fields: Any) -> Structure:
        """A structure with `change` applied to every formula that drives a run and every `let`."""
        formulas = [*self.dynamic, *self.inline(map(symbol, self.lets))]
        table = dict(zip(formulas, change(formulas), strict=True))

        def new(formula: Expr) -> Expr:
            return table[self.inline([formula])[0]]

        def each(formulas: Mapping[str, Expr]) -> dict[str, Expr]:
            return {name: new(formula) for name, formula in formulas.items()}

        changed: dict[str, Any] = {
            "definitions": {**self.definitions, **each({name: symbol(name) for name in self.lets})},
            "flows": tuple(replace(flow, rate=new(flow.rate)) for flow in self.flows),
            "switches": tuple(replace(flow, rate=new(flow.rate)) for flow in self.switches),
            "derivatives": each(self.derivatives),
            "noises": tuple(replace(noise, intensities=each(noise.intensities)) for noise in self.noises),
            "events": tuple(
                replace(x, assignments=each(x.assignments), condition=x.condition and new(x.condition))
                for x in self.events
            ),
        }
        return replace(self, **changed | fields)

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
        roots, known = list(expressions), self._inlined
        try:
            return [known[root] for root in roots]
        except KeyError:
            return fold(roots, rebuild, known)

    @cached_property
    def rates(self) -> list[Expr]:
        """The rate of each flow, without `let` names."""
        return self.inline(flow.rate for flow in self.flows)

    @cached_property
    def equations(self) -> dict[str, Expr]:
        """The time derivative of each state; for a compartment, its flows in less its flows out."""
        terms: dict[str, list[Expr]] = {name: [] for name in self.compartments}
        terms |= {name: [self.derivatives.get(name, ZERO)] for name in self.variables}
        for flow in self.flows:
            for name, change in flow.changes.items():
                term = abs(change) * flow.rate
                terms[name].append(term if change > 0 else -term)
        return {name: total(parts) for name, parts in terms.items()}
