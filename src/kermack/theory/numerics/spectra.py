"""The growth rate and the spectral radius of positive linear systems, of any size.

A matrix with nothing positive off its diagonal has all its eigenvalues in the right half-plane exactly if
elimination without pivoting meets only positive pivots: it is then a nonsingular M-matrix (Berman and
Plemmons, 1994, "Nonnegative Matrices in the Mathematical Sciences", chapter 6). Bisection on that test needs
only sparse factorisations. It also stays accurate along a one-sided chain, where eigenvalue routines do not.
"""

from collections.abc import Callable

import numpy as np

from kermack.theory.numerics import sparse
from kermack.theory.numerics.graphs import Matrix, dense, some
from kermack.theory.unavailable import UnavailableError

#: Up to this size eigenvalues are taken as they come; beyond it, the test confirms them.
_LARGEST_UNCONFIRMED = 16
_LARGEST_DENSE = 3000


def identity_like(matrix: Matrix) -> Matrix:
    size = matrix.shape[0]
    return sparse.eye_array(size, format="csr") if sparse.issparse(matrix) else np.eye(size)


def solved(matrix: Matrix, sides: np.ndarray) -> np.ndarray:
    return solver(matrix)(sides) if sparse.issparse(matrix) else np.linalg.solve(matrix, sides)


def solver(matrix: Matrix) -> Callable[[np.ndarray], np.ndarray]:
    try:
        return sparse.linalg.splu(sparse.csc_array(matrix)).solve  # type: ignore[no-any-return]
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error


def least_coupling(matrix: Matrix) -> float:
    """The lowest entry off the diagonal, or 0 if none is negative."""
    diagonal = sparse.diags_array if sparse.issparse(matrix) else np.diag
    return min(0.0, float((matrix - diagonal(matrix.diagonal())).min()))


def _is_m_matrix(matrix: Matrix) -> bool:
    if not sparse.issparse(matrix):
        try:
            return bool((np.linalg.solve(matrix, np.ones(len(matrix))) > 0).all())
        except np.linalg.LinAlgError:
            return False
    try:
        factors = sparse.linalg.splu(
            sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # singular
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def _suits_dense(matrix: Matrix) -> bool:
    size = matrix.shape[0]
    return bool(size <= 200 or (size <= _LARGEST_DENSE and (matrix != 0).sum() > 40 * size))


def _boundary(holds: Callable[[float], bool], low: float, high: float, resolution: float) -> float:
    """The value between two bounds above which a test holds."""
    while high - low > max(resolution, 1e-15 * max(abs(low), abs(high))):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return (low + high) / 2


def spectral_abscissa(matrix: Matrix) -> float:
    """The largest real part of an eigenvalue; exactly 0 where it is 0 but for rounding."""
    size, scale = matrix.shape[0], float(abs(matrix.diagonal()).max())
    positive = size > _LARGEST_UNCONFIRMED and least_coupling(matrix) >= -1e-13 * scale
    if not positive and size > _LARGEST_DENSE:
        raise UnavailableError(f"states that inhibit one another are limited to {_LARGEST_DENSE:,}")
    value = None
    if not positive or _suits_dense(matrix):
        array = dense(matrix)
        value = float(np.linalg.eigvals(array).real.max())
        if positive and not _confirmed(
            lambda x: _is_m_matrix(x * np.eye(size) - array), value, 1e-10 * (scale + abs(value))
        ):
            value = None
    if value is None:
        matrix = sparse.csr_array(matrix)
        identity, sums = identity_like(matrix), matrix.sum(axis=0)
        low = max(sums.min(), matrix.diagonal().max())
        value = _boundary(lambda x: _is_m_matrix(x * identity - matrix), low, sums.max(), 1e-15 * scale)
    return value if abs(value) > 1e-14 * scale else 0.0


def _confirmed(holds: Callable[[float], bool], value: float, margin: float) -> bool:
    return holds(value + margin) and not holds(value - margin)


def spectral_radius(gains: Matrix, losses: Matrix) -> float:
    """Of `gains` times the inverse of `losses`: a nonnegative matrix and a nonsingular M-matrix."""
    size, born = gains.shape[0], some(gains, 1)
    if _suits_dense(gains + losses):
        above, below = dense(gains), dense(losses)
        generation = np.linalg.solve(below.T, above[born].T).T[:, born]
        value = float(abs(np.linalg.eigvals(generation)).max(initial=0.0))
        if (
            size <= _LARGEST_UNCONFIRMED
            or not value
            or _confirmed(lambda x: _is_m_matrix(below - above / x), value, 1e-10 * value)
        ):
            return value
    gains, losses = sparse.csr_array(gains), sparse.csr_array(losses)
    # The offspring of one case of each kind bound the radius on both sides.
    offspring = solved(losses.T, gains.sum(axis=0))[born]
    low, high = max(offspring.min(), 0.0), offspring.max()
    value = _boundary(lambda x: _is_m_matrix(losses - gains / x), low, high, 1e-30 * high)
    return value if value > 1e-29 * high else 0.0
