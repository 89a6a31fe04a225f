"""R0, R1, F and V in symbols. The numbers guide the algebra, and then check it at other values."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import sympy

from kermack.errors import KermackError
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import Expr, names_in, substitute, symbol
from kermack.model.expressions.printing import to_text
from kermack.model.transforms.stays import visible
from kermack.theory.derivation import Derivation
from kermack.theory.invasion.next_generation import next_generation_matrix
from kermack.theory.numerics.graphs import components, dense, some
from kermack.theory.symbolic.linearisation import SymbolicInvasion
from kermack.theory.symbolic.next_generation import NextGeneration, Route
from kermack.theory.symbolic.sympy_bridge import budget, from_sympy, tidy
from kermack.theory.unavailable import UnavailableError, value_or_none

#: For all the formulas of one analysis together.
SECONDS = 4.0
MOST_CARRIERS = 30
LONGEST_TEXT = 10_000
T = TypeVar("T")


@dataclass(frozen=True)
class Formula:
    expression: Expr
    #: Whether it was seen to fail at values far from the model's, where a rate takes another branch.
    local: bool
    #: The part of each infectious class, where it is their sum.
    routes: dict[str, Expr]
    values: dict[str, float]


class ClosedForms:
    def __init__(self, derivation: Derivation) -> None:
        self._derivation, self._spent = derivation, 0.0
        model = derivation.model
        following = set(model.structure.defined_parameters) - model.overrides.keys()
        fixed = following | model.structure.sizing
        self._free = {
            x: y for x, y in model.parameters.items() if x not in fixed and not x.startswith("initial(")
        }
        self._zeros = [name for name, value in self._free.items() if value == 0]
        self._general: dict[str, Derivation | None] = {}
        self._forms: dict[tuple[Derivation, str], SymbolicInvasion] = {}

    @contextlib.contextmanager
    def _budget(self) -> Iterator[None]:
        began = time.thread_time()
        try:
            with budget(SECONDS, self._spent):
                yield
        finally:
            self._spent += time.thread_time() - began

    def _moved(self, quantity: str, spread: float, seed: int, zeros: bool) -> Derivation | None:
        """The model at random values up to `spread` lower, which keeps probabilities below 1; with `zeros`,
        also with those switched on. Where that leaves no threshold, fewer parameters move."""
        derivation, random = self._derivation, np.random.default_rng(seed)
        trace = 1e-3 * min(1.0, derivation.dynamics.speed) if zeros else 0.0
        for share in (1.0, *[0.5] * 4, *[0.2] * 4):
            chosen = (pair for pair in self._free.items() if random.random() < share)
            values = {x: (y or trace) * (1 - spread * random.uniform(0.2, 1)) for x, y in chosen}
            with contextlib.suppress(KermackError):
                moved = Derivation(derivation.model.with_values(dict.fromkeys(self._zeros, trace) | values))
                if moved.period is None and math.isfinite(getattr(moved, quantity)):
                    return moved
        return None

    def _in_general(self, quantity: str, work: Callable[[Derivation, SymbolicInvasion, bool], T]) -> T:
        """The algebra is done at values with nothing special about them, such as a 0 or two equal rates; and
        failing that at the model's own."""
        derivation = self._derivation
        getattr(derivation, quantity)
        if len(derivation.invasion.names) > MOST_CARRIERS or derivation.is_large:
            raise UnavailableError(
                f"a formula over more than {MOST_CARRIERS} infected classes would not be readable"
            )

        def at(basis: Derivation, zeros: Sequence[str]) -> T:
            if (basis, quantity) not in self._forms:
                with self._budget():
                    self._forms[basis, quantity] = SymbolicInvasion(basis, quantity, zeros)
            return work(basis, self._forms[basis, quantity], not zeros)

        if quantity not in self._general:
            self._general[quantity] = (
                None if derivation.period else self._moved(quantity, 0.02, 0, zeros=True)
            )
        general = self._general[quantity]
        found = None if general is None else value_or_none(lambda: at(general, ()))
        return at(derivation, self._zeros) if found is None else found

    def formula(self, quantity: str) -> Formula:
        """The closed form of "R0" or "R1" in the model's parameters."""

        def work(basis: Derivation, forms: SymbolicInvasion, zeros: bool) -> Formula:
            with self._budget():
                radius, routes = _spectral_radius(forms, basis.free.growth if quantity == "R1" else 0.0)
                expression, parts = from_sympy(radius), {x: from_sympy(y) for x, y in routes.items()}

            def holds(there: Derivation | None) -> bool:
                if there is None:
                    return True
                values = forms.values_in(there.model)
                return set(names_in(expression)) <= values.keys() and math.isclose(
                    evaluate([expression], values)[0], getattr(there, quantity), rel_tol=1e-7
                )

            if not holds(self._derivation):
                raise UnavailableError("no closed form was found")
            if not all(holds(self._moved(quantity, 0.02, seed, zeros)) for seed in (1, 2)):
                raise UnavailableError(
                    "the closed form that was found fails at other values of the parameters"
                )
            if len(to_text(expression)) > LONGEST_TEXT:
                raise UnavailableError("the closed form is too long to read")
            local = not all(holds(self._moved(quantity, 0.6, seed, zeros)) for seed in (3, 4, 5))
            return Formula(expression, local, parts, forms.values_in(self._derivation.model))

        return self._in_general(quantity, work)

    def next_generation(self, reproduction: Formula | None) -> NextGeneration:
        """Without a formula for R0, a state's name stands for its disease-free value."""
        derivation = self._derivation
        dynamics, seasons = derivation.dynamics, derivation.dynamics.seasons
        state = dict(zip(dynamics.names, derivation.free.state.tolist(), strict=True))

        def work(_: Derivation, forms: SymbolicInvasion, __: bool) -> NextGeneration:
            # Writing out what is already known is quick, and is owed even once the budget is spent.
            with budget(SECONDS / 8):
                matrices = SymbolicInvasion.matrices.known(forms) or forms.general
                entries = [from_sympy(sympy.factor_terms(x)) for matrix in matrices for x in matrix]
            names, values = (
                forms.invasion.names,
                {**dynamics.steady.values, **state, **forms.values_in(derivation.model)},
            )
            if not set(names_in(*entries)) <= values.keys() or not set(derivation.invasion.names) <= set(
                names
            ):
                raise UnavailableError("no closed form was found")
            shape, own = (2, len(names), len(names)), [names.index(x) for x in derivation.invasion.names]
            numbers = np.reshape(evaluate(entries, values | state), shape)[:, own][:, :, own]
            known = np.array(
                [dense(derivation.invasion.transmissions), dense(derivation.invasion.transitions)]
            )
            if not np.allclose(numbers, known, rtol=1e-7, atol=1e-12 * abs(known).max()):
                raise UnavailableError("no closed form was found")
            timed = substitute(
                entries, dict(zip(map(symbol, seasons.names), seasons.parts.values(), strict=True))
            )
            timed = substitute(timed, {symbol(x): symbol(_staged(x)) for x in state})
            new, other = np.array(timed, dtype=object).reshape(shape).tolist()
            steady = derivation.period is None or derivation.floquet.orbit.steady
            used = {_staged(x): state[x] for x in names_in(*entries) if x in state and steady}
            return NextGeneration(tuple(map(_staged, names)), new, other, used, _routes(reproduction))

        return self._in_general("R0", work)


def _staged(name: str) -> str:
    compartment, _, stage = name.partition("#")
    return f"stage({compartment}, {stage})" if stage else name


def _routes(reproduction: Formula | None) -> list[Route] | None:
    if reproduction is None or not reproduction.routes:
        return None
    whole, *parts = evaluate([reproduction.expression, *reproduction.routes.values()], reproduction.values)
    pairs = zip(reproduction.routes.items(), parts, strict=True)
    return [Route(name, formula, value, value / whole) for (name, formula), value in pairs] if whole else None


def _spectral_radius(forms: SymbolicInvasion, dilution: float) -> tuple[Any, dict[str, Any]]:
    """Also the part of each infectious class, if the radius is a trace and so a sum."""
    numeric = next_generation_matrix(forms.invasion, dilution)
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
    transmissions, transitions = forms.matrices
    times = [_sojourn_times(transitions, column) for column in born.tolist()]
    matrix = sympy.Matrix(
        len(born),
        len(born),
        lambda i, k: tidy(sum(a * b for a, b in zip(transmissions.row(born[i]), times[k], strict=True))),
    )
    rows = [np.flatnonzero(block).tolist() for block in blocks]
    radii = dict.fromkeys(
        _block_radius(matrix.extract(x, x), int(rank)) for x, rank in zip(rows, ranks, strict=True)
    )
    routes: dict[str, Any] = {}
    for j, name in enumerate(map(visible, forms.invasion.names)) if ranks == [1] else ():
        if (part := sum(transmissions[born[i], j] * times[i][j] for i in rows[0])) != 0:
            routes[name] = routes.get(name, 0) + part
    radius = sympy.Max(*radii, evaluate=False) if len(radii) > 1 else sum(radii, sympy.S.Zero)
    return radius, {name: tidy(part) for name, part in routes.items()}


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
    if rank == 1:
        return trace
    if size == 2:
        root = tidy(matrix[0, 0] - matrix[1, 1]) ** 2 + 4 * tidy(matrix[0, 1] * matrix[1, 0])
        return sympy.Mul(trace + sympy.sqrt(root), sympy.S.Half, evaluate=False)
    return sympy.Mul(trace + sympy.sqrt(trace**2 - 4 * tidy(_minors(matrix))), sympy.S.Half, evaluate=False)


def _minors(matrix: Any) -> Any:
    pairs = ((i, k) for i in range(matrix.rows) for k in range(i))
    return sum(matrix[i, i] * matrix[k, k] - matrix[i, k] * matrix[k, i] for i, k in pairs)
