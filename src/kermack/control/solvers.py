"""Local solvers for: minimise f(x) within bounds, with g(x) <= 0. Both are scaled to about 1.

One more variable is the greatest excess of a constraint, at a high price. So every step's problem is
feasible, and where the constraints cannot be met, the point that is returned breaks them as little as it can.
"""

from collections import deque
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize

from kermack.arrays import Array, Integers, Mask

#: That price, in lengths of the objective's gradient. It is an exact penalty if it is above the sum of the
#: multipliers, so a point that is left infeasible is tried again at the second.
_PENALTIES = (100.0, 1e5)
#: Dense quadratic programmes serve up to this many variables.
MOST_DENSE = 160
_MOST_ITERATIONS, _MOST_RESTARTS = 500, 4
#: Each constraint costs a gradient. Of more than this many, few are followed until they are broken.
_MOST_ROWS = 600
#: Excesses that count as near the limit, and as none.
_NEAR, _MET = 0.02, 1e-7


class Programme(Protocol):
    bounds: Array
    #: For each constraint: its owner, whose constraints follow each other in time; whether it is more than a
    #: copy of the one before; and whether it involves no state, so that it binds apart from its neighbours.
    owners: Integers
    distinct: Mask
    of_controls: Mask

    def values(self, point: Array) -> Array:
        """f, and then g."""

    def gradients(self, point: Array, weights: Array) -> Array:
        """Of each row's weighted sum of the values."""


class Solution(NamedTuple):
    point: Array
    objective: float
    violation: float
    multipliers: Array
    #: Why the solver stopped short, if it did.
    trouble: str

    @property
    def merit(self) -> float:
        """What the objective would be without the violation, to first order; or more, if that is large."""
        price = float(self.multipliers.sum()) if self.violation < 100 * _MET else _PENALTIES[1]
        return self.objective + price * self.violation


def solve(programme: Programme, point: Array, precision: float, *, warm: bool) -> Solution:
    """`precision` is that of f. A `warm` start is near the optimum."""
    if len(point) > MOST_DENSE:
        return _by_linear_steps(programme, point, precision)
    working = _watched(programme, programme.values(point)[1:], _NEAR if warm else np.inf)
    for penalty in _PENALTIES:
        while True:
            found = _by_quadratic_steps(programme, point, precision, working, penalty)
            excess = programme.values(found.point)[1:]
            if not (missed := _missed(programme, excess, working)).any():
                break
            working |= missed | _watched(programme, excess, _NEAR)
            point = found.point if found.violation < _NEAR else point
        if found.violation < 10 * _MET:
            return found
        point = found.point
    # A second opinion, before the problem is called impossible.
    other = _by_linear_steps(programme, point, max(precision, found.violation / 10))
    return (
        _by_quadratic_steps(programme, other.point, precision, working, penalty)
        if other.violation < found.violation / 2
        else found
    )


def shadow_prices(programme: Programme, solution: Solution, owners: int) -> Array:
    """For each owner, the fall of f as its constraints are eased. Where the multipliers are not unique, as
    when a budget of 0 pins every choice to its bound, that is their least sum: Gauvin and Tolle (1977),
    "Differential stability in nonlinear programming"."""
    point, multipliers = solution.point, solution.multipliers
    prices = np.bincount(programme.owners, multipliers, owners).astype(float)
    active = programme.distinct & ((multipliers > 0) | (programme.values(point)[1:] > -10 * _MET))
    lowest, highest = (abs(point - x) < 1e-7 for x in programme.bounds.T)
    if not 0 < active.sum() <= _MOST_ROWS // 6:
        return prices
    slopes = programme.gradients(point, _rows(active)[1])
    # The pull of the constraints on a variable must not change, unless its bound can take up the difference.
    pulls, needed = multipliers[active] @ slopes[1:], -slopes[0]
    matrix = np.vstack([slopes[1:].T[~lowest], -slopes[1:].T[~highest]])
    limits = np.append(
        np.where(highest, np.maximum(pulls, needed), pulls)[~lowest],
        -np.where(lowest, np.minimum(pulls, needed), pulls)[~highest],
    )
    size = abs(limits).max(initial=0.0) or 1.0
    for owner in np.flatnonzero(prices > 0):
        least = optimize.linprog(programme.owners[active] == owner, matrix, limits / size + 1e-9)
        prices[owner] = least.fun * size if least.success else prices[owner]
    return prices


def _ended(programme: Programme, point: Array, multipliers: Array, trouble: str) -> Solution:
    values = programme.values(point)
    return Solution(point, float(values[0]), float(values[1:].max(initial=0.0)), multipliers, trouble)


def _watched(programme: Programme, excess: Array, margin: float) -> Mask:
    """The constraints near their limits; or, if those may be many, the ones above their neighbours."""
    rows, near = np.flatnonzero(programme.distinct), np.zeros(len(excess), dtype=bool)
    rises = np.where(np.diff(programme.owners[rows]), np.nan, np.diff(excess[rows]))
    tops = ~(np.append(np.nan, rises) < -_MET) & ~(np.append(rises, np.nan) >= -_MET)
    near[rows] = (excess[rows] > -margin) & ((len(rows) <= _MOST_ROWS) | tops | programme.of_controls[rows])
    return near


def _missed(programme: Programme, excess: Array, working: Mask) -> Mask:
    """The worst of the constraints that were left out and are broken."""
    over = np.where(programme.distinct & ~working, excess - excess[working].max(initial=0.0), 0.0)
    missed = np.zeros(len(excess), dtype=bool)
    missed[np.argsort(-over)[:40]] = True
    return missed & (over > _MET)


def _rows(working: Mask) -> tuple[Integers, Array]:
    """Of f and the working constraints among the values, and the weights that pick each."""
    rows = np.flatnonzero(np.append(True, working))
    weights = np.zeros((len(rows), 1 + len(working)))
    weights[np.arange(len(rows)), rows] = 1.0
    return rows, weights


def size_at(programme: Programme, point: Array) -> float:
    """That of f, up to 1. Meeting a constraint that is broken may cost about as much as it is broken by."""
    values = programme.values(point)
    return float(min(max(abs(values[0]), values[1:].max(initial=0.0)), 1.0))


def _steepness(programme: Programme, point: Array) -> float:
    """The length of the objective's gradient, if that is not next to 0."""
    least = 1e-3 * max(size_at(programme, point), 1e-16)
    return max(float(np.linalg.norm(programme.gradients(point, np.eye(1, 1 + len(programme.owners))))), least)


class _Stall:
    """Whether some iterations in a row have changed little. One short step proves nothing."""

    def __init__(self, count: int, change: float) -> None:
        self._heights, self._change = deque[float](maxlen=count), change

    def __call__(self, height: float) -> bool:
        self._heights.append(height)
        return len(self._heights) == self._heights.maxlen and np.ptp(self._heights) < self._change


def _by_quadratic_steps(
    programme: Programme, point: Array, precision: float, working: Mask, penalty: float
) -> Solution:
    """Kraft (1988), "A software package for sequential quadratic programming"."""
    (rows, weights), slopes = _rows(working), dict[bytes, Array]()
    # The first estimate of the curvature is 1, which suits a gradient of that length.
    size = _steepness(programme, point)
    weights[0, 0], precision = 1 / size, precision / size

    def jacobian(x: Array) -> Array:
        if (key := x.tobytes()) not in slopes:
            slopes.clear()
            slopes[key] = np.column_stack(
                [programme.gradients(x[:-1], weights), np.append(penalty, -np.ones(len(rows) - 1))]
            )
        return slopes[key]

    def excess(x: Array) -> float:
        return float(programme.values(x)[rows[1:]].max(initial=0.0))

    def merit(x: Array) -> float:
        return float(programme.values(x)[0] / size + penalty * max(excess(x) - _MET, 0.0))

    def watch(x: Array) -> None:
        if stall(merit(x[:-1])):
            raise StopIteration

    constraints = {
        "type": "ineq",
        "fun": lambda x: x[-1] - programme.values(x[:-1])[rows[1:]],
        "jac": lambda x: -jacobian(x)[1:],
    }
    # A stop may come of a poor estimate of the curvature, which a fresh start forgets.
    for _ in range(_MOST_RESTARTS):
        stall, before, multipliers = _Stall(6, precision), merit(point), np.zeros(len(working))
        result = optimize.minimize(
            lambda x: programme.values(x[:-1])[0] / size + penalty * x[-1],
            np.append(point, excess(point)),
            jac=lambda x: jacobian(x)[0],
            method="SLSQP",
            bounds=optimize.Bounds(*np.vstack([programme.bounds, [0, np.inf]]).T),
            constraints=[constraints] * (len(rows) > 1),
            options={"ftol": min(precision / 100, _MET), "maxiter": _MOST_ITERATIONS},
            callback=watch,
        )
        multipliers[working], end = size * result.multipliers, result.x[:-1].clip(*programme.bounds.T)
        gain = before - merit(end)
        point = end if gain > -10 * precision else point
        # 0 and 99 are the two tests of convergence. 8 says that no step helps, which counts from a fresh
        # start.
        if (result.status in (0, 99) and point is end) or (result.status == 8 and gain < 10 * precision):
            return _ended(programme, point, multipliers, "")
        if gain < 10 * precision:
            break
    return _by_linear_steps(programme, point, precision * size, penalty)


def _by_linear_steps(
    programme: Programme, point: Array, precision: float, penalty: float = _PENALTIES[1]
) -> Solution:
    """Zhang, Kim and Lasdon (1985), "An improved successive linear programming algorithm", with HiGHS. Each
    variable has a limit on its step, which shrinks when it turns back and grows when it is held by it."""
    (low, high), values, stall = programme.bounds.T, programme.values(point), _Stall(40, 100 * precision)
    ranges, penalty = (
        np.where(np.isfinite(high - low), high - low, 1.0),
        penalty * _steepness(programme, point),
    )
    shares, before = np.full(len(point), 0.1), np.zeros(len(point))
    kept, prices = np.zeros(len(values) - 1, dtype=bool), np.zeros(len(values) - 1)
    for _ in range(_MOST_ITERATIONS):
        working = kept | _watched(programme, values[1:], 5 * _NEAR)
        rows, weights = _rows(working)
        slopes = programme.gradients(point, weights)
        while True:
            limits = shares * ranges
            step, multipliers = _linear_step(
                values[rows], slopes * limits, (programme.bounds.T - point) / limits, penalty
            )
            if np.isnan(step).any():
                return _ended(programme, point, prices, "a linear programme failed")
            step, prices = step * limits, prices / 2
            prices[working] = np.maximum(prices[working] + multipliers, 2 * multipliers)
            new = programme.values(point + step)
            kept |= _missed(programme, new[1:], working)
            heights = [x[0] + prices @ (x[1:] - _MET).clip(0) for x in (values, new)]
            if heights[1] < heights[0] or shares.max() < 1e-6:
                break
            shares = shares * np.where(step * before > 0, 0.7, 0.4)
        kept[working] |= multipliers > 0
        if heights[1] < heights[0]:
            point, values = (point + step).clip(low, high), new
        # At a vertex the linear programme sees that nothing is left to gain, however wide its limits.
        nothing = (
            abs(slopes[0] @ step) < precision
            and shares.min() > 0.01
            and values[1:].max(initial=0) < 10 * _MET
        )
        if stall(min(heights)) or nothing or shares.max() < 1e-6:
            prices[:], prices[working] = 0.0, multipliers
            return _ended(programme, point, prices, "")
        turns = np.where(step * before < 0, 0.6, np.where(abs(step) > 0.99 * limits, 1.3, 1.0))
        shares, before = (shares * turns).clip(1e-5, 0.3), np.where(step != 0, step, before)
    return _ended(
        programme, point, prices / 2, f"the objective was still falling after {_MOST_ITERATIONS} steps"
    )


def _linear_step(values: Array, slopes: Array, room: Array, penalty: float) -> tuple[Array, Array]:
    """The best step of at most 1 in each variable, and the multipliers."""
    unit, (low, high) = abs(slopes[0]).max() or 1.0, room.clip(-1, 1)
    if len(values) == 1:
        return np.where(slopes[0] > 0, low, high) * (slopes[0] != 0), np.zeros(0)
    # HiGHS has absolute tolerances, so each row is given a length of about 1.
    sizes = np.maximum(abs(slopes[1:]).max(axis=1), 1e-6)
    result = optimize.linprog(
        np.append(slopes[0] / unit, penalty * sizes.max() / unit),
        np.column_stack([slopes[1:], np.full(len(sizes), -sizes.max())]) / sizes[:, None],
        -values[1:] / sizes,
        bounds=np.column_stack([np.append(low, 0), np.append(high, np.inf)]),
        options={"presolve": False},
    )
    if not result.success:
        return np.full(len(low), np.nan), np.zeros(len(sizes))
    return result.x[:-1], -result.ineqlin.marginals * unit / sizes
