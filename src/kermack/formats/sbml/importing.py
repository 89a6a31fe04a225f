"""An SBML file as the text of a model."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from kermack.errors import KermackError
from kermack.formats.sbml.document import SECONDS, read_document, unsupported
from kermack.formats.sbml.formulas import check_size
from kermack.formats.sbml.network import Network
from kermack.formats.sbml.roles import Roles
from kermack.formats.sbml.triggers import counter_of, event_statements, read_events
from kermack.model.expressions.expression import ZERO, Expr, names_in, number, substitute, symbol, total
from kermack.model.expressions.printing import to_text

#: A line and its comment.
_Line = tuple[str, str]
#: Files differ by this much on the length of a month or a year.
_UNIT_SLACK = 0.02


def sbml_to_text(xml: str, name: str) -> str:
    """The model of an SBML Level 2 or 3 document, in the language. Messages call the document `name`."""
    try:
        document, extras = read_document(xml)
        return _Translation(document.getModel(), extras).text()
    except KermackError as error:
        raise KermackError(f"{name}: {error}") from None


class _Translation:
    def __init__(self, model: Any, extras: Mapping[str, str]) -> None:
        if any(x.isSetMath() for x in model.getListOfConstraints()):
            raise unsupported("constraints", "They do not change the dynamics, so they can be removed.")
        self._model, self._extras = model, extras
        self._network = network = Network(model, extras.get("clock", ""))
        self._events = read_events(model, network)
        network.define_rates()
        formulas = [y for x in self._events for y in (x.condition, x.delay, *x.assignments.values())]
        self._roles = roles = Roles(network, {name for x in self._events for name in x.assignments}, formulas)
        check_size(
            [*formulas, *roles.formulas.values(), *roles.equations.values(), *roles.histories.values()]
        )
        self._counters = set(extras.get("counters", "").split()) & set(map(counter_of, self._events))
        #: The reactions whose rates need a name, as well as or instead of a flow.
        self._named = roles.used | set(names_in(*roles.equations.values()))

    def _show(self, formula: Expr) -> str:
        formula = self._roles.with_constant_lags(formula)
        check_size([formula])
        if "pi" in self._network.quantities:
            (formula,) = substitute([formula], {number(math.pi): symbol(repr(math.pi))})
        return to_text(formula)

    def text(self) -> str:
        model, network, roles = self._model, self._network, self._roles
        title = re.sub('["“”„]', "'", _one_line(model.getName() or model.getId()))
        unit = re.sub(r"[^\w ]", "", _one_line(self._extras.get("time", ""))).strip() or _time_unit(model)
        head = [f"# Converted from SBML Level {model.getLevel()} Version {model.getVersion()}."]
        if model.getNumSpecies():
            head[0] += " Species are amounts."
        if title:
            head.append(f'title "{title}"')
        if unit:
            head.append(f"time {unit}")
        flows = [line for label in network.reactions for line in self._flows(label)]
        infected, new = (
            [network.names.get(x, "") for x in self._extras.get(key, "").split()]
            for key in ("infected", "newInfections")
        )
        labelled = new and set(new) <= {line.partition(":")[0] for line, _ in flows}
        known = infected and all(roles.kinds.get(x) in ("compartments", "variables") for x in infected)
        sections = [
            "\n".join(head),
            *map(self._block, ("compartments", "variables")),
            f"infected {', '.join(infected)}" if known else "",
            *map(self._block, ("parameters", "let")),
            _lines(flows),
            f"new infections {', '.join(new)}" if labelled else "",
            "\n".join(f"{name}' = {self._show(x)}" for name, x in self._ordered(roles.equations)),
            "\n".join(f"history {name} = {self._show(x)}" for name, x in self._ordered(roles.histories)),
            _lines(event_statements(self._events, network, roles, self._counters, self._show)),
            self._run(),
        ]
        return "\n\n".join(filter(None, sections)) + "\n"

    def _ordered(self, formulas: Mapping[str, Expr]) -> list[tuple[str, Expr]]:
        return [(name, formulas[name]) for name in self._network.quantities if name in formulas]

    def _block(self, kind: str) -> str:
        network, roles, lines = self._network, self._roles, []
        for name, formula in self._ordered(roles.formulas):
            quantity = network.quantities[name]
            hidden = name in self._counters or (quantity.role == "reaction" and name not in self._named)
            if roles.kinds[name] == kind and not hidden:
                note = quantity.description or (
                    "size of an SBML compartment" if quantity.role == "size" else ""
                )
                lines.append((f"  {name} = {self._show(formula)}", note))
        if kind == "variables" and not {"compartments", "variables"} & set(roles.kinds.values()):
            lines.append((f"  {network.fresh('unused')} = 0", "a model needs a state, and this one has none"))
        return f"{kind}\n{_lines(lines)}" if lines else ""

    def _flows(self, label: str) -> Iterator[_Line]:
        network, roles, reaction = self._network, self._roles, self._network.reactions[label]
        sources, targets = (
            {x: n for x in side if roles.kinds[x] == "compartments" if (n := int(roles.count(side[x]).value))}
            for side in (reaction.reactants, reaction.products)
        )
        left, right = (
            " + ".join(name if count == 1 else f"{count} {name}" for name, count in side.items())
            for side in (sources, targets)
        )
        rate, note = roles.formulas[label], network.quantities[label].description
        halves = _halves(rate) if reaction.reversible and sources and targets else None
        if halves and all(
            _draws_on(roles.inlined(half), *sides)
            for half, sides in zip(halves, ((sources, targets), (targets, sources)), strict=True)
        ):
            # Random methods need each direction as a flow of its own.
            self._named.add(label)
            yield f"{network.fresh(f'{label}_forward')}: {left} -> {right} @ {self._show(halves[0])}", note
            yield f"{network.fresh(f'{label}_backward')}: {right} -> {left} @ {self._show(halves[1])}", ""
        elif sources or targets:
            arrow = f"{left} -> {right}".strip()
            yield f"{label}: {arrow} @ {label if label in self._named else self._show(rate)}", note
        else:
            self._named.add(label)

    def _run(self) -> str:
        first = self._network.first
        try:
            last = float(self._extras.get("end", "nan"))
        except ValueError:
            last = math.nan
        if not first < last < math.inf:
            if not first:
                return ""
            last = first + 100
        return f"run {self._show(number(first))} to {self._show(number(last))}"


def _halves(rate: Expr, depth: int = 4) -> tuple[Expr, Expr] | None:
    """Two rates whose difference is this one, if it is written as a difference."""
    if rate.op == "add":
        backward = total(-x for x in rate.args if x.op == "neg")
        return None if backward is ZERO else (total(x for x in rate.args if x.op != "neg"), backward)
    if depth and rate.op in ("mul", "div"):
        a, b = rate.args
        if found := _halves(a, depth - 1):
            return (found[0] * b, found[1] * b) if rate.op == "mul" else (found[0] / b, found[1] / b)
        if rate.op == "mul" and (found := _halves(b, depth - 1)):
            return a * found[0], a * found[1]
    return None


def _draws_on(rate: Expr, sources: Mapping[str, int], targets: Mapping[str, int]) -> bool:
    """Whether a rate uses all its sources, and nothing that is only a target."""
    used = set(names_in(rate))
    return used >= sources.keys() and used.isdisjoint(targets.keys() - sources.keys())


def _one_line(text: str) -> str:
    return " ".join("".join(x if x.isprintable() else " " for x in text[:300]).split())


def _lines(lines: Iterable[_Line]) -> str:
    """Comments line up, except after a long line."""
    pairs = [(code.partition("\n"), _one_line(note)) for code, note in lines]
    width = max((len(code[0]) for code, note in pairs if note and len(code[0]) <= 70), default=0)
    return "\n".join(
        (f"{first:{width}}  # {note}" if note else first) + gap + rest for (first, gap, rest), note in pairs
    )


def _time_unit(model: Any) -> str:
    name = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(name)
    if definition is None:
        return "second" if name == "second" else ""
    units = list(definition.getListOfUnits())
    if len(units) != 1 or not units[0].isSecond() or abs(units[0].getScale()) > 30:
        return ""
    seconds = units[0].getMultiplier() * 10.0 ** units[0].getScale()
    return next((unit for unit, length in SECONDS.items() if abs(seconds / length - 1) < _UNIT_SLACK), "")
