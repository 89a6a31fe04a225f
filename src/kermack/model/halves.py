"""The two halves of a move, found among gains and losses that are written apart.

Equations seldom repeat a term to the letter: `beta * S * I` leaves S, and `p` and `1 - p` times as much
arrive elsewhere. Such identities are found by working the rates out at random values.
"""

import itertools
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kermack.model.evaluation import evaluate_arrays
from kermack.model.expression import Expr, fold, names_in, rebuild, symbol
from kermack.model.net_rates import flows_of, moves, multiplied_out, one_sided, sums
from kermack.model.operations import COMPARISONS, Array
from kermack.model.structure import Flow
from kermack.model.terms import product_of

#: The size of the states at each point. A term that is lost in rounding at one size shows at another.
_SIZES = np.array([1, 1, 1, 1, 1, 1e-8, 1e4, 1e9, 1e14])
#: Formulas with these can agree over a whole range and differ beyond it, so each counts as a value of its
#: own.
_KINKED = frozenset({"if", "min", "max", "abs", "floor", "ceil", "and", "or", "not", *COMPARISONS})
#: Every choice among the halves that could make up another is tried, if they are at most this many.
_MOST_CANDIDATES = 12


def with_halves_matched(
    flows: Sequence[Flow], states: Collection[str], definitions: Mapping[str, Expr]
) -> list[Flow]:
    """Rewrite halves so that each has the very rate of its other half. `definitions` are those of the
    parameters that follow others, in order."""
    written = {_half(flow) for flow in flows if one_sided(flow)}
    lone = {j: x for j, x in enumerate(flows) if one_sided(x) and _half(x, other=True) not in written}
    search, found = _Search(lone, states, definitions), {}
    for j in sorted(lone, key=lambda j: bool(lone[j].targets)):
        if j in search.lone and (parts := search.matched(j)):
            found[j] = parts
    return [part for j, flow in enumerate(flows) for part in found.get(j, [flow])]


def _half(flow: Flow, *, other: bool = False) -> tuple[bool, Hashable]:
    return bool(flow.targets) != other, product_of(flow.rate).key


class _Search:
    def __init__(
        self, lone: Mapping[int, Flow], states: Collection[str], definitions: Mapping[str, Expr]
    ) -> None:
        self.lone, self._states = dict(lone), states
        self._kinks: dict[Expr, Expr] = {}
        self._known: dict[Expr, Expr] = {}
        for name, formula in definitions.items() if lone else ():
            self._known[symbol(name)] = self._smooth([formula])[0]
        self._uses = {j: self._states_in(flow.rate) for j, flow in lone.items()}
        self._users: dict[tuple[bool, str], list[int]] = defaultdict(list)
        for j, names in self._uses.items():
            for name in names:
                self._users[bool(lone[j].targets), name].append(j)
        self._values: dict[str, Array | float] = {}
        self._random = np.random.default_rng(0)

    def _states_in(self, rate: Expr) -> frozenset[str]:
        return frozenset(name for name in names_in(rate) if name in self._states)

    def _smooth(self, formulas: Sequence[Expr]) -> list[Expr]:
        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op in _KINKED:
                return self._kinks.setdefault(node, symbol(f"#kink{len(self._kinks)}"))
            return rebuild(node, args)

        return fold(formulas, visit, self._known)

    def _sampled(self, formulas: Sequence[Expr]) -> Array:
        """Over (formula, point)."""
        formulas = self._smooth(formulas)
        for name in (x for x in names_in(*formulas) if x not in self._values):
            self._values[name] = self._random.uniform(0.1, 0.9, len(_SIZES)) * (
                _SIZES if name in self._states else 1
            )
        return np.array([np.broadcast_to(x, len(_SIZES)) for x in evaluate_arrays(formulas, self._values)])

    def matched(self, j: int) -> list[Flow]:
        """The half in pieces, if it or some term of it is the total of other halves."""
        flow = self.lone[j]
        term = product_of(flow.rate)
        # Births of mu * N that make up for deaths of mu * S are no move.
        joint = sum(moves(x, self._states) for x in term.above) > 1
        if flow.targets and not joint and len(self._uses[j]) > 1:
            return []
        places = [i for i in sums(term) if joint and moves(term.above[i], self._states)]
        opened = (flows_of(flow, multiplied_out(term, i, self._states)) for i in places)
        for parts in itertools.chain([[flow]], opened):
            # To match the gain in beta * S * I * (1 - x) would leave a loss that nobody meant.
            mixed = len({bool(part.targets) for part in parts}) > 1
            pieces = [[] if mixed and part.targets else self._pieces(part) for part in parts]
            if any(pieces):
                del self.lone[j]
                return [x for part, each in zip(parts, pieces, strict=True) for x in each or [part]]
        return []

    def _pieces(self, part: Flow) -> list[Flow]:
        uses = self._states_in(part.rate)
        near = {k for name in uses for k in self._users[not part.targets, name] if k in self.lone}
        others = sorted(
            k for k in near if self._uses[k] <= uses and part.changes.keys().isdisjoint(self.lone[k].changes)
        )
        if not 0 < len(others) <= _MOST_CANDIDATES:
            return []
        rates = self._sampled([part.rate, *(self.lone[k].rate for k in others)])
        rates = rates[:, np.isfinite(rates).all(axis=0)]
        if np.count_nonzero(rates[0]) < 4:
            return []
        choices = np.array(list(itertools.product((0, 1), repeat=len(others))))
        with np.errstate(all="ignore"):
            equal = (abs(choices @ rates[1:] - rates[0]) <= 1e-12 * abs(rates[0])).all(axis=1)
        if not equal.any():
            return []
        chosen = min(choices[equal].tolist(), key=sum)
        return [replace(part, rate=self.lone.pop(k).rate) for k in itertools.compress(others, chosen)]
