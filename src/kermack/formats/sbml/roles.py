"""Which kind of declaration keeps the meaning of each SBML quantity, and what it starts at."""

import graphlib
import math
from collections.abc import Collection, Iterable, Mapping

from kermack.errors import KermackError, warn
from kermack.formats.sbml.document import unsupported
from kermack.formats.sbml.formulas import LARGEST_FORMULAS, UNDEFINED, check_size
from kermack.formats.sbml.network import Network
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import (
    ONE,
    TIME,
    Expr,
    fold,
    names_in,
    number,
    rebuild,
    substitute,
    symbol,
    walk,
)

_LARGEST_COEFFICIENT = 1_000_000


class Roles:
    """In SBML, initial assignments and assignment rules hold at the start and at all times before it."""

    def __init__(self, network: Network, assigned: Collection[str], others: Iterable[Expr]) -> None:
        """`assigned` are the names that events set, and `others` the events' formulas."""
        self._network, self._assigned = network, assigned
        quantities = network.quantities
        self._counts = {
            symbol(name): x.start
            for name, x in quantities.items()
            if x.role == "stoichiometry" and x.start and x.start.op == "number"
            if not (x.rule or x.rate or name in assigned)
        }
        formulas = [y for x in quantities.values() for y in (x.rule or x.start, x.rate, x.factor) if y]
        formulas += [*others, *(y for x in network.changes.values() for y in x.values())]
        check_size(formulas)
        self._expanded = 0
        #: The names that some formula reads.
        self.used = set(names_in(*formulas))
        self._lags = {node.args[1] for node in walk(formulas) if node.op == "delay"}
        #: "compartments", "variables", "parameters" or "let", and the formula to declare it with.
        self.kinds: dict[str, str] = {}
        self.formulas: dict[str, Expr] = {}
        self.equations: dict[str, Expr] = {}
        self.values: dict[str, float] = {}
        #: The names that the language sees as changing, and those whose values really do.
        self.moving, self.changing = {"t"}, {"t"}
        self._pasts: dict[Expr, Expr] = {}
        self._frozen: dict[Expr, Expr] = {}
        self._inlined: dict[Expr, Expr] = {}
        definitions = {name: self._definition(name) for name in quantities}
        for name in _in_order(definitions):
            self._settle(name, definitions[name])
        self.histories = {
            name: self.frozen(self._pasts[symbol(name)])
            for name, kind in self.kinds.items()
            if self._lags and kind != "let" and self._pasts[symbol(name)] is not symbol(name)
        }
        if varying := self.changing.intersection(names_in(*self._lags)):
            raise unsupported(f"a delay whose lag varies (it depends on {min(varying)})")

    def _definition(self, name: str) -> Expr:
        quantity = self._network.quantities[name]
        if formula := quantity.rule or quantity.start:
            return formula
        if quantity.role == "size":
            if name in self.used:
                warn(f"the SBML compartment {name} has no size, so it was given a size of 1")
            return ONE
        if name in self.used or name in self._network.changes or quantity.rate or name in self._assigned:
            raise KermackError(f"the {quantity.role} {name} has no value at the start. Give it one.")
        return UNDEFINED

    def _settle(self, name: str, definition: Expr) -> None:
        network, quantity, me = self._network, self._network.quantities[name], symbol(name)
        past = fold([definition], self._past, self._pasts)[0]
        self._expanded += len(walk([past]))
        if self._expanded > LARGEST_FORMULAS:
            raise KermackError(f"the rules expand to more than the limit of {LARGEST_FORMULAS:,} terms")
        start = substitute([past], {TIME: number(network.first)})[0]
        value = self.values[name] = evaluate([start], self.values)[0]
        timed = "t" in names_in(past)
        delayed = bool(self._lags) and past is not definition
        self._pasts[me] = past if timed or (quantity.rule and delayed) else me
        changed = bool(quantity.rate) or name in network.changes or name in self._assigned
        if quantity.rule or me in self._counts or not (math.isfinite(value) or changed):
            if name in self._assigned:
                raise KermackError(f"both an event and an assignment rule set {name}")
            kind, start = "let", quantity.rule or start
            self._inlined[me] = self.inlined(start)
        elif quantity.free and not quantity.rate and value >= 0 and self._counted(name):
            kind = "compartments"
        elif quantity.rate or name in network.changes:
            kind, self.equations[name] = "variables", quantity.rate or network.net_rate(name)
        elif (timed and self._lags) or not self.moving.isdisjoint(names_in(start)):
            kind = "variables"  # as a parameter, it would go on following what it was defined from
        else:
            kind = "parameters"
        self.kinds[name], self.formulas[name] = kind, start
        follows = names_in(start) if kind == "let" else []
        if changed or kind in ("compartments", "variables") or not self.moving.isdisjoint(follows):
            self.moving.add(name)
        if changed or (timed and self._lags) or not self.changing.isdisjoint(follows):
            self.changing.add(name)
        self._frozen[me] = self.frozen(past) if name in self.moving else me

    def _past(self, node: Expr, args: list[Expr]) -> Expr:
        return substitute(args[:1], {TIME: TIME - args[1]})[0] if node.op == "delay" else rebuild(node, args)

    def _counted(self, name: str) -> bool:
        """Whether every reaction moves a whole number of a species, as flows do."""
        reactions = (self._network.reactions[label] for label in self._network.changes.get(name, ()))
        counts = (
            self.count(side[name]) for x in reactions for side in (x.reactants, x.products) if name in side
        )
        return self._network.quantities[name].factor is ONE and all(
            x.op == "number" and x.value.is_integer() and 0 <= x.value <= _LARGEST_COEFFICIENT for x in counts
        )

    def count(self, stoichiometry: Expr) -> Expr:
        known = {x: self._counts[x] for x in walk([stoichiometry]) if x in self._counts}
        return substitute([stoichiometry], known)[0]

    def frozen(self, formula: Expr) -> Expr:
        """The formula up to the start, in terms of time and constant parameters."""
        return fold([formula], rebuild, self._frozen)[0]

    def inlined(self, formula: Expr) -> Expr:
        return fold([formula], rebuild, self._inlined)[0]

    def steady(self, formula: Expr) -> bool:
        return self.changing.isdisjoint(names_in(formula))

    def with_constant_lags(self, formula: Expr) -> Expr:
        """A lag that is a constant held as a variable is written in terms of parameters."""
        if self.moving.isdisjoint(names_in(*self._lags)):
            return formula

        def visit(node: Expr, args: list[Expr]) -> Expr:
            return rebuild(node, [args[0], self.frozen(args[1])] if node.op == "delay" else args)

        return fold([formula], visit)[0]


def _in_order(definitions: Mapping[str, Expr]) -> list[str]:
    graph = {name: [x for x in names_in(formula) if x != "t"] for name, formula in definitions.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise unsupported(
            f"a loop of rules or assignments ({' uses '.join(error.args[1][:-9:-1])})"
        ) from None
