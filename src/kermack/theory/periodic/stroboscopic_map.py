"""The map that takes a seasonal or pulsed model through one period, with its Jacobian."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from kermack.arrays import Array, Mask
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import TIME, ZERO, Expr, names_in, substitute, symbol, walk
from kermack.model.expressions.operations import CONDITIONS
from kermack.model.expressions.properties import depends_on
from kermack.model.model import Model
from kermack.model.transforms.events import with_changing_parameters
from kermack.native.interpreter.tape import Tape
from kermack.simulation.events.discontinuities import distinct, jump_times, time_switches
from kermack.simulation.system import System
from kermack.theory.derivation import Derivation
from kermack.theory.equilibria.characteristic_roots import Roots, rightmost_first
from kermack.theory.equilibria.equations import echelon, null_space
from kermack.theory.numerics.graphs import components
from kermack.theory.periodic.map_driver import ABSENT, HEALTHY, PRESENT, TRACE, advance
from kermack.theory.system.periodicity import Seasons
from kermack.theory.unavailable import UnavailableError, value_or_none

#: Each step carries a square matrix of variations.
MOST_STATES = 100
#: Below this share of their population, the unknowns of the uninfected are even, and above it logarithmic.
_KNEE = 0.01
#: A slight change in the susceptible moves the infected by a large factor, so it counts this much more.
_EMPHASIS = 10.0


@functools.cache
def _tableau() -> Array:
    from scipy.integrate import DOP853

    return np.vstack([DOP853.A, DOP853.B, DOP853.E5[:12], DOP853.E3[:12], DOP853.C])


class PeriodicSystem:
    """The equations and the recurring events of a model, apart from its values.

    Parameters that events set are states. Classes that only accumulate are left out.
    """

    def __init__(self, typical: Derivation) -> None:
        dynamics, seasons = typical.dynamics, typical.dynamics.seasons
        if dynamics.delay_noise.delayed or dynamics.delay_noise.switching:
            raise UnavailableError(
                "periodic orbits cannot be followed with delays, fixed stays or switching. Erlang stays can"
            )
        self.in_flows = structure = dynamics.in_flows.structure
        rates = substitute(seasons.rates, {**seasons.parts, TIME: structure.start_time})
        flows = tuple(replace(flow, rate=rate) for flow, rate in zip(structure.flows, rates, strict=True))
        recurring = replace(structure, flows=flows, events=tuple(seasons.pulses), noises=())
        model = with_changing_parameters(dynamics.in_flows.recast(recurring))
        self.structure = structure = model.structure
        equations = dict(zip(structure.states, System.of(model).equations, strict=True))
        events = [
            dict(zip(x.assignments, structure.inline(x.assignments.values()), strict=True))
            for x in structure.events
        ]
        needed, before = set(dynamics.symbols(dynamics.core)), 0
        while len(needed) > before:
            before = len(needed)
            formulas = [x[name] for x in (equations, *events) for name in needed if name in x]
            needed |= equations.keys() & names_in(*formulas)
        self.names = names = [name for name in structure.states if name in needed]
        if len(names) > MOST_STATES:
            raise UnavailableError(f"periodic orbits are followed for at most {MOST_STATES} compartments")
        inputs = [*names, "t", *structure.parameters]
        self.field = Tape(inputs, [equations[name] for name in names])
        self.events = [Tape(inputs, [x.get(name, symbol(name)) for name in names]) for x in events]
        self.switches = time_switches(list(seasons.parts.values()), ())
        self.timings = [structure.inline([x.first or ZERO, x.period or ZERO]) for x in structure.events]
        #: Where a rate jumps as the state passes a threshold, the variational equations miss the jump.
        self.jumps = _jumps([equations[name] for name in names], names)
        #: The position of each state among those of the dynamics, or -1 for a parameter.
        self._places = np.array([dynamics.names.index(x) if x in dynamics.names else -1 for x in names])
        self.own: Mask = self._places >= 0
        infection = value_or_none(lambda: typical.infection)
        population = value_or_none(lambda: typical.population)
        self.infected: Mask = self.own & (infection is not None and infection.infected[self._places])
        self.population = None if population is None else self.own & population[self._places]
        start = np.array([model.values[name] for name in names])
        self.scales = np.where(self.own, dynamics.scales[self._places], np.where(start, abs(start), 1.0))
        if self.population is not None:
            self.scales[self.own] /= start[self.population].sum()
        self.laws, self.pivots = self._conserved(model, seasons.period(seasons.pulses) or 1.0)

    def _conserved(self, model: Model, period: float) -> tuple[Array, list[int]]:
        """The totals that neither the flows nor the events change, each with the state that it determines."""
        size, random = len(self.names), np.random.default_rng(0)
        states = random.uniform(0.05, 1, (2 * size + 16, size)) * self.scales
        states[:, self.own] *= 10.0 ** -(np.arange(len(states)) % 3)[:, None] / size
        rest = np.tile([0.0, *(model.values[x] for x in self.structure.parameters)], (len(states), 1))
        rest[:, 0] = model.start_time + period * random.random(len(states))

        def changes(states: Array) -> Array:
            points, none = np.hstack([states, rest]), np.zeros(0, dtype=np.int64)
            leaps = [x.expansions(points, none)[..., 0] - states for x in self.events]
            return np.vstack([period * self.field.expansions(points, none)[..., 0], *leaps]) / self.scales

        found = changes(states)
        if self.population is not None:
            doubled = changes(states * (1 + self.own))
            if not np.allclose(doubled, found * (1 + self.own), rtol=1e-6, atol=1e-12):
                raise UnavailableError("the population grows or shrinks, but its events do not scale with it")
        found = found[np.isfinite(found).all(axis=1)]
        laws = null_space(found, 1e-13 * len(found) * abs(found).max(initial=0.0)).T
        laws = echelon(laws, np.zeros(size))[0] / self.scales
        laws = laws if self.population is None else self.population[None] * 1.0
        start = abs(np.array([model.values[name] for name in self.names]))
        return echelon(laws, ~self.infected * (1 + start / (start.max() or 1.0)))

    def chosen(self, state: Array, otherwise: Array) -> Array:
        """From a vector over the states of the dynamics."""
        return np.where(self.own, state[self._places], otherwise)


def _jumps(formulas: list[Expr], states: list[str]) -> bool:
    moving = depends_on(formulas, set(states))
    return any(moving[x] and x.op in ("floor", "ceil", *CONDITIONS) for x in walk(formulas))


@dataclass(frozen=True)
class Passage:
    """A run over some periods."""

    #: Over (period, unknown) and (period, state), at the end of each period.
    unknowns: Array
    states: Array
    #: About the highest value of each state on the way.
    peaks: Array
    #: Of the last unknowns by the first.
    jacobian: Array
    #: The same for a trace of the absent infected, divided by exp(`invasion_offset`).
    invasion: Array
    invasion_offset: float

    @property
    def exponents(self) -> Roots:
        """The logarithms of the Floquet multipliers, rightmost first.

        Each strain of the absent infected has only its leading one, beside which the others are rounding.
        """
        blocks = components(self.invasion != 0) if self.invasion.size else []
        leading = [abs(np.linalg.eigvals(self.invasion[np.ix_(x, x)])).max() for x in blocks]
        own = np.log(np.linalg.eigvals(self.jacobian).astype(complex) + 1e-300)
        return rightmost_first(np.append(own, np.log(np.array(leading) + 1e-300) + self.invasion_offset))


class StroboscopicMap:
    """At one set of values, on the face where only the infected classes that are `present` hold anybody.

    The unknowns are the logarithms of their shares, and the inverse hyperbolic sines of the uninfected that
    no conserved total determines. A period begins just after the first event, or else at the model's start.
    """

    def __init__(self, system: PeriodicSystem, model: Model) -> None:
        self.system, values = system, model.values
        seasons = Seasons(model.recast(system.in_flows))
        # An event or a season may have no effect at these very values.
        period = seasons.period(system.structure.events)
        timings = [evaluate(x, values) for x in system.timings]
        if period is None or any(length <= 0 for _, length in timings):
            raise UnavailableError("the seasons and the events have no common period")
        self.period, self.origin = period, timings[0][0] if timings else model.start_time
        first, last = self.origin, self.origin + period
        moments = []
        for number, (begin, length) in enumerate(timings):
            phase = 1 - (first - begin) / length % 1
            phase = 1.0 if phase < 1e-9 else phase
            moments += [(first + length * (phase + k), number) for k in range(round(period / length))]
        jumps = jump_times(system.switches, values, first, last)
        inner = distinct([jumps, np.array([t for t, _ in moments])], first, last)
        inner = inner[(inner > first + 1e-9 * period) & (inner < last - 1e-9 * period)]
        self._stops = [first, *inner.tolist(), last]
        self._due: list[list[Tape]] = [[] for _ in self._stops]
        for t, number in moments:
            self._due[int(abs(np.array(self._stops) - t).argmin())].append(system.events[number])
        self._longest = min(seasons.rate_periods) / 24 if seasons.rate_periods else period / 4
        self._values = np.array([values[name] for name in system.structure.parameters])
        self.start = self.normalized(np.array([values[name] for name in system.names]))
        self._totals = system.laws @ self.start
        self._free = ~np.isin(np.arange(len(self.start)), system.pivots)

    def normalized(self, state: Array) -> Array:
        system = self.system
        if system.population is None:
            return state
        return np.where(system.own, state / state[system.population].sum(), state)

    def varied(self, present: Mask) -> Mask:
        """The states that have an unknown."""
        return self._free & (present | ~self.system.infected)

    def unknowns(self, state: Array, present: Mask, offset: float = 0.0) -> Array:
        shares = state / self.system.scales
        floor = 1e-150 * shares[present].max(initial=1e-150)
        logarithms = np.log(np.maximum(shares, floor)) + offset
        return np.where(present, logarithms, _EMPHASIS * np.arcsinh(shares / _KNEE))[self.varied(present)]

    def _sizes(self, state: Array) -> Array:
        """The derivative of each state by its unknown."""
        system = self.system
        return np.where(
            system.infected, np.maximum(state, 1e-300), np.hypot(state, _KNEE * system.scales) / _EMPHASIS
        )

    def run(
        self, unknowns: Array, present: Mask, periods: int, tolerance: float = 1e-10, *, slopes: bool = False
    ) -> Passage:
        system, varied = self.system, self.varied(present)
        absent = system.infected & ~present
        groups = np.where(present, PRESENT, np.where(absent, ABSENT, HEALTHY))
        full, offsets = np.zeros(len(varied)), np.zeros(3)
        full[varied] = unknowns
        if present.any() and full[present].max() < math.log(TRACE):
            offsets[PRESENT] = full[present].max() - math.log(TRACE)
        state = np.exp(full - offsets[PRESENT], where=present, out=np.where(absent, TRACE * slopes, 0.0))
        state = system.scales * (state + _KNEE * np.sinh(np.where(present, 0.0, full / _EMPHASIS)))
        state[system.pivots] = self._totals - system.laws @ (state * self._free)
        columns = np.flatnonzero((absent if system.jumps else varied | absent) & slopes)
        y = np.column_stack([state, np.diag(self._sizes(state))[:, columns]])
        y[system.pivots, 1:] = -system.laws @ y[:, 1:]
        peaks, ends, states = state.copy(), [], []
        registers = system.field.registers.copy()
        registers[len(y) + 1 : system.field.inputs] = self._values
        tape = system.field.code, system.field.outputs, registers, np.zeros((len(registers), len(columns)))
        held = y, np.zeros((13, *y.shape)), system.scales, groups, offsets, peaks
        for _ in range(periods):
            for first, last, due in zip(self._stops, self._stops[1:], self._due[1:], strict=False):
                if not advance(*tape, _tableau(), *held, first, last, self._longest, tolerance):
                    raise UnavailableError("the equations are too stiff to be followed over a period")
                for event in due:
                    after = event.expansion(
                        np.concatenate([y[:, 0], [last], self._values]), np.arange(len(y))
                    )
                    y[:, 0], y[:, 1:] = after[:, 0], after[:, 1:] @ y[:, 1:]
                    if (y[present, 0] > 1e-30 * system.scales[present]).any():
                        offsets[PRESENT] = 0.0
            if system.population is not None:
                total = y[system.population].sum(axis=0)
                y[system.own] /= total[0]
                y[system.own, 1:] -= np.outer(y[system.own, 0], total[1:])
            if np.isnan(offsets[ABSENT]) or (y[absent, 0] > 1e-30 * system.scales[absent]).any():
                raise UnavailableError("infection comes in from outside")
            ends.append(self.unknowns(y[:, 0], present, offsets[PRESENT]))
            states.append(y[:, 0] * np.where(present, math.exp(offsets[PRESENT]), ~absent))
        jacobian = (y[:, 1:] / self._sizes(y[:, 0])[:, None])[np.ix_(varied, varied[columns])]
        if system.jumps and slopes:
            nudged = [
                [self.run(unknowns + h * x, present, periods, 1e-12).unknowns[-1] for h in (1e-5, -1e-5)]
                for x in np.eye(len(unknowns))
            ]
            jacobian = np.array([(up - down) / 2e-5 for up, down in nudged]).reshape(2 * [len(unknowns)]).T
        invasion = (y[:, 1:] / (TRACE * system.scales[:, None]))[np.ix_(absent & slopes, absent[columns])]
        return Passage(np.array(ends), np.array(states), peaks, jacobian, invasion, float(offsets[ABSENT]))
