"""A change of coordinates after which a posterior is close to standard normal, hierarchies included.

Near a mode the likelihood is about normal. Turned to its axes, unknowns that share an estimated scale r are
then independent given r, each with the precision of its data, which follows the scatter of the observations,
plus 1 / r^2. Each is standardised by that conditional mean and spread. What the data fix is thereby centred,
what they leave to the prior is not, and there is no funnel at either end. See Osmundsen, Kleppe and
Liesenfeld (2021), "Importance sampling-based transport map Hamiltonian Monte Carlo for Bayesian hierarchical
models".

The map is exact and invertible, so its approximations affect only how fast chains mix. Its Jacobian is
Laplace's factor, so the mode in these coordinates has the hierarchy's members integrated out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array, Integers
from kermack.inference.priors.coordinates import Coordinates
from kermack.inference.priors.hierarchy import Hierarchy
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import ONE, ZERO, Expr, names_in, symbol, total
from kermack.model.expressions.reverse_mode import adjoints
from kermack.model.expressions.special import exp, log, sqrt
from kermack.native.adjoint.formulas import slot
from kermack.native.adjoint.program import Bindings, Program

_NOISE_STEP = 0.01
#: The data's precision along an axis is taken not to change while it is far below this share of the prior's.
_SLIGHT = 1e-3


class _Level(NamedTuple):
    """Unknowns whose scales are all set by those `before`. Other arrays are over their axes."""

    members: Integers
    before: Integers
    #: From the axes to the members' coordinates.
    axes: Array
    #: Of the data, where that of the prior is 1 at the origin.
    precision: Array
    #: The precision times the mean, at the origin; its slopes by those before; those of log r; and those of
    #: the logarithm of the data's precision.
    pull: Array
    coupling: Array
    growth: Array
    sharpening: Array
    #: Over members: how far their priors' centres lie from the straight line that `coupling` allows for.
    bends: Sequence[Expr] = ()

    @property
    def straightening(self) -> Array:
        """From `bends` to a further coupling, which keeps what the data fix where it is."""
        return np.asarray(self.precision[:, None] * np.linalg.inv(self.axes))


def _solved(matrix: Array, right: Array) -> Array:
    sizes = np.sqrt(np.diag(matrix))[:, None]
    return np.asarray(
        np.linalg.solve(matrix / sizes / sizes.T + 1e-13 * np.eye(len(matrix)), right / sizes) / sizes
    )


def _marginal(precision: Array, kept: Integers) -> Array:
    """The precision of some coordinates, with the others integrated out."""
    rest = np.setdiff1d(np.arange(len(precision)), kept)
    across = precision[np.ix_(rest, kept)]
    return precision[np.ix_(kept, kept)] - across.T @ _solved(precision[np.ix_(rest, rest)], across)


def inverse_root(precision: Array, least: float) -> Array:
    """A matrix whose product with its transpose is the covariance. Eigenvalues count by their size, and as
    `least` at least."""
    values, vectors = np.linalg.eigh((precision + precision.T) / 2)
    return np.asarray(vectors / np.sqrt(np.maximum(abs(values), least)) @ vectors.T)


@dataclass(frozen=True)
class Transport:
    """From z, by way of q = centre + root z, to coordinates. Outside any hierarchy they are origin + q."""

    origin: Array
    levels: tuple[_Level, ...]
    centre: Array
    root: Array

    @classmethod
    def at(
        cls, coordinates: Coordinates, origin: Array, slopes_at: Callable[[Array], tuple[Array, Array]]
    ) -> "Transport":
        """The second result of `slopes_at` is the data's information at each of some points."""
        size, step, (groups, noise) = len(origin), 1e-4, coordinates.hierarchy
        information, *beside = slopes_at(
            origin + _NOISE_STEP * np.vstack([np.zeros(size), np.eye(size)[noise]])
        )[1]
        around = coordinates.spreads(
            coordinates.values(origin + step * np.vstack([np.zeros(size), np.eye(size)]))
        )
        spreads, slopes = around[0], np.nan_to_num(np.log(around[1:] / around[0]) / step).T
        depths, prior = _depths(coordinates.hierarchy, size), coordinates.curvature(origin[None])[0]
        precision, levels = information + np.diag(np.where(depths > 0, spreads**-2.0, prior)), []
        top = np.flatnonzero(depths == 0)
        outer = _marginal(precision, top)
        for depth in range(1, depths.max() + 1):
            before, parts = np.flatnonzero(depths < depth), []
            for members in (np.array(x) for x in groups.values() if depths[x[0]] == depth):
                own, count = spreads[members], len(members)
                rows = _marginal(precision, np.append(members, before))[:count] * own[:, None]
                totals, axes = np.linalg.eigh(rows[:, :count] * own)
                data, growth = (
                    np.maximum(totals - 1, 0.0),
                    np.tile(slopes[members].mean(axis=0)[before], (count, 1)),
                )
                pull = (data + 1) * (origin[members] / own @ axes)
                turned, sharpening = own[:, None] * axes, np.zeros((count, size))
                here, *there = (
                    (turned * (x[np.ix_(members, members)] @ turned)).sum(axis=0) + _SLIGHT
                    for x in (information, *beside)
                )
                sharpening[:, noise] = np.log(np.reshape(there, (-1, count)) / here).T / _NOISE_STEP
                coupling = axes.T @ rows[:, count:]
                parts.append(
                    _Level(members, before, turned, data, pull, coupling, growth, sharpening[:, before])
                )
                direction = slopes[members].mean(axis=0)[top]
                outer += 2 * ((data / (data + 1)) ** 2).sum() * np.outer(direction, direction)
            level = _joined(parts)
            centres = coordinates.centres(origin, {k: _change(k) for k in before.tolist()})
            levels.append(level._replace(bends=[_bend(centres[k]) for k in level.members]))
        root, sizes = np.eye(size), np.sqrt(np.maximum(np.diag(outer), prior[top]))
        root[np.ix_(top, top)] = inverse_root(outer / np.outer(sizes, sizes), 1e-13) / sizes[:, None]
        return cls(origin, tuple(levels), np.zeros(size), root)

    def moved(self, z: Array, root: Array | None = None) -> "Transport":
        """The same map, with its new 0 at z, and a unit step of the new z being `root` in the old."""
        return replace(
            self, centre=self.centre + self.root @ z, root=self.root if root is None else self.root @ root
        )

    @property
    def log_volume(self) -> float:
        """The part of the log Jacobian that is constant, which `write` leaves out."""
        return float(
            sum(np.linalg.slogdet(x)[1] for x in (self.root, *(level.axes for level in self.levels)))
        )

    def write(self, program: Program, points: Integers) -> Integers:
        """Add the uses that fill these rows and add the log Jacobian. Gives the rows of z."""
        z, one = program.new(len(points)), program.constants(1.0)
        q = program.product(np.column_stack([self.root, self.centre]), np.append(z, one))
        change = q.copy()
        width = 1 / sqrt(slot(0) * exp(slot(2)) + exp(-2 * slot(1)))
        for level in self.levels:
            slopes = np.vstack([level.growth, level.sharpening, level.coupling])
            growth, sharpening, shift = program.product(slopes, change[level.before]).reshape(3, -1)
            if any(x is not ZERO for x in level.bends):
                bends = Bindings(program, {}, {_change(k): int(change[k]) for k in level.before})(level.bends)
                shift = program.product(
                    np.hstack([level.straightening, np.eye(len(shift))]), np.append(bends, shift)
                )
            precision, pull = program.constants([level.precision, level.pull])
            inputs = np.column_stack([precision, growth, sharpening, pull, shift, q[level.members]])
            program.apply([log(width)], inputs[:, :3], as_terms=True)
            along = program.apply([width * (width * exp(slot(2)) * (slot(3) - slot(4)) + slot(5))], inputs)
            change[level.members] = program.product(
                np.column_stack([level.axes, -self.origin[level.members]]), np.append(along, one)
            )
        program.product(np.column_stack([np.eye(len(points)), self.origin]), np.append(change, one), points)
        return z

    def inverse(self, points: Array) -> Array:
        q = points - self.origin
        for level in self.levels:
            before = (points - self.origin)[:, level.before]
            sharper = np.exp(before @ level.sharpening.T)
            precision = level.precision * sharper + np.exp(-2 * before @ level.growth.T)
            along = np.linalg.solve(level.axes, points[:, level.members].T).T
            changes = {_change(k).name: x for k, x in zip(level.before, before.T, strict=True)}
            bends = np.column_stack(
                [np.broadcast_to(x, len(points)) for x in evaluate_arrays(level.bends, changes)]
            )
            pull = sharper * (level.pull - before @ level.coupling.T - bends @ level.straightening.T)
            q[:, level.members] = (along * precision - pull) / np.sqrt(precision)
        return np.asarray(np.linalg.solve(self.root, (q - self.centre).T).T)


def _change(k: int) -> Expr:
    return symbol(f"#change{k}")


def _bend(formula: Expr) -> Expr:
    """What is left of it without its value and its slopes at 0."""
    names = names_in(formula)
    terms = [formula, *adjoints([formula], [ONE], [*map(symbol, names)])]
    value, *slopes = evaluate(terms, dict.fromkeys(names, 0.0))
    rest = formula - value - total(x * symbol(name) for name, x in zip(names, slopes, strict=True))
    straight = abs(evaluate([rest], {x: 0.5 + 0.1 * k for k, x in enumerate(names)})[0]) < 1e-9
    return ZERO if straight or not np.isfinite([value, *slopes]).all() else rest


def _depths(hierarchy: Hierarchy, size: int) -> Integers:
    """A group lies below its scales; and below the noise, unless it holds what governs others."""
    depths, governing = np.zeros(size, dtype=np.int64), set(hierarchy.governing)
    for _ in hierarchy.groups:
        for scales, members in hierarchy.groups.items():
            above = [*scales, *(hierarchy.noise if governing.isdisjoint(members) else ())]
            depths[members] = depths[above].max(initial=0) + 1
    return depths


def _joined(groups: list[_Level]) -> _Level:
    members, *rest = (
        np.concatenate([getattr(x, name) for x in groups])
        for name in ("members", "precision", "pull", "coupling", "growth", "sharpening")
    )
    axes, first = np.zeros((len(members), len(members))), 0
    for group in groups:
        axes[first:, first:][: len(group.axes), : len(group.axes)] = group.axes
        first += len(group.axes)
    return _Level(members, groups[0].before, axes, rest[0], rest[1], rest[2], rest[3], rest[4])
