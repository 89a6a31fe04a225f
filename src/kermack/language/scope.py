"""What names, subscripts and loops stand for, and the expressions that formulas become."""

from __future__ import annotations

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from kermack.errors import KermackError, listing, suggestion
from kermack.language.factoring import factored
from kermack.language.functions import FUNCTIONS, REDUCTIONS, SCHEDULES, modulo
from kermack.language.memo import Memo, Unwritten
from kermack.language.syntax import Node, names_under
from kermack.model.expression import ONE, TIME, ZERO, Expr, apply, number, symbol, total
from kermack.model.operations import COMPARISONS
from kermack.model.settings import match_name
from kermack.model.source import Span
from kermack.model.structure import Family, Index, Label, Requirement, element_name

LARGEST_EXPANSION = 2_000_000
_COMPARISONS = {sign: op for op, sign in COMPARISONS.items()} | {"≤": "le", "≥": "ge", "≠": "ne"}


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


class Scope(ABC):
    """Turns syntax into expressions. A subclass says what is declared."""

    def __init__(self) -> None:
        self._expanded = 0
        #: Whether common factors are taken out of sums. Small models are kept as written.
        self.factoring = False
        self._factored: dict[int, tuple[Node, Node]] = {}
        self.unwritten = Unwritten()
        #: The expression that a formula stands for.
        self.expression = Memo(self._expression, self.unwritten).get
        self.domains = Memo(self.domain, self.unwritten)
        self._members: dict[int, tuple[Index, list[Member]]] = {}
        #: The families and the labels of the flows, and the statements in which they may be counted.
        self.flows: Mapping[str, Family] = {}
        self.labels: Collection[str] = ()
        self.observing: Sequence[Span] = ()
        self.requirements: dict[Expr, Requirement] = {}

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

    def table(self, node: Node, context: Context) -> Expr:
        raise node.span.error(
            "a table gives the value of a declared name",
            'Write: parameters C[age, age] = table("contacts.csv")',
        )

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

    # Expressions

    def _expression(self, node: Node, context: Context) -> Expr:
        children = node.children
        match node.kind:
            case "NUMBER":
                if not math.isfinite(float(node.text)):
                    raise node.span.error("this number is too large")
                return number(float(node.text))
            case "reference":
                return self._reference(node, context)
            case "sum":
                terms = [self.expression(child, context) for child in children[::2]]
                signs = ["+", *(sign.text for sign in children[1::2])]
                return total(x if sign == "+" else -x for sign, x in zip(signs, terms, strict=True))
            case "product":
                value = self.expression(children[0], context)
                for sign, child in zip(children[1::2], children[2::2], strict=True):
                    other = self.expression(child, context)
                    op = {"*": "mul", "/": "div"}.get(sign.text)
                    value = apply(op, value, other) if op else modulo(value, other)
                return value
            case "signed":
                value = self.expression(children[1], context)
                return value if children[0].text == "+" else -value
            case "power" | "not":
                return apply(node.kind[:3], *(self.expression(child, context) for child in children))
            case "and" | "or":
                conditions = [self.expression(child, context) for child in children]
                return functools.reduce(functools.partial(apply, node.kind), conditions)
            case "comparison":
                tests = [self._compare(children[i : i + 3], context) for i in range(0, len(children) - 1, 2)]
                return functools.reduce(functools.partial(apply, "and"), tests)
            case "list":
                self.unwritten.uses += 1
                return self._list_entry(node, context)
            case "generator" if (shorter := self.factored(node)) is not node:
                return self.expression(shorter, context)
            case "call" | "generator":
                return self._call(node, context)
        raise node.span.error("a number is needed here, not text")

    def factored(self, node: Node) -> Node:
        if self.factoring and id(node) not in self._factored:
            self._factored[id(node)] = node, factored(node, self.index_names())
        return self._factored[id(node)][1] if self.factoring else node

    def _reference(self, node: Node, context: Context) -> Expr:
        name = node.bare_name
        member = context.members.get(name)
        if member is not None and isinstance(member.label, int):
            return number(member.label)
        if member is not None and member.index is not None:
            raise node.span.error(f"'{name}' stands for the label {member.label} here, not a number")
        if name == "t":
            return TIME
        if name in ("pi", "π") and member is None and name not in self.names():
            return number(math.pi)
        if (environment := self._open_environment(node, context)) is not None:
            # The current entry: each label's entry, times the state that is 1 while that label holds.
            turns = (
                (label, context.binding(environment.name, Member(label, environment)))
                for label in environment.labels
            )
            return total(
                symbol(element_name(environment.name, [x])) * self._reference(node, turn) for x, turn in turns
            )
        return symbol(self.element(node, context))

    def _open_environment(self, node: Node, context: Context) -> Index | None:
        """An environment that a reference is indexed by, and that no loop has fixed."""
        head, *subscripts = node.children
        names = [subscript.bare_name for subscript in subscripts]
        if (
            not subscripts
            and self.environment_names()
            and head.text in self.names()
            and head.text not in context.members
        ):
            names = [index.name for index in self.family(head.text).indices]
        return next(
            (self.index(x) for x in names if x in self.environment_names() and x not in context.members), None
        )

    def _compare(self, parts: Sequence[Node], context: Context) -> Expr:
        left, sign, right = parts
        op = _COMPARISONS[sign.text]
        for side, other in ((left, right), (right, left)):
            member = context.members.get(side.bare_name)
            if member is None and side.bare_name in self.environment_names() and op in ("eq", "ne"):
                index = self.index(side.bare_name)
                holds = symbol(element_name(index.name, self._labels(other, index, context)[:1]))
                return holds if op == "eq" else apply("not", holds)
            if member is None or isinstance(member.label, int):
                continue
            if member.index is not None:  # labels compare by their places in the index
                labels = [self._labels(x, member.index, context)[0] for x in (left, right)]
                return apply(op, *(number(member.index.positions[label]) for label in labels))
            if op in ("eq", "ne") and left.bare_name and right.bare_name:
                names = {self.declared_name(x.children[0], context) for x in (left, right)}
                return ONE if (len(names) == 1) == (op == "eq") else ZERO
        return apply(op, self.expression(left, context), self.expression(right, context))

    def _list_entry(self, node: Node, context: Context) -> Expr:
        if not context.entry:
            raise node.span.error("a list cannot stand here", "Lists give indexed values: S[age] = [10, 20]")
        position, index = context.entry[0]
        if len(node.children) != len(index.labels):
            sizes = f"{len(node.children)} entries, but index {index.name} has {len(index.labels)}"
            raise node.span.error(f"this list has {sizes}")
        child = node.children[position]
        if len(context.entry) > 1 and child.kind == "NUMBER":
            hint = "Write a matrix as a list of rows: [[4, 6], [2, 5]]"
            raise child.span.error(f"a list over {context.entry[1][1].name} is needed here", hint)
        return self.expression(child, replace(context, entry=context.entry[1:]))

    def _call(self, node: Node, context: Context) -> Expr:
        head, *rest = node.children
        if node.kind == "call" and head.text in ("new", "total"):
            return self._count(node, context)
        if node.kind == "call" and head.text in ("table", *SCHEDULES):
            self.unwritten.uses += head.text == "table"
            return self.table(node, context) if head.text == "table" else self._schedule(node, context)
        function = FUNCTIONS.get(head.text)
        if function is None:
            declared = head.text in self.names()
            hint = (
                "To multiply, write *."
                if declared
                else suggestion(head.text, [*FUNCTIONS, *SCHEDULES, "table"])
            )
            raise head.span.error(f"'{head.text}' is not a function", hint)
        if head.text in REDUCTIONS:
            return self._reduction(node, context)
        if node.kind == "generator":
            raise head.span.error(f"'{head.text}' takes no 'for'", f"Only {listing(list(REDUCTIONS))} do.")
        if not function.fewest <= len(rest) <= function.most:
            wanted = f"{function.fewest} argument{'s' if function.fewest > 1 else ''}"
            raise node.span.error(f"'{head.text}' takes {wanted}, not {len(rest)}")
        if head.text == "if" and (condition := self.expression(rest[0], context)).op == "number":
            # The branch not taken may name an element that does not exist, such as E[m - 1] for m = 1.
            return self.expression(rest[1] if condition.value else rest[2], context)
        return function.build(*(self.expression(child, context) for child in rest))

    def _count(self, node: Node, context: Context) -> Expr:
        head, *rest = node.children
        if not any(x.start <= node.span.start < x.end for x in self.observing):
            hint = "To add up an array, write sum(...). To count a flow in a run, simulate with flows=True."
            raise node.span.error(f"'{head.text}' counts a flow, and only within 'observe'", hint)
        if len(rest) != 1 or rest[0].kind != "reference":
            raise node.span.error(
                f"'{head.text}' takes the label of one flow", f"Write: {head.text}(infection)"
            )
        label, *subscripts = rest[0].children
        family = self.flows.get(label.text)
        if family is None:
            hint = suggestion(label.text, self.flows) or "Give the flow one: infection: S -> I @ ..."
            raise label.span.error(f"no flow has the label '{label.text}'", hint)
        if subscripts and len(subscripts) != len(family.indices):
            raise rest[0].span.error(f"{family.name} takes {len(family.indices)} subscripts")
        self.unwritten.uses += 1
        axes = (
            [self._labels(*pair, context) for pair in zip(subscripts, family.indices, strict=True)]
            if subscripts
            else [self._implied_labels(index, context) for index in family.indices]
        )
        names = (element_name(family.name, key) for key in itertools.product(*axes))
        return total(symbol(f"{head.text}({name})") for name in names if name in self.labels)

    def _schedule(self, node: Node, context: Context) -> Expr:
        head, *rest = node.children
        form = f"Write: {head.text}(t, [0, 30], [1, 0.4])"
        if len(rest) != 3 or any(x.kind not in ("list", "reference") for x in rest[1:]):
            raise node.span.error(f"'{head.text}' takes a value, a list of points and a list of values", form)
        points, values = (
            [self.expression(item, context) for item in x.children]
            if x.kind == "list"
            else list(map(symbol, self.elements(x, context)))
            for x in rest[1:]
        )
        if len(points) != len(values) or not points:
            raise node.span.error(
                f"there are {len(points)} points and {len(values)} values; each point needs one", form
            )
        self.spend(len(points), node)
        ordered = apply("not", total(apply("gt", *pair) for pair in itertools.pairwise(points)))
        if ordered is not ONE:
            self.requirements[ordered] = Requirement(
                ordered, rest[1].span, "these points must be in increasing order"
            )
        return SCHEDULES[head.text](self.expression(rest[0], context), points, values)

    def _reduction(self, node: Node, context: Context) -> Expr:
        head, *rest = node.children
        terms: list[Expr] = []
        if node.kind == "generator":
            terms = [self.expression(rest[0], turn) for turn in self.repeat(rest[1:], context)]
        for child in rest if node.kind == "call" else ():
            name = child.children[0].text if child.kind == "reference" else ""
            member = context.members.get(name)
            if (name if member is None else member.label) not in self.names() or (member and member.index):
                terms.append(self.expression(child, context))
            elif child.bare_name and (len(rest) == 1 or head.text == "sum"):
                family = self.family(self.declared_name(child.children[0], context))
                self.spend(len(family.elements), child)
                terms += [symbol(x) for x in family.elements if self.defines(family.name, x)]
            else:
                current = self._open_environment(child, context) is not None
                terms += (
                    [self.expression(child, context)]
                    if current
                    else map(symbol, self.elements(child, context))
                )
        if terms:
            return total(terms) if head.text == "sum" else FUNCTIONS[head.text].build(*terms)
        empty = REDUCTIONS[head.text]
        if empty is None:
            raise node.span.error(f"'{head.text}' has nothing to choose from")
        return empty
