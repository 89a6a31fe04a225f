"""A Markov chain on finitely many states, and the solution of its forward equation p' = p Q(t)."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import linalg, sparse, stats

from kermack.arrays import Array, Integers
from kermack.theory.markov.stiff_integration import integrate

#: The limit on multiplications in uniformisation, which is about a minute's work.
_MOST_PRODUCTS = 3e10
_MOST_DENSE = 1500
_MOST_STIFF = 20_000


class Chain:
    """Transitions from `sources` to `targets`, at `rates`: an array, or a function of time that gives one."""

    def __init__(
        self, size: int, sources: Integers, targets: Integers, rates: Array | Callable[[float], Array]
    ) -> None:
        self.size, self.sources, self.constant = size, sources, not callable(rates)
        self.rates: Callable[[float], Array] = rates if callable(rates) else lambda _: rates
        moves = np.arange(len(sources))
        self._balance = sparse.csr_array(
            (np.repeat([1.0, -1.0], len(moves)), (np.append(targets, sources), np.tile(moves, 2))),
            shape=(size, len(moves)),
        )
        self.implicit = size <= _MOST_STIFF

    def generator(self, time: float) -> Any:
        """The sparse matrix Q, with the rate from each row to each column. Its rows add up to 0."""
        places = self.sources, np.arange(len(self.sources))
        return sparse.csr_array((self.rates(time), places), shape=self._balance.shape) @ self._balance.T

    def slope(self, time: float, state: Array) -> Array:
        flux = self.rates(time)[:, None] * state.reshape(self.size, -1)[self.sources]
        return np.asarray(self._balance @ flux).ravel()

    def jacobian(self, time: float, state: Array) -> Any:
        return sparse.csc_matrix(sparse.kron(self.generator(time).T, sparse.eye(len(state) // self.size)))

    def fastest_rate(self, time: float, state: Array) -> float:
        return float(np.bincount(self.sources, self.rates(time)).max(initial=0))

    def tolerances(self, time: float, state: Array, step: float) -> float:
        return 1e-14

    def evolve(self, start: Array, stops: Array, times: Array, *, remedy: str) -> Iterator[Array]:
        """Yield the probabilities at each time. `start` holds at the first stop, over (state, ...).

        Constant rates give exp(Qt), by uniformisation or as a dense matrix, whichever is less work. For the
        first, see Jensen (1953), "Markoff chains as an aid in the study of Markoff processes".
        """
        if self.constant:
            forward, gaps = self.generator(stops[0]).T.tocsr(), np.diff(times, prepend=stops[0])
            fastest = self.fastest_rate(stops[0], start)
            terms = (fastest * gaps + 8 * np.sqrt(fastest * gaps) + 10).sum()
            products = terms * (forward.nnz * start.size / self.size + start.size + 10_000)
            lengths = len({f"{gap:.12g}" for gap in gaps})
            if self.size <= _MOST_DENSE and lengths * self.size**3 * 2 < min(products, _MOST_PRODUCTS):
                return _by_exponentials(forward.toarray(), start, gaps)
            if products < _MOST_PRODUCTS / (10 if self.implicit else 1):
                return _by_uniformisation(forward, fastest or 1.0, start, gaps)
        path = integrate(self, start.ravel(), stops, times, remedy=remedy)
        return (state.reshape(start.shape).clip(min=0) for state in path)


def _by_exponentials(forward: Array, state: Array, gaps: Array) -> Iterator[Array]:
    length, step = np.nan, forward
    for gap in gaps:
        if not abs(gap - length) <= 1e-12 * gap:
            # Squaring by hand, with the total put back to 1 each time, keeps a stiff chain accurate.
            halvings = max(0, int(np.frexp(abs(forward).max() * gap)[1]))
            length, step = gap, linalg.expm(forward * np.ldexp(gap, -halvings)).clip(min=0)
            for _ in range(halvings):
                step[step < 1e-150] = 0  # products that underflow are slow
                step = step @ step
                step /= step.sum(axis=0)
        state = step @ state
        yield state


def _by_uniformisation(forward: Any, fastest: float, state: Array, gaps: Array) -> Iterator[Array]:
    """exp(Qt) = sum_k Poisson(k; L t) (1 + Q / L)^k, in which no term is negative."""
    step = (sparse.eye_array(len(state)) + forward / fastest).tocsr()
    for expected in fastest * gaps:
        weights = stats.poisson.pmf(np.arange(int(expected + 8 * np.sqrt(expected) + 12)), expected)
        term, state = state.copy(), np.zeros_like(state)
        for k, weight in enumerate(weights / weights.sum()):
            if weight > 1e-30:
                state += weight * term
            term = step @ term
            if k % 16 == 0:
                term[term < 1e-200] = 0  # products that underflow are slow
        yield state
