"""The No-U-Turn sampler's loop. Each vector lane holds one chain, as a state machine.

One evaluation is a leapfrog step for all lanes, and a chain that ends a trajectory begins its next at once.
Momenta are kept in the coordinates in which the metric is the identity.

See Hoffman and Gelman (2014), "The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian Monte
Carlo", and for the multinomial choice Betancourt (2017), "A conceptual introduction to Hamiltonian Monte
Carlo". nutpie (0.16) cannot stand in for this: it takes a density that is not PyMC's or Stan's only as a
Python function of one point, so chains cannot share lanes, and it resumes only a run paused in memory.
"""

import math
from typing import NamedTuple

from kermack.arrays import Array, Integers, Words
from kermack.native.adjoint.driver import Calls, run_calls
from kermack.native.jit.decorators import driver, helper
from kermack.simulation.runtime.random_variates import uniform

DEEPEST = 10
_DIVERGENT = 1000.0
STATISTICS = ("lp", "acceptance_rate", "step_size", "tree_depth", "n_steps", "diverging", "energy")
FINISHED, PAUSED, NEEDS_ROOM = range(3)

# Rows of `vectors`. A point is the first three, and an end of the trajectory the first four. A subtree is its
# last momentum, the sum of its momenta and its first one.
POSITION, _GRADIENT, _FORCE, _MOMENTUM, _SUM, _FIRST, _WHOLE_SUM, _SCALED, _MOVE = range(9)
_DRAW, _CANDIDATE, _ENDS, _SUBTREES = 9, 12, 15, 23
VECTORS = _SUBTREES + 3 * DEEPEST
# Columns of `reals`. Weights are logarithms. The last three are those of dual averaging.
STEP, _FIRST_ENERGY, _ACCEPTED, _WEIGHT, _NEW_WEIGHT, _LP, _ENERGY, _NEW_LP, _NEW_ENERGY = range(9)
CENTRE, AVERAGE, _SHORTFALL, REALS = range(9, 13)
# Columns of `counts`. `_SIDE` is 1 when the trajectory grows forwards.
DONE, RANK, _BEGUN, _DEPTH, _LEAF, _STEPS, _SIDE, COUNTS = range(8)


class Lanes(NamedTuple):
    """The first axis of each array is the chain."""

    vectors: Array
    reals: Array
    counts: Integers
    streams: Words
    #: A move y becomes scales * (y + y @ projection @ expansion). At full rank the projection is left out.
    scales: Array
    projection: Array
    expansion: Array
    coefficients: Array
    #: What is recorded, over (chain, draw, ...).
    points: Array
    gradients: Array
    statistics: Array
    deepest: int
    target: float
    #: How firmly dual averaging holds the step size to its centre. With 0 the step size is fixed.
    shrinkage: float


@helper
def _copy(vectors: Array, to: int, source: int, rows: int) -> None:
    for k in range(rows):
        new, old = vectors[to + k], vectors[source + k]
        for i in range(len(new)):
            new[i] = old[i]


@helper
def _add_product(out: Array, weights: Array, matrix: Array, rows: int, columns: int) -> None:
    """Adds whole rows, four at a time, which vectorises with no change to the order of any sum."""
    for block in range(rows >> 2):
        k = 4 * block
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for i in range(columns):
            out[i] += (a * matrix[k, i] + b * matrix[k + 1, i]) + (
                c * matrix[k + 2, i] + d * matrix[k + 3, i]
            )
    for k in range(rows & ~3, rows):
        a = weights[k]
        for i in range(columns):
            out[i] += a * matrix[k, i]


@helper
def _stretch(s: Lanes, lane: int, to: int, source: int) -> None:
    """Apply the symmetric part of the metric's root."""
    v, rank, size = s.vectors[lane], s.counts[lane, RANK], s.scales.shape[1]
    weights = v[source]
    _copy(v, to, source, 1)
    if 0 < rank < size:
        weights = s.coefficients[lane]
        for k in range(rank):
            weights[k] = 0.0
        _add_product(weights, v[source], s.projection[lane], size, rank)
    _add_product(v[to], weights, s.expansion[lane], rank, size)


@helper
def _join(v: Array, first: int, total: int, last: int) -> bool:
    """Put an earlier tree before the newest. False if the whole turns back, or either part does together with
    the nearest point of the other."""
    a = b = c = d = e = f = 0.0
    for i in range(v.shape[1]):
        begin, end = v[first, i], v[_MOMENTUM, i]
        whole, early, late = v[total, i] + v[_SUM, i], v[total, i] + v[_FIRST, i], v[_SUM, i] + v[last, i]
        a, b = a + whole * begin, b + whole * end
        c, d = c + early * begin, d + early * v[_FIRST, i]
        e, f = e + late * v[last, i], f + late * end
        v[_SUM, i], v[_FIRST, i] = whole, begin
    return (a > 0) & (b > 0) & (c > 0) & (d > 0) & (e > 0) & (f > 0)


@helper
def _log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@helper
def _kick(s: Lanes, lane: int) -> float:
    """Half a step of the momentum. Returns the whole step, with its sign."""
    v, step = s.vectors[lane], s.reals[lane, STEP] * (2 * s.counts[lane, _SIDE] - 1)
    for i in range(v.shape[1]):
        v[_MOMENTUM, i] += 0.5 * step * v[_FORCE, i]
    return float(step)


@helper
def _kinetic(v: Array) -> float:
    total = 0.0
    for i in range(v.shape[1]):
        total += v[_MOMENTUM, i] * v[_MOMENTUM, i]
    return 0.5 * total


@helper
def _begin_subtree(s: Lanes, lane: int) -> None:
    side = 1 if uniform(s.streams[lane]) < 0.5 else 0
    s.counts[lane, _SIDE], s.counts[lane, _LEAF], s.reals[lane, _NEW_WEIGHT] = side, 0, -math.inf
    _copy(s.vectors[lane], POSITION, _ENDS + 4 * side, 4)


@helper
def _begin_trajectory(s: Lanes, lane: int) -> None:
    """From the point in the first rows."""
    v, r, n, stream = s.vectors[lane], s.reals[lane], s.counts[lane], s.streams[lane]
    spare = 0.0
    for i in range(v.shape[1]):
        if i & 1:
            v[_MOMENTUM, i] = spare
        else:
            radius, angle = math.sqrt(-2 * math.log(uniform(stream))), 2 * math.pi * uniform(stream)
            v[_MOMENTUM, i], spare = radius * math.cos(angle), radius * math.sin(angle)
    r[_FIRST_ENERGY] = r[_ENERGY] = _kinetic(v) - r[_LP]
    r[_ACCEPTED] = r[_WEIGHT] = 0.0
    n[_DEPTH] = n[_STEPS] = 0
    _copy(v, _ENDS, POSITION, 4)
    _copy(v, _ENDS + 4, POSITION, 4)
    _copy(v, _WHOLE_SUM, _MOMENTUM, 1)
    _begin_subtree(s, lane)


@helper
def _grow(s: Lanes, lane: int, lp: float, energy: float) -> bool:
    """Add the newest point to the trajectory. False if that ends it."""
    v, r, n, stream = s.vectors[lane], s.reals[lane], s.counts[lane], s.streams[lane]
    weight = r[_FIRST_ENERGY] - energy
    r[_ACCEPTED] += math.exp(min(weight, 0.0))
    r[_NEW_WEIGHT] = _log_sum(r[_NEW_WEIGHT], weight)
    if uniform(stream) < math.exp(weight - r[_NEW_WEIGHT]):
        _copy(v, _CANDIDATE, POSITION, 3)
        r[_NEW_LP], r[_NEW_ENERGY] = lp, energy
    _copy(v, _SUM, _MOMENTUM, 1)
    _copy(v, _FIRST, _MOMENTUM, 1)
    # As in counting in binary, each carry joins two subtrees of one size.
    carries, row = n[_LEAF], _SUBTREES
    while carries & 1:
        if not _join(v, row + 2, row + 1, row):
            return False
        carries, row = carries >> 1, row + 3
    n[_LEAF] += 1
    if n[_LEAF] < 1 << n[_DEPTH]:
        _copy(v, row, _MOMENTUM, 3)
        return True
    # The new half is favoured, which carries the draw further.
    if uniform(stream) < math.exp(r[_NEW_WEIGHT] - r[_WEIGHT]):
        _copy(v, _DRAW, _CANDIDATE, 3)
        r[_LP], r[_ENERGY] = r[_NEW_LP], r[_NEW_ENERGY]
    r[_WEIGHT] = _log_sum(r[_WEIGHT], r[_NEW_WEIGHT])
    n[_DEPTH] += 1
    near, far = _ENDS + 4 * n[_SIDE], _ENDS + 4 - 4 * n[_SIDE]
    if not _join(v, far + _MOMENTUM, _WHOLE_SUM, near + _MOMENTUM) or n[_DEPTH] == s.deepest:
        return False
    _copy(v, _WHOLE_SUM, _SUM, 1)
    _copy(v, near, POSITION, 4)
    _begin_subtree(s, lane)
    return True


@helper
def _record(s: Lanes, lane: int, diverged: bool) -> None:
    v, r, n = s.vectors[lane], s.reals[lane], s.counts[lane]
    draw, acceptance = n[DONE], r[_ACCEPTED] / n[_STEPS]
    _copy(v, POSITION, _DRAW, 3)
    for i in range(v.shape[1]):
        s.points[lane, draw, i], s.gradients[lane, draw, i] = v[POSITION, i], v[_GRADIENT, i]
    out = s.statistics[lane, draw]
    out[0], out[1], out[2], out[3] = r[_LP], acceptance, r[STEP], n[_DEPTH]
    out[4], out[5], out[6] = n[_STEPS], 1.0 if diverged else 0.0, r[_ENERGY]
    n[DONE] += 1
    if s.shrinkage > 0:
        count = draw + 1.0
        r[_SHORTFALL] += (s.target - acceptance - r[_SHORTFALL]) / (count + 10)
        logarithm = r[CENTRE] - math.sqrt(count) / s.shrinkage * r[_SHORTFALL]
        r[AVERAGE] += count**-0.75 * (logarithm - r[AVERAGE])
        r[STEP] = math.exp(logarithm)


@helper
def _advance(s: Lanes, lane: int, lp: float) -> None:
    """Take in the density and its gradient at the chain's position, and move to where they are next
    needed."""
    v, r, n, scales = s.vectors[lane], s.reals[lane], s.counts[lane], s.scales[lane]
    for i in range(len(scales)):
        v[_SCALED, i] = scales[i] * v[_GRADIENT, i]
    _stretch(s, lane, _FORCE, _SCALED)
    growing = False
    if n[_BEGUN]:
        _kick(s, lane)
        n[_STEPS] += 1
        energy = _kinetic(v) - lp
        sound = -math.inf < energy - r[_FIRST_ENERGY] < _DIVERGENT
        growing = sound and _grow(s, lane, lp, energy)
        if not growing:
            _record(s, lane, not sound)
            if n[DONE] == s.points.shape[1]:
                return
    else:
        n[_BEGUN], r[_LP] = 1, lp
        _copy(v, _DRAW, POSITION, 3)
    if not growing:
        _begin_trajectory(s, lane)
    step = _kick(s, lane)
    _stretch(s, lane, _MOVE, _MOMENTUM)
    for i in range(len(scales)):
        v[POSITION, i] += step * scales[i] * v[_MOVE, i]


@driver
def run_chains(s: Lanes, calls: Calls, evaluations: int) -> int:
    """Go on until every chain has its draws, or for so many evaluations."""
    work, inputs = calls.work, calls.inputs
    vectors, chains = s.vectors, len(s.vectors)
    for _ in range(evaluations):
        # An idle lane rests at a draw, where the density is sure to give no trouble.
        for lane in range(work.shape[1]):
            chain = min(lane, chains - 1)
            for i in range(len(inputs)):
                work[inputs[i], lane] = vectors[chain, POSITION, i]
        if not run_calls(calls):
            return NEEDS_ROOM
        busy = False
        for lane in range(chains):
            if s.counts[lane, DONE] < s.points.shape[1]:
                for i in range(len(inputs)):
                    vectors[lane, _GRADIENT, i] = work[inputs[i] + 1, lane]
                _advance(s, lane, work[calls.total, lane])
                busy |= s.counts[lane, DONE] < s.points.shape[1]
        if not busy:
            return FINISHED
    return PAUSED
