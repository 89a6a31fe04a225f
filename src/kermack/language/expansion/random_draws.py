"""The laws that an event may draw from, each as a formula in those that solvers know."""

from collections.abc import Callable, Sequence
from typing import Any

from kermack.language.expansion.references import Context
from kermack.language.syntax import Node
from kermack.model.draws import DRAWS, draw
from kermack.model.expressions.expression import ONE, ZERO, Expr, apply

#: Makes a new draw, from the name of a law in `DRAWS` and its arguments.
_New = Callable[..., Expr]


def _beta(new: _New, a: Expr, b: Expr) -> Expr:
    """X / (X + Y) for gamma draws, in a form that names each once and is undefined if both underflow."""
    x, y = (apply("log", new("gamma", shape, ONE)) for shape in (a, b))
    return ONE / (ONE + apply("exp", y - x))


def _gamma_by_moments(new: _New, mean: Expr, sd: Expr) -> Expr:
    rate = mean / (sd * apply("abs", sd))
    return apply("if", apply("eq", mean * sd, ZERO), mean, new("gamma", mean * rate, rate))


def _student_t(new: _New, df: Expr, location: Expr, scale: Expr) -> Expr:
    return location + new("normal", ZERO, scale) / apply("sqrt", new("gamma", df / 2, df / 2))


def _primitive(law: str) -> Callable[..., Expr]:
    return lambda new, *arguments: new(law, *arguments)


#: For each law, its forms by the names of their arguments. Arguments without names are those of the first.
LAWS: dict[str, dict[tuple[str, ...], Callable[..., Expr]]] = {
    **{law: {names: _primitive(law)} for law, names in DRAWS.items()},
    "lognormal": {("meanlog", "sdlog"): lambda new, mean, sd: apply("exp", new("normal", mean, sd))},
    "exponential": {("rate",): lambda new, rate: new("gamma", ONE, rate)},
    "beta": {("a", "b"): _beta},
    "student_t": {("df", "location", "scale"): _student_t, ("df", "mean", "sd"): _student_t},
    "negative_binomial": {
        ("mean", "size"): lambda new, mean, size: new("poisson", mean * new("gamma", size, size))
    },
}
LAWS["gamma"]["mean", "sd"] = _gamma_by_moments


def holds_draw(node: Node) -> bool:
    return (node.kind == "call" and node.children[0].text in LAWS) or any(map(holds_draw, node.children))


def _matched(given: Sequence[Node], names: Sequence[str]) -> list[Node] | None:
    """The formula of each argument, if those given are the ones that a form takes."""
    plain = [x for x in given if x.kind != "named"]
    found = dict(zip(names, plain, strict=False))
    found |= {x.children[0].text: x.children[1] for x in given[len(plain) :] if x.kind == "named"}
    return [found[x] for x in names] if len(given) == len(names) and found.keys() == set(names) else None


def drawn(scope: Any, node: Node, context: Context) -> Expr:
    """A call of a law. Each time that it is expanded, it is another draw."""
    head, *given = node.children
    law, forms = head.text, LAWS[head.text]
    product = "To multiply, write *. " if law in scope.names() else ""
    fitting = [(build, found) for names, build in forms.items() if (found := _matched(given, names))]
    if product and (not fitting or node.kind != "call") and all(x.kind != "named" for x in given):
        raise head.span.error(f"'{law}' is not a function", product)
    if not scope.drawing:
        raise node.span.error(
            "a random draw stands only in the assignments of an event",
            f"{product}To draw at set times, declare a variable x and write: every 1: x = {law}(...)",
        )
    if not fitting or node.kind != "call":
        ways = " or ".join(f"{law}({', '.join(names)})" for names in forms)
        raise node.span.error(f"these are not the arguments of '{law}'", f"Write: {ways}")
    build, arguments = fitting[0]
    scope.unwritten.uses += 1
    return build(
        lambda *parts: draw(next(scope.serials), *parts), *(scope.expression(x, context) for x in arguments)
    )
