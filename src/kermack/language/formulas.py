"""A formula given apart from a model's text, such as a stop condition, read with the model's names."""

from collections.abc import Collection
from typing import Any

from kermack.errors import KermackError
from kermack.language.expansion.references import Context
from kermack.language.expansion.scope import Scope
from kermack.language.lines import cleaned, match_brackets
from kermack.language.syntax import Node, parse_rule
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import Expr, names_in, walk
from kermack.model.model import Model
from kermack.model.source import Source, Span
from kermack.model.structure import Family, Index


class _ModelScope(Scope):
    def __init__(self, model: Model) -> None:
        super().__init__()
        self._model = model
        self._structure = model.structure

    def names(self) -> Collection[str]:
        return self._structure.families

    def index_names(self) -> Collection[str]:
        return self._structure.indices

    def environment_names(self) -> Collection[str]:
        return [index.name for index in self._structure.environments]

    def family(self, name: str) -> Family:
        return self._structure.families[name]

    def index(self, name: str) -> Index:
        return self._structure.indices[name]

    def defines(self, name: str, element: str) -> bool:
        return element in self._structure.definitions

    def constant(self, expression: Expr, node: Node) -> float:
        (inlined,) = self._structure.inline([expression])
        if not set(names_in(inlined)) <= set(self._structure.parameters):
            raise node.span.error("this must be known before the run, so it may use only parameters")
        return evaluate([inlined], self._model.values)[0]


def _parse(text: str, name: str) -> Node:
    if not isinstance(text, str):
        raise KermackError(f"{name} must be a formula in the model's language, given as text, not {text!r}")
    source = Source(name, text)
    code, _ = cleaned(source)
    match_brackets(source, code, 0, len(code), [])
    return parse_rule("formula", code, Span(source, 0, len(code))).children[0]


def read_formula(model: Model, text: str, name: str) -> Expr:
    """The expression that `text` gives in the model's terms. Messages call the text `name`."""
    return _ModelScope(model).expression(_parse(text, name), Context())


def read_value(model: Model, text: str, name: str) -> Any:
    """A number or a nested list from text such as `365 / 7` or `[8, 5, 1]`, at the model's present values."""
    scope = _ModelScope(model)

    def value(node: Node) -> Any:
        if node.kind == "list":
            return [value(child) for child in node.children]
        (formula,) = model.structure.inline([scope.expression(node, Context())])
        if 0 in evaluate([x.args[1] for x in walk([formula]) if x.op == "div"], now):
            raise node.span.error("this divides by zero")
        return evaluate([formula], now)[0]

    now = {**model.values, "t": model.start_time}
    return value(_parse(text, name))
