"""The limit of z' = M z as time goes on, entry by entry."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse import csgraph

from kermack.arrays import Array, Mask

#: A sum this small beside the sizes of its terms is 0.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Limit:
    """Where z settles. Arrays are 0 at entries that do not."""

    settles: Mask
    values: Array
    #: The projection on the null space of M along its range: the limit of exp(M t).
    projector: Array


def downstream(edges: NDArray[Any], origins: Mask) -> Mask:
    """The origins and all that they lead to, where `edges[i, j]` leads from j to i."""
    found, frontier = origins.copy(), origins
    while frontier.any():
        frontier = edges[:, frontier].any(axis=1) & ~found
        found |= frontier
    return found


def linear_limit(matrix: Array, sizes: Array, start: Array, excited: Mask | None = None) -> Limit:
    """Each strongly connected block of M decays, grows, oscillates, or conserves one total.

    An entry has no limit if it is fed by a block that grows or oscillates, or by a total that is itself fed
    for ever. `sizes` is M with every term made positive, which tells a true 0 from a small number. Entries
    that neither the start nor `excited` leads to stay 0, however unstable.
    """
    edges = abs(matrix) > ROUNDING * sizes
    matrix = matrix * edges
    active = downstream(edges, (start != 0) | (False if excited is None else excited))
    _, blocks = csgraph.connected_components(sparse.csr_array(edges), connection="strong")
    restless, pivots = np.zeros((2, len(start)), dtype=bool)
    for block in np.unique(blocks[active]):
        members = np.flatnonzero(blocks == block)
        part, slack = matrix[np.ix_(members, members)], ROUNDING * sizes[members, members].max()
        roots = np.linalg.eigvals(part)
        lasting = roots[roots.real >= -slack]
        if len(lasting) == 1 and abs(lasting[0]) <= slack:
            left, _, right = np.linalg.svd(part)
            pivots[members[abs(left[:, -1] * right[-1]).argmax()]] = True
        elif len(lasting):
            restless[members] = True
    while True:
        kept = active & ~downstream(edges, restless)
        right, left = _null_vectors(matrix, edges, pivots & kept, ~pivots & kept)
        fed = (abs(left @ matrix @ right) > ROUNDING * (abs(left) @ sizes @ abs(right))).any(axis=1)
        if not fed.any():
            break
        restless[np.flatnonzero(pivots & kept)[fed]] = True
    projector = right @ np.linalg.solve(left @ right, left)
    return Limit(kept | ~active, projector @ start, projector)


def _null_vectors(matrix: Array, edges: Mask, pivots: Mask, others: Mask) -> tuple[Array, Array]:
    """Right and left vectors, each 1 at one pivot and 0 at the rest, that M takes to 0 at the `others`."""
    right = np.eye(len(matrix))[:, pivots]
    left = right.T.copy()
    if pivots.any() and others.any():
        factors = linalg.lu_factor(matrix[np.ix_(others, others)])
        origins = left != 0
        right[others] = -linalg.lu_solve(factors, matrix[np.ix_(others, pivots)])
        left[:, others] = -linalg.lu_solve(factors, matrix[np.ix_(pivots, others)].T, trans=1).T
        # What no path joins to a pivot is exactly 0, and must not pass for a trickle.
        right *= np.array([downstream(edges, origin) for origin in origins]).T
        left *= np.array([downstream(edges.T, origin) for origin in origins])
    return right, left


def stationary_covariance(slopes: Array, projector: Array, diffusion: Array) -> Array:
    """The solution of A C + C A' + D = 0 away from the null space of A, on which `projector` projects."""
    if not len(slopes):
        return diffusion
    stable, rest = slopes - (abs(slopes).max() or 1.0) * projector, np.eye(len(slopes)) - projector
    source = rest @ diffusion @ rest.T
    covariance = linalg.solve_continuous_lyapunov(stable, -source)
    # One refinement restores the digits of small compartments beside large ones.
    residual = stable @ covariance + covariance @ stable.T + source
    return np.asarray(covariance + linalg.solve_continuous_lyapunov(stable, -residual))
