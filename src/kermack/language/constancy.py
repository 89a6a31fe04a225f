"""Last pass: what must hold still during a run does."""

from collections.abc import Iterable, Mapping

from kermack.model.expressions.expression import DELAYED, TIMED, Expr, marked, names_in, walk
from kermack.model.expressions.properties import depends_on
from kermack.model.source import Span
from kermack.model.structure import Structure
from kermack.model.transforms.events import assigned_parameters, followers
from kermack.model.transforms.stays import stays_of


def check_constancy(structure: Structure, statements: Mapping[str, Span]) -> None:
    """`statements` gives the place of the first statement of each kind, for what has no place of its own."""
    states, parameters = (
        set(structure.states),
        {x for x in structure.parameters if not x.startswith("initial(")},
    )
    moving = {"t": "t"}  # each name that changes, and what makes it change

    def cause(formulas: Iterable[Expr], but: str = "") -> str:
        causes = {moving[name] for name in names_in(*structure.inline(formulas)) if name in moving} - {but}
        return min(causes, key=lambda name: (name != "t", name), default="")

    moves = depends_on(structure.inline(structure.definitions[name] for name in parameters), {"t", *states})
    for name, formula in structure.definitions.items():
        if name in parameters and moves[structure.inline([formula])[0]]:
            message = f"parameter {name} depends on {cause([formula])}, which changes during a run"
            raise structure.spans[name].error(message, f"For a standing formula, write: let {name} = ...")
        if name in states:
            if marked(structure.inline([formula]), TIMED):
                raise structure.spans[name].error(f"the starting value of {name} cannot depend on t")
            moving[name] = name
    if _delays((structure.definitions[name] for name in structure.states), structure):
        name = next(x for x in structure.states if _delays([structure.definitions[x]], structure))
        raise structure.spans[name].error(f"the starting value of {name} cannot use a delay")
    if _delays(structure.histories.values(), structure):
        raise statements["history"].error("a history cannot use a delay", "Write it as a formula in t.")
    stages = [("the length of a stay", cause([x.stay.mean]), x.span) for x in structure.flows if x.stay]
    assigned = assigned_parameters(structure)
    moving |= {name: name for name in (*assigned, *followers(structure, assigned))}
    fixed = stays_of(structure, fixed=True)
    for event in structure.events:
        for name in event.assignments:
            if name in fixed:
                raise event.span.error(
                    f"an event cannot set {name}, whose members are part of the way through a fixed stay",
                    "Use an erlang stay.",
                )
            if name in structure.sizing:
                raise event.span.error(f"an event cannot set {name}, which decides the size of the model")
    needs = [("the times of a run", cause(structure.run or ()), statements.get("run"))]
    needs += [("a history", cause(structure.histories.values(), but="t"), statements.get("history"))]
    needs += [
        *stages,
        *(("the length of a fixed stay", cause([x.stay.mean]), x.span) for x in fixed.values() if x.stay),
    ]
    needs += [
        ("the points of steps or interpolate", cause([x.condition]), x.span) for x in structure.requirements
    ]
    needs += [
        ("the time of an event", cause(filter(None, (x.first, x.period))), x.span) for x in structure.events
    ]
    for name, unknown in structure.unknowns.items():
        if name in structure.sizing:
            raise unknown.span.error(f"{name} decides the size of the model, so it cannot be estimated")
        parts = structure.inline(
            x for x in (unknown.low, unknown.high, *(unknown.prior.arguments if unknown.prior else ())) if x
        )
        if moved := [x for x in names_in(*parts) if x == "t" or x in structure.unknowns]:
            raise unknown.span.error(f"bounds and priors are constants, so they cannot depend on {moved[0]}")
    placed = [(flow.rate, flow.span) for flow in (*structure.flows, *structure.switches)]
    placed += [(structure.definitions[name], structure.spans[name]) for name in structure.lets]
    placed += [(formula, structure.spans[name]) for name, formula in structure.derivatives.items()]
    placed += [(x, item.span) for item in structure.observations.values() for x in item.law.arguments]
    placed += [(x, noise.span) for noise in structure.noises for x in noise.intensities.values()]
    placed += [
        (x, event.span)
        for event in structure.events
        for x in (*event.assignments.values(), event.condition)
        if x
    ]
    for formula, span in placed:
        if formula.marks & DELAYED:
            needs.append(
                ("the lag of a delay", cause(x.args[1] for x in walk([formula]) if x.op == "delay"), span)
            )
    for what, culprit, span_ in needs:
        if culprit and span_:
            raise span_.error(f"{what} cannot depend on {culprit}, which changes during a run")


def _delays(formulas: Iterable[Expr], structure: Structure) -> bool:
    return bool(marked(structure.inline(formulas), DELAYED))
