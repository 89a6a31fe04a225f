"""The surfaces on which formulas switch, such as I - 1000 = 0 for `if(I > 1000, a, b)`.

Each comparison is locked: it reads the side of its surface that a driver has recorded, and not the state. The
formulas are then smooth, and the driver looks for the first crossing
(Park and Barton 1996, "State event location in differential-algebraic models").
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array, Integers
from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.expression import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    names_in,
    rebuild,
    symbol,
    total,
)
from kermack.model.expressions.operations import COMPARISONS
from kermack.native.interpreter.tape import Tape
from kermack.simulation.events.surfaces_driver import (
    CONDITION,
    EQUALITY,
    KINK,
    LEVEL,
    RATE,
    SIGN,
    STATUS_COLUMNS,
    Surfaces,
)
from kermack.simulation.request import Request
from kermack.simulation.system import System

LOGIC = ("and", "or", "not", *COMPARISONS)
_PARTIAL = ("sqrt", "pow", "log", "log1p", "log2", "log10", "asin", "acos")
_MOST_LANES = 64
NO_TANGENTS = np.zeros((0, 0))


@dataclass(frozen=True)
class Surface:
    #: The surface is where this is 0; for a `LEVEL`, where it is whole.
    function: Expr
    shape: int
    #: The most that depends on it: a `KINK` in a rate, the `CONDITION` of an event, or a jump in a `RATE`.
    role: int
    #: As the modeller wrote it.
    written: Expr

    @property
    def scale(self) -> Expr:
        """The size of the terms, which is what their rounding is relative to."""
        return total(apply("abs", term) for term in _signed_terms(self.function))


class _Locked(NamedTuple):
    formula: Expr
    moves: bool
    #: Whether it may be undefined a little way past a surface.
    partial: bool
    #: Whether it reads the time, and whether a state that holds still between events.
    timed: bool = False
    held: bool = False


def side(position: int) -> Expr:
    return symbol(f"#side{position}")


def _signed_terms(formula: Expr) -> list[Expr]:
    found, waiting = [], [formula]
    while waiting:
        term = waiting.pop()
        if term.op == "add":
            waiting += term.args
        elif term.op == "neg" and term.args[0].op == "add":
            waiting += [-x for x in term.args[0].args]
        elif term is not ZERO:
            found.append(term)
    return found


class Locking:
    """Rates and conditions in which the `moving` names reach no comparison.

    Time moves too: in conditions always, and in rates where it meets one of the `held` states, as in
    `t > t0 + 14`. The switches of time alone are known before a run, and need no surface.
    """

    def __init__(
        self,
        rates: Sequence[Expr],
        conditions: Sequence[Expr],
        moving: Collection[str],
        *,
        held: Collection[str] = (),
        kinks: bool = False,
    ) -> None:
        self._held = frozenset(held)
        self.surfaces: list[Surface] = []
        self._places: dict[object, tuple[int, int]] = {}
        self.rates = [x.formula for x in self._lock(rates, moving, RATE, kinks)]
        #: The surfaces that the rates read come first, and are this many.
        self.in_rates = len(self.surfaces)
        locked = self._lock(conditions, {*moving, "t"}, CONDITION, kinks=False)
        self.conditions = [self._truth(x, y, CONDITION) for x, y in zip(locked, conditions, strict=True)]

    def _side(self, function: Expr, shape: int, role: int, written: Expr) -> Expr:
        """`I > 1000` and `1000 - I <= 0` share a surface."""
        terms = _signed_terms(function)
        key, mirrored = (
            (shape == LEVEL, frozenset(Counter(x).items())) for x in (terms, [-x for x in terms])
        )
        if key not in self._places:
            self._places |= {} if shape == LEVEL else {mirrored: (len(self.surfaces), -1)}
            self._places[key] = len(self.surfaces), 1
            self.surfaces.append(Surface(function, shape, role, written))
        position, sign = self._places[key]
        known = self.surfaces[position]
        self.surfaces[position] = replace(known, shape=max(known.shape, shape), role=max(known.role, role))
        return side(position) if sign > 0 else -side(position)

    def _compared(self, op: str, function: Expr, role: int, written: Expr) -> Expr:
        """A side of a half means that the surface has just been reached, so that an equality holds."""
        if op in ("eq", "ne"):
            on = apply("lt", apply("abs", self._side(function, EQUALITY, role, written)), ONE)
            return on if op == "eq" else apply("not", on)
        return apply(op, self._side(function, SIGN, role, written), ZERO)

    def _truth(self, item: _Locked, written: Expr, role: int) -> Expr:
        return self._compared("ne", item.formula, role, written) if item.moves else item.formula

    def _lock(self, roots: Sequence[Expr], moving: Collection[str], role: int, kinks: bool) -> list[_Locked]:
        def visit(node: Expr, args: list[_Locked]) -> _Locked:
            op, parts = node.op, [x.formula for x in args]
            timed, held = any(x.timed for x in args), any(x.held for x in args)
            moves = any(x.moves for x in args) or (timed and held)
            if not moves:
                timed, held = timed or node is TIME, held or node.name in self._held
                return _Locked(rebuild(node, parts), node.name in moving, False, timed, held)
            if op in COMPARISONS:
                return _Locked(self._compared(op, parts[0] - parts[1], role, node), False, False, held=True)
            if op in LOGIC:
                truths = (self._truth(x, y, role) for x, y in zip(args, node.args, strict=True))
                return _Locked(apply(op, *truths), False, False, timed, held)
            if op in ("floor", "ceil"):
                level = self._side(parts[0] if op == "floor" else -parts[0], LEVEL, role, node)
                return _Locked(level if op == "floor" else -level, False, False, held=True)
            if op == "if":
                parts[0], moves = self._truth(args[0], node.args[0], role), args[1].moves or args[2].moves
            formula, partial = rebuild(node, parts), any(x.partial for x in args) or op in _PARTIAL
            if kinks and op in ("min", "max", "abs"):
                one, other = parts[0], -parts[0] if op == "abs" else parts[1]
                gap = one if op == "abs" else one - other
                formula = apply(
                    "if", self._compared("lt" if op == "min" else "gt", gap, KINK, node), one, other
                )
            if partial and formula is not node and op in (*_PARTIAL, "if", "min", "max"):
                formula = apply("if", apply("eq", formula, formula), formula, node)
            return _Locked(formula, moves, partial, timed, held)

        return fold(roots, visit)

    def following_events(self) -> list[Expr]:
        """The conditions as events see them: a side holds only while its function keeps the value `#held`."""
        known: dict[Expr, Expr] = {}
        for k, surface in enumerate(self.surfaces):
            (function,) = fold([surface.function], rebuild, known)
            sign = apply(
                "if",
                apply("gt", function, ZERO),
                ONE,
                apply("if", apply("lt", function, ZERO), -ONE, function),
            )
            natural = apply("floor", function) if surface.shape == LEVEL else sign
            known[side(k)] = apply("if", apply("eq", function, symbol(f"#held{k}")), side(k), natural)
        return fold(self.conditions, rebuild, known)


class SurfaceTape:
    """What does not depend on the values. See `Surfaces` for the order of the registers."""

    def __init__(self, system: System, surfaces: Sequence[Surface], conditions: Sequence[Expr] = ()) -> None:
        self.surfaces, structure = surfaces, system.structure
        functions = [x.function for x in surfaces]
        conditions = conditions if surfaces else ()
        used, names = {"t", *names_in(*functions, *conditions)}, [*system.states, "t", *structure.lagged]
        self.followed = np.flatnonzero([name in used for name in names])
        self.names = [name for name in names if name in used]
        self.parameters = [name for name in structure.parameters if name in used]
        slopes = {symbol(name): symbol(f"{name}'") for name in self.names}
        outputs = [*functions, *derivatives(functions, slopes), *(x.scale for x in surfaces), *conditions]
        inputs = [
            *self.names,
            *(x.name for x in slopes.values()),
            *(side(k).name for k in range(len(surfaces))),
        ]
        self.tape = Tape([*inputs, *self.parameters], outputs)
        self.conditions = np.where(
            [x is ZERO for x in conditions], -1, self.tape.outputs[3 * len(surfaces) :]
        )
        places, groups = {name: i for i, name in enumerate(self.names)}, dict[tuple[int, ...], int]()
        reads = [
            tuple(sorted(places[x] for x in names_in(function) if x in places)) for function in functions
        ]
        traits = [
            (x.role, x.shape, groups.setdefault(y, k))
            for k, (x, y) in enumerate(zip(surfaces, reads, strict=True))
        ]
        registers = self.tape.outputs[: 3 * len(surfaces)].reshape(3, -1).T
        self.table: Integers = np.column_stack([registers, np.array(traits, dtype=np.int64).reshape(-1, 3)])
        self.reads = np.array([(k, i) for k, read in enumerate(reads) for i in read], dtype=np.int64).reshape(
            -1, 2
        )

    def for_driver(self, request: Request) -> Surfaces:
        """Each thread needs its own."""
        tape, count = self.tape, len(self.names)
        values: Array = np.array([[request.model.values[name] for name in self.parameters]])
        if request.sets is not None and self.parameters:
            values = request.sets.table(list(map(symbol, self.parameters)))
        registers = tape.registers.copy()
        registers[tape.inputs - len(self.parameters) : tape.inputs] = values[0]
        return Surfaces(
            code=tape.code,
            registers=registers,
            bounds=np.zeros((2, len(registers))),
            no_tangents=NO_TANGENTS,
            table=np.ascontiguousarray(self.table),
            status=np.zeros((len(self.surfaces), STATUS_COLUMNS)),
            followed=self.followed,
            reads=self.reads,
            path=np.zeros((count, 5)),
            departures=np.zeros((_MOST_LANES, count)),
            reached=np.full(_MOST_LANES, -np.inf),
            crossed_at=np.zeros(len(self.surfaces)),
            parameters=values,
            conditions=self.conditions,
            flagged=np.full(1, -1),
        )


def event_conditions(system: System) -> list[Expr]:
    """0 for an event at set times."""
    return system.structure.inline(event.condition or ZERO for event in system.structure.events)


def moving_names(system: System) -> set[str]:
    """Parameters that events set, and the environment, hold still between events."""
    return {
        *(x for x, y in zip(system.states, system.equations, strict=True) if y is not ZERO),
        *system.structure.lagged,
    }
