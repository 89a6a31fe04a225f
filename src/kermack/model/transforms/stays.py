"""Stays of a set length, rewritten as ordinary flows between hidden parts of their compartments."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from kermack.errors import KermackError
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    names_in,
    number,
    substitute,
    symbol,
    total,
)
from kermack.model.expressions.printing import to_text
from kermack.model.expressions.terms import product_of
from kermack.model.model import Model
from kermack.model.structure import Event, Flow, Structure


def visible(name: str) -> str:
    """The compartment that a hidden part, such as `E#2`, belongs to."""
    return re.sub(r"#\w+$", "", name)


def as_written(structure: Structure, formula: Expr) -> str:
    """A formula for a message, with the modeller's own names in place of hidden parts and inlined lets."""
    names = [*map(symbol, structure.lets)]
    lets = {
        x: name for x, name in zip(structure.inline(names), names, strict=True) if x.args and x is not formula
    }
    return re.sub(r"#\w+", "", to_text(substitute([formula], lets)[0]))


def summed(names: Iterable[str], values: Iterable[Any]) -> dict[str, Any]:
    """Values by name, with hidden parts added up."""
    sums: dict[str, Any] = {}
    for name, value in zip(map(visible, names), values, strict=True):
        sums[name] = sums[name] + value if name in sums else value
    return sums


def stays_of(structure: Structure, *, fixed: bool) -> dict[str, Flow]:
    """The flows that end a fixed (or an Erlang) stay, by their compartments."""
    return structure.derived(
        ("stays", fixed),
        lambda: {
            next(iter(x.sources)): x for x in structure.flows if x.stay and (x.stay.shape == 0) == fixed
        },
    )


def length_of(structure: Structure, flow: Flow) -> Expr:
    assert flow.stay is not None
    return structure.inline([flow.stay.mean])[0]


def check_lengths(model: Model, flows: Iterable[Flow]) -> None:
    for flow in flows:
        length = length_of(model.structure, flow)
        if not 0 < (value := evaluate([length], model.values)[0]) < float("inf"):
            raise flow.span.error(f"a stay must last a positive time, but {to_text(length)} is {value:g}")


def per_head(rate: Expr, name: str) -> Expr:
    """A flow's rate for each individual of its source."""
    term = product_of(rate)
    if symbol(name) not in term.above or term.negative:
        return rate / symbol(name)
    place = term.above.index(symbol(name))
    return replace(term, above=term.above[:place] + term.above[place + 1 :]).size


def hazard_of(structure: Structure, name: str) -> Expr:
    """The rate, for each individual, of the exits that compete with a stay."""
    pairs = zip(structure.flows, structure.rates, strict=True)
    return total(
        per_head(rate, name) for flow, rate in pairs if not flow.stay and flow.changes.get(name, 0) < 0
    )


def _divided(
    structure: Structure, parts: Mapping[str, Sequence[str]], entries: Mapping[str, str], **fields: Any
) -> Structure:
    """Each compartment becomes the sum of its parts, and starts in the first. Ordinary flows enter it at
    its entry, and leave from every part in proportion. The flows that end its stay are left out."""
    definitions: dict[str, Expr] = {}
    for name, formula in structure.definitions.items():
        definitions |= {part: ZERO if i else formula for i, part in enumerate(parts.get(name, ()))}
        definitions[name] = total(map(symbol, parts[name])) if name in parts else formula
    flows: list[Flow] = []
    for flow, rate in zip(structure.flows, structure.rates, strict=True):
        if flow.stay is not None and next(iter(flow.sources)) in parts:
            continue
        if not any(name in parts for name in (*flow.sources, *flow.targets)):
            flows.append(flow)
            continue
        sources = flow.sources if flow.stay else {x: -n for x, n in flow.changes.items() if n < 0}
        targets = {
            entries.get(x, x): n for x, n in (flow.targets if flow.stay else flow.changes).items() if n > 0
        }
        leaving = next((name for name in sources if name in parts), None)
        for part in parts[leaving] if leaving else [""]:
            share = per_head(rate, leaving) * symbol(part) if leaving else rate
            taken = {part if x == leaving else x: n for x, n in sources.items()}
            flows.append(replace(flow, sources=taken, targets=targets, rate=share, shown=flow.name))
    divided = {
        "definitions": definitions | fields.pop("definitions", {}),
        "flows": (*flows, *fields.pop("flows")),
        "compartments": tuple(part for name in structure.compartments for part in parts.get(name, (name,))),
        "lets": (*structure.lets, *parts),
        "histories": {
            parts[x][0] if x in parts else x: formula for x, formula in structure.histories.items()
        },
        "infected": structure.infected
        and tuple(part for x in structure.infected for part in parts.get(x, (x,))),
    }
    return replace(structure, **divided | fields)


def _recast(model: Model, structure: Structure, first: str) -> Model:
    hidden = (name for name in structure.states if name not in model.values)
    return model.recast(
        structure, {x: model.values[visible(x)] if x.endswith(f"#{first}") else 0.0 for x in hidden}
    )


def with_stages(model: Model) -> Model:
    """The model with each Erlang stay as a chain of exponential stages."""
    structure, stays = model.structure, stays_of(model.structure, fixed=False)
    if not stays:
        return model
    check_lengths(model, stays.values())

    def make() -> Structure:
        parts = {
            name: [f"{name}#{i + 1}" for i in range(flow.stay.shape)]
            for name, flow in stays.items()
            if flow.stay
        }
        entries, flows = {name: stages[0] for name, stages in parts.items()}, []
        for name, stages in parts.items():
            end = replace(stays[name], stay=None, shown=stays[name].name)
            for stage, following in zip(stages, [*stages[1:], ""], strict=True):
                rate = number(len(stages)) * symbol(stage) / length_of(structure, stays[name])
                targets = (
                    {following: 1} if following else {entries.get(x, x): n for x, n in end.targets.items()}
                )
                flows.append(
                    replace(
                        end,
                        label="" if following else end.label,
                        sources={stage: 1},
                        targets=targets,
                        rate=rate,
                    )
                )
        events = tuple(_staged_event(event, parts) for event in structure.events)
        return _divided(structure, parts, entries, flows=flows, events=events)

    return _recast(model, structure.derived("stages", make), "1")


def _staged_event(event: Event, parts: Mapping[str, Sequence[str]]) -> Event:
    """Those whom an event adds begin the stay. Those whom it takes come from every stage in proportion."""
    assignments = {}
    for name, value in event.assignments.items():
        if name not in parts:
            assignments[name] = value
            continue
        kept = apply("if", apply("lt", value, symbol(name)), value / symbol(name), ONE)
        assignments |= {stage: symbol(stage) * kept for stage in parts[name]}
        assignments[parts[name][0]] += apply("max", value - symbol(name), ZERO)
    return replace(event, assignments=assignments)


class FixedStays:
    """The rate at which each fixed stay ends: what entered one stay ago, times its chance of lasting."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.flows = structure, stays_of(structure, fixed=True)
        #: Where a hazard changes, its integral since the start is a variable: its name and its equation.
        self.exposures: dict[str, Expr] = {}
        self._exits: dict[tuple[str, bool], Expr] = {}

    def exit_rate(self, name: str, *, from_start: bool, path: tuple[str, ...] = ()) -> Expr:
        """With `from_start`, nobody entered before the run began."""
        structure, flow = self.structure, self.flows[name]
        if name in path:
            raise flow.span.error(
                "fixed stays lead round in a circle, which 'ode' cannot follow",
                "Use method 'ssa', or make one of them erlang.",
            )
        if (name, from_start) not in self._exits:
            entering = total(
                count
                * (
                    self.exit_rate(next(iter(x.sources)), from_start=from_start, path=(*path, name))
                    if x.stay
                    else rate
                )
                for x, rate in zip(structure.flows, structure.rates, strict=True)
                if (count := (x.targets if x.stay else x.changes).get(name, 0)) > 0
            )
            length, hazard = length_of(structure, flow), hazard_of(structure, name)
            exposure = hazard * length
            if not {"t", *structure.states, *structure.lagged}.isdisjoint(names_in(hazard)):
                self.exposures[f"{name}#exposure"] = hazard
                exposure = symbol(f"{name}#exposure") - apply("delay", symbol(f"{name}#exposure"), length)
            rate = apply("delay", entering, length) * apply("exp", -exposure)
            begun = apply("gt", TIME, structure.start_time + length) if from_start else ONE
            self._exits[name, from_start] = apply("if", begun, rate, ZERO)
        return self._exits[name, from_start]

    def variables(self) -> dict[str, Any]:
        """The fields of a structure that hold the exposures."""
        return {
            "variables": (*self.structure.variables, *self.exposures),
            "derivatives": {**self.structure.derivatives, **self.exposures},
        }

    def cohorts(self, name: str, elapsed: Expr, part: str) -> Iterator[tuple[str, str, Expr, dict[str, int]]]:
        """Those present at the start move as one, from stay to stay: (compartment, part, when it leaves,
        to where)."""
        elapsed = elapsed + length_of(self.structure, self.flows[name])
        onward = {
            x: f"{x}#{part.rpartition('#')[2]}_{list(self.flows).index(name)}"
            for x in self.flows[name].targets
            if x in self.flows
        }
        yield name, part, elapsed, {onward.get(x, x): count for x, count in self.flows[name].targets.items()}
        for target, following in onward.items():
            yield from self.cohorts(target, elapsed, following)


def with_windows(model: Model) -> Model:
    """The model with each fixed stay as a delay equation, for `ode`.

    Inflow less delayed inflow would keep every error for ever, and swamp a small epidemic. So time is cut
    into windows one stay long. Entrants join a `new` part; at the end of the window the `old` part is
    empty but for its error, which is cleared, and the new part becomes the old.
    """
    structure = model.structure
    if not stays_of(structure, fixed=True):
        return model
    check_lengths(model, stays_of(structure, fixed=True).values())

    def make() -> Structure:
        stays = FixedStays(structure)
        entries = {name: f"{name}#new" for name in stays.flows}
        parts = {name: [f"{name}#start", f"{name}#old", f"{name}#new"] for name in stays.flows}
        flows, events = [], []

        def departure(
            flow: Flow, part: str, targets: Mapping[str, int], emptied: Mapping[str, Expr], **timing: Any
        ) -> Event:
            gains = {**targets, f"total({flow.label})": 1}
            return Event(
                {**{x: symbol(x) + count * symbol(part) for x, count in gains.items()}, **emptied},
                flow.span,
                **timing,
            )

        for name, flow in stays.flows.items():
            old, length = f"{name}#old", length_of(structure, flow)
            targets = {entries.get(x, x): count for x, count in flow.targets.items()}
            flows.append(
                replace(
                    flow,
                    sources={old: 1},
                    targets=targets,
                    rate=stays.exit_rate(name, from_start=True),
                    stay=None,
                    shown=flow.name,
                )
            )
            turn = {old: symbol(entries[name]), entries[name]: ZERO}
            events.append(
                departure(flow, old, targets, turn, first=structure.start_time + length, period=length)
            )
        for first in stays.flows:
            for name, part, time, targets in stays.cohorts(first, structure.start_time, f"{first}#start"):
                if part not in parts[name]:
                    parts[name].append(part)
                events.append(departure(stays.flows[name], part, targets, {part: ZERO}, first=time))
        if sum(map(len, parts.values())) > 100_000:
            raise KermackError(
                "the chains of fixed stays are too long for 'ode'. Use erlang stays, or method 'ssa'."
            )
        fields = {"definitions": dict.fromkeys(stays.exposures, ZERO), "events": (*events, *structure.events)}
        return _divided(structure, parts, entries, flows=flows, **fields, **stays.variables())

    return _recast(model, structure.derived("windows", make), "start")
