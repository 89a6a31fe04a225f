"""Third pass: declared names and indices, expanded on demand so that their order does not matter."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from kermack.language.covariates import Covariates
from kermack.language.expansion.references import LARGEST_EXPANSION, Context, Member, too_large
from kermack.language.expansion.scope import Scope
from kermack.language.syntax import Node
from kermack.language.tables import table_labels, table_values
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import (
    DELAYED,
    RANDOM,
    ZERO,
    Expr,
    apply,
    names_in,
    number,
    substitute,
    symbol,
)
from kermack.model.source import Span
from kermack.model.structure import Family, Index, Kind, Label, Requirement, element_name
from kermack.validation import finite_number

_LONGEST_CHAIN = 40


@dataclass(frozen=True)
class Item:
    """One item of a declaration: `reference = value`, repeated by `loops`."""

    kind: Kind
    reference: Node
    value: Node
    loops: Sequence[Node]
    description: str

    @property
    def name(self) -> Node:
        return self.reference.children[0]


@dataclass(frozen=True)
class Key:
    """The labels of one element, and for each the index or loop variable that it came from."""

    labels: tuple[Label, ...]
    origins: tuple[Index | str, ...]


class Declarations(Scope):
    """The names of one model text, under the settings that size its indices."""

    def __init__(
        self,
        items: Sequence[Item],
        indices: Sequence[Node],
        environments: Sequence[Node],
        settings: Mapping[str, Any],
    ) -> None:
        super().__init__()
        self.sizing: set[str] = set()
        #: The parameters that `initial` stands for, with their formulas and places.
        self.initials: dict[str, tuple[Expr, Span]] = {}
        self._settings = settings
        self._items: dict[str, list[Item]] = {}
        self._index_nodes: dict[str, Node] = {}
        self._indices: dict[str, Index] = {}
        self._implied: dict[str, Index] = {}
        self._families: dict[str, Family] = {}
        self._elements: dict[str, dict[str, tuple[Item, Context]]] = {}
        self._constants: dict[str, float] = {}
        self._pending: list[str] = []
        self._tables: dict[tuple[str, Span], Callable[[str], float]] = {}
        self._covariates: dict[Span, Covariates] = {}
        self.start_date = ""
        #: The model's unit of time and its `run` statements, by which a table's dates are read.
        self.time_unit, self.runs = "", list[Node]()
        self._environments = [node.children[0].text for node in environments]
        for node in (*indices, *environments):
            self._claim(node.children[0])
            self._index_nodes[node.children[0].text] = node
        for item in items:
            earlier = self._items.get(item.name.text, [item])[0]
            arity = len(item.reference.children)
            # An array may be given piece by piece.
            if (
                earlier is item
                or earlier.kind != item.kind
                or not 1 < arity == len(earlier.reference.children)
            ):
                self._claim(item.name)
            self._items.setdefault(item.name.text, []).append(item)

    def _claim(self, name: Node) -> None:
        if name.text == "t":
            raise name.span.error("'t' is the time, and cannot be declared", "Choose another name.")
        if name.text in self._items or name.text in self._index_nodes:
            first = self._index_nodes.get(name.text) or self._items[name.text][0].name
            raise name.span.error(
                f"'{name.text}' is declared twice", f"The first is on line {first.span.line}."
            )

    def names(self) -> Collection[str]:
        return self._items

    def index_names(self) -> Collection[str]:
        return self._index_nodes

    def environment_names(self) -> Collection[str]:
        return self._environments

    def defines(self, name: str, element: str) -> bool:
        return element in self._elements[name]

    @contextlib.contextmanager
    def _resolving(self, what: str, span: Span) -> Iterator[None]:
        if what in self._pending:
            raise span.error(f"{what} depends on itself")
        if len(self._pending) > _LONGEST_CHAIN:
            raise span.error(f"sizes depend on each other through more than {_LONGEST_CHAIN} names")
        self._pending.append(what)
        yield
        self._pending.pop()

    def index(self, name: str) -> Index:
        if name not in self._indices:
            head, domain = self._index_nodes[name].children
            labels: list[Label] = []
            with self._resolving(f"index {name}", head.span):
                for node in domain.children:
                    if node.kind == "range":
                        labels += self.whole_range(node, Context())
                        if len(labels) > LARGEST_EXPANSION:
                            raise too_large(node)
                    elif node.kind == "call" and node.children[0].text == "table":
                        labels += table_labels(node, name)
                    elif node.kind == "sum" and all(x.kind != "reference" for x in node.children):
                        raise node.span.error("this is not a label", f'Quote it: "{node.span.text}"')
                    else:
                        labels.append(node.bare_name or self.label(node, Context()))
            self.spend(len(labels), domain)
            one_range = [node.kind for node in domain.children] == ["range"]
            if not one_range and len(set(map(str, labels))) < len(labels):
                raise domain.span.error(f"index {name} holds the same label twice")
            self._indices[name] = Index(name, tuple(labels))
        return self._indices[name]

    def family(self, name: str) -> Family:
        if name not in self._families:
            items = self._items[name]
            first = items[0]
            with self._resolving(f"the size of {name}", first.name.span):
                expanded = [(item, *pair) for item in items for pair in self._expand(item)]
            indices = self.axes(name, [key for _, key, _ in expanded], len(first.reference.children) - 1)
            self.spend(max(0, math.prod(len(index.labels) for index in indices) - len(expanded)), first.name)
            elements: dict[str, tuple[Item, Context]] = {}
            for item, key, context in expanded:
                element = element_name(name, key.labels)
                if element in elements:
                    raise item.reference.span.error(f"{element} is declared twice")
                elements[element] = item, context
            self._elements[name] = elements
            self._families[name] = Family(name, first.kind, indices, first.description, first.name.span)
        return self._families[name]

    def _expand(self, item: Item) -> Iterator[tuple[Key, Context]]:
        """Each element that an item declares, with the context in which its value is read."""
        subscripts = item.reference.children[1:]
        for context in self.repeat(item.loops, Context()):
            spread = {i: index for i, x in enumerate(subscripts) if (index := self._spread(x, context))}
            self.spend(math.prod(len(index.labels) for index in spread.values()), item.reference)
            names = [index.name for index in spread.values()]
            for positions in itertools.product(*(range(len(index.labels)) for index in spread.values())):
                entry = tuple(zip(positions, spread.values(), strict=True))
                members = {i: self.members(index)[p] for i, (p, index) in zip(spread, entry, strict=True)}
                bound = {x: m for x, m in zip(names, members.values(), strict=True) if names.count(x) == 1}
                yield self.key(subscripts, context, members), Context({**context.members, **bound}, entry)

    def _spread(self, subscript: Node, context: Context) -> Index | None:
        """The index, if a subscript of a declaration stands for all its labels."""
        if subscript.kind == "range":
            return Index(subscript.span.text, tuple(self.whole_range(subscript, context)))
        name = subscript.bare_name
        if not name or name in context.members:
            return None
        if name in self._index_nodes:
            return self.index(name)
        self.domain(Node("domain", "", (subscript,), subscript.span), context)  # refuses an unknown name
        return None

    def spread(self, reference: Node, context: Context, names: Sequence[str]) -> list[tuple[str, Context]]:
        """Elements of one array, each with the context in which a formula for it is read."""
        family = self.family(self.declared_name(reference.children[0], context)) if len(names) > 1 else None
        if family is None:
            return [(name, context) for name in names]
        places = dict(zip(family.elements, itertools.product(*map(range, family.shape)), strict=True))
        found = []
        for name in names:
            entry = tuple(zip(places[name], family.indices, strict=True))
            members = {index.name: self.members(index)[position] for position, index in entry}
            found.append((name, Context({**members, **context.members}, entry)))
        return found

    def key(self, subscripts: Sequence[Node], context: Context, spread: Mapping[int, Member]) -> Key:
        labels: list[Label] = []
        origins: list[Index | str] = []
        for axis, node in enumerate(subscripts):
            member = spread.get(axis) or context.members.get(node.bare_name)
            labels.append(member.label if member else self.label(node, context))
            declared = member and member.index and member.index.name in self._index_nodes
            origins.append(
                member.index if member and member.index and declared else (member and node.bare_name) or ""
            )
        return Key(tuple(labels), tuple(origins))

    def axes(self, name: str, keys: Sequence[Key], count: int) -> tuple[Index, ...]:
        """The index of each axis: a declared one where it fits, else one named after the loop variable."""
        axes = []
        for axis in range(count):
            labels = tuple(dict.fromkeys(key.labels[axis] for key in keys))
            if all(isinstance(label, int) for label in labels):
                labels = tuple(sorted(labels))
            origins = list({id(key.origins[axis]): key.origins[axis] for key in keys}.values())
            fitting = [x for x in origins if isinstance(x, Index) and set(labels) <= set(x.labels)]
            if not fitting and not self._pending:
                fitting = [x for x in map(self.index, self._index_nodes) if set(labels) == set(x.labels)]
            variable = next((x for x in origins if isinstance(x, str) and x), "index")
            axes.append(fitting[0] if fitting else self._implied_index(name, variable, labels))
        return tuple(axes)

    def _implied_index(self, name: str, variable: str, labels: tuple[Label, ...]) -> Index:
        while (
            variable in (*self._items, *self._index_nodes, "index")
            or self._implied.setdefault(variable, Index(variable, labels)).labels != labels
        ):
            variable = f"{name}_{variable}"
        return self._implied[variable]

    def definition(self, element: str) -> tuple[Expr, Span]:
        """The formula of an element, and where it stands."""
        name = element.partition("[")[0]
        self.family(name)
        item, context = self._elements[name][element]
        if not item.value and item.kind not in ("compartment", "variable"):
            raise item.name.span.error(f"{name} has no value", f"Write: {name} = ...")
        # A list in the text need not fit an index that has been resized along with new values.
        replaced = name in self._settings and len(item.reference.children) > 1
        if replaced or not item.value:
            return ZERO, item.name.span
        return self.expression(item.value, replace(context, element=element)), item.value.span

    def at_start(self, formula: Expr, node: Node) -> Expr:
        """Each state becomes a parameter that follows its starting value."""
        starts = {}
        for name in names_in(formula):
            if name in self.initials:
                continue
            items = self._items.get(name.partition("[")[0])
            if items is None or formula.marks & DELAYED:
                raise node.span.error("'initial' takes a formula of starting values and parameters")
            if items[0].kind == "let":
                with self._resolving(name, node.span):
                    starts[symbol(name)] = self.at_start(self.definition(name)[0], node)
            elif items[0].kind != "parameter":
                starts[symbol(name)] = symbol(f"initial({name})")
                self.initials[f"initial({name})"] = symbol(name), node.span
        return substitute([formula], starts)[0]

    def table(self, node: Node, context: Context) -> Expr:
        if not context.element:
            return super().table(node, context)
        name = context.element.partition("[")[0]
        if (name, node.span) not in self._tables:
            self._tables[name, node.span] = table_values(node, self.family(name))
        return number(self._tables[name, node.span](context.element))

    def covariate(self, node: Node, context: Context) -> tuple[list[float], list[float]]:
        def start_time() -> float:
            return (
                self.constant(self.expression(self.runs[0].children[0], Context()), node) if self.runs else 0
            )

        if node.span not in self._covariates:
            self._covariates[node.span] = Covariates(node, self.time_unit, start_time)
        own = self._covariates[node.span]
        series = own.series(context.members)
        if own.start_date and self.start_date not in ("", own.start_date):
            raise node.span.error(
                f"this table has the run start on {own.start_date}, but the model already has "
                f"{self.start_date}",
                '"start=" is the date on which the run starts, and not the first date of the table.',
            )
        self.start_date = own.start_date or self.start_date
        return series

    def pinned(self, point: Expr, node: Node) -> float:
        """A change of a single parameter has the text read again. One of a whole array is refused."""
        values = {}
        for name in (x for x in names_in(point) if "[" in x):
            base = name.partition("[")[0]
            if base not in self._items or self._items[base][0].kind not in ("parameter", "let"):
                continue
            item, context = self._elements[base][name]
            with self._resolving(f"the value of {name}", node.span):
                written = self.expression(item.value, replace(context, element=name)) if item.value else ZERO
                values[symbol(name)] = number(
                    finite_number(name, self._settings[name])
                    if name in self._settings
                    else self.pinned(written, node)
                )
            same = apply("eq", symbol(name), values[symbol(name)])
            message = f"the points of a spline are fixed when the text is read, so change {base} there"
            self.requirements[same] = Requirement(same, node.span, message)
            self.sizing.add(name)
        return self.constant(substitute([point], values)[0], node)

    def constant(self, expression: Expr, node: Node) -> float:
        if expression.op == "number":
            return expression.value
        if expression.marks & RANDOM:
            raise node.span.error("this must be known before the run, so it cannot be a random draw")
        for name in names_in(expression):
            if name in self._constants:
                continue
            base = name.partition("[")[0]
            if base not in self._items or self._items[base][0].kind in ("compartment", "variable"):
                raise node.span.error(f"this must be known before the run, so it cannot depend on {name}")
            if base != name:
                raise node.span.error(
                    f"a size, a subscript or a loop's condition cannot use the array {base}"
                )
            self.sizing.add(name)
            with self._resolving(f"the value of {name}", node.span):
                if name in self._settings:
                    self._constants[name] = finite_number(name, self._settings[name])
                else:
                    self._constants[name] = self.constant(self.definition(name)[0], node)
        return evaluate([expression], self._constants)[0]
