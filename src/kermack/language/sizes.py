"""How many terms a text will expand to, worked out before any loop is run.

Where a condition or another loop variable decides the turns of a loop, only what is certain is counted.
The expansion itself counts the rest.
"""

from collections.abc import Mapping, Sequence

from kermack.language.declarations import Item
from kermack.language.flows import LARGEST_SHAPE
from kermack.language.functions import REDUCTIONS
from kermack.language.scope import LARGEST_EXPANSION, Context, Scope, too_large
from kermack.language.syntax import Node, names_under

#: This many operations of a formula count as one term.
_OPERATIONS_IN_TERM = 8
_LISTS = ("declarations", "references")


def refuse_if_too_large(scope: Scope, items: Sequence[Item], statements: Sequence[Node]) -> None:
    estimate = _Estimate(scope)
    for item in items:
        estimate.declaration(item)
    for statement in statements:
        for node in statement.children if statement.kind in _LISTS else [statement]:
            if node.children and node.children[-1].kind == "loops":
                estimate.repeated(node.children[-1].children, node.children[:-1], {}, 1)


class _Estimate:
    """`sizes` gives the number of values of each loop variable in force, or 0 if that is not known."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self.terms = scope, 0.0

    def add(self, terms: float, node: Node) -> None:
        self.terms += terms
        if self.terms > LARGEST_EXPANSION:
            raise too_large(node)

    def declaration(self, item: Item) -> None:
        variables = {loop.children[0].text: 0 for loop in item.loops if loop.kind == "loop"}
        sizes, elements = {}, 1
        for subscript in item.reference.children[1:]:
            if subscript.kind == "range" or subscript.bare_name in self.scope.index_names():
                size = self.size(subscript, variables) or 1
                sizes[subscript.bare_name] = size
                elements *= size
        if not item.loops and elements > 1:
            self.add(elements, item.reference)
        self.repeated(item.loops, [item.value], sizes, elements)

    def size(self, member: Node, sizes: Mapping[str, int]) -> int:
        if not sizes.keys().isdisjoint(names_under(member)):
            return 0
        if member.kind == "range":
            return len(self.scope.whole_range(member, Context()))
        name = member.bare_name
        return len(self.scope.index(name).labels) if name in self.scope.index_names() else 1

    def repeated(
        self, loops: Sequence[Node], bodies: Sequence[Node], sizes: Mapping[str, int], turns: int
    ) -> None:
        sizes = dict(sizes)
        for loop in loops:
            if loop.kind == "filter":
                # Conditions that only tell two loop variables apart leave at least half of the turns.
                test = loop.children[0].children
                apart = len(test) == 3 and test[1].text in ("!=", "≠")
                pair = {x.bare_name for x in test[::2]} if apart else set()
                if len(pair) < 2 or min(sizes.get(name, 0) for name in pair) < 2:
                    return
                turns //= 2
                sizes[pair.pop()] //= 2
                continue
            name, domain = loop.children
            sizes[name.text] = sum(self.size(member, sizes) for member in domain.children)
            turns *= sizes[name.text]
            if not turns:
                return
            self.add(turns, loop)
        for body in bodies:
            self.formula(body, sizes, turns)

    def formula(self, node: Node, sizes: Mapping[str, int], turns: int) -> None:
        if node.kind in ("reference", "list") or not node.children:
            return
        head, *rest = node.children
        if node.kind == "stay" and head.text == "erlang" and rest:
            named = (x for x in rest if x.children[0].text == "shape")
            shape = next(named, rest[0]).children[1]
            if shape.kind == "NUMBER":
                self.add(turns * min(float(shape.text), LARGEST_SHAPE), node)
            return
        # A part is expanded once for each value of the variables that it uses.
        distinct = 1
        for name in names_under(node) if turns > 1 else ():
            distinct *= sizes.get(name, 1)
        turns = min(turns, distinct)
        if node.kind == "generator":
            self.repeated(rest[1:], rest[:1], sizes, turns)
            return
        if turns > 1 and node.kind in ("sum", "product", "call", "power"):
            self.add(turns * (len(node.children) // 2) / _OPERATIONS_IN_TERM, node)
        if node.kind == "call" and head.text in REDUCTIONS:
            for array in (x for x in rest if x.kind == "reference" and len(x.children) > 1):
                elements = turns
                for subscript in array.children[1:]:
                    elements *= self.size(subscript, sizes) or 1
                self.add(elements - turns, array)
        # Only the branch that is taken is expanded.
        for child in rest[:1] if node.kind == "call" and head.text == "if" else node.children:
            self.formula(child, sizes, turns)
