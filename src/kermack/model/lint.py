"""Things that a model may do, but that are usually mistakes."""

import re
from collections.abc import Iterator

import numpy as np

from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import names_in
from kermack.model.expressions.properties import vanishing_factors
from kermack.model.model import Model, require_model
from kermack.model.problem import RETIRED
from kermack.model.source import Span


def check(model: Model) -> list[str]:
    """Find statements that are legal, but usually mistakes.

    Args:
        model: The model to check.

    Returns:
        One message for each such statement, which quotes it.

    Examples:
        >>> model = kermack.parse("compartments I = 9, R\\nI -> R @ 0.1")
        >>> "does not vanish when I is empty" in kermack.check(model)[0]
        True
    """
    require_model(model)
    first: dict[Span, str] = {}
    for span, message, hint in (*_suspect_rates(model), *_unused(model)):
        first.setdefault(span, span.quote(message, hint))
    return [first[span] for span in sorted(first, key=lambda span: span.start)]


def _suspect_rates(model: Model) -> Iterator[tuple[Span, str, str]]:
    structure = model.structure
    now = {**model.values, "t": model.start_time}
    # Unequal values in every compartment, so that a rate is not zero by coincidence.
    spread = np.random.default_rng(0).uniform(0.1, 0.9, len(model.compartments))
    scale = max(model.start.values(), default=0.0) or 1.0
    generic = now | dict(zip(model.compartments, (scale * spread).tolist(), strict=True))
    flows = [flow for flow in model.flows if flow.stay is None]
    rates = structure.inline(flow.rate for flow in flows)
    for flow, rate, zeroed_by, value in zip(
        flows, rates, vanishing_factors(rates), evaluate(rates, now), strict=True
    ):
        if not 0 <= value < np.inf:
            yield flow.span, f"the rate of {flow.name} is {value:g} at the start", ""
        for source, change in flow.changes.items():
            if change < 0 and source not in zeroed_by and evaluate([rate], generic | {source: 0.0})[0]:
                yield (
                    flow.span,
                    f"the rate of {flow.name} does not vanish when {source} is empty",
                    f"What follows @ is the whole rate. Is a factor {source} missing?",
                )


def _unused(model: Model) -> Iterator[tuple[Span, str, str]]:
    structure = model.structure
    formulas = [
        *structure.definitions.values(),
        *structure.dynamic,
        *structure.histories.values(),
        *(structure.run or ()),
    ]
    formulas += [x for item in structure.measured.values() for x in (*item.formulas, item.time) if x]
    formulas += [
        x
        for item in structure.unknowns.values()
        for x in (item.low, item.high, *(item.prior.arguments if item.prior else ()))
        if x
    ]
    formulas += [flow.stay.mean for flow in model.flows if flow.stay]
    formulas += [x for event in structure.events for x in (event.first, event.period) if x]
    problem = structure.problem
    formulas += [
        y for x in problem.decisions.values() for y in (x.low, x.high, x.first, x.last, x.period) if y
    ]
    formulas += [y for x in problem.constraints for y in (x.smaller, x.larger)]
    formulas += [*filter(None, [problem.objective]), *(x.formula for x in problem.measures.values())]
    used = {*names_in(*formulas), *structure.sizing}
    moved = {name for flow in model.flows for name in flow.changes}
    moved |= {name for event in structure.events for name in event.assignments}
    retired = {
        y for x in re.findall(f"(?m)^{RETIRED}(.*)", structure.source.text) for y in re.findall(r"\w+", x)
    }
    for name, family in structure.families.items():
        elements = structure.elements(name)
        if family.kind == "parameter" and elements and used.isdisjoint(elements) and name not in retired:
            yield family.span, f"parameter {name} is never used", ""
        if family.kind == "compartment" and elements and moved.isdisjoint(elements):
            yield family.span, f"no flow enters or leaves compartment {name}", ""
        if (
            family.kind == "variable"
            and moved.isdisjoint(elements)
            and structure.derivatives.keys().isdisjoint(elements)
        ):
            yield (
                family.span,
                f"variable {name} has no equation, so it stays as it starts",
                f"Write: {name}' = ...",
            )
