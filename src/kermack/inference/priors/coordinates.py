"""Coordinates for the unknowns that have no bounds, and the prior's density over them.

A value with one bound has a logarithmic scale, and one with two a logistic scale. Where a prior is centred
on other unknowns, the coordinate is the distance from that centre: for a random walk, its step.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kermack.arrays import Array, Integers
from kermack.inference.parameters import REACH, EstimatedParameters
from kermack.inference.priors.ancestral import in_order, parents_of, prior_draws, priors_of
from kermack.inference.priors.hierarchy import Hierarchy, hierarchy_of
from kermack.inference.priors.latent import is_draw
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import (
    ONE,
    ZERO,
    Expr,
    call,
    fold,
    names_in,
    number,
    rebuild,
    substitute,
    symbol,
)
from kermack.model.expressions.special import exp, log, log1p, sqrt
from kermack.model.model import Model
from kermack.model.priors import PRIORS
from kermack.model.structure import Law, Unknown
from kermack.native.adjoint.program import Bindings, Evaluator, Program, Use
from kermack.native.llvm.compiler import host


@dataclass(frozen=True)
class _Scale:
    """The map of the whole line onto the range between two ends. None is no end."""

    low: Expr | None
    high: Expr | None
    #: For a heavy tail: the centre, and the distance from it at which the scale turns logarithmic.
    bend: tuple[Expr, Expr] | None = None

    def value(self, x: Expr) -> Expr:
        if self.low and self.high:
            return self.low + (self.high - self.low) / (1 + exp(-x))
        if self.bend:
            return self.bend[0] + self.bend[1] * (exp(x) - exp(-x)) / 2
        return self.low + exp(x) if self.low else self.high - exp(-x) if self.high else x

    def point(self, value: Expr) -> Expr:
        if self.bend:
            z = (value - self.bend[0]) / self.bend[1]
            return call("if", call("lt", z, 0), -1, 1) * log(call("abs", z) + sqrt(z * z + 1))
        if self.low and self.high:
            return log((value - self.low) / (self.high - value))
        return log(value - self.low) if self.low else -log(self.high - value) if self.high else value

    def log_slope(self, x: Expr) -> Expr:
        size = call("abs", x)
        if self.low and self.high:
            return log(call("abs", self.high - self.low)) - size - 2 * log1p(exp(-size))
        return size + log1p(exp(-2 * size)) if self.bend else x if self.low else -x if self.high else ZERO

    def bulk(self, centre: Expr, spread: Expr, cut: Sequence[Expr | None]) -> tuple[Expr, Expr]:
        """A prior's centre and spread on this scale. Where bounds `cut` it, they are those of a normal
        one."""
        if not (self.low or self.high):
            return (ZERO, ONE) if self.bend else (centre, spread)
        point, width = ZERO, ZERO
        for sign, end, is_cut in ((1, self.low, cut[0]), (-1, self.high, cut[1])):
            if end:
                gap = sign * (centre - end)
                root = sqrt(gap * gap + 4 * spread * spread)
                soft = call("if", call("lt", gap, 0), 2 * spread * spread / (root - gap), (gap + root) / 2)
                gap = soft if is_cut else gap
                point, width = (
                    point + sign * log(gap),
                    width + spread / (sqrt(gap * gap + spread * spread) if is_cut else gap),
                )
        return point, width


class _Coordinate(NamedTuple):
    """Formulas in the values of the unknowns. The value is that of the scale at centre + unit *
    coordinate."""

    scale: _Scale
    centre: Expr
    unit: float
    #: The prior, with its arguments in the unknowns; its log density; and its spread, in coordinates.
    law: Law | None
    density: Expr
    spread: Expr
    #: Where the bulk of the prior lies, in coordinates.
    middle: float
    #: The part of the log Jacobian that breaking a stick brings.
    stick: Expr


class Written(NamedTuple):
    """The prior within a program."""

    points: Integers
    values: Integers
    #: Over (unknown, its log density or its log Jacobian).
    terms: Integers
    #: The Jacobian's terms, without which the density is that of the values themselves.
    jacobian: list[Use]


class Coordinates:
    """`rows` counts the data. With `flat`, only the model's own random draws keep their priors."""

    def __init__(self, model: Model, rows: int, flat: bool = False) -> None:
        self.model, self.box = model, EstimatedParameters(model)
        self.names, self._laws = self.box.names, priors_of(model)
        self.flat, self._rows = flat, rows
        self._laws |= {x: None for x in self.names if flat and not is_draw(x)}
        self._order = in_order(self._laws)
        #: The values that the coordinates are laid out around: the model's own, if they are possible.
        self._usual = dict(model.values)
        own = {x: self._coordinate(x, model.structure.unknowns[x]) for x in self._order}
        self._own = [own[x] for x in self.names]
        self.lowest, self.highest = np.full(len(self), -np.inf), np.full(len(self), np.inf)
        self.first = self.points(np.array([[self._usual[x] for x in self.names]]))[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Coordinates, (self.model, self._rows, self.flat)

    def __len__(self) -> int:
        return len(self.names)

    def _coordinate(self, name: str, unknown: Unknown) -> _Coordinate:
        k, law, value = self.names.index(name), self._laws[name], symbol(name)
        ends, own = (float(self.box.low[k]), float(self.box.high[k])), self._usual[name]
        bounds = [number(x) if math.isfinite(x) else None for x in ends]
        if law is None:
            size = abs(own) or min(1.0, 0.01 * (ends[1] - ends[0]))
            if not any(bounds):  # as wide as the range of the others
                wide = number(REACH * size / 2)
                density = PRIORS["normal"].formula(value, ZERO, wide)
                return _Coordinate(
                    _Scale(None, None), number(own), size, None, density, wide / size, 0.0, ZERO
                )
            low, high = self.box.reach[k].tolist()
            if not low < own < high:
                self._usual[name] = low + 0.01 * size if own <= low else high - 0.01 * size
            # Measured from the bound that was given, where values need their digits.
            scale = _Scale(number(low), number(high)) if bounds[0] else _Scale(number(high), number(low))
            (centre,) = evaluate([scale.point(value)], self._usual)
            return _Coordinate(scale, number(centre), 1.0, None, ZERO, ONE + 1, 0.0, ZERO)
        prior, dependent = PRIORS[law.name], bool(parents_of(law, self._laws))
        cut, limits = list[Expr | None](), list[Expr | None]()
        for end, bound, tighter, op in zip(
            prior.support(*law.arguments), bounds, (max, min), ("max", "min"), strict=True
        ):
            if isinstance(end, Expr) and not set(self._laws).isdisjoint(names_in(end)):
                limits.append(call(op, end, bound) if bound else end)
                cut.append(bound and limits[-1])
            else:
                end = evaluate([end], self._usual)[0] if isinstance(end, Expr) else end
                limits.append(bound)
                cut.append(bound if bound and tighter(end, bound.value) != end else None)
        density = prior.formula(value, *law.arguments)
        if dependent and any(cut):
            if prior.tails is None:
                raise unknown.span.error(
                    f"a {law.name} prior that uses other unknowns cannot be cut short by bounds",
                    "Drop the bounds, or take a normal or a lognormal prior.",
                )
            density -= prior.log_mass(cut[0], cut[1], *law.arguments)
        bulk = prior.bulk(*law.arguments)
        bends = prior.heavy_tailed and not dependent and not any(limits)
        scale = _Scale(limits[0], limits[1], bulk if bends else None)
        centre_formula, spread = scale.bulk(*bulk, cut)
        centre, width, point, height = evaluate(
            [centre_formula, spread, scale.point(value), density], self._usual
        )
        if not math.isfinite(point + height):
            (self._usual[name],), point = evaluate([scale.value(number(centre))], self._usual), centre
        if not 0 < width < math.inf:
            raise unknown.span.error(f"at the model's own values, the prior of {name} has no spread")
        natural = (abs(own) or 1.0) / (evaluate([bulk[1]], self._usual)[0] if bends else 1.0)
        unit = min(width, 1.0 if any(limits) else natural if not dependent else max(natural, 1.0))
        stick = (len(unknown.simplex) - 2) * log1p(-value) if unknown.simplex else ZERO
        return _Coordinate(
            scale,
            centre_formula if dependent else number(point),
            unit,
            law,
            density - stick,
            spread / unit,
            0.0 if dependent else (centre - point) / unit,
            stick,
        )

    @cached_property
    def hierarchy(self) -> Hierarchy:
        spreads = {name: x.spread for name, x in zip(self.names, self._own, strict=True) if x.law}
        return hierarchy_of(self.model, spreads, self._usual, self._rows)

    def _arrays(self, formulas: Sequence[Expr], values: Array) -> Array:
        found = evaluate_arrays(
            formulas, {**self.model.values, **dict(zip(self.names, values.T, strict=True))}
        )
        return np.column_stack([np.broadcast_to(x, len(values)) for x in found])

    def points(self, values: Array) -> Array:
        pairs = zip(self.names, self._own, strict=True)
        return self._arrays([(x.scale.point(symbol(name)) - x.centre) / x.unit for name, x in pairs], values)

    def spreads(self, values: Array) -> Array:
        """Of each prior, in coordinates."""
        return self._arrays([x.spread for x in self._own], values)

    def centres(self, origin: Array, moved: Mapping[int, Expr]) -> list[Expr]:
        """The centre of each unknown's prior in its own units, as some coordinates move from the origin by
        these amounts, and all the other unknowns keep their values."""
        made = {symbol(x): number(y) for x, y in self.model.values.items()}
        made |= zip(map(symbol, self.names), map(number, self.values(origin).tolist()), strict=True)
        for k in (k for k in map(self.names.index, self._order) if k in moved):
            own = self._own[k]
            value = own.scale.value(own.centre + own.unit * (moved[k] + float(origin[k])))
            made[symbol(self.names[k])] = substitute([value], made)[0]
        return substitute([x.centre / x.unit for x in self._own], made)

    def write(self, program: Program) -> Written:
        points, own = program.new(len(self)), dict(zip(self.names, self._own, strict=True))
        free = {name: symbol(f"#point{k}") for k, name in enumerate(self.names)}
        bindings = Bindings(
            program, self.model.values, dict(zip(free.values(), points.tolist(), strict=True))
        )
        made: dict[Expr, Expr] = {}
        for name in self._order:
            place = own[name].centre + own[name].unit * free[name]
            made[symbol(f"#at {name}")], made[symbol(name)] = fold(
                [place, own[name].scale.value(place)], rebuild, made
            )
        known = [*map(symbol, self.names), *(symbol(f"#at {x}") for x in self.names)]
        rows = bindings([made[x] for x in known])
        bindings = Bindings(program, self.model.values, dict(zip(known, rows.tolist(), strict=True)))
        # The mode of a hierarchy is taken on the scales of the coordinates: see `transport.py`.
        kept = {
            self.names[k] for key, members in self.hierarchy.groups.items() for k in (*key, *members) if key
        }
        slopes = {name: x.scale.log_slope(symbol(f"#at {name}")) + x.stick for name, x in own.items()}
        densities = bindings.add_terms(
            [x.density + (slopes[name] if name in kept else 0) for name, x in own.items()]
        )
        before = len(program.uses)
        jacobian = bindings.add_terms([ZERO if name in kept else x for name, x in slopes.items()])
        uses = [x for x in program.uses[before:] if x.operation.adds_to_total]
        return Written(points, rows[: len(self)], np.column_stack([densities, jacobian]), uses)

    @cached_property
    def _evaluator(self) -> Evaluator:
        program = Program()
        written = self.write(program)
        outputs = np.concatenate([written.values, *written.terms.T])
        return Evaluator(program, written.points, host().lanes, wanted="total", outputs=outputs)

    def values(self, points: Array) -> Array:
        return self._evaluator(points.reshape(-1, len(self))).outputs[:, : len(self)].reshape(points.shape)

    def log_density(self, points: Array) -> Array:
        """Of the prior, up to a constant."""
        return self._evaluator(points).totals

    def curvature(self, points: Array) -> Array:
        """The precision of each coordinate's own prior. Where that is not concave, a tenth of its usual
        one."""
        step, found = 1e-3, np.zeros(points.shape)
        scales = np.isin(np.arange(len(self)), self.hierarchy.scales)
        # Apart from the scales, each term depends on its own coordinate alone, so all can be moved at once.
        for moved in (~scales, *(np.arange(len(self)) == k for k in self.hierarchy.scales)):
            around = np.concatenate([points + x * step * moved for x in (-1, 0, 1)])
            terms = self._evaluator(around).outputs[:, len(self) :].reshape(3, len(points), 2, -1).sum(axis=2)
            found[:, moved] = ((2 * terms[1] - terms[0] - terms[2]) / step**2)[:, moved]
        return np.asarray(np.fmax(found, 0.1 / self.spreads(self.values(points)) ** 2))

    def far_apart(self, count: int, random: np.random.Generator) -> Array:
        """Values of each unknown from all over its prior, to be tried one unknown at a time."""
        drawn = prior_draws(self.model, count, int(random.integers(2**63)))
        rows = np.column_stack([drawn[x] for x in self.names])
        return np.where(np.isnan(rows) | self.flat, self.box.far_apart(count, random), rows)

    def spread(self, count: int, random: np.random.Generator, group: int = 1) -> Array:
        """Starting points, in groups of which a search will take the best. In turn, a group lies around the
        model's own values, all over the priors, and twice in one small part of them, so that the best are not
        all near one mode. Priors that hang on other unknowns are drawn in, and what governs them keeps its
        value."""
        groups, spreads = -(-count // group), self.spreads(self.values(self.first[None]))[0]
        shares, turns = random.uniform(-1, 1, (count, len(self))), (np.arange(count) // group)[:, None]
        strata = random.permuted(np.tile(np.linspace(-0.8, 0.8, -(-groups // 2)), (len(self), 1)), axis=1).T
        local = strata[(turns[:, 0] // 4 * 2 + turns[:, 0] % 2) % len(strata)] + 0.2 * shares
        dependent = np.array([bool(parents_of(self._laws[x], self._laws)) for x in self.names])
        flat = np.array([x.law is None for x in self._own])
        reach = np.where(flat, 5.0, np.where(dependent, 0.5, 2.5) * spreads)
        near = self.first + shares * np.minimum(spreads, 2.5) * np.where(dependent, 0.3, 1)
        far = np.array([x.middle for x in self._own]) + reach * np.where(turns % 4 == 1, shares, local)
        points = np.where(turns % 4 == 0, near, far)
        points[:, self.hierarchy.governing] = self.first[self.hierarchy.governing]
        return np.asarray(points)
