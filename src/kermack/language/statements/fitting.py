"""The statements `observe` and `estimate`."""

import math
from collections.abc import Callable, Mapping, Sequence

from kermack.errors import listing, suggestion
from kermack.language.expansion.declarations import Declarations
from kermack.language.expansion.references import Context
from kermack.language.statements.flows import elements_of_kind
from kermack.language.syntax import Node
from kermack.model.expressions.expression import Expr, names_in, number, walk
from kermack.model.observation_laws import OBSERVATION_LAWS, ObservationLaw
from kermack.model.priors import PRIORS, Prior
from kermack.model.structure import Law, Observation, Unknown, element_name

#: Other usual names of arguments.
_ALIASES = {"mu": ("mean", "meanlog"), "sigma": ("sd", "sdlog")}


def _law(
    scope: Declarations, node: Node, context: Context, known: Mapping[str, ObservationLaw | Prior]
) -> Law:
    head, *arguments = node.children
    if head.text not in known:
        raise head.span.error(
            f"unknown distribution '{head.text}'",
            suggestion(head.text, known) or f"Choose from {listing(list(known))}.",
        )
    wanted = list(known[head.text].arguments)
    names = [x.children[0].text or name for name, x in zip(wanted, arguments, strict=False)]
    given = {
        next((y for y in _ALIASES.get(name, ()) if y in wanted), name): x.children[1]
        for name, x in zip(names, arguments, strict=False)
    }
    if len(arguments) != len(wanted) or set(given) != set(wanted):
        raise node.span.error(f"{head.text} takes {listing(wanted)}")
    return Law(head.text, tuple(scope.expression(given[name], context) for name in wanted))


def observations(
    scope: Declarations, nodes: Sequence[Node], describe: Callable[[Node], str]
) -> dict[str, Observation]:
    found: dict[str, Observation] = {}
    for node in (item for statement in nodes for item in statement.children):
        reference, law, loops = node.children
        head, *subscripts = reference.children
        for outer in scope.repeat(loops.children, Context()):
            contexts = [outer]
            for name in (
                x.bare_name
                for x in subscripts
                if x.bare_name in scope.index_names() and x.bare_name not in outer.members
            ):
                contexts = [
                    x.binding(name, member) for x in contexts for member in scope.members(scope.index(name))
                ]
            for context in contexts:
                name = element_name(head.text, scope.key(subscripts, context, {}).labels)
                if name in found or name in ("time", "date"):
                    raise reference.span.error(
                        f"{name} is observed twice" if name in found else f"a series cannot be called {name}"
                    )
                found[name] = Observation(
                    _law(scope, law, context, OBSERVATION_LAWS), law.span, describe(node)
                )
                delayed = [x for x in walk(found[name].law.arguments) if x.op == "delay"]
                if any(x.startswith(("new(", "total(")) for x in names_in(*delayed)):
                    raise law.span.error(
                        "a count cannot be delayed",
                        "For a delay in reporting, let cases pass through a compartment with a stay.",
                    )
    return found


def unknowns(scope: Declarations, nodes: Sequence[Node]) -> dict[str, Unknown]:
    found: dict[str, Unknown] = {}
    for node in (item for statement in nodes for item in statement.children):
        reference, before, prior, after, loops = node.children
        if before and after:
            raise after.span.error("the bounds are given twice")
        for outer in scope.repeat(loops.children, Context()):
            names = elements_of_kind(scope, reference, outer, "parameter", "compartment", "variable")
            for name, context in scope.spread(reference, outer, names):
                if name in found:
                    raise reference.span.error(f"{name} is estimated twice")
                low, high = [_bound(scope, x, context) for x in (before or after).children] or (None, None)
                found[name] = Unknown(
                    low, high, _law(scope, prior, context, PRIORS) if prior else None, node.span
                )
    return found


def _bound(scope: Declarations, node: Node, context: Context) -> Expr:
    text = "".join(node.span.text.split()).replace("−", "-")
    if text.lstrip("+-") == "inf" and "inf" not in scope.names():
        return number(-math.inf if text.startswith("-") else math.inf)
    return scope.expression(node, context)
