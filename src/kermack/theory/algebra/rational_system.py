"""A model whose rates are quotients of polynomials, in exact arithmetic: at its values, and in symbols."""

from __future__ import annotations

import functools
import math
import operator
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from flint import fmpq, fmpq_mpoly

from kermack.arrays import Mask
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ZERO, Expr, fold, names_in, number, rebuild, symbol, walk
from kermack.model.expressions.printing import to_text
from kermack.model.transforms.stays import with_stages
from kermack.theory.algebra.limits import over_budget, require_ordinary
from kermack.theory.algebra.ratio import (
    Ratio,
    exact,
    factored_formula,
    linear_relations,
    ring,
    rounded,
)
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError, cached_result

#: Without `prove`, and with it.
MOST_TERMS = (3000, 300_000)
_HIGHEST_POWER = 24
_ARITHMETIC = {"add": operator.add, "mul": operator.mul, "div": operator.truediv}


@dataclass(frozen=True)
class RationalFlow:
    name: str
    #: What one event adds to the state at each position.
    changes: dict[int, int]
    rate: Ratio


class Polynomials:
    """The equations over one ring, whose unknowns stand for `symbols`: the states, then any constants."""

    def __init__(self, system: RationalSystem, constants: Sequence[Expr]) -> None:
        self._system, self.symbols = system, (*map(symbol, system.names), *constants)
        self.ring = ring(len(self.symbols))
        self.states = self.ring.gens()[: len(system.names)]
        #: The present value of each constant. None is 0, as those have been dropped.
        self.values = [system.value(x) for x in constants]
        self.zero = Ratio(self.ring.constant(0))
        self._known = {x: Ratio(y) for x, y in zip(self.symbols, self.ring.gens(), strict=True)}
        #: The derivative of each state in counts.
        self.counts = [self._convert(x) for x in system.right_sides]

    def ratio(self, formula: Expr) -> Ratio:
        """A formula in the model's states and parameters. Unavailable if it is not rational in `symbols`."""
        return self._convert(self._system.prepared([formula])[0])

    def formula(self, value: Ratio | fmpq_mpoly) -> Expr:
        return factored_formula(value, self.symbols)

    def _convert(self, formula: Expr) -> Ratio:
        system, known = self._system, self._known
        waiting = [formula]
        while waiting:
            node = waiting[-1]
            if node in known:
                waiting.pop()
            elif node.op == "number" or (not self.values and system.is_constant(node)):
                known[node] = self.zero + system.value(node)
            elif not _is_arithmetic(node):
                raise UnavailableError(f"{_shown(node)} is not a quotient of polynomials")
            elif missing := [x for x in node.args if x not in known]:
                waiting += missing
            else:
                known[node] = self._checked(node, [known[x] for x in node.args])
        return known[formula]

    def _checked(self, node: Expr, args: list[Ratio]) -> Ratio:
        if node.op == "pow":
            power = abs(int(node.args[1].value))
            size = math.comb(max(args[0].terms - 2, 0) + power, power)
        else:
            size = args[0].terms * args[1].terms if node.op in ("mul", "div") else sum(x.terms for x in args)
        if size > MOST_TERMS[self._system.prove]:
            raise over_budget("the rates have too many terms for exact algebra", self._system.prove)
        try:
            return calculated(node, args)  # type: ignore[no-any-return]
        except ZeroDivisionError:
            raise UnavailableError(f"{_shown(node)} divides by 0") from None

    @cached_result
    def growth(self) -> Ratio:
        """The derivative of the total that fractions are taken of; 0 in counts."""
        return sum((self.counts[k] for k in self._system.population), self.zero)

    @cached_result
    def field(self) -> list[Ratio]:
        """The derivative of each state. In fractions it holds where those of the population add up to 1."""
        return [f - self.growth * x for f, x in zip(self.counts, self.states, strict=True)]

    @cached_result
    def flows(self) -> list[RationalFlow]:
        """One-way flows that add up to `counts` exactly. Failing that, the flows as they were written."""
        system = self._system
        for written in (False, True):
            flows = [
                RationalFlow(name, x, self.ratio(rate)) for name, x, rate in system.listed_flows(written)
            ]
            sums = [self.zero] * len(self.counts)
            for flow in flows:
                for k, change in flow.changes.items():
                    sums[k] += flow.rate * change
            if sums == self.counts:
                break
        return [flow for flow in flows if flow.rate]

    @cached_result
    def laws(self) -> list[list[fmpq]]:
        """The weights of a basis of the conserved totals. In fractions, the population's is among them."""
        if not self._system.population:
            return linear_relations(self.counts)
        whole = sum(self.states[k] for k in self._system.population)
        pairs = zip(self.counts, self.states, strict=True)
        return linear_relations([f * whole - self.growth * x for f, x in pairs])


def _shown(node: Expr) -> str:
    return textwrap.shorten(to_text(node), 60, placeholder=" ...")


def _is_arithmetic(node: Expr) -> bool:
    if node.op == "pow":
        power = node.args[1]
        return power.op == "number" and power.value.is_integer() and abs(power.value) <= _HIGHEST_POWER
    return node.op in ("neg", *_ARITHMETIC)


def calculated(node: Expr, args: list):  # type: ignore[no-untyped-def,type-arg]
    if node.op == "pow":
        return args[0] ** int(node.args[1].value)
    return -args[0] if node.op == "neg" else functools.reduce(_ARITHMETIC[node.op], args)


class RationalSystem:
    """The states that matter to the dynamics, which leaves out those that only accumulate.

    `numeric` has the equations at the present values and `symbolic` in the parameters. In both, a parameter
    that is 0 has been dropped, and exponents and conditions on parameters are taken at their values.
    """

    def __init__(
        self, dynamics: Dynamics, population: Mask | None, infected: Mask | None, prove: bool
    ) -> None:
        require_ordinary(dynamics, prove)
        self.dynamics, self.prove, core = dynamics, prove, dynamics.core
        self._model = model = with_stages(dynamics.model)
        self.names, self.sinks = dynamics.symbols(core), dynamics.symbols(~core)
        #: Positions in `names`. The population is that which fractions are taken of, and empty in counts.
        self.population, self.infected, self.signed = (
            [] if mask is None else mask[core].nonzero()[0].tolist()
            for mask in (population, infected, dynamics.signed & (True if infected is None else ~infected))
        )
        self.scale = "fractions" if self.population else "counts"
        #: The parameters that were dropped for being 0, or fixed as exponents or in conditions.
        self.fixed: dict[str, float] = {}
        self._states = frozenset(dynamics.names)
        self._constant: dict[Expr, bool] = {}
        self._values: dict[Expr, fmpq] = {}
        self._prepared: dict[Expr, Expr] = {}
        self._tied = set(model.structure.defined_parameters).difference(model.overrides)
        equations = model.structure.equations
        self.right_sides = self.prepared([equations[name] for name in self.names])
        self.numeric = Polynomials(self, ())
        if self.population and not all(map(_of_first_degree, self.numeric.counts)):
            raise UnavailableError("the rates do not scale exactly with the population")
        start = [self.value(symbol(name)) for name in self.names]
        whole = sum(start[k] for k in self.population) or 1
        self.start: list[fmpq] = [x / whole for x in start]

    @cached_result
    def symbolic(self) -> Polynomials:
        """A constant that is not rational in the parameters, such as exp(-m * tau), is one symbol."""
        constants: dict[Expr, None] = {}
        seen, waiting = set(), self.right_sides[::-1]
        while waiting:
            if (node := waiting.pop()) not in seen and node.op != "number":
                seen.add(node)
                if _is_arithmetic(node):
                    waiting += node.args[::-1]
                elif self.is_constant(node):
                    constants[node] = None
        return Polynomials(self, list(constants))

    def listed_flows(self, written: bool) -> list[tuple[str, dict[int, int], Expr]]:
        structure = self._model.structure if written else self.dynamics.structure
        flows = [(x.name, x.changes, rate) for x, rate in zip(structure.flows, structure.rates, strict=True)]
        flows += [(f"the equation of {x}", {x: 1}, rate) for x, rate in structure.derivatives.items()]
        place = {name: k for k, name in enumerate(self.names)}
        return [
            (name, {place[x]: n for x, n in changes.items() if x in place}, rate)
            for name, changes, rate in flows
            if not place.keys().isdisjoint(changes)
        ]

    def is_constant(self, formula: Expr) -> bool:
        return fold([formula], lambda x, args: all(args) and x.name not in self._states, self._constant)[0]

    def prepared(self, formulas: Sequence[Expr]) -> list[Expr]:
        """In the states and the independent parameters alone."""
        return fold(self._model.structure.inline(formulas), self._prepare, self._prepared)

    def _prepare(self, node: Expr, args: list[Expr]) -> Expr:
        structure = self._model.structure
        if node.name in self._tied:
            definition = structure.inline([structure.definitions[node.name]])[0]
            if self.is_constant(definition) and not any(x.op == "draw" for x in walk([definition])):
                return self.prepared([definition])[0]
        if node.op in ("pow", "if") and self.is_constant(setting := args[node.op == "pow"]):
            value = self.value(setting)
            if node.op == "if" or value.q == 1:
                self._fix(setting)
                args[node.op == "pow"] = number(rounded(value))
        node = rebuild(node, args)
        if (
            node.op != "number"
            and not _is_arithmetic(node)
            and self.is_constant(node)
            and not self.value(node)
        ):
            self._fix(node)
            return ZERO
        return node

    def _fix(self, constant: Expr) -> None:
        self.fixed |= {name: self._model.values[name] for name in names_in(constant)}

    def value(self, constant: Expr) -> fmpq:
        """Exactly as it was typed, or else the float. A state stands for its value at the start."""
        return fold([constant], self._value, self._values)[0]

    def _value(self, node: Expr, args: list[fmpq]) -> fmpq:
        model, structure = self._model, self._model.structure
        if node.name == "t":
            raise UnavailableError("the model changes with time")
        if _is_arithmetic(node) and (node.op not in ("div", "pow") or args[node.op == "div"]):
            return calculated(node, args)  # type: ignore[no-any-return]
        value = evaluate([node], model.values)[0]
        if not math.isfinite(value):
            raise UnavailableError(f"{_shown(node)} is not finite at these values")
        if node.name in structure.definitions and node.name not in model.overrides:
            definition = structure.inline([structure.definitions[node.name]])[0]
            if all(x is not node and x.name != "t" and x.op != "draw" for x in walk([definition])):
                typed = self.value(definition)
                if abs(rounded(typed) - value) <= 1e-9 * abs(value):
                    return typed
        return exact(value)


def _of_first_degree(rate: Ratio) -> bool:
    top, bottom = ({sum(powers) for powers in x.monoms()} for x in (rate.numerator, rate.denominator))
    return not top or (len(bottom) == 1 and top == {bottom.pop() + 1})
