"""The expected reports in a window, when each event is reported after a random delay.

They are the integral over the lag of its density times the events in the window moved back by that lag. Time
is cut into panels, each of three cells, and within a panel the running total of events is taken to be the
cubic through its four Gauss-Lobatto points. The density is taken to be a polynomial on each piece of a mesh
of lags, and the product is integrated exactly. So reports are linear both in the events of the cells and in
the density at some nodes, and neither the nodes nor the weights move with the delay's parameters.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from kermack.arrays import Array, Integers
from kermack.errors import KermackError
from kermack.model.expressions.expression import ONE, Expr, symbol
from kermack.model.expressions.special import exp
from kermack.model.priors import PRIORS
from kermack.model.structure import Law
from kermack.validation import check_memory

LAG = "#lag"
#: Where the three cells of a panel begin, and where it ends.
LOBATTO = np.array([0, 0.5 - math.sqrt(0.05), 0.5 + math.sqrt(0.05), 1])
#: The running total that one event in each cell gives, as the coefficients of a cubic.
_CUBICS = np.linalg.solve(np.vander(LOBATTO, increasing=True), np.tri(4, 3, -1))
#: The share of reports that come too late to be counted, and how much further an estimated delay is followed.
_NEGLECTED, _MARGIN = 1e-12, 3
_NODES, _MOST_PIECES, _CHUNK = 12, 20_000, 20_000
FEWER_LAGS = "Use fewer rows, or a delay with a shorter tail, or let cases pass through an erlang stay."


class Counting(NamedTuple):
    """count[rows[i]] += weight[classes[i]] * (the events of `label` in cell cells[i]). Rows are in order."""

    label: str
    rows: Integers
    cells: Integers
    classes: Integers
    #: Over (class, node), dense or sparse: weight = quadrature @ density(nodes).
    quadrature: Any
    nodes: Array
    #: In the symbol `LAG` and the model's parameters.
    density: Expr


def ranges(first: Integers, last: Integers) -> tuple[Integers, Integers]:
    """Each k with each number from first[k] up to last[k], which is left out."""
    sizes = np.maximum(last - first, 0)
    check_memory(24.0 * sizes.sum(), FEWER_LAGS)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return owners, np.arange(len(owners)) + (first - sizes.cumsum() + sizes)[owners]


def plain_counting(label: str, opens: Integers, closes: Integers) -> Counting:
    rows, cells = ranges(opens, closes)
    return Counting(label, rows, cells, np.zeros_like(rows), np.ones((1, 1)), np.zeros(1), ONE)


class Delay:
    """A gamma or lognormal delay, laid out for these values or, if `estimated`, for any near them."""

    def __init__(self, law: Law, values: Sequence[float], *, estimated: bool) -> None:
        from scipy import special

        self.density = exp(PRIORS[law.name].formula(symbol(LAG), *law.arguments))
        self._gamma, self._values, self._estimated = law.name == "gamma", values, estimated
        first, second = values
        with np.errstate(all="ignore"):
            if self._gamma:
                self.mean, self.sd = first / second, math.sqrt(first) / second
                low = special.gammaincinv(first, 1e-30) / second
                high = special.gammainccinv(first, _NEGLECTED) / second
            else:
                self.mean = float(np.exp(first + second**2 / 2))
                self.sd = self.mean * float(np.sqrt(np.expm1(second**2)))
                low, high = np.exp(first + second * special.ndtri([1e-30, 1 - _NEGLECTED]))
        if not (0 < self.sd < math.inf and 0 < high < math.inf):
            raise KermackError(f"{law.name}({first:g}, {second:g}) is too extreme for a reporting delay")
        #: Only lags between these matter.
        self._least, self.reach = (low / _MARGIN, high * _MARGIN) if estimated else (low, high)

    def excess(self, lags: Array, *, late: bool) -> Array:
        """The mean of max(delay - lag, 0) or, if not `late`, of max(lag - delay, 0)."""
        from scipy import special

        (first, second), positive, sign = self._values, np.maximum(lags, 0), 1 if late else -1
        if self._gamma:
            tail = special.gammaincc if late else special.gammainc
            share, weighted = (tail(first + k, second * positive) for k in range(2))
        else:
            with np.errstate(divide="ignore"):
                score = (first - np.log(positive)) / second
            share, weighted = (special.ndtr(sign * (score + k * second)) for k in range(2))
        return np.asarray(sign * (self.mean * weighted - lags * share))

    def mesh(self, first: float, last: float) -> Array:
        """The edges of pieces on which the density is close to a polynomial."""
        edges = [min(first, self.mean / 64, last / 2)]
        while (lag := edges[-1]) < last:
            share = 1 / math.sqrt(lag * self._values[1]) if self._gamma else self._values[1]
            width = max(lag * share / (1 + self._estimated), self._least - lag)
            edges.append(min(lag + min(width, lag), last))
            if len(edges) > _MOST_PIECES:
                raise KermackError(
                    f"a reporting delay of {self.mean:g} with an sd of {self.sd:g} is too narrow to follow. "
                    "Write it as fixed(...)."
                )
        return np.array(edges)


def _tanh_sinh(length: float) -> tuple[Array, Array]:
    """Nodes and weights from 0 to `length` that suit a density with a pole at 0. See Takahasi and Mori
    (1974), "Double exponential formulas for numerical integration"."""
    steps = np.arange(-35, 20) / 6
    odds = np.exp(math.pi * np.sinh(steps))
    return length * odds / (1 + odds), length * math.pi / 6 * np.cosh(steps) * odds / (1 + odds) ** 2


def _shares(shapes: Array, lags: Array) -> Array:
    """Over (shape, lag, cell): how much of an event in that cell falls in the window moved back by that lag.

    A shape is the window's opening and its closing, both from the start of a panel, and the panel's length.
    """
    opening, closing = (
        ((shapes[:, [k]] - lags) / shapes[:, [2]]).clip(0, 1)[..., None] ** np.arange(4) for k in range(2)
    )
    return np.asarray((closing - opening) @ _CUBICS)


def _quadrature(delay: Delay, shapes: Array) -> tuple[Any, Array]:
    """The matrix over (shape and cell, node), and the nodes."""
    from scipy import sparse

    opening, closing, length = shapes.T
    bends = np.sort([opening - length, opening, closing - length, closing], axis=0).T
    bends = np.where(bends < 1e-7 * length[:, None], 0.0, bends)
    mesh = delay.mesh(bends[bends > 0].min(), min(delay.reach, bends.max()))
    (first_nodes, first_weights), widths = _tanh_sinh(mesh[0]), np.diff(mesh)
    points, weights = legendre.leggauss(_NODES)
    nodes = np.concatenate([first_nodes, (mesh[:-1, None] + widths[:, None] * (points + 1) / 2).ravel()])
    # From the values of Legendre's polynomials to those of Lagrange's on the nodes of a piece.
    lagrange = (legendre.legvander(points, _NODES - 1) * weights[:, None] * (np.arange(_NODES) + 0.5)).T
    low, high = (x.ravel().clip(mesh[0], mesh[-1]) for x in (bends[:, :-1], bends[:, 1:]))
    firsts = np.searchsorted(mesh, low, "right") - 1
    stretches, pieces = ranges(firsts, np.where(high > low, np.searchsorted(mesh, high), firsts))
    check_memory(250.0 * len(pieces), FEWER_LAGS)
    near = np.flatnonzero(bends[:, 0] == 0)
    blocks = [(near, np.zeros_like(near), _shares(shapes[near], first_nodes) * first_weights[:, None])]
    points, weights = legendre.leggauss(_NODES // 2 + 2)
    for k in range(0, len(pieces), _CHUNK):
        own, piece = stretches[k : k + _CHUNK], pieces[k : k + _CHUNK]
        left, right = (
            np.maximum(low[own], mesh[piece])[:, None],
            np.minimum(high[own], mesh[piece + 1])[:, None],
        )
        lags = left + (right - left) * (points + 1) / 2
        basis = legendre.legvander(2 * (lags - mesh[piece, None]) / widths[piece, None] - 1, _NODES - 1)
        shares = _shares(shapes[own // 3], lags) * ((right - left) * weights / 2)[..., None]
        blocks.append(
            (own // 3, len(first_nodes) + _NODES * piece, (basis @ lagrange).swapaxes(1, 2) @ shares)
        )
    entries = [
        np.broadcast_arrays(
            block,
            3 * shape[:, None, None] + np.arange(3),
            node[:, None, None] + np.arange(block.shape[1])[:, None],
        )
        for shape, node, block in blocks
    ]
    values, rows, columns = (np.concatenate([x.ravel() for x in each]) for each in zip(*entries, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), shape=(3 * len(shapes), len(nodes)))
    matrix.eliminate_zeros()
    return matrix, nodes


def delayed_counting(
    label: str, delay: Delay, since: Array, times: Array, edges: Array, panels: Integers
) -> Counting:
    """Panel k runs from edges[panels[k]] over three cells. They must cover all that the windows reach."""
    starts, ends = edges[panels], edges[panels + 3]
    slack = 1e-7 * (ends - starts)
    rows, own = ranges(
        np.searchsorted(ends, since - delay.reach, "right"), np.searchsorted(starts + slack, times)
    )
    if not len(rows):
        return plain_counting(label, rows, rows)
    lengths = (ends - starts)[own]
    # Shapes that differ only before lag 0, beyond the reach or by rounding have the same weights.
    closing = np.minimum(times[rows] - starts[own], delay.reach + lengths)
    shapes = np.column_stack([np.maximum(since[rows] - starts[own], 0), closing, lengths])
    keys = np.round(shapes / (1e-9 * np.median(lengths)))
    order = np.lexsort(keys.T)
    fresh = np.append(True, np.diff(keys[order], axis=0).any(axis=1))
    kinds = np.empty_like(order)
    kinds[order] = fresh.cumsum() - 1
    cells, classes = ((x[:, None] + np.arange(3)).ravel() for x in (panels[own], 3 * kinds))
    quadrature, nodes = _quadrature(delay, shapes[order[fresh]])
    return Counting(label, rows.repeat(3), cells, classes, quadrature, nodes, delay.density)


def cut_into_panels(
    breaks: Array, wanted: Sequence[tuple[Array, Array]], length: float
) -> tuple[Array, Integers]:
    """The edges of all cells, and the first cell of each panel.

    Every gap between breaks that meets a `wanted` window is cut into panels, which are at most this long.
    """
    depths = np.zeros(len(breaks) + 1)
    for since, times in wanted:
        np.add.at(depths, (np.searchsorted(breaks, since + 1e-6 * length, "right") - 1).clip(0), 1)
        np.add.at(depths, np.searchsorted(breaks, times - 1e-6 * length), -1)
    gaps, covered = np.diff(breaks), depths.cumsum()[:-2] > 0
    counts = np.where(covered, np.ceil(gaps / length - 1e-6).clip(1, 1e15), 0).astype(np.int64)
    gap, cell = ranges(np.zeros_like(counts), np.maximum(3 * counts, 1))
    edges = breaks[gap] + gaps[gap] * (cell // 3 + LOBATTO[cell % 3]) / np.maximum(counts[gap], 1)
    return np.append(edges, breaks[-1]), np.flatnonzero(covered[gap] & (cell % 3 == 0))
