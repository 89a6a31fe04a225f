"""The functions that only an observation may call."""

from typing import Any

from kermack.language.expansion.references import Context
from kermack.language.syntax import Node
from kermack.model.expressions.expression import Expr, symbol, total


def _count(scope: Any, node: Node, context: Context) -> Expr:
    head, *rest = node.children
    if not any(x.start <= node.span.start < x.end for x in scope.observing):
        hint = "To add up an array, write sum(...). To count a flow in a run, simulate with flows=True."
        raise node.span.error(f"'{head.text}' counts a flow, and only within 'observe'", hint)
    if len(rest) != 1 or rest[0].kind != "reference":
        raise node.span.error(f"'{head.text}' takes the label of one flow", f"Write: {head.text}(infection)")
    scope.unwritten.uses += 1
    return total(symbol(f"{head.text}({name})") for name in scope.flow_labels(rest[0], context))


MEASURES = {"new": _count, "total": _count}
