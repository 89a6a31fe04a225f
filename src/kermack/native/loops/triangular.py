"""The inner loops of least squares, after Golub and Van Loan (2013), "Matrix Computations"."""

import math

from kermack.arrays import Array
from kermack.native.jit.decorators import driver


@driver
def make_triangular(q: Array, r: Array, first: int, count: int) -> None:
    """Givens rotations clear columns `first` to `count - 1` of r below the diagonal, and keep `q.T @ r`."""
    for column in range(first, count):
        for row in range(len(r) - 1, column, -1):
            a, b = r[row - 1, column], r[row, column]
            if b != 0:
                scale = max(abs(a), abs(b))
                length = scale * math.sqrt((a / scale) ** 2 + (b / scale) ** 2)
                cosine, sine = a / length, b / length
                for upper, lower in ((q[row - 1], q[row]), (r[row - 1, column:count], r[row, column:count])):
                    for k in range(len(upper)):
                        x, y = upper[k], lower[k]
                        upper[k], lower[k] = cosine * x + sine * y, cosine * y - sine * x
                r[row, column] = 0.0


@driver
def substitute_back(r: Array, sides: Array) -> None:
    """Solve in place, with as much of the upper triangle as there are sides."""
    for row in range(len(sides) - 1, -1, -1):
        rest = sides[row]
        for column in range(row + 1, len(sides)):
            rest -= r[row, column] * sides[column]
        sides[row] = rest / r[row, row]
