"""The functions that only an observation, a target, an objective or a constraint may call."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Protocol

from kermack.errors import suggestion
from kermack.language.expansion.memo import Unwritten
from kermack.language.expansion.references import Context
from kermack.language.syntax import Node
from kermack.model.expressions.expression import ONE, Expr, call, names_in, symbol, total
from kermack.model.expressions.printing import to_text
from kermack.model.expressions.special import log, log1p, sqrt, where
from kermack.model.problem import Measure
from kermack.model.source import Span
from kermack.model.structure import R0_SYMBOL, WEEKDAY, Count, Label, Law, Requirement, element_name


class _Scope(Protocol):
    observing: Sequence[Span]
    counts: dict[str, Count]
    measures: dict[str, Measure] | None
    requirements: dict[Expr, Requirement]
    unwritten: Unwritten

    @property
    def expression(self) -> Callable[[Node, Context], Expr]: ...
    def elements(self, node: Node, context: Context) -> list[str]: ...
    def flow_labels(self, node: Node, context: Context) -> list[str]: ...
    def index_names(self) -> Collection[str]: ...
    def label(self, node: Node, context: Context) -> Label: ...


def _lognormal(mean: Expr, sd: Expr) -> Law:
    variance = log1p(sd / mean * (sd / mean))
    return Law("lognormal", (log(mean) - variance / 2, sqrt(variance)))


#: The ways to give each law of a reporting delay.
_DELAYS: Mapping[str, Mapping[tuple[str, ...], Callable[..., Law]]] = {
    "gamma": {
        ("mean", "sd"): lambda mean, sd: Law("gamma", (mean / sd * (mean / sd), mean / (sd * sd))),
        ("shape", "rate"): lambda shape, rate: Law("gamma", (shape, rate)),
        ("shape", "scale"): lambda shape, scale: Law("gamma", (shape, 1 / scale)),
    },
    "lognormal": {("mean", "sd"): _lognormal, ("meanlog", "sdlog"): lambda *both: Law("lognormal", both)},
    "erlang": {("shape", "mean"): lambda shape, mean: Law("gamma", (shape, shape / mean))},
    "exponential": {("mean",): lambda mean: Law("gamma", (ONE, 1 / mean))},
    "fixed": {("duration",): lambda duration: Law("fixed", (duration,))},
}


def _delay(scope: _Scope, node: Node, context: Context) -> tuple[Law, str]:
    """Its law, and its text."""
    if node.kind != "call" or node.children[0].text not in _DELAYS:
        hint = suggestion(node.children[0].text, _DELAYS) if node.kind == "call" else ""
        raise node.span.error(
            "a reporting delay is gamma, lognormal, erlang, exponential or fixed",
            hint or "Write: after = gamma(mean = 5, sd = 3)   or: after = fixed(3)",
        )
    head, *arguments = node.children
    forms = _DELAYS[head.text]
    # Where there are several ways, the order alone does not say which is meant.
    order = next(iter(forms)) if len(forms) == 1 else ("", "")
    given = {
        (x.children[0].text if x.kind == "named" else name): x.children[1] if x.kind == "named" else x
        for name, x in zip(order, arguments, strict=False)
    }
    form = next((x for x in forms if set(x) == set(given) and len(x) == len(arguments)), None)
    if form is None:
        ways = (f"{head.text}({', '.join(f'{name} = ...' for name in x)})" for x in forms)
        raise node.span.error(f"write this delay as {' or '.join(ways)}")
    values = {name: scope.expression(given[name], context) for name in form}
    for name in (x for x in form if x != "meanlog"):
        test, wanted = ("ge", "0 or more") if name == "duration" else ("gt", "positive")
        if (condition := call(test, values[name], 0)) is not ONE:
            message = f"the {name} of a reporting delay must be {wanted}"
            scope.requirements[condition] = Requirement(condition, given[name].span, message)
    text = ", ".join(f"{name} = {to_text(x)}" for name, x in values.items())
    return forms[form](*values.values()), f"{head.text}({text})"


def _require_observing(scope: _Scope, node: Node, what: str, hint: str = "") -> None:
    if not any(x.start <= node.span.start < x.end for x in scope.observing):
        raise node.span.error(f"'{node.children[0].text}' {what}, and only within 'observe'", hint)
    scope.unwritten.uses += 1


def _count(scope: _Scope, node: Node, context: Context) -> Expr:
    head, *rest = node.children
    hint = "To add up an array, write sum(...). To count a flow in a run, simulate with flows=True."
    _require_observing(scope, node, "counts a flow", hint)
    delayed = len(rest) == 2 and rest[1].kind == "named" and rest[1].children[0].text == "after"
    if len(rest) != 1 + delayed or rest[0].kind != "reference":
        raise node.span.error(
            f"'{head.text}' takes the label of one flow",
            f"Write: {head.text}(infection)   or: {head.text}(infection, after = gamma(mean = 5, sd = 3))",
        )
    delay, text = _delay(scope, rest[1].children[1], context) if delayed else (None, "")
    counts = {
        f"{head.text}({label}{text and ', after = '}{text})": Count(head.text, label, delay)
        for label in scope.flow_labels(rest[0], context)
    }
    scope.counts |= counts
    return total(map(symbol, counts))


def _column(scope: _Scope, node: Node, context: Context) -> Expr:
    _, *rest = node.children
    _require_observing(scope, node, "reads a column of the data", "For a covariate, use table(...).")
    if len(rest) != 1 or rest[0].kind != "reference":
        raise node.span.error(
            "'data' takes the name of one column",
            "Write: data(tested). If the file calls it something else, give columns= (--column).",
        )
    name, *subscripts = rest[0].children
    for x in subscripts:
        if x.bare_name in scope.index_names() and x.bare_name not in context.members:
            raise x.span.error("one column is needed here", f"Loop over the index: for i in {x.bare_name}")
    column = element_name(name.text, [scope.label(x, context) for x in subscripts])
    if column in ("time", "date"):
        raise name.span.error(f"a column cannot be called {column}", "The time of a row is t.")
    return symbol(f"data({column})")


def _weekday(scope: _Scope, node: Node, context: Context) -> Expr:
    _, *rest = node.children
    _require_observing(scope, node, "follows the dates of the data")
    values = []
    if len(rest) == 1 and rest[0].kind == "list":
        values = [scope.expression(x, context) for x in rest[0].children]
    elif len(rest) == 1 and rest[0].kind == "reference":
        values = list(map(symbol, scope.elements(rest[0], context)))
    if len(values) != 7:
        raise node.span.error(
            "'weekday' takes an array or a list of 7 values, Monday first",
            "Write: weekday([1, 1, 1, 1, 1, 0.6, 0.4])",
        )
    return total(where(call("eq", symbol(WEEKDAY), day), x, 0) for day, x in enumerate(values))


def _of_run(scope: _Scope, node: Node, context: Context) -> Expr:
    (head, *rest), found = node.children, scope.measures
    if found is None:
        raise node.span.error(f"'{head.text}' sums up a whole run, and only within 'minimize' or 'require'")
    if len(rest) != 1:
        raise node.span.error(f"'{head.text}' takes one formula", f"Write: {head.text}(I)")
    scope.unwritten.uses += 1
    formula = scope.expression(rest[0], context)
    if any(x in found or x in scope.counts or x == R0_SYMBOL for x in names_in(formula)):
        raise rest[0].span.error(
            f"'{head.text}' takes a formula in the states, not another measure of the run"
        )
    found[name := f"{head.text}({to_text(formula)})"] = Measure(head.text, formula)
    return symbol(name)


MEASURES = {
    "new": _count,
    "total": _count,
    "data": _column,
    "weekday": _weekday,
    **dict.fromkeys(("integral", "final", "peak"), _of_run),
}
