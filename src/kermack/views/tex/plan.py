"""A plan as a LaTeX document: the problem, its necessary conditions, and the numerical solution."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from kermack.control.plan import Plan
from kermack.control.pontryagin import Condition, Conditions
from kermack.model.expressions.expression import ZERO, Expr, symbol
from kermack.views.tex.document import document, items, lines, section, table
from kermack.views.tex.escaping import clipped, code, escape, prose
from kermack.views.tex.formulas import BRIEF, derivative, display, equations, formula, name
from kermack.views.tex.model_section import model_equations, model_values
from kermack.views.text.numbers import plural, quantity
from kermack.views.text.plan import bounds, by_family, plan_summary, plan_tables, search_summary, steps

_MOST_STATES, _MOST_ITEMS = 24, 6
_H, _L = r"\mathcal{H}", r"\mathcal{L}"
#: Starts a new page if too little of this one is left for a heading and the first rows of its table.
_KEEP_TOGETHER = r"\ifdim\dimexpr\pagegoal-\pagetotal<10em\newpage\fi"
_STYLES = ("blue!70!black", "orange, dashed", "green!50!black, dotted", "red!80!black, dash dot")


def _set(expression: Expr) -> str:
    return formula(expression, longest=3 * BRIEF)


def _bracketed(expression: Expr) -> str:
    return rf"\bigl({_set(expression)}\bigr)" if expression.op in ("add", "neg") else _set(expression)


def _examples(names: Sequence[str], most: int) -> tuple[list[str], str]:
    """Of many, the first of each array; and a sentence that says so."""
    shown = list(names) if len(names) <= most else [x[0] for x in by_family(names).values()][:_MOST_STATES]
    left = len(names) - len(shown)
    return shown, f"Each array is shown by its first element, and {left:,} more are left out." * bool(left)


def _relation(each: Condition) -> str:
    sign = "=" if each.equal else r"\leq"
    when = r"\quad\text{for all } t" * each.at_all_times
    return f"{_set(each.smaller)} {sign} {_set(each.larger)}{when}"


def _problem(plan: Plan, found: Conditions) -> Iterator[str]:
    problem, (first, last) = found.problem, plan.model.run or (0.0, 0.0)
    yield section("The problem")
    yield from model_equations(plan.baseline_model, with_problem=False)
    forms = {
        "integral": r"\int_{{t_0}}^{{t_1}} {}\,dt",
        "final": r"{}\big|_{{t = t_1}}",
        "peak": r"\max_{{t_0 \leq t \leq t_1}} {}",
    }
    measured = [(_set(x), forms[y.kind].format(_bracketed(y.formula))) for x, y in found.measures.items()]
    aim = _set(found.objective)
    if [aim] == [x for x, _ in measured]:
        aim = " = ".join(measured.pop())
    yield lines(
        f"Over the time from $t_0 = {first:.10g}$ to $t_1 = {last:.10g}$, the aim is to "
        f"{'maximise' if problem.maximise else 'minimise'}",
        display(rf"\mathcal{{J}} = {aim}"),
        "where" if measured else "",
        equations(measured[:_MOST_STATES]),
    )
    shown, left = _examples(list(problem.decisions), _MOST_ITEMS)
    entries = []
    for key in shown:
        each = problem.decisions[key]
        text = rf"${_set(each.low)} \leq {name(key)}{'(t)' * each.steered} \leq {_set(each.high)}$"
        if each.steered:
            start = plan._changes[key]["time"][0]
            text += f", in periods of length ${_set(each.period)}$" if each.period else ""
            if start > first or each.last:
                text += f", from $t = {start:.10g}$ to ${_set(each.last) if each.last else 't_1'}$"
                text += " (at other times it keeps its declared value)"
        entries.append(text + ", chosen once" * (not each.steered))
    yield lines("What is decided is", items(entries), left)
    if conditions := found.conditions:
        listed = [
            f"${_relation(x)}$, with the multiplier ${_set(x.multiplier)}{'(t)' * x.at_all_times}$"
            for x in conditions[:_MOST_STATES]
        ]
        listed += [f"and {len(conditions) - len(listed):,} more."] * (len(conditions) > len(listed))
        yield lines("The requirements are", items(listed))
    yield from model_values(plan.baseline_model)


def _limits(plan: Plan, found: Conditions) -> Iterator[str]:
    structure = found.structure
    if found.jumps:
        yield (
            "Some events change the states, or depend on them or on what is decided. The equations here hold "
            "between events. The jumps of the adjoints at those events, also at $t_1$, are not derived."
        )
    elif structure.events:
        yield "The events only make parameters depend on time, so the adjoints do not jump at them."
    if not found.smooth:
        yield (
            "Some formulas have kinks or steps. The conditions hold where they are smooth, and those at the "
            "kinks and steps are not derived."
        )
    if structure.noises:
        yield "The conditions are those of the deterministic model, without its noise."
    if "draws" in plan.settings:
        yield (
            "The conditions are for one set of the parameters' values. The numerical plan is the best on "
            "average over a fit's draws, and the conditions for that average are not derived."
        )


def _hamiltonian(found: Conditions) -> Iterator[str]:
    letter = name(found.letters[0])
    yield (
        "These conditions are necessary, not sufficient. They are Pontryagin's principle for a minimum"
        + (r" of $-\mathcal{J}$" if found.problem.maximise else "")
        + ", in the normal case, in which the objective's own multiplier is 1. A compartment's floor of 0 "
        "is taken to be slack unless it is listed above."
    )
    if not all(x.at_all_times for x in found.conditions):
        yield lines(
            "With constant multipliers for the requirements that are single numbers, what is minimised is",
            display(f"{_L} = {_set(found.lagrangian)}."),
        )
    yield lines(
        f"With an adjoint ${letter}_x(t)$ for each state $x$, the Hamiltonian is",
        display(f"{_H} = {_set(found.hamiltonian)}."),
    )
    if found.conditions:
        yield (
            "The multiplier of an inequality is never negative, and is 0 wherever the inequality is strict."
            + " That of an equation may have either sign." * any(x.equal for x in found.conditions)
        )
    for peak, multiplier in list(found.ceilings.items())[:_MOST_ITEMS]:
        yield (
            f"The peak ${_set(peak)}$ is a constant that its formula must stay under. The multiplier "
            rf"${_set(multiplier)}(t) \geq 0$ is 0 except at the peak, and "
            rf"$\int_{{t_0}}^{{t_1}} {_set(multiplier)}\,dt = "
            f"{_set(found.weights[peak])}$. The case in which that is negative is not derived."
        )
    shown, left = _examples(found.states, _MOST_STATES)
    yield lines(
        rf"The adjoint equations, ${letter}_x' = -\partial{_H} / \partial x$, are",
        equations([(derivative(found.adjoints[x].name), _set(found.adjoint_rate(x))) for x in shown]),
        "with the transversality conditions",
        equations(
            [(f"{_set(found.adjoints[x])}(t_1)", _set(found.adjoint_at_end(x))) for x in shown], abreast=True
        ),
        left,
    )
    paths = [x.smaller - x.larger for x in found.conditions if x.at_all_times]
    if found.ceilings or found.reads(found.states, *paths):
        yield (
            r"Where a limit $g \leq 0$ on the states alone is reached, at a time $\tau$ that may be $t_1$, "
            r"its multiplier may have a point mass $a \geq 0$. Then "
            rf"${letter}_x(\tau^-) = {letter}_x(\tau^+) + "
            r"a\,\partial g / \partial x$. While the limit binds, the control is the one that keeps $g = 0$."
        )


def _control(found: Conditions, key: str) -> str:
    law, each, own = found.law(key), found.problem.decisions[key], name(key)
    low, high = _set(each.low), _set(each.high)
    partial = rf"\frac{{\partial{_H}}}{{\partial {own}}}"
    inline, slope = rf"\partial{_H} / \partial {own}", display(f"{partial} = {_set(law.slope)}.")
    signs = f"0 if ${own}$ is between its bounds, at least 0 if ${own} = {low}$, "
    signs += f"and at most 0 if ${own} = {high}$."
    if each.period:
        return lines(
            f"The control ${own}$ holds one value in each period, and", slope,
            f"The integral of this over a period is {signs}",
        )  # fmt: skip
    if law.kind == "linear":
        return lines(
            f"The Hamiltonian is linear in ${own}$, with the switching function",
            slope,
            "So the optimal control is bang-bang wherever this is not 0:",
            rf"\[ {{{own}}}^* = \begin{{cases}} {high} & \text{{if }} {inline} < 0, \\ "
            rf"{low} & \text{{if }} {inline} > 0. \end{{cases}} \]",
            "If the switching function vanishes on an interval, the control may lie between its bounds "
            "there. On such a singular arc, it is found by differentiating the switching function in time "
            "until the control appears. Whether there is one is not derived.",
        )
    if law.kind == "other":
        return lines(f"At each time ${own}$ minimises the Hamiltonian, and", slope, f"This is {signs}")
    curvature = _set(law.curvature)
    positive = law.curvature.op == "number" and law.curvature.value > 0
    where = "So" if positive else f"Its second derivative is ${curvature}$. Wherever that is positive,"
    clip = rf"\min\Bigl\{{{high},\ \max\Bigl\{{{low},\ {_set(law.stationary)}\Bigr\}}\Bigr\}}"
    return lines(
        f"The Hamiltonian is quadratic in ${own}$, with",
        slope,
        f"{where} the optimal control is the stationary point, clipped to its bounds:",
        display(f"{{{own}}}^* = {clip}."),
        "" if positive else "Where it is negative, the control is at the bound with the lower Hamiltonian.",
    )


def _choice(found: Conditions, key: str) -> str:
    own, each = name(key), found.problem.decisions[key]
    if found.jumps or found.structure.at_equilibrium:
        cause = "its events" if found.jumps else "its start at an equilibrium"
        return f"The condition for ${own}$ is not derived, since it may act on the model through {cause}."
    start, run, end, direct = found.choice_slopes(key)
    forms = [
        (start, r"{}\big|_{{t = t_0}}"),
        (run, r"\int_{{t_0}}^{{t_1}} {}\,dt"),
        (end, r"{}\big|_{{t = t_1}}"),
        (direct, "{}"),
        (found.weights[symbol("R0")] if found.uses_r0 else ZERO, r"{}\,\frac{{\partial R_0}}{{\partial {}}}"),
    ]
    terms = " + ".join(form.format(_bracketed(x), own) for x, form in forms if x is not ZERO) or "0"
    return lines(
        f"What is minimised changes with the choice ${own}$ at the rate",
        display(f"{terms}."),
        f"This is 0 if ${own}$ is between its bounds, at least 0 if ${own} = {_set(each.low)}$, and at most "
        f"0 if ${own} = {_set(each.high)}$.",
    )


def _conditions(plan: Plan, found: Conditions) -> Iterator[str]:
    yield section("Necessary conditions")
    if found.has_memory:
        yield (
            "The model has delays or fixed stays, so its adjoint equations would have advanced arguments. "
            "They are not derived, and neither is the form of the optimal control."
        )
        return
    yield from _hamiltonian(found)
    yield from _limits(plan, found)
    yield section("The form of the optimum")
    for names, condition in ((found.problem.controls, _control), (found.problem.choices, _choice)):
        shown, left = _examples(names, _MOST_ITEMS)
        yield from (condition(found, x) for x in shown)
        yield left
    yield (
        r"{\small For the method, see Pontryagin, Boltyanskii, Gamkrelidze and Mishchenko (1962), \emph{The "
        r"Mathematical Theory of Optimal Processes}; and Hartl, Sethi and Vickson (1995), \emph{A survey of "
        r"the maximum principles for optimal control problems with state constraints}.}"
    )


def _plot(plan: Plan, names: Sequence[str]) -> str:
    """Of many elements, those that are used most."""
    each = {x: steps(plan, x) for x in names}
    most = sorted(each, key=lambda x: -np.diff(each[x][0]) @ (each[x][1] - bounds(plan, x)[0]))
    shown = [x for x in names if x in most[: len(_STYLES)]]
    levels, span = np.concatenate([each[x][1] for x in shown]), plan.model.run or (0.0, 1.0)
    low, high = min(levels.min(), *(bounds(plan, x)[0] for x in shown)), levels.max()
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(
        low, high if high > low else low + (abs(low) or 1)
    )

    def point(time: float, level: float) -> str:
        return f"({np.interp(time, span, (0, 11)):.3f},{np.interp(level, (ticks[0], ticks[-1]), (0, 4)):.3f})"

    def label(value: float) -> str:
        return prose(quantity(float(f"{value:.10g}"), 7))

    parts = [r"\draw (0,4) -- (0,0) -- (11,0);"]
    parts += [rf"\draw {point(span[0], x)} -- ++(-0.1,0) node[left] {{{label(x)}}};" for x in ticks]
    times = [x for x in MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(*span) if span[0] <= x <= span[1]]
    parts += [rf"\draw {point(x, ticks[0])} -- ++(0,-0.1) node[below] {{{label(x)}}};" for x in times]
    unit = f" ({escape(clipped(plural(plan.model.time_unit), 30))})" if plan.model.time_unit else ""
    parts.append(rf"\node at (5.5,-0.9) {{$t${unit}}};")
    for k, (key, style) in enumerate(zip(shown, _STYLES, strict=False)):
        edges, values = each[key]
        corners = " -| ".join(map(point, edges, [*values, values[-1]]))
        parts.append(rf"\draw[thick, {style}] {corners};")
        parts.append(
            rf"\draw[thick, {style}] (11.3,{3.8 - 0.5 * k:.1f}) -- ++(0.5,0) "
            f"node[right] {{${name(key, 5)}$}};"
        )
    return lines(
        r"\begin{center}\begin{tikzpicture}[font=\small]",
        *parts,
        r"\end{tikzpicture}\end{center}",
        f"These are the {len(shown)} of {len(names):,} elements that are used most."
        * (len(shown) < len(names)),
    )


def _numerical(plan: Plan) -> Iterator[str]:
    yield section("The numerical plan")
    yield "This section is numerical. The plan was found by a direct search, not from the conditions above."
    yield prose(clipped(" ".join([*plan_summary(plan), search_summary(plan)]), 3000))
    if plan.warnings:
        yield lines(r"\textbf{Warnings}", items(prose(clipped(x, 1500)) for x in plan.warnings))
    yield from (_plot(plan, x) for x in by_family(plan._changes).values())
    for cells in plan_tables(plan):
        rows = [[code(clipped(x[0], 200)), *map(prose, x[1:])] for x in cells.rows]
        columns = zip(cells.headers, *cells.rows, strict=True)
        shares = {escape(x[0]): 3 + min(max(map(len, x)), 24) for x in columns}
        yield _KEEP_TOGETHER
        yield lines(rf"\subsection*{{{cells.title}}}", table({x: float(y) for x, y in shares.items()}, rows))
        yield prose(cells.remark)
    yield items(prose(clipped(x, 1500)) for x in plan.notes)


def plan_document(plan: Plan) -> str:
    stated = {x.text for x in plan.baseline_model.structure.problem.constraints}
    found = Conditions(plan.baseline_model, [x.text for x in plan.requirements if x.text not in stated])
    blocks = [*_problem(plan, found), *_conditions(plan, found), *_numerical(plan)]
    return document(plan.model.title, "Optimal control", blocks)
