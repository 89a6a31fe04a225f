"""The equations of each kind of curve, and the test functions that vanish at its special points.

Each adds to the equations of an equilibrium as few as it can: they are minimally augmented, as in Govaerts
(2000), "Numerical Methods for Bifurcations of Dynamical Equilibria". The test functions are those of
Kuznetsov (2004), "Elements of Applied Bifurcation Theory", chapters 8 and 10.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from kermack.arrays import Array, Integers
from kermack.theory.codimension_two.face import Face
from kermack.theory.continuation.normal_forms import Vector, lyapunov_terms

#: A test function has no unit, and below this its sign is that of rounding.
NOISE = 1e-12
Test = Callable[[Array], float]


class Condition:
    """Called with a point, it gives the residuals and their Jacobian. There is one equation too few."""

    kind = ""
    #: How many unknowns stand between the coordinates and the position.
    extra = 0

    def __init__(self, face: Face) -> None:
        self.face = face

    def __call__(self, point: Array) -> tuple[Array, Array]:
        face, size = self.face, self.face.size
        residual, jacobian = np.full(len(point) - 1, np.nan), np.zeros((len(point) - 1, len(point)))
        field, slopes = face.linear(point)
        if np.isfinite(slopes[:size, face.moving]).all():
            residual[:size] = field[:size]
            jacobian[:size, :size], jacobian[:size, -2:] = slopes[:size, :size], slopes[:size, -2:]
            try:
                residual[size:], jacobian[size:] = self.added(point, slopes)
            except (np.linalg.LinAlgError, ValueError):
                return residual, jacobian
        # Rows this small leave it to the length of Newton's step to say when it has converged.
        weights = 1e-4 / _row_sizes(jacobian)
        return residual * weights, jacobian * weights[:, None]

    def added(self, point: Array, slopes: Array) -> tuple[Array, Array]:
        """The further equations with their derivatives, given those of the field."""
        raise NotImplementedError

    def tests(self, _near: Array) -> dict[str, Test]:
        """For each kind of special point, a function that changes sign there, close to a given point."""
        return {}

    def other_roots(self, point: Array) -> Vector:
        """The eigenvalues within the face that the condition leaves free, rightmost first."""
        return self.face.roots(point)

    def room(self, point: Array) -> float:
        """Negative beyond the end of the curve."""
        return self.face.room(point)

    def criticality(self, _point: Array) -> str:
        return ""


class Line(Condition):
    """The equilibria along a line across the box, on which the position `held` is at `level`."""

    def __init__(self, face: Face, held: int, level: float) -> None:
        super().__init__(face)
        self.held, self.level = held, level

    def added(self, point: Array, _slopes: Array) -> tuple[Array, Array]:
        return np.array([point[self.held] - self.level]), np.eye(len(point))[[self.held]]


class Fold(Condition):
    """The least singular value of the Jacobian is 0. Newton's method is blind to its lack of a sign."""

    kind = "fold"

    def _null(self, slopes: Array) -> tuple[float, Array, Array, Array]:
        """That value with its left and right vectors, once the rows are divided by their sizes; and those."""
        size = self.face.size
        sizes = _row_sizes(slopes[:size, self.face.moving])
        left, values, right = np.linalg.svd(slopes[:size, :size] / sizes[:, None])
        return values[-1], left[:, -1], right[-1], sizes

    def _bend(self, point: Array, left: Array, right: Array) -> Array:
        return np.asarray(left @ self.face.quadratic(point, right[None])[0][: len(left), self.face.moving])

    def added(self, point: Array, slopes: Array) -> tuple[Array, Array]:
        value, left, right, sizes = self._null(slopes)
        return np.array([value]), self._bend(point, left / sizes, right)[None]

    def tests(self, near: Array) -> dict[str, Test]:
        _, near_left, near_right, _ = self._null(self.face.linear(near)[1])

        def vectors(point: Array) -> tuple[Array, Array]:
            _, left, right, sizes = self._null(self.face.linear(point)[1])
            return left * np.sign(left @ near_left) / sizes, right * np.sign(right @ near_right)

        def cusp(point: Array) -> float:
            left, right = vectors(point)
            return float(self._bend(point, left, right)[:-2] @ right)

        def double_zero(point: Array) -> float:
            left, right = vectors(point)
            return float(left @ right / np.linalg.norm(left))

        return {"cusp": cusp, "bogdanov-takens": double_zero}

    def other_roots(self, point: Array) -> Vector:
        roots = self.face.roots(point)
        return np.delete(roots, abs(roots).argmin())


class Hopf(Condition):
    """Two eigenvalues add up to 0, and their product is the square of the frequency.

    Both are smooth where the frequency reaches 0, at a Bogdanov-Takens point. Beyond it are neutral saddles,
    so the curve ends there. The product is an unknown, which keeps to one pair where several are on the axis.
    """

    kind, extra = "hopf", 1

    def __init__(self, face: Face, point: Array, frequency: float) -> None:
        super().__init__(face)
        _, product, gradients = self._invariants(point, face.linear(point)[1], frequency**2)
        self._unit = 0.03 * (abs(product) + float(np.linalg.norm(gradients[1]))) or 1.0

    def lifted(self, point: Array, frequency: float) -> Array:
        """A point of the face, with the unknown for this frequency."""
        return np.insert(point, self.face.size, np.arcsinh(frequency**2 / self._unit))

    def _product(self, point: Array) -> float:
        return float(self._unit * np.sinh(point[-3]))

    def frequency(self, point: Array) -> float:
        return float(np.sqrt(self._product(point))) if point[-3] > 1e-10 else 0.0

    def _invariants(self, point: Array, slopes: Array, near: float) -> tuple[float, float, Array]:
        """The sum and the product of the pair, and their gradients, from its invariant subspaces."""
        face, size = self.face, self.face.size
        matrix = slopes[:size, :size]
        roots = np.linalg.eigvals(matrix)
        pair = _pair(roots, near)

        def chosen(real: float, imaginary: float) -> bool:
            return abs(roots - complex(real, imaginary)).argmin() in pair

        right, left = (
            linalg.schur(x, sort=chosen, check_finite=False)[1][:, :2] if size > 2 else np.eye(2)
            for x in (matrix, matrix.T)
        )
        left = np.linalg.solve(left.T @ right, left.T)
        (a, b), (c, d) = left @ matrix @ right
        (da, dc), (db, dd) = left @ face.quadratic(point, right.T)[:, :size][:, :, face.moving]
        return a + d, a * d - b * c, np.array([da + dd, da * d + a * dd - db * c - b * dc])

    def added(self, point: Array, slopes: Array) -> tuple[Array, Array]:
        wanted = self._product(point)
        trace, product, gradients = self._invariants(point, slopes, wanted)
        own = [0.0, -self._unit * np.cosh(point[-3])]
        return np.array([trace, product - wanted]), np.column_stack(
            [gradients[:, :-2], own, gradients[:, -2:]]
        )

    def lyapunov(self, point: Array) -> float:
        """The first Lyapunov coefficient, relative to the size of its terms. It is NaN at frequency 0."""
        face, size, omega = self.face, self.face.size, self.frequency(point)
        if not omega:
            return np.nan
        matrix = face.linear(point)[1][:size, :size]
        left, _, right = np.linalg.svd(matrix - 1j * omega * np.eye(size))
        q, p = right[-1].conj(), left[:, -1].conj()
        p = p / (p @ q)
        parts = np.array([q.real, q.imag, q.real + q.imag])
        real, imaginary = face.quadratic(point, parts[:2])[:, :size, :size]
        first, second, both = face.cubic(point, parts)[:, :size, :size]
        b, c = real + 1j * imaginary, first - second + 1j * (both - first - second)
        try:
            terms = p @ lyapunov_terms(matrix, omega, q, lambda v: b @ v[:, None], c @ q.conj()[:, None])
        except np.linalg.LinAlgError:
            return np.nan
        return float(terms.sum().real / (abs(terms).sum() + omega)) / 100

    def tests(self, _near: Array) -> dict[str, Test]:
        return {"bautin": self.lyapunov}

    def other_roots(self, point: Array) -> Vector:
        roots = self.face.roots(point)
        return np.delete(roots, _pair(roots, self._product(point)))

    def room(self, point: Array) -> float:
        return min(self.face.room(point), float(point[-3]))

    def criticality(self, point: Array) -> str:
        return _by_sign(self.lyapunov(point), "supercritical", "subcritical")


class Threshold(Condition):
    """A `group` of empty compartments neither grows nor fades: its rightmost eigenvalue is 0."""

    kind = "transcritical"

    def __init__(self, face: Face, group: Integers) -> None:
        super().__init__(face)
        self.group = group

    def growth(self, point: Array) -> float:
        """That eigenvalue, relative to the model's rates."""
        block = self.face.linear(point)[1][np.ix_(self.group, self.group)]
        if not np.isfinite(block).all():
            return np.nan
        return float(np.linalg.eigvals(block).real.max() / self.face.plane.dynamics.speed)

    def _dominant(self, slopes: Array) -> tuple[float, Array, Array]:
        roots, left, right = linalg.eig(slopes[np.ix_(self.group, self.group)], left=True)
        k = roots.real.argmax()
        direction = np.zeros(len(slopes))
        direction[self.group] = right[:, k].real / right[:, k].real.sum()
        return roots[k].real, left[:, k].real / (left[:, k].real @ direction[self.group]), direction

    def added(self, point: Array, slopes: Array) -> tuple[Array, Array]:
        root, left, right = self._dominant(slopes)
        bend = self.face.quadratic(point, right[None])[0][self.group][:, self.face.moving]
        return np.array([root]), (left @ bend)[None]

    def departure(self, point: Array) -> tuple[Array, float]:
        """The direction in which a branch leaves, and the coefficient that is positive if it is backward."""
        slopes = self.face.linear(point)[1]
        _, left, right = self._dominant(slopes)
        rest = np.setdiff1d(np.arange(len(right)), self.group)
        try:
            right[rest] = -np.linalg.solve(slopes[np.ix_(rest, rest)], slopes[rest, :-2] @ right)
        except np.linalg.LinAlgError:
            return right, np.nan
        bend = left @ self.face.quadratic(point, right[None])[0][self.group]
        return right, float(bend[:-2] @ right / (abs(bend[:-2]) @ abs(right) + abs(bend[-2:]).sum() or 1.0))

    def tests(self, _near: Array) -> dict[str, Test]:
        return {} if self.face.family else {"turns-backward": lambda point: self.departure(point)[1]}

    def criticality(self, point: Array) -> str:
        return "" if self.face.family else _by_sign(self.departure(point)[1], "forward", "backward")


def _by_sign(value: float, negative: str, positive: str) -> str:
    return negative if value < -NOISE else positive if value > NOISE else "degenerate"


def _row_sizes(matrix: Array) -> Array:
    return np.asarray(np.maximum(abs(matrix).max(axis=1), 1e-300))


def _pair(roots: Vector, product: float) -> tuple[int, int]:
    """The two eigenvalues, real or conjugate, that come closest to the sum 0 and this product."""
    sums = roots[:, None] + roots
    miss = abs(sums) ** 2 + abs(roots[:, None] * roots - product)
    miss[(sums.imag != 0) | np.eye(len(roots), dtype=bool)] = np.inf
    return divmod(int(miss.argmin()), len(roots))
