"""The equations on one face of the feasible region, in coordinates without units, with exact derivatives."""

import numpy as np

from kermack.arrays import Array, Integers, Mask
from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.expression import ZERO, Expr, apply, number, substitute, symbol
from kermack.native.interpreter.tape import Tape
from kermack.theory.codimension_two.plane import POSITIONS, Plane, Seed, weighted
from kermack.theory.continuation.normal_forms import Vector
from kermack.theory.equilibria.equations import echelon
from kermack.theory.numerics.graphs import components

#: Derivatives at an empty compartment are taken this far inside the feasible region.
_TRACE = 1e-80


class Face:
    """The equilibria at which exactly the `occupied` compartments hold anybody.

    Each conserved total removes one state. The coordinate of an occupied compartment is its logarithm, that
    of a variable of any sign its inverse hyperbolic sine, and that of an empty compartment its size. A smooth
    change of coordinates leaves the eigenvalues of an equilibrium and the kind of a bifurcation as they are.

    A *point* holds the first `size` coordinates, which are the occupied ones, and ends with the position.
    """

    def __init__(self, plane: Plane, seed: Seed) -> None:
        state = seed.state
        self.plane, self.occupied = plane, occupied_at(plane, state)
        laws, start, self._scales = plane.equations.laws, plane.start, plane.equations.scales
        #: Whether the disease-free state is one of a continuum, from which the start picks one.
        self.family = False
        if seed.free:
            own, counted = plane.free_totals()
            self.family = (
                len(own) > np.linalg.matrix_rank(laws * self.occupied) if laws.size else len(own) > 0
            )
            laws, start = (own, counted) if self.family else (laws, start)
        healthy = 0 if plane.equations.infected is None else ~plane.equations.infected
        share = abs(state) / (abs(state) + self._scales)
        laws, pivots = echelon(laws.copy(), 4 * self.occupied + 2 * healthy + share)
        kept = plane.core & ~np.isin(np.arange(len(state)), pivots)
        #: The state that each coordinate stands for.
        self.order = np.concatenate(
            [np.flatnonzero(kept & self.occupied), np.flatnonzero(kept & ~self.occupied)]
        )
        self.size = int((kept & self.occupied).sum())
        self.signed: Mask = plane.signed[self.order[: self.size]]
        self._bounded = [i for i in pivots if self.occupied[i] and not plane.signed[i]]
        self._write(laws, pivots, start)
        self._columns = np.arange(len(self.order) + 2)
        #: The columns of a Jacobian that belong to the entries of a point.
        self.moving = np.r_[: self.size, -2, -1]
        self._traces, self._block = self._from_inside(self.point(state, seed.position))

    def _from_inside(self, point: Array) -> tuple[Array, Array | None]:
        """What the empty compartments hold, and their own Jacobian if it is the same from all directions.

        They hold a trace only if a rate needs it, since any trace gives a power just above 1 a false slope.
        """
        size, empty = self.size, len(self.order) - self.size
        traces = np.zeros(empty), np.full(empty, _TRACE), _TRACE * np.sqrt(2 + np.arange(empty))
        none, even, askew = (
            self._field.expansion(np.r_[point[:size], x, point[-2:]], self._columns)[size:, 1 + size : -2]
            for x in traces
        )
        if not empty or not np.allclose(even, askew, rtol=1e-6, atol=1e-12):
            return traces[0], None
        return traces[not np.allclose(none, even, rtol=1e-9, atol=1e-12)], even

    def _write(self, laws: Array, pivots: list[int], start: list[Expr]) -> None:
        plane, names = self.plane, [f"#z{k}" for k in range(len(self.order))]
        states, stretches = [ZERO] * len(plane.symbols), []
        for k, i in enumerate(self.order):
            z, scale = symbol(names[k]), number(float(self._scales[i]))
            shape = None if k >= self.size else ("sinh", "cosh") if self.signed[k] else ("exp", "exp")
            states[i] = scale * (apply(shape[0], z) if shape else z)
            stretches.append(scale * apply(shape[1], z) if shape else scale)
        others = list(states)
        for law, i in zip(laws, pivots, strict=True):
            states[i] = weighted(law, start) - weighted(law, others)
        changes = substitute(
            [plane.field[i] for i in self.order], dict(zip(plane.symbols, states, strict=True))
        )
        field = [change / stretch for change, stretch in zip(changes, stretches, strict=True)]
        direction = {symbol(name): symbol(f"{name}'") for name in names}
        first = derivatives(field, direction)
        inputs = [*names, *POSITIONS]
        directed = [*inputs, *(f"{name}'" for name in names)]
        self._states, self._field = Tape(inputs, states), Tape(inputs, field)
        self._first, self._second = Tape(directed, first), Tape(directed, derivatives(first, direction))

    def _inputs(self, point: Array) -> Array:
        return np.concatenate([point[: self.size], self._traces, point[-2:]])

    def point(self, state: Array, position: Array) -> Array:
        shares = (state / self._scales)[self.order[: self.size]]
        return np.append(
            np.where(self.signed, np.arcsinh(shares), np.log(np.maximum(shares, 1e-300))), position
        )

    def state(self, point: Array) -> Array:
        state = self._states(self._inputs(point)) * self.occupied
        return np.where(self.plane.signed, np.where(abs(state) < 1e-13 * self._scales, 0.0, state), state)

    def displaced(self, point: Array, direction: Array) -> Array:
        """The state at a point that is moved in all the coordinates, the empty ones included."""
        return self._states(self._inputs(point) + np.append(direction, [0.0, 0.0]))

    def room(self, point: Array) -> float:
        """Negative where a compartment that a conserved total gives is."""
        if not self._bounded:
            return np.inf
        return float((self._states(self._inputs(point)) / self._scales)[self._bounded].min())

    def linear(self, point: Array) -> tuple[Array, Array]:
        """The field, and its derivatives by every coordinate and by the position."""
        expansion = self._field.expansion(self._inputs(point), self._columns)
        return expansion[:, 0], expansion[:, 1:]

    def _directed(self, tape: Tape, point: Array, directions: Array) -> Array:
        inputs = np.zeros((len(directions), tape.inputs))
        inputs[:, : len(self._columns)] = self._inputs(point)
        inputs[:, len(self._columns) : len(self._columns) + directions.shape[1]] = directions
        return tape.expansions(inputs, self._columns)[:, :, 1:]

    def quadratic(self, point: Array, directions: Array) -> Array:
        """For each row v, the second derivatives B(v, .), laid out as those of `linear`."""
        return self._directed(self._first, point, directions)

    def cubic(self, point: Array, directions: Array) -> Array:
        """For each row v, the third derivatives C(v, v, .)."""
        return self._directed(self._second, point, directions)

    def roots(self, point: Array) -> Vector:
        """The eigenvalues within the face, rightmost first."""
        roots: Vector = np.linalg.eigvals(self.linear(point)[1][: self.size, : self.size])
        return roots[np.argsort(-roots.real, kind="stable")]

    def invaders(self) -> list[Integers]:
        """The groups of empty coordinates that grow or fade together.

        There are none where that depends on the proportions of the first few, as it does in an empty
        population under standard incidence.
        """
        if self._block is None:
            return []
        return [self.size + np.flatnonzero(x) for x in components(abs(self._block) > 1e-35)]


def occupied_at(plane: Plane, state: Array) -> Mask:
    return np.asarray(plane.core & (state != 0) | plane.signed)
