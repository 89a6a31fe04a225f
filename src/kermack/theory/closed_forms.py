"""R0 and R1 in symbols. The numbers guide the algebra, and then check it."""

import contextlib
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from kermack.errors import KermackError
from kermack.model.evaluation import evaluate
from kermack.model.expression import ZERO, Expr, fold, rebuild, substitute, symbol
from kermack.model.model import Model
from kermack.model.operations import Array
from kermack.model.printing import to_text
from kermack.model.properties import depends_on
from kermack.model.stays import visible
from kermack.theory.algebra import budget, exact, from_sympy, tidy, to_sympy
from kermack.theory.balance import Balance
from kermack.theory.derivation import Derivation
from kermack.theory.dynamics import Dynamics
from kermack.theory.frozen import GROWTH, exact_branch
from kermack.theory.graphs import components, some
from kermack.theory.invasion import next_generation_matrix
from kermack.theory.unavailable import UnavailableError

SECONDS = 4.0
MOST_CARRIERS = 30
LONGEST_TEXT = 10_000


def reproduction_formula(derivation: Derivation, quantity: str = "R0") -> Expr:
    """The closed form of "R0" or "R1" in the model's parameters."""
    getattr(derivation, quantity)
    if len(derivation.invasion.names) > MOST_CARRIERS:
        raise UnavailableError(
            f"a formula over more than {MOST_CARRIERS} infected classes would not be readable"
        )
    model = derivation.model
    # A parameter that happens to be 0 belongs in the formula, so the algebra is done with it switched on.
    zeros = [x for x, value in model.parameters.items() if value == 0 and x not in model.structure.sizing]
    with budget(SECONDS):
        if zeros:
            with contextlib.suppress(KermackError):
                general = Derivation(
                    model.with_values(dict.fromkeys(zeros, 1e-3 * min(1.0, derivation.dynamics.speed)))
                )
                if general.period is None:
                    return _checked(_spectral_radius(general, quantity, []), derivation, quantity)
        return _checked(_spectral_radius(derivation, quantity, zeros), derivation, quantity)


def _checked(formula: Any, derivation: Derivation, quantity: str) -> Expr:
    expression = from_sympy(formula)
    if not math.isclose(
        evaluate([expression], derivation.model.values)[0], getattr(derivation, quantity), rel_tol=1e-8
    ):
        raise UnavailableError("no closed form was found")
    if len(to_text(expression)) > LONGEST_TEXT:
        raise UnavailableError("the closed form is too long to read")
    return expression


def smooth_rates(dynamics: Dynamics, state: Array) -> list[Expr]:
    """The rates, with each choice replaced by the branch taken at `state`."""
    rates = dynamics.structure.rates
    values = {**dynamics.steady.values, **dict(zip(dynamics.names, state.tolist(), strict=True))}
    moving = depends_on(rates, set(dynamics.names))

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if (branch := exact_branch(node, args, values)) is not None:
            return branch
        if node.op == "if" or (node.op in ("min", "max", "abs") and moving[node]):
            first, last = evaluate([node.args[0], node.args[-1]], values)
            if node.op == "if":
                return args[1] if first else args[2]
            if node.op == "abs":
                return args[0] if first >= 0 else -args[0]
            return args[0] if (first < last) == (node.op == "min") else args[1]
        return rebuild(node, args)

    return fold(rates, visit)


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


def combination(weights: Array, terms: list[Any]) -> Any:
    fractions = ((Fraction(weights[i]).limit_denominator(10**6), terms[i]) for i in np.flatnonzero(weights))
    return sympy.Add(
        *(sympy.Rational(weight.numerator, weight.denominator) * term for weight, term in fractions)
    )


def _spectral_radius(derivation: Derivation, quantity: str, zeros: list[str]) -> Any:
    free = derivation.free
    dynamics, invasion = (
        derivation.diluted if quantity == "R1" else (derivation.dynamics, derivation.invasion)
    )
    numeric = next_generation_matrix(invasion, free.growth if quantity == "R1" else 0.0)
    born = np.flatnonzero(some(numeric, 1))
    numeric = numeric[np.ix_(born, born)]
    blocks = [
        x for x in components(numeric > 1e-14 * numeric.max(initial=0.0)) if numeric[np.ix_(x, x)].any()
    ]
    ranks = [np.linalg.matrix_rank(numeric[np.ix_(x, x)], rtol=1e-11) for x in blocks]
    if any(
        rank > 2 and np.count_nonzero(numeric[np.ix_(x, x)]) > rank
        for x, rank in zip(blocks, ranks, strict=True)
    ):
        raise UnavailableError(
            f"it is a root of a polynomial of degree {max(ranks)}, which has no readable closed form"
        )

    inside = np.where(free.state == 0, 1e-40 * dynamics.scales, free.state)
    rates = to_sympy(substitute(smooth_rates(dynamics, inside), dict.fromkeys(map(symbol, zeros), ZERO)))
    empty = {sympy.Symbol(name): sympy.S.Zero for name in dynamics.symbols(free.state == 0)}
    carriers = [sympy.Symbol(name) for name in invasion.names]
    slopes = [
        [
            rate.diff(carrier).xreplace(empty) if invasion.slopes[j, i] else sympy.S.Zero
            for j, rate in enumerate(rates)
        ]
        for i, carrier in enumerate(carriers)
    ]
    idle = [rate.xreplace(empty) for rate in rates]
    fields = [combination(row, idle) for row in dynamics.stoichiometry]
    growth = _growth(derivation, fields) if free.growth else sympy.S.Zero
    size = len(carriers)
    transmissions = sympy.Matrix(size, size, lambda i, k: combination(invasion.gains[i], slopes[k]))
    transitions = sympy.Matrix(size, size, lambda i, k: -combination(invasion.moves[i], slopes[k]))
    if quantity == "R1":
        transmissions = transmissions.xreplace({sympy.Symbol(GROWTH): growth})
        transitions = transitions.xreplace({sympy.Symbol(GROWTH): growth}) + growth * sympy.eye(size)
    if (transmissions.free_symbols | transitions.free_symbols) & set(map(sympy.Symbol, dynamics.names)):
        state = _disease_free(derivation, fields, growth)
        transmissions, transitions = (x.xreplace(state).applyfunc(tidy) for x in (transmissions, transitions))
    times = [_sojourn_times(transitions, column) for column in born.tolist()]
    matrix = sympy.Matrix(
        len(born),
        len(born),
        lambda i, k: tidy(sum(a * b for a, b in zip(transmissions.row(born[i]), times[k], strict=True))),
    )
    radii = []
    for block, rank in zip(blocks, ranks, strict=True):
        rows = np.flatnonzero(block).tolist()
        radii.append(_block_radius(matrix.extract(rows, rows), int(rank)))
    return (
        sympy.Max(*dict.fromkeys(radii), evaluate=False)
        if len(set(radii)) > 1
        else sum(radii[:1], sympy.S.Zero)
    )


def _sojourn_times(transitions: Any, entry: int) -> list[Any]:
    """Solve V x = e: the expected time in each class after entering one. Paths stay visible as products."""
    size = transitions.rows
    edges = np.array([[transitions[i, k] != 0 for k in range(size)] for i in range(size)])
    times: dict[int, Any] = {}
    waiting = [np.flatnonzero(block).tolist() for block in components(edges)]
    while waiting:
        block = next(
            x for x in waiting if all(k in times or k in x for k in np.flatnonzero(some(edges[x], 0)))
        )
        waiting.remove(block)
        inflow = [int(i == entry) - sum(transitions[i, k] * time for k, time in times.items()) for i in block]
        if len(block) == 1:
            times[block[0]] = inflow[0] / transitions[block[0], block[0]]
            continue
        part = transitions.extract(block, block)
        solved = (
            part.adjugate(method="berkowitz")
            * sympy.Matrix(inflow)
            / sympy.factor(part.det(method="berkowitz"))
        )
        times |= {i: sympy.factor_terms(value) for i, value in zip(block, solved, strict=True)}
    return [times[i] for i in range(size)]


def _block_radius(matrix: Any, rank: int) -> Any:
    size = matrix.rows
    entries = [entry for entry in matrix if entry != 0]
    if size > 1 and len(entries) == size:  # a single cycle, as from host to vector and back
        return sympy.Pow(tidy(sympy.Mul(*entries)), sympy.Rational(1, size), evaluate=False)
    trace = matrix[0, 0] if size == 1 else tidy(matrix.trace())
    if rank == 1 and (size == 1 or _minors(matrix) == 0 or sympy.cancel(_minors(matrix)) == 0):
        return trace
    if size == 2:
        root = tidy(matrix[0, 0] - matrix[1, 1]) ** 2 + 4 * tidy(matrix[0, 1] * matrix[1, 0])
        return sympy.Mul(trace + sympy.sqrt(root), sympy.S.Half, evaluate=False)
    return sympy.Mul(trace + sympy.sqrt(trace**2 - 4 * tidy(_minors(matrix))), sympy.S.Half, evaluate=False)


def _minors(matrix: Any) -> Any:
    pairs = ((i, k) for i in range(matrix.rows) for k in range(i))
    return sum(matrix[i, i] * matrix[k, k] - matrix[i, k] * matrix[k, i] for i, k in pairs)


def _growth(derivation: Derivation, fields: list[Any]) -> Any:
    """The growth rate of the disease-free population, where it is the same whatever its make-up."""
    dynamics = derivation.dynamics
    living = 1.0 * (dynamics.core & (derivation.free.state != 0))
    states = list(map(sympy.Symbol, dynamics.names))
    growth = sympy.cancel(combination(living, fields) / combination(living, states))
    if growth.free_symbols & set(states):
        raise UnavailableError("the growth rate of the population has no simple closed form")
    return growth


def _disease_free(derivation: Derivation, fields: list[Any], growth: Any) -> Mapping[Any, Any]:
    """The disease-free state in symbols: the solution of its equations that the numbers agree with."""
    dynamics, free = derivation.dynamics, derivation.free
    occupied = dynamics.core & (free.state != 0)
    states = list(map(sympy.Symbol, dynamics.names))
    unknowns = [states[i] for i in np.flatnonzero(occupied)]
    equations = [fields[i] - growth * states[i] for i in np.flatnonzero(occupied)]
    starts = starting_formulas(dynamics.steady)
    counted = derivation.infection.origins + np.diag(~derivation.infection.infected)
    if free.growth:
        equations.append(sum(unknowns) - 1)
    for law in (
        ()
        if free.growth
        else Balance(dynamics).conserved(
            dynamics.core & ~derivation.infection.infected, ~derivation.infection.infected
        )
    ):
        equations.append(combination(law * occupied, states) - combination(law @ counted, starts))
    # Births and deaths that are equal only in value conserve the total only in value.
    wanted = free.state[occupied] / (free.state[occupied].sum() if free.growth else 1.0)
    for system in (equations, _without_coincidences(equations, derivation, unknowns)):
        solutions: list[dict[Any, Any]] = sympy.solve(
            [x for x in system if x != 0], unknowns, dict=True, simplify=False, check=False
        )
        for solution in solutions:
            with contextlib.suppress(UnavailableError, KeyError):  # a partial or a complex solution
                values = evaluate([from_sympy(solution[x]) for x in unknowns], dynamics.model.values)
                if np.allclose(values, wanted, rtol=1e-7, atol=0):
                    return solution
    raise UnavailableError("the disease-free state has no closed form that could be found")


def _without_coincidences(equations: list[Any], derivation: Derivation, unknowns: list[Any]) -> list[Any]:
    """An independent subset of the equations at the present values, keeping the conserved totals."""
    point = {sympy.Symbol(name): value for name, value in derivation.model.parameters.items()}
    point |= dict(
        zip(map(sympy.Symbol, derivation.dynamics.names), derivation.free.state.tolist(), strict=True)
    )
    kept: list[Any] = []
    rows: list[Array] = []
    for equation in reversed(equations):
        row = np.array([float(equation.diff(x).xreplace(point)) for x in unknowns])
        row /= abs(row).max() or 1.0
        if np.linalg.matrix_rank(np.array([*rows, row]), tol=1e-10) > len(rows):
            kept.append(equation)
            rows.append(row)
    return kept
