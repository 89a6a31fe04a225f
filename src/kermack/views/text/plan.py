"""A plan and a trade-off in words and in the cells of tables."""

import itertools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.control.plan import Plan, Requirement
from kermack.errors import KermackError, listing
from kermack.model.expressions.evaluation import evaluate
from kermack.model.problem import Problem
from kermack.views.text.numbers import percent, plural, quantity

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS, _MOST_PHASES, _MOST_COLUMNS = 40, 6, 4


class Table(NamedTuple):
    title: str
    headers: list[str]
    rows: list[list[str]]
    remark: str = ""


def _table(title: str, headers: list[str], rows: list[list[str]], remark: str = "") -> Table:
    more = f" {len(rows) - _MOST_ROWS:,} more rows are in the plan's JSON." * (len(rows) > _MOST_ROWS)
    return Table(title, headers, rows[:_MOST_ROWS], (remark + more).strip())


def problem_of(plan: Plan) -> Problem:
    return plan.baseline_model.structure.problem


def by_family(names: Iterable[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(name.partition("[")[0], []).append(name)
    return found


def bounds(plan: Plan, name: str) -> list[float]:
    model, decision = plan.baseline_model, problem_of(plan).decisions[name]
    return evaluate(model.structure.inline([decision.low, decision.high]), model.values)


def steps(plan: Plan, name: str) -> tuple[Array, Array]:
    """The edges of a control's pieces over the whole run, and its value on each piece."""
    (first, last), changes = plan.model.run or (0.0, 0.0), plan._changes[name]
    edges = np.array([first, *changes["time"], last])
    values = np.array([plan.baseline_model.values[name], *changes["value"]])
    lasting = np.diff(edges) > 0
    return np.append(edges[:-1][lasting], last), values[lasting]


def _time(plan: Plan, time: float) -> str:
    """To about a thousandth of the run."""
    first, last = plan.model.run or (0.0, 1.0)
    return f"{round(time, 3 - math.floor(math.log10(last - first))) + 0.0:.12g}"


def _course(values: Array, near: float) -> str:
    first, last, low, high = (quantity(x, 3) for x in (values[0], values[-1], values.min(), values.max()))
    if low == high:
        return low
    # A course that turns back by less than this counts as steady.
    slack = max(near, 0.05 * float(np.ptp(values)))

    def rises(part: Array) -> bool:
        return bool((np.maximum.accumulate(part) - part).max() <= slack)

    top, bottom = int(values.argmax()), int(values.argmin())
    if np.ptp(values) > near:
        if rises(values) or rises(-values):
            return f"{'rises' if values[-1] > values[0] else 'falls'} from {first} to {last}"
        if rises(values[: top + 1]) and rises(-values[top:]):
            return f"rises from {first} to {high}, then falls to {last}"
        if rises(-values[: bottom + 1]) and rises(values[bottom:]):
            return f"falls from {first} to {low}, then rises to {last}"
    return f"between {low} and {high}"


def phases(plan: Plan, name: str) -> list[tuple[str, str]]:
    """When a control is at each of its bounds, and how it moves between them."""
    (edges, values), (low, high) = steps(plan, name), bounds(plan, name)
    near = 1e-3 * float(np.ptp(values))
    kinds = np.where(abs(values - low) <= near, -1, abs(values - high) <= near)
    runs = [list(x) for _, x in itertools.groupby(range(len(values)), kinds.__getitem__)]
    # A switch that falls inside a piece of the grid leaves that piece between the bounds.
    brief = 0.0 if problem_of(plan).decisions[name].period else 0.005 * (edges[-1] - edges[0])
    if brief:
        for k in range(1, len(runs) - 1):
            own, crossing = runs[k], kinds[runs[k][0] - 1] * kinds[runs[k][-1] + 1] == -1
            if crossing and not kinds[own[0]] and edges[own[-1] + 1] - edges[own[0]] < brief:
                runs[k] = []
        runs = [x for x in runs if x]
    if len(runs) > _MOST_PHASES:
        runs = [runs[0], [y for x in runs[1:-1] for y in x], runs[-1]]
    ends = [_time(plan, x) for x in (*(edges[own[0]] for own in runs), edges[-1])]
    found = []
    for own, start, end in zip(runs, ends, ends[1:], strict=False):
        held = {-1: quantity(low), 1: f"{quantity(high)} (the most allowed)"}
        kind = int(kinds[own[0]]) if len({*kinds[own]}) == 1 else 0
        jumps = own[0] > 0 and len(own) > 4 and edges[own[1]] - edges[own[0]] < brief
        found.append((f"{start} to {end}", held.get(kind) or _course(values[own[int(jumps) :]], near)))
    return found


def _change(plan: float, baseline: float) -> str:
    if not math.isfinite(plan - baseline):
        return ""
    if abs(plan - baseline) <= 1e-9 * abs(baseline):
        return "none"
    sign = "+" if plan > baseline else "-"
    share = f" ({sign}{percent(abs(plan / baseline - 1))})" if baseline > 0 and plan >= 0 else ""
    return f"{sign}{quantity(abs(plan - baseline))}{share}"


def plan_summary(plan: Plan) -> list[str]:
    verb, _, aim = problem_of(plan).aim.partition(" ")
    found = "The best plan that was found" if plan.converged else "The search did not converge. Its last plan"
    lines = [
        f"{found} brings {aim} to {quantity(plan.objective, 6)}, from {quantity(plan.baseline_objective, 6)} "
        "at the baseline.",
        f"The aim is to {verb} it, and the baseline is the model at its declared values.",
    ]
    if (plan.objective < plan.baseline_objective) == problem_of(plan).maximise and plan.requirements:
        lines += ["The baseline does better by this aim, but need not keep to the limits."] * (
            not math.isclose(plan.objective, plan.baseline_objective, rel_tol=1e-6)
        )
    stated = {x.text for x in problem_of(plan).constraints}
    if emptied := [x.text.rpartition(" >= 0")[0] for x in plan.requirements if x.text not in stated]:
        lines.append(
            f"The plan all but empties {listing(list(dict.fromkeys(emptied)), 4)}, which holds it back too."
        )
    if draws := plan.settings.get("draws"):
        lines.append(
            f"Outcomes are means over {draws:,} draws from the fit, and requirements hold for those means."
        )
    return lines


def search_summary(plan: Plan) -> str:
    settings = ", ".join(f"{x} {y}" for x, y in plan.settings.items())
    finer = f" A finer grid of times would gain about {plan.error:.1g}." * bool(plan.controls and plan.error)
    return (
        f"The search is local, from several starts ({settings}). The numbers are those of a separate, "
        f"accurate run of the plan.{finer}"
    )


def _easing(plan: Plan, each: Requirement) -> str:
    if not each.binds:
        return "nothing"
    # The worth is a slope, so it is told for a step that is small beside the limit.
    step = 10.0 ** math.floor(math.log10(abs(each.limit) / 10) + 1e-9) if each.limit else 1.0
    own = [x for x in problem_of(plan).constraints if x.text == each.text]
    easing = "moving it the better way by" if len(own) > 1 else "easing it by"
    gain = "raises" if problem_of(plan).maximise else "lowers"
    if not each.limit:
        return f"at first, {gain} the objective by {quantity(each.worth, 3)} for each unit"
    return f"{easing} {quantity(step)} {gain} the objective by about {quantity(each.worth * step, 3)}"


def _requirements(plan: Plan) -> Table:
    stated = {x.text for x in problem_of(plan).constraints}
    listed = [x for x in plan.requirements if x.text in stated]
    if len(listed) > _MOST_ROWS:
        listed = sorted(listed, key=lambda x: not x.binds)
    shares = {"Holds in draws": "holds", "Holds in random runs": "holds_in_runs"}
    shares = {x: y for x, y in shares.items() if any(getattr(z, y) is not None for z in listed)}
    rows = [
        [
            x.text,
            quantity(x.value)
            + (f" at t = {_time(plan, x.time)}" if x.time is not None and not x.binds else ""),
            quantity(x.limit),
            quantity(x.baseline),
            "yes" if x.binds else "no",
            _easing(plan, x),
            *(percent(getattr(x, y)) for y in shares.values()),
        ]
        for x in listed
    ]
    remark = "A requirement binds if it holds the plan back. Its worth is for a small change of the limit."
    remark += " One for all times is shown at its worst moment." * any(x.time is not None for x in listed)
    remark += " To make one hold more often, tighten its limit." * bool(shares)
    return _table(
        "Requirements", ["Requirement", "Plan", "Limit", "Baseline", "Binds", "Worth", *shares], rows, remark
    )


def plan_tables(plan: Plan) -> list[Table]:
    problem, model = problem_of(plan), plan.baseline_model
    aim = problem.aim.partition(" ")[2]
    title = f"{aim} (the objective)" if len(aim) <= 40 else "The objective"
    outcomes = {title: {"plan": plan.objective, "baseline": plan.baseline_objective}}
    outcomes |= {x: y for x, y in plan.outcomes.items() if x != aim}
    compared = [
        [name, quantity(x["plan"], 6), quantity(x["baseline"], 6), _change(x["plan"], x["baseline"])]
        for name, x in outcomes.items()
    ]
    chosen = [
        [
            name,
            quantity(x, 6),
            quantity(model.values[name], 6),
            " to ".join(map(quantity, bounds(plan, name))),
        ]
        for name, x in plan.values.items()
    ]
    when = f"Time ({plural(model.time_unit)})" if model.time_unit else "Time"
    told = {x: phases(plan, x) for x in problem.controls}
    headers = ["Control", when, "Value"]
    controls = [[name * (not k), *x] for name, own in told.items() for k, x in enumerate(own)]
    if len(controls) > 4 * _MOST_PHASES:
        headers, controls = ["Control", f"{when} above its least", "Mean", "Highest"], []
        for name in told:
            edges, values = steps(plan, name)
            low, high = bounds(plan, name)
            used = np.flatnonzero(values > low + 1e-4 * (high - low))
            span = (
                f"{_time(plan, edges[used[0]])} to {_time(plan, edges[used[-1] + 1])}"
                if len(used)
                else "never"
            )
            span += ", with breaks" * bool((np.diff(used) > 1).any())
            mean = float(np.average(values, weights=np.diff(edges)))
            controls.append([name, span, quantity(mean, 3), quantity(values.max(), 3)])
    tables = [
        _table("Outcomes", ["", "Plan", "Baseline", "Change"], compared),
        _table("What was chosen", ["Name", "Plan", "Baseline", "Allowed"], chosen),
        _table("Controls", headers, controls),
        _requirements(plan),
    ]
    return [x for x in tables if x.rows]


def tradeoff_axis(curve: "xr.Dataset") -> str:
    if "parameter" not in getattr(curve, "attrs", ()) or "baseline_objective" not in curve:
        raise KermackError("this takes the result of tradeoff")
    return str(curve["objective"].dims[0])


def tradeoff_table(curve: "xr.Dataset") -> Table:
    axis, columns = tradeoff_axis(curve), {"Objective": curve["objective"].values}
    for variable, form in (("outcome", "{}"), ("chosen", "{}"), ("worth", "Worth of {}")):
        if variable in curve and len(labels := curve[curve[variable].dims[1]].values) <= _MOST_COLUMNS:
            columns |= zip(map(form.format, labels), curve[variable].values.T, strict=True)
    columns.pop(curve.attrs["aim"].partition(" ")[2], None)
    marks = [
        "" if done else "impossible" if "is impossible" in why else "no plan" if why else "not converged"
        for done, why in zip(curve["converged"].values, curve["reason"].values, strict=True)
    ]
    rows = [
        [quantity(point, 6), *("-" if np.isnan(x[k]) else quantity(x[k], 5) for x in columns.values())]
        + [marks[k]] * any(marks)
        for k, point in enumerate(curve[axis].values)
    ]
    name = curve.attrs["parameter"]
    remark = "The worth is what the objective gains for each unit of easing." * ("worth" in curve)
    return Table(f"The best plan at each value of {name}", [name, *columns, *[""] * any(marks)], rows, remark)
