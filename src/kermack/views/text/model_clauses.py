"""The parts of a model that its differential equations do not show, in the model's own syntax."""

import itertools
from collections.abc import Iterator, Mapping

from kermack.model.expressions.expression import ONE, Expr, fold, names_in, rebuild, substitute, symbol
from kermack.model.expressions.printing import to_text
from kermack.model.source import Span
from kermack.model.structure import R0_SYMBOL, WEEKDAY, Event, Law, Stay, Structure, Unknown


def as_written(structure: Structure, formula: Expr) -> Expr:
    """The current entry of an array over an environment is held as a sum, and shown as `alpha[season]`."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "add" and all(
            x.op == "mul" and x.args[0].name in structure.indicators and x.args[1].name for x in args
        ):
            pairs = [[factor.name.rstrip("]").partition("[") for factor in term.args] for term in args]
            names = {f"{entry[0]}[{entry[2].replace(state[2], state[0])}]" for state, entry in pairs}
            return symbol(names.pop()) if len(names) == 1 else node
        return rebuild(node, args)

    return fold([formula], visit)[0] if structure.environments else formula


def stay_text(stay: Stay) -> str:
    mean = to_text(stay.mean)
    return f"erlang(shape = {stay.shape}, mean = {mean})" if stay.shape else f"fixed({mean})"


def clause_lines(structure: Structure, *, with_problem: bool = True) -> Iterator[str]:
    if structure.at_equilibrium:
        yield "start at equilibrium"
    for flow in structure.flows:
        if flow.stay:
            yield f"{flow.rate.name}: {flow.arrow} after {stay_text(flow.stay)}"
    for name, formula in structure.histories.items():
        yield f"history {name} = {to_text(formula)}"
    for noise in structure.noises:
        law = " ~ gamma" if noise.gamma else ""
        yield "noise " + ", ".join(f"{x}{law} @ {to_text(size)}" for x, size in noise.intensities.items())
    for switch in structure.switches:
        (rate,) = substitute([switch.rate], dict.fromkeys(map(symbol, switch.sources), ONE))
        yield f"switch {switch.arrow} @ {to_text(rate)}"
    for name, observation in structure.observations.items():
        weekly = WEEKDAY in names_in(*observation.law.arguments)
        law = " ".join(observation.span.text.split()) if weekly else _law_text(observation.law)
        yield f"observe {name} ~ {law}"
    for target in structure.targets.values():
        (formula, *arguments), when = (
            target.law.arguments,
            f" at {to_text(target.time)}" if target.time else "",
        )
        law = _law_text(Law(target.law.name.removeprefix("target "), tuple(arguments)))
        yield f"target {to_text(formula)}{when} ~ {law}".replace(R0_SYMBOL, "R0")
    yield from _prior_lines(structure.unknowns)
    for event in structure.events:
        settings = ", ".join(
            f"{name} = {to_text(value)}" for name, value in itertools.islice(event.assignments.items(), 6)
        )
        yield f"{_trigger_text(event)}: {settings}{', ...' if len(event.assignments) > 6 else ''}"
    yield from problem_lines(structure) if with_problem else ()


def problem_lines(structure: Structure) -> Iterator[str]:
    """What is to be optimised, as it was written."""
    problem = structure.problem
    decided = {x.span: "control" if x.steered else "choose" for x in problem.decisions.values()}
    yield from (f"{kind} {' '.join(span.text.split())}" for span, kind in decided.items())
    yield from filter(None, [problem.aim])
    required: dict[Span, dict[str, None]] = {}
    for each in problem.constraints:
        required.setdefault(each.span, {})[f"require {each.text}"] = None
    for found in map(list, required.values()):
        yield from found if len(found) <= 4 else [*found[:2], f"# and {len(found) - 2} more like these"]


def _law_text(law: Law) -> str:
    return f"{law.name}({', '.join(map(to_text, law.arguments))})"


def _prior_lines(unknowns: Mapping[str, Unknown]) -> Iterator[str]:
    """Of a statement that gives many priors, the first few."""
    lines: dict[Span, list[str]] = {}
    for name, unknown in unknowns.items():
        if unknown.prior and unknown.simplex[:1] in ((), (name,)):
            names = unknown.simplex or (name,)
            arguments = tuple(x for each in names if (law := unknowns[each].prior) for x in law.arguments)
            bounds = (
                f" in {to_text(unknown.low)}..{to_text(unknown.high)}" if unknown.low and unknown.high else ""
            )
            law_text = _law_text(Law(unknown.prior.name, arguments))
            lines.setdefault(unknown.span, []).append(f"estimate {', '.join(names)}{bounds} ~ {law_text}")
    for found in lines.values():
        yield from found if len(found) <= 4 else [*found[:2], f"# and {len(found) - 2} more like these"]


def _trigger_text(event: Event) -> str:
    if event.first is None:
        modifiers = f" with {', '.join(sorted(event.options))}" if event.options else ""
        return f"when {to_text(event.condition or ONE)}{modifiers}"
    return (
        f"every {to_text(event.period)} from {to_text(event.first)}"
        if event.period
        else f"at {to_text(event.first)}"
    )
