"""The kernel of `ode`: one attempt at a Dormand-Prince 5(4) step in every lane.

The pair is that of Dormand and Prince (1980), "A family of embedded Runge-Kutta formulae". Dense output, step
control and the stiffness estimate follow Hairer, Nørsett and Wanner (1993),
"Solving Ordinary Differential Equations I". Where the step is accepted, the kernel advances the state
and leaves the step's interpolating polynomial. A step of length 0 only evaluates the slope.
"""

import functools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kermack.model.expressions.expression import TIME, Expr, symbol
from kermack.native.llvm.builder import REAL, WORD, Builder, Row, Rows, Value
from kermack.native.llvm.compiler import Kernel
from kermack.native.llvm.emit import constants_of, emit, size_of
from kermack.native.llvm.reassociate import with_losses_gathered, with_short_chains
from kermack.native.llvm.rolled_loops import Tabled, is_large
from kermack.native.llvm.xoshiro import bits_of

ORDER = 5
NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
WEIGHTS = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_DENSE = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)
DENSE_TERMS = 5
#: Smaller values become exactly 0, before they can turn into rounding noise that grows.
SMALLEST = 1e-290
#: A state loses its absolute tolerance once it is this much more accurate than it need be. With no margin,
#: each state along a chain that starts empty would shorten the steps just enough to resolve the next.
MARGIN = 8.0
# Up to this many instructions, the equations are written out in every stage.
_LARGEST_INLINED = 90


class RungeKuttaRows(NamedTuple):
    """Where things are in the work array. Those before `constants` take one row for each state."""

    size: int
    states: int
    state: int
    #: The last stage's state, and the one before it.
    trial: int
    sixth: int
    #: Seven blocks; the first is the slope at `state`.
    slopes: int
    #: `DENSE_TERMS` blocks; the first is the state where the step began.
    dense: int
    #: The absolute tolerance now, and what it drops to once the state is resolved without it.
    atol: int
    final_atol: int
    error: int
    #: How far below zero a state may go unremarked.
    negative_tol: int
    #: For the driver: a state's largest size so far; its largest error in a forced step, and the time of
    #: that.
    largest: int
    unresolved: int
    unresolved_time: int
    constants: int
    #: For each of the five distinct stage times, the value of each lagged symbol. The driver supplies them.
    lagged: int
    time: int
    time_before: int
    #: The step to try next, and the one just tried.
    step: int
    taken: int
    shortest: int
    longest: int
    #: The step ends here at the latest. Rates see times kept within `earliest` and `latest`.
    limit: int
    earliest: int
    latest: int
    rtol: int
    #: The error of the step just tried and of the last accepted one, over their tolerances.
    norm: int
    last_norm: int
    accepted: int
    negative: int
    stage_time: int
    #: For the driver: the step with which to go on after a stop.
    resumed_step: int
    #: The driver next has work at the time `due`. A step is `calm` if it ends sooner, is accurate, and leaves
    #: nothing negative.
    due: int
    calm: int


@dataclass(frozen=True)
class RungeKuttaKernel:
    kernel: Kernel
    rows: RungeKuttaRows
    constants: list[Expr]
    #: Roughly how many instructions the equations take.
    cost: int


def runge_kutta_kernel(
    states: Sequence[str],
    equations: Sequence[Expr],
    width: int,
    lagged: Sequence[str] = (),
    held: Sequence[str] = (),
) -> RungeKuttaKernel:
    """The driver sets the `held` symbols between steps. Their rows are the last of the constants'."""
    moving = [*states, *lagged, "t", *held]
    large = is_large(equations)
    tabled = (
        Tabled(with_losses_gathered(equations, states, lagged), [*map(symbol, moving)]) if large else None
    )
    constants = tabled.constants if tabled else constants_of(equations, moving)
    rows, fixed = Rows(), [*constants, *map(symbol, held)]
    at = step_rows(rows, len(states), len(fixed), len(lagged))
    equations = equations if tabled else with_short_chains(equations, states, fixed)
    writer = StepWriter(Builder(width), at, states, lagged, equations, fixed)
    cost = tabled.size if tabled else size_of(equations)
    if tabled or cost + 4 * len(states) > _LARGEST_INLINED:
        writer.use_slope_function(tabled, rows)
    return RungeKuttaKernel(writer.write(), at._replace(size=rows.count), constants, cost)


def step_rows(rows: Rows, n: int, constants: int, lagged: int) -> RungeKuttaRows:
    sizes = (n, n, n, 7 * n, DENSE_TERMS * n, *[n] * 7, constants, 6 * lagged, *[1] * 18)
    places = [rows.take(size) for size in sizes]
    return RungeKuttaRows(rows.count, n, *places)


class StepWriter:
    """Another method of order 5 replaces `_stages`, `_error` and `_bends`."""

    def __init__(
        self,
        b: Builder,
        at: RungeKuttaRows,
        states: Sequence[str],
        lagged: Sequence[str],
        equations: Sequence[Expr],
        constants: list[Expr],
    ) -> None:
        self.b, self.at, self.equations, self.lags = b, at, equations, len(lagged)
        self.inputs = {
            TIME: at.stage_time,
            **{symbol(name): at.lagged + 5 * len(lagged) + i for i, name in enumerate(lagged)},
            **{symbol(name): at.trial + i for i, name in enumerate(states)},
            **{constant: at.constants + i for i, constant in enumerate(constants)},
        }
        self.slope_function: Builder | None = None
        #: By row, the values that a small model keeps in registers.
        self._passed: dict[int, Value] = {}

    def _pass(self, row: int | Row, value: Value) -> None:
        """Hand on a value that the driver has no use for."""
        if self.slope_function is None and isinstance(row, int):
            self._passed[row] = value
        else:
            self.b.store(row, value)

    def _fetch(self, b: Builder, row: int | Row) -> Value:
        return self._passed[row] if isinstance(row, int) and row in self._passed else b.load(row)

    def write_slope(self, b: Builder, first_row: int | Row) -> None:
        inputs: dict[Expr, Callable[[], Value]] = {
            x: functools.partial(self._fetch, b, row) for x, row in self.inputs.items()
        }
        for i, value in enumerate(emit(b, self.equations, inputs)):
            b.store(first_row + i, value)

    def use_slope_function(self, tabled: Tabled | None, rows: Rows) -> None:
        self.slope_function = Builder(self.b.width, "slope")
        if tabled:
            tabled.write(self.slope_function, self.inputs, rows, Row("%argument"))
        else:
            self.write_slope(self.slope_function, Row("%argument"))

    def _find_slope(self, stage: int) -> None:
        if self.slope_function is None:
            self.write_slope(self.b, self.at.slopes + stage * self.at.states)
        else:
            self.b.call(self.slope_function, self.at.slopes + stage * self.at.states)

    def _each(self, count: int) -> Iterator[int | Row]:
        """Unrolled for a small model, a loop for a large one."""
        if self.slope_function is None or not count:
            yield from range(count)
        else:
            with self.b.loop(count) as loop:
                yield loop.row

    def _each_state(self) -> Iterator[int | Row]:
        return self._each(self.at.states)

    def _slope(self, i: int | Row, stage: int) -> Value:
        return self.b.load(i + (self.at.slopes + stage * self.at.states))

    def _combination(self, i: int | Row, weights: Sequence[float]) -> Value:
        result = self._slope(i, 0) * weights[0]
        for stage, weight in enumerate(weights):
            if stage and weight:
                result = self.b.multiply_add(self._slope(i, stage), weight, result)
        return result

    def write(self) -> Kernel:
        b, at = self.b, self.at
        time, limit, wanted = b.load(at.time), b.load(at.limit), b.load(at.step)
        lands = b.multiply_add(wanted, 1.01, time).compare("ge", limit)
        # The step is the difference of two representable times, so that no time is lost to rounding.
        end = lands.choose(limit, time + wanted)
        h = end - time
        self._stages(time, h)
        norm = self._error_norm(h)
        # At a jump in a rate no step is accurate, and the shortest one does no harm.
        forced = wanted.compare("le", b.load(at.shortest)) & norm.compare("lt", math.inf)
        accepted = norm.compare("le", 1.0) | forced
        self._next_step(h, norm, accepted)
        calm = norm.compare("le", 1.0) & self._lowest().compare("ge", 0.0) & end.compare("lt", b.load(at.due))
        b.store(at.calm, calm)
        # A single run skips the polynomial of a calm step. Of several, one nearly always needs it.
        if b.width == 1:
            for _ in b.when((~calm).name):
                self._polynomial(h)
        else:
            self._polynomial(h)
        self._advance(accepted)
        for row, value in ((at.time_before, time), (at.taken, h), (at.accepted, accepted)):
            b.store(row, value)
        b.store(at.time, accepted.choose(end, time))
        return b.compile()

    def _stages(self, time: Value, h: Value) -> None:
        b, at = self.b, self.at
        for stage, (node, weights) in enumerate(zip(NODES, WEIGHTS, strict=True), start=1):
            for i in self._each_state():
                # The newest slope joins last, because everything else is ready before it.
                trial = b.load(i + at.state)
                if stage > 1:
                    trial = b.multiply_add(h, self._combination(i, weights[:-1]), trial)
                trial = b.multiply_add(h * weights[-1], self._slope(i, stage - 1), trial)
                self._pass(i + at.trial, trial)
                if stage == 5:
                    b.store(i + at.sixth, trial)
                elif stage == 6 and self.slope_function is None:
                    b.store(i + at.trial, trial)
            for i in range(self.lags if stage <= 5 else 0):
                self._pass(at.lagged + 5 * self.lags + i, b.load(at.lagged + (stage - 1) * self.lags + i))
            moment = b.multiply_add(h, node, time)
            self._pass(at.stage_time, moment.at_least(b.load(at.earliest)).at_most(b.load(at.latest)))
            self._find_slope(stage)

    def _error(self, i: int | Row, h: Value) -> tuple[Value, Value]:
        """The size of a state's error, in two factors."""
        return abs(self._combination(i, ERROR)), h

    def _bends(self, i: int | Row, h: Value, change: Value) -> tuple[Value, Value, Value]:
        """The last three terms of a state's polynomial."""
        bend = h * self._slope(i, 0) - change
        return bend, change - h * self._slope(i, 6) - bend, h * self._combination(i, _DENSE)

    def _error_norm(self, h: Value) -> Value:
        """The largest error over its tolerance; NaN if any state is not finite."""
        b, at = self.b, self.at
        b.store(at.norm, 0.0)
        for i in self._each_state():
            trial, (error, factor) = b.load(i + at.trial), self._error(i, h)
            size = abs(trial).at_least(abs(b.load(i + at.state)))
            # This division need not wait for the last slope.
            weight = factor / b.multiply_add(size, b.load(at.rtol), b.load(i + at.atol) + (trial - trial))
            ratio = error * b.value(sys.float_info.max).at_most(weight)
            self._pass(i + at.error, factor * error)
            # As integers, the bits of NaN are larger than those of any number.
            b.store(at.norm, abs(ratio).cast(WORD).at_least(b.load(at.norm).cast(WORD)).cast(REAL))
        return b.load(at.norm)

    def _lowest(self) -> Value:
        """Negative if a state ends further below zero than it may."""
        b, at = self.b, self.at
        b.store(at.negative, 1.0)
        for i in self._each_state():
            b.store(
                at.negative, (b.load(i + at.trial) + b.load(i + at.negative_tol)).at_most(b.load(at.negative))
            )
        return b.load(at.negative)

    def _polynomial(self, h: Value) -> None:
        b, at = self.b, self.at
        for i in self._each_state():
            old = b.load(i + at.state)
            change = b.load(i + at.trial) - old
            for number, term in enumerate((old, change, *self._bends(i, h, change))):
                b.store(i + (at.dense + number * at.states), term)

    def _advance(self, accepted: Value) -> None:
        b, at = self.b, self.at
        for i in self._each_state():
            old, new, error = b.load(i + at.state), b.load(i + at.trial), self._fetch(b, i + at.error)
            allowed, atol = abs(new) * b.load(at.rtol), b.load(i + at.atol)
            resolved = accepted & (error * MARGIN).at_most(atol).compare("lt", allowed)
            b.store(i + at.atol, resolved.choose(b.load(i + at.final_atol), atol))
            b.store(i + at.state, accepted.choose(abs(new).compare("ge", SMALLEST).choose(new, 0.0), old))
            b.store(i + at.slopes, accepted.choose(self._slope(i, 6), self._slope(i, 0)))

    def _next_step(self, h: Value, norm: Value, accepted: Value) -> None:
        """h * 0.9 norm^-0.17 last_norm^0.04, a controller that stays calm at the edge of stability.

        The bits of a positive real are a piecewise linear logarithm, which is exact enough here.
        """
        b, at = self.b, self.at
        norm, last_norm = norm.at_most(1e10).at_least(1e-10), b.load(at.last_norm)
        logarithms = (last_norm.cast(WORD) >> 8) * 10 - (norm.cast(WORD) >> 8) * 44
        factor = (logarithms + (bits_of(0.88) + 34 * (bits_of(1.0) >> 8))).cast(REAL)
        step = h * factor.at_least(0.2).at_most(10.0)
        b.store(at.step, step.at_most(b.load(at.longest)).at_least(b.load(at.shortest)))
        b.store(at.last_norm, accepted.choose(norm.at_least(1e-4).at_most(1.0), last_norm))
