"""Directed graphs as dense or sparse matrices: an entry `edges[i, j]` leads from j to i, as in a Jacobian."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from kermack.arrays import Array, Integers, Mask
from kermack.theory.numerics import sparse

#: A NumPy array, or in a large model a SciPy sparse array.
Matrix = Any


def dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def assembled(
    values: Array, rows: Integers, columns: Integers, shape: tuple[int, int], *, small: bool
) -> Matrix:
    """A matrix from its entries, which add up. It is sparse unless it belongs to a `small` model."""
    if not small:
        return sparse.csr_array((values, (rows, columns)), shape=shape)
    np.add.at(matrix := np.zeros(shape), (rows, columns), values)
    return matrix


def incidence(
    lists: Iterable[Iterable[int]], height: int, values: Array | None = None, *, small: bool
) -> Matrix:
    """Column j has ones, or the next of the `values`, in the rows of list j."""
    held = [list(x) for x in lists]
    rows = np.array([x for column in held for x in column], dtype=np.int64)
    columns = np.repeat(np.arange(len(held)), np.array([len(x) for x in held], dtype=np.int64))
    return assembled(
        np.ones(len(rows)) if values is None else values, rows, columns, (height, len(held)), small=small
    )


def members(mask: Mask) -> set[int]:
    return set(np.flatnonzero(mask).tolist())


def mask_of(chosen: Iterable[int], size: int) -> Mask:
    mask = np.zeros(size, dtype=bool)
    mask[list(chosen)] = True
    return mask


def some(matrix: Matrix, axis: int) -> Mask:
    """Where anything along the axis is not 0."""
    return np.asarray(
        matrix.any(axis=axis) if isinstance(matrix, np.ndarray) else abs(matrix).sum(axis=axis) > 0
    )


def links(heads: Mask, tails: Mask) -> Mask:
    """Edges from each tail of a flow to each of its heads. Both masks are over (compartment, flow)."""
    return heads.astype(np.float32) @ tails.T.astype(np.float32) > 0


def reachable(edges: Matrix, origins: Mask) -> Mask:
    """The origins, and all that paths from them lead to."""
    if sparse.issparse(edges):
        if not origins.any():
            return origins.copy()
        steps = sparse.csgraph.dijkstra(_narrow(edges.T), indices=np.flatnonzero(origins), min_only=True)
        return np.asarray(np.isfinite(steps))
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


def component_numbers(edges: Matrix) -> Integers:
    """For each vertex, the first vertex of its strongly connected component."""
    if not sparse.issparse(edges) and len(edges) <= 100:  # too small to repay a call of the library
        paths = transitive_closure(edges != 0)
        return np.asarray((paths & paths.T).argmax(axis=1)) if len(edges) else np.zeros(0, dtype=np.int64)
    labels = sparse.csgraph.connected_components(_narrow(edges), connection="strong")[1]
    return np.asarray(np.unique(labels, return_index=True)[1][labels])


def grouped(numbers: Integers) -> Iterator[Mask]:
    return (numbers == number for number in np.unique(numbers))


def components(edges: Matrix) -> list[Mask]:
    """The strongly connected components."""
    return list(grouped(component_numbers(edges)))


def _narrow(edges: Matrix) -> Matrix:
    """SciPy's graph routines count stored zeros as edges, and some take only 32-bit indices."""
    pattern = sparse.csr_array(edges != 0, dtype=float)
    pattern.indices, pattern.indptr = pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
    return pattern
