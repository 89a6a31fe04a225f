"""Particles that each carry their own unknowns, which take a random walk from row to row."""

from dataclasses import replace
from typing import Any

import numpy as np

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, listing
from kermack.inference.likelihood.measurement import observing
from kermack.inference.parameters import EstimatedParameters
from kermack.inference.smc.iterated.walk_driver import walk
from kermack.inference.uncertainty import bounded
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import names_in, symbol
from kermack.model.model import Model
from kermack.model.structure import R0_SYMBOL
from kermack.model.transforms.events import followers, with_changing_parameters
from kermack.model.value_sets import ValueSets, Varying
from kermack.simulation.system import System

#: The log weight of every particle at a row that none can give. It is pomp's tolerance, 1e-17.
_LOST = -39.1
#: Each row takes its normal draws from random places in one table, which has so many to spare.
_SPARE = 8192
#: Points stay this near to 0, where values still differ from their bounds.
_FARTHEST = 30.0


class Scales:
    """Points without bounds: the logit of a value that has two, the logarithm with one, and else asinh."""

    def __init__(self, model: Model) -> None:
        self.box = box = EstimatedParameters(model)
        self.names, self.low, self.high = box.names, box.low, box.high
        own, widths = box.values(box.first), self.high - self.low
        self.units = np.where(own != 0, abs(own), 1.0)
        margins = 0.01 * np.minimum(widths, self.units)
        inside = np.where(
            own <= self.low, self.low + margins, np.where(own >= self.high, self.high - margins, own)
        )
        self.first = self.points(inside)

    @np.errstate(all="ignore")
    def points(self, values: Array) -> Array:
        """The last axis is the unknown."""
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        logs = np.where(below, np.log(values - self.low), 0) - np.where(above, np.log(self.high - values), 0)
        return np.where(below | above, logs, np.arcsinh(values / self.units))

    def value(self, k: int, points: Array) -> Array:
        return bounded(points, self.low[k], self.high[k], self.units[k])

    def rational(self, k: int) -> tuple[float, float, float, float]:
        """The same value is a + b e + c / (d + e), where e = exp(point)."""
        low, high, half = self.low[k], self.high[k], self.units[k] / 2
        if low > -np.inf:
            return (high, 0, low - high, 1) if high < np.inf else (low, 1, 0, 1)
        return (high, 0, -1, 0) if high < np.inf else (0, half, -half, 0)

    def values(self, points: Array) -> Array:
        return np.stack([self.value(k, points[..., k]) for k in range(len(self.names))], axis=-1)

    def named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, self.values(point).tolist(), strict=True))

    def spread(self, count: int, random: np.random.Generator) -> Array:
        """The model's own values, and then in turn two points around them and one from all over the
        bounds."""
        near = self.first + random.uniform(-0.7, 0.7, (count, len(self.names)))
        far = self.points(self.box.values(self.box.spread(2 * count, random)[::2]))
        points = np.where((np.arange(count)[:, None] % 3 == 2) & np.isfinite(far), far, near)
        return np.vstack([self.first, points[1:]])


def _refuse_what_is_shared(varying: Varying) -> None:
    """All particles keep one timetable, and one row of constants for each series."""
    structure = varying.model.structure
    other = "Fix its value, or use method 'pmcmc'."
    shared = [([structure.start_time], "the time at which the run starts", other)]
    shared += [
        (
            [x for x in (event.first, event.period) if x],
            "the time of an event",
            "Write the change in a rate, as in if(t < day, a, b), or with 'when t >= day'; or use method "
            "'pmcmc'.",
        )
        for event in structure.events
    ]
    for item in structure.measured.values():
        shared += [
            (list(x.delay.arguments), "a reporting delay", other) for x in item.counts.values() if x.delay
        ]
        shared.append(([item.time] if item.time else [], "the time of a target", other))
        if R0_SYMBOL in names_in(*item.formulas):
            shared.append(
                (
                    structure.rates,
                    "the R0 of a target",
                    "Write R0's formula in the target, or use method 'pmcmc'.",
                )
            )
    if structure.at_equilibrium:
        shared.append(
            (
                structure.dynamic,
                "the equilibrium at which the run starts",
                "Estimate the starting values, or use method 'pmcmc'.",
            )
        )
    for formulas, what, remedy in shared:
        read = names_in(*varying.expanded(formulas))
        if names := [x for x in varying.names if x in read]:
            raise structure.unknowns[names[0]].span.error(
                f"iterated filtering cannot estimate {listing(names)}, which moves {what}", remedy
            )


class Carrying:
    """A model with its unknowns, and the parameters that follow them, as variables."""

    def __init__(self, plain: Model) -> None:
        self.scales = Scales(plain)
        self.varying = varying = Varying(plain, self.scales.names)
        _refuse_what_is_shared(varying)
        model = with_changing_parameters(observing(varying.model))
        structure, moving = model.structure, varying.moving
        # What follows a noisy parameter must stay a formula, for the noise to reach it.
        noisy = {x for noise in structure.noises for x in noise.intensities}
        shaken = [x for x in followers(structure, noisy, model.overrides) if x in moving]
        structure = replace(
            structure,
            parameters=tuple(x for x in structure.parameters if x not in shaken),
            lets=(*structure.lets, *shaken),
        )
        if chained := [
            x
            for x in noisy & varying.followers.keys()
            if x in followers(plain.structure, noisy - {x}, model.overrides)
        ]:
            raise KermackError(
                f"iterated filtering cannot carry {min(chained)}, which has noise and follows another noisy "
                f"parameter"
            )
        stays = (x.stay.mean for x in structure.flows if x.stay)
        measured = (x for item in structure.measured.values() for x in item.formulas)
        read = set(names_in(*structure.dynamic, *structure.inline([*stays, *measured])))
        #: The parameters that each particle holds, and their formulas in the unknowns.
        self.carried = [x for x in structure.parameters if x in moving and x in read]
        self.formulas = varying.expanded([symbol(x) for x in self.carried])
        self.model = model.recast(
            replace(
                structure,
                parameters=tuple(x for x in structure.parameters if x not in self.carried),
                variables=(*structure.variables, *self.carried),
            )
        )
        walking = set(names_in(*self.formulas))
        required = varying.expanded([x.condition for x in plain.structure.requirements])
        self.conditions = [x for x in required if not walking.isdisjoint(names_in(x))]
        #: Whether each unknown acts after the start.
        self.walks = np.array([x in walking for x in varying.names])


class Swarm:
    """One pass through the data. `points` are over (unknown, particle), and each unknown has its step."""

    def __init__(
        self, carrying: Carrying, points: Array, steps: Array, rows: int, random: np.random.Generator
    ) -> None:
        self._carrying, self._first, self._steps, self._random = carrying, points, steps, random
        normals = random.standard_normal(points.shape[1] + _SPARE)
        self._factors = np.exp((steps * carrying.walks)[:, None] * (normals - normals.mean()))
        self._places = random.integers(_SPARE, size=(rows, len(points)))
        self._maps = np.array([carrying.scales.rational(k) for k in range(len(points))], dtype=float)
        self._powers, self._spare, self._values = np.empty((3, *points.shape))
        self._known = {
            **carrying.varying.model.values,
            **dict(zip(carrying.scales.names, self._values, strict=True)),
        }
        self._sums, self._row = np.zeros(len(points)), 0
        #: The rows that no particle could give.
        self.lost = 0

    @property
    def points(self) -> Array:
        return np.asarray(np.log(self._powers).clip(-_FARTHEST, _FARTHEST))

    @property
    def centre(self) -> Array:
        """The mean of the points. For those that walk, it is over all the rows, which steadies it."""
        return np.where(self._carrying.walks, self._sums / self._row, self.points.mean(axis=1))

    def starts(self, system: System) -> Array:
        carrying, count = self._carrying, self._first.shape[1]
        moved = self._first + self._steps[:, None] * self._random.standard_normal(self._first.shape)
        sets = ValueSets(carrying.varying, carrying.scales.values(moved.T))
        if not (valid := sets.valid).all():
            if not valid.any():
                sets.model_of(0)  # says what is wrong
                raise KermackError("the values of all the particles are impossible")
            moved[:, ~valid] = moved[:, self._random.choice(np.flatnonzero(valid), count - valid.sum())]
            sets = ValueSets(carrying.varying, carrying.scales.values(moved.T))
        self._powers[:], self._positions = np.exp(moved), [system.positions[x] for x in carrying.carried]
        return sets.table(system.starting_symbols).T

    def weighed(self, weights: Array) -> None:
        if weights.max() == -np.inf:
            weights[:], self.lost = _LOST, self.lost + 1

    def perturb(self, particles: Array, parents: Integers) -> None:
        carrying, before, after = self._carrying, self._powers, self._spare
        walk(
            before,
            parents,
            self._factors,
            self._places[self._row],
            self._maps,
            after,
            self._values,
            self._sums,
        )
        self._powers, self._spare, self._row = after, before, self._row + 1
        found = evaluate_arrays([*carrying.formulas, *carrying.conditions], self._known)
        taken: Any = True
        for holds in found[len(carrying.formulas) :]:  # a step that breaks a requirement is not taken
            taken = taken & (holds != 0)
        if carrying.conditions:
            np.copyto(after, before.take(parents, axis=1), where=~taken)
        for row, value in zip(self._positions, found, strict=False):
            np.copyto(particles[row], value, where=taken)
