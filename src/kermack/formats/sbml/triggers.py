"""SBML events as `at`, `every` and `when` statements."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from kermack.errors import KermackError
from kermack.formats.sbml.document import unsupported
from kermack.formats.sbml.network import Network
from kermack.formats.sbml.roles import Roles
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    names_in,
    number,
    rebuild,
    symbol,
)
from kermack.model.expressions.operations import COMPARISONS

MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
#: Relative to the time: more than solvers can tell apart, and less than any result shows.
_INSTANT = 1e-12


@dataclass
class Happening:
    name: str
    condition: Expr
    assignments: dict[str, Expr]
    delay: Expr
    priority: Expr | None
    changes: bool
    snapshot: bool
    rechecked: bool


def read_events(model: Any, network: Network) -> list[Happening]:
    """The events that can have an effect, in the order in which simultaneous ones are carried out."""

    def formula(part: Any) -> Expr | None:
        return network.formula(part.getMath()) if part is not None and part.isSetMath() else None

    found = []
    for position, event in enumerate(model.getListOfEvents(), 1):
        name, trigger = event.getName() or event.getId() or f"event {position}", event.getTrigger()
        assignments: dict[str, Expr] = {}
        for assignment in (x for x in event.getListOfEventAssignments() if x.isSetMath()):
            if (target := network.target(assignment.getVariable())) in assignments:
                raise KermackError(f"the event {name!r:.80} sets {target} twice")
            assignments[target] = network.formula(assignment.getMath(), network.quantities[target].size)
        if (condition := formula(trigger)) and assignments:
            old = model.getLevel() < 3
            found.append(
                Happening(
                    name,
                    condition,
                    assignments,
                    formula(event.getDelay()) or ZERO,
                    formula(event.getPriority()),
                    changes=old or trigger.getInitialValue(),
                    snapshot=event.getUseValuesFromTriggerTime(),
                    rechecked=not (old or trigger.getPersistent()),
                )
            )
    ranks = [x.priority for x in found if x.priority]
    # Ties are settled at random, and a priority that is a formula may change the order during a run.
    if any(x.op != "number" for x in ranks) or len(set(ranks)) < len(ranks):
        raise unsupported("event priorities that are equal, or are formulas", "Give each its own number.")
    return sorted(found, key=lambda x: -x.priority.value if x.priority else float("inf"))


def event_statements(
    events: Sequence[Happening],
    network: Network,
    roles: Roles,
    counters: Collection[str],
    show: Callable[[Expr], str],
) -> Iterator[tuple[str, str]]:
    """Each statement and its comment. `counters` hold the next times of events that recur."""
    times = [_fixed_time(x, roles, network.first) for x in events]
    moments = [time and evaluate([time], {})[0] for time in times]
    setters: dict[str, list[int]] = {}
    for k, event in enumerate(events):
        for name in event.assignments:
            setters.setdefault(name, []).append(k)
    for k, event in enumerate(events):
        _check(event, network, roles, setters)
        # Which values an event uses matters only if another, at the same moment, changes them.
        snapshot = event.snapshot and any(
            j != k and (moments[j] == moments[k] or None in (moments[j], moments[k]))
            for name in names_in(*map(roles.inlined, event.assignments.values()))
            for j in setters.get(name, ())
        )
        assignments, time = dict(event.assignments), times[k]
        if (counter := counter_of(event)) in counters:
            period = assignments.pop(counter).args[1]
            head = f"every {show(period)} from {show(roles.formulas[counter])}"
        elif time and not snapshot:
            head = f"at {show(time)}"
        else:
            options = {"changes": event.changes, "snapshot": snapshot, "rechecked": event.rechecked}
            chosen = ", ".join(word for word, wanted in options.items() if wanted)
            condition = show(_sharpened(event.condition, roles))
            if condition.endswith("not"):
                condition = f"({condition})"
            head = f"when {condition}{f' with {chosen}' if chosen else ''}"
        parts = [f"{name} = {show(value)}" for name, value in assignments.items()]
        line = f"{head}: {', '.join(parts)}"
        yield line if len(line) < 100 else f"{head}:\n  " + ",\n  ".join(parts), event.name


def counter_of(event: Happening) -> str:
    """The name `next` in an event of the form `when t >= next: next = next + period, ...`."""
    if event.condition.op != "ge" or event.condition.args[0] is not TIME or len(event.assignments) < 2:
        return ""
    name = event.condition.args[1].name
    step = event.assignments.get(name, ZERO)
    return name if step.op == "add" and len(step.args) == 2 and step.args[0] is symbol(name) else ""


def _check(event: Happening, network: Network, roles: Roles, assigned: Collection[str]) -> None:
    if roles.inlined(event.delay) is not ZERO:
        raise unsupported(f"event delays other than 0, as in {event.name!r:.80}")
    for name in event.assignments:
        size = network.quantities[name].size
        if any(x in assigned for x in names_in(roles.inlined(size))):
            raise unsupported(f"events that set both the concentration of {name} and the size of {size.name}")


def _against_time(node: Expr, roles: Roles) -> tuple[str, Expr] | None:
    """For a comparison of time with a constant: the operator, with time on its left, and the constant."""
    if node.op in COMPARISONS:
        for op, (left, right) in ((node.op, node.args), (MIRRORED[node.op], node.args[::-1])):
            if roles.inlined(left) is TIME and roles.steady(right):
                return op, right
    return None


def _just_after(time: Expr) -> Expr:
    if names_in(time):
        return time + _INSTANT * apply("max", apply("abs", time), ONE)
    digits = len(f"{abs(evaluate([time], {})[0]):.0f}")
    return time + number(float(f"{_INSTANT * 10 ** min(digits - 1, 300):.0e}"))


def _fixed_time(event: Happening, roles: Roles, first: float) -> Expr | None:
    """The one time at which an event fires, if that is a plain number."""
    op, time = _against_time(event.condition, roles) or ("", TIME)
    if op not in ("ge", "gt", "eq") or names_in(time) or (op == "eq" and event.rechecked):
        return None
    (value,) = evaluate([time], {})
    if not first <= value < float("inf") or (value == first and event.changes and op != "gt"):
        return None
    return _just_after(time) if op == "gt" else time


def _sharpened(condition: Expr, roles: Roles) -> Expr:
    """Kermack tests conditions just after each jump, where `t > T` is `t >= T` and `t == T` is over."""

    def flowing(node: Expr, args: list[bool]) -> bool:
        return node is TIME or (any(args) and node.op not in ("floor", "ceil", *COMPARISONS))

    def visit(node: Expr, args: list[Expr]) -> Expr:
        op, time = _against_time(node, roles) or ("", TIME)
        if op in ("gt", "le"):
            return apply("ge" if op == "gt" else "lt", TIME, _just_after(time))
        if op in ("eq", "ne"):
            equal = apply("and", apply("ge", TIME, time), apply("lt", TIME, _just_after(time)))
        elif node.op in ("eq", "ne") and any(fold([*map(roles.inlined, node.args)], flowing)):
            if roles.changing.intersection(names_in(roles.inlined(node))) != {"t"}:
                raise unsupported("a trigger that equates time with something that changes", "Use >=.")
            equal = apply("lt", apply("abs", args[0] - args[1]), number(1e-9))
        else:
            return rebuild(node, args)
        return equal if node.op == "eq" else apply("not", equal)

    return fold([condition], visit)[0]
