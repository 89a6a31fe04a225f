"""`bifurcation_curves`: where equilibria fold, begin to oscillate or are invaded, in two parameters."""

import functools
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import KermackError, listing, time_text, warn
from kermack.model.model import Model
from kermack.theory.codimension_two.conditions import Condition, Hopf, Threshold
from kermack.theory.codimension_two.plane import LEVELS, Plane
from kermack.theory.codimension_two.survey import Special, Survey, Traced
from kermack.theory.continuation.critical_value import interval, varied_name
from kermack.theory.derivation import Derivation

_ORDER = ("transcritical", "fold", "hopf")


@dataclass(frozen=True)
class CodimensionTwoPoint:
    """A point at which a curve of bifurcations changes its character, or meets another.

    Attributes:
        kind: "cusp", "bogdanov-takens", "bautin", "zero-hopf", "double-hopf", or "turns-backward", where a
            curve of folds meets a threshold.
        values: The two parameters.
        state: The equilibrium there.
        R0: The basic reproduction number there, if the model has one.
    """

    kind: str
    values: dict[str, float]
    state: dict[str, float]
    R0: float | None


@dataclass(frozen=True)
class BifurcationCurve:
    """A curve of bifurcations. Each array has an entry for each point, in order along the curve.

    Attributes:
        kind: "fold", "hopf" or "transcritical".
        values: The two parameters.
        states: Each compartment at the equilibrium.
        frequency: On a Hopf curve, the angular frequency of the oscillation that is born.
        criticality: "supercritical" or "subcritical" on a Hopf curve, "forward" or "backward" on a
            transcritical one, and "degenerate" where the leading terms do not decide. None for folds, and for
            a threshold on a continuum of equilibria.
        otherwise_stable: Whether all other eigenvalues are stable. If not, no attractor changes there.
        invaders: On a transcritical curve, the empty compartments that begin to grow.
        closed: Whether the curve is a loop.
        complete: False if it was cut short, which a warning explains.
    """

    kind: str
    values: dict[str, Array]
    states: dict[str, Array]
    frequency: Array | None
    criticality: list[str] | None
    otherwise_stable: Mask
    invaders: list[str]
    closed: bool
    complete: bool
    _model: Model | None

    @functools.cached_property
    def R0(self) -> Array:
        """The basic reproduction number, or NaN where there is none. Worked out on first use."""
        rows = np.transpose(list(self.values.values())).tolist()
        return _reproduction_numbers(self._model, [dict(zip(self.values, row, strict=True)) for row in rows])

    def __repr__(self) -> str:
        first, last = (", ".join(f"{name} = {x[k]:.6g}" for name, x in self.values.items()) for k in (0, -1))
        where = f"a loop through {first}" if self.closed else f"from {first} to {last}"
        return f"<BifurcationCurve {self.kind}: {where}>"

    def to_dict(self) -> dict[str, Any]:
        """The same in types that JSON holds."""
        return {
            "kind": self.kind,
            "values": {name: x.tolist() for name, x in self.values.items()},
            "states": {name: x.tolist() for name, x in self.states.items()},
            "R0": [None if np.isnan(x) else x for x in self.R0.tolist()],
            "frequency": None if self.frequency is None else self.frequency.tolist(),
            "criticality": self.criticality,
            "otherwise_stable": self.otherwise_stable.tolist(),
            "invaders": self.invaders,
            "closed": self.closed,
            "complete": self.complete,
        }


@dataclass(frozen=True)
class BifurcationCurves:
    """The bifurcations in a box of two parameters, as `bifurcation_curves` returns them.

    Attributes:
        model: The model.
        between: The range of each parameter.
        scale: "counts" or "fractions".
        curves: The curves: thresholds, then folds, then Hopf points.
        points: The points of codimension two, in order of the first parameter.
        warnings: Where a curve or the search was cut short.
        notes: What else a reader should know.
    """

    model: Model
    between: dict[str, tuple[float, float]]
    scale: str
    curves: list[BifurcationCurve]
    points: list[CodimensionTwoPoint]
    warnings: list[str]
    notes: list[str] = field(repr=False)

    def __repr__(self) -> str:
        curves, points = (
            ", ".join(f"{count} {kind}" for kind, count in Counter(x.kind for x in found).items()) or "none"
            for found in (self.curves, self.points)
        )
        warned = "; see .warnings" if self.warnings else ""
        return (
            f"<BifurcationCurves in {' and '.join(self.between)}; curves: {curves}; points: {points}{warned}>"
        )

    def to_dict(self) -> dict[str, Any]:
        """The same in types that JSON holds."""
        return {
            "between": {name: list(ends) for name, ends in self.between.items()},
            "scale": self.scale,
            "curves": [curve.to_dict() for curve in self.curves],
            "points": [asdict(point) for point in self.points],
            "warnings": self.warnings,
            "notes": self.notes,
        }


def bifurcation_curves(model: Model, between: Mapping[str, tuple[float, float]]) -> BifurcationCurves:
    """Follow the thresholds, folds and Hopf points of the equilibria in two parameters.

    Args:
        model: The model. It may have no delays, fixed stays or seasons.
        between: Two parameters or starting values, each with its range as (low, high).

    Returns:
        The curves, and the cusp, Bogdanov-Takens, Bautin and other special points on them.

    Examples:
        >>> model = kermack.parse("variables x = 1\\nparameters a = 0, b = 0\\nx' = a + (b - 1) * x - x^3")
        >>> found = kermack.bifurcation_curves(model, {"a": (-1, 1), "b": (0, 2)})
        >>> [(point.kind, round(point.values["b"], 6)) for point in found.points]
        [('cusp', 1.0)]
    """
    plane = Plane(model, _box(model, between))
    survey = Survey(plane)
    if not survey.branches:
        reason = "".join(f". {x.rstrip('.')}" for x in survey.warnings[:1])
        raise KermackError(f"no equilibrium was found in these ranges of {listing(list(plane.box))}{reason}")
    warnings = list(survey.warnings)
    if plane.undefined:
        warnings.append(
            f"The model is not defined in part of the box, where curves mean nothing: {plane.undefined[0]}"
        )
    for warning in warnings:
        warn(warning)
    with np.errstate(all="ignore"):
        curves = [_curve(plane, x) for x in survey.curves]
    points = [_point(plane, x) for x in survey.points]
    return BifurcationCurves(
        model=model,
        between=plane.box,
        scale=plane.equations.scale,
        curves=sorted(curves, key=lambda curve: _ORDER.index(curve.kind)),
        points=sorted(points, key=lambda point: tuple(point.values.values())),
        warnings=warnings,
        notes=_notes(plane),
    )


def _box(model: Model, between: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(between, Mapping) or len(between) != 2:
        raise KermackError(
            'curves need two parameters with their ranges, such as {"beta": (1, 12), "phi": (0, 2)}, '
            f"not {between!r}"
        )
    box = {varied_name(model, x)[0]: interval(ends, f"the range of {x}") for x, ends in between.items()}
    if len(box) < 2 or any(name.partition("[")[0] in box for name in box if "[" in name):
        raise KermackError(f"{listing(list(between))} set the same value; choose two different parameters")
    return box


def _reproduction_numbers(model: Model | None, settings: list[dict[str, float]]) -> Array:
    found, near = np.full(len(settings), np.nan), None
    if model is None:
        return found
    for k, values in enumerate(settings):
        try:
            near = Derivation(model.with_values(values), near)
            found[k] = near.R0
        except KermackError:
            continue
    return found


def _point(plane: Plane, special: Special) -> CodimensionTwoPoint:
    values = plane.values(special.point[-2:])
    reproduction = float(_reproduction_numbers(plane.model if plane.has_R0 else None, [values])[0])
    state = plane.dynamics.by_name(plane.core, special.condition.face.state(special.point))
    return CodimensionTwoPoint(special.kind, values, state, None if np.isnan(reproduction) else reproduction)


def _curve(plane: Plane, traced: Traced) -> BifurcationCurve:
    condition, face = traced.condition, traced.condition.face
    points = traced.points[:: 1 if traced.points[0][-2] <= traced.points[-1][-2] else -1]
    values, criticality = [plane.values(x[-2:]) for x in points], [condition.criticality(x) for x in points]
    entering = face.order[condition.group] if isinstance(condition, Threshold) else face.order[:0]
    return BifurcationCurve(
        kind=condition.kind,
        values={name: np.array([x[name] for x in values]) for name in plane.box},
        states=plane.dynamics.by_name(plane.core, np.array([face.state(x) for x in points]).T),
        frequency=np.array([condition.frequency(x) for x in points]) if isinstance(condition, Hopf) else None,
        criticality=criticality if any(criticality) else None,
        otherwise_stable=np.array([_otherwise_stable(condition, x) for x in points]),
        invaders=plane.dynamics.named(np.isin(np.arange(len(plane.core)), entering)),
        closed=traced.closed,
        complete=traced.complete,
        _model=plane.model if plane.has_R0 else None,
    )


def _otherwise_stable(condition: Condition, point: Array) -> bool:
    size, matrix = condition.face.size, np.nan_to_num(condition.face.linear(point)[1][:, :-2])
    roots = np.append(condition.other_roots(point), np.linalg.eigvals(matrix[size:, size:]))
    return bool((roots.real <= 1e-10 * abs(matrix).max()).all())


def _notes(plane: Plane) -> list[str]:
    notes = [
        f"Curves start from a numerical search along {len(LEVELS)} lines each way across the box, and from "
        f"the special points of other curves. A loop between the lines, or a curve on an isolated branch of "
        "equilibria, may have been missed, as may two special points within one step of each other.",
        "Only equilibria are followed. Folds of cycles and homoclinic orbits, which begin at Bautin and "
        "Bogdanov-Takens points, are not, nor is the line on which the disease wipes out its hosts.",
    ]
    if (bounded := plane.core & plane.dynamics.variables & ~plane.signed).any():
        names = listing(plane.dynamics.named(bounded), 6)
        notes.append(f"Negative values of {names} are left out, as no run from the start reaches them.")
    if plane.equations.population is not None:
        notes.append(
            "The population grows or shrinks, so these are equilibria of the fractions; the threshold is R1 "
            "= 1."
        )
    if plane.typical.held_at_start:
        start = time_text(plane.model.start_time)
        notes.append(f"The model changes with time; this describes it as it stands at t = {start}.")
    return notes
