"""What keeps a run from having exact derivatives."""

from collections.abc import Sequence

from kermack.errors import listing
from kermack.model.expressions.expression import RANDOM, ZERO, Expr, marked, names_in, walk
from kermack.model.expressions.properties import depends_on
from kermack.model.model import Model
from kermack.model.transforms.stays import stays_of
from kermack.model.value_sets import Varying
from kermack.simulation.gradients.pieces import STEPWISE
from kermack.simulation.gradients.timing import MOST_TIMES, Timing, is_kink
from kermack.simulation.system import System

#: This one shows only when the model is run.
TOO_DENSE = "stiff equations in which too many states affect each other"


def obstacle(varying: Varying, solved: Model, observed: Sequence[Expr] = ()) -> str:
    """What the model has that rules them out, as in "it has ..."; or nothing. `solved` is the model as
    prepared for `ode`, and `observed` are formulas to be worked out along the run."""
    structure = solved.structure
    repeating = [
        x for event in structure.events if event.first and event.period for x in (event.first, event.period)
    ]
    parts = {
        "a stay of fixed length": stays_of(varying.model.structure, fixed=True),
        "a delay": structure.lagged,
        "a switching environment": structure.switches,
        "an event set off by `when`": any(x.condition for x in structure.events),
        "a random draw": marked(structure.dynamic, RANDOM),
        "an event that recurs at unknown times": varying.affects(repeating),
        "an equilibrium at an unknown start": varying.model.structure.at_equilibrium
        and varying.affects([structure.start_time]),
    }
    if found := [name for name, present in parts.items() if present]:
        return found[0]
    system = System.of(solved)
    moving = [name for name, x in zip(system.states, system.equations, strict=True) if x is not ZERO]
    unknown = {*(varying.moving - set(moving)), *(set(system.states) - set(moving))}
    timing = Timing(varying, system, solved)
    if len(timing.times) > MOST_TIMES:
        return f"over {MOST_TIMES} changes at unknown times"
    equations = timing.with_flags(system.equations)
    assigned = structure.inline(x for event in structure.events for x in event.assignments.values())
    formulas = [*equations, *assigned, *observed]
    in_rates, on_states = set(walk(equations)), depends_on(formulas, moving)
    on_time, on_unknowns = depends_on(formulas, {"t"}), depends_on(formulas, unknown)
    for node in (x for x in on_time if x.op in STEPWISE and x.op not in ("and", "or", "not")):
        suspect = node in in_rates if on_states[node] else on_time[node] and on_unknowns[node]
        if not suspect or is_kink(node, formulas, solved):
            continue
        if on_states[node]:
            return f"a rate that jumps with {listing([x for x in names_in(node) if x in moving], 3)}"
        return (
            "a jump whose time is unknown, in an observation, an event or a condition that is not linear in t"
        )
    rounding = [x for x in walk([*formulas, *varying.followers.values()]) if x.op in ("floor", "ceil")]
    if not {*varying.moving, *moving}.isdisjoint(names_in(*rounding)):
        return "a rounding of what is unknown"
    return ""
