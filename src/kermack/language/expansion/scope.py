"""The expressions that formulas become."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from kermack.errors import listing, suggestion
from kermack.language.expansion.factoring import factored
from kermack.language.expansion.measures import MEASURES
from kermack.language.expansion.random_draws import LAWS, drawn, holds_draw
from kermack.language.expansion.references import Context, Member, References
from kermack.language.expansion.schedules import scheduled
from kermack.language.functions import FUNCTIONS, REDUCTIONS, SCHEDULES, modulo
from kermack.language.syntax import Node
from kermack.model.expressions.expression import ONE, RANDOM, TIME, ZERO, Expr, apply, number, symbol, total
from kermack.model.expressions.operations import COMPARISONS
from kermack.model.problem import Measure
from kermack.model.source import Span
from kermack.model.structure import Count, Family, Index, Requirement, element_name

_COMPARISONS = {sign: op for op, sign in COMPARISONS.items()} | {"≤": "le", "≥": "ge", "≠": "ne"}


class Scope(References):
    """Turns syntax into expressions. A subclass says what is declared."""

    def __init__(self) -> None:
        super().__init__()
        #: Whether common factors are taken out of sums. Small models are kept as written.
        self.factoring = False
        self._factored: dict[int, tuple[Node, Node]] = {}
        #: The families and the labels of the flows, and the statements in which they may be counted.
        self.flows: Mapping[str, Family] = {}
        self.labels: Collection[str] = ()
        self.observing: Sequence[Span] = ()
        self.counts: dict[str, Count] = {}
        #: The measures of a whole run, while an objective or a constraint is read.
        self.measures: dict[str, Measure] | None = None
        self.requirements: dict[Expr, Requirement] = {}
        #: The formulas of covariates, which many turns of a loop may share.
        self.schedules: dict[tuple[str, Expr, int], Expr] = {}
        #: Whether an event's assignment is being read, and the numbers that tell its draws apart.
        self.drawing, self.serials = False, itertools.count()

    def table(self, node: Node, context: Context) -> Expr:
        raise node.span.error(
            "a table gives the value of a declared name",
            'Write: parameters C[age, age] = table("contacts.csv")',
        )

    def at_start(self, formula: Expr, node: Node) -> Expr:
        raise node.span.error(
            "'initial' stands only in a model's text", "Write there: let N0 = initial(S + I)"
        )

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
            case "named":
                place = node.span.source.text.index("=", children[0].span.end)
                raise Span(node.span.source, place, place + 1).error("unexpected '='", "Compare with ==.")
        raise node.span.error("a number is needed here, not text")

    def factored(self, node: Node) -> Node:
        if self.factoring and id(node) not in self._factored:
            # A draw is no common factor: each term has its own.
            self._factored[id(node)] = node, node if holds_draw(node) else factored(node, self.index_names())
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
        if node.kind == "call" and head.text in MEASURES:
            return MEASURES[head.text](self, node, context)
        if node.kind == "call" and head.text == "initial":
            if len(rest) != 1:
                raise node.span.error("'initial' takes one formula", "Write: initial(S + I)")
            return self.at_start(self.certain(rest[0], context), node)
        if node.kind == "call" and head.text in ("table", *SCHEDULES):
            self.unwritten.uses += head.text == "table"
            return self.table(node, context) if head.text == "table" else scheduled(self, node, context)
        if head.text in LAWS:
            return drawn(self, node, context)
        function = FUNCTIONS.get(head.text)
        if function is None:
            declared = head.text in self.names()
            hint = (
                "To multiply, write *."
                if declared
                else suggestion(
                    head.text, [*FUNCTIONS, *SCHEDULES, "table", "initial", *(LAWS if self.drawing else ())]
                )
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
        read = self.certain if head.text == "delay" else self.expression
        return function.build(*(read(child, context) for child in rest))

    def certain(self, node: Node, context: Context) -> Expr:
        formula = self.expression(node, context)
        if formula.marks & RANDOM:
            raise node.span.error("a random draw cannot stand here")
        return formula

    def flow_labels(self, node: Node, context: Context) -> list[str]:
        """The flows that a reference covers: all with its label, or those that its subscripts pick."""
        label, *subscripts = node.children
        family = self.flows.get(label.text)
        if family is None:
            hint = suggestion(label.text, self.flows) or "Give the flow one: infection: S -> I @ ..."
            raise label.span.error(f"no flow has the label '{label.text}'", hint)
        if subscripts and len(subscripts) != len(family.indices):
            raise node.span.error(f"{family.name} takes {len(family.indices)} subscripts")
        axes = (
            [self._labels(*pair, context) for pair in zip(subscripts, family.indices, strict=True)]
            if subscripts
            else [self._implied_labels(index, context) for index in family.indices]
        )
        names = (element_name(family.name, key) for key in itertools.product(*axes))
        return [name for name in names if name in self.labels]

    def covariate(self, node: Node, context: Context) -> tuple[list[float], list[float]]:
        raise node.span.error("a table stands only in a model's text", "Name it there with let.")

    def pinned(self, point: Expr, node: Node) -> float:
        """The value of a spline's point, which may not change once the text has been read."""
        return self.constant(point, node)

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
