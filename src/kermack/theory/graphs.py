"""Directed graphs as boolean matrices: `edges[i, j]` leads from j to i, as in a Jacobian."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]


def some(matrix: NDArray[Any], axis: int) -> Mask:
    """Where anything along the axis is not 0."""
    return np.asarray(matrix.any(axis=axis))


def links(heads: Mask, tails: Mask) -> Mask:
    """Edges from each tail of a flow to each of its heads. Both masks are over (compartment, flow)."""
    return heads.astype(np.float32) @ tails.T.astype(np.float32) > 0


def reachable(edges: Mask, origins: Mask) -> Mask:
    """The origins, and all that paths from them lead to."""
    found, frontier = origins.copy(), origins
    while frontier.any():
        frontier = edges[:, frontier].any(axis=1) & ~found
        found |= frontier
    return found


def transitive_closure(edges: Mask) -> Mask:
    """Column j holds j and all that paths from it lead to."""
    paths = edges | np.eye(len(edges), dtype=bool)
    while not np.array_equal(longer := links(paths, paths.T), paths):
        paths = longer
    return paths


def components(edges: Mask) -> list[Mask]:
    """The strongly connected components."""
    paths = transitive_closure(edges)
    together = paths & paths.T
    return list(together[np.unique(together.argmax(axis=1))]) if len(edges) else []
