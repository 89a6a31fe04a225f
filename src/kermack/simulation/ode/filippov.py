"""Solutions that stick to a threshold, and events that chatter.

Where the rates on both sides of a surface push towards it, the solution slides along it, at the one mixture
of those rates that keeps it there (Filippov 1988, "Differential Equations with Discontinuous Righthand
Sides").

If the switch reaches the threshold only through another class, as a lockdown reaches I through E, the
solution swings about the surface ever faster; once the swing is within the tolerance, the mixture is the one
that keeps the second derivative at 0. On several surfaces, the mixtures are taken one within the other.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ONE, TIME, Expr, names_in, number, substitute, symbol, walk
from kermack.model.transforms.empty_compartments import stopping_at_zero
from kermack.model.transforms.stays import as_written
from kermack.native.interpreter.tape import Tape
from kermack.native.kernels.dormand_prince import RungeKuttaKernel, runge_kutta_kernel
from kermack.native.kernels.rosenbrock import rosenbrock_kernel
from kermack.native.llvm.sparse_lu import TooDenseError
from kermack.simulation.events.surfaces import (
    Locking,
    Surface,
    SurfaceTape,
    event_conditions,
    moving_names,
    side,
)
from kermack.simulation.events.surfaces_driver import (
    CONDITION,
    CROSSINGS,
    CROSSINGS_AT_ONCE,
    FRESH,
    GUARD,
    HELD,
    LEVEL,
    MARGIN,
    PREVIOUS,
    RATE,
    SIGN,
    SLIDING,
    Surfaces,
)
from kermack.simulation.system import System

#: A slide ends once a weight is this far outside 0 to 1, so that rounding cannot start it again.
_OVERSHOOT = 1e-10
#: Swings are followed down to this share of the threshold, even if the tolerance is finer.
_FINEST_SWING = 1e-8


class Slide(NamedTuple):
    #: The derivative of the surface's function that the switch reaches first: 1 or 2.
    order: int
    #: Surfaces that coincide, each with its side in the rates of weight 1 - w, and in those of weight w.
    members: tuple[tuple[int, float, float], ...]

    def sides(self, other: bool) -> dict[Expr, Expr]:
        return {side(k): number(values[other]) for k, *values in self.members}


def locking_of(system: System) -> Locking:
    return system.structure.derived(
        ("locking", system.states),
        lambda: Locking(
            system.equations, event_conditions(system), moving_names(system), held=system.states, kinks=True
        ),
    )


class Mode:
    """The locked equations of a system while it slides along some of its surfaces."""

    def __init__(self, system: System, slides: tuple[Slide, ...]) -> None:
        self.system, self.slides, self.surfaces = system, slides, locking_of(system).surfaces
        self.equations, self.weights = locking_of(system).rates, list[Expr]()
        if slides:
            within = Mode.of(system, slides[:-1])
            formulas = [
                within.push(slides[-1].members[0][0], slides[-1].order),
                *within.equations,
                *within.weights,
            ]
            one, other = (substitute(formulas, slides[-1].sides(x)) for x in (False, True))
            weight = one[0] / (one[0] - other[0])
            mixed = [x if x is y else x + weight * (y - x) for x, y in zip(one[1:], other[1:], strict=True)]
            self.equations, self.weights = mixed[: len(system.states)], [*mixed[len(system.states) :], weight]
        self._kernels: dict[tuple[int, bool], RungeKuttaKernel] = {}
        self._too_dense = False

    @classmethod
    def of(cls, system: System, slides: tuple[Slide, ...] = ()) -> "Mode":
        return system.structure.derived(("mode", system.states, slides), lambda: cls(system, slides))

    def push(self, k: int, order: int = 1) -> Expr:
        """A derivative of a surface's function along the solution."""
        slopes = {TIME: ONE, **{symbol(x): symbol(f"{x}'") for x in self.system.structure.lagged}}
        slopes |= dict(zip(map(symbol, self.system.states), self.equations, strict=True))
        return derivatives([self.surfaces[k].function if order == 1 else self.push(k, order - 1)], slopes)[0]

    @cached_property
    def sides(self) -> list[str]:
        """Those that the equations read are the first inputs of the kernel and the last of the tape."""
        return [side(k).name for k in range(locking_of(self.system).in_rates)]

    def kernel(self, width: int, *, stiff: bool = False) -> RungeKuttaKernel:
        if (width, stiff) not in self._kernels:
            states, lagged = self.system.states, list(self.system.structure.lagged)
            equations = stopping_at_zero(self.equations, self.system.structure)
            make = rosenbrock_kernel if stiff else runge_kutta_kernel
            if stiff and self._too_dense:
                raise TooDenseError
            try:
                self._kernels[width, stiff] = make(states, equations, width, lagged, self.sides)
            except TooDenseError:
                self._too_dense = True  # finding that out takes seconds
                raise
        return self._kernels[width, stiff]

    @cached_property
    def tape(self) -> Tape:
        states, parameters = self.system.states, self.system.structure.parameters
        return Tape(
            [*states, "t", *parameters, *self.sides], stopping_at_zero(self.equations, self.system.structure)
        )

    @cached_property
    def watched(self) -> SurfaceTape:
        ends = (x for weight in self.weights for x in (weight + _OVERSHOOT, weight - (1 + _OVERSHOOT)))
        return SurfaceTape(self.system, [*self.surfaces, *(Surface(x, SIGN, GUARD, x) for x in ends)])


class _Swings(NamedTuple):
    """A series of crossings of one surface: when it was last looked at, the time between crossings up to
    then, and the size of its first swings."""

    time: float
    interval: float = -1.0
    amplitude: float = 0.0


class Slider:
    """Decides how one run goes on from a surface that the driver cannot leave by itself."""

    def __init__(self, system: System, rtol: float, max_steps: int, last: float) -> None:
        self.mode, self._rtol, self._max_steps, self._last = Mode.of(system), rtol, max_steps, last
        self._swings: dict[int, _Swings] = {}

    def resolve(self, s: Surfaces, values: dict[str, float], *, busy: bool) -> Array | None:
        """Set `mode` and the sides for the flagged surface. Returns a change to the state, if there is
        one."""
        count, k = len(self.mode.watched.names), int(s.flagged[0])
        self._sides = sides = s.registers[2 * count :][: len(self.mode.surfaces)]
        self._status, self._values = s.status, values
        values |= {
            f"{x}'": float(y) for x, y in zip(self.mode.watched.names, s.registers[count:], strict=False)
        }
        values |= {side(j).name: x for j, x in enumerate(sides.tolist())}
        if busy:
            return self._examine_swings(k)
        # Where this surface has overridden the switch of a slide, that slide must end first.
        if (
            k < len(sides)
            and np.isfinite(evaluate(self.mode.weights, values)).all()
            and s.status[k, FRESH]
            and not any(k == j for x in self.mode.slides for j, *_ in x.members)
        ):
            self._turn_back(Slide(1, self._coinciding(k)))
        self._leave()
        return None

    def _value(self, formula: Expr, slide: Slide | None = None, other: bool = False) -> float:
        changed = {} if slide is None else {x.name: y.value for x, y in slide.sides(other).items()}
        return evaluate([formula], self._values | changed)[0]

    def _coinciding(self, k: int) -> tuple[tuple[int, float, float], ...]:
        """The surface with its present side and its last, and all that are the same surface here."""
        surfaces = self.mode.surfaces
        members = [(k, float(self._sides[k]), float(self._status[k, PREVIOUS]))]
        near = [
            j
            for j, x in enumerate(surfaces)
            if j != k
            and x.shape != LEVEL
            and not self._status[j, SLIDING]
            and abs(self._status[j, HELD]) <= 1e-9 * self._value(x.scale)
        ]
        if near:
            slopes, others = (self._direction(seed) for seed in (0, 1))
            functions = [surfaces[j].function for j in (k, *near)]
            first, second = (evaluate(derivatives(functions, x), self._values) for x in (slopes, others))
            direction = math.copysign(1, members[0][1] - members[0][2])
            for j, a, b in zip(near, first[1:], second[1:], strict=True):
                if a and math.isclose(a * second[0], b * first[0], rel_tol=1e-7):
                    sign = direction * math.copysign(1, a * first[0])
                    members.append((j, sign, -sign))
        return tuple(members)

    def _direction(self, seed: int) -> dict[Expr, Expr]:
        """A random one in which the flows and time could move the state, so that it keeps what they keep."""
        system, random = self.mode.system, np.random.default_rng(seed)
        slopes = dict.fromkeys(system.states, 0.0) | {
            x: random.normal() for x in ("t", *system.structure.derivatives, *system.structure.lagged)
        }
        for changes, size in zip(system.changes, random.normal(size=len(system.changes)), strict=True):
            for i, change in changes.items():
                slopes[system.states[i]] += change * size
        return {symbol(name): number(slope) for name, slope in slopes.items()}

    def _turn_back(self, slide: Slide) -> None:
        """The present side pushes back. If the last side does not push on, the solution returns there."""
        k, present, last = slide.members[0]
        if (present - last) * self._value(self.mode.push(k), slide, other=True) < 0:
            self._take(slide, other=True)
            self._status[k, FRESH] = 0
        else:
            self._enter(slide)

    def _take(self, slide: Slide, *, other: bool) -> None:
        for k, *sides in slide.members:
            self._sides[k] = self._values[side(k).name] = sides[other]
            self._status[k, [PREVIOUS, FRESH, SLIDING]] = sides[not other], 1, 0
            self._status[k, MARGIN] = 1e-300  # the driver widens it to wherever the function is

    def _enter(self, slide: Slide) -> None:
        system, surfaces = self.mode.system, self.mode.surfaces
        lagged, own = system.structure.lagged, surfaces[slide.members[0][0]]
        mode = Mode.of(system, (*self.mode.slides, slide))
        delayed = {
            lagged[x][0] for y in surfaces if y.role == RATE for x in names_in(y.function) if x in lagged
        }
        if any(x.endswith("'") for x in names_in(mode.weights[-1])) or not delayed.isdisjoint(
            names_in(own.function)
        ):
            raise KermackError(
                f"the solution sticks to the threshold {as_written(system.structure, own.written):.80} "
                f"{system.moment(self._values)}, "
                "which cannot be followed where a threshold reads a delayed value of the same states. "
                "Smooth the switch, as in logistic((I - 1000) / 10)."
            )
        self.mode = mode
        for k, *sides in slide.members:
            self._sides[k] = self._values[side(k).name] = min(sides) if surfaces[k].shape == LEVEL else 0.0
            self._status[k, [FRESH, SLIDING, CROSSINGS]] = 0, 1, 0

    def _leave(self) -> None:
        """End the slides that a jump has taken the state off, and then those whose weights are no mixture."""
        system, slides = self.mode.system, list(self.mode.slides)
        for slide in [x for x in slides if not all(self._status[k, SLIDING] for k, *_ in x.members)]:
            slides.remove(slide)
            for k, *_ in slide.members:
                self._status[k, [SLIDING, HELD]] = 0, math.nan
        while True:
            self.mode = Mode.of(system, tuple(slides))
            weights = np.array(evaluate(self.mode.weights, self._values))
            outside = np.nan_to_num(abs(weights - 0.5) - 0.5, nan=np.inf)
            if not (outside > _OVERSHOOT / 2).any():
                return
            worst = int(outside.argmax())
            slide, other = slides.pop(worst), bool(weights[worst] > 1)
            if not np.isfinite(weights[worst]):
                # The switch has no effect any more, so the solution leaves by whichever side it is pushed to.
                k, first, second = slide.members[0]
                push = Mode.of(system, tuple(slides[:worst])).push(k, slide.order)
                other = (second - first) * self._value(push, slide) > 0
            self._take(slide, other=other)

    def _examine_swings(self, k: int) -> Array | None:
        surface, now = self.mode.surfaces[k], self._values["t"]
        if (before := self._swings.setdefault(k, first := _Swings(now))) is first:
            return None
        interval, speed = (now - before.time) / CROSSINGS_AT_ONCE, self._value(self.mode.push(k))
        amplitude = abs(speed) * interval / 4
        self._swings[k] = _Swings(now, interval, before.amplitude or amplitude)
        if interval > before.interval:
            return None
        size = max(self._value(surface.scale), 1e4 * before.amplitude)
        tiny = amplitude <= max(self._rtol, _FINEST_SWING) * size
        if surface.role == RATE:
            slide = Slide(2, self._coinciding(k))
            direction = slide.members[0][1] - slide.members[0][2]
            bends = [self._value(self.mode.push(k, 2), slide, x) for x in (False, True)]
            same = math.isclose(speed, self._value(self.mode.push(k), slide, other=True), rel_tol=1e-6)
            if same and direction * bends[0] < 0 < direction * bends[1]:
                if not tiny:
                    return None
                # The mean of a swing is at rest on the surface. The way there is along the switched flows.
                one, other = (
                    np.array(evaluate(substitute(self.mode.equations, slide.sides(x)), self._values))
                    for x in (False, True)
                )
                self._enter(slide)
                return np.asarray(speed / (bends[0] - bends[1]) * (other - one))
        hopeless = 3 * (self._last - now) > self._max_steps * interval
        if hopeless or (tiny and surface.role == CONDITION and interval < before.interval):
            raise _chatter(self.mode.system, surface, self._values)
        return None


def _chatter(system: System, surface: Surface, values: Mapping[str, float]) -> KermackError:
    problem = f"turns on and off without end {system.moment(values)}"
    advice = (
        "For a rate that holds while a condition does, write it in the rate, as in if(I > 1000, 0.1, 0.5), "
        "and the solution will stay on the threshold. For events, leave a gap between the thresholds, as in "
        "'when I > 1000' and 'when I < 800', or add a condition that ends the series."
    )
    for event, condition in zip(system.structure.events, event_conditions(system), strict=True):
        if surface.role == CONDITION and surface.written in walk([condition]):
            return event.span.error(f"this condition {problem}", advice)
    return KermackError(
        f"the condition {as_written(system.structure, surface.written):.80} {problem}. {advice}"
    )
