"""F, V and the disease-free state in symbols. The numbers say which branch and which solution is meant."""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Mapping
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from kermack.arrays import Array
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ZERO, Expr, fold, number, rebuild, substitute, symbol
from kermack.model.expressions.properties import depends_on
from kermack.model.model import Model
from kermack.model.transforms.stays import visible
from kermack.theory.derivation import Derivation
from kermack.theory.equilibria.equations import EquilibriumEquations
from kermack.theory.numerics.graphs import dense
from kermack.theory.symbolic.sympy_bridge import TRANSLATIONS, exact, from_sympy, tidy, to_sympy
from kermack.theory.system.autonomous_form import GROWTH, exact_branch
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError, cached_result

#: A formula's value without the disease, and its derivative by each carrier that has one.
_Tangent = tuple[Any, dict[str, Any]]


def starting_formulas(model: Model) -> list[Any]:
    """Each starting value in the parameters, or as a number where it is one."""
    structure = model.structure
    known: dict[Any, Any] = {}
    compartments = set(structure.states)
    for name in (name for name in structure.definitions if name in compartments):
        (formula,) = to_sympy(structure.inline([structure.definitions[name]]))
        known[sympy.Symbol(name)] = (
            exact(model.values[name]) if visible(name) in model.overrides else formula.xreplace(known)
        )
    return [known[sympy.Symbol(name)] for name in structure.states]


def rational(value: float) -> Any:
    return sympy.Rational(*Fraction(value).limit_denominator(10**6).as_integer_ratio())


def combination(weights: Array, terms: list[Any]) -> Any:
    return sympy.Add(*(rational(weights[i]) * terms[i] for i in np.flatnonzero(weights)))


def _smooth_rates(dynamics: Dynamics, state: Array) -> list[Expr]:
    """The rates, with each choice that depends on the state replaced by the branch taken at `state`."""
    rates = dynamics.structure.rates
    values = {**dynamics.steady.values, **dict(zip(dynamics.names, state.tolist(), strict=True))}
    moving = depends_on(rates, set(dynamics.names))

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if (branch := exact_branch(node, args, values)) is not None:
            return branch
        if node.op in ("if", "min", "max", "abs") and moving[node.args[0] if node.op == "if" else node]:
            first, last = evaluate([node.args[0], node.args[-1]], values)
            if node.op == "if":
                return args[1] if first else args[2]
            if node.op == "abs":
                return args[0] if first >= 0 else -args[0]
            return args[0] if (first < last) == (node.op == "min") else args[1]
        if node.op in ("lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil") and moving[node]:
            return number(evaluate([node], values)[0])
        return rebuild(node, args)

    return fold(rates, visit)


def _partials(op: str, values: list[Any]) -> list[Any]:
    if op in ("add", "neg", "mul"):
        return values[::-1] if op == "mul" else [1 if op == "add" else -1] * len(values)
    if op == "div":
        return [1 / values[1], -values[0] / values[1] ** 2]
    if op == "if":
        return [0, *(TRANSLATIONS[op](values[0], *x) for x in ((1, 0), (0, 1)))]
    stand_ins = [sympy.Dummy() for _ in values]
    function = TRANSLATIONS[op](*stand_ins)
    return [function.diff(x).xreplace(dict(zip(stand_ins, values, strict=True))) for x in stand_ins]


def _tangents(
    rates: list[Expr], empty: Collection[str], transmitting: Collection[str], values: Mapping[str, float]
) -> list[_Tangent]:
    """Forward differentiation at a boundary, where 0 to a power that is a parameter needs its value."""

    def visit(node: Expr, args: list[_Tangent]) -> _Tangent:
        if not args:
            value = sympy.S.Zero if node.name in empty else to_sympy([node])[0]
            return value, {node.name: sympy.S.One} if node.name in transmitting else {}
        there = [value for value, _ in args]
        if node.op == "pow" and there[0] == 0 and (power := evaluate(node.args[1:], values)[0]) > 0:
            slope = sympy.Piecewise((1, sympy.Eq(there[1], 1)), (0, True)) if power >= 1 else sympy.Dummy()
            value, partials = sympy.S.Zero, [slope, 0]
        elif node.op == "div" and there[0] == there[1] == 0:
            value, partials = sympy.S.Zero, [sympy.Dummy(), 0]
        else:
            value = TRANSLATIONS[node.op](*there)
            partials = _partials(node.op, there) if any(slopes for _, slopes in args) else [0] * len(args)
        sums: dict[str, Any] = defaultdict(int)
        for partial, (_, slopes) in zip(partials, args, strict=True):
            for name, slope in slopes.items():
                sums[name] += partial * slope
        return value, {name: slope for name, slope in sums.items() if slope != 0}

    return fold(rates, visit)


class SymbolicInvasion:
    """For "R0", or for "R1" with the population's growth added to V. The `zeros` are left out."""

    def __init__(self, derivation: Derivation, quantity: str, zeros: Collection[str]) -> None:
        self._derivation, free = derivation, derivation.free
        dynamics, self.invasion = (
            derivation.diluted if quantity == "R1" else (derivation.dynamics, derivation.invasion)
        )
        self._dynamics, self._states = dynamics, list(map(sympy.Symbol, dynamics.names))
        self._quantity = quantity
        #: The members of each starting total that the formulas name.
        self.totals: dict[str, list[str]] = {}
        inside = np.where(free.state == 0, 1e-40 * dynamics.scales, free.state)
        rates = substitute(_smooth_rates(dynamics, inside), dict.fromkeys(map(symbol, zeros), ZERO))
        # Pulses fill classes that are empty in the average model.
        empty = derivation.infection.infected if derivation.period else free.state == 0
        names, values = (
            self.invasion.names,
            {**dynamics.steady.values, **dict(zip(dynamics.names, inside, strict=True))},
        )
        tangents = _tangents(rates, set(dynamics.symbols(empty)), set(names), values)
        self._idle = [value for value, _ in tangents]
        slopes = [[x.get(name, sympy.S.Zero) for _, x in tangents] for name in names]
        gains, moves, size = dense(self.invasion.gains), dense(self.invasion.moves), len(names)
        #: F and V, in which a state's name stands for its disease-free value.
        self.general = (
            sympy.Matrix(size, size, lambda i, k: combination(gains[i], slopes[k])),
            sympy.Matrix(size, size, lambda i, k: -combination(moves[i], slopes[k])),
        )

    @cached_result
    def matrices(self) -> tuple[Any, Any]:
        """F and V in the parameters."""
        transmissions, transitions = self.general
        if self._quantity == "R1":
            transmissions, transitions = (
                x.xreplace({sympy.Symbol(GROWTH): self._growth}) for x in self.general
            )
            transitions += self._growth * sympy.eye(transitions.rows)
        if (transmissions.free_symbols | transitions.free_symbols).isdisjoint(self._states):
            return transmissions, transitions
        state = self._disease_free()
        return transmissions.xreplace(state).applyfunc(tidy), transitions.xreplace(state).applyfunc(tidy)

    def values_in(self, model: Model) -> dict[str, float]:
        """What the formulas' names stand for in a model with the same flows."""
        return {
            **model.values,
            **{x: sum(model.values[y] for y in parts) for x, parts in self.totals.items()},
        }

    @cached_property
    def _fields(self) -> list[Any]:
        return [combination(row, self._idle) for row in self._dynamics.stoichiometry]

    @cached_property
    def _growth(self) -> Any:
        """The growth rate of the disease-free population, where it is the same whatever its make-up."""
        free = self._derivation.free
        if not free.growth:
            return sympy.S.Zero
        living = 1.0 * (self._dynamics.core & (free.state != 0))
        growth = sympy.cancel(combination(living, self._fields) / combination(living, self._states))
        if not growth.free_symbols.isdisjoint(self._states):
            raise UnavailableError("the growth rate of the population has no simple closed form")
        return growth

    def _disease_free(self) -> Mapping[Any, Any]:
        """The solution of the disease-free equations that the numbers agree with."""
        derivation, states = self._derivation, self._states
        dynamics, free, healthy = derivation.dynamics, derivation.free, ~derivation.infection.infected
        occupied = dynamics.core & (free.state != 0)
        unknowns = [states[i] for i in np.flatnonzero(occupied)]
        equations = [
            self._fields[i] - self._growth * states[i] * int(occupied[i])
            for i in np.flatnonzero(dynamics.core & healthy)
        ]
        counted, starts = (
            dense(derivation.infection.origins) + np.diag(healthy),
            starting_formulas(dynamics.steady),
        )
        if free.growth:
            equations.append(sum(unknowns) - 1)
        for law in (
            () if free.growth else EquilibriumEquations(dynamics).conserved(dynamics.core & healthy, healthy)
        ):
            weights, alike = self._weights(law), defaultdict(list)
            for k in np.flatnonzero(law @ counted).tolist():
                alike[combination(counted[:, k], weights)].append(k)
            whole = sum(weight * self._starting_total(members, starts) for weight, members in alike.items())
            equations.append(
                sum(x * y for x, y in zip(weights, states, strict=True) if y in unknowns) - whole
            )
        values = self.values_in(dynamics.model)
        wanted = free.state[occupied] / (free.state[occupied].sum() if free.growth else 1.0)
        system = _independent(
            equations, unknowns, {**values, **dict(zip(map(str, unknowns), wanted, strict=True))}
        )
        for solution in sympy.solve(system, unknowns, dict=True, simplify=False, check=False):
            with contextlib.suppress(UnavailableError, KeyError):  # a partial or a complex solution
                found = evaluate([from_sympy(solution[x]) for x in unknowns], values)
                if np.allclose(found, wanted, rtol=1e-7, atol=0):
                    return solution  # type: ignore[no-any-return]
        raise UnavailableError("the disease-free state has no closed form that could be found")

    def _weights(self, law: Array) -> list[Any]:
        """The weights of a conserved total. They depend on the parameters where a birth rate is defined so as
        to balance a population with stages."""
        weights = list(map(rational, law))
        if np.array_equal(law, law.round()):
            return weights
        model, (first, *others) = self._derivation.model, np.flatnonzero(law).tolist()
        unknown = [sympy.Dummy() if i in others else weight for i, weight in enumerate(weights)]
        unknown[first] = sympy.S.One
        change = sympy.Add(*(x * y for x, y in zip(unknown, self._fields, strict=True)))
        for name in reversed([x for x in model.structure.defined_parameters if x not in model.overrides]):
            (formula,) = to_sympy(model.structure.inline([model.structure.definitions[name]]))
            change = change.xreplace({sympy.Symbol(name): formula})
        terms = sympy.Poly(sympy.numer(sympy.together(change)), *self._states).coeffs()
        solutions = sympy.solve(terms, [unknown[i] for i in others], dict=True)
        if not solutions or len(solutions[0]) < len(others):
            return weights
        return [tidy(x.xreplace(solutions[0])) for x in unknown]

    def _starting_total(self, members: list[int], starts: list[Any]) -> Any:
        """In the parameters if they give it; otherwise by name, unless it is 0 or the whole, 1."""
        plain = sympy.expand(sum(starts[k] for k in members))
        if plain in (0, 1) or plain.as_coeff_Add()[0] == 0:
            return plain
        parts = list(dict.fromkeys(visible(self._dynamics.names[k]) for k in members))
        structure = self._derivation.model.structure
        sums = zip(structure.lets, structure.inline(map(symbol, structure.lets)), strict=True)
        named = (
            name for name, x in sums if x.op == "add" and sorted(y.name for y in x.args) == sorted(parts)
        )
        self.totals[name := f"initial({next(named, ' + '.join(parts))})"] = parts
        return sympy.Symbol(name)


def _independent(equations: list[Any], unknowns: list[Any], values: Mapping[str, float]) -> list[Any]:
    """A subset of the equations that is independent at these values. The last are kept first."""
    point = {sympy.Symbol(name): value for name, value in values.items()}
    kept: list[Any] = []
    rows: list[Array] = []
    for equation in reversed(equations):
        row = np.array([float((x * sympy.diff(equation, x)).xreplace(point)) for x in unknowns])
        row /= abs(row).max() or 1.0
        if np.linalg.matrix_rank(np.array([*rows, row]), tol=1e-10) > len(rows):
            kept.append(equation)
            rows.append(row)
    return kept
