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


def components(edges: Mask) -> list[Mask]:
    """The strongly connected components."""
    remaining, found = np.ones(len(edges), dtype=bool), []
    while remaining.any():
        origin = np.arange(len(edges)) == remaining.argmax()
        found.append(reachable(edges, origin) & reachable(edges.T, origin))
        remaining &= ~found[-1]
    return found
