"""The rank of sensitivities that have errors, and the quantities that they fix.

By Weyl's inequality, an error moves no singular value by more than its own norm. So one that far exceeds the
error is not 0. The converse has no proof, and there a gap is asked for.
"""

import numpy as np

from kermack.arrays import Array, Mask
from kermack.inference.identifiability.sensitivities import Sensitivities

#: A number that is this many times its error is surely not 0; one below the second multiple may well be.
SURE, PLAUSIBLE = 30.0, 4.0
#: Rounding may leave so much of a singular value, and the same in both calculations.
_ROUNDING = 1e-12
_GAP = 1e3
#: The bound on an error is cut off at this share, so that it cannot hide a large part.
_BLURRED = 1e-3


class Directions:
    """The changes of the unknowns that the observations see at one point, and those that they do not."""

    def __init__(self, found: Sensitivities, rows: int) -> None:
        """No rank exceeds `rows`."""
        self.found, count = found, len(found.values)
        sizes, errors = (np.linalg.norm(x, axis=0) for x in (found.matrix, found.error))
        #: Whether each unknown changes anything.
        self.acts = sizes > np.maximum(PLAUSIBLE * errors, 1e-2 * _ROUNDING)
        # Columns of one length would make much of one that is only error.
        lengths = np.maximum(sizes.clip(1e-2), errors / found.precision)
        padding = np.zeros((max(count - len(found.matrix), 0), count))
        matrix, error = (np.vstack([x / lengths, padding]) for x in (found.matrix, found.error))
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
        turned = error @ right.T
        rest, rank, noise = turned.copy(), 0, 0.0
        while rank < min(count, rows):
            # Errors along the larger singular vectors move the smaller values only to second order.
            noise = float(np.linalg.norm(rest[:, rank:]))
            if singular[rank] <= max(SURE * noise, _ROUNDING):
                break
            rest -= np.outer(left[:, rank], left[:, rank] @ rest)
            rank += 1
        self.rank, full = rank, rank == min(count, rows)
        #: Whether the next singular value stands out from its error, though not by enough.
        self.borderline = not full and singular[rank] > max(PLAUSIBLE * noise, 1e-2 * _ROUNDING)
        #: Whether a gap shows the rest to be 0, and not merely the tail of ever smaller values.
        self.clear = full or bool(
            (singular[rank - 1] if rank else 1.0) > _GAP * singular[rank]
            and (errors < 1e-4 * sizes.clip(1e-2)).all()
        )
        self._units = found.scales / lengths
        self._null, self._inverse = right[rank:].T, right[:rank].T / singular[:rank]
        self._error = float(np.linalg.norm(turned[:, rank:]) + singular[rank:].sum()) + 1e-15
        #: Over (unknown, direction): the changes that are not seen, orthonormal in units of the scales.
        self.unseen: Array = np.linalg.qr(self._null / lengths[:, None])[0] * found.scales[:, None]

    def freedom(self, gradients: Array) -> Array:
        """For each gradient, its part along the unseen directions, as a multiple of that part's error."""
        scaled = gradients * self._units
        free, seen, whole = (
            np.linalg.norm(x, axis=1) for x in (scaled @ self._null, scaled @ self._inverse, scaled)
        )
        return np.asarray(free / (np.minimum(seen * self._error, _BLURRED * whole) + 1e-12 * whole + 1e-300))

    def blurred(self, gradients: Array) -> Mask:
        """For each gradient, whether the error is so large that a small `freedom` proves nothing."""
        scaled = gradients * self._units
        seen, whole = (np.linalg.norm(x, axis=1) for x in (scaled @ self._inverse, scaled))
        return np.asarray((seen * self._error > _BLURRED * whole) & (self.rank < len(self._units)))
