"""Last pass: what must hold still during a run does."""

import graphlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

from kermack.model.expressions.expression import DELAYED, TIMED, ZERO, Expr, call, marked, names_in, walk
from kermack.model.expressions.printing import to_text
from kermack.model.expressions.properties import depends_on
from kermack.model.source import Span
from kermack.model.structure import R0_SYMBOL, Requirement, Structure
from kermack.model.transforms.events import assigned_parameters, followers
from kermack.model.transforms.stays import stays_of


def check_constancy(structure: Structure, statements: Mapping[str, Span]) -> Collection[str]:
    """Return the names that change during a run. `statements` gives the place of the first statement of each
    kind, for what has no place of its own."""
    moving = _check_values(structure)
    if _delays(structure.histories.values(), structure):
        raise statements["history"].error("a history cannot use a delay", "Write it as a formula in t.")
    # An Erlang stay may follow a parameter that an event sets, so it is looked at before those are added.
    stages = [
        ("the length of a stay", _cause(structure, moving, [x.stay.mean]), x.span)
        for x in structure.flows
        if x.stay
    ]
    assigned = assigned_parameters(structure)
    moving |= {name: name for name in (*assigned, *followers(structure, assigned))}
    _check_assignments(structure)
    sources = _unknowns_behind(structure)
    _check_unknowns(structure, sources)
    _check_measured(structure, moving, sources)
    states = {name: cause for name, cause in moving.items() if cause != "t"}
    needs = [
        (
            "the times of a run",
            _cause(structure, moving, [*(structure.run or ()), structure.step or ZERO]),
            statements.get("run"),
        ),
        ("a history", _cause(structure, states, structure.histories.values()), statements.get("history")),
        *stages,
        *(
            (what, _cause(structure, moving, formulas), span)
            for what, formulas, span in _constants(structure)
        ),
    ]
    for what, cause, span in needs:
        if cause and span:
            raise span.error(f"{what} cannot depend on {cause}, which changes during a run")
    return moving.keys()


def with_noise_requirements(structure: Structure, moving: Collection[str]) -> Structure:
    """The intensity of gamma noise is never negative. One that changes is checked as it is used instead."""
    more = [
        Requirement(
            call("ge", x.intensity, 0),
            x.span,
            f"the intensity of gamma noise must be 0 or more, but {to_text(x.intensity)} is negative",
        )
        for x in structure.gamma_noises
        if not any(name in moving for name in names_in(*structure.inline([x.intensity])))
        and not _delays([x.intensity], structure)
    ]
    return replace(structure, requirements=(*structure.requirements, *more)) if more else structure


def _cause(structure: Structure, moving: Mapping[str, str], formulas: Iterable[Expr]) -> str:
    """What makes some formulas change, or nothing. `moving` gives that for each name that changes."""
    causes = {moving[name] for name in names_in(*structure.inline(formulas)) if name in moving}
    return min(causes, key=lambda name: (name != "t", name), default="")


def _check_values(structure: Structure) -> dict[str, str]:
    """Refuse parameters and starting values that change. Return t and the states, each as its own cause."""
    states = set(structure.states)
    parameters = {x for x in structure.parameters if not x.startswith("initial(")}
    moving = {"t": "t"}
    moves = depends_on(structure.inline(structure.definitions[name] for name in parameters), {"t", *states})
    for name, formula in structure.definitions.items():
        if name in parameters and moves[structure.inline([formula])[0]]:
            cause = _cause(structure, moving, [formula])
            message = f"parameter {name} depends on {cause}, which changes during a run"
            raise structure.spans[name].error(message, f"For a standing formula, write: let {name} = ...")
        if name in states:
            if marked(structure.inline([formula]), TIMED):
                raise structure.spans[name].error(f"the starting value of {name} cannot depend on t")
            moving[name] = name
    if _delays((structure.definitions[name] for name in structure.states), structure):
        name = next(x for x in structure.states if _delays([structure.definitions[x]], structure))
        raise structure.spans[name].error(f"the starting value of {name} cannot use a delay")
    return moving


def _check_assignments(structure: Structure) -> None:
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


def _unknowns_behind(structure: Structure) -> dict[str, set[str]]:
    """For each name that unknowns move, those unknowns."""
    sources = {name: {name} for name in structure.unknowns}
    for name, formula in structure.definitions.items() if sources else ():
        if name not in sources and (found := _behind([formula], sources)):
            sources[name] = found
    return sources


def _behind(formulas: Iterable[Expr], sources: Mapping[str, set[str]]) -> set[str]:
    return {x for name in names_in(*formulas) for x in sources.get(name, ())}


def _check_unknowns(structure: Structure, sources: Mapping[str, set[str]]) -> None:
    parents = {}
    for name, unknown in structure.unknowns.items():
        if name in structure.sizing:
            raise unknown.span.error(f"{name} decides the size of the model, so it cannot be estimated")
        bounds = structure.inline(x for x in (unknown.low, unknown.high) if x)
        if moved := [x for x in names_in(*bounds) if x == "t" or x in structure.unknowns]:
            raise unknown.span.error(f"bounds are constants, so they cannot depend on {moved[0]}")
        prior = structure.inline(unknown.prior.arguments if unknown.prior else ())
        if marked(prior, TIMED):
            raise unknown.span.error("a prior cannot depend on t")
        # What follows from the unknown itself, as S = N - I does from I, counts at the model's own value.
        parents[name] = sorted(_behind(prior, sources) - {name} | {name}.intersection(names_in(*prior)))
        if own := set(parents[name]).intersection(unknown.simplex):
            raise unknown.span.error(f"a concentration cannot depend on {min(own)}, one of its own shares")
    # Shares that add up to 1 are drawn together, so each waits for the parents of all.
    graph = {
        name: [x for member in unknown.simplex or [name] for x in parents[member]]
        for name, unknown in structure.unknowns.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise structure.unknowns[cycle[0]].span.error(
            f"the prior of {cycle[0]} depends on itself: {' uses '.join(cycle)}"
        ) from None


def _check_measured(structure: Structure, moving: Mapping[str, str], sources: Mapping[str, set[str]]) -> None:
    for name, item in structure.measured.items():

        def changing(formulas: Iterable[Expr], allowed: str = "") -> str:
            names = (x for x in names_in(*structure.inline(formulas)) if x != allowed)
            return next((x for x in names if x in moving or x not in structure.definitions), "")

        if cause := changing(item.formulas[len(item.law.arguments) :]):
            raise item.span.error(
                f"a reporting delay cannot depend on {cause.lstrip('#')}, which changes during a run"
            )
        if item.time and (cause := changing([item.time]) or min(_behind([item.time], sources), default="")):
            raise item.span.error(f"the time of a target is a constant, so it cannot depend on {cause}")
        if name in structure.targets and not item.time and (cause := changing(item.formulas, R0_SYMBOL)):
            raise item.span.error(
                f"this target depends on {cause}, which changes during a run",
                "Say when it holds: target I / N at 30 ~ normal(0.1, 0.02)",
            )


def _constants(structure: Structure) -> Iterator[tuple[str, Iterable[Expr], Span]]:
    """Formulas that must hold still, each with its name for a message and its place."""
    for flow in stays_of(structure, fixed=True).values():
        if flow.stay:
            yield "the length of a fixed stay", [flow.stay.mean], flow.span
    for requirement in structure.requirements:
        yield "the points of steps or interpolate", [requirement.condition], requirement.span
    for event in structure.events:
        yield "the time of an event", filter(None, (event.first, event.period)), event.span
    placed = [(flow.rate, flow.span) for flow in (*structure.flows, *structure.switches)]
    placed += [(structure.definitions[name], structure.spans[name]) for name in structure.lets]
    placed += [(formula, structure.spans[name]) for name, formula in structure.derivatives.items()]
    placed += [(x, item.span) for item in structure.measured.values() for x in item.law.arguments]
    placed += [(x, noise.span) for noise in structure.noises for x in noise.intensities.values()]
    placed += [
        (x, event.span)
        for event in structure.events
        for x in (*event.assignments.values(), event.condition)
        if x
    ]
    for formula, span in placed:
        if formula.marks & DELAYED:
            yield "the lag of a delay", [x.args[1] for x in walk([formula]) if x.op == "delay"], span


def _delays(formulas: Iterable[Expr], structure: Structure) -> bool:
    return bool(marked(structure.inline(formulas), DELAYED))
