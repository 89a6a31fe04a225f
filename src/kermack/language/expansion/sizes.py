"""How many terms a text will expand to, estimated before any loop is run.

Loops are run on a small sample of their turns, so conditions and ranges that depend on other loop variables
count as they really fall. The estimate errs low; the expansion itself keeps the exact count.
"""

import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from kermack.errors import KermackError
from kermack.language.expansion.declarations import Item
from kermack.language.expansion.references import LARGEST_EXPANSION, Context, Member, too_large
from kermack.language.expansion.scope import Scope
from kermack.language.functions import REDUCTIONS
from kermack.language.statements.flows import LARGEST_SHAPE
from kermack.language.syntax import Node, names_under
from kermack.model.expressions.expression import Expr, fold, symbol
from kermack.model.structure import Structure

#: This many operations of a repeated formula count as one term.
_OPERATIONS_IN_TERM = 8
LARGEST_AS_WRITTEN = 50_000
_TERMS_COUNTED = 8
_SAMPLE = 128
_LISTS = ("declarations", "references")


@dataclass(frozen=True)
class _Turns:
    count: float
    sample: list[Context]
    #: The mean number of values of each loop variable.
    sizes: Mapping[str, float]


class _PastLimitError(Exception):
    """Its argument is the node at which the limit was passed."""


def refuse_if_too_large(scope: Scope, items: Sequence[Item], statements: Sequence[Node]) -> None:
    """Also has the scope take common factors out of sums, if the model is large as it is written."""
    parts = [(item.loops, item.reference.children[1:], [item.value]) for item in items]
    for statement in statements:
        for node in statement.children if statement.kind in _LISTS else [statement]:
            if node.children and node.children[-1].kind == "loops":
                parts.append((node.children[-1].children, (), list(node.children[:-1])))

    def check(limit: int) -> None:
        estimate = _Estimate(scope, limit)
        for loops, subscripts, bodies in parts:
            turns = estimate.spread(subscripts, estimate.looped(loops, _Turns(1, [Context()], {})))
            for body in bodies:
                estimate.formula(body, turns)

    try:
        check(LARGEST_AS_WRITTEN)
    except _PastLimitError:
        scope.factoring = True
        try:
            check(LARGEST_EXPANSION)
        except _PastLimitError as error:
            raise too_large(error.args[0]) from None


def refuse_runaway_lets(structure: Structure) -> None:
    """Each `let` may use the last twice, which doubles the formula that printing and theory must write out.

    Only the largest terms of a long sum count, so that totals over arrays do not.
    """
    lets, sizes = set(structure.lets), dict[Expr, int]()

    def size(_node: Expr, args: list[int]) -> int:
        return sum(args if len(args) <= _TERMS_COUNTED else sorted(args)[-_TERMS_COUNTED:]) or 1

    for name, formula in structure.definitions.items():
        if name in lets:
            (sizes[symbol(name)],) = fold([formula], size, sizes)
            if sizes[symbol(name)] > LARGEST_EXPANSION:
                raise structure.spans[name].error(
                    f"written out, {name} is past the limit of {LARGEST_EXPANSION:,} terms",
                    "Use each let fewer times in the next: x^2 for x * x.",
                )


class _Estimate:
    def __init__(self, scope: Scope, limit: int) -> None:
        self.scope, self.limit, self.terms, self.random = scope, limit, 0.0, random.Random(0)

    def add(self, terms: float, node: Node) -> None:
        self.terms += terms
        if self.terms > self.limit:
            raise _PastLimitError(node)

    def bound(self, name: str, domain: Node, turns: _Turns) -> _Turns:
        """The turns with one more loop inside."""
        sizes = [self.scope.size(domain, context) for context in turns.sample]
        if not any(sizes):
            return _Turns(0, [], {})
        mean = sum(sizes) / len(sizes)
        self.add(turns.count * mean, domain)
        if sum(sizes) <= _SAMPLE:
            picks = [(k, place) for k, size in enumerate(sizes) for place in range(size)]
        else:
            outer = self.random.choices(range(len(sizes)), sizes, k=_SAMPLE)
            picks = [(k, self.random.randrange(sizes[k])) for k in outer]
        sample = [turns.sample[k].binding(name, self.member(domain, turns.sample[k], x)) for k, x in picks]
        return _Turns(turns.count * mean, sample, {**turns.sizes, name: mean})

    def member(self, domain: Node, context: Context, place: int) -> Member:
        if [item.kind for item in domain.children] == ["range"]:
            return Member(self.scope.whole_range(domain.children[0], context)[place])
        return self.scope.domains.get(domain, context)[place]

    def looped(self, loops: Sequence[Node], turns: _Turns) -> _Turns:
        for loop in loops:
            if loop.kind == "loop":
                turns = self.bound(loop.children[0].text, loop.children[1], turns)
            else:
                test = loop.children[0]
                passed = [
                    x for x in turns.sample if self.scope.constant(self.scope.expression(test, x), loop)
                ]
                turns = _part(turns, passed)
        return turns

    def spread(self, subscripts: Sequence[Node], turns: _Turns) -> _Turns:
        """The turns of a declaration, whose subscripts may stand for all their labels."""
        names, looped = [x.bare_name for x in subscripts], set(turns.sizes)
        for node, name in zip(subscripts, names, strict=True):
            if node.kind == "range" or (name in self.scope.index_names() and name not in looped):
                single = name if names.count(name) == 1 else ""
                turns = self.bound(single, Node("domain", "", (node,), node.span), turns)
        return turns

    def formula(self, node: Node, turns: _Turns) -> None:
        if node.kind in ("reference", "list") or not node.children or not turns.sample:
            return
        head, *rest = node.children
        if node.kind == "stay":
            if head.text == "erlang":
                shape = next((x for x in rest if x.children[0].text == "shape"), rest[0]).children[1]
                stages = self.value(shape, turns.sample[0]) or 0
                self.add(turns.count * stages if 0 < stages <= LARGEST_SHAPE else 0, node)
            return
        turns = _distinct(turns, node)
        if node.kind == "generator" and (shorter := self.scope.factored(node)) is not node:
            self.formula(shorter, turns)
            return
        if node.kind == "generator":
            self.formula(rest[0], self.looped(rest[1:], turns))
            return
        if turns.count > 1 and node.kind in ("sum", "product", "call", "power"):
            self.add(turns.count * (len(node.children) // 2) / _OPERATIONS_IN_TERM, node)
        if node.kind == "call" and head.text == "if" and len(rest) == 3:
            # Where the condition is a plain number, only the branch that is taken is expanded.
            self.formula(rest[0], turns)
            values = [self.value(rest[0], context) for context in turns.sample]
            for branch, taken in ((rest[1], True), (rest[2], False)):
                pairs = zip(turns.sample, values, strict=True)
                self.formula(
                    branch,
                    _part(
                        turns, [c for c, x in pairs if x is None or (not math.isnan(x) and bool(x) == taken)]
                    ),
                )
            return
        for child in node.children:
            if node.kind == "call" and head.text in REDUCTIONS and child.kind == "reference":
                self.spread(child.children[1:], _distinct(turns, child))
            self.formula(child, turns)

    def value(self, node: Node, context: Context) -> float | None:
        """The value of a formula, if it is a plain number. It is NaN if the formula is faulty."""
        try:
            expression = self.scope.expression(node, context)
        except KermackError:  # the expansion will say so, if it is so in the full context too
            return math.nan
        return expression.value if expression.op == "number" else None


def _part(turns: _Turns, sample: list[Context]) -> _Turns:
    share = len(sample) / len(turns.sample) if sample else 0.0
    if len(turns.sample) < turns.count and share < 1:
        # Three standard errors off, so that an unlucky sample refuses nothing.
        share = max(0.0, share - 3 * math.sqrt(share * (1 - share) / len(turns.sample)))
    return replace(turns, count=turns.count * share, sample=sample)


def _distinct(turns: _Turns, node: Node) -> _Turns:
    """A part is expanded once for each value of the loop variables that it uses."""
    if turns.count <= 1:
        return turns
    distinct = math.prod(turns.sizes.get(name, 1) for name in names_under(node))
    return replace(turns, count=min(turns.count, distinct))
