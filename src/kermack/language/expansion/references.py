"""What names, subscripts and loops stand for."""

from __future__ import annotations

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from kermack.errors import KermackError, listing, suggestion
from kermack.language.expansion.memo import Memo, Unwritten
from kermack.language.syntax import Node, names_under
from kermack.model.expressions.expression import Expr, symbol
from kermack.model.settings import match_name
from kermack.model.structure import Family, Index, Label, element_name

LARGEST_EXPANSION = 2_000_000


def too_large(node: Node) -> KermackError:
    return node.span.error(
        f"the model expands to more than the limit of {LARGEST_EXPANSION:,} terms",
        "Use smaller indices, or give an inner sum a name of its own with let.",
    )


@dataclass(frozen=True, slots=True, eq=False)
class Member:
    """The value of a loop variable: a label of `index`, a number, or a name listed in the loop."""

    label: Label
    index: Index | None = None
    formula: Expr | None = None


_numbered = functools.lru_cache(maxsize=100_000)(Member)


@dataclass(slots=True)
class Context:
    """The loop variables in force, and the element being defined (which picks the entry of a list)."""

    members: Mapping[str, Member] = field(default_factory=dict)
    entry: tuple[tuple[int, Index], ...] = ()
    #: In a declaration, the name of that element.
    element: str = ""

    def binding(self, name: str, member: Member) -> Context:
        return Context({**self.members, name: member}, self.entry, self.element)


class References(ABC):
    """Resolves loops and subscripts. A subclass says what is declared, and what formulas mean."""

    def __init__(self) -> None:
        self._expanded = 0
        self.unwritten = Unwritten()
        #: The expression that a formula stands for.
        self.expression = Memo(self._expression, self.unwritten).get
        self.domains = Memo(self.domain, self.unwritten)
        self._members: dict[int, tuple[Index, list[Member]]] = {}

    @abstractmethod
    def names(self) -> Collection[str]: ...

    @abstractmethod
    def index_names(self) -> Collection[str]: ...

    @abstractmethod
    def environment_names(self) -> Collection[str]: ...

    @abstractmethod
    def family(self, name: str) -> Family: ...

    @abstractmethod
    def index(self, name: str) -> Index: ...

    @abstractmethod
    def defines(self, name: str, element: str) -> bool: ...

    @abstractmethod
    def constant(self, expression: Expr, node: Node) -> float:
        """The value of an expression that is needed while the model is being expanded."""

    @abstractmethod
    def _expression(self, node: Node, context: Context) -> Expr: ...

    def spend(self, count: int, node: Node) -> None:
        self._expanded += count
        if self._expanded > LARGEST_EXPANSION:
            raise too_large(node)

    # Loops

    def repeat(self, loops: Sequence[Node], context: Context) -> Iterator[Context]:
        """One context for each turn of the `for` clauses that passes their `if` clauses."""
        contexts = [context]
        for loop in loops:
            if loop.kind == "filter":
                contexts = [c for c in contexts if self.constant(self.expression(loop.children[0], c), loop)]
                continue
            name, domain = loop.children
            if name.text == "t":
                raise name.span.error("'t' is the time, and cannot be a loop variable")
            # The size is charged in advance, so that too large a product is refused at once.
            if self._varies(domain, loops):
                for outer in contexts:
                    self.spend(self.size(domain, outer), loop)
            elif contexts:
                self.spend(self.size(domain, contexts[0]) * len(contexts), loop)
            contexts = [
                Context({**outer.members, name.text: member}, outer.entry, outer.element)
                for outer in contexts
                for member in self.domains.get(domain, outer)
            ]
        return iter(contexts)

    @staticmethod
    def _varies(domain: Node, loops: Sequence[Node]) -> bool:
        variables = {loop.children[0].text for loop in loops if loop.kind == "loop"}
        return not variables.isdisjoint(names_under(domain))

    def members(self, index: Index) -> list[Member]:
        """Always the same objects, because results are kept by their identity."""
        if id(index) not in self._members:
            self._members[id(index)] = index, [Member(label, index) for label in index.labels]
        return self._members[id(index)][1]

    def size(self, domain: Node, context: Context) -> int:
        """The number of turns of one loop."""
        if all(item.kind == "range" for item in domain.children):
            return sum(len(self.whole_range(item, context)) for item in domain.children)
        return len(self.domains.get(domain, context))

    def domain(self, node: Node, context: Context) -> list[Member]:
        members: list[Member] = []
        for item in node.children:
            name = item.bare_name
            if item.kind == "range":
                members += map(_numbered, self.whole_range(item, context))
            elif name in context.members:
                members.append(context.members[name])
            elif name in self.index_names():
                members += self.members(self.index(name))
            elif name or item.kind == "STRING":
                members.append(self._listed_name(item, name or item.text[1:-1]))
            elif item.kind == "reference":
                members += [Member(x, formula=symbol(x)) for x in self.elements(item, context)]
            else:
                members.append(Member(self.whole_number(item, context)))
        return members

    def _listed_name(self, node: Node, name: str) -> Member:
        if name in self.names():
            return Member(name)
        for index in map(self.index, self.index_names()):
            if name in index.labels:
                return Member(name, index)
        raise node.span.error(
            f"unknown name '{name}'", suggestion(name, [*self.names(), *self.index_names()])
        )

    def whole_range(self, node: Node, context: Context) -> range:
        first, last = (self.whole_number(end, context) for end in node.children)
        if last - first > LARGEST_EXPANSION:
            self.spend(last - first, node)
        return range(first, last + 1)

    def whole_number(self, node: Node, context: Context) -> int:
        value = self.constant(self.expression(node, context), node)
        if not value.is_integer():
            raise node.span.error(f"a whole number is needed here, but this is {value:g}")
        return int(value)

    # References

    def declared_name(self, node: Node, context: Context) -> str:
        """The declared name that a NAME token stands for, directly or as a loop variable."""
        member = context.members.get(node.text)
        found = match_name(node.text if member is None else member.label, self.names())
        if found is not None:
            return found
        if member is not None:
            raise node.span.error(f"'{node.text}' stands for the label {member.label} here, not a quantity")
        if node.text in self.index_names():
            hint = f"Loop over it: for i in {node.text}"
            raise node.span.error(f"'{node.text}' is an index, not a quantity", hint)
        hint = suggestion(node.text, [*self.names(), *context.members])
        raise node.span.error(f"unknown name '{node.text}'", hint)

    def elements(self, node: Node, context: Context) -> list[str]:
        """The elements that a reference covers: all of an array, those in a range, or one."""
        head, *subscripts = node.children
        member = context.members.get(head.text)
        if member is not None and member.formula is not None and not subscripts:
            return [member.formula.name]
        family = self.family(self.declared_name(head, context))
        if subscripts and len(subscripts) != len(family.indices):
            declared = element_name(family.name, [index.name for index in family.indices])
            raise node.span.error(f"wrong number of subscripts: it is declared as {declared}")
        if subscripts:
            axes = [self._labels(*pair, context) for pair in zip(subscripts, family.indices, strict=True)]
        else:
            self.unwritten.uses += bool(family.indices)
            axes = [self._implied_labels(index, context) for index in family.indices]
        self.spend(math.prod(map(len, axes)) - 1, node)
        names = [element_name(family.name, key) for key in itertools.product(*axes)]
        defined = [name for name in names if self.defines(family.name, name)]
        if len(names) == 1 and not defined:
            raise node.span.error(f"{names[0]} is not defined")
        return defined

    def element(self, node: Node, context: Context) -> str:
        """The one element that a reference must name."""
        names = self.elements(node, context)
        name = names[0].partition("[")[0] if names else node.children[0].text
        member = context.members.get(node.children[0].text)
        whole = len(node.children) == 1 and not (member and member.formula)
        if len(names) != 1 or (
            whole and any(i.name not in context.members for i in self.family(name).indices)
        ):
            hint = f"Name one element, or add them up with sum({name})."
            raise node.span.error(f"'{name}' is indexed, and one value is needed here", hint)
        return names[0]

    @staticmethod
    def _implied_labels(index: Index, context: Context) -> Sequence[Label]:
        member = context.members.get(index.name)
        return index.labels if member is None or member.index != index else [member.label]

    def _labels(self, node: Node, index: Index, context: Context) -> Sequence[Label]:
        if node.bare_name in self.index_names() and node.bare_name not in context.members:
            labels: Sequence[Label] = self.index(node.bare_name).labels
        elif node.kind == "range":
            labels = self.whole_range(node, context)
        else:
            labels = [self.label(node, context, index)]
        for label in labels:
            if label not in index.positions:
                known = [str(x) for x in index.labels]
                hint = suggestion(str(label), known) if isinstance(label, str) else ""
                message = f"'{label}' is not in index {index.name}"
                raise node.span.error(message, hint or f"It holds {listing(known) or 'nothing'}.")
        return labels

    def label(self, node: Node, context: Context, index: Index | None = None) -> Label:
        """The label that a subscript gives. `a + 1` is the label after `a` in its index."""
        name = node.bare_name
        if name in context.members:
            return context.members[name].label
        if node.kind == "STRING":
            return node.text[1:-1]
        numbered = index is not None and index.numbered
        if name and not (name in self.names() and (numbered or self._is_parameter(name, index))):
            return name
        member = context.members.get(node.children[0].bare_name) if node.kind == "sum" else None
        if member is None or member.index is None or isinstance(member.label, int):
            return self.whole_number(node, context)
        place = Member(member.index.positions[member.label])
        position = self.whole_number(node, context.binding(node.children[0].bare_name, place))
        if not 0 <= position < len(member.index.labels):
            hint = f"Leave that label out with: if {node.children[0].bare_name} != {member.label}"
            raise node.span.error(f"this is outside index {member.index.name} for '{member.label}'", hint)
        return member.index.labels[position]

    def _is_parameter(self, name: str, index: Index | None) -> bool:
        return index is None and self.family(name).kind == "parameter"
