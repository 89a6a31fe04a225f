"""Formulas that are used many times, split into code that all uses share and parts that each looks up.

Between two stops of the solver, or in one row of the data, every condition on time is settled. So
`interpolate` over a thousand points is there one straight line, and costs no more than over two.
"""

import functools
import operator
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from kermack.arrays import Array, Integers
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    fold,
    number,
    rebuild,
    substitute,
    symbol,
    walk,
)
from kermack.model.expressions.operations import CONDITIONS, OPERATIONS
from kermack.native.adjoint.formulas import Template, slot, template

STEPWISE = (*CONDITIONS, "floor", "ceil")
#: A formula uses a state; an unknown; a column; a column other than through a step function.
_STATE, _UNKNOWN, _COLUMN, _DRIFTING = 1, 2, 4, 8


class Pieces:
    """`columns` give t, and whatever else is known, for each use. If not `exact`, t moves on during a use,
    and only its step functions hold still."""

    def __init__(
        self,
        states: Collection[str],
        unknowns: Collection[str],
        values: Mapping[str, float],
        columns: Mapping[str, Array],
        *,
        exact: bool,
    ) -> None:
        self._values, self._columns, self._exact = values, columns, exact
        self._every = np.arange(len(columns["t"]))
        self._kinds = {symbol(x): _UNKNOWN for x in unknowns} | {symbol(x): _STATE for x in states}
        self._kinds |= {symbol(x): _COLUMN | _DRIFTING for x in columns}
        self._choices: dict[Expr, Expr] = {}
        self._numbers: dict[Expr, float] = {}

    def _kind(self, formula: Expr) -> int:
        def visit(node: Expr, kinds: list[int]) -> int:
            kind = functools.reduce(operator.or_, kinds, 0)
            return _COLUMN if node.op in STEPWISE and kind == _COLUMN | _DRIFTING else kind

        return self._kinds[formula] if formula in self._kinds else fold([formula], visit, self._kinds)[0]

    def holds_still(self, formula: Expr) -> bool:
        kind = self._kind(formula)
        return not kind & _STATE and (not kind & _DRIFTING or (self._exact and not kind & _UNKNOWN))

    def _is_settled_choice(self, node: Expr) -> bool:
        return node.op == "if" and self.holds_still(node.args[0]) and not self._kind(node.args[0]) & _UNKNOWN

    def split(self, formulas: Sequence[Expr], given: Collection[Expr]) -> Template:
        """Its parts are the `given` symbols, and what holds still."""
        nodes = walk(formulas)
        trees = {x for x in nodes if self._is_settled_choice(x) and not self.holds_still(x)}
        tops = {*formulas, *(x for node in nodes if node not in trees for x in node.args)}
        made: dict[Expr, Expr] = {}

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node in trees:
                return self._by_shape(node, trees, made) if node in tops else node
            return node if self.holds_still(node) else rebuild(node, args)

        return template(fold(formulas, visit, made), lambda x: x in given or self.holds_still(x))

    def _by_shape(self, tree: Expr, trees: Collection[Expr], made: Mapping[Expr, Expr]) -> Expr:
        """A choice among many formulas, as one among their few shapes, whose parts are chosen in turn."""
        forks, leaves, waiting = set[Expr](), {}, [tree]
        while waiting:
            if (node := waiting.pop()) not in trees:
                leaves[node] = template([made[node]], self.holds_still)
            elif node not in forks:
                forks.add(node)
                waiting += node.args[1:]
        settled = {x.args[0]: x.args[0] for x in forks}

        def chosen(values: Mapping[Expr, Expr]) -> Expr:
            known = dict(values)
            for node in walk([tree], {**settled, **leaves}):
                known[node] = apply("if", node.args[0], known[node.args[1]], known[node.args[2]])
            name = symbol(f"#choice{len(self._choices)}")
            self._choices[name], self._kinds[name] = known[tree], _COLUMN | self._kind(known[tree]) & _UNKNOWN
            return name

        result = None
        for shape, _ in Counter(x.formulas for x in leaves.values()).most_common():
            own = {leaf: x.parts for leaf, x in leaves.items() if x.formulas == shape}
            parts = {
                slot(k): chosen({x: own[x][k] if x in own else ONE for x in leaves})
                for k in range(len(next(iter(own.values()))))
            }
            (formula,) = substitute(shape, parts)
            holds = None if result is None else chosen({x: ONE if x in own else ZERO for x in leaves})
            result = formula if holds is None or result is None else apply("if", holds, formula, result)
        assert result is not None
        return result

    def __call__(self, part: Expr) -> Any:
        """For each use, its number if it needs no unknowns; or else its formula in those."""
        with np.errstate(all="ignore"):
            return self._resolved(part, self._every, {})

    def _resolved(self, node: Expr, uses: Integers, known: dict[Expr, Any]) -> Any:
        if node in known:
            return known[node]
        kind = self._kind(node)
        result = np.empty(len(uses), dtype=object if kind & _UNKNOWN else float)
        if not kind & _COLUMN:
            result[:] = node if kind else evaluate([node], self._values, self._numbers)[0]
        elif node in self._choices:
            result[:] = self._resolved(self._choices[node], uses, known)
        elif not node.args:
            result[:] = self._columns[node.name][uses]
        elif node.op == "if" and not self._kind(node.args[0]) & _UNKNOWN:
            holds = self._resolved(node.args[0], uses, known) != 0
            for taken, branch in ((holds, node.args[1]), (~holds, node.args[2])):
                if taken.any():
                    found = self._resolved(branch, uses[taken], known if taken.all() else {})
                    result[taken] = _as_formulas(found) if kind & _UNKNOWN else found
        elif kind & _UNKNOWN:
            each = list(zip(*(_as_formulas(self._resolved(x, uses, known)) for x in node.args), strict=True))
            distinct = {args: apply(node.op, *args) for args in dict.fromkeys(each)}
            result[:] = [distinct[args] for args in each]
        else:
            result[:] = OPERATIONS[node.op].value(*(self._resolved(x, uses, known) for x in node.args))
        known[node] = result
        return result


def _as_formulas(values: Any) -> Any:
    return values if values.dtype == object else [number(x) for x in values.tolist()]
