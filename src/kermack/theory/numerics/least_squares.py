"""Least squares with no negative unknown. SciPy's would cost more to import than a proof does to find."""

import numpy as np

from kermack.arrays import Array
from kermack.native.loops.triangular import make_triangular, substitute_back

_ROUNDING = 1e-14


def nonnegative_least_squares(matrix: Array, target: Array) -> Array | None:
    """The active-set method of Lawson and Hanson (1974), "Solving Least Squares Problems".

    The columns that it uses are independent. None if rounding makes it go round in circles.
    """
    height, width = matrix.shape
    # The columns in use are `q.T @ r`, with r cut to as many.
    q, r = np.eye(height), np.zeros((height, min(height, width)))
    used: list[int] = []
    found, lengths = np.zeros(width), np.linalg.norm(matrix, axis=0)
    for _ in range(20 * width):
        rest = q[len(used) :].T
        miss = target @ rest
        gains = (rest @ miss) @ matrix
        gains[used] = 0
        while True:
            new = int(gains.argmax())
            if gains[new] <= 0 or np.linalg.norm(miss) < _ROUNDING * np.linalg.norm(target):
                return found
            own = matrix[:, new] @ rest
            if np.linalg.norm(own) > _ROUNDING * lengths[new] and own @ miss > 0:
                break
            gains[new] = 0
        r[:, len(used)] = q @ matrix[:, new]
        make_triangular(q, r, len(used), len(used) + 1)
        used.append(new)
        while used:
            size, now = len(used), found[used]
            substitute_back(r, best := q[:size] @ target)
            if best.min() > 0:
                found[used] = best
                break
            # Go towards the best until an unknown reaches 0, and drop that one.
            steps = np.where(best <= 0, now / np.maximum(now - best, 1e-300), np.inf)
            last = int(steps.argmin())
            found[used] = np.maximum(now + steps[last] * (best - now), 0)
            found[used.pop(last)] = 0
            r[:, last : size - 1] = r[:, last + 1 : size]
            make_triangular(q, r, last, size - 1)
    return None
