"""Flow statements to flows, one for each turn of their loops."""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from kermack.errors import suggestion
from kermack.language.expansion.declarations import Declarations, Key
from kermack.language.expansion.memo import Memo
from kermack.language.expansion.references import Context
from kermack.language.syntax import Node
from kermack.model.expressions.expression import symbol
from kermack.model.structure import Family, Flow, Stay, element_name

LARGEST_COEFFICIENT = 1_000_000
LARGEST_SHAPE = 1000
_STAYS = {"fixed": ("duration",), "erlang": ("shape", "mean"), "exponential": ("mean",)}


def expand_flows(
    scope: Declarations, statements: Sequence[tuple[Node, str]]
) -> tuple[tuple[Flow, ...], dict[str, Family]]:
    """The flows of the (statement, description) pairs, and the families that their labels form."""
    flows = []
    keys: dict[str, list[Key]] = {}
    first: dict[str, tuple[Node, str]] = {}
    owners: dict[str, Node] = {}
    sides = Memo(functools.partial(_side, scope), scope.unwritten)
    for statement, description in statements:
        label, left, right, rate, loops = statement.children
        for context in scope.repeat(loops.children, Context()):
            sources, targets = sides.get(left, context), sides.get(right, context)
            if not sources and not targets:
                raise statement.span.error("a flow needs a compartment on at least one side of the arrow")
            text = ""
            if label:
                name = label.children[0].text
                key = scope.key(label.children[1:], context, {})
                text = element_name(name, key.labels)
                earlier = first.setdefault(name, (label, description))[0]
                if owners.setdefault(text, label) is not label or len(earlier.children) != len(
                    label.children
                ):
                    hint = f"The first is on line {earlier.span.line}."
                    raise label.span.error(f"two flows have the label '{name}'", hint)
                keys.setdefault(name, []).append(key)
            if rate.kind == "stay":
                stay, leaving = _stay(scope, rate, context), symbol(f"exit({next(iter(sources), '')})")
                scope.spend(stay.shape, rate)
                flows.append(Flow(text, sources, targets, leaving, rate.span, description, stay))
            else:
                flows.append(
                    Flow(text, sources, targets, scope.expression(rate, context), rate.span, description)
                )
    _check_stays(scope, flows, statements)
    families = {
        name: Family(
            name, "flow", scope.axes(name, keys[name], len(label.children) - 1), description, label.span
        )
        for name, (label, description) in first.items()
    }
    return tuple(flows), families


#: By the kind that was found and the kind that was wanted.
_HINTS: dict[tuple[str, ...], str] = {
    ("compartment", "variable"): (
        "Compartments change by flows. To write equations, declare 'variables' in their place."
    ),
    ("let", "parameter"): "Multiply its formula by a new parameter that equals 1, and name that one here.",
}


def elements_of_kind(
    scope: Declarations, reference: Node, context: Context, *kinds: str, one: bool = False
) -> list[str]:
    """The elements that a reference names, which must be of these kinds."""
    names = [scope.element(reference, context)] if one else scope.elements(reference, context)
    for name in names:
        kind = scope.family(name.partition("[")[0]).kind
        if kind not in kinds:
            message = f"'{name}' is a {kind}, not a {' or a '.join(kinds)}"
            raise reference.span.error(message, _HINTS.get((kind, *kinds), ""))
    return names


def _side(scope: Declarations, side: Node, context: Context) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for term in side.children:
        coefficient, reference = term.children
        count = float(coefficient.text) if coefficient else 1.0
        if not (count.is_integer() and 1 <= count <= LARGEST_COEFFICIENT):
            message = f"a coefficient must be a whole number from 1 to {LARGEST_COEFFICIENT:,}"
            raise coefficient.span.error(message, "For a share, write two flows and split the rate.")
        counts[elements_of_kind(scope, reference, context, "compartment", one=True)[0]] += int(count)
    return dict(counts)


def _stay(scope: Declarations, node: Node, context: Context) -> Stay:
    head, *arguments = node.children
    if head.text not in _STAYS:
        hint = (
            suggestion(head.text, _STAYS) or "Write: after fixed(3)   or: after erlang(shape = 3, mean = 6)"
        )
        raise head.span.error(f"unknown kind of stay '{head.text}'", hint)
    wanted = _STAYS[head.text]
    given = {x.children[0].text or name: x.children[1] for name, x in zip(wanted, arguments, strict=False)}
    if len(arguments) != len(wanted) or set(given) != set(wanted):
        raise node.span.error(f"{head.text} takes {' and '.join(wanted)}")
    shape = scope.whole_number(given["shape"], context) if "shape" in given else int(head.text != "fixed")
    if "shape" in given and not 1 <= shape <= LARGEST_SHAPE:
        raise given["shape"].span.error(f"the shape must be from 1 to {LARGEST_SHAPE}, not {shape}")
    return Stay(scope.expression(given[wanted[-1]], context), shape)


def _check_stays(scope: Declarations, flows: Sequence[Flow], statements: Sequence[tuple[Node, str]]) -> None:
    timed: dict[str, Flow] = {}
    for flow in (flow for flow in flows if flow.stay):
        if list(flow.sources.values()) != [1]:
            raise flow.span.error("a stay ends for one individual, so the flow needs exactly one source")
        (source,) = flow.sources
        if timed.setdefault(source, flow) is not flow:
            hint = "For a choice of outcomes, end the stay in a short-lived compartment with several exits."
            raise flow.span.error(f"{source} already has a stay, on line {timed[source].span.line}", hint)
    for flow in (flow for flow in flows if timed and not flow.stay):
        leaving = [name for name, change in flow.changes.items() if change < 0 and name in timed]
        for stay in (timed[name].stay for name in leaving):
            # Every stage has a copy of this exit.
            scope.spend(stay.shape if stay else 0, replace(statements[0][0], span=flow.span))
        if sum(-flow.changes[name] for name in leaving) > 1:
            raise flow.span.error(
                f"a flow may take only one individual from a compartment with a stay, such as {leaving[0]}"
            )
