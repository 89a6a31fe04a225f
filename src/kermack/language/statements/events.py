"""The statements `at`, `every` and `when`."""

from collections.abc import Iterator, Sequence

from kermack.errors import listing, suggestion
from kermack.language.expansion.declarations import Declarations
from kermack.language.expansion.references import Context
from kermack.language.statements.flows import elements_of_kind
from kermack.language.syntax import Node
from kermack.model.expressions.expression import TIME, Expr, apply, symbol
from kermack.model.structure import Event

MODIFIERS = ("changes", "snapshot", "rechecked")
#: The first time, the period, the last time and the condition.
_Trigger = tuple[Expr | None, Expr | None, Expr | None, Expr | None]


def events(scope: Declarations, nodes: Sequence[Node], start: Expr) -> tuple[Event, ...]:
    """In the order written. Turns of a loop that have the same trigger are one event."""
    found = []
    for node in sorted(nodes, key=lambda node: node.span.start):
        *head, assignments, loops = node.children
        groups: dict[_Trigger, dict[str, Expr]] = {}
        for context in scope.repeat(loops.children, Context()):
            for trigger in _triggers(scope, node.kind, head, context, start):
                _assign(scope, assignments, context, groups.setdefault(trigger, {}))
        options = _modifiers(head[1]) if node.kind == "when" else frozenset()
        for (first, period, last, condition), values in groups.items():
            if last is not None and period is not None:
                due = apply("le", TIME, last + 1e-9 * period)
                values = {name: apply("if", due, value, symbol(name)) for name, value in values.items()}
            found.append(Event(values, node.span, first, period, condition, options))
    return tuple(found)


def _triggers(
    scope: Declarations, kind: str, head: Sequence[Node], context: Context, start: Expr
) -> Iterator[_Trigger]:
    if kind == "when":
        yield None, None, None, scope.expression(head[0], context)
    elif kind == "every":
        period = scope.expression(head[0], context)
        first, last = (scope.expression(x, context) if x else None for x in head[1:])
        yield first or start + period, period, last, None
    else:
        yield from ((scope.expression(x, context), None, None, None) for x in head)


def _assign(scope: Declarations, assignments: Node, outer: Context, values: dict[str, Expr]) -> None:
    for reference, value in (assignment.children for assignment in assignments.children):
        names = elements_of_kind(scope, reference, outer, "compartment", "variable", "parameter")
        for name, context in scope.spread(reference, outer, names):
            scope.drawing = True
            formula = scope.expression(value, context)
            scope.drawing = False
            if values.setdefault(name, formula) is not formula:
                raise reference.span.error(f"this event sets {name} twice")


def _modifiers(node: Node) -> frozenset[str]:
    for word in node.children:
        if word.text not in MODIFIERS:
            raise word.span.error(
                f"unknown modifier '{word.text}'",
                suggestion(word.text, MODIFIERS) or f"They are {listing(MODIFIERS)}.",
            )
    return frozenset(word.text for word in node.children)
