"""How rates depend on time: where a solver must stop, and when they cease to change."""

from collections.abc import Sequence

import numpy as np

from kermack.arrays import Array
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import TIME, Expr, names_in, number, substitute, walk
from kermack.model.expressions.intervals import bounds
from kermack.model.expressions.properties import depends_on
from kermack.native.llvm.emit import constants_of
from kermack.simulation.events.discontinuities import jump_times, time_switches


def _of_time_alone(formulas: Sequence[Expr]) -> list[Expr]:
    return [x for x in constants_of(formulas, set(names_in(*formulas)) - {"t"}) if names_in(x)]


def stops(formulas: Sequence[Expr], first: float, last: float) -> Array:
    """The ends of the run and, between them, every jump, bend and crest, so that no pulse is missed."""
    parts = _of_time_alone(formulas)
    if not parts or last <= first:
        return np.unique([first, last])
    marks, on_time, shift = time_switches(parts, ()), depends_on(parts, {"t"}), 1e-7 * (last - first)
    for node in (node for node in walk(parts) if on_time[node]):
        if node.op in ("exp", "tanh", "atan"):  # the middle of a smooth step
            marks.append((node.args[0], False))
        elif node.op in ("pow", "sin", "cos", "cosh") or (
            node.op == "mul" and all(on_time[x] for x in node.args)
        ):
            later, earlier = (substitute([node], {TIME: TIME + x})[0] for x in (shift, -shift))
            marks.append((later - earlier, False))
    with np.errstate(all="ignore"):
        return np.concatenate([[first], jump_times(list(dict.fromkeys(marks)), {}, first, last), [last]])


def settling_time(formulas: Sequence[Expr], first: float) -> float | None:
    """A time from which the formulas provably do not depend on t, or None."""
    parts = _of_time_alone(formulas)
    for time in (first, *(first + 1.5**k for k in range(-10, 45))):
        ends = evaluate(
            [x for pair in bounds(parts, (number(time), number(1e100))) for x in pair], {"t": time}
        )
        if ends[::2] == ends[1::2] and np.isfinite(ends).all():
            return time
    return None
