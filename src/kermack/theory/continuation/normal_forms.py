"""The equations near an equilibrium, to third order, and the coefficients of their normal forms.

The first Lyapunov coefficient is (5.39) of Kuznetsov (2004), "Elements of Applied Bifurcation Theory".
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array
from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.expression import Expr, symbol
from kermack.model.model import Model
from kermack.native.interpreter.tape import Tape
from kermack.native.llvm.emit import without_cancellation
from kermack.theory.equilibria.characteristic_roots import DelayedSystem
from kermack.theory.equilibria.equations import EquilibriumEquations, echelon
from kermack.theory.unavailable import UnavailableError

#: Real or complex.
Vector = NDArray[Any]


class Coefficient(NamedTuple):
    value: float
    #: The size of the terms that add up to it, against which it counts as 0 or not.
    gross: float

    @property
    def sign(self) -> int:
        """0 if the value is lost in the error of its terms."""
        return int(np.sign(self.value)) if abs(self.value) > 1e-7 * self.gross else 0


def _rates_along(model: Model, names: Sequence[str], rates: Sequence[Expr], order: int) -> Tape:
    """The derivative of each rate along `order` directions. Its inputs are a point, those, and the values."""
    directions = [[f"#along{k} {name}" for name in names] for k in range(order)]
    for direction in directions:
        rates = derivatives(rates, dict(zip(map(symbol, names), map(symbol, direction), strict=True)))
    return Tape([*names, *itertools.chain(*directions), *model.structure.parameters], rates)


class Expansion:
    """y' = A y + B(y, y) / 2 + C(y, y, y) / 6 + ..., where y is the departure from a state.

    Each conserved total determines one compartment, so y holds the other core compartments, in the model's
    own units (or in fractions). The derivatives are exact.

    Attributes:
        matrix: A.
        lift: Over (state, y): how each of the model's states moves with y.
        kept: Which of the core compartments, and then of the pipes' coefficients, are in y.
    """

    def __init__(self, equations: EquilibriumEquations, state: Array, frequency: float | None = None) -> None:
        """Without a `frequency`, delays are in their steady form, which has the same equilibria. With one, y
        also holds the contents of each delay's pipe, finely enough for oscillations twice as fast."""
        dynamics, core = equations.dynamics, equations.core
        terms, size = dynamics.delay_noise, int(core.sum())
        self._piped = terms.delayed and frequency is not None
        self._dynamics, self._net = dynamics, None
        if self._piped:
            system = DelayedSystem(dynamics, state, core)
            linear = system.linear(system.orders(2 * (frequency or 0.0)))
            matrix, inputs, forcing = linear.matrix, linear.inputs, system.forcing(linear)
            self._point = system.point
        else:
            matrix, inputs = equations.jacobian(state), np.eye(len(state))[:, core]
            forcing, self._point = dynamics.stoichiometry[core], dynamics.inside(state)
        if equations.population is not None:
            if self._piped:
                raise UnavailableError("there is no normal form for delays in a growing population")
            self._net = dynamics.stoichiometry[equations.population].sum(axis=0)
            forcing = forcing - np.outer(state[core], self._net)
        laws, pivots = echelon(equations.laws[:, core], abs(state / equations.scales)[core])
        self.kept = ~np.isin(np.arange(len(matrix)), pivots)
        whole = np.eye(len(matrix))[:, self.kept]
        whole[pivots] = -laws @ whole[:size]
        self.matrix: Array = matrix[self.kept] @ whole
        self._inputs, self._forcing = inputs @ whole, forcing[self.kept]
        self.lift: Array = self._inputs[: len(state)]
        self._own = size - len(pivots)

    def _rates(self, vectors: Sequence[Vector]) -> Vector:
        dynamics, order = self._dynamics, len(vectors)
        terms = dynamics.delay_noise
        model = terms.model if self._piped else dynamics.steady

        def make() -> Tape:
            if self._piped:
                return _rates_along(model, terms.input_names, terms.plain(model.structure.rates), order)
            return _rates_along(model, dynamics.names, without_cancellation(model.structure.rates), order)

        tape = dynamics.structure.derived(("rates along", order, self._piped), make)
        values = [model.values[name] for name in model.structure.parameters]
        # The form is linear in each vector, so real and imaginary parts are taken one at a time.
        parts = [
            [(1, x.real), (1j, x.imag)] if np.iscomplexobj(x) else [(1, x)]
            for x in (self._inputs @ vector for vector in vectors)
        ]
        return np.asarray(
            sum(
                np.prod([unit for unit, _ in choice])
                * tape(np.concatenate([self._point, *(x for _, x in choice), values]))
                for choice in itertools.product(*parts)
            )
        )

    def terms(self, *vectors: Vector) -> Vector:
        """Over (y, term): what each flow adds to the derivative along two or three vectors."""
        with np.errstate(all="ignore"):
            terms = np.where(self._forcing != 0, self._forcing * self._rates(vectors), 0.0)
        if self._net is not None:
            for k, vector in enumerate(vectors):
                others = self._net * self._rates([*vectors[:k], *vectors[k + 1 :]])
                terms = np.hstack([terms, -np.outer(vector, others)])
        if not np.isfinite(terms).all():
            raise UnavailableError("a rate is not smooth enough there")
        return terms

    def eigenvectors(self, near: complex) -> tuple[complex, Vector, Vector]:
        """The eigenvalue nearest to a number, with q and p such that A q = root q, p A = root p, p q = 1.

        The compartments' part of q has length 1, and its largest entry is positive. p is not conjugated.
        """
        from scipy.linalg import eig

        roots, lefts, rights = eig(self.matrix, left=True)
        k = int(abs(roots - near).argmin())
        q, p = rights[:, k], lefts[:, k].conj()
        own = q[: self._own]
        largest = own[abs(own).argmax()]
        q = q * abs(largest) / largest / np.linalg.norm(own)
        if abs(p @ q) <= 1e-12 * abs(p) @ abs(q):
            raise UnavailableError("the critical eigenvalue is not simple")
        p = p / (p @ q)
        return (complex(roots[k]), q, p) if roots[k].imag else (complex(roots[k]), q.real, p.real)

    def projected(self, p: Vector, *vectors: Vector) -> Coefficient:
        """The real part of p B(u, v), or of p C(u, v, w)."""
        shares = p @ self.terms(*vectors)
        return Coefficient(float(shares.sum().real), float(abs(shares).sum()))


def first_lyapunov_coefficient(expansion: Expansion, frequency: float) -> Coefficient:
    """Negative at a supercritical Hopf point, positive at a subcritical one, and 0 at a Bautin point."""
    root, q, p = expansion.eigenvectors(1j * frequency)
    if root.imag <= 0:
        raise UnavailableError("no pair of complex eigenvalues crosses there")
    omega, cubic = root.imag, expansion.terms(q, q, q.conj())
    try:
        shares = p @ lyapunov_terms(expansion.matrix, omega, q, lambda v: expansion.terms(q, v), cubic)
    except np.linalg.LinAlgError as error:
        raise UnavailableError("another eigenvalue is 0 there, or twice the critical one") from error
    return Coefficient(float(shares.sum().real) / (2 * omega), float(abs(shares).sum()) / (2 * omega))


def lyapunov_terms(
    matrix: Array, omega: float, q: Vector, quadratic: Callable[[Vector], Vector], cubic: Vector
) -> Vector:
    """Over (y, term): the real part of p times their sum is 2 omega times the first Lyapunov coefficient.

    `quadratic(v)` holds the terms of B(q, v) in that layout, and `cubic` those of C(q, q, conjugate of q).
    """
    mean = np.linalg.solve(matrix, -quadratic(q.conj()).sum(axis=1).real)
    double = np.linalg.solve(2j * omega * np.eye(len(q)) - matrix, quadratic(q).sum(axis=1))
    return np.hstack([cubic, quadratic(2 * mean), quadratic(double.conj()).conj()])
