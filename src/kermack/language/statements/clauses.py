"""Statements that say more about declared names: equations, histories, noise, switches, the infected."""

from collections.abc import Sequence

from kermack.errors import suggestion
from kermack.language.expansion.declarations import Declarations
from kermack.language.expansion.references import Context
from kermack.language.statements.flows import elements_of_kind
from kermack.language.syntax import Node
from kermack.model.expressions.expression import ONE, ZERO, Expr, symbol
from kermack.model.source import Span
from kermack.model.structure import Flow, Noise, element_name


def formulas_for(scope: Declarations, nodes: Sequence[Node], what: str, *kinds: str) -> dict[str, Expr]:
    """From statements of the form `reference = formula`, one formula for each element."""
    formulas: dict[str, Expr] = {}
    for node in nodes:
        reference, value, loops = node.children
        if not value:
            raise reference.span.error(f"{what} needs a formula")
        for outer in scope.repeat(loops.children, Context()):
            for name, context in scope.spread(
                reference, outer, elements_of_kind(scope, reference, outer, *kinds)
            ):
                if name in formulas:
                    raise reference.span.error(f"{name} already has {what}")
                formulas[name] = scope.expression(value, context)
    return formulas


def infected(scope: Declarations, nodes: Sequence[Node]) -> tuple[str, ...] | None:
    names: list[str] = []
    for reference, loops in (item.children for node in nodes for item in node.children):
        for context in scope.repeat(loops.children, Context()):
            names += elements_of_kind(scope, reference, context, "compartment", "variable")
    return tuple(dict.fromkeys(names)) if nodes else None


def new_infections(scope: Declarations, nodes: Sequence[Node]) -> frozenset[str] | None:
    labels: set[str] = set()
    for reference, loops in (item.children for node in nodes for item in node.children):
        for context in scope.repeat(loops.children, Context()):
            labels.update(scope.flow_labels(reference, context))
    return frozenset(labels) if nodes else None


def noises(scope: Declarations, nodes: Sequence[Node]) -> tuple[Noise, ...]:
    """One process for each statement, and for each turn of its loops."""
    found: list[Noise] = []
    jumping: set[str] = set()
    for reference, law, intensity, loops in (node.children for node in nodes):
        if law and law.text != "gamma":
            raise law.span.error(
                f"there is no noise called '{law.text}'",
                "Write: noise beta ~ gamma @ sigma   or, for Gaussian noise: noise beta @ epsilon",
            )
        for outer in scope.repeat(loops.children, Context()):
            targets = scope.spread(reference, outer, elements_of_kind(scope, reference, outer, "parameter"))
            sizes = {name: scope.expression(intensity, context) for name, context in targets}
            if law and len(set(sizes.values())) > 1:
                raise intensity.span.error(
                    "elements that share one gamma noise must share its intensity",
                    "Give each its own noise: noise beta[a] ~ gamma @ sigma[a] for a in age",
                )
            if law and (twice := jumping.intersection(sizes)):
                raise reference.span.error(f"{min(twice)} already has gamma noise")
            jumping.update(sizes if law else ())
            found.append(Noise(sizes, reference.span, gamma=bool(law)))
    return tuple(found)


def indicators(scope: Declarations, nodes: Sequence[Node]) -> dict[str, tuple[Expr, Span]]:
    """The starting value of each environment's states: it starts in its first."""
    starts: dict[str, tuple[Expr, Span]] = {}
    for node in nodes:
        index = scope.index(node.children[0].text)
        if not index.labels:
            raise node.span.error("an environment needs at least one state")
        starts |= {
            element_name(index.name, [x]): (ZERO if i else ONE, node.span) for i, x in enumerate(index.labels)
        }
    return starts


def switches(scope: Declarations, nodes: Sequence[Node]) -> tuple[Flow, ...]:
    found = []
    for node in nodes:
        label, left, right, rate, loops = node.children
        terms = (*left.children, *right.children)
        if (
            label
            or rate.kind == "stay"
            or not len(left.children) == len(right.children) == 1
            or any(x.children[0] for x in terms)
        ):
            raise node.span.error(
                "a switch goes from one state to another at a rate", "Write: switch dry -> wet @ 0.05"
            )
        for context in scope.repeat(loops.children, Context()):
            old, new = _switched(scope, [term.children[1] for term in terms], context)
            found.append(
                Flow("", {old: 1}, {new: 1}, symbol(old) * scope.expression(rate, context), rate.span)
            )
    return tuple(found)


def _switched(scope: Declarations, ends: Sequence[Node], context: Context) -> list[str]:
    """The two states of a switch, each written as a label or as `environment[label]`."""
    labels = [scope.label(end.children[1] if len(end.children) == 2 else end, context) for end in ends]
    named = {end.children[0].text for end in ends if len(end.children) == 2}
    environments = [scope.index(name) for name in scope.environment_names() if named <= {name}]
    fitting = [index for index in environments if set(labels) <= set(index.labels)]
    if len(fitting) == 1:
        return [element_name(fitting[0].name, [label]) for label in labels]
    known = [str(label) for index in environments for label in index.labels]
    for end, label in zip(ends, labels, strict=True):
        if str(label) not in known:
            hint = suggestion(str(label), known) or "Declare it: environment season = dry, wet"
            raise end.span.error(f"'{label}' is not a state of an environment", hint)
    raise ends[0].span.error(
        "these states are not those of exactly one environment", "Name it: switch season[dry] -> season[wet]"
    )
