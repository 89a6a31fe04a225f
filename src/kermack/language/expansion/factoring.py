"""Common factors taken out of sums, which lets a large model share its inner sums.

    sum(C[a, b] * M[p, q] * I[b, q] for b in age for q in place)

is read as `sum(C[a, b] * sum(M[p, q] * I[b, q] for q in place) for b in age)`, whose inner sum is the same
for
every `a`. Only the rounding differs.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

from kermack.language.syntax import Node, names_under


def factored(node: Node, indices: Collection[str]) -> Node:
    """An equal formula for a `sum(... for ...)`, or the node itself if nothing can be taken out."""
    head, body, *clauses = node.children
    last = max(k for k, clause in enumerate(clauses) if clause.kind == "loop")
    variable, domain = clauses[last].children
    # A variable that is named after an index can be used without being written.
    if head.text != "sum" or body.kind != "product" or variable.text in indices:
        return node
    # The inner loop must have turns, or a factor would be read where the text never reads it.
    plain = all(x.kind == "range" or x.bare_name in indices for x in domain.children)
    if not plain or not all(_only_excludes(x, variable.text) for x in clauses[last + 1 :]):
        return node
    if any(x.children[0].text in names_under(domain) for x in clauses[:last] if x.kind == "loop"):
        return node
    times = Node("TIMES", "*", (), body.span)
    inside: list[Node] = []
    outside: list[Node] = []
    for sign, factor in zip((times, *body.children[1::2]), body.children[::2], strict=True):
        if sign.text == "%":
            return node
        (inside if variable.text in names_under(factor) else outside).extend((sign, factor))
    if not inside or not outside or inside[0].text != "*":
        return node
    inner = replace(node, children=(head, _product(body, inside[1:]), *clauses[last:]))
    whole = _product(body, [inner, *outside])
    return replace(node, children=(head, whole, *clauses[:last])) if last else whole


def _only_excludes(clause: Node, variable: str) -> bool:
    """Whether a condition is like `if q != p`."""
    test = clause.children[0]
    names = {x.bare_name for x in test.children[::2]}
    unequal = test.kind == "comparison" and [x.text for x in test.children[1::2]] in (["!="], ["≠"])
    return unequal and len(names) == 2 and variable in names and "" not in names


def _product(model: Node, children: Sequence[Node]) -> Node:
    return children[0] if len(children) == 1 else replace(model, children=tuple(children))
