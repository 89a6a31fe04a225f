"""Changes at unknown times: a start, events, and rates that switch.

The run is cut at each such time. A cut's place then has a derivative like any other input: the adjoint times
the difference between the rates on its two sides. See Galán, Feehery and Barton (1999), "Parametric
sensitivity functions for hybrid discrete/continuous systems".
"""

from collections.abc import Mapping, Sequence

import numpy as np

from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import (
    ONE,
    TIME,
    TIMED,
    ZERO,
    Expr,
    apply,
    marked,
    names_in,
    substitute,
    symbol,
    walk,
)
from kermack.model.expressions.properties import degrees
from kermack.model.model import Model
from kermack.model.value_sets import Varying
from kermack.native.adjoint.formulas import slot
from kermack.simulation.system import System

#: Each unknown time costs about one more run.
MOST_TIMES = 12
_INEQUALITIES = ("lt", "le", "gt", "ge")


def is_kink(comparison: Expr, formulas: Sequence[Expr], model: Model) -> bool:
    """Whether it only chooses between values that are equal where it changes, as in `interpolate`. That is
    tried at random states and times."""
    users = [x for x in walk(formulas) if comparison in x.args]
    if comparison.op not in _INEQUALITIES or not all(
        x.op == "if" and comparison not in x.args[1:] for x in users
    ):
        return False
    one, other = comparison.args if comparison.args[0].op != "number" else comparison.args[::-1]
    random, (first, last) = np.random.default_rng(0), model.run or (0.0, 100.0)
    scale = max(map(abs, model.start.values()), default=0.0) or 1.0
    values = {
        x: y * random.uniform(0.999, 1.001, 64) + 1e-6 * random.random(64) for x, y in model.values.items()
    }
    values |= {x: scale * random.random(64) ** 8 for x in model.structure.states}
    values["t"] = random.uniform(first, last, 64)
    sides = evaluate_arrays(substitute([y for x in users for y in x.args[1:]], {one: other}), values)
    return bool(users) and all(
        np.allclose(a, b, 1e-9, 1e-300) for a, b in zip(sides[::2], sides[1::2], strict=True)
    )


class Timing:
    def __init__(self, varying: Varying, system: System, solved: Model) -> None:
        structure = system.structure
        self.start = structure.start_time if varying.affects([structure.start_time]) else None
        once = {
            k: structure.inline([x.first])[0]
            for k, x in enumerate(structure.events)
            if x.first and not x.period
        }
        #: The time of each event that has an unknown one, by its number.
        self.events = {k: x for k, x in once.items() if varying.affects([x])}
        #: For each comparison that changes at an unknown time: that time, and whether it holds after.
        self.switches: dict[Expr, tuple[Expr, bool]] = {}
        for node in (
            x for x in walk(marked(system.equations, TIMED)) if x.op in _INEQUALITIES and x.marks & TIMED
        ):
            gap = node.args[0] - node.args[1]
            if (
                not varying.affects([gap])
                or degrees([gap], {"t": 1})[0] != 1
                or not set(system.states).isdisjoint(names_in(gap))
            ):
                continue
            (slope,) = derivatives([gap], {TIME: ONE})
            if (
                not slope.marks & TIMED
                and not varying.affects([slope])
                and (rate := evaluate([slope], solved.values)[0])
            ):
                self.switches[node] = (
                    -substitute([gap], {TIME: ZERO})[0] / slope,
                    (rate > 0) == (node.op in ("gt", "ge")),
                )
        if len(self._distinct()) > MOST_TIMES:  # the solver's own control of its steps will do for kinks
            self.switches = {
                x: y for x, y in self.switches.items() if not is_kink(x, system.equations, solved)
            }
        self.times = self._distinct()
        self.moves = bool(self.times) or self.start is not None
        #: For each time: whether it had passed when a part of the run began; then, whether that ends at it.
        self.flags = [f"#{kind}{k}" for kind in ("passed", "reached") for k in range(len(self.times))]

    def _distinct(self) -> list[Expr]:
        return list(dict.fromkeys([*self.events.values(), *(x for x, _ in self.switches.values())]))

    def with_flags(self, formulas: Sequence[Expr]) -> list[Expr]:
        passed = {
            x: (symbol(f"#passed{self.times.index(time)}"), after)
            for x, (time, after) in self.switches.items()
        }
        return substitute(
            formulas, {x: flag if after else apply("not", flag) for x, (flag, after) in passed.items()}
        )

    def when_due(self, event: int, assignments: Mapping[str, Expr]) -> list[Expr]:
        """An event's new values, which are the old ones if it does not happen now."""
        values, due = list(assignments.values()), ONE if self.start is None else apply("ge", TIME, self.start)
        if time := self.events.get(event):
            values, due = substitute(values, {TIME: time}), symbol(f"#reached{self.times.index(time)}")
        return [
            apply("if", due, value, symbol(name)) for name, value in zip(assignments, values, strict=True)
        ]

    def next_cut(self) -> tuple[Expr, ...]:
        """From the slots of the present time, the next stop and the `times`: where this part of the run ends,
        and the `flags`."""
        now, end, times = slot(0), slot(1), [slot(2 + k) for k in range(len(self.times))]
        passed = [apply("le", x, now) for x in times]
        for time, gone in zip(times, passed, strict=True):
            end = apply("if", gone, end, apply("min", end, time))
        end = apply("max", now, end)
        reached = [
            apply("and", apply("not", gone), apply("le", x, end))
            for x, gone in zip(times, passed, strict=True)
        ]
        return end, *passed, *reached
