"""Flow statements to flows, one for each turn of their loops."""

from collections import Counter
from collections.abc import Sequence

from kermack.language.declarations import Declarations, Key
from kermack.language.scope import Context
from kermack.language.syntax import Node
from kermack.model.structure import Family, Flow, element_name

LARGEST_COEFFICIENT = 1_000_000


def expand_flows(
    scope: Declarations, statements: Sequence[tuple[Node, str]]
) -> tuple[tuple[Flow, ...], dict[str, Family]]:
    """The flows of the (statement, description) pairs, and the families that their labels form."""
    flows = []
    keys: dict[str, list[Key]] = {}
    first: dict[str, tuple[Node, str]] = {}
    owners: dict[str, Node] = {}
    for statement, description in statements:
        label, left, right, rate, loops = statement.children
        for context in scope.repeat(loops.children, Context()):
            sources, targets = _side(scope, left, context), _side(scope, right, context)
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
            flows.append(
                Flow(text, sources, targets, scope.expression(rate, context), rate.span, description)
            )
    families = {
        name: Family(
            name, "flow", scope.axes(name, keys[name], len(label.children) - 1), description, label.span
        )
        for name, (label, description) in first.items()
    }
    return tuple(flows), families


def compartment_elements(scope: Declarations, reference: Node, context: Context, *, one: bool) -> list[str]:
    """The elements that a reference names, which must be compartments."""
    names = [scope.element(reference, context)] if one else scope.elements(reference, context)
    for name in names:
        kind = scope.family(name.partition("[")[0]).kind
        if kind != "compartment":
            raise reference.span.error(f"'{name}' is a {kind}, not a compartment")
    return names


def _side(scope: Declarations, side: Node, context: Context) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for term in side.children:
        coefficient, reference = term.children
        count = float(coefficient.text) if coefficient else 1.0
        if not (count.is_integer() and 1 <= count <= LARGEST_COEFFICIENT):
            message = f"a coefficient must be a whole number from 1 to {LARGEST_COEFFICIENT:,}"
            raise coefficient.span.error(message, "For a share, write two flows and split the rate.")
        counts[compartment_elements(scope, reference, context, one=True)[0]] += int(count)
    return dict(counts)
