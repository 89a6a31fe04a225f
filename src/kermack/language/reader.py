"""Run the passes, and assemble what they find into a model."""

import contextlib
import datetime
import functools
import graphlib
import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

from kermack.errors import KermackError
from kermack.formats.months import month_named
from kermack.garbage_collector import no_collection
from kermack.language.constancy import check_constancy, with_noise_requirements
from kermack.language.expansion.declarations import Declarations, Item
from kermack.language.expansion.references import Context
from kermack.language.expansion.sizes import refuse_if_too_large, refuse_runaway_lets
from kermack.language.lines import Statement, cleaned, statements
from kermack.language.statements.clauses import (
    formulas_for,
    indicators,
    infected,
    new_infections,
    noises,
    switches,
)
from kermack.language.statements.events import events
from kermack.language.statements.fitting import observations, targets, unknowns
from kermack.language.statements.flows import expand_flows
from kermack.language.statements.optimising import check_problem, problem
from kermack.language.syntax import Node, parse_rule
from kermack.model.contacts import warn_of_transposed
from kermack.model.expressions.expression import ZERO, Expr, walk
from kermack.model.model import Model
from kermack.model.source import Source, Span
from kermack.model.structure import Kind, Structure

_DECLARES: dict[str, Kind] = {
    "compartments": "compartment",
    "parameters": "parameter",
    "let": "let",
    "variables": "variable",
}
_JUDGING = ("minimize", "maximize", "require")
_LONG_SUM = 32
_RULES = {
    **dict.fromkeys(_DECLARES, "declarations"),
    "history": "declarations",
    "infected": "references",
    "new infections": "references",
    "environment": "index",
    "switch": "flow",
    **dict.fromkeys(("control", "choose"), "decisions"),
    **dict.fromkeys(("minimize", "maximize"), "formula"),
    "require": "conditions",
}


def parse(
    text: str,
    *,
    name: str = "<model>",
    folder: str | os.PathLike[str] = ".",
    confined: str | os.PathLike[str] | None = None,
) -> Model:
    """Read a model from its text.

    Args:
        text: The model, as it would stand in a .epi file.
        name: What error messages call the text.
        folder: The folder from which paths in `table(...)` start.
        confined: If given, no file outside this folder is read.

    Returns:
        The model.

    Examples:
        >>> model = kermack.parse("compartments I = 100\\nparameters gamma = 1 / 4\\nI -> @ gamma * I")
        >>> model.parameters
        {'gamma': 0.25}
    """
    if not isinstance(text, str):
        raise KermackError(f"parse takes the text of a model, not a {type(text).__name__}; load takes a path")
    plain = re.sub("\r\n?|[\x85\u2028\u2029]", "\n", text.lstrip("\ufeff"))
    model = Model(
        read_structure(
            Source(name, plain, Path(folder).absolute(), None if confined is None else Path(confined)), {}
        )
    )
    _ = model.run  # checks the run statement
    warn_of_transposed(model)
    return model


class _Text:
    """The statements of a source, parsed and sorted by kind."""

    def __init__(self, source: Source) -> None:
        self.code, self._comments = cleaned(source)
        self.items: list[Item] = []
        self.nodes: dict[str, list[Node]] = defaultdict(list)
        self.single: dict[str, Statement] = {}
        for statement in statements(source, self.code):
            kind = statement.kind
            if (
                kind in ("title", "time", "run", "start")
                and self.single.setdefault(kind, statement) is not statement
            ):
                hint = f"The first is on line {self.single[kind].span.line}."
                raise statement.span.error(f"a model has one '{kind}' statement", hint)
            if kind in ("title", "time", "start"):
                continue
            node = parse_rule(_RULES.get(kind, kind), statement.code, statement.span)
            if kind in _DECLARES:
                self.items += [self._item(_DECLARES[kind], child) for child in node.children]
            else:
                self.nodes[kind].append(node)

    def _item(self, kind: Kind, node: Node) -> Item:
        reference, value, loops = node.children
        return Item(kind, reference, value, loops.children, self.description(node))

    def description(self, node: Node) -> str:
        """The comment that follows a node directly, or that ends the first of its several lines."""
        for position in (node.span.end, node.span.start):
            end = self.code.find("\n", position)
            end = len(self.code) if end < 0 else end
            if end in self._comments and not self.code[node.span.end : end].strip().strip(","):
                return self._comments[end]
        return ""

    def words(self, kind: str) -> str:
        """The free text of a `title` or `time` statement."""
        if kind not in self.single:
            return ""
        statement = self.single[kind]
        text, code = statement.span.text.strip(), statement.code.strip()
        if not code or (code.startswith('"') and (len(code) < 2 or not code.endswith('"'))):
            example = '"Measles in Niamey"' if kind == "title" else "day"
            raise statement.span.error(f"this {kind} is incomplete", f"Write it as: {kind} {example}")
        return text[1:-1] if code.startswith('"') else text

    def clock(self) -> tuple[str, str]:
        """The unit of `time`, and the date or the month after its `from`. Other words are part of the
        unit."""
        words = self.words("time")
        unit, _, start = re.sub(r"\s+", " ", words).rpartition(" from ")
        with contextlib.suppress(ValueError):
            if unit and (month_named(start) or datetime.date.fromisoformat(start)):
                return unit, start
        return words, ""


@no_collection()
def read_structure(source: Source, settings: Mapping[str, Any]) -> Structure:
    """Expand a model's text, with `settings` in place of the values that size its indices."""
    try:
        return _structure(source, settings)
    except RecursionError:  # each formula is within the limit, but reading one size may need another
        raise KermackError(
            f"{source.name}: sizes depend on each other through formulas that are nested too deeply. "
            "Write the sizes as plain numbers."
        ) from None


def _step(scope: Declarations, runs: Sequence[Node]) -> Expr | None:
    for option, value in (x.children[2:] for x in runs if x.children[2]):
        if option.text != "dt":
            raise option.span.error(f"a run has no option '{option.text}'", "Write: run 0 to 100 with dt = 1")
        return scope.expression(value, Context())
    return None


def _structure(source: Source, settings: Mapping[str, Any]) -> Structure:
    text = _Text(source)
    nodes = text.nodes
    scope = Declarations(text.items, nodes["index"], nodes["environment"], settings)
    (scope.time_unit, scope.start_date), scope.runs = text.clock(), nodes["run"]
    indices = {name: scope.index(name) for name in scope.index_names()}
    refuse_if_too_large(scope, text.items, [node for found in nodes.values() for node in found])
    families = {name: scope.family(name) for name in scope.names()}
    if not any(family.kind in ("compartment", "variable") for family in families.values()):
        raise KermackError(f"{source.name} declares no compartments. Start with: compartments S = 999, I = 1")
    elements = {x: f.kind for name, f in families.items() for x in f.elements if scope.defines(name, x)}
    defined = {
        **{name: scope.definition(name) for name in elements},
        **indicators(scope, nodes["environment"]),
    }
    flows, flow_families = expand_flows(scope, [(x, text.description(x)) for x in nodes["flow"]])
    kinds = {kind: tuple(name for name in elements if elements[name] == kind) for kind in _DECLARES.values()}
    ends = [scope.expression(end, Context()) for x in nodes["run"] for end in x.children[:2]]
    run = (ends[0], ends[1]) if ends else None
    scope.flows, scope.observing = (
        flow_families,
        [node.span for kind in ("observe", "target", *_JUDGING) for node in nodes[kind]],
    )
    scope.labels = {flow.label for flow in flows} if scope.observing or nodes["new infections"] else set()
    structure = Structure(
        source=source,
        title=text.words("title") or PurePath(source.name).stem.strip("<>"),
        time_unit=scope.time_unit,
        indices=indices,
        families=families,
        flow_families=flow_families,
        compartments=kinds["compartment"],
        variables=kinds["variable"],
        lets=kinds["let"],
        flows=flows,
        derivatives=formulas_for(scope, nodes["equation"], "an equation", "variable"),
        histories=formulas_for(
            scope,
            [x for node in nodes["history"] for x in node.children],
            "a history",
            "compartment",
            "variable",
        ),
        noises=noises(scope, nodes["noise"]),
        environments=tuple(indices[name] for name in scope.environment_names()),
        switches=switches(scope, nodes["switch"]),
        events=events(scope, [*nodes["at"], *nodes["every"], *nodes["when"]], run[0] if run else ZERO),
        infected=infected(scope, nodes["infected"]),
        new_infections=new_infections(scope, nodes["new infections"]),
        run=run,
        step=_step(scope, nodes["run"]),
        at_equilibrium=text.single["start"].span if "start" in text.single else None,
        observations=(observed := observations(scope, nodes["observe"], text.description)),
        targets=targets(scope, nodes["target"], text.description, observed),
        unknowns=unknowns(scope, nodes["estimate"]),
        problem=problem(scope, nodes),
        # What follows grows while any of the above is read.
        parameters=(*kinds["parameter"], *scope.initials),
        spans=(spans := {name: span for name, (_, span) in (defined | scope.initials).items()}),
        definitions=_in_order(
            {name: formula for name, (formula, _) in (defined | scope.initials).items()}, spans
        ),
        requirements=tuple(scope.requirements.values()),
        start_date=scope.start_date,
        sizing=frozenset(scope.sizing),
        resize=functools.partial(read_structure, source),
    )
    refuse_runaway_lets(structure)
    moving = check_constancy(structure, {kind: found[0].span for kind, found in nodes.items() if found})
    check_problem(structure, moving)
    return with_noise_requirements(structure, moving)


def _in_order(definitions: Mapping[str, Expr], spans: Mapping[str, Span]) -> dict[str, Expr]:
    # A long sum is a vertex of its own, so that a total which many formulas share is searched once.
    sums = {node: None for node in walk(definitions.values()) if len(node.args) > _LONG_SUM}

    def uses(roots: Sequence[Expr]) -> list[str | Expr]:
        nodes = walk(roots, sums)
        parts = (*roots, *(arg for node in nodes for arg in node.args))
        return [*(x.name for x in nodes if x.name not in ("", "t")), *(x for x in parts if x in sums)]

    graph: dict[str | Expr, list[str | Expr]] = {name: uses([x]) for name, x in definitions.items()}
    graph |= {node: uses(node.args) for node in sums}
    try:
        order = graphlib.TopologicalSorter(graph).static_order()
        return {name: definitions[name] for name in order if isinstance(name, str)}
    except graphlib.CycleError as error:
        cycle = [name for name in error.args[1][:0:-1] if isinstance(name, str)]
        path = " uses ".join([*cycle, cycle[0]])
        raise spans[cycle[0]].error(f"{cycle[0]} depends on itself: {path}") from None
