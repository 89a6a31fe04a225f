"""The characteristic roots of a model with delays or fixed stays.

Each delay and each stay is a pipe through which something ages. Its contents are expanded in Legendre
polynomials, which replaces exp(-z) by its Padé approximant and leaves an ordinary linear system. A stay's
first coefficient is the compartment itself, so totals stay conserved and no spurious root arises. The
number of polynomials comes from a bound on the frequency of every root to the right of those reported.

This is the Legendre tau method of Ito and Teglas (1986), "Legendre-tau approximations for functional
differential equations".
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array, Mask
from kermack.theory.numerics.graphs import components
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError

Roots = NDArray[np.complex128]

LARGEST_SYSTEM = 2000
#: Further left than this, in units of one over the delay, rounding takes a root's digits.
_DEEPEST = -20.0


@functools.cache
def reach(order: int) -> float:
    """The |z| up to which the approximant with this many terms is exp(-z) to 1e-10."""
    constant = (
        math.lgamma(order + 1) + math.lgamma(order) - math.lgamma(2 * order + 1) - math.lgamma(2 * order)
    )
    return math.exp((math.log(1e-10) - constant) / (2 * order))


@functools.cache
def _pipe(order: int) -> tuple[Array, Array]:
    """For a pipe of length 1, c' = A c + b inflow. What leaves it is the sum of c."""
    k, j = np.ogrid[:order, :order]
    weights = 2.0 * np.arange(order) + 1
    return weights[:, None] * (2.0 * ((j < k) & ((k - j) % 2 == 1)) - 1), weights * (-1.0) ** np.arange(order)


class Linear(NamedTuple):
    """y' = matrix y, where y is the chosen states and then the pipes' coefficients."""

    matrix: Array
    #: Over (input, y): the states and lagged symbols in terms of y.
    inputs: Array
    #: Over (pipe, y): the coefficients that belong to each pipe.
    members: Mask


class DelayedSystem:
    """The linearisation of the states `among`, about a solution that keeps its proportions."""

    def __init__(
        self, dynamics: Dynamics, state: Array, among: Mask, growth: float = 0.0, *, relative: bool = False
    ) -> None:
        """The solution grows at the rate `growth`. If `relative`, the roots are measured against that."""
        delay_noise = dynamics.delay_noise
        self._among, self._shift = among, growth if relative else 0.0
        self._changes = dynamics.stoichiometry[among]
        self.point = delay_noise.inputs(dynamics.inside(state), growth)
        slopes, hazards = delay_noise.rates(self.point)[:, 1:], delay_noise.hazards(self.point)
        self._slopes = np.where(abs(slopes) < 1e-50 * dynamics.speed, 0.0, slopes)
        place = np.cumsum(among) - 1
        lagged, stays = among[delay_noise.lagged_states], among[delay_noise.stay_states]
        self._columns = len(state) + np.flatnonzero(lagged)
        self._states = place[
            np.concatenate([delay_noise.lagged_states[lagged], delay_noise.stay_states[stays]])
        ]
        self._ends, self._entries = delay_noise.stay_flows[stays], delay_noise.entries[stays]
        self._hazard_slopes, self._inflows = hazards[stays, 1:], self._entries @ dynamics.rates(state)
        #: For each pipe, delays first: its length, and the rate at which its contents decay.
        self.lengths = np.concatenate([delay_noise.lags[lagged], delay_noise.lengths[stays]])
        self._decays = np.concatenate([np.zeros(lagged.sum()), hazards[stays, 0]]) + self._shift
        if not (np.isfinite(self._slopes).all() and np.isfinite(hazards).all()):
            raise UnavailableError("a delayed rate has no derivative there")

    def linear(self, orders: list[int]) -> Linear:
        size, delays = int(self._among.sum()), len(self._columns)
        ends = size + np.cumsum([0, *(order - (k >= delays) for k, order in enumerate(orders))])
        if ends[-1] > LARGEST_SYSTEM:
            raise UnavailableError(
                f"the delays are too many, or too long beside the rates: they need over {LARGEST_SYSTEM} "
                "unknowns"
            )
        pipes = [
            np.r_[[self._states[k]] if k >= delays else [], ends[k] : ends[k + 1]].astype(int)
            for k in range(len(orders))
        ]
        inputs, matrix = np.zeros((len(self.point), ends[-1])), -self._shift * np.eye(ends[-1])
        inputs[np.flatnonzero(self._among), np.arange(size)] = 1.0
        for column, pipe in zip(self._columns, pipes, strict=False):
            inputs[column, pipe] = 1.0
        rates = self._slopes @ inputs
        for flow, pipe, length in zip(self._ends, pipes[delays:], self.lengths[delays:], strict=True):
            rates[flow, pipe] = 1 / length
        matrix[:size] += self._changes @ rates
        members = np.zeros((len(pipes), ends[-1]), dtype=bool)
        for k, (pipe, length, decay) in enumerate(zip(pipes, self.lengths, self._decays, strict=True)):
            members[k, pipe], (ageing, entry) = True, _pipe(len(pipe))
            if k < delays:
                matrix[np.ix_(pipe, pipe)] += ageing / length
                matrix[pipe, self._states[k]] += entry / length
                continue
            stay, own = k - delays, ageing / length - decay * np.eye(len(pipe))
            contents = np.linalg.solve(own, -entry * self._inflows[stay])
            rows = np.outer(entry, self._entries[stay] @ rates) - np.outer(
                contents, self._hazard_slopes[stay] @ inputs
            )
            rows[:, pipe] += own
            matrix[pipe[1:]] = rows[1:]
        return Linear(matrix, inputs, members)

    def forcing(self, linear: Linear) -> Array:
        """Over (y, flow): how each rate drives y. All else in the equations is linear."""
        if self._hazard_slopes.any():
            raise UnavailableError("the rate of leaving a fixed stay early depends on the state")
        size = len(self._changes)
        forcing = np.zeros((len(linear.matrix), self._changes.shape[1]))
        for members, entries in zip(linear.members[len(self._columns) :], self._entries, strict=True):
            forcing[members] = np.outer(_pipe(int(members.sum()))[1], entries)
        forcing[:size] = self._changes
        return forcing

    def fastest(self, real: float) -> float:
        """A bound on the frequency of each root with at least this real part: beyond it, no loop has gain
        1."""
        among, delays, size = self._among, len(self._columns), len(self._changes)
        fading = np.exp(np.minimum(-(real + self._decays) * self.lengths, 60))
        direct = self._changes @ self._slopes[:, : len(among)][:, among] - self._shift * np.eye(size)
        reads = np.zeros((len(self.point), size))
        reads[self._columns, self._states[:delays]] = fading[:delays]
        gains = abs(direct - np.diag(np.diag(direct))) + abs(self._changes @ self._slopes) @ reads
        reads[np.flatnonzero(among), np.arange(size)] = 1.0
        rates = abs(self._slopes) @ reads
        exposed = (self._inflows * self.lengths[delays:] * np.maximum(fading[delays:], 1))[:, None] * (
            abs(self._hazard_slopes) @ reads
        )
        for _ in self._ends:
            rates[self._ends] = fading[delays:, None] * (self._entries @ rates) + exposed
        gains += abs(self._changes[:, self._ends]) @ rates[self._ends]
        damping, frequency = np.maximum(real - np.diag(direct), 0), 0.01 / self.lengths.max()
        while abs(np.linalg.eigvals(gains / np.hypot(frequency, damping)[:, None])).max() >= 1:
            frequency = max(1.5 * frequency, min(8 * frequency, 1 / self.lengths.max()))
        return float(frequency)

    def orders(self, radius: float) -> list[int]:
        """Enough polynomials for the roots within this distance of 0, and for a few more."""
        wanted = (radius + abs(self._decays)) * self.lengths
        wanted = np.where(
            (wanted < 0.05) & (np.arange(len(wanted)) < len(self._columns)), 4 * wanted, wanted + 8
        )
        return [next((n for n in range(1, LARGEST_SYSTEM) if reach(n) >= x), LARGEST_SYSTEM) for x in wanted]

    def roots(self, reduce: Callable[[Array], tuple[Array, Mask]] | None = None) -> Roots:
        """Rightmost first. `reduce` may eliminate unknowns, and then says which are kept."""
        radius = self.fastest(0.0) if len(self.lengths) else 0.0
        for attempt in range(6):
            orders = self.orders(radius)
            matrix, _, members = self.linear(orders)
            matrix, kept = (matrix, np.ones(len(matrix), dtype=bool)) if reduce is None else reduce(matrix)
            roots = self._resolved(matrix, members[:, kept], orders)
            if not len(self.lengths):
                break
            if roots.size:
                real = min(roots[0].real, 0.0)
                needed = math.hypot(real, self.fastest(real)) if real else radius
            else:  # the rightmost root, if there is any, is far to the left
                needed = radius if attempt else 30 / self.lengths.min()
            if all(
                reach(n) >= (needed + abs(h)) * x
                for n, h, x in zip(orders, self._decays, self.lengths, strict=True)
            ):
                break
            radius = needed
        shown = int((roots.real >= 0).sum()) + len(self._changes) + 2
        return roots[: shown + bool(shown < len(roots) and roots[shown - 1].imag > 0)]

    def _resolved(self, matrix: Array, members: Mask, orders: list[int]) -> Roots:
        """The eigenvalues that are roots, and no artefacts of a pipe."""
        found = [np.zeros(0, dtype=complex)]
        for block in components(matrix != 0):
            roots = np.linalg.eigvals(matrix[np.ix_(block, block)]).astype(complex)
            for k in np.flatnonzero(members[:, block].any(axis=1)):
                z = (roots + self._decays[k]) * self.lengths[k]
                roots = roots[(abs(z) <= reach(orders[k])) & (z.real > _DEEPEST)]
            found.append(roots)
        return rightmost_first(np.concatenate(found))


def rightmost_first(roots: Roots) -> Roots:
    return roots[np.lexsort((-roots.imag, -abs(roots.imag), -roots.real))]
