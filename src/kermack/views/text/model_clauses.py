"""The parts of a model that its differential equations do not show, in the model's own syntax."""

import itertools
from collections.abc import Iterator

from kermack.model.expressions.expression import ONE, substitute, symbol
from kermack.model.expressions.printing import to_text
from kermack.model.structure import Event, Stay, Structure


def stay_text(stay: Stay) -> str:
    mean = to_text(stay.mean)
    return f"erlang(shape = {stay.shape}, mean = {mean})" if stay.shape else f"fixed({mean})"


def clause_lines(structure: Structure) -> Iterator[str]:
    if structure.at_equilibrium:
        yield "start at equilibrium"
    for flow in structure.flows:
        if flow.stay:
            yield f"{flow.rate.name}: {flow.arrow} after {stay_text(flow.stay)}"
    for name, formula in structure.histories.items():
        yield f"history {name} = {to_text(formula)}"
    for noise in structure.noises:
        yield "noise " + ", ".join(f"{name} @ {to_text(size)}" for name, size in noise.intensities.items())
    for switch in structure.switches:
        (rate,) = substitute([switch.rate], dict.fromkeys(map(symbol, switch.sources), ONE))
        yield f"switch {switch.arrow} @ {to_text(rate)}"
    for name, observation in structure.observations.items():
        yield f"observe {name} ~ {observation.law.name}({', '.join(map(to_text, observation.law.arguments))})"
    for event in structure.events:
        settings = ", ".join(
            f"{name} = {to_text(value)}" for name, value in itertools.islice(event.assignments.items(), 6)
        )
        yield f"{_trigger_text(event)}: {settings}{', ...' if len(event.assignments) > 6 else ''}"


def _trigger_text(event: Event) -> str:
    if event.first is None:
        modifiers = f" with {', '.join(sorted(event.options))}" if event.options else ""
        return f"when {to_text(event.condition or ONE)}{modifiers}"
    return (
        f"every {to_text(event.period)} from {to_text(event.first)}"
        if event.period
        else f"at {to_text(event.first)}"
    )
