"""The statements `observe`, `target` and `estimate`."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence

from kermack.errors import listing, suggestion
from kermack.language.expansion.declarations import Declarations
from kermack.language.expansion.references import Context, Member
from kermack.language.statements.flows import elements_of_kind
from kermack.language.syntax import Node
from kermack.model.expressions.expression import Expr, names_in, number, symbol, walk
from kermack.model.observation_laws import OBSERVATION_LAWS, ObservationLaw
from kermack.model.priors import PRIORS, Prior
from kermack.model.structure import R0_SYMBOL, WEEKDAY, Law, Observation, Unknown, element_name

#: Other usual names of arguments.
_ALIASES = {"mu": ("mean", "meanlog"), "sigma": ("sd", "sdlog")}


def _law(
    scope: Declarations, node: Node, context: Context, known: Mapping[str, ObservationLaw | Prior]
) -> Law:
    head, *arguments = node.children
    if head.text not in known:
        raise head.span.error(
            f"unknown distribution '{head.text}'",
            f"{suggestion(head.text, known)} Choose from {listing(list(known), 20)}.".lstrip(),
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
                distribution = _law(scope, law, context, OBSERVATION_LAWS)
                found[name] = _observation(scope, distribution, law, describe(node))
    return found


def _observation(
    scope: Declarations, law: Law, node: Node, description: str, time: Expr | None = None
) -> Observation:
    delayed = names_in(*(x for x in walk(law.arguments) if x.op == "delay"))
    if any(x in scope.counts for x in delayed):
        raise node.span.error(
            "a count cannot be delayed", "For a delay in reporting, write: new(onset, after = fixed(3))"
        )
    if any(x.startswith("data(") or x in (WEEKDAY, R0_SYMBOL) for x in delayed):
        raise node.span.error("only the model's own states can be delayed")
    counts = {x: scope.counts[x] for x in names_in(*law.arguments) if x in scope.counts}
    return Observation(law, node.span, description, time, counts)


def targets(
    scope: Declarations, nodes: Sequence[Node], describe: Callable[[Node], str], taken: Collection[str]
) -> dict[str, Observation]:
    """`taken` holds the names of the observed series."""
    found: dict[str, Observation] = {}
    derived = {} if "R0" in scope.names() else {"R0": Member(R0_SYMBOL, formula=symbol(R0_SYMBOL))}
    for node in (item for statement in nodes for item in statement.children):
        formula, time, law, loops = node.children
        for turn in scope.repeat(loops.children, Context()):
            context = Context({**derived, **turn.members})
            prior = _law(scope, law, context, PRIORS)
            arguments = (scope.expression(formula, context), *prior.arguments)
            if any(x.startswith("data(") or x == WEEKDAY for x in names_in(*arguments)):
                raise node.span.error("a target has no row of data, so it cannot use 'data' or 'weekday'")
            text = " at ".join(" ".join(x.span.text.split()) for x in (formula, time) if x)
            text += "".join(f", {name} = {member.label}" for name, member in turn.members.items())
            name, repeats = text, 1
            while name in found or name in taken:
                repeats += 1
                name = f"{text} ({repeats})"
            when = scope.expression(time, turn) if time else None
            found[name] = _observation(
                scope, Law(f"target {prior.name}", arguments), node, describe(node), when
            )
    return found


def unknowns(scope: Declarations, nodes: Sequence[Node]) -> dict[str, Unknown]:
    found: dict[str, Unknown] = {}
    for statement in nodes:
        groups: list[list[Node]] = []
        for node in statement.children:
            groups.append([node])
            while _is_dirichlet(node) and len(groups) > 1 and _is_bare(groups[-2][-1]):
                groups[-2:] = [groups[-2] + groups[-1]]
        for group in groups:
            node = group[-1]
            for outer in scope.repeat(node.children[-1].children, Context()):
                members = [x for item in group for x in _members(scope, item.children[0], outer)]
                each = (
                    _simplex(scope, node, members, outer)
                    if _is_dirichlet(node)
                    else [_unknown(scope, node, context) for _, context in members]
                )
                for (name, _), unknown in zip(members, each, strict=True):
                    if found.setdefault(name, unknown) is not unknown:
                        raise node.children[0].span.error(f"{name} is estimated twice")
    return found


def _is_dirichlet(node: Node) -> bool:
    return bool(node.children[2]) and node.children[2].children[0].text == "dirichlet"


def _is_bare(node: Node) -> bool:
    return not any(x.children for x in node.children[1:])


def _members(scope: Declarations, reference: Node, context: Context) -> list[tuple[str, Context]]:
    names = elements_of_kind(scope, reference, context, "parameter", "compartment", "variable")
    return scope.spread(reference, context, names)


def _unknown(scope: Declarations, node: Node, context: Context) -> Unknown:
    _, before, prior, after, _ = node.children
    if before and after:
        raise after.span.error("the bounds are given twice")
    low, high = [_bound(scope, x, context) for x in (before or after).children] or (None, None)
    return Unknown(low, high, _law(scope, prior, context, PRIORS) if prior else None, node.span)


def _simplex(
    scope: Declarations, node: Node, members: Sequence[tuple[str, Context]], outer: Context
) -> list[Unknown]:
    _, before, prior, after, _ = node.children
    names = tuple(name for name, _ in members)
    if before or after:
        raise (before or after).span.error("shares with a dirichlet prior take no bounds")
    if len(names) < 2:
        raise prior.span.error(
            "a dirichlet prior needs at least two shares", "Write: estimate S0, E0, I0 ~ dirichlet(1)"
        )
    if any(x.children[0].text not in ("", "alpha", "concentration") for x in prior.children[1:]):
        raise prior.span.error("dirichlet takes alpha")
    given = [x.children[1] for x in prior.children[1:]]
    if len(given) > 1 or given[0].kind == "list":
        alphas = [scope.expression(x, outer) for x in (given if len(given) > 1 else given[0].children)]
    elif given[0].kind == "reference" and given[0].children[0].text in scope.names():
        alphas = list(map(symbol, scope.elements(given[0], outer)))
    else:
        alphas = [scope.expression(given[0], context) for _, context in members]
    if len(alphas) not in (1, len(names)):
        raise prior.span.error(
            f"there are {len(names)} shares and {len(alphas)} concentrations",
            "Give one for all, or one for each.",
        )
    alphas *= len(names) // len(alphas)
    return [Unknown(None, None, Law("dirichlet", (x,)), node.span, names) for x in alphas]


def _bound(scope: Declarations, node: Node, context: Context) -> Expr:
    text = "".join(node.span.text.split()).replace("−", "-")
    if text.lstrip("+-") == "inf" and "inf" not in scope.names():
        return number(-math.inf if text.startswith("-") else math.inf)
    return scope.expression(node, context)
