"""A model as SBML Level 3 Version 2.

The XML is written here, since libSBML would round numbers to 15 digits. libSBML then checks it.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from kermack.errors import KermackError, listing, time_text, warn
from kermack.formats.sbml.document import NAMESPACE, SECONDS, libsbml, require_valid
from kermack.formats.sbml.mathml import SBML_TIME, to_mathml
from kermack.formats.sbml.triggers import MIRRORED
from kermack.model.draws import has_draws
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import (
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    names_in,
    number,
    rebuild,
    substitute,
    symbol,
)
from kermack.model.expressions.operations import scalar_value
from kermack.model.model import Model
from kermack.model.structure import Event, Flow
from kermack.model.transforms.delays import with_lagged_symbols
from kermack.model.transforms.events import with_changing_parameters
from kermack.model.transforms.stays import stays_of, visible, with_stages

#: Above this many characters, libSBML's full validation takes minutes, and only its reading is tried.
_LONGEST_VALIDATED = 300_000


def model_to_sbml(model: Model) -> str:
    """Compartments become species; indices are expanded, and Erlang stays become stages."""
    library, structure = libsbml(), model.structure
    parts = {
        "noise": structure.noises,
        "a switching environment": structure.environments,
        "a random draw in an event": has_draws(structure),
        "a start at equilibrium": structure.at_equilibrium,
        "a fixed stay": stays_of(structure, fixed=True),
    }
    if lacking := [part for part, present in parts.items() if present]:
        hint = " An erlang stay can be written." if "a fixed stay" in lacking else " Save the model as .epi."
        raise KermackError(f"SBML cannot express {listing(lacking)}, which this model has.{hint}")
    xml = _Export(model).xml()
    document = library.readSBMLFromString(xml)
    if len(xml) < _LONGEST_VALIDATED:
        for advice in (library.LIBSBML_CAT_UNITS_CONSISTENCY, library.LIBSBML_CAT_MODELING_PRACTICE):
            document.setConsistencyChecks(advice, False)
        document.checkConsistency()
    require_valid(document)
    return xml


def _tag(tag: str, /, *children: str, **attributes: str | float | bool) -> str:
    texts = {key: x if isinstance(x, str) else repr(x).lower() for key, x in attributes.items() if x != ""}
    printable = {key: "".join(c if c.isprintable() else " " for c in x) for key, x in texts.items()}
    head = "".join(f" {key}={quoteattr(x)}" for key, x in printable.items())
    return f"<{tag}{head}>{''.join(children)}</{tag}>"


def _list(tag: str, items: Iterable[str]) -> str:
    body = "".join(items)
    return body and _tag(f"listOf{tag}", body)


def _ascii(name: str) -> str:
    """`β["0-4"]` becomes `beta_0_4`."""
    letters = []
    for letter in unicodedata.normalize("NFKD", name):
        words = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA").split()
        if words[:1] == ["GREEK"]:
            letters.append(words[-1].title() if letter.isupper() else words[-1].lower())
        elif not unicodedata.combining(letter):
            letters.append(letter)
    text = "_".join(re.findall(r"[A-Za-z0-9_]+", "".join(letters))) or "x"
    return f"_{text}" if text[0].isdigit() else text


class _Export:
    def __init__(self, original: Model) -> None:
        self._original = original
        self._model = model = with_lagged_symbols(with_changing_parameters(with_stages(original)))
        self._structure = structure = model.structure
        self._taken = {"t"}
        # Names that are ids already are served first, so that they stay as they are.
        self._ids = {x: self._fresh(x) for x in sorted(structure.definitions, key=lambda x: _ascii(x) != x)}
        self._symbols = {name: f"<ci>{x}</ci>" for name, x in self._ids.items()}
        self._symbols |= {"#time": SBML_TIME, "t": "<ci>t</ci>" if model.start_time else SBML_TIME}
        self._lets = set(structure.lets)
        self._species = set(structure.compartments)
        self._pasts = {symbol(name): self._past(*pair) for name, pair in structure.lagged.items()}
        values = {**model.values, "t": model.start_time}
        self._at_start = {symbol(name): (symbol(name), value) for name, value in values.items()}
        for name in (name for name in structure.definitions if name in self._lets):
            self._at_start[symbol(name)] = symbol(name), self._guarded(structure.definitions[name])[1]
        self._parameters: list[str] = []
        self._initial: list[str] = []
        self._rules: list[str] = []
        self._counters: list[str] = []
        self._new_infections: list[str] = []

    def _fresh(self, name: str) -> str:
        stem = identifier = _ascii(name)
        count = 1
        while identifier in self._taken:
            count += 1
            identifier = f"{stem}_{count}"
        self._taken.add(identifier)
        return identifier

    def _past(self, state: str, lag: Expr) -> Expr:
        delayed = apply("delay", symbol(state), lag)
        if (history := self._structure.histories.get(state)) is None:
            return delayed
        (before,) = substitute(self._structure.inline([history]), {TIME: TIME - lag})
        return apply("if", apply("lt", TIME, lag + self._model.start_time), before, delayed)

    def _guarded(self, formula: Expr) -> tuple[Expr, float]:
        """SBML has no "zero wins", so it is spelled out where the starting state relies on it."""

        def visit(node: Expr, args: list[tuple[Expr, float]]) -> tuple[Expr, float]:
            if not args:
                return node, node.value
            parts, values = [x for x, _ in args], [x for _, x in args]
            new = rebuild(node, parts)
            if node.op == "div" and values[1] == 0 and parts[0].op != "number":
                new = apply("if", apply("eq", parts[0], ZERO), ZERO, new)
            elif node.op in ("mul", "div") and 0 in values and not all(map(math.isfinite, values)):
                zero = parts[values.index(0) if node.op == "mul" else 0]
                new = apply("if", apply("eq", zero, ZERO), ZERO, new)
            return new, scalar_value(node.op, values)

        return fold(substitute([formula], self._pasts), visit, self._at_start)[0]

    def _math(self, formula: Expr, *, condition: bool = False) -> str:
        return to_mathml(self._guarded(formula)[0], self._symbols, condition=condition)

    def _named(self, name: str) -> dict[str, str]:
        family = self._structure.families.get(name)
        return {"id": self._ids[name], "name": (family and family.description) or name}

    def _start(self, name: str) -> float:
        """The value, with an initial assignment if it follows others."""
        formula = self._structure.definitions[name]
        if names_in(formula) and visible(name) not in self._model.overrides:
            self._initial.append(_tag("initialAssignment", self._math(formula), symbol=self._ids[name]))
        return self._model.values[name]

    def xml(self) -> str:
        model, structure, home = self._model, self._structure, self._fresh("population")
        free = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
        species = [
            _tag("species", **self._named(x), compartment=home, initialAmount=self._start(x), **free)
            for x in structure.compartments
        ]
        self._declare_parameters()
        reactions = list(map(self._reaction, structure.flows))
        events = list(self._events())
        unit = model.time_unit.lower().removesuffix("s")
        second = _tag("unit", kind="second", exponent=1, scale=0, multiplier=SECONDS.get(unit, 1))
        defined = unit in SECONDS and unit != "second"
        body = _tag(
            "model",
            _tag("annotation", self._annotation()),
            _list(
                "UnitDefinitions",
                [_tag("unitDefinition", _list("Units", [second]), id=unit)] if defined else [],
            ),
            _list("Compartments", [_tag("compartment", id=home, spatialDimensions=3, size=1, constant=True)]),
            _list("Species", species),
            _list("Parameters", self._parameters),
            _list("InitialAssignments", self._initial),
            _list("Rules", self._rules),
            _list("Reactions", reactions),
            _list("Events", events),
            id=self._fresh(model.title[:60] or "model"),
            name=model.title,
            timeUnits=unit if unit in SECONDS else "",
        )
        root = _tag("sbml", body, xmlns="http://www.sbml.org/sbml/level3/version2/core", level=3, version=2)
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{_indented(root)}\n'

    def _declare_parameters(self) -> None:
        structure, first = self._structure, self._model.start_time
        if first:
            warn(f"time starts at 0 in SBML, so the file's time 0 is this model's {time_text(first)}")
            self._parameters.append(_tag("parameter", id="t", name="time in the model", constant=False))
            clock = to_mathml(symbol("#time") + first, self._symbols)
            self._rules.append(_tag("assignmentRule", clock, variable="t"))
        for names, constant in ((structure.parameters, True), (structure.variables, False)):
            self._parameters += [
                _tag("parameter", **self._named(x), value=self._start(x), constant=constant) for x in names
            ]
        for name, formula in structure.definitions.items():
            if name in self._lets:
                self._parameters.append(_tag("parameter", **self._named(name), constant=False))
                self._rules.append(_tag("assignmentRule", self._math(formula), variable=self._ids[name]))
        for name, formula in structure.derivatives.items():
            self._rules.append(_tag("rateRule", self._math(formula), variable=self._ids[name]))

    def _annotation(self) -> str:
        model = self._model
        return _tag(
            "model",
            xmlns=NAMESPACE,
            time=model.time_unit,
            end=self._original.run[1] if self._original.run else "",
            clock="t" if model.start_time else "",
            infected=" ".join(self._ids[x] for x in self._structure.infected or ()),
            newInfections=" ".join(self._new_infections),
            counters=" ".join(self._counters),
        )

    def _reaction(self, flow: Flow) -> str:
        reactants, products = (
            [_tag("speciesReference", species=self._ids[x], stoichiometry=n, constant=True) for x, n in side]
            for side in (flow.sources.items(), flow.targets.items())
        )
        used = (x for x in names_in(self._guarded(flow.rate)[0]) if x in self._species)
        others = [self._ids[x] for x in used if x not in flow.sources and x not in flow.targets]
        identifier = self._fresh(flow.label or " ".join([*flow.sources, "to", *flow.targets]))
        if flow.label in (self._structure.new_infections or ()):
            self._new_infections.append(identifier)
        return _tag(
            "reaction",
            _list("Reactants", reactants),
            _list("Products", products),
            _list("Modifiers", (_tag("modifierSpeciesReference", species=x) for x in others)),
            _tag("kineticLaw", self._math(flow.rate)),
            id=identifier,
            name=flow.description,
            reversible=False,
        )

    def _events(self) -> Iterator[str]:
        events = self._structure.events
        setters = Counter(name for event in events for name in event.assignments)
        # Events at one moment happen in the order written, which SBML keeps only through priorities.
        ranked = max(setters.values(), default=0) > 1 or any(
            name in setters and name not in x.assignments
            for x in events
            for name in names_in(*self._structure.inline([*x.assignments.values(), x.condition or ZERO]))
        )
        for k, event in enumerate(events):
            condition, assignments = self._trigger(event)
            options = {
                "initialValue": "changes" in event.options,
                "persistent": "rechecked" not in event.options,
            }
            settings = (
                _tag("eventAssignment", self._math(x), variable=self._ids[name]) for name, x in assignments
            )
            yield _tag(
                "event",
                _tag("trigger", self._math(condition, condition=True), **options),
                _tag("priority", self._math(number(len(events) - k))) if ranked and len(events) > 1 else "",
                _list("EventAssignments", settings),
                id=self._fresh(f"event_{k + 1}"),
                useValuesFromTriggerTime="snapshot" in event.options,
            )

    def _trigger(self, event: Event) -> tuple[Expr, list[tuple[str, Expr]]]:
        assignments, start = list(event.assignments.items()), number(self._model.start_time)
        if event.first is None:
            return fold([event.condition or ZERO], self._at_once)[0], assignments
        if event.period is None:
            inside = apply("ge", event.first, start)
            due = apply("ge", TIME, event.first)
            return due if inside.value else apply("and", due, inside), assignments
        first = event.first
        if not apply("ge", first, start).value:
            first += event.period * apply("max", ZERO, apply("ceil", (start - first) / event.period - 1e-12))
        # A solver can step over a condition that is periodic in time, but not over "time >= next".
        name = f"#next{len(self._counters)}"
        self._ids[name] = counter = self._fresh("next_time")
        (value,) = evaluate(self._structure.inline([first]), self._model.values)
        self._symbols[name], self._at_start[symbol(name)] = f"<ci>{counter}</ci>", (symbol(name), value)
        self._counters.append(counter)
        self._parameters.append(_tag("parameter", id=counter, value=value, constant=False))
        if names_in(first):
            self._initial.append(_tag("initialAssignment", self._math(first), symbol=counter))
        return apply("ge", TIME, symbol(name)), [*assignments, (name, symbol(name) + event.period)]

    def _at_once(self, node: Expr, args: list[Expr]) -> Expr:
        """In Kermack, `t > 30` takes effect at 30."""
        if node.op in MIRRORED and TIME in args:
            op, other = (node.op, args[1]) if args[0] is TIME else (MIRRORED[node.op], args[0])
            return apply({"gt": "ge", "le": "lt"}.get(op, op), TIME, other)
        return rebuild(node, args)


def _indented(xml: str) -> str:
    """Namespaces are passed through as plain attributes, so that no prefixes are made up."""
    try:
        root = ElementTree.fromstring(re.sub(r"<(sbml|model|math) xmlns=", r"<\1 x_xmlns=", xml))
        ElementTree.indent(root)
        return re.sub(r"<(\w+) x_xmlns=", r"<\1 xmlns=", ElementTree.tostring(root, encoding="unicode"))
    except RecursionError:
        raise KermackError("a formula is nested too deeply for SBML. Split it up with let.") from None
