"""A warning for a run that goes well beyond the times of a covariate's table."""

from kermack.errors import time_text, warn
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import RANDOM, names_in, walk
from kermack.model.expressions.schedules import WRITTEN, Schedule
from kermack.model.model import Model
from kermack.model.structure import Structure


def _covariates(structure: Structure) -> list[Schedule]:
    """Those that a run reads at times that its states do not decide."""
    formulas = [
        *(structure.definitions[name] for name in structure.lets),
        *(flow.rate for flow in (*structure.flows, *structure.switches)),
        *structure.derivatives.values(),
        *(x for event in structure.events for x in (*event.assignments.values(), event.condition) if x),
        *(x for item in structure.observations.values() for x in item.law.arguments),
    ]
    found = (WRITTEN[x] for x in walk(formulas) if x.op == "if" and x in WRITTEN and WRITTEN[x].table)
    inlined = (x._replace(argument=structure.inline([x.argument])[0]) for x in found)
    known = {"t", *structure.parameters}
    return [x for x in inlined if known.issuperset(names_in(x.argument)) and not x.argument.marks & RANDOM]


def warn_beyond_tables(model: Model, last: float) -> None:
    """Well beyond is further than the table's widest gap, and than a hundredth of the run."""
    structure = model.structure
    if not structure.source.tables:
        return
    for covariate in structure.derived("covariates", lambda: _covariates(structure)):
        low, high, gap = covariate.reach
        ends = sorted(
            evaluate([covariate.argument], {**model.values, "t": x})[0] for x in (model.start_time, last)
        )
        if max(low - ends[0], ends[1] - high) > max(1.01 * gap, 0.01 * (ends[1] - ends[0])):
            warn(
                f"{covariate.table} covers the times {time_text(low)} to {time_text(high)}, but the run "
                f"reads it from {time_text(ends[0])} to {time_text(ends[1])}. Beyond its times, the nearest "
                f"value holds."
            )
            return
