"""Which surfaces each random method has to watch."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property

from kermack.errors import warn
from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import (
    TIMED,
    ZERO,
    Expr,
    apply,
    marked,
    names_in,
    number,
    symbol,
    walk,
)
from kermack.model.expressions.operations import COMPARISONS
from kermack.model.expressions.properties import degrees, depends_on, never_negative
from kermack.model.transforms.stays import as_written
from kermack.simulation.events.surfaces import LOGIC, Locking, SurfaceTape, event_conditions, moving_names
from kermack.simulation.events.surfaces_driver import Surfaces
from kermack.simulation.request import Request
from kermack.simulation.system import System

_SWITCHES = (*COMPARISONS, "floor", "ceil", "min", "max", "abs")


def _comparisons(roots: Sequence[Expr], moving: Collection[str]) -> list[Expr]:
    """Those that depend on the `moving` names, with each value that is taken as true or false."""
    moves = depends_on(roots, moving)
    tests = (x.args[:1] if x.op == "if" else x.args for x in moves if x.op in ("if", "and", "or", "not"))
    bare = [apply("ne", x, ZERO) for args in tests for x in args if moves[x] and x.op not in LOGIC]
    return [*(x for x in moves if moves[x] and x.op in COMPARISONS), *bare]


def is_one_sided(comparison: Expr, moving: Collection[str]) -> bool:
    """Whether a condition changes at most once along a straight line, as `I > 10` and `I / N > 0.01` do."""
    if comparison.op not in ("lt", "le", "gt", "ge"):
        return False
    weights = dict.fromkeys(moving, 1)
    for one, other in (comparison.args, comparison.args[::-1]):
        if one.op == "div" and not degrees([other], weights)[0] and max(degrees(one.args, weights)) <= 1:
            return True
    return max(degrees(comparison.args, weights)) <= 1


def _windows(comparisons: Iterable[Expr], moving: Collection[str]) -> list[Expr]:
    """The comparisons between which a straight line could pass from one side to the same."""
    groups: dict[frozenset[str], list[Expr]] = defaultdict(list)
    for comparison in comparisons:
        groups[frozenset(x for x in names_in(comparison) if x in moving)].append(comparison)
    return [
        x
        for group in groups.values()
        if len({frozenset(y.args) for y in group}) > 1 or not is_one_sided(group[0], moving)
        for x in group
    ]


def _may_be_passed(equality: Expr, system: System, values: Mapping[str, float]) -> bool:
    """Whether one event could take the two sides past each other. `values` are the known parameters.

    None can if a count is compared with 0, or if the gap is a whole number that moves by 1 at most.
    """
    counts, gap = system.structure.compartments, equality.args[0] - equality.args[1]
    names = names_in(gap)
    unknown = {x for x in names if x not in values}.difference(counts)
    signed = unknown | {x for x in names if values.get(x, 0) < 0}
    if ZERO in equality.args and all(never_negative(equality.args, signed)):
        return False
    if unknown or degrees([gap], dict.fromkeys(counts, 1))[0] > 1:
        return True
    read = {system.positions[x]: x for x in names if x in system.positions}
    moves = {frozenset((read[i], n) for i, n in changes.items() if i in read) for changes in system.changes}
    units = [[(name, 1)] for name in read.values()]
    slopes = [derivatives([gap], {symbol(x): number(n) for x, n in move})[0] for move in (*moves, *units)]
    *steps, offset = evaluate([*slopes, gap], {**values, **dict.fromkeys(read.values(), 0.0)})
    whole = all(x.is_integer() for x in (*steps, offset))
    return not (whole and all(abs(x) <= 1 for x in steps[: len(moves)]))


class WatchedSurfaces:
    """The surfaces that each kind of method has to watch, in one system."""

    def __init__(self, system: System, stop: Expr) -> None:
        self._system, self._moving = system, moving_names(system)
        self._conditions = [*event_conditions(system), stop]
        self._passable: dict[frozenset[Expr], SurfaceTape] = {}

    @classmethod
    def of(cls, system: System, stop: Expr = ZERO) -> "WatchedSurfaces":
        return system.structure.derived(("watched", system.states, stop), lambda: cls(system, stop))

    def _tape(
        self, rates: Sequence[Expr], conditions: Sequence[Expr], moving: Collection[str]
    ) -> SurfaceTape:
        locking = Locking(rates, conditions, moving)
        return SurfaceTape(self._system, locking.surfaces, locking.conditions)

    @cached_property
    def between_events(self) -> SurfaceTape:
        """For `ssa`, where only time moves."""
        return self._tape([], self._conditions, ())

    @cached_property
    def before_leaps(self) -> SurfaceTape:
        return self._tape(_comparisons(self._system.rates, self._moving), self._conditions, self._moving)

    @cached_property
    def within_steps(self) -> SurfaceTape:
        """For fixed steps: only where a look at both ends could miss something."""
        timed = {*self._moving, "t"}
        varying = (x for x in self._conditions if any(y in self._system.recordable for y in names_in(x)))
        conditions = self._conditions if any(not is_one_sided(x, timed) for x in varying) else []
        rates = _windows(_comparisons(self._system.equations, self._moving), self._moving)
        return self._tape(rates, conditions, self._moving)

    def _timers(self, formulas: Sequence[Expr], excluded: Collection[str]) -> SurfaceTape:
        """The switches, such as `t > t0 + 14`, that read the time and a state but none of the `excluded`."""
        states, timed = self._system.states, marked(formulas, TIMED)
        on_state, on_excluded = depends_on(timed, states), depends_on(timed, excluded)
        switches = [
            x for x in marked(on_state, TIMED) if x.op in _SWITCHES and on_state[x] and not on_excluded[x]
        ]
        locking = Locking(switches, [], (), held=states, kinks=True)
        return SurfaceTape(self._system, locking.surfaces)

    @cached_property
    def timers_of_leaps(self) -> SurfaceTape:
        """The times at which a leap must end, because a rate switches then."""
        return self._timers(self._system.rates, ())

    @cached_property
    def timers_of_steps(self) -> SurfaceTape:
        """The times at which a fixed step is cut. They follow from states that hold still within it."""
        return self._timers([*self._system.equations, *self._conditions], self._moving)

    @cached_property
    def nothing(self) -> SurfaceTape:
        return SurfaceTape(self._system, [])

    @cached_property
    def _equalities(self) -> list[Expr]:
        moves = depends_on(self._conditions, self._moving)
        return [x for x in moves if x.op in ("eq", "ne") and moves[x]]

    def passable_equalities(self, request: Request) -> SurfaceTape:
        """For `ssa` and `tau`: the conditions with an equality that one event could pass, as `S == V`."""
        if not self._equalities:
            return self.nothing
        varied = request.sets.varying.moving if request.sets else ()
        values = {x: y for x, y in request.model.parameters.items() if x not in varied}
        passable = frozenset(x for x in self._equalities if _may_be_passed(x, self._system, values))
        if passable not in self._passable:
            conditions = [ZERO if passable.isdisjoint(walk([x])) else x for x in self._conditions]
            self._passable[passable] = self._tape([], conditions, self._moving)
        return self._passable[passable]

    def warn_of_skipped(self, used: Iterable[Surfaces], dt: float) -> bool:
        """Warn, and say so, if a fixed step passed right over a stretch on which a rate differs."""
        flagged = max((int(x.flagged[0]) for x in used), default=-1)
        if flagged >= 0:
            written = as_written(self._system.structure, self.within_steps.surfaces[flagged].written)
            warn(
                f"a step of dt = {dt:g} passed right over a range of states in which a rate takes another "
                f"form ({written:.80}), and so missed it. Shorten dt."
            )
        return flagged >= 0
