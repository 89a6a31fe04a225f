"""The equations of an equilibrium, in counts or in fractions, with conserved totals accounted for."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kermack.arrays import Array, Integers, Mask
from kermack.native.loops.equilibrium_residuals import add_up_flows, log_ratios
from kermack.theory.numerics.graphs import dense, some
from kermack.theory.numerics.newton import newton
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError

#: Equilibria are found by dense algebra, hundreds of times over.
MOST_COMPARTMENTS = 600
_NO_COLUMNS = np.zeros(0, dtype=np.int64)


def null_space(matrix: Array, tolerance: float) -> Array:
    """An orthonormal basis, as columns, of what the matrix sends to 0."""
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, values, directions = np.linalg.svd(matrix)
    return directions[(values > tolerance).sum() :].T


def echelon(rows: Array, preference: Array) -> tuple[Array, list[int]]:
    """Reduced row echelon form and its pivot columns, which are taken by falling `preference`."""
    rows = rows / np.maximum(abs(rows).max(axis=1, keepdims=True, initial=0.0), 1e-300)
    pivots: list[int] = []
    for column in np.argsort(-preference, kind="stable"):
        rest = abs(rows[len(pivots) :, column])
        if rest.max(initial=0.0) > 1e-7:
            here, best = len(pivots), len(pivots) + int(rest.argmax())
            rows[[here, best]] = rows[[best, here]]
            pivot = rows[here] / rows[here, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[here] = pivot
            pivots.append(int(column))
    rows = rows[: len(pivots)]
    return np.where(abs(rows - np.round(rows)) < 1e-7, np.round(rows), rows), pivots


class EquilibriumEquations:
    """x' = inflow - outflow. Given a `population`, x is in fractions of its total."""

    def __init__(
        self,
        dynamics: Dynamics,
        population: Mask | None = None,
        infected: Mask | None = None,
        like: EquilibriumEquations | None = None,
    ) -> None:
        """With `like`, the same totals are conserved as there."""
        if dynamics.core.sum() > MOST_COMPARTMENTS:
            raise UnavailableError(
                f"the search for equilibria is limited to {MOST_COMPARTMENTS} compartments"
            )
        self.dynamics, self.population, self.infected = dynamics, population, infected
        self.core: Mask = dynamics.core if like is None else like.core
        self.signed: Mask = dynamics.signed & self.core & (True if infected is None else ~infected)
        self.start = self.normalized(dynamics.start)
        self.scales = (
            dynamics.scales if population is None else self.normalized(dynamics.scales) * population.sum()
        )
        net = dynamics.stoichiometry[population if population is not None else []].sum(axis=0)
        changes = np.vstack([dynamics.stoichiometry, net])
        self._entries, self._changes = np.ascontiguousarray(np.argwhere(changes)), changes[changes != 0]
        #: Rows of weights whose totals never change, apart from the accumulating classes.
        self.laws: Array = self.conserved(self.core) if like is None else like.laws
        self.totals = self.laws @ self.start

    @property
    def scale(self) -> str:
        return "counts" if self.population is None else "fractions"

    def normalized(self, state: Array) -> Array:
        return state if self.population is None else state / (state[self.population].sum() or 1.0)

    def flows(self, state: Array) -> tuple[Array, Array]:
        """Inflow and outflow of every compartment."""
        sides = self.sides(state, self.dynamics.rates(state)[:, None], _NO_COLUMNS)
        return sides[0, :-1, 0], sides[1, :-1, 0]

    def sides(self, state: Array, rates: Array, columns: Integers) -> Array:
        """Inflows and outflows with their derivatives, from the same for the rates. See `add_up_flows`."""
        sides = np.zeros((2, len(state) + 1, rates.shape[1]))
        add_up_flows(
            self._entries,
            self._changes,
            np.ascontiguousarray(rates),
            np.ascontiguousarray(state),
            columns,
            sides,
        )
        return sides

    def jacobian(self, state: Array) -> Array:
        """Over the core compartments; at an empty compartment, from inside the feasible region."""
        dynamics, core = self.dynamics, self.core
        slopes = dynamics.slopes_from_inside(
            state, core & (state == 0), core, some(dynamics.stoichiometry[core], 0)
        )
        inflow, outflow = self.sides(
            state, np.column_stack([dynamics.rates(state), dense(slopes)]), np.flatnonzero(core)
        )
        return np.asarray((inflow - outflow)[:-1][core, 1:])

    def conserved(self, among: Mask, occupied: Mask | None = None) -> Array:
        """The linear totals over the compartments `among` that hold still while only `occupied` are filled.

        They are found from the field itself, so births that cancel deaths count as conservation too.
        """
        fields, sizes = [], []
        for number, sample in enumerate(self.dynamics.sampled(len(among) + 8)):
            state = self.normalized(sample * 10.0 ** -(number % 3) * (True if occupied is None else occupied))
            with np.errstate(all="ignore"):
                inflow, outflow = self.flows(state)
            if np.isfinite(inflow + outflow).all():
                fields.append((inflow - outflow)[among] / (abs(state).sum() or 1.0))
                sizes.append((inflow + outflow)[among] / (abs(state).sum() or 1.0))
        if not fields or not among.any():
            return np.zeros((0, len(among)))
        gross = np.max(sizes, axis=0)
        gross[gross == 0] = gross.max() or 1.0
        basis = null_space(np.array(fields) / gross, 1e-12 * np.sqrt(len(fields))).T
        # Reducing before the scales are undone keeps rounding in slow classes from being magnified.
        reduced = echelon(basis, gross)[0]
        laws = np.zeros((len(reduced), len(among)))
        laws[:, among] = echelon(np.where(abs(reduced) < 1e-13, 0.0, reduced) / gross, -gross)[0]
        return laws

    def keeps_fractions(self, state: Array) -> bool:
        """False if variables that start as fractions of a whole, and stay so, add up to more or less here."""
        dynamics = self.dynamics
        for x in (x for x in dynamics.populations if dynamics.variables[x].all() and x.sum() > 1):
            sample = np.where(x, dynamics.samples[0] / dynamics.samples[0][x].sum(), dynamics.samples[0])
            stays = abs(dynamics.field(sample)[x].sum()) <= 1e-12 * dynamics.turnover(sample)[x].sum()
            if (
                stays
                and self.core[x].all()
                and abs(self.start[x].sum() - 1) < 1e-9 < abs(state[x].sum() - 1) / 1e3
            ):
                return False
        return True

    def births_and_deaths(self, state: Array) -> tuple[float, float]:
        assert self.population is not None
        net = self.population @ self.dynamics.stoichiometry * self.dynamics.rates(state)
        # A gain that is drawn from a loss elsewhere is a move, and not a birth and a death.
        moved = (self.population @ self.dynamics.network.drawn > 0) & ~some(
            self.dynamics.stoichiometry < 0, 0
        )
        births = float(net[(net > 0) & ~moved].sum())
        return births, births - float(net.sum())


class BoundaryFace:
    """The equilibria at which exactly the `occupied` compartments hold anybody.

    The unknowns are logarithms and the equations are log(inflow / outflow). Rates are close to products
    of powers, so these are close to linear; they keep states positive, and have no unit or scale.
    A variable that may be negative is on every face, and its unknown is its inverse hyperbolic sine.
    """

    def __init__(
        self, equations: EquilibriumEquations, occupied: Mask, like: BoundaryFace | None = None
    ) -> None:
        occupied = occupied | equations.signed
        self.equations, self.occupied, self._signed = equations, occupied, equations.signed[occupied]
        self._columns, self._any_signed = np.flatnonzero(occupied), bool(self._signed.any())
        self.scales: Array = equations.scales[occupied] if like is None else like.scales
        laws = equations.laws[:, occupied]
        if like is None:
            # Each conserved total stands in for one equation: that of a large, uninfected class.
            healthy = 0 if equations.infected is None else 2 * ~equations.infected[occupied]
            reduced, self._pivots = echelon(laws.copy(), healthy + equations.start[occupied] / self.scales)
            #: Turns the model's laws into those that are independent on this face.
            self._mixing: Array = reduced @ np.linalg.pinv(laws) if laws.size else np.zeros((0, len(laws)))
            self._padding = self._find_padding()
        else:
            self._mixing, self._pivots, self._padding = like._mixing, like._pivots, like._padding
        self._laws, self._totals = self._mixing @ laws, self._mixing @ equations.totals

    def _find_padding(self) -> Array:
        """A rate that changes sign, as logistic growth does, may be a compartment's only flow. Padding both
        sides with the same amount leaves the roots alone and keeps the logarithms finite."""
        equations, occupied = self.equations, self.occupied
        dynamics = equations.dynamics
        rates = np.array([dynamics.rates(state * occupied) for state in dynamics.probes])
        reversing = some(dynamics.stoichiometry[occupied][:, some(rates < 0, 0)] != 0, 1) | self._signed
        inflow, outflow = (
            side[occupied] for side in equations.flows(self.state(np.full(occupied.sum(), -2.0)))
        )
        return np.where(inflow + outflow == 0, dynamics.speed, reversing * (inflow + outflow) / self.scales)

    @cached_property
    def feasible(self) -> bool:
        """Whether the occupied compartments can hold the conserved totals."""
        laws, totals = self.equations.laws[:, self.occupied], self.equations.totals
        return bool(self.occupied.any() or not totals.any()) and bool((some(laws, 1) | (totals == 0)).all())

    def state(self, unknowns: Array) -> Array:
        state = np.zeros(len(self.occupied))
        state[self.occupied] = self.scales * np.exp(unknowns)
        if self._any_signed:
            state[self.equations.signed] = (self.scales * np.sinh(unknowns))[self._signed]
        return state

    def _sizes(self, state: Array) -> Array:
        """The derivative of each state by its unknown."""
        if not self._any_signed:
            return state
        sizes = state.copy()
        sizes[self.equations.signed] = np.hypot(state[self.occupied], self.scales)[self._signed]
        return sizes

    def unknowns(self, state: Array) -> Array:
        shares = state[self.occupied] / self.scales
        return np.where(self._signed, np.arcsinh(shares), np.log(np.maximum(shares, 1e-12)))

    def residuals(self, unknowns: Array, boosted: Mask | None = None) -> tuple[Array, Array]:
        """With `boosted`, the last unknown is the logarithm of a factor on the rates of those flows."""
        size = len(self.scales)
        state = self.state(unknowns[:size])
        rates = self.equations.dynamics.expansion(state, self._columns)
        if boosted is not None:
            rates[boosted] *= np.exp(unknowns[-1])
            rates = np.column_stack([rates, rates[:, 0] * boosted])
        result, sizes = np.empty((size, rates.shape[1])), self._sizes(state)
        log_ratios(
            self.equations.sides(state, rates, self._columns), sizes, self._columns, self._padding, result
        )
        residual, jacobian = np.log(result[:, 0]), result[:, 1:]
        for pivot, law, total in zip(self._pivots, self._laws, self._totals, strict=True):
            terms = law * sizes[self._columns]
            gross = abs(terms).sum()
            residual[pivot], jacobian[pivot, :size], jacobian[pivot, size:] = (
                (law @ state[self._columns] - total) / gross,
                terms / gross,
                0,
            )
        return residual, jacobian

    def solve(self, guess: Array, *, singular: bool = False) -> Array | None:
        """The equilibrium that Newton's method finds from a state, if it is one in every respect."""
        found = newton(self.residuals, self.unknowns(guess), singular=singular)
        if found is None:
            return None
        state, equations = (
            self.state(np.where(self._signed & (abs(found) < 1e-12), 0.0, found)),
            self.equations,
        )
        with np.errstate(all="ignore"):
            jacobian = self.residuals(found)[1]
        if (
            found.size
            and not singular
            and np.linalg.cond(jacobian / abs(jacobian).max(axis=1, keepdims=True)) > 1e11
        ):
            return None  # one of a family, or a boundary approached to within rounding
        inflow, outflow = equations.flows(state)
        # A rate that is itself a difference is judged by how much each state moves it.
        slopes = np.nan_to_num(abs(equations.dynamics.expansion(state, self._columns)[:, 1:]), posinf=0.0)
        gross = abs(equations.dynamics.stoichiometry) @ (slopes @ self._sizes(state)[self._columns])
        balanced = abs(inflow - outflow) <= 1e-7 * (inflow + outflow + gross)
        lawful = abs(equations.laws @ state - equations.totals) <= 1e-8 * (
            abs(equations.laws) @ self._sizes(state)
        )
        return state if balanced[equations.core].all() and lawful.all() else None
